// The entries of one sparse row: where their factors lie, and products with those factors.
#pragma once

#include "simd.h"

namespace torchls {
namespace {

// Walks ahead of the arithmetic and asks the cache for the factors that come next. Called in
// small steps from every inner loop, it keeps memory busy while the arithmetic runs.
template <class T>
class Prefetcher {
public:
    Prefetcher(const RowProblem<T>& problem, Index entry)
        : problem_(problem), row_bytes_(problem.width * sizeof(T)), next_(entry), limit_(entry) {}

    // Everything before `entry` is in use already; stay within a part of the L2 cache past it.
    void follow(Index entry, Index row_end) {
        next_ = std::max(next_, entry);
        limit_ = std::min(problem_.entries, row_end + kAheadBytes / row_bytes_);
    }

    TORCHLS_INLINE void advance(Index count) { reach(next_ + count); }

    TORCHLS_INLINE void reach(Index entry) {
        // Later columns are not checked yet, so compute addresses, which may be wild, as integers.
        const auto base = reinterpret_cast<std::uintptr_t>(problem_.fixed);
        const Index stop = std::min(entry, limit_);
        Index next = next_;
        for (; next < stop; ++next) {
            const std::uintptr_t factor = base + problem_.columns[next] * row_bytes_;
            for (Index byte = 0; byte < row_bytes_; byte += kCacheLine) {
                __builtin_prefetch(reinterpret_cast<const void*>(factor + byte), 0, 2);
            }
        }
        next_ = next;
    }

private:
    static constexpr Index kAheadBytes = 192 << 10;
    const RowProblem<T>& problem_;
    const Index row_bytes_;
    Index next_, limit_;
};

// An entry adds `weight * q q'` to the row's matrix and `pull * q` to its right-hand side.
// The lists are padded to whole vectors with entries that add nothing.
template <class T>
struct Entries {
    Index count;
    const T* const* factors;
    const T* pulls;
    const T* weights;  // null where all are 1
    T pull_sum;
    T error_at_zero;  // the squared error of a zero factor and bias
};

template <class T>
Entries<T> list_entries(const RowProblem<T>& problem, Index first, Index count, const T* zeros,
                        RowScratch<T>& scratch) {
    const Index padded = round_up(count, kLanes<T>);
    if (Index(scratch.pulls.size()) < padded) {
        scratch.factors.resize(padded), scratch.pulls.resize(padded), scratch.weights.resize(padded);
    }
    const T** __restrict factors = scratch.factors.data();
    T* __restrict pulls = scratch.pulls.data();
    T* __restrict weights = scratch.weights.data();
    const std::int32_t* columns = problem.columns + first;
    const T *values = problem.values + first, *fixed = problem.fixed;
    const T shift = problem.shift, scale = problem.scale;
    const Index width = problem.width;

    for (Index j = 0; j < count; ++j) {
        factors[j] = fixed + columns[j] * width;
        pulls[j] = (values[j] - shift) * scale;
    }
    if (const T* fixed_biases = problem.fixed_biases) {
        for (Index j = 0; j < count; ++j) pulls[j] -= fixed_biases[columns[j]];
    }
    for (Index j = count; j < padded; ++j) factors[j] = zeros, pulls[j] = 0;

    Vector<T> pull_sum{}, square_sum{};
    for (Index j = 0; j < padded; j += kLanes<T>) {
        Vector<T> pull = load(pulls + j);
        if (problem.shared_gram) {
            store(weights + j, pull < 0 ? -pull : pull);
            pull = pull > 0 ? pull + 1 : Vector<T>{};
            store(pulls + j, pull);
        }
        pull_sum += pull;
        square_sum += pull * pull;
    }
    const T total = sum<T>(pull_sum);
    if (problem.shared_gram) return {count, factors, pulls, weights, total, total};
    return {count, factors, pulls, nullptr, total, sum<T>(square_sum)};
}

// Products take one vector's worth of entries at a time, and their factors in strips of up to
// four vectors. So any rank runs on fully unrolled loops that stay in registers.
constexpr int kStrip = 4;

template <class T, int vectors, int step = 1>
TORCHLS_INLINE Vector<T> strip_dots(const T* const* factors, Index at, const Vector<T>* x) {
    if constexpr (step == kLanes<T>) {
        Vector<T> products = load(*factors + at) * x[0];
        TORCHLS_UNROLL
        for (int v = 1; v < vectors; ++v) products += load(*factors + at + v * kLanes<T>) * x[v];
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
        total += strip_dots<T, vectors>(factors, at, strip);
    }
    if constexpr (vectors > 1) {
        if (at < width) total += dots<T, vectors / 2>(factors, x, width, at);
    }
    return total;
}

// to += sum of amounts[j] * factors[j]; with `also_plain`, plain += sum of factors[j].
template <class T, bool also_plain = false, int vectors = kStrip>
TORCHLS_INLINE void add_combination(T* to, const T* amounts, const T* const* factors, Index width,
                                    T* plain = nullptr, Index at = 0) {
    for (; at + vectors * kLanes<T> <= width; at += vectors * kLanes<T>) {
        Vector<T> totals[2][vectors] = {};  // two chains hide the latency of an addition
        TORCHLS_UNROLL
        for (int j = 0; j < kLanes<T>; ++j) {
            TORCHLS_UNROLL
            for (int v = 0; v < vectors; ++v) {
                const Vector<T> factor = load(factors[j] + at + v * kLanes<T>);
                totals[also_plain ? 0 : j % 2][v] += amounts[j] * factor;
                if constexpr (also_plain) totals[1][v] += factor;
            }
        }
        TORCHLS_UNROLL
        for (int v = 0; v < vectors; ++v) {
            const Index i = at + v * kLanes<T>;
            if constexpr (also_plain) {
                store(to + i, load(to + i) + totals[0][v]);
                store(plain + i, load(plain + i) + totals[1][v]);
            } else {
                store(to + i, load(to + i) + (totals[0][v] + totals[1][v]));
            }
        }
    }
    if constexpr (vectors > 1) {
        if (at < width) {
            add_combination<T, also_plain, vectors / 2>(to, amounts, factors, width, plain, at);
        }
    }
}

}  // namespace
}  // namespace torchls
