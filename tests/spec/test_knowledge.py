"""Declaring groups, treatments, monotone forests and priors on scales. Nothing is sampled."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import drbart as db
from drbart._data.covariates import match_covariates
from drbart._data.new_rows import warn_of_new_combinations
from drbart._data.transform import IDENTITY
from drbart._tables.sheet import open_table
from tests.spec.test_terms import posed, seen

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(200, 3)), columns=["y", "x", "age"]).assign(
    school=np.arange(200) // 20, room=np.arange(200) // 5 % 4, treated=np.arange(200) % 2 == 0
)
RISING = db.Forest(monotone={"age": "increasing"})
EVERYTHING = db.DRBART(
    response="y",
    atoms=[0],
    location=RISING.model_copy(update={"leaf_scale": dist.HalfNormal(0.5)})
    + db.Forest(by="treated", leaf_scale=0.1)
    + db.Group(["school", "room"], slopes="x", prior=dist.StudentT(3, 0, 2)),
    scale=db.Forest(bandwidth=dist.LogNormal(0, 1)) + db.Group("school"),
    tilt=db.Forest(leaf_scale="Exponential(10)"),
)


@pytest.mark.parametrize(
    "model", [EVERYTHING, EVERYTHING._resolved(), db.DRBART(response="y", location=RISING)]
)
def test_a_model_is_a_value_that_survives_a_file(model, tmp_path):
    assert "format_version: 2" in model.to_yaml(tmp_path / "model.yaml")
    for copy in db.load_model(tmp_path / "model.yaml"), pickle.loads(pickle.dumps(model)):
        assert copy == model
        assert hash(copy) == hash(model)


def test_a_forest_that_needs_nothing_new_is_saved_as_it_was():
    assert not {"by", "monotone", "leaf_scale"} & set(db.Forest().model_dump())


def test_the_printed_model_has_every_term_and_prior():
    for line in (
        "y = f(x, u) + treated·e(x, u) + b[school:room]·(1, x) + ",
        "    increasing in age",
        "σμ ~ HalfNormal(0.5)",
        "σμ = 0.1",
        "s ~ StudentT(3, 0, 2), above zero",
        "w ~ Normal(0, s²) for each group,  s ~ HalfNormal(1)",
        "1/√a ~ Exponential(10), at most 1",
        "σ0 ~ LogNormal(0, 1)",
        "P(y = 0) = Φ(c + h(x) + treated·k(x) + g[school:room] + g'[school])",
    ):
        assert line in EVERYTHING._formula()


def test_each_forest_sees_what_no_other_term_has_to_itself():
    problem = posed(TABLE.assign(y=TABLE.y.clip(0)), **dict(EVERYTHING.__repr_args__()[1:]))
    assert seen(problem) == {
        "location": {"x", "age"},
        "location_by": {"x"},
        "scale": {"x", "treated"},
        "tilt": {"x", "treated"},
        "atom": {"x", "age"},
        "atom_by": {"x"},
    }
    assert problem.data.categories is None


@pytest.mark.parametrize(("atoms", "signs"), [([-1, 0, 1], [-1, 0, 1]), ([0], [0])])
def test_only_an_atom_at_an_end_follows_a_monotone_column(atoms, signs):
    y = TABLE.y.clip(-1, 1) if len(atoms) > 1 else TABLE.y
    problem = posed(TABLE.assign(y=y.mask(y.abs() < 0.2, 0)), location=RISING, atoms=atoms)
    hurdles = [kernel for kernel in problem.kernels if kernel.role == "atom"]
    assert [np.sum(getattr(own, "directions", 0)) for own in hurdles] == signs
    assert ["age" in seen(problem)[own.name] for own in hurdles] == [own != 0 for own in signs]


def test_nested_groups_are_found_and_crossed_ones_are_not():
    groups = db.Group("school") + db.Group(["school", "room"]) + db.Group("room")
    parents = [own.parents for own in posed(TABLE, location=groups).kernels if hasattr(own, "used")]
    assert [list(own) for own in parents] == [[], ["location_group", "location_group_3"], []]
    np.testing.assert_array_equal(parents[1]["location_group"][:40], np.arange(40) // 4)


def test_a_column_that_barely_varies_within_groups_gets_a_linear_effect():
    table = TABLE.assign(
        private=TABLE.school % 3 == 0,
        region=np.array(list("abcab"))[TABLE.school % 5],
        intake=TABLE.school + TABLE.x / 10,
        size=TABLE.school**2,
    )
    terms = posed(table, location=db.Forest() + db.Linear("size") + db.Group("school")).terms
    assert terms[-1].term.columns == ("private", "region", "intake")
    # The other priors keep their scale.
    location = db.Forest() + db.Group("school")
    assert len({posed(own, location=location).schema.spread for own in (table, TABLE)}) == 1


def test_a_linear_term_takes_the_place_of_a_treatments_constant():
    def constant(location):
        problem = posed(TABLE, location=location + db.Forest(by="treated"))
        (term,) = (own for own in problem.terms if own.slot.name == "location_by")
        return term.start(problem.layout).constant

    assert constant(db.Forest()) == 0
    assert constant(db.Linear("treated")) is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"location": RISING + db.Linear("age")}, "Linear.* uses 'age', which is monotone"),
        (lambda: {"location": RISING + db.Group("school", slopes="age")}, "which is monotone"),
        (lambda: {"location": RISING + RISING}, "which is monotone"),
        (lambda: {"location": RISING, "scale": db.Forest(covariates=["age"])}, "which is monotone"),
        (lambda: {"location": RISING, "tilt": db.Forest(covariates=["age"])}, "which is monotone"),
        (lambda: {"location": RISING, "weights": "x"}, "Leave out weights"),
        (lambda: {"location": RISING, "categorical": ["age"]}, "has no order"),
        (lambda: {"scale": RISING}, "cannot be monotone"),
        (lambda: {"location": db.Forest(monotone={"age": "up"})}, "'increasing' or 'decreasing'"),
        (lambda: {"location": db.Forest(monotone="age")}, "expected a dict"),
        (lambda: {"location": db.Forest(monotone={"aeg": "increasing"})}, "aeg"),
        (lambda: {"location": db.Forest(by="x", monotone=RISING.monotone)}, "not both"),
        (lambda: {"scale": db.Forest(by="treated")}, r"add Linear\('treated'\)"),
        (
            lambda: {"location": db.Forest(by="room"), "categorical": ["room"]},
            "a column of 0 and 1",
        ),
        (lambda: {"location": db.Forest(by="one")}, "one value in every row"),
        (lambda: {"location": db.Forest(by="gaps")}, "missing in 1 row"),
        (lambda: {"location": db.Forest(by="habit")}, "missing in 1 row"),
        (lambda: {"location": db.Group("gaps")}, "missing.*Give every row a group"),
        (lambda: {"location": db.Group("one")}, "same group"),
        (lambda: {"location": db.Group("y")}, "both the response"),
        (lambda: {"location": db.Group("school") + db.Linear("school")}, "copy it to a new name"),
        (lambda: {"location": db.Group("school", slopes="school")}, "copy it to a new name"),
        (lambda: {"location": db.Group("room") + db.Group("room", slopes="x")}, "Make one"),
        (lambda: {"location": db.Group("school", slopes=list("abcde"))}, "at most 4"),
        (lambda: {"location": db.Group("room", prior=dist.Normal(-9, 1))}, "out of all proportion"),
        (lambda: {"location": db.Forest(leaf_scale=1, shrinkage=2)}, "Keep one"),
        (lambda: {"location": db.Forest(leaf_scale=dist.HalfNormal(1e-12))}, "out of all"),
        (lambda: {"scale": db.Forest(leaf_scale=3)}, "at most 1"),
        (lambda: {"scale": db.Constant(bandwidth="Gamma(2, 1)", bandwidth_df=3)}, "leave out"),
        (lambda: {"location": db.Forest() - db.Offset("x")}, "can only be added"),
    ],
)
def test_mistakes(settings, message):
    table = TABLE.assign(one=1, gaps=TABLE.school.mask(TABLE.index == 3))
    table["habit"] = TABLE.treated.map({True: "yes", False: "no"}).mask(TABLE.index == 3)
    with pytest.raises(db.InputError, match=message):
        assert posed(table, **settings()).kernels


def test_groups_of_one_row_each_draw_a_warning():
    with pytest.warns(db.DataWarning, match="Every group of 'id' has one row"):
        posed(TABLE.assign(id=[f"p{k}" for k in range(200)]), location=db.Group("id"))


def test_a_second_name_for_the_groups_draws_a_warning():
    with pytest.warns(db.DataWarning, match="'name' names the same groups as 'school'"):
        posed(TABLE.assign(name=[f"s{k}" for k in TABLE.school]), location=db.Group("school"))


def test_a_new_combination_of_known_labels_draws_a_warning():
    training = posed(TABLE[5:], location=db.Group(["school", "room"])).training
    coded = match_covariates(open_table(TABLE[3:9]), training.codebook, training.covariates)
    with pytest.warns(db.DataWarning, match="new combinations in 2 rows"):
        warn_of_new_combinations(coded.values, training)


def test_groups_that_lie_far_out_are_not_warped():
    with pytest.warns(db.DataWarning, match="or a Group, they cannot be set apart"):
        problem = posed(
            TABLE.assign(y=TABLE.y + 1e3 * (TABLE.school == 0)), location=db.Group("school")
        )
    assert problem.training.transform == IDENTITY
