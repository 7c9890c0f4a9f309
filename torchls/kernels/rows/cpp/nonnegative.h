// Minimizes x'Ax - 2b'x over x >= 0 by block principal pivoting; nonnegative.py has the method.
#pragma once

#include "dense.h"

namespace torchls {
namespace {

template <class T>
class Pivoting {
public:
    static Index scratch_rows(Index width) { return width + 2; }

    // A is the matrix of `cholesky`, which has not been factored yet.
    Pivoting(const Cholesky<T>& cholesky, const T* floors, T* memory)
        : cholesky_(cholesky),
          floors_(floors),
          size_(cholesky.size),
          width_(cholesky.width),
          whole_(memory),
          free_(whole_ + width_ * width_),
          work_(free_ + width_) {
        for (Index i = 0; i < size_; ++i) {
            std::copy_n(cholesky.matrix + i * width_, width_, whole_ + i * width_);
            for (Index j = 0; j < i; ++j) whole_[i * width_ + j] = whole_[j * width_ + i];
        }
    }

    // The first guess frees the unknowns that are positive in x. False if A is too near singular.
    bool solve(const T* b, T* x) {
        T tolerance = 0;  // or rounding could swap an unknown that is 0 either way for ever
        for (Index i = 0; i < width_; ++i) {
            free_[i] = x[i] > 0;
            tolerance =
                std::max(tolerance, 16 * std::numeric_limits<T>::epsilon() * std::abs(b[i]));
        }
        Index fewest = size_ + 1;
        for (Index round = 0, chances = 0; round < 50 + 10 * size_; ++round) {
            if (!solve_free(b, x)) return false;
            set_scaled(work_, T(-1), b, width_);
            for (Index i = 0; i < size_; ++i) {
                if (free_[i]) add_scaled(work_, x[i], whole_ + i * width_, width_);
            }
            const auto is_wrong = [&](Index i) {
                return free_[i] ? x[i] < 0 : work_[i] < -tolerance;
            };
            Index wrong = 0, last = 0;
            for (Index i = 0; i < size_; ++i) {
                if (is_wrong(i)) ++wrong, last = i;
            }
            if (!wrong) return true;
            chances = wrong < fewest ? kChances : chances - 1;
            fewest = std::min(fewest, wrong);
            for (Index i = chances > 0 ? 0 : last; i <= last; ++i) {
                if (is_wrong(i)) free_[i] = 1 - free_[i];
            }
        }
        return false;
    }

private:
    static constexpr Index kChances = 4;

    // An unknown that is bound to 0 keeps its diagonal entry alone.
    bool solve_free(const T* b, T* x) const {
        for (Index i = 0; i < size_; ++i) {
            const T* const from = whole_ + i * width_;
            T* const to = cholesky_.matrix + i * width_;
            for (Index j = first_stored<T>(i); j < width_; j += kLanes<T>) {
                store(to + j, load(from + j) * load(free_ + j) * free_[i]);
            }
            if (!free_[i]) to[i] = 2 * floors_[i] + 1;
        }
        for (Index i = 0; i < width_; ++i) work_[i] = free_[i] * b[i];
        if (!cholesky_.factor(floors_, work_)) return false;
        cholesky_.solve(work_, x);
        return true;
    }

    const Cholesky<T>& cholesky_;
    const T* const floors_;
    const Index size_, width_;
    T *const whole_, *const free_, *const work_;  // A with both triangles; 1 or 0
};

}  // namespace
}  // namespace torchls
