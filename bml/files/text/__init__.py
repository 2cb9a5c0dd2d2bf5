"""Lattices as text, in the many forms in which programs and people save them."""
