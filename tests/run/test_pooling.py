"""When a run adds chains, on a sampler whose chains each keep an offset of their own for ever."""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from jax import random

import drbart as db
from drbart._results import mixing
from drbart._results.pool import Pool
from drbart._run.run import Run, Settings
from drbart._run.sampler import Lengths, Round, Sampler
from drbart._run.stopping import Plan, Stage

POINTS = 30


@dataclass(frozen=True)
class Stuck(Sampler):
    """A draw is a chain's offset, times `apart`, plus standard noise that its key decides."""

    apart: float
    budget: int = 10**6
    drift_until: int = 0
    rounds_left: list | None = None
    """Ctrl-C is pressed when this list, which each round shortens, is empty."""

    model = db.DRBART(response="y")
    training = SimpleNamespace(weights=None, seed_for=int, response=SimpleNamespace(counts=False))
    at = groups = None

    def better_device(self, chains):
        return "cpu"

    @property
    def lengths(self):
        return Lengths(1000, 4000, 80_000, self.budget)

    def check_room(self, *_):
        pass

    check_finite = check_room

    def start(self, seed, chains, warmup, progress):
        offsets = np.random.default_rng(seed).normal(size=(chains, POINTS))
        return [{"offset": self.apart * own} for own in offsets]

    def rounds(self, keys, states, schedule):
        def draw(key, state, sweep):
            noise = np.random.default_rng([*key, sweep]).normal(size=POINTS)
            return state["offset"] + noise + max(self.drift_until - sweep, 0) / 200

        keys = [random.key_data(key).tolist() for key in keys]
        first = schedule.start + schedule.skip
        kept = first + schedule.thinning * np.arange(1, schedule.draws + 1)
        done = schedule.start
        for sweeps in np.array_split(kept, min(2, len(kept))) if len(kept) else ():
            if self.rounds_left is not None and not (self.rounds_left and self.rounds_left.pop()):
                raise KeyboardInterrupt
            draws = [
                [draw(*chain, own) for own in sweeps] for chain in zip(keys, states, strict=True)
            ]
            yield Round(int(sweeps[-1]) - done, draws, lambda: states)
            done = int(sweeps[-1])

    def monitored(self, chains):
        return xr.Dataset()

    def write_draws(self, draws):
        return {"draws": xr.Dataset({"value": (("chain", "draw", "point"), draws)})}

    def read_draws(self, groups):
        return [list(own) for own in groups["draws"]["value"].values]

    def read_state(self, saved):
        return saved


@pytest.fixture(autouse=True)
def draws_are_the_monitored_quantiles(monkeypatch):
    def monitored(run, training):
        coords = {"chain": range(run.shape[0]), "draw": range(run.shape[1])}
        coords |= {"point": range(POINTS), "level": [0.5]}
        return xr.DataArray(np.array(run.chains.draws)[..., None], coords).to_dataset(name="q")

    monkeypatch.setattr(mixing, "monitored_quantities", monitored)
    monkeypatch.setattr("drbart._run.run.identify", lambda *_: {})


