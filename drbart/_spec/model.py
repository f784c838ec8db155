"""What every family of model declares: which columns play which part, and a YAML form."""

from html import escape
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from drbart._errors import InputError, suggest
from drbart._files import PathLike, replacing
from drbart._spec.base import Columns, Count, Number, Value
from drbart._spec.spelling import printable_formula
from drbart._spec.yaml_text import dump_settings

_Bound = Annotated[Number, Field(ge=-1e150, le=1e150)]
_EXPECTED = {
    "bounds": "two numbers, such as [0, 100]",
    "resolution": "'auto', a number above zero, or None (null in YAML)",
    "atoms": "'auto', a list of numbers such as [0], or None (null in YAML)",
    "support": "'counts', or None for a continuous response",
}

MAX_ATOMS = 8


class Censoring(Value):
    """The columns that say where the true response was not observed, and what is known of it.

    Give either `event`, or one or both bounds. A row with any bound is censored, and its response
    is then ignored and may be empty.

    Attributes:
        event: True or 1 where the event was seen. Where it is false or 0, the response is the time
            at which follow-up ended, and the event came later.
        lower: The response is at least this column's value. Alone, that is right censoring.
        upper: The response is at most this column's value. Alone, that is left censoring.
    """

    lower: str | None = None
    upper: str | None = None
    event: str | None = None

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.event is not None and (self.lower, self.upper) != (None, None):
            raise InputError(
                "Censoring takes an event or bounds, and not both. To use bounds, put the time in "
                "the column of lower bounds wherever the event was not seen."
            )
        if self.event is None and self.lower == self.upper:
            raise InputError(
                "Censoring needs a column for lower, for upper, or one for each; or one for event."
            )
        return self


