"""What a sweep would do and cost, found without running it or touching its folder."""

from dataclasses import dataclass

from bml.backend.auto import choose_backend, estimate_seconds
from bml.sweeps import footprint
from bml.sweeps.driver import local_cores, suggest_log_sampling
from bml.sweeps.parameters import Request
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.stores import FolderStore, MemoryStore
from bml.sweeps.workers.local import plan_batches, run_ensemble
from bml.sweeps.workers.tasks import jobs_for


@dataclass(frozen=True)
class Estimate:
    """For the instances of one point that are still to do. Memory and disk are upper estimates."""

    size: int
    density: float
    instances: int
    backend: str
    reason: str
    seconds: float
    memory_bytes: int
    disk_bytes: int


def estimate(
    request: Request, folder: Folder | None, backend: str, workers: int | None
) -> list[Estimate]:
    footprint.require_room(request, runs_here=True)
    cores = local_cores(backend, workers)
    suggest_log_sampling(request, folder)
    store = MemoryStore(request) if folder is None else FolderStore(folder, request)
    if not (jobs := jobs_for(store.missing, cores)):
        return []
    choice = choose_backend(backend, list(jobs.values()), run_ensemble)
    return [
        Estimate(
            point.model.size,
            point.density,
            jobs[point].instances,
            choice.name,
            choice.reason,
            estimate_seconds(choice.name, jobs[point], run_ensemble),
            footprint.PROGRAM_MEMORY
            + footprint.point_memory(point, jobs[point].instances)
            + plan.at_once * footprint.task_memory(point, plan.length),
            footprint.point_disk(point, jobs[point].instances),
        )
        for point, plan in plan_batches(jobs, choice.backend, cores).items()
    ]
