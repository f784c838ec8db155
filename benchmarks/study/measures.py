"""One replicate: a fit to one data set, and how near it is to the truth."""

import warnings

import arviz as az
import numpy as np
from common import divergence, fixed_length, timed

import drbart as db
from study.design import AT

POOLED_DRAWS = 250
"""For the KL divergence, which is therefore a little high. All else uses every draw."""


def true_region(truth, x):
    """200 evenly spaced values of y, less those outside the true 95% highest-density region."""
    quantiles = truth.quantile((np.arange(4000) + 0.5) / 4000, x)
    heights = truth.pdf(quantiles, x)
    level = np.quantile(heights, 0.05)
    grid = np.linspace(*quantiles[heights >= level][[0, -1]], 200)
    return grid[truth.pdf(grid, x) >= level]


def wasserstein(pooled, truth, x):
    """The area between the two distribution functions, with points wherever either has mass."""
    levels = np.r_[1e-5, 1e-4, 1e-3, np.linspace(0.01, 0.99, 9), 1 - 1e-3, 1 - 1e-4, 1 - 1e-5]
    knots = np.union1d(truth.quantile(levels, x), pooled.quantile(levels))
    grid = np.unique(np.linspace(knots[:-1], knots[1:], 12))
    return np.trapezoid(abs(pooled.cdf(grid).values[0] - truth.cdf(grid, x)), grid)


def predictive_coverage(pooled, truth, x):
    """The true probability of the predicted 95% highest-density region."""
    return np.nansum(np.diff(truth.cdf(pooled.hdr(0.95).values, x)))


def points_held(curves, truth, x):
    """The share of the true region at which a band holds the true density."""
    density = truth.pdf(curves["y"], x)
    held = (curves["lower"] <= density) & (density <= curves["upper"])
    return held[density >= truth.pdf(true_region(truth, x), x).min()].mean()


def at_one_x(pred, truth, x):
    grid = true_region(truth, x)
    draws, density = pred.pdf(grid).isel(row=0), truth.pdf(grid, x)
    found = {"error": wasserstein(pred.pooled(), truth, x)}
    found["predictive"] = predictive_coverage(pred.pooled(), truth, x)
    for kind, along in ("pointwise", None), ("simultaneous", "y"):
        band = db.band(draws, simultaneous=along)
        found[kind] = ((band.lower <= density) & (density <= band.upper)).all()
        found[f"{kind} width"] = (band.upper - band.lower).mean()
    shown = db.band(pred.pdf(np.linspace(*truth.quantile([0.002, 0.9999], x), 150)).isel(row=0))
    curves = {name: shown[name].values.tolist() for name in ("y", "estimate", "lower", "upper")}
    found["points"] = points_held(curves, truth, x)
    return {name: float(value) for name, value in found.items()} | {"curves": curves}


def replicate(model, truth, rows, seed, sweeps):
    """As plain JSON. A fit that is refused is a result too."""
    data, run = truth.sample(rows, seed), fixed_length(sweeps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", db.ConvergenceWarning)
        try:
            fit, seconds = timed(model.fit, data, seed=seed, progress=False, **run)
        except db.InputError as error:
            return {"failure": str(error)}
    others = dict.fromkeys(data.columns.drop(["x", "y"]), 0.5)
    return {
        "seconds": seconds,
        "rhat": float(az.rhat(fit.idata)["conditional_quantile"].max()),
        "divergence": float(divergence(fit, truth, seed, draws=POOLED_DRAWS)),
        "at": [at_one_x(fit.predict({"x": [x], **others}), truth, x) for x in AT],
    }
