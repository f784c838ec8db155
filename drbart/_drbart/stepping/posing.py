"""A model and a table, posed for an offset that will change, and the checks that they allow one."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from drbart._data.covariates import Covariate
from drbart._data.training import Training, read_training, rows_to_fit
from drbart._drbart.sampler import ForestSampler
from drbart._drbart.terms import Forest, Offset
from drbart._drbart.terms.base import Slot, Term
from drbart._errors import DataWarning, InputError, counted, warn
from drbart._spec.model import special_columns
from drbart._tables.sheet import Table, check_order, open_table

if TYPE_CHECKING:
    from drbart._drbart.model import DRBART


def bind_with_offset(model: "DRBART", data: Table, rough: ArrayLike | None) -> ForestSampler:
    """The sampler of the model with one more `Offset`, whose column is the last covariate.

    That column holds the rough offset, and no forest sees it. The response is then treated as it is
    beside any offset: the priors take their scale from what is left of it, and it is never warped.
    """
    training = _read(model, data)
    check_order("offset", rough, training.index)
    column = np.asarray(checked_offset(0.0 if rough is None else rough, len(training)), float)
    name = unused_name("offset", {*training.covariate_names, *dict(special_columns(model))})
    model = _with_offset(training.complete(model)._resolved(len(training)), training, name)
    training = with_column(training, Covariate(name, "number"), column)
    training = replace(training, extrapolated=training.extrapolated | {name})
    sampler = ForestSampler.bind(training.complete(model)._structure(training), training, 1)
    _check_precision(sampler)
    return sampler


def checked_offset(offset: Any, rows: int, finite: bool = True) -> Any:
    """The offset as an array, if it is one number or one for each row.

    If it should be `finite`, that is checked too, unless JAX is tracing it.
    """
    remedy = f"Give one number, or one for each of the table's {rows:,} rows, in their order."
    if not isinstance(offset, jax.Array):
        try:
            offset = np.asarray(offset)
        except (TypeError, ValueError):
            offset = np.asarray(None)
    if not any(jnp.issubdtype(offset.dtype, own) for own in (np.floating, np.integer)):
        raise InputError(f"The offset is not an array of real numbers. {remedy}")
    if offset.shape not in ((), (rows,)):
        raise InputError(f"The offset has the shape {offset.shape}. {remedy}")
    if finite and not isinstance(offset, jax.core.Tracer) and not np.isfinite(offset).all():
        raise InputError("The offset has values that are NaN or infinite. Give finite numbers.")
    return offset


def with_column(
    training: Training, covariate: Covariate, values: Float[np.ndarray, "#row"]
) -> Training:
    """The training rows with one more covariate, which comes last."""
    matrix = np.column_stack([training.covariates, np.broadcast_to(values, len(training))])
    return replace(training, codebook=(*training.codebook, covariate), covariates=matrix)


def unused_name(name: str, taken: set[str]) -> str:
    """The name, with as many underscores after it as set it apart."""
    return unused_name(f"{name}_", taken) if name in taken else name


def _read(model: "DRBART", data: Table) -> Training:
    """The training rows, if every row of the table is a normal observation given the state."""
    if model.weights is not None:
        raise InputError(
            "Survey weights are applied after sampling, so your own parameters would describe the "
            "sample and not the population. Leave out weights, and give the columns that they were "
            "made from as covariates."
        )
    sheet = open_table(data)
    if len(absent := np.flatnonzero(~rows_to_fit(sheet, model))):
        raise InputError(
            f"The table has {counted(len(absent), 'row')} with no value of {model.response!r} "
            f"(first at row {absent[0]}, counting from 0), and such a row has no residual. Remove "
            "those rows from the table and from your own arrays, so that the two still line up."
        )
    training = read_training(sheet, model)
    if atoms := training.response.atoms:
        raise InputError(
            f"{model.response!r} has an atom at {atoms[0]:g}, and a row at an atom has no residual "
            "for an offset to explain. Remove those rows and model their share apart. Or give "
            "atoms=None, and if they are at a limit, declare them with Censoring."
        )
    return training


def _with_offset(model: "DRBART", training: Training, name: str) -> "DRBART":
    """A resolved model with an `Offset` of this new column, which no forest's covariates list."""

    def listed(term: Term, slot: Slot) -> Term:
        if not isinstance(term, Forest) or term.covariates is not None:
            return term
        seen = (own for own in training.covariate_names if term._sees(own, slot))
        return term._replace(covariates=tuple(seen))

    location, scale, tilt = (
        [listed(*own) for own in model._slots(role)] for role in ("location", "scale", "tilt")
    )
    return model._replace(
        location=[*location, Offset(name)], scale=scale, tilt=tilt[0] if tilt else False
    )


def _check_precision(sampler: ForestSampler) -> None:
    """Offsets, residuals and precisions are in the response's units, which float32 must hold."""
    problem, name = sampler.problem, sampler.training.response_name
    real, schema = np.finfo(problem.layout.real), problem.schema
    remedy = 'or call jax.config.update("jax_enable_x64", True) first.'
    if abs(np.log(schema.spread)) > np.log(real.max) / 3:
        raise InputError(
            f"The response {name!r} has a range of {schema.spread:g}, so its precisions would not "
            f"fit in {real.dtype}. Rescale it, {remedy}"
        )
    if real.eps * np.abs(problem.training.typical_range).max() > schema.residual_spread / 100:
        warn(
            f"The response {name!r} is so far from zero, beside its noise, that {real.dtype} will "
            f"round offsets and residuals noticeably. Subtract a constant from it, {remedy}",
            DataWarning,
        )
