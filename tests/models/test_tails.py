"""Wild responses leave the rest alone, and a transform does not blow up means or far quantiles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from tests.conftest import SHORT, before_a_release
from tests.known import known_fit

ROWS, AT = 1000, np.linspace(0.05, 0.95, 19)
RUN = SHORT | {"num_warmup": 1000, "num_samples": 1000}
RNG = np.random.default_rng(0)
X, NORMAL, ROW = RNG.random(ROWS), RNG.standard_normal(ROWS), np.arange(ROWS)
LINE = 10 + 2 * X + NORMAL / 2
LOGNORMAL = stats.lognorm(0.5, scale=np.exp(-0.125))


def fitted(y, **settings):
    return db.DRBART(response="y", **settings).fit({"x": X, "y": y}, **RUN)


@pytest.mark.filterwarnings("error::drbart.DataWarning")
@pytest.mark.parametrize(
    ("transform", "noise", "share", "small"),
    [
        before_a_release(["log", stats.gamma(0.5, scale=2), 0, 0], "gamma"),
        before_a_release(["asinh", LOGNORMAL, 0.01, 0], "zeros"),
        before_a_release(["log", LOGNORMAL, 0.01, 0.001], "a few tiny"),
        before_a_release(["log", LOGNORMAL, 0.1, 0.001], "many tiny"),
        before_a_release(["log", LOGNORMAL, 0.007, 30], "a few small"),
        before_a_release(["log", stats.lognorm(1, scale=np.exp(-0.5)), 0, 0], "clean"),
    ],
)
def test_means_spreads_and_far_quantiles_under_a_transform(transform, noise, share, small):
    y = np.where(share * ROWS > ROW, small, 5000 * np.exp(X) * noise.ppf(stats.norm.cdf(NORMAL)))
    fit = fitted(y, transform=transform)
    pooled, size = fit.predict({"x": AT}).pooled(), 5000 * np.exp(AT)
    mean, second = (1 - share) * size, (1 - share) * size**2 * noise.moment(2)
    for found, truth, factor in [
        (pooled.mean(), mean, 1.15),
        (pooled.std(), np.sqrt(second - mean**2), 1.25),
        (pooled.quantile(0.99), size * noise.isf(0.01 / (1 - share)), 1.25),
        (pooled.quantile(0.999), size * noise.isf(0.001 / (1 - share)), 1.5),
    ]:
        assert 1 / factor < np.median(found / truth) < factor
        assert np.max(found / truth) < 1.5 * factor
    assert fit.score({"x": X[-50:], "y": y[-50:]}).crps.mean() < np.abs(y - y.mean()).mean()
    record = fit.score({"x": [0.5], "y": [100 * y.max()]}).log_density.item()
    assert np.isfinite(record)


@pytest.mark.release
def test_censoring_that_hides_the_upper_tail_does_not_cut_it_off():
    y, limit = np.exp(X + NORMAL / 2), np.exp(0.5)
    table = {"x": X, "y": y, "least": np.where(y > limit, limit, np.nan)}
    model = db.DRBART(response="y", transform="log", censoring=db.Censoring(lower="least"))
    pooled = model.fit(table, **RUN).predict({"x": [0.5]}).pooled()
    assert pooled.quantile(0.9).item() > 0.85 * np.exp(0.5 + stats.norm.ppf(0.9) / 2)
    with pytest.warns(db.DataWarning, match="mean of 'y'.*Censoring hides"):
        pooled.mean()


@pytest.fixture(scope="module")
def clean_loss():
    return loss(fitted(LINE), 0)


def loss(fit, share):
    """On new typical rows, which have only their share of the probability."""
    rng = np.random.default_rng(1)
    x = rng.random(500)
    y = xr.DataArray(rng.normal(10 + 2 * x, 0.5), dims="row")
    return np.log1p(-share) - float(fit.predict({"x": x}).pooled().logpdf(y).mean())


@pytest.mark.parametrize(
    ("share", "wild"),
    [
        before_a_release([0.1, LINE * 1e6], "many in the wrong unit"),
        before_a_release([0.012, LINE * 1e3], "a few"),
        before_a_release([0.1, 999_999], "a code"),
        before_a_release([0.05, LINE / 1e3], "too small"),
        before_a_release([0.05, -9999], "a negative code"),
    ],
)
def test_wild_values_leave_the_rest_alone_and_keep_their_own_place(share, wild, clean_loss):
    y = np.where(share * ROWS > ROW, wild, LINE)
    fit = fitted(y)
    assert loss(fit, share) < clean_loss + 0.025
    everyone = fit.predict({"x": AT}).average().pooled()
    outside = everyone.cdf(7).item(), everyone.sf(15).item()
    assert outside == pytest.approx((np.mean(y < 7), np.mean(y > 15)), rel=0.3, abs=1e-3)
    assert everyone.mean().item() == pytest.approx(y.mean(), rel=0.3)


@pytest.mark.release
def test_a_small_group_with_huge_values_is_told_apart_by_its_covariate(tmp_path):
    fit = fitted(LINE + 1000 * (X > 0.93))
    fit.save(tmp_path / "fit.nc")
    found = db.load(tmp_path / "fit.nc").predict({"x": [0.5, 0.97]}).pooled().quantile([0.25, 0.75])
    np.testing.assert_allclose(
        found, stats.norm.ppf([0.25, 0.75], [[11], [1011.94]], 0.5), atol=0.3
    )


@pytest.mark.parametrize("transform", ["log", "asinh"])
def test_a_fit_without_limits_on_its_tails_warns_when_they_run_away(transform, recwarn):
    table = pd.DataFrame({"x": X, "y": np.exp(5 + NORMAL / 2)})

    def fit(wide):
        parts = [(0.99, 5, 0.5), (0.01, 5, wide)]
        return known_fit(table, lambda draw, x: parts, transform=transform)

    def ask(fit):
        pred = fit.predict(table[:3])
        return pred.mean, pred.pooled().std, lambda: fit.score(table[:3])

    for answer in ask(fit(0.5)):
        answer()
    assert not [w for w in recwarn if w.category is db.DataWarning]
    for answer, name in zip(ask(fit(12)), ["mean", "standard deviation", "CRPS"], strict=True):
        with pytest.warns(db.DataWarning, match=f"Do not trust this {name} of 'y'.*default preset"):
            answer()
    with pytest.warns(db.DataWarning, match="Do not trust this mean"):
        fit(3).predict(table[:3]).pooled().mean()
