// The lattice in registers. cuda_common/tiling.py describes how it is stored and tiled.
//
// A thread holds a patch: one word of each of CHUNK consecutive diagonals. A team of threads holds
// a tile. Patches along a diagonal are lanes of one warp, and pass bits by shuffles. The next chunk
// shows its first three diagonals through shared memory, which is enough for two steps.
//
// A tile always closes on itself as a torus. Where it is not the whole lattice that is wrong, but
// the error stays in the halo for as many steps as a launch takes.

constexpr int CHUNK = 8;
enum { D_PARALLEL, D_PERP, MOVES };

// Share `index` of `total` things dealt evenly into `shares`, the larger shares first.
struct Share {
    u32 first, count;

    INLINE Share(u32 index, u32 total, u32 shares) {
        u32 least = total / shares, larger = total % shares;
        first = index * least + min(index, larger);
        count = least + (index < larger);
    }
};

struct Cut {
    u32 length, window, owned;

    INLINE u32 tiles() const { return (length + owned - 1) / owned; }
};

// Where a thread stands in its block, its tile and its lattice.
struct Place {
    u32 team, rank, lattice, chunk, word;
    u32 lane_above, lane_below, next_thread;
    bool in_use;  // Others only fill up a warp.
    bool owner;   // Not in the halo.

    INLINE Place(u32 lattices, u32 teams, Cut chunks, Cut words) {
        u32 lanes = words.window, team_size = chunks.window * lanes;
        team = threadIdx.x / team_size;
        rank = threadIdx.x % team_size;
        u32 tile = blockIdx.x * teams + team;
        u32 column = tile % words.tiles(), strip = tile / words.tiles() % chunks.tiles();
        lattice = tile / words.tiles() / chunks.tiles();

        u32 across = rank / lanes, along = rank % lanes;
        u32 ring = min(lanes, words.length), halo = words.length > lanes;
        in_use = team < teams && lattice < lattices && along < ring;
        lane_above = threadIdx.x - along + (along + 1) % ring;
        lane_below = threadIdx.x - along + (along + ring - 1) % ring;
        next_thread = in_use ? threadIdx.x - rank + (rank + lanes) % team_size : threadIdx.x;

        chunk = strip * chunks.owned + across;
        word = column * words.owned + along - halo;
        owner = in_use && across < chunks.owned && chunk < chunks.length &&
                along - halo < words.owned && word < words.length;
        chunk %= chunks.length;
        word = (word + words.length) % words.length;
    }
};

// RAGGED: L is no multiple of 32, so a word may lack bits and a chunk may lack its last diagonal.
template <bool RAGGED>
struct Patch {
    u32 h[CHUNK + 3], v[CHUNK + 3];  // The last three are the next chunk's.
    u32 v_targets[CHUNK];            // Where the V cars want to go.
    u32 moves;
    u32 lane_above, lane_below, spare_bits;
    bool is_short;

    // Row i + 1 of the result is row i of `x`.
    INLINE u32 from_below(u32 x) const {
        u32 spare = RAGGED ? spare_bits : 0;
        u32 below = __shfl_sync(ALL_LANES, x << spare, lane_below);
        return __funnelshift_l(below, x, 1) & (~0u >> spare);
    }

    // Row i of the result is row i + 1 of `x`. The spare bits are left dirty.
    INLINE u32 from_above(u32 x) const {
        u32 spare = RAGGED ? spare_bits : 0;
        return __funnelshift_rc(x << spare, __shfl_sync(ALL_LANES, x, lane_above), spare + 1);
    }

    INLINE bool holds(int k) const { return !(RAGGED && k == CHUNK - 1 && is_short); }

    // Of the third diagonal it matters only which cells are occupied.
    INLINE void exchange(uint4* first_two, u32* third, u32 self, u32 next) {
        first_two[self] = make_uint4(h[0], v[0], h[1], v[1]);
        third[self] = h[2] | v[2];
        __syncthreads();
        uint4 seen = first_two[next];
        u32 next_h[] = {seen.x, seen.z, third[next], 0}, next_v[] = {seen.y, seen.w, 0, 0};
        bool full = holds(CHUNK - 1);
        if (!full) h[CHUNK - 1] = next_h[0], v[CHUNK - 1] = next_v[0];
        UNROLLED (int k = 0; k < 3; k++) {
            h[CHUNK + k] = full ? next_h[k] : next_h[k + 1];
            v[CHUNK + k] = full ? next_v[k] : next_v[k + 1];
        }
        UNROLLED (int k = 0; k < CHUNK; k++) v_targets[k] = from_below(v[k]);
    }

