"""The output of `drbart demo`: a fit of the paper's example beside the true densities."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from drbart import plots
from drbart._files import replacing
from drbart._report import write_report
from drbart._report.sections import Section, picture_of
from drbart._results.fit import Fit
from drbart.datasets import PaperSimulation

_AT = (0.1, 0.5, 0.8)


def show(fit: Fit, truth: PaperSimulation, path: Path) -> None:
    """Write a report or a picture, according to the path's suffix."""
    figure, kind = _densities(fit, truth), path.suffix.lower().removeprefix(".")
    if kind == "html":
        picture = picture_of(figure, "Estimated and true densities", wide=True)
        text = "These rows are simulated, so the true densities are known."
        write_report(fit, path, None, [Section("Beside the truth", text, [picture])])
    else:
        with replacing(path) as scratch:
            figure.savefig(scratch, format=kind, dpi=130)


def _densities(fit: Fit, truth: PaperSimulation) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = figure.subplot_mosaic([["rows", str(x)] for x in _AT], width_ratios=[3, 2])
    plots.quantiles(fit, ax=panels["rows"])
    for x in _AT:
        axes = panels[str(x)]
        low, high = truth.quantile([0.005, 0.995], x)
        grid = np.linspace(low - 0.5, high + 0.8, 200)
        axes.plot(grid, truth.pdf(grid, x), "--", color="black", lw=1.2, label="truth", zorder=3)
        plots.density(fit.predict({"x": [x]}), grid, labels=["estimate"], ax=axes)
        axes.set_title(f"x = {x}", loc="left")
    return figure
