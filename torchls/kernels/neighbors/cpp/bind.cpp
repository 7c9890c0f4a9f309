// Rows of the product of two sparse matrices: whole, or pruned to their largest entries.
// problem.py has the formula. The time goes into scattered additions, which vectors do not speed
// up.
#include "binding.h"
#include "threads.h"

namespace torchls {
namespace {

constexpr Index kRowsPerTask = 8;

// A sparse matrix whose indices have been checked. Without weights, all its entries are 1.
template <class T>
class Matrix {
    const Buffer offsets_, columns_, weights_;

public:
    const Index rows;
    const Index* const offsets;
    const std::int32_t* const columns;
    const T* const weights;

    Matrix(const Arguments& arguments, const char* offsets, const char* columns,
           const char* weights)
        : offsets_(arguments.buffer(offsets)),
          columns_(arguments.buffer(columns)),
          weights_(arguments.buffer(weights)),
          rows(offsets_.size(0) - 1),
          offsets(offsets_.data<const Index>({rows + 1})),
          columns(columns_.data<const std::int32_t>({columns_.size(0)})),
          weights(weights_.data_or_null<const T>({columns_.size(0)})) {
        require_ascending(this->offsets, rows, columns_.size(0));
    }

    void require_columns_below(Index limit) const {
        require_below(columns + offsets[0], offsets[rows] - offsets[0], limit, "columns");
    }
};

template <class T>
class Paths {
public:
    Paths(const Arguments& arguments, Index items)
        : sources_(arguments, "source_offsets", "source_columns", "source_weights"),
          users_(arguments, "user_offsets", "user_columns", "user_weights"),
          scales_buffer_(arguments.buffer("user_scales")),
          user_scales_(scales_buffer_.data<const T>({users_.rows})) {
        sources_.require_columns_below(users_.rows);
        users_.require_columns_below(items);
    }

    Index rows() const { return sources_.rows; }

    // Calls visit(first item, last item, their weights or null, amount) for each user of a row.
    template <class Visit>
    void for_each_user(Index row, const Visit& visit) const {
        const Index end = sources_.offsets[row + 1];
        for (Index entry = sources_.offsets[row]; entry < end; ++entry) {
            if (entry + 8 < end) {
                __builtin_prefetch(users_.offsets + sources_.columns[entry + 8]);
                __builtin_prefetch(users_.columns + users_.offsets[sources_.columns[entry + 2]]);
            }
            const Index user = sources_.columns[entry], first = users_.offsets[user];
            visit(users_.columns + first, users_.columns + users_.offsets[user + 1],
                  users_.weights ? users_.weights + first : nullptr,
                  user_scales_[user] * (sources_.weights ? sources_.weights[entry] : 1));
        }
    }

    // Adds the row to `sums`, and returns its number of paths.
    Index add_row(Index row, T* sums) const {
        Index paths = 0;
        for_each_user(row, [&](auto item, auto last, const T* weights, T amount) {
            paths += last - item;
            if (weights) {
                while (item != last) sums[*item++] += amount * *weights++;
            } else {
#pragma GCC unroll 4
                while (item != last) sums[*item++] += amount;
            }
        });
        return paths;
    }

private:
    const Matrix<T> sources_, users_;
    const Buffer scales_buffer_;
    const T* const user_scales_;
};

// The k strongest of the positive links on offer. A tie goes to the lower item.
template <class T>
class Strongest {
public:
    std::vector<T> sums;  // zeros between rows

    void start(Index k) { k_ = k, least_ = std::numeric_limits<T>::min(), links_.clear(); }

    void offer(std::int32_t item, T strength) {
        if (!(strength >= least_)) return;
        links_.push_back({strength, item});
        if (Index(links_.size()) >= 3 * k_) prune();
    }

    // In the order of the items. Places that are left over get the strength 0.
    void write(std::int32_t* items, T* strengths) {
        if (Index(links_.size()) > k_) prune();
        std::sort(links_.begin(), links_.end(), [](Link a, Link b) { return a.item < b.item; });
        links_.resize(k_);
        for (const Link link : links_) *items++ = link.item, *strengths++ = link.strength;
    }

private:
    struct Link {
        T strength;
        std::int32_t item;
    };

    void prune() {
        std::nth_element(links_.begin(), links_.begin() + k_ - 1, links_.end(), [](Link a, Link b) {
            return (a.strength > b.strength) | ((a.strength == b.strength) & (a.item < b.item));
        });
        links_.resize(k_);
        least_ = links_.back().strength;
    }

    std::vector<Link> links_;
    Index k_;
    T least_;
};

template <class Scratch, class Run>
void run_rows(Index rows, int threads, const Run& run) {
    const WithoutGil released;
    run_tasks<Scratch>((rows + kRowsPerTask - 1) / kRowsPerTask, threads,
                       [&](Index task, auto& own) {
                           const Index stop = std::min(rows, (task + 1) * kRowsPerTask);
                           for (Index row = task * kRowsPerTask; row < stop; ++row) run(row, own);
                       });
}

template <class T>
void add_rows_as(const Arguments& arguments, const Buffer& out) {
    const Index items = out.size(1);
    const Paths<T> paths(arguments, items);
    T* const sums = out.data<T>({paths.rows(), items});
    run_rows<Scratch>(paths.rows(), arguments.count("threads"),
                      [&](Index row, Scratch&) { paths.add_row(row, sums + row * items); });
}

template <class T>
void strongest_as(const Arguments& arguments, const Buffer& out) {
    const Buffer scales_buffer = arguments.buffer("item_scales"),
                 items_buffer = arguments.buffer("items"),
                 barred_buffer = arguments.buffer("barred");
    const Index k = out.size(1), items = scales_buffer.size(0);
    require(k > 0 && items < Index(1) << 31, "there must be a link, and fewer than 2^31 items");
    const Paths<T> paths(arguments, items);
    const T* const scales = scales_buffer.data<const T>({items});
    const auto barred = barred_buffer.data_or_null<const std::int32_t>({paths.rows()});
    const auto linked = items_buffer.data<std::int32_t>({paths.rows(), k});
    T* const strengths = out.data<T>({paths.rows(), k});
    if (barred) require_below(barred, paths.rows(), items, "barred");

    run_rows<Strongest<T>>(paths.rows(), arguments.count("threads"), [&](Index row, auto& best) {
        best.sums.resize(items);
        best.start(k);
        T* const sums = best.sums.data();
        const auto take = [&](std::int32_t item) {
            best.offer(item, std::exchange(sums[item], 0) * scales[item]);
        };
        const bool is_dense = paths.add_row(row, sums) > items / 2;
        if (barred) sums[barred[row]] = 0;
        if (is_dense) {
            for (Index item = 0; item < items; ++item) take(item);
        } else {
            paths.for_each_user(
                row, [&](auto item, auto last, const T*, T) { std::for_each(item, last, take); });
        }
        best.write(linked + row * k, strengths + row * k);
    });
}

void bind_add_rows(const Arguments& arguments) {
    const Buffer out = arguments.buffer("out");
    (out.holds<double>() ? add_rows_as<double> : add_rows_as<float>)(arguments, out);
}

void bind_strongest(const Arguments& arguments) {
    const Buffer out = arguments.buffer("out");
    (out.holds<double>() ? strongest_as<double> : strongest_as<float>)(arguments, out);
}

}  // namespace

TORCHLS_MODULE(method<bind_add_rows>("add_rows", "Add the product's rows to a dense matrix."),
               method<bind_strongest>("strongest", "Find the largest entries of each row."))

}  // namespace torchls
