"""The most cell updates a second that a device allows, from its measured logic and memory.

A step takes at least two logic operations of three inputs for each bit of a cell. At the levels
that make one pass for each step, it also moves the lattice through the cache that holds it.
"""

import math
import re
from functools import partial
from importlib import import_module

import numpy as np

from bml.backend.auto.job import Job, Work
from bml.backend.auto.results import Result, grouped
from bml.backend.auto.trial import Trial
from bml.backend.contract import Backend
from bml.bench.levels import PACKED, PLAIN, TUNED
from bml.bench.runners import Stopwatch
from bml.bench.workloads import LOGIC, MEMORY, PROBES
from bml.model.model import Model

_OPERATIONS_PER_STEP = 2
_COSTS = {PLAIN: (8, 2), PACKED: (1, 3 / 8), TUNED: (1, 0)}
"""For one cell and step at each level, the bits that are computed and the bytes that are moved."""


def peak_trials(results: list[Result], threads: int) -> list[Trial]:
    """Return the probes that the limits of `results` need. A cell of a probe stands for a byte."""
    probes = {(_prober(result), LOGIC, 1) for result in results}
    probes |= {(_prober(result), MEMORY, _side(result)) for result in results}
    trials = []
    for name, probe, side in sorted(probes):
        endless = Job(Model.square(side), 1, 2**40, None, threads, 0.35)
        trials.append(Trial(name, endless, partial(_probe, probe), probe))
    return trials


def limit(result: Result, results: list[Result]) -> tuple[float, str] | None:
    """Return the limit of a result's device and level, and what sets it, if `results` tell it."""
    best = dict.fromkeys(PROBES, 0.0)
    for peak in grouped(results, lambda x: x.backend).get(_prober(result), []):
        # A larger array is never quicker to pass over, but it hides the cost of starting better.
        if not peak.is_disturbed and (peak.workload == LOGIC or peak.model.size >= _side(result)):
            best[peak.workload] = max([best[peak.workload], *peak.rates])
    bits, moved_bytes = _COSTS.get(result.level, _COSTS[PLAIN])
    bound = best[LOGIC] / (_OPERATIONS_PER_STEP * bits), LOGIC
    if moved_bytes:
        bound = min(bound, (best[MEMORY] / moved_bytes, MEMORY))
    return bound if bound[0] and result.workload not in PROBES else None


def _side(result: Result) -> int:
    """Return the side of a square of as many bytes as the result's lattice takes."""
    return math.isqrt(result.model.cells // (4 if result.level in (PACKED, TUNED) else 1))


def _prober(result: Result) -> str:
    card = re.search(r":\D*(\d+)", result.backend)
    return f"cupy:{card[1] if card else 0}/peaks" if result.on_gpu else "numba-cpu/peaks"


def _probe(probe: str, backend: Backend, job: Job) -> Work:
    """Run a probe. Its "cell updates" are operations on one bit, or bytes read and written."""
    run = getattr(import_module(backend.ordinary_code["peaks"]), probe)
    amount = run(backend, job, watch := Stopwatch())
    return Work(np.array([job.steps * amount / job.model.cells]), [], watch.seconds)
