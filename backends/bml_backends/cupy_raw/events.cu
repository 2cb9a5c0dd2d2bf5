// The events of noise and of entrances, with the bits of bml/model/noise.py.

enum { TURNING, SKIPPING, ENTERING };

// What fixes the events of a patch. For each purpose, a cell has one if its number is `below`.
struct Noise {
    uint2 key;
    u64 below[3];
    u32 first_row, rows, word;
};

// Philox 4x32 with ten rounds, of Salmon, Moraes, Dror and Shaw (2011).
INLINE void philox(u32 (&x)[4], uint2 key) {
    UNROLLED (int round = 0; round < 10; round++) {
        u64 a = (u64)0xD2511F53 * x[0], b = (u64)0xCD9E8D57 * x[2];
        x[0] = u32(b >> 32) ^ x[1] ^ key.x, x[1] = u32(b);
        x[2] = u32(a >> 32) ^ x[3] ^ key.y, x[3] = u32(a);
        key.x += 0x9E3779B9, key.y += 0xBB67AE85;
    }
}

// Compares the numbers of one word's cells with a threshold, from the highest binary digit down.
struct Comparison {
    u32 counter, undecided, digits_left, found;

    // Return whether more digits are needed.
    INLINE bool draw_four_digits(uint2 key, u32 row, u64 time) {
        u32 digits[4] = {counter, row, u32(time), u32(time >> 32)};
        philox(digits, key);
        UNROLLED (int k = 0; k < 4; k++) {
            u32 is_one = int(digits_left << k) >> 31;
            found |= undecided & is_one & ~digits[k];
            undecided &= ~(digits[k] ^ is_one);
        }
        counter += 1 << 16, digits_left <<= 4;
        return undecided && digits_left;
    }
};

// Keep those of `cars` that have the event.
// Each lane goes on to its next row when it is ready, so a warp waits only once for a patch.
INLINE void keep_events(const Noise& noise, u32 purpose, u64 time, Rows& cars) {
    u64 below = noise.below[purpose];
    if (below >> 32) return;
    u32 r = 0, row = noise.first_row, first_counter = noise.word + (purpose << 24);
    Comparison cells = {first_counter, cars[0], u32(below), 0};
    ROLLED (; r < ROWS;) {
        if (cells.draw_four_digits(noise.key, row, time)) continue;
        cars[r++] = cells.found, row = row + 1 < noise.rows ? row + 1 : 0;
        cells = {first_counter, cars[r % ROWS], u32(below), 0};
    }
}

// Those of one word's `entrances` that have an event.
INLINE u32 entrance_events(const Noise& noise, u64 time, u32 word, u32 entrances) {
    u64 below = noise.below[ENTERING];
    if (below >> 32) return entrances;
    Comparison cells = {word + (ENTERING << 24), entrances, u32(below), 0};
    ROLLED (; cells.draw_four_digits(noise.key, 0, time););
    return cells.found;
}
