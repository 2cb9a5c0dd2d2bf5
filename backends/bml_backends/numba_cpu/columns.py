"""Reading, turning and copying columns, each of which is a ring of L bits."""

from bml.jit import inline
from bml_backends.numba_cpu.layout import HALO, REACH, V_SHIFT, Segment
from bml_backends.numba_cpu.simd import LANES, Pointer, Vector, funnel, load, splat, store


@inline
def wrap_up(row: int, size: int) -> int:
    """`row % size` for a row from `-size` to `size - 1`."""
    return row + size if row < 0 else row


@inline
def wrap_down(row: int, size: int) -> int:
    """`row % size` for a row from 0 to `2 * size - 1`."""
    return row - size if row >= size else row


@inline
def top_bit(segment: Segment, word: int) -> int:
    """The highest bit of a word that stands for a row."""
    return min(63, segment.size - 1 - 64 * word)


@inline
def row_bits(segment: Segment, word: int) -> Vector:
    return splat(-1) >> (63 - top_bit(segment, word))


@inline
def window(segment: Segment, plane: Pointer, column: int, row: int) -> int:
    """The 64 bits of a column from `row` on, round the ring. L must be at least 64."""
    index = (row >> 6) * segment.pitch + column
    bits = funnel(plane[index], plane[index + segment.pitch], row)
    if row > segment.size - 64:
        bits |= plane[column] << (segment.size - row)
    return bits


@inline
def windows(segment: Segment, plane: Pointer, column: int, row: int) -> Vector:
    """`window` for a vector of columns."""
    index = (row >> 6) * segment.pitch + column
    bits = funnel(load(plane, index), load(plane, index + segment.pitch), row)
    if row > segment.size - 64:
        bits = bits | load(plane, column) << (segment.size - row)
    return bits


@inline
def _turned_v(segment: Segment, word: int, column: int, shift: int) -> Vector:
    """A word of V columns as it would be stored with `V_SHIFT` equal to `shift`."""
    row = (64 * word + shift - segment.status[V_SHIFT]) % segment.size
    return windows(segment, segment.v, column, row) & row_bits(segment, word)


@inline
def straighten(segment: Segment) -> None:
    """Turn the V plane back, so that its bits stand for the same rows as those of H."""
    if segment.status[V_SHIFT] == 0:
        return
    for column in range(0, segment.owned + HALO, LANES):
        for word in range(segment.words):
            store(segment.spare, word * LANES, _turned_v(segment, word, column, 0))
        for word in range(segment.words):
            store(segment.v, word * segment.pitch + column, load(segment.spare, word * LANES))
    segment.status[V_SHIFT] = 0


@inline
def refresh_halo(segment: Segment, following: Segment) -> None:
    for word in range(segment.words):
        start = word * segment.pitch
        for column in range(0, HALO, LANES):
            target = start + segment.owned + column
            store(segment.h, target, load(following.h, start + column))
            store(segment.v, target, _turned_v(following, word, column, segment.status[V_SHIFT]))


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
