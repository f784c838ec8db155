"""DR-BART's sweep, as something for the runner of chains to run."""

import numpy as np
from jax import Array
from jax.sharding import Mesh

from drbart._drbart.draws import Draw, keep
from drbart._drbart.problem import Problem, size_of
from drbart._errors import InputError
from drbart._run.mesh import ROW
from drbart._run.program import Program
from drbart._run.runner import ChainMethod, Runner
from drbart._sampler.shards import Shards, map_rows
from drbart._sampler.state import LatentUpdate, Plan, Prior, Rows, State
from drbart._sampler.sweep import SweepInfo, run_sweeps
from drbart._spec.drbart import forests
from drbart._xla import on_cpu

_BLOCK_WORK = 3 * 10**7
"""Rows times trees between looks at the progress bar: about 0.2 s."""

_SOFT_COST = 10
"""How many more hard trees a soft one counts as."""


def runner_for(
    problem: Problem, latent_update: LatentUpdate, method: ChainMethod | Mesh | None
) -> Runner[State, Draw]:
    """With no `method`, the one that suits the device."""
    trees = sum(size_of(forest)[0] for forest in forests(problem.model).values())
    trees += _SOFT_COST * size_of(problem.model.location)[0] * problem.model.location.soft
    rows = problem.rows._replace(shards=Shards(ROW if problem.shards > 1 else None))
    return Runner(
        program=Program(_step, map_rows, problem.plan(latent_update)),
        shared=(problem.prior, rows),
        keep=keep,
        block=min(max(_BLOCK_WORK // (trees * len(rows.live)), 1), 1000),
        method=method or ("parallel" if on_cpu() else "vectorized"),
    )


def _step(
    key: Array, state: State, shared: tuple[Prior, Rows], start: Array, stop: Array, *, plan: Plan
) -> tuple[State, SweepInfo]:
    return run_sweeps(key, state, *shared, start, stop, plan=plan)


def check_finite(states: list[State], problem: Problem) -> None:
    live = problem.rows.live
    if not all(np.isfinite(values[live]).all() for state in states for values in state.fitted):
        raise InputError(
            f"The bandwidth collapsed while sampling {problem.training.response_name!r}. This "
            "happens when many responses are tied or are an exact function of the covariates. "
            "Give the scale a min_bandwidth, such as half the step that the response is rounded to."
        )
