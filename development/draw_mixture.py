"""Draws the manual's picture of how the latent u makes a mixture of normals."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

CUTS, MEANS, SPREADS = [0, 0.2, 0.7, 1], [-1.6, 0, 2.4], [0.8, 0.45, 0.55]
COLOURS = "#0072B2", "#E69F00", "#009E73"

y = np.linspace(-4, 4.4, 400)
figure, (steps, parts, whole) = plt.subplots(
    1, 3, figsize=(9, 3.4), sharey=True, layout="constrained", width_ratios=[1.5, 1, 1]
)
total = np.zeros_like(y)
for start, end, mean, spread, colour in zip(CUTS, CUTS[1:], MEANS, SPREADS, COLOURS, strict=False):
    steps.fill_between([start, end], mean - spread, mean + spread, color=colour, alpha=0.25, lw=0)
    steps.hlines(mean, start, end, colour, lw=2)
    density = (end - start) * stats.norm(mean, spread).pdf(y)
    parts.fill_betweenx(y, density, color=colour, alpha=0.45, lw=0)
    parts.text(density.max() + 0.02, mean, f"weight {end - start:.1f}", va="center")
    whole.fill_betweenx(y, total, total + density, color=colour, alpha=0.45, lw=0)
    total += density
whole.plot(total, y, "black")

steps.set(xlabel="u", ylabel="y", xlim=(0, 1), xticks=CUTS)
steps.set_title("1. At one x, trees cut u into intervals", loc="left", fontsize=10)
parts.set_title("2. Each interval is a normal", loc="left", fontsize=10)
whole.set_title("3. Their sum is p(y | x)", loc="left", fontsize=10)
for ax in parts, whole:
    ax.set(xlabel="density", xlim=(0, 0.75), xticks=[])
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parents[1] / "docs/figures/mixture.png", dpi=100)
