"""DR-BART's `Sampler`: how its chains start and sweep, and how their draws are used and saved."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, get_args

import numpy as np
import xarray as xr
from jax.sharding import Mesh
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._data.training import Training
from drbart._distributions.protocol import Conditionals, Hurdle
from drbart._drbart import saved
from drbart._drbart.adjustments.adjusted import AdjustedConditionals, Adjustments
from drbart._drbart.draws import Draw, from_groups, merged, to_groups
from drbart._drbart.predict import ForestConditionals, decompose
from drbart._drbart.problem import Problem, Structure
from drbart._drbart.start import start_state, warm_states
from drbart._drbart.state import Context, Counts, State
from drbart._drbart.steps.latent import LatentUpdate
from drbart._drbart.sweep import run_sweeps
from drbart._drbart.terms.base import Cost
from drbart._drbart.terms.ensemble import BoundForest
from drbart._drbart.terms.noise import BoundNoise
from drbart._errors import DataWarning, InputError, one_of, warn
from drbart._machine import check_memory
from drbart._placement import Device
from drbart._run.chains import Chains, refilled
from drbart._run.compiled import ChainMethod, Runner
from drbart._run.devices import ROW, checked_mesh, spare_cores
from drbart._run.progress import Progress
from drbart._run.run import Run
from drbart._run.sampler import Lengths, Round, Sampler, Schedule
from drbart._run.stopping import falling_cap
from drbart._shards import Shards
from drbart._spec.model import ModelSpec
from drbart._tiles import Tiles, room_for
from drbart._types import Floats, Key, NamedArrays
from drbart._xla import constant, on_cpu

_LENGTHS = Lengths(warmup=1000, first=4000, cap=80_000, budget=140_000)
"""The cap is for up to 1,000 rows. The budget is for up to 10,000, since the chains of a larger
table agree less, and a pool then needs more of them."""

_WARMUP_WORK, _LEAST_WARMUP = 10**8, 100
"""The most rows times sweeps in a warm-up. A larger table leans on its warm start."""

_MOST_GIBBS_BINS = 64
"""Gibbs costs in proportion to the bins of u; with more, candidates mix as well for their time."""

_BLOCK_WORK = 3 * 10**7
"""Rows times moves of a tree in one round: about 0.2 s."""

_SHARE_UNIT = 1024
"""Each spare core takes a multiple of this many rows."""

_DRAW_OVERHEAD = 4000
"""Bytes that Python spends on a draw's small arrays."""

_STATE_COPIES = 3
"""A state is on the host and on the device, while the next is being made."""


