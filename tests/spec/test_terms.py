"""Declaring sums of terms and their priors, and posing them on a table. Nothing is sampled."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import drbart as db
from drbart._data.transform import IDENTITY
from drbart._drbart.adjustments.tail_limits import Reach
from drbart._drbart.problem import Problem
from drbart._spec.priors import as_prior, standard_log_ratio

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(200, 4)), columns=["y", "x", "year", "base"])
SUMS = {
    "location": db.Forest()
    + db.Linear(["year", "age"], prior=dist.Normal(0, 2))
    + db.Offset("baseline")
    + db.Forest(soft=True),
    "scale": db.Forest(bandwidth=2) + db.Linear("age") + db.Forest(trees=5),
}
PRIORS = [
    dist.Normal(0.1, 2),
    dist.StudentT(3, -1, 2),
    dist.Cauchy(1, 0.5),
    dist.Laplace(0, 3),
    dist.HalfNormal(0.5),
    dist.HalfCauchy(4),
    dist.Exponential(0.25),
    dist.LogNormal(1, 0.5),
    dist.Gamma(3, 2),
    dist.InverseGamma(3, 2),
]


def posed(table=TABLE, **settings):
    return Problem.pose(*db.DRBART(response="y", **settings)._read(table))


def seen(problem):
    """The covariates that each forest may split on."""
    names, owners = np.array(problem.training.covariate_names), problem.schema.binning.owners
    return {
        kernel.name: set(names[owners[kernel.prior.usable[1 : len(owners) + 1]]])
        for kernel in problem.kernels
        if kernel.reads_bins
    }


def test_terms_add_up_to_a_tuple_and_a_lone_term_stays_one():
    forest, linear, offset = db.Forest(trees=3), db.Linear("a"), db.Offset("b")
    assert forest + linear + offset == forest + (linear + offset) == sum([forest, linear, offset])
    assert db.DRBART(response="y", location=[forest, linear]).location == (forest, linear)
    assert db.DRBART(response="y", location=[forest]).location.trees == 3
    assert db.Linear("a") == db.Linear(["a"]) == db.Linear(columns="a")
    with pytest.raises(db.InputError, match=r"'age' is not one. For a column, use Linear"):
        forest + "age"


@pytest.mark.parametrize("resolved", [False, True])
def test_a_sum_survives_yaml_pickling_and_copying(tmp_path, resolved):
    model = db.DRBART(response="y", **SUMS)
    model = model._resolved() if resolved else model
    assert model.to_yaml(tmp_path / "model.yaml").startswith("format_version: 2")
    copies = db.load_model(tmp_path / "model.yaml"), pickle.loads(pickle.dumps(model))
    assert len({model, *copies, model.model_copy()}) == 1
    assert model._resolved()._resolved() == model._resolved()


def test_a_model_that_the_first_format_can_hold_is_written_in_it():
    assert db.DRBART(response="y", scale=db.Constant()).to_yaml().startswith("format_version: 1")


def test_a_sum_prints_each_term_and_its_prior():
    text = str(db.DRBART(response="y", preset="paper", **SUMS))
    equation = "y = f(x, u) + β·(year, age) + baseline + f2(x, u) + "
    assert equation + "σ0·exp((v(x, u) + γ·(age) + v2(x, u))/2)·ε" in text
    assert "f2 = sum of 50 soft trees, x without (year, age, baseline)" in text
    assert "v2 = sum of 5 trees, x without (age)" in text
    assert "coefficient ~ Normal(0, 2)" in text
    assert "s = 2.5 / sd(column)" in text
    assert "σ0 = 2" in text


def test_a_forest_leaves_out_the_columns_of_its_own_sum_and_the_scale_sees_them():
    problem = posed(location=db.Forest() + db.Linear("year") + db.Offset("base"))
    expected = {"location": {"x"}, "scale": {"x", "year", "base"}, "tilt": {"x", "base"}}
    assert seen(problem) == expected | {"location_soft": {"x"}}
    assert problem.training.extrapolated == {"year", "base"}

    location = db.Forest(covariates=["year"]) + db.Linear("year") + db.Forest()
    problem = posed(covariates=["x"], location=location, scale=db.Forest() + db.Linear("x"))
    assert problem.structure.model.covariates == ("x", "year")
    expected = {"location": {"year"}, "location_2": {"x"}, "scale": {"year"}, "tilt": {"year"}}
    expected |= {"location_soft": {"year"}, "location_2_soft": {"x"}}
    assert (seen(problem), problem.training.extrapolated) == (expected, set())


def test_sums_gain_the_forest_and_the_constant_that_they_lack():
    problem = posed(location=db.Linear("year"), scale=db.Linear("x"))
    model = problem.structure.model
    assert [term.kind for term in model.location + model.scale] == [
        *("linear", "forest"),
        *("constant", "linear"),
    ]
    assert model.location[1].latent
    assert seen(problem) == {"location": set()}


def test_the_tilt_sees_a_linear_column_only_if_it_is_told_to():
    settings = {"covariates": [], "location": db.Forest() + db.Linear("year")}
    assert "tilt" not in seen(posed(**settings))
    assert seen(posed(**settings, tilt=db.Forest(covariates=["year"])))["tilt"] == {"year"}
    assert "t = sum of 20 trees, x without (year)" in str(
        db.DRBART(response="y", location=settings["location"])
    )


def test_a_slope_in_the_log_variance_is_not_extrapolated_in_silence():
    assert not posed(location=db.Linear("year"), scale=db.Linear("year")).training.extrapolated


def test_priors_take_their_scale_from_what_an_offset_and_a_trend_leave():
    plain = posed(TABLE[["y", "x"]]).schema
    steep = TABLE.assign(base=1e9 * TABLE.base, y=TABLE.y + 1e9 * TABLE.base + 1e4 * TABLE.year)
    schema = posed(steep, location=db.Linear("year") + db.Forest() + db.Offset("base")).schema
    assert schema.spread == pytest.approx(plain.spread, rel=0.1)
    assert schema.residual_spread == pytest.approx(plain.residual_spread, rel=0.05)


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_a_prior_has_numpyros_density_on_the_device_and_on_the_host(prior):
    held, points = as_prior(prior), np.array([0.2, 0.9, 2.0, 7.0])
    assert as_prior(repr(held)) == held
    expected = np.asarray(prior.log_prob(points))
    np.testing.assert_allclose(held.distribution().logpdf(points), expected, rtol=1e-5)
    location, scale, shape = held.standard_form
    variates = jnp.asarray((points - location) / scale)
    found = standard_log_ratio(held.family, variates[:-1], jnp.diff(variates), shape)
    np.testing.assert_allclose(found, np.diff(expected), rtol=1e-4)
    below = standard_log_ratio(held.family, jnp.asarray(1.0), jnp.asarray(-2.0), shape)
    assert np.isneginf(below) == (not prior.support(-1.0))


def test_a_prior_may_be_spelled_with_names_and_defaults():
    assert as_prior("StudentT(3, scale=0.1)") == as_prior(dist.StudentT(3, 0, jnp.float32(0.1)))


@given(
    st.text(max_size=20)
    | st.from_regex(r"(Normal|Gamma)\([\d.,= eilnfoca-]{0,12}\)", fullmatch=True)
)
def test_any_text_gives_a_prior_or_an_input_error(text):
    try:
        prior = db.Linear("x", prior=text).prior
    except db.InputError as error:
        assert str(error).startswith("In 'prior'")  # noqa: PT017
    else:
        assert np.isfinite(prior.standard_form).all()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: db.Linear("a", "b"), "Put several columns in one list"),
        (lambda: db.Linear(), "needs the setting 'columns'"),
        (lambda: db.Linear([]), "Name at least one column"),
        (lambda: db.Linear(["a", "a"]), "'a' more than once"),
        (lambda: db.Offset(TABLE.base), "name of a column, and was given a Series"),
        (lambda: db.Linear(column="a"), "no setting 'column'. Did you mean 'columns'"),
        (lambda: db.Linear("a", prior=2), "expected a distribution such as"),
        (lambda: db.Linear("a", prior=dist.Normal), "expected a distribution such as"),
        (lambda: db.Linear("a", prior=dist.Beta(1, 1)), "Beta is not one of the families"),
        (lambda: db.Linear("a", prior=dist.Gamma(0.1, 1)), "infinite density at zero"),
        (lambda: db.Linear("a", prior="normal(0, 1)"), "families for a prior: 'Normal', "),
        (lambda: db.Linear("a", prior="Normal(0, -1)"), "scale of Normal should be above zero"),
        (lambda: db.Linear("a", prior="Normal(0, nan)"), "scale of Normal should be"),
        (lambda: db.Linear("a", prior="Normal(0, 1, 2)"), "takes the numbers 'loc', 'scale'"),
        (lambda: db.Linear("a", prior=dist.Normal(np.zeros(2))), "one number, not an array"),
    ],
)
def test_a_bad_term_is_refused(declare, message):
    with pytest.raises(db.InputError, match=message):
        declare()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"location": []}, "at least one term"),
        ({"location": db.Linear("y")}, "both the response and the column of a term"),
        ({"location": db.Linear("x") + db.Linear("x")}, "Two Linear terms of one sum name 'x'"),
        ({"location": [{"linear": "x"}]}, "Write 'kind: linear'"),
        ({"location": db.Forest() + db.Constant()}, "only the scale can be Constant"),
        ({"scale": db.Forest() + db.Constant()}, "Remove it, or put it first"),
        ({"scale": db.Constant() + db.Forest(bandwidth=1)}, "belongs to the first Forest or"),
        ({"scale": db.Forest() + db.Forest(soft=True)}, "cannot be soft"),
        ({"tilt": db.Forest() + db.Linear("x")}, "expected one Forest"),
    ],
)
def test_a_bad_sum_is_refused(settings, message):
    with pytest.raises(db.InputError, match=message):
        db.DRBART(response="y", **settings)


@pytest.mark.parametrize(
    ("column", "settings", "message"),
    [
        (0, {"location": db.Linear("yaer")}, "Did you mean 'year'"),
        (TABLE.x.where(TABLE.index != 7), {"location": db.Linear("z")}, r"1 row \(first at row 7"),
        (TABLE.x.where(TABLE.index != 7), {"scale": db.Offset("z")}, "an Offset needs a value"),
        (list("ab") * 100, {"location": db.Offset("z")}, "does not hold plain numbers"),
        (3.0, {"location": db.Linear(["x", "z"])}, "'z' has one value in every row"),
        ("a", {"location": db.Linear("z")}, "'z' has one value in every row"),
        (TABLE.y, {"location": db.Offset("z")}, "is an exact function of"),
        (2 * TABLE.y + 1, {"location": db.Linear("z")}, "is an exact function of"),
        (100 * TABLE.x**2, {"scale": db.Offset("z")}, "give the log of a variance"),
    ],
)
def test_a_column_that_a_term_cannot_use_is_refused(column, settings, message):
    with pytest.raises(db.InputError, match=message):
        posed(TABLE.assign(z=column), **settings)


def test_collinear_columns_and_wild_responses_draw_a_warning():
    table = TABLE.assign(z=TABLE.x - TABLE.year)
    with pytest.warns(db.DataWarning, match="'x', 'year', 'z' are linear functions of each other"):
        posed(table, location=db.Linear(["x", "base"]) + db.Linear(["year", "z"]))
    with pytest.warns(db.DataWarning, match="Beside a Linear term or an Offset"):
        problem = posed(
            TABLE.assign(y=TABLE.y.where(TABLE.index > 9, 1e6)), location=db.Linear("x")
        )
    assert problem.training.transform.declared is problem.training.transform


STEEP = TABLE.assign(base=RNG.uniform(0, 1e5, 200)).eval("y = y + base")


@pytest.mark.parametrize("term", [db.Offset, db.Linear])
def test_a_tie_under_a_steep_trend_puts_no_floor_over_the_noise(term):
    assert posed(STEEP.iloc[[0, *range(200)]], location=term("base")).schema.floor < 0.05


@pytest.mark.filterwarnings("error::drbart.DataWarning")
@pytest.mark.parametrize("term", [db.Offset, db.Linear])
@pytest.mark.parametrize("top", [6e4, 9e4])
def test_a_top_code_under_a_steep_trend_does_not_inflate_the_priors(term, top):
    table = STEEP.assign(top=np.where(STEEP.y > top, top, np.nan))
    problem = posed(table, location=term("base"), censoring=db.Censoring(lower="top"))
    assert 0.6 < problem.schema.residual_spread < 1.2
    assert 3 < problem.schema.spread < 7


@pytest.mark.filterwarnings("error::drbart.DataWarning")
def test_rows_that_are_known_to_be_noisy_are_not_wild():
    error = np.exp(2.5 * TABLE.x)
    table = TABLE.assign(y=error * TABLE.y, known=2 * np.log(error))
    assert posed(table).training.transform is not IDENTITY
    assert posed(table, scale=db.Offset("known")).training.transform is IDENTITY
    assert posed(table, scale=db.Linear("x")).training.transform is IDENTITY


@pytest.mark.filterwarnings("ignore:In Linear")
@pytest.mark.parametrize(("rows", "columns"), [(12, 8), (50, 15), (50, 60)])
def test_many_coefficients_do_not_make_the_noise_look_small(rows, columns):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(rows, columns + 1))).add_prefix("x")
    problem = posed(table.rename(columns={"x0": "y"}), location=db.Linear(table.columns[1:]))
    assert problem.schema.residual_spread > 0.4
    assert problem.schema.spread > 1.5


@pytest.mark.filterwarnings("error::drbart.DataWarning")
def test_an_ordered_level_with_no_rows_has_a_coefficient():
    grade = pd.Categorical(list("ac") * 100, list("abc"), ordered=True)
    linear = posed(TABLE.assign(grade=grade), location=db.Linear("grade")).terms[1]
    assert linear.labels == ["grade[b]", "grade[c]"]
    assert all(np.isfinite(values).all() for values in linear.constants.values())


def test_a_point_mass_that_is_no_atom_beside_a_linear_term_draws_a_warning():
    with pytest.warns(db.DataWarning, match="Many values of 'y' are exactly 0.*Add atoms"):
        posed(TABLE.assign(y=TABLE.y.clip(0)), location=db.Linear("x"), atoms=None)


def test_a_row_that_is_wider_than_any_in_training_keeps_its_tail():
    def landmarks(spread):
        return np.multiply.outer(spread, stats.norm.ppf([0.5, 0.85, 0.99]))

    reach = Reach.of(TABLE.y.values, np.zeros(200, bool), landmarks(np.ones(200)), True)
    spreads = np.array([1, 1.01, 2, 5])
    in_spreads = reach.limit(landmarks(spreads)) / spreads
    np.testing.assert_allclose(in_spreads, in_spreads[0], rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "hard", "soft"),
    [
        ({}, 60, 30),
        ({"location": db.Forest(soft_trees=7)}, 60, 7),
        ({"location": db.Forest(trees=9, soft_trees=7), "preset": "paper"}, 9, 7),
        ({"location": db.Forest(soft_trees=0)}, 100, None),
        ({"location": db.Forest(trees=9)}, 9, None),
        ({"location": db.Forest(leaf_scale=0.1)}, 100, None),
        ({"preset": "paper"}, 250, None),
    ],
)
def test_soft_trees_join_a_forest_unless_the_user_chose_its_trees(settings, hard, soft):
    trees = {own.name: own.trees for own in posed(**settings).kernels if own.reads_bins}
    assert (trees["location"], trees.get("location_soft")) == (hard, soft)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: db.Forest(soft=True, soft_trees=5),
        lambda: db.Forest(monotone={"x": "increasing"}, soft_trees=5),
        lambda: db.DRBART(response="y", scale=db.Forest(soft_trees=5)),
    ],
)
def test_soft_trees_are_refused_where_they_cannot_be_added(declare):
    with pytest.raises(db.InputError, match=r"set soft=True|cannot be soft"):
        declare()
