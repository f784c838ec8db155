"""Wild values, open-ended brackets and weights, as far as they go without sampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drbart as db
from drbart._data.training import read_training
from drbart._data.transform import IDENTITY
from drbart._data.wild import Warped, typical_range, warp
from drbart._drbart.adjustments.tail_limits import Reach
from drbart._drbart.problem import Problem

pytestmark = pytest.mark.filterwarnings("error::drbart.DataWarning")
RNG = np.random.default_rng(0)
X = RNG.random(500)
TABLE = pd.DataFrame({"x": X, "y": RNG.normal(10 + 2 * X, 0.5)})
ROW = np.arange(len(TABLE))


def posed(table, **settings):
    model = db.DRBART(response="y", **settings)
    return Problem.pose(*model._read(table))


@given(
    st.integers(0, 10**6),
    st.integers(1, 50),
    st.sampled_from([-1e9, -300, 1e2, 1e6]),
    st.sampled_from([0, 1e-9, 0.1, 3]),
)
def test_a_warp_leaves_typical_values_alone_and_brings_wild_ones_near(seed, count, far, spread):
    typical = TABLE.y.to_numpy()[count:]
    wild = far * np.exp(spread * np.abs(np.random.default_rng(seed).normal(size=count)))
    values = np.append(typical, wild)
    warped = warp(IDENTITY, values)
    assert typical_range(values) == (typical.min(), typical.max())
    np.testing.assert_allclose(warped.forward(typical), typical, 1e-12)
    assert np.ptp(warped.forward(values)) < 2.5 * np.ptp(typical)
    assert (warped.stretch >= 1 - 1e-3).all()
    np.testing.assert_allclose(warped.inverse(warped.forward(values)), values, 1e-9)


@pytest.mark.parametrize(
    "values",
    [
        RNG.normal(size=10),
        RNG.lognormal(0, 0.7, 5000),
        RNG.poisson(0.1, 2000).astype(float),
        np.where(ROW < 475, 0, RNG.uniform(1000, 9000, 500)),
        np.where(ROW < 100, 1000, 0) + RNG.normal(size=500),
    ],
    ids=["few", "skewed", "rare counts", "mostly zero", "two modes"],
)
def test_ordinary_responses_are_not_warped(values):
    assert warp(IDENTITY, values) is IDENTITY


@pytest.mark.parametrize("share", [0.002, 0.012, 0.1])
def test_the_priors_and_the_rounding_step_ignore_values_in_the_wrong_unit(share):
    rounded = TABLE.round(1)
    wrong = rounded.assign(y=rounded.y * np.where(share * len(ROW) > ROW, 1e7, 1))
    clean, problem = posed(rounded), posed(wrong)
    assert isinstance(problem.training.transform, Warped)
    assert problem.structure.model.resolution == clean.structure.model.resolution == 0.1
    assert problem.schema.floor == pytest.approx(clean.schema.floor)
    assert problem.schema.spread < 3 * clean.schema.spread
    assert problem.schema.residual_spread < 2 * clean.schema.residual_spread


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.parametrize("top", [11, 12.5])
def test_a_bracket_closed_by_a_code_has_the_priors_of_an_open_one(preset, top):
    low = np.minimum(np.floor(2 * TABLE.y) / 2, top)
    table = TABLE.assign(y=np.nan, low=low.where(low > 9.5), high=(low + 0.5).where(low < top))
    settings = {"censoring": db.Censoring(lower="low", upper="high"), "preset": preset}
    plain = posed(table, **settings).schema
    coded = posed(table.fillna({"low": -9999, "high": 999_999}), **settings).schema
    for name in "centre", "spread", "residual_spread":
        assert getattr(coded, name) == getattr(plain, name)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"preset": "paper"}, 'preset="adaptive"'),
        ({"location": db.Forest(latent=False)}, "default location"),
    ],
)
def test_a_model_that_wild_values_would_spoil_warns(settings, remedy):
    with pytest.warns(db.DataWarning, match=f"15 values far from the rest.*row 3.*{remedy}"):
        posed(TABLE.assign(y=TABLE.y.where((ROW < 3) | (ROW > 17), 999_999)), **settings)


def test_a_row_of_zero_weight_is_absent():
    kept = TABLE.assign(ward=np.resize(["a", "b", "c"], len(ROW)), w=1 + X)
    absent = pd.DataFrame({"x": [np.nan, 9], "y": [-1, np.nan], "ward": ["z", "a"], "w": 0})
    model = db.DRBART(response="y", weights="w", transform="log")
    ours, expected = (read_training(table, model) for table in (pd.concat([absent, kept]), kept))
    assert ours.codebook == expected.codebook
    for name in "covariates", "modelled", "weights", "index":
        np.testing.assert_array_equal(getattr(ours, name), getattr(expected, name))


def test_few_effective_rows_draw_a_warning_and_ordinary_weights_do_not():
    model = db.DRBART(response="y", weights="w")
    read_training(TABLE.assign(w=np.random.default_rng(1).lognormal(0, 1, len(ROW))), model)
    with pytest.warns(db.DataWarning, match="500 rows are worth only about 22 effective"):
        read_training(TABLE.assign(w=np.where(ROW < 20, 500, 1)), model)


def test_the_population_repeats_rows_in_proportion_to_their_weights():
    table = TABLE.assign(w=np.where(X > 0.5, 3, 1))
    population = read_training(table, db.DRBART(response="y", weights="w")).population
    assert np.mean(population > 0.5) == pytest.approx(
        np.average(X > 0.5, weights=table.w), abs=0.03
    )


def test_other_responses_get_other_random_numbers_and_other_units_do_not():
    def seed(y, seed=0):
        return read_training({"y": y}, db.DRBART(response="y")).seed_for(seed)

    y = TABLE.y.to_numpy()
    assert seed(y) == seed(1000 * y - 7)
    assert len({seed(y), seed(y, 1), seed(y + X), seed(np.exp(y)), seed(y[1:])}) == 5


def test_a_tail_limit_is_above_every_training_row_and_spares_a_new_rows_second_mode():
    median = 2 * X
    landmarks = median[:, None] + [0, 0.5, 1.2]
    values = TABLE.y.to_numpy() - 10
    reach = Reach.of(values, np.zeros(len(X), bool), landmarks)
    limits = reach.limit(landmarks)
    assert (values < limits).all()
    assert (limits - median).max() < 1.25 * (values - median).max()
    # Nine tenths of this row is a peak at zero, and the rest lies among the other responses.
    assert reach.limit(np.array([[0, 1e-3, 2.5]])) == 2.5
    # A wide component takes this row's last quantile beyond all the data.
    assert reach.limit(np.array([[0, 0.5, 30]])) < values.max() + 0.5
