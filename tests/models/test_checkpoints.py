"""Runs that are interrupted or killed, and go on."""

import _thread
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import drbart as db
from drbart._drbart.sampler import ForestSampler
from drbart._results.mixing import mixing
from drbart._run import checkpoint as checkpoints
from drbart._run.chains import named_arrays
from drbart._run.progress import Progress
from drbart._run.sampler import Lengths
from tests.conftest import SHORT, before_a_release

MODEL = db.DRBART(response="y")


@pytest.fixture(autouse=True)
def _listening():
    """A suite that was started in the background ignores Ctrl-C, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def ctrl_c(monkeypatch):
    """`ctrl_c(n)` presses it once the chains have reported n sweeps in all."""
    left = [np.inf]

    def report(_, sweeps):
        left[0] -= sweeps
        if left[0] <= 0:
            left[0] = np.inf
            _thread.interrupt_main()
            time.sleep(5)

    monkeypatch.setattr(Progress, "report", report)
    return lambda sweeps: left.__setitem__(0, sweeps)


def same(first, second):
    assert set(first._groups) == set(second._groups)
    return all(group.equals(second._groups[name]) for name, group in first._groups.items())


def test_ctrl_c_keeps_the_draws_so_far_and_they_can_be_extended(fit, data, ctrl_c):
    ctrl_c(1200)
    with pytest.warns(db.ConvergenceWarning, match="interrupted"):
        partial = MODEL.fit(data, **SHORT)
    kept = partial._shape[1]
    assert 0 < kept < 50
    assert same(partial.extend(500 - 10 * kept, progress=False), fit)


def test_a_run_that_is_interrupted_in_warm_up_and_in_sampling_ends_the_same(
    fit, data, ctrl_c, tmp_path
):
    settings = {**SHORT, "checkpoint": tmp_path / "run"}
    ctrl_c(601)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(data, **settings)
    ctrl_c(600)
    with pytest.warns(db.ConvergenceWarning, match="repeat the call"):
        assert MODEL.fit(data, **settings)._shape[1] < 50
    # Starting afresh would take 1,600 sweeps, and a finished run takes none.
    for allowed in 900, 1:
        ctrl_c(allowed)
        assert same(MODEL.fit(data, **settings), fit)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
def test_a_run_of_no_fixed_length_goes_on_through_its_stages(data, ctrl_c, tmp_path, monkeypatch):
    monkeypatch.setattr(ForestSampler, "lengths", Lengths(1000, first=700, cap=1500))
    settings = {"num_warmup": 100, "num_chains": 2, "progress": False}
    whole, ends = MODEL.fit(data, **settings), []
    for _ in range(3):
        ctrl_c(800)
        ends.append(
            MODEL.fit(data, **settings, checkpoint=tmp_path / "run")._posterior.chains.sweeps
        )
    assert ends == sorted(set(ends))
    assert 800 < ends[-1] < whole._posterior.chains.sweeps
    ctrl_c(np.inf)
    assert same(MODEL.fit(data, **settings, checkpoint=tmp_path / "run"), whole)


def test_cross_validation_does_not_score_an_interrupted_fit(data, ctrl_c):
    ctrl_c(1200)
    with pytest.raises(KeyboardInterrupt):
        db.cross_validate(MODEL, data, **SHORT)


def test_a_checkpoint_of_another_run_is_refused_and_kept(data, tmp_path):
    path = tmp_path / "run"
    path.touch()
    settings = {**SHORT, "num_warmup": 0, "num_samples": 10, "checkpoint": path}
    MODEL.fit(data, **settings)
    saved = path.read_bytes()
    for model, table, changes, message in [
        (MODEL, data.assign(y=[0, *data.y[1:]]), {}, "other data"),
        (MODEL, data.assign(x=[0, *data.x[1:]]), {}, "other data"),
        (db.DRBART(response="y", scale=db.Forest(trees=31)), data, {}, "another model"),
        (db.DPMM(response="y"), data, {}, "another model|other data"),
        (MODEL, data, {"seed": 1}, "seed 0, and this has 1"),
        (MODEL, data, {"num_samples": 20}, "num_samples 10, and this has 20"),
    ]:
        with pytest.raises(db.InputError, match=message):
            model.fit(table, **settings | changes)
    assert path.read_bytes() == saved

    middle = len(saved) // 2
    for other in saved[:middle], saved[:middle] + bytes(64) * 99 + saved[middle + 6336 :], b"x,y\n":
        path.write_bytes(other)
        with pytest.raises(db.InputError, match="damaged, or is not a checkpoint"):
            MODEL.fit(data, **settings)
        assert path.read_bytes() == other


@pytest.mark.parametrize("change", ["lacks", "is not known", "with the shape"])
def test_a_checkpoint_with_another_layout_of_state_is_refused(data, tmp_path, monkeypatch, change):
    def other_layout(state):
        (name, array), *rest = named_arrays(state).items()
        first = {
            "lacks": {},
            "is not known": {name: array, "more": array},
            "with the shape": {name: array[None]},
        }
        return first[change] | dict(rest)

    settings = {**SHORT, "num_warmup": 0, "num_samples": 10, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("drbart._run.tracker.named_arrays", other_layout)
        MODEL.fit(data, **settings)
    with pytest.raises(db.InputError, match=f"another version of drbart.*{change}"):
        MODEL.fit(data, **settings)


@pytest.mark.parametrize(
    ("path", "message"),
    [(True, "path of a file"), (".", "folder"), ("no/such/run", "Cannot write")],
)
def test_a_checkpoint_that_cannot_be_written_is_refused(data, path, message):
    with pytest.raises(db.InputError, match=message):
        MODEL.fit(data, **SHORT, checkpoint=path)


def test_a_run_outlives_a_checkpoint_that_cannot_be_written(fit, data, tmp_path, monkeypatch):
    attempts = []

    def full(*_, **__):
        attempts.append(1)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(UserWarning, match="checkpoint is not up to date.*No space left") as heard:
        assert same(MODEL.fit(data, **SHORT, checkpoint=tmp_path / "run"), fit)
    assert len(attempts) > sum("checkpoint" in str(warning.message) for warning in heard) == 1
    assert list(tmp_path.iterdir()) == []


def test_a_checkpoint_is_not_written_again_at_once(tmp_path):
    file = checkpoints.Checkpoint(tmp_path / "run", {})
    assert file.due
    file.write({})
    assert not file.due


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
def test_a_baseline_goes_on_too(data, ctrl_c, tmp_path):
    model = db.DPMM(response="y")
    settings = {**SHORT, "num_warmup": 30, "num_samples": 200, "thinning": 20}
    whole = model.fit(data, **settings)
    ctrl_c(50)
    with pytest.raises(KeyboardInterrupt):
        model.fit(data, **settings, checkpoint=tmp_path / "run")
    ctrl_c(200)
    assert 0 < model.fit(data, **settings, checkpoint=tmp_path / "run")._shape[1] < 10
    ctrl_c(400)
    assert same(model.fit(data, **settings, checkpoint=tmp_path / "run"), whole)


@pytest.mark.release
def test_a_baseline_of_no_fixed_length_grows_to_its_cap_and_then_until_it_converges(
    data, ctrl_c, tmp_path, monkeypatch, recwarn
):
    monkeypatch.setattr(db.DPMM, "_lengths", Lengths(100, first=500, cap=1000))
    model, settings = db.DPMM(response="y"), {"num_chains": 2, "progress": False}
    with pytest.warns(db.ConvergenceWarning, match="cap of 1,100 sweeps") as heard:
        capped = model.fit(data, **settings)
    assert len(heard) == 1
    # The first stage has 667 sweeps a chain, so this falls in the second.
    ctrl_c(2 * 750)
    with pytest.warns(db.ConvergenceWarning, match="interrupted"):
        model.fit(data, **settings, checkpoint=tmp_path / "run")
    ctrl_c(2 * 400)
    with pytest.warns(db.ConvergenceWarning, match="cap of 1,100 sweeps"):
        assert same(model.fit(data, **settings, checkpoint=tmp_path / "run"), capped)
    ctrl_c(np.inf)

    capped.save(tmp_path / "fit.nc")
    loaded = db.load(tmp_path / "fit.nc")
    assert loaded._posterior.chains.sweeps == 1100
    monkeypatch.setattr(db.DPMM, "_lengths", Lengths(100, first=6000, cap=200_000))
    recwarn.clear()
    longer = loaded.extend(progress=False)
    assert not [own for own in recwarn if own.category is db.ConvergenceWarning]
    assert 6000 < longer._posterior.chains.sweeps < 100_000
    assert mixing(longer._posterior, longer._training).converged


@pytest.mark.parametrize(
    "sent", [before_a_release([signal.SIGINT]), before_a_release([signal.SIGKILL])]
)
def test_the_command_goes_on_after_a_signal(data, tmp_path, sent):
    data.to_csv(tmp_path / "data.csv", index=False)
    line = "fit --response y data.csv -o fit.nc --checkpoint run --num-chains 2 --num-warmup 0"
    command = [sys.executable, "-m", "drbart", *line.split(), "--num-samples=9000", "--thinning=90"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (tmp_path / "run").exists():
            time.sleep(0.01)
        process.send_signal(sent)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode in (130, -9)
    assert not (tmp_path / "fit.nc").exists()
    subprocess.run(command, cwd=tmp_path, check=True)
    settings = {**SHORT, "num_warmup": 0, "num_samples": 9000, "thinning": 90}
    whole = MODEL.fit(tmp_path / "data.csv", **settings)
    assert db.load(tmp_path / "fit.nc")._groups["trees"].equals(whole._groups["trees"])


def test_a_finished_run_compiles_nothing_and_refuses_another_way_to_run(
    fit, data, tmp_path, monkeypatch
):
    settings = {**SHORT, "checkpoint": tmp_path / "run"}
    MODEL.fit(data, **settings)
    monkeypatch.delattr("drbart._run.compiled.compiled")
    assert same(MODEL.fit(data, **settings), fit)
    with pytest.raises(db.InputError, match="chain_method None, and this has vectorized"):
        MODEL.fit(data, **settings, chain_method="vectorized")
