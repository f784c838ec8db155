"""A DR-BART model written out as a statistician would write it."""

from drbart._spec.drbart import DRBARTSpec, has_latent
from drbart._spec.parts import Constant, Forest

# By whether the location sees u, and whether the scale does (None: it is constant).
_NAMES = {
    (True, True): "DR-BART",
    (True, False): "DR-BART-LH",
    (True, None): "DR-BART-L",
    (False, True): "DR-BART, scale mixture only",
    (False, False): "Heteroscedastic BART",
    (False, None): "BART",
}


def variant(model: DRBARTSpec) -> str:
    return _NAMES[model.location.latent, getattr(model.scale, "latent", None)]


def describe(model: DRBARTSpec) -> str:
    model = model._resolved()
    location, scale, y = model.location, model.scale, model.response
    spread = f"σ0·exp({_call('v', scale)}/2)" if isinstance(scale, Forest) else "σ0"
    covariates = "all other columns" if model.covariates is None else ", ".join(model.covariates)
    lines = [
        f"{y} = {_call('f', location)} + {spread}·ε",
        "ε ~ Normal(0, 1)" + (",  u ~ Uniform(0, 1)" if has_latent(model) else ""),
        f"x = ({covariates})",
        "",
        *_trees("f", location),
        f"    leaf ~ Normal(0, σμ²),  σμ = range({y}) / (2·{location.shrinkage:g}·√{location.trees})",
    ]
    if isinstance(scale, Forest):
        shape = f"{scale.log_variance_precision:g}·{scale.trees}"
        lines += _trees("v", scale)
        lines += [f"    exp(leaf) ~ ½ Gamma(a, a) + ½ InverseGamma(a, a),  a = {shape}"]
    lines += _bandwidth(scale)
    title = f"{variant(model)} (preset {model.preset!r})"
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


def _call(name: str, forest: Forest) -> str:
    return f"{name}(x, u)" if forest.latent else f"{name}(x)"


def _trees(name: str, forest: Forest) -> list[str]:
    only = "" if forest.covariates is None else f", x limited to ({', '.join(forest.covariates)})"
    return [
        f"{name} = sum of {forest.trees} trees{only}",
        f"    P(split at depth d) = {forest.split_probability:g}·(1 + d)^-{forest.depth_penalty:g},"
        f"  depth ≤ {forest.max_depth},  at least {forest.min_leaf_rows} rows a leaf",
    ]


def _bandwidth(scale: Forest | Constant) -> list[str]:
    guess = f"{scale.bandwidth_fraction:g}·sd(least-squares residuals)"
    if scale.bandwidth is not None:
        guess = f"{scale.bandwidth:g}"
    if isinstance(scale, Forest):
        return [f"σ0 = {guess}"]
    return [f"σ0² ~ InverseGamma(ν/2, ν·s²/2),  ν = {scale.bandwidth_df:g},  s = {guess}"]
