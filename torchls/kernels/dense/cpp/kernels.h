// Matrix products in register tiles, on operands that are packed into panels of a tile's width.
#pragma once

#include "problem.h"
#include "simd.h"

namespace torchls {
namespace {

constexpr int kTileVectors = 3;
constexpr Index kDepth = 128;  // two panels of so many rows share the L1 cache

template <class T>
constexpr Index kPanel = kTileVectors* kLanes<T>;

template <class T>
constexpr int kTileRows = std::min(kRegisters / 4, kLanes<T>);

// to += sign * left right, where left(r, d) = left[r * row_step + d * depth_step].
template <class T>
TORCHLS_INLINE void add_tile(T* to, Index to_step, T sign, const T* left, Index row_step,
                             Index depth_step, const T* panel, Index depth) {
    Vector<T> tile[kTileRows<T>][kTileVectors] = {};
    for (int r = 0; r < kTileRows<T>; ++r) {
        __builtin_prefetch(to + r * to_step);
        __builtin_prefetch(to + r * to_step + kPanel<T> - 1);
    }
#pragma GCC unroll 4
    for (Index d = 0; d < depth; ++d, left += depth_step, panel += kPanel<T>) {
        Vector<T> strip[kTileVectors];
        TORCHLS_UNROLL
        for (int v = 0; v < kTileVectors; ++v) strip[v] = in_register(load(panel + v * kLanes<T>));
        TORCHLS_UNROLL
        for (int r = 0; r < kTileRows<T>; ++r) {
            TORCHLS_UNROLL
            for (int v = 0; v < kTileVectors; ++v) tile[r][v] += left[r * row_step] * strip[v];
        }
    }
    TORCHLS_UNROLL
    for (int r = 0; r < kTileRows<T>; ++r) {
        TORCHLS_UNROLL
        for (int v = 0; v < kTileVectors; ++v) {
            T* const place = to + r * to_step + v * kLanes<T>;
            store(place, load(place) + sign * tile[r][v]);
        }
    }
}

template <class T>
TORCHLS_INLINE void copy_strip(const T* from, Index count, T* to) {
    if (count < kPanel<T>) return void(std::copy_n(from, count, to));
    TORCHLS_UNROLL
    for (int v = 0; v < kTileVectors; ++v) store(to + v * kLanes<T>, load(from + v * kLanes<T>));
}

// Lays [depth, columns] out as panels [depth, kPanel], the last one filled up with zeros.
template <class T>
void pack_panels(const T* from, Index step, Index depth, Index columns, T* panels) {
    std::fill(panels + columns / kPanel<T> * kPanel<T> * depth,
              panels + round_up(columns, kPanel<T>) * depth, T(0));
    for (Index d = 0; d < depth; ++d, from += step) {
        for (Index c = 0; c < columns; c += kPanel<T>) {
            copy_strip(from + c, columns - c, panels + c * depth + d * kPanel<T>);
        }
    }
}

template <class T>
const T* pack(const T* matrix, Index width, Scratch& scratch) {
    T* panels = static_cast<T*>(scratch.reserve(round_up(width, kPanel<T>) * width * sizeof(T)));
    pack_panels(matrix, width, width, width, panels);
    return panels;
}

template <class T>
void multiply_rows(const RowBlock<T>& block, Scratch& scratch) {
    const Index width = block.width, rows = round_up(block.count, kTileRows<T>);
    const Index step = round_up(width, 32) + 16;  // a power of two would crowd a few cache sets
    T* const sums = static_cast<T*>(scratch.reserve(rows * (kPanel<T> + step) * sizeof(T)));
    T* const copies = sums + rows * kPanel<T>;
    for (Index r = 0; r < rows; ++r) {
        const Index row = block.rows[std::min(r, block.count - 1)];
        std::copy_n(block.table + row * width, width, copies + r * step);
    }
    for (Index c = 0; c < width; c += kPanel<T>) {
        std::fill_n(sums, rows * kPanel<T>, T(0));
        for (Index d = 0; d < width; d += 2 * kDepth) {
            const T* const panel = block.panels + c * width + d * kPanel<T>;
            for (Index r = 0; r < rows; r += kTileRows<T>) {
                add_tile(sums + r * kPanel<T>, kPanel<T>, T(1), copies + r * step + d, step, 1,
                         panel, std::min(2 * kDepth, width - d));
            }
        }
        for (Index r = 0; r < block.count; ++r) {
            copy_strip(sums + r * kPanel<T>, width - c, block.table + block.rows[r] * width + c);
        }
    }
}

// to[:rows, :columns] += sign * left' right, for two panels.
template <class T>
TORCHLS_INLINE void add_panels(T* to, Index step, Index rows, Index columns, T sign, const T* left,
                               const T* right, Index depth) {
    for (Index r = 0; r < std::min(rows, kPanel<T>); r += kTileRows<T>, to += kTileRows<T> * step) {
        if (r + kTileRows<T> <= rows && kPanel<T> <= columns) {
            add_tile(to, step, sign, left + r, 1, kPanel<T>, right, depth);
            continue;
        }
        T edge[kTileRows<T>][kPanel<T>] = {};
        add_tile(&edge[0][0], kPanel<T>, sign, left + r, 1, kPanel<T>, right, depth);
        for (Index i = 0; i < std::min<Index>(kTileRows<T>, rows - r); ++i) {
            for (Index j = 0; j < std::min(kPanel<T>, columns); ++j) to[i * step + j] += edge[i][j];
        }
    }
}

template <class T>
void add_gram(const GramSquare<T>& square, Scratch& scratch) {
    const Index width = square.width, rows = std::min(kSquareSide, width - square.top),
                columns = std::min(kSquareSide, width - square.left);
    const bool on_diagonal = square.top == square.left;
    T* const lefts = static_cast<T*>(scratch.reserve(2 * kSquareSide * kDepth * sizeof(T)));
    T* const rights = on_diagonal ? lefts : lefts + kSquareSide * kDepth;
    T* const corner = square.total + square.top * width + square.left;
    for (Index start = 0; start < square.rows; start += kDepth) {
        const Index depth = std::min(kDepth, square.rows - start);
        const T* const from = square.table + start * width;
        pack_panels(from + square.top, width, depth, rows, lefts);
        if (!on_diagonal) pack_panels(from + square.left, width, depth, columns, rights);
        for (Index r = 0; r < rows; r += kPanel<T>) {
            for (Index c = on_diagonal ? r : 0; c < columns; c += kPanel<T>) {
                add_panels(corner + r * width + c, width, rows - r, columns - c, square.sign,
                           lefts + r * depth, rights + c * depth, depth);
            }
        }
    }
}

template <class T>
constexpr Kernels<T> kKernels{pack<T>, multiply_rows<T>, add_gram<T>};

}  // namespace
}  // namespace torchls
