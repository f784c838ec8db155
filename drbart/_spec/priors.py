"""A prior distribution as a setting of a model.

Users give a NumPyro distribution with plain numbers as its arguments, and files spell it as
`Normal(0, 2)`. Either is held as a `Prior`. Every family is a location and a scale applied to a
standard variate, which may have one shape. So a sampler works on the standard variate, and changing
a prior's numbers compiles nothing.
"""

import inspect
import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import PlainSerializer, PlainValidator

from drbart._errors import InputError, listing


class _Family(NamedTuple):
    standardise: Callable[..., tuple[float, float, float]]
    """Takes NumPyro's arguments, with their defaults, and gives the location, scale and shape."""
    log_density: Callable[[Array, Array], Array]
    """The log density of the standard variate up to a constant, given the variate and the shape."""
    scipy_name: str
    positive: bool = False


_FAMILIES = {
    "Normal": _Family(lambda loc=0, scale=1: (loc, scale, 1), lambda z, _: -(z**2) / 2, "norm"),
    "StudentT": _Family(
        lambda df, loc=0, scale=1: (loc, scale, df),
        lambda z, df: -(df + 1) / 2 * jnp.log1p(z**2 / df),
        "t",
    ),
    "Cauchy": _Family(
        lambda loc=0, scale=1: (loc, scale, 1), lambda z, _: -jnp.log1p(z**2), "cauchy"
    ),
    "Laplace": _Family(lambda loc=0, scale=1: (loc, scale, 1), lambda z, _: -jnp.abs(z), "laplace"),
    "HalfNormal": _Family(
        lambda scale=1: (0, scale, 1), lambda z, _: -(z**2) / 2, "halfnorm", positive=True
    ),
    "HalfCauchy": _Family(
        lambda scale=1: (0, scale, 1), lambda z, _: -jnp.log1p(z**2), "halfcauchy", positive=True
    ),
    "Exponential": _Family(
        lambda rate=1: (0, 1 / rate, 1), lambda z, _: -z, "expon", positive=True
    ),
    "LogNormal": _Family(
        lambda loc=0, scale=1: (0, math.exp(loc), scale),
        lambda z, sigma: -jnp.log(z) - (jnp.log(z) / sigma) ** 2 / 2,
        "lognorm",
        positive=True,
    ),
    "Gamma": _Family(
        lambda concentration, rate=1: (0, 1 / rate, concentration),
        lambda z, a: (a - 1) * jnp.log(z) - z,
        "gamma",
        positive=True,
    ),
    "InverseGamma": _Family(
        lambda concentration, rate=1: (0, rate, concentration),
        lambda z, a: -(a + 1) * jnp.log(z) - 1 / z,
        "invgamma",
        positive=True,
    ),
}
_SPELLING = re.compile(r"\s*(\w+)\s*\(([^()]*)\)\s*")
_EXAMPLE = "numpyro.distributions.Normal(0, 2), or in a file 'Normal(0, 2)'"


@dataclass(frozen=True, repr=False)
class Prior:
    family: str
    arguments: tuple[float, ...]
    """All of NumPyro's, in its order."""

    def __repr__(self) -> str:
        numbers = (repr(value).removesuffix(".0") for value in self.arguments)
        return f"{self.family}({', '.join(numbers)})"

    @property
    def standard_form(self) -> tuple[float, float, float]:
        """The location, the scale and the shape. A family that has no shape gives 1."""
        return _FAMILIES[self.family].standardise(*self.arguments)

    @property
    def positive(self) -> bool:
        return _FAMILIES[self.family].positive

    def distribution(self) -> Any:
        """The same distribution in SciPy, for its draws, quantiles and density on the host."""
        from scipy import stats

        location, scale, shape = self.standard_form
        family = getattr(stats, _FAMILIES[self.family].scipy_name)
        return family(*[shape] * family.numargs, loc=location, scale=scale)


