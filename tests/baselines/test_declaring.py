"""What a baseline accepts and refuses before any sampling."""

import numpy as np
import pytest

import drbart as db
from tests.conftest import ROOT

each_family = pytest.mark.parametrize("family", [db.DRGP, db.DPMM, db.PSBPM, db.SBARTDS])


@each_family
def test_the_shipped_file_is_the_default_model(family):
    path = ROOT / "models" / f"{family.__name__.lower()}.yaml"
    assert db.load_model(path) == family(response="y")


@pytest.mark.parametrize(
    ("model", "printed"),
    [
        (db.DRGP(response="wage", transform="log", inducing_points=9), "on 9 × 11 inducing"),
        (db.DPMM(response="y", categorical=["a"], concentration_rate=3), "α ~ Gamma(2, 3)"),
        (db.PSBPM(response="y", covariates=["a"], components=7), "h = 1, ..., 7"),
        (db.SBARTDS(response="y", softness=0.3), "Exponential(mean 0.3)"),
    ],
)
def test_settings_are_printed_and_survive_yaml(model, printed, tmp_path):
    model.to_yaml(tmp_path / "model.yaml")
    assert db.load_model(tmp_path / "model.yaml") == model
    assert printed in str(model)


@each_family
@pytest.mark.parametrize(
    ("name", "value"),
    [("weights", "w"), ("censoring", db.Censoring(lower="a")), ("resolution", 1), ("scale", None)],
)
def test_an_option_that_is_lacking_is_refused_by_name(family, name, value):
    with pytest.raises(db.InputError, match=f"{family.__name__} (does not support|has no).*{name}"):
        family(response="y", **{name: value})


@each_family
@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"num_chains": 0}, "num_chains must be"),
        ({"num_warmup": -1}, "num_warmup must be"),
        ({"num_samples": 3, "thinning": 4}, "keeps no draw"),
        ({"num_samples": 10**9, "num_chains": 1000}, "Raise thinning"),
    ],
)
def test_a_bad_run_is_refused(family, data, run, message):
    with pytest.raises(db.InputError, match=message):
        family(response="y").fit(data, **run)


@each_family
def test_covariates_that_cannot_be_used_are_refused_by_name(family, data):
    with pytest.raises(db.InputError, match=r"gaps in numeric covariates.*'x'"):
        family(response="y").fit(data.assign(x=data.x.where(data.x > 0.1)))
    wide = {"y": np.arange(1000.0), "town": np.arange(1000) % 400}
    with pytest.raises(db.InputError, match="Merge the rare levels of 'town'"):
        family(response="y", categorical=["town"]).fit(wide)


def test_a_baseline_has_no_trees_to_decompose():
    saved = ROOT / "tests" / "saved" / "format-1"
    with pytest.raises(db.InputError, match="Only DRBART"):
        db.load(saved / "dpmm.nc").decompose(saved / "rows.csv")
