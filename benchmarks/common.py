"""What the benchmarks share: the reference data, measures and Markdown tables."""

import os
import sys
import time
from pathlib import Path

import numpy as np

DATA = Path(os.environ.get("DRBART_BENCHMARK_DATA", Path(__file__).parents[2] / "shared" / "data"))


def data_folder(name: str) -> Path:
    if not (DATA / name).is_dir():
        sys.exit(f"Skipped: there is no {DATA / name}. Set DRBART_BENCHMARK_DATA to its parent.")
    return DATA / name


def pin_to_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def timed(function, *args, **kwargs):
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def sweep_seconds(fit, sweeps: int) -> float:
    """Of one sweep of all its chains. `sweeps` is a multiple of the fit's thinning."""
    return timed(fit.extend, sweeps, progress=False)[1] / sweeps


def log_density(fit, rows, draws: int | None = None) -> np.ndarray:
    """Of the pooled predictive at each row's own response, which is the column y."""
    import xarray as xr  # The environment of rivals.py has none.

    pooled = fit.predict(rows, draws=draws).pooled()
    return pooled.logpdf(xr.DataArray(rows.y.to_numpy(), dims="row")).values


def log_ratios(fit, truth, seed: int, rows: int = 4000, draws: int | None = None) -> np.ndarray:
    """Of the true density to the fit's, at fresh rows."""
    fresh = truth.sample(rows, 10_000 + seed)
    return np.log(truth.pdf(fresh.y, fresh.x)) - log_density(fit, fresh, draws)


def divergence(fit, truth, seed: int, **sizes) -> float:
    """KL divergence from the truth."""
    return log_ratios(fit, truth, seed, **sizes).mean()


def mean_and_error(values, digits: int = 3) -> str:
    values = np.asarray(values, float)
    if len(values) == 1:
        return f"{values[0]:.{digits}f}"
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def fixed_length(sweeps: int | None) -> dict[str, int]:
    """Arguments of `fit` for chains this long that keep up to 250 draws each, after a warm-up of
    at least a quarter; none for a default fit."""
    if sweeps is None:
        return {}
    thinning = max(3 * sweeps // 1000, 1)
    kept = min(250 * thinning, 3 * sweeps // 4)
    return {"num_warmup": sweeps - kept, "num_samples": kept, "thinning": thinning}
