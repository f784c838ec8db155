"""Real tables with censoring, masses, heaps, categories and gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from tests.conftest import ROOT

pytestmark = pytest.mark.release
RUN = {"num_warmup": 2000, "num_samples": 3000, "thinning": 30, "num_chains": 2, "progress": False}


@pytest.fixture
def classic(reference_data):
    return lambda name: next((reference_data / "classic").glob(f"{name}.csv*"))


@pytest.mark.parametrize("transform", [None, "log"])
def test_lung_survival_agrees_with_kaplan_meier(classic, transform):
    lung = pd.read_csv(classic("lung"))
    lung["at least"] = lung.time.where(lung.status == 1)
    model = db.DRBART(
        response="time",
        covariates=["age", "sex", "ph.ecog", "meal.cal"],
        censoring=db.Censoring(lower="at least"),
        transform=transform,
    )
    days = [90, 180, 365, 550, 730]
    survival = 1 - model.fit(lung, **RUN).predict(lung).pooled().cdf(days).values
    for rows in lung.sex > 0, lung.sex == 1, lung.sex == 2:
        times = stats.CensoredData.right_censored(lung.time[rows], lung.status[rows] == 1)
        band = stats.ecdf(times).sf.confidence_interval()
        found = survival[rows].mean(0)
        assert np.all((band.low.evaluate(days) < found) & (found < band.high.evaluate(days)))


def test_the_mass_of_affairs_at_zero_is_matched(classic):
    table = pd.read_csv(classic("affairs"))
    fit = db.DRBART(response="affairs").fit(classic("affairs"), **RUN)
    assert fit.model.resolution == 1
    near_zero = fit.predict(table).pooled().cdf([-0.5, 0.5]).diff("y").values.ravel()
    for rows in table.rating > 0, table.rating > 3, table.rating <= 3:
        zero = table.affairs[rows] == 0
        assert near_zero[rows].mean() == pytest.approx(zero.mean(), abs=2 * zero.sem())
    assert fit.predict(table[:20]).pdf(0).max() < 3


def test_heaped_wages_keep_a_bandwidth_and_are_calibrated(classic):
    wages = pd.read_csv(classic("cps1988")).sample(5000, random_state=0)
    fit = db.load_model(ROOT / "models" / "cps1988.yaml").fit(wages[:4000], **RUN)
    heap = wages.wage.mode().item()
    at, beside = fit.predict(wages[:50]).pooled().pdf([heap, 1.02 * heap]).mean("row")
    assert at < 1.5 * beside
    pit = fit.score(wages[4000:]).pit
    for level in 0.1, 0.5, 0.9:
        assert abs(np.mean(pit < level) - level) < 4 * np.sqrt(level * (1 - level) / len(pit))


def test_geyser_durations_heaped_at_two_and_four_keep_a_bandwidth(classic):
    fit = db.DRBART(response="duration").fit(classic("geyser"), **RUN)
    prediction = fit.predict({"waiting": [55, 80]})
    assert prediction.pdf([2, 4]).max() < 20
    short = pd.read_csv(classic("geyser")).query("75 < waiting < 85").duration < 3
    assert prediction.pooled().cdf(3)[1] == pytest.approx(short.mean(), abs=2 * short.sem())


def test_penguins_weigh_what_their_species_and_sex_do(classic):
    model = db.DRBART(response="body_mass_g", covariates=["species", "island", "sex"])
    with pytest.warns(db.DataWarning, match="Left out 2 rows of 344"):
        fit = model.fit(classic("penguins"), **RUN)
    table = pd.read_csv(classic("penguins")).dropna()
    table["fitted"] = fit.predict(table).pooled().mean()
    groups = table.groupby(["species", "sex"])
    assert (
        abs(groups.fitted.mean() - groups.body_mass_g.mean()) < 3 * groups.body_mass_g.sem()
    ).all()


def test_ozone_is_foreseen_with_gaps_in_both_response_and_covariates(classic):
    with pytest.warns(db.DataWarning, match="Left out 37 rows of 153") as caught:
        fit = db.DRBART(response="Ozone", transform="log").fit(classic("airquality"), **RUN)
    assert len(caught) == 1
    median = fit.predict(classic("airquality")).pooled().quantile(0.5).to_series()
    assert np.isfinite(median).sum() == 153
    assert median.corr(pd.read_csv(classic("airquality")).Ozone, "spearman") > 0.85


def test_birth_weights_differ_by_a_category_coded_as_numbers(classic):
    fit = db.load_model(ROOT / "models" / "birthwt.yaml").fit(classic("birthwt"), **RUN)
    table = pd.read_csv(classic("birthwt"))
    first, *others = (fit.predict(table.assign(race=k)).pooled().mean().mean() for k in (1, 2, 3))
    # Least squares puts the other two 491 ± 149 g and 357 ± 114 g lower.
    assert all(50 < first - other < 600 for other in others)
