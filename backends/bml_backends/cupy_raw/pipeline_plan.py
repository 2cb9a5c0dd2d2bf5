"""Plans the launches of pipeline.cu, in which diagonals stream through a chain of warps.

A "column" is one counter-diagonal of a lattice, and a "strip" is a range of columns.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import groupby, islice
from typing import NamedTuple

from bml_backends.cuda_common.gpu import WARP, WORD_BITS, DeviceArray, Launch, ceil_div

SIZES = range(257, 4097)
"""The sides L that the pipeline runs. Smaller ones fit a block; larger diagonals exceed a warp."""

DEEP_STEPS = 16
"""The steps that one warp takes in the `flow_deep` kernels. In the others it takes up to two."""
WARP_CHOICES = (8, 4, 2, 1)
"""The possible numbers of warps per block. More warps save memory traffic, but widen the halo."""

_WORTH_SPLITTING = 48
_SHORTEST_STRIP = 16
_BYTES_BETWEEN_WARPS = 2 * 2 * 16 * WARP
_SCHEDULERS, _MOST_TURNS = 4, 8
# These two are estimates that no card has confirmed.
_WAIT_OF_A_LONE_WARP = 0.5
"""The part of a turn that a warp waits, if no other is there to use its scheduler meanwhile."""
_COST_OF_MEMORY = 0.5
"""The cost of launching a block and of loading and storing its columns, in warps that step them."""


class WarpTask(NamedTuple):
    """One warp's job in the pipeline: the steps to take, and whether to measure after them."""

    steps: int
    is_odd: bool
    """Whether the first step moves the V cars."""
    measures: bool

    @property
    def reach(self) -> int:
        """The number of diagonals that a cell's effect can cross during this task."""
        return 2 if self.steps == 1 else 3 * self.steps // 2


def lanes_along(size: int) -> int:
    """Return the lanes needed to hold a diagonal at four words per lane, as a power of two."""
    return 1 << (ceil_div(size, 4 * WORD_BITS) - 1).bit_length()


def warp_tasks(time: int, stops: Iterable[int]) -> Iterator[WarpTask]:
    """Yield the tasks that step from `time` to each of the times in `stops`, and measure there."""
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
    """Group consecutive tasks into lists, one for each launch, with one task for each warp."""
    for is_deep, alike in groupby(tasks, lambda task: task.steps == DEEP_STEPS):
        # The other kernels need half as many registers.
        while block := list(islice(alike, deep_warps if is_deep else 2 * deep_warps)):
            yield block


@lru_cache(maxsize=256)
def strips_for(size: int, lattices: int, warps: int, multiprocessors: int) -> int:
    """Return into how many strips to cut each lattice. More fill the GPU, but each has a halo."""
    strips_in_a_block = WARP // lanes_along(size)

    def most_strips(turns: int) -> int:
        blocks = multiprocessors * (turns * _SCHEDULERS // warps)
        return max(1, min(blocks * strips_in_a_block // lattices, size // _SHORTEST_STRIP))

    choices = sorted({most_strips(turns) for turns in range(1, _MOST_TURNS + 1)})
    return min(choices, key=lambda strips: _time(size, lattices, warps, strips, multiprocessors))


def likely_best_warps(size: int, lattices: int, multiprocessors: int) -> int:
    """Return the number of warps per block with the least estimated time for a step."""

    def time_per_step(warps: int) -> float:
        strips = strips_for(size, lattices, warps, multiprocessors)
        return _time(size, lattices, warps, strips, multiprocessors) / (warps * DEEP_STEPS)

    return min(WARP_CHOICES, key=time_per_step)


def _time(size: int, lattices: int, warps: int, strips: int, multiprocessors: int) -> float:
    """Estimate a deep launch's time on the busiest multiprocessor, in turns of one warp.

    In a round every warp steps one column, and the warps that share a scheduler take turns.
    """
    blocks = ceil_div(lattices * strips * lanes_along(size), WARP)
    turns = ceil_div(ceil_div(blocks, multiprocessors) * warps, _SCHEDULERS)
    waiting = _WAIT_OF_A_LONE_WARP * (turns % 2)  # A scheduler has registers for two warps.
    halo = warps * WarpTask(DEEP_STEPS, is_odd=False, measures=False).reach + 1
    rounds = ceil_div(size, strips) + halo + warps
    return rounds * (turns + waiting) * (1 + _COST_OF_MEMORY / warps)


def launch_for(
    block: list[WarpTask],
    arrays: tuple[DeviceArray, ...],
    size: int,
    strips: int,
    first_sample: int,
) -> Launch:
    """Return the `Launch` that runs the tasks in `block` on (source, target, slots, totals)."""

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
