// Shares a batch of bounded problems out among threads; see on_native.py.
#include "binding.h"
#include "search.h"
#include "threads.h"

namespace torchls {
namespace {

constexpr Index kEntriesPerTask = 1 << 14;

template <class T>
void search_as(const Arguments& arguments, const Buffer& matrices_buffer) {
    const Buffer matrix_of_buffer = arguments.buffer("matrix_of"), b_buffer = arguments.buffer("b"),
                 ridges_buffer = arguments.buffer("ridges"), x_buffer = arguments.buffer("x"),
                 lower_buffer = arguments.buffer("lower"), upper_buffer = arguments.buffer("upper"),
                 sure_buffer = arguments.buffer("is_sure"), steps_buffer = arguments.buffer("steps");
    const Index known = matrices_buffer.size(0), count = b_buffer.size(0);
    const Index n = matrices_buffer.size(1), p = matrices_buffer.size(2);
    const auto matrices = matrices_buffer.data<const T>({known, n, p});
    const auto matrix_of = matrix_of_buffer.data<const Index>({count});
    const auto b = b_buffer.data<const T>({count, n});
    const auto ridges = ridges_buffer.data<const T>({count});
    const auto lower = lower_buffer.data<const T>({count, p});
    const auto upper = upper_buffer.data<const T>({count, p});
    const auto x = x_buffer.data<T>({count, p});
    const auto is_sure = sure_buffer.data<bool>({count});
    const auto steps = steps_buffer.data<Index>({count});
    require(std::all_of(matrix_of, matrix_of + count, [&](Index i) { return i >= 0 && i < known; }),
            "matrix_of holds an index out of range");
    const Index per_task = kEntriesPerTask / (n * p + 1) + 1;
    const int threads = std::min<Index>(arguments.count("threads"), (count + per_task - 1) / per_task);

    const WithoutGil released;
    std::atomic<Index> next{0};
    std::atomic<bool> has_memory{true};
    // Not run_tasks, which would take denormal entries for zeros.
    run_on_threads(threads, [&] {
        try {
            Search<T> search(n, p);
            for (Index first; (first = next.fetch_add(per_task)) < count;) {
                for (Index i = first; i < std::min(first + per_task, count); ++i) {
                    const T* matrix = matrices + matrix_of[i] * n * p;
                    is_sure[i] = search.run({matrix, b + i * n, lower + i * p, upper + i * p, ridges[i]});
                    std::copy(search.x().begin(), search.x().end(), x + i * p);
                    steps[i] = search.steps();
                }
            }
        } catch (const std::bad_alloc&) {
            has_memory = false;
        }
    });
    if (!has_memory) throw std::bad_alloc();
}

void bind_search(const Arguments& arguments) {
    const Buffer matrices = arguments.buffer("matrices");
    (matrices.holds<double>() ? search_as<double> : search_as<float>)(arguments, matrices);
}

}  // namespace

TORCHLS_MODULE(method<bind_search>("search", "Minimise each member's squares within its bounds."))

}  // namespace torchls
