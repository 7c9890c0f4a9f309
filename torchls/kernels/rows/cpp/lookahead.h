// Walks a list of rows ahead of the arithmetic, so that their factors can be prefetched.
#pragma once

#include "problem.h"
#include "simd.h"

namespace torchls {
namespace {

template <class Problem>
class Lookahead {
    using T = typename Problem::Scalar;

public:
    Lookahead(const Problem& problem, RowList rows) : problem_(problem), rows_(rows) {}

    // The factor of the next entry; past the last entry, some factor that is safe to name.
    TORCHLS_INLINE const T* next() {
        while (entry_ == row_end_) {
            if (rows_.first == rows_.last) return problem_.fixed;
            entry_ = problem_.offsets[*rows_.first];
            row_end_ = problem_.offsets[*rows_.first++ + 1];
        }
        return problem_.fixed + problem_.columns[entry_++] * problem_.width;
    }

private:
    const Problem& problem_;
    RowList rows_;
    Index entry_ = 0, row_end_ = 0;
};

}  // namespace
}  // namespace torchls
