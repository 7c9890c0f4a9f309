// Improves rows by conjugate gradients, with one pass over a row's entries for each step.
#pragma once

#include "row.h"

namespace torchls {
namespace {

// The last step needs the curvature d'Ad alone, which is half the work of the product Ad.
enum class Pass { kResidual, kProduct, kCurvature };

// One row's iteration. A pass is `begin`, `take` for all its entries, and `end`.
template <class Problem>
class Iteration {
    using T = typename Problem::Scalar;

public:
    static constexpr int kVectors = Row<Problem>::kVectors + 2;

    Iteration(const Problem& problem, Index number, T* memory)
        : row_(problem, number, memory),
          direction_(memory + Row<Problem>::kVectors * problem.width),
          product_(direction_ + problem.width) {
        std::copy_n(problem.factors + number * problem.rank, problem.rank, row_.x);
    }

    bool converged() const { return converged_; }

    template <Pass pass>
    TORCHLS_INLINE void begin() {
        const T* vector = pass == Pass::kResidual ? row_.x : direction_;
        multiply_by_dense_part(vector);
        if (pass == Pass::kResidual) {
            set_scaled(row_.residual, T(-1), product_, width());
        } else if (row_.problem.biases) {
            const T bias = dot(row_.factor_sum, vector, width()) * row_.inverse_bias_pivot;
            add_scaled(product_, -bias, row_.factor_sum, width());
        }
        squares_ = Vector<T>{dot(vector, product_, width())};
    }

    // Takes whole batches from `entry` until `stop`, and calls `prefetch` once for each.
    template <Pass pass, class Prefetch>
    TORCHLS_INLINE void take(Index entry, Index stop, const Prefetch& prefetch) {
        const Index fitting = kChunkBytes / row_.problem.row_bytes() / kLanes<T> * kLanes<T>;
        const Index most = std::clamp<Index>(fitting, kLanes<T>, kChunk);
        for (; entry < stop; entry += most) {
            take_chunk<pass>(entry, std::min(most, stop - entry), prefetch);
        }
    }

    template <Pass pass>
    TORCHLS_INLINE void end() {
        if constexpr (pass == Pass::kResidual) {
            row_.complete(sum<T>(squares_), sum<T>(weights_), sum<T>(pulls_), sum<T>(residuals_));
            norm_ = precondition(direction_);
            smallest_norm_ = norm_ * kEpsilon * kEpsilon;
        } else if (const T curvature = sum<T>(squares_); !converged_ && curvature > 0) {
            const T step = norm_ / curvature;
            add_scaled(row_.x, step, direction_, width());
            row_.objective -= step * norm_;
            if (pass == Pass::kCurvature) return;
            add_scaled(row_.residual, -step, product_, width());
            const T previous = std::exchange(norm_, precondition(product_));
            set_scaled(direction_, norm_ / previous, direction_, width());
            add_scaled(direction_, T(1), product_, width());
        } else {
            norm_ = 0;
        }
        converged_ = !(norm_ > smallest_norm_);
    }

    void write() { row_.write(); }

private:
    static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
    static constexpr Index kChunk = 64, kChunkBytes = 16 << 10;  // for the L1 cache

    Index width() const { return row_.problem.width; }

    // Each stage goes through all batches before the next begins. Within one batch, every stage
    // would wait for the one before it, and the processor cannot see as far as the next batch.
    template <Pass pass, class Prefetch>
    TORCHLS_INLINE void take_chunk(Index entry, Index count, const Prefetch& prefetch) {
        const T* factors[kChunk];
        T weights[kChunk], amounts[kChunk];
        Vector<T> squares = squares_;
        for (Index j = 0; j < count; j += kLanes<T>) {
            const Batch<Problem> batch = row_.batch(entry + j);
            batch.locate(factors + j);
            if constexpr (pass == Pass::kResidual) {
                const Terms<T> terms = batch.terms();
                store(weights + j, terms.weights);
                store(amounts + j, terms.pulls);
                squares += terms.errors;
                weights_ += terms.weights;
                pulls_ += terms.pulls;
            } else {
                store(weights + j, batch.weights());
            }
        }
        for (Index j = 0; j < count; j += kLanes<T>) {
            prefetch();
            const T* const vector = pass == Pass::kResidual ? row_.x : direction_;
            const Vector<T> fitted = dots(factors + j, vector, width());
            const Vector<T> weighted = fitted * load(weights + j);
            if constexpr (pass == Pass::kResidual) {
                const Vector<T> pulls = load(amounts + j), residuals = pulls - weighted;
                squares -= fitted * (pulls + residuals);
                residuals_ += residuals;
                store(amounts + j, residuals);
            } else {
                squares += fitted * weighted;
                store(amounts + j, weighted);
            }
        }
        squares_ = squares;
        if (pass == Pass::kResidual) row_.add(factors, amounts, weights, count);
        if (pass == Pass::kProduct) add_combination(product_, amounts, factors, count, width());
    }

    // Writes the preconditioned residual, and returns its product with the plain one.
    TORCHLS_INLINE T precondition(T* to) const {
        const T* const diagonal = row_.problem.gram_diagonal;
        Vector<T> total{};
        for (Index i = 0; i < width(); i += kLanes<T>) {
            Vector<T> part = load(row_.residual + i);
            if (diagonal) part /= at_least_tiny<T>(load(diagonal + i) + row_.penalty);
            store(to + i, part);
            total += part * load(row_.residual + i);
        }
        return sum<T>(total);
    }

