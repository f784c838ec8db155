"""One timed fit of the default model, by this or any earlier release."""

import time
import warnings

import drbart as db


def default_fit(train, seed, **settings):
    """The fit, how it ended, and the CPU seconds that it took without compiling."""
    model = db.DRBART(response="y")
    short = model.fit(train, num_warmup=0, num_samples=8, progress=False)
    short.predict(train[:16]).quantile([0.05, 0.5, 0.95])
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", db.ConvergenceWarning)
        fit = model.fit(train, seed=seed, progress=False, **settings)
    seconds = time.process_time() - start
    if hasattr(fit, "diagnose"):
        return fit, fit.diagnose().status, seconds
    # The first release has no verdicts, and judges no run of a fixed length.
    capped = any(own.category is db.ConvergenceWarning for own in caught)
    return fit, "" if settings else "at its cap" if capped else "converged", seconds
