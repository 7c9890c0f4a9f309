// Many queries at once: a matrix product whose tiles are compared with each query's worst score
// while they are still in registers. A query has a lane, so the keys are read in place.
#pragma once

#include "candidates.h"

namespace torchls {
namespace {

constexpr int kTileKeys = kRegisters == 16 ? 6 : 12;
constexpr Index kMostGridKeys = 1 << 16;  // bounds the memory for links

template <class T>
constexpr int kPanel = 2 * kLanes<T>;  // the queries of a tile

template <class T>
class ManyQueries {
public:
    ManyQueries(const Search<T>& search, const Block<T>& block, const Index* queries, Index count,
                Workspace<T>& workspace)
        : search_(search),
          block_(block),
          queries_(queries),
          count_(count),
          width_(round_up(count, kPanel<T>)),
          workspace_(workspace) {}

    // Returns whether every score was finite.
    bool run() {
        pack();
        for (Index begin = block_.keys.begin; begin < block_.keys.end; begin += kMostGridKeys) {
            const Span keys{begin, std::min(begin + kMostGridKeys, block_.keys.end)};
            prepare(keys);
            if (search_.dense.size() == 1) {
                grid_ ? scan<true, false>(keys) : scan<false, false>(keys);
            } else {
                grid_ ? scan<true, true>(keys) : scan<false, true>(keys);
            }
            std::fill_n(hidden_lanes_, keys.size(), 0);
        }
        return zero_ == 0;
    }

private:
    // The terms' queries side by side, as panels [total rank, kPanel]. Spare lanes have a worst
    // score that nothing beats.
    void pack() {
        const Index rank = search_.total_rank;
        T* memory = at_least(workspace_.packed, width_ * rank + kCacheLine);
        packed_ = memory + -reinterpret_cast<std::uintptr_t>(memory) % kCacheLine / sizeof(T);
        for (Index lane = 0; lane < width_; ++lane) {
            T* column = packed_ + lane / kPanel<T> * kPanel<T> * rank + lane % kPanel<T>;
            for (const DenseTerm<T>& term : search_.dense) {
                const T* query = term.query(queries_[std::min(lane, count_ - 1)]);
                for (Index i = 0; i < term.rank; ++i, column += kPanel<T>) *column = query[i];
            }
            worst_[lane] = std::numeric_limits<T>::infinity() * (lane < count_ ? -1 : 1);
        }
    }

    // Notes the hidden keys, and lays the links out as a grid [keys, width].
    void prepare(Span keys) {
        hidden_lanes_ = at_least(workspace_.hidden_lanes, keys.size());
        if (!search_.sparse.empty()) {
            grid_ = at_least(workspace_.grid, round_up(keys.size(), kTileKeys) * width_);
        }
        for (Index lane = 0; lane < count_; ++lane) {
            for (const Lists& lists : search_.hidden) {
                each_listed(lists, queries_[lane], keys,
                            [&](Index place) { hidden_lanes_[place] |= std::uint64_t(1) << lane; });
            }
            for (const SparseTerm<T>& term : search_.sparse) {
                add_sparse_links(term, queries_[lane], keys, grid_ + lane, width_);
            }
        }
    }

    // Adds the products of a tile's keys and the panel's next `rank` rows, and moves past those.
    static TORCHLS_INLINE void add_products(const T* const* rows, Index rank, const T*& panel,
                                            Vector<T>* low, Vector<T>* high) {
        _Pragma("GCC unroll 2") for (Index i = 0; i < rank; ++i, panel += kPanel<T>) {
            const Vector<T> first = load(panel), second = load(panel + kLanes<T>);
            TORCHLS_UNROLL
            for (int j = 0; j < kTileKeys; ++j) {
                low[j] += rows[j][i] * first, high[j] += rows[j][i] * second;
            }
        }
    }

