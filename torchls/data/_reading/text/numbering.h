// Gives each distinct text a code, from 0 in the order in which they first come.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <new>
#include <string>
#include <string_view>
#include <vector>

#include "cells.h"

class Numbering {
public:
    explicit Numbering(uint64_t seed) : seed_(seed), slots_(1024) {}

    // Text n lies between offsets n and n + 1. Lists in `firsts` the new ones, and counts them.
    int64_t number(std::string_view text, const int32_t* offsets, int64_t count, int32_t* codes,
                   int32_t* firsts) {
        // The slots of a batch are fetched together, since most lie outside the cache.
        constexpr int64_t batch = 32;
        const int32_t known = count_;
        Slot keys[batch];
        for (int64_t start = 0; start < count; start += batch) {
            const int64_t size = std::min(batch, count - start);
            // A second probe is a mispredicted branch, so a small table stays nearly empty.
            const size_t slots_per_text = slots_.size() < (1 << 16) ? 8 : 2;
            if (slots_per_text * (size_t(count_) + batch) > slots_.size()) grow();
            for (int64_t n = 0; n < size; ++n) {
                keys[n] = key_of(text, offsets[start + n], offsets[start + n + 1]);
                __builtin_prefetch(&slots_[keys[n].hash & (slots_.size() - 1)]);
            }
            for (int64_t n = start; n < start + size; ++n) {
                const int32_t next = count_;
                codes[n] = code_of(keys[n - start], text.data() + offsets[n]);
                if (codes[n] == next) firsts[next - known] = int32_t(n);
            }
        }
        return count_ - known;
    }

private:
    static constexpr int32_t inline_size = 16;

    // Holds a short text whole. Of a longer one, `high` is its place in `long_texts_`.
    struct alignas(32) Slot {
        uint64_t low, high, hash;
        int32_t size, code = -1;
    };

    static uint64_t mix(uint64_t a, uint64_t b) {
        const __uint128_t product = __uint128_t(a ^ 0xA0761D6478BD642F) * (b ^ 0xE7037ED1A0B428DB);
        return uint64_t(product) ^ uint64_t(product >> 64);
    }

    static uint64_t first_bytes(uint64_t word, int32_t count) {
        return count >= 8 ? word : count <= 0 ? 0 : word & ((uint64_t(1) << 8 * count) - 1);
    }

    Slot key_of(std::string_view text, int32_t start, int32_t stop) const {
        const int32_t size = stop - start;
        const char* at = text.data() + start;
        char padded[inline_size] = {};
        if (size_t(start) + inline_size > text.size()) {
            if (size) std::memcpy(padded, at, size_t(size));
            at = padded;
        }
        const uint64_t low = first_bytes(load_word(at), size);
        const uint64_t high = first_bytes(load_word(at + 8), size - 8);
        uint64_t hash = mix(low ^ seed_, high + seed_);
        for (int32_t done = inline_size; done < size; done += 8) {
            hash = mix(hash, load_word(at + std::min(done, size - 8)) + seed_);
        }
        return {low, high, mix(hash, uint64_t(size)), size};
    }

    int32_t code_of(const Slot& key, const char* text) {
        const bool is_long = key.size > inline_size;
        for (size_t place = key.hash;; ++place) {
            Slot& slot = slots_[place & (slots_.size() - 1)];
            if (slot.code < 0) {
                if (count_ == INT32_MAX) throw std::bad_alloc();
                const size_t stored = long_texts_.size();
                if (is_long) long_texts_.append(text, size_t(key.size));
                slot = {key.low, is_long ? stored : key.high, key.hash, key.size, count_};
                return count_++;
            }
            if (slot.hash == key.hash && slot.size == key.size && slot.low == key.low &&
                (is_long ? !std::memcmp(&long_texts_[slot.high], text, size_t(key.size))
                         : slot.high == key.high)) {
                return slot.code;
            }
        }
    }

    void grow() {
        std::vector<Slot> larger(2 * slots_.size());
        for (const Slot& slot : slots_) {
            if (slot.code < 0) continue;
            size_t place = slot.hash;
            while (larger[place & (larger.size() - 1)].code >= 0) ++place;
            larger[place & (larger.size() - 1)] = slot;
        }
        slots_.swap(larger);
    }

    const uint64_t seed_;  // so that no one file collides every time
    int32_t count_ = 0;
    std::vector<Slot> slots_;  // a power of two, at most half full
    std::string long_texts_;
};
