"""Turns a backend name, which may be "auto", into the backend for a job."""

from dataclasses import dataclass

from bml.bench.job import Job
from bml.contract import Backend
from bml.registry import AUTO, SPEC, get_backend, status

__all__ = ["Choice", "Job", "choose_backend", "estimate_seconds"]


@dataclass(frozen=True)
class Choice:
    name: str
    backend: Backend
    reason: str


def choose_backend(name: str, job: Job) -> Choice:
    if name != AUTO:
        return Choice(name, get_backend(name), "asked for by name")
    name = "numba-cpu" if status("numba-cpu").available else SPEC
    return Choice(name, get_backend(name), "the default")


def estimate_seconds(name: str, job: Job) -> float:
    return job.likely_updates / (1e11 * job.threads)
