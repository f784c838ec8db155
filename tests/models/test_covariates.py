"""Categories, gaps, dates and odd names, from a table to a saved fit and back."""

import numpy as np
import pandas as pd
import pytest

import drbart as db
from tests.conftest import SHORT

TOWNS = np.array([f"town {k:02}" for k in range(20)])
SIZES = ["small", "medium", "large"]
NEW = {
    "town": TOWNS[0],
    "dose": 0.0,
    "day": pd.Timestamp("2020-02-01"),
    "size": "small",
    "on": False,
}


@pytest.fixture(scope="module")
def table():
    rng, rows = np.random.default_rng(0), 1000
    town, size, dose = rng.integers(20, size=rows), rng.integers(3, size=rows), rng.random(rows)
    gap, day, on = rng.random(rows) < 0.2, rng.integers(365, size=rows), rng.random(rows) < 0.5
    mean = 3 * (town % 2) + np.where(gap, -2, 2 * (dose > 0.5)) + 2 * (day > 180) + size + on
    columns = {
        "town": TOWNS[town],
        "dose": np.where(gap, np.nan, dose),
        "day": pd.Timestamp("2020") + pd.to_timedelta(day, "D"),
        "size": pd.Categorical.from_codes(size, SIZES, ordered=True),
        "on": on,
        "y": rng.normal(mean, np.where(town % 4 < 2, 0.3, 1)),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def mixed(table):
    return db.DRBART(response="y").fit(table, **{**SHORT, "num_warmup": 2000})


def medians(fit, **changes):
    return fit.predict(NEW | changes).pooled().quantile(0.5).values


@pytest.mark.release
def test_levels_differ_in_location_and_in_spread_whatever_their_names(mixed):
    towns = np.arange(20)
    low, middle, high = mixed.predict(NEW | {"town": TOWNS}).pooled().quantile([0.16, 0.5, 0.84]).T
    np.testing.assert_allclose(middle, 3 * (towns % 2), atol=0.4)
    np.testing.assert_allclose((high - low) / 2, np.where(towns % 4 < 2, 0.3, 1), rtol=0.35)


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("dose", [0.2, 0.8, None], [0, 2, -2]),
        ("day", ["2020-03-01", "2020-11-01"], [0, 2]),
        ("size", SIZES, [0, 1, 2]),
        ("on", [False, True], [0, 1]),
    ],
)
def test_each_kind_of_covariate_has_its_effect(mixed, name, values, expected):
    np.testing.assert_allclose(medians(mixed, **{name: values}), expected, atol=0.3)


@pytest.mark.release
def test_an_unseen_level_or_gap_gives_the_average_over_the_training_rows(mixed, table):
    new = NEW | {"town": ["Atlantis", TOWNS[0], TOWNS[1]], "on": [False, None, False]}
    with pytest.warns(db.DataWarning, match="'Atlantis'.*'on' is missing in 1 row") as caught:
        means = mixed.predict(new).pooled().mean()
    assert len(caught) == 1
    np.testing.assert_allclose(means, [3 * table.town.isin(TOWNS[1::2]).mean(), 0.5, 3], atol=0.4)


@pytest.mark.release
def test_a_loaded_fit_predicts_from_a_file_and_goes_on_as_before(mixed, table, tmp_path):
    mixed.save(tmp_path / "fit.nc")
    table[:9].iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    loaded = db.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.score(tmp_path / "new.csv"), mixed.score(table[:9]))
    before, after = (
        f.extend(40, progress=False).predict(table[:9]).mean() for f in (mixed, loaded)
    )
    assert before.equals(after)


@pytest.mark.parametrize("response", ["y", "row", "chain", "draw", "a/b.c d", "収入", "label"])
def test_any_names_will_do(data, fit, tmp_path, response):
    names = [name for name in ("row", "y", "chain", "draw", "km/h", "Größe €") if name != response]
    table = pd.DataFrame({names[0]: data.x, **dict.fromkeys(names[1:], 1), response: data.y})
    db.DRBART(response=response).fit(table, **SHORT).save(tmp_path / "fit.nc")
    loaded, rows = db.load(tmp_path / "fit.nc"), table[:3].set_axis(list("abc"))
    assert loaded.model.covariates == tuple(names)
    found = loaded.predict(rows).pooled().quantile(0.5)
    assert list(found.label) == list("abc")
    np.testing.assert_allclose(found, fit.predict(data[:3]).pooled().quantile(0.5), atol=0.3)


@pytest.mark.release
@pytest.mark.parametrize("effect", [0, 1])
def test_a_thousand_levels_are_learned_and_not_overfitted(effect):
    rng = np.random.default_rng(0)
    level, means = rng.integers(1000, size=8000), effect * rng.normal(size=1000)
    table = {"code": level, "y": rng.normal(means[level])}
    model = db.DRBART(response="y", categorical=["code"])
    fit = model.fit(table, **{**SHORT, "num_warmup": 2000, "num_samples": 2000})
    seen = np.unique(level)
    error = fit.predict({"code": seen}).pooled().mean().values - means[seen]
    # Knowing the true variances gives 0.35 with effects and 0 without; raw means give 0.38.
    assert np.sqrt(np.mean(error**2)) < (0.375 if effect else 0.08)
