// The rule with noise, on a patch. The events have the bits of bml/model/noise.py.

enum { TURNING, SKIPPING };

// Philox 4x32 with ten rounds, of Salmon, Moraes, Dror and Shaw (2011).
INLINE void philox(u32 (&x)[4], uint2 key) {
    UNROLLED (int round = 0; round < 10; round++) {
        u64 a = (u64)0xD2511F53 * x[0], b = (u64)0xCD9E8D57 * x[2];
        x[0] = u32(b >> 32) ^ x[1] ^ key.x, x[1] = u32(b);
        x[2] = u32(a >> 32) ^ x[3] ^ key.y, x[3] = u32(a);
        key.x += 0x9E3779B9, key.y += 0xBB67AE85;
    }
}

// Keep those of `cars` that have the event. Digits are drawn only while a car is undecided.
// Each lane goes on to its next row when it is ready, so a warp waits only once for a patch.
INLINE void keep_events(const Noise& noise, u32 purpose, u64 time, Rows& cars) {
    u64 below = noise.below[purpose];
    if (below >> 32) return;
    u32 r = 0, row = noise.first_row, first_counter = noise.word + (purpose << 24);
    u32 counter = first_counter, undecided = cars[0], found = 0, digits_left = below;
    ROLLED (; r < ROWS;) {
        u32 digits[4] = {counter, row, u32(time), u32(time >> 32)};
        philox(digits, noise.key);
        UNROLLED (int k = 0; k < 4; k++) {
            u32 is_one = int(digits_left << k) >> 31;
            found |= undecided & is_one & ~digits[k];
            undecided &= ~(digits[k] ^ is_one);
        }
        counter += 1 << 16, digits_left <<= 4;
        if (undecided && digits_left) continue;
        cars[r++] = found, row = row + 1 < noise.rows ? row + 1 : 0;
        counter = first_counter, undecided = cars[r % ROWS];
        found = 0, digits_left = below;
    }
}

// Return the moves. Either species may move, so the threads show their leaving cars as well.
INLINE u32 step(Patch& patch, const Noise& noise, u64 time) {
    bool is_odd = time & 1;
    Rows occupied, unblocked, leaving, h_leaving, v_leaving;
    EACH_ROW occupied[r] = patch.h[r] | patch.v[r];
    patch.show(occupied, occupied);
    if (is_odd) {
        u32 next = patch.below->second[patch.row_below];
        EACH_ROW unblocked[r] = occupied[r] & ~(r + 1 < ROWS ? occupied[r + 1] : next);
        EACH_ROW leaving[r] = patch.v[r] & unblocked[r];
    } else {
        Rows right = patch.right->second;
        EACH_ROW unblocked[r] =
            occupied[r] & ~__funnelshift_r(patch.joined(occupied[r], right[r]), right[r], 1);
        EACH_ROW leaving[r] = patch.h[r] & unblocked[r];
    }

    // Registers cannot be indexed, so the events are worked out where no neighbour is reading.
    auto toggle_events = [&](u32 purpose, const Rows& cars) {
        if (!noise.below[purpose]) return;
        keep_events(noise, purpose, time, patch.own->first = cars);
        Rows events = patch.own->first;
        EACH_ROW leaving[r] ^= events[r];
    };
    toggle_events(TURNING, unblocked);
    toggle_events(SKIPPING, leaving);

    u32 moves = 0;
    EACH_ROW h_leaving[r] = patch.h[r] & leaving[r], v_leaving[r] = patch.v[r] & leaving[r];
    EACH_ROW moves += __popc(leaving[r] & patch.owned[r]);
    patch.show(h_leaving, v_leaving);
    auto move = [&](Rows& cars, const Rows& going, const Rows& above, const Rows& shown_left) {
        if (is_odd) {
            EACH_ROW cars[r] ^= going[r] | (r ? going[r - 1] : above[patch.row_above]);
            return;
        }
        Rows left = shown_left;
        EACH_ROW cars[r] ^=
            going[r] | __funnelshift_l(patch.aligned(left[r]), going[r], 1) & patch.in_use();
    };
    move(patch.h, h_leaving, patch.above->first, patch.left->first);
    move(patch.v, v_leaving, patch.above->second, patch.left->second);
    return moves;
}

INLINE u32 advance(Patch& patch, const Noise& noise, u64 time, u32 steps) {
    u32 moves = 0;
    ROLLED (; steps; steps--) moves += step(patch, noise, time++);
    return moves;
}
