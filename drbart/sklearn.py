"""DR-BART as a scikit-learn regressor."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "drbart.sklearn needs scikit-learn 1.6 or newer. "
        "Install it with `pip install -U scikit-learn`."
    ) from error

from drbart._drbart.model import DRBART
from drbart._drbart.terms.base import Term
from drbart._errors import InputError, whole_fits_only
from drbart._results.prediction import Prediction
from drbart._tables.frames import frame_columns

__all__ = ["DRBARTRegressor"]


class DRBARTRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Density regression with additive regression trees.

    A data frame keeps its text, categorical and date columns, and any input may have missing
    values. Parameters that are not described here are those of `drbart.DRBART` and of its `fit`.

    Args:
        categorical: Features to treat as unordered categories, by name or by position.
        response_transform: `DRBART`'s `transform`, a name that scikit-learn keeps for a method.
        resolution: As for `DRBART`; "preset" leaves it to the preset.
        atoms: Likewise. None is no atoms.
        random_state: The seed, a `RandomState` to draw it from, or None for NumPy's global one.

    Attributes:
        fit_: The `drbart.Fit`, for diagnostics and saving.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if `X` was a data frame with names. Otherwise `fit_` calls
            them x0, x1 and so on.
    """

    # An estimator that was pickled before these parameters existed finds their defaults here.
    support: Literal["counts"] | None = None
    atoms: Literal["preset", "auto"] | Sequence[float] | None = "preset"

    def __init__(
        self,
        *,
        preset: Literal["adaptive", "paper"] = "adaptive",
        location: Term | tuple[Term, ...] | None = None,
        scale: Term | tuple[Term, ...] | None = None,
        categorical: Sequence[str | int] | None = None,
        response_transform: Literal["log", "asinh", "logit"] | None = None,
        bounds: tuple[float, float] | None = None,
        resolution: Literal["preset", "auto"] | float | None = "preset",
        support: Literal["counts"] | None = None,
        atoms: Literal["preset", "auto"] | Sequence[float] | None = "preset",
        max_cuts: int | None = None,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int | None = None,
        thinning: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        progress: bool = False,
    ) -> None:
        self.preset = preset
        self.location = location
        self.scale = scale
        self.categorical = categorical
        self.response_transform = response_transform
        self.bounds = bounds
        self.resolution = resolution
        self.support = support
        self.atoms = atoms
        self.max_cuts = max_cuts
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.num_chains = num_chains
        self.thinning = thinning
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior. `sample_weight` holds survey weights: only their ratios matter."""
        if y is None:
            raise InputError("DRBARTRegressor requires y to be passed, but the target y is None.")
        # If this fails, an earlier fit must not be left to answer for the new columns.
        if hasattr(self, "fit_"):
            delattr(self, "fit_")
        columns = self._columns(X, fitting=True)
        names = list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(len(columns))]))
        if len(set(names)) < len(names):
            raise InputError("Some columns of X have the same name. Rename them.")
        table = dict(zip(names, columns, strict=True))
        response, weights = _unused_name("y", names), None
        table[response] = _vector(y, "y")
        if sample_weight is not None:
            weights = _unused_name("sample_weight", names)
            if np.isscalar(sample_weight):
                sample_weight = np.full(len(columns[0]), sample_weight)
            table[weights] = _vector(sample_weight, "sample_weight")
        check_consistent_length(*table.values())
        self.fit_ = whole_fits_only()(self._model(response, names, weights).fit)(
            table,
            num_warmup=self.num_warmup,
            num_samples=self.num_samples,
            num_chains=self.num_chains,
            thinning=self.thinning,
            seed=self._seed(),
            progress=self.progress,
        )
        return self

    def predict(self, X: Any) -> Float[np.ndarray, "row"]:
        """The mean of the posterior predictive distribution at each row."""
        return self.predict_distribution(X).mean().to_numpy()

    def predict_quantiles(
        self, X: Any, quantiles: ArrayLike = (0.1, 0.5, 0.9)
    ) -> Float[np.ndarray, "row *level"]:
        """The posterior predictive quantiles, as (row, level), or as (row,) for a single level."""
        return self.predict_distribution(X).quantile(quantiles).to_numpy()

    def predict_distribution(self, X: Any, *, pooled: bool = True) -> Prediction:
        """The posterior predictive distribution at each row, or one for each posterior draw."""
        check_is_fitted(self, "fit_")
        columns = self._columns(X, fitting=False)
        prediction = self.fit_.predict(
            dict(zip(self.fit_.model.covariates or (), columns, strict=True))
        )
        return prediction.pooled() if pooled else prediction

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _columns(self, X: Any, fitting: bool) -> list[Any]:
        """The columns of `X`, each with its own type, after scikit-learn's usual checks."""
        columns = frame_columns(X)
        if not columns:
            # Left to itself, NumPy turns the numbers in [[1, "a"]] into text.
            rows = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
            least = 2 if fitting else 1
            X = check_array(
                rows, dtype=None, ensure_all_finite=False, ensure_min_samples=least, estimator=self
            )
            if X.dtype == object and not all(map(pd.api.types.is_scalar, X.flat)):
                raise TypeError("Each cell of the X argument must be a string, a number or a date.")
            columns = list(X.T)
        validate_data(self, X, reset=fitting, skip_check_array=True)
        return columns

    def _model(self, response: str, names: list[str], weights: str | None) -> DRBART:
        settings: dict[str, Any] = {
            "preset": self.preset,
            "location": self.location,
            "scale": self.scale,
            "categorical": _named(self.categorical, names),
            "transform": self.response_transform,
            "bounds": self.bounds,
            "support": self.support,
            "max_cuts": self.max_cuts,
            "weights": weights,
        }
        settings = {name: value for name, value in settings.items() if value is not None}
        for name, value in ("resolution", self.resolution), ("atoms", self.atoms):
            if not (isinstance(value, str) and value == "preset"):
                settings[name] = value
        return DRBART(response=response, covariates=tuple(names), **settings)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))


def _vector(values: ArrayLike, name: str) -> Float[np.ndarray, "row"]:
    """The values as a flat array, so that they are matched to rows by position and not by index."""
    array = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    return column_or_1d(array, warn=True)


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _named(features: Any, names: list[str]) -> Any:
    """The features with each position replaced by its name. The model checks the names."""
    if not pd.api.types.is_list_like(features):
        return features
    for feature in features:
        is_position = isinstance(feature, Integral) and not isinstance(feature, bool)
        if not (isinstance(feature, str) or (is_position and 0 <= feature < len(names))):
            raise InputError(
                f"categorical holds {feature!r}. Give names, or positions up to {len(names) - 1}."
            )
    return [feature if isinstance(feature, str) else names[feature] for feature in features]
