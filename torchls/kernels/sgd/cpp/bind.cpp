// Lays ratings out in a grid of blocks, and lets threads step through it; see on_native.py.
#include <numeric>

#include "binding.h"
#include "problem.h"
#include "threads.h"

namespace torchls {
namespace {

// Unlike those of <random>, its numbers are the same with every standard library.
class Random {
public:
    explicit Random(std::uint64_t seed) : state_(seed) {}

    Index below(Index limit) {
        state_ = state_ * 6364136223846793005u + 1442695040888963407u;  // Knuth's constants
        return Index((static_cast<unsigned __int128>(state_) * std::uint64_t(limit)) >> 64);
    }

private:
    std::uint64_t state_;
};

template <class T>
void lay_out_stripe_as(const Arguments& arguments, const Buffer& values_buffer) {
    const Buffer offsets_buffer = arguments.buffer("offsets"),
                 columns_buffer = arguments.buffer("columns"),
                 weights_buffer = arguments.buffer("weights"),
                 item_places_buffer = arguments.buffer("item_places"),
                 pairs_buffer = arguments.buffer("pairs"),
                 block_values_buffer = arguments.buffer("block_values"),
                 block_weights_buffer = arguments.buffer("block_weights"),
                 starts_buffer = arguments.buffer("starts");
    const Index users = offsets_buffer.size(0) - 1, count = columns_buffer.size(0);
    const Index items = item_places_buffer.size(0), blocks = starts_buffer.size(0) - 1;
    const auto offsets = offsets_buffer.data<const Index>({users + 1});
    const auto columns = columns_buffer.data<const std::int32_t>({count});
    const auto values = values_buffer.data<const T>({count});
    const auto weights = weights_buffer.data_or_null<const T>({count});
    const auto item_places = item_places_buffer.data<const std::int32_t>({items, 2});
    const auto pairs = pairs_buffer.data<std::int32_t>({count});
    const auto block_values = block_values_buffer.data<T>({count});
    const auto block_weights = block_weights_buffer.data_or_null<T>({count});
    const auto starts = starts_buffer.data<Index>({blocks + 1});
    require(users <= kMostBlockRows && blocks > 0, "a stripe has too many users, or no block");
    require(!weights == !block_weights, "weights and block_weights go together");
    require_ascending(offsets, users, count);
    require(offsets[0] == 0 && offsets[users] == count, "offsets must span the entries");
    Random random(arguments.count("seed"));

    const WithoutGil released;
    require_below(columns, count, items, "columns");
    std::fill_n(starts, blocks + 1, 0);
    for (Index n = 0; n < count; ++n) {
        const Index block = item_places[2 * Index(columns[n])];
        if (block < 0 || block >= blocks) throw std::invalid_argument("an item has no block");
        ++starts[block + 1];
    }
    std::partial_sum(starts, starts + blocks + 1, starts);

    // Each rating displaces a random one of its block to the end, which shuffles the block.
    std::vector<Index> filled(blocks);
    for (Index user = 0; user < users; ++user) {
        for (Index n = offsets[user]; n < offsets[user + 1]; ++n) {
            const std::int32_t* place = item_places + 2 * Index(columns[n]);
            const Index start = starts[place[0]], size = filled[place[0]]++;
            const Index chosen = start + random.below(size + 1);
            pairs[start + size] = pairs[chosen];
            block_values[start + size] = block_values[chosen];
            pairs[chosen] = pair_of(user, place[1]);
            block_values[chosen] = values[n];
            if (!weights) continue;
            block_weights[start + size] = block_weights[chosen];
            block_weights[chosen] = weights[n];
        }
    }
}

// The buffers of the users or of the items.
template <class T>
class CheckedTable {
public:
    CheckedTable(const Arguments& arguments, const char* factors, const char* biases,
                 const char* rates, Index rank)
        : factors_(arguments.buffer(factors)),
          biases_(arguments.buffer(biases)),
          rates_(arguments.buffer(rates)),
          rank_(rank),
          whole_{factors_.data<T>({rows(), rank}), biases_.data_or_null<T>({rows()}),
                 reinterpret_cast<const Rates<T>*>(rates_.data<const T>({rows(), 4}))} {}

    Index rows() const { return factors_.size(0); }
    bool has_biases() const { return biases_.given(); }

    Table<T> from(Index row) const {
        return {whole_.factors + row * rank_, has_biases() ? whole_.biases + row : nullptr,
                whole_.rates + row};
    }

private:
    const Buffer factors_, biases_, rates_;
    const Index rank_;
    const Table<T> whole_;
};

bool pairs_within(const std::int32_t* pairs, Index count, Index users, Index items) {
    const int user_limit = std::min(users, kMostBlockRows);
    const int item_limit = std::min(items, kMostBlockRows);
    int outside = 0;
    for (Index n = 0; n < count; ++n) {
        outside |= (user_of(pairs[n]) >= user_limit) | (item_of(pairs[n]) >= item_limit);
    }
    return !outside;
}

// How many blocks of a stripe are done, on a cache line of its own.
struct alignas(kCacheLine) Progress {
    std::atomic<Index> done{0};

