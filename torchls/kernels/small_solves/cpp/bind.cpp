// Checks the arrays of a batch of small systems, and shares its members out among threads.
#include "binding.h"
#include "problem.h"
#include "threads.h"

namespace torchls {
namespace {

// Less work than this, in multiplications, does not pay for waking a thread.
constexpr Index kWorkPerTask = 1 << 17;

template <class T>
void solve_as(const Arguments& arguments, const Buffer& matrices) {
    const Buffer ridges = arguments.buffer("ridges"), solved = arguments.buffer("solved");
    const Buffer inverses = arguments.buffer("inverses");
    const Buffer conditions = arguments.buffer("conditions");
    const Buffer b = arguments.buffer("b"), c = arguments.buffer("c");
    const Buffer r = arguments.buffer("r"), x = arguments.buffer("x");

    Systems<T> s;
    const Index count = matrices.size(0);
    s.transposed = arguments.count("transposed");
    s.rows = matrices.size(s.transposed ? 2 : 1);
    s.columns = matrices.size(s.transposed ? 1 : 2);
    s.sides = b.given() ? b.size(2) : c.given() ? c.size(2) : 0;
    require(s.rows > 0 && s.columns > 0, "matrices are empty");
    s.matrices = matrices.data<const T>({count, Buffer::kAny, Buffer::kAny});
    s.ridges = ridges.data_or_null<const T>({count});
    s.ridge = T(arguments.number("ridge"));
    s.cutoff = arguments.number("cutoff");
    s.precise = arguments.count("precise");
    s.inverses = inverses.data_or_null<double>({count, s.columns, s.columns});
    s.conditions = conditions.data_or_null<double>({count});
    s.factored = s.inverses && s.sides > 0;
    require(!s.factored || s.conditions, "inverses need conditions");
    s.b = b.data_or_null<const T>({count, s.rows, s.sides});
    s.c = c.data_or_null<const T>({count, s.columns, s.sides});
    s.r = r.data_or_null<T>({count, s.rows, s.sides});
    s.x = x.data_or_null<T>({count, s.columns, s.sides});
    s.solved = solved.data<bool>({count});

    const Index work = s.height() * s.width() * (s.width() + 4 * s.sides);
    const Index per_task = std::max<Index>(kWorkPerTask / work, 1);
    const Index tasks = (count + per_task - 1) / per_task;
    const int threads = std::max<Index>(std::min<Index>(arguments.count("threads"), tasks), 1);
    const auto kernel = arguments.instruction_set().kernels<T>().solve;

    // Kept from call to call: fresh pages would cost more than the solve.
    static thread_local Scratch scratch;
    const auto workspaces =
        static_cast<double*>(scratch.reserve(threads * s.workspace() * sizeof(double)));
    const WithoutGil unlocked;
    std::atomic<Index> next_thread{0}, next_member{0};
    // Not run_tasks, which would take denormal entries for zeros.
    run_on_threads(threads, [&] {
        double* const workspace = workspaces + next_thread++ * s.workspace();
        for (Index first; (first = next_member.fetch_add(per_task)) < count;) {
            kernel(s, first, std::min(first + per_task, count), workspace);
        }
    });
}

void bind_solve(const Arguments& arguments) {
    const Buffer matrices = arguments.buffer("matrices");
    (matrices.holds<double>() ? solve_as<double> : solve_as<float>)(arguments, matrices);
}

}  // namespace

TORCHLS_MODULE(method<bind_solve>("solve", "Factor a batch of small systems, solve them, or both."))

}  // namespace torchls
