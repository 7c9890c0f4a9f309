// Solves the ridge problem of each row, exactly or by conjugate gradients.
//
// The bias is eliminated first (a Schur complement): the factor's system keeps the size of the
// rank, and loses the one large eigenvalue that would cost conjugate gradients a step.
#pragma once

#include "dense.h"
#include "entries.h"

namespace torchls {
namespace {

template <class T>
class RowSolver {
public:
    RowSolver(const RowProblem<T>& problem, Index first_row, RowScratch<T>& scratch)
        : problem_(problem),
          scratch_(scratch),
          width_(problem.width),
          prefetcher_(problem, problem.offsets[first_row]) {
        T** const vectors[] = {&zeros_,   &x_,          &residual_, &direction_,
                               &product_, &factor_sum_, &floors_,   &inverse_diagonal_};
        const bool may_form_matrix = !problem.cg_steps || width_ <= kWidestCgMatrix;
        const Index rows = std::size(vectors) + (may_form_matrix ? kChunk + width_ : 0);
        scratch.dense.resize(rows * width_ + kCacheLine / sizeof(T));
        const auto address = reinterpret_cast<std::uintptr_t>(scratch.dense.data());
        T* next = scratch.dense.data() + (-address % kCacheLine) / sizeof(T);
        for (T** vector : vectors) *vector = std::exchange(next, next + width_);
        chunk_ = next;
        matrix_ = may_form_matrix ? next + kChunk * width_ : nullptr;
    }

    void solve(Index row) {
        const Index rank = problem_.rank;
        first_ = problem_.offsets[row];
        const Index count = problem_.offsets[row + 1] - first_;
        const T* noise = problem_.noise ? problem_.noise + row * (rank + 1) : nullptr;
        const T* center = noise ? problem_.centers + row * (rank + 1) : nullptr;
        T* factor = problem_.factors + row * rank;
        problem_.unsolved[row] = false;
        problem_.errors[row] = 0;
        if (count == 0 && !noise) {
            std::fill_n(factor, rank, T(0));
            if (problem_.biases) problem_.biases[row] = 0;
            return;
        }

        prefetcher_.follow(first_, first_ + count);
        entries_ = list_entries(problem_, first_, count, zeros_, scratch_);
        penalty_ = problem_.penalty + problem_.penalty_per_entry * T(count);
        inverse_bias_pivot_ = problem_.biases ? 1 / (T(count) + problem_.bias_penalty) : 0;
        std::fill_n(factor_sum_, width_, T(0));

        if (problem_.cg_steps) {
            std::fill(std::copy_n(factor, rank, x_), x_ + width_, T(0));
            solve_by_cg();
        } else if (!solve_exactly(center, noise)) {
            problem_.unsolved[row] = true;
            return;
        }

        std::copy_n(x_, rank, factor);
        if (problem_.biases) {
            T bias = (entries_.pull_sum - dot(factor_sum_, x_, width_)) * inverse_bias_pivot_;
            if (noise) {
                bias += noise[0] * std::sqrt(inverse_bias_pivot_);
                objective_ += noise[0] * noise[0];
            }
            problem_.biases[row] = bias;
            if (center) bias -= center[0];
            objective_ -= problem_.bias_penalty * bias * bias;
        }
        for (Index i = 0; center && i < rank; ++i) x_[i] -= center[1 + i];
        problem_.errors[row] = objective_ - penalty_ * dot(x_, x_, width_);
    }

private:
    static constexpr int kStep = kLanes<T>;
    static constexpr Index kChunk = 48;  // gathered factors that share the L1 cache with the matrix
    // A row past the L2 cache would come from memory at every step. Forming its matrix reads it
    // once, which pays while the rank is moderate.
    static constexpr Index kCachedRowBytes = 768 << 10;
    static constexpr Index kWidestCgMatrix = 8 * kLanes<T>;

    // Prefetches in proportion to the arithmetic, counted in vectors of the matrix.
    struct PrefetchBetweenTiles {
        Prefetcher<T>& prefetcher;
        Index entries_per_256;
        TORCHLS_INLINE void operator()(int vectors) const {
            prefetcher.advance((vectors * entries_per_256 + 255) / 256);
        }
    };

