"""The frozen, validated value that every model and term is, with errors a user can act on."""

from collections import Counter
from collections.abc import Mapping, Sized
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from drbart._errors import InputError, listing, suggest
from drbart._spec.spelling import printable


def _not_a_flag(value: object) -> object:
    """Refuse True and False, which pydantic would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}.")
    return value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names {listing(repeated)} more than once. Name each column once.")
    return names


Count = Annotated[int, BeforeValidator(_not_a_flag)]
Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Moderate = Annotated[Number, Field(ge=1e-3, le=1e6)]
"""A positive setting of a prior, in a range that float32 can work with."""
Softness = Annotated[Number, Field(ge=1e-9, le=100)]
Columns = Annotated[tuple[str, ...], AfterValidator(_distinct)]
OneOrMore = Annotated[Columns, BeforeValidator(lambda own: [own] if isinstance(own, str) else own)]
"""Columns, of which a lone one need not be in a list."""


Setting = TypeVar("Setting")


def filled(setting: Setting | None) -> Setting:
    """A setting that a preset has filled in, so that the type checker knows it is not None."""
    assert setting is not None
    return setting


class Value(BaseModel):
    """A frozen set of named settings. A bad setting raises an `InputError` that explains it.

    Its `repr` shows only the settings that differ from their defaults.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    _unnamed: ClassVar[str | None] = None
    """The one setting that may be given without its name, if there is one."""

    def __new__(cls, /, *unnamed: Any, **_: Any) -> Self:
        """Refuse surplus positional arguments, before `__init__` can raise a `TypeError`."""
        if cls._unnamed is not None and len(unnamed) > 1:
            raise InputError(
                f"{cls.__name__} takes one argument without a name, {cls._unnamed!r}, and was "
                f"given {len(unnamed)}. Put several columns in one list, and name the rest."
            )
        if cls._unnamed is None and unnamed:
            raise InputError(
                f"{cls.__name__} takes settings by name. Give {unnamed[0]!r} as one of these, "
                f"with '=': {listing(cls.model_fields)}."
            )
        return super().__new__(cls)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            # A misspelt name explains why its setting is missing, so it is reported first.
            first = min(error.errors(), key=lambda own: own["type"] == "missing")
            raise InputError(_explain(type(self), first)) from None

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with the settings in `update`, checked as a new declaration is."""
        return type(self)(**{**dict(self.__repr_args__()), **(update or {})})

    def __repr_args__(self) -> list[tuple[str, Any]]:
        return [(name, value) for name, value in self if value != self._default(name)]

    def __repr_str__(self, join_str: str) -> str:
        return printable(super().__repr_str__(join_str))  # type: ignore[misc]

    def _default(self, name: str) -> Any:
        """The value that a setting has when it is left out."""
        return type(self).model_fields[name].get_default()

    def _replace(self, **settings: Any) -> Self:
        """A checked copy, with these settings changed and all the others as they stand."""
        return type(self)(**{**dict(self), **settings})

    def _filled(self, defaults: Mapping[str, Any]) -> Self:
        """This value, with `defaults` wherever it leaves a setting at None."""
        return self._replace(**{k: v for k, v in defaults.items() if getattr(self, k) is None})


def _explain(owner: type[Value], error: Mapping[str, Any]) -> str:
    """One of pydantic's validation errors, as a message with a cause and a remedy."""
    name, given = next(iter(error["loc"]), ""), error["input"]
    match error["type"]:
        case "extra_forbidden":
            hint = suggest(name, owner.model_fields, "settings")
            return f"{owner.__name__} has no setting {name!r}. {hint}"
        case "missing":
            return f"{owner.__name__} needs the setting {name!r}. Add it."
        case "value_error" if isinstance(error["ctx"]["error"], InputError):
            return f"In {name!r}: {error['ctx']['error']}" if name else str(error["ctx"]["error"])
        case "value_error":
            return f"{name!r} {error['ctx']['error']}"
        case "tuple_type":
            return f"{name!r} should be a list of column names, such as [{given!r}]."
        case "too_short":
            return f"{name!r} is empty. Name at least one column."
        case "string_type" if isinstance(given, Sized):
            kind = type(given).__name__
            return f"{name!r} takes the name of a column, and was given a {kind}. Give a name."
        case "string_type":
            return f"{name!r} takes column names, and {given!r} is not text. Put it in quotes."
    return f"{name!r} is {given!r}, but {error['msg'].replace('Input', 'it', 1)}."
