import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drbart as db
from drbart._data.response import tie_floor, trimmed_range
from drbart._data.schema import choose_cuts
from drbart._data.tables import as_frame
from drbart._data.training import read_training
from drbart._models.posterior import ForestPosterior

GOOD = pd.DataFrame({"wage": np.arange(20.0) ** 2, "age": np.arange(20.0)})


def with_value(column, value):
    return GOOD.assign(**{column: [*GOOD[column][:3], value, *GOOD[column][4:]]})


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(ForestPosterior, "advance", lambda *_: pytest.fail("began to sample"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (GOOD.rename(columns={"wage": "Wages"}), "no column 'wage'. Did you mean 'Wages'"),
        ({"hours": range(20)}, "no column 'wage'. The columns are 'hours'"),
        (with_value("age", "forty"), "'age' has 1 value that is not a number.*row 3.*'forty'"),
        (with_value("age", np.nan), "'age' has 1 value that is missing.*row 3"),
        (with_value("wage", None), "'wage' has 1 value that is missing"),
        (with_value("wage", -np.inf), "'wage' has 1 value that is infinite"),
        (with_value("wage", 1e200), "beyond"),
        (with_value("wage", 1e30), "row 3.*as far out"),
        (with_value("age", 2j), "complex"),
        (GOOD.assign(age=pd.date_range("2020", periods=20)), "'age' holds datetime"),
        (GOOD.assign(wage=7), "constant"),
        (GOOD[:3], "3 rows, too few"),
        (GOOD[:0], "0 rows, too few"),
        (GOOD[["wage", "age", "age"]], "2 columns named 'age'"),
        ({"wage": range(20), "age": range(19)}, "'wage' has 20 values but 'age' has 19"),
        ({"wage": range(20), "age": np.zeros((20, 2))}, "'age' is not a flat list"),
        ({"wage": GOOD.wage, "age": GOOD.age[::-1]}, "different indexes"),
        ({"wage": np.ma.masked_less(GOOD.wage, 1), "age": GOOD.age}, "1 value that is missing"),
        ({"wage": set(range(20))}, "'wage' is not a flat list"),
        (GOOD.to_numpy(), "not a ndarray"),
        ("nowhere.csv", "'nowhere.csv' does not exist"),
    ],
)
def test_bad_data_is_refused_before_sampling(no_sampling, table, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="wage").fit(table)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_samples": 0}, "num_samples must be a whole number"),
        ({"num_warmup": -1}, "num_warmup must be"),
        ({"num_chains": 1.5}, "num_chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"num_samples": 5, "thinning": 10}, "keeps no draw"),
        ({"latent_update": "hmc"}, "one of 'candidates', 'gibbs', 'slice'"),
        ({"chain_method": "forked"}, "one of 'parallel', 'vectorized'"),
    ],
)
def test_bad_settings_are_refused_before_sampling(no_sampling, settings, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="wage").fit(GOOD, **settings)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"wage,age\n1,2,3\n4,5,6\n", "more fields than its header"),
        (b"wage,age\n1,2\n4,5,6\n", "Expected 2 fields in line 3"),
        (b"wage,age,age\n1,2,3\n", "2 columns named 'age'"),
        (b"wage,age\n1,2\n3\n", "'age' has 1 value that is missing"),
        (b"wage\n1\n\n3\n", "'wage' has 1 value that is missing.*row 1"),
        (b"\xff\xfe\x00\x81", "Cannot read"),
    ],
)
def test_a_bad_file_is_never_misread(tmp_path, content, message):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(db.InputError, match=message):
        read_training(tmp_path / "data.csv", "wage", None)


def test_a_file_a_dict_and_a_frame_are_the_same_table(tmp_path, data):
    data.to_csv(tmp_path / "data.csv", index=False)
    for table in tmp_path / "data.csv", data.to_dict("list"), dict(data), data.to_dict():
        pd.testing.assert_frame_equal(as_frame(table), data, rtol=1e-12, atol=1e-15)


def test_row_labels_and_outer_blank_lines_in_a_file_are_not_data(tmp_path):
    GOOD.set_index(GOOD.index + 7).to_csv(tmp_path / "labelled.csv")
    training = read_training(tmp_path / "labelled.csv", "wage", None)
    assert (training.covariate_names, training.index[0]) == (("age",), 7)
    (tmp_path / "single.csv").write_text("\nwage\n1\n2\n\n\n")
    assert as_frame(tmp_path / "single.csv").wage.tolist() == [1, 2]


@pytest.mark.parametrize("setting", ["bandwidth", "min_bandwidth"])
def test_an_absurd_bandwidth_is_refused_before_sampling(no_sampling, setting):
    with pytest.raises(db.InputError, match=f"A {setting} of 1e.200 is out of all proportion"):
        db.DRBART(response="wage", scale=db.Forest(**{setting: 1e200})).fit(GOOD)


@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=60), st.integers(1, 20))
def test_every_cut_separates_rows(values, most):
    cuts = choose_cuts(np.array(values), most)
    assert len(cuts) <= most
    assert set(np.searchsorted(cuts, values)) == set(range(len(cuts) + 1))
    if len(set(values)) <= most + 1:
        assert len(cuts) == len(set(values)) - 1


def test_a_heap_in_a_covariate_does_not_use_up_its_cuts():
    column = np.concatenate([np.zeros(9000), np.linspace(1, 2, 1000)])
    cuts = choose_cuts(column, 255)
    assert len(cuts) == 255
    assert cuts[0] == 0.5


def test_the_residual_spread_is_that_of_least_squares_or_else_of_the_response():
    residuals = GOOD.wage - np.polyval(np.polyfit(GOOD.age, GOOD.wage, 1), GOOD.age)
    curved, straight = (read_training(t, "wage", None) for t in (GOOD, GOOD.assign(wage=GOOD.age)))
    assert curved.least_squares(0, 400).spread == pytest.approx(np.std(residuals, ddof=2))
    assert straight.least_squares(0, 400).spread == pytest.approx(GOOD.age.std())


def test_the_trimmed_range_ignores_an_outlier_and_a_mass_of_ties():
    assert trimmed_range(np.array([*range(20), 1e12])) == (1, 19)
    assert trimmed_range(np.array([0.0] * 5000 + [*range(1, 21)])) == (1, 19)


def test_the_floor_follows_the_ties():
    exact = np.random.default_rng(0).normal(size=1000)
    assert tie_floor(exact) == 0
    assert tie_floor(exact.round(1)) == pytest.approx(0.05, rel=0.3)
    assert tie_floor(np.where(exact < 0, 0, exact + 100)) == pytest.approx(0.017, rel=0.2)
    assert tie_floor(exact[:80].round(1) - exact[-80:].round(1)) == pytest.approx(0.05, rel=0.3)
    assert tie_floor(np.append(exact, exact[0])) < 1e-3
