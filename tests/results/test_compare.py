import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from drbart._data.training import decode_training, read_training
from drbart._results.calibration import calibration
from tests.conftest import SHORT
from tests.known import known_fit, normal

RNG = np.random.default_rng(0)
TRAIN, TEST = (pd.DataFrame({"y": RNG.normal(size=rows)}) for rows in (40, 200))
# With a flat prior and a known scale, the mean's posterior is normal.
SCORES = RNG.permutation(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))


def fit_of(scale, table=TRAIN):
    means = table.y.mean() + SCORES * scale / len(table) ** 0.5
    return known_fit(table, lambda draw: normal(means[draw], scale), shape=(2, 1000))


def left_out(scale):
    return stats.norm((TRAIN.y.sum() - TRAIN.y) / 39, scale * (40 / 39) ** 0.5)


FITS = {"wide": fit_of(2), "right": fit_of(1)}


def test_leave_one_out_is_that_of_refitting_and_of_arviz():
    table, exact = db.compare(FITS), [left_out(scale).logpdf(TRAIN.y) for scale in (1, 2)]
    assert table.index.tolist() == ["right", "wide"]
    np.testing.assert_allclose(table.elpd, np.sum(exact, 1), atol=0.03)
    difference = exact[1] - exact[0]
    expected = [[0, 0], [difference.sum(), 40 * stats.sem(difference)]]
    np.testing.assert_allclose(table[["elpd_diff", "elpd_diff_se"]], expected, atol=0.03)
    loo = az.loo(FITS["right"].idata)
    assert table.elpd["right"] == pytest.approx(getattr(loo, "elpd", None) or loo.elpd_loo, 1e-5)


def test_the_pit_of_rows_left_out_is_that_of_refitting():
    found = calibration(FITS["right"], None)
    np.testing.assert_allclose(np.sort(found.pit), np.sort(left_out(1).cdf(TRAIN.y)), atol=1e-3)
    assert found.unreliable == 0


def test_a_row_that_sways_the_fit_draws_a_warning():
    with pytest.warns(db.ConvergenceWarning, match="cross_validate"):
        table = db.compare({"fit": fit_of(1, pd.DataFrame({"y": [*TRAIN.y, 60]}))})
    assert table.unreliable["fit"] == 1


@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
@pytest.mark.parametrize("stuck", [1000, 2000])
def test_chains_that_repeat_a_draw_can_be_compared(stuck):
    means = np.where(np.arange(2000) < stuck, 0.5, SCORES / 40)
    fit = known_fit(TRAIN, lambda draw: normal(means[draw], 1), shape=(2, 1000))
    harmonic = -np.log(np.mean(1 / stats.norm.pdf(TRAIN.y.to_numpy()[:, None], means), 1)).sum()
    assert db.compare({"fit": fit}).elpd["fit"] == pytest.approx(harmonic, abs=0.05)
    assert np.isfinite(calibration(fit, None).pit).all()


def test_held_out_scores_and_their_paired_errors():
    table = db.compare(FITS, TEST, prob=0.8)
    right, wide = (stats.norm(TRAIN.y.mean(), scale * (41 / 40) ** 0.5) for scale in (1, 2))
    gap = wide.logpdf(TEST.y) - right.logpdf(TEST.y)
    found = table.loc["wide", ["log_density_diff", "log_density_diff_se", "coverage"]]
    expected = gap.mean(), stats.sem(gap), TEST.y.between(*wide.interval(0.8)).mean()
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert table.crps_diff["wide"] > 4 * table.crps_diff_se["wide"] > 0


