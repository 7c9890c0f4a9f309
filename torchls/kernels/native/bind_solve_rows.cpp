// Checks the arguments of solve_rows, and shares its rows out among threads.
#include "binding.h"
#include "threads.h"

namespace torchls {
namespace {

// Cuts the rows into runs of about equal work, and returns where each starts, then the end.
std::vector<Index> task_bounds(const Index* offsets, Index rows) {
    constexpr Index kEntriesPerTask = 1 << 14, kEntriesPerRowOverhead = 32;
    std::vector<Index> bounds{0};
    for (Index row = 1; row <= rows; ++row) {
        const Index start = bounds.back();
        const Index work = offsets[row] - offsets[start] + (row - start) * kEntriesPerRowOverhead;
        if (work >= kEntriesPerTask || row == rows) bounds.push_back(row);
    }
    return bounds;
}

template <class T>
void solve_rows_as(const Arguments& arguments, const Buffer& factors) {
    const InstructionSet& instruction_set = arguments.instruction_set();
    const Buffer offsets = arguments.buffer("offsets"), columns = arguments.buffer("columns"),
                 values = arguments.buffer("values"), fixed = arguments.buffer("fixed"),
                 fixed_biases = arguments.buffer("fixed_biases"),
                 shared_gram = arguments.buffer("shared_gram"), noise = arguments.buffer("noise"),
                 biases = arguments.buffer("biases"), errors = arguments.buffer("errors"),
                 centers = arguments.buffer("centers"), unsolved = arguments.buffer("unsolved");
    const Index rows = factors.size(0), rank = factors.size(1), num_columns = fixed.size(0);
    const Index lanes = instruction_set.vector_bytes / sizeof(T);
    require(rank > 0 && rank <= 1 << 20, "the rank must be from 1 to 2^20");

    RowProblem<T> problem;
    problem.entries = columns.size(0);
    problem.rank = rank;
    problem.width = (rank + lanes - 1) / lanes * lanes;
    problem.offsets = offsets.data<const Index>({rows + 1});
    problem.columns = columns.data<const std::int32_t>({problem.entries});
    problem.values = values.data<const T>({problem.entries});
    problem.fixed = fixed.data<const T>({num_columns, problem.width});
    problem.fixed_biases = fixed_biases.data_or_null<const T>({num_columns});
    problem.shared_gram = shared_gram.data_or_null<const T>({problem.width, problem.width});
    problem.noise = noise.data_or_null<const T>({rows, 1 + rank});
    problem.centers = noise.given() ? centers.data<const T>({rows, 1 + rank}) : nullptr;
    problem.shift = arguments.number("shift");
    problem.scale = arguments.number("scale");
    problem.penalty = arguments.number("penalty");
    problem.penalty_per_entry = arguments.number("penalty_per_entry");
    problem.bias_penalty = arguments.number("bias_penalty");
    problem.pivot_floor = arguments.number("pivot_floor");
    problem.cg_steps = arguments.count("cg_steps");
    problem.factors = factors.data<T>({rows, rank});
    problem.biases = biases.data_or_null<T>({rows});
    problem.errors = errors.data<T>({rows});
    problem.unsolved = unsolved.data<bool>({rows});
    require(!(problem.noise && problem.cg_steps), "noise needs the exact solver");
    require(!(problem.shared_gram && problem.biases), "implicit feedback has no biases");
    require_ascending(problem.offsets, rows, problem.entries);
    const int threads = arguments.count("threads");

    const WithoutGil released;
    const std::vector<Index> bounds = task_bounds(problem.offsets, rows);
    run_tasks<RowScratch<T>>(bounds.size() - 1, threads, [&](Index task, RowScratch<T>& scratch) {
        const Index begin = bounds[task], end = bounds[task + 1], first = problem.offsets[begin];
        require_below(problem.columns + first, problem.offsets[end] - first, num_columns, "columns");
        instruction_set.kernels<T>().solve_rows(problem, begin, end, scratch);
    });
}

}  // namespace

void bind_solve_rows(const Arguments& arguments) {
    const Buffer factors = arguments.buffer("factors");
    if (factors.holds<double>()) {
        solve_rows_as<double>(arguments, factors);
    } else {
        solve_rows_as<float>(arguments, factors);
    }
}

}  // namespace torchls
