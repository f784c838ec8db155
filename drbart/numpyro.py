"""A NumPyro kernel for a model of your own whose errors follow DR-BART."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jax import Array, lax, random
from jaxtyping import Bool, Float
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_feasible
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import potential_energy
from numpyro.util import is_prng_key

from drbart._drbart.stepping.chain import StepState
from drbart._drbart.stepping.fit import without_rows
from drbart._drbart.stepping.marginal import OffsetDensity, moved_to, offset_density
from drbart._drbart.stepping.sampler import StepSampler
from drbart._errors import ConvergenceWarning, InputError, counted, listing, warn
from drbart._results.fit import Fit
from drbart._types import Key, Scalar

__all__ = ["DRBARTGibbs"]

_DENSITY = "_drbart"
"""The keyword that takes the offset's density to the model of NUTS, and the name of its site."""

_Arguments = tuple[Any, ...]
_Keywords = Mapping[str, Any] | None


class _State(NamedTuple):
    """One chain or a batch of them. `MCMC` collects its fields and properties by name."""

    hmc_state: Any
    step_state: StepState
    rng_key: Key

    @property
    def z(self) -> dict[str, Array]:
        return self.hmc_state.z

    @property
    def diverging(self) -> Bool[Array, "*chain"]:
        return self.hmc_state.diverging

    @property
    def drbart(self) -> StepState:
        return without_rows(self.step_state)


@dataclass(frozen=True)
class _WithLikelihood:
    """The user's model, with the likelihood of the offset that it returns."""

    model: Callable[..., Any]
    sampler: StepSampler

    def __call__(self, *args: Any, **kwargs: Any) -> Float[Array, "row"]:
        density: OffsetDensity | None = kwargs.pop(_DENSITY, None)
        if (returned := self.model(*args, **kwargs)) is None:
            raise InputError("Your NumPyro model returned nothing. Have it return the offset.")
        # NumPyro tries random starting values, and itself rejects any that give NaN.
        offset = self.sampler._as_offset(returned, finite=False)
        if density is not None:
            numpyro.factor(_DENSITY, density.log_density(offset))
        return offset


