"""Declaring and reading a response's support: atoms, counts and an event column."""

import warnings

import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart._data.training import decode_training, read_training

ROWS = 400
X, NORMAL, UNIFORM = (
    getattr(np.random.default_rng(k), name)(ROWS)
    for k, name in enumerate(["random", "standard_normal", "random"])
)
POSITIVE = np.exp(3 + NORMAL)
EARNINGS = np.where(UNIFORM < 0.3, 0, POSITIVE)
VISITS = np.random.default_rng(3).poisson(2 * X)
SEEN = UNIFORM < 0.7


def read(y, columns=(), **settings):
    """The training rows. Any warning is an error, unless the caller expects it."""
    table = pd.DataFrame({"x": X, "y": y, **dict(columns)})
    return read_training(table, db.DRBART(response="y", **settings))


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings(action="error", category=db.DataWarning):
        yield


@pytest.mark.parametrize(
    ("y", "atoms", "ends"),
    [
        (EARNINGS, (0,), (0, np.inf)),
        ((100 * EARNINGS).round(), (0,), (0, np.inf)),
        (-EARNINGS, (0,), (-np.inf, 0)),
        (np.minimum(POSITIVE, 40), (40,), (-np.inf, 40)),
        ((0.3 + NORMAL / 2).clip(0, 1), (0, 1), (0, 1)),
        (np.where(UNIFORM < 0.3, 0, NORMAL), (0,), (-np.inf, np.inf)),
        (np.where(UNIFORM < 0.15, 0, NORMAL), (), (-np.inf, np.inf)),
        (1 + np.digitize(NORMAL, [-2.2, -1.8, -1.4, -1]), (), (-np.inf, np.inf)),
    ],
)
def test_large_masses_are_found_and_those_at_an_end_end_the_support(y, atoms, ends):
    training = read(y)
    assert training.complete(db.DRBART(response="y")).atoms == atoms
    assert (training.transform.low, training.transform.high) == ends
    assert len(training.continuous) == np.sum(~np.isin(y, atoms))


def test_atoms_are_not_looked_for_unless_the_model_says_so():
    assert read(EARNINGS, atoms=None).response.atoms == ()
    assert read(EARNINGS, preset="paper").response.atoms == ()
    assert read(EARNINGS, preset="paper", atoms="auto").response.atoms == (0,)


def test_the_rounding_step_is_that_of_the_rows_at_no_atom():
    response = read(np.where(UNIFORM < 0.3, 0.33, POSITIVE.round() + 1), atoms=[0.33]).response
    assert response.resolution == 1
    lower, upper = response.interval()
    np.testing.assert_array_equal(upper - lower, UNIFORM >= 0.3)


def test_an_atom_is_recognised_in_a_column_of_float32():
    y = np.where(UNIFORM < 0.3, 0.1, 1 + POSITIVE).astype(np.float32)
    np.testing.assert_array_equal(read(y, atoms=[0.1]).response.at_atom, UNIFORM < 0.3)


def test_an_atom_lets_a_transform_apply_and_needs_no_taper_at_the_end_of_its_domain():
    np.testing.assert_array_equal(
        read(EARNINGS, transform="log").continuous.modelled, np.log(POSITIVE[UNIFORM >= 0.3])
    )
    logit, shares = {"transform": "logit", "bounds": (0, 1)}, (0.5 + NORMAL / 4).clip(0, 1)
    assert np.isfinite(read(shares, **logit, atoms=[0, 1]).continuous.modelled).all()
    with pytest.raises(db.InputError, match=r"Add atoms=\[0, 1\]"):
        read(shares, **logit, atoms=[0])


def test_a_taper_leaves_alone_responses_that_keep_away_from_the_end():
    rest = read(np.where(UNIFORM < 0.3, 0, 10 + 50 * X + NORMAL / 10)).continuous
    np.testing.assert_array_equal(rest.modelled, rest.response.lower)


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (VISITS, {}, "looks like counts.*support='counts'"),
        (VISITS, {"preset": "paper"}, "looks like counts"),
        (np.where(UNIFORM < 0.5, 0, (10 * POSITIVE**2 / 100).round()), {}, "looks like counts"),
        (np.where(UNIFORM < 0.3, 0, (40 + 4 * NORMAL).round()), {}, r"exactly 0.*atoms=\[0\]"),
        (EARNINGS, {"atoms": [0, 7]}, "No value of 'y' is exactly 7"),
    ],
)
def test_a_support_that_seems_mistaken_draws_a_warning(y, settings, message):
    with pytest.warns(db.DataWarning, match=message):
        assert read(y, **settings).response.atoms == tuple(settings.get("atoms", ()))


def test_whole_numbers_that_are_declared_or_are_measurements_draw_none():
    assert read(VISITS, support="counts").response.counts
    assert not read(VISITS, resolution=1).response.counts
    assert read((170 + 9 * NORMAL).round()).response.resolution == 1


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (np.where(X[7] == X, -1, VISITS), {"support": "counts"}, "negative or not.*row 7"),
        (np.where(X[7] == X, 0.5, VISITS), {"support": "counts"}, "whole number.*row 7.*Offset"),
        (0 * VISITS, {"support": "counts"}, r"constant \(0 in every row"),
        (VISITS.clip(0, 3), {"atoms": [0, 1]}, "Apart from its atoms.*2 distinct values"),
        (VISITS, {"support": "counts", "transform": "log"}, "leave out 'transform'"),
        (VISITS, {"support": "counts", "atoms": [0]}, "excess zeros.*leave out 'atoms'"),
        (VISITS, {"support": "counts", "resolution": 2}, "leave out 'resolution'"),
        (VISITS, {"support": "poisson"}, "'counts', or None"),
        (EARNINGS, {"atoms": "zero"}, "'auto', a list of numbers"),
        (EARNINGS, {"atoms": [np.nan]}, "'auto', a list of numbers"),
        (EARNINGS, {"atoms": True}, "'auto', a list of numbers"),
        (EARNINGS, {"atoms": range(9)}, "at most 8"),
        (EARNINGS, {"censoring": {"event": "a", "lower": "b"}}, "an event or bounds"),
        (EARNINGS, {"censoring": {"event": "x"}, "covariates": ["x"]}, "both the event and a cov"),
    ],
)
def test_what_does_not_suit_the_support_is_refused(y, settings, message):
    with pytest.raises(db.InputError, match=message):
        read(y, **settings)