    template <bool kLinked, bool kSeveralTerms>
    void scan(Span keys) {
        const DenseTerm<T> first = search_.dense[0];
        const Index rank = kSeveralTerms ? search_.total_rank : first.rank;
        Vector<T> zeros{};
        for (Index place = 0; place < keys.size(); place += kTileKeys) {
            // The last tile repeats the last key.
            const auto key = [&](int j) { return std::min(keys.begin + place + j, keys.end - 1); };
            const T* rows[kTileKeys];
            T biases[kTileKeys];
            for (int j = 0; j < kTileKeys; ++j) {
                rows[j] = first.key(key(j));
                biases[j] = search_.key_biases ? search_.key_biases[key(j)] : 0;
            }
            for (Index lane = 0; lane < width_; lane += kPanel<T>) {
                Vector<T> low[kTileKeys], high[kTileKeys];
                TORCHLS_UNROLL
                for (int j = 0; j < kTileKeys; ++j) {
                    low[j] = high[j] = biases[j] - Vector<T>{};
                    if constexpr (kLinked) {
                        T* links = grid_ + (place + j) * width_ + lane;
                        low[j] += load(links), high[j] += load(links + kLanes<T>);
                        store(links, Vector<T>{}), store(links + kLanes<T>, Vector<T>{});
                    }
                }
                const T* panel = packed_ + lane * rank;
                add_products(rows, first.rank, panel, low, high);
                for (std::size_t n = 1; kSeveralTerms && n < search_.dense.size(); ++n) {
                    const T* more_rows[kTileKeys];
                    for (int j = 0; j < kTileKeys; ++j) more_rows[j] = search_.dense[n].key(key(j));
                    add_products(more_rows, search_.dense[n].rank, panel, low, high);
                }
                const Vector<T> worst_low = load(worst_ + lane);
                const Vector<T> worst_high = load(worst_ + lane + kLanes<T>);
                Vector<T> total{};
                std::uint32_t better[kTileKeys], any = 0;
                T tile[kTileKeys][kPanel<T>];
                TORCHLS_UNROLL
                for (int j = 0; j < kTileKeys; ++j) {
                    store(tile[j], low[j]), store(tile[j] + kLanes<T>, high[j]);
                    total += low[j] + high[j];
                    any |= better[j] = lanes_above<T>(low[j], worst_low) |
                                       lanes_above<T>(high[j], worst_high) << kLanes<T>;
                }
                zeros += total * T(0);
                if (__builtin_expect(any != 0, false)) take(tile, better, keys, place, lane);
            }
        }
        zero_ += sum<T>(zeros);
    }

    __attribute__((noinline)) void take(const T (*tile)[kPanel<T>], const std::uint32_t* better,
                                        Span keys, Index place, Index first_lane) {
        // Finds the keys that beat some query's worst without branches, which would mispredict.
        std::uint32_t open[kTileKeys], keys_open = 0;
        for (Index j = 0; j < std::min<Index>(kTileKeys, keys.size() - place); ++j) {
            open[j] = better[j] & ~std::uint32_t(hidden_lanes_[place + j] >> first_lane);
            keys_open |= (open[j] != 0) << j;
        }
        for (; keys_open; keys_open &= keys_open - 1) {
            const int j = __builtin_ctz(keys_open);
            for (std::uint32_t lanes = open[j]; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                Entry<T>* heap = block_.heap(queries_[first_lane + lane]);
                offer(search_, heap, tile[j][lane], keys.begin + place + j);
                worst_[first_lane + lane] = heap[0].score;
            }
        }
    }

    const Search<T>& search_;
    const Block<T>& block_;
    const Index* const queries_;
    const Index count_, width_;
    Workspace<T>& workspace_;
    T *packed_ = nullptr, *grid_ = nullptr;
    std::uint64_t* hidden_lanes_ = nullptr;
    T worst_[kMostBlockQueries];
    T zero_ = 0;  // NaN once a score is not finite
};

}  // namespace
}  // namespace torchls
