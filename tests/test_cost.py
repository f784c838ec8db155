"""The cost of the default sweep on one tile of rows, counted and not timed.

A change that is meant to cost more raises a budget here, after it has been timed by the benchmarks.
"""

import re

import pytest
from jax.extend.core import jaxprs_in_params

from drbart._run import compiled as runner

# About 15% above what they are.
VALUES, FLOPS, BYTES = 13.7e6, 0.94e6, 6.7e6


class Captured(Exception):
    """Ends a fit at its first call of the sampler."""


@pytest.fixture(scope="module")
def traced(fit):
    """The program that a fit on a CPU runs. The fixture `fit` has already compiled it."""

    def capturing(*how):
        def call(*given):
            raise Captured(runner.SMALL_CHAIN.fused.trace(*how[:2], *given))

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "compiled", capturing)
        with pytest.raises(Captured) as caught:
            fit.extend(10, progress=False)
    return caught.value.args[0]


def values_touched(jaxpr):
    """How many numbers its operations compute. A loop of unknown length counts as one turn."""
    total = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if inner:
            total += equation.params.get("length", 1) * sum(map(values_touched, inner))
        elif name == "dynamic_update_slice":
            total += equation.invars[1].aval.size
        else:
            arrays = equation.invars if name.startswith("reduce") else equation.outvars
            total += max((array.aval.size for array in arrays), default=0)
    return total


def test_a_sweep_asks_for_no_more_work_than_its_budget(traced):
    assert VALUES / 2 < values_touched(traced.jaxpr) < VALUES


def test_xla_makes_it_one_piece_of_machine_code_and_repeats_little(traced):
    program = traced.lower().compile()
    entry = program.as_text().partition("\nENTRY")[2]
    assert len(re.findall(r' call\(.*xla_cpu_small_call="true"', entry)) == 1
    assert not re.search(r" (while|fusion)\(", entry)
    # XLA counts each loop's body once, but with every copy that it made of a computation.
    cost = program.cost_analysis()
    assert FLOPS / 2 < cost["flops"] < FLOPS
    assert BYTES / 2 < cost["bytes accessed"] < BYTES
