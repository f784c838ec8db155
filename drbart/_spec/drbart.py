"""The declaration of a DR-BART model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from drbart._errors import InputError, one_of, suggest
from drbart._spec.base import Count
from drbart._spec.model import ModelSpec
from drbart._spec.parts import LOCATION_ONLY, SCALE_ONLY, Constant, Forest
from drbart._spec.presets import PRESETS, SOFT, PresetName

_PARTS: dict[str, type[Forest | Constant]] = {"forest": Forest, "constant": Constant}


class DRBARTSpec(ModelSpec):
    family: Literal["drbart"] = "drbart"
    preset: PresetName = "adaptive"
    location: Forest = Forest()
    scale: Forest | Constant = Forest()
    tilt: Forest | StrictBool | None = None
    max_cuts: Annotated[Count, Field(ge=1, le=65_535)] | None = None
    latent_cuts: Annotated[Count, Field(ge=1, le=4095)] | None = None
    latent_grid: Literal["even", "random"] | None = None
    response_range: Literal["full", "trimmed"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _preset_resolution(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """None is a choice of resolution, so the preset fills it only where it is left out."""
        preset = PRESETS["paper" if settings.get("preset") == "paper" else "adaptive"]
        return {"resolution": preset.resolution, **settings}

    def _default(self, name: str) -> Any:
        return PRESETS[self.preset].resolution if name == "resolution" else super()._default(name)

    @field_validator("location", "scale", mode="before")
    @classmethod
    def _build_part(cls, part: Any) -> Any:
        if isinstance(part, str):
            part = {"kind": part}
        if isinstance(part, dict):
            kind = part.get("kind", "forest")
            one_of("kind", kind, _PARTS)
            part = _PARTS[kind](**{str(name): value for name, value in part.items()})
        if not isinstance(part, Forest | Constant):
            raise InputError(f"expected Forest(...) or Constant(...), not {part!r}.")
        return part

    @field_validator("location", mode="wrap")
    @classmethod
    def _check_location(cls, part: Any, validate: Any) -> Any:
        kind = part.get("kind") if isinstance(part, dict) else getattr(part, "kind", part)
        if kind == "constant":
            raise InputError("only the scale can be Constant. Use a Forest.")
        return validate(part)

    @field_validator("tilt", mode="before")
    @classmethod
    def _build_tilt(cls, part: Any) -> Any:
        if isinstance(part, dict):
            part = Forest(**{str(name): value for name, value in part.items()})
        if not isinstance(part, Forest | bool | None):
            raise InputError(f"expected Forest(...), True or False, not {part!r}.")
        return part._replace(latent=False) if isinstance(part, Forest) else part

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.tilt and not has_latent(self):
            raise InputError("A tilt moves u, which no forest of this model sees. Leave it out.")
        misplaced = (
            ("location", "scale", SCALE_ONLY),
            ("scale", "location", LOCATION_ONLY),
            ("tilt", "scale", SCALE_ONLY),
        )
        for role, other, names in misplaced:
            for name in names:
                if getattr(getattr(self, role), name, None) is not None:
                    raise InputError(f"{name!r} is not a setting of {role}. Set it on {other}.")
        for role, forest in forests(self).items():
            if forest.soft and role != "location":
                raise InputError(f"The {role} forest cannot be soft. Set soft=True on location.")
        if self.covariates is not None:
            for role, forest in forests(self).items():
                for name in forest.covariates or ():
                    if name not in self.covariates:
                        raise InputError(
                            f"The {role} forest names {name!r}, which is not a covariate of the "
                            f"model. {suggest(name, self.covariates, 'covariates')}"
                        )
        return self

    def _resolved(self) -> Self:
        """The same model with the preset's values written out."""
        preset = PRESETS[self.preset]
        scale = preset.scale if isinstance(self.scale, Forest) else preset.constant
        location = preset.location | (SOFT if self.location.soft else {})
        return self._filled(preset.model)._replace(
            location=self.location._filled(location),
            scale=self.scale._filled(scale),
            tilt=self._resolved_tilt(),
        )

    def _resolved_tilt(self) -> Forest | bool:
        """By default it has the covariates of the forest that it acts through."""
        preset = PRESETS[self.preset]
        through = next((forest for forest in forests(self).values() if forest.latent), None)
        if through is None or not (preset.tilted if self.tilt is None else self.tilt):
            return False
        tilt = self.tilt if isinstance(self.tilt, Forest) else Forest(latent=False)
        tilt = tilt._filled({**preset.tilt, "covariates": through.covariates})
        return False if () in (tilt.covariates, self.covariates) else tilt


def forests(model: DRBARTSpec) -> dict[str, Forest]:
    """The model's forests, by role."""
    parts = {"location": model.location, "scale": model.scale, "tilt": model.tilt}
    return {role: part for role, part in parts.items() if isinstance(part, Forest)}


def learns_bandwidth(model: DRBARTSpec) -> bool:
    return isinstance(model.scale, Constant) or bool(model.scale.learn_bandwidth)


def has_latent(model: DRBARTSpec) -> bool:
    return any(forest.latent for forest in forests(model).values())
