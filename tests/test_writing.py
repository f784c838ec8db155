"""Writes that fail part way, and files that another program has locked."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import drbart as db
from drbart import _files
from drbart._cli import output
from drbart._run.checkpoint import Checkpoint
from tests.conftest import ROOT

SAVED = ROOT / "tests/saved/format-1/paper.nc"
MODEL = db.DRBART(response="y")

# This script runs apart, since the size limit holds for a whole process and a crash would end it.
OUT_OF_ROOM = """
import resource, sys, warnings
import xarray as xr
import drbart as db
from drbart import _report
from drbart._run.checkpoint import Checkpoint

fit = db.load(sys.argv[1])
_report.calibration = lambda *_: None
_report.checks = _report.along_covariates = lambda *_: []
checkpoint = Checkpoint("old", {})
writes = {
    "fit": fit.save,
    "model": fit.model.to_yaml,
    "report": lambda path: db.report(fit, path),
    "checkpoint": lambda _: checkpoint.write({"run": xr.Dataset({"a": ("b", range(9999))})}),
}
warnings.filterwarnings("error", "The checkpoint")
for name, room in [*((name, 100) for name in writes), ("fit", 20_000)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        writes[name]("old")
    except (db.InputError, UserWarning) as error:
        print(name, type(error).__name__, "File too large" in str(error))
"""


def test_a_write_that_runs_out_of_room_leaves_python_and_the_old_file_whole(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "old").write_text("as it was")
    command = [sys.executable, "-c", OUT_OF_ROOM, SAVED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    assert done.stdout.splitlines() == [
        "fit InputError True",
        "model InputError True",
        "report InputError True",
        "checkpoint UserWarning True",
        "fit InputError True",
    ]
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"old": "as it was"}


def test_a_lack_of_room_that_shows_only_on_syncing_spares_the_old_file(tmp_path, monkeypatch):
    def over_quota(_):
        raise OSError(122, "Disk quota exceeded")

    (tmp_path / "old").write_text("as it was")
    monkeypatch.setattr(os, "fsync", over_quota)
    with pytest.raises(db.InputError, match="quota"):
        MODEL.to_yaml(tmp_path / "old")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"old": "as it was"}


def test_a_full_standard_output_is_a_message(monkeypatch):
    if not os.path.exists("/dev/full"):
        pytest.skip("this system has no /dev/full")
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        with pytest.raises(db.InputError, match="standard output: No space left"):
            output.show("q0.5\n")


@pytest.fixture
def lock(monkeypatch):
    """`lock(name, times)` makes that method of `Path` fail so many times, as a lock does."""
    monkeypatch.setattr(_files, "_PAUSES", [0] * len(_files._PAUSES))

    def lock(name, times):
        method, refusals = getattr(Path, name), iter(range(times))

        def locked(*arguments, **keywords):
            if next(refusals, None) is not None:
                raise PermissionError(13, "Access is denied")
            return method(*arguments, **keywords)

        monkeypatch.setattr(Path, name, locked)

    return lock


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", ["open", "replace"])
def test_a_brief_lock_is_waited_out(tmp_path, lock, step):
    checkpoint, groups = Checkpoint(tmp_path / "run", {}), {"run": xr.Dataset({"sweeps": 7})}
    lock("replace", 3 * (step == "replace"))
    checkpoint.write(groups)
    lock("open", 3 * (step == "open"))
    assert checkpoint.read()["run"].equals(groups["run"])


def test_a_lasting_lock_leaves_the_last_checkpoint(tmp_path, lock):
    checkpoint = Checkpoint(tmp_path / "run", {})
    checkpoint.write({"run": xr.Dataset({"sweeps": 7})})
    lock("replace", 99)
    with pytest.warns(UserWarning, match="not up to date.*Access is denied"):
        checkpoint.write({"run": xr.Dataset({"sweeps": 8})})
    assert checkpoint.read()["run"].sweeps == 7
    assert list(tmp_path.iterdir()) == [tmp_path / "run"]


@pytest.mark.parametrize("read", [db.load, lambda path: Checkpoint(path, {}).read()])
def test_a_locked_file_is_not_called_damaged(tmp_path, lock, read):
    (tmp_path / "file").write_text("sound")

    with pytest.raises(db.InputError, match="damaged"):
        read(tmp_path / "file")
    lock("open", 99)
    with pytest.raises(db.InputError, match=r"Cannot read.*Access is denied"):
        read(tmp_path / "file")
