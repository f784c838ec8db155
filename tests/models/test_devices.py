"""Chains and rows on several virtual devices, and on two processes."""

import os
import socket
import subprocess
import sys

import arviz as az
import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import drbart as db
from drbart._drbart import sampler
from drbart._run import devices
from tests.conftest import SHORT
from tests.sampler.toy import Z_LIMIT

# Few trees, since each is an exchange between devices, which is slow on a CPU.
MODEL = db.DRBART(
    response="y",
    location=db.Forest(trees=4, max_depth=2, covariates=["x"]) + db.Linear("x"),
    scale=db.Forest(trees=2, max_depth=1),
    tilt=False,
    latent_cuts=3,
    max_cuts=3,
)
RUN = {"num_warmup": 200, "num_samples": 2000, "thinning": 4, "num_chains": 2, "progress": False}


def mesh_of(**sizes):
    devices = jax.devices("cpu")[: np.prod(list(sizes.values()))]
    return Mesh(np.reshape(devices, list(sizes.values())), tuple(sizes))


@pytest.fixture(scope="module")
def table():
    """Sorted by the response, so that no device's rows look like the whole."""
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=400)
    return {"x": x[np.argsort(y := rng.normal(0.3 * x))], "y": np.sort(y)}


@pytest.fixture(scope="module")
def on_one_device(table):
    return MODEL.fit(table, **RUN)


def means_and_errors(fit):
    """Of the posterior's first two moments of three quantiles at three rows."""
    draws = fit.predict({"x": [0, 1, 2]}).quantile([0.1, 0.5, 0.9])
    spread = (draws - draws.mean(["chain", "draw"])) ** 2
    both = draws.to_dataset(name="draws").assign(spread=spread)
    return both.mean(["chain", "draw"]).to_dataarray().values, az.mcse(both).to_dataarray().values


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes",
    # The first runs on the older JAX, where a mesh needs another generator of random numbers.
    [pytest.param({"chain": 2}, marks=pytest.mark.few_sweeps), {"row": 2}, {"row": 2, "chain": 2}],
    ids=str,
)
def test_the_posterior_is_that_of_one_device(table, on_one_device, sizes, tmp_path):
    fit = MODEL.fit(table, **RUN, seed=1, mesh=mesh_of(**sizes))
    (found, error), (expected, other) = map(means_and_errors, (fit, on_one_device))
    assert np.abs((found - expected) / np.hypot(error, other)).max() < Z_LIMIT
    fit.save(tmp_path / "fit.nc")
    for own in fit, db.load(tmp_path / "fit.nc"):
        assert own.extend(8, progress=False)._shape == (2, 502)


@pytest.mark.slow
def test_so_is_that_of_chains_that_share_spare_cores(table, on_one_device, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 4)
    monkeypatch.setattr(devices, "_LEAST_SHARE", 100)
    monkeypatch.setattr(sampler, "_SHARE_UNIT", 64)
    fit = MODEL.fit(table, **RUN, seed=1)
    assert fit._posterior.sampler.runner(fit._posterior.sampler.context, 2).place.size == 4
    (found, error), (expected, other) = map(means_and_errors, (fit, on_one_device))
    assert np.abs((found - expected) / np.hypot(error, other)).max() < Z_LIMIT
    monkeypatch.undo()
    assert fit.extend(8, progress=False)._shape == (2, 502)


PROCESS = """
import sys
import jax
import drbart as db

port, rank, axis, seed = sys.argv[1:]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
model, mesh = db.load_model("model.yaml"), jax.make_mesh((2,), (axis,))
run = dict(num_warmup=20, num_samples=40, num_chains=2, mesh=mesh, checkpoint=f"run{rank}")
try:
    model.fit("table.csv", seed=int(seed), **run)
    model.fit("table.csv", seed=int(seed), **run).save(f"fit{rank}.nc")
except db.InputError as error:
    print(error)
"""


@pytest.fixture
def on_two_processes(table, tmp_path):
    """Each fits twice, the second time from its checkpoint. Returns what they print."""
    MODEL.to_yaml(tmp_path / "model.yaml")
    np.savetxt(
        tmp_path / "table.csv", np.transpose([*table.values()]), "%s", ",", "\n", "x,y", "", ""
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"cwd": tmp_path, "env": env | {"JAX_NUM_CPU_DEVICES": "1"}, "text": True}
    processes = []

    def run(axis, seeds):
        for rank, seed in enumerate(seeds):
            command = [sys.executable, "-c", PROCESS, *map(str, (port, rank, axis, seed))]
            processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, **options))
        printed = [process.communicate(timeout=300)[0] for process in processes]
        assert [process.returncode for process in processes] == [0, 0]
        return printed

    yield run
    for process in processes:
        process.kill()


@pytest.mark.parametrize(
    "axis",
    [pytest.param("chain", marks=pytest.mark.release), pytest.param("row", marks=pytest.mark.slow)],
)
def test_two_processes_make_the_draws_of_two_devices(on_two_processes, tmp_path, axis):
    on_two_processes(axis, seeds=[0, 0])
    run = {"num_warmup": 20, "num_samples": 40, "num_chains": 2, "mesh": mesh_of(**{axis: 2})}
    expected = MODEL.fit(tmp_path / "table.csv", **run, progress=False)._groups
    for rank in 0, 1:
        found = db.load(tmp_path / f"fit{rank}.nc")._groups
        assert all(found[name].equals(expected[name]) for name in ("trees", "chain_state"))


@pytest.mark.slow
def test_processes_with_different_calls_all_refuse(on_two_processes):
    for printed in on_two_processes("row", seeds=[0, 1]):
        assert "do not all have the same data, model and settings" in printed


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"mesh": jax.devices()}, "should be a JAX mesh"),
        (lambda: {"mesh": mesh_of(data=2)}, "named 'chain', 'row' or both"),
        (lambda: {"mesh": mesh_of(chain=3)}, "multiple of 3"),
        (lambda: {"mesh": mesh_of(row=2), "chain_method": "parallel"}, "Leave out chain_method"),
        (lambda: {"mesh": mesh_of(row=2), "device": "cpu"}, "Leave out device"),
    ],
)
def test_an_unusable_mesh_is_refused(data, settings, message):
    with pytest.raises(db.InputError, match=message):
        MODEL.fit(data, **SHORT, **settings())
