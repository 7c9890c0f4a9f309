#include "basics.h"

#ifdef TORCHLS_X86
#define TORCHLS_TARGET "avx2,fma"
#define TORCHLS_VECTOR_BYTES 32
#define TORCHLS_REGISTERS 16
#include "instruction_set.h"

const torchls::InstructionSet torchls::avx2{kVectorBytes, kKernels<float>, kKernels<double>};
#endif
