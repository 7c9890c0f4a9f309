// Runs numbered tasks on several threads.
#pragma once

#include <dlfcn.h>

#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "basics.h"

#ifdef TORCHLS_X86
#include <xmmintrin.h>
#endif

namespace torchls {

// Factors that decay towards zero would otherwise slow an x86 CPU a hundredfold.
class FlushDenormals {
#ifdef TORCHLS_X86
public:
    FlushDenormals() { _mm_setcsr(saved_ | kFlushToZero | kDenormalsAreZero); }
    ~FlushDenormals() { _mm_setcsr(saved_); }

private:
    static constexpr unsigned kFlushToZero = 0x8000, kDenormalsAreZero = 0x40;
    const unsigned saved_ = _mm_getcsr();
#endif
};

// Calls work() on up to `threads` threads at once.
template <class Work>
void run_on_threads(int threads, Work work) {
    if (threads <= 1) return work();
    // torch's OpenMP threads spin for milliseconds after each operation, and would take cores from
    // threads of our own. So borrow them, if the process has that runtime.
    using Parallel = void(void (*)(void*), void*, unsigned, unsigned);
    static const auto openmp = reinterpret_cast<Parallel*>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
    if (openmp) return openmp([](void* data) { (*static_cast<Work*>(data))(); }, &work, threads, 0);

    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
        while (int(helpers.size()) + 1 < threads) helpers.emplace_back(work);
    } catch (const std::system_error&) {
        // Fewer threads give the same result.
    }
    work();
    for (std::thread& helper : helpers) helper.join();
}

// Calls run(task, scratch) for each task below `tasks`, with one Scratch a thread. The first
// exception stops the work and is thrown again here.
template <class Scratch, class Run>
void run_tasks(Index tasks, int threads, const Run& run) {
    std::atomic<Index> next{0};
    std::exception_ptr failure;
    std::mutex failure_lock;
    const auto work = [&] {
        try {
            [[maybe_unused]] const FlushDenormals flush;
            Scratch scratch;
            for (Index task; (task = next++) < tasks;) run(task, scratch);
        } catch (...) {
            const std::lock_guard<std::mutex> hold(failure_lock);
            if (!failure) failure = std::current_exception();
            next = tasks;
        }
    };
    run_on_threads(tasks > 1 ? threads : 1, work);
    if (failure) std::rethrow_exception(failure);
}

}  // namespace torchls
