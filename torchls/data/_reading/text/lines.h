// Splits quote-free delimited text and converts its plainest cells, several times faster than a
// general CSV parser. It judges nothing: what it does not recognise, it hands back.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "cells.h"

constexpr int64_t irregular_line = -1;
constexpr int64_t unreadable_column(size_t column) { return -2 - int64_t(column); }
constexpr int32_t short_cell = 16;  // and the spare bytes after a text column

struct Column {
    char kind;
    char* data;        // an int64, a float or an int32 offset for each row
    char* characters;  // of a text column
};

// Whole lines, few enough for the L1 cache. Their cells are found first and then converted column
// by column, in loops whose turns do not wait for each other.
class Piece {
public:
    Piece(std::string_view delimiter, size_t width) : delimiter_(delimiter), width_(width) {}

    // Appends each row's line number to `lines`. False if a line has another width, or no room.
    [[gnu::noinline]] bool split(std::string_view text, int64_t* lines, int64_t room) {
        text_.assign(text).append(padding, '\0');
        size_t count = find_marks(text.size());
        if (delimiter_.size() > 1) count = without_partial_delimiters(count);
        const char* const characters = text_.data();
        const size_t width = width_;
        int64_t line = line_;
        int64_t rows = 0;
        rows_.resize(count / width);
        const int32_t** const firsts = rows_.data();
        for (const int32_t *end = ends_.data() + 1, *last = end + count; end != last; ++line) {
            if (characters[*end] == '\n' && *end == end[-1] + 1) {
                ++end;
                continue;
            }
            const int32_t* const first = end;
            while (characters[*end++] != '\n') {
            }
            if (size_t(end - first) != width || rows == room) return false;
            lines[rows] = line;
            firsts[rows++] = first;
        }
        rows_.resize(size_t(rows));
        line_ = line;
        return true;
    }

    int64_t rows() const { return int64_t(rows_.size()); }

    // Calls read(cell, row) down a column, until it returns false. Inlined, it runs out of
    // registers.
    template <class Read>
    [[gnu::noinline]] bool read_column(size_t column, Read read) const {
        const int32_t gap = column ? int32_t(delimiter_.size()) : 1;
        const char* const characters = text_.data();
        int64_t row = 0;
        for (const int32_t* first : rows_) {
            const int32_t start = (first - 1)[column] + gap;
            if (!read(Cell{characters + start, first[column] - start}, row++)) return false;
        }
        return true;
    }

private:
    static constexpr size_t padding = 64;  // lets whole words and vectors be read anywhere

    // Lists every line feed and every first character of a delimiter, after a leading -1.
    size_t find_marks(size_t size) {
        if (ends_.size() <= size) ends_.resize(size + 1);
        int32_t* end = ends_.data();
        *end++ = -1;
        for (size_t start = 0; start < size; start += padding) {
            for (uint64_t marks = marks_at(text_.data() + start); marks; marks &= marks - 1) {
                *end++ = int32_t(start) + __builtin_ctzll(marks);
            }
        }
        return size_t(end - ends_.data()) - 1;
    }

    uint64_t marks_at(const char* at) const {
        uint64_t marks = 0;
#ifdef __SSE2__
        const __m128i feeds = _mm_set1_epi8('\n'), delimiters = _mm_set1_epi8(delimiter_[0]);
        for (int n = 0; n < 64; n += 16) {
            const __m128i bytes = _mm_loadu_si128(reinterpret_cast<const __m128i*>(at + n));
            const __m128i found = _mm_cmpeq_epi8(bytes, feeds) | _mm_cmpeq_epi8(bytes, delimiters);
            marks |= uint64_t(_mm_movemask_epi8(found)) << n;
        }
#else
        for (int n = 0; n < 64; ++n)
            marks |= uint64_t(at[n] == '\n' || at[n] == delimiter_[0]) << n;
#endif
        return marks;
    }

    size_t without_partial_delimiters(size_t count) {
        size_t kept = 0, free_from = 0;
        for (size_t n = 1; n <= count; ++n) {
            const size_t at = size_t(ends_[n]);
            if (text_[at] != '\n') {
                if (at < free_from || text_.compare(at, delimiter_.size(), delimiter_)) continue;
                free_from = at + delimiter_.size();
            }
            ends_[++kept] = ends_[n];
        }
        return kept;
    }

    const std::string_view delimiter_;
    const size_t width_;
    int64_t line_ = 0;
    std::string text_;
    std::vector<int32_t> ends_;         // of the cells
    std::vector<const int32_t*> rows_;  // the end of each row's first cell
};

inline bool convert(const Piece& piece, size_t number, Column& column, int64_t first_row,
                    KnownValues& known) {
    const auto integers = [&] { return reinterpret_cast<int64_t*>(column.data) + first_row; };
    switch (column.kind) {
        case 'i':
            return piece.read_column(number, [ids = integers()](Cell cell, int64_t row) {
                return read_id(cell, ids[row]);
            });
        case 't':
            return piece.read_column(number, [times = integers()](Cell cell, int64_t row) {
                return read_time(cell, times[row]);
            });
        case 'v': {
            float* values = reinterpret_cast<float*>(column.data) + first_row;
            return piece.read_column(number, [values, &known](Cell cell, int64_t row) {
                return known.read(cell, values[row]);
            });
        }
        case 's': {
            int32_t* offsets = reinterpret_cast<int32_t*>(column.data) + first_row;
            return piece.read_column(number, [&](Cell cell, int64_t row) {
                char* const place = column.characters + offsets[row];
                std::memcpy(place, cell.start, short_cell);  // of a fixed size, it needs no call
                if (cell.size > short_cell) std::memcpy(place, cell.start, size_t(cell.size));
                offsets[row + 1] = offsets[row] + cell.size;
                return true;
            });
        }
    }
    return true;
}

inline int64_t scan_lines(std::string_view text, std::string_view delimiter,
                          std::vector<Column>& columns, int64_t* lines, int64_t capacity) {
    constexpr size_t piece_bytes = 8 << 10;
    Piece piece(delimiter, columns.size());
    KnownValues known;
    int64_t rows = 0;
    while (!text.empty()) {
        const size_t size = text.find('\n', std::min(piece_bytes, text.size() - 1)) + 1;
        if (!piece.split(text.substr(0, size), lines + rows, capacity - rows))
            return irregular_line;
        for (size_t n = 0; n < columns.size(); ++n) {
            if (!convert(piece, n, columns[n], rows, known)) return unreadable_column(n);
        }
        rows += piece.rows();
        text.remove_prefix(size);
    }
    return rows;
}

struct Survey {
    int64_t lines;
    bool is_ascii;
};

inline Survey survey_text(std::string_view text) {
    int64_t lines = 0;
    unsigned char bits = 0;
    for (size_t start = 0; start < text.size(); start += 240) {
        unsigned char feeds = 0;  // a count of one byte lets a vector hold the most
        for (const char character : text.substr(start, 240)) {
            feeds += character == '\n';
            bits |= character;
        }
        lines += feeds;
    }
    return {lines, bits < 128};
}
