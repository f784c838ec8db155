"""Simulate the paper's example, fit it, and draw the estimated densities beside the truth."""

import numpy as np
from matplotlib.figure import Figure

from drbart._fit.band import band
from drbart._fit.fit import Fit
from drbart.datasets import PaperSimulation

_AT = (0.1, 0.5, 0.8)
_BLUE = "#0072B2"


def draw_densities(fit: Fit, truth: PaperSimulation) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, x in zip(figure.subplots(1, len(_AT)), _AT, strict=True):
        low, high = truth.quantile([0.005, 0.995], x)
        grid = np.linspace(low - 0.5, high + 0.8, 200)
        density = band(fit.predict({"x": [x]}).pdf(grid).isel(row=0))
        axes.fill_between(
            grid, density.lower, density.upper, color=_BLUE, alpha=0.2, lw=0, label="95% band"
        )
        axes.plot(grid, density.estimate, color=_BLUE, label="estimate")
        axes.plot(grid, truth.pdf(grid, x), "--", color="black", lw=1.2, label="truth")
        axes.set(title=f"x = {x}", xlabel="y", xlim=grid[[0, -1]], ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("density of y given x")
    figure.axes[0].legend(frameon=False, loc="upper left")
    return figure
