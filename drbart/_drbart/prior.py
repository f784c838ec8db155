"""Draws from DR-BART's prior.

The trees' prior is restricted to large enough leaves, which ties them to their split probabilities,
so both come from the sampler with no row live. Everything else is drawn directly.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from drbart._data.bins import LEVEL_BINS
from drbart._drbart.draws import Draw
from drbart._drbart.problem import Problem
from drbart._drbart.sampler import ForestSampler
from drbart._errors import checked_seed, whole_number
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._run.chains import Chains, chain_keys
from drbart._run.progress import Progress
from drbart._run.run import Run
from drbart._run.sampler import Schedule
from drbart._sampler.shards import map_rows
from drbart._sampler.state import ForestPrior, LatentUpdate, Plan, Rows, State
from drbart._sampler.tilt import shape_limits
from drbart._spec.drbart import DRBARTSpec
from drbart._tables.sheet import Table
from drbart._trees.heap import NO_SPLIT
from drbart._trees.packed import Nodes

_WARMUP, _THINNING = 1000, 50
_ROWS = 64
"""The sampler needs some, though none is live."""


class _Unobserved(Problem):
    @cached_property
    def rows(self) -> Rows:
        rows, none = super().rows, np.zeros(_ROWS, self.real)
        return rows._replace(lower=none, upper=none, live=none > 0, categories=None)

    def plan(self, latent_update: LatentUpdate) -> Plan:
        return Plan(None, sparse=super().plan(latent_update).sparse)


def prior_prediction(
    model: DRBARTSpec, data: Table, at: Table | None, draws: int, seed: int
) -> Prediction:
    draws, seed = whole_number("draws", draws, 1), checked_seed(seed)
    sampler = ForestSampler.bind(model, data, 1, "gibbs")
    problem, training = sampler.problem, sampler.training
    sampler.check_room(1, draws)
    (start,) = sampler.start(seed, 1, 0, Progress(False))
    runner = sampler.runner(_Unobserved(problem.model, training, problem.schema))
    schedule = Schedule(0, _WARMUP, draws, _THINNING)
    rounds = runner.rounds(chain_keys(seed, 1), [_without_rows(start)], schedule)
    rng = np.random.default_rng([seed, 2])
    chain = [_completed(draw, problem, start, rng) for made in rounds for draw in made.draws[0]]
    prior = Run(sampler, Chains(seed, _THINNING, schedule.sweeps, [start], [chain]))
    if at is None:
        return Prediction(
            replace(Query.at(prior, training, training.covariates), index=training.index)
        )
    return Prediction(Query.read(prior, training, at))


def _without_rows(state: State) -> State:
    return map_rows(lambda array: array[..., :_ROWS], state._replace(places=None))


def _completed(draw: Draw, problem: Problem, start: State, rng: np.random.Generator) -> Draw:
    plan, prior = problem.plan("gibbs"), problem.prior
    forests, parameters = dict(draw.forests), dict(draw.parameters)
    if plan.learn_leaf_scale:
        nodes, factor = forests["location"], abs(rng.standard_cauchy())
        forests["location"] = nodes._replace(value=problem.as_real(factor * nodes.value))
    if plan.learn_tilt_scale and prior.tilt is not None:
        forests["tilt"] = _with_tilt_leaves(forests["tilt"], prior.tilt, rng)
    if plan.learn_base_variance:
        df = float(prior.base_variance_df)
        # A small df can give a variate that float32 cannot divide by.
        factor = df / max(rng.chisquare(df), 1e-20)
        parameters["base_variance"] = problem.as_real(factor * prior.base_variance)
    if plan.learn_widths:
        widths = rng.dirichlet(np.ones(problem.latent_bins))
        parameters["log_widths"] = problem.as_real(np.log(widths))
    if start.places is not None:
        places = rng.integers(LEVEL_BINS, size=start.places.shape)
        parameters["places"] = places.astype(problem.bin_type)
    return draw._replace(forests=forests, parameters=parameters)


def _with_tilt_leaves(nodes: Nodes, prior: ForestPrior, rng: np.random.Generator) -> Nodes:
    """A half-Cauchy is the tangent of a uniform angle."""
    guess, count = np.asarray(prior.leaf_precision), len(nodes.value)
    angles = np.arctan(np.sqrt(guess / np.array(shape_limits(prior.leaf_precision))))
    shape = guess / np.tan(rng.uniform(*sorted(angles))) ** 2
    values = rng.choice([-1, 1], count) * np.log(
        np.maximum(rng.gamma(shape, size=count), 1e-30) / shape
    )
    return nodes._replace(value=np.where(nodes.feature == NO_SPLIT, values, 0).astype(guess.dtype))
