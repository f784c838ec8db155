"""Geweke's (2004) test: sweeps alternated with fresh responses must preserve the joint prior.

Every chain starts from an exact draw, so chains' averages are independent and unbiased. An update
that did nothing would preserve the prior too, so every unknown must also be seen to move.
"""

from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from drbart._drbart.likelihoods.counts import THRESHOLD_SIDE, CountLikelihood
from drbart._drbart.likelihoods.interval import IntervalLikelihood
from drbart._drbart.likelihoods.normal import NormalLikelihood
from drbart._drbart.state import Context, Data, RowData, Step, known_key
from drbart._drbart.steps.latent import UpdateLatent
from drbart._drbart.sweep import build_steps, checked_order, sweep
from drbart._drbart.terms.base import KINDS
from drbart._drbart.terms.ensemble import ForestKernel
from drbart._drbart.terms.group import Effects, GroupKernel
from drbart._drbart.terms.leaf_priors import NormalLeafPrior, TiltLeafPrior, VarianceLeafPrior
from drbart._drbart.terms.linear import LinearKernel
from drbart._drbart.terms.monotone import MonotoneKernel
from drbart._drbart.terms.noise import NoiseKernel
from drbart._drbart.terms.scale_prior import ScalePrior
from drbart._drbart.terms.treatment import TreatmentKernel
from drbart._jit import fused_jit
from drbart._shards import Shards, map_rows
from drbart._tiles import Tiles
from drbart._trees.evaluate import at_latent
from drbart._trees.forest import Ensemble
from drbart._xla import once
from tests.conftest import before_a_release, in_ci
from tests.sampler import joint, toy
from tests.sampler.joint import Toy, ToyForest, ToyGroup, ToyLinear, ToyOffset, draw_joint

CHAINS, STEPS, REFERENCE = 3000, 40, 12_000
LEAF_PRIORS = {"location": NormalLeafPrior, "scale": VarianceLeafPrior, "tilt": TiltLeafPrior}


def forests(location=True, scale=True, tilt=False, learned=False, softness=None):
    """`location` and `scale` say whether each sees u. A scale of None is constant."""
    prior = toy.forest_prior(3, 2, location, softness=softness)
    terms = {"location": ToyForest("location", prior, learned, learned)}
    if scale is not None:
        terms["scale"] = ToyForest("scale", toy.forest_prior(3, 3, scale), learned)
    if tilt:
        terms["tilt"] = ToyForest("tilt", toy.forest_prior(3, 1.5, False), learned, learned)
    return terms


