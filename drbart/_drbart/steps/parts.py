"""The steps that hand over to a model's parts: its terms, their hyperparameters, its likelihood."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from drbart._drbart.state import Context, Counts, State, Step
from drbart._tiles import Tile
from drbart._trees.forest import Ensemble, Fitted
from drbart._trees.hyper import GammaConditional, draw_together, sparsity
from drbart._types import Key
from drbart._xla import apart, once


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateTerms(Step):
    """Backfitting: each term in turn, given the fit that the last one left."""

    names: tuple[str, ...]
    passes: int = 1
    stream = 0

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        def one_pass(index: Array, carry: tuple[State, Counts]) -> tuple[State, Counts]:
            state, counts = carry[0], {}
            keys = random.split(random.fold_in(key, index), max(len(self.names), 2))
            for name, own in zip(self.names, keys, strict=False):
                term, design = context.term(name), context.data.by_row.designs.get(name)
                given = state.terms[name], state.by_row.fitted, design, context.rows(state)
                params, fitted, counts[name] = apart(type(term).update, term, own, *given)
                state = state.with_term(name, params).with_rows(fitted=fitted)
            return state, jax.tree.map(jnp.add, carry[1], counts)

        start = state, self.no_counts(context)
        if self.passes == 1:
            return one_pass(jnp.int32(0), start)
        return lax.fori_loop(np.int32(0), np.int32(self.passes), one_pass, start)

    def no_counts(self, context: Context) -> Counts:
        return {name: context.term(name).no_counts() for name in self.names}


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateResponse(Step):
    """Draw the modelled response, where the likelihood leaves it unknown."""

    stream = 2
    redraws = frozenset({"response"})

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        data, own = context.data, context.data.shards.own(key)

        def draw(tile: Tile, old: list[Array]) -> list[Array]:
            rows, recorded = tile.of((state.by_row, data.by_row))
            rows = rows._replace(response=old[0], fitted=rows.fitted._replace(residual=old[1]))
            new = context.likelihood.augment(tile.own(own), rows, recorded)
            return once(lambda: [new.response, new.fitted.residual])

        _, response, fitted, *_ = state.by_row
        response, residual = data.tiles.change(draw, [response, fitted.residual])
        return state.with_rows(response=response, fitted=fitted._replace(residual=residual)), {}


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateScales(Step):
    """The leaf scales and the bandwidth that the user gave priors to."""

    names: tuple[str, ...]
    stream = 9

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        for name, own in zip(self.names, random.split(key, len(self.names)), strict=True):
            given = state.terms[name], state.by_row.fitted, context.rows(state)
            params, fitted = context.term(name).update_scale(own, *given)
            state = state.with_term(name, params).with_rows(fitted=fitted)
        return state, {}


class Hyperparameter(Protocol):
    """A source of conditionals for `UpdateHyperparameters`. It is frozen and hashable."""

    @property
    def stream(self) -> int:
        """Which of the step's keys it takes: 0 or 2, since 1 is for the gamma variates."""

    def __call__(self, key: Key, state: State, context: Context) -> list[GammaConditional[State]]:
        """Its conditionals at this state."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateHyperparameters(Step):
    """All the hyperparameters at once. They are independent of each other, given the rest."""

    sources: tuple[Hyperparameter, ...]
    stream = 3

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        keys = random.split(key, 3)
        each = (source(keys[source.stream], state, context) for source in self.sources)
        return draw_together(keys[1], [own for found in each for own in found], state), {}


@dataclass(frozen=True)
class OfTerm:
    """The hyperparameters that one term has to itself."""

    name: str
    stream = 0

    def __call__(self, key: Key, state: State, context: Context) -> list[GammaConditional[State]]:
        def get(state: State) -> tuple[Any, Fitted]:
            return state.terms[self.name], state.by_row.fitted

        def put(state: State, new: tuple[Any, Fitted]) -> State:
            return state.with_term(self.name, new[0]).with_rows(fitted=new[1])

        conditionals = context.term(self.name).conditionals(*get(state), context.rows(state))
        return [conditional.within(get, put) for conditional in conditionals]


@dataclass(frozen=True)
class Sparsity:
    """The split probabilities of the forests that learn them."""

    names: tuple[str, ...]
    stream = 0

    def __call__(self, key: Key, state: State, context: Context) -> list[GammaConditional[State]]:
        def get(state: State) -> list[Ensemble]:
            return [state.terms[name] for name in self.names]

        def put(state: State, forests: list[Ensemble]) -> State:
            return state._replace(terms=state.terms | dict(zip(self.names, forests, strict=True)))

        priors = [context.term(name).prior for name in self.names]
        return [sparsity(key, get(state), priors).within(get, put)]
