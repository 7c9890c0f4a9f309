// Solves rows exactly: forms each one's normal equations, and factors them.
#pragma once

#include "dense.h"
#include "lookahead.h"
#include "nonnegative.h"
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
          matrix_(static_cast<T*>(scratch.reserve(scratch_rows() * problem.row_bytes()))),
          chunk_(matrix_ + width() * width()),
          floors_(chunk_ + kChunk * width()),
          inverse_diagonal_(floors_ + width()),
          row_memory_(inverse_diagonal_ + width()) {
        for (Index j = 0; j < kChunk; ++j) prefetch_to_l2(lookahead_.next(), width());
    }

    void solve(Index number) {
        if (!problem_.length(number) && !problem_.centers) return write_empty_row(problem_, number);
        const Index rank = problem_.rank;
        Row<Problem> row(problem_, number, row_memory_);
        sum_entries(row);
        const Cholesky<T> cholesky{matrix_, inverse_diagonal_, complete_matrix(row), width()};
        if (problem_.nonnegative) return solve_nonnegative(row, cholesky);

        if (!cholesky.factor(floors_, row.residual)) return row.give_up();
        row.objective -= dot(row.residual, row.residual, width());
        const T* noise = problem_.noise ? problem_.noise + number * (1 + rank) : nullptr;
        if (noise) {
            std::copy_n(noise + 1, rank, row.x);
            add_scaled(row.residual, T(1), row.x, width());
            row.objective += dot(row.x, row.x, width());
        }
        cholesky.solve(row.residual, row.x);
        row.write(noise ? noise[0] : 0);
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

    Index scratch_rows() const {
        const Index for_pivoting = problem_.nonnegative ? Pivoting<T>::scratch_rows(width()) : 0;
        return width() + kChunk + 2 + Row<Problem>::kVectors + for_pivoting;
    }

    void solve_nonnegative(Row<Problem>& row, const Cholesky<T>& cholesky) {
        std::copy_n(problem_.factors + row.number * problem_.rank, problem_.rank, row.x);
        Pivoting<T> pivoting(cholesky, floors_, row_memory_ + Row<Problem>::kVectors * width());
        if (!pivoting.solve(row.residual, row.x)) return row.give_up();
        row.objective -= dot(row.residual, row.x, width());
        row.write();
    }

    void sum_entries(Row<Problem>& row) {
        if (problem_.shared_gram) {
            std::copy_n(problem_.shared_gram, width() * width(), matrix_);
        } else {
            std::fill_n(matrix_, width() * width(), T(0));
        }
        Vector<T> weight_sum{}, pull_sum{}, errors{};
        for (Index start = row.first; start < row.end; start += kChunk) {
            const Index count = std::min(kChunk, row.end - start);
            const T* factors[kChunk];
            T weights[kChunk], pulls[kChunk];
            for (Index j = 0; j < count; j += kLanes<T>) {
                const Batch<Problem> batch = row.batch(start + j);
                const Terms<T> terms = batch.terms();
                batch.locate(factors + j);
                store(weights + j, terms.weights);
                store(pulls + j, terms.pulls);
                weight_sum += terms.weights;
                pull_sum += terms.pulls;
                errors += terms.errors;
            }
            row.add(factors, pulls, weights, count);
            gather(factors, weights, count);
            const T* coming[kChunk];
            for (Index j = 0; j < count; ++j) coming[j] = lookahead_.next();
            add_gram(matrix_, chunk_, count, width(), PrefetchLines{coming, width()});
        }
        row.complete(sum<T>(errors), sum<T>(weight_sum), sum<T>(pull_sum), sum<T>(pull_sum));
    }

    // Copies factors into the chunk, each times the root of its weight.
    TORCHLS_INLINE void gather(const T* const* factors, T* weights, Index count) const {
        if (problem_.implicit || problem_.weighted) {
            for (Index j = 0; j < round_up(count, kLanes<T>); ++j)
                weights[j] = std::sqrt(weights[j]);
        }
        for (Index j = 0; j < count; ++j) {
            set_scaled(chunk_ + j * width(), weights[j], factors[j], width());
        }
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