    // product = (penalty + shared Gram matrix) vector
    TORCHLS_INLINE void multiply_by_dense_part(const T* vector) {
        if (const T* const diagonal = row_.problem.gram_diagonal) {
            for (Index i = 0; i < width(); i += kLanes<T>) {
                store(product_ + i, (load(diagonal + i) + row_.penalty) * load(vector + i));
            }
            return;
        }
        set_scaled(product_, row_.penalty, vector, width());
        if (!row_.problem.shared_gram) return;
        for (Index i = 0; i < width(); i += kChunk) {
            const Index count = std::min(kChunk, width() - i);
            const T* rows[kChunk];
            for (Index j = 0; j < count; ++j)
                rows[j] = row_.problem.shared_gram + (i + j) * width();
            add_combination(product_, vector + i, rows, count, width());
        }
    }

    Vector<T> squares_, weights_{}, pulls_{}, residuals_{};  // over the pass so far, lane by lane
    Row<Problem> row_;
    T *const direction_, *const product_;
    T norm_, smallest_norm_;  // of the residual, squared
    bool converged_ = false;
};

template <Pass pass, class Problem>
TORCHLS_INLINE void run_alone(Iteration<Problem>& iteration, Index first, Index end) {
    iteration.template begin<pass>();
    iteration.template take<pass>(first, end, [] {});
    iteration.template end<pass>();
}

// A short row: its factors stay in the cache from pass to pass.
template <class Problem>
void solve_alone(const Problem& problem, Index row, Scratch& scratch) {
    if (!problem.length(row) && !problem.centers) return write_empty_row(problem, row);
    void* memory = scratch.reserve(Iteration<Problem>::kVectors * problem.row_bytes());
    Iteration iteration(problem, row, static_cast<typename Problem::Scalar*>(memory));
    const Index first = problem.offsets[row], end = problem.offsets[row + 1];
    run_alone<Pass::kResidual>(iteration, first, end);
    for (int step = 1; step < problem.cg_steps && !iteration.converged(); ++step) {
        run_alone<Pass::kProduct>(iteration, first, end);
    }
    run_alone<Pass::kCurvature>(iteration, first, end);
    iteration.write();
}

// Long rows, together. Each pass moves through the table of factors in windows that fit the L2
// cache, and all rows take their entries in a window before it moves on. That is quick where a
// row's columns ascend, and right in any case.
template <class Problem>
class RowsTogether {
    using T = typename Problem::Scalar;

public:
    RowsTogether(const Problem& problem, RowList rows, Scratch& scratch) : problem_(problem) {
        const Index count = rows.last - rows.first,
                    size = Iteration<Problem>::kVectors * problem.width;
        first_ = static_cast<Member*>(scratch.reserve(count * (sizeof(Member) + size * sizeof(T))));
        last_ = first_ + count;
        Index entries = 0;
        for (Index r = 0; r < count; ++r) {
            const Index row = rows.first[r];
            T* vectors = reinterpret_cast<T*>(last_) + r * size;
            new (first_ + r) Member{{problem, row, vectors}, problem.offsets + row, 0};
            entries += problem.length(row);
        }
        // Fetching all of the next window pays only if most of it will be used.
        const bool dense = entries >= 2 * problem.num_columns;
        fetches_per_batch_ = dense ? kLanes<T> * problem.num_columns / entries + 1 : 0;
    }

    void solve() {
        run<Pass::kResidual>();
        for (int step = 1; step < problem_.cg_steps; ++step) run<Pass::kProduct>();
        run<Pass::kCurvature>();
        for (Member* row = first_; row != last_; ++row) row->iteration.write();
    }

private:
    static constexpr Index kWindowBytes = 256 << 10;

    struct Member {
        Iteration<Problem> iteration;
        const Index* bounds;  // of its entries
        Index entry;
    };

    template <Pass pass>
    void run() {
        for (Member* row = first_; row != last_; ++row) {
            row->iteration.template begin<pass>();
            row->entry = row->bounds[row->iteration.converged() ? 1 : 0];
        }
        const Index window = std::max<Index>(1, kWindowBytes / problem_.row_bytes());
        for (Index start = 0; start < problem_.num_columns; start += window) {
            take_window<pass>(start + window, std::min(start + 2 * window, problem_.num_columns));
        }
        for (Member* row = first_; row != last_; ++row) row->iteration.template end<pass>();
    }

    // Takes the batches that start below column `stop`, and fetches the factors from there on.
    template <Pass pass>
    TORCHLS_INLINE void take_window(Index stop, Index fetch_stop) {
        Index fetched = stop;
        for (Member* row = first_; row != last_; ++row) {
            Index end = row->entry;
            for (; end < row->bounds[1] && problem_.columns[end] < stop; end += kLanes<T>) {
                // There are too many rows at once for the CPU to notice that each is read in order.
                const Index coming = std::min(end + 4 * kLanes<T>, problem_.entries - 1);
                prefetch_to_l2(problem_.columns + coming);
                if (pass == Pass::kResidual || problem_.implicit) {
                    prefetch_to_l2(problem_.values + coming);
                }
                if (problem_.weights) prefetch_to_l2(problem_.weights + coming);
            }
            row->iteration.template take<pass>(std::exchange(row->entry, end), end, [&] {
                const Index goal = std::min(fetched + fetches_per_batch_, fetch_stop);
                for (; fetched < goal; ++fetched) {
                    prefetch_to_l2(problem_.fixed + fetched * problem_.width, problem_.width);
                }
            });
        }
    }

    const Problem& problem_;
    Member *first_, *last_;
    Index fetches_per_batch_;
};

}  // namespace
}  // namespace torchls
