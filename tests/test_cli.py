import csv
import io
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import norm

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
        ("predict fit.nc data.csv --cdf 1;2", "--cdf takes numbers"),
        ("predict fit.nc data.csv --samples 0", "--samples must be"),
        ("score fit.nc data.csv -o fit.nc", "one of the inputs"),
        ("compare fit.nc fit.nc", "named twice"),
        ("diagnose model.yaml", "is not a saved fit"),
        ("cv data.csv", "drbart cv model.yaml data.csv)"),
        ("cv model.yaml data.csv --folds 1", "folds must be"),
        ("cv model.yaml data.csv --folds school", "no column 'school'"),
        ("cv model.yaml data.csv --keep id", "no column 'id'"),
        ("fit model.yaml data.csv -o fit.nc --device tpu", "device"),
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


def table_of(result):
    assert result[0] == 0, result[2]
    return pd.read_csv(io.StringIO(result[1]))


@pytest.fixture
def saved(monkeypatch):
    """`saved(**settings)` makes any fit file hold a fit whose modelled response is Normal(x, 1)."""

    def saved(**settings):
        table = {"x": np.linspace(-9, 9, 40), "y": np.append(np.zeros(20), 3 ** np.arange(20))}
        settings = {"atoms": None, "resolution": None, "covariates": ["x"], **settings}
        fit = known_fit(table, lambda _, x: normal(x, 1), (1, 2), **settings)
        monkeypatch.setattr(_model, "load", lambda _: fit)

    Path("new.csv").write_text("x\n0\n2\n")
    return saved


def test_predict_gives_means_probabilities_densities_and_samples(drbart, saved):
    saved(support="counts")
    table = table_of(drbart("predict fit.nc new.csv --density 2,-1 --samples 3"))
    assert list(table) == ["pmf_2", "pmf_-1", "sample_1", "sample_2", "sample_3"]
    np.testing.assert_allclose(table.pmf_2[0], np.diff(norm.cdf(np.log([1.5, 2.5]))), rtol=1e-5)
    assert table.sample_1.dtype == int

    saved(atoms=[0], transform="log")
    line = "predict fit.nc new.csv --quantiles .25 --mean --cdf -1,1 --density 0,1 --samples 2000"
    table = table_of(drbart(line))
    expected = {"q0.25": 0, "mean": np.exp(0.5) / 2, "cdf_-1": 0, "cdf_1": 0.75, "pmf_0": 0.5}
    expected["density_1"] = norm.pdf(0) / 2
    assert table.iloc[0, :6].to_dict() == pytest.approx(expected, rel=1e-5)
    assert (table.iloc[0, 6:] <= 1).mean() == pytest.approx(0.75, abs=0.03)
    assert table.equals(table_of(drbart(line)))
    assert not table.equals(table_of(drbart(f"{line} --seed 1")))


