"""Where a chain starts. Any allowed state would be valid; this one shortens the warm-up."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drbart._data.bins import LEVEL_BINS, ORDERINGS
from drbart._data.linear import level_codes, level_effects
from drbart._data.ties import sharp_mass
from drbart._drbart.problem import Problem, size_of
from drbart._sampler.state import Categories, Ensemble, Fitted, ForestPrior, State
from drbart._spec.drbart import forests
from drbart._spec.parts import Forest
from drbart._trees.heap import LATENT, ROOT, stumps

_BLUR = 0.3
"""Noise added to the residuals before ranking them, as a share of their spread."""

WILD = 3
"""A standardised response beyond this is an outlier."""

_HARD = 1e-6
"""A softness at which a gate lies between two bins."""


def start_state(problem: Problem, rng: np.random.Generator) -> State:
    """Trees of one leaf at zero, and u in rough order of the least-squares residuals."""
    prior, latent_bins = problem.prior, problem.latent_bins
    response = problem.by_row(problem.training.modelled)
    ensembles = {
        role: _stumps(problem, forest, getattr(prior, role))
        for role, forest in forests(problem.model).items()
    }
    bins = problem.training_bins.copy()
    fitted = Fitted(response.copy(), np.full_like(response, 1 / prior.base_variance))

    # Outliers begin in the top bins of u, under one wide leaf. Among the other rows they would
    # drag every location tree after them, and the chain would not find its way back.
    wild = np.abs(response) > WILD
    top = latent_bins - _fewest_bins(problem, prior.scale) * bool(wild.any())
    # A mass begins in the bottom bins, under narrow leaves. Trees that chase it along the
    # covariates end up with a peak in the wrong place, and stay there.
    tied, bottom = _mass(problem, top)
    _, residuals, spread, _ = problem.least_squares
    order = np.argsort(residuals + _BLUR * spread * rng.standard_normal(len(residuals)))
    others = order[~np.isin(order, tied)]
    bins[LATENT, others] = bottom + np.arange(len(others)) * (top - bottom) // len(others)
    if top < latent_bins:
        variance = np.max(response**2)
        bins[LATENT, wild], fitted.weight[wild] = latent_bins - 1, 1 / variance
        _split(ensembles["scale"], 0, top - 1, (0, math.log(variance / prior.base_variance)))
    if bottom:
        bins[LATENT, tied] = rng.integers(bottom, size=len(tied))
        _split(ensembles["location"], 0, bottom - 1, (response[tied[0]], 0))
        narrowing = min(math.log(prior.floor_variance / prior.base_variance), 0)
        _split(ensembles["scale"], -1, bottom - 1, (narrowing, 0))
        fitted.residual[tied], fitted.weight[tied] = 0, math.exp(-narrowing) / prior.base_variance

    places, categories = None, problem.rows.categories
    if categories is not None:
        places = _order_levels(problem, categories, rng)
        bins[categories.columns] = places[:, categories.level].swapaxes(0, 1)

    return State(
        location=ensembles["location"],
        scale=ensembles.get("scale"),
        base_variance=prior.base_variance,
        log_widths=problem.as_real(np.full(latent_bins, -math.log(latent_bins))),
        bins=bins,
        response=response,
        fitted=fitted,
        places=places,
        tilt=ensembles.get("tilt"),
    )


def _order_levels(
    problem: Problem, categories: Categories, rng: np.random.Generator
) -> NDArray[Any]:
    """By a rough posterior draw of each level's location, and then of its spread.

    Ordering by the levels' means would start the chain overfitted where levels have few rows.
    """
    binning, fit = problem.schema.binning, problem.least_squares
    places = np.zeros((ORDERINGS, len(categories.owner)), problem.bin_type)
    for category, j in enumerate(binning.categories):
        count = binning.level_counts[category]
        codes = level_codes(binning.codebook[j], problem.training.covariates[:, j])
        both = fit.effects[j], level_effects(codes, count, np.abs(fit.residuals))
        for ordering, effects in enumerate(both):
            rank = np.argsort(np.argsort(rng.normal(*effects)))
            spaced = (rank + rng.random(count)) * LEVEL_BINS // count
            places[ordering, categories.owner == category] = spaced
    return places


def _stumps(problem: Problem, forest: Forest, prior: ForestPrior) -> Ensemble:
    columns, (trees, depth) = max(int(prior.usable.sum()), 1), size_of(forest)
    return Ensemble(
        heaps=stumps(trees, depth, problem.bin_type, problem.real),
        leaf_precision=prior.leaf_precision,
        feature_probability=problem.as_real(prior.usable / columns),
        concentration=problem.as_real(columns),
        splits=np.zeros(len(prior.usable), np.int32),
        gates=problem.gates(np.full((trees, 2), forest.softness)) if forest.soft else None,
    )


def _fewest_bins(problem: Problem, prior: ForestPrior | None) -> int:
    """The fewest bins of u that a tree of this forest may split off; 0 if it may not."""
    if prior is None or not prior.usable[LATENT]:
        return 0
    needed = max(math.ceil(problem.latent_bins * prior.min_leaf_rows / problem.rows.size), 1)
    return needed if 2 * needed <= problem.latent_bins else 0


def _mass(problem: Problem, bins: int) -> tuple[NDArray[np.intp], int]:
    """The rows of a sharp mass, and their share of these bins; none if trees cannot isolate it."""
    prior, training = problem.prior, problem.training
    observed = ~training.response.censored
    value = sharp_mass(training.modelled[observed])
    needed = _fewest_bins(problem, prior.location), _fewest_bins(problem, prior.scale)
    able = min(needed) and 2 * max(needed) <= bins and prior.floor_variance > 0
    if value is None or not able or size_of(forests(problem.model)["scale"])[0] < 2:
        return np.zeros(0, np.intp), 0
    rows = np.flatnonzero(observed & (training.modelled == value))
    return rows, int(np.clip(bins * len(rows) // len(training), max(needed), bins - max(needed)))


def _split(forest: Ensemble, tree: int, cut: int, values: tuple[float, float]) -> None:
    """Split a tree of one leaf on u, with no blurring."""
    feature, cuts, value, splits = map(np.asarray, (*forest.heaps, forest.splits))
    feature[tree, ROOT], cuts[tree, ROOT] = LATENT, cut
    value[tree, 2 * ROOT : 2 * ROOT + 2] = values
    splits[LATENT] += 1
    if forest.gates is not None:
        forest.gates.softness[tree, 0] = _HARD
