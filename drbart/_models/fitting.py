"""From a DR-BART model, a table and the settings of a run to a `Fit`."""

from dataclasses import dataclass
from typing import get_args

from drbart._chains.runner import ChainMethod
from drbart._data.schema import Schema
from drbart._data.tables import Table
from drbart._data.training import read_training
from drbart._errors import InputError, one_of, whole_number
from drbart._fit.fit import Fit
from drbart._models.posterior import ForestPosterior
from drbart._models.problem import Problem
from drbart._sampler.state import LatentUpdate
from drbart._spec.drbart import DRBARTSpec
from drbart._xla import on_cpu

_WARMUP = 4000
_DRAWS = 250
_THINNING = 40


@dataclass(frozen=True)
class Settings:
    """The arguments of `DRBART.fit`, checked."""

    num_warmup: int | None
    num_samples: int | None
    num_chains: int
    thinning: int | None
    seed: int
    progress: bool
    latent_update: LatentUpdate
    chain_method: ChainMethod | None

    def __post_init__(self) -> None:
        for name, least in ("num_warmup", 0), ("num_samples", 1), ("thinning", 1):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least, 10**9)
        whole_number("num_chains", self.num_chains, 1, 1024)
        whole_number("seed", self.seed, 0, 2**64 - 1)
        one_of("latent_update", self.latent_update, get_args(LatentUpdate))
        if self.chain_method is not None:
            one_of("chain_method", self.chain_method, get_args(ChainMethod))
        if self.num_samples is not None and self.num_samples < (self.thinning or 1):
            raise InputError(
                f"num_samples={self.num_samples} with thinning={self.thinning} keeps no draw. "
                "Raise num_samples or lower thinning."
            )

    @property
    def method(self) -> ChainMethod:
        return self.chain_method or ("parallel" if on_cpu() else "vectorized")


def fit_forests(model: DRBARTSpec, data: Table, settings: Settings) -> Fit:
    training = read_training(data, model.response, model.covariates)
    model = model._resolved(training.covariate_names)
    problem = Problem(model, training, Schema.learn(training, model.max_cuts))
    posterior = ForestPosterior.start(
        problem, settings.latent_update, int(settings.seed), settings.num_chains
    )
    thinning = settings.thinning or (1 if settings.num_samples else _THINNING)
    draws, left_over = divmod(settings.num_samples or _DRAWS * thinning, thinning)
    skip = (_WARMUP if settings.num_warmup is None else settings.num_warmup) + left_over
    posterior = posterior.advance(skip, draws, thinning, settings.method, settings.progress)
    return Fit(model, training, posterior)
