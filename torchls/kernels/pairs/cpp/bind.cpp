// Dot products of pairs of rows. Reading the rows bounds them, so portable code will do.
#include "binding.h"
#include "threads.h"

namespace torchls {
namespace {

struct NoScratch {};

template <class T>
T dot(const T* left, const T* right, Index rank) {
    constexpr Index kChains = 8;  // independent sums, which the compiler turns into vectors
    T sums[kChains] = {};
    Index at = 0;
    for (; at + kChains <= rank; at += kChains) {
        for (Index i = 0; i < kChains; ++i) sums[i] += left[at + i] * right[at + i];
    }
    T total = ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
    for (; at < rank; ++at) total += left[at] * right[at];
    return total;
}

template <class T>
void pair_products_as(const Arguments& arguments, const Buffer& products_buffer) {
    constexpr Index kPairsPerTask = 1 << 14;
    const Buffer users_buffer = arguments.buffer("users"), items_buffer = arguments.buffer("items"),
                 user_rows_buffer = arguments.buffer("user_rows"),
                 item_rows_buffer = arguments.buffer("item_rows");
    const Index count = products_buffer.size(0), rank = users_buffer.size(1);
    const Index num_users = users_buffer.size(0), num_items = items_buffer.size(0);
    const auto users = users_buffer.data<const T>({num_users, rank});
    const auto items = items_buffer.data<const T>({num_items, rank});
    const auto user_rows = user_rows_buffer.data<const std::int32_t>({count});
    const auto item_rows = item_rows_buffer.data<const std::int32_t>({count});
    const auto products = products_buffer.data<T>({count});
    const int threads = arguments.count("threads");

    const WithoutGil released;
    const Index tasks = (count + kPairsPerTask - 1) / kPairsPerTask;
    run_tasks<NoScratch>(tasks, threads, [&](Index task, NoScratch&) {
        const Index first = task * kPairsPerTask, end = std::min(first + kPairsPerTask, count);
        require_below(user_rows + first, end - first, num_users, "user_rows");
        require_below(item_rows + first, end - first, num_items, "item_rows");
        for (Index n = first; n < end; ++n) {
            products[n] = dot(users + user_rows[n] * rank, items + item_rows[n] * rank, rank);
        }
    });
}

void bind_pair_products(const Arguments& arguments) {
    const Buffer products = arguments.buffer("products");
    if (products.holds<double>()) {
        pair_products_as<double>(arguments, products);
    } else {
        pair_products_as<float>(arguments, products);
    }
}

}  // namespace

TORCHLS_MODULE(method<bind_pair_products>("pair_products", "Multiply pairs of rows."))

}  // namespace torchls
