"""Turns a backend name, which may be "auto", into the backend for a job."""

from dataclasses import dataclass

from bml.contract import Backend
from bml.registry import AUTO, SPEC, get_backend, status


@dataclass(frozen=True)
class Job:
    """Work on `instances` lattices of side `size`, for at most `steps` steps each."""

    size: int
    instances: int
    steps: int
    every: int | None
    threads: int
    density: float | None = None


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
