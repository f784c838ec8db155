import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

import drbart as db
from drbart._data.training import read_training
from drbart.sklearn import DRBARTRegressor
from tests.known import known_fit, normal

pytestmark = pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")

# These settings are not the defaults, but they run the default's compiled code.
PARTS = {"location": db.Forest(shrinkage=3), "scale": db.Forest(min_leaf_rows=8)}
FEW_TREES = {"location": db.Forest(trees=10), "scale": db.Constant()}
RUN = {"num_warmup": 100, "num_samples": 50, "num_chains": 1}

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"y": rng.uniform(size=200), "sample_weight": rng.choice(["low", "high"], 200)},
    index=np.arange(200)[::-1],
)
X["y"] = X["y"].where(X.index >= 40)
MEAN = np.where(X["y"].isna(), 3, 0) + np.where(X["sample_weight"] == "high", 6, 0)
Y = MEAN + rng.normal(scale=0.5, size=200)


def small(**settings):
    return DRBARTRegressor(**PARTS, **RUN).set_params(**settings)


@pytest.fixture(scope="module")
def regressor():
    return small(random_state=3).fit(X, Y)


@pytest.fixture
def unsampled(monkeypatch):
    """Skip the sampling, so that `fit_` holds the arguments that it would have been given."""

    def fit(model, data, **settings):
        return model, read_training(data, model), settings

    monkeypatch.setattr(db.DRBART, "fit", fit)


def test_text_and_gaps_are_learned_from_columns_with_awkward_names(regressor):
    assert list(regressor.feature_names_in_) == ["y", "sample_weight"]
    assert np.abs(regressor.predict(X) - MEAN).mean() < 0.25
    lower, upper = regressor.predict_quantiles(X, [0.1, 0.9]).T
    assert np.mean((lower < Y) & (upper > Y)) == pytest.approx(0.8, abs=0.1)


def test_it_is_the_same_model_with_the_same_seed(regressor):
    model = db.DRBART(response="target", **PARTS)
    pooled = model.fit(X.assign(target=Y), **RUN, seed=3, progress=False).predict(X).pooled()
    assert_array_equal(regressor.predict(X), pooled.mean())
    assert_array_equal(regressor.predict_quantiles(X, 0.3), pooled.quantile(0.3))
    assert regressor.predict_distribution(X).pdf([0, 1]).equals(pooled.pdf([0, 1]))
    by_draw = regressor.predict_distribution(X, pooled=False).mean()
    assert dict(by_draw.sizes) == {"chain": 1, "draw": 50, "row": 200}


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda frame: pa.table(dict(frame))])
def test_other_frames_give_the_same_predictions(regressor, convert):
    assert_array_equal(regressor.predict(convert(X)), regressor.predict(X))


def test_it_pickles_and_a_clone_is_unfitted(regressor):
    assert_array_equal(pickle.loads(pickle.dumps(regressor)).predict(X), regressor.predict(X))
    assert clone(regressor).get_params() == regressor.get_params()
    with pytest.raises(NotFittedError):
        clone(regressor).predict(X)


def test_reordered_columns_are_refused(regressor):
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(X.iloc[:, ::-1])


def test_it_is_cross_validated_in_a_pipeline():
    numbers = np.column_stack([X["y"], X["sample_weight"] == "high"])
    folds = KFold(2, shuffle=True, random_state=0)
    scores = cross_val_score(make_pipeline(StandardScaler(), small()), numbers, Y, cv=folds)
    assert scores.min() > 0.9


def test_the_response_and_the_weights_go_by_position(unsampled):
    weights = pd.Series(np.tile([1, 3], 100))
    model, training, _ = small().fit(X, pd.Series(Y), sample_weight=weights).fit_
    assert (model.response, model.weights) == ("y_", "sample_weight_")
    assert_array_equal(training.response.lower, Y)
    assert_allclose(training.weights, weights / 2)
    assert_array_equal(training.covariates[:, 0], X["y"])


def test_settings_reach_the_model(unsampled):
    rows = [[i % 3, "ab"[i % 2], i / 7] for i in range(200)]
    settings = {"categorical": [0], "response_transform": "logit", "bounds": (-9, 20)}
    model, training, run = small(**settings, thinning=2, random_state=5).fit(rows, Y).fit_
    assert [covariate.kind for covariate in training.codebook] == ["category", "category", "number"]
    assert (model.transform, model.bounds, model.resolution) == ("logit", (-9, 20), "auto")
    assert run == {**RUN, "thinning": 2, "seed": 5, "progress": False}
    for settings in {"preset": "paper"}, {"resolution": None}:
        assert small(**settings).fit(rows, Y).fit_[0].resolution is None
    drawn = small(random_state=np.random.RandomState(0))
    assert drawn.fit(rows, Y).fit_[2]["seed"] != drawn.fit(rows, Y).fit_[2]["seed"]


