"""Free flow loses its order once its cars begin to skip."""

import matplotlib.pyplot as plt

import bml

flowing = bml.simulate(bml.random_lattice(256, 0.15), cycles=100)

figure, axes = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
for skip in 1e-2, 1e-3, 1e-4:
    run = bml.simulate(flowing.lattice, cycles=50, every=64, skip=skip)
    cycles = (run.t - flowing.time) / run.model.cycle
    axes.semilogy(cycles[1:], run.D_perp[1:], label=f"skip {skip:g}")
axes.set(xlabel="cycles since the noise began", ylabel=r"$D_\perp$")
figure.legend(frameon=False, ncols=3, loc="outside upper center")
figure.savefig("decay.png", dpi=150)