    // Sets the matrix, and `residual_` to the right-hand side, without the bias's elimination.
    void form_normal_equations() {
        if (problem_.shared_gram) {
            std::copy_n(problem_.shared_gram, width_ * width_, matrix_);
        } else {
            std::fill_n(matrix_, width_ * width_, T(0));
        }
        std::fill_n(residual_, width_, T(0));
        const Index matrix_vectors = width_ * (width_ / kStep + 1) / 2;
        for (Index start = 0; start < entries_.count; start += kChunk) {
            const Index count = std::min(kChunk, entries_.count - start);
            prefetcher_.follow(first_ + start, first_ + start + count);
            prefetcher_.reach(first_ + start + count);
            for (Index j = start; j < start + count; j += kStep) {
                add_entries(entries_.pulls + j, j);
                for (Index i = j; i < j + kStep; ++i) {
                    const T root = entries_.weights ? std::sqrt(entries_.weights[i]) : 1;
                    set_scaled(chunk_ + (i - start) * width_, root, entries_.factors[i], width_);
                }
            }
            add_gram(matrix_, chunk_, count, width_,
                     PrefetchBetweenTiles{prefetcher_, 256 * kChunk / matrix_vectors + 1});
        }
    }

    // Adds one vector's worth of entries to `residual_` and, if there is a bias, to `factor_sum_`.
    TORCHLS_INLINE void add_entries(const T* amounts, Index j) {
        if (problem_.biases) {
            add_combination<T, true>(residual_, amounts, entries_.factors + j, width_, factor_sum_);
        } else {
            add_combination(residual_, amounts, entries_.factors + j, width_);
        }
    }

    // Lets the bias take up its share of residuals that add up to `residual_sum`.
    void eliminate_bias(T residual_sum) {
        const T bias = residual_sum * inverse_bias_pivot_;
        add_scaled(residual_, -bias, factor_sum_, width_);
        objective_ -= bias * residual_sum;
    }

    // Has the penalties pull towards the center instead of zero.
    void center_penalties(const T* center) {
        std::fill(std::copy_n(center + 1, problem_.rank, x_), x_ + width_, T(0));
        add_scaled(residual_, penalty_, x_, width_);
        objective_ += penalty_ * dot(x_, x_, width_);
        if (!problem_.biases) return;
        entries_.pull_sum += problem_.bias_penalty * center[0];
        objective_ += problem_.bias_penalty * center[0] * center[0];
    }

    bool solve_exactly(const T* center, const T* noise) {
        form_normal_equations();
        objective_ = entries_.error_at_zero;
        if (center) center_penalties(center);
        eliminate_bias(entries_.pull_sum);
        const Index rank = problem_.rank, size = round_up(rank, Cholesky<T>::kPanel);
        for (Index i = 0; i < size; ++i) {
            floors_[i] = problem_.pivot_floor * (matrix_[i * width_ + i] + penalty_);
            if (problem_.biases) {
                const Index first = first_stored<T>(i);
                add_scaled(matrix_ + i * width_ + first, -factor_sum_[i] * inverse_bias_pivot_,
                           factor_sum_ + first, width_ - first);
            }
            matrix_[i * width_ + i] += i < rank ? penalty_ : penalty_ + 1;
        }
        const Cholesky<T> cholesky{matrix_, inverse_diagonal_, size, width_};
        if (!cholesky.factor(floors_, residual_, PrefetchBetweenTiles{prefetcher_, 64})) return false;
        objective_ -= dot(residual_, residual_, width_);
        if (noise) {
            std::copy_n(noise + 1, rank, x_);
            add_scaled(residual_, T(1), x_, width_);
            objective_ += dot(x_, x_, width_);
        }
        cholesky.solve(residual_, x_);
        return true;
    }

    void solve_by_cg() {
        const Index row_bytes = entries_.count * width_ * sizeof(T);
        const bool by_matrix = row_bytes > kCachedRowBytes && width_ <= kWidestCgMatrix;
        by_matrix ? start_from_matrix() : start_from_entries();

        T residual_norm = dot(residual_, residual_, width_);
        constexpr T epsilon = std::numeric_limits<T>::epsilon();
        const T converged = residual_norm * epsilon * epsilon;
        std::copy_n(residual_, width_, direction_);
        for (int steps_left = problem_.cg_steps - 1; residual_norm > converged; --steps_left) {
            const T curvature = by_matrix    ? multiply_by_matrix(direction_)
                                : steps_left ? multiply_by_entries<true>(direction_)
                                             : multiply_by_entries<false>(direction_);
            if (!(curvature > 0)) break;
            const T step = residual_norm / curvature;
            add_scaled(x_, step, direction_, width_);
            objective_ -= step * residual_norm;
            if (!steps_left) break;
            add_scaled(residual_, -step, product_, width_);
            const T previous = std::exchange(residual_norm, dot(residual_, residual_, width_));
            set_scaled(direction_, residual_norm / previous, direction_, width_);
            add_scaled(direction_, T(1), residual_, width_);
        }
    }

