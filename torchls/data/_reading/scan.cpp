// Splits quote-free delimited text and converts its plainest cells in one pass, several times
// faster than a general CSV parser. It judges nothing: what it does not recognise, it hands back.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <cstdint>
#include <cstring>
#include <new>
#include <string_view>
#include <vector>

namespace {

constexpr Py_ssize_t irregular_line = -1;
constexpr Py_ssize_t unreadable_column(size_t column) { return -2 - Py_ssize_t(column); }

struct Column {
    char kind;
    char* data;        // an int64, a float or an int32 offset for each row
    char* characters;  // of a text column
    int32_t used;
};

// The text ends in a line feed, which stops every loop below. Each reader moves `at` past its cell.

bool is_digit(char c) { return c >= '0' && c <= '9'; }

// Appends digits to `number`, and counts them.
inline int read_digits(const char*& at, uint64_t& number) {
    const char* start = at;
    for (; is_digit(*at); ++at) number = 10 * number + uint64_t(*at - '0');
    return int(at - start);
}

// Takes up to eight digits at once, because a loop's end is mispredicted when lengths vary.
inline int read_integer(const char*& at, const char* end, uint64_t& number) {
    number = 0;
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    if (end - at > 8) {
        uint64_t bytes;
        std::memcpy(&bytes, at, 8);
        bytes ^= 0x3030303030303030;  // digits become 0 to 9
        const uint64_t others = (bytes | (bytes + 0x7676767676767676)) & 0x8080808080808080;
        const int digits = others ? __builtin_ctzll(others) / 8 : 8;
        if (digits == 0) return 0;
        bytes <<= 64 - 8 * digits;
        bytes = (bytes * 10 + (bytes >> 8)) & 0x00FF00FF00FF00FF;  // pairs, then fours, then all
        bytes = (bytes * 100 + (bytes >> 16)) & 0x0000FFFF0000FFFF;
        number = (bytes * 10000 + (bytes >> 32)) & 0xFFFFFFFF;
        at += digits;
        return digits + read_digits(at, number);
    }
#endif
    return read_digits(at, number);
}

// Only the spelling that the integer would be given back in: 7, but not 007 or +7.
inline bool read_id(const char*& at, const char* end, int64_t& id) {
    const bool zero_first = *at == '0';
    uint64_t number;
    const int digits = read_integer(at, end, number);
    id = int64_t(number);
    return digits == 1 || (digits > 1 && digits <= 18 && !zero_first);
}

inline bool read_value(const char*& at, float& value) {
    static constexpr double powers_of_ten[] = {1,   1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                               1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    const bool negative = *at == '-';
    at += negative;
    uint64_t number = 0;
    const int whole = read_digits(at, number);
    const int decimals = *at == '.' ? read_digits(++at, number) : 0;
    if (whole == 0 || whole + decimals > 15) return false;  // a double holds 15 digits exactly
    const double size = double(int64_t(number)) / powers_of_ten[decimals];
    value = float(negative ? -size : size);
    return true;
}

// A whole number, or a date as 2005-12-31.
inline bool read_time(const char*& at, const char* end, int64_t& seconds) {
    static constexpr int days_before[] = {0,   31,  59,  90,  120, 151, 181,
                                          212, 243, 273, 304, 334, 365};
    uint64_t year = 0, month = 0, day = 0;
    const int digits = read_integer(at, end, year);
    seconds = int64_t(year);
    if (*at != '-') return digits >= 1 && digits <= 18;
    if (digits != 4 || read_digits(++at, month) != 2 || *at != '-') return false;
    if (read_digits(++at, day) != 2 || year < 1 || month < 1 || month > 12 || day < 1) return false;
    const bool leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    if (int(day) > days_before[month] - days_before[month - 1] + (leap && month == 2)) return false;
    const int64_t past = int64_t(year) - 1, days_before_1970 = 719162;
    const int64_t days = 365 * past + past / 4 - past / 100 + past / 400 + days_before[month - 1] +
                         (leap && month > 2) + int64_t(day) - 1;
    seconds = 86400 * (days - days_before_1970);
    return true;
}

inline bool is_at(const char* at, std::string_view delimiter) {
    if (*at != delimiter[0]) return false;
    for (size_t n = 1; n < delimiter.size(); ++n) {
        if (at[n] != delimiter[n]) return false;
    }
    return true;
}

inline bool read_cell(const char*& at, const char* end, Column& column, Py_ssize_t row,
                      std::string_view delimiter) {
    switch (column.kind) {
        case 'i': return read_id(at, end, reinterpret_cast<int64_t*>(column.data)[row]);
        case 'v': return read_value(at, reinterpret_cast<float*>(column.data)[row]);
        case 't': return read_time(at, end, reinterpret_cast<int64_t*>(column.data)[row]);
    }
    const char* start = at;
    while (*at != '\n' && !is_at(at, delimiter)) ++at;
    if (column.kind == 's') {
        std::memcpy(column.characters + column.used, start, size_t(at - start));
        column.used += int32_t(at - start);
        reinterpret_cast<int32_t*>(column.data)[row + 1] = column.used;
    }
    return true;
}

Py_ssize_t scan_lines(std::string_view text, std::string_view delimiter,
                      std::vector<Column>& columns, int64_t* lines, Py_ssize_t capacity) {
    Py_ssize_t row = 0, line = 0;
    const char* const end = text.data() + text.size();
    const size_t width = columns.size();
    for (const char* at = text.data(); at != end; ++at, ++line) {
        if (*at == '\n') continue;
        if (row == capacity) return irregular_line;
        for (size_t n = 0; n < width; ++n) {
            if (!read_cell(at, end, columns[n], row, delimiter)) return unreadable_column(n);
            const bool ends_line = *at == '\n';
            if (!ends_line && !is_at(at, delimiter)) return unreadable_column(n);
            if (ends_line != (n + 1 == width)) return irregular_line;
            if (!ends_line) at += delimiter.size();
        }
        lines[row++] = line;
    }
    return row;
}

// Writable buffers, each checked for its size and held until the call ends.
struct Buffers {
    std::vector<Py_buffer> views;

    ~Buffers() {
        for (Py_buffer& view : views) PyBuffer_Release(&view);
    }

    char* take(PyObject* object, Py_ssize_t bytes) {
        Py_buffer& view = views.emplace_back();
        if (!object || PyObject_GetBuffer(object, &view, PyBUF_WRITABLE) != 0) return nullptr;
        if (view.len >= bytes && uintptr_t(view.buf) % 8 == 0) return static_cast<char*>(view.buf);
        PyErr_SetString(PyExc_ValueError, "an output is too small, or not aligned");
        return nullptr;
    }
};

PyObject* scan(PyObject*, PyObject* arguments) try {
    const char *text, *delimiter, *kinds;
    Py_ssize_t size, capacity, next = 0;
    PyObject* outputs;
    if (!PyArg_ParseTuple(arguments, "y#yynO!", &text, &size, &delimiter, &kinds, &capacity,
                          &PyList_Type, &outputs)) {
        return nullptr;
    }
    if (size == 0 || size > INT32_MAX || text[size - 1] != '\n' || capacity < 0 ||
        capacity > size || !*kinds || !*delimiter || std::strchr(delimiter, '\n')) {
        return PyErr_Format(PyExc_ValueError, "scan needs whole lines, a delimiter and columns");
    }
    Buffers buffers;
    const auto take = [&](Py_ssize_t bytes) {
        return buffers.take(PyList_GetItem(outputs, next++), bytes);
    };
    char* lines = take(8 * capacity);
    if (!lines) return nullptr;
    std::vector<Column> columns;
    for (const char kind : std::string_view(kinds)) {
        Column column{kind, nullptr, nullptr, 0};
        const Py_ssize_t bytes = (kind == 'i' || kind == 't' ? 8 : 4) * (capacity + 1);
        if (kind != '-' && !(column.data = take(bytes))) return nullptr;
        if (kind == 's' && !(column.characters = take(size))) return nullptr;
        if (kind == 's') *reinterpret_cast<int32_t*>(column.data) = 0;
        columns.push_back(column);
    }
    PyThreadState* thread = PyEval_SaveThread();
    const Py_ssize_t result = scan_lines({text, size_t(size)}, delimiter, columns,
                                         reinterpret_cast<int64_t*>(lines), capacity);
    PyEval_RestoreThread(thread);
    return PyLong_FromSsize_t(result);
} catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
}

PyMethodDef methods[] = {{"scan", scan, METH_VARARGS, "See _scan.pyi."}, {}};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_scan", "The native line scanner.", 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__scan() { return PyModule_Create(&module); }
