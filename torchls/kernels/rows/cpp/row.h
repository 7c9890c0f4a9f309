// What the exact and the iterative solver know of a row.
//
// Both eliminate the bias first (a Schur complement). The factor's system then keeps the size of
// the rank, and loses the one large eigenvalue that would cost conjugate gradients a step.
#pragma once

#include "entries.h"

namespace torchls {
namespace {

template <class Problem>
struct Row {
    using T = typename Problem::Scalar;

    static constexpr int kVectors = 3;  // of the problem's width, in `memory`

    const Problem& problem;
    const Index number, first, end;
    const T penalty, inverse_bias_pivot;
    T* const x;
    T* const residual;    // of the normal equations
    T* const factor_sum;  // over the entries; zero without a bias
    T bias_pull = 0;      // the bias's right-hand side
    T objective = 0;

    Row(const Problem& problem, Index number, T* memory)
        : problem(problem),
          number(number),
          first(problem.offsets[number]),
          end(problem.offsets[number + 1]),
          penalty(problem.penalty + problem.penalty_per_entry * T(end - first)),
          inverse_bias_pivot(problem.biases ? 1 / (T(end - first) + problem.bias_penalty) : 0),
          x(memory),
          residual(memory + problem.width),
          factor_sum(memory + 2 * problem.width) {
        std::fill_n(memory, kVectors * problem.width, T(0));
    }

    // residual += the batch's factors, each times its amount; and factor_sum += the factors.
    TORCHLS_INLINE void add(const Batch<Problem>& batch, Vector<T> amounts) const {
        if (problem.biases) {
            add_combination<T, true>(residual, amounts, batch.factors, problem.width, factor_sum);
        } else {
            add_combination<T>(residual, amounts, batch.factors, problem.width);
        }
    }

    // Lets the bias take its share of residuals that add up to `residual_sum`.
    void eliminate_bias(T residual_sum) {
        const T bias = residual_sum * inverse_bias_pivot;
        add_scaled(residual, -bias, factor_sum, problem.width);
        objective -= bias * residual_sum;
    }

    // Writes x, its best bias, and the objective less the penalties. For a draw, `center` and
    // `noise` are the row's.
    void write(const T* center = nullptr, const T* noise = nullptr) {
        std::copy_n(x, problem.rank, problem.factors + number * problem.rank);
        if (problem.biases) {
            T bias = (bias_pull - dot(factor_sum, x, problem.width)) * inverse_bias_pivot;
            if (noise) {
                bias += noise[0] * std::sqrt(inverse_bias_pivot);
                objective += noise[0] * noise[0];
            }
            problem.biases[number] = bias;
            if (center) bias -= center[0];
            objective -= problem.bias_penalty * bias * bias;
        }
        for (Index i = 0; center && i < problem.rank; ++i) x[i] -= center[1 + i];
        problem.errors[number] = objective - penalty * dot(x, x, problem.width);
        problem.unsolved[number] = false;
    }
};

template <class T>
void write_empty_row(const RowProblem<T>& problem, Index number) {
    std::fill_n(problem.factors + number * problem.rank, problem.rank, T(0));
    if (problem.biases) problem.biases[number] = 0;
    problem.errors[number] = 0;
    problem.unsolved[number] = false;
}

}  // namespace
}  // namespace torchls
