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

// The `tail` that `products` takes for this query.
template <class T>
TORCHLS_INLINE Vector<T> tail_of(const T* query, Index rank) {
    Vector<T> tail{};
    for (Index i = 1; i <= rank % kLanes<T>; ++i) tail[kLanes<T> - i] = query[rank - i];
    return tail;
}

template <class T>
class OneQuery {
public:
    OneQuery(const Search<T>& search, const Block<T>& block, Index query, Workspace<T>& workspace)
        : search_(search),
          keys_(block.keys),
          query_(query),
          heap_(block.heap(query)),
          workspace_(workspace),
          is_hidden_(at_least(workspace.is_hidden, keys_.size())),
          start_(search.key_biases ? search.key_biases + keys_.begin : nullptr) {}

    // Returns whether every score was finite.
    bool run() {
        for (const SparseTerm<T>& term : search_.sparse) add_links(term);
        set_hidden(1);
        if (search_.allowed.has(query_)) {
            each_listed(search_.allowed, query_, keys_, [&](Index place) {
                try_key(place);
                is_hidden_[place] = 1;  // it may be listed twice
            });
            each_listed(search_.allowed, query_, keys_,
                        [&](Index place) { is_hidden_[place] = 0; });
        } else if (search_.shortlist) {
            for (const Index key : *search_.shortlist) {
                if (keys_.holds(key)) try_key(key - keys_.begin);
            }
        } else {
            for (Index place = scan(); place < keys_.size(); ++place) try_key(place);
        }
        set_hidden(0);
        return zero_ == 0;
    }

private:
    // `start_`, as a copy that terms can be added to.
    T* writable_start() {
        const Index size = keys_.size();
        T* row = at_least(workspace_.row, size);
        if (start_ != row) start_ ? std::copy_n(start_, size, row) : std::fill_n(row, size, T(0));
        start_ = row;
        return row;
    }

    void add_links(const SparseTerm<T>& term) {
        T* row = writable_start();
        if (!term.dense_links) return add_sparse_links(term, query_, keys_, row, 1);
        const Span own = term.sources.row(query_);
        for (Index source = own.begin; source < own.end; ++source) {
            const Index number = term.sources.columns[source], size = keys_.size();
            if (!Span{0, term.links.num_rows}.holds(number)) {
                throw std::invalid_argument("a source has no row of links");
            }
            const T* links = term.dense_links + number * search_.num_keys + keys_.begin;
            const T weight = term.sources.values[source];
            for (Index i = 0; i < size; ++i) row[i] += weight * links[i];
        }
    }

    // Only for the keys that `scan` takes, since `try_key` sums every dense term itself.
    void add_products(const DenseTerm<T>& term) {
        const Index rank = term.rank, size = keys_.size() / kLanes<T> * kLanes<T>;
        const T *keys = term.key(keys_.begin), *query = term.query(query_);
        T* row = writable_start();
        if (rank < kLanes<T>) {
            for (Index place = 0; place < size; ++place) {
                T score = row[place];
                for (Index i = 0; i < rank; ++i) score += keys[place * rank + i] * query[i];
                row[place] = score;
            }
            return;
        }
        const Vector<T> tail = tail_of(query, rank);
        for (Index place = 0; place < size; place += kLanes<T>) {
            const Vector<T> scores = products<T, 0>(keys + place * rank, query, tail, rank);
            store(row + place, load(row + place) + scores);
        }
    }

    void set_hidden(std::uint8_t value) {
        for (const Lists& lists : search_.hidden) {
            each_listed(lists, query_, keys_, [&](Index place) { is_hidden_[place] = value; });
        }
    }

    void try_key(Index place) {
        T score = start_ ? start_[place] : 0;
        for (const DenseTerm<T>& term : search_.dense) {
            const Index whole = term.rank / kLanes<T> * kLanes<T>;
            const T *key = term.key(keys_.begin + place), *query = term.query(query_);
            score += dot(key, query, whole);
            for (Index i = whole; i < term.rank; ++i) score += key[i] * query[i];
        }
        zero_ += score * 0;
        if (!is_hidden_[place]) offer(search_, heap_, score, keys_.begin + place);
    }

    // Tries a vector's worth of keys at a time, and returns how many it has tried. One dense term
    // is computed on the way, and the others go into `start_` first.
    Index scan() {
        DenseTerm<T> scanned{};
        for (const DenseTerm<T>& term : search_.dense) {
            if (!scanned.rank && term.rank >= kLanes<T>) {
                scanned = term;
            } else {
                add_products(term);
            }
        }
        switch (scanned.rank) {
            case 32:
                return scan_of_rank<32>(scanned);
            case 64:
                return scan_of_rank<64>(scanned);
            default:
                return scan_of_rank<0>(scanned);
        }
    }

    // kRank is the rank, which lets the compiler keep the query in registers, or 0 for any rank.
    template <Index kRank>
    Index scan_of_rank(const DenseTerm<T>& term) {
        const Index rank = kRank ? kRank : term.rank, size = keys_.size();
        const T *keys = term.key(keys_.begin), *query = term.query(query_), *start = start_;
        const Vector<T> tail = tail_of(query, rank);
        Vector<T> zeros{}, worst = Vector<T>{} + heap_[0].score;
        Index place = 0;
        for (; place + kLanes<T> <= size; place += kLanes<T>) {
            Vector<T> scores = start ? load(start + place) : Vector<T>{};
            if (rank) scores += products<T, kRank>(keys + place * rank, query, tail, rank);
            zeros += scores * T(0);
            unsigned better = lanes_above<T>(scores, worst);
            if (__builtin_expect(better == 0, true)) continue;
            for (; better; better &= better - 1) {
                const int lane = __builtin_ctz(better);
                if (is_hidden_[place + lane]) continue;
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
    Entry<T>* const heap_;
    Workspace<T>& workspace_;
    std::uint8_t* const is_hidden_;
    const T* start_;  // each key's bias and the terms added so far, or null
    T zero_ = 0;      // NaN once a score is not finite
};

}  // namespace
}  // namespace torchls
