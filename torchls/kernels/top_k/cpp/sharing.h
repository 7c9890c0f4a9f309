// Decides how many threads a job gets.
#pragma once

#include <chrono>

#include "threads.h"

namespace torchls {

// A job of microseconds gains from a second thread only while that one is awake and has a core to
// itself. Behind a busy server it has not, and the wait for it can take milliseconds. So after
// some jobs in a row that gained nothing, the next ones run alone.
class Sharing {
public:
    Sharing(int most_threads, double products) : is_brief_(products < kMostBriefProducts) {
        threads_ = int(std::clamp(products / kFewestThreadProducts, 1.0, double(most_threads)));
        if (is_brief_ && threads_ > 1 && jobs_alone_ > 0) --jobs_alone_, threads_ = 1;
    }

    int threads() const { return threads_; }

    template <class Workspace, class Run>
    void run(Index tasks, const Run& run) const {
        if (!is_brief_ || threads_ == 1) return run_tasks<Workspace>(tasks, threads_, run);
        std::atomic<Index> busy{0};
        const Index start = nanoseconds();
        run_tasks<Workspace>(tasks, threads_, [&](Index task, Workspace& workspace) {
            const Index begun = nanoseconds();
            run(task, workspace);
            busy += nanoseconds() - begun;
        });
        const Index lost = nanoseconds() - start - busy;
        losses_ = lost > 0 ? losses_ + 1 : 0;
        if (losses_ >= kLossesInARow || lost > kLongestWait) losses_ = 0, jobs_alone_ = kJobsAlone;
    }

private:
    static constexpr double kFewestThreadProducts = 1 << 18, kMostBriefProducts = 1 << 24;
    static constexpr int kLossesInARow = 3, kJobsAlone = 64;
    static constexpr Index kLongestWait = 1'000'000;

    static Index nanoseconds() {
        const auto now = std::chrono::steady_clock::now().time_since_epoch();
        return std::chrono::duration_cast<std::chrono::nanoseconds>(now).count();
    }

    static inline std::atomic<int> losses_{0}, jobs_alone_{0};
    const bool is_brief_;
    int threads_;
};

}  // namespace torchls
