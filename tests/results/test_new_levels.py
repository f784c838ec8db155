"""Levels and groups that a fit never saw are independent, and the same wherever they appear."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import drbart as db
from drbart._data.covariates import Covariate, match_covariates
from drbart._tables.sheet import open_table

SAVED = Path(__file__).parents[1] / "saved" / "format-2"


def borrowed(labels):
    codebook, donors = (Covariate("town", "category", tuple("abcd")),), np.arange(4.0)[:, None]
    with pytest.warns(db.DataWarning, match="new levels"):
        coded = match_covariates(open_table({"town": labels}), codebook, donors)
    return coded.under(slice(0, 4000), slice(None))[..., 0].T


def test_new_levels_of_a_category_borrow_independently():
    first, second, again, known = borrowed(["x", "y", "x", "c"])
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(second, borrowed(["y"])[0])
    assert (known == 2).all()
    assert stats.chisquare(pd.crosstab(first, second).to_numpy().ravel()).pvalue > 1e-3


@pytest.fixture(scope="module")
def effects():
    """The saved fit's term in the location, and its value for some labels under one draw."""
    fit = db.load(SAVED / "knowledge.nc")
    problem, draws = fit._posterior.sampler.problem, fit._posterior.chains.draws[0][:2]
    (term,) = (own for own in problem.terms if own.slot.name == "location_group")

    def of(labels, weight):
        rows = {"x": 0.5, "gappy": 0.5, "complete": True, "group": labels, "weight": weight}
        covariates = fit.predict(rows)._query.covariates.values[None]
        given = draws, covariates, problem.layout
        return problem.schema.spread * (term.design_under(*given) + term.of_new_groups(*given))

    return fit.idata.posterior.isel(chain=0, draw=0), term.slopes[0].centre, of


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_new_groups_come_from_the_population(effects):
    posterior, centre, of = effects
    labels = [f"new {k}" for k in range(20_000)]
    with pytest.warns(db.DataWarning, match="Each new group gets an effect of its own"):
        at_centre, further, reversed_ = (
            of(labels, centre),
            of(labels, centre + 1),
            of(labels[::-1], centre),
        )
    intercepts, slopes = at_centre[0], further[0] - at_centre[0]
    spreads = [intercepts.std(), slopes.std()]
    np.testing.assert_allclose(spreads, posterior["group_spread"], rtol=0.03)
    correlation = posterior["group_correlation"].item()
    assert np.corrcoef(intercepts, slopes)[0, 1] == pytest.approx(correlation, abs=0.03)
    assert abs(np.corrcoef(*at_centre)[0, 1]) < 0.03
    np.testing.assert_array_equal(reversed_[:, ::-1], at_centre)


def test_a_known_group_has_its_reported_effect_and_rows_with_no_label_share_a_new_one(effects):
    posterior, centre, of = effects
    with pytest.warns(db.DataWarning, match="missing in 2 rows, taken as one group"):
        known, first, second = of(["süd", None, None], centre + 0.5)[0]
    own = posterior["group_effect"].sel(group_level="süd").values
    assert known == pytest.approx(own @ [1, 0.5], rel=1e-4)
    with warnings.catch_warnings(action="error"):
        assert of([None], centre + 0.5)[0] == first == second


def test_a_plot_along_a_monotone_column_is_of_one_new_group():
    ax = db.plots.quantiles(db.load(SAVED / "knowledge.nc"), "x", ax=Figure().subplots())
    assert min(np.diff(line.get_ydata()).min() for line in ax.lines) > -1e-5
