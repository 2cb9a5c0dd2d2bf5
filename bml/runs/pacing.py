"""Decides how many steps to ask of a backend at once. Results never depend on it."""

from time import perf_counter

from bml.model import Model

_SECONDS_PER_CALL = 0.1
_SHORTEST_CALL = 0.0004
"""Seconds below which the calls themselves would cost more than any steps they could save."""
_FIRST_CALL_UPDATES = 2**23
_MAX_GROWTH = 64


class Pacer:
    """Keeps calls long enough to be efficient, and short enough for progress and Ctrl-C."""

    def __init__(self, model: Model, lattices: int) -> None:
        self._worth_a_call = self._cycle = model.cycle
        self.affordable = max(2, _FIRST_CALL_UPDATES // (lattices * model.cells))
        self._steps_done = 0
        self._call_began = perf_counter()

    def start_call(self) -> int:
        """Return the most steps that the next call should take: an even number."""
        self._call_began = perf_counter()
        # Steps past the moment of settling are wasted, so keep them a small part of the run.
        steps = min(self.affordable, max(self._worth_a_call, self._steps_done // 8))
        return steps - steps % 2

    def end_call(self, steps: int) -> None:
        seconds = max(perf_counter() - self._call_began, 1e-6)
        self._steps_done += steps
        self._worth_a_call = max(self._cycle, int(steps * min(4, _SHORTEST_CALL / seconds)))
        growth = min(_MAX_GROWTH, _SECONDS_PER_CALL / seconds)
        self.affordable = max(2, int(steps * growth))
