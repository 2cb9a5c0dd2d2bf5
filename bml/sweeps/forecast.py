"""What a sweep would do and cost, found without running it or touching its folder."""

from dataclasses import dataclass

from bml.auto import estimate_seconds
from bml.sweeps import footprint
from bml.sweeps.driver import local_cores
from bml.sweeps.folder import Folder
from bml.sweeps.local import plan_points, tasks_at_once
from bml.sweeps.parameters import Request
from bml.sweeps.stores import FolderStore, MemoryStore
from bml.sweeps.tasks import job_for


@dataclass(frozen=True)
class Forecast:
    """For the instances of one point that are still to do. Memory and disk are upper estimates."""

    size: int
    density: float
    instances: int
    backend: str
    reason: str
    seconds: float
    memory_bytes: int
    disk_bytes: int


def forecast(
    request: Request, folder: Folder | None, backend: str, workers: int | None
) -> list[Forecast]:
    footprint.require_room(request, runs_here=True)
    cores = local_cores(backend, workers)
    store = MemoryStore(request) if folder is None else FolderStore(folder, request)
    plans = plan_points(store.missing, backend, cores)
    at_once = tasks_at_once(plans, cores)
    return [
        Forecast(
            point.size,
            point.density,
            plan.instances,
            plan.choice.name,
            plan.choice.reason,
            estimate_seconds(plan.choice.name, job_for(point, plan.instances, cores)),
            footprint.PROGRAM_MEMORY
            + footprint.point_memory(point, plan.instances)
            + at_once[point] * footprint.task_memory(point, plan.task_length),
            footprint.point_disk(point, plan.instances),
        )
        for point, plan in plans.items()
    ]