@dataclass(frozen=True)
class ForestSampler(Sampler[State, Draw]):
    problem: Problem
    latent_update: LatentUpdate
    method: ChainMethod | Mesh | None = None
    """Where the chains run. None for what suits the device."""
    adjustments: Adjustments | None = None
    """What `finish` learned, if the fit needs anything."""
    adjustable: bool = True
    """False for a fit from the first release, which goes on without adjustments."""

    @classmethod
    def bind(
        cls,
        structure: Structure,
        training: Training,
        chains: int,
        latent_update: LatentUpdate | None = None,
        chain_method: ChainMethod | None = None,
        mesh: Mesh | None = None,
    ) -> Self:
        """The sampler for a table, with the arguments of `DRBART.fit` checked."""
        if latent_update is not None:
            one_of("latent_update", latent_update, get_args(LatentUpdate))
        if chain_method is not None:
            one_of("chain_method", chain_method, get_args(ChainMethod))
            if mesh is not None:
                raise InputError("A mesh says where the chains run. Leave out chain_method.")
        mesh = None if mesh is None else checked_mesh(mesh, chains)
        shards = 1 if mesh is None else mesh.shape[ROW]
        problem = Problem.pose(structure, training, shards)
        best: LatentUpdate = "gibbs" if structure.latent_bins <= _MOST_GIBBS_BINS else "candidates"
        return cls(problem, latent_update or best, chain_method if mesh is None else mesh)

    @property
    def model(self) -> ModelSpec:
        return self.problem.structure.model

    @property
    def training(self) -> Training:
        return self.problem.whole

    @property
    def lengths(self) -> Lengths:
        rows = len(self.training)
        warmup = min(max(_WARMUP_WORK // rows, _LEAST_WARMUP), _LENGTHS.warmup)
        cap, budget = falling_cap(_LENGTHS.cap, rows), falling_cap(_LENGTHS.budget, rows // 10)
        return Lengths(warmup, _LENGTHS.first, cap, budget)

    @property
    def options(self) -> dict[str, object]:
        mesh = dict(self.method.shape) if isinstance(self.method, Mesh) else None
        chain_method = self.method if mesh is None else None
        return {"latent_update": self.latent_update, "chain_method": chain_method, "mesh": mesh}

    @property
    def multi_process(self) -> bool:
        return isinstance(self.method, Mesh) and self.method.is_multi_process

    def better_device(self, chains: int) -> Device:
        if not isinstance(self.method, Mesh):
            return super().better_device(chains)
        return "cpu" if self.method.devices.flat[0].platform == "cpu" else "gpu"

    @cached_property
    def context(self) -> Context:
        return self.problem.context(self.latent_update)

    def check_room(self, chains: int, draws: int) -> None:
        """The estimate errs low, so that a run which would fit is not refused."""
        problem, layout, terms = self.problem, self.problem.layout, self._cost
        state = terms.chain_bytes + _STATE_COPIES * problem.padded_rows * self._row_bytes
        shared = terms.shared_bytes + 3 * 8 * layout.columns * layout.most_bins
        draw = terms.draw_bytes + _DRAW_OVERHEAD + 2 * sum(problem.schema.binning.level_counts)
        remedy = "Use fewer chains, trees, cuts or covariates, or shallower trees."
        if draws * draw > state:
            remedy = (
                f"It would keep {chains * draws:,} draws. Raise thinning, or lower num_samples."
            )
        check_memory(shared + chains * (state + draws * draw), "This run", remedy)

    @property
    def _cost(self) -> Cost:
        """The cost of all the terms together."""
        problem = self.problem
        costs = (term.cost(problem.layout, problem.padded_rows) for term in problem.terms)
        return Cost(*map(sum, zip(*costs, strict=True)))

    def start(self, seed: int, chains: int, warmup: int, progress: Progress) -> list[State]:
        generators = (np.random.default_rng([seed, chain, 1]) for chain in range(chains))
        cold = [start_state(self.problem, rng) for rng in generators]
        return warm_states(self.problem, self.context, self.runner, seed, cold, warmup, progress)

    def rounds(
        self, keys: Sequence[Key], states: Sequence[State], schedule: Schedule
    ) -> Iterator[Round[State, Draw]]:
        return self.runner(self.context, len(keys)).rounds(keys, states, schedule)

    def runner(self, context: Context, chains: int) -> Runner[State, Draw]:
        """What runs the sweeps of a context: this sampler's own, or that of some of its rows."""
        data, place, room = context.data, self.method, None
        live = (data.by_row.atoms or data.by_row).live
        used = int(np.flatnonzero(live).max(initial=0)) + 1
        block = min(max(_BLOCK_WORK // (self._cost.work * len(live)), 1), 1000)
        if place is None and on_cpu() and (spare := spare_cores(chains, used)) is not None:
            unit = _SHARE_UNIT * spare.shape[ROW]
            place, room, data = spare, used + -used % unit, data._replace(shards=Shards(ROW))
        elif not isinstance(place, Mesh) and on_cpu():
            data = data._replace(tiles=Tiles(constant(used, np.int32)))
            if all(term.by_tiles for term in context.terms):
                room = room_for(used, self._row_bytes)
        return Runner(run_sweeps, context._replace(data=data), self.keep, block, place, room)

    @property
    def _row_bytes(self) -> int:
        """What a chain's state holds for each row."""
        layout = self.problem.layout
        return layout.columns * layout.bin_type.itemsize + 3 * layout.real.itemsize

    def keep(self, state: State, counts: Counts) -> Draw:
        """The draw that a state gives, with what was counted since the last one."""
        latent = Draw({}, {"log_widths": np.array(state.log_widths)}, {})
        if state.places is not None:
            latent.parameters["places"] = np.array(state.places)
        if "latent_moved" in counts:
            latent.stats["latent_moved"] = np.asarray(counts["latent_moved"] / counts["sweeps"])
        names = ((term, term.slot.name) for term in self.problem.sampled)
        return merged([*(term.keep(state.terms[k], counts.get(k)) for term, k in names), latent])

    def check_finite(self, chains: Chains[State, Draw]) -> None:
        live = self.problem.data.by_row.live
        fitted = (values for state in chains.states for values in state.by_row.fitted)
        if not all(np.isfinite(np.asarray(values[live])).all() for values in fitted):
            raise InputError(
                f"The bandwidth collapsed while sampling {self.training.response_name!r}. This "
                "happens when many responses are tied or are an exact function of the covariates. "
                "Give the scale a min_bandwidth, such as half the step that the response is "
                "rounded to."
            )

    def monitored(self, chains: Chains[State, Draw]) -> xr.Dataset:
        problem = self.problem
        if all(isinstance(term, BoundForest | BoundNoise) for term in problem.sampled):
            return xr.Dataset()
        # Joining the draws' trees is slow, and no term reports from them.
        treeless = [[draw._replace(forests={}) for draw in chain] for chain in chains.draws]
        saved = self.write_draws(treeless)["trees"]
        return _joined(saved, (term.monitored(saved, problem.layout) for term in problem.sampled))

    def priors(self) -> dict[str, list[Any]]:
        each = (term.priors(self.problem.layout) for term in self.problem.sampled)
        return {name: own for found in each for name, own in found.items()}

    def finish(self, chains: Chains[State, Draw], progress: Progress) -> Self:
        learned = self.adjustments
        if learned is None and self.adjustable:
            learned = Adjustments.learn(self.problem, chains.draws)
        if learned is not None:
            learned = learned.covering(chains.shape, chains.thinning, chains.seed, progress)
        return self if learned is None else replace(self, adjustments=learned)

    def unfinished(self) -> Self:
        return replace(self, adjustments=None)

    def at(
        self, chains: Chains[State, Draw], positions: NDArray[np.intp], covariates: Covariates
    ) -> Conditionals:
        sample = ForestConditionals(self.problem, chains.at(positions), covariates)
        source = sample if self.adjustments is None else self.adjustments.of(sample, positions)
        return _WithShares(source) if self.problem.has_atoms else source

    def coarsened(self, covariates: Floats) -> Floats:
        """Trees see a number only through its bin. Any other term, or survey weights, see more."""
        problem = self.problem
        only_trees = all(
            isinstance(own, BoundNoise) or (isinstance(own, BoundForest) and own.term.by is None)
            for own in problem.terms
        )
        if only_trees and problem.whole.weights is None:
            return problem.schema.binning.coarsened(covariates)
        return covariates

    @property
    def tails_are_limited(self) -> bool:
        limits = None if self.adjustments is None else self.adjustments.limits
        return limits is not None and limits.closed

    def decompose(
        self,
        chains: Chains[State, Draw],
        positions: NDArray[np.intp],
        covariates: Covariates,
        u: Floats,
    ) -> xr.Dataset:
        if self.adjustments and self.adjustments.selection:
            warn(
                "These trees describe the sample, before its survey weights are applied. Use "
                "fit.importance() or fit.predict() for the population.",
                DataWarning,
            )
        return decompose(ForestConditionals(self.problem, chains.at(positions), covariates), u)

    def write_draws(self, draws: Sequence[Sequence[Draw]]) -> dict[str, xr.Dataset]:
        dimensions = {"log_widths": ["latent_bin"], "places": ["ordering", "category_level"]}
        for term in self.problem.sampled:
            dimensions |= term.dimensions()
        return to_groups(draws, dimensions)

    def read_draws(self, groups: Mapping[str, xr.Dataset]) -> list[list[Draw]]:
        return from_groups(groups)

    def read_state(self, saved: NamedArrays) -> State:
        return refilled(start_state(self.problem, np.random.default_rng(0)), saved)

    def report(self, trees: xr.Dataset) -> xr.Dataset:
        """The terms' variables of the group `posterior`, from the group `trees`."""
        problem = self.problem
        return _joined(trees, (term.report(trees, problem.layout) for term in problem.sampled))

    def groups(self, chains: Chains[State, Draw]) -> dict[str, xr.Dataset]:
        groups = self.write_draws(chains.draws)
        how = len(self.training), self.latent_update, self.adjustable
        return {
            **groups,
            "posterior": self.report(groups["trees"]),
            **saved.problem_groups(self.problem),
            "chain_state": saved.chain_state(chains, *how),
            **(self.adjustments.groups() if self.adjustments else {}),
        }


def _joined(saved: xr.Dataset, reports: Iterable[xr.Dataset]) -> xr.Dataset:
    """The terms' reports as one group, with the chains and the draws that were saved."""
    joined = xr.Dataset(coords={dim: saved[dim] for dim in ("chain", "draw")})
    for report in reports:
        joined.update(report)
    return joined


@dataclass(frozen=True)
class _WithShares:
    """The `Conditionals` of a response with atoms, from a source of both of their halves."""

    source: ForestConditionals | AdjustedConditionals

    @property
    def components(self) -> int:
        return self.source.components

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Hurdle:
        at = draws, rows, padded
        return Hurdle(self.source.log_shares(*at), self.source.block(*at))


def restore(
    structure: Structure, training: Training, groups: Mapping[str, xr.Dataset]
) -> Run[State, Draw]:
    """Undo `ForestSampler.groups`."""
    problem, draws = saved.read_problem(structure, training, groups), from_groups(groups)
    state, adjustments = groups["chain_state"], Adjustments.restore(problem, draws, groups)
    latent_update, adjustable = state.attrs["latent_update"], saved.is_adjustable(groups)
    sampler = ForestSampler(problem, latent_update, None, adjustments, adjustable)
    return Run(sampler, saved.read_chains(problem, draws, state))
