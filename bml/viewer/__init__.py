"""`bml view`: a window in which a lattice evolves."""
