"""Memory that notices overruns, reads of what was never written, and races.

Every access carries a stamp of its block, of the barriers that the block has passed, and of its
thread. Two accesses are ordered if one thread made both, or if one block made them with a barrier
in between. Unordered accesses race unless both are reads or both are atomic. So a race is found
whichever way round the emulator happened to run it.
"""

import numpy as np

from tests.emulator.errors import OutOfBoundsError, RaceError, UnsupportedError, UnwrittenError

READ, WRITE, ATOMIC = "read", "write", "atomic"
_RACES_WITH = {READ: (WRITE, ATOMIC), WRITE: (READ, WRITE, ATOMIC), ATOMIC: (READ, WRITE)}

ONE_BARRIER = 1 << 11
_ONE_BLOCK = 1 << 36
_NOBODY = 0
_SEVERAL_THREADS = ONE_BARRIER - 1
_SEVERAL_BLOCKS = 1 << 62


def first_stamps(blocks, threads):
    return (blocks.astype(np.int64) + 1) * _ONE_BLOCK + threads


class Region:
    """One array in global memory, or one shared variable for each of `copies` blocks."""

    def __init__(self, name, size, cell, copies=1):
        """`size` bytes, whose history is kept for each `cell` bytes."""
        self.name, self.size, self._cell = name, size, cell
        self._stride = -(-size // 16) * 16
        self.bytes = np.zeros(copies * self._stride, np.uint8)
        self.written = np.zeros(len(self.bytes) // cell, bool)
        self.forget_accesses()

    def forget_accesses(self):
        """The end of a launch orders everything."""
        self._stamps = {}
        self._early_reads = []

    def load(self, offsets, copies, stamps, dtype, elements):
        """Values are indexed by the element of a vector, and then by thread."""
        return self.bytes.view(dtype)[self._access(READ, offsets, copies, stamps, dtype, elements)]

    def store(self, offsets, copies, stamps, values):
        where = self._access(WRITE, offsets, copies, stamps, values.dtype, len(values))
        self.bytes.view(values.dtype)[where] = values

    def add(self, offsets, copies, stamps, values):
        where = self._access(ATOMIC, offsets, copies, stamps, values.dtype, len(values))
        np.add.at(self.bytes.view(values.dtype), where.ravel(), values.ravel())

    def _access(self, kind, offsets, copies, stamps, dtype, elements):
        """Check and note an access, and return its indices in units of `dtype`."""
        width = dtype.itemsize * elements
        if offsets.min() < 0 or offsets.max() + width > self.size:
            offset = offsets.min() if offsets.min() < 0 else offsets.max()
            raise OutOfBoundsError(f"{kind} at byte {offset} of {self.name}, of {self.size} bytes")
        if dtype.itemsize < self._cell and kind != READ:
            raise UnsupportedError(f"{kind} of part of an element of {self.name}")
        offsets = offsets + copies * self._stride
        cells = offsets // self._cell
        if (parts := width // self._cell) > 1:
            cells, stamps = (cells[:, None] + np.arange(parts)).ravel(), stamps.repeat(parts)
        if kind == WRITE:
            self.written[cells] = True
        self._watch_for_races(kind, cells, stamps)
        if kind != WRITE and not self.written[cells].all():
            raise UnwrittenError(f"{kind} of {self.name} where nothing was written")
        return offsets // dtype.itemsize + np.arange(elements)[:, None]

    def _watch_for_races(self, kind, cells, stamps):
        # Most of global memory is only read, so reads wait until there is something to race with.
        if kind == READ and not self._stamps:
            self._early_reads.append((cells.astype(np.int32), stamps))
            return
        while self._early_reads:
            self._note(READ, *self._early_reads.pop(0))
        for other in _RACES_WITH[kind]:
            if other in self._stamps:
                self._refuse_unordered(kind, other, self._stamps[other][cells], stamps)
        self._note(kind, cells, stamps)

    def _note(self, kind, cells, stamps):
        if kind not in self._stamps:
            self._stamps[kind] = np.zeros(len(self.written), np.int64)
        history = self._stamps[kind]
        if kind == WRITE:
            history[cells] = stamps
            self._refuse_unordered(WRITE, WRITE, history[cells], stamps)
            return
        other_thread, other_block = _unordered(history[cells], stamps)
        history[cells] = stamps
        # Where threads met in one cell in this very instruction, only one stamp has stuck.
        if np.count_nonzero((stuck := history[cells]) != stamps):
            now = _unordered(stuck, stamps)
            other_thread, other_block = other_thread | now[0], other_block | now[1]
        history[cells[other_thread]] = stamps[other_thread] | _SEVERAL_THREADS
        history[cells[other_block]] = _SEVERAL_BLOCKS

    def _refuse_unordered(self, kind, other, earlier, stamps):
        other_thread, other_block = _unordered(earlier, stamps)
        if np.count_nonzero(other_thread | other_block):
            who = "within a block" if other_thread.any() else "between blocks"
            raise RaceError(f"{kind} races with {other} {who} on {self.name}")


def _unordered(earlier, stamps):
    difference = earlier ^ stamps
    other_thread = (difference > 0) & (difference < ONE_BARRIER)
    return other_thread, (difference >= _ONE_BLOCK) & (earlier != _NOBODY)


class Array(Region):
    """An allocation in global memory."""

    def __init__(self, shape, dtype):
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        name = f"the {self.dtype} array of shape {self.shape}"
        super().__init__(name, int(np.prod(shape)) * self.dtype.itemsize, self.dtype.itemsize)

    @classmethod
    def of(cls, values):
        array = cls(values.shape, values.dtype)
        array._elements()[...] = values
        array.written[:] = True
        return array

    def get(self):
        if not self.written[: self.size // self.dtype.itemsize].all():
            raise UnwrittenError(f"download of {self.name}, part of which was never written")
        return self._elements().copy()

    def _elements(self):
        return self.bytes[: self.size].view(self.dtype).reshape(self.shape)
