"""Markov chains as values: their draws, their states as named arrays, and their random keys."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array, random
from jax.extend.random import define_prng_impl
from jaxtyping import Key, UInt32
from numpy.typing import NDArray

from drbart._errors import InputError
from drbart._types import NamedArrays
from drbart._xla import is_key, once

State = TypeVar("State")
"""All that a chain's next sweep depends on, as a tree of arrays."""

Draw = TypeVar("Draw")
"""What is kept of a state."""

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Chains(Generic[State, Draw]):
    """Several chains of one length. A chain's last draw, if it has any, is of its current state."""

    seed: int
    thinning: int
    """The number of sweeps from one draw to the next."""
    sweeps: int
    """How many each chain has made, warm-up included."""
    states: list[State]
    """One for each chain, in NumPy. The list is empty until the chains start."""
    draws: list[list[Draw]]
    """By chain, and then in the order in which they were made."""
    may_pool: bool = False
    """Whether their number was left to the run, which may then add more."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and the number of draws in each."""
        return len(self.draws), len(self.draws[0])

    def last_draws(self, thinning: int, count: int) -> list[list[Draw]]:
        """Up to so many of each chain's latest draws, at a multiple of the present thinning."""
        return [own[:: -(thinning // self.thinning)][:count][::-1] for own in self.draws]

    def at(self, positions: NDArray[np.intp]) -> list[Draw]:
        """The draws at these positions, which count one chain after another."""
        each = self.shape[1]
        return [self.draws[position // each][position % each] for position in positions.tolist()]


def stack(trees: Sequence[Tree]) -> Tree:
    """One tree of NumPy arrays, with a new first axis."""
    stacked: Tree = jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
    return stacked


def unstack(tree: Tree, count: int) -> list[Tree]:
    """The first `count` entries along the first axis of every array, each as a tree in NumPy."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    return [
        jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)
    ]


def named_arrays(state: object) -> NamedArrays:
    """A state's arrays, each named by its path in the tree.

    Random keys are left out, since each sweep makes its own from the seed and its number.
    """
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(state) if not is_key(leaf)]
    arrays = {_name(path): np.asarray(leaf) for path, leaf in leaves}
    assert len(arrays) == len(leaves), "Two paths in the state give the same name."
    return arrays


def refilled(fresh: State, saved: Mapping[str, NDArray[Any]], foreign: bool = False) -> State:
    """A state laid out as `fresh` is, with the values that `named_arrays` gave for one chain.

    Saved names and shapes must match. A `foreign` state is NumPyro's, whose next version may add
    a field, which keeps its fresh value, or drop one. If it seems to do both, a field may have
    been renamed and would lose its value, so that is refused too.
    """
    wanted = named_arrays(fresh)
    unknown, missing = sorted(set(saved) - set(wanted)), sorted(set(wanted) - set(saved))
    faults = [f"has {name!r}, which is not known" for name in unknown[:1]]
    faults += [f"lacks {name!r}" for name in missing[:1]]
    if foreign and len(faults) == 1:
        faults = []
    faults += [
        f"has {name!r} with the shape {np.shape(saved[name])}, and not {array.shape}"
        for name, array in wanted.items()
        if name in saved and np.shape(saved[name]) != array.shape
    ][:1]
    if faults:
        library = "NumPyro" if foreign else "drbart"
        raise InputError(
            f"These chains were saved by another version of {library}, and cannot go on: their "
            f"state {', and '.join(faults)}. Install that version, or fit the model again without "
            "any old checkpoint. A saved fit's answers are not affected."
        )

    def refill(path: tuple[object, ...], leaf: Array) -> Array | NDArray[Any]:
        return saved[_name(path)].astype(leaf.dtype) if _name(path) in saved else leaf

    state: State = jax.tree.map_with_path(refill, fresh)
    return state


def _name(path: tuple[object, ...]) -> str:
    return "_".join(re.findall(r"[^\W_]+", jax.tree_util.keystr(path)))


# Philox is three times as fast as JAX's default generator on a CPU, and compiles sooner.
_PHILOX = "philox4x32"
_Words = UInt32[Array, "2"]


def _seed(seed: Array) -> _Words:
    return random.key_data(random.key(seed, impl=_PHILOX))


def _key(words: _Words) -> Key[Array, ""]:
    return random.wrap_key_data(words, impl=_PHILOX)


def _split(words: _Words, shape: tuple[int, ...]) -> UInt32[Array, "*shape 2"]:
    return once(lambda words: random.key_data(random.split(_key(words), shape)), words)


def _fold_in(words: _Words, index: Array | int) -> _Words:
    return once(lambda words, i: random.key_data(random.fold_in(_key(words), i)), words, index)


def _bits(words: _Words, width: int, shape: tuple[int, ...]) -> Array:
    return once(lambda words: random.bits(_key(words), shape, f"uint{width}"), words)


GENERATOR = define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, fold_in=_fold_in, random_bits=_bits, name="drbart"
)
"""Philox, with each new key stored. XLA would compile its hash again inside every use of a key."""


def chain_keys(seed: int, chains: int, stream: int = 0) -> list[Key[Array, ""]]:
    """A random key for each chain. Each `stream` is independent of the others."""
    words = (np.random.SeedSequence([seed, c, stream]).generate_state(2) for c in range(chains))
    return [random.wrap_key_data(jax.device_put(own), impl=GENERATOR) for own in words]
