// Vectors as wide as the instruction set's, on the vector extensions of GCC and Clang.
#pragma once

#include "basics.h"

#define TORCHLS_INLINE inline __attribute__((always_inline))
#define TORCHLS_UNROLL _Pragma("GCC unroll 16")

namespace torchls {
namespace {  // each instruction set keeps its own copy

constexpr int kVectorBytes = TORCHLS_VECTOR_BYTES;
constexpr int kRegisters = TORCHLS_REGISTERS;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T, int lanes = kLanes<T>>
struct VectorOf {
    typedef T type __attribute__((vector_size(lanes * sizeof(T))));
    typedef T unaligned __attribute__((vector_size(lanes * sizeof(T)), aligned(sizeof(T))));
};

template <class T>
using Vector = typename VectorOf<T>::type;

template <class T>
TORCHLS_INLINE Vector<T> load(const T* from) {
    return *reinterpret_cast<const typename VectorOf<T>::unaligned*>(from);
}

template <class T>
TORCHLS_INLINE void store(T* to, Vector<T> value) {
    *reinterpret_cast<typename VectorOf<T>::unaligned*>(to) = value;
}

// Loading a lane from memory is cheaper than the shuffle that the compiler would use instead.
template <class Array>
TORCHLS_INLINE void keep_in_memory(Array& array) {
    __asm__("" : "+m"(array));
}

// Loads a vector once, where the compiler would load it again for each use.
template <class V>
TORCHLS_INLINE V in_register(V value) {
#if defined(TORCHLS_X86) && !defined(__clang__)
    __asm__("" : "+v"(value));
#endif
    return value;
}

// Hides where a pointer came from. Otherwise the compiler holds more pointers than there are
// registers, and addresses memory in forms that cost an extra micro-operation.
template <class T>
TORCHLS_INLINE T* opaque(T* pointer) {
    __asm__ volatile("" : "+r"(pointer));
    return pointer;
}

template <class T>
using Lanes = std::make_integer_sequence<int, kLanes<T>>;

template <class T, int... lane>
TORCHLS_INLINE Vector<T> lane_numbers(std::integer_sequence<int, lane...>) {
    return Vector<T>{T(lane)...};
}

template <class T, int... source>
TORCHLS_INLINE Vector<T> shuffle(Vector<T> a, Vector<T> b) {
#if defined(__clang__) || __GNUC__ >= 12
    return __builtin_shufflevector(a, b, source...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){source...});
#endif
}

// Adds lanes that lie `step` apart: a's go where the lane number's `step` bit is clear, b's to
// the other lanes.
template <class T, int step, int... lane>
TORCHLS_INLINE Vector<T> fold(Vector<T> a, Vector<T> b, std::integer_sequence<int, lane...>) {
    return shuffle<T, (lane & step ? kLanes<T> + lane : lane)...>(a, b) +
           shuffle<T, (lane & step ? kLanes<T> + lane - step : lane + step)...>(a, b);
}

template <class T, int step, int... lane>
TORCHLS_INLINE Vector<T> swap_lanes(Vector<T> a, std::integer_sequence<int, lane...>) {
    return shuffle<T, (lane ^ step)...>(a, a);
}

// The sum of all lanes, in every lane.
template <class T, int step = kLanes<T> / 2>
TORCHLS_INLINE Vector<T> spread_sum(Vector<T> a) {
    a += swap_lanes<T, step>(a, Lanes<T>{});
    if constexpr (step > 1) a = spread_sum<T, step / 2>(a);
    return a;
}

template <class T>
TORCHLS_INLINE T sum(Vector<T> a) {
    return spread_sum<T>(a)[0];
}

// For dividing by: 0 over it is 0.
template <class T>
TORCHLS_INLINE Vector<T> at_least_tiny(Vector<T> a) {
    constexpr T kTiny = std::numeric_limits<T>::min();
    return a < kTiny ? Vector<T>{} + kTiny : a;
}

// In the functions below, `width` is a whole number of vectors.

template <class T>
TORCHLS_INLINE T dot(const T* a, const T* b, Index width) {
    Vector<T> total{};
    for (Index i = 0; i < width; i += kLanes<T>) total += load(a + i) * load(b + i);
    return sum<T>(total);
}

template <class T>
TORCHLS_INLINE void add_scaled(T* to, T factor, const T* from, Index width) {
    for (Index i = 0; i < width; i += kLanes<T>) {
        store(to + i, load(to + i) + factor * load(from + i));
    }
}

template <class T>
TORCHLS_INLINE void set_scaled(T* to, T factor, const T* from, Index width) {
    for (Index i = 0; i < width; i += kLanes<T>) store(to + i, factor * load(from + i));
}

TORCHLS_INLINE void prefetch_to_l2(const void* address) { __builtin_prefetch(address, 0, 2); }

template <class T>
TORCHLS_INLINE void prefetch_to_l2(const T* from, Index width) {
    for (Index i = 0; i < width; i += kCacheLine / sizeof(T)) prefetch_to_l2(from + i);
}

constexpr Index round_up(Index count, Index multiple) {
    return (count + multiple - 1) / multiple * multiple;
}

}  // namespace
}  // namespace torchls
