// The rule with noise, and with open edges if IS_OPEN, on a patch.

// Return the moves. Either species may move, so the threads show their leaving cars as well.
INLINE u32 step(Patch& patch, const Noise& noise, Edges& edges, u64 time) {
    bool is_odd = time & 1;
    Rows occupied, unblocked, leaving, h_leaving, v_leaving;
    EACH_ROW occupied[r] = patch.h[r] | patch.v[r];
    patch.show(occupied, occupied);
    if (is_odd) {
        u32 next = patch.below->second[patch.row_below];
        EACH_ROW unblocked[r] = occupied[r] & ~(r + 1 < ROWS ? occupied[r + 1] : next);
        if (IS_OPEN && edges.last_rows)
            EACH_ROW unblocked[r] |= occupied[r] & edges.exit_cells(r, true);
        EACH_ROW leaving[r] = patch.v[r] & unblocked[r];
    } else {
        Rows right = patch.right->second;
        EACH_ROW unblocked[r] =
            occupied[r] & ~__funnelshift_r(patch.joined(occupied[r], right[r]), right[r], 1);
        if (IS_OPEN) EACH_ROW unblocked[r] |= occupied[r] & edges.last_cell;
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
    if (IS_OPEN) {
        edges.free_moves += is_odd * edges.v_cars + !is_odd * edges.h_cars;
        if (edges.has_exits(is_odd)) {
            edges.h_cars -= edges.let_out(patch, patch.h, h_leaving, is_odd);
            edges.v_cars -= edges.let_out(patch, patch.v, v_leaving, is_odd);
        }
    }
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
    if (IS_OPEN) edges.let_in(patch, noise, time, occupied);
    return moves;
}

INLINE u32 advance(Patch& patch, const Noise& noise, Edges& edges, u64 time, u32 steps) {
    u32 moves = 0;
    ROLLED (; steps; steps--) moves += step(patch, noise, edges, time++);
    return moves;
}
