// Stochastic gradient steps on one block of ratings; _sgd.py gives the formula.
#pragma once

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

template <class T>
TORCHLS_INLINE T factor_product(const T* p, const T* q, Index rank) {
    const Index whole = rank / kLanes<T> * kLanes<T>;
    T product = dot(p, q, whole);
    for (Index i = whole; i < rank; ++i) product += p[i] * q[i];
    return product;
}

template <class T>
TORCHLS_INLINE void step_factors(T* p, const Rates<T>& user, T* q, const Rates<T>& item, T error,
                                 Index rank) {
    const T p_kept = 1 - user.step * user.penalty, p_pull = user.step * error;
    const T q_kept = 1 - item.step * item.penalty, q_pull = item.step * error;
    const Index whole = rank / kLanes<T> * kLanes<T>;
    for (Index i = 0; i < whole; i += kLanes<T>) {
        const Vector<T> old_p = load(p + i), old_q = load(q + i);
        store(p + i, p_kept * old_p + p_pull * old_q);
        store(q + i, q_kept * old_q + q_pull * old_p);
    }
    for (Index i = whole; i < rank; ++i) {
        const T old_p = p[i], old_q = q[i];
        p[i] = p_kept * old_p + p_pull * old_q;
        q[i] = q_kept * old_q + q_pull * old_p;
    }
}

template <class T>
TORCHLS_INLINE void step_bias(T& bias, const Rates<T>& rates, T error) {
    bias += rates.bias_step * (error - rates.bias_penalty * bias);
}

// kRank is the rank, which lets the compiler unroll every loop, or 0 for any rank.
template <class T, Index kRank>
double step_block_of_rank(const Block<T> block) {
    const Index rank = kRank ? kRank : block.rank;
    double squared_error = 0;
    for (Index n = 0; n < block.count; ++n) {
        const std::int32_t coming = block.pairs[std::min(n + kRatingsAhead, block.count - 1)];
        prefetch_row(block.users, user_of(coming), rank);
        prefetch_row(block.items, item_of(coming), rank);

        const Index user = user_of(block.pairs[n]), item = item_of(block.pairs[n]);
        T* const p = block.users.factors + user * rank;
        T* const q = block.items.factors + item * rank;
        const Rates<T> user_rates = block.users.rates[user], item_rates = block.items.rates[item];
        T error = (block.values[n] - block.shift) * block.scale;
        if (block.users.biases) error -= block.users.biases[user] + block.items.biases[item];
        error -= factor_product(p, q, rank);
        step_factors(p, user_rates, q, item_rates, error, rank);
        if (block.users.biases) {
            step_bias(block.users.biases[user], user_rates, error);
            step_bias(block.items.biases[item], item_rates, error);
        }
        squared_error += double(error) * error;
    }
    return squared_error;
}

// Returns the sum of the squared errors that the steps met.
template <class T>
double step_block(const Block<T>& block) {
    switch (block.rank) {
        case 16: return step_block_of_rank<T, 16>(block);
        case 32: return step_block_of_rank<T, 32>(block);
        case 64: return step_block_of_rank<T, 64>(block);
        case 128: return step_block_of_rank<T, 128>(block);
        default: return step_block_of_rank<T, 0>(block);
    }
}

}  // namespace
}  // namespace torchls