def run(sampler, chains=None, samples=None, checkpoint=None):
    """The run, its verdict and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", db.ConvergenceWarning)
        done = Run.start(sampler, Settings(None, samples, chains, None, 0, False, checkpoint))
    return done, mixing.mixing(done, None), [str(own.message) for own in caught]


def test_chains_that_mix_stay_four():
    done, found, said = run(Stuck(0))
    assert (done.shape[0], found.status, said) == (4, "converged", [])


def test_chains_are_added_until_the_error_between_them_is_a_tenth_of_the_spread():
    done, found, (warning,) = run(Stuck(0.5))
    draws = np.array(done.chains.draws)
    assert found.status == "pooled"
    assert found.rhat > 1.1
    # The truth is zero. The error of a mean of n chains is 0.5/√n, and the spread is √1.25.
    assert 20 <= done.shape[0] <= 60
    assert np.sqrt(np.mean(draws.mean((0, 1)) ** 2)) < 0.11 * np.sqrt(1.25)
    assert len(np.unique(draws[:, -1, 0])) == done.shape[0], "each chain has its own seed"
    assert 1000 <= done.shape[0] * done.shape[1] <= 2000
    assert "not the exact posterior" in warning
    assert "converged" not in warning


@pytest.mark.parametrize("given", [{"chains": 4}, {"samples": 2000}])
def test_no_chain_is_added_once_the_user_gives_a_number(given):
    done, found, _ = run(Stuck(3), **given)
    assert (done.shape[0], found.status) == (4, "unsettled")
    with pytest.warns(db.ConvergenceWarning, match="cap"):
        assert done.extend(None, False).shape[0] == 4


def test_a_pool_that_runs_out_of_budget_is_unsettled_and_extend_widens_it():
    done, found, (warning,) = run(Stuck(3, budget=20_000))
    assert found.status == "unsettled"
    assert "fit.extend()" in warning
    assert done.shape[0] * done.chains.sweeps <= 20_000 + 4 * 1000
    with pytest.warns(db.ConvergenceWarning):
        first, again = done.extend(None, False), done.extend(None, False)
    assert first.shape[0] > done.shape[0]
    np.testing.assert_array_equal(first.chains.draws, again.chains.draws)


def test_a_pool_that_is_nearly_stable_overruns_its_budget_and_no_other_does():
    start, now = Stage(4, 0, 1, 0), Stage(72, 2000, 64, 15)
    plan = Plan(start, Lengths(1000, 4000, 80_000, 140_000), may_pool=True)

    def after(halves, drift):
        found = mixing.Mixing(2.0, 80, "q", 30, 30, "quantiles", 72, Pool(0.15, halves, drift))
        return plan.after(now, found)

    assert after(0.09, 0.05) is None
    assert after(0.2, 0.05) is None
    wider, longer = after(0.12, 0.05), after(0.05, 0.12)
    assert wider.chains > now.chains == longer.chains
    assert longer.end > now.end == wider.end
    assert all(own.chains * own.end <= 1.5 * 140_000 + 4 * 1000 for own in (wider, longer))


def test_a_drift_that_all_chains_share_is_outrun_before_the_pool_is_trusted():
    done, found, _ = run(Stuck(0.5, drift_until=3000))
    assert found.status == "pooled"
    assert abs(np.median(done.chains.draws)) < 0.25


def test_a_pool_that_is_resumed_after_any_round_ends_the_same(tmp_path):
    left = [True] * 100
    whole = run(Stuck(0.5, rounds_left=left))[0]
    assert 100 - len(left) > 4
    for rounds in range(1, 100 - len(left)):
        path = tmp_path / str(rounds)
        (warning,) = run(Stuck(0.5, rounds_left=[True] * rounds), checkpoint=path)[2]
        assert "interrupted" in warning
        rest = [True] * (100 - len(left) - rounds + 1)  # Too few to start again.
        resumed = run(Stuck(0.5, rounds_left=rest), checkpoint=path)[0]
        np.testing.assert_array_equal(resumed.chains.draws, whole.chains.draws)


def test_a_pool_is_judged_in_widths_of_the_band_and_fails_on_what_never_moves():
    draws = np.random.default_rng(0).normal(size=(8, 4000, 1))
    width = 2 * 1.96
    assert Pool.of([draws]).stable
    assert Pool.of([draws + 0.2 * (np.arange(8) < 4)[:, None, None]]).halves == pytest.approx(
        0.2 / width, abs=0.01
    )
    late = Pool.of([draws, draws + 0.6 * (np.arange(4000) >= 2000)[:, None]])
    assert late.drift == pytest.approx(0.6 / width, abs=0.015)
    assert late.drifts
    assert not late.stable
    assert not Pool.of([draws, np.ones_like(draws)]).stable


def test_on_a_gpu_a_pool_takes_all_its_chains_in_one_batch():
    start, now = Stage(4, 0, 1, 0), Stage(4, 2000, 4, 250)
    found = mixing.Mixing(2.0, 8, "q", 30, 30, "quantiles", 4, Pool(0.3, 0.3, 0.05))
    plans = (
        Plan(start, Lengths(1000, 4000, 80_000, 140_000), True, lambda chains, at=at: chains >= at)
        for at in (68, 69)
    )
    assert [plan.after(now, found).chains for plan in plans] == [72, 12]
