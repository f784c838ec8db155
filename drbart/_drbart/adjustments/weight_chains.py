"""Fitting the model of the survey weights that `Selection` describes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from drbart._data.training import Training
from drbart._distributions.functionals import quantile
from drbart._distributions.pooled import Pooled
from drbart._drbart.adjustments.pilot import Pilot
from drbart._drbart.adjustments.selection import CELLS, MAX_DEPTH, TREES, Selection, weight_bins
from drbart._drbart.adjustments.weight_sweep import WeightData, run_weight_sweeps
from drbart._drbart.layout import Layout, padded_rows
from drbart._drbart.problem import Problem
from drbart._drbart.terms.ensemble import ForestKernel
from drbart._run.chains import chain_keys, stack, unstack
from drbart._run.compiled import Runner
from drbart._run.progress import Progress
from drbart._run.sampler import Schedule
from drbart._trees.forest import (
    Ensemble,
    ForestPrior,
    Grid,
    Rows,
    flat_forest,
    shares_below,
    split_probabilities,
)
from drbart._trees.heap import LATENT, Heaps, Nodes, pack
from drbart._xla import constant

_WARMUP = 50, 100, 200, 400
"""The sweeps in each round of warm-up. The gamma's shape is estimated after each, then fixed."""

_MOST_SHAPE = 10.0
"""The cap on the gamma's shape. Without it, weights that are an exact function of the covariates
and the response would give so sharp a likelihood that the trees could not move."""

_LEAST_LEAF_ROWS = 1
"""The fewest rows in a leaf. A stratum that a survey takes whole may be a single large unit."""

_FIRST_SPREADS = 1.0, 0.1, 0.1
"""The prior standard deviation of each forest at the start. The first is the widest, so that the
covariates explain what they can before the response does."""

_WIDE_INTERVAL, _FEW_OBSERVED = 0.25, 5
"""A censored row is left out if its interval has more than this probability, and holds at least
this many observed responses."""

_BLOCK_WORK = 5 * 10**5
"""The number of rows times sweeps between two updates of the progress bar."""

_KEY_STREAM = 100
"""The first stream of random keys for these chains, beyond those of the response's model."""


class _Regressors(NamedTuple):
    """The training rows that the weights are regressed on, and what the trees see of their y."""

    used: Int[np.ndarray, "used"]
    """The positions of those rows."""
    residuals: Float[np.ndarray, "used"]
    """Their responses, standardised by the pilot's mean and standard deviation."""
    responses: Float[np.ndarray, "used"]
    """Their modelled responses. A rounded or censored one is drawn within its interval."""


def lengthened(
    selection: Selection, shape: tuple[int, int], thinning: int, seed: int, progress: Progress
) -> Selection:
    """The selection, with as many chains and draws as `shape` gives.

    Its old draws are kept, and chains that are warmed up afresh make the others. If it has none,
    its cut points are chosen first.
    """
    regressors = _regressors(selection)
    if not selection.chains:
        selection = _with_cuts(selection, regressors)
    (used, residuals, responses), problem = regressors, selection.pilot.problem
    cells = (
        selection.residual_cuts.searchsorted(residuals),
        selection.response_cuts.searchsorted(responses),
    )
    data = weight_data(selection.pilot, problem.training, used, cells, CELLS)
    chains = longer_chains(selection.chains, data, problem.layout, shape, thinning, seed, progress)
    return replace(selection, chains=chains)


