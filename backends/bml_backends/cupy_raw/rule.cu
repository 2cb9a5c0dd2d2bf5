// The rule without noise, on a patch.

// An H step, a V step, or one and then the other. Return the moves.
template <bool H_MOVES, bool V_MOVES>
INLINE u32 step(Patch& patch) {
    Rows &h = patch.h, &v = patch.v, occupied, arrived = {};
    EACH_ROW occupied[r] = h[r] | v[r];
    patch.show(h, occupied);
    u32 n = patch.row_below, h_below = patch.below->first[n], below = patch.below->second[n];
    u32 v_above = patch.above->first[patch.row_above] ^ patch.above->second[patch.row_above];

    if (H_MOVES) {
        auto move_right = [&](u32& cars, u32 occupied, u32 left, u32 right) {
            u32 arriving = __funnelshift_l(left, cars, 1) & ~occupied & patch.in_use();
            cars = arriving | cars & __funnelshift_r(occupied, right, 1);
            return arriving;
        };
        Rows left = patch.left->first, right = patch.right->second;
        if (patch.spare | patch.left_spare) {
            EACH_ROW left[r] = patch.aligned(left[r]);
            EACH_ROW occupied[r] = patch.joined(occupied[r], right[r]);
        }
        EACH_ROW arrived[r] = move_right(h[r], occupied[r], left[r], right[r]);

        // Stepping the row below here as well saves a second exchange before the V step.
        u32 v_below = below ^ h_below, next = patch.below_right->second[n];
        u32 previous = patch.aligned(patch.below_left->first[n]);
        move_right(h_below, patch.joined(below, next), previous, next);
        below = h_below | v_below;
    }
    if (V_MOVES) {
        u32 arriving = v_above & ~(h[0] | v[0]);
        EACH_ROW {
            u32 leaving = v[r] & ~(r + 1 < ROWS ? h[r + 1] | v[r + 1] : below);
            v[r] ^= arriving ^ leaving, arrived[r] |= arriving, arriving = leaving;
        }
    }
    // The cars of the two species never arrive in the same cell, so one count does for both.
    u32 moves = 0;
    EACH_ROW moves += __popc(arrived[r] & patch.owned[r]);
    return moves;
}

// Return the moves.
INLINE u32 advance(Patch& patch, const Noise&, Edges&, u64 time, u32 steps) {
    u32 moves = 0;
    if (time & 1 && steps) moves += step<false, true>(patch), steps--;
    ROLLED (; steps >= 2; steps -= 2) moves += step<true, true>(patch);
    if (steps) moves += step<true, false>(patch);
    return moves;
}
