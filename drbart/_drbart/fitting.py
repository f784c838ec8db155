"""From a DR-BART model, a table and the settings of a run to a `Fit`."""

from dataclasses import replace
from typing import get_args

from jax.sharding import Mesh

from drbart._drbart.limits import check_room
from drbart._drbart.posterior import ForestPosterior
from drbart._drbart.problem import Problem
from drbart._drbart.reading import training_for
from drbart._errors import InputError, one_of
from drbart._models.settings import Settings
from drbart._results.fit import Fit
from drbart._run.checkpoint import Checkpoint, identify
from drbart._run.mesh import ROW, checked_mesh
from drbart._run.runner import ChainMethod
from drbart._run.watch import check_agreement
from drbart._sampler.state import LatentUpdate
from drbart._spec.drbart import DRBARTSpec
from drbart._tables.sheet import Table

_WARMUP, _LEAST_WARMUP = 1000, 100
_WARMUP_WORK = 10**8
"""Rows times sweeps. A larger table has fewer sweeps, and leans on its warm start."""

_MOST_GIBBS_BINS = 64
"""Gibbs costs in proportion to the bins of u; with more, candidates mix as well for their time."""


def fit_forests(
    model: DRBARTSpec,
    data: Table,
    settings: Settings,
    latent_update: LatentUpdate | None,
    chain_method: ChainMethod | None,
    mesh: Mesh | None,
) -> Fit:
    if latent_update is not None:
        one_of("latent_update", latent_update, get_args(LatentUpdate))
    chains = settings.num_chains
    method = _checked_method(chain_method, mesh, chains)
    training = training_for(model, data)
    problem = Problem.pose(model, training, method.shape[ROW] if isinstance(method, Mesh) else 1)
    check_room(problem, chains, 0)
    best: LatentUpdate = "gibbs" if problem.latent_bins <= _MOST_GIBBS_BINS else "candidates"
    seed, thinning = training.seed_for(settings.seed), settings.thinning or 1
    start = ForestPosterior.start(problem, latent_update or best, seed, chains, thinning)
    start = replace(start, method=method)
    usual = min(max(_WARMUP_WORK // len(problem.training), _LEAST_WARMUP), _WARMUP)
    warmup = usual if settings.num_warmup is None else settings.num_warmup

    checkpoint = None
    if settings.checkpoint is not None or start.together:
        run = settings.identity(warmup, start.thinning)
        how = {"latent_update": start.latent_update, "chain_method": chain_method}
        devices = {"mesh": dict(method.shape) if isinstance(method, Mesh) else None}
        identity = identify(problem.model, training, {**run, **how, **devices})
        if start.together:
            given = identity, settings.checkpoint is None
            check_agreement("data, model and settings. Give each the same call", given)
        if settings.checkpoint is not None:
            checkpoint = Checkpoint(settings.checkpoint, identity)
    posterior = start.extend(settings.num_samples, settings.progress, warmup, checkpoint)
    return Fit(problem.model, training, posterior)


def _checked_method(
    chain_method: ChainMethod | None, mesh: Mesh | None, chains: int
) -> ChainMethod | Mesh | None:
    if chain_method is None:
        return None if mesh is None else checked_mesh(mesh, chains)
    one_of("chain_method", chain_method, get_args(ChainMethod))
    if mesh is not None:
        raise InputError("A mesh says where the chains run. Leave out chain_method.")
    return chain_method
