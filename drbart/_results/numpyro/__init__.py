"""Fitted distributions as NumPyro distributions."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro import distributions as dist

from drbart._data.taper import Tapered
from drbart._data.transform import Logit, Transform
from drbart._data.wild import Warped
from drbart._distributions.atoms import WithAtoms
from drbart._distributions.protocol import Normals
from drbart._distributions.transformed import Transformed
from drbart._machine import check_memory
from drbart._results.numpyro.distributions import (
    IntervalAndAtoms,
    MixtureWithAtoms,
    NormalPiece,
    RoundedCounts,
)
from drbart._results.numpyro.transforms import PiecewiseLinearTransform, undoing
from drbart._results.query import Query

_UNWARPED = (0.0, 1.0), (0.0, 1.0)
"""The knots of the identity, and their images."""


def exported(query: Query) -> dist.Distribution:
    """The result of `Prediction.to_numpyro`."""
    normals, log_shares = _written_out(query)
    transform, response = query.training.transform, query.training.response
    if response.counts:
        knots = (transform.after, transform.before) if isinstance(transform, Warped) else _UNWARPED
        unwarp = PiecewiseLinearTransform(*map(jnp.asarray, knots))
        return RoundedCounts(_mixture(normals, in_pieces=True), unwarp)
    continuous = as_numpyro(normals, transform)
    if not response.atoms:
        return continuous
    support = IntervalAndAtoms(transform.low, transform.high, response.atoms)
    return MixtureWithAtoms(continuous, jnp.asarray(log_shares), support, _innermost(transform))


def as_numpyro(normals: Normals, transform: Transform) -> dist.Distribution:
    """The response's distributions. Every axis of `normals` but the last becomes a batch axis."""
    mixture, undo = _mixture(normals), undoing(transform)
    # NumPyro's transforms divide by zero on an empty batch, which needs none.
    return dist.TransformedDistribution(mixture, undo) if undo and normals.weight.size else mixture


def _written_out(query: Query) -> tuple[Normals, Float[np.ndarray, "*batch part"]]:
    """The mixtures on the modelled scale, and the `log_shares` of `WithAtoms`."""
    rows = len(query.covariates.values)
    components = query.posterior.at(query.covariates, query.draws).components
    check_memory(
        80 * math.prod(query.shape) * rows * components,
        "A NumPyro distribution of every draw at every row",
        "Predict with fewer rows, or fewer draws=.",
    )
    log_shares = np.zeros(query.result_shape(len(query.training.response.atoms) + 1))

    def read(block: Transformed, draws: slice, rows: slice) -> tuple[tuple[slice, slice], Normals]:
        if isinstance(block, WithAtoms):
            log_shares[draws, rows] = block.log_shares
        return (draws, rows), block.modelled.normals()

    parts = query.visit(read)
    count = max((normals.weight.shape[-1] for _, normals in parts), default=1)
    fields, batch = len(Normals._fields), query.sizes.values()
    arrays = np.zeros((fields, *query.result_shape(count)))
    for at, normals in parts:
        arrays[:, *at, : normals.weight.shape[-1]] = normals
    normals = Normals(*arrays.reshape(fields, *batch, count))
    return normals, log_shares.reshape(*batch, log_shares.shape[-1])


def _mixture(normals: Normals, in_pieces: bool = False) -> dist.MixtureSameFamily:
    """Its components are `NormalPiece`s if that is asked for, or if any is truncated."""
    # NumPyro refuses a weight of zero, so such a component becomes a negligible standard normal.
    filler = np.finfo(float).tiny, 0, 1, -np.inf, np.inf
    pairs = zip(normals, filler, strict=True)
    normals = Normals(*(np.where(normals.weight > 0, array, fill) for array, fill in pairs))
    logits = jnp.asarray(np.log(normals.weight))
    mean, scale, lower, upper = map(jnp.asarray, normals[1:])
    if in_pieces or np.isfinite(normals.lower).any() or np.isfinite(normals.upper).any():
        components = NormalPiece(mean, scale, lower, upper)
    else:
        components = dist.Normal(mean, scale)
    # NumPyro's checks divide by zero on an empty batch.
    choice = dist.CategoricalLogits(logits, validate_args=None if logits.size else False)
    return dist.MixtureSameFamily(choice, components)


def _innermost(transform: Transform) -> tuple[float, float]:
    """The values next to the ends of the transform's domain that JAX can tell apart from them."""
    precision = jnp.finfo(jnp.result_type(float))
    tiny, eps, low, high = (
        float(precision.tiny),
        float(precision.eps),
        transform.low,
        transform.high,
    )
    # The logit first divides by the width, and then measures from 0 and from 1.
    declared = transform.declared
    logit = declared.inner if isinstance(declared, Tapered) else declared
    width = logit.high - logit.low if isinstance(logit, Logit) else 0
    least = low + max(2 * tiny * max(width, 1), eps * abs(low)) if math.isfinite(low) else low
    most = high - max(tiny, eps * max(width, abs(high))) if math.isfinite(high) else high
    return least, most
