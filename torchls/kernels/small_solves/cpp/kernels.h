// One small system after the other: factor, solve, refine. All arithmetic is in float64.
// The limits are those of solvers/_methods/cholesky.py and solvers/_system/refinement.py.
#pragma once

#include "columns.h"
#include "problem.h"

namespace torchls {
namespace {

constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr double kLargestError = 1.0 / 256;  // each refinement step must shrink the error so much
constexpr double kPreciseFromCondition = 8192;  // eps^(-1/4)
constexpr double kSmallestSquare = 0x1p-511;    // of a column's length, and 1 / it the largest

template <class T>
class Solver {
public:
    Solver(const Systems<T>& systems, double* workspace)
        : s_(systems),
          q_(systems.columns),
          width_(systems.width()),
          used_(round_up(q_, kStep)),
          M_{workspace, systems.rows, q_, systems.height()},
          b_(M_.column(q_)),
          r_(M_.column(q_ + 1)),
          r_low_(M_.column(q_ + 2)),
          inverse_(M_.column(q_ + 3)),
          squares_(inverse_ + q_ * width_),
          c_(squares_ + width_),
          x_(c_ + width_),
          defect_(x_ + width_),
          step_(defect_ + width_),
          pivot_row_(step_ + width_) {
        for (Index j = 0; j < q_; ++j) std::fill(M_.column(j) + s_.rows, M_.column(j + 1), 0.0);
        std::fill(b_, workspace + s_.workspace(), 0.0);
    }

    // False if the normal equations cannot be trusted, or the solution is not finite.
    bool run(Index member) {
        M_.read(s_.matrices + member * s_.rows * q_, s_.transposed);
        ridge_ = s_.ridges ? s_.ridges[member] : s_.ridge;
        if (s_.factored) {
            copy_rows(s_.inverses + member * q_ * q_, q_, inverse_, width_);
            condition_ = s_.conditions[member];
        } else {
            if (!factor()) return false;
            if (s_.inverses) copy_rows(inverse_, width_, s_.inverses + member * q_ * q_, q_);
            if (s_.conditions) s_.conditions[member] = condition_;
        }
        plan();
        bool finite = true;
        for (Index side = 0; side < s_.sides; ++side) finite &= solve_side(member, side);
        return finite;
    }

private:
    // Finds the inverse of L, where LL' = M'M + ridge I, and the mean condition number.
    TORCHLS_APART bool factor() {
        std::fill_n(inverse_, q_ * width_, 0.0);
        M_.add_gram(inverse_, width_);
        for (Index j = 0; j < q_; ++j) {
            squares_[j] = row(j)[j] += ridge_;
            if (!(squares_[j] > kSmallestSquare && squares_[j] < 1 / kSmallestSquare)) return false;
        }
        // Elimination on [M'M | I] in one array: the inverse grows where the zeros would.
        Doubles total{};
        for (Index k = 0; k < q_; ++k) {
            if (!(row(k)[k] > 0)) return false;
            const double scale = 1 / std::sqrt(row(k)[k]);
            for (Index j = 0; j < used_; j += kStep) {
                const Doubles place = lane_numbers<double>(Lanes<double>{}) + double(j - k);
                const Doubles scaled = (place == 0 ? 1.0 : load(row(k) + j)) * scale;
                const Doubles finished = place > 0 ? 0.0 : scaled;
                store(pivot_row_ + j, scaled);
                store(row(k) + j, finished);
                total += finished * finished * load(squares_ + j);
            }
            for (Index j = 0; j < used_; j += kStep) {
                const Doubles place = lane_numbers<double>(Lanes<double>{}) + double(j - k);
                const Doubles pivots = load(pivot_row_ + j);
                // Row i needs the columns up to k, and those from i on.
                const Index last = j <= k ? q_ : std::min(j + kStep, q_);
                double* at = row(k + 1) + j;
                for (Index i = k + 1; i < last; ++i, at += width_) {
                    store(at, (place == 0 ? 0.0 : load(at)) - pivot_row_[i] * pivots);
                }
            }
        }
        condition_ = std::sqrt(sum<double>(total) / q_);
        const double summation_growth = 1 + std::sqrt(double(s_.rows)) / 16;
        return error() * summation_growth < kLargestError && condition_ * q_ * s_.cutoff < 1;
    }

    double error() const { return condition_ * condition_ * q_ * kEps; }

