// One thread's part of a lattice. cuda_common/tiling.py describes patches, teams and tiles.
//
// A thread keeps its patch in registers, and shows it to its neighbours through shared memory.
// source.py defines ROWS, the height of a patch, and IS_OPEN.

#define EACH_ROW UNROLLED (int r = 0; r < ROWS; r++)

struct alignas(16) Rows {
    u32 words[ROWS];

    INLINE u32& operator[](u32 r) { return words[r]; }
    INLINE u32 operator[](u32 r) const { return words[r]; }
};

// What one thread shows. The padding puts neighbouring threads in different banks.
struct Shown {
    Rows first, second;
    u32 home, padding[3];  // `home` is where its patch is stored, for which no register is free.
};

struct Patch {
    Rows h, v;
    Rows owned;                // All ones in the rows that this thread answers for.
    u32 spare, left_spare;     // The unused bits of its word, and of the word to its left.
    u32 row_above, row_below;  // Within the patches `above` and `below`.
    Shown *own, *left, *right, *above, *below, *below_left, *below_right;

    INLINE void show(const Rows& first, const Rows& second) const {
        __syncthreads();
        own->first = first, own->second = second;
        __syncthreads();
    }

    // Most warps own all their rows, and jump over this.
    INLINE void keep_owned(Rows& cars) const {
        if (!(owned[0] & owned[ROWS - 1])) EACH_ROW cars[r] &= owned[r];
    }

    // Fill the spare bits of `word`, and of its left neighbour, so that shifts pass over them.
    INLINE u32 joined(u32 word, u32 next) const { return word + next * (2u << 31 - spare); }
    INLINE u32 aligned(u32 before) const { return before << left_spare; }
    INLINE u32 in_use() const { return ~0u >> spare; }
};

// All ones if the bit is set. The compiler would keep a comparison, and select by it at every use.
INLINE u32 sign_of_bit(u32 bits, u32 bit) {
    asm("shr.s32 %0, %1, 31;" : "=r"(bits) : "r"(bits << 31 - bit));
    return bits;
}
