"""Compiled programs are kept on disk, and a stale, damaged or foreign one is never run."""

import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import drbart as db
from drbart import _cache, _jit, _stored
from drbart._distributions.mixture import Components, _moments
from drbart._stored import Stored
from tests.conftest import BRIEF

MIXTURE = Components(*np.float32([[[[0.5, 0.5]]], [[[1, 3]]], [[[1, 1]]]]))


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("DRBART_CACHE", str(tmp_path))
    return tmp_path / "programs"


@pytest.fixture
def is_traced(monkeypatch):
    """Whether a function of drbart's must be traced, by a process that has not yet called it."""
    lowered, flat = [], Stored._flat
    monkeypatch.setattr(Stored, "_flat", lambda *args: lowered.append(1) or flat(*args))

    def call(mixture=MIXTURE):
        lowered.clear()
        mean, variance = Stored(_moments.plain._function)(mixture)
        assert (mean.item(), variance.item()) == (2, 2)
        return bool(lowered)

    return call


def test_a_program_is_kept_where_only_its_user_can_read_it(folder, is_traced):
    assert (is_traced(), is_traced()) == (True, False)
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]],
)
def test_a_damaged_entry_is_made_again(folder, is_traced, damage):
    is_traced()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (is_traced(), is_traced()) == (True, False)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(_cache, "_INSTALLED", ("9.9",)),
        lambda patch: patch.setattr(_cache, "_machine", lambda: ("another processor",)),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
        lambda patch: [
            patch.setattr(_cache, "_SOURCE", "new"),
            patch.setattr(_cache, "_source", lambda: "new"),
        ],
    ],
    ids=["versions", "processor", "flags", "source"],
)
def test_another_program_is_needed_after_a_change(folder, is_traced, monkeypatch, change):
    is_traced()
    change(monkeypatch)
    assert (is_traced(), is_traced()) == (True, False)


def test_so_is_one_for_other_shapes_or_settings(folder, is_traced):
    is_traced()
    assert is_traced(Components(*(np.tile(own, 2) for own in MIXTURE)))
    with jax.default_matmul_precision("highest"):
        assert is_traced()
    assert not is_traced()


def test_the_source_is_that_of_every_file(monkeypatch, tmp_path):
    monkeypatch.setattr(_cache, "_PACKAGE", tmp_path)
    (tmp_path / "part").mkdir()
    (tmp_path / "part" / "code.py").write_text("a = 1")
    before = _cache._source()
    (tmp_path / "part" / "code.py").write_text("a = 2")
    assert None is not before != _cache._source()


def test_nothing_is_kept_once_the_files_are_not_those_that_run(folder, is_traced, monkeypatch):
    monkeypatch.setattr(_cache, "_source", lambda: "edited")
    assert (is_traced(), is_traced(), folder.exists()) == (True, True, False)


def test_nor_is_a_program_with_code_from_outside_the_package(folder):
    @jax.tree_util.register_static
    @dataclass(frozen=True)
    class Mine:
        pass

    assert Stored(lambda x: x + 1)(np.ones(())) == 2
    assert list(folder.glob("*")) == []
    with pytest.raises(_stored._UnknownCode):
        _stored._spelled(jax.tree.structure([Mine()]))


def test_models_that_differ_in_any_setting_are_spelled_differently():
    one, same, other = (db.PSBPM(response="y", components=own) for own in (5, 5, 6))
    assert _stored._spelled(one) == _stored._spelled(same) != _stored._spelled(other)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("obstacle", ["off", "a file", "shared"])
def test_without_a_usable_folder_it_is_only_slower(folder, is_traced, monkeypatch, obstacle):
    if obstacle == "off":
        monkeypatch.chdir(folder.parent)
        monkeypatch.setenv("DRBART_CACHE", "off")
    elif obstacle == "a file":
        folder.touch()
    else:
        is_traced()
        folder.chmod(0o777)
    assert (is_traced(), is_traced(), (folder.parent / "off").exists()) == (True, True, False)


def test_the_entries_that_were_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 2500)
    for when, name in enumerate("ab"):
        _cache.write(name, bytes(1000))
        os.utime(_cache._entry(name), (when, when))
    (folder / "notes.txt").write_bytes(bytes(5000))
    _cache.read("a")
    _cache.write("c", bytes(1000))
    assert [_cache.read(name) is not None for name in "abc"] == [True, False, True]
    assert (folder / "notes.txt").exists()


FIT = """
import jax, drbart as db
from drbart._stored import Stored
Stored._flat = None  # Nothing can now be traced.
flags, data = dict(jax.config.values), db.datasets.PaperSimulation().sample(900, seed=0)
fit = db.DRBART(response="y").fit(data, **{run})
print(fit.predict({{"x": [0.5]}}).pooled().quantile(0.5).item(), flags == jax.config.values)
"""


def test_a_new_process_traces_nothing_and_makes_the_same_draws(fit):
    data = db.datasets.PaperSimulation().sample(900, seed=0)
    median = db.DRBART(response="y").fit(data, **BRIEF).predict({"x": [0.5]}).pooled().quantile(0.5)
    printed = subprocess.check_output([sys.executable, "-c", FIT.format(run=BRIEF)], text=True)
    assert printed.split() == [str(median.item()), "True"]


@pytest.fixture
def untested_jax(monkeypatch, folder):
    monkeypatch.setattr(_jit, "_TESTED", ("0.0.1",))
    _jit._passes_the_trial.cache_clear()
    yield
    _jit._passes_the_trial.cache_clear()


@pytest.mark.slow
@pytest.mark.few_sweeps
def test_an_untested_jax_is_tried_once(untested_jax, monkeypatch):
    assert _jit._is_trusted()
    _jit._passes_the_trial.cache_clear()
    monkeypatch.setattr(subprocess, "check_output", None)
    assert _jit._is_trusted()


@pytest.mark.parametrize("trial", ["import os; os.abort()", "print('failed')"])
def test_one_that_aborts_or_fails_takes_the_plain_path(untested_jax, monkeypatch, tmp_path, trial):
    (tmp_path / "a_trial.py").write_text(trial)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_jit, "_TRIAL", "a_trial")
    add_one = _jit.fused_jit(lambda x: x + 1)
    add_one.fused = None
    with pytest.warns(RuntimeWarning, match="did not pass the trial"):
        assert add_one(np.ones(())) == 2


@pytest.mark.slow
def test_the_trial_sees_fused_code_that_is_wrong(monkeypatch):
    from drbart._trees import trial

    monkeypatch.setattr(_jit, "as_one_piece", lambda own: jax.tree.map(lambda a: 1.01 * a, own))
    assert not trial.passes()


MEAN = """
import numpy as np
from drbart._distributions.mixture import Components, _moments
print(_moments(Components(*np.float32([[[[0.5, 0.5]]], [[[1, 3]]], [[[1, 1]]]])))[0].item())
"""


@pytest.mark.slow
@pytest.mark.few_sweeps
def test_an_entry_is_whole_when_the_cache_of_jax_is_on_too(tmp_path):
    for own in "first", "second", "second":
        settings = {
            "DRBART_CACHE": str(tmp_path / own),
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command = [sys.executable, "-c", MEAN]
        assert subprocess.check_output(command, env=os.environ | settings, text=True) == "2.0\n"
