// Compiles all kernels for the instruction set that the including file describes.
#pragma once

#include "kernels.h"

#ifdef TORCHLS_TARGET
#define TORCHLS_PRAGMA_TEXT(text) _Pragma(#text)
#define TORCHLS_PRAGMA(text) TORCHLS_PRAGMA_TEXT(text)
#ifdef __clang__
TORCHLS_PRAGMA(clang attribute push(__attribute__((target(TORCHLS_TARGET))), apply_to = function))
#else
TORCHLS_PRAGMA(GCC target(TORCHLS_TARGET))
#endif
#endif

#include "sgd.h"
#include "solve_rows.h"

#if defined(TORCHLS_TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

namespace torchls {
namespace {

template <class T>
constexpr Kernels<T> kKernels{solve_rows<T>, step_block<T>};

}  // namespace
}  // namespace torchls
