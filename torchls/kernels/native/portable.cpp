// Vectors of 16 bytes, which every 64-bit CPU has (SSE2, NEON).
#define TORCHLS_VECTOR_BYTES 16
#define TORCHLS_REGISTERS 16
#include "instruction_set.h"

const torchls::InstructionSet torchls::portable{kVectorBytes, kKernels<float>, kKernels<double>};
