"""Both ways to carry out a schedule, on random walks."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax import lax, random

from drbart._run import stepwise
from drbart._run.compiled import Runner
from drbart._run.devices import in_step
from drbart._run.progress import Progress
from drbart._run.sampler import Schedule

KEYS = [random.key(chain) for chain in range(3)]
STARTS = [np.int32(1000 * chain) for chain in range(3)]


def walk(key, position, stride, start, stop):
    def step(index, position):
        return position + stride * random.randint(random.fold_in(key, index), (), 0, 100)

    return lax.fori_loop(start, stop, step, position), stop - start


def run(method, block, schedule, keep=lambda state, steps: (int(state), int(steps))):
    return Runner(walk, np.int32(2), keep, block, method).rounds(KEYS, STARTS, schedule)


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
@pytest.mark.parametrize("block", [1, 2, 7, 500])
def test_draws_do_not_depend_on_the_method_or_the_blocks(method, block):
    rounds = list(run(method, block, Schedule(4, 5, 20, 3)))
    made = np.cumsum([own.sweeps for own in rounds])
    assert made[-1] == 65
    assert [own.states is not None for own in rounds] == list((made <= 5) | (made % 3 == 2))
    for chain, (key, start) in enumerate(zip(KEYS, STARTS, strict=True)):
        steps = jax.vmap(lambda i, key=key: random.randint(random.fold_in(key, i), (), 0, 100))
        path = start + 2 * np.cumsum(steps(np.arange(4, 69)))
        assert [draw for own in rounds for draw in own.draws[chain]] == [(p, 3) for p in path[7::3]]
        for own, count in zip(rounds, made, strict=True):
            assert own.states is None or own.states()[chain] == path[count - 1]


class Counter(NamedTuple):
    """A stepper whose state is the sum of its sweeps' numbers. It diverges in sweeps 5 and 13."""

    block: int
    foreign: bool = False

    def start(self, key):
        return {"total": np.int64(0)}

    def advance(self, key, state, start, stop):
        assert 0 < stop - start <= self.block
        state = {"total": state["total"] + sum(range(start, stop))}
        return state, stepwise.Record(
            state, {"diverging": np.isin([5, 13], range(start, stop)).any()}
        )


@pytest.mark.parametrize("block", [1, 2, 500])
def test_a_stepper_goes_on_from_its_saved_state_and_reports_every_divergence_after_warm_up(block):
    saved = [{"total": np.int64(1000)}]
    rounds = list(stepwise.rounds(Counter(block), KEYS[:1], saved, Schedule(4, 5, 3, 3)))
    draws = [draw for own in rounds for draw in own.draws[0]]
    assert [own.values["total"] for own in draws] == [1000 + sum(range(4, n)) for n in (12, 15, 18)]
    assert [own.stats["diverging"] for own in draws] == [False, True, False]
    made = np.cumsum([own.sweeps for own in rounds])
    assert [own.states is not None for own in rounds] == list((made <= 5) | (made % 3 == 2))
    assert rounds[-1].states() == [draws[-1].values]


def test_a_failure_in_one_thread_is_raised_and_stops_the_others():
    made = []

    def count(fails_at):
        for index in range(10_000):
            if index == fails_at:
                raise OSError("no room")
            made.append(index)
            yield index

    with pytest.raises(OSError, match="no room"):
        list(in_step([count(None), count(5), count(None)]))
    assert max(made) <= 6


@pytest.mark.parametrize("shown", [True, False])
def test_the_bar_counts_every_announced_run_on_standard_error(capsys, shown):
    with Progress(shown) as progress:
        for sweeps in 30, 12:
            progress.expect(sweeps)
            progress.report(sweeps)
    out, err = capsys.readouterr()
    assert out == ""
    assert "42/42" in err if shown else err == ""
