// Checks a search's buffers, shares it out among threads, and merges what they find.
#include <forward_list>

#include "binding.h"
#include "fingerprint.h"
#include "problem.h"
#include "sharing.h"

namespace torchls {
namespace {

constexpr Index kAny = Buffer::kAny;
constexpr Index kRunBytes = 1 << 17;
constexpr Index kShortlistShare = 16;  // scattered keys cost so much more than a scan

// Checks the arrays inside tuples, and holds them for as long as it lives.
class HeldArrays {
public:
    // From (offsets, columns, rows).
    Lists lists(const Tuple& arrays, Index count) {
        return {pattern(arrays), hold(arrays, 2).data<const Index>({count})};
    }

    // From (queries, keys).
    template <class T>
    DenseTerm<T> dense_term(const Tuple& term, Index count, Index num_keys) {
        const Buffer &queries = hold(term, 0), &keys = hold(term, 1);
        const Index rank = keys.size(1);
        return {rank, queries.data<const T>({count, rank}), keys.data<const T>({num_keys, rank})};
    }

    // From (sources, links). A sparse matrix is (offsets, columns, values).
    template <class T>
    SparseTerm<T> sparse_term(const Tuple& term, Index num_keys) {
        const Sparse<T> sources = sparse<T>(term.tuple(0));
        if (term.has_tuple_at(1)) return {sources, sparse<T>(term.tuple(1)), nullptr};
        const Buffer& links = hold(term, 1);
        SparseTerm<T> result{sources, {}, links.data<const T>({kAny, num_keys})};
        result.links.num_rows = links.size(0);
        return result;
    }

private:
    const Buffer& hold(const Tuple& arrays, Index position) {
        return buffers_.emplace_front(arrays.item(position), arrays.name());
    }

    Pattern pattern(const Tuple& arrays) {
        const Buffer &offsets = hold(arrays, 0), &columns = hold(arrays, 1);
        require(offsets.size(0) > 0, arrays.name(), " has empty offsets");
        return {offsets.data<const Index>({kAny}), columns.data<const std::int32_t>({kAny}),
                offsets.size(0) - 1, columns.size(0)};
    }

    template <class T>
    Sparse<T> sparse(const Tuple& arrays) {
        const Pattern entries = pattern(arrays);
        return {entries, hold(arrays, 2).data<const T>({entries.num_entries})};
    }