    // Each solve multiplies the error by error().
    void plan() {
        constexpr double eps = std::numeric_limits<T>::epsilon();
        precise_ = eps == kEps && (s_.precise || condition_ > kPreciseFromCondition);
        double goal = eps == kEps ? 1.5 * condition_ * q_ * eps : eps / 16;
        if (precise_ || s_.precise) goal = eps * std::sqrt(eps);
        solves_ = 1;
        for (double left = error(); left > goal && solves_ <= 10; left *= error()) ++solves_;
    }

    bool solve_side(Index member, Index side) {
        const Index of_b = member * s_.rows * s_.sides + side, of_c = member * q_ * s_.sides + side;
        if (s_.b) read(s_.b + of_b, b_, s_.rows);
        if (s_.c) read(s_.c + of_c, c_, q_);
        const double unit = normalize();
        solve();
        const bool r_is_finite = !s_.r || write(r_, unit, s_.r + of_b, s_.rows);
        return (!s_.x || write(x_, unit, s_.x + of_c, q_)) && r_is_finite;
    }

    // Divides b and c by a power of two, so that no product with them underflows or overflows.
    double normalize() {
        if (std::is_same_v<T, float>) return 1;
        double largest = std::numeric_limits<double>::min();
        for (Index i = 0; i < s_.rows; ++i) largest = std::max(largest, std::abs(b_[i]));
        for (Index j = 0; j < q_; ++j) largest = std::max(largest, std::abs(c_[j]));
        const double unit = std::ldexp(1.0, std::ilogb(largest));
        set_scaled(b_, 1 / unit, b_, M_.filled());
        set_scaled(c_, 1 / unit, c_, used_);
        return unit;
    }

    void solve() {
        std::fill_n(x_, used_, 0.0);
        for (int done = 0; done < solves_; ++done) {
            if (precise_ && done > 0) {
                find_defect_precisely();
            } else {
                std::copy_n(b_, M_.filled(), r_);
                if (done > 0) M_.subtract_product(x_, r_);
                for (Index j = 0; j < q_; ++j) defect_[j] = -c_[j] - ridge_ * x_[j];
                if (s_.b || done > 0) M_.add_transposed_product(r_, defect_);
            }
            std::fill_n(step_, used_, 0.0);
            for (Index k = 0; k < q_; ++k) {
                const Index length = round_up(k + 1, kStep);
                add_scaled(step_, dot(row(k), defect_, length), row(k), length);
            }
            add_scaled(x_, 1.0, step_, used_);
        }
        // The last step goes into r whole, although x has lost its low digits.
        if (s_.r) M_.subtract_product(step_, r_);
    }

    // r = b - Mx, and the defect M'r - ridge x - c.
    void find_defect_precisely() {
        for (Index i = 0; i < s_.rows; ++i) {
            PreciseSum rest{b_[i], 0};
            for (Index j = 0; j < q_; ++j) rest.add(M_.column(j)[i], -x_[j]);
            r_[i] = rest.high + rest.low;
            r_low_[i] = (rest.high - r_[i]) + rest.low;
        }
        for (Index j = 0; j < q_; ++j) {
            PreciseSum total{-c_[j], dot(M_.column(j), r_low_, M_.filled())};
            total.add(ridge_, -x_[j]);
            for (Index i = 0; i < s_.rows; ++i) total.add(M_.column(j)[i], r_[i]);
            defect_[j] = total.high + total.low;
        }
    }

    double* row(Index k) const { return inverse_ + k * width_; }

    void copy_rows(const double* from, Index from_width, double* to, Index to_width) const {
        for (Index k = 0; k < q_; ++k) std::copy_n(from + k * from_width, q_, to + k * to_width);
    }

    void read(const T* from, double* to, Index count) const {
        for (Index i = 0; i < count; ++i) to[i] = from[i * s_.sides];
    }

    bool write(const double* from, double unit, T* to, Index count) const {
        bool finite = true;
        for (Index i = 0; i < count; ++i) finite &= std::isfinite(to[i * s_.sides] = from[i] * unit);
        return finite;
    }

    const Systems<T> s_;
    const Index q_, width_, used_;
    const Columns M_;
    double *const b_, *const r_, *const r_low_;
    double *const inverse_, *const squares_, *const c_, *const x_, *const defect_, *const step_;
    double* const pivot_row_;
    double ridge_ = 0, condition_ = 1;
    bool precise_ = false;
    int solves_ = 1;
};

template <class T>
void solve(const Systems<T>& systems, Index first, Index last, double* workspace) {
    Solver<T> solver(systems, workspace);
    for (Index member = first; member < last; ++member) systems.solved[member] = solver.run(member);
}

template <class T>
constexpr Kernels<T> kKernels{solve<T>};

}  // namespace
}  // namespace torchls