def test_piling_the_tail_on_the_censoring_time_does_not_beat_the_truth(tmp_path, monkeypatch):
    """Two modes, of which the upper is censored. The rival has moved it down to the bound."""
    y = np.random.default_rng(1).normal(np.tile([0, 9], 100))
    table = pd.DataFrame({"y": np.where(y < 5, y, np.nan), "least": np.where(y < 5, np.nan, 5)})
    settings = {"censoring": db.Censoring(lower="least")}
    fits = {
        "piled": known_fit(table, lambda _: [(0.5, 0, 1), (0.5, 5.02, 0.01)], **settings),
        "truth": known_fit(table, lambda _: [(0.5, 0, 1), (0.5, 9, 1)], **settings),
    }
    monkeypatch.setattr(db.DRBART, "fit", lambda *_, **__: fits["truth"])
    with pytest.warns(db.DataWarning, match=r"only a lower bound.*log_density"):
        scores = {name: fit.score(table) for name, fit in fits.items()}
    assert scores["piled"].crps.mean() < scores["truth"].crps.mean(), "so it is not proper"
    with pytest.warns(db.DataWarning, match="lower bound"):
        direct, folded = (
            db.compare(fits, table),
            db.cross_validate(fits["truth"].model, table, y < 5),
        )
    assert scores["truth"].censored.tolist() == folded.censored.tolist() == (y >= 5).tolist()

    scores["piled"].to_csv(tmp_path / "scores.csv")
    read = pd.read_csv(tmp_path / "scores.csv", index_col=0)
    observed = {name: own[~own.censored] for name, own in scores.items()}
    for ranking in direct, db.compare({"piled": read, "truth": folded}):
        assert ranking.index[0] == "truth"
        assert not ranking.columns.str.contains("crps").any()
    assert "crps" not in db.compare(observed)
    with warnings.catch_warnings(action="error", category=db.DataWarning):
        assert "crps" in db.compare(fits, table[y < 5])
        calibration(fits["truth"], table)


def test_mistakes():
    scores = pd.DataFrame({"log_density": [-1.0, -2, -3], "crps": 1.0, "pit": 0.5})
    for fits, message in [
        ({**FITS, "fewer": fit_of(1, TRAIN[1:])}, "different rows"),
        ({**FITS, "other": fit_of(1, 2 * TRAIN)}, "different rows"),
        ({"a": scores, "b": scores[1:]}, "different rows"),
        ({"a": scores.assign(log_density=-np.inf)}, "no finite score"),
        ({**FITS, "a": scores}, "not both"),
        (list(FITS.values()), "dict of fits"),
        ({"short": known_fit(TRAIN, lambda _: normal(0, 1), shape=(1, 9))}, "at least 50 draws"),
    ]:
        with pytest.raises(db.InputError, match=message):
            db.compare(fits)


def test_cross_validation_scores_each_row_under_a_fit_without_its_fold(data):
    model, table = db.DRBART(response="y"), data.set_index(data.index[::-1] * 2)
    groups = np.where(np.arange(len(data)) % 3, "most", "rest")
    scores = db.cross_validate(model, table, groups, **SHORT)
    assert scores.index.equals(table.index)
    assert scores.fold.tolist() == groups.tolist()
    rest = groups == "rest"
    pd.testing.assert_frame_equal(
        scores[rest].drop(columns="fold"), model.fit(table[~rest], **SHORT).score(table[rest])
    )
    assert db.compare({"model": scores}).log_density.item() == scores.log_density.mean()


def test_scores_of_other_responses_are_refused_though_their_rows_are_numbered_alike(monkeypatch):
    monkeypatch.setattr(db.DRBART, "fit", lambda _, rows, seed: fit_of(1, rows))
    fit, model = FITS["right"], db.DRBART(response="y")
    scores, folded = fit.score(TRAIN), db.cross_validate(model, TRAIN, 2)
    backwards = fit.score(TRAIN[::-1].reset_index(drop=True))
    for other in backwards, fit.score(2 * TRAIN), db.cross_validate(model, 2 * TRAIN, 2):
        with pytest.raises(db.InputError, match="different rows or responses"):
            db.compare({"one": folded, "other": other})
    alike = {
        "whole": scores,
        "folded": folded,
        "sorted": fit.score(TRAIN[::-1]).sort_index(),
        "cut": fit.score(pd.concat([TRAIN, TEST]))[:40],
        "copied": pd.DataFrame(scores.to_dict()),
    }
    assert len(db.compare(alike)) == 5


def test_random_folds_are_even_and_the_same_for_every_model(monkeypatch):
    monkeypatch.setattr(db.DRBART, "fit", lambda _, rows, seed: fit_of(1, rows))
    models = db.DRBART(response="y"), db.DRBART(response="y", preset="paper")
    first, second = (db.cross_validate(model, TRAIN, 4).fold for model in models)
    assert first.equals(second)
    assert first.value_counts().tolist() == [10] * 4
    for folds, message in [
        (1, "from 2 to 40"),
        ([0, 1], "a label for each"),
        ([(np.arange(30), np.arange(30, 40))] * 4, "a label for each"),
        ([0] * 40, "0 rows"),
        (first[::-1], "another order"),
    ]:
        with pytest.raises(db.InputError, match=message):
            db.cross_validate(models[0], TRAIN, folds)


