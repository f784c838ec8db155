"""The rule for when to stop, on chains whose draws are the numbers of their sweeps."""

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import drbart as db
from drbart._results import mixing
from drbart._run.run import Run, Settings
from drbart._run.sampler import Lengths, Round, Sampler
from drbart._run.stopping import falling_cap


@dataclass(frozen=True)
class Counter(Sampler):
    agree_after: float
    """The sweeps that the monitored quantiles need."""
    cap: int = 10**6
    slope_agrees_after: float | None = None
    """If given, a coefficient is monitored too."""
    weighted_agree_after: float | None = None
    """If given, there are weights, and the quantiles need these sweeps once they are applied."""
    finished_at: list | None = None
    stop_at: float = np.inf
    """Ctrl-C is pressed when a stage is about to begin from this sweep or a later one."""

    model = db.DRBART(response="y")
    at = groups = None

    def better_device(self, chains):
        return "cpu"

    @property
    def training(self):
        weights = None if self.weighted_agree_after is None else np.ones(10)
        return SimpleNamespace(
            weights=weights, seed_for=int, response=SimpleNamespace(counts=False)
        )

    @property
    def lengths(self):
        return Lengths(1000, 4000, self.cap)

    def check_room(self, *_):
        pass

    check_finite = check_room

    def start(self, seed, chains, warmup, progress):
        return [{"sweeps": np.int64(0)}] * chains

    def rounds(self, keys, states, schedule):
        assert all(state["sweeps"] == schedule.start for state in states)
        if schedule.start >= self.stop_at:
            raise KeyboardInterrupt
        first, end = schedule.start + schedule.skip, schedule.start + schedule.sweeps
        draws = list(range(first + schedule.thinning, end + 1, schedule.thinning))
        states = [{"sweeps": np.int64(end)}] * len(keys)
        yield Round(schedule.sweeps, [draws] * len(keys), lambda: states)

    def monitored(self, chains):
        if self.slope_agrees_after is None:
            return xr.Dataset()
        values = noise(chains, self.slope_agrees_after)
        return xr.Dataset({"slope": (("chain", "draw", "term"), values)}, {"term": ["age", "year"]})

    def finish(self, chains, progress):
        if self.weighted_agree_after is None:
            return self
        self.finished_at.append(chains.sweeps)
        return replace(self, agree_after=self.weighted_agree_after)

    def write_draws(self, draws):
        return {"draws": xr.Dataset({"sweep": (("chain", "draw"), draws)})}

    def read_draws(self, groups):
        return groups["draws"]["sweep"].values.tolist()

    def read_state(self, saved):
        return saved


def noise(chains, agree_after):
    """(chain, draw, 2): independent draws, of which the second drifts until its time has come."""
    values = np.random.default_rng(chains.sweeps).normal(size=(*chains.shape, 2))
    if chains.sweeps < agree_after:
        values[:, :, 1] += np.linspace(0, 5, chains.shape[1])
    return values


def converge(sampler, warmup=1000, chains=4, thinning=None, checkpoint=None):
    return Run.start(sampler, Settings(warmup, None, chains, thinning, 0, False, checkpoint))


@pytest.fixture(autouse=True)
def quantiles_that_agree_in_the_end(monkeypatch):
    def monitored(run, training):
        values = noise(run.chains, run.sampler.agree_after)[..., None]
        coords = {"chain": range(run.shape[0]), "draw": range(run.shape[1]), "point": [0, 1]}
        return xr.DataArray(values, {**coords, "level": [0.95]}).to_dataset(name="quantile")

    monkeypatch.setattr(mixing, "monitored_quantities", monitored)
    monkeypatch.setattr("drbart._run.run.identify", lambda *_: {})


@pytest.mark.parametrize("count", [1, 3, 4, 7])
@pytest.mark.parametrize(("needed", "warmup"), [(0, 1000), (30_000, 0), (90_000, 50_000)])
def test_it_stops_soon_after_convergence_with_a_bounded_even_sample(count, needed, warmup):
    with warnings.catch_warnings():
        warnings.simplefilter("error", db.ConvergenceWarning)
        chains = converge(Counter(needed), warmup, count).chains
    kept = chains.draws[0]
    assert needed <= chains.sweeps <= 1.8 * max(needed, 5000)
    assert 1000 <= count * len(kept) <= 2000
    assert set(np.diff(kept)) == {chains.thinning}
    assert kept[-1] == chains.sweeps
    assert kept[0] > max(warmup, 0.24 * chains.sweeps)


def test_a_run_that_is_resumed_after_any_stage_ends_the_same(tmp_path):
    whole, sweeps = converge(Counter(12_000)).chains, 0
    while 1.4 * sweeps < whole.sweeps:
        path = tmp_path / str(sweeps)
        with pytest.warns(db.ConvergenceWarning, match="interrupted"):
            sweeps = converge(Counter(12_000, stop_at=sweeps + 1), checkpoint=path).chains.sweeps
        assert converge(Counter(12_000), checkpoint=path).chains == whole
    assert len(list(tmp_path.iterdir())) > 2


def test_a_chosen_thinning_still_discards_a_quarter():
    chains = converge(Counter(0), 0, thinning=100).chains
    assert (chains.shape[1], chains.thinning) == (250, 100)
    assert chains.draws[0][0] > 0.24 * chains.sweeps


def test_at_the_cap_one_warning_says_what_and_what_to_do():
    with pytest.warns(db.ConvergenceWarning) as caught:
        run = converge(Counter(np.inf, cap=20_000), 0)
    (warning,) = caught
    assert 19_900 < run.chains.sweeps <= 20_000
    parts = "1 of the 2 monitored quantiles", "95% quantile at point 1", "fit.extend()"
    assert all(part in str(warning.message) for part in parts)
    assert warning.filename == __file__


def test_what_the_sampler_monitors_must_converge_too():
    with pytest.warns(db.ConvergenceWarning, match=r"1 of the 4 .*quantities.*\(slope\[year\]\)"):
        capped = converge(Counter(0, cap=8000, slope_agrees_after=12_000))
    assert not mixing.mixing(capped, None).converged
    longer = capped.extend(None, False)
    assert longer.chains.sweeps >= 12_000
    assert mixing.mixing(longer, None).converged


def test_the_cap_falls_as_rows_grow():
    caps = [falling_cap(80_000, rows) for rows in (1000, 10_000, 10**6, 10**8)]
    assert caps == sorted(set(caps), reverse=True)
    assert caps[-1] >= 1000


def test_the_chains_must_also_agree_after_a_last_step_that_is_made_only_once_they_agree():
    finished = []
    run = converge(Counter(20_000, weighted_agree_after=50_000, finished_at=finished))
    assert run.sampler.agree_after == 50_000 <= run.chains.sweeps == finished[-1]
    assert 20_000 <= finished[0] < 50_000
