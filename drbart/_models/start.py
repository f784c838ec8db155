"""Where a chain starts. Any allowed state would be valid; this one shortens the warm-up."""

import math

import numpy as np

from drbart._models.problem import Problem, size_of
from drbart._sampler.state import Ensemble, Fitted, ForestPrior, State
from drbart._spec.drbart import forests
from drbart._spec.parts import Forest
from drbart._trees.heap import LATENT, ROOT, stumps

_BLUR = 0.3
"""Noise added to the residuals before ranking them, as a share of their spread."""

_WILD = 3
"""A standardised response beyond this is an outlier."""


def start_state(problem: Problem, rng: np.random.Generator) -> State:
    """Trees of one leaf at zero, and u in rough order of the least-squares residuals."""
    prior, response, latent_bins = problem.prior, problem.rows.response, problem.latent_bins
    ensembles = {
        role: _stumps(problem, forest, getattr(prior, role))
        for role, forest in forests(problem.model).items()
    }
    bins, weight = problem.training_bins.copy(), np.full_like(response, 1 / prior.base_variance)

    # Outliers begin in the top bins of u, under one wide leaf. Among the other rows they would
    # drag every location tree after them, and the chain would not find its way back.
    wild, reserved = np.abs(response) > _WILD, _bins_for_outliers(problem)
    ordinary = latent_bins - reserved * bool(wild.any())
    _, residuals, spread = problem.least_squares
    order = np.argsort(residuals + _BLUR * spread * rng.standard_normal(len(residuals)))
    bins[LATENT, order] = np.arange(len(order)) * ordinary // len(order)
    if ordinary < latent_bins:
        variance = np.max(response**2)
        bins[LATENT, wild], weight[wild] = latent_bins - 1, 1 / variance
        _split_first_tree(
            ensembles["scale"], ordinary - 1, math.log(variance / prior.base_variance)
        )

    return State(
        location=ensembles["location"],
        scale=ensembles.get("scale"),
        base_variance=prior.base_variance,
        log_widths=problem.as_real(np.full(latent_bins, -math.log(latent_bins))),
        bins=bins,
        response=response,
        fitted=Fitted(response, weight),
    )


def _stumps(problem: Problem, forest: Forest, prior: ForestPrior) -> Ensemble:
    columns = max(int(prior.usable.sum()), 1)
    return Ensemble(
        heaps=stumps(*size_of(forest), problem.bin_type, problem.real),
        leaf_precision=prior.leaf_precision,
        feature_probability=problem.as_real(prior.usable / columns),
        concentration=problem.as_real(columns),
        splits=np.zeros(len(prior.usable), np.int32),
    )


def _bins_for_outliers(problem: Problem) -> int:
    """The fewest bins of u that a variance tree may split off; 0 if it may not."""
    prior = problem.prior.scale
    if prior is None or not prior.usable[LATENT]:
        return 0
    needed = max(math.ceil(problem.latent_bins * prior.min_leaf_rows / problem.rows.size), 1)
    return needed if 2 * needed <= problem.latent_bins else 0


def _split_first_tree(forest: Ensemble, cut: int, right_value: float) -> None:
    feature, cuts, value, splits = map(np.asarray, (*forest.heaps, forest.splits))
    feature[0, ROOT], cuts[0, ROOT], value[0, 2 * ROOT + 1] = LATENT, cut, right_value
    splits[LATENT] += 1
