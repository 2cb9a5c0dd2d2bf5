// Rectangles and noise. cuda_common/row_tiling.py describes how a lattice is stored and tiled.
//
// A thread keeps one word of each species in registers. In a step it first shows its neighbours
// which of its cells are occupied, and then which of its cars leave.

constexpr u32 MOST_THREADS = 512, MOST_BINS = 1024, WORDS_BEFORE_THE_SEAM = 2;
enum { D_PARALLEL, D_PERP, MOVES };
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

// The events of one word, with the bits of bml/model/noise.py.
struct Noise {
    uint2 key;
    u32 row, word;
    u64 below[2];

    // Those of `cars` that have the event. Digits are drawn only while one of them is undecided.
    INLINE u32 events(u32 purpose, u64 time, u32 cars) const {
        u32 found = below[purpose] >> 32 ? cars : 0, digits_left = u32(below[purpose]);
        ROLLED (u32 counter = word + (purpose << 24); cars && digits_left; counter += 1 << 16) {
            u32 digits[4] = {counter, row, u32(time), u32(time >> 32)};
            philox(digits, key);
            UNROLLED (int k = 0; k < 4; k++) {
                u32 is_one = int(digits_left) >> 31;
                found |= cars & is_one & ~digits[k];
                cars &= ~(digits[k] ^ is_one);
                digits_left <<= 1;
            }
        }
        return found;
    }
};

// Where a thread stands along one axis of its tile.
struct Along {
    u32 first, index, before, after, owned_rank;
    bool is_owned;

    // `before` and `after` are the places of its neighbours, and `first` the tile's first index.
    INLINE Along(u32 place, u32 tile, u32 length, u32 window, u32 owned, u32 shift) {
        u32 halo = (window - owned) / 2;
        before = (place + window - 1) % window, after = (place + 1) % window;
        owned_rank = place - halo;
        is_owned = owned_rank < owned && tile * owned + owned_rank < length;
        first = (tile * owned + 2 * length - shift) % length;
        index = (first + place + halo * (length - 1)) % length;
    }
};

INLINE void add_over_warp(u64* total, u32 value) {
    UNROLLED (u32 distance = 1; distance < WARP; distance *= 2)
        value += __shfl_xor_sync(ALL_LANES, value, distance);
    if (threadIdx.x % WARP == 0 && value) atomicAdd(total, (u64)value);
}

// The H cars go into the low halves of the bins, and the V cars into the high ones.
INLINE void count_cars(u32* bins, u32 cars, u32 one) {
    ROLLED (; cars; cars &= cars - 1) atomicAdd(bins + __popc(~cars & (cars - 1)), one);
}

