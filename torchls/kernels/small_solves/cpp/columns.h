// A tall matrix in float64, a column after the other, and its products.
#pragma once

#include "simd.h"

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

struct Columns {
    double* entries;
    Index rows, count, height;  // each column is filled up with zeros to `height`

    double* column(Index j) const { return entries + j * height; }
    Index filled() const { return round_up(rows, kStep); }

    template <class T>
    void read(const T* __restrict matrix, bool transposed) const {
        if (transposed) {
            for (Index j = 0; j < count; ++j) std::copy_n(matrix + j * rows, rows, column(j));
            return;
        }
        Index i = 0;
        for (; i + kStep <= rows; i += kStep) {
            for (Index j = 0; j < count; ++j) {
                store(column(j) + i, gather(matrix + i * count + j, Lanes<double>{}));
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
    void add_transposed_product(const double* y, double* result) const {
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
    void subtract_product(const double* x, double* y) const {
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

    template <class T, int... lane>
    TORCHLS_INLINE Doubles gather(const T* top, std::integer_sequence<int, lane...>) const {
        return __builtin_convertvector((typename VectorOf<T, kStep>::type{top[lane * count]...}),
                                       Doubles);
    }

    // Three rows and four columns of M'M, from rows `first` to `last` of M.
    TORCHLS_INLINE void add_tile(double* gram, Index width, Index i, Index j, Index first,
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
