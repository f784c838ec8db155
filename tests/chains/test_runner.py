import time

import jax
import numpy as np
import pytest
from jax import lax, random

from drbart._chains.progress import Progress
from drbart._chains.runner import Program, Runner, Schedule

KEYS = [random.key(chain) for chain in range(3)]
STARTS = [np.int32(1000 * chain) for chain in range(3)]


def walk(key, position, stride, start, stop, *, plan):
    def step(index, position):
        return position + stride * random.randint(random.fold_in(key, index), (), 0, plan)

    return lax.fori_loop(start, stop, step, position), stop - start


def runner(method, block, keep=lambda state, steps: (int(state), int(steps))):
    return Runner(Program(walk, abs, 100), np.int32(2), keep, block, method)


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
@pytest.mark.parametrize("block", [1, 2, 7, 500])
def test_draws_do_not_depend_on_the_method_or_the_blocks(method, block):
    reports = []
    states, draws = runner(method, block).run(KEYS, STARTS, Schedule(4, 5, 20, 3), reports.append)
    for key, start, state, kept in zip(KEYS, STARTS, states, draws, strict=True):
        steps = jax.vmap(lambda i, key=key: random.randint(random.fold_in(key, i), (), 0, 100))
        path = start + 2 * np.cumsum(steps(np.arange(4, 69)))
        assert kept == [(position, 3) for position in path[7::3]]
        assert state == path[-1]
    assert sum(reports) == 3 * 65


def test_a_failure_in_one_chain_stops_the_others():
    kept = []

    def keep(state, steps):
        kept.append(state)
        if len(kept) == 5:
            raise OSError("no room")
        time.sleep(0.001)

    with pytest.raises(OSError, match="no room"):
        runner("parallel", 1, keep).run(KEYS, STARTS, Schedule(0, 0, 10_000, 1), lambda _: None)
    assert len(kept) < 10_000


@pytest.mark.parametrize("shown", [True, False])
def test_the_bar_counts_every_announced_run_on_standard_error(capsys, shown):
    with Progress(shown) as progress:
        for sweeps in 30, 12:
            progress.expect(sweeps)
            progress.report(sweeps)
    out, err = capsys.readouterr()
    assert out == ""
    assert "42/42" in err if shown else err == ""