ADAPTIVE = Toy(forests(tilt=True, learned=True), True, True, True, passes=2)
CENSORED = ADAPTIVE._replace(coarsening="censored", categories=toy.categories([[1, 2]]))
SOFT = forests(tilt=True, learned=True, softness=0.2)
BESIDE_SOFT = ADAPTIVE.terms["location"]._replace(
    prior=toy.forest_prior(3, 2)._replace(min_concentration=toy.real(2)), stretched=True
)
LINEAR = {
    "location_linear": ToyLinear("location", ("Normal", "Normal")),
    "scale_linear": ToyLinear("scale", ("Normal", "HalfNormal")),
    "scale_offset": ToyOffset(),
}
HALF_NORMAL, GAMMA = ("HalfNormal", 0, 0.8, 1), ("Gamma", 0, 0.2, 3)
STUDENT, LOGNORMAL = ("StudentT", 0.3, 0.3, 6), ("LogNormal", 0, 0.5, 0.4)
CLASSES, SCHOOLS = np.resize([0, 0, 1, 2, 2, 2, 3, 0], toy.PADDED), np.array([0, 1, 1, 0, 2, 0])
PLAIN = forests(scale=None)["location"]
GROUPS = {
    "location": PLAIN,
    "location_by": PLAIN._replace(prior=toy.forest_prior(2, 3, softness=0.2), by=True),
    "location_linear": LINEAR["location_linear"],
    "location_group": ToyGroup("location", SCHOOLS[CLASSES], (STUDENT,)),
    "location_group_2": ToyGroup(
        "location", CLASSES, (HALF_NORMAL, GAMMA, LOGNORMAL), {"location_group": SCHOOLS}
    ),
    "scale_group": ToyGroup("scale", np.arange(toy.PADDED) % 3, (GAMMA, HALF_NORMAL)),
}
RISING = PLAIN._replace(directions=(0, 1, -1, 0))
KNOWLEDGE = {
    "location": RISING._replace(sparse=True, learned=True),
    "location_2": RISING._replace(prior=toy.forest_prior(3, 2, softness=0.2), scale_prior=GAMMA),
    "location_by": PLAIN._replace(by=True, scale_prior=STUDENT),
    "scale": forests()["scale"]._replace(scale_prior=LOGNORMAL),
    "scale_group": ToyGroup("scale", CLASSES, (HALF_NORMAL,)),
}
VARIANTS = {
    "groups": Toy(GROUPS, learns_base_variance=True),
    "monotone, treated, with priors": Toy(KNOWLEDGE, bandwidth_prior=LOGNORMAL),
    "full": Toy(forests()),
    "LH": Toy(forests(scale=False)),
    "L": Toy(forests(scale=None), learns_base_variance=True),
    "heteroscedastic": Toy(forests(False, False)),
    "BART": Toy(forests(False, None), learns_base_variance=True),
    "adaptive": ADAPTIVE,
    "adaptive L": ADAPTIVE._replace(terms=forests(scale=None, learned=True)),
    "tilted": Toy(forests(scale=None, tilt=True)),
    "rounded": ADAPTIVE._replace(coarsening="rounded", categories=toy.categories([[1], [2]])),
    "censored": CENSORED,
    "one-sided": Toy(forests(), has_floor=True, coarsening="one-sided"),
    "censored BART": Toy(forests(False, None), True, coarsening="censored"),
    "counts": Toy(forests(scale=None), True, has_floor=True, coarsening="counts"),
    "soft": Toy(forests(scale=None, softness=0.2)),
    # This one has every kind of term, and sums of a soft and a hard forest.
    "soft censored": CENSORED._replace(terms=SOFT | LINEAR | {"location_2": BESIDE_SOFT}),
    "sums": Toy(
        forests()
        | LINEAR
        | {"location_linear": ToyLinear("location", ("StudentT", "Gamma"))}
        | {"scale_2": ToyForest("scale", toy.forest_prior(2, 4))},
        learns_base_variance=True,
    ),
}
QUICK = [("full", "candidates")]
CASES = [
    *((v, u) for v in ("full", "LH", "L", "adaptive") for u in ("candidates", "gibbs", "slice")),
    ("adaptive L", "gibbs"),
    ("tilted", "gibbs"),
    ("heteroscedastic", None),
    ("BART", None),
    ("rounded", "gibbs"),
    ("censored", "gibbs"),
    ("one-sided", "candidates"),
    ("one-sided", "slice"),
    ("censored BART", None),
    ("counts", "gibbs"),
    ("groups", "candidates"),
    ("monotone, treated, with priors", "gibbs"),
    ("soft", "candidates"),
    ("soft censored", "gibbs"),
    *(("sums", u) for u in ("candidates", "gibbs", "slice")),
]


