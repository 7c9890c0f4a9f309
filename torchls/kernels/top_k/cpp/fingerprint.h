// An array's fingerprint is a sum over its chunks, so any thread can take any of them at any time.
#pragma once

#include "problem.h"

namespace torchls {

struct Fingerprint {
    static constexpr Index kChunk = 1 << 15;

    const std::uint8_t* bytes;
    Index size;
    std::uint64_t (*of_steps)(const std::uint8_t*, Index);

    // The sum over the chunks that start among these bytes.
    std::uint64_t of(Span starts) const {
        std::uint64_t sum = 0;
        for (Index chunk = (starts.begin + kChunk - 1) / kChunk; chunk * kChunk < starts.end;
             ++chunk) {
            const std::uint8_t* first = bytes + chunk * kChunk;
            const Index length = std::min(kChunk, size - chunk * kChunk);
            std::uint64_t own = of_steps(first, length / kFingerprintStep);
            if (const Index beyond = length % kFingerprintStep) {
                std::uint8_t rest[kFingerprintStep]{};
                std::copy_n(first + length - beyond, beyond, rest);
                own = 3 * own + of_steps(rest, 1);
            }
            sum += own * (2 * chunk + 1);
        }
        return sum;
    }
};

}  // namespace torchls
