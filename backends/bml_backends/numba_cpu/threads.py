"""Shares the segments of a lattice among threads, which may meet without leaving their kernel.

Such a kernel works in phases, each with one task for every segment. A thread takes the task of its
own segment, and then any that is left. So a thread that is late, or never comes, holds up no other.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from bml._util.arrays import Ints
from bml._util.jit import inline
from bml_backends.numba_cpu.simd import atomic_add, atomic_load, compare_and_swap, pointer_to

PHASE_IS_OVER, STALLED = -1, -2

_SPINS = 2**19
"""How often a thread looks for the end of a phase before it gives up its core: about 0.3 ms."""
_SHORTEST_SLEEP, _LONGEST_SLEEP = 5e-5, 5e-3
_WORDS_IN_A_CACHE_LINE = 8


class Threads:
    """The calling thread, and others that start when they are first needed."""

    def __init__(self, most: int) -> None:
        self._pool = ThreadPoolExecutor(max(1, most - 1), "bml-cpu")

    def run(self, work: Callable[[int], object], count: int) -> None:
        """Call `work` with each number below `count`, on a thread for each."""
        others = [self._pool.submit(work, number) for number in range(1, count)]
        try:
            work(0)
        finally:
            if others:
                wait(others)
        for other in others:
            other.result()

    def run_phases(self, kernel: Callable[[Ints, int], int], segments: int, count: int) -> None:
        """Call `kernel(tasks, own_segment)` on `count` threads, until it returns 0.

        A kernel that has stalled returns the number of phases that must be over before it goes on.
        """
        # A row for each segment counts its claimed tasks, and the last row all finished ones.
        tasks = np.zeros((segments + 1, _WORDS_IN_A_CACHE_LINE), np.int64)

        def work(number: int) -> None:
            while phases := kernel(tasks, number * segments // count):
                # The thread that is awaited may need this core, so sleep rather than spin.
                seconds = _SHORTEST_SLEEP
                while tasks[-1, 0] < phases * segments:
                    time.sleep(seconds)
                    seconds = min(2 * seconds, _LONGEST_SLEEP)

        self.run(work, count)


@inline
def claim_task(tasks: Ints, phase: int, own_segment: int) -> int:
    """Return a segment to work on, or else wait for `PHASE_IS_OVER`, or give up as `STALLED`."""
    segments = len(tasks) - 1
    for attempt in range(segments + _SPINS):
        if atomic_load(pointer_to(tasks[segments])) >= (phase + 1) * segments:
            return PHASE_IS_OVER
        if attempt < segments:
            segment = (own_segment + attempt) % segments
            claimed = pointer_to(tasks[segment])
            if atomic_load(claimed) == phase and compare_and_swap(claimed, phase, phase + 1):
                return segment
    return STALLED


@inline
def finish_task(tasks: Ints) -> None:
    atomic_add(pointer_to(tasks[-1]), 1)