class RunSettings(Value):
    """A model's own values for these arguments of `fit`, which are used where a call has none."""

    num_warmup: Annotated[Count, Field(ge=0)] | None = None
    num_samples: Annotated[Count, Field(ge=1)] | None = None
    num_chains: Annotated[Count, Field(ge=1)] | None = None
    thinning: Annotated[Count, Field(ge=1)] | None = None
    seed: Annotated[Count, Field(ge=0, lt=2**64)] | None = None

    def __repr__(self) -> str:
        return repr(self.model_dump(exclude_none=True))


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
    support: Literal["counts"] | None = None
    atoms: Literal["auto"] | tuple[_Bound, ...] = ()
    run: RunSettings | None = None

    @field_validator(*_EXPECTED, mode="wrap")
    @classmethod
    def _say_what_is_expected(cls, given: Any, validate: Any, info: Any) -> Any:
        try:
            return validate(given)
        except ValidationError:
            raise ValueError(f"should be {_EXPECTED[info.field_name]}, not {given!r}.") from None

    @field_validator("response", mode="before")
    @classmethod
    def _refuse_several_responses(cls, given: Any) -> Any:
        names = list(given) if isinstance(given, list | tuple | set) else []
        if 1 < len(names) <= 20 and all(isinstance(name, str) for name in names):
            first, second = names[:2]
            raise ValueError(
                f"names {len(names)} columns, but a model has one response. For their joint "
                f"distribution, chain two fits: fit {first!r} without {second!r}, and then "
                f"{second!r} with {first!r} as a covariate. Predict the second at samples from the "
                "first, as in the manual's section 'Chain two fits'."
            )
        return given

    @field_validator("atoms", mode="before")
    @classmethod
    def _list_atoms(cls, atoms: Any) -> Any:
        """None is no atoms, and a lone number is one."""
        return () if atoms is None else (atoms,) if isinstance(atoms, Real) else atoms

    @field_validator("atoms")
    @classmethod
    def _order_atoms(cls, atoms: str | tuple[float, ...]) -> str | tuple[float, ...]:
        if isinstance(atoms, str):
            return atoms
        if len(set(atoms)) > MAX_ATOMS:
            raise ValueError(
                f"has {len(set(atoms))} values, and each needs a forest, so at most {MAX_ATOMS} "
                "are allowed. For a response on a grid, use resolution= or support='counts'."
            )
        # Adding zero turns -0.0 into 0.0.
        return tuple(sorted({atom + 0.0 for atom in atoms}))

    @field_validator("censoring", mode="before")
    @classmethod
    def _build_censoring(cls, part: Any) -> Any:
        if isinstance(part, dict):
            return Censoring(**{str(name): value for name, value in part.items()})
        if not isinstance(part, Censoring | None):
            raise InputError(
                f"expected Censoring(lower=...) or Censoring(event=...), not {part!r}."
            )
        return part

    @field_validator("run", mode="before")
    @classmethod
    def _build_run(cls, run: Any) -> Any:
        if not isinstance(run, dict | RunSettings | None):
            raise InputError(f"expected settings by name, such as {{'seed': 1}}, not {run!r}.")
        return (
            RunSettings(**{str(k): own for k, own in run.items()}) if isinstance(run, dict) else run
        )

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

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if self.support != "counts":
            return self
        reasons = {
            "transform": self.transform and "are always modelled on the log scale",
            "atoms": self._listed_atoms and "give any value its own probability, excess zeros too",
            "resolution": self.resolution not in ("auto", 1, None) and "are whole numbers",
        }
        for name, reason in reasons.items():
            if reason:
                raise InputError(f"Counts {reason}. With support='counts', leave out {name!r}.")
        return self

    @property
    def _listed_atoms(self) -> tuple[float, ...]:
        """The atoms, unless they are still to be found."""
        return () if isinstance(self.atoms, str) else self.atoms

    def _term_columns(self) -> tuple[str, ...]:
        """The columns that terms name. They are covariates, whether or not they are listed."""
        return ()

    def _grouping_columns(self) -> tuple[str, ...]:
        """Those of the terms' columns whose values are the labels of groups."""
        return ()

    def _combined_columns(self) -> tuple[tuple[str, ...], ...]:
        """The sets of several grouping columns whose combinations are groups."""
        return ()

    def _extrapolated_columns(self) -> frozenset[str]:
        """The covariates along which the model is meant to predict beyond the training range."""
        return frozenset()

    def _format_version(self) -> int:
        """The earliest format of files that can hold this model's settings."""
        event = self.censoring is not None and self.censoring.event is not None
        return 2 if self.support or self._listed_atoms or event or self.run else 1

    def _formula(self) -> str:
        """The model and its priors, as mathematics."""
        return repr(self)

    def _modelled_name(self) -> str:
        """The left side of its formula."""
        if self.support == "counts":
            return f"log({self.response}*)"
        if self.bounds is not None:
            return f"logit({self.response}; {self.bounds[0]:g}, {self.bounds[1]:g})"
        return f"{self.transform}({self.response})" if self.transform else self.response

    def _describe_columns(self) -> list[str]:
        """Lines that say what the covariates are, and how the response was observed."""
        covariates = "all other columns" if self.covariates is None else ", ".join(self.covariates)
        lines = [f"x = ({covariates})"]
        if self.categorical:
            lines[0] += f",  categorical: {', '.join(self.categorical)}"
        if self.support == "counts":
            lines.append(f"{self.response} is {self.response}* rounded, and at random below 1")
        elif self.resolution is not None:
            found = "a step, if its ties show one"
            step = found if self.resolution == "auto" else self.resolution
            lines.append(f"{self.response} is rounded to {step}")
        if self.censoring is not None and self.censoring.event is not None:
            lines.append(
                f"{self.response} is censored on the right where not {self.censoring.event}"
            )
        elif self.censoring is not None:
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
        # The first format has no atoms, so they are left out unless they were changed.
        if self.atoms == self._default("atoms"):
            del settings["atoms"]
        if self.run is not None:
            settings["run"] = settings.pop("run")  # It reads best at the end.
        text = dump_settings(settings, 2 if "atoms" in settings else self._format_version())
        if path is not None:
            with replacing(path) as scratch:
                Path(scratch).write_text(text, encoding="utf-8")
        return text


def special_columns(model: ModelSpec) -> list[tuple[str, str]]:
    """The columns that `covariates=None` leaves out, each with the part that it plays."""
    roles = {"lower": "a bound", "upper": "a bound", "event": "the event"}
    named = [(name, roles[setting]) for setting, name in model.censoring or ()]
    named = [(model.response, "the response"), *named, (model.weights, "the weights")]
    return [(name, role) for name, role in named if name is not None]
