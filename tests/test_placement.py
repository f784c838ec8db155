"""The choice of a device, and of how many cores a chain takes."""

import jax
import numpy as np
import pytest

import drbart as db
from drbart import _machine, _placement
from drbart._placement import better_for, placed
from drbart._run import compiled as runner
from drbart._run import devices
from drbart._xla import on_cpu
from tests.conftest import BRIEF


class Started(Exception):
    """Ends a fit as it starts to sample, and says where."""


@pytest.fixture
def where(monkeypatch):
    """Whether a fit would be on the CPU of a machine with four cores and a GPU, and by what."""

    def stop(sweeps, slots, method):
        raise Started(on_cpu(), method)

    def fit(rows, **settings):
        data = db.datasets.PaperSimulation().sample(rows, seed=0)
        with pytest.raises(Started) as caught:
            db.DRBART(response="y").fit(data, **BRIEF | settings)
        return caught.value.args

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_placement, "cores", lambda: 4)
    monkeypatch.setattr(runner, "compiled", stop)
    return fit


def test_the_gpu_is_chosen_for_many_rows_or_many_chains(where):
    assert where(800, num_chains=4) == (True, "parallel")
    assert where(800, num_chains=128) == where(25_000, num_chains=4) == (False, "vectorized")


def test_the_users_choice_is_followed(where):
    assert where(25_000, device="cpu") == (True, "parallel")
    with jax.default_device(jax.devices("cpu")[0]):
        assert where(25_000) == (True, "parallel")
    assert where(800, device="gpu") == (False, "vectorized")


def test_the_progress_line_says_which(where, capsys):
    for rows, name in (800, "CPU"), (25_000, "GPU"):
        where(rows, progress=True)
        assert f"Sampling on the {name}" in capsys.readouterr().err


def test_without_a_gpu_the_cpu_takes_everything():
    assert better_for(10**6, 64) == "gpu"
    with placed(None, "gpu"):
        assert on_cpu()


@pytest.mark.parametrize("family", [db.DRBART, db.DPMM])
@pytest.mark.parametrize(
    ("device", "message"), [("gpu", "finds no GPU. Install"), ("cuda", "'cpu'.*'gpu'")]
)
def test_a_device_that_is_not_there_is_refused(data, family, device, message):
    with pytest.raises(db.InputError, match=message):
        family(response="y").fit(data, device=device)


def test_rows_are_shared_only_among_spare_cores_that_have_enough(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 6)

    def shape(chains, rows):
        mesh = devices.spare_cores(chains, rows)
        return mesh and tuple(mesh.shape.values())

    assert [shape(2, 10**6), shape(2, 250_000)] == [(2, 3), (2, 2)]
    assert [shape(4, 10**6), shape(1, 150_000)] == [None, None]


@pytest.mark.parametrize(("quota", "cores"), [("150000 100000", 2), ("max 100000", 16)])
def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path, quota, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(_machine, "_CONTAINER_QUOTAS", [[tmp_path / "cpu.max"]])
    monkeypatch.setattr(_machine.os, "sched_getaffinity", lambda _: np.arange(16), raising=False)
    assert _machine.cores() == cores
