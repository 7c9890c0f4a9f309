// Small symmetric matrices, [width, width]. Only the vectors that touch the upper triangle count.
#pragma once

#include "simd.h"

namespace torchls {
namespace {

struct NoPrefetch {
    void next_tile() {}
    void operator()(Index) const {}
};

// A register tile of matrix += sign * source' source, with its corner at (row, column).
template <class T, int rows, int vectors, int sign, class Prefetch>
TORCHLS_INLINE void add_tile(T* matrix, const T* source, Index count, Index width, Index row,
                             Index column, const Prefetch prefetch) {
    T* corner = matrix + row * width + column;
    Vector<T> tile[rows][vectors];
    TORCHLS_UNROLL
    for (int r = 0; r < rows; ++r) {
        TORCHLS_UNROLL
        for (int v = 0; v < vectors; ++v) tile[r][v] = load(corner + r * width + v * kLanes<T>);
    }
    const T *left = source + row, *right = source + column;
    for (Index j = 0; j < count; ++j, left += width, right += width) {
        prefetch(j);
        Vector<T> strip[vectors];
        TORCHLS_UNROLL
        for (int v = 0; v < vectors; ++v) strip[v] = load(right + v * kLanes<T>);
        TORCHLS_UNROLL
        for (int r = 0; r < rows; ++r) {
            TORCHLS_UNROLL
            for (int v = 0; v < vectors; ++v) {
                tile[r][v] =
                    sign > 0 ? tile[r][v] + left[r] * strip[v] : tile[r][v] - left[r] * strip[v];
            }
        }
    }
    TORCHLS_UNROLL
    for (int r = 0; r < rows; ++r) {
        TORCHLS_UNROLL
        for (int v = 0; v < vectors; ++v) store(corner + r * width + v * kLanes<T>, tile[r][v]);
    }
}

constexpr int kTileVectors = kRegisters >= 32 ? 4 : 3;

// As many rows as leave a quarter of the registers for the operands.
constexpr int tile_rows(int vectors, int height) {
    while (height * vectors > kRegisters * 3 / 4) height /= 2;
    return height;
}

// The same for `height` whole rows, from `column` to the right edge.
template <class T, int height, int sign, int vectors = kTileVectors, class Prefetch>
TORCHLS_INLINE void add_band(T* matrix, const T* source, Index count, Index width, Index row,
                             Index column, Prefetch& prefetch) {
    constexpr int rows = tile_rows(vectors, height);
    for (; column + vectors * kLanes<T> <= width; column += vectors * kLanes<T>) {
        for (Index r = row; r < row + height; r += rows) {
            add_tile<T, rows, vectors, sign>(matrix, source, count, width, r, column, prefetch);
            prefetch.next_tile();
        }
    }
    if constexpr (vectors > 1) {
        add_band<T, height, sign, vectors - 1>(matrix, source, count, width, row, column, prefetch);
    }
}

// matrix += sign * source' source for a source of [count, width]. Each tile calls `prefetch` with
// the number of every source row that it reaches.
template <class T, int sign = +1, class Prefetch>
TORCHLS_INLINE void add_gram(T* matrix, const T* source, Index count, Index width,
                             Prefetch prefetch) {
    for (Index row = 0; row < width; row += kLanes<T>) {
        add_band<T, kLanes<T>, sign>(matrix, source, count, width, row, row, prefetch);
    }
}

template <class T>
TORCHLS_INLINE Index first_stored(Index row) {
    return row / kLanes<T> * kLanes<T>;
}

// Cholesky's method, matrix = U'U, a panel of rows at a time. U replaces the matrix, with zeros
// on and below its diagonal; the diagonal is kept apart, inverted.
template <class T>
struct Cholesky {
    static constexpr int kPanel = std::min(4, kLanes<T>);

    T* matrix;
    T* inverse_diagonal;
    Index size;  // whole panels
    Index width;

    // Factors, and replaces y by U'\y. False if a pivot is not above its floor.
    bool factor(const T* floors, T* y) const {
        NoPrefetch no_prefetch;
        for (Index row = 0; row < size; row += kPanel) {
            const Index first = first_stored<T>(row);
            add_band<T, kPanel, -1>(matrix, matrix, row, width, row, first, no_prefetch);
            if (!factor_panel(row, floors, y)) return false;
        }
        return true;
    }

    // x = U\y
    void solve(const T* y, T* x) const {
        std::fill_n(x, width, T(0));
        for (Index row = size - kPanel; row >= 0; row -= kPanel) {
            const T* panel = matrix + row * width;
            Vector<T> known[kPanel] = {};
            for (Index i = width - kLanes<T>; i >= first_stored<T>(row); i -= kLanes<T>) {
                TORCHLS_UNROLL
                for (int r = 0; r < kPanel; ++r)
                    known[r] += load(panel + r * width + i) * load(x + i);
            }
            T solved[kPanel];
            TORCHLS_UNROLL
            for (int r = kPanel - 1; r >= 0; --r) {
                T rest = y[row + r] - sum<T>(known[r]);
                TORCHLS_UNROLL
                for (int c = kPanel - 1; c > r; --c) rest -= panel[r * width + row + c] * solved[c];
                x[row + r] = solved[r] = rest * inverse_diagonal[row + r];
            }
        }
    }

private:
    TORCHLS_INLINE bool factor_panel(Index row, const T* floors, T* y) const {
        // The corner goes first, as L D L': that keeps square roots off the chain of pivots.
        T* panel = matrix + row * width;
        T corner[kPanel][kPanel], multiplier[kPanel][kPanel], scale[kPanel], head[kPanel];
        TORCHLS_UNROLL
        for (int r = 0; r < kPanel; ++r) {
            head[r] = y[row + r];
            TORCHLS_UNROLL
            for (int c = r; c < kPanel; ++c) corner[r][c] = panel[r * width + row + c];
            TORCHLS_UNROLL
            for (int k = 0; k < r; ++k) {
                head[r] -= multiplier[k][r] * head[k];
                TORCHLS_UNROLL
                for (int c = r; c < kPanel; ++c) corner[r][c] -= multiplier[k][r] * corner[k][c];
            }
            if (!(corner[r][r] > floors[row + r])) return false;
            const T inverse = 1 / corner[r][r];
            TORCHLS_UNROLL
            for (int c = r + 1; c < kPanel; ++c) multiplier[r][c] = corner[r][c] * inverse;
            inverse_diagonal[row + r] = scale[r] = std::sqrt(inverse);
        }
        TORCHLS_UNROLL
        for (int r = 0; r < kPanel; ++r) head[r] *= scale[r];

        for (Index i = first_stored<T>(row); i < width; i += kLanes<T>) {
            const Vector<T> column = lane_numbers<T>(Lanes<T>{}) + T(i - row);
            Vector<T> reduced[kPanel], tail = load(y + i);
            TORCHLS_UNROLL
            for (int r = 0; r < kPanel; ++r) {
                reduced[r] = load(panel + r * width + i);
                TORCHLS_UNROLL
                for (int k = 0; k < r; ++k) reduced[r] -= multiplier[k][r] * reduced[k];
                const Vector<T> finished = column > T(r) ? reduced[r] * scale[r] : Vector<T>{};
                store(panel + r * width + i, finished);
                tail -= head[r] * finished;
            }
            store(y + i, tail);
        }
        TORCHLS_UNROLL
        for (int r = 0; r < kPanel; ++r) y[row + r] = head[r];
        return true;
    }
};

}  // namespace
}  // namespace torchls
