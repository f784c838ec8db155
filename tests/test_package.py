import subprocess
import sys

import jax.numpy as jnp
import pytest
from jax import lax

import drbart as db
from drbart import _jit


def test_importing_is_light_and_changes_no_setting():
    script = """
import os, sys
environment = dict(os.environ)
import drbart
import drbart._cli
assert not {"jax", "pandas", "xarray", "arviz", "matplotlib"} & set(sys.modules)
assert dict(os.environ) == environment
import jax
flags, environment = dict(jax.config.values), dict(os.environ)
str(drbart.DRBART(response="y"))
assert dict(jax.config.values) == flags and dict(os.environ) == environment
print("unchanged")
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "unchanged\n"


def test_every_public_name_is_there_and_documented():
    assert all(getattr(db, name).__doc__ for name in db.__all__)
    assert issubclass(db.InputError, ValueError)


def test_a_jax_that_refuses_the_fast_path_warns_and_still_works(monkeypatch):
    monkeypatch.setitem(_jit._CPU_OPTIONS, "xla_cpu_option_of_the_future", True)
    with pytest.warns(RuntimeWarning, match="slower"):
        assert _jit.fused_jit(lambda x: x + 1)(jnp.ones(())) == 2


def test_an_argument_that_only_dead_code_reads_does_not_abort_python():
    def double(value, unused, turns):
        return lax.fori_loop(0, turns, lambda _, value: (2 * value, unused[:1])[0], value)

    assert _jit.fused_jit(double)(jnp.ones(()), jnp.ones(3), jnp.int32(3)) == 8


@pytest.mark.parametrize("module", ["_baselines.drgp", "_results.numpyro", "numpyro"])
def test_numpyro_is_whole_when_arviz_was_imported_first(module):
    script = f"""
import arviz, drbart.{module}, sys
for name, module in list(sys.modules.items()):
    parent, _, child = name.rpartition(".")
    assert not name.startswith("numpyro.") or hasattr(sys.modules[parent], child), name
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
