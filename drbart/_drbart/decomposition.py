"""The location forest as the sum of its trees on x alone, on x and u, and on u alone."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from drbart._distributions import blocks
from drbart._drbart.conditionals import ForestConditionals
from drbart._drbart.draws import Draw
from drbart._machine import check_memory
from drbart._trees.heap import LATENT, ROOT
from drbart._types import Floats


def decompose(source: ForestConditionals, u: Floats) -> xr.Dataset:
    """Each part along `draw`, which is one chain after another, and as it needs `row` and `u`."""
    sizes = len(source.draws), len(source.covariates.values), len(u)
    check_memory(
        8 * math.prod(sizes), "This decomposition", "Take fewer rows, draws or values of u."
    )
    centre, first_row = source.problem.schema.centre, source.covariates[np.arange(1)]
    return xr.Dataset(
        {
            "f_x": (("draw", "row"), _part(source, "x", u[:1])[..., 0]),
            "f_xu": (("draw", "row", "u"), _part(source, "xu", u) - centre),
            "f_u": (
                ("draw", "u"),
                _part(replace(source, covariates=first_row), "u", u)[:, 0] - centre,
            ),
        }
    )


def _part(source: ForestConditionals, kind: str, u: Floats) -> Floats:
    """(draw, row, u): the location, if only the trees of this kind were there."""
    source = replace(source, draws=[_only(draw, kind) for draw in source.draws])
    result = np.empty((len(source.draws), len(source.covariates.values), len(u)))
    ends = np.exp([draw.parameters["log_widths"] for draw in source.draws]).cumsum(-1)
    bin_of_u = np.sum(ends[:, None, None, :-1] <= u[:, None], axis=-1)
    for draws, rows, block in blocks.each_draw(source, *result.shape[:2]):
        result[draws, rows] = np.take_along_axis(block.normals().mean, bin_of_u[draws], axis=-1)
    return result


def _only(draw: Draw, kind: str) -> Draw:
    """A tree with no split counts as one on x."""
    nodes = draw.forests["location"]
    tree = np.cumsum(nodes.position == ROOT) - 1
    on_u, on_x = (
        np.bincount(tree, w) > 0 for w in (nodes.feature == LATENT, nodes.feature > LATENT)
    )
    kept = {"x": ~on_u, "xu": on_u & on_x, "u": on_u & ~on_x}[kind]
    location = nodes._replace(value=nodes.value * kept[tree])
    return draw._replace(forests={**draw.forests, "location": location})
