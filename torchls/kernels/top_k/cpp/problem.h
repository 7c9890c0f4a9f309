// What the binding hands to the kernels; problem.py gives the formula.
#pragma once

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
struct DenseTerm {
    Index rank;  // at least 1
    const T *queries, *keys;
    const T* query(Index number) const { return queries + number * rank; }
    const T* key(Index number) const { return keys + number * rank; }
};

template <class T>
struct SparseTerm {
    Sparse<T> sources, links;
    const T* dense_links;  // [links.num_rows, num_keys] in place of the sparse ones, or null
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
    Index num_keys, k;
    std::vector<DenseTerm<T>> dense;
    std::vector<SparseTerm<T>> sparse;
    Index total_rank;
    bool has_dense_links;
    const T* key_biases;  // or null
    std::vector<Lists> hidden;
    Lists allowed;
    const bool *offered, *trained;               // each may be null
    const std::vector<std::int32_t>* shortlist;  // the offered keys if they are few, or null
};

constexpr Index kMostBlockQueries = 64;  // each has a bit in `hidden_lanes`

// Some queries against some keys.
template <class T>
struct Block {
    Span queries, keys;
    Entry<T>* heaps;  // k entries for each query, `stride` apart, with the worst on top
    Index stride;
    Entry<T>* heap(Index query) const { return heaps + (query - queries.begin) * stride; }
};

// Between uses, `is_hidden`, `hidden_lanes` and `grid` are all zeros.
template <class T>
struct Workspace {
    std::vector<std::uint8_t> is_hidden;      // for each key
    std::vector<std::uint64_t> hidden_lanes;  // for each key, a bit for each query
    std::vector<T> packed, row, grid;
};

constexpr Index kFingerprintStep = 512;  // bytes; whole steps on every instruction set

template <class T>
struct Kernels {
    bool (*search_block)(const Search<T>&, const Block<T>&, Workspace<T>&);
    std::uint64_t (*fingerprint)(const std::uint8_t*, Index);
};

}  // namespace torchls
