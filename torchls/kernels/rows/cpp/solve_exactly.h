// Solves rows exactly: forms each one's normal equations, and factors them.
#pragma once

#include "dense.h"
#include "lookahead.h"
#include "row.h"

namespace torchls {
namespace {

template <class Problem>
class ExactSolver {
    using T = typename Problem::Scalar;

public:
    ExactSolver(const Problem& problem, RowList rows, Scratch& scratch)
        : problem_(problem),
          lookahead_(problem, rows),
          matrix_(static_cast<T*>(scratch.reserve((width() + kChunk + 2 + Row<Problem>::kVectors) *
                                                  problem.row_bytes()))),
          chunk_(matrix_ + width() * width()),
          floors_(chunk_ + kChunk * width()),
          inverse_diagonal_(floors_ + width()),
          row_memory_(inverse_diagonal_ + width()) {
        for (Index j = 0; j < kChunk; ++j) prefetch_to_l2(lookahead_.next(), width());
    }

    void solve(Index number) {
        if (!problem_.length(number) && !problem_.noise) return write_empty_row(problem_, number);
        const Index rank = problem_.rank;
        const T* noise = problem_.noise ? problem_.noise + number * (1 + rank) : nullptr;
        const T* center = noise ? problem_.centers + number * (1 + rank) : nullptr;
        Row<Problem> row(problem_, number, row_memory_);
        sum_entries(row);
        if (center) pull_towards(center, row);
        row.eliminate_bias(row.bias_pull);

        const Cholesky<T> cholesky{matrix_, inverse_diagonal_, complete_matrix(row), width()};
        if (!cholesky.factor(floors_, row.residual)) {
            problem_.errors[number] = 0;
            problem_.unsolved[number] = true;
            return;
        }
        row.objective -= dot(row.residual, row.residual, width());
        if (noise) {
            std::copy_n(noise + 1, rank, row.x);
            add_scaled(row.residual, T(1), row.x, width());
            row.objective += dot(row.x, row.x, width());
        }
        cholesky.solve(row.residual, row.x);
        row.write(center, noise);
    }

private:
    static constexpr Index kChunk =
        32;  // gathered factors, which share the L1 cache with the matrix

    // Each tile fetches one cache line of each coming factor, so the requests are spread out.
    struct PrefetchLines {
        const T* const* factors;
        Index width, at = 0;

        TORCHLS_INLINE void operator()(Index j) const { prefetch_to_l2(factors[j] + at); }
        TORCHLS_INLINE void next_tile() {
            if (at + kCacheLine / Index(sizeof(T)) < width) at += kCacheLine / sizeof(T);
        }
    };

    Index width() const { return problem_.width; }

    void sum_entries(Row<Problem>& row) {
        if (problem_.shared_gram) {
            std::copy_n(problem_.shared_gram, width() * width(), matrix_);
        } else {
            std::fill_n(matrix_, width() * width(), T(0));
        }
        Vector<T> pull_sum{}, errors{};
        for (Index start = row.first; start < row.end; start += kChunk) {
            const Index count = std::min(kChunk, row.end - start);
            for (Index j = 0; j < count; j += kLanes<T>) {
                const Batch<Problem> batch(problem_, start + j, row.end);
                const Vector<T> pulls = batch.pulls();
                pull_sum += pulls;
                errors += batch.errors_at_zero(pulls);
                gather(batch, chunk_ + j * width());
                row.add(batch, pulls);
            }
            const T* coming[kChunk];
            for (Index j = 0; j < count; ++j) coming[j] = lookahead_.next();
            add_gram(matrix_, chunk_, count, width(), PrefetchLines{coming, width()});
        }
        row.bias_pull = sum<T>(pull_sum);
        row.objective = sum<T>(errors);
    }

    // Copies the batch's factors, each times the root of its weight.
    TORCHLS_INLINE void gather(const Batch<Problem>& batch, T* to) const {
        T roots[kLanes<T>];
        store(roots, batch.weigh(Vector<T>{} + 1));
        for (int j = 0; problem_.shared_gram && j < kLanes<T>; ++j) roots[j] = std::sqrt(roots[j]);
        for (Index i = 0; i < width(); i += kLanes<T>) {
            TORCHLS_UNROLL
            for (int j = 0; j < kLanes<T>; ++j) {
                store(to + j * width() + i, roots[j] * load(batch.factors[j] + i));
            }
        }
    }

    // Has the penalties measure the distance from the center instead of zero.
    void pull_towards(const T* center, Row<Problem>& row) const {
        std::copy_n(center + 1, problem_.rank, row.x);
        add_scaled(row.residual, row.penalty, row.x, width());
        row.objective += row.penalty * dot(row.x, row.x, width());
        if (!problem_.biases) return;
        row.bias_pull += problem_.bias_penalty * center[0];
        row.objective += problem_.bias_penalty * center[0] * center[0];
    }

    // Eliminates the bias, adds the penalty, and returns the size in whole panels.
    Index complete_matrix(const Row<Problem>& row) const {
        const Index rank = problem_.rank, size = round_up(rank, Cholesky<T>::kPanel);
        const T penalty = row.penalty, floor = problem_.pivot_floor;
        for (Index i = 0; i < size; ++i) {
            T& diagonal = matrix_[i * width() + i];
            diagonal += i < rank ? penalty : penalty + 1;
            floors_[i] = floor * diagonal;
        }
        if (!problem_.biases) return size;
        set_scaled(chunk_, std::sqrt(row.inverse_bias_pivot), row.factor_sum, width());
        add_gram<T, -1>(matrix_, chunk_, 1, width(), NoPrefetch{});
        return size;
    }

    const Problem& problem_;
    Lookahead<Problem> lookahead_;
    T *const matrix_, *const chunk_, *const floors_, *const inverse_diagonal_, *const row_memory_;
};

}  // namespace
}  // namespace torchls
