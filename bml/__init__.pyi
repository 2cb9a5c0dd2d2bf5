from .analysis import Fit as Fit
from .analysis import NoFit as NoFit
from .analysis import critical_density as critical_density
from .analysis import diagonal_profiles as diagonal_profiles
from .analysis import fit_relaxation as fit_relaxation
from .backend.contract import Backend as Backend
from .backend.contract import BackendError as BackendError
from .backend.contract import BackendUnavailableError as BackendUnavailableError
from .backend.contract import Batch as Batch
from .backend.contract import Start as Start
from .backend.counts import Counts as Counts
from .backend.counts import OpenCounts as OpenCounts
from .files import load_lattice as load_lattice
from .files import save_lattice as save_lattice
from .files.movie import save_movie as save_movie
from .model import Model as Model
from .model.random_start import Recipe as Recipe
from .model.random_start import random_lattice as random_lattice
from .runs.avalanches import avalanches as avalanches
from .runs.run import Run as Run
from .runs.simulation import simulate as simulate
from .runs.stepping import frames as frames
from .sweeps.driver import sweep as sweep
from .sweeps.result import Sweep as Sweep
from .sweeps.result import open_sweep as open_sweep

__version__: str
