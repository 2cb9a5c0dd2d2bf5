"""Reading, turning and copying columns, each of which is a ring of L bits."""

from bml._util.jit import inline
from bml_backends.numba_cpu.layout import HALO, REACH, V_SHIFT, Segment
from bml_backends.numba_cpu.simd import LANES, Pointer, Vector, funnel, load, splat, store


@inline
def top_bit(segment: Segment, word: int) -> int:
    """The highest bit of a word that stands for a row."""
    return min(63, segment.size - 1 - 64 * word)


@inline
def row_bits(segment: Segment, word: int) -> Vector:
    return splat(-1) >> (63 - top_bit(segment, word))


@inline
def windows(segment: Segment, plane: Pointer, column: int, row: int) -> Vector:
    """For a vector of columns, the 64 bits from `row` on round the ring. L is at least 64."""
    index = (row >> 6) * segment.pitch + column
    bits = funnel(load(plane, index), load(plane, index + segment.pitch), row)
    if row > segment.size - 64:
        bits = bits | load(plane, column) << (segment.size - row)
    return bits


@inline
def straighten(segment: Segment) -> None:
    """Turn the V plane back, so that its bits stand for the same rows as those of H."""
    shift = segment.status[V_SHIFT]
    for column in range(0, segment.owned + HALO if shift else 0, LANES):
        for word in range(segment.words):
            turned = windows(segment, segment.v, column, (64 * word - shift) % segment.size)
            store(segment.spare, word * LANES, turned & row_bits(segment, word))
        for word in range(segment.words):
            store(segment.v, word * segment.pitch + column, load(segment.spare, word * LANES))
    segment.status[V_SHIFT] = 0


@inline
def refresh_halo(segment: Segment, following: Segment) -> None:
    turn = segment.status[V_SHIFT] - following.status[V_SHIFT]
    for word in range(segment.words):
        start, row = word * segment.pitch, (64 * word + turn) % segment.size
        for column in range(0, HALO, LANES):
            v = windows(following, following.v, column, row) & row_bits(segment, word)
            store(segment.v, start + segment.owned + column, v)
            store(segment.h, start + segment.owned + column, load(following.h, start + column))


@inline
def close_ring(segment: Segment) -> None:
    """Refresh just enough of a lone segment's halo for one double step."""
    for word in range(segment.words):
        start = word * segment.pitch
        if segment.size >= LANES:
            store(segment.h, start + segment.size, load(segment.h, start))
            store(segment.v, start + segment.size, load(segment.v, start))
        else:
            for index in range(start, start + REACH):
                segment.h[index + segment.size] = segment.h[index]
                segment.v[index + segment.size] = segment.v[index]