def longer_chains(
    old: list[list[Nodes]],
    data: WeightData,
    layout: Layout,
    shape: tuple[int, int],
    thinning: int,
    seed: int,
    progress: Progress,
) -> list[list[Nodes]]:
    """The `old` draws of a regression of the weights, and as many more as `shape` needs."""
    old = old or [[] for _ in range(shape[0])]
    draws = shape[1] - len(old[0])
    keys = chain_keys(seed, len(old), _KEY_STREAM + len(old[0]))
    states = [_flat_forests(layout, data.priors)] * len(old)
    progress.expect(len(old) * (sum(_WARMUP) + draws * thinning))
    progress.remark("fitting the weights")

    def run(schedule: Schedule) -> list[list[tuple[Nodes, float]]]:
        nonlocal states
        block = max(_BLOCK_WORK // len(data.weights), 1)
        runner = Runner(run_weight_sweeps, data, _keep, block)
        kept: list[list[tuple[Nodes, float]]] = [[] for _ in old]
        for made in runner.rounds(keys, states, schedule):
            for chain, new in zip(kept, made.draws, strict=True):
                chain += new
            progress.report(made.sweeps * len(old))
        assert made.states is not None
        states = made.states()
        return kept

    for index, sweeps in enumerate(_WARMUP):
        kept = run(Schedule(sum(_WARMUP[:index]), sweeps // 2, 1, sweeps // 2))
        dispersion = np.mean([chain[0][1] for chain in kept]) / (sweeps // 2)
        data = data._replace(shape=constant(1 / max(dispersion, 1 / _MOST_SHAPE), data.shape.dtype))
    kept = run(Schedule(sum(_WARMUP), 0, draws, thinning))
    return [[*own, *(nodes for nodes, _ in new)] for own, new in zip(old, kept, strict=True)]


def _keep(forests: Ensemble, squares: Float[np.ndarray, ""]) -> tuple[Nodes, float]:
    """The trees of the two forests that see the response, and the summed mean squares."""
    heaps = Heaps(*(array[1:].reshape(2 * TREES, -1) for array in forests.heaps))
    return pack(heaps), float(squares)


def _regressors(selection: Selection) -> _Regressors:
    training = selection.pilot.problem.training
    responses, censored = training.modelled.copy(), training.response.censored
    used = ~censored
    if training.response.resolution is not None:
        # A row's weight applies throughout its rounding interval, so draw a point within that.
        lower, upper = training.response.interval()
        lower, upper = lower[used], upper[used]
        lower, upper = np.clip([lower, upper], training.transform.low, training.transform.high)
        places = np.random.default_rng(1).uniform(0.001, 0.999, len(lower))
        responses[used] = training.transform.forward(lower + places * (upper - lower))
    if censored.any():
        used[censored], responses[censored] = _censored_rows(selection.pilot)
    centre, spread = selection.at(training.covariates[used]).T
    return _Regressors(np.flatnonzero(used), (responses[used] - centre) / spread, responses[used])


def _censored_rows(
    pilot: Pilot,
) -> tuple[Bool[np.ndarray, "censored"], Float[np.ndarray, "censored"]]:
    """Which censored rows to regress the weights on, and a response for each within its bounds.

    Where observed responses fill a wide interval, they show how the weight changes within it, and
    a guessed response would only blur that. Elsewhere, as in brackets and beyond a top code, the
    censored rows are all that there is, and the weight is taken to be constant in the interval.
    """
    training = pilot.problem.training
    censored = training.response.censored
    lower, upper = map(training.transform.forward, training.response[censored].interval())
    places = np.random.default_rng(0).uniform(0.001, 0.999, len(lower))

    def chance_and_value(pooled: Pooled, rows: slice) -> Float[np.ndarray, "1 row 2"]:
        ends = np.stack([lower[rows], upper[rows]], -1)[None]
        start, end = np.split(pooled.tails(ends).below, 2, -1)
        level = np.clip(start + places[rows, None] * (end - start), 1e-6, 1 - 1e-6)
        return np.concatenate([end - start, quantile(pooled, level)], -1)

    chance, values = pilot.describe(training.covariates[censored], chance_and_value).T
    observed = np.sort(training.modelled[~censored])
    within = np.searchsorted(observed, upper) - np.searchsorted(observed, lower, "right")
    return (chance <= _WIDE_INTERVAL) | (within < _FEW_OBSERVED), values.clip(lower, upper)


def _with_cuts(selection: Selection, regressors: _Regressors) -> Selection:
    """The selection, with cut points for the residual and for the response."""
    training, (used, residuals, responses) = selection.pilot.problem.training, regressors
    # Cutting between recorded values puts each cut where one rounding interval meets the next.
    recorded = np.where(training.response.censored[used], responses, training.modelled[used])
    return replace(selection, residual_cuts=_cuts(residuals), response_cuts=_cuts(recorded))


def _cuts(values: Float[np.ndarray, "row"]) -> Float[np.ndarray, "cut"]:
    """The `CELLS - 1` cut points, evenly spaced in a blend of rank, normal score and value.

    Ranks alone would leave few cuts in the tails, and none in an empty stretch between two modes.
    No cut falls on a tied value, since that would share a peak between two cells.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= CELLS:
        middles = distinct[:-1] / 2 + distinct[1:] / 2
        return np.append(middles, np.full(CELLS - len(distinct), distinct[-1] + np.ptp(values)))
    ranks = (np.cumsum(counts) - counts / 2) / len(values)
    blend = sum((own - own[0]) / np.ptp(own) for own in (ranks, ndtri(ranks), distinct))
    cuts = np.interp(3 * np.arange(1, CELLS) / CELLS, blend, distinct)
    below = np.searchsorted(distinct, cuts).clip(1, len(distinct) - 1) - 1
    near_a_tie = np.maximum(counts[below], counts[below + 1]) > 1
    return np.where(near_a_tie, distinct[below] / 2 + distinct[below + 1] / 2, cuts)


def weight_data(
    pilot: Pilot,
    training: Training,
    used: Int[np.ndarray, "used"],
    cells: tuple[Int[np.ndarray, "used"], Int[np.ndarray, "used"]],
    cell_count: int,
) -> WeightData:
    """The weights, the bins and the priors, as a sweep of the weights' model takes them.

    `cells` are the bins that the second and the third forest see of each used row's response.
    """
    problem = pilot.problem
    assert training.weights is not None
    count, rows = len(used), padded_rows(len(used))
    bins = weight_bins(pilot, training.covariates[None, used], rows)[0]
    bins[LATENT, :count], bins[-1, :count] = cells
    layout, weights = problem.layout, training.weights[used] / training.weights[used].mean()
    last_bin = np.append(layout.last_bin, [cell_count - 1])
    last_bin[LATENT] = cell_count - 1
    below = shares_below(bins[:, :count], max(layout.most_bins, CELLS), {})
    grid = Grid(layout.as_real(count), layout.as_real(below), constant(last_bin, np.int32))
    return WeightData(
        weights=layout.as_real(np.pad(weights, (0, rows - count), constant_values=1)),
        rows=Rows(constant(bins, bins.dtype), constant(np.arange(rows) < count, bool), grid),
        priors=_priors(problem),
        shape=layout.as_real(1 / max(weights.var(), 1 / _MOST_SHAPE)),
    )


def _priors(problem: Problem) -> ForestPrior:
    """The three forests' priors. Each may split on any covariate that the response's model uses."""
    layout, names = problem.layout, problem.training.covariate_names
    forests = [kernel for kernel in problem.kernels if isinstance(kernel, ForestKernel)]
    covariates = np.any([forest.prior.usable for forest in forests], 0)
    named = problem.structure.model._term_columns()
    for column, j in enumerate(problem.schema.binning.owners, start=1):
        covariates[column] |= names[j] in named and layout.last_bin[column] > 0
    usable = np.tile(np.append(covariates, False), (3, 1))
    usable[:, LATENT], usable[:, -1] = (False, True, False), (False, False, True)
    split = layout.as_real(split_probabilities(0.95, 2, MAX_DEPTH))
    numbers = layout.as_real(_LEAST_LEAF_ROWS), layout.as_real(TREES)
    return stack([ForestPrior(split, own, *numbers) for own in usable])


def _flat_forests(layout: Layout, priors: ForestPrior) -> Ensemble:
    """The three forests at the start of a chain, with one leaf in each tree.

    Half of a forest's splits are proposed on the residual or the response, if it sees one.
    """
    chance = np.array(priors.usable, float)
    chance[:, [LATENT, -1]] *= max(chance[0].sum(), 1)
    chance /= np.maximum(chance.sum(1, keepdims=True), 1)
    flat = stack([flat_forest(TREES, prior, layout.bin_type) for prior in unstack(priors, 3)])
    return flat._replace(
        leaf_precision=layout.as_real(TREES / np.square(_FIRST_SPREADS)),
        feature_probability=layout.as_real(chance),
    )
