"""Effective draws a second on one core, for each preset and each update of u.

The measure is the median bulk ESS of the density at the true 10%, 50% and 90% quantiles at
x = 0.1, 0.5 and 0.8, after warm-up, on the paper's simulation; then the median over data sets.
"""

import time

import arviz as az
import numpy as np
import xarray as xr
from common import pin_to_one_core, print_header, print_row

import drbart as db

AT = np.array([0.1, 0.5, 0.8])
TRUTH = db.datasets.PaperSimulation()
SWEEPS, DATA_SETS = 10_000, 3


def measure(preset, latent_update, seed):
    model, data = db.DRBART(response="y", preset=preset), TRUTH.sample(800, seed)
    settings = {"num_chains": 1, "thinning": 25, "latent_update": latent_update, "progress": False}
    warm = model.fit(data, num_warmup=2000, num_samples=25, **settings)
    start = time.perf_counter()
    fit = warm.extend(SWEEPS, progress=False)
    seconds = time.perf_counter() - start
    points = xr.DataArray(TRUTH.quantile([0.1, 0.5, 0.9], AT[:, None]), dims=("row", "level"))
    ess = float(az.ess(fit.predict({"x": AT}).pdf(points).to_dataset())["pdf"].median())
    return seconds / SWEEPS * 1e3, ess / SWEEPS * 1e3, ess / seconds


if __name__ == "__main__":
    pin_to_one_core()
    print_header("preset", "update of u", "ms a sweep", "ESS in 1,000 sweeps", "ESS a second")
    for preset in "adaptive", "paper":
        for update in "candidates", "gibbs", "slice":
            results = np.median([measure(preset, update, seed) for seed in range(DATA_SETS)], 0)
            print_row(preset, update, *(f"{value:.3g}" for value in results))
