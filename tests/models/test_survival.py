"""Survival times with an event column: a known truth, and a clinical trial."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from tests.conftest import SHORT

MODEL = db.DRBART(response="days", censoring=db.Censoring(event="died"), transform="log")


def weibull(x):
    """The hazard is constant where x is low, and rises with time where it is high."""
    return stats.weibull_min(np.where(x > 0.5, 3, 1), scale=500)


def patients(rows, seed):
    rng = np.random.default_rng(seed)
    x, end = rng.random(rows), rng.uniform(0, 1200, rows)
    days = weibull(x).rvs(random_state=rng)
    return pd.DataFrame({"x": x, "days": np.minimum(days, end), "died": days <= end})


@pytest.mark.release
def test_survival_curves_that_cross_are_recovered():
    fit = MODEL.fit(patients(1000, 0), **SHORT | {"num_warmup": 2000, "num_samples": 1000})
    assert fit.model.covariates == ("x",)
    x, days = np.array([0.25, 0.75]), np.linspace(50, 1000, 20)
    curves = fit.predict({"x": x}).pooled().sf(days)
    np.testing.assert_allclose(curves, weibull(x[:, None]).sf(days), atol=0.07)

    new = patients(1000, 1)
    with pytest.warns(db.DataWarning, match="CRPS"):
        scores = fit.score(new)
    truth = np.where(new.died, weibull(new.x).logpdf(new.days), weibull(new.x).logsf(new.days))
    assert scores.log_density.mean() == pytest.approx(truth.mean(), abs=0.03)
    assert stats.kstest(scores.pit, "uniform").pvalue > 1e-3


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_on_gbsg_the_average_survival_curve_is_within_kaplan_meiers_band(reference_data):
    table = pd.read_csv(reference_data / "classic/gbsg.csv").drop(columns="pid")
    table = table.rename(columns={"rfstime": "days", "status": "died"})
    fit = MODEL.fit(table, progress=False)
    days = np.unique(table.days[table.died == 1])
    times = stats.CensoredData.right_censored(table.days, table.died == 0)
    band = stats.ecdf(times).sf.confidence_interval(method="log-log")
    curve = fit.predict(table, draws=400).average().pooled().sf(days).values
    assert np.all((band.low.evaluate(days) < curve) & (curve < band.high.evaluate(days)))
    pit = az.loo_pit(fit.idata, y="days") if az.__version__ < "1" else az.loo_pit(fit.idata)["days"]
    assert stats.kstest(np.asarray(pit), "uniform").pvalue > 1e-3