    void await(Index blocks) const {
        while (done.load(std::memory_order_acquire) < blocks) std::this_thread::yield();
    }
};

struct NoScratch {};

template <class T>
void step_stripes_as(const Arguments& arguments, const Buffer& values_buffer) {
    const auto step_block = arguments.instruction_set().kernels<T>().step_block;
    const Index rank = arguments.buffer("user_factors").size(1);
    const CheckedTable<T> users(arguments, "user_factors", "user_biases", "user_rates", rank);
    const CheckedTable<T> items(arguments, "item_factors", "item_biases", "item_rates", rank);
    const Buffer pairs_buffer = arguments.buffer("pairs"),
                 weights_buffer = arguments.buffer("weights"),
                 user_spans_buffer = arguments.buffer("user_spans"),
                 item_spans_buffer = arguments.buffer("item_spans"),
                 entry_spans_buffer = arguments.buffer("entry_spans"),
                 errors_buffer = arguments.buffer("errors");
    const Index count = pairs_buffer.size(0);
    const Index stripes = user_spans_buffer.size(0), blocks = item_spans_buffer.size(0);
    const auto pairs = pairs_buffer.data<const std::int32_t>({count});
    const auto values = values_buffer.data<const T>({count});
    const auto weights = weights_buffer.data_or_null<const T>({count});
    const auto user_spans = user_spans_buffer.data<const Index>({stripes, 2});
    const auto item_spans = item_spans_buffer.data<const Index>({blocks, 2});
    const auto entry_spans = entry_spans_buffer.data<const Index>({stripes, blocks, 2});
    const auto errors = errors_buffer.data<double>({stripes});
    const auto require_spans = [](const Index* spans, Index length, Index limit) {
        for (Index n = 0; n < length; ++n) require_ascending(spans + 2 * n, 1, limit);
    };
    require_spans(user_spans, stripes, users.rows());
    require_spans(item_spans, blocks, items.rows());
    require_spans(entry_spans, stripes * blocks, count);
    require(users.has_biases() == items.has_biases(), "both sides need biases, or neither");
    const auto number = [&](const char* name) { return T(arguments.number(name)); };
    const Scales<T> scales{number("shift"), number("scale"), number("weight_scale"),
                           number("stiffness"), number("bias_stiffness")};
    const int threads = arguments.count("threads");

    const WithoutGil released;
    std::vector<Progress> progress(stripes);
    std::atomic<bool> all_within{true};  // an exception would leave the next stripe waiting
    // A thread keeps one stripe, and enters a block of items once the stripe before has left it.
    // Every row so meets its ratings in the order that a single thread would take.
    run_tasks<NoScratch>(stripes, threads, [&](Index stripe, NoScratch&) {
        const Index* user_span = user_spans + 2 * stripe;
        double squared_error = 0;
        for (Index n = 0; n < blocks; ++n) {
            const Index* item_span = item_spans + 2 * n;
            const Index* span = entry_spans + 2 * (stripe * blocks + n);
            const Block<T> block{users.from(user_span[0]), items.from(item_span[0]), rank,
                                 span[1] - span[0], pairs + span[0], values + span[0],
                                 weights ? weights + span[0] : nullptr, scales};
            const bool within = pairs_within(block.pairs, block.count, user_span[1] - user_span[0],
                                             item_span[1] - item_span[0]);
            if (stripe > 0) progress[stripe - 1].await(n + 1);
            if (within) {
                squared_error += step_block(block);
            } else {
                all_within = false;
            }
            progress[stripe].done.store(n + 1, std::memory_order_release);
        }
        errors[stripe] = squared_error;
    });
    require(all_within, "pairs hold an index out of range");
}

void bind_lay_out_stripe(const Arguments& arguments) {
    const Buffer values = arguments.buffer("values");
    (values.holds<double>() ? lay_out_stripe_as<double> : lay_out_stripe_as<float>)(arguments, values);
}

void bind_step_stripes(const Arguments& arguments) {
    const Buffer values = arguments.buffer("values");
    (values.holds<double>() ? step_stripes_as<double> : step_stripes_as<float>)(arguments, values);
}

}  // namespace

TORCHLS_MODULE(
    method<bind_lay_out_stripe>("lay_out_stripe", "Sort some users' ratings into shuffled blocks."),
    method<bind_step_stripes>("step_stripes", "Take a gradient step on each rating, in place."))

}  // namespace torchls
