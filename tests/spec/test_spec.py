import pytest
from hypothesis import given
from hypothesis import strategies as st

import drbart as db
from tests.conftest import ROOT

PLAIN = db.Forest(latent=False)
COMPOSITIONS = {
    "drbart": ({}, "y = f(x, u) + σ0·exp(v(x, u)/2)·ε"),
    "drbart-lh": ({"scale": PLAIN}, "y = f(x, u) + σ0·exp(v(x)/2)·ε"),
    "drbart-l": ({"scale": db.Constant()}, "y = f(x, u) + σ0·ε"),
    "heteroscedastic-bart": ({"location": PLAIN, "scale": PLAIN}, "y = f(x) + σ0·exp(v(x)/2)·ε"),
    "bart": ({"location": PLAIN, "scale": db.Constant()}, "y = f(x) + σ0·ε"),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_each_composition_has_a_file_and_prints_its_formula(name):
    parts, formula = COMPOSITIONS[name]
    model = db.DRBART(response="y", preset="paper", **parts)
    assert db.load_model(ROOT / "models" / f"{name}.yaml") == model
    assert formula in str(model)
    assert ("Uniform(0, 1)" in str(model)) == ("u)" in formula)


def test_the_geyser_file_is_the_model_in_the_readme():
    model = db.DRBART(response="waiting", covariates=["duration"])
    assert db.load_model(ROOT / "models" / "geyser.yaml") == model
    assert repr(model) == "DRBART(response='waiting', covariates=('duration',))"


def test_a_preset_fills_only_what_is_unset():
    model = db.DRBART(response="y", preset="paper", location=db.Forest(trees=7))._resolved()
    assert (model.location.trees, model.location.shrinkage) == (7, 2)
    assert (model.scale.trees, model.scale.log_variance_precision) == (100, 2.08)
    assert "√7" in str(model)


def test_a_soft_location_has_a_file_and_defaults_of_its_own():
    model = db.DRBART(response="y", location=db.Forest(soft=True))
    assert db.load_model(ROOT / "models" / "soft.yaml") == model
    assert "sum of 50 soft trees" in str(model)
    assert "Exponential(mean 0.1)" in str(model)


def test_only_the_location_can_be_soft():
    for role in "scale", "tilt":
        with pytest.raises(db.InputError, match=f"The {role} forest cannot be soft"):
            db.DRBART(response="y", **{role: db.Forest(soft=True)})
    with pytest.raises(db.InputError, match="Add soft=True"):
        db.Forest(softness=0.2)


def test_the_default_prints_what_it_learns():
    text = str(db.DRBART(response="wage"))
    assert all(part in text for part in ("wage = ", "HalfCauchy", "Dirichlet", "σ0² ~", "δ²"))


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.parametrize("resolution", ["auto", 0.5, None])
def test_settings_of_the_response_survive_yaml_and_are_printed(tmp_path, preset, resolution):
    model = db.DRBART(
        response="y",
        preset=preset,
        categorical=["race"],
        transform="logit",
        bounds=(0, 100),
        resolution=resolution,
        censoring=db.Censoring(upper="limit"),
        weights="w",
    )
    model.to_yaml(tmp_path / "model.yaml")
    assert db.load_model(tmp_path / "model.yaml") == model
    parts = "logit(y; 0, 100) = f(", "categorical: race", "y ≤ limit", "weighted by w"
    assert all(part in str(model) for part in parts)
    assert ("rounded" in str(model)) == (resolution is not None)


def test_rounding_is_looked_for_except_under_the_papers_preset():
    assert db.DRBART(response="y").resolution == "auto"
    assert db.DRBART(response="y", preset="paper").resolution is None


def test_a_copy_is_checked_and_follows_its_new_preset():
    model = db.DRBART(response="y", location=db.Forest(trees=3))
    paper = db.DRBART(response="y", location=db.Forest(trees=3), preset="paper")
    assert model.model_copy(update={"preset": "paper"}) == paper
    assert paper._resolved().model_copy() == paper._resolved()
    with pytest.raises(db.InputError, match="bounds go together"):
        model.model_copy(update={"transform": "logit"})


@pytest.mark.parametrize("kind", [db.DRBART, db.DPMM, db.Forest, db.Censoring])
def test_a_setting_without_its_name_is_refused(kind):
    with pytest.raises(db.InputError, match=f"{kind.__name__} takes settings by name"):
        kind("y")


def test_a_model_is_frozen_and_hashable():
    model = db.DRBART(response="y", covariates=["x"])
    with pytest.raises(ValueError, match="frozen"):
        model.response = "z"
    assert len({model, db.DRBART(response="y", covariates=("x",))}) == 1


names = st.text(min_size=1) | st.sampled_from(["no", "null", "1e3", "2020", "a: b", "!!python/x"])


@given(st.lists(names, min_size=2, unique=True), st.booleans(), st.floats(1e-9, 1e9))
def test_yaml_round_trip(tmp_path_factory, columns, constant, bandwidth):
    scale = (db.Constant if constant else db.Forest)(bandwidth=bandwidth)
    location = db.Forest(covariates=columns[1:2], trees=3)
    model = db.DRBART(response=columns[0], covariates=columns[1:], location=location, scale=scale)
    path = tmp_path_factory.mktemp("yaml") / "model.yaml"
    for each in model, model._resolved():
        assert each.to_yaml(path) == path.read_bytes().decode()
        assert db.load_model(path) == each


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("response: y\nprest: paper", r"no setting 'prest'\. Did you mean 'preset'"),
        ("response: y\nscale: {tres: 3}", r"In 'scale': Forest has no setting 'tres'.*'trees'"),
        ("response: y\nlocation: {trees: -5}", "'trees' is -5.*greater than or equal to 1"),
        ("response: y\nlocation: {trees: yes}", "'trees' should be a number"),
        ("response: y\nlocation: {trees: 2.5}", "'trees' is 2.5"),
        ("response: y\nscale: {bandwidth: .nan}", "'bandwidth' is nan.*finite"),
        ("response: y\nlocation: {bandwidth: 1}", "Set it on scale"),
        ("response: y\nlocation: constant", "only the scale can be Constant"),
        (
            "response: y\nscale: konstant",
            "one of 'constant', 'forest', 'group', 'linear', 'offset'",
        ),
        ("response: y\nscale: 3", r"expected a term such as Forest\(\.\.\.\)"),
        ("response: y\ncovariates: x", r"list of column names, such as \['x'\]"),
        ("response: y\ncovariates: [x, x]", "'x' more than once"),
        ("response: y\ncovariates: [x, y]", "both the response and a covariate"),
        ("response: y\ncovariates: [age]\nscale: {covariates: [aeg]}", "Did you mean 'age'"),
        ("response: y\ntransform: sqrt", "'log', 'asinh' or 'logit'"),
        ("response: y\ntransform: logit", "and bounds go together"),
        ("response: y\nbounds: [0, 1]", "and bounds go together"),
        ("response: y\ntransform: logit\nbounds: [1, 0]", "a lower one, then a higher"),
        ("response: y\ntransform: logit\nbounds: 5", "'bounds' should be two numbers"),
        ("response: y\nresolution: 0", "'resolution' should be 'auto', a number above zero"),
        ("response: y\nresolution: yes", "'resolution' should be 'auto'"),
        ("response: y\ncensoring: status", r"expected Censoring\(lower"),
        ("response: y\ncensoring: {}", "needs a column for lower"),
        ("response: y\ncensoring: {lowr: a}", "Did you mean 'lower'"),
        ("response: y\ncensoring: {lower: y}", "both a bound and the response"),
        ("response: y\ncovariates: [a]\ncensoring: {upper: a}", "both a bound and a covariate"),
        ("response: y\nweights: y", "both the weights and the response"),
        ("response: y\ncovariates: [race]\ncategorical: [rase]", "Did you mean 'race'"),
        ("response: 2020", "Put it in quotes"),
        ("covariates: [x]", "needs the setting 'response'"),
        ("response: y\nself: 1", "no setting 'self'"),
        ("response: y\nresponse: z", "line 2: the key 'response' is given twice"),
        ("response: y\npreset: best", "'adaptive' or 'paper'"),
        ("response: y\nfamily: forest", "family must be one of 'drbart'"),
        ("response: y\nformat_version: 3", "format 3.*Upgrade"),
        ("response: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("response: [y", "not valid YAML"),
        ("", "does not describe a model"),
    ],
)
def test_a_bad_model_file_gets_one_clear_message(tmp_path, text, message):
    path = tmp_path / "model.yaml"
    path.write_text(text)
    with pytest.raises(db.InputError, match=message) as error:
        db.load_model(path)
    assert "model.yaml" in str(error.value)
    assert "\n" not in str(error.value)
