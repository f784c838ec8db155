"""The rule for when to stop, on chains whose draws are the numbers of their sweeps."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import drbart as db
from drbart._chains.progress import Progress
from drbart._fit import convergence


@dataclass(frozen=True)
class Counter:
    chains: int
    agree_after: float
    thinning: int = 1
    sweeps: int = 0
    kept: tuple = ()

    @property
    def shape(self):
        return self.chains, len(self.kept)

    def advance(self, skip, draws, progress):
        new = self.sweeps + skip + self.thinning * np.arange(1, draws + 1)
        return replace(self, sweeps=int(new[-1]), kept=(*self.kept, *new))

    def thinned(self, thinning, draws):
        kept = self.kept[:: -(thinning // self.thinning)][:draws][::-1]
        return replace(self, thinning=thinning, kept=kept)


@pytest.fixture(autouse=True)
def quantiles_that_agree_in_the_end(monkeypatch):
    def monitored(run, training):
        values = np.random.default_rng(run.sweeps).normal(size=(*run.shape, 2, 1))
        if run.sweeps < run.agree_after:
            values[:, :, 1, 0] += np.linspace(0, 5, run.shape[1])
        coords = {"chain": range(run.chains), "draw": range(run.shape[1]), "point": [0, 1]}
        return xr.DataArray(values, {**coords, "level": [0.95]})

    monkeypatch.setattr(convergence, "monitored_quantiles", monitored)


@pytest.mark.parametrize("chains", [1, 3, 4, 7])
@pytest.mark.parametrize(("needed", "warmup"), [(0, 1000), (30_000, 0), (90_000, 50_000)])
def test_it_stops_soon_after_convergence_with_a_bounded_even_sample(chains, needed, warmup):
    with warnings.catch_warnings():
        warnings.simplefilter("error", db.ConvergenceWarning)
        run = convergence.run_until_converged(
            Counter(chains, needed), None, warmup, 10**6, Progress(False)
        )
    assert needed <= run.sweeps <= 1.8 * max(needed, 5000)
    assert 1000 <= chains * len(run.kept) <= 2000
    assert set(np.diff(run.kept)) == {run.thinning}
    assert run.kept[-1] == run.sweeps
    assert run.kept[0] > max(warmup, 0.24 * run.sweeps)


def test_a_chosen_thinning_still_discards_a_quarter():
    run = convergence.run_until_converged(Counter(4, 0, 100), None, 0, 10**6, Progress(False))
    assert (len(run.kept), run.thinning) == (250, 100)
    assert run.kept[0] > 0.24 * run.sweeps


def test_at_the_cap_one_warning_says_what_and_what_to_do():
    with pytest.warns(db.ConvergenceWarning) as caught:
        run = convergence.run_until_converged(Counter(4, np.inf), None, 0, 20_000, Progress(False))
    (warning,) = caught
    assert 19_900 < run.sweeps <= 20_000
    assert all(part in str(warning.message) for part in ("1 of the 2", "point 1", "fit.extend()"))
    assert warning.filename == __file__


def test_the_cap_falls_as_rows_grow():
    caps = [convergence.sweep_cap(rows) for rows in (1000, 10_000, 10**6, 10**8)]
    assert caps == sorted(set(caps), reverse=True)
    assert caps[-1] >= 1000
