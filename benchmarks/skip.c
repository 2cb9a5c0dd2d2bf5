/* BML with skipping, with the project's noise to the bit: one core, AVX-512 or AVX2, no measuring.
 *
 *   cc -O3 -march=native -DL=1024 skip.c -o skip          (L: a power of two, from 512)
 *   ./skip DOUBLE_STEPS start.u8 end.u8 THRESHOLD KEY0 KEY1    (raw L*L bytes: 0 empty, 1 H, 2 V)
 *
 * Prints cell updates per second. Its rate at L = 1024, for the same instruction set, is called N.
 *
 * A step is three passes: list the words with a car that could move; draw four digits for every
 * listed word, keep the words that are still undecided, and repeat; move. So every lane of the
 * generator does needed work.
 */
#include <immintrin.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#ifdef __AVX512F__
enum { LANES = 16, CHAINS = 4 };
#define LANE_NUMBERS (vec){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}
#elif defined __AVX2__
enum { LANES = 8, CHAINS = 2 };
#define LANE_NUMBERS (vec){0, 1, 2, 3, 4, 5, 6, 7}
#else
#error "skip.c needs AVX2 or AVX-512"
#endif

enum { ROW = L / 32, WORDS = L * ROW, ROOM = WORDS + (CHAINS + 1) * LANES };
typedef uint32_t vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define AT(pointer) (*(vec *)(pointer))
#define ALL(x) ((vec){0} + (uint32_t)(x))
#define UNROLL _Pragma("GCC unroll 10")

static _Alignas(64) uint32_t H[WORDS], V[WORDS], movers[WORDS], place[ROOM], open_cars[ROOM];
static uint32_t key[2];
static uint8_t cells[L * L];

#ifdef __AVX512F__
#define IN_ORDER(x) (x)
static inline unsigned nonzero(vec x) { return _mm512_test_epi32_mask((__m512i)x, (__m512i)x); }
static inline vec compress(unsigned lanes, vec x) { return (vec)_mm512_maskz_compress_epi32(lanes, (__m512i)x); }
static inline void prepare(void) {}

static inline void multiply(vec x, uint32_t by, vec *high, vec *low) {
    __m512i even = _mm512_mul_epu32((__m512i)x, (__m512i)ALL(by));
    __m512i odd = _mm512_mul_epu32(_mm512_srli_epi64((__m512i)x, 32), (__m512i)ALL(by));
    *high = (vec)_mm512_mask_shuffle_epi32(odd, 0x5555, even, _MM_PERM_CDAB);
    *low = (vec)_mm512_mask_shuffle_epi32(even, 0xAAAA, odd, _MM_PERM_CDAB);
}
#else
/* AVX2 has no masked shuffle, so a product swaps the middle two of every four lanes. */
#define IN_ORDER(x) (vec) _mm256_shuffle_epi32((__m256i)(x), 0xD8)
static _Alignas(64) uint32_t orders[256][LANES];
static inline unsigned nonzero(vec x) { return 255 ^ _mm256_movemask_ps((__m256)(x == 0)); }
static inline vec compress(unsigned lanes, vec x) { return (vec)_mm256_permutevar8x32_epi32((__m256i)x, (__m256i)AT(orders[lanes])); }

static inline void prepare(void) {
    for (int lanes = 0; lanes < 256; lanes++)
        for (int lane = 0, count = 0; lane < LANES; lane++)
            if (lanes >> lane & 1) orders[lanes][count++] = lane;
}

static inline void multiply(vec x, uint32_t by, vec *high, vec *low) {
    __m256 even = (__m256)_mm256_mul_epu32((__m256i)x, (__m256i)ALL(by));
    __m256 odd = (__m256)_mm256_mul_epu32(_mm256_srli_epi64((__m256i)x, 32), (__m256i)ALL(by));
    *high = (vec)_mm256_shuffle_ps(even, odd, 0xDD), *low = (vec)_mm256_shuffle_ps(even, odd, 0x88);
}
#endif

static inline int list(int count, vec where, vec cars) {
    unsigned lanes = nonzero(cars);
    AT(place + count) = compress(lanes, where), AT(open_cars + count) = compress(lanes, cars);
    return count + __builtin_popcount(lanes);
}

