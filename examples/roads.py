"""The fundamental diagram of Nagel and Schreckenberg's model, and the jams on one of its roads."""

import matplotlib.pyplot as plt
import numpy as np

import bml
from bml.rules import NagelSchreckenberg

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
densities = np.r_[0.02:0.2:0.01, 0.2:1:0.05]
rules = [NagelSchreckenberg(5, dawdle) for dawdle in (0, 0.25, 0.5)]
result = bml.sweep([(1, 1000)], densities, 16, cycles=4, every="log", exact=True, rules=rules)
for dawdle, rows in result.summary.groupby("dawdle"):
    flow = rows["density"] * rows["late_velocity"]
    left.plot(rows["density"], flow, ".-", label=f"dawdle = {dawdle}")
left.set(xlabel="density", ylabel="flow (cars a step)")
left.legend(frameon=False)

road = bml.random_lattice((1, 400), 0.15, rule=rules[1])
history = np.array([cells[0] for _, cells in bml.frames(road, 300, every=1, rule=rules[1])])
speeds = np.ma.masked_where(history == 0, history >> 2)
figure.colorbar(right.imshow(speeds, interpolation="nearest"), label="speed")
right.set(xlabel="cell", ylabel="time (steps)")
figure.savefig("roads.png", dpi=150)
