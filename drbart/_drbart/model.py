"""The public DR-BART model."""

from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr
from jax.sharding import Mesh

from drbart._data.training import Training
from drbart._drbart.prior import prior_prediction
from drbart._drbart.sampler import ForestSampler, restore
from drbart._files import PathLike
from drbart._model import Model
from drbart._results.fit import Fit
from drbart._results.prediction import Prediction
from drbart._run.run import Run, Settings
from drbart._spec.drbart import DRBARTSpec
from drbart._spec.formula import describe
from drbart._tables.sheet import Table


class DRBART(DRBARTSpec, Model):
    """Density regression with additive regression trees: y = f(x, u) + σ0·exp(v(x, u)/2)·ε.

    A model is a frozen value that holds no data. Print it to see its priors.

    Attributes:
        response: The column to model.
        covariates: The columns to condition on; None for all but those of bounds and weights.
        categorical: Covariates to treat as unordered categories, though they hold numbers.
        transform: Model the response's "log", "asinh" or "logit". Results keep its own units.
        bounds: For the logit, the lowest and highest that the response could be.
        resolution: The step that responses are rounded to, so that each stands for an interval.
            "auto" finds it, and is the default except in the paper's preset. None for exact.
        censoring: The columns that bound the response where it was not observed.
        weights: A column of survey weights.
        preset: The priors for every setting that is left at None.
        location: The forest f.
        scale: The forest v, or `Constant()` for one variance everywhere.
        tilt: A forest that makes the distribution of u depend on x, and with it the share of each
            mode. True for the preset's, and False for a uniform u, as in the paper.
        max_cuts: The most cut points for one covariate.
        latent_cuts: The number of cut points for u.
        latent_grid: Whether those are "even" or uniformly "random", and so learned.
        response_range: Whether priors are scaled by the response's "full" or "trimmed" range.
    """

    def _formula(self) -> str:
        return describe(self)

    def fit(
        self,
        data: Table,
        *,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int = 4,
        thinning: int | None = None,
        seed: int = 0,
        progress: bool = True,
        latent_update: Literal["candidates", "gibbs", "slice"] | None = None,
        chain_method: Literal["parallel", "vectorized"] | None = None,
        mesh: Mesh | None = None,
        checkpoint: PathLike | None = None,
    ) -> Fit:
        """Sample the posterior. Ctrl-C gives back the draws so far, if there are any, and warns.

        Args:
            data: A data frame, a dict of columns or the path of a file.
            num_warmup: Sweeps that each chain makes and discards first. If None, 1,000, or fewer
                beyond 100,000 rows. From 30,000, chains first settle on subsamples.
            num_samples: Sweeps that each chain makes after that. If None, the run grows until
                the monitored quantiles reach R-hat ≤ 1.01 and bulk ESS ≥ 400, or until a cap,
                which warns. It then discards at least its first quarter, and keeps 1,000 to
                2,000 draws.
            num_chains: How many independent chains.
            thinning: A chain keeps `num_samples // thinning` draws; 1 if None. Without
                `num_samples` it is only the least thinning.
            seed: The same seed gives the same draws on the same machine and versions.
            progress: Whether to show a progress bar.
            latent_update: How each row's u is redrawn. All three are exact. The default is
                "gibbs" for up to 64 bins of u, and "candidates" for more.
            chain_method: "parallel" runs chains on threads, which is the default on a CPU;
                "vectorized" runs them as one batch, the default on an accelerator.
            mesh: Devices to share the work, from `jax.make_mesh`. Chains are shared along its
                axis "chain" and rows along its axis "row"; it may have either or both.
            checkpoint: A file that is kept up to date while sampling. If it exists, the same call
                goes on from it, and ends with the draws of a run that was never stopped.
        """
        run = Settings(num_warmup, num_samples, num_chains, thinning, seed, progress, checkpoint)
        return self._fit(
            data, run, latent_update=latent_update, chain_method=chain_method, mesh=mesh
        )

    def _bind(self, data: Table, settings: Settings, **options: Any) -> ForestSampler:
        return ForestSampler.bind(self, data, settings.num_chains, **options)

    def _restore(self, training: Training, groups: Mapping[str, xr.Dataset]) -> Run[Any, Any]:
        return restore(self, training, groups)

    def prior_predictive(
        self, data: Table, at: Table | None = None, *, draws: int = 200, seed: int = 0
    ) -> Prediction:
        """The distributions that the prior expects, before any fitting, as one chain of draws.

        Args:
            data: The training rows. They set only the priors' scales and the trees' cut points.
            at: The rows to predict at; None for those of `data`.
            draws: How many.
            seed: The same seed gives the same draws.
        """
        return prior_prediction(self, data, at, draws, seed)