    // The two starts set `residual_` and `objective_` for the present `x_`.
    void start_from_matrix() {
        form_normal_equations();
        objective_ = entries_.error_at_zero;
        eliminate_bias(entries_.pull_sum);
        objective_ += multiply_by_matrix(x_) - 2 * dot(x_, residual_, width_);
        add_scaled(residual_, T(-1), product_, width_);
    }

    void start_from_entries() {
        multiply_by_penalty(x_);
        set_scaled(residual_, T(-1), product_, width_);
        Vector<T> gain{}, residual_sum{};
        for (Index j = 0; j < entries_.count; j += kStep) {
            prefetcher_.reach(first_ + j + 2 * kStep);
            prefetcher_.advance(kStep / 4 + 1);
            const Vector<T> fitted = dots(entries_.factors + j, x_, width_);
            const Vector<T> pull = load(entries_.pulls + j);
            const Vector<T> residual = pull - weigh(fitted, j);
            gain += fitted * (pull + residual);
            residual_sum += residual;
            store(amounts_, residual);
            add_entries(amounts_, j);
        }
        objective_ = entries_.error_at_zero - sum<T>(gain) + dot(x_, product_, width_);
        eliminate_bias(sum<T>(residual_sum));
    }

    TORCHLS_INLINE Vector<T> weigh(Vector<T> fitted, Index j) const {
        return entries_.weights ? fitted * load(entries_.weights + j) : fitted;
    }

    // The products set `product_` to A x and return x'A x.
    T multiply_by_matrix(const T* x) {
        set_scaled(product_, penalty_, x, width_);
        add_symmetric_product(product_, matrix_, x, width_);
        subtract_bias_product(x);
        return dot(x, product_, width_);
    }

    // The last step needs x'A x alone, which is half the work.
    template <bool with_product>
    T multiply_by_entries(const T* x) {
        multiply_by_penalty(x);
        subtract_bias_product(x);
        const T curvature = dot(x, product_, width_);
        Vector<T> squares{};
        for (Index j = 0; j < entries_.count; j += kStep) {
            prefetcher_.advance(kStep / 4 + 1);
            const Vector<T> fitted = dots(entries_.factors + j, x, width_);
            const Vector<T> weighted = weigh(fitted, j);
            squares += fitted * weighted;
            if constexpr (with_product) {
                store(amounts_, weighted);
                add_combination(product_, amounts_, entries_.factors + j, width_);
            }
        }
        return curvature + sum<T>(squares);
    }

    void multiply_by_penalty(const T* x) {
        set_scaled(product_, penalty_, x, width_);
        if (!problem_.shared_gram) return;
        for (Index row = 0; row < width_; row += kStep) {
            const T* rows[kStep];
            for (int r = 0; r < kStep; ++r) rows[r] = problem_.shared_gram + (row + r) * width_;
            add_combination(product_, x + row, rows, width_);
        }
    }

    void subtract_bias_product(const T* x) {
        if (!problem_.biases) return;
        const T bias = dot(factor_sum_, x, width_) * inverse_bias_pivot_;
        add_scaled(product_, -bias, factor_sum_, width_);
    }

    const RowProblem<T>& problem_;
    RowScratch<T>& scratch_;
    const Index width_;
    Prefetcher<T> prefetcher_;
    T *zeros_, *x_, *residual_, *direction_, *product_, *factor_sum_, *floors_, *inverse_diagonal_;
    T *chunk_, *matrix_;
    alignas(kVectorBytes) T amounts_[kStep];

    // The row at hand.
    Index first_;
    Entries<T> entries_;
    T penalty_, inverse_bias_pivot_, objective_;
};

template <class T>
void solve_rows(const RowProblem<T>& problem, Index begin, Index end, RowScratch<T>& scratch) {
    RowSolver<T> solver(problem, begin, scratch);
    for (Index row = begin; row < end; ++row) solver.solve(row);
}

}  // namespace
}  // namespace torchls
