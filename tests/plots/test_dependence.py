"""Partial dependence, and plots of groups and effects, for known distributions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

import drbart as db
from tests.known import known_fit, normal

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.random(200), "b": np.arange(200) % 4 == 0, "y": RNG.random(200)})
TABLE["w"] = np.where(TABLE.b, 3, 1)


def fit_of(**settings):
    return known_fit(TABLE, lambda _, a, b: normal(a + 20 * b, 1 + b), (2, 4), **settings)


FIT = fit_of(covariates=["a", "b"])


def curves(plot, *arguments, **settings):
    ax = plot(*arguments, ax=Figure().subplots(), **settings)
    return {own.get_label(): own.get_xydata().T for own in ax.lines if own.get_gid() == "curve"}


@pytest.mark.parametrize(
    ("fit", "settings", "share"),
    [
        (FIT, {}, 0.25),
        (FIT, {"data": {"b": [0, 1, 1, 1, 1]}}, 0.8),
        (fit_of(weights="w"), {}, 0.5),
    ],
)
def test_partial_dependence_is_the_mean_of_the_rows_quantiles(fit, settings, share):
    x, y = curves(db.plots.partial_dependence, fit, "a", [0.9], **settings)["90%"]
    np.testing.assert_allclose(y, x + 20 * share + (1 + share) * special.ndtri(0.9), atol=1e-4)


def test_a_sample_of_rows_follows_the_weights():
    x, y = curves(db.plots.partial_dependence, fit_of(weights="w"), "a", 0.5, rows=150)["50%"]
    np.testing.assert_allclose(y - x, 10, atol=1)


def test_the_quantile_of_the_population_differs():
    x, y = curves(db.plots.partial_dependence, FIT, "a", 0.5, population=True)["50%"]
    np.testing.assert_allclose(y, x + special.ndtri(0.5 / 0.75), atol=1e-4)


def test_groups_and_effects_are_drawn_under_their_labels():
    found = curves(db.plots.cdf, FIT.predict(TABLE).average(by="w"), [10, 40])
    np.testing.assert_allclose([found["w = 1"][1], found["w = 3"][1]], [[1, 1], [0, 1]], atol=1e-5)
    found = curves(db.plots.effect, FIT.effect("a", values=(0.2, 0.7), by="b"))
    np.testing.assert_allclose(found["b = 1"], [[0.1, 0.5, 0.9], [0.5] * 3], atol=1e-4)
