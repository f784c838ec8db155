"""The result of fitting any model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drbart._data.columns import matrix, numbers
from drbart._data.tables import Table, as_frame
from drbart._data.training import Training
from drbart._distributions.crps import crps
from drbart._distributions.protocol import Distributions, Floats
from drbart._files import PathLike
from drbart._fit.arviz import inference_data
from drbart._fit.groups import data_groups, log_likelihood, monitored_quantiles
from drbart._fit.posterior import Posterior
from drbart._fit.prediction import Prediction
from drbart._fit.storage import write_fit
from drbart._spec.model import ModelSpec


class Fit:
    """A posterior, from `model.fit` or `load`."""

    def __init__(
        self,
        model: ModelSpec,
        training: Training,
        posterior: Posterior,
        saved: Mapping[str, xr.Dataset] | None = None,
    ) -> None:
        self._model, self._training, self._posterior = model, training, posterior
        self._saved = saved

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        return (
            f"<drbart.Fit of {self._model.response!r} on {len(self._training.response):,} rows: "
            f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws>"
        )

    @property
    def model(self) -> ModelSpec:
        """The model that was fitted, with its covariates and every default written out."""
        return self._model

    @cached_property
    def idata(self) -> Any:
        """The fit for ArviZ: `InferenceData` before ArviZ 1.0, a `DataTree` since."""
        return inference_data({name: group.copy(deep=True) for name, group in self._groups.items()})

    def predict(self, data: Table) -> Prediction:
        """The distribution of the response at each row of `data`. Columns are found by name."""
        frame = as_frame(data)
        covariates = matrix(frame, self._training.covariate_names)
        return Prediction(self._posterior.at(covariates), self._posterior.shape, frame.index)

    def score(self, data: Table) -> pd.DataFrame:
        """How well the pooled predictive foresees each row's response.

        Returns:
            A line for each row, with `log_density` (higher is better), `crps` (lower is better,
            in the response's units, good to 0.5%) and `pit`, the distribution function there.
        """
        frame = as_frame(data)
        observed = numbers(frame, self._training.response_name)
        names = ["log_density", "crps", "pit"]
        points = xr.DataArray(np.repeat(observed[:, None], 3, axis=1), dims=("row", "score"))
        scores = self.predict(frame).pooled()._at(points, "score", _scores)
        return pd.DataFrame(scores.values, frame.index, names)

    def extend(self, num_samples: int | None = None, *, progress: bool = True) -> "Fit":
        """A longer fit, from where the chains stopped. This one is not changed.

        Args:
            num_samples: Sweeps to add to each chain, at the same thinning and keeping every old
                draw. None goes on as a default `fit` does: until the monitored quantiles
                converge or the cap on sweeps is spent again.
            progress: Whether to show a progress bar.
        """
        return Fit(self._model, self._training, self._posterior.extend(num_samples, progress))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failure harms no old file."""
        write_fit(path, self._model.model_dump(mode="json"), self._groups)

    @cached_property
    def _groups(self) -> Mapping[str, xr.Dataset]:
        if self._saved is not None:
            return self._saved
        own = self._posterior.groups()
        quantiles = monitored_quantiles(self._posterior, self._training)
        return {
            "posterior": quantiles.to_dataset().assign(own.pop("posterior").data_vars),
            "log_likelihood": log_likelihood(self._posterior, self._training),
            **data_groups(self._training),
            **own,
        }


def _scores(distributions: Distributions, points: Floats) -> Floats:
    observed = points[..., :1]
    columns = (
        distributions.logpdf(observed),
        crps(distributions, observed[..., 0])[..., None],
        distributions.tails(observed).below,
    )
    return np.concatenate(columns, axis=-1)
