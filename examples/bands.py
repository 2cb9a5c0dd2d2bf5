"""Films random traffic as it sorts itself into bands, in the frame that moves with the cars."""

import bml

bml.save_movie("bands.gif", bml.random_lattice(80, 0.25), cycles=20, frames=40, co_moving=True)
