"""How much to compute. One sweep serves every figure and count, so no point is run twice."""

from dataclasses import dataclass

from bml._util.checks import LOG, Every
from bml.paper import published
from bml.sweeps.parameters import Request, Settings


@dataclass(frozen=True)
class Scale:
    relaxation_runs: dict[int, int]
    """The instances at each density of Figures 2 to 4, by size."""
    count_runs: dict[int, int]
    """The instances from which non-convergence is counted, by size."""

    def request(self, every: Every = LOG) -> Request:
        settings = Settings(float(published.CYCLES), seed=0, every=every)
        instances = {
            settings.point(size, density=density): runs
            for size, runs in self.relaxation_runs.items()
            for density in published.TAU_DENSITIES
        }
        for size, runs in self.count_runs.items():
            point = settings.point(size, density=published.COUNT_DENSITY)
            instances[point] = max(runs, instances.get(point, 0))
        return Request(settings, dict(sorted(instances.items())))


_PAPER_COUNTS = dict.fromkeys(published.NOT_CONVERGED, published.COUNT_RUNS)

SCALES = {
    "quick": Scale({512: 100, 1024: 100}, _PAPER_COUNTS | {1024: 100}),
    "paper": Scale(published.TAU_RUNS, _PAPER_COUNTS),
    "large": Scale({1024: 2000, 4096: 500}, _PAPER_COUNTS),
}
