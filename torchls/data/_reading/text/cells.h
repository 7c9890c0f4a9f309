// Converts the plainest cells, eight characters at a time. False means "not plain", never "bad".
#pragma once

#include <cstdint>
#include <cstring>

// Eight bytes can be read from any place in a cell, and from its end.
struct Cell {
    const char* start;
    int32_t size;
};

constexpr uint64_t each_byte = 0x0101010101010101;

// The first character is in the lowest byte.
inline uint64_t load_word(const char* at) {
    uint64_t word;
    std::memcpy(&word, at, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

// The number that a word's first 1 to 8 characters spell, if all of them are digits.
inline bool read_digits(uint64_t word, int count, uint64_t& number) {
    uint64_t digits = (word ^ '0' * each_byte) << (64 - 8 * count);
    if ((digits | (digits + (127 - 9) * each_byte)) & 128 * each_byte) return false;
    digits = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FF;  // pairs, then fours, then all
    digits = (digits * 100 + (digits >> 16)) & 0x0000FFFF0000FFFF;
    number = (digits * 10000 + (digits >> 32)) & 0xFFFFFFFF;
    return true;
}

// 1 to 18 digits, which always fit 64 bits.
inline bool read_integer(Cell cell, int64_t& integer) {
    uint64_t number, eight;
    if (cell.size >= 1 && cell.size <= 8) {
        if (!read_digits(load_word(cell.start), cell.size, number)) return false;
    } else if (cell.size > 8 && cell.size <= 18) {
        const int leading = (cell.size - 1) % 8 + 1;
        if (!read_digits(load_word(cell.start), leading, number)) return false;
        for (int at = leading; at < cell.size; at += 8) {
            if (!read_digits(load_word(cell.start + at), 8, eight)) return false;
            number = number * 100'000'000 + eight;
        }
    } else {
        return false;
    }
    integer = int64_t(number);
    return true;
}

// Only the spelling that the integer would be given back in: 7, but not 007 or +7.
inline bool read_id(Cell cell, int64_t& id) {
    return read_integer(cell, id) && (*cell.start != '0' || cell.size == 1);
}

// All digits of 12.5 as 125, and how many follow the point.
inline bool read_decimal(Cell cell, int64_t& digits, int& decimals) {
    const auto* point = static_cast<const char*>(std::memchr(cell.start, '.', size_t(cell.size)));
    decimals = point ? int(cell.start + cell.size - point) - 1 : 0;
    if (cell.size - !!point > 15) return false;  // a double holds 15 digits exactly
    int64_t fraction = 0;
    if (!read_integer({cell.start, cell.size - !!point - decimals}, digits)) return false;
    if (decimals && !read_integer({point + 1, decimals}, fraction)) return false;
    for (int n = 0; n < decimals; ++n) digits *= 10;
    digits += fraction;
    return true;
}

inline bool read_value(Cell cell, float& value) {
    static constexpr double powers_of_ten[] = {1,   1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                               1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    const bool negative = *cell.start == '-';
    cell = {cell.start + negative, cell.size - negative};
    int64_t digits;
    int decimals;
    if (!read_decimal(cell, digits, decimals)) return false;
    const double size = double(digits) / powers_of_ten[decimals];
    value = float(negative ? -size : size);
    return true;
}

// Ratings have few spellings, so each short one is converted once.
class KnownValues {
public:
    bool read(Cell cell, float& value) {
        if (cell.size < 1 || cell.size > 7) return read_value(cell, value);
        const uint64_t spelling =
            load_word(cell.start) << (64 - 8 * cell.size) | uint64_t(cell.size);
        Entry& entry = entries_[(spelling ^ spelling >> 32) * 0x9E3779B97F4A7C15 >> 56];
        if (entry.spelling != spelling) {
            if (!read_value(cell, entry.value)) return false;
            entry.spelling = spelling;
        }
        value = entry.value;
        return true;
    }

private:
    struct Entry {
        uint64_t spelling = 0;
        float value = 0;
    } entries_[256];
};

// A whole number, or a date as 2005-12-31.
inline bool read_time(Cell cell, int64_t& seconds) {
    static constexpr int days_before[] = {0,   31,  59,  90,  120, 151, 181,
                                          212, 243, 273, 304, 334, 365};
    if (cell.start[4] != '-' || cell.size != 10) return read_integer(cell, seconds);
    int64_t year, month, day;
    if (!read_integer({cell.start, 4}, year) || !read_integer({cell.start + 5, 2}, month) ||
        cell.start[7] != '-' || !read_integer({cell.start + 8, 2}, day)) {
        return false;
    }
    if (year < 1 || month < 1 || month > 12 || day < 1) return false;
    const bool leap = (year % 4 == 0) & (year % 100 != 0 || year % 400 == 0);
    if (day > days_before[month] - days_before[month - 1] + (leap & (month == 2))) return false;
    const int64_t past = year - 1, days_before_1970 = 719162;
    const int64_t days = 365 * past + past / 4 - past / 100 + past / 400 + days_before[month - 1] +
                         (leap & (month > 2)) + day - 1;
    seconds = 86400 * (days - days_before_1970);
    return true;
}