    std::forward_list<Buffer> buffers_;
};

template <class T>
struct Results {
    Index count;
    T* values;
    Index* keys;
    const T* query_biases;
    T shift, scale;
    Index* fingerprint;  // of the first dense term's keys, or null
};

// Returns whether the query's bias is finite.
template <class T>
bool write_best(Entry<T>* found, Index size, Index k, Index query, const Results<T>& results) {
    std::sort(found, found + size, [](const auto& a, const auto& b) { return a.beats(b); });
    const T bias = results.query_biases ? results.query_biases[query] : 0;
    for (Index n = 0; n < k; ++n) {
        results.values[query * k + n] = results.shift + results.scale * (found[n].score + bias);
        results.keys[query * k + n] = found[n].key;
    }
    return std::isfinite(bias) && std::isfinite(results.shift + results.scale);
}

// Adds the keys to a fingerprint a run at a time, so that the search finds them in the L2 cache.
template <class T>
bool search_with_fingerprint(const Search<T>& search, Block<T> block, const Kernels<T>& kernels,
                             Workspace<T>& workspace, std::atomic<std::uint64_t>& sum) {
    const Index bytes = search.dense[0].rank * sizeof(T), end = block.keys.end;
    const Fingerprint keys{reinterpret_cast<const std::uint8_t*>(search.dense[0].keys),
                           search.num_keys * bytes, kernels.fingerprint};
    // Each run goes through all of the query's links, so with links the runs are longer.
    const Index run = (kRunBytes << (search.sparse.empty() ? 0 : 6)) / bytes / 16 * 16 + 16;
    bool finite = true;
    for (Index begin = block.keys.begin; begin < end; begin += run) {
        block.keys = {begin, std::min(begin + run, end)};
        sum += keys.of({begin * bytes, block.keys.end * bytes});
        finite &= kernels.search_block(search, block, workspace);
    }
    return finite;
}

// Threads take blocks of queries, or where those are too few, parts of the keys.
template <class T>
bool run_search(const Search<T>& search, const Results<T>& results, const Kernels<T>& kernels,
                int most_threads) {
    const Index count = results.count, k = search.k;
    const Index tried = search.shortlist ? search.shortlist->size() : search.num_keys;
    const Sharing sharing(most_threads, double(count) * tried * (search.total_rank + 2));
    const int threads = sharing.threads();
    const Index blocks = (count + kMostBlockQueries - 1) / kMostBlockQueries;
    const Index parts = blocks && blocks < threads ? threads : 1, stride = parts * k;
    std::vector<Entry<T>> heaps(count * stride, {-std::numeric_limits<T>::infinity(), 0});
    std::atomic<bool> finite{true};
    std::atomic<std::uint64_t> sum{0};
    const auto write = [&](Span queries) {
        for (Index query = queries.begin; query < queries.end; ++query) {
            if (!write_best(&heaps[query * stride], stride, k, query, results)) finite = false;
        }
    };
    sharing.run<Workspace<T>>(blocks * parts, [&](Index task, Workspace<T>& workspace) {
        const Index first = task / parts * kMostBlockQueries, part = task % parts;
        const Block<T> block{{first, std::min(first + kMostBlockQueries, count)},
                             {search.num_keys * part / parts, search.num_keys * (part + 1) / parts},
                             &heaps[first * stride + part * k],
                             stride};
        const bool is_finite = results.fingerprint
                                   ? search_with_fingerprint(search, block, kernels, workspace, sum)
                                   : kernels.search_block(search, block, workspace);
        if (!is_finite) finite = false;
        if (parts == 1 && finite) write(block.queries);
    });
    if (parts > 1 && finite) write({0, count});
    if (results.fingerprint) *results.fingerprint = sum;
    return finite;
}

bool make_shortlist(const bool* offered, Index num_keys, std::vector<std::int32_t>& shortlist) {
    if (!offered || std::count(offered, offered + num_keys, true) * kShortlistShare > num_keys) {
        return false;
    }
    for (Index key = 0; key < num_keys; ++key) {
        if (offered[key]) shortlist.push_back(key);
    }
    return true;
}

template <class T>
void read_terms(const Arguments& arguments, Index count, HeldArrays& held, Search<T>& search) {
    const Tuple dense = arguments.tuple("dense"), sparse = arguments.tuple("sparse");
    for (Index n = 0; n < dense.size(); ++n) {
        const DenseTerm<T> term = held.dense_term<T>(dense.tuple(n), count, search.num_keys);
        if (term.rank) search.dense.push_back(term);
        search.total_rank += term.rank;
    }
    for (Index n = 0; n < sparse.size(); ++n) {
        search.sparse.push_back(held.sparse_term<T>(sparse.tuple(n), search.num_keys));
        search.has_dense_links |= search.sparse.back().dense_links != nullptr;
    }
}

template <class T>
void search_as(const Arguments& arguments, const Buffer& values) {
    const Buffer key_biases = arguments.buffer("key_biases"),
                 query_biases = arguments.buffer("query_biases"),
                 offered = arguments.buffer("offered"), trained = arguments.buffer("trained"),
                 best = arguments.buffer("best"), fingerprint = arguments.buffer("fingerprint");
    const Index count = values.size(0), k = values.size(1);
    const double keys_given = arguments.number("num_keys");
    require(1 <= k && k <= keys_given && keys_given < 0x1p31, "k or num_keys", " is out of range");
    const Index num_keys = Index(keys_given);
    HeldArrays held;
    Search<T> search{num_keys, k};
    read_terms(arguments, count, held, search);
    search.key_biases = key_biases.data_or_null<const T>({num_keys});
    const Tuple hidden = arguments.tuple("hidden");
    for (Index n = 0; n < hidden.size(); ++n) {
        search.hidden.push_back(held.lists(hidden.tuple(n), count));
    }
    if (!arguments.is_none("allowed")) {
        search.allowed = held.lists(arguments.tuple("allowed"), count);
    }
    search.offered = offered.data_or_null<const bool>({num_keys});
    search.trained = trained.data_or_null<const bool>({num_keys});
    const Results<T> results{count,
                             values.data<T>({count, k}),
                             best.data<Index>({count, k}),
                             query_biases.data_or_null<const T>({count}),
                             T(arguments.number("shift")),
                             T(arguments.number("scale")),
                             fingerprint.data_or_null<Index>({1})};
    require(!results.fingerprint || (count == 1 && search.total_rank), "a fingerprint",
            " needs keys and one query");
    const Kernels<T>& kernels = arguments.instruction_set().kernels<T>();
    const int threads = std::max(arguments.count("threads"), 1);
    bool finite;
    {
        const WithoutGil unlocked;
        std::vector<std::int32_t> shortlist;
        if (make_shortlist(search.offered, num_keys, shortlist)) search.shortlist = &shortlist;
        finite = run_search(search, results, kernels, threads);
    }
    if (!finite && count) results.keys[0] = -1;
}

void bind_search(const Arguments& arguments) {
    const Buffer values = arguments.buffer("values");
    (values.holds<double>() ? search_as<double> : search_as<float>)(arguments, values);
}

void bind_fingerprint(const Arguments& arguments) {
    const Buffer data = arguments.buffer("data"), found = arguments.buffer("fingerprint");
    const Fingerprint fingerprint{data.data<const std::uint8_t>({kAny}), data.size(0),
                                  arguments.instruction_set().kernels<float>().fingerprint};
    Index* const result = found.data<Index>({1});
    const Sharing sharing(std::max(arguments.count("threads"), 1), fingerprint.size / 4.0);
    const WithoutGil unlocked;
    const Index parts = sharing.threads(), size = fingerprint.size;
    std::atomic<std::uint64_t> sum{0};
    sharing.run<int>(parts, [&](Index part, int) {
        sum += fingerprint.of({size * part / parts, size * (part + 1) / parts});
    });
    *result = sum;
}

}  // namespace

TORCHLS_MODULE(
    method<bind_search>("search",
                        "Find each query's best keys. The first is -1 if a score is not finite."),
    method<bind_fingerprint>("fingerprint", "Sum up an array's bytes in one number."))

}  // namespace torchls
