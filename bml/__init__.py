"""The Biham–Middleton–Levine traffic model.

Begin with `random_lattice`. Then `frames` steps through a run, `save_movie` films it, `simulate`
measures it, and `sweep` runs whole ensembles.

The names in `__all__` are the whole public interface; submodules are internal. Each name is
imported on first use, so that `import bml` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bml.analysis import Fit, NoFit, critical_density, diagonal_profiles, fit_relaxation
    from bml.backend.contract import (
        Backend,
        BackendError,
        BackendUnavailableError,
        Batch,
        Counts,
        Start,
    )
    from bml.files import load_lattice, save_lattice
    from bml.files.movie import save_movie
    from bml.model import Model
    from bml.model.random_start import Recipe, random_lattice
    from bml.runs.run import Run
    from bml.runs.simulation import simulate
    from bml.runs.stepping import frames
    from bml.sweeps.driver import sweep
    from bml.sweeps.result import Sweep, open_sweep

__all__ = [
    "Backend",
    "BackendError",
    "BackendUnavailableError",
    "Batch",
    "Counts",
    "Fit",
    "Model",
    "NoFit",
    "Recipe",
    "Run",
    "Start",
    "Sweep",
    "critical_density",
    "diagonal_profiles",
    "fit_relaxation",
    "frames",
    "load_lattice",
    "open_sweep",
    "random_lattice",
    "save_lattice",
    "save_movie",
    "simulate",
    "sweep",
]

_HOMES = {
    "Backend": "backend.contract",
    "BackendError": "backend.contract",
    "BackendUnavailableError": "backend.contract",
    "Batch": "backend.contract",
    "Counts": "backend.contract",
    "Fit": "analysis",
    "Model": "model",
    "NoFit": "analysis",
    "Recipe": "model.random_start",
    "Run": "runs.run",
    "Start": "backend.contract",
    "Sweep": "sweeps.result",
    "critical_density": "analysis",
    "diagonal_profiles": "analysis",
    "fit_relaxation": "analysis",
    "frames": "runs.stepping",
    "load_lattice": "files",
    "open_sweep": "sweeps.result",
    "random_lattice": "model.random_start",
    "save_lattice": "files",
    "save_movie": "files.movie",
    "simulate": "runs.simulation",
    "sweep": "sweeps.driver",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("bml-traffic")
    if name not in _HOMES:
        raise AttributeError(f"module 'bml' has no attribute {name!r}")
    return getattr(import_module(f"bml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
