// What bindings and kernels share. The kernels are compiled once per instruction set.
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

// An operation defines this in its problem.h: pointers to its kernels.
template <class T>
struct Kernels;

struct InstructionSet {
    int vector_bytes;
    const Kernels<float>& float32;
    const Kernels<double>& float64;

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
