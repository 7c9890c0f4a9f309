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
    const T* noise;         // [rows, 1 + rank] or null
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
struct Kernels {
    void (*solve_rows)(const RowProblem<T>&, Index begin, Index end, RowScratch<T>&);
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