def test_folds_see_every_kind_of_column_as_the_whole_table_does():
    count = np.arange(12)
    columns = {
        "text": pd.Series(["NA", "b", None] * 4),
        "rank": pd.Categorical(["low", "high"] * 6, ["low", "high"], ordered=True),
        "day": pd.to_datetime(pd.Series(count * 86_400.5).mask(count == 3), unit="s"),
        "wait": pd.to_timedelta(count, unit="min"),
        "y": count % 5,
        "least": np.where(count % 4, np.nan, 2),
        "w": 1 + count % 2,
    }
    model = db.DRBART(response="y", censoring=db.Censoring(lower="least"), weights="w")
    before = read_training(columns, model)
    after = read_training(decode_training(before, model), model)
    assert after.codebook == before.codebook
    np.testing.assert_array_equal(after.covariates, before.covariates)
    np.testing.assert_array_equal(after.response.interval(), before.response.interval())
    np.testing.assert_array_equal(after.copies, before.copies)


def test_models_with_different_atoms_are_ranked_by_crps():
    table = TRAIN.assign(y=np.where(np.arange(40) % 4 == 0, 0, TRAIN.y))
    means = table.y.mean() + SCORES / 40**0.5
    fits = {
        # A spike at the ties wins on log density, and has its other component in the wrong place.
        "spike": known_fit(table, lambda _: [(0.25, 0, 1e-6), (0.75, 2, 1)], (2, 1000), atoms=None),
        "atom": known_fit(table, lambda draw: normal(means[draw], 1), (2, 1000), atoms=[0]),
    }
    message = r"'spike' has a density alone, and 'atom' has atoms=\[0.0\].*ranked by CRPS"
    scores = {name: fit.score(table) for name, fit in fits.items()}
    for given, column in (
        ((fits,), "elpd"),
        ((fits, table), "log_density"),
        ((scores,), "log_density"),
    ):
        with pytest.warns(db.DataWarning, match=message):
            ranked = db.compare(*given)
        assert ranked.index.tolist() == ["atom", "spike"]
        assert ranked[column]["spike"] > ranked[column]["atom"]
        assert ranked[f"{column}_diff"].isna().all()

    with pytest.warns(db.DataWarning, match=message):
        found = db.compare(fits).crps["atom"]
    # Without a row that is not at the atom, the mean's posterior moves away from it.
    centre = np.where(table.y == 0, table.y.mean(), (table.y.sum() - table.y) / 39)
    grid, spread = (
        np.linspace(-8, 8, 16_001)[:, None],
        np.where(table.y == 0, 41 / 40, 40 / 39) ** 0.5,
    )
    cdf = 0.25 * (grid >= 0) + 0.75 * stats.norm(centre, spread).cdf(grid)
    exact = np.sum((cdf - (grid >= table.y.values)) ** 2, 0) / 1000
    assert found == pytest.approx(exact.mean(), rel=3e-3)
    assert found > 1.01 * scores["atom"].crps.mean()


def test_counts_compare_by_log_score_only_with_a_response_that_is_rounded_as_they_are():
    table = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 40)})
    counts = known_fit(table, lambda _: normal(1, 0.6), support="counts")
    rounded = known_fit(table, lambda _: normal(3, 1.7), resolution=1)
    with warnings.catch_warnings(action="error", category=db.DataWarning):
        assert db.compare({"a": counts, "b": rounded}, table[1:]).log_density_diff.notna().all()
    with pytest.warns(db.DataWarning, match="looks like counts"):
        exact = known_fit(table, lambda _: normal(3, 1.7), resolution=None)
    with pytest.warns(db.DataWarning, match="'a' has counts, and 'b' has a density alone"):
        db.compare({"a": counts, "b": exact}, table[1:])


def test_a_row_beyond_the_end_of_the_support_draws_a_warning():
    fit = known_fit(TRAIN.clip(0), lambda _: normal(0.5, 1))
    with pytest.warns(
        db.DataWarning, match=r"beyond the end of the support in 1 row \(first at row 2"
    ):
        scores = fit.score({"y": [0, 1, -1]})
    assert np.isneginf(scores.log_density).tolist() == [False, False, True]
