"""Deals steps and samples to the warps of pipeline.cu, and cuts lattices into strips for it."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

from bml_backends.cuda_common.gpu import WARP, WORD_BITS, DeviceArray, Launch, ceil_div

SIZES = range(257, 4097)
"""Smaller lattices stay in one block for many steps, and a larger one's column passes a warp."""

DEEP_STEPS = 16
"""What a warp of the deep kernels takes. Those of the others take up to two."""
WARP_CHOICES = (8, 4, 2, 1)
"""More warps take more steps for each launch and each byte, but need a wider halo."""

_WORTH_SPLITTING = 48
_SHORTEST_STRIP = 16
_BYTES_BETWEEN_WARPS = 2 * 2 * 16 * WARP


class WarpTask(NamedTuple):
    """What one warp does to each column."""

    steps: int
    is_odd: bool
    """Whether the first of them moves the V cars."""
    measures: bool

    @property
    def reach(self) -> int:
        """The columns over which its steps carry influence."""
        return 2 if self.steps == 1 else 3 * self.steps // 2


def lanes_along(size: int) -> int:
    """The fewest lanes that hold a column in four words each."""
    return 1 << (ceil_div(size, 4 * WORD_BITS) - 1).bit_length()


def warp_tasks(time: int, stops: Iterable[int]) -> Iterator[WarpTask]:
    """Go from `time` to each of `stops`, and measure there."""
    for stop in stops:
        # Going from one kernel to the other ends a launch, which a short gap would not repay.
        is_deep = stop - time >= _WORTH_SPLITTING or time % 2 == (stop - time) % DEEP_STEPS == 0
        while True:
            left = stop - time
            steps = min(
                left, 1 if time % 2 else DEEP_STEPS if is_deep and left >= DEEP_STEPS else 2
            )
            yield WarpTask(steps, time % 2 == 1, measures=steps == left)
            time += steps
            if time == stop:
                break


def blocks_of(tasks: Iterable[WarpTask], deep_warps: int) -> Iterator[list[WarpTask]]:
    """Group them into the blocks of successive launches."""
    for is_deep, alike in groupby(tasks, lambda task: task.steps == DEEP_STEPS):
        # The other kernels need half as many registers.
        while block := list(islice(alike, deep_warps if is_deep else 2 * deep_warps)):
            yield block


def strips_for(size: int, lattices: int, warps: int, multiprocessors: int) -> int:
    """As many to a lattice as fill the card once, so that it stays full as lattices settle."""
    units = multiprocessors * (WARP_CHOICES[0] // warps) * (WARP // lanes_along(size))
    return max(1, min(units // lattices, size // _SHORTEST_STRIP))


def likely_best_warps(size: int, lattices: int, multiprocessors: int) -> int:
    """The most whose halo is under a quarter of a strip."""
    for warps in WARP_CHOICES:
        halo = warps * (3 * DEEP_STEPS // 2 + 1)
        if 4 * halo <= size // strips_for(size, lattices, warps, multiprocessors):
            break
    return warps


def launch_for(
    block: list[WarpTask],
    arrays: tuple[DeviceArray, ...],
    size: int,
    strips: int,
    first_sample: int,
) -> Launch:
    """`arrays` are the source, the target, the slots and the totals."""

    def bits(flags: Iterable[object]) -> int:
        return sum(bool(flag) << warp for warp, flag in enumerate(flags))

    _, lattices, all_samples = arrays[3].shape
    along, is_deep = lanes_along(size), block[0].steps == DEEP_STEPS
    words = ceil_div(size, WORD_BITS * along)
    kind = "deep" if is_deep else "double" if all(task.steps == 2 for task in block) else "any"
    is_even = is_deep and size == 4 * WORD_BITS * along
    program = (
        bits(task.steps and not task.is_odd for task in block),
        bits(task.steps > 1 or (task.steps and task.is_odd) for task in block),
        bits(task.measures for task in block),
    )
    halo = sum(task.reach for task in block) + 1  # A measurement looks at the next column too.
    return Launch(
        kernel=f"flow_{kind}_{words}" + "_even" * is_even,
        blocks=ceil_div(lattices * strips * along, WARP),
        threads=WARP * len(block),
        shared_bytes=_BYTES_BETWEEN_WARPS * (len(block) + 1),
        arrays=arrays,
        numbers=(lattices, size, along, strips, halo, *program, first_sample, all_samples),
    )
