"""Predictions with atoms or counts as NumPyro distributions, against their own methods."""

from dataclasses import replace
from itertools import cycle

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from numpyro.infer.util import initialize_model, log_density
from scipy import stats

import drbart as db
from drbart._data.wild import Warped
from tests.conftest import before_a_release, in_ci
from tests.known import known_fit

RNG = np.random.default_rng(0)
ROWS = {"x": [0.1, 0.5, 0.9]}
POINTS = np.array([-np.inf, -9, -1, 0, 1e-3, 0.05, 0.1, 0.3, 0.5, 0.97, 1, 2, 3, 7, 40, np.inf])


def fit_with(atoms=(), warp=False, **settings):
    """A fit of responses between 0 and 1 and at the atoms, or of counts."""
    y = np.r_[RNG.uniform(0.01, 0.99, 200), np.repeat(atoms, 30)] if atoms else RNG.poisson(3, 200)
    fit = known_fit(
        pd.DataFrame({"x": RNG.random(len(y)), "y": y}),
        lambda k, x: [(0.3, x - 0.5, 0.4), (0.7, k / 20, 0.8)],
        shape=(2, 4),
        shares=lambda k, x: [(x + k / 8) / (6 + j) for j in range(len(atoms))],
        **({"atoms": atoms} if atoms else {"support": "counts"}),
        **settings,
    )
    if not warp:
        return fit
    knots = np.array([[-1, 0.8, 1, 3.5, 4], [-1, 0.8, 1, 1.5, 2]])
    training = replace(fit._training, transform=Warped.through(fit._training.transform, *knots))
    return db.Fit(fit.model, training, fit._posterior)


MAIN = {
    "shares": {"atoms": (0, 0.1, 1)},
    "warped counts": {"warp": True},
}
OTHERS = {
    "counts": {},
    "an inner atom": {"atoms": (0.5,)},
    "log": {"atoms": (-9, 0), "transform": "log"},
    "log with a ceiling": {"atoms": (0, 1), "transform": "log"},
    "logit": {"atoms": (0, 1), "transform": "logit", "bounds": (0, 1)},
    "tapered logit": {"atoms": (0, 1), "transform": "logit", "bounds": (-1, 1)},
    "asinh": {"atoms": (0,), "transform": "asinh"},
    "warped taper": {"atoms": (0,), "warp": True},
}
FORMS = {
    "each draw": lambda prediction: prediction,
    "pooled": lambda prediction: prediction.pooled(),
    "averaged": lambda prediction: prediction.average([1, 2, 5]),
    "both": lambda prediction: prediction.average().pooled(),
}
# Each case takes several seconds to compile, so not every support is tried in every form.
CASES = [
    *(in_ci((name, "pooled")) for name in MAIN),
    *(before_a_release(case) for case in zip(OTHERS, cycle(FORMS))),
    before_a_release(("warped counts", "averaged")),
]


@jax.jit
def answers(exported, points):
    """It takes the distribution as an argument, and so as a pytree."""
    sample = exported.sample(jax.random.key(0), (4000,))
    return (
        exported.log_prob(points),
        exported.cdf(points),
        exported.support(points),
        sample,
        exported.log_prob(sample),
    )


@pytest.mark.parametrize(("name", "form"), CASES)
def test_it_is_the_same_distribution(name, form):
    fit = fit_with(**(MAIN | OTHERS)[name])
    prediction = FORMS[form](fit.predict(ROWS))
    exported, counts = prediction.to_numpyro(), fit.model.support == "counts"
    assert exported.batch_shape == prediction.cdf(0).shape
    assert exported.is_discrete == counts
    points = POINTS.reshape(-1, *[1] * len(exported.batch_shape))
    log_prob, cdf, possible, sample, of_sample = (
        np.moveaxis(own, 0, -1) for own in answers(exported, points)
    )
    pmf, below = prediction.pmf(POINTS).values, prediction.cdf(POINTS).values
    with np.errstate(divide="ignore"):
        elsewhere = -np.inf if counts else prediction.logpdf(POINTS)
        expected = np.where(pmf > 0, np.log(pmf), elsewhere)
    assert_allclose(log_prob, expected, rtol=2e-4, atol=2e-4)
    assert_allclose(cdf, below, atol=1e-5)
    assert (possible == np.isfinite(expected)).all()
    assert np.isfinite(of_sample).all()
    assert sample.dtype.kind == ("i" if counts else "f")
    sample, points = sample[..., None], POINTS.astype(np.float32)
    # The standard error of a share of 4,000 is at most 0.008.
    assert_allclose(np.mean(sample <= points, -2), below, atol=0.04)
    assert_allclose(np.mean(sample == points, -2), pmf, atol=0.04)


def test_an_atom_has_its_log_probability_and_the_support_ends_there():
    prediction = fit_with(atoms=(0,)).predict(ROWS).pooled()
    found = jax.jit(prediction.to_numpyro().log_prob)(np.array([-1, 0, 0.05]))
    expected = [-np.inf, np.log(prediction.pmf(0)[1]), prediction.logpdf(0.05)[2]]
    assert_allclose(found, expected, atol=1e-4)


def test_large_and_unlikely_counts_keep_their_digits():
    table = {"y": RNG.poisson(3, 50)}
    fit = known_fit(table, lambda _: [(0.5, 13, 0.5)] * 2, shape=(1, 1), support="counts")
    counts, truth = np.array([3, 400_000, 3_000_000]), stats.lognorm(0.5, scale=np.exp(13))
    exported = fit.predict({"row": [0]}).pooled().to_numpyro()
    expected = [truth.logcdf(3.5), *truth.logpdf(counts[1:])]
    assert_allclose(jax.jit(exported.log_prob)(counts), expected, rtol=1e-4)


@pytest.mark.release
@pytest.mark.parametrize("name", ["shares", "logit", "counts"])
def test_it_is_an_observed_site_with_a_finite_gradient(name):
    prediction = fit_with(**(MAIN | OTHERS)[name]).predict(ROWS).pooled()
    exported, y = prediction.to_numpyro(), np.array([0, 2, 1] if name == "counts" else [0, 0.4, 0])

    def model():
        factor = numpyro.sample("factor", dist.Uniform(0.5, 1.5))
        with numpyro.plate("copy", 2, dim=-2), numpyro.plate("row", 3):
            numpyro.sample("y", exported, obs=y if name == "counts" else factor * y)

    middle = prediction.pmf(2) if name == "counts" else prediction.pdf(0.4)
    each = [prediction.pmf(y[0])[0], middle[1], prediction.pmf(y[2])[2]]
    found, _ = log_density(model, (), {}, {"factor": 1.0})
    assert found == pytest.approx(2 * np.log(each).sum(), abs=1e-3)
    start = initialize_model(jax.random.key(0), model).param_info
    assert np.isfinite(start.z_grad["factor"])


@pytest.mark.release
def test_nuts_refuses_a_latent_site_whose_atoms_it_would_miss():
    exported = fit_with(atoms=(0,)).predict(ROWS).pooled().to_numpyro()
    with pytest.raises(NotImplementedError):
        initialize_model(jax.random.key(0), lambda: numpyro.sample("y", exported))


@pytest.mark.parametrize("name", MAIN)
def test_no_rows_make_an_empty_batch(name):
    empty = fit_with(**MAIN[name]).predict({"x": []}).pooled().to_numpyro()
    assert jax.eval_shape(empty.log_prob, 1.0).shape == (0,)
