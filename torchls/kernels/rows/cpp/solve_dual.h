// Solves short rows of implicit feedback exactly, through a system with an unknown for each entry.
//
// Let D be the diagonal Gram matrix plus the penalty, Q the entries' factors, R the roots of their
// weights, and x0 the solution without entries. Then x = x0 + D\Q'R y, where
// (I + R Q D\Q'R) y = R\pulls - R Q x0. That takes n^2 rank / 2 products, and no start.
#pragma once

#include "dense.h"
#include "lookahead.h"
#include "row.h"

namespace torchls {
namespace {

template <class Problem>
class DualSolver {
    using T = typename Problem::Scalar;

public:
    DualSolver(const Problem& problem, RowList rows, Scratch& scratch)
        : problem_(problem),
          lookahead_(problem, rows),
          most_(round_up(problem.exact_length, kLanes<T>) + kSlack),
          factors_(most_, problem.fixed),
          row_memory_(static_cast<T*>(scratch.reserve(
              ((Row<Problem>::kVectors + 1 + kTileRows) * width() + (most_ + 7) * most_) *
              sizeof(T)))),
          inverses_(row_memory_ + Row<Problem>::kVectors * width()),
          scaled_(inverses_ + width()),
          roots_(scaled_ + kTileRows * width()),
          targets_(roots_ + most_),
          reach_(targets_ + most_),
          right_side_(reach_ + most_),
          y_(right_side_ + most_),
          floors_(y_ + most_),
          inverse_diagonal_(floors_ + most_),
          matrix_(inverse_diagonal_ + most_) {}

    void solve(Index number) {
        const Index count = problem_.length(number), size = round_up(count, kLanes<T>);
        if (!count && !problem_.centers) return write_empty_row(problem_, number);
        fetched_ = std::max<Index>(fetched_, 0) - count;
        for (; fetched_ < 0; ++fetched_) prefetch_to_l2(lookahead_.next(), width());
        Row<Problem> row(problem_, number, row_memory_);
        for (Index i = 0; i < width(); i += kLanes<T>) {
            store(inverses_ + i,
                  1 / at_least_tiny<T>(load(problem_.gram_diagonal + i) + row.penalty));
            if (row.center)
                store(row.x + i, row.penalty * load(row.center + i) * load(inverses_ + i));
        }
        read_entries(row);
        multiply_factors(count, size);
        const Cholesky<T> cholesky{matrix_, inverse_diagonal_, complete_matrix(count, size), size};
        if (!cholesky.factor(floors_, right_side_)) return row.give_up();
        cholesky.solve(right_side_, y_);

        for (Index j = 0; j < size; ++j) roots_[j] *= y_[j];
        add_combination(row.residual, roots_, factors_.data(), count, width());
        for (Index i = 0; i < width(); i += kLanes<T>) {
            store(row.x + i, load(row.x + i) + load(row.residual + i) * load(inverses_ + i));
        }
        // At its minimum, the objective has fallen by x' times the right-hand side.
        row.objective -= dot(reach_, y_, size);
        if (row.center) {
            row.objective += row.penalty * (dot(row.center, row.center, width()) -
                                            dot(row.center, row.x, width()));
        }
        row.write();
    }

private:
    static constexpr int kTileRows = kRegisters >= 32 ? 6 : 3, kTileColumns = 4;
    static constexpr Index kSlack = 16;  // for tiles that stick out
    static constexpr Index kLine = kCacheLine / sizeof(T);
    static constexpr Index kAheadBytes = 96 << 10;

    Index width() const { return problem_.width; }

    void read_entries(Row<Problem>& row) {
        Vector<T> errors{};
        for (Index j = 0; j < row.end - row.first; j += kLanes<T>) {
            const Batch<Problem> batch = row.batch(row.first + j);
            const Terms<T> terms = batch.terms();
            batch.locate(&factors_[j]);
            store(roots_ + j, terms.weights);
            for (Index i = j; i < j + kLanes<T>; ++i) roots_[i] = std::sqrt(roots_[i]);
            const Vector<T> roots = load(roots_ + j),
                            targets = terms.pulls / at_least_tiny<T>(roots);
            const Vector<T> fitted = row.center ? dots(&factors_[j], row.x, width()) : Vector<T>{};
            store(targets_ + j, targets);
            store(right_side_ + j, targets - roots * fitted);
            errors += terms.errors - terms.pulls * fitted;
        }
        row.objective = sum<T>(errors);
    }

