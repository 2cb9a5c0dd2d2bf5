"""Benchmarks that need a clone: `pytest --benchmark`, and the speed targets."""
