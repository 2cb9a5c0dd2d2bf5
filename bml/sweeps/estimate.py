"""What a sweep would do and cost, found without running it or touching its folder."""

from dataclasses import replace
from statistics import harmonic_mean
from typing import Any

from bml.backend.auto import Job, choose_devices, estimate_seconds
from bml.model.model import model_labels
from bml.model.parameters import OPTIONAL_AXES, among, as_columns
from bml.sweeps import footprint
from bml.sweeps.driver import local_cores, suggest_log_sampling
from bml.sweeps.parameters import Missing, Request
from bml.sweeps.storage.extension import Extension
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.stores import FolderStore, MemoryStore
from bml.sweeps.workers.local import run_ensemble
from bml.sweeps.workers.planning import count_processes, is_long_sweep, plan_batches, share_cores
from bml.sweeps.workers.tasks import jobs_for


def estimate(
    request: Request, folder: Folder | None, backend: str, workers: int | None
) -> list[dict[str, Any]]:
    """A row for each point with instances still to do. Memory and disk are upper estimates."""
    footprint.require_room(request, runs_here=True)
    cores = local_cores(backend, workers)
    suggest_log_sampling(request, folder)
    if not (jobs := jobs_for(_missing(request, folder), cores)):
        return []
    choices = choose_devices(backend, list(jobs.values()), run_ensemble)
    devices = list(zip(choices, share_cores(choices, cores), strict=True))
    plans = [plan_batches(jobs, choice.backend, share) for choice, share in devices]

    def seconds(job: Job) -> float:
        alone = [
            estimate_seconds(c.name, replace(job, threads=n), run_ensemble) for c, n in devices
        ]
        return harmonic_mean(alone) / len(alone)

    times = {point: seconds(job) for point, job in jobs.items()}
    processes = sum(
        count_processes(jobs, plan, choice.backend, share)
        for (choice, share), plan in zip(devices, plans, strict=True)
        # The sweep judges its length for itself, so this leaves a margin.
        if is_long_sweep(2 * share * sum(times.values()), share)
    )
    return [
        {
            "size": point.model.size,
            "density": point.density,
            "instances": job.instances,
            "backend": ",".join(choice.name for choice in choices),
            "reason": choices[0].reason,
            "seconds": times[point],
            "memory_bytes": footprint.PROGRAM_MEMORY
            + processes * footprint.WORKER_MEMORY
            + footprint.point_memory(point, job.instances)
            + sum(p[point].at_once * footprint.task_memory(point, p[point].length) for p in plans),
            "disk_bytes": footprint.point_disk(point, job.instances),
            **model_labels(point.model),
            **as_columns(among(OPTIONAL_AXES, point.values)),
        }
        for point, job in jobs.items()
    ]


def _missing(request: Request, folder: Folder | None) -> Missing:
    if folder is None:
        return MemoryStore(request).missing
    if not Extension.is_needed(folder, request):
        return FolderStore(folder, request).missing
    extension = Extension(folder, request)
    now, later = extension.store.missing, extension.missing_afterwards
    return {point: now.get(point, []) + later.get(point, []) for point in sorted(now | later)}