COUNTS = rng.poisson(2, 200)
ZEROS = np.where(np.arange(200) % 3, rng.lognormal(size=200), 0)


@pytest.mark.parametrize(
    ("settings", "atoms"),
    [
        ({}, (0,)),
        ({"preset": "paper"}, ()),
        ({"preset": "paper", "atoms": "auto"}, (0,)),
        ({"atoms": None}, ()),
        ({"atoms": np.array([ZEROS[1], 0])}, (0, ZEROS[1])),
    ],
)
def test_atoms_follow_the_preset_unless_they_are_given(unsampled, settings, atoms):
    assert clone(small(**settings)).fit(X, ZEROS).fit_[1].response.atoms == atoms


@pytest.mark.parametrize("remedy", [{"support": "counts"}, {"resolution": 1}])
def test_the_warning_about_counts_can_be_followed(unsampled, remedy):
    with pytest.warns(db.DataWarning, match="looks like counts"):
        small().fit(X, COUNTS)
    with warnings.catch_warnings(action="error", category=db.DataWarning):
        assert small(**remedy).fit(X, COUNTS).fit_[1].response.counts == ("support" in remedy)


@pytest.mark.parametrize(
    ("settings", "y", "mean", "lowest"),
    [
        ({"support": "counts"}, COUNTS, 5, 5),
        ({"atoms": [0], "response_transform": "log"}, ZEROS, 5.2 * np.mean(ZEROS > 0), 0),
    ],
)
def test_predictions_respect_the_support(monkeypatch, settings, y, mean, lowest):
    def fit(model, data, **_):
        own = model.model_dump(include={"support", "atoms", "transform"})
        return known_fit(data, lambda *_: normal(np.log(5.2), 0.001), **own)

    monkeypatch.setattr(db.DRBART, "fit", fit)
    features = np.arange(200.0)[:, None]
    regressor = small(**settings).fit(features, y)
    assert_allclose(regressor.predict(features[:3]), mean, rtol=1e-4)
    assert_array_equal(regressor.predict_quantiles(features[:3], 0.1), lowest)
    expected = 1 - np.mean((y[:8] - mean) ** 2) / y[:8].var()
    assert regressor.score(features[:8], y[:8]) == pytest.approx(expected, rel=1e-3)


def test_an_estimator_pickled_before_it_had_a_support_takes_the_defaults():
    old = small()
    del old.support, old.atoms
    assert clone(pickle.loads(pickle.dumps(old))).get_params() == small().get_params()


@pytest.mark.parametrize(
    ("settings", "features", "message"),
    [
        ({"categorical": [2]}, X, "positions up to 1"),
        ({"categorical": [True, False]}, X, "categorical holds True"),
        ({"categorical": ["weight"]}, X, "Did you mean 'sample_weight'"),
        ({}, X[:150], "inconsistent numbers of samples"),
        ({}, X[["y", "y"]], "same name|unique column names"),
    ],
)
def test_a_mistake_is_refused_and_leaves_no_old_fit(unsampled, settings, features, message):
    regressor = small().fit(X, Y).set_params(**settings)
    with pytest.raises(ValueError, match=message):
        regressor.fit(features, Y)
    with pytest.raises(NotFittedError):
        regressor.predict(X)


def test_scikit_learn_is_optional():
    script = """
import sys
sys.modules["sklearn"] = None
import drbart
drbart.DRBART(response="y")
try:
    import drbart.sklearn
except ImportError as error:
    print(error)
"""
    assert "-U scikit-learn" in subprocess.check_output([sys.executable, "-c", script], text=True)


TWO_VALUED = [
    "check_all_zero_sample_weights_error",
    "check_estimators_dtypes",
    "check_estimators_pickle",
    "check_fit2d_1feature",
    "check_pipeline_consistency",
    "check_sample_weights_not_an_array",
    "check_sample_weights_not_overwritten",
    "check_sample_weights_pandas_series",
    "check_sample_weights_shape",
]
CANNOT_APPLY = dict.fromkeys(TWO_VALUED, "its y has two values, which have no density") | {
    "check_sample_weight_equivalence_on_dense_data": (
        "weights are scaled to a mean of one, so they add no rows as repeating rows does"
    )
}


@pytest.mark.release
@parametrize_with_checks([small(**FEW_TREES)], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


class WithSpreadResponse(DRBARTRegressor):
    def fit(self, X, y, sample_weight=None):
        y = np.asarray(y)
        return super().fit(X, y + np.linspace(0, 0.1, len(y)), sample_weight)


@pytest.mark.release
def test_the_checks_with_two_values_pass_once_those_are_spread():
    checks = estimator_checks_generator(WithSpreadResponse(**FEW_TREES, **RUN))
    chosen = [
        (estimator, check) for estimator, check in checks if check.func.__name__ in TWO_VALUED
    ]
    assert len(chosen) >= 8
    for estimator, check in chosen:
        check(estimator)
