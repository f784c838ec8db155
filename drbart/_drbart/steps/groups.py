"""The step that updates the effects of groups, and moves them together with what they confound.

Where groups differ by much more than their rows do, the rows pin down each group's total, but not
how it is shared between its effect and the other terms. Updates of one term at a time would then
crawl. So each of the moves here changes another term, and takes from the effects what best makes up
for that. Each is a Gibbs step along a line, and is as good as one with the effects integrated out.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float

from drbart import _covariance as small
from drbart._drbart.state import Context, Counts, State, Step
from drbart._drbart.terms.group import Effects, GroupKernel, Regressors
from drbart._drbart.terms.noise import BASE_VARIANCE
from drbart._math import normal_from, open_uniform, slice_step
from drbart._types import Key, Scalar
from drbart._xla import add_at, look_up, once, sums


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateGroups(Step):
    names: tuple[str, ...]
    stream = 10

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        for name, own in zip(self.names, random.split(key, (len(self.names), 2)), strict=True):
            term = context.term(name)
            update = _in_location if term.role == "location" else _in_log_variance
            state = update(own[0], term, state, context)
            for number, parent in enumerate(term.parents):
                state = _with_parent(random.fold_in(own[1], number), term, parent, state, context)
        return state, {}


def _in_location(key: Key, term: GroupKernel, state: State, context: Context) -> State:
    """The term's own update, and then a move along each line that another term offers."""
    designs, rows = context.data.by_row.designs, context.rows(state)
    own_key, choice_key, move_key = random.split(key, 3)
    lines = [
        (other.name, line)
        for k, other in enumerate(context.terms)
        if other.role == "location"
        for line in other.lines(
            random.fold_in(choice_key, k), state.terms[other.name], designs.get(other.name), rows
        )
    ]
    columns = [once(jnp.asarray, line.column) for _, line in lines]
    given = state.terms[term.name], state.by_row.fitted, designs[term.name], rows
    effects, (residual, precision), stand_ins = term.in_location(own_key, *given, columns)
    regressors, weight = Regressors.of(designs[term.name]), jnp.where(rows.live, precision, 0)
    for k, ((name, line), column, scores) in enumerate(zip(lines, columns, stand_ins, strict=True)):
        scores = once(list, scores)
        change = once(lambda own: jnp.stack(small.times(effects.factor, own)), scores)  # noqa: B023
        left = once(lambda a, b: a - regressors.times(list(b)), column, change)
        of_rows = rows.shards.total(sums(weight * left**2, weight * left * residual))
        of_prior = sums(small.dot(scores, scores), small.dot(scores, effects.scores))
        evidence = of_rows[0] + of_prior[0], of_rows[1] + of_prior[1]
        params, step = line.move(random.fold_in(move_key, k), state.terms[name], *evidence)
        effects = effects._replace(values=effects.values - step * change)
        state, residual = state.with_term(name, params), residual - step * left
    fitted = state.by_row.fitted._replace(residual=residual)
    return state.with_term(term.name, effects).with_rows(fitted=fitted)


def _in_log_variance(key: Key, term: GroupKernel, state: State, context: Context) -> State:
    """The term's own update, and then a shift between its intercepts and log σ0²."""
    own_key, shift_key = random.split(key)
    given = state.by_row.fitted, context.data.by_row.designs[term.name], context.rows(state)
    effects, fitted, _ = term.update(own_key, state.terms[term.name], *given)
    noise, variance = context.term(BASE_VARIANCE), state.terms[BASE_VARIANCE]
    if noise.learned or noise.has_scale_prior:
        information, pull = sums(*_prior_of_shift(term, effects))

        def log_ratio(step: Scalar) -> Scalar:
            ratio: Scalar = noise.log_prior_ratio(variance, step)
            return ratio + step * (pull - information * step / 2)

        step = slice_step(shift_key, log_ratio, 6 * lax.rsqrt(information + 1))
        effects = _shifted(term, effects, -step)
        state = state.with_term(BASE_VARIANCE, variance * jnp.exp(step))
    return state.with_term(term.name, effects).with_rows(fitted=fitted)


def _with_parent(key: Key, term: GroupKernel, name: str, state: State, context: Context) -> State:
    """A shift between each outer group's intercept and those of the groups within it."""
    outer, inner, holder = state.terms[name], state.terms[term.name], term.parents[name]
    each = jnp.stack(_prior_of_shift(term, inner), 1)
    within = add_at(jnp.zeros((outer.values.shape[1], 2), each.dtype), holder, each).T
    information, pull = _prior_of_shift(context.term(name), outer)
    precision = information + within[0]

    def draw(uniform: Float[Array, "group"]) -> Float[Array, "group"]:
        step = (within[1] - pull) / precision + normal_from(uniform) * lax.rsqrt(precision)
        return jnp.where(precision > 0, step, 0)

    step = once(draw, open_uniform(key, precision.shape, precision.dtype))
    state = state.with_term(name, _shifted(context.term(name), outer, step))
    return state.with_term(term.name, _shifted(term, inner, -look_up(step, holder)))


def _prior_of_shift(term: GroupKernel, effects: Effects) -> tuple[Array, Array]:
    """For each group, the prior's information and score for a fall in its intercept."""
    first = [jnp.where(term.used, float(k == 0), 0) for k in range(len(effects.values))]
    scores = small.solve(effects.factor, [own.astype(effects.values.dtype) for own in first])
    return small.dot(scores, scores), small.dot(scores, effects.scores)


def _shifted(term: GroupKernel, effects: Effects, step: Float[Array, "#group"]) -> Effects:
    intercepts = term.used & (np.arange(len(effects.values))[:, None] == 0)
    return effects._replace(values=effects.values + jnp.where(intercepts, step, 0))