@dataclass(frozen=True)
class Restricted:
    """One of SciPy's distributions, given that it lies above zero and below a limit."""

    whole: Any
    low: float = 0.0
    high: float = math.inf

    @property
    def mass(self) -> float:
        return float(self.whole.sf(self.low) - self.whole.sf(self.high))

    def ppf(self, level: Any) -> Any:
        return self.whole.isf(self.whole.sf(self.high) + (1 - level) * self.mass)

    def rvs(self, size: Any = None, *, random_state: np.random.Generator) -> Any:
        return self.ppf(random_state.random(size))

    def logpdf(self, value: Any) -> Any:
        return self.whole.logpdf(value) - math.log(self.mass)


def standard_log_ratio(family: str, variate: Array, step: Array, shape: Array) -> Array:
    """How much the log density of a family's standard variate rises with a step."""
    own = _FAMILIES[family]
    if own.positive:  # Rounding can leave a variate just outside its support.
        variate = jnp.maximum(variate, 1e-12)
    ratio = own.log_density(variate + step, shape) - own.log_density(variate, shape)
    return jnp.where(variate + step > 0, ratio, -jnp.inf) if own.positive else ratio


def as_prior(given: object) -> Prior:
    """A prior from its spelling, or from a NumPyro distribution. No text is evaluated."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, str) and (spelling := _SPELLING.fullmatch(given)):
        family, signature = spelling[1], _signature(spelling[1])
        values = _parse_arguments(family, signature, spelling[2])
    elif type(given).__module__.startswith("numpyro.distributions") and not inspect.isclass(given):
        family = type(given).__name__
        values = {name: getattr(given, name) for name in _signature(family).parameters}
    else:
        raise InputError(f"expected a distribution such as {_EXAMPLE}, not {given!r}.")
    return Prior(family, tuple(_checked(family, name, value) for name, value in values.items()))


PriorSetting = Annotated[Prior, PlainValidator(as_prior), PlainSerializer(repr)]


def _as_scale(given: object) -> Prior | float:
    if isinstance(given, str):
        with suppress(ValueError):  # YAML reads 1e-3 as text.
            given = float(given)
    if isinstance(given, bool):
        raise ValueError(f"should be a number, not {given}.")
    if not isinstance(given, Real):
        return as_prior(given)
    if not 0 < float(given) < math.inf:
        raise ValueError(f"is {given!r}, but it should be finite and greater than 0.")
    return float(given)


ScaleSetting = Annotated[
    float | Prior,
    PlainValidator(_as_scale),
    PlainSerializer(lambda given: repr(given) if isinstance(given, Prior) else given),
]
"""A standard deviation: a number if it is fixed, and otherwise its prior."""


def _signature(family: str) -> inspect.Signature:
    if family not in _FAMILIES:
        raise InputError(f"{family} is not one of the families for a prior: {listing(_FAMILIES)}.")
    return inspect.signature(_FAMILIES[family].standardise)


def _parse_arguments(family: str, signature: inspect.Signature, text: str) -> dict[str, float]:
    pairs = [part.rpartition("=") for part in text.split(",") if text.strip()]
    named = {name.strip(): value for name, equals, value in pairs if equals}
    unnamed = [value for _, equals, value in pairs if not equals]
    try:
        if len(named) + len(unnamed) < len(pairs):
            raise ValueError("an argument is given twice")
        bound = signature.bind(*map(float, unnamed), **{k: float(v) for k, v in named.items()})
    except (TypeError, ValueError):
        raise InputError(
            f"{family} takes the numbers {listing(signature.parameters)}, each once, and was "
            f"given ({text})."
        ) from None
    bound.apply_defaults()
    return dict(bound.arguments)


def _checked(family: str, name: str, value: Any) -> float:
    if np.ndim(value) != 0:
        raise InputError(
            f"The {name} of {family} should be one number, not an array. For different priors, "
            "give each column a term of its own."
        )
    # Through its shortest digits, so that a float32 of 0.1 is held as 0.1.
    number = float(str(np.asarray(value)[()]))
    most = 200 if (family, name) == ("LogNormal", "loc") else 1e100
    least = -most if name == "loc" else 1e-100
    if not least <= number <= most:
        allowed = "above zero" if number <= 0 < least else f"from {least:g} to {most:g}"
        raise InputError(f"The {name} of {family} should be {allowed}, not {number:g}.")
    return number
