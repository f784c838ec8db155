"""What every family of model declares: a response, its covariates, and a YAML form."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from drbart._errors import InputError
from drbart._files import PathLike, replacing
from drbart._spec.base import Columns, Value
from drbart._spec.yaml_text import dump_settings


class ModelSpec(Value):
    family: str
    response: str
    covariates: Columns | None = None

    @model_validator(mode="after")
    def _check_response(self) -> Self:
        if self.response in (self.covariates or ()):
            raise InputError(
                f"{self.response!r} is both the response and a covariate. "
                "Remove it from the covariates."
            )
        return self

    def to_yaml(self, path: PathLike | None = None) -> str:
        """The model as YAML that `load_model` reads, also written to `path` if that is given."""
        text = dump_settings(self.model_dump(mode="json", exclude_none=True))
        if path is not None:
            with replacing(path) as scratch:
                Path(scratch).write_text(text, encoding="utf-8")
        return text
