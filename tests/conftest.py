import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import drbart as db

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
SHORT = {"num_warmup": 300, "num_samples": 500, "thinning": 10, "num_chains": 2, "progress": False}
BRIEF = SHORT | {"num_warmup": 20, "num_samples": 50, "thinning": 1}


def in_ci(case, name=None):
    """A case of a long test that CI runs."""
    return pytest.param(*case, marks=pytest.mark.slow, id=name)


def before_a_release(case, name=None):
    """Another case of the same kind, for which CI has no time."""
    return pytest.param(*case, marks=pytest.mark.release, id=name)


def pytest_configure(config):
    """Workers and subprocesses share what any of them compiles or caches, for this run only."""
    os.environ["JAX_NUM_CPU_DEVICES"] = "4"
    if config.option.markexpr != "gpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    # Every core has a worker, so more threads for linear algebra would only wait, at full power.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Tracing makes millions of objects, and by default Python looks for garbage after every 700.
    gc.set_threshold(50_000)
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="drbart-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        # drbart keeps its own programs. JAX's cache is for the others, such as those of a mesh.
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(folder.name, "compiled"))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


@pytest.fixture(scope="session")
def data():
    return db.datasets.PaperSimulation().sample(200, seed=0)


@pytest.fixture(scope="session")
def fit(data):
    return db.DRBART(response="y").fit(data, **SHORT)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """drbart takes its path for accelerators, though the CPU runs it."""
    import jax

    from drbart import _placement

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_placement, "_first", lambda kind: None)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that gains the name of each function that is compiled, or fetched from the cache."""
    import jax

    def note(event, *_, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    names = []
    jax.monitoring.register_event_duration_secs_listener(note)
    jax.jit(lambda x: x + 1)(1)
    assert names, "the listener should hear a compilation"
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(scope="session")
def reference_data():
    """Data sets that are not ours to distribute."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return folder
