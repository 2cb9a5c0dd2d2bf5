"""The Biham–Middleton–Levine traffic model.

The names in `__all__` are the whole public interface; submodules are internal. Each name is
imported on first use, so that `import bml` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bml.contract import Backend, BackendError, BackendUnavailableError, Batch, Counts
    from bml.random_start import random_lattice
    from bml.run import Run
    from bml.simulation import simulate

__all__ = [
    "Backend",
    "BackendError",
    "BackendUnavailableError",
    "Batch",
    "Counts",
    "Run",
    "random_lattice",
    "simulate",
]

_HOMES = {
    "Backend": "contract",
    "BackendError": "contract",
    "BackendUnavailableError": "contract",
    "Batch": "contract",
    "Counts": "contract",
    "Run": "run",
    "random_lattice": "random_start",
    "simulate": "simulation",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("bml-traffic")
    if name not in _HOMES:
        raise AttributeError(f"module 'bml' has no attribute {name!r}")
    return getattr(import_module(f"bml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
