// What the binding hands to the kernel; on_native.py gives the equations.
#pragma once

#include "basics.h"

namespace torchls {

// A batch of systems. Every array starts with the batch dimension, and may be null but for two.
template <class T>
struct Systems {
    Index rows, columns, sides;
    const T* matrices;  // never null: [rows, columns], or [columns, rows] if `transposed`
    bool transposed;
    const T* ridges;
    T ridge;  // for all members, where `ridges` is null
    double cutoff;
    bool precise;

    // The inverse Cholesky factors [columns, columns]: read if `factored`, and otherwise written.
    double *inverses, *conditions;
    bool factored;

    const T *b, *c;  // [rows, sides] and [columns, sides]
    T *r, *x;        // likewise
    bool* solved;    // never null

    // Both hold whole vectors of any instruction set. A column's length is an odd number of cache
    // lines, so that columns do not compete for the same sets of the cache.
    Index height() const { return ((rows + 7) / 8 | 1) * 8; }
    Index width() const { return (columns + 7) / 8 * 8; }
    // The doubles that one thread needs.
    Index workspace() const { return (columns + 3) * height() + (columns + 6) * width(); }
};

template <class T>
struct Kernels {
    void (*solve)(const Systems<T>&, Index first, Index last, double* workspace);
};

}  // namespace torchls