    // The upper triangle of Q D\Q', in a matrix of [size, size].
    void multiply_factors(Index count, Index size) {
        std::fill_n(matrix_, size * size, T(0));
        for (Index top = 0; top < count; top += kTileRows) {
            for (Index i = 0; i < width(); i += kLanes<T>) {
                TORCHLS_UNROLL
                for (int r = 0; r < kTileRows; ++r) {
                    store(scaled_ + i * kTileRows + r * kLanes<T>,
                          load(factors_[top + r] + i) * load(inverses_ + i));
                }
            }
            for (Index left = top; left < count; left += kTileColumns) {
                multiply_tile(top, left, count, size);
            }
        }
    }

    // Each tile also fetches two factors of the rows to come.
    TORCHLS_INLINE void multiply_tile(Index top, Index left, Index count, Index size) {
        const T *right[kTileColumns], *coming[2] = {scaled_, scaled_};
        std::copy_n(&factors_[left], kTileColumns, right);
        if (fetched_ * problem_.row_bytes() < kAheadBytes && fetched_ < 64) {
            for (const T*& factor : coming) factor = lookahead_.next(), ++fetched_;
        }
        Vector<T> tile[kTileRows][kTileColumns] = {};
        const T* scaled = scaled_;
        for (Index i = 0; i < width(); i += kLanes<T>, scaled += kTileRows * kLanes<T>) {
            prefetch_to_l2(coming[i / kLanes<T> % 2] + i / kLine * kLine);
            if (kLanes<T> == kLine) prefetch_to_l2(coming[1 - i / kLanes<T> % 2] + i);
            Vector<T> own[kTileRows];
            TORCHLS_UNROLL
            for (int r = 0; r < kTileRows; ++r) own[r] = in_register(load(scaled + r * kLanes<T>));
            TORCHLS_UNROLL
            for (int c = 0; c < kTileColumns; ++c) {
                const Vector<T> other = in_register(load(right[c] + i));
                TORCHLS_UNROLL
                for (int r = 0; r < kTileRows; ++r) tile[r][c] += own[r] * other;
            }
        }
        TORCHLS_UNROLL
        for (int r = 0; r < kTileRows; ++r) {
            TORCHLS_UNROLL
            for (int c = 0; c < kTileColumns; ++c) {
                const bool wanted = top + r <= left + c && left + c < count;
                if (wanted) matrix_[(top + r) * size + left + c] = sum<T>(tile[r][c]);
            }
        }
    }

    // Makes it I + M, with M = R Q D\Q'R, and sets reach = M targets. Returns the size in panels.
    Index complete_matrix(Index count, Index size) {
        const Index panels = round_up(count, Cholesky<T>::kPanel);
        std::fill_n(reach_, size, T(0));
        for (Index i = 0; i < panels; ++i) {
            T* const line = matrix_ + i * size;
            Vector<T> total{};
            for (Index j = first_stored<T>(i); j < size; j += kLanes<T>) {
                const Vector<T> part = load(line + j) * load(roots_ + j) * roots_[i];
                store(line + j, part);
                store(reach_ + j, load(reach_ + j) + part * targets_[i]);
                total += part * load(targets_ + j);
            }
            floors_[i] = sum<T>(total);
        }
        for (Index i = 0; i < panels; ++i) {
            T& diagonal = matrix_[i * size + i];
            reach_[i] += floors_[i] - diagonal * targets_[i];
            floors_[i] = problem_.pivot_floor * ++diagonal;
        }
        return panels;
    }

    const Problem& problem_;
    Lookahead<Problem> lookahead_;
    Index fetched_ = 0;  // entries past the current row
    const Index most_;
    std::vector<const T*> factors_;
    T *const row_memory_, *const inverses_, *const scaled_;
    T *const roots_, *const targets_, *const reach_, *const right_side_, *const y_;
    T *const floors_, *const inverse_diagonal_, *const matrix_;
};

}  // namespace
}  // namespace torchls
