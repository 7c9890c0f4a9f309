// What the binding hands to the kernels.
#pragma once

#include "basics.h"

namespace torchls {

// One small ridge problem for each row of a sparse matrix; problem.py gives the formula.
template <class T>
struct RowProblem {
    using Scalar = T;

    Index entries, num_columns, rank;
    Index width;  // the rank, rounded up to whole vectors
    const Index* offsets;
    const std::int32_t* columns;
    const T* values;
    const T* fixed;         // [columns + 1, width], ending in zeros
    const T* fixed_biases;  // [columns + 1] or null
    const T* shared_gram;   // [width, width]; set for implicit feedback alone
    const T* centers;       // [rows, 1 + rank] or null
    const T* noise;         // likewise; set if the centers are
    T shift, scale, penalty, penalty_per_entry, bias_penalty, pivot_floor;
    int cg_steps;  // 0 solves exactly

    T* factors;  // [rows, rank]
    T* biases;   // [rows] or null
    T* errors;   // [rows]
    bool* unsolved;

    Index length(Index row) const { return offsets[row + 1] - offsets[row]; }
    Index row_bytes() const { return width * sizeof(T); }
};

// Rows for one thread to solve. Taking them together changes the speed alone, not the result.
struct RowList {
    const Index *first, *last;
    bool together;

    const Index* begin() const { return first; }
    const Index* end() const { return last; }
};

template <class T>
struct Kernels {
    void (*solve_rows)(const RowProblem<T>&, RowList, Scratch&);
};

}  // namespace torchls
