"""The phase diagram of an 89 × 144 torus beside that of a 128 × 128 one."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import bml

instances = int(sys.argv[1]) if sys.argv[1:] else 100
densities = np.arange(0.24, 0.525, 0.01)
runs = bml.sweep([(89, 144), 128], densities, instances, cycles=2000, every="log").runs()
runs["kind"] = runs["outcome"].mask(runs["period"].notna(), "periodic")
runs["velocity"] = runs["period_velocity"].fillna(runs["final_velocity"])

colours = {"free-flow": "#0072B2", "periodic": "#009E73", "unsettled": "#E69F00", "jammed": "black"}
figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for axes, (shape, own) in zip(panels, runs.groupby(["rows", "columns"]), strict=True):
    for kind, colour in colours.items():
        some = own[own["kind"] == kind]
        axes.plot(some["density"], some["velocity"], ".", color=colour, alpha=0.4, label=kind)
    axes.set(title="{} × {}".format(*shape), xlabel="density $p$")
panels[0].set_ylabel("velocity of each run")
panels[1].legend(frameon=False)
figure.savefig("phase-diagram.png", dpi=150)
print(runs.groupby(["rows", "density"])["kind"].value_counts().unstack(fill_value=0).to_string())
