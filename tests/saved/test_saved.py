"""Files in every released format open whole, and say what they said when they were saved."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import drbart as db
from drbart._results.storage import FORMAT_VERSION
from tests.saved.make import MODELS, answers

HERE = Path(__file__).parent
FILES = {f"{file.parent.name}-{file.stem}": file for file in sorted(HERE.glob("format-*/*.nc"))}
every_file = pytest.mark.parametrize("file", FILES.values(), ids=list(FILES))
IN_CI = "format-1-default", "format-1-everything", "format-2-knowledge"
"""The fits that CI extends. Each has a sweep of its own to compile."""


def case_of(name):
    marks = [pytest.mark.slow, pytest.mark.few_sweeps] if name in IN_CI else pytest.mark.release
    return pytest.param(FILES[name], id=name, marks=marks)


def names(pattern):
    return {file.stem for file in HERE.glob(pattern)}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_format_has_the_fit_the_model_file_and_the_answers_of_each_of_its_models(version):
    fits, models, said = (names(f"format-{version}/*.{end}") for end in ("nc", "yaml", "json"))
    assert fits == models == said != set()


def test_every_model_is_saved_in_some_format():
    assert set(MODELS) <= names("format-*/*.nc")


@every_file
def test_a_fit_and_its_model_file_open(file):
    fitted, declared = db.load(file).model, db.load_model(file.with_suffix(".yaml"))
    if (
        "atoms" not in file.with_suffix(".yaml").read_text()
        and getattr(fitted, "preset", "") == "adaptive"
    ):
        # A fit from before atoms gains none, and a model file takes today's default.
        assert (fitted.atoms, declared.atoms) == ((), "auto")
        declared = declared.model_copy(update={"atoms": None})
    assert fitted == declared


def test_a_model_file_with_a_formula_and_run_settings_opens():
    model = db.load_model(HERE / "model-files" / "format-2-formula-and-run.yaml")
    assert model == db.DRBART(
        response="y",
        covariates=["x", "year", "school"],
        transform="log",
        location=db.Forest(covariates=["x"]) + db.Linear("year") + db.Group("school"),
        scale=db.Forest(covariates=["x"]),
        run={"seed": 3, "num_warmup": 10, "num_samples": 20, "num_chains": 2, "thinning": 5},
    )


@every_file
def test_a_fit_gives_the_answers_that_it_gave(file):
    found = answers(db.load(file), file.with_name("rows.csv"))
    for name, expected in json.loads(file.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.filterwarnings("ignore::drbart.DataWarning")
@pytest.mark.parametrize(
    ("name", "shared"), [("default", True), ("wild", True), ("terms", False), ("atoms", False)]
)
def test_rows_share_an_answer_only_if_the_model_cannot_tell_them_apart(name, shared):
    rows = pd.concat([pd.read_csv(HERE / "format-2" / "rows.csv")[:8]] * 5, ignore_index=True)
    rows["x"] += np.repeat([0, 0, 1e-3, 1e-2, 0.1], 8)
    pred = db.load(HERE / "format-2" / f"{name}.nc").predict(rows)
    assert (len(pred._query.distinct()[0].index) < 32) == shared
    # A level for each row has every row evaluated.
    one_by_one = pred.quantile(xr.DataArray(np.full(40, 0.7), dims="row"))
    np.testing.assert_allclose(pred.quantile(0.7), one_by_one, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
@pytest.mark.parametrize("file", [case_of(name) for name in FILES])
def test_a_fit_goes_on_and_is_saved_again(file, tmp_path):
    old = db.load(file)
    old.extend(2, progress=False).save(tmp_path / "longer.nc")
    before, after = (
        fit.idata.posterior["conditional_quantile"].values
        for fit in (old, db.load(tmp_path / "longer.nc"))
    )
    np.testing.assert_allclose(after[:, :4], before, rtol=1e-4, atol=1e-4)
    assert np.isfinite(after[:, 4:]).all()
    assert not np.array_equal(after[:, 5], after[:, 3])


@pytest.mark.parametrize(
    ("name", "variance"),
    [("default", 0.00963360), ("paper", 0.00631038), ("everything", 0.00846104)],
)
def test_a_fit_in_format_1_goes_on_with_the_prior_that_it_had(name, variance):
    """That format did not save the bandwidth's prior. These are its values in commit 000b350."""
    context = db.load(HERE / "format-1" / f"{name}.nc")._posterior.sampler.context
    assert context.term("base_variance").guess == pytest.approx(variance, rel=1e-5)


def test_a_weighted_fit_in_format_1_warns_and_refuses_leave_one_out(monkeypatch):
    monkeypatch.setattr("drbart._results.compare.FEWEST_LOO_DRAWS", 1)
    with pytest.warns(db.DataWarning, match="copies of rows.*fit the model again"):
        fit = db.load(HERE / "format-1" / "everything.nc")
    with pytest.raises(db.InputError, match="Fit it again"):
        db.compare({"old": fit})


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("format-1/everything", 1),
        ("format-2/default", 1),
        ("format-2/dpmm", 1),
        ("format-2/everything", 2),
        ("format-2/wild", 2),
        ("format-2/terms", 2),
    ],
)
@pytest.mark.filterwarnings("ignore::drbart.DataWarning")
def test_a_fit_is_written_in_the_earliest_format_that_can_hold_it(tmp_path, name, version):
    db.load(HERE / f"{name}.nc").save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert json.loads(file.attrs["drbart"])["format_version"] == version
