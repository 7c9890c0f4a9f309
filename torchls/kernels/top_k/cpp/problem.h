// What the binding hands to the kernels; problem.py gives the formula.
#pragma once

#include <array>
#include <limits>
#include <stdexcept>

#include "basics.h"

namespace torchls {

struct Span {
    Index begin, end;
    Index size() const { return end - begin; }
    bool holds(Index index) const { return std::uint64_t(index - begin) < std::uint64_t(size()); }
};

// A search reads few of a sparse matrix's rows, so it checks each as it goes.
struct Pattern {
    const Index* offsets;  // null if there is no matrix
    const std::int32_t* columns;
    Index num_rows, num_entries;

    Span row(Index number) const {
        if (Span{0, num_rows}.holds(number)) {
            const Span entries{offsets[number], offsets[number + 1]};
            if (0 <= entries.begin && entries.begin <= entries.end && entries.end <= num_entries) {
                return entries;
            }
        }
        throw std::invalid_argument("a sparse row is out of range");
    }
};

struct Lists : Pattern {
    const Index* rows;
    bool has(Index query) const { return offsets && rows[query] >= 0; }
    Span of(Index query) const { return has(query) ? row(rows[query]) : Span{0, 0}; }
};

template <class T>
struct Sparse : Pattern {
    const T* values;
};

template <class T>
struct Entry {
    T score;
    std::int32_t key;
    bool beats(const Entry& other) const {
        return score > other.score || (score == other.score && key < other.key);
    }
};

template <class T>
struct Search {
    Index num_keys, rank, k;
    const T *queries, *keys, *key_biases;  // each may be null
    Sparse<T> sources, links;
    const T* dense_links;  // [links.num_rows, num_keys], or null
    std::array<Lists, 2> hidden;
    Lists allowed;
    const bool *offered, *vouched;               // each may be null
    const std::vector<std::int32_t>* shortlist;  // the offered keys if they are few, or null
};

constexpr Index kMostBlockQueries = 64;  // each has a bit in a key's marks

// Some queries against some keys.
template <class T>
struct Block {
    Span queries, keys;
    Entry<T>* heaps;  // k entries for each query, `stride` apart, with the worst on top
    Index stride;
    Entry<T>* heap(Index query) const { return heaps + (query - queries.begin) * stride; }
};

// Between uses, the marks and the grid are all zeros.
template <class T>
struct Workspace {
    std::vector<std::uint8_t> marks;
    std::vector<std::uint64_t> block_marks;
    std::vector<T> packed, row, grid;
};

constexpr Index kFingerprintStep = 512;  // bytes; whole steps on every instruction set

template <class T>
struct Kernels {
    bool (*search_block)(const Search<T>&, const Block<T>&, Workspace<T>&);
    std::uint64_t (*fingerprint)(const std::uint8_t*, Index);
};

}  // namespace torchls
