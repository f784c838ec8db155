"""Plots of fits and predictions. Each draws on `ax`, or on a new figure, and returns the axes."""

from drbart.plots._checks import importance, pit
from drbart.plots._curves import cdf, density, effect
from drbart.plots._dependence import partial_dependence
from drbart.plots._slices import heatmap, quantiles, ridges
from drbart.plots._survival import survival

__all__ = [
    "cdf",
    "density",
    "effect",
    "heatmap",
    "importance",
    "partial_dependence",
    "pit",
    "quantiles",
    "ridges",
    "survival",
]
