// What the binding hands to the kernels.
#pragma once

#include "basics.h"

namespace torchls {

template <class T>
struct Rates {
    T step, penalty, bias_step, bias_penalty;
};

// Users or items, as stochastic gradient steps see them.
template <class T>
struct Table {
    T* factors;  // [rows, rank]
    T* biases;   // [rows] or null
    const Rates<T>* rates;
};

template <class T>
struct Scales {
    T shift, scale, weight_scale, stiffness, bias_stiffness;
};

// Ratings of a few users and items, whose tables start at the first of them.
template <class T>
struct Block {
    Table<T> users, items;
    Index rank, count;
    const std::int32_t* pairs;
    const T* values;
    const T* weights;  // or null
    Scales<T> scales;
};

// A pair holds a rating's user and item within its block, in 16 bits each.
constexpr Index kMostBlockRows = 1 << 16;
constexpr std::int32_t pair_of(std::uint32_t user, std::uint32_t item) { return user << 16 | item; }
constexpr int user_of(std::int32_t pair) { return std::uint32_t(pair) >> 16; }
constexpr int item_of(std::int32_t pair) { return pair & 0xffff; }

template <class T>
struct Kernels {
    double (*step_block)(const Block<T>&);
};

}  // namespace torchls
