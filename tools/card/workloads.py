"""What is timed, and the compiler's counts for it."""

from typing import NamedTuple

from bml._util.checks import LOG, Every
from bml.model import Model
from bml.model.model import describe_model

COUNTED_BACKEND = "cupy"


class Workload(NamedTuple):
    model: Model
    every: Every
    cycles: int
    density: float = 0.25
    instructions: float | None = None
    """For 32 useful updates by the counted backend on sm_89, as given in docs/gpu.md."""

    def __str__(self) -> str:
        length = f"{self.cycles} cycles" if self.cycles > 1 else "1 cycle"
        return f"{describe_model(self.model)}, every {self.every}, {length}"


# The first ones matter most, since a slow backend may not reach the last.
WORKLOADS = (
    Workload(Model.square(4096), LOG, 10, instructions=4.15),
    Workload(Model.square(1024), LOG, 100, instructions=4.07),
    Workload(Model.square(1024), 2, 1, instructions=16.9),
    Workload(Model.square(64), LOG, 100, instructions=7.2),
    Workload(Model((89, 144)), LOG, 100, density=0.38, instructions=8.0),
    Workload(Model((256, 256), skip=0.01), LOG, 100, density=0.15, instructions=140),
    Workload(Model((256, 256), inflow=0.1), LOG, 100, density=0, instructions=38),
    Workload(Model.square(8192), LOG, 1),
)
