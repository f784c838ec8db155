"""Levels and groups that a fit never saw are independent, and the same wherever they appear."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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
        return problem.schema.spread * term.design_under(draws, covariates, problem.layout)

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


@pytest.mark.filterwarnings("error")
def test_a_known_group_has_its_reported_effect_and_a_row_with_no_label_a_new_one(effects):
    posterior, centre, of = effects
    known, first, second = of(["süd", None, None], centre + 0.5)[0]
    own = posterior["group_effect"].sel(group_level="süd")
    assert known == pytest.approx((own @ (own * 0 + [1, 0.5])).item(), rel=1e-4)
    assert first != second
