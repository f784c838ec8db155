"""A DR-BART model written out as a statistician would write it."""

from drbart._spec.column_formulas import describe_columns, modelled_name
from drbart._spec.drbart import DRBARTSpec, has_latent, learns_bandwidth
from drbart._spec.parts import Forest

SPARSITY = "    split variable ~ s,  s ~ Dirichlet(α/p, ..., α/p),  α/(α + p) ~ Beta(½, 1)"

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
    location, scale = model.location, model.scale
    spread = f"σ0·exp({_call('v', scale)}/2)" if isinstance(scale, Forest) else "σ0"
    if scale.min_bandwidth:
        spread = "σ0²" + (f"·exp {_call('v', scale)}" if isinstance(scale, Forest) else "")
        spread = f"√({spread} + δ²)"
    lines = [
        f"{modelled_name(model)} = {_call('f', location)} + {spread}·ε",
        "ε ~ Normal(0, 1)" + (_latent(model) if has_latent(model) else ""),
        *describe_columns(model),
        "",
        *_trees("f", location),
        _location_leaves(model),
    ]
    if isinstance(scale, Forest):
        shape = f"{scale.log_variance_precision:g}·{scale.trees}"
        lines += _trees("v", scale)
        lines += [f"    exp(leaf) ~ ½ Gamma(a, a) + ½ InverseGamma(a, a),  a = {shape}"]
    if isinstance(model.tilt, Forest):
        shape = f"{model.tilt.shrinkage:g}²·{model.tilt.trees}"
        if model.tilt.learn_leaf_scale:
            shape = f"{model.tilt.trees}/τ²,  τ ~ HalfCauchy(1/{model.tilt.shrinkage:g}), truncated"
        lines += _trees("t", model.tilt)
        lines += [f"    exp(leaf) ~ ½ Gamma(a, a) + ½ InverseGamma(a, a),  a = {shape}"]
    lines += _bandwidth(model)
    title = f"{variant(model)}{', soft' * location.soft} (preset {model.preset!r})"
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


def _latent(model: DRBARTSpec) -> str:
    spacing = "evenly spaced" if model.latent_grid == "even" else "uniformly random"
    law = "P(u > s) = (1 - s)^exp(-t(x)) on (0, 1)" if model.tilt else "u ~ Uniform(0, 1)"
    return f",  {law}, cut at {model.latent_cuts} {spacing} points"


def _location_leaves(model: DRBARTSpec) -> str:
    forest, trimmed = model.location, "trimmed " * (model.response_range == "trimmed")
    scale = f"{trimmed}range({modelled_name(model)}) / (2·{forest.shrinkage:g}·√{forest.trees})"
    law = f"~ HalfCauchy({scale})" if forest.learn_leaf_scale else f"= {scale}"
    return f"    leaf ~ Normal(0, σμ²),  σμ {law}"


def _call(name: str, forest: Forest) -> str:
    return f"{name}(x, u)" if forest.latent else f"{name}(x)"


def _trees(name: str, forest: Forest) -> list[str]:
    only = "" if forest.covariates is None else f", x limited to ({', '.join(forest.covariates)})"
    return [
        f"{name} = sum of {forest.trees} {'soft ' * forest.soft}trees{only}",
        f"    P(split at depth d) = {forest.split_probability:g}·(1 + d)^-{forest.depth_penalty:g},"
        f"  depth ≤ {forest.max_depth},  at least {forest.min_leaf_rows} rows a leaf",
        *[SPARSITY] * bool(forest.sparse),
        *([describe_gates(forest.softness)] if forest.softness else []),
    ]


def describe_gates(softness: float) -> str:
    return (
        "    share that goes right = logistic((rank - cut)/b),"
        f"  b ~ Exponential(mean {softness:g}) in each tree"
    )


def _bandwidth(model: DRBARTSpec) -> list[str]:
    scale = model.scale
    guess = f"{scale.bandwidth_fraction:g}·sd(least-squares residuals)"
    if scale.bandwidth is not None:
        guess = f"{scale.bandwidth:g}"
    lines = [f"σ0 = {guess}"]
    if learns_bandwidth(model):
        lines = [f"σ0² ~ InverseGamma(ν/2, ν·g²/2),  ν = {scale.bandwidth_df:g},  g = {guess}"]
    if scale.min_bandwidth == "auto":
        return [*lines, "δ = a floor found from ties and rounding, and 0 without them"]
    return [*lines, f"δ = {scale.min_bandwidth:g}"] if scale.min_bandwidth else lines
