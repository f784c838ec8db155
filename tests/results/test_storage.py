import gc
import json
import subprocess
import sys

import arviz as az
import h5py
import numpy as np
import pytest
import xarray as xr

import drbart as db
from drbart._results import storage
from tests.conftest import ROOT, SHORT


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_new_process_predicts_the_same_to_the_last_bit(fit, saved):
    script = (
        "import sys, drbart; rows = drbart.load(sys.argv[1]).predict({'x': [0.2, 0.7]});"
        "print(rows.quantile(0.3).values.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, saved], text=True)
    assert json.loads(printed) == fit.predict({"x": [0.2, 0.7]}).quantile(0.3).values.tolist()


def test_a_loaded_fit_is_whole_and_can_be_saved_over_its_file(fit, saved):
    db.load(saved).save(saved)
    loaded = db.load(saved)
    assert loaded.model == fit.model
    assert loaded.model.location.trees is not None
    for name, group in fit._groups.items():
        xr.testing.assert_equal(loaded._groups[name], group)


def test_arviz_opens_the_file(fit, saved):
    assert az.summary(az.from_netcdf(saved)).equals(az.summary(fit.idata))


@pytest.mark.parametrize(("response", "covariate"), [("a/b", "größe m²"), ("row", "chain")])
def test_any_column_names_and_index_survive(data, tmp_path, response, covariate):
    table = data.set_axis([covariate, response], axis=1).set_index(
        [data.index // 2, data.index % 2]
    )
    fit = db.DRBART(response=response).fit(table, **SHORT)
    fit.save(tmp_path / "fit.nc")
    assert db.load(tmp_path / "fit.nc").score(table[:5]).equals(fit.score(table[:5]))


def test_a_damaged_file_is_refused_or_else_unharmed(fit, saved):
    whole, expected = saved.read_bytes(), fit.predict({"x": [0.5]}).mean()
    for content in b"", b"x,y\n1,2\n", whole[: len(whole) // 2], whole[:-100]:
        saved.write_bytes(content)
        with pytest.raises(db.InputError, match="damaged"):
            db.load(saved)
    refused = 0
    for at in np.linspace(0, len(whole) - 8, 12).astype(int):
        saved.write_bytes(whole[:at] + b"damaged!" + whole[at + 8 :])
        try:
            assert db.load(saved).predict({"x": [0.5]}).mean().equals(expected)
        except db.InputError:
            refused += 1
    assert refused >= 6


def test_damage_to_the_root_group_prints_no_traceback(saved, monkeypatch):
    whole, printed = saved.read_bytes(), []
    monkeypatch.setattr(sys, "unraisablehook", printed.append)
    root = whole.index(b"OHDR")
    saved.write_bytes(whole[:root] + b"damaged!" + whole[root + 8 :])
    with pytest.raises(db.InputError, match="damaged"):
        db.load(saved)
    gc.collect()
    assert printed == []


def test_altered_values_are_noticed(saved):
    with h5py.File(saved, "r+") as file:
        file["trees/location_value"][5] += 1
    with pytest.raises(db.InputError, match="checksum"):
        db.load(saved)


def test_a_newer_format_and_a_foreign_file_are_refused_by_name(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["drbart"] = json.dumps({"format_version": 99})
    with pytest.raises(db.InputError, match=r"format 99.*Upgrade"):
        db.load(saved)
    xr.Dataset({"a": 1}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(db.InputError, match="not saved by drbart"):
        db.load(saved)


def test_a_load_that_overlaps_a_save_gives_one_whole_fit(fit, saved, monkeypatch):
    read_header, other = storage._read_header, db.load(ROOT / "tests/saved/format-1/paper.nc")

    def then_save(*arguments):
        header = read_header(*arguments)
        other.save(saved)
        return header

    with monkeypatch.context() as patch:
        patch.setattr(storage, "_read_header", then_save)
        assert db.load(saved).model == fit.model
    assert db.load(saved).model == other.model != fit.model


def test_a_private_file_stays_private_when_it_is_saved_again(fit, saved):
    saved.chmod(0o600)
    fit.save(saved)
    assert saved.stat().st_mode & 0o777 == 0o600
