// One query at a time. The keys are read once and in place, so memory sets the speed.
#pragma once

#include "candidates.h"

namespace torchls {
namespace {

// In lane j, the product of the query and the j-th of `count` keys. Where the rank is not whole
// vectors, the last load overlaps the one before, and `tail` has zeros there.
template <class T, Index kRank, int count = kLanes<T>>
TORCHLS_INLINE Vector<T> products(const T* keys, const T* query, Vector<T> tail, Index rank) {
    if constexpr (count > 1) {
        const Vector<T> first = products<T, kRank, count / 2>(keys, query, tail, rank);
        const Vector<T> second =
            products<T, kRank, count / 2>(keys + count / 2 * rank, query, tail, rank);
        return fold<T, count / 2>(first, second, Lanes<T>{});
    } else {
        Vector<T> even = load(keys) * load(query), odd{};
        Index i = kLanes<T>;
        for (; i + 2 * kLanes<T> <= rank; i += 2 * kLanes<T>) {
            odd += load(keys + i) * load(query + i);
            even += load(keys + i + kLanes<T>) * load(query + i + kLanes<T>);
        }
        if (i + kLanes<T> <= rank) odd += load(keys + i) * load(query + i);
        if (rank % kLanes<T>) even += load(keys + rank - kLanes<T>) * tail;
        return even + odd;
    }
}

template <class T>
class OneQuery {
public:
    OneQuery(const Search<T>& search, const Block<T>& block, Index query, Workspace<T>& workspace)
        : search_(search),
          keys_(block.keys),
          query_(query),
          factor_(search.queries + query * search.rank),
          heap_(block.heap(query)),
          marks_(at_least(workspace.marks, keys_.size())),
          start_(start_values(workspace)) {}

    // Returns whether every score was finite.
    bool run() {
        mark_hidden(1);
        if (search_.allowed.has(query_)) {
            each_listed(search_.allowed, query_, keys_, [&](Index place) {
                try_key(place);
                marks_[place] = 1;  // it may be listed twice
            });
            each_listed(search_.allowed, query_, keys_, [&](Index place) { marks_[place] = 0; });
        } else if (search_.shortlist) {
            for (const Index key : *search_.shortlist) {
                if (keys_.holds(key)) try_key(key - keys_.begin);
            }
        } else {
            for (Index place = scan(); place < keys_.size(); ++place) try_key(place);
        }
        mark_hidden(0);
        return zero_ == 0;
    }

private:
    // The biases and links of the block's keys, or null.
    const T* start_values(Workspace<T>& workspace) const {
        const T* biases = search_.key_biases ? search_.key_biases + keys_.begin : nullptr;
        if (!search_.sources.offsets) return biases;
        T* row = at_least(workspace.row, keys_.size());
        biases ? std::copy_n(biases, keys_.size(), row) : std::fill_n(row, keys_.size(), T(0));
        if (!search_.dense_links) {
            add_sparse_links(search_, query_, keys_, row, 1);
            return row;
        }
        const Span own = search_.sources.row(query_);
        for (Index source = own.begin; source < own.end; ++source) {
            const Index number = search_.sources.columns[source], size = keys_.size();
            if (!Span{0, search_.links.num_rows}.holds(number)) {
                throw std::invalid_argument("a source has no row of links");
            }
            const T* links = search_.dense_links + number * search_.num_keys + keys_.begin;
            const T weight = search_.sources.values[source];
            for (Index i = 0; i < size; ++i) row[i] += weight * links[i];
        }
        return row;
    }

    void mark_hidden(std::uint8_t mark) {
        for (const Lists& lists : search_.hidden) {
            each_listed(lists, query_, keys_, [&](Index place) { marks_[place] = mark; });
        }
    }

    void try_key(Index place) {
        const Index rank = search_.rank, whole = rank / kLanes<T> * kLanes<T>;
        const T* key = search_.keys + (keys_.begin + place) * rank;
        T score = dot(key, factor_, whole) + (start_ ? start_[place] : 0);
        for (Index i = whole; i < rank; ++i) score += key[i] * factor_[i];
        zero_ += score * 0;
        if (!marks_[place]) offer(search_, heap_, score, keys_.begin + place);
    }

    // Tries a vector's worth of keys at a time, and returns how many it has tried.
    Index scan() {
        switch (search_.rank) {
            case 32:
                return scan_of_rank<32>();
            case 64:
                return scan_of_rank<64>();
            default:
                return search_.rank && search_.rank < kLanes<T> ? 0 : scan_of_rank<0>();
        }
    }

    // kRank is the rank, which lets the compiler keep the query in registers, or 0 for any rank.
    template <Index kRank>
    Index scan_of_rank() {
        const Index rank = kRank ? kRank : search_.rank, size = keys_.size();
        const T *keys = search_.keys + keys_.begin * rank, *factor = factor_, *start = start_;
        Vector<T> tail{}, zeros{}, worst = Vector<T>{} + heap_[0].score;
        for (Index i = 1; i <= rank % kLanes<T>; ++i) tail[kLanes<T> - i] = factor[rank - i];
        Index place = 0;
        for (; place + kLanes<T> <= size; place += kLanes<T>) {
            Vector<T> scores = start ? load(start + place) : Vector<T>{};
            if (rank) scores += products<T, kRank>(keys + place * rank, factor, tail, rank);
            zeros += scores * T(0);
            unsigned better = lanes_above<T>(scores, worst);
            if (__builtin_expect(better == 0, true)) continue;
            for (; better; better &= better - 1) {
                const int lane = __builtin_ctz(better);
                if (marks_[place + lane]) continue;
                offer(search_, heap_, scores[lane], keys_.begin + place + lane);
            }
            worst = Vector<T>{} + heap_[0].score;
        }
        zero_ += sum<T>(zeros);
        return place;
    }

    const Search<T>& search_;
    const Span keys_;
    const Index query_;
    const T* const factor_;
    Entry<T>* const heap_;
    std::uint8_t* const marks_;
    const T* const start_;
    T zero_ = 0;  // NaN once a score is not finite
};

}  // namespace
}  // namespace torchls
