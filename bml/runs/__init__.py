"""Taking lattices from start to end on any backend."""
