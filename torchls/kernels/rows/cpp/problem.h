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
    const T* weights;  // [entries] or null
    // Explicit feedback has one more column, of zeros, for the lanes past a row's end. Implicit
    // feedback gives those lanes no weight, so any column will do.
    Index padding;
    const T* fixed;           // [columns, width]
    const T* fixed_biases;    // [columns] or null
    const T* column_weights;  // likewise
    const T* shared_gram;     // [width, width] or null
    const T* gram_diagonal;   // [width] or null
    const T* row_weights;     // [rows] or null
    const T* centers;         // [rows, 1 + rank] or null
    const T* noise;           // likewise; only with centers
    bool implicit;            // has a Gram matrix, or its diagonal
    bool weighted;            // has weights of any kind
    bool nonnegative;
    T shift, scale, penalty, penalty_per_entry, bias_penalty, pivot_floor;
    int cg_steps;  // 0 solves exactly
    Index exact_length;

    T* factors;  // [rows, rank]
    T* biases;   // [rows] or null
    T* errors;   // [rows]
    bool* unsolved;

    Index length(Index row) const { return offsets[row + 1] - offsets[row]; }
    Index row_bytes() const { return width * sizeof(T); }
};

// CG takes long rows together, and may leave short ones to the dual solver.
enum class Way { kTogether, kAlone, kDual };

// Rows for one thread to solve.
struct RowList {
    const Index *first, *last;
    Way way;

    const Index* begin() const { return first; }
    const Index* end() const { return last; }
};

template <class T>
struct Kernels {
    void (*solve_rows)(const RowProblem<T>&, RowList, Scratch&);
};

}  // namespace torchls
