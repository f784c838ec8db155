"""The public baseline models. JAX and pandas are imported only when one is fitted."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from drbart._model import Model
from drbart._run.run import Settings
from drbart._spec.baseline_formulas import (
    describe_dpmm,
    describe_drgp,
    describe_psbpm,
    describe_sbartds,
)
from drbart._spec.baselines import BaselineSpec, DPMMSpec, DRGPSpec, PSBPMSpec, SBARTDSSpec

if TYPE_CHECKING:
    from drbart._files import PathLike
    from drbart._results.fit import Fit
    from drbart._tables.sheet import Table


class Baseline(BaselineSpec, Model):
    def _restore(self, training: Any, groups: Any) -> Any:
        from drbart._models.baselines.posterior import BaselinePosterior

        return BaselinePosterior.restore(self, training, groups)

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
        checkpoint: PathLike | None = None,
    ) -> Fit:
        """Sample the posterior for a fixed length, and warn if the draws cannot be trusted.

        Args:
            data: A data frame, a dict of columns or the path of a file.
            num_warmup: Steps that each chain makes and discards first; None for the family's own.
            num_samples: Steps that each chain makes after that; None for as many as give the
                family's own number of draws.
            num_chains: How many independent chains.
            thinning: A chain keeps `num_samples // thinning` draws. If None it is 1, or without
                `num_samples` the family's own.
            seed: The same seed gives the same draws on the same machine and versions.
            progress: Whether to show a progress bar.
            checkpoint: As in `DRBART.fit`.
        """
        from drbart._models.baselines.fitting import fit_baseline

        run = Settings(num_warmup, num_samples, num_chains, thinning, seed, progress, checkpoint)
        return fit_baseline(self, data, run)


class NumPyroBaseline(Baseline):
    def numpyro_model(self, data: Table) -> Callable[..., None]:
        """The NumPyro model that `fit` samples, with these rows standardised and bound to it.

        Called with no argument, it observes `data`. Called with a table of covariates, it draws a
        response for each row at the site "prediction": in the response's units, or if the model
        has a transform, in that of the transformed response.
        """
        from drbart._models.baselines.problem import Problem

        return Problem.pose(self, data).numpyro_model


class DRGP(DRGPSpec, NumPyroBaseline):
    """Density regression with a Gaussian process: y = μ(x, u) + σ·ε. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        inducing_points: The size of the basis in x; None for 16 a covariate, up to 64.
        latent_points: The size of the basis in u.
        quadrature_nodes: How many values of u the likelihood sums over.
        relevance_scale: The prior's scale for the inverse length scales, times the covariates.
        bandwidth_fraction: The prior's guess at σ, over the least-squares residuals' spread.
        bandwidth_df: How many observations that guess is worth.
    """

    def _formula(self) -> str:
        return describe_drgp(self)


class DPMM(DPMMSpec, NumPyroBaseline):
    """A Dirichlet process mixture of normals on (x, y) jointly. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        components: Where the process is truncated. A fit warns if this is too few.
        concentration_shape: Of the gamma prior on the process's concentration.
        concentration_rate: Of the same.
        covariance_df: The inverse Wishart's degrees of freedom beyond its dimension. More makes
            the components' covariances more alike.
    """

    def _formula(self) -> str:
        return describe_dpmm(self)


class PSBPM(PSBPMSpec, NumPyroBaseline):
    """A probit stick-breaking mixture of linear regressions. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        components: Where the process is truncated.
        relevance_scale: The scale of the priors that select covariates, times the covariates.
        bandwidth_df: More makes the components' variances more alike.
    """

    def _formula(self) -> str:
        return describe_psbpm(self)


class SBARTDS(SBARTDSSpec, Baseline):
    """A normal linear regression times the probit of soft trees. Print it to see its priors.

    `response`, `covariates`, `categorical`, `transform` and `bounds` are as in `DRBART`.

    Attributes:
        trees: How many soft trees, each with one wave in y.
        max_depth: The greatest depth of a leaf.
        softness: The prior mean of a tree's bandwidth, as a fraction of a covariate's ranks.
        amplitude: The prior median of the forest's standard deviation, on the probit's scale.
        length_scale: The prior's root mean square for the waves' length scale, in standard
            deviations of the response.
        quadrature_nodes: How many normals a predicted density is made of. A fit warns if this is
            too few.
    """

    def _formula(self) -> str:
        return describe_sbartds(self)