template <bool NOISY>
INLINE void evolve(const uint2* source, uint2* target, const u32* slots, u64* totals,
                   u32* diagonal_counts, const uint2* keys, const u64* below, u32 columns,
                   u32 diagonals, u32 bins, u32 rows, u32 window_rows, u32 owned_rows, u32 words,
                   u32 window_words, u32 owned_words, u64 time, u32 every, u32 samples, u32 first,
                   u32 reaches_sample, u32 lattices, u32 all_samples) {
    __shared__ u32 occupied[MOST_THREADS], by_diagonal[MOST_BINS];
    __shared__ uint2 shown[MOST_THREADS];

    u32 across = (words + owned_words - 1) / owned_words, down = (rows + owned_rows - 1) / owned_rows;
    u32 lattice = blockIdx.x / across / down, self = threadIdx.x;
    // Threads that only fill up a warp repeat the first rows, and nobody looks at them.
    u32 y = self / window_words % window_rows, x = self % window_words;
    Along i(y, blockIdx.x / across % down, rows, window_rows, owned_rows, 0);
    Along w(x, blockIdx.x % across, words, window_words, owned_words, WORDS_BEFORE_THE_SEAM);
    bool is_owner = i.is_owned && w.is_owned && self < window_rows * window_words;
    u32 left = y * window_words + w.before, right = y * window_words + w.after;
    u32 above = i.before * window_words + x, under = i.after * window_words + x;
    u32 last_top = (columns - 1) % 32;
    u32 top = w.index == words - 1 ? last_top : 31, left_top = w.index ? 31 : last_top;
    u32 in_use = ~(~1u << top);

    u32 slot = slots[lattice];
    u64 stored = ((u64)slot * rows + i.index) * words + w.index;
    u32 h = source[stored].x, v = source[stored].y;
    Noise noise = {keys[slot], i.index, w.index, {below[TURNING], below[SKIPPING]}};
    ROLLED (u32 n = self; n < bins; n += blockDim.x) by_diagonal[n] = 0;

    u32 moves;
    auto step = [&](bool is_odd) {
        occupied[self] = h | v;
        __syncthreads();
        u32 ahead = is_odd ? occupied[under] : (h | v) >> 1 | occupied[right] << top;
        u32 leaving = (is_odd ? v : h) & ~ahead;
        if (NOISY) {
            leaving ^= noise.events(TURNING, time, (h | v) & ~ahead);
            leaving ^= noise.events(SKIPPING, time, leaving);
        }
        moves += __popc(leaving), time++;
        auto move = [&](u32& cars, u32 going, u32 neighbours) {
            cars ^= going | (is_odd ? neighbours : (going << 1 | neighbours >> left_top) & in_use);
        };
        if (NOISY) {
            uint2 going = shown[self] = make_uint2(h & leaving, v & leaving);
            __syncthreads();
            uint2 came = shown[is_odd ? above : left];
            move(h, going.x, came.x), move(v, going.y, came.y);
        } else {
            ((u32*)shown)[self] = leaving;
            __syncthreads();
            move(is_odd ? v : h, leaving, ((u32*)shown)[is_odd ? above : left]);
        }
    };

    ROLLED (u32 sample = 0; sample < samples; sample++) {
        u32 steps = every;
        moves = 0;
        if (time & 1 && steps) step(true), steps--;
        ROLLED (; steps >= 2; steps -= 2) step(false), step(true);
        if (steps) step(false);
        u64* total = totals + (u64)lattice * all_samples + first + sample;
        u64 stride = (u64)lattices * all_samples;
        add_over_warp(total + MOVES * stride, is_owner ? moves : 0);
        if (!reaches_sample) continue;

        __syncthreads();
        shown[self] = make_uint2(h, v);
        if (bins && is_owner) {
            u32 offset = i.owned_rank + (32 * w.index + columns - 32 * w.first) % columns;
            count_cars(by_diagonal + offset % diagonals, h, 1);
            count_cars(by_diagonal + offset % diagonals, v, 1 << 16);
        }
        __syncthreads();
        u32 pairs = h & (h >> 1 | shown[right].x << top) | v & shown[under].y;
        add_over_warp(total + D_PARALLEL * stride, is_owner ? __popc(pairs) : 0);
        u32* line = diagonal_counts + ((u64)lattice * samples + sample) * 2 * diagonals;
        ROLLED (u32 n = self; n < bins; n += blockDim.x) {
            u32 cars = by_diagonal[n], diagonal = (i.first + 32 * w.first + n) % diagonals;
            if (cars & 0xffff) atomicAdd(line + diagonal, cars & 0xffff);
            if (cars >> 16) atomicAdd(line + diagonals + diagonal, cars >> 16);
            by_diagonal[n] = 0;
        }
    }
    if (is_owner) target[stored] = make_uint2(h, v);
}

#define EVOLVE(name, NOISY)                                                                        \
    extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2) name(                            \
        const uint2* source, uint2* target, const u32* slots, u64* totals, u32* diagonal_counts,   \
        const uint2* keys, const u64* below, u32 columns, u32 diagonals, u32 bins, u32 rows,       \
        u32 window_rows, u32 owned_rows, u32 words, u32 window_words, u32 owned_words,             \
        u32 time_low, u32 time_high, u32 every, u32 samples, u32 first, u32 reaches_sample,        \
        u32 lattices, u32 all_samples) {                                                           \
        evolve<NOISY>(source, target, slots, totals, diagonal_counts, keys, below, columns,        \
                      diagonals, bins, rows, window_rows, owned_rows, words, window_words,         \
                      owned_words, (u64)time_high << 32 | time_low, every, samples, first,         \
                      reaches_sample, lattices, all_samples);                                      \
    }

EVOLVE(evolve_rows, false)
EVOLVE(evolve_noisy_rows, true)

// A block works out d_perp from one line of `diagonal_counts`, and then clears the line.
extern "C" __global__ void sum_rows(u32* diagonal_counts, u64* totals, u32 diagonals, u32 odd,
                                    u32 every, u32 samples, u32 first, u32 lattices,
                                    u32 all_samples) {
    u32* line = diagonal_counts + (u64)blockIdx.x * 2 * diagonals;
    u32 lattice = blockIdx.x / samples, sample = blockIdx.x % samples, sum = 0;
    odd = (odd + every * (sample + 1)) % 2;
    const u32 *moving = line + odd * diagonals, *waiting = line + (1 - odd) * diagonals;
    ROLLED (u32 n = threadIdx.x; n < diagonals; n += blockDim.x)
        sum += min(moving[n], waiting[n]) + min(moving[n], waiting[n + 1 < diagonals ? n + 1 : 0]);
    __syncthreads();
    ROLLED (u32 n = threadIdx.x; n < 2 * diagonals; n += blockDim.x) line[n] = 0;
    add_over_warp(totals + ((u64)D_PERP * lattices + lattice) * all_samples + first + sample, sum);
}
