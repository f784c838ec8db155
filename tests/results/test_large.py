"""Fits with too many draws times rows to hold a value for each."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart._results import idata as groups


@pytest.fixture
def large(fit, monkeypatch):
    """The same fit, counted as large; and the sizes of what is computed for it."""
    assert fit.idata
    sizes = []

    def noted(compute, query, rows):
        sizes.append(len(query.draws) * len(query.index))
        return compute(query, rows)

    monkeypatch.setattr(groups, "_MOST_VALUES", 7000)
    for name in "_log_density", "_simulate":
        monkeypatch.setattr(groups, name, partial(noted, getattr(groups, name)))
    return db.Fit(fit.model, fit._training, fit._posterior), sizes


def test_nothing_is_computed_to_summarise_save_or_load(large, fit, tmp_path):
    large, sizes = large
    assert len(az.summary(large.idata)) == 29
    large.save(tmp_path / "fit.nc")
    loaded = db.load(tmp_path / "fit.nc").idata.log_likelihood["y"]
    assert repr(loaded)
    assert sizes == []
    np.testing.assert_allclose(loaded, fit.idata.log_likelihood["y"], rtol=1e-5)
    assert (sum(sizes), max(sizes)) == (20_000, 7000)


@pytest.mark.parametrize("group", ["log_likelihood", "posterior_predictive"])
@pytest.mark.parametrize(
    "where",
    [
        {"chain": 1, "draw": 7},
        {"row": 150},
        {"draw": slice(40, 3, -9), "row": [199, 3, 4, 80]},
        {"chain": 0, "draw": -1, "row": 5},
        {"row": slice(0)},
    ],
)
def test_a_selection_is_all_that_is_computed(large, fit, group, where):
    large, sizes = large
    found, expected = (own.idata[group]["y"].isel(where).values for own in (large, fit))
    np.testing.assert_allclose(found, expected, atol=1e-4, strict=True)
    assert sum(sizes) == expected.size


@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
def test_leave_one_out_takes_a_few_rows_at_a_time(fit, request):
    expected = db.compare({"fit": fit})
    large, sizes = request.getfixturevalue("large")
    pd.testing.assert_frame_equal(db.compare({"fit": large}), expected, rtol=1e-4)
    assert max(sizes) == 7000


def test_more_than_memory_holds_is_refused(large, monkeypatch):
    monkeypatch.setattr("drbart._machine.total_memory", lambda: 50_000)
    with pytest.raises(db.InputError, match="Select fewer"):
        large[0].idata.log_likelihood.load()
