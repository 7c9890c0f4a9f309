// What the bindings hand to the kernels, which are compiled once per instruction set.
#pragma once

// Every standard header that a kernel uses comes here, ahead of any target pragma. Otherwise the
// linker could pick an AVX copy of some library function for use on every CPU.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__x86_64__)
#define TORCHLS_X86 1
#endif

namespace torchls {

using Index = std::int64_t;

constexpr Index kCacheLine = 64;

// One small ridge problem for each row of a sparse matrix; _problem.py gives the formula.
template <class T>
struct RowProblem {
    Index entries, rank;
    Index width;  // the rank, rounded up to whole vectors
    const Index* offsets;
    const std::int32_t* columns;
    const T* values;
    const T* fixed;         // [columns, width]
    const T* fixed_biases;  // [columns] or null
    const T* shared_gram;   // [width, width]; set for implicit feedback alone
    const T* centers;       // [rows, 1 + rank] or null
    const T* noise;         // likewise; set if the centers are
    T shift, scale, penalty, penalty_per_entry, bias_penalty, pivot_floor;
    int cg_steps;  // 0 solves exactly

    T* factors;  // [rows, rank]
    T* biases;   // [rows] or null
    T* errors;   // [rows]
    bool* unsolved;
};

// Memory that one thread reuses from row to row.
template <class T>
struct RowScratch {
    std::vector<T> dense, pulls, weights;
    std::vector<const T*> factors;
};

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

// Ratings of a few users and items, whose tables start at the first of them.
template <class T>
struct Block {
    Table<T> users, items;
    Index rank, count;
    const std::int32_t* pairs;
    const T* values;
    T shift, scale;
};

// A pair holds a rating's user and item within its block, in 16 bits each.
constexpr Index kMostBlockRows = 1 << 16;
constexpr std::int32_t pair_of(std::uint32_t user, std::uint32_t item) { return user << 16 | item; }
constexpr int user_of(std::int32_t pair) { return std::uint32_t(pair) >> 16; }
constexpr int item_of(std::int32_t pair) { return pair & 0xffff; }

template <class T>
struct Kernels {
    void (*solve_rows)(const RowProblem<T>&, Index begin, Index end, RowScratch<T>&);
    double (*step_block)(const Block<T>&);
};

struct InstructionSet {
    const char* name;
    int vector_bytes;
    Kernels<float> float32;
    Kernels<double> float64;

    template <class T>
    const Kernels<T>& kernels() const {
        if constexpr (std::is_same_v<T, float>) {
            return float32;
        } else {
            return float64;
        }
    }
};

extern const InstructionSet portable, avx2, avx512;

}  // namespace torchls
