// The entries of a sparse row, a vector's worth at a time, and products with their factors.
#pragma once

#include "problem.h"
#include "simd.h"

namespace torchls {
namespace {

// An entry with the factor q adds `weight * q q'` to its row's matrix, `pull * q` to the
// right-hand side, and `error` to the squared error of a zero factor and bias.
template <class T>
struct Terms {
    Vector<T> weights, pulls, errors;
};

// Lanes past the row's end point at the padding column, and add nothing.
template <class Problem>
class Batch {
    using T = typename Problem::Scalar;

public:
    TORCHLS_INLINE Batch(const Problem& problem, Index entry, Index end, T row_weight)
        : problem_(problem),
          entry_(entry),
          count_(std::min<Index>(end - entry, kLanes<T>)),
          row_weight_(row_weight) {
        const Columns lanes = __builtin_convertvector(lane_numbers<T>(Lanes<T>{}), Columns);
        const Columns padding = Columns{} + std::int32_t(problem.padding);
        is_entry_ = lanes < count_;
        const Columns columns = is_entry_ ? read<Columns>(problem.columns) : padding;
        std::memcpy(columns_, &columns, sizeof(columns));
        keep_in_memory(columns_);
    }

    // Writes where each lane's factor is.
    TORCHLS_INLINE void locate(const T** factors) const {
        const std::uint64_t width = std::uint32_t(problem_.width);
        const T* const fixed = problem_.fixed;
#pragma GCC unroll 1  // unrolled, it would not be vectorized
        for (int j = 0; j < kLanes<T>; ++j) factors[j] = fixed + columns_[j] * width;
    }

    TORCHLS_INLINE Terms<T> terms() const {
        Vector<T> target = targets();
        if (problem_.implicit) {
            if (problem_.weighted) target *= given_weights();
            const Vector<T> pulls = target > 0 ? target + 1 : Vector<T>{};
            return {target < 0 ? -target : target, pulls, pulls};
        }
        const Vector<T> weights = problem_.weighted ? given_weights() : Vector<T>{} + 1;
        return {weights, weights * target, weights * target * target};
    }

    // The terms' weights, with less work.
    TORCHLS_INLINE Vector<T> weights() const {
        if (problem_.implicit) return terms().weights;
        return problem_.weighted ? given_weights() : Vector<T>{} + 1;
    }

private:
    using Columns = typename VectorOf<std::int32_t, kLanes<T>>::type;

    TORCHLS_INLINE Vector<T> targets() const {
        Vector<T> target = (read<Vector<T>>(problem_.values) - problem_.shift) * problem_.scale;
        if (problem_.fixed_biases) target -= of_columns(problem_.fixed_biases);
        return within_row(target);
    }

    TORCHLS_INLINE Vector<T> given_weights() const {
        Vector<T> weights = Vector<T>{} + row_weight_;
        if (problem_.weights) weights *= read<Vector<T>>(problem_.weights);
        if (problem_.column_weights) weights *= of_columns(problem_.column_weights);
        return within_row(weights);
    }

    TORCHLS_INLINE Vector<T> within_row(Vector<T> lanes) const {
        using Mask = decltype(lanes < lanes);
        return __builtin_convertvector(is_entry_, Mask) ? lanes : Vector<T>{};
    }

    TORCHLS_INLINE Vector<T> of_columns(const T* table) const {
        T found[kLanes<T>];
        TORCHLS_UNROLL
        for (int j = 0; j < kLanes<T>; ++j) {
            found[j] = table[columns_[j]];
            keep_in_memory(found[j]);
        }
        return load(found);
    }

    // Reading on into the next row spares a branch that is hard to predict.
    template <class Whole, class Element>
    TORCHLS_INLINE Whole read(const Element* array) const {
        Whole whole;
        if (__builtin_expect(entry_ + kLanes<T> <= problem_.entries, true)) {
            std::memcpy(&whole, array + entry_, sizeof(whole));
        } else {
            Element last[kLanes<T>] = {};
            std::copy_n(array + entry_, count_, last);
            std::memcpy(&whole, last, sizeof(whole));
        }
        return whole;
    }

    const Problem& problem_;
    const Index entry_;
    const std::int32_t count_;
    const T row_weight_;
    Columns is_entry_;
    std::uint32_t columns_[kLanes<T>];
};

// Products take the factors in strips of up to eight vectors. So any rank runs on fully unrolled
// loops that stay in registers.
constexpr int kStrip = 8;

template <class T, int vectors, int step = 1>
TORCHLS_INLINE Vector<T> strip_dots(const T* const* factors, Index at, const Vector<T>* x) {
    if constexpr (step == kLanes<T>) {
        const T* strip = opaque(*factors + at);
        Vector<T> products = load(strip) * x[0];
        TORCHLS_UNROLL
        for (int v = 1; v < vectors; ++v) products += load(strip + v * kLanes<T>) * x[v];
        return products;
    } else {
        return fold<T, step>(strip_dots<T, vectors, 2 * step>(factors, at, x),
                             strip_dots<T, vectors, 2 * step>(factors + step, at, x), Lanes<T>{});
    }
}

// Lane j is factors[j] . x.
template <class T, int vectors = kStrip>
TORCHLS_INLINE Vector<T> dots(const T* const* factors, const T* x, Index width, Index at = 0) {
    Vector<T> total{};
    for (; at + vectors * kLanes<T> <= width; at += vectors * kLanes<T>) {
        Vector<T> strip[vectors];
        TORCHLS_UNROLL
        for (int v = 0; v < vectors; ++v) strip[v] = load(x + at + v * kLanes<T>);
        total += strip_dots<T, vectors>(opaque(factors), at, strip);
    }
    if constexpr (vectors > 1) {
        if (at < width) total += dots<T, vectors / 2>(factors, x, width, at);
    }
    return total;
}

// to += sum of amounts[j] * factors[j], with `count` rounded up to whole vectors.
// With `also_plain`, plain += sum of factors[j].
template <class T, bool also_plain = false, int vectors = also_plain ? kStrip / 2 : kStrip>
TORCHLS_INLINE void add_combination(T* to, const T* amounts, const T* const* factors, Index count,
                                    Index width, T* plain = nullptr, Index at = 0) {
    for (; at + vectors * kLanes<T> <= width; at += vectors * kLanes<T>) {
        // Eight chains hide the latency of an addition.
        constexpr int chains = also_plain || vectors == kStrip ? 1 : 2;
        Vector<T> totals[2][vectors] = {};
        for (Index first = 0; first < count; first += kLanes<T>) {
            TORCHLS_UNROLL
            for (int j = 0; j < kLanes<T>; ++j) {
                const T* strip = opaque(factors[first + j] + at);
                TORCHLS_UNROLL
                for (int v = 0; v < vectors; ++v) {
                    const Vector<T> factor = load(strip + v * kLanes<T>);
                    totals[j % chains][v] += amounts[first + j] * factor;
                    if constexpr (also_plain) totals[1][v] += factor;
                }
            }
        }
        TORCHLS_UNROLL
        for (int v = 0; v < vectors; ++v) {
            const Index i = at + v * kLanes<T>;
            if constexpr (chains == 2) totals[0][v] += totals[1][v];
            store(to + i, load(to + i) + totals[0][v]);
            if constexpr (also_plain) store(plain + i, load(plain + i) + totals[1][v]);
        }
    }
    if constexpr (vectors > 1) {
        if (at < width) {
            add_combination<T, also_plain, vectors / 2>(to, amounts, factors, count, width, plain,
                                                        at);
        }
    }
}

}  // namespace
}  // namespace torchls