    // An H step, a V step, or one and then the other.
    template <bool H_MOVES, bool V_MOVES>
    INLINE void step() {
        // Cars of both species arrive on the same diagonal, and never in the same cell.
        u32 arrived[CHUNK + 1] = {};
        if (H_MOVES) {
            u32 blocked = h[0] & (h[1] | v[1]);
            UNROLLED (int k = 0; k <= CHUNK; k++) {
                arrived[k] = h[k] ^ blocked;
                blocked = h[k + 1] & (h[k + 2] | v[k + 2]);
                h[k] = arrived[k] | blocked;
            }
        }
        if (V_MOVES) {
            UNROLLED (int k = 0; k < CHUNK; k++) {
                u32 moved = v_targets[k] & ~(h[k] | v[k + 1]);
                v[k] = moved | (v[k + 1] & from_above(h[k + 1] | v[k + 2]));
                arrived[k] |= moved;
            }
        }
        UNROLLED (int k = 0; k < CHUNK; k++) moves += holds(k) ? __popc(arrived[k]) : 0;
    }

    // The leading cars of H pairs and of V pairs are on one diagonal, so one count does for both.
    INLINE u32 d_parallel() const {
        u32 pairs = 0;
        UNROLLED (int k = 0; k < CHUNK; k++)
            pairs += holds(k) ? __popc((h[k] & h[k + 1]) | (v_targets[k] & v[k + 1])) : 0;
        return pairs;
    }
};

// Three counts of cars in one word, to be summed over at most 30 lanes: h(n), v(n) and v(n + 1).
constexpr u32 FIELD = 10;
INLINE u32 field(u32 counts, int which) { return counts >> FIELD * which & (1 << FIELD) - 1; }

// The terms of d_perp for N diagonals, whose counts may come in two parts.
template <int N>
INLINE u32 overlap(const u32* counts, u32 more = 0) {
    u32 sum = 0;
    UNROLLED (int k = 0; k < N; k++) {
        u32 h = field(counts[k], 0) + field(more, 0);
        UNROLLED (int v = 1; v <= 2; v++) sum += min(h, field(counts[k], v) + field(more, v));
    }
    return sum;
}

// Two lanes `distance` apart each take half of 2N diagonals, and sum the counts of both for them.
template <int N>
INLINE void halve(u32* counts, u32 distance) {
    bool takes_odd = threadIdx.x & distance;
    UNROLLED (int k = 0; k < N; k++) {
        u32 even = counts[2 * k], odd = counts[2 * k + 1];
        u32 given = __shfl_xor_sync(ALL_LANES, takes_odd ? even : odd, distance);
        counts[k] = (takes_odd ? odd : even) + given;
    }
}

// Return this thread's part of d_perp. If the tile holds only part of each diagonal, add to
// `counts_row` instead, from the chunk's first diagonal on.
template <bool RAGGED>
INLINE u32 d_perp(const Patch<RAGGED>& patch, bool owner, Cut words, u32* counts_row) {
    u32 counts[CHUNK], lanes = words.window, along = threadIdx.x & (lanes - 1);
    UNROLLED (int k = 0; k < CHUNK; k++) {
        u32 v = __popc(patch.v[k]) + (__popc(patch.v[k + 1]) << FIELD);
        counts[k] = owner && patch.holds(k) ? __popc(patch.h[k]) + (v << FIELD) : 0;
    }
    if (lanes == 1) return overlap<8>(counts);
    halve<4>(counts, 1);
    if (lanes == 2) return overlap<4>(counts);
    halve<2>(counts, 2);
    if (lanes == 4) return overlap<2>(counts);
    halve<1>(counts, 4);
    if (lanes >= 16) counts[0] += __shfl_xor_sync(ALL_LANES, counts[0], 8);
    u32 more = lanes == 32 ? __shfl_xor_sync(ALL_LANES, counts[0], 16) : 0;
    if (words.length <= lanes) return along < CHUNK ? overlap<1>(counts, more) : 0;

    u32 cars = counts[0] + more;
    if (along < CHUNK && cars) atomicAdd(counts_row + along, field(cars, 0) | field(cars, 1) << 16);
    return 0;
}