@pytest.mark.parametrize("family", [db.DPMM, db.DRGP, db.PSBPM, db.SBARTDS])
def test_a_baseline_refuses_a_support_by_name(family):
    with pytest.raises(db.InputError, match=f"{family.__name__} does not support support='counts'"):
        family(response="y", support="counts")
    with pytest.raises(db.InputError, match=f"{family.__name__} does not support 'atoms'"):
        family(response="y", atoms=[0])


@pytest.mark.parametrize(
    "settings",
    [
        {"atoms": [1, 0]},
        {"atoms": None},
        {"atoms": "auto", "preset": "paper"},
        {"support": "counts"},
        {"censoring": {"event": "died"}},
    ],
)
def test_a_support_survives_a_model_file_of_the_second_format(settings, tmp_path):
    model = db.DRBART(response="y", **settings)
    assert "format_version: 2" in model.to_yaml(tmp_path / "model.yaml")
    assert db.load_model(tmp_path / "model.yaml") == model


@pytest.mark.parametrize(
    "event",
    [SEEN, 1 * SEEN, 1.0 * SEEN, np.where(SEEN, "TRUE", "false"), pd.Categorical(1 * SEEN)],
)
def test_an_event_column_censors_on_the_right_and_is_no_covariate(event):
    training = read(POSITIVE, {"died": event}, censoring={"event": "died"})
    assert training.covariate_names == ("x",)
    np.testing.assert_array_equal(training.response.lower, POSITIVE)
    np.testing.assert_array_equal(training.response.upper, np.where(SEEN, POSITIVE, np.inf))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (1 + SEEN, "not true, false, 0 or 1.*subtract 1"),
        (np.where(X[5] == X, 0.5, SEEN), "1 value that is not true.*row 5.*Write 1 or true"),
        (np.where(SEEN, "dead", "alive"), "not true, false, 0 or 1"),
        (np.where(X[5] == X, np.nan, SEEN), "1 value that is missing.*row 5"),
        (0 * SEEN, "Every row of 'y' is censored"),
    ],
)
def test_other_event_codes_are_refused(event, message):
    with pytest.raises(db.InputError, match=message):
        read(POSITIVE, {"died": event}, censoring={"event": "died"})


def test_a_table_of_bounds_needs_no_column_for_the_response():
    low = np.floor(POSITIVE)
    table = pd.DataFrame({"x": X, "low": low, "high": np.where(low < 50, low + 1, np.nan)})
    model = db.DRBART(response="y", censoring=db.Censoring(lower="low", upper="high"))
    np.testing.assert_array_equal(read_training(table, model).response.lower, low)
    # Where many rows have no bound, they were observed, and the name must be a mistake.
    with pytest.raises(db.InputError, match="no column 'y'"):
        read_training(table.assign(low=table.low.where(SEEN), high=table.high.where(SEEN)), model)


def test_censored_counts_stand_for_every_count_that_their_bounds_allow():
    columns = {"least": np.where(VISITS >= 3, 3, np.nan), "seen": VISITS < 3}
    for censoring, start in ({"lower": "least"}, 2.5), ({"event": "seen"}, 3.5):
        settings = {"support": "counts", "censoring": censoring, "covariates": ["x"]}
        lower, upper = read(VISITS.clip(0, 3), columns, **settings).response.interval()
        np.testing.assert_array_equal(lower, np.where(VISITS < 3, VISITS - 0.5, start))
        np.testing.assert_array_equal(upper, np.where(VISITS < 3, VISITS + 0.5, np.inf))


def test_a_censored_row_may_be_at_an_atom_only_within_its_bounds():
    trace = (EARNINGS > 0) & (EARNINGS < 5)
    columns = {"low": np.where(trace, 0, np.nan), "high": np.where(trace, 5, np.nan)}
    response = read(EARNINGS, columns, censoring={"lower": "low", "upper": "high"}).response
    np.testing.assert_array_equal(response.allowed_atoms[:, 0], EARNINGS == 0)
    with pytest.warns(db.DataWarning, match="allow the atom at 0.*lower bound of 0"):
        response = read(EARNINGS, columns, censoring={"upper": "high"}, covariates=["x"]).response
    np.testing.assert_array_equal(response.allowed_atoms[:, 0], EARNINGS < 5)


@pytest.mark.parametrize(("y", "support"), [(EARNINGS, None), (VISITS, "counts")])
def test_the_folds_of_a_cross_validation_are_read_as_the_table_was(y, support):
    model = db.DRBART(response="y", support=support, censoring={"event": "died"})
    before = read_training(
        {"x": X, "y": y, "died": X < 0.8}, model.model_copy(update={"covariates": ()})
    )
    after = read_training(decode_training(before, model), before.complete(model))
    assert after.response.atoms == before.response.atoms
    np.testing.assert_array_equal(after.response.interval(), before.response.interval())
