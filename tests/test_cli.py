import io
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import drbart as db
from drbart import _cli, _model
from tests.known import known_fit, normal

SHORT = "--num-warmup 300 --num-samples 500 --thinning 10 --num-chains 2"


@pytest.fixture
def drbart(tmp_path, monkeypatch, capsys, data):
    """Runs a command line in a folder that holds data.csv and model.yaml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    data.to_csv("data.csv", index=False)
    db.DRBART(response="y").to_yaml("model.yaml")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["drbart", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            _cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("model", ["model.yaml", "--response y --covariates x"])
def test_fit_then_predict_gives_what_python_gives(drbart, fit, data, model):
    assert drbart(f"fit {model} data.csv -o fit.nc {SHORT}")[:2] == (0, "")
    status, out, _ = drbart("predict fit.nc data.csv --quantiles 0.025,.5")
    table = pd.read_csv(io.StringIO(out))
    assert (status, list(table)) == (0, ["q0.025", "q0.5"])
    np.testing.assert_allclose(table, fit.predict(data).pooled().quantile([0.025, 0.5]))
    assert drbart("predict fit.nc data.csv --quantiles 0.025,.5 -o out.csv")[:2] == (0, "")
    assert pd.read_csv("out.csv").equals(table)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--covariates a,b --categorical b", {"covariates": ["a", "b"], "categorical": ["b"]}),
        ("--transform logit --bounds 0,100", {"transform": "logit", "bounds": (0, 100)}),
        ("--resolution 0.5 --weights w", {"resolution": 0.5, "weights": "w"}),
        ("--resolution none", {"resolution": None}),
        ("--support counts", {"support": "counts"}),
        ("--atoms 0,1", {"atoms": [0, 1]}),
        ("--atoms -9,-0.5", {"atoms": [-9, -0.5]}),
        ("--atoms auto", {"atoms": "auto"}),
        ("--atoms None", {"atoms": None}),
        ("--event died", {"censoring": db.Censoring(event="died")}),
        ("--lower a --upper b", {"censoring": db.Censoring(lower="a", upper="b")}),
    ],
)
def test_flags_declare_the_same_model_as_python(drbart, fit, monkeypatch, flags, settings):
    fitted = []
    monkeypatch.setattr(db.DRBART, "fit", lambda model, *_, **__: fitted.append(model) or fit)
    assert drbart(f"fit --response y {flags} data.csv -o fit.nc")[0] == 0
    assert fitted == [db.DRBART(response="y", **settings)]


def test_a_formula_declares_the_same_model_as_python(drbart, fit, monkeypatch):
    fitted = []
    monkeypatch.setattr(db.DRBART, "fit", lambda model, *_, **__: fitted.append(model) or fit)
    flags = "--formula 'y ~ forest(x) + (1 | g)' --scale '~ z' --atoms none --categorical z"
    assert drbart(f"fit {flags} data.csv -o fit.nc")[0] == 0
    location = db.Forest(covariates=["x"]) + db.Group("g")
    settings = {"covariates": ["x", "g", "z"], "categorical": ["z"], "atoms": None}
    assert fitted == [db.DRBART(response="y", location=location, scale=db.Linear("z"), **settings)]


def test_a_mistake_in_a_formula_is_marked(drbart):
    status, out, err = drbart("fit --formula 'y ~ x + a*b' data.csv -o fit.nc")
    assert (status, out) == (2, "")
    assert err.splitlines()[1:] == ["    y ~ x + a*b", "            ^^^"]


def test_the_quantiles_of_counts_are_written_as_whole_numbers(drbart, monkeypatch):
    table = {"x": np.arange(20), "y": np.arange(20)}
    fit = known_fit(table, lambda _, x: normal(x, 0.01), support="counts")
    monkeypatch.setattr(_model, "load", lambda _: fit)
    Path("new.csv").write_text("x\n0\n3\n")
    assert drbart("predict fit.nc new.csv --quantiles 0.5")[:2] == (0, "q0.5\n1\n20\n")


def test_a_warning_is_one_line_and_stays_out_of_the_csv(drbart, fit):
    fit.save("fit.nc")
    Path("new.csv").write_text("note,x\n=1+1,0.5\n@cell,NA\n")
    status, out, err = drbart("predict fit.nc new.csv --quantiles 0.5")
    assert (status, err.count("\n"), err[:31]) == (0, 1, "Warning: Column 'x' is missing ")
    table = pd.read_csv(io.StringIO(out))
    assert (list(table), table["q0.5"].count(), table["q0.5"].dtype) == (["q0.5"], 2, float)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit data.csv -o fit.nc", "either a model file and a table"),
        ("fit --response Y data.csv -o fit.nc", "Did you mean 'y'"),
        ("fit model.yaml gone.csv -o fit.nc", "'gone.csv' does not exist"),
        ("fit data.csv model.yaml -o fit.nc", "does not describe a model"),
        ("fit model.yaml data.csv -o gone/fit.nc", "Cannot write 'gone/fit.nc'"),
        ("fit model.yaml data.csv -o data.csv", "one of the inputs"),
        ("fit model.yaml data.csv --output=~/data.csv", "one of the inputs"),
        ("predict fit.nc ~/data.csv -o data.csv", "one of the inputs"),
        ("fit model.yaml data.csv -o fit.nc --checkpoint fit.nc", "its own name"),
        ("fit model.yaml data.csv -o fit.nc --checkpoint data.csv", "is not a checkpoint"),
        ("fit model.yaml data.csv -o fit.nc --num-chains 0", "num_chains must be"),
        ("fit --response y --transform log data.csv -o fit.nc", "zero or negative"),
        ("fit --response y --resolution fine data.csv -o fit.nc", "should be 'auto', a number"),
        ("fit --response y --atoms zero data.csv -o fit.nc", "--atoms takes auto, none, or"),
        ("fit --response y --atoms 0,nan data.csv -o fit.nc", "a list of numbers"),
        ("fit --response y --support count data.csv -o fit.nc", "should be 'counts'"),
        ("fit --response y --support counts data.csv -o fit.nc", "not a whole number"),
        ("fit --response y --support counts --atoms 0 data.csv -o fit.nc", "leave out 'atoms'"),
        ("fit --response y --event x data.csv -o fit.nc", "not true, false, 0 or 1"),
        ("fit --response y --event x --lower a data.csv -o fit.nc", "and not both"),
        ("fit model.yaml --atoms none data.csv -o fit.nc", "either a model file and a table"),
        ("fit model.yaml --weights x data.csv -o fit.nc", "either a model file and a table"),
        ("fit model.yaml data.csv -o fit.nc --num-samples 1000000000", "Raise thinning"),
        ("fit model.yaml --formula y~x data.csv -o fit.nc", "either a model file and a table"),
        ("fit --formula y~x --response y data.csv -o fit.nc", "Leave out 'response'"),
        ("fit --formula y~forest(X) data.csv -o fit.nc", "Did you mean 'x'"),
        ("fit --response y --scale ~x data.csv -o fit.nc", "--scale goes with --formula"),
        ("predict data.csv data.csv", "damaged, or is not a saved fit"),
        ("predict fit.nc data.csv --quantiles median", "takes numbers"),
        ("report data.csv -o data.csv", "one of the inputs"),
        ("demo -o picture.doc", "ends in .png"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(drbart, line, message):
    status, out, err = drbart(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_report_is_judged_on_held_out_rows(drbart, fit, data):
    fit.save("fit.nc")
    data.assign(y=data.y + 1).to_csv("other.csv", index=False)
    assert drbart("report fit.nc -o report.html --data other.csv")[:2] == (0, "")
    assert "Predictions are not calibrated." in Path("report.html").read_text("utf-8")


def test_the_demo_draws_a_picture_and_writes_a_report(drbart, fit, monkeypatch):
    monkeypatch.setattr(db.DRBART, "fit", lambda *_, **__: fit)
    assert drbart("demo")[0] == 0
    red, _, blue, _ = np.moveaxis(imread("drbart-demo.png"), -1, 0)
    assert np.mean(blue > red + 0.1) > 0.02, "the bands should show"
    assert "Beside the truth" in Path("drbart-demo.html").read_text("utf-8")


def test_predicting_from_fewer_draws(drbart, fit, data):
    fit.save("fit.nc")
    table = pd.read_csv(io.StringIO(drbart("predict fit.nc data.csv --draws 4")[1]))
    np.testing.assert_allclose(table, fit.predict(data, draws=4).pooled().quantile([0.1, 0.5, 0.9]))


def test_a_checkpoint_is_kept_and_refused_for_another_run(drbart):
    line = f"fit model.yaml data.csv -o fit.nc --checkpoint run {SHORT}"
    assert drbart(line)[0] == 0
    status, _, err = drbart(f"{line} --seed 1")
    assert (status, "seed 0, and this has 1" in err) == (2, True)
