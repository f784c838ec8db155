"""DR-BART's groups of a saved fit, other than its draws, and how those of every format are read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Shaped

from drbart._data.linear import least_squares
from drbart._data.schema import Schema
from drbart._data.ties import trimmed_range
from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.problem import Problem, Structure
from drbart._drbart.start import start_state, with_places
from drbart._drbart.state import RowState, State
from drbart._errors import DataWarning, warn
from drbart._results.arrays import from_dataset, to_dataset
from drbart._run.chains import Chains
from drbart._trees.heap import LATENT

_CONSTANTS = "_constants"


def problem_groups(problem: Problem) -> dict[str, xr.Dataset]:
    """What was learned from the table before sampling: the schema, and the terms' constants."""
    constants = {
        term.slot.name + _CONSTANTS: to_dataset(term.constants)
        for term in problem.terms
        if term.constants
    }
    return {"schema": xr.Dataset(problem.schema.to_variables()), **constants}


def read_problem(
    structure: Structure, training: Training, groups: Mapping[str, xr.Dataset]
) -> Problem:
    """Undo `problem_groups`."""
    arrays = from_dataset(groups["schema"])
    if not is_adjustable(groups):
        training = _with_repeated_rows(training)
        arrays["residual_spread"] = np.array(_first_residual_spread(structure, training))
    constants = {
        name.removesuffix(_CONSTANTS): from_dataset(group)
        for name, group in groups.items()
        if name.endswith(_CONSTANTS)
    }
    return Problem.restore(
        structure, training, Schema.from_arrays(training.codebook, arrays), constants
    )


def chain_state(
    chains: Chains[State, Draw], rows: int, latent_update: str, adjustable: bool
) -> xr.Dataset:
    """The part of each chain's last state that its last draw does not hold."""
    each = [_saved_by_row(state.by_row) for state in chains.states]
    variables: dict[str, Any] = {
        name: (("chain", "row"), np.stack([chain[name][:rows] for chain in each]))
        for name in each[0]
    }
    variables |= {
        "seed": np.uint64(chains.seed),
        "sweeps": chains.sweeps,
        "thinning": chains.thinning,
        "adjustable": np.uint8(adjustable),
        "may_pool": np.uint8(chains.may_pool),
    }
    return xr.Dataset(variables, attrs={"latent_update": latent_update})


def read_chains(
    problem: Problem, draws: list[list[Draw]], saved: xr.Dataset
) -> Chains[State, Draw]:
    """Undo `chain_state`."""
    states = [_last_state(problem, own[-1], saved.isel(chain=k)) for k, own in enumerate(draws)]
    seed, sweeps, thinning = (int(saved[name]) for name in ("seed", "sweeps", "thinning"))
    return Chains(seed, thinning, sweeps, states, draws, bool(saved.get("may_pool", False)))


def is_adjustable(groups: Mapping[str, xr.Dataset]) -> bool:
    """False for a fit from the first release, which had no adjustments and must gain none."""
    return bool(groups["chain_state"].get("adjustable", False))


def _saved_by_row(state: RowState) -> dict[str, Shaped[np.ndarray, "row"]]:
    """Views of a state's arrays, under their names in a file, where the precision is `weight`."""
    arrays = np.asarray(state.bins)[LATENT], state.response, *state.fitted
    names = "latent", "response", "residual", "weight"
    saved = {name: np.asarray(array) for name, array in zip(names, arrays, strict=True)}
    return saved if state.part is None else saved | {"part": np.asarray(state.part)}


def _last_state(problem: Problem, draw: Draw, saved: xr.Dataset) -> State:
    """The padding rows, which affect nothing, start afresh."""
    layout = problem.layout
    state: State = jax.tree.map(np.array, start_state(problem, np.random.default_rng(0)))
    for name, values in _saved_by_row(state.by_row).items():
        values[: saved.sizes["row"]] = saved[name].values
    if state.places is not None:
        state = with_places(state, draw.parameters["places"], problem.data)
    return state._replace(
        terms={term.slot.name: term.restore(draw, layout) for term in problem.sampled},
        log_widths=layout.as_real(draw.parameters["log_widths"]),
    )


def _with_repeated_rows(training: Training) -> Training:
    """The rows of a weighted fit of the first release, which had a copy for each unit of weight."""
    if training.copies is None:
        return training
    if (training.copies != 1).any():
        warn(
            "This fit was saved by an earlier drbart, which treated survey weights as copies of "
            "rows. Its densities are too spiky, its bands too narrow, and leave-one-out flatters "
            "it. It opens and extends as it was, but fit the model again: fit.model.fit(data).",
            DataWarning,
        )
    rows = np.repeat(np.arange(len(training)), training.copies)
    return replace(
        training,
        response=training.response[rows],
        covariates=training.covariates[rows],
        index=training.index[rows],
        weights=None,
        copies=None,
    )


def _first_residual_spread(structure: Structure, training: Training) -> float:
    """The spread that sized the bandwidth's prior in the first release, which did not save it."""
    lower, upper = map(
        training.transform.forward, (training.response.lower, training.response.upper)
    )
    lower = np.where(np.isfinite(lower), lower, upper)
    values = lower / 2 + np.where(np.isfinite(upper), upper, lower) / 2
    values = np.where(np.isfinite(values), values, np.median(values[np.isfinite(values)]))
    if structure.trimmed:
        values = values.clip(*trimmed_range(values))
    return least_squares(training.codebook, training.covariates, values).spread