def summarise(state, response, coarsening):
    """Functions of the unknowns and the recorded response that have light tails."""
    lower, upper = toy.record(response, coarsening, jnp)
    response = jnp.where(jnp.isinf(lower), upper, lower)
    (bins, modelled, (residual, precision), *_), base = state.by_row, state.terms["base_variance"]
    f, y, v = jnp.tanh(modelled - residual), jnp.tanh(response), -jnp.log(precision)
    z, width, live = residual * jnp.sqrt(precision), jnp.exp(state.log_widths), slice(toy.LIVE)
    u = bins[0].astype(int)
    stats = {
        "f": f[0],
        "f squared": jnp.mean(f[live] ** 2),
        "f together": f[3] * f[5],
        "f with y": jnp.mean((f * y)[live]),
        "v": jnp.mean(v[live]),
        "v squared": jnp.mean(v[live] ** 2),
        "v together": v[3] * v[5],
        "z squared": jnp.mean(z[live] ** 2),
        "z with v": jnp.mean((jnp.abs(z) * v)[live]),
        "z with f": jnp.mean((z * f)[live]),
        "floor noise": jnp.mean((response - modelled)[live] ** 2),
        "floor noise with z": jnp.mean(((response - modelled) * z)[live]),
        "u": jnp.mean(u[live]),
        "u at the ends": jnp.mean(u[live] % 3 == 0),
        "u together": u[3] == u[4],
        "u together with y": (u[3] == u[4]) * jnp.abs(y[3] - y[4]),
        "own width": jnp.mean(width[u[live]]),
        "widths squared": jnp.sum(width**2),
        "base variance": jnp.log(base),
        "base variance squared": jnp.log(base) ** 2,
    }
    if state.places is not None:
        first, second = bins[1:3].astype(int)
        stats |= {
            "places": jnp.mean(state.places[:, :6]),
            "places at the ends": jnp.mean(state.places[:, :6] % 4 == 0),
            "levels together": (first[1] == first[2]) * 1.0 + (second[1] == second[2]),
            "levels apart with y": jnp.abs(first[1] - first[2]) * jnp.abs(y[1] - y[2]),
            "levels split with y": ((second[1] > 0) != (second[2] > 0)) * jnp.abs(y[1] - y[2]),
        }
    for name, gates in ((k, getattr(own, "gates", None)) for k, own in state.terms.items()):
        if gates is not None:
            on_u, on_x = jnp.log(gates.softness).T
            stats |= {
                f"{name} softness on u": jnp.mean(on_u),
                f"{name} softness on x": jnp.mean(on_x),
                f"{name} softness": jnp.mean(gates.softness),
                f"{name} softness on u with y": jnp.mean(on_u) * (y[1] - y[0]) ** 2,
                f"{name} softness on x with y": jnp.mean(on_x) * (y[2] - y[7]) ** 2,
            }
    if "tilt" in state.terms:
        t = at_latent(state.terms["tilt"].heaps, bins, bins[:1])[0]
        stats |= {
            "t": jnp.mean(t[live]),
            "t squared": jnp.mean(t[live] ** 2),
            "t with u": jnp.mean((t * (u - 1.5))[live]),
            "t apart with u": (t[1] - t[5]) * (u[1] - u[5]),
            "t with widths": jnp.mean(t[live]) * (width[0] - width[3]),
            "first width": width[0],
            "last width": width[3],
        }
    for name in [name for name in state.terms if name.endswith("linear")]:
        distances = state.terms[name]
        first, second = jnp.tanh(distances)
        trend = jnp.tanh(distances[0] * ToyLinear.design[0] + distances[1] * ToyLinear.design[1])
        stats |= {
            f"{name} first": first,
            f"{name} second": second,
            f"{name} first squared": first**2,
            f"{name} second squared": second**2,
            f"{name} together": first * second,
            f"{name} with y": jnp.mean((trend * y)[live]),
            f"{name} with z": jnp.mean((trend * z)[live]),
            f"{name} with z squared": jnp.mean((trend * z**2)[live]),
        }
    groups = {name: own for name, own in state.terms.items() if isinstance(own, Effects)}
    for name, (values, covariance) in groups.items():
        b, level = jnp.tanh(values), jnp.tanh(state.terms["location"].heaps.value.sum())
        scores = jnp.tanh(values / jnp.exp(covariance[: len(b), None]))
        for k, own in enumerate(jnp.tanh(covariance)):
            stats |= {f"{name} parameter {k}": own, f"{name} parameter {k} squared": own**2}
            stats[f"{name} parameter {k} with effects"] = own * jnp.sum(b[0] * b[-1])
        for k, own in enumerate(b):
            others = {"y": y[0], "z": z[0], "z squared": z[0] ** 2, "the forest": level}
            others |= {"the base": jnp.log(base), "the next": own[1], "the first term": b[0, 0]}
            others |= {other: jnp.tanh(groups[other].values[0, 0]) for other in groups}
            stats |= {f"{name} {k} with {other}": own[0] * value for other, value in others.items()}
            stats |= {f"{name} {k}": own.sum(), f"{name} {k} scores": jnp.sum(scores[k] ** 2)}
    for name, forest in state.terms.items():
        if getattr(forest, "constant", None) is not None:
            constant = forest.constant
            stats |= {f"{name} constant": constant, f"{name} constant squared": constant**2}
            stats[f"{name} constant with z"] = constant * jnp.sum((joint.TREATMENT * z)[live])
        if isinstance(forest, Ensemble):
            feature, cut, value = forest.heaps
            stats |= {f"{name} splits on {j}": jnp.sum(feature == j) for j in range(3)}
            stats |= {
                f"{name} deepest splits": jnp.sum(feature[:, 4:] >= 0),
                f"{name} cuts": jnp.sum(cut.astype(int)),
                f"{name} leaves squared": jnp.sum(value**2) * forest.leaf_precision,
                f"{name} leaves": jnp.sum(value) * jnp.sqrt(forest.leaf_precision),
                f"{name} first step": jnp.sum(jnp.tanh(value[:, 3] - value[:, 2])),
                f"{name} precision": jnp.log(forest.leaf_precision),
                f"{name} precision squared": jnp.log(forest.leaf_precision) ** 2,
                f"{name} concentration": jnp.log(forest.concentration),
                f"{name} probabilities": jnp.sum(forest.feature_probability**2),
                f"{name} probability used": jnp.sum(forest.feature_probability * forest.splits),
            }
    return {name: jnp.asarray(value, jnp.float32) for name, value in stats.items()}


