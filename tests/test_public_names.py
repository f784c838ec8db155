"""All that programs may rely on. Add to public_names.txt freely; never take from it.

`python -m tests.test_public_names` prints what it should hold.
"""

import inspect
import pkgutil
from pathlib import Path

from numpyro.infer.mcmc import MCMCKernel
from pydantic import BaseModel
from sklearn.base import BaseEstimator
from typer.main import get_command

import drbart as db
import drbart.numpyro
import drbart.sklearn
from drbart._cli import app


def signature(function):
    """Without annotations, which Pythons print differently."""
    given = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in given.parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def of_class(name, cls):
    if issubclass(cls, BaseException):
        yield f"{name}: {cls.__base__.__name__}"
        return
    if issubclass(cls, BaseModel):
        for field, info in cls.model_fields.items():
            yield f"{name}.{field}" + ("" if info.is_required() else f" = {info.default!r}")
    else:
        yield name + ("" if cls in (db.Fit, db.Prediction, db.StepSampler) else signature(cls))
    bases = BaseModel, BaseEstimator, *[MCMCKernel] * issubclass(cls, MCMCKernel)
    for member, value in inspect.getmembers_static(cls):
        inherited = any(hasattr(base, member) for base in bases)
        if not (member.startswith("_") or member.endswith("_request") or inherited):
            yield f"{name}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def of_module(module):
    for name in module.__all__:
        value, name = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from of_module(value)
        elif inspect.isclass(value):
            yield from of_class(name, value)
        else:
            yield name + signature(value)


def of_commands():
    for name, command in get_command(app).commands.items():
        for own in command.params:
            default = "" if own.required else f" = {own.default!r}"
            yield f"drbart {name} {' '.join(own.opts + own.secondary_opts)}{default}"


def public_names():
    return [*of_module(db), *of_module(drbart.sklearn), *of_module(drbart.numpyro), *of_commands()]


def test_the_public_names_and_signatures_are_those_listed():
    assert public_names() == Path(__file__).with_name("public_names.txt").read_text().splitlines()


def test_no_other_module_is_public():
    names = {own.name for own in pkgutil.walk_packages(db.__path__, "drbart.")}
    public = {name for name in names if "._" not in name}
    assert public == {"drbart.datasets", "drbart.numpyro", "drbart.plots", "drbart.sklearn"}


if __name__ == "__main__":
    print(*public_names(), sep="\n")
