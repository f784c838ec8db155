"""What every family of model declares: which columns play which part, and a YAML form."""

from html import escape
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from drbart._errors import InputError, suggest
from drbart._files import PathLike, replacing
from drbart._spec.base import Columns, Number, Value
from drbart._spec.spelling import printable_formula
from drbart._spec.yaml_text import dump_settings

_Bound = Annotated[Number, Field(ge=-1e150, le=1e150)]
_EXPECTED = {
    "bounds": "two numbers, such as [0, 100]",
    "resolution": "'auto', a number above zero, or None (null in YAML)",
}


class Censoring(Value):
    """The columns that bound the true response where it was not observed.

    A row with any bound is censored, and its response is then ignored and may be empty.

    Attributes:
        lower: The response is at least this column's value. Alone, that is right censoring.
        upper: The response is at most this column's value. Alone, that is left censoring.
    """

    lower: str | None = None
    upper: str | None = None

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.lower == self.upper:
            raise InputError("Censoring needs a column for lower, for upper, or one for each.")
        return self


class ModelSpec(Value):
    """The columns of a model, and how its response was recorded."""

    family: str
    response: str
    covariates: Columns | None = None
    categorical: Columns | None = None
    transform: Literal["log", "asinh", "logit"] | None = None
    bounds: tuple[_Bound, _Bound] | None = None
    resolution: Literal["auto"] | Annotated[_Bound, Field(gt=0)] | None = None
    censoring: Censoring | None = None
    weights: str | None = None

    @field_validator(*_EXPECTED, mode="wrap")
    @classmethod
    def _say_what_is_expected(cls, given: Any, validate: Any, info: Any) -> Any:
        try:
            return validate(given)
        except ValidationError:
            raise ValueError(f"should be {_EXPECTED[info.field_name]}, not {given!r}.") from None

    @field_validator("censoring", mode="before")
    @classmethod
    def _build_censoring(cls, part: Any) -> Any:
        if isinstance(part, dict):
            return Censoring(**{str(name): value for name, value in part.items()})
        if not isinstance(part, Censoring | None):
            raise InputError(f"expected Censoring(lower=..., upper=...), not {part!r}.")
        return part

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        roles = dict.fromkeys(self.covariates or (), "a covariate")
        for name, role in special_columns(self):
            # Survey weights may also be a covariate, since they can be informative of the response.
            if name in roles and (role, roles[name]) != ("the weights", "a covariate"):
                raise InputError(f"{name!r} is both {role} and {roles[name]}. Choose one.")
            roles[name] = role
        for name, role in special_columns(self):
            if name in self._term_columns() and role != "the weights":
                raise InputError(f"{name!r} is both {role} and the column of a term. Choose one.")
        for name in self.categorical or ():
            if self.covariates is not None and name not in self.covariates + self._term_columns():
                raise InputError(
                    f"{name!r} is declared categorical, but is not a covariate of the model. "
                    + suggest(name, self.covariates, "covariates")
                )
        return self

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if (self.transform == "logit") != (self.bounds is not None):
            raise InputError(
                "transform='logit' and bounds go together. Give both, such as bounds=(0, 1) for a "
                "proportion, or neither."
            )
        if self.bounds is not None and self.bounds[0] >= self.bounds[1]:
            raise InputError(f"bounds are {self.bounds}. Give a lower one, then a higher one.")
        return self

    def _term_columns(self) -> tuple[str, ...]:
        """The columns that terms name. They are covariates, whether or not they are listed."""
        return ()

    def _extrapolated_columns(self) -> frozenset[str]:
        """The covariates along which the model is meant to predict beyond the training range."""
        return frozenset()

    def _format_version(self) -> int:
        """The earliest format of files that can hold this model's settings."""
        return 1

    def _formula(self) -> str:
        """The model and its priors, as mathematics."""
        return repr(self)

    def _modelled_name(self) -> str:
        """The left side of its formula."""
        if self.bounds is not None:
            return f"logit({self.response}; {self.bounds[0]:g}, {self.bounds[1]:g})"
        return f"{self.transform}({self.response})" if self.transform else self.response

    def _describe_columns(self) -> list[str]:
        """Lines that say what the covariates are, and how the response was observed."""
        covariates = "all other columns" if self.covariates is None else ", ".join(self.covariates)
        lines = [f"x = ({covariates})"]
        if self.categorical:
            lines[0] += f",  categorical: {', '.join(self.categorical)}"
        if self.resolution is not None:
            found = "a step, if its ties show one"
            step = found if self.resolution == "auto" else self.resolution
            lines.append(f"{self.response} is rounded to {step}")
        if self.censoring is not None:
            chain = self.censoring.lower, self.response, self.censoring.upper
            lines.append(
                f"where censored, {' ≤ '.join(name for name in chain if name is not None)}"
            )
        return lines + [f"rows are weighted by {self.weights}"] * (self.weights is not None)

    def __str__(self) -> str:
        return printable_formula(self._formula())

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self._formula())}</pre>"

    def to_yaml(self, path: PathLike | None = None) -> str:
        """The model as YAML that `load_model` reads, also written to `path` if that is given."""
        settings = self.model_dump(mode="json", exclude_none=True)
        if self.resolution != self._default("resolution"):
            settings["resolution"] = self.resolution
        text = dump_settings(settings, self._format_version())
        if path is not None:
            with replacing(path) as scratch:
                Path(scratch).write_text(text, encoding="utf-8")
        return text


def special_columns(model: ModelSpec) -> list[tuple[str, str]]:
    """The columns that `covariates=None` leaves out, each with the part that it plays."""
    bounds = (model.censoring.lower, model.censoring.upper) if model.censoring else ()
    named = [(name, "a bound") for name in bounds]
    named = [(model.response, "the response"), *named, (model.weights, "the weights")]
    return [(name, role) for name, role in named if name is not None]