def parts(state):
    """The state's arrays by name, split further where an array has more than one update."""
    bins, modelled, *_ = state.by_row
    named = {
        jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("terms."): array
        for path, array in jax.tree.leaves_with_path(state._replace(by_row=None))
    }
    for name in [name for name in named if name.endswith(("softness", "covariance"))]:
        named |= {f"{name} {k}": own for k, own in enumerate(named.pop(name).T)}
    for name in [name for name in named if name.endswith("linear")]:
        named[f"{name} first"], named[f"{name} second"] = named.pop(name)
    return named | {"u": bins[0], "covariates": bins[1:], "response": modelled}


def what_moved(before, after):
    """Whether one sweep changed each part of the state by more than rounding would."""
    old, new = parts(before), parts(after)
    moved = {name: jnp.abs(new[name].astype(float) - old[name]) > 1e-3 for name in old}
    for name in [name for name in moved if name.endswith(".heaps.value")]:
        # Leaves must move in their own right, and not only when their tree changes.
        reshaped = moved[name.replace("value", "feature")] | moved[name.replace("value", "cut")]
        moved[name] &= ~reshaped.any(1, keepdims=True)
    return {name: own.any() for name, own in moved.items()}


def held_fixed(model, latent_update):
    """The names of the parts that this model does not learn. All the others must move."""
    learned = {
        "u": latent_update,
        "covariates": model.categories,
        "response": model.has_floor or model.coarsening,
        "base_variance": model.learns_base_variance or model.bandwidth_prior,
        "log_widths": model.learns_widths,
    }
    for name, term in model.terms.items():
        if term.kind == "forest":
            learned[f"{name}.leaf_precision"] = term.learned or term.scale_prior
            learned[f"{name}.gates.ordered"] = False
            learned[f"{name}.concentration"] = learned[f"{name}.feature_probability"] = term.sparse
    return {name for name, learns in learned.items() if not learns}


def scale_prior(prior):
    return prior and ScalePrior(prior[0], *map(toy.real, prior[1:]))


