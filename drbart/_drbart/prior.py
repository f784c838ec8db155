"""Draws from DR-BART's prior.

The trees' prior is restricted to large enough leaves, which ties the trees to their split
probabilities. So both come from the sampler, with no row live. Each term draws the rest directly.
"""

from dataclasses import replace

import numpy as np

from drbart._data.bins import LEVEL_BINS
from drbart._drbart.draws import Draw, merged
from drbart._drbart.problem import Problem
from drbart._drbart.sampler import ForestSampler
from drbart._drbart.state import Context, State, Step
from drbart._drbart.steps.parts import Sparsity, UpdateHyperparameters, UpdateTerms
from drbart._drbart.terms.ensemble import ForestKernel
from drbart._placement import placed
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._run.chains import Chains, chain_keys
from drbart._run.progress import Progress
from drbart._run.run import Run
from drbart._run.sampler import Schedule
from drbart._shards import map_rows
from drbart._tables.sheet import Table

_WARMUP, _THINNING = 1000, 50

_ROWS = 64
"""The sampler needs some rows, though none is live."""


def prior_prediction(sampler: ForestSampler, at: Table | None, draws: int, seed: int) -> Prediction:
    problem, training = sampler.problem, sampler.training
    sampler.check_room(1, draws)
    (start,) = sampler.start(seed, 1, 0, Progress(False))
    context, state = _without_rows(sampler.context, start)
    schedule = Schedule(0, _WARMUP, draws, _THINNING)
    rng = np.random.default_rng([seed, 2])
    with placed(None):
        rounds = sampler.runner(context, 1).rounds(chain_keys(seed, 1), [state], schedule)
        chain = [_completed(draw, problem, rng) for made in rounds for draw in made.draws[0]]
    prior = Run(sampler, Chains(seed, _THINNING, schedule.sweeps, [start], [chain]))
    if at is None:
        return Prediction(
            replace(Query.at(prior, training, training.covariates), index=training.index)
        )
    return Prediction(Query.read(prior, training, at))


def _without_rows(context: Context, state: State) -> tuple[Context, State]:
    """A sweep of the trees and their split probabilities alone, with no likelihood."""
    forests = [term for term in context.terms if isinstance(term, ForestKernel)]
    steps: list[Step] = [UpdateTerms(tuple(forest.name for forest in forests))]
    if sparse := tuple(forest.name for forest in forests if forest.sparse):
        steps.append(UpdateHyperparameters((Sparsity(sparse),)))
    data, state = map_rows(lambda array: np.zeros_like(array[..., :_ROWS]), (context.data, state))
    return context._replace(steps=tuple(steps), data=data), state


def _completed(draw: Draw, problem: Problem, rng: np.random.Generator) -> Draw:
    """The draw with all but the shapes of its trees drawn from the prior."""
    layout = problem.layout
    draw = merged([draw, *(term.draw_prior(draw, rng, layout) for term in problem.sampled)])
    if problem.structure.learn_widths:
        widths = rng.dirichlet(np.ones(layout.latent_bins))
        draw.parameters["log_widths"] = np.log(widths).astype(layout.real)
    if (places := draw.parameters.get("places")) is not None:
        draw.parameters["places"] = rng.integers(LEVEL_BINS, size=places.shape).astype(places.dtype)
    return draw
