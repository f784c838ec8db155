"""What is kept of a chain's state at each draw, and those draws as groups of labelled arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._sampler.moves import MOVES
from drbart._sampler.state import Ensemble, State
from drbart._sampler.sweep import SweepInfo
from drbart._trees.heap import NO_SPLIT, ROOT
from drbart._trees.packed import Nodes, join, pack, split

ROLES = ("location", "scale", "tilt")
FOREST_PARAMETERS = ("leaf_precision", "feature_probability", "concentration")
Arrays = dict[str, NDArray[Any]]

# The last dimensions of each quantity that has any, by the end of its name.
_LAST_DIMENSIONS = {
    "log_widths": ["latent_bin"],
    "places": ["ordering", "category_level"],
    "feature_probability": ["column"],
    "softness": ["tree", "gate"],
    "acceptance_rate": ["move"],
}


class Draw(NamedTuple):
    forests: dict[str, Nodes]
    parameters: Arrays
    """The other unknowns, as the sampler has them."""
    stats: Arrays


def keep(state: State, info: SweepInfo) -> Draw:
    draw = Draw({}, {"base_variance": state.base_variance, "log_widths": state.log_widths}, {})
    if state.places is not None:
        draw.parameters["places"] = state.places
    for role in ROLES:
        forest: Ensemble | None = getattr(state, role)
        if forest is None:
            continue
        nodes = draw.forests[role] = pack(forest.heaps)
        for name in FOREST_PARAMETERS:
            draw.parameters[f"{role}_{name}"] = getattr(forest, name)
        if forest.gates is not None:
            draw.parameters[f"{role}_softness"] = forest.gates.softness
        proposed, accepted = getattr(info, role)
        leaves = np.sum(nodes.feature == NO_SPLIT) / forest.heaps.trees
        draw.stats[f"{role}_acceptance_rate"] = accepted / np.maximum(proposed, 1)
        draw.stats[f"{role}_leaves"] = np.asarray(leaves)
        draw.stats[f"{role}_depth"] = np.asarray(int(nodes.position.max()).bit_length() - 1)
    if len(state.log_widths) > 1:
        draw.stats["latent_moved"] = np.asarray(info.latent_moved / info.sweeps)
    # Copies, so that a draw does not hold on to the buffers of a whole state.
    return draw._replace(parameters={k: np.array(v) for k, v in draw.parameters.items()})


def to_groups(chains: Sequence[Sequence[Draw]]) -> dict[str, xr.Dataset]:
    trees = _stack([[draw.parameters for draw in chain] for chain in chains])
    for role in chains[0][0].forests:
        nodes = join([draw.forests[role] for chain in chains for draw in chain])
        for name, values in nodes._asdict().items():
            trees[f"{role}_{name}"] = (f"{role}_node", values)
    stats = _stack([[draw.stats for draw in chain] for chain in chains])
    return {"trees": trees, "sample_stats": stats.assign_coords(move=list(MOVES))}


def from_groups(groups: Mapping[str, xr.Dataset]) -> list[list[Draw]]:
    trees = groups["trees"]
    chains, draws = trees.sizes["chain"], trees.sizes["draw"]
    forests = {}
    for role in ROLES:
        if f"{role}_node" in trees.dims:
            nodes = Nodes(*(trees[f"{role}_{name}"].values for name in Nodes._fields))
            forests[role] = split(nodes, np.sum(nodes.position == ROOT) // (chains * draws))
    parameters, stats = (
        {str(name): array.values for name, array in group.items() if "draw" in array.dims}
        for group in (trees, groups["sample_stats"])
    )

    def one(chain: int, draw: int) -> Draw:
        return Draw(
            {role: nodes[chain * draws + draw] for role, nodes in forests.items()},
            {name: values[chain, draw] for name, values in parameters.items()},
            {name: values[chain, draw] for name, values in stats.items()},
        )

    return [[one(chain, draw) for draw in range(draws)] for chain in range(chains)]


def _stack(chains: Sequence[Sequence[Arrays]]) -> xr.Dataset:
    variables = {}
    for name in chains[0][0]:
        last = next((dims for end, dims in _LAST_DIMENSIONS.items() if name.endswith(end)), [])
        values = np.array([[arrays[name] for arrays in chain] for chain in chains])
        variables[name] = (["chain", "draw", *last], values)
    return xr.Dataset(variables, {"chain": range(len(chains)), "draw": range(len(chains[0]))})
