"""The state of some blocks' threads, as arrays with an element for each thread."""

import numpy as np

from tests.emulator.errors import DivergenceError, OutOfBoundsError
from tests.emulator.memory import ONE_BARRIER, Region, first_stamps

WARP = 32
# Each region has a range of addresses to itself, so that an overrun never lands in another.
REGION_BITS = {"global": 40, "shared": 24}


def address_of(space, number):
    return (number + 1) << REGION_BITS[space]


class Threads:
    """A register that is the same in all threads may be an array of one element."""

    def __init__(self, blocks, block_size, grid_size, parameters, arrays, shared):
        self.block_size = block_size
        self.count = len(blocks) * block_size
        self._block, thread = np.divmod(np.arange(self.count), block_size)
        block = np.asarray(blocks)[self._block]
        self._stamps = first_stamps(block, thread)
        self._regions = {
            "global": arrays,
            "shared": [Region(name, size, 4, len(blocks)) for name, size in shared.items()],
        }
        special = {"%tid.x": thread, "%ctaid.x": block, "%ntid.x": block_size}
        special["%nctaid.x"] = grid_size
        special |= {name: address_of("shared", number) for number, name in enumerate(shared)}
        self.registers = {name: np.array(x, np.uint32, ndmin=1) for name, x in special.items()}
        self.registers |= parameters

        self.active = None
        """Which threads run the present instruction; None for all."""
        self.global_bytes = 0

    def assign(self, register, values, dtype):
        if values.dtype is not dtype:
            values = values.astype(dtype, copy=False)
        if self.active is not None and register in self.registers:
            values = np.where(self.active, values, self.registers[register])
        self.registers[register] = values

    def of_active(self, values):
        if len(values) != self.count:
            values = values.repeat(self.count)
        return values if self.active is None else values[self.active]

    def for_all(self, values):
        """The reverse of `of_active`."""
        if self.active is None:
            return values
        spread = np.zeros(self.count, values.dtype)
        spread[self.active] = values
        return spread

    def locate(self, space, addresses, width):
        """Return a region, and the offsets, copies and stamps of the active threads' accesses."""
        addresses = self.of_active(addresses).astype(np.int64)
        number = (int(addresses[0]) >> REGION_BITS[space]) - 1
        if not 0 <= number < len(self._regions[space]):
            raise OutOfBoundsError(f"address {addresses[0]:#x} is in no {space} array")
        if np.count_nonzero(addresses & (width - 1)):
            raise OutOfBoundsError(f"misaligned access of {width} bytes")
        if space == "global":
            self.global_bytes += width * len(addresses)
        copies = self.of_active(self._block) if space == "shared" else 0
        offsets = addresses - address_of(space, number)
        return self._regions[space][number], offsets, copies, self.of_active(self._stamps)

    def complete_groups(self, present, size):
        """Narrow `present` to the warps or blocks, of `size` threads, that are all there."""
        self.require_whole(size)
        return present.reshape(-1, size).all(axis=1).repeat(size)

    def warps_among(self, present):
        """How many warps have a thread that is present."""
        by_block, firsts = present.reshape(-1, self.block_size), range(0, self.block_size, WARP)
        return int(np.logical_or.reduceat(by_block, firsts, axis=1).sum())

    def require_whole(self, size):
        if self.block_size % size:
            raise DivergenceError("a shuffle names lanes that the block does not have")

    def pass_barrier(self):
        self._stamps = self._stamps + ONE_BARRIER * (1 if self.active is None else self.active)
