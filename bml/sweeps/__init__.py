"""Ensembles of random starts over sizes and densities, summed exactly and stored durably."""
