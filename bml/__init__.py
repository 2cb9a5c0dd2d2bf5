"""The Biham–Middleton–Levine traffic model.

The names in `__all__` are the whole public interface; submodules are internal. Each name is
imported on first use, so that `import bml` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bml.analysis import Fit, NoFit, critical_density, diagonal_profiles, fit_relaxation
    from bml.contract import Backend, BackendError, BackendUnavailableError, Batch, Counts
    from bml.files import load_lattice, save_lattice
    from bml.random_start import random_lattice
    from bml.run import Run
    from bml.simulation import simulate
    from bml.sweeps import Sweep, open_sweep, sweep

__all__ = [
    "Backend",
    "BackendError",
    "BackendUnavailableError",
    "Batch",
    "Counts",
    "Fit",
    "NoFit",
    "Run",
    "Sweep",
    "critical_density",
    "diagonal_profiles",
    "fit_relaxation",
    "load_lattice",
    "open_sweep",
    "random_lattice",
    "save_lattice",
    "simulate",
    "sweep",
]

_HOMES = {
    "Backend": "contract",
    "BackendError": "contract",
    "BackendUnavailableError": "contract",
    "Batch": "contract",
    "Counts": "contract",
    "Fit": "analysis",
    "NoFit": "analysis",
    "Run": "run",
    "Sweep": "sweeps",
    "critical_density": "analysis",
    "diagonal_profiles": "analysis",
    "fit_relaxation": "analysis",
    "load_lattice": "files",
    "open_sweep": "sweeps",
    "random_lattice": "random_start",
    "save_lattice": "files",
    "simulate": "simulation",
    "sweep": "sweeps",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("bml-traffic")
    if name not in _HOMES:
        raise AttributeError(f"module 'bml' has no attribute {name!r}")
    return getattr(import_module(f"bml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
