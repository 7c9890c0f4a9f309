// What the binding hands to the kernels. All matrices are in row-major order.
#pragma once

#include "basics.h"

namespace torchls {

// A square of total += sign * table' table. On the diagonal, its lower triangle is unspecified.
template <class T>
struct GramSquare {
    T* total;  // [width, width]
    const T* table;
    Index rows, width;
    Index top, left;  // of the square
    T sign;
};

// Some rows of a table, each replaced by its product with a matrix [width, width].
template <class T>
struct RowBlock {
    T* table;
    const Index* rows;  // at most kBlockRows
    Index count, width;
    const T* panels;  // the matrix, as `pack` lays it out
};

// Both are whole numbers of tiles for every instruction set.
constexpr Index kSquareSide = 528, kBlockRows = 48;

template <class T>
struct Kernels {
    const T* (*pack)(const T* matrix, Index width, Scratch&);
    void (*multiply_rows)(const RowBlock<T>&, Scratch&);
    void (*add_gram)(const GramSquare<T>&, Scratch&);
};

}  // namespace torchls
