// What all solvers know of a row.
//
// They eliminate the bias first (a Schur complement). The factor's system then keeps the size of
// the rank, and loses the one large eigenvalue that would cost conjugate gradients a step.
#pragma once

#include "entries.h"

namespace torchls {
namespace {

template <class Problem>
struct Row {
    using T = typename Problem::Scalar;

    static constexpr int kVectors = 4;  // of the problem's width, in `memory`

    const Problem& problem;
    const Index number, first, end;
    const T weight, penalty;
    T* const x;
    T* const residual;    // of the normal equations
    T* const factor_sum;  // weighted, over the entries; zero without a bias
    T* const center;      // or null
    T bias_center = 0;
    T bias_pull = 0;  // the bias's right-hand side
    T inverse_bias_pivot = 0;
    T objective = 0;

    Row(const Problem& problem, Index number, T* memory)
        : problem(problem),
          number(number),
          first(problem.offsets[number]),
          end(problem.offsets[number + 1]),
          weight(problem.row_weights ? problem.row_weights[number] : 1),
          penalty(problem.penalty + problem.penalty_per_entry * size()),
          x(memory),
          residual(memory + problem.width),
          factor_sum(memory + 2 * problem.width),
          center(problem.centers ? memory + 3 * problem.width : nullptr) {
        std::fill_n(memory, (center ? 4 : problem.biases ? 3 : 2) * problem.width, T(0));
        if (!center) return;
        const T* const centers = problem.centers + number * (1 + problem.rank);
        bias_center = centers[0];
        std::copy_n(centers + 1, problem.rank, center);
    }

    TORCHLS_INLINE Batch<Problem> batch(Index entry) const { return {problem, entry, end, weight}; }

    // residual += these factors, each times its amount; and factor_sum takes them in.
    TORCHLS_INLINE void add(const T* const* factors, const T* amounts, const T* weights,
                            Index count) const {
        if (problem.biases && !problem.weighted) {
            add_combination<T, true>(residual, amounts, factors, count, problem.width, factor_sum);
            return;
        }
        add_combination(residual, amounts, factors, count, problem.width);
        if (problem.biases) add_combination(factor_sum, weights, factors, count, problem.width);
    }

    // Takes the sums over all entries at x and a zero bias. Has the penalties measure the distance
    // from the centers, and lets the bias take its share of the residuals.
    void complete(T errors, T weight_sum, T pull_sum, T residual_sum) {
        objective = errors;
        if (center) {
            add_scaled(residual, penalty, center, problem.width);
            objective +=
                penalty * (dot(center, center, problem.width) - 2 * dot(center, x, problem.width));
        }
        if (!problem.biases) return;
        const T pivot = (problem.weighted ? weight_sum : T(end - first)) + problem.bias_penalty;
        const T center_pull = problem.bias_penalty * bias_center;
        inverse_bias_pivot = pivot > 0 ? 1 / pivot : 0;
        bias_pull = pull_sum + center_pull;
        const T bias = (residual_sum + center_pull) * inverse_bias_pivot;
        add_scaled(residual, -bias, factor_sum, problem.width);
        objective += center_pull * bias_center - bias * (residual_sum + center_pull);
    }

    // Writes x, its best bias, and the objective less the penalties.
    void write(T bias_noise = 0) {
        std::copy_n(x, problem.rank, problem.factors + number * problem.rank);
        if (problem.biases) {
            const T bias = (bias_pull - dot(factor_sum, x, problem.width)) * inverse_bias_pivot +
                           (problem.noise ? bias_noise * std::sqrt(inverse_bias_pivot) : 0);
            problem.biases[number] = bias;
            objective += bias_noise * bias_noise -
                         problem.bias_penalty * (bias - bias_center) * (bias - bias_center);
        }
        if (center) add_scaled(x, T(-1), center, problem.width);
        problem.errors[number] = objective - penalty * dot(x, x, problem.width);
        problem.unsolved[number] = false;
    }

    void give_up() const {
        problem.errors[number] = 0;
        problem.unsolved[number] = true;
    }

private:
    T size() const {
        if (!problem.weights) return T(end - first);
        Vector<T> lanes{};
        Index entry = first;
        for (; entry + kLanes<T> <= end; entry += kLanes<T>) lanes += load(problem.weights + entry);
        T total = sum<T>(lanes);
        for (; entry < end; ++entry) total += problem.weights[entry];
        return total;
    }
};

// With centers, an empty row is solved like any other.
template <class T>
void write_empty_row(const RowProblem<T>& problem, Index number) {
    std::fill_n(problem.factors + number * problem.rank, problem.rank, T(0));
    if (problem.biases) problem.biases[number] = 0;
    problem.errors[number] = 0;
    problem.unsolved[number] = false;
}

}  // namespace
}  // namespace torchls
