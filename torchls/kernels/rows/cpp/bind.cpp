// Checks the arguments of solve_rows, and shares its rows out among threads.
#include <numeric>

#include "binding.h"
#include "problem.h"
#include "threads.h"

namespace torchls {
namespace {

// Conjugate gradients read a row's factors once a step. Rows whose factors overflow the L2 cache,
// or that share many of them, are quicker when taken together.
template <class T>
bool is_long(const RowProblem<T>& problem, Index row) {
    constexpr Index kCachedBytes = 512 << 10, kShortest = 256, kSparsest = 100;
    const Index length = problem.length(row);
    return problem.cg_steps && length > kShortest &&
           (length * problem.row_bytes() > kCachedBytes ||
            length > problem.num_columns / kSparsest);
}

// Appends runs of `rows` with about `work` entries each.
template <class T>
void cut(const RowProblem<T>& problem, RowList rows, Index work, std::vector<RowList>& tasks) {
    constexpr Index kEntriesPerRowOverhead = 32;
    const Index most_rows = rows.way == Way::kTogether ? (1 << 17) / problem.width + 1 : work;
    Index taken = 0;
    for (const Index* row = rows.first; row != rows.last;) {
        taken += problem.length(*row++) + kEntriesPerRowOverhead;
        if (taken >= work || row - rows.first >= most_rows || row == rows.last) {
            tasks.push_back({std::exchange(rows.first, row), row, rows.way});
            taken = 0;
        }
    }
}

// Large groups of long rows go first, and small runs of the others even out the threads' loads.
template <class T>
std::vector<RowList> plan(const RowProblem<T>& problem, std::vector<Index>& rows, int threads) {
    constexpr Index kEntriesPerRun = 1 << 14;
    std::iota(rows.begin(), rows.end(), 0);
    const auto is_long_row = [&](Index row) { return is_long(problem, row); };
    const auto is_primal = [&](Index row) {
        return !problem.exact_length || problem.length(row) > problem.exact_length;
    };
    Index* const last = rows.data() + rows.size();
    Index* const first_dual = std::stable_partition(rows.data(), last, is_primal);
    Index* const first_short = std::stable_partition(rows.data(), first_dual, is_long_row);
    Index long_entries = 0;
    for (const Index* row = rows.data(); row != first_short; ++row) {
        long_entries += problem.length(*row);
    }
    std::vector<RowList> tasks;
    cut(problem, {rows.data(), first_short, Way::kTogether}, long_entries / (2 * threads), tasks);
    cut(problem, {first_short, first_dual, Way::kAlone}, kEntriesPerRun, tasks);
    cut(problem, {first_dual, last, Way::kDual}, kEntriesPerRun, tasks);
    return tasks;
}

template <class T>
void solve_rows_as(const Arguments& arguments, const Buffer& factors) {
    const InstructionSet& instruction_set = arguments.instruction_set();
    const Buffer offsets = arguments.buffer("offsets"), columns = arguments.buffer("columns"),
                 values = arguments.buffer("values"), fixed = arguments.buffer("fixed"),
                 fixed_biases = arguments.buffer("fixed_biases"),
                 shared_gram = arguments.buffer("shared_gram"), noise = arguments.buffer("noise"),
                 biases = arguments.buffer("biases"), errors = arguments.buffer("errors"),
                 centers = arguments.buffer("centers"), unsolved = arguments.buffer("unsolved"),
                 weights = arguments.buffer("weights"),
                 row_weights = arguments.buffer("row_weights"),
                 column_weights = arguments.buffer("column_weights"),
                 gram_diagonal = arguments.buffer("gram_diagonal");
    const bool implicit = shared_gram.given() || gram_diagonal.given();
    const Index rows = factors.size(0), rank = factors.size(1), table_rows = fixed.size(0);
    const Index num_columns = implicit ? table_rows : table_rows - 1;
    const Index lanes = instruction_set.vector_bytes / sizeof(T);
    require(rank > 0 && rank <= 1 << 20, "the rank must be from 1 to 2^20");
    require(table_rows > 0 && num_columns < Index(1) << 31, "fixed must have 1 to 2^31 rows");

    RowProblem<T> problem;
    problem.entries = columns.size(0);
    problem.num_columns = num_columns;
    problem.rank = rank;
    problem.width = (rank + lanes - 1) / lanes * lanes;
    problem.offsets = offsets.data<const Index>({rows + 1});
    problem.columns = columns.data<const std::int32_t>({problem.entries});
    problem.values = values.data<const T>({problem.entries});
    problem.fixed = fixed.data<const T>({table_rows, problem.width});
    problem.fixed_biases = fixed_biases.data_or_null<const T>({table_rows});
    problem.shared_gram = shared_gram.data_or_null<const T>({problem.width, problem.width});
    problem.gram_diagonal = gram_diagonal.data_or_null<const T>({problem.width});
    problem.weights = weights.data_or_null<const T>({problem.entries});
    problem.row_weights = row_weights.data_or_null<const T>({rows});
    problem.column_weights = column_weights.data_or_null<const T>({table_rows});
    problem.noise = noise.data_or_null<const T>({rows, 1 + rank});
    problem.centers = centers.data_or_null<const T>({rows, 1 + rank});
    problem.padding = table_rows - 1;
    problem.implicit = implicit;
    problem.weighted = weights.given() || row_weights.given() || column_weights.given();
    problem.nonnegative = arguments.count("nonnegative");
    problem.exact_length = arguments.count("exact_length");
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
    require(!problem.noise || problem.centers, "noise needs centers");
    require(problem.cg_steps + problem.nonnegative == 0 || !problem.noise,
            "noise needs the exact solver, without bounds");
    require(!(problem.nonnegative && problem.cg_steps), "nonnegative needs the exact solver");
    require(!(implicit && problem.biases), "implicit feedback has no biases");
    require(!problem.gram_diagonal || problem.cg_steps, "gram_diagonal needs cg_steps");
    require(problem.exact_length <= (problem.gram_diagonal ? 1 << 12 : 0),
            "exact_length needs gram_diagonal, and is at most 4096");
    require_ascending(problem.offsets, rows, problem.entries);
    const int threads = std::clamp(arguments.count("threads"), 1, 1 << 16);

    const WithoutGil released;
    std::vector<Index> order(rows);
    const std::vector<RowList> tasks = plan(problem, order, threads);
    run_tasks<Scratch>(tasks.size(), threads, [&](Index task, Scratch& scratch) {
        for (const Index row : tasks[task]) {
            const std::int32_t* first = problem.columns + problem.offsets[row];
            require_below(first, problem.length(row), num_columns, "columns");
        }
        instruction_set.kernels<T>().solve_rows(problem, tasks[task], scratch);
    });
}

void bind_solve_rows(const Arguments& arguments) {
    const Buffer factors = arguments.buffer("factors");
    if (factors.holds<double>()) {
        solve_rows_as<double>(arguments, factors);
    } else {
        solve_rows_as<float>(arguments, factors);
    }
}

}  // namespace

TORCHLS_MODULE(method<bind_solve_rows>("solve_rows", "Solve each sparse row's problem, in place."))

}  // namespace torchls
