"""One picture of each phase."""

import bml

for name, density in ("free-flow", 0.25), ("congested", 0.34), ("jam", 0.4):
    run = bml.simulate(bml.random_lattice(256, density), cycles=24)
    bml.save_lattice(f"{name}.png", run.lattice, run.time)
