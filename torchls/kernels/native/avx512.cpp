#include "basics.h"

#ifdef TORCHLS_X86
#define TORCHLS_TARGET "avx512f,avx512dq,avx512vl,avx512bw,avx2,fma"
#define TORCHLS_VECTOR_BYTES 64
#define TORCHLS_REGISTERS 32
#include "instruction_set.h"

const torchls::InstructionSet torchls::avx512{kVectorBytes, kKernels<float>, kKernels<double>};
#endif