/* Takes the cars that skip out of `movers`, and returns how many words are still undecided. */
static int decide(int count, int group, uint32_t threshold, uint32_t t) {
    int left = 0;
    for (int k = 0; k < CHAINS; k++) AT(open_cars + count + LANES * k) = ALL(0);
    for (int at = 0; at < count; at += LANES * CHAINS) {
        vec c[CHAINS][4], where[CHAINS], cars[CHAINS];
        UNROLL for (int k = 0; k < CHAINS; k++) {
            where[k] = AT(place + at + LANES * k), cars[k] = AT(open_cars + at + LANES * k);
            c[k][0] = where[k] % ROW | group << 16 | 1 << 24;
            c[k][1] = where[k] / ROW, c[k][2] = ALL(t), c[k][3] = ALL(0);
        }
        UNROLL for (uint32_t round = 0; round < 10; round++)
            UNROLL for (int k = 0; k < CHAINS; k++) { /* Independent chains hide the multiplier's latency. */
                vec high0, low0, high1, low1;
                multiply(c[k][0], 0xD2511F53, &high0, &low0), multiply(c[k][2], 0xCD9E8D57, &high1, &low1);
                c[k][0] = high1 ^ c[k][1] ^ (key[0] + round * 0x9E3779B9), c[k][1] = low1;
                c[k][2] = high0 ^ c[k][3] ^ (key[1] + round * 0xBB67AE85), c[k][3] = low0;
            }
        UNROLL for (int k = 0; k < CHAINS; k++) {
            vec skips = ALL(0);
            c[k][2] = IN_ORDER(c[k][2]), c[k][3] = IN_ORDER(c[k][3]);
            UNROLL for (int d = 0; d < 4; d++) {
                vec digit = ALL(-(threshold >> (31 - 4 * group - d) & 1));
                skips |= cars[k] & digit & ~c[k][d], cars[k] &= ~(digit ^ c[k][d]);
            }
            uint32_t words[LANES], bits[LANES];
            AT(words) = where[k], AT(bits) = skips;
            for (unsigned any = nonzero(skips); any; any &= any - 1)
                movers[words[__builtin_ctz(any)]] ^= bits[__builtin_ctz(any)];
            left = list(left, where[k], cars[k]);
        }
    }
    return left;
}

static void step(uint32_t t, uint32_t threshold) {
    uint32_t *own = t % 2 ? V : H;
    int count = 0;
    for (unsigned w = 0; w < WORDS; w += LANES) {
        unsigned next = t % 2 ? (w + ROW) % WORDS : w / ROW * ROW + (w + LANES) % ROW;
        vec ahead = AT(H + next) | AT(V + next), here = AT(H + w) | AT(V + w);
        if (t % 2 == 0) ahead = here >> 1 | __builtin_shuffle(here, ahead, LANE_NUMBERS + 1) << 31;
        vec cars = AT(movers + w) = AT(own + w) & ~ahead;
        count = list(count, LANE_NUMBERS + w, cars);
    }
    for (int group = 0; count && group < 8; group++) count = decide(count, group, threshold, t);
    for (unsigned w = 0; w < WORDS; w += LANES) {
        unsigned last = t % 2 ? (w - ROW) % WORDS : w / ROW * ROW + (w - LANES) % ROW;
        vec leave = AT(movers + w), enter = AT(movers + last);
        if (t % 2 == 0) enter = leave << 1 | __builtin_shuffle(enter, leave, LANE_NUMBERS + (LANES - 1)) >> 31;
        AT(own + w) ^= leave ^ enter;
    }
}

int main(int argc, char **argv) {
    if (argc != 7) return fputs("usage: skip DOUBLE_STEPS start.u8 end.u8 THRESHOLD KEY0 KEY1\n", stderr), 2;
    long steps = 2 * atol(argv[1]);
    uint32_t threshold = atoll(argv[4]);
    key[0] = atoll(argv[5]), key[1] = atoll(argv[6]);
    FILE *file = fopen(argv[2], "rb");
    if (!file || fread(cells, L, L, file) != L) return fputs("cannot read the lattice\n", stderr), 2;
    for (int k = 0; k < L * L; k++) {
        H[k / 32] |= (uint32_t)(cells[k] == 1) << k % 32;
        V[k / 32] |= (uint32_t)(cells[k] == 2) << k % 32;
    }
    prepare();

    struct timespec start, end;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &start);
    for (long t = 0; t < steps; t++) step(t, threshold);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &end);
    printf("%.4g\n", 1.0 * L * L * steps / (end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec)));

    for (int k = 0; k < L * L; k++) cells[k] = (H[k / 32] >> k % 32 & 1) + 2 * (V[k / 32] >> k % 32 & 1);
    file = fopen(argv[3], "wb");
    return !file || fwrite(cells, L, L, file) != L || fclose(file);
}
