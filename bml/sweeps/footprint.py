"""Upper estimates of the memory and disk that a sweep needs."""

from bml._util.machine import require_memory
from bml.model.model import size_text
from bml.sweeps.parameters import Point, Request
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.variables import row_type

PROGRAM_MEMORY = 300_000_000
"""Python with its libraries and compiled kernels."""
WORKER_MEMORY = 200_000_000
"""The same for a worker process, which needs fewer libraries."""

_BYTES_PER_CELL = 2
_MEANS_BYTES_PER_SAMPLE = 9 * 8
_FILE_OVERHEAD = 60_000


def task_memory(point: Point, instances: int) -> int:
    """For one worker: its lattices, its sums, and finished sums waiting to be collected."""
    series = point.samples * sums.bytes_per_sample(point.model)
    each = _BYTES_PER_CELL * point.model.cells + 2 * row_type(point).itemsize
    return instances * each + 2 * series


def point_memory(point: Point, instances: int) -> int:
    """For gathering a point and writing it out, which takes a few copies."""
    # Rows are also sorted, their outcomes spelled out, and all of it read back for the figure.
    return 4 * _raw_size(point, instances) + 2 * instances * row_type(point).itemsize


def point_disk(point: Point, instances: int) -> int:
    """For a point whose runs never settle. Compression at least halves it."""
    return _FILE_OVERHEAD + _raw_size(point, instances) // 2


def require_room(request: Request, *, runs_here: bool) -> None:
    for point, instances in request.instances.items():
        require_memory(
            point_memory(point, instances) + runs_here * task_memory(point, 1),
            f"a point of size {size_text(point.model)} with {point.samples:,} samples "
            f"and {instances:,} instances",
            'take fewer cycles or instances, or sample less often, as with every="log"',
        )


def _raw_size(point: Point, instances: int) -> int:
    series = point.samples * (sums.bytes_per_sample(point.model) + _MEANS_BYTES_PER_SAMPLE)
    return series + instances * row_type(point).itemsize