// Add up a sample within the team, so that only its first thread goes to global memory.
INLINE void report(const Place& place, u32 team_size, u32 distances, u32 moves, u32* block_sums,
                   u64* totals, u64 quantity_stride) {
    u32 span = min(team_size & -team_size, WARP);  // Runs of this many lanes are in one team.
    UNROLLED (u32 distance = 1; distance < WARP; distance *= 2) {
        if (distance >= span) break;
        distances += __shfl_xor_sync(ALL_LANES, distances, distance);
        moves += __shfl_xor_sync(ALL_LANES, moves, distance);
    }
    if (place.in_use && (place.rank & (span - 1)) == 0) {
        atomicAdd(block_sums + D_PARALLEL, distances & 0xffff);
        atomicAdd(block_sums + D_PERP, distances >> 16);
        atomicAdd(block_sums + MOVES, moves);
    }
    __syncthreads();
    if (place.in_use && place.rank == 0) {
        UNROLLED (int quantity = 0; quantity < 3; quantity++) {
            atomicAdd(totals + quantity * quantity_stride, (u64)block_sums[quantity]);
            block_sums[quantity] = 0;
        }
    }
}

struct Intervals {
    u32 every, samples, first, reaches_sample;
};

template <bool MEASURING, bool RAGGED>
INLINE void evolve(const uint2* source, uint2* target, const u32* slots, u64* totals,
                   u32* diagonal_counts, u32 lattices, u32 teams, u32 size, u32 diagonals,
                   Cut chunks, Cut words, u32 odd, Intervals intervals, u32 all_samples) {
    Place place(lattices, teams, chunks, words);
    Share held(place.chunk, diagonals, chunks.length);
    Patch<RAGGED> patch = {};
    patch.lane_above = place.lane_above;
    patch.lane_below = place.lane_below;
    patch.spare_bits = 32 - Share(place.word, size, words.length).count;
    patch.is_short = held.count < CHUNK;

    u64 start = 0;
    if (place.in_use) {
        start = ((u64)slots[place.lattice] * diagonals + held.first) * words.length + place.word;
        UNROLLED (int k = 0; k < CHUNK; k++) {
            if (!patch.holds(k)) continue;
            uint2 cars = source[start + k * words.length];
            patch.h[k] = cars.x, patch.v[k] = cars.y;
        }
    }

    // Exchanges use two halves of shared memory in turn, so that each needs only one barrier.
    extern __shared__ uint4 first_two[];
    u32* third = (u32*)(first_two + 2 * blockDim.x);
    u32* block_sums = third + 2 * blockDim.x + 3 * place.team;
    u32 half = 0;
    auto exchange = [&] {
        patch.exchange(first_two + half, third + half, threadIdx.x, place.next_thread);
        half ^= blockDim.x;
    };
    if (MEASURING && place.in_use && place.rank == 0)
        block_sums[0] = block_sums[1] = block_sums[2] = 0;
    exchange();

    ROLLED (u32 sample = 0; sample < (MEASURING ? intervals.samples : 1); sample++) {
        u32 left = intervals.every;
        if (odd && left) patch.template step<false, true>(), exchange(), left--;
        ROLLED (; left >= 2; left -= 2) patch.template step<true, true>(), exchange();
        if (left) patch.template step<true, false>(), exchange();
        odd ^= intervals.every & 1;
        if (!MEASURING) break;

        u32 distances = 0;
        if (intervals.reaches_sample) {
            u64 row_number = place.lattice * intervals.samples + sample;
            u32* row = diagonal_counts + row_number * diagonals;
            distances = d_perp(patch, place.owner, words, row + held.first) << 16;
            distances += place.owner ? patch.d_parallel() : 0;
        }
        report(place, chunks.window * words.window, distances, place.owner ? patch.moves : 0,
               block_sums, totals + (u64)place.lattice * all_samples + intervals.first + sample,
               (u64)lattices * all_samples);
        patch.moves = 0;
    }

    if (place.owner) {
        UNROLLED (int k = 0; k < CHUNK; k++)
            if (patch.holds(k))
                target[start + k * words.length] = make_uint2(patch.h[k], patch.v[k]);
    }
}

