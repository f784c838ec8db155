"""The DR-BART model as users declare it: its settings, their checks and its printed form."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, Literal, Self

import xarray as xr
from jax.sharding import Mesh
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool, field_validator, model_validator

from drbart._data.support import ends_of
from drbart._data.training import Training, read_training
from drbart._drbart.hurdles import atom_terms, describe_atoms
from drbart._drbart.presets import MANY_ROWS, PRESETS, Preset, PresetName, preset_for
from drbart._drbart.prior import prior_prediction
from drbart._drbart.problem import Structure
from drbart._drbart.sampler import ForestSampler, restore
from drbart._drbart.state import Role
from drbart._drbart.stepping.posing import bind_with_offset
from drbart._drbart.stepping.sampler import StepSampler
from drbart._drbart.terms import Constant, Forest, Linear, Offset
from drbart._drbart.terms.base import Slotted, Sum, Term, Wording, joined, summands, with_slots
from drbart._drbart.terms.between import between_groups
from drbart._drbart.terms.noise import Noise
from drbart._errors import InputError, checked_seed, suggest, whole_number
from drbart._files import PathLike
from drbart._model import Model
from drbart._results.fit import Fit
from drbart._results.prediction import Prediction
from drbart._run.run import Run, Settings
from drbart._spec.base import Count, filled
from drbart._tables.sheet import Table

_ROLES: tuple[Role, ...] = "location", "scale", "tilt"

_VARIANTS = {
    (True, True): "DR-BART",
    (True, False): "DR-BART-LH",
    (True, None): "DR-BART-L",
    (False, True): "DR-BART, scale mixture only",
    (False, False): "Heteroscedastic BART",
    (False, None): "BART",
}
"""The paper's names, by whether the location sees u and whether the scale does. None stands for a
scale that is constant."""


class DRBART(Model):
    """Density regression with additive regression trees: y = f(x, u) + σ0·exp(v(x, u)/2)·ε.

    A model is a frozen value that holds no data. Print it to see its priors.

    Attributes:
        response: The column to model.
        covariates: The columns to condition on; None for all but those of censoring and weights.
            The columns that terms name are added to them.
        categorical: Covariates to treat as unordered categories, though they hold numbers.
        transform: Model the response's "log", "asinh" or "logit". Results keep its own units.
        bounds: For the logit, the lowest and highest that the response could be.
        resolution: The step that responses are rounded to, so that each stands for an interval.
            "auto" finds it, and is the default except in the paper's preset. None for exact.
        support: "counts" for a response of 0, 1, 2 and so on, which is modelled on the log scale.
        atoms: Values that have a probability of their own, such as [0] for earnings. One at an end
            of the data ends the support. "auto" finds large point masses, and is the default except
            in the paper's preset. None for no atoms.
        censoring: The columns that say where the response was not observed.
        weights: A column of survey weights.
        run: Values for `seed`, `num_warmup`, `num_samples`, `num_chains` and `thinning`, as a dict.
            `fit` uses them where it is given none.
        preset: The priors for every setting that is left at None.
        location: The forest f, or a sum of terms such as `Forest() + Linear("year")`. A sum with
            no forest gains one that splits on u alone, for an intercept and a free-form error.
        scale: The log variance: the forest v, `Constant()` for one variance everywhere, or a sum of
            terms. A sum with neither gains a `Constant()`.
        tilt: A forest that makes the distribution of u depend on x, and with it the share of each
            mode. True for the preset's, and False for a uniform u, as in the paper.
        max_cuts: The most cut points for one covariate.
        latent_cuts: The number of cut points for u.
        latent_grid: Whether those are "even" or uniformly "random", and so learned.
        response_range: Whether priors are scaled by the response's "full" or "trimmed" range.
    """

    family: Literal["drbart"] = "drbart"
    preset: PresetName = "adaptive"
    location: Sum = Forest()
    scale: Sum = Forest()
    tilt: Forest | StrictBool | None = None
    max_cuts: Annotated[Count, Field(ge=1, le=65_535)] | None = None
    latent_cuts: Annotated[Count, Field(ge=1, le=4095)] | None = None
    latent_grid: Literal["even", "random"] | None = None
    response_range: Literal["full", "trimmed"] | None = None

    @classmethod
    def from_formula(cls, /, formula: str, scale: Any = None, **settings: Any) -> Self:
        """The model that a formula declares. The formula is parsed, and never evaluated.

        Args:
            formula: The response and the location, as in "y ~ forest(x1, x2) + year + (1 | g)".
                Only the columns that are named are used, unless `forest()` asks for all the others.
            scale: The log variance: a formula such as "~ forest(x1)", or terms. None for a forest.
            **settings: Any other setting of the model, such as `transform`.
        """
        from drbart._drbart.formula import declare

        return declare(cls, formula, scale, settings)

    def fit(
        self,
        data: Table,
        *,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int | None = None,
        thinning: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        latent_update: Literal["candidates", "gibbs", "slice"] | None = None,
        chain_method: Literal["parallel", "vectorized"] | None = None,
        mesh: Mesh | None = None,
        checkpoint: PathLike | None = None,
        device: Literal["cpu", "gpu"] | None = None,
    ) -> Fit:
        """Sample the posterior. Ctrl-C gives back the draws so far, if there are any, and warns.

        The seed, the lengths and the number of chains are taken from the model's `run`, if it has
        them and they are None here.

        Args:
            data: A data frame, a dict of columns or the path of a file.
            num_warmup: Sweeps that each chain makes and discards first. If None, 1,000, or fewer
                beyond 100,000 rows. From 30,000, chains first settle on subsamples.
            num_samples: Sweeps that each chain makes after that. If None, the run grows until
                the monitored quantiles reach R-hat ≤ 1.01 and bulk ESS ≥ 400, or warns that they
                did not. It then discards at least its first quarter, and keeps about 1,000 to
                2,000 draws.
            num_chains: How many independent chains; 4 if None. If `num_samples` is None too, and
                longer chains would not converge in time, more are started until their pool is
                stable. `Fit.diagnose` says how it ended.
            thinning: A chain keeps `num_samples // thinning` draws; 1 if None. Without
                `num_samples` it is only the least thinning.
            seed: The same seed gives the same draws on the same machine and versions; 0 if None.
            progress: Whether to show a progress bar.
            latent_update: How each row's u is redrawn. All three are exact. The default is
                "gibbs" for up to 64 bins of u, and "candidates" for more.
            chain_method: "parallel" runs each chain on one thread, and "vectorized" runs them as
                one batch. If None, a GPU takes a batch, and a CPU takes threads. From 200,000
                rows, a CPU shares each chain's rows among any cores that it has to spare.
            mesh: Devices to share the work, from `jax.make_mesh`. Chains are shared along its
                axis "chain" and rows along its axis "row"; it may have either or both.
            checkpoint: A file that is kept up to date while sampling. If it exists, the same call
                goes on from it, and ends with the draws of a run that was never stopped.
            device: "cpu" or "gpu", for sampling and for the fit's answers. If None, chains run on
                a GPU only if there is one and the rows times the chains are enough to repay it.
        """
        if mesh is not None and device is not None:
            raise InputError("A mesh says where the chains run. Leave out device.")
        given = self._run_settings(
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            seed=seed,
        )
        run = Settings(**given, progress=progress, checkpoint=checkpoint, device=device)
        return self._fit(
            data, run, latent_update=latent_update, chain_method=chain_method, mesh=mesh
        )

    def prior_predictive(
        self, data: Table, at: Table | None = None, *, draws: int = 200, seed: int = 0
    ) -> Prediction:
        """The distributions that the prior expects, before any fitting, as one chain of draws.

        Args:
            data: The training rows. They set only the priors' scales and the trees' cut points.
            at: The rows to predict at; None for those of `data`.
            draws: How many.
            seed: The same seed gives the same draws.
        """
        draws, seed = whole_number("draws", draws, 1), checked_seed(seed)
        return prior_prediction(ForestSampler.bind(*self._read(data), 1), at, draws, seed)

    def sampler(self, data: Table, *, offset: ArrayLike | None = None) -> StepSampler:
        """The model's sweep on a table, as one step of a sampler that also draws an offset.

        Args:
            data: The training rows, each of which must have a response or a bound.
            offset: A rough guess at the offset, such as a least-squares curve. Chains start there,
                and the priors take their scale and their centre from what it leaves.
        """
        return StepSampler(bind_with_offset(self, data, offset))

    # Checking

    @model_validator(mode="before")
    @classmethod
    def _preset_recording(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """None is a choice of resolution or of atoms, so the preset fills only what is left out."""
        preset = PRESETS["paper" if settings.get("preset") == "paper" else "adaptive"]
        return {"resolution": preset.resolution, "atoms": preset.atoms, **settings}

    def _default(self, name: str) -> Any:
        if name in ("resolution", "atoms"):
            return getattr(PRESETS[self.preset], name)
        return super()._default(name)

    @field_validator("tilt", mode="before")
    @classmethod
    def _build_tilt(cls, tilt: Any) -> Any:
        if isinstance(tilt, dict):
            tilt = Forest(**{str(name): value for name, value in tilt.items()})
        if not isinstance(tilt, Forest | bool | None):
            raise InputError(f"expected one Forest(...), True or False, not {tilt!r}.")
        return tilt._replace(latent=False) if isinstance(tilt, Forest) else tilt

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        for role in _ROLES:
            joined(self._sum(role))  # This refuses terms that cannot be sampled together.
            for term, slot in self._slots(role):
                term._check(slot)
        self._check_reserved()
        if self.tilt and not self._latent_forests():
            raise InputError("A tilt moves u, which no forest of this model sees. Leave it out.")
        if self.covariates is not None:
            self._check_covariates(self.covariates + self._term_columns())
        return self

    def _check_reserved(self) -> None:
        terms = [term for role in _ROLES for term in self._sum(role)]
        for (position, term), (other, user) in product(enumerate(terms), repeat=2):
            for name, reason in term._reserved_columns().items():
                own = position == other and name not in term._grouping_columns()
                if name in user._used_columns() and not own:
                    raise InputError(f"{user!r} uses {name!r}, which {reason}.")
        if self._monotone_columns() and self.weights is not None:
            raise InputError(
                "Survey weights reshape each distribution after sampling, so its quantiles could "
                "not be kept monotone. Leave out weights, and give the columns that they were made "
                "from as covariates."
            )

    def _check_covariates(self, covariates: tuple[str, ...]) -> None:
        for role in _ROLES:
            named = (name for forest in self._forests(role) for name in forest.covariates or ())
            for name in (name for name in named if name not in covariates):
                raise InputError(
                    f"The {role} forest names {name!r}, which is not a covariate of the "
                    f"model. {suggest(name, covariates, 'covariates')}"
                )

    # The terms

    def _sum(self, role: Role) -> tuple[Term, ...]:
        """The terms of one role, with the forest or the constant that it cannot do without."""
        if role == "tilt":
            return (self.tilt,) if isinstance(self.tilt, Forest) else ()
        terms = summands(self.location if role == "location" else self.scale)
        if role == "location" and not any(isinstance(own, Forest) and not own.by for own in terms):
            return (*terms, Forest(covariates=()))
        if role == "scale" and not any(term._can_hold_bandwidth for term in terms):
            return (Constant(), *terms)
        return terms

    def _slots(self, role: Role, join: bool = False) -> list[Slotted]:
        terms = joined(self._sum(role)) if join else self._sum(role)
        return with_slots(role, terms, self._hidden(role))

    def _hidden(self, role: Role) -> tuple[str, ...]:
        """The columns of other sums that the forests of this one leave out by default."""
        reserved = self._grouping_columns() + self._monotone_columns()
        return reserved + self._estimated("location") * (role == "tilt")

    def _grouping_columns(self) -> tuple[str, ...]:
        terms = (term for role in _ROLES for term in self._sum(role))
        return tuple(dict.fromkeys(name for term in terms for name in term._grouping_columns()))

    def _combined_columns(self) -> tuple[tuple[str, ...], ...]:
        each = (term._grouping_columns() for role in _ROLES for term in self._sum(role))
        return tuple(dict.fromkeys(own for own in each if len(own) > 1))

    def _monotone_columns(self) -> tuple[str, ...]:
        return tuple(name for forest in self._forests("location") for name in forest.monotone or ())

    def _estimated(self, role: Role) -> tuple[str, ...]:
        """The columns whose effect on one sum a term estimates, as a linear term does."""
        return tuple(name for term in self._sum(role) for name in term._estimated_columns())

    def _forests(self, *roles: Role) -> list[Forest]:
        return [term for role in roles for term in self._sum(role) if isinstance(term, Forest)]

    def _latent_forests(self) -> list[Forest]:
        """Those that split on u, with any that multiply a column last."""
        forests = sorted(self._forests("location", "scale"), key=lambda own: own.by is not None)
        return [forest for forest in forests if forest.latent]

    def _term_columns(self) -> tuple[str, ...]:
        named = (name for role in _ROLES for term in self._sum(role) for name in term._columns())
        return tuple(dict.fromkeys(named))

    def _extrapolated_columns(self) -> frozenset[str]:
        """Those that a linear term or an offset names, and no forest of the location sees.

        A slope in the log variance still draws the warning, since its errors grow exponentially.
        So does any column of a model with atoms, whose forests see them all, and any of a model of
        counts, whose spread cannot follow their mean beyond the data.
        """
        if self._listed_atoms or self.support == "counts":
            return frozenset()
        location = self._slots("location")
        forests = [(term, slot) for term, slot in location if isinstance(term, Forest)]
        terms = (*self._sum("location"), *self._sum("scale"))
        return frozenset(
            name
            for term in terms
            if isinstance(term, Linear | Offset)
            for name in term._columns()
            if not any(forest._sees(name, slot) for forest, slot in forests)
            and name not in self._estimated("scale")
        )

    def _format_version(self) -> int:
        parts = self.location, self.scale, *self._sum("tilt")
        versions = (2 if isinstance(own, tuple) else own._format_version() for own in parts)
        return max(super()._format_version(), *versions)

    def _resolved(self, rows: int = 0) -> Self:
        """The same model with the preset's values for a table of this size written out."""
        preset = preset_for(self.preset, rows)
        sums = {
            role: [term._resolved(slot, preset) for term, slot in self._slots(role)]
            for role in _ROLES[:2]
        }
        return self._filled(preset.model)._replace(**sums, tilt=self._resolved_tilt(preset))

    def _resolved_tilt(self, preset: Preset) -> Forest | bool:
        """By default it has the covariates of the first forest that sees u, and any offsets."""
        through = self._latent_forests()
        if not through or not (preset.tilted if self.tilt is None else self.tilt):
            return False
        seen, estimated = through[0].covariates, self._hidden("tilt")
        if seen is not None:
            named = (name for term in self._sum("location") for name in term._columns())
            seen = tuple(dict.fromkeys([*seen, *(name for name in named if name not in estimated)]))
            seen = tuple(name for name in seen if name not in self._monotone_columns())
        tilt = self.tilt if isinstance(self.tilt, Forest) else Forest(latent=False)
        tilt = tilt._filled({**preset.tilt, "covariates": seen})
        if tilt.covariates is None and self.covariates is not None:
            return tilt if set(self.covariates + self._term_columns()) - set(estimated) else False
        return False if tilt.covariates == () else tilt

    def _slotted(self, role: Role) -> list[Slotted]:
        """The terms of one role as they are sampled, less the base variance."""
        parts = (own for term, slot in self._slots(role, join=True) for own in term._parts(slot))
        return [own for own in parts if not isinstance(own.term, Constant)]

    def _atom_terms(self, ends: tuple[float, float]) -> list[Slotted]:
        """The terms of the atoms, which see every covariate that any other term does."""
        lists = [forest.covariates for forest in self._forests(*_ROLES)]
        named = [name for own in lists for name in own or ()] + [*self._term_columns()]
        seen = None if None in lists else tuple(dict.fromkeys(named))
        return atom_terms(
            self._listed_atoms, ends, self._sum("location") + self._sum("scale"), seen
        )

    def _noise(self) -> Noise:
        return Noise.of(next(term for term in self._sum("scale") if term._can_hold_bandwidth))

    # Fitting

    def _structure(self, training: Training) -> Structure:
        """What the sampler needs to know of a model that is resolved."""
        noise, latent = self._noise(), bool(self._latent_forests())
        terms = [own for role in _ROLES for own in self._slotted(role)]
        between = between_groups(self._slotted("location"), training.continuous)
        return Structure(
            model=self,
            terms=[*with_slots("scale", [noise]), *terms, *between],
            atom_terms=self._atom_terms(ends_of(training.response)),
            max_cuts=filled(self.max_cuts),
            latent_bins=filled(self.latent_cuts) + 1 if latent else 1,
            learn_widths=latent and self.latent_grid == "random",
            trimmed=self.response_range == "trimmed",
            floor=filled(noise.min_bandwidth),
            # A limit that follows the covariates could put two rows' quantiles out of order.
            limits_tails=self.preset != "paper" and not self._monotone_columns(),
        )

    def _read(self, data: Table) -> tuple[Structure, Training]:
        training = read_training(data, self)
        return training.complete(self)._resolved(len(training))._structure(training), training

    def _bind(self, data: Table, settings: Settings, **options: Any) -> ForestSampler:
        return ForestSampler.bind(*self._read(data), settings.first_chains, **options)

    def _restore(self, training: Training, groups: Mapping[str, xr.Dataset]) -> Run[Any, Any]:
        return restore(self._structure(training), training, groups)

    # Printing

    def _formula(self) -> str:
        model = self._resolved()
        noise, response = model._noise(), model._modelled_name()
        location, scale, tilt = (model._slots(role) for role in _ROLES)
        scale = [own for own in scale if not isinstance(own.term, Constant)]
        trend = " less its trend" * any(isinstance(term, Linear | Offset) for term, _ in location)
        trimmed = "trimmed " * (model.response_range == "trimmed")
        wording = Wording(response, f"{trimmed}range({response}{trend})")
        terms = [*location, *scale, *tilt, *with_slots("scale", [noise])]
        of_atoms = model._atom_terms((-math.inf, math.inf))
        lines = [
            f"{response} = {_added(location)} + {_spread(scale, bool(noise.min_bandwidth))}·ε",
            "ε ~ Normal(0, 1)" + model._describe_latent(),
            *model._describe_columns(),
            *model._describe_atoms(),
            "",
            *(line for term, slot in terms for line in term._describe(slot, wording)),
            *describe_atoms(model.response, model._listed_atoms, of_atoms, wording),
        ]
        if model._listed_atoms and model._monotone_columns():
            lines.append("an atom at an end of the data follows the monotone columns too")
        if self._resolved(MANY_ROWS) != model:
            lines.append(f"a table of {MANY_ROWS:,} rows or more gets more trees")
        title = f"{model._variant()} (preset {model.preset!r})"
        return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])

    def _variant(self) -> str:
        location, scale = self._forests("location"), self._forests("scale")
        constant = all(isinstance(term, Constant) for term in self._sum("scale"))
        sees_latent = [any(forest.latent for forest in own) for own in (location, scale)]
        name = _VARIANTS[sees_latent[0], None if constant else sees_latent[1]]
        return name + ", soft" * all(forest.soft for forest in location)

    def _describe_atoms(self) -> list[str]:
        if self.atoms == "auto":
            return [f"{self.response} has an atom at any large point mass"] * (not self.support)
        listed = " or ".join(f"{atom:g}" for atom in self._listed_atoms)
        return [f"the above holds where {self.response} is not {listed}"] * bool(listed)

    def _describe_latent(self) -> str:
        if not self._latent_forests():
            return ""
        spacing = "evenly spaced" if self.latent_grid == "even" else "uniformly random"
        law = "P(u > s) = (1 - s)^exp(-t(x)) on (0, 1)" if self.tilt else "u ~ Uniform(0, 1)"
        return f",  {law}, cut at {self.latent_cuts} {spacing} points"


def _added(terms: list[Slotted]) -> str:
    return " + ".join(term._symbol(slot) for term, slot in terms)


def _spread(scale: list[Slotted], has_floor: bool) -> str:
    """The printed form of the standard deviation."""
    log_variance = f"({_added(scale)})" if len(scale) > 1 else _added(scale)
    if has_floor:
        return f"√(σ0²·exp {log_variance} + δ²)" if scale else "√(σ0² + δ²)"
    return f"σ0·exp({log_variance}/2)" if scale else "σ0"