def context_of(model, latent_update, tiled=True):
    """The toy model as the library's terms, likelihood and steps."""
    numbers = toy.real(joint.BASE_VARIANCE), toy.real(joint.BASE_VARIANCE_DF)
    how = model.learns_base_variance, scale_prior(model.bandwidth_prior)
    terms, designs = [NoiseKernel("base_variance", "scale", *numbers, *how)], {}
    for name, term in model.terms.items():
        if term.kind == "forest":
            leaves, prior = LEAF_PRIORS[term.role](term.learned), scale_prior(term.scale_prior)
            given = name, term.role, term.prior, joint.TREES, leaves, term.sparse, prior
            if term.directions:
                terms.append(MonotoneKernel(*given, directions=np.int32(term.directions)))
            else:
                kernel = TreatmentKernel if term.by else ForestKernel
                terms.append(kernel(*given, stretched=term.stretched))
            designs |= {name: toy.real(joint.TREATMENT)} if term.by else {}
        elif term.kind == "group":
            parents = {key: np.int32(own) for key, own in (term.parents or {}).items()}
            priors = tuple(map(scale_prior, term.priors))
            terms.append(GroupKernel(name, term.role, term.used, priors, parents))
            designs[name] = toy.real(term.design)
        elif term.kind == "linear":
            arrays = map(toy.real, (term.origin, term.slopes, term.shapes))
            runs = tuple((family, 1) for family in term.families)
            terms.append(
                LinearKernel(name, term.role, *arrays, runs, toy.real(np.linalg.inv(term.slopes)))
            )
            designs[name] = toy.real(term.design)
        else:
            designs[known_key(term.role)] = toy.real(term.values)
    likelihood = NormalLikelihood(toy.real(model.floor_variance), model.has_floor)
    if model.coarsening == "counts":
        numbers = np.log(2 * toy.THRESHOLDS), np.log(toy.THRESHOLD_CHANCES)
        likelihood = CountLikelihood(likelihood.floor_variance, *map(toy.real, numbers))
    elif model.coarsening:
        how = model.coarsening != "rounded", model.coarsening == "one-sided"
        likelihood = IntervalLikelihood(likelihood.floor_variance, *how)
    (levels, categories), rows = model.categories or (None, None), toy.rows()
    steps = build_steps(
        terms,
        likelihood,
        latent_update,
        passes=model.passes,
        learn_widths=model.learns_widths,
        level_bins=categories and joint.LEVEL_BINS,
    )
    ends = toy.real(np.zeros((2, toy.PADDED)))
    by_row = RowData(*ends, rows.live, designs, levels)
    data = Data(by_row, rows.grid, categories, tiles=rows.tiles if tiled else Tiles())
    return Context(tuple(terms), likelihood, steps, data)


def run_chain(key, start, context, coarsening, sweep=sweep):
    def step(carry, index):
        before, response = carry
        sweep_key, data_key = random.split(random.fold_in(key, index))
        lower, upper = once(lambda y: toy.record(y, coarsening, jnp), response)
        by_row = context.data.by_row._replace(lower=lower, upper=upper)
        if coarsening == "counts":
            side = once(lambda y: jnp.select([y < 0, y < np.log(1.5)], [1.0, -1.0]), response)
            by_row = by_row._replace(designs=by_row.designs | {THRESHOLD_SIDE: side})
        data = context.data._replace(by_row=by_row)
        state, _ = sweep(sweep_key, before, context._replace(data=data, fresh=index % 3 == 2))
        found = summarise(state, response, coarsening), what_moved(before, state)
        noise, (_, modelled, fitted, *_) = random.normal(data_key, (2, toy.PADDED)), state.by_row
        residual = noise[0] / jnp.sqrt(fitted.precision)
        modelled += residual - fitted.residual
        state = state.with_rows(response=modelled, fitted=fitted._replace(residual=residual))
        true = modelled + noise[1] * jnp.sqrt(context.likelihood.floor_variance)
        if coarsening == "counts":
            uniform = random.uniform(random.fold_in(data_key, 1), true.shape)
            true = once(partial(toy.past_threshold, xp=jnp), true, uniform)
        return (state, true), found

    return lax.scan(step, start, jnp.arange(STEPS))[1]


@partial(jax.tree_util.register_dataclass, data_fields=["chosen", "steps"], meta_fields=[])
@dataclass(frozen=True)
class OneOf(Step):
    """One of several updates of u, chosen when it runs, so that the rest is compiled once."""

    chosen: int
    steps: list
    stream = UpdateLatent.stream

    def __call__(self, key, state, context):
        def update(step):
            new, _ = step(key, state, context)
            return new.by_row.bins, new.by_row.fitted

        bins, fitted = lax.switch(self.chosen, [partial(update, step) for step in self.steps])
        return state.with_rows(bins=bins, fitted=fitted), {}


@partial(fused_jit, static=["coarsening"])
def one_by_one(keys, starts, context, *, coarsening):
    return lax.map(lambda own: run_chain(*own, context, coarsening), (keys, starts))


