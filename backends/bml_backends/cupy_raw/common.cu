// Put before each of the other files.

typedef unsigned int u32;
typedef unsigned long long u64;

constexpr u32 WARP = 32, ALL_LANES = 0xffffffff;

// The rows of the totals. The pipeline works out the moves from the last two.
enum { D_PARALLEL, D_PERP, MOVES, QUANTITIES, POSITIONS = MOVES, CROSSINGS };
enum { CARS = QUANTITIES, EXITS, FREE_MOVES, OPEN_QUANTITIES };

#define INLINE __device__ __forceinline__
#define UNROLLED _Pragma("unroll") for
#define ROLLED _Pragma("unroll 1") for

INLINE u64 thread_number() { return (u64)blockIdx.x * blockDim.x + threadIdx.x; }
