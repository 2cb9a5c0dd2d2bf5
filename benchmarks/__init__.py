"""Benchmarks that need a clone: the textbook baseline, the C yardstick and the speed targets."""
