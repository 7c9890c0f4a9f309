// Stochastic gradient steps on one block of ratings; problem.py gives the formula.
#pragma once

#include "problem.h"
#include "simd.h"

namespace torchls {
namespace {

constexpr Index kRatingsAhead = 8;  // how early a rating's rows are prefetched

template <class T>
TORCHLS_INLINE void prefetch_row(const Table<T>& table, Index row, Index rank) {
    constexpr Index kPerLine = kCacheLine / sizeof(T), kMost = 8 * kPerLine;
    // The hardware follows a longer row by itself.
    for (Index i = 0; i < std::min(rank, kMost); i += kPerLine) {
        __builtin_prefetch(table.factors + row * rank + i);
    }
}

// Steps a user's factor p and an item's q, and returns the error that they made. As the two cannot
// overlap, the compiler loads each just once.
template <class T>
TORCHLS_INLINE T step_factors(T* __restrict p, const Rates<T> user, T* __restrict q,
                              const Rates<T> item, T target, Index rank) {
    const Index whole = rank / kLanes<T> * kLanes<T>;
    Vector<T> products{};
    for (Index i = 0; i < whole; i += kLanes<T>) products += load(p + i) * load(q + i);
    for (Index i = whole; i < rank; ++i) target -= p[i] * q[i];
    const Vector<T> error = target - spread_sum<T>(products);

    const T p_kept = 1 - user.step * user.penalty, q_kept = 1 - item.step * item.penalty;
    const Vector<T> p_pull = user.step * error, q_pull = item.step * error;
    for (Index i = 0; i < whole; i += kLanes<T>) {
        const Vector<T> old_p = load(p + i), old_q = load(q + i);
        store(p + i, p_kept * old_p + p_pull * old_q);
        store(q + i, q_kept * old_q + q_pull * old_p);
    }
    for (Index i = whole; i < rank; ++i) {
        const T old_p = p[i], old_q = q[i];
        p[i] = p_kept * old_p + p_pull[0] * old_q;
        q[i] = q_kept * old_q + q_pull[0] * old_p;
    }
    return error[0];
}

template <class T>
TORCHLS_INLINE T stepped_bias(T bias, const Rates<T>& rates, T error) {
    return bias + rates.bias_step * (error - rates.bias_penalty * bias);
}

template <class T>
TORCHLS_INLINE Rates<T> weighed(Rates<T> rates, T weight, const Scales<T>& scales) {
    const T excess = std::max(weight - 1, T(0));
    rates.step *= weight / (1 + excess * rates.step * (rates.penalty + scales.stiffness));
    rates.bias_step *=
        weight / (1 + excess * rates.bias_step * (rates.bias_penalty + scales.bias_stiffness));
    return rates;
}

// kRank is the rank, which lets the compiler unroll every loop, or 0 for any rank.
template <class T, Index kRank, bool kWeighted = false>
double step_block_of_rank(const Block<T> block) {
    const Index rank = kRank ? kRank : block.rank;
    const Table<T> users = block.users, items = block.items;
    const Scales<T> scales = block.scales;
    double squared_error = 0;
    for (Index n = 0; n < block.count; ++n) {
        if (n + kRatingsAhead < block.count) {
            prefetch_row(users, user_of(block.pairs[n + kRatingsAhead]), rank);
            prefetch_row(items, item_of(block.pairs[n + kRatingsAhead]), rank);
        }
        const Index user = user_of(block.pairs[n]), item = item_of(block.pairs[n]);
        const T weight = kWeighted ? block.weights[n] * scales.weight_scale : 1;
        Rates<T> user_rates = users.rates[user], item_rates = items.rates[item];
        if constexpr (kWeighted) {
            user_rates = weighed(user_rates, weight, scales);
            item_rates = weighed(item_rates, weight, scales);
        }
        const T user_bias = users.biases ? users.biases[user] : 0;
        const T item_bias = users.biases ? items.biases[item] : 0;
        const T target = (block.values[n] - scales.shift) * scales.scale - user_bias - item_bias;
        const T error = step_factors(users.factors + user * rank, user_rates,
                                     items.factors + item * rank, item_rates, target, rank);
        if (users.biases) {
            users.biases[user] = stepped_bias(user_bias, user_rates, error);
            items.biases[item] = stepped_bias(item_bias, item_rates, error);
        }
        squared_error += double(error) * error * weight;
    }
    return squared_error;
}

// Returns the weighted sum of the squared errors that the steps met.
template <class T>
double step_block(const Block<T>& block) {
    if (block.weights) return step_block_of_rank<T, 0, true>(block);
    switch (block.rank) {
        case 16: return step_block_of_rank<T, 16>(block);
        case 32: return step_block_of_rank<T, 32>(block);
        case 64: return step_block_of_rank<T, 64>(block);
        case 128: return step_block_of_rank<T, 128>(block);
        default: return step_block_of_rank<T, 0>(block);
    }
}

template <class T>
constexpr Kernels<T> kKernels{step_block<T>};

}  // namespace
}  // namespace torchls
