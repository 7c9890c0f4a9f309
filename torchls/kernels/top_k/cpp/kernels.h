// Chooses how each query of a block is searched.
#pragma once

#include "many_queries.h"
#include "one_query.h"

namespace torchls {
namespace {

// Returns whether every score was finite.
template <class T>
bool search_block(const Search<T>& search, const Block<T>& block, Workspace<T>& workspace) {
    const bool is_product = search.total_rank && !search.has_dense_links && !search.shortlist;
    Index together[kMostBlockQueries], count = 0;
    bool finite = true;
    for (Index query = block.queries.begin; query < block.queries.end; ++query) {
        if (is_product && !search.allowed.has(query)) {
            together[count++] = query;
        } else {
            finite &= OneQuery<T>(search, block, query, workspace).run();
        }
    }
    if (3 * count > kPanel<T>) {  // or most lanes would idle
        return ManyQueries<T>(search, block, together, count, workspace).run() && finite;
    }
    for (Index n = 0; n < count; ++n)
        finite &= OneQuery<T>(search, block, together[n], workspace).run();
    return finite;
}

// Each lane adds its words into a xorshift generator, so that their order counts too.
std::uint64_t fingerprint(const std::uint8_t* bytes, Index steps) {
    using Word = std::uint64_t;
    constexpr int kStates = 4, kWords = kLanes<Word>;
    Vector<Word> states[kStates]{};
    const auto next = [&] {
        Vector<Word> words;
        std::memcpy(&words, bytes, sizeof words);
        bytes += sizeof words;
        return words;
    };
    for (const std::uint8_t* end = bytes + steps * kFingerprintStep; bytes < end;) {
        TORCHLS_UNROLL
        for (auto& state : states) state = (state ^ state << 7) + next();
        TORCHLS_UNROLL
        for (auto& state : states) state = (state ^ state >> 9) + next();
    }
    Word mixed = 0;
    for (int n = 0; n < kStates * kWords; ++n) {
        mixed = (mixed ^ mixed >> 29) * 0x9e3779b97f4a7c15 + states[n / kWords][n % kWords];
    }
    return mixed;
}

template <class T>
constexpr Kernels<T> kKernels{search_block<T>, fingerprint};

}  // namespace
}  // namespace torchls