def sharded_sweep(key, state, context):
    """On two devices, which have three and five of the live rows."""
    order = np.array([0, 1, 2, *range(11, 16), *range(3, 11)])
    context = context._replace(data=context.data._replace(shards=Shards("row")))
    given = map_rows(lambda a: a[..., order], (state, context))
    specs = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, P) else P(),
        map_rows(lambda a: P(*[None] * (a.ndim - 1), "row"), given),
    )
    mesh = Mesh(jax.devices("cpu")[:2], "row")
    state, counts = jax.shard_map(
        sweep, mesh=mesh, in_specs=(P(), *specs), out_specs=(specs[0], P()), check_vma=False
    )(key, *given)
    gathered = lax.with_sharding_constraint(state, NamedSharding(mesh, P()))
    return map_rows(lambda a: a[..., np.argsort(order)], gathered), counts


@partial(jax.jit, static_argnames="coarsening")
def as_a_sharded_batch(keys, starts, context, *, coarsening):
    return jax.vmap(lambda *own: run_chain(*own, context, coarsening, sharded_sweep))(keys, starts)


@cache
def joint_prior(variant):
    model, rng = VARIANTS[variant], np.random.default_rng(0)
    starts, reference = draw_joint(rng, model, CHAINS), draw_joint(rng, model, REFERENCE)
    return starts, jax.jit(jax.vmap(partial(summarise, coarsening=model.coarsening)))(*reference)


def test_every_kind_of_term_has_a_case():
    tested = {term.kind for model in VARIANTS.values() for term in model.terms.values()}
    # Every case has a base variance, which is all that Constant is.
    assert tested | {"constant"} == set(KINDS)
    assert {variant for variant, _ in CASES} == set(VARIANTS)


def test_a_response_that_was_integrated_out_must_be_redrawn_next():
    *before, latent, response, last = context_of(CENSORED, "gibbs").steps
    with pytest.raises(ValueError, match="would condition on a stale response"):
        checked_order([*before, latent, last, response])
    with pytest.raises(ValueError, match="would end with a stale response"):
        checked_order([*before, response, last, latent])


@pytest.mark.parametrize(
    ("variant", "latent_update"),
    [pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow) for case in CASES],
)
def test_sweeps_preserve_the_joint_distribution(variant, latent_update):
    updates = [update for own, update in CASES if own == variant]

    def with_a_choice(step):
        if not isinstance(step, UpdateLatent):
            return step
        steps = [UpdateLatent(update, step.marginal) for update in updates]
        return OneOf(np.int32(steps.index(step)), steps)

    context = context_of(VARIANTS[variant], latent_update)
    context = context._replace(steps=tuple(map(with_a_choice, context.steps)))
    check(one_by_one, context, variant, latent_update)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    ("variant", "latent_update"),
    [
        in_ci(["rounded", "candidates"]),
        in_ci(["soft censored", "gibbs"]),
        before_a_release(["groups", "candidates"]),
        before_a_release(["monotone, treated, with priors", "gibbs"]),
    ],
)
def test_so_do_those_of_a_batch_of_chains_with_rows_on_two_accelerators(variant, latent_update):
    context = context_of(VARIANTS[variant], latent_update, tiled=False)
    check(as_a_sharded_batch, context, variant, latent_update)


def check(run, context, variant, latent_update):
    model, (starts, expected) = VARIANTS[variant], joint_prior(variant)
    keys = random.split(toy.key(0), CHAINS)
    found, moved = jax.device_get(run(keys, starts, context, coarsening=model.coarsening))
    scores = {
        name: toy.z_scores(values.mean(1, dtype=float)[:, None], expected[name][:, None]).item()
        for name, values in found.items()
    }
    assert {name: z for name, z in scores.items() if not abs(z) < toy.Z_LIMIT} == {}
    shares = {name: steps.any(1).mean() for name, steps in moved.items()}
    fixed = held_fixed(model, latent_update)
    assert [name for name in shares if name in fixed and shares[name] > 0] == []
    assert [name for name in shares if name not in fixed and shares[name] <= 0.6] == []
