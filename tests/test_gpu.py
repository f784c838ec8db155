"""On a real GPU: `pytest -m gpu` runs the exactness tests and whole fits there."""

from functools import partial

import jax
import numpy as np
import pytest

import drbart as db
from drbart._jit import options
from tests.sampler import test_geweke as geweke

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def needs_a_gpu():
    if jax.default_backend() == "cpu":
        pytest.skip("JAX finds no GPU. It needs one, and drbart's extra 'cuda'.")


@pytest.mark.parametrize(("variant", "latent_update"), geweke.CASES)
def test_sweeps_preserve_the_joint_distribution(variant, latent_update):
    def run(keys, starts, context, coarsening):
        batch = jax.vmap(partial(geweke.run_chain, coarsening=coarsening), (0, 0, None))
        return jax.jit(batch, compiler_options=options())(keys, starts, context)

    context = geweke.context_of(geweke.VARIANTS[variant], latent_update, tiled=False)
    geweke.check(run, context, variant, latent_update)


@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
def test_a_default_fit_finds_the_truth_and_answers_as_the_cpu_does(tmp_path):
    truth = db.datasets.PaperSimulation()
    fit = db.DRBART(response="y").fit(truth.sample(800, seed=0), device="gpu", progress=False)
    assert fit.diagnose().status != "unsettled"
    fresh = truth.sample(2000, seed=1)
    scores = fit.score(fresh)
    assert np.mean(np.log(truth.pdf(fresh.y, fresh.x)) - scores["log_density"]) < 0.05
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(db.load(tmp_path / "fit.nc").score(fresh), scores, atol=2e-3)


def test_a_seed_reproduces_with_groups_and_categories():
    rng, data = np.random.default_rng(0), db.datasets.PaperSimulation().sample(20_000, seed=0)
    data = data.assign(g=rng.integers(500, size=len(data)), c=rng.choice([*"abcde"], len(data)))
    model = db.DRBART(response="y", location=db.Forest(covariates=["x", "c"]) + db.Group("g"))
    run = {"num_warmup": 50, "num_samples": 20, "device": "gpu", "progress": False}
    first, again = (model.fit(data, **run).predict(data[:20]).mean() for _ in range(2))
    np.testing.assert_array_equal(first, again)
