// What the bindings hand to the kernels, which are compiled once per instruction set.
#pragma once

// Every standard header that a kernel uses comes here, ahead of any target pragma. Otherwise the
// linker could pick an AVX copy of some library function for use on every CPU.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <new>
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
    using Scalar = T;

    Index entries, num_columns, rank;
    Index width;  // the rank, rounded up to whole vectors
    const Index* offsets;
    const std::int32_t* columns;
    const T* values;
    const T* fixed;         // [columns + 1, width], ending in zeros
    const T* fixed_biases;  // [columns + 1] or null
    const T* shared_gram;   // [width, width]; set for implicit feedback alone
    const T* centers;       // [rows, 1 + rank] or null
    const T* noise;         // likewise; set if the centers are
    T shift, scale, penalty, penalty_per_entry, bias_penalty, pivot_floor;
    int cg_steps;  // 0 solves exactly

    T* factors;  // [rows, rank]
    T* biases;   // [rows] or null
    T* errors;   // [rows]
    bool* unsolved;

    Index length(Index row) const { return offsets[row + 1] - offsets[row]; }
    Index row_bytes() const { return width * sizeof(T); }
};

// Rows for one thread to solve. Taking them together changes the speed alone, not the result.
struct RowList {
    const Index *first, *last;
    bool together;

    const Index* begin() const { return first; }
    const Index* end() const { return last; }
};

// Memory that one thread reuses from task to task.
class Scratch {
public:
    // Uninitialized, aligned to a cache line, and valid until the next call.
    void* reserve(Index bytes) {
        lines_.resize(std::max<Index>(lines_.size(), bytes / kCacheLine + 1));
        return lines_.data();
    }

private:
    struct alignas(kCacheLine) Line {
        char bytes[kCacheLine];
    };
    std::vector<Line> lines_;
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
    void (*solve_rows)(const RowProblem<T>&, RowList, Scratch&);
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
