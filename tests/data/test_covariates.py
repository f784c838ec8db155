import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart._data.bins import Binning
from drbart._data.covariates import match_covariates
from drbart._data.training import read_training
from drbart._tables.sheet import open_table

TABLE = pd.DataFrame(
    {
        "y": np.arange(12.0),
        "size": pd.Categorical(["S", "L", "M"] * 4, ["S", "M", "L", "XL"], ordered=True),
        "town": ["Bern", "Oslo", None, "Lima"] * 3,
        "height": [1.0, np.nan, 3.0] * 4,
        "code": [30, 10, 20] * 4,
    }
)
TRAINING = read_training(TABLE, db.DRBART(response="y", categorical=["code"]))


def test_each_column_is_understood():
    assert TRAINING.codebook == (
        ("size", "ordered", ("S", "M", "L", "XL"), False),
        ("town", "category", ("Bern", "Lima", "Oslo"), True),
        ("height", "number", (), True),
        ("code", "category", ("10", "20", "30"), False),
    )
    expected = [[0, 0, 1, 2], [2, 2, np.nan, 0], [1, np.nan, 3, 1]]
    np.testing.assert_array_equal(TRAINING.covariates[:3], expected)


def test_gaps_lie_at_both_ends_and_levels_at_their_places():
    binning = Binning.learn(TRAINING.codebook, TRAINING.covariates, 255)
    places = np.array([[np.arange(10, 17), np.arange(20, 27)]])
    bins = binning.bin(TRAINING.covariates[None, :3], places, np.uint8)
    first = [[0, 2, 1], [10, 12, 13], [1, 0, 2], [16, 14, 15]]
    assert bins[0].tolist() == [*first, [20, 22, 23], [0, 2, 1], [26, 24, 25]]


def test_a_gap_fits_in_a_byte_beside_every_cut():
    table = {"y": np.arange(999.0), "x": [np.nan, *range(998)]}
    training = read_training(table, db.DRBART(response="y"))
    assert Binning.learn(training.codebook, training.covariates, 255).last_bins.max() == 255


def test_new_rows_are_matched_by_name_and_what_is_unseen_is_borrowed():
    new = {"code": [20.0, None], "spare": 0, "height": None, "town": ["Oslo", "Rome"], "size": "XL"}
    with pytest.warns(
        db.DataWarning, match="'town' has new levels.*'Rome'.*'code' is miss"
    ) as said:
        matched = match_covariates(open_table(new), TRAINING.codebook, TRAINING.covariates)
    assert len(said) == 1
    values = matched.under(slice(0, 600), slice(0, 2))
    np.testing.assert_array_equal(values[:, 0], np.tile([3, 2, np.nan, 1], (600, 1)))
    assert np.mean(values[:, 1, 1] == 2) == pytest.approx(1 / 4, abs=0.01)
    assert np.mean(values[:, 1, 3] == 0) == pytest.approx(1 / 3, abs=0.01)
    np.testing.assert_array_equal(matched.under(slice(64, 128), slice(0, 2)), values[64:128])


def test_identifiers_and_empty_columns_draw_one_warning():
    extra = {"name": [f"p{k}" for k in range(12)], "person_id": range(12), "void": None}
    pattern = "'name' looks like identifiers.*'person_id' looks like identifiers.*'void' is empty"
    with pytest.warns(db.DataWarning, match=pattern) as said:
        training = read_training(
            TABLE[["y"]].assign(**extra, year=range(12)), db.DRBART(response="y")
        )
    assert (len(said), "year" in str(said[0].message)) == (1, False)
    assert [own.kind for own in training.codebook] == ["unused", "number", "unused", "number"]


def test_too_many_levels_are_refused():
    table = {"y": np.arange(100_002.0), "zip": np.arange(100_002) // 2}
    with pytest.raises(db.InputError, match="50,001 levels, and the limit is 50,000"):
        read_training(table, db.DRBART(response="y", categorical=["zip"]))
