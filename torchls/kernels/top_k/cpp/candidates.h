// What both ways of searching share: which keys may be returned, links, and the heaps.
#pragma once

#include "problem.h"
#include "simd.h"

namespace torchls {
namespace {

// A bit for each lane in which a > b.
template <class T>
TORCHLS_INLINE unsigned lanes_above(Vector<T> a, Vector<T> b) {
    const auto above = a > b;
#if defined(TORCHLS_X86) && TORCHLS_VECTOR_BYTES == 32
    if constexpr (sizeof(T) == 4) return __builtin_ia32_movmskps256(Vector<float>(above));
    if constexpr (sizeof(T) == 8) return __builtin_ia32_movmskpd256(Vector<double>(above));
#endif
    unsigned bits = 0;
    for (int lane = 0; lane < kLanes<T>; ++lane) bits |= above[lane] & 1 << lane;
    return bits;
}

template <class Value>
Value* at_least(std::vector<Value>& buffer, Index size) {
    if (Index(buffer.size()) < size) buffer.resize(size);
    return buffer.data();
}

// Calls visit(key - keys.begin) for the query's listed keys that lie among `keys`.
template <class Visit>
TORCHLS_INLINE void each_listed(const Lists& lists, Index query, Span keys, Visit visit) {
    const Span entries = lists.of(query);
    for (Index entry = entries.begin; entry < entries.end; ++entry) {
        if (keys.holds(lists.columns[entry])) visit(lists.columns[entry] - keys.begin);
    }
}

// Adds the query's sparse links to the scores of `keys`, which lie `stride` apart.
template <class T>
void add_sparse_links(const SparseTerm<T>& term, Index query, Span keys, T* scores, Index stride) {
    const Sparse<T> sources = term.sources, links = term.links;
    const Span own = sources.row(query);
    for (Index source = own.begin; source < own.end; ++source) {
        const Span entries = links.row(sources.columns[source]);
        const T weight = sources.values[source];
        for (Index entry = entries.begin; entry < entries.end; ++entry) {
            const Index key = links.columns[entry];
            if (keys.holds(key))
                scores[(key - keys.begin) * stride] += weight * links.values[entry];
        }
    }
}

template <class T>
bool is_offered(const Search<T>& search, Index key) {
    if (search.offered && !search.offered[key]) return false;
    if (!search.trained || search.trained[key]) return true;
    for (const DenseTerm<T>& term : search.dense) {
        for (Index i = 0; i < term.rank; ++i) {
            if (term.key(key)[i] != 0) return true;
        }
    }
    return search.key_biases && search.key_biases[key] != 0;
}

// Lets a key that is not hidden take the place of the heap's worst, if it is better.
template <class T>
void offer(const Search<T>& search, Entry<T>* heap, T score, Index key) {
    if (!(score > heap[0].score) || !is_offered(search, key)) return;
    const Entry<T> entry{score, std::int32_t(key)};
    Index place = 0;
    for (Index child; (child = 2 * place + 1) < search.k; place = child) {
        if (child + 1 < search.k) child += heap[child].beats(heap[child + 1]);
        if (!entry.beats(heap[child])) break;
        heap[place] = heap[child];
    }
    heap[place] = entry;
}

}  // namespace
}  // namespace torchls
