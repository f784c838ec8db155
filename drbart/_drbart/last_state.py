"""A chain's last state, from its last draw and the little that a saved fit holds for each row."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from drbart._drbart.draws import FOREST_PARAMETERS, Draw
from drbart._drbart.problem import Problem, size_of
from drbart._drbart.start import start_state
from drbart._sampler.state import State
from drbart._spec.drbart import forests
from drbart._trees.heap import LATENT, NO_SPLIT
from drbart._trees.packed import unpack


def by_row(state: State) -> dict[str, Any]:
    return {"latent": state.bins[LATENT], "response": state.response, **state.fitted._asdict()}


def last_state(problem: Problem, draw: Draw, saved: xr.Dataset) -> State:
    """Padding rows, which affect nothing, start afresh."""
    state = jax.tree.map(np.array, start_state(problem, np.random.default_rng(0)))
    for name, values in by_row(state).items():
        values[: saved.sizes["row"]] = saved[name].values

    def parameter(name: str) -> Any:
        return problem.as_real(draw.parameters[name])

    changes = {name: parameter(name) for name in ("base_variance", "log_widths")}
    if (categories := problem.rows.categories) is not None:
        places = changes["places"] = draw.parameters["places"]
        state.bins[categories.columns] = places[:, categories.level].swapaxes(0, 1)
    for role, forest in forests(problem.model).items():
        nodes, ensemble = draw.forests[role], getattr(state, role)
        nodes = nodes._replace(value=problem.as_real(nodes.value))
        used = nodes.feature[nodes.feature != NO_SPLIT]
        changes[role] = ensemble._replace(
            heaps=jax.device_get(unpack(nodes, *size_of(forest))),
            splits=np.bincount(used, minlength=len(ensemble.splits)).astype(np.int32),
            **{name: parameter(f"{role}_{name}") for name in FOREST_PARAMETERS},
        )
        if forest.soft:
            gates = problem.gates(draw.parameters[f"{role}_softness"])
            changes[role] = changes[role]._replace(gates=gates)
    return state._replace(**changes)
