// Checks the arguments of the dense products, and shares their work out among threads.
#include "binding.h"
#include "problem.h"
#include "threads.h"

namespace torchls {
namespace {

// Each of the totals takes an equal share of the table's rows.
template <class T>
void add_grams_as(const Arguments& arguments, const Buffer& table_buffer) {
    const Kernels<T>& kernels = arguments.instruction_set().kernels<T>();
    const Buffer totals_buffer = arguments.buffer("totals");
    const Index rows = table_buffer.size(0), width = table_buffer.size(1),
                parts = totals_buffer.size(0);
    const T* const table = table_buffer.data<const T>({rows, width});
    T* const totals = totals_buffer.data<T>({parts, width, width});
    const T sign = arguments.number("sign");
    const int threads = arguments.count("threads");

    const WithoutGil released;
    std::vector<GramSquare<T>> squares;
    for (Index left = (width - 1) / kSquareSide * kSquareSide; left >= 0; left -= kSquareSide) {
        for (Index top = 0; top <= left; top += kSquareSide) {
            for (Index part = 0; part < parts; ++part) {
                const Index start = rows * part / parts, stop = rows * (part + 1) / parts;
                squares.push_back({totals + part * width * width, table + start * width,
                                   stop - start, width, top, left, sign});
            }
        }
    }
    run_tasks<Scratch>(squares.size(), threads, [&](Index task, Scratch& scratch) {
        kernels.add_gram(squares[task], scratch);
    });
}

template <class T>
void multiply_rows_as(const Arguments& arguments, const Buffer& table_buffer) {
    const Kernels<T>& kernels = arguments.instruction_set().kernels<T>();
    const Buffer matrix_buffer = arguments.buffer("matrix"), rows_buffer = arguments.buffer("rows");
    const Index length = table_buffer.size(0), width = table_buffer.size(1),
                count = rows_buffer.size(0);
    T* const table = table_buffer.data<T>({length, width});
    const T* const matrix = matrix_buffer.data<const T>({width, width});
    const Index* const rows = rows_buffer.data<const Index>({count});
    require(std::all_of(rows, rows + count, [&](Index row) { return row >= 0 && row < length; }),
            "rows hold an index out of range");
    const int threads = arguments.count("threads");

    const WithoutGil released;
    Scratch packed;
    const T* const panels = kernels.pack(matrix, width, packed);
    const Index blocks = (count + kBlockRows - 1) / kBlockRows;
    run_tasks<Scratch>(blocks, threads, [&](Index block, Scratch& scratch) {
        const Index start = block * kBlockRows;
        kernels.multiply_rows(
            {table, rows + start, std::min(kBlockRows, count - start), width, panels}, scratch);
    });
}

void bind_add_grams(const Arguments& arguments) {
    const Buffer table = arguments.buffer("table");
    (table.holds<double>() ? add_grams_as<double> : add_grams_as<float>)(arguments, table);
}

void bind_multiply_rows(const Arguments& arguments) {
    const Buffer table = arguments.buffer("table");
    (table.holds<double>() ? multiply_rows_as<double> : multiply_rows_as<float>)(arguments, table);
}

}  // namespace

TORCHLS_MODULE(method<bind_add_grams>("add_grams", "Add the Gram matrices of a table's parts."),
               method<bind_multiply_rows>("multiply_rows", "Multiply rows by a matrix, in place."))

}  // namespace torchls
