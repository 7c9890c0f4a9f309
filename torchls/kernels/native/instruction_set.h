// Compiles an operation's kernels for the instruction set that the including file describes.
// problem.h and kernels.h are the operation's own; the latter defines kKernels<T>.
#pragma once

#include "problem.h"

#ifdef TORCHLS_TARGET
#define TORCHLS_PRAGMA_TEXT(text) _Pragma(#text)
#define TORCHLS_PRAGMA(text) TORCHLS_PRAGMA_TEXT(text)
#ifdef __clang__
TORCHLS_PRAGMA(clang attribute push(__attribute__((target(TORCHLS_TARGET))), apply_to = function))
#else
TORCHLS_PRAGMA(GCC target(TORCHLS_TARGET))
#endif
#endif

#include "kernels.h"

#if defined(TORCHLS_TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
