// A tall matrix in float64, a column after the other, and its products.
#pragma once

#include "simd.h"

// Inlined into one large function, these loops would run out of registers.
#define TORCHLS_APART __attribute__((noinline))

namespace torchls {
namespace {

using Doubles = Vector<double>;
constexpr int kStep = kLanes<double>;

// A sum of products with twice the digits of a double (Ogita, Rump and Oishi's Dot2).
struct PreciseSum {
    double high, low;

    TORCHLS_INLINE void add(double a, double b) {
        // A plain a * b could be fused into the sums below, which need it rounded.
        const double product = __builtin_fma(a, b, 0.0), total = high + product;
        const double added = total - high;
        low += (high - (total - added)) + (product - added) + __builtin_fma(a, b, -product);
        high = total;
    }
};

template <class T, int... lane>
TORCHLS_INLINE Doubles load_as_doubles(const T* from, std::integer_sequence<int, lane...>) {
    return Doubles{from[lane]...};
}

// Swaps the lanes of a whose number has the bit `step` with the other lanes of b.
template <int step, int... lane>
TORCHLS_INLINE void exchange(Doubles& a, Doubles& b, std::integer_sequence<int, lane...>) {
    const Doubles new_a = shuffle<double, (lane & step ? kStep + lane - step : lane)...>(a, b);
    b = shuffle<double, (lane & step ? kStep + lane : lane + step)...>(a, b);
    a = new_a;
}

template <int step = 1>
TORCHLS_INLINE void transpose(Doubles (&square)[kStep]) {
    TORCHLS_UNROLL
    for (int i = 0; i < kStep; ++i) {
        if (!(i & step)) exchange<step>(square[i], square[i | step], Lanes<double>{});
    }
    if constexpr (2 * step < kStep) transpose<2 * step>(square);
}

template <class T>
TORCHLS_INLINE void transpose_square(const T* from, Index from_step, double* to, Index to_step) {
    Doubles square[kStep];
    TORCHLS_UNROLL
    for (int i = 0; i < kStep; ++i) square[i] = load_as_doubles(from + i * from_step, Lanes<double>{});
    transpose(square);
    TORCHLS_UNROLL
    for (int i = 0; i < kStep; ++i) store(to + i * to_step, square[i]);
}

struct Columns {
    double* entries;
    Index rows, count, height;  // each column is filled up with zeros to `height`

    double* column(Index j) const { return entries + j * height; }
    Index filled() const { return round_up(rows, kStep); }

    template <class T>
    TORCHLS_APART void read(const T* __restrict matrix, bool transposed) const {
        if (transposed) {
            for (Index j = 0; j < count; ++j) std::copy_n(matrix + j * rows, rows, column(j));
            return;
        }
        Index i = 0;
        for (; count >= kStep && i + kStep <= rows; i += kStep) {
            for (Index next = 0; next < count; next += kStep) {
                const Index j = std::min(next, count - kStep);  // the last square may overlap
                transpose_square(matrix + i * count + j, count, column(j) + i, height);
            }
        }
        for (; i < rows; ++i) {
            for (Index j = 0; j < count; ++j) column(j)[i] = matrix[i * count + j];
        }
    }

    // Adds M'M to the upper triangle of `gram`, [count, width]. The rest receives junk.
    void add_gram(double* gram, Index width) const {
        constexpr Index kRowsAtOnce = 256;  // a tile's columns stay in the nearest cache
        for (Index first = 0; first < filled(); first += kRowsAtOnce) {
            const Index last = std::min(first + kRowsAtOnce, filled());
            for (Index j = 0; j < count; j += 4) {
                for (Index i = 0; i < std::min(j + 4, count); i += 3) {
                    add_tile(gram, width, i, j, first, last);
                }
            }
        }
    }

    // result += M'y
    TORCHLS_APART void add_transposed_product(const double* y, double* result) const {
        for (Index j = 0; j < count; j += 4) {
            const double* from[4] = {column(j), or_last(j + 1), or_last(j + 2), or_last(j + 3)};
            Doubles sums[4] = {};
            for (Index i = 0; i < rows; i += kStep) {
                TORCHLS_UNROLL
                for (int c = 0; c < 4; ++c) sums[c] += load(from[c] + i) * load(y + i);
            }
            for (int c = 0; c < 4 && j + c < count; ++c) result[j + c] += sum<double>(sums[c]);
        }
    }

    // y -= Mx, for an x that is filled up with zeros.
    TORCHLS_APART void subtract_product(const double* x, double* y) const {
        for (Index j = 0; j < count; j += 4) {
            const double* from[4] = {column(j), or_last(j + 1), or_last(j + 2), or_last(j + 3)};
            const double factors[4] = {x[j], x[j + 1], x[j + 2], x[j + 3]};
            for (Index i = 0; i < rows; i += kStep) {
                Doubles rest = load(y + i);
                TORCHLS_UNROLL
                for (int c = 0; c < 4; ++c) rest -= factors[c] * load(from[c] + i);
                store(y + i, rest);
            }
        }
    }

private:
    const double* or_last(Index j) const { return column(std::min(j, count - 1)); }

    // Three rows and four columns of M'M, from rows `first` to `last` of M.
    TORCHLS_APART void add_tile(double* gram, Index width, Index i, Index j, Index first,
                                Index last) const {
        const double* left[3] = {column(i), or_last(i + 1), or_last(i + 2)};
        const double* right[4] = {column(j), or_last(j + 1), or_last(j + 2), or_last(j + 3)};
        Doubles tile[3][4] = {};
        for (Index row = first; row < last; row += kStep) {
            const Doubles held[3] = {load(left[0] + row), load(left[1] + row), load(left[2] + row)};
            TORCHLS_UNROLL
            for (int c = 0; c < 4; ++c) {
                const Doubles other = load(right[c] + row);
                TORCHLS_UNROLL
                for (int r = 0; r < 3; ++r) tile[r][c] += held[r] * other;
            }
        }
        TORCHLS_UNROLL
        for (int r = 0; r < 3; ++r) {
            if (i + r < count) add_sums(tile[r], gram + (i + r) * width + j);
        }
    }

    template <int lanes = kStep>
    static TORCHLS_INLINE void add_sums(const Doubles (&four)[4], double* to) {
        if constexpr (lanes == 4) {
            constexpr std::make_integer_sequence<int, lanes> all;
            const Doubles sums = fold<double, lanes / 2>(fold<double, 1>(four[0], four[1], all),
                                                         fold<double, 1>(four[2], four[3], all), all);
            store(to, load(to) + sums);
        } else {
            TORCHLS_UNROLL
            for (int c = 0; c < 4; ++c) to[c] += sum<double>(four[c]);
        }
    }
};

}  // namespace
}  // namespace torchls
