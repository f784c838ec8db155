"""There is no GPU here, so its path is lowered for CUDA, and run on the CPU."""

import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax import export

import drbart as db
from drbart._baselines import sampler as baselines
from drbart._baselines.sbartds import sampler as sbartds
from drbart._distributions import mixture
from drbart._drbart import predict
from drbart._run import compiled as runner
from drbart._run import stepwise
from drbart._stored import Stored
from drbart._xla import add_at
from tests.conftest import ROOT, before_a_release, in_ci

FAMILIES = ["dpmm", "drgp", "psbpm", "sbartds"]
SAVED = ROOT / "tests" / "saved" / "format-1"
RUN = {"num_warmup": 0, "num_samples": 1, "num_chains": 2, "progress": False}


class Lowered(Exception):
    """Ends a fit whose sampler has been lowered, which saves compiling it."""


def check_for_cuda(function, *args, **kwargs):
    """Exporting fails by itself on a host callback, or an operation that CUDA lacks."""

    def traced(stored, *args, **kwargs):
        """`jit` would have made JAX's arrays of NumPy's, which a traced index needs."""
        args = jax.tree.map(lambda a: jax.numpy.asarray(a) if type(a) is np.ndarray else a, args)
        return stored._function(*args, **kwargs)

    with mock.patch.object(Stored, "__call__", traced):
        exported = export.export(jax.jit(lambda: function(*args, **kwargs)), platforms=["cuda"])()
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert not re.search("xla_cpu|inlineable|lapack", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32.*", text)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"stablehlo.scatter.*\n.*\n.*stablehlo.add.*f32", text)


def stopping(function):
    def call(*args):
        check_for_cuda(function, *args)
        raise Lowered

    return call


def spy(monkeypatch, module, names):
    """Checks each of these functions when it is first called. Returns those not yet called."""
    waiting = set(names)

    def checked(name, function):
        def call(*args, **kwargs):
            if name in waiting:
                check_for_cuda(function, *args, **kwargs)
                waiting.remove(name)
            return function(*args, **kwargs)

        return call

    for name in names:
        monkeypatch.setattr(module, name, checked(name, getattr(module, name)))
    return waiting


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    "settings",
    [
        in_ci([{"resolution": 0.5}]),
        before_a_release([{"preset": "paper"}]),
        before_a_release([{"location": db.Forest(soft=True)}]),
        before_a_release([{"location": db.Forest(monotone={"x": "increasing"}) + db.Group("g")}]),
    ],
)
def test_sampling_lowers_for_cuda(data, monkeypatch, settings):
    data = data.assign(g=data.index % 2)
    compiled = runner.compiled
    monkeypatch.setattr(runner, "compiled", lambda *how: stopping(compiled(*how)))
    table = data.assign(y=np.round(2 * data.y) / 2, group=list("abcd") * 50)
    with pytest.raises(Lowered):
        db.DRBART(response="y", **settings).fit(table, **RUN)


@pytest.mark.slow
def test_prediction_lowers_for_cuda_and_gives_the_same_answers(fit, monkeypatch, request):
    def answers():
        pred = fit.predict({"x": [0.1, 0.5, 0.8]}, draws=4)
        return np.dstack([pred.logpdf(0), pred.cdf(0), pred.quantile(0.2), pred.std()])

    expected = answers()
    request.getfixturevalue("as_on_a_gpu")
    waiting = [
        spy(monkeypatch, predict, ["_components"]),
        spy(monkeypatch, mixture, ["_logpdf", "_tails", "_moments"]),
    ]
    np.testing.assert_allclose(answers(), expected, rtol=1e-3, atol=1e-4)
    assert waiting == [set(), set()]


@pytest.mark.release
@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_baseline_lowers_for_cuda_with_no_product_in_tf32(monkeypatch, family):
    fit = db.load(SAVED / f"{family}.nc")
    waiting = spy(monkeypatch, baselines, ["_components"])
    fit.predict(SAVED / "rows.csv").mean()
    assert not waiting

    def start_and_advance(stepper, keys, *_):
        return stepper.advance(keys[0], stepper.start(keys[0]), 0, 1)

    if family == "sbartds":
        monkeypatch.setattr(sbartds, "_sweep", stopping(sbartds._sweep))
    else:
        monkeypatch.setattr(stepwise, "rounds", stopping(start_and_advance))
    with pytest.raises(Lowered):
        fit.extend(1, progress=False)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_baseline_makes_the_same_draw_by_the_path_for_accelerators(family, request):
    def next_draw():
        fit = db.load(SAVED / f"{family}.nc").extend(1, progress=False)
        return fit.predict(SAVED / "rows.csv").quantile(0.3).isel(draw=-1)

    expected = next_draw()
    request.getfixturevalue("as_on_a_gpu")
    np.testing.assert_allclose(next_draw(), expected, rtol=1e-2)


def test_the_check_sees_a_product_that_could_be_made_in_tf32():
    with pytest.raises(AssertionError):
        check_for_cuda(jax.numpy.matmul, *np.ones((2, 3, 3), np.float32))


def test_it_sees_floats_that_are_added_in_any_order():
    with pytest.raises(AssertionError):
        check_for_cuda(lambda: jax.numpy.zeros(3).at[np.array([0, 0])].add(1.0))


@pytest.mark.parametrize("groups", [5, 300])
def test_sums_by_group_need_no_scatter(groups, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rng, expected = np.random.default_rng(0), np.ones((groups, 2), np.float32)
    index, values = rng.integers(1, groups - 1, size=500), rng.normal(size=(500, 2)).astype("f4")
    check_for_cuda(add_at, *map(jax.numpy.asarray, (expected, index, values)))
    found = jax.jit(lambda *given: add_at(*given))(expected.copy(), index, values)
    np.add.at(expected, index, values)
    np.testing.assert_allclose(found, expected, atol=1e-4)
