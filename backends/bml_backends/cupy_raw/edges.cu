// Open boundaries, as corrections to a step on the torus. Only patches at an edge make them.

struct Edges {
    u32 first_rows, last_rows;     // Bit r is set if row r of the patch is that row of the lattice.
    u32 first_cell, last_cell;     // The bit of that column, if the patch has it.
    // Begun as the patch's own cars, and changed only at the edges. Cars also drive from patch to
    // patch, so only the sums over a whole lattice mean anything.
    u32 h_cars, v_cars, exits, free_moves;

    INLINE Edges(const Patch& patch, const Noise& noise, u32 words) {
        first_rows = last_rows = h_cars = v_cars = exits = free_moves = 0;
        first_cell = noise.word == 0;
        last_cell = noise.word == words - 1 ? 1u << 31 - patch.spare : 0;
        u32 row = noise.first_row;
        EACH_ROW {
            first_rows |= u32(row == 0) << r, last_rows |= u32(row == noise.rows - 1) << r;
            row = row + 1 < noise.rows ? row + 1 : 0;
            h_cars += __popc(patch.h[r] & patch.owned[r]);
            v_cars += __popc(patch.v[r] & patch.owned[r]);
        }
    }

    INLINE bool has_exits(bool is_odd) const { return is_odd ? last_rows : last_cell; }
    INLINE u32 exit_cells(u32 r, bool is_odd) const {
        return is_odd ? sign_of_bit(last_rows, r) : last_cell;
    }

    // Remove the cars that drive off the lattice, from `cars` and from `leaving`. Return how many.
    INLINE u32 let_out(const Patch& patch, Rows& cars, Rows& leaving, bool is_odd) {
        u32 count = 0;
        EACH_ROW {
            u32 gone = leaving[r] & exit_cells(r, is_odd);
            cars[r] ^= gone, leaving[r] ^= gone, count += __popc(gone & patch.owned[r]);
        }
        exits += count;
        return count;
    }

    // Put a car on each entrance that has an event, and was not `occupied` before the step.
    INLINE void let_in(Patch& patch, const Noise& noise, u64 time, const Rows& occupied) {
        if (time & 1 && first_rows) {
            u32 events = entrance_events(noise, time, noise.word, patch.in_use());
            EACH_ROW {
                u32 entering = events & sign_of_bit(first_rows, r) & ~occupied[r];
                patch.v[r] |= entering, v_cars += __popc(entering & patch.owned[r]);
            }
        }
        if (~time & first_cell) {
            u32 events = events_of_rows(noise, time);
            EACH_ROW {
                u32 entering = events >> r & 1 & ~occupied[r];
                patch.h[r] |= entering, h_cars += entering & patch.owned[r];
            }
        }
    }

    // Bit r is set if row r has an event. Rows whose entrances share a word are drawn together.
    INLINE static u32 events_of_rows(const Noise& noise, u64 time) {
        u32 events = 0;
        ROLLED (u32 r = 0, row = noise.first_row; r < ROWS;) {
            u32 bit = row % 32, count = min(min(32 - bit, ROWS - r), noise.rows - row);
            events |= entrance_events(noise, time, row / 32, (1u << count) - 1 << bit) >> bit << r;
            r += count, row = row + count < noise.rows ? row + count : 0;
        }
        return events;
    }
};
