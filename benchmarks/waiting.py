"""What a user waits for around sampling, and the size of a saved fit, at 800 rows."""

import tempfile
import time
from pathlib import Path

import jax
from common import print_header, print_row

import drbart as db

SIMULATION = db.datasets.PaperSimulation()
compiling = []


def listen(event, seconds, **_):
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        compiling.append(seconds)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    return function(*args, **kwargs), f"{time.perf_counter() - start:.1f} s"


def main():
    jax.monitoring.register_event_duration_secs_listener(listen)
    names = "first fit of one sweep", "compilations in a second fit", "score 1,000 rows", "file"
    print_header("preset", *names)
    for preset in "adaptive", "paper":
        model, data = db.DRBART(response="y", preset=preset), SIMULATION.sample(800, seed=0)
        _, first = timed(model.fit, data, num_warmup=0, num_samples=1, progress=False)
        compiling.clear()
        # A default fit keeps at most 2,000 draws.
        largest = model.fit(data, num_samples=2500, thinning=5, progress=False)
        fit = model.fit(data[:750], num_samples=250, progress=False)
        second = len(compiling)
        _, scoring = timed(fit.score, SIMULATION.sample(1000, seed=1))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "fit.nc")
            largest.save(path)
            print_row(preset, first, second, scoring, f"{path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
