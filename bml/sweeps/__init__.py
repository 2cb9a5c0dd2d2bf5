"""Ensembles of random starts over sizes and densities, summed exactly and stored durably."""

from bml.sweeps.driver import sweep
from bml.sweeps.result import Sweep, open_sweep

__all__ = ["Sweep", "open_sweep", "sweep"]
