"""Keeps batches short in time, since nothing of a batch can be saved until all of it has run."""

from collections.abc import Callable
from time import monotonic

from bml.backend.contract import Backend
from bml.sweeps.parameters import Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.batch import run_batch
from bml.sweeps.workers.tasks import Task

SECONDS_PER_BATCH = 60.0
_TOO_LONG = 3
"""A batch that is set to take this many times as long starts again, with fewer instances."""
_JUDGED_AFTER = 1 / 6
_FEWEST_CELLS_ON_A_CPU, _FEWEST_CELLS_ON_A_GPU = 2**14, 2**22
"""A smaller batch would take about as long."""


class _TooLongError(Exception):
    pass


class TimeLimit:
    """Learns how many instances of each point one backend can run in the time."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lengths: dict[Point, int] = {}

    def run_first(
        self, task: Task, threads: int, on_progress: Callable[[float], object]
    ) -> EnsembleSums:
        """Run the task, or its first instances. `on_progress` gets the fraction of all of it."""
        while True:
            length = min(len(task.instances), self._lengths.get(task.point, len(task.instances)))
            began = monotonic()
            try:
                ensemble = self._run(task, length, threads, on_progress)
            except _TooLongError:
                continue
            # The estimate cannot know that runs will settle, so a limit may prove too low.
            is_quick = monotonic() - began < SECONDS_PER_BATCH * _JUDGED_AFTER / 2
            if is_quick and self._lengths.get(task.point) == length:
                self._lengths[task.point] = 2 * length
            return ensemble

    def _run(
        self, task: Task, length: int, threads: int, on_progress: Callable[[float], object]
    ) -> EnsembleSums:
        point = task.point
        first_report: list[float] = []
        cells = _FEWEST_CELLS_ON_A_GPU if self._backend.on_gpu else _FEWEST_CELLS_ON_A_CPU
        fewest = max(1, cells // point.model.cells)

        def watch(steps_done: int, still_running: int) -> None:
            left = still_running * (1 - steps_done / max(1, point.steps))
            on_progress((length - left) / len(task.instances))
            if steps_done and not first_report:  # Waiting and compiling do not count.
                first_report.append(monotonic())
            if not steps_done or still_running <= fewest:
                return
            batches = (monotonic() - first_report[0]) / SECONDS_PER_BATCH
            to_come = batches * (point.steps / steps_done - 1)
            if batches > _JUDGED_AFTER and to_come > _TOO_LONG:
                self._lengths[point] = int(length * max(1 / to_come, fewest / still_running)) or 1
                raise _TooLongError

        return run_batch(self._backend, point, task.instances[:length], threads, watch)