def test_kept_text_cannot_become_a_formula_and_numbers_stay_numbers(drbart, saved):
    saved(support="counts")
    texts = ["=1+1", "@SUM(A1)", "-2+3", " +cmd", "a;=b", "x\n=y", 'Zoë "Z", Jr', "-5", "a-b", ""]
    rows = [[0, text, f"00{k}", "-1,5", 10**18 + k] for k, text in enumerate(texts)]
    with open("new.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=";").writerows([["x", "=note", "id", "pay", "long"], *rows])
    status, out, err = drbart("predict fit.nc new.csv --keep =note,id,pay,long,x --quantiles .5")
    header, *lines = csv.reader(io.StringIO(out))
    assert (status, header) == (0, ["'=note", "id", "pay", "long", "x", "q0.5"])
    safe = ["'=1+1", "'@SUM(A1)", "'-2+3", "'+cmd", "a;'=b", "x\n'=y", *texts[6:]]
    assert [line[0].replace("' ", "'") for line in lines] == safe
    assert lines[1][1:] == ["001", "-1.5", "1000000000000000001", "0", "1"]
    assert "apostrophe was put into 7 cells" in err


def test_kept_columns_of_a_typed_file(drbart, saved):
    saved(support="counts")
    columns = {"x": [-1.0, 0.5], "day": pd.to_datetime(["2024-01-31", None]), "mean": ["=a", None]}
    pd.DataFrame(columns).to_parquet("new.parquet")
    out = drbart("predict fit.nc new.parquet --keep x,day,mean --quantiles 0.01")[1]
    assert out == "x,day,mean,q0.01\n-1,2024-01-31,'=a,0\n0.5,,,0\n"
    assert "a column 'mean' too" in drbart("predict fit.nc new.parquet --keep mean --mean")[2]


def test_score_has_a_line_for_every_row(drbart, saved):
    saved(transform="asinh")
    rows = pd.DataFrame({"x": [0, 1, 2], "y": np.sinh([1, np.nan, 0])}, index=[7, 7, 3])
    rows.assign(id=["a", "b", "c"]).to_csv("test.csv")
    result = drbart("score fit.nc test.csv --keep id")
    table = table_of(result)
    assert list(table) == ["id", "log_density", "crps", "pit", "z_score"]
    np.testing.assert_allclose(table.z_score, [1, np.nan, -2], rtol=1e-5)
    assert f"Means over 2 rows: log density {table.log_density.mean():.4g} (s.e." in result[2]


def test_compare_and_diagnose_give_what_python_gives(drbart, fit, data):
    fits = {"a.nc": fit, "=b.nc": fit.extend(100, progress=False)}
    for name, own in fits.items():
        own.save(name)
    assert drbart("diagnose a.nc")[:2] == (0, f"{fit.diagnose()}\n")
    for flag, rows in ("", None), ("--data data.csv", data):
        table = table_of(drbart(f"compare a.nc =b.nc {flag}")).set_index("model")
        with warnings.catch_warnings(action="ignore"):
            expected = db.compare(fits, rows).rename({"=b.nc": "'=b.nc"})
        pd.testing.assert_frame_equal(table, expected, check_names=False, check_dtype=False)


def test_training_rows_are_not_passed_off_as_held_out(drbart, fit, data):
    fit.save("a.nc")
    fit.save("b.nc")
    data.assign(y=data.y[::-1].to_numpy()).to_csv("other.csv")
    for command, words in ("score a.nc", "flatter"), ("compare a.nc b.nc --data", "overfits"):
        assert words in drbart(f"{command} data.csv")[2]
        assert words not in drbart(f"{command} other.csv")[2]


def test_cv_takes_its_run_from_the_model_file(drbart, data):
    run = {"num_warmup": 20, "num_samples": 20, "num_chains": 1, "seed": 5}
    db.DRBART(response="y", run=run).to_yaml("short.yaml")
    expected = db.cross_validate(db.DRBART(response="y"), data, 2, progress=False, **run)
    table = table_of(drbart("cv short.yaml data.csv --folds 2"))
    np.testing.assert_allclose(table[list(expected)], expected)

    data.assign(site=np.resize(["-a", "b"], len(data))).to_csv("sites.csv", index=False)
    flags = "--num-warmup 5 --num-samples 5 --num-chains 1"
    table = table_of(drbart(f"cv --response y --covariates x sites.csv --folds site {flags}"))
    assert table.fold.tolist()[:3] == ["'-a", "b", "'-a"]
    ranking = table_of(drbart(f"cv short.yaml model.yaml data.csv --folds 2 {flags}"))
    assert sorted(ranking.model) == ["model.yaml", "short.yaml"]


def test_flags_and_arguments_override_a_model_files_run(drbart, data):
    run = "run: {num_warmup: 5, num_samples: 12, thinning: 3, num_chains: 2, seed: 9}"
    Path("run.yaml").write_text(f"formula: y ~ forest()\n{run}")
    model = db.load_model("run.yaml")
    assert model.to_yaml("again.yaml").startswith("format_version: 2")
    assert db.load_model("again.yaml") == model == model.model_copy()
    assert drbart("fit run.yaml data.csv -o fit.nc --seed 0 --num-chains 1")[0] == 0
    settings = {"num_warmup": 5, "num_samples": 12, "thinning": 3, "progress": False}
    expected = db.DRBART(response="y").fit(data, num_chains=1, **settings)
    for fit in db.load("fit.nc"), model.fit(data, seed=0, num_chains=1, progress=False):
        assert fit.model == expected.model
        assert fit.predict(data[:2]).mean().equals(expected.predict(data[:2]).mean())
    for block, message in (
        ("{sed: 1}", "Did you mean 'seed'"),
        ("{thinning: 0}", "is 0"),
        (5, "by name"),
    ):
        Path("run.yaml").write_text(f"response: y\nrun: {block}")
        assert message in drbart("fit run.yaml data.csv -o fit.nc")[2]
