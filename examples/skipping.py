"""The steady distance from free flow against the chance of skipping."""

import sys

import matplotlib.pyplot as plt

import bml

cycles = float(sys.argv[1]) if sys.argv[1:] else 400
skips = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1]

figure, axes = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
for size, instances, colour in (64, 64, "#0072B2"), (128, 32, "#D55E00"), (256, 8, "#009E73"):
    # A mean that still depends on the length of the runs is not yet steady.
    for length, line in (cycles, "o-"), (cycles / 2, ":"):
        result = bml.sweep(size, 0.15, instances, cycles=length, every="log", skips=skips)
        mean, error = result.summary["steady_D_perp"], result.summary["steady_D_perp_sem"]
        label = f"$L$ = {size}, {length:g} cycles"
        axes.errorbar(skips, mean, error, fmt=line, color=colour, markersize=4, label=label)
        print(label, *map("{:.2g} ± {:.1g}".format, mean, error), sep=" | ")
axes.set(xscale="log", yscale="log", xlabel="chance of skipping", ylabel=r"steady $D_\perp$")
axes.legend(frameon=False, title="$p$ = 0.15")
figure.savefig("skipping.png", dpi=150)
