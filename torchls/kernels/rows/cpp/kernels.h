// Solves the ridge problem of each row in a list.
#pragma once

#include "solve_by_cg.h"
#include "solve_dual.h"
#include "solve_exactly.h"

namespace torchls {
namespace {

// Shadows the width by a constant, which unrolls every loop over a factor.
template <Index constant>
struct ProblemOfWidth : RowProblem<float> {
    static constexpr Index width = constant;
};

template <class Problem>
void solve_list(const Problem& problem, RowList rows, Scratch& scratch) {
    if (!problem.cg_steps) {
        ExactSolver solver(problem, rows, scratch);
        for (const Index row : rows) solver.solve(row);
    } else if (rows.way == Way::kTogether) {
        RowsTogether(problem, rows, scratch).solve();
    } else {
        for (const Index row : rows) solve_alone(problem, row, scratch);
    }
}

template <class T>
void solve_rows(const RowProblem<T>& problem, RowList rows, Scratch& scratch) {
    if (rows.way == Way::kDual) {
        DualSolver solver(problem, rows, scratch);
        for (const Index row : rows) solver.solve(row);
        return;
    }
    // Only the most used widths, as each one adds seconds to the build.
    if constexpr (std::is_same_v<T, float> && kVectorBytes > 16) {
        if (problem.width == 32) return solve_list(ProblemOfWidth<32>{problem}, rows, scratch);
        if (problem.width == 64) return solve_list(ProblemOfWidth<64>{problem}, rows, scratch);
    }
    solve_list(problem, rows, scratch);
}

template <class T>
constexpr Kernels<T> kKernels{solve_rows<T>};

}  // namespace
}  // namespace torchls