class DRBARTGibbs(MCMCKernel):  # type: ignore[misc]
    """Alternates NUTS on your model of an offset with a sweep of DR-BART on what that leaves.

    Give it to `numpyro.infer.MCMC`, and give your model's arguments to `MCMC.run`.

    Args:
        model: A NumPyro model that returns the offset: a number for each row of the sampler's
            table, in the response's units after any transform. It must not observe the response,
            since the kernel adds that likelihood. Its latent sites must be continuous.
        sampler: From `DRBART.sampler`.
        **settings: For `numpyro.infer.NUTS`, such as `dense_mass` or `init_strategy`.
    """

    sample_field = "z"
    default_fields = "z", "diverging", "drbart"

    def __init__(self, model: Callable[..., Any], sampler: StepSampler, **settings: Any) -> None:
        if not callable(model) or not isinstance(sampler, StepSampler):
            raise InputError(
                "DRBARTGibbs takes a NumPyro model that returns the offset, and then a sampler, as "
                "in DRBARTGibbs(mean, drbart.DRBART(response='y').sampler(data))."
            )
        self.model, self._sampler = model, sampler
        self._joint = _WithLikelihood(model, sampler)
        self._nuts = NUTS(self._joint, **settings)
        self._forward = bool(settings.get("forward_mode_differentiation"))

    def to_fit(self, mcmc: MCMC) -> Fit:
        """The draws of a finished run as a `Fit`, with your model's sites in `idata.posterior`.

        To predict or score new rows, give it their `offset` as a column of that name.
        """
        samples, fields = self._samples(mcmc), mcmc.get_extra_fields(group_by_chain=True)
        if diverged := np.count_nonzero(fields["diverging"]):
            warn(
                f"NUTS diverged in {counted(diverged, 'draw')}, so your parameters may be biased. "
                "Raise target_accept_prob, or reparametrise your model.",
                ConvergenceWarning,
            )
        return self._sampler.to_fit(fields["drbart"], samples)

    def offset(self, mcmc: MCMC, /, *args: Any, **kwargs: Any) -> xr.DataArray:
        """What your model returns for these arguments under each draw, as (chain, draw, row).

        As with NumPyro's `Predictive`, a site that the run did not have is drawn from its prior.
        """
        samples, latent = self._samples(mcmc), mcmc.last_state.z
        if missing := sorted(set(latent) - set(samples)):
            raise InputError(
                f"The run kept no draws of {listing(missing)}, which the offset needs. Run it "
                "again without leaving out any site."
            )
        shape = np.shape(samples[next(iter(latent))])[:2]
        flat = {name: samples[name].reshape(-1, *samples[name].shape[2:]) for name in latent}

        def under(draw: tuple[Key, dict[str, Array]]) -> Float[Array, "row"]:
            model = handlers.substitute(handlers.seed(self.model, draw[0]), draw[1])
            return jnp.atleast_1d(model(*args, **kwargs))

        values = np.asarray(lax.map(under, (random.split(random.key(0), math.prod(shape)), flat)))
        if values.ndim != 2:
            raise InputError(
                f"Your model returned the shape {values.shape[1:]} for these arguments. It should "
                "return one number for each row."
            )
        coords = {"chain": range(shape[0]), "draw": range(shape[1])}
        return xr.DataArray(values.reshape(*shape, -1), coords, ("chain", "draw", "row"), "offset")

    # What `MCMC` calls. With vectorized chains, it gives a batch of keys and then of states.

    def init(
        self,
        rng_key: Key,
        num_warmup: int,
        init_params: Any = None,
        model_args: _Arguments = (),
        model_kwargs: _Keywords = None,
    ) -> _State:
        def start(key: Key, params: Any) -> _State:
            for_nuts, for_trees, key = random.split(key, 3)
            state = self._sampler.init(for_trees)
            kwargs = {**(model_kwargs or {}), _DENSITY: self._density(state)}
            return _State(
                self._nuts.init(for_nuts, num_warmup, params, model_args, kwargs), state, key
            )

        self._check_model(model_args, model_kwargs or {})
        if is_prng_key(rng_key):
            return start(rng_key, init_params)
        each = (
            start(key, jax.tree.map(lambda own, chain=chain: own[chain], init_params))
            for chain, key in enumerate(rng_key)
        )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)

    def sample(self, state: _State, model_args: _Arguments, model_kwargs: _Keywords) -> _State:
        if not is_prng_key(state.rng_key):
            return jax.vmap(lambda own: self.sample(own, model_args, model_kwargs))(state)
        for_nuts, for_latent, for_trees, key = random.split(state.rng_key, 4)
        density, keywords = self._density(state.step_state), dict(model_kwargs or {})
        given = {**keywords, _DENSITY: density}

        def energy(z: dict[str, Array]) -> tuple[Scalar, Scalar]:
            value = potential_energy(self._joint, model_args, given, z)
            return value, value

        # The last sweep changed the density, so the energy and gradient that NUTS kept are stale.
        gradient, value = (jax.jacfwd if self._forward else jax.grad)(energy, has_aux=True)(state.z)
        hmc = state.hmc_state._replace(potential_energy=value, z_grad=gradient, rng_key=for_nuts)
        hmc = self._nuts.sample(hmc, model_args, given)

        sites = self.postprocess_fn(model_args, keywords)(hmc.z)
        offset = handlers.substitute(self._joint, sites)(*model_args, **keywords)
        moved = moved_to(for_latent, state.step_state, offset, density, self._sampler._target)
        return _State(hmc, self._sampler.step(for_trees, moved), key)

    def postprocess_fn(self, model_args: _Arguments, model_kwargs: _Keywords) -> Callable[..., Any]:
        return self._nuts.postprocess_fn(model_args, model_kwargs or {})

    def get_diagnostics_str(self, state: _State) -> str:
        return self._nuts.get_diagnostics_str(state.hmc_state)

    def _density(self, state: StepState) -> OffsetDensity:
        return offset_density(state, self._sampler._target)

    def _check_model(self, args: _Arguments, kwargs: Mapping[str, Any]) -> None:
        # A prior need not be one that can be drawn from, so the sites take feasible values.
        model = handlers.substitute(handlers.seed(self._joint, 0), substitute_fn=init_to_feasible)
        sites = handlers.trace(model).get_trace(*args, **kwargs).values()
        latent = [own for own in sites if own["type"] == "sample" and not own["is_observed"]]
        if not latent:
            raise InputError(
                "Your NumPyro model has no unknowns. For a known offset, add drbart.Offset to the "
                "location, and call fit."
            )
        if discrete := [own["name"] for own in latent if own["fn"].support.is_discrete]:
            raise InputError(
                f"NUTS cannot move the discrete site {discrete[0]!r}, and the offset cannot be "
                "summed over it. Update it yourself, in a loop with sampler.step."
            )

    def _samples(self, mcmc: MCMC) -> dict[str, Array]:
        if not isinstance(mcmc, MCMC) or mcmc.sampler is not self or mcmc.last_state is None:
            raise InputError("Give the MCMC that was made with this kernel, after calling its run.")
        return mcmc.get_samples(group_by_chain=True)
