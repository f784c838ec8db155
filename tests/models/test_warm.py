"""Chains that first settle on a subsample, in tables that count as large here."""

import jax
import numpy as np
import pytest

import drbart as db
from drbart._drbart import start as warm
from drbart._drbart.steps.latent import refreshed

DATA = db.datasets.PaperSimulation().sample(1000, seed=0)
ONE_SWEEP = {"num_warmup": 0, "num_samples": 1, "num_chains": 2, "progress": False}


@pytest.fixture(autouse=True)
def _large(monkeypatch):
    monkeypatch.setattr(warm, "_SIZES", (256,))
    monkeypatch.setattr(warm, "_LEAST_ROWS", 1000)


@pytest.fixture
def started(monkeypatch):
    """Fits one sweep from where a warm-up of 500 would begin. Also gives those states."""
    starts = []

    def warm_states(*given):
        starts[:] = warm.warm_states(*given[:-2], 500, given[-1])
        return starts

    def fit(model, table):
        with monkeypatch.context() as patch:
            patch.setattr("drbart._drbart.sampler.warm_states", warm_states)
            return model.fit(table, **ONE_SWEEP), starts

    return fit


def check_running_values(fit, states, rows):
    for state in states:
        anew = jax.jit(refreshed)(state, fit._posterior.sampler.context)
        for running, fresh in zip(state.by_row.fitted, anew.by_row.fitted, strict=True):
            np.testing.assert_allclose(running[:rows], fresh[:rows], rtol=2e-4, atol=1e-5)


@pytest.mark.release
def test_one_sweep_from_a_warm_start_already_fits_rows_that_it_had_not_seen(started):
    model = db.DRBART(response="y")
    fit, states = started(model, DATA)
    check_running_values(fit, states, len(DATA))
    assert not np.array_equal(*(state.terms["location"].heaps.value for state in states))
    truth = np.log(db.datasets.PaperSimulation().pdf(DATA.y, DATA.x)).mean()
    warmed, cold = (
        own.score(DATA).log_density.mean() for own in (fit, model.fit(DATA, **ONE_SWEEP))
    )
    assert truth - warmed < 0.15 < truth - cold


@pytest.mark.release
@pytest.mark.parametrize(
    "settings",
    [
        {"location": db.Forest(soft=True, trees=10), "tilt": False, "resolution": 0.5},
        {"location": db.Forest(latent=False), "scale": db.Constant()},
        {"location": db.Forest() + db.Linear("x"), "scale": db.Linear("x")},
    ],
)
def test_what_was_learned_of_categories_carries_over(started, settings):
    group = np.arange(len(DATA)) % 5
    y = np.round(2 * DATA.y + 20 * (group % 2)) / 2
    table = DATA.assign(group=np.array(list("abcde"))[group], y=y)
    fit, states = started(db.DRBART(response="y", **settings), table)
    check_running_values(fit, states, len(DATA))
    for state in states:
        _, response, (residual, _), *_ = state.by_row
        assert residual[: len(DATA)].std() < 0.3 * response[: len(DATA)].std()


@pytest.mark.slow
def test_outliers_are_in_every_subsample():
    table = DATA.assign(y=np.where(DATA.index == 700, 1e4, DATA.y))
    problem = db.DRBART(response="y").fit(table, **ONE_SWEEP)._posterior.sampler.problem
    for seed in range(5):
        ((rows, sweeps),) = warm._subsamples(problem, 500, seed)
        assert (len(set(rows)), sweeps, 700 in rows) == (256, 488, True)