#define EVOLVE(name, MEASURING, RAGGED)                                                          \
    extern "C" __global__ void __launch_bounds__(1024) name(                                     \
        const uint2* source, uint2* target, const u32* slots, u64* totals, u32* diagonal_counts, \
        u32 lattices, u32 teams, u32 size, u32 diagonals, u32 chunks, u32 window_chunks,         \
        u32 owned_chunks, u32 words, u32 window_words, u32 owned_words, u32 odd, u32 every,      \
        u32 samples, u32 first, u32 reaches_sample, u32 all_samples) {                           \
        evolve<MEASURING, RAGGED>(source, target, slots, totals, diagonal_counts, lattices,      \
                                  teams, size, diagonals, {chunks, window_chunks, owned_chunks}, \
                                  {words, window_words, owned_words}, odd,                       \
                                  {every, samples, first, reaches_sample}, all_samples);         \
    }

EVOLVE(advance, false, false)
EVOLVE(advance_ragged, false, true)
EVOLVE(record, true, false)
EVOLVE(record_ragged, true, true)

// A block works out d_perp from one row of `diagonal_counts`, and then clears the row.
extern "C" __global__ void sum_d_perp(u32* diagonal_counts, u64* totals, u32 lattices,
                                      u32 diagonals, u32 samples, u32 first, u32 all_samples) {
    u32* row = diagonal_counts + (u64)blockIdx.x * diagonals;
    u32 sum = 0;
    for (u32 n = threadIdx.x; n < diagonals; n += blockDim.x) {
        u32 h = row[n] & 0xffff;
        sum += min(h, row[n] >> 16) + min(h, row[n + 1 < diagonals ? n + 1 : 0] >> 16);
    }
    __syncthreads();
    for (u32 n = threadIdx.x; n < diagonals; n += blockDim.x) row[n] = 0;

    UNROLLED (u32 distance = 1; distance < WARP; distance *= 2)
        sum += __shfl_xor_sync(ALL_LANES, sum, distance);
    u64 series = (u64)D_PERP * lattices + blockIdx.x / samples;
    if (threadIdx.x % WARP == 0)
        atomicAdd(totals + series * all_samples + first + blockIdx.x % samples, (u64)sum);
}

// The stored word that a thread of `pack` or `unpack` converts. A warp's cells lie side by side.
struct Word {
    u32 diagonal, word, lattice;

    INLINE Word(u32 diagonals, u32 words) {
        u64 thread = thread_number();
        u32 line = thread / diagonals;
        diagonal = thread % diagonals, word = line % words, lattice = line / words;
    }
};

INLINE u32 one_before(u32 column, u32 size) { return (column ? column : size) - 1; }

// Stored diagonal n holds the H cars of diagonal n + h_ahead and the V cars of n + v_ahead.
extern "C" __global__ void pack(const unsigned char* cells, uint2* stored, const u32* slots,
                                u32 lattices, u32 size, u32 diagonals, u32 words, u32 h_ahead,
                                u32 v_ahead) {
    Word at(diagonals, words);
    if (at.lattice >= lattices) return;
    Share rows(at.word, size, words);
    const unsigned char* row = cells + ((u64)at.lattice * size + rows.first) * size;
    u32 h_column = (at.diagonal + h_ahead + size - rows.first) % size;
    u32 v_column = (at.diagonal + v_ahead + size - rows.first) % size;
    u32 h = 0, v = 0;
    for (u32 bit = 0; bit < rows.count; bit++, row += size) {
        h |= (row[h_column] & 1u) << bit;
        v |= (u32)(row[v_column] >> 1) << bit;
        h_column = one_before(h_column, size), v_column = one_before(v_column, size);
    }
    stored[((u64)slots[at.lattice] * diagonals + at.diagonal) * words + at.word] = make_uint2(h, v);
}

extern "C" __global__ void unpack(unsigned char* cells, const uint2* stored, const u32* slots,
                                  u32 lattices, u32 size, u32 diagonals, u32 words, u32 h_ahead,
                                  u32 v_ahead) {
    Word at(diagonals, words);
    if (at.lattice >= lattices || at.diagonal >= size) return;
    Share rows(at.word, size, words);
    unsigned char* row = cells + ((u64)at.lattice * size + rows.first) * size;
    stored += (u64)slots[at.lattice] * diagonals * words + at.word;
    u32 h = stored[(at.diagonal + size - h_ahead) % size * words].x;
    u32 v = stored[(at.diagonal + size - v_ahead) % size * words].y;
    u32 column = (at.diagonal + size - rows.first) % size;
    for (u32 bit = 0; bit < rows.count; bit++, row += size) {
        row[column] = (h >> bit & 1) + 2 * (v >> bit & 1);
        column = one_before(column, size);
    }
}
