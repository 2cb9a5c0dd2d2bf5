"""Checks that any backend gives the spec's trajectories and measurements, bit for bit."""
