"""DR-BART's `Sampler`: how its chains start and sweep, and how their draws are used and saved."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import numpy as np
import xarray as xr
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int32, Key
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._data.schema import Schema
from drbart._data.training import Training
from drbart._distributions.protocol import Conditionals
from drbart._drbart import format1
from drbart._drbart.adjustments import Adjustments
from drbart._drbart.conditionals import ForestConditionals
from drbart._drbart.decomposition import decompose
from drbart._drbart.draws import Draw, from_groups, keep, to_groups
from drbart._drbart.last_state import by_row, last_state
from drbart._drbart.problem import Problem, padded_rows, size_of
from drbart._drbart.reading import training_for
from drbart._drbart.start import start_state
from drbart._drbart.warm import warm_states
from drbart._errors import DataWarning, InputError, one_of, warn
from drbart._machine import check_memory
from drbart._run.chains import Chains, NamedArrays, refilled
from drbart._run.compiled import ChainMethod, Program, Runner
from drbart._run.devices import ROW, checked_mesh
from drbart._run.progress import Progress
from drbart._run.run import Run
from drbart._run.sampler import Lengths, Round, Sampler, Schedule
from drbart._run.stopping import falling_cap
from drbart._sampler.shards import Shards, map_rows
from drbart._sampler.state import LatentUpdate, Plan, Prior, Rows, State
from drbart._sampler.sweep import SweepInfo, run_sweeps
from drbart._spec.drbart import DRBARTSpec, forests
from drbart._tables.sheet import Table
from drbart._types import Floats
from drbart._xla import on_cpu

_LENGTHS = Lengths(warmup=1000, first=4000, cap=80_000)
"""For up to 1,000 rows."""

_WARMUP_WORK, _LEAST_WARMUP = 10**8, 100
"""The most rows times sweeps in a warm-up. A larger table leans on its warm start."""

_MOST_GIBBS_BINS = 64
"""Gibbs costs in proportion to the bins of u; with more, candidates mix as well for their time."""

_BLOCK_WORK = 3 * 10**7
"""Rows times trees times sweeps in one round: about 0.2 s."""

_SOFT_COST = 10
"""How many more hard trees a soft one counts as."""

_NODES_A_TREE, _NODE_BYTES, _HEAP_SLOT_BYTES = 4, 9, 7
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
    """False for a fit that was made in format 1, which goes on without adjustments."""

    @classmethod
    def bind(
        cls,
        model: DRBARTSpec,
        data: Table,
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
        problem = Problem.pose(model, training_for(model, data), shards)
        best: LatentUpdate = "gibbs" if problem.latent_bins <= _MOST_GIBBS_BINS else "candidates"
        return cls(problem, latent_update or best, chain_method if mesh is None else mesh)

    @property
    def model(self) -> DRBARTSpec:
        return self.problem.model

    @property
    def training(self) -> Training:
        return self.problem.training

    @property
    def lengths(self) -> Lengths:
        rows = len(self.training)
        warmup = min(max(_WARMUP_WORK // rows, _LEAST_WARMUP), _LENGTHS.warmup)
        return Lengths(warmup, _LENGTHS.first, falling_cap(_LENGTHS.cap, rows))

    @property
    def options(self) -> dict[str, object]:
        mesh = dict(self.method.shape) if isinstance(self.method, Mesh) else None
        chain_method = self.method if mesh is None else None
        return {"latent_update": self.latent_update, "chain_method": chain_method, "mesh": mesh}

    @property
    def multi_process(self) -> bool:
        return isinstance(self.method, Mesh) and self.method.is_multi_process

    def check_room(self, chains: int, draws: int) -> None:
        """The estimate errs low, so that a run which would fit is not refused."""
        problem = self.problem
        sizes = [size_of(forest) for forest in forests(problem.model).values()]
        rows, columns = padded_rows(len(problem.training)), problem.columns
        state = rows * (columns * problem.bin_type.itemsize + 3 * problem.real.itemsize)
        state += sum(trees * 2 ** (depth + 1) * _HEAP_SLOT_BYTES for trees, depth in sizes)
        if problem.model.location.soft:
            nodes = 2 ** (sizes[0][1] + 1)
            state += nodes // 2 * (rows + nodes) * problem.real.itemsize // _STATE_COPIES
        shared = 3 * 8 * columns * problem.most_bins
        draw = sum(trees * _NODES_A_TREE * _NODE_BYTES + 4 * columns for trees, _ in sizes)
        draw += _DRAW_OVERHEAD + 2 * sum(problem.schema.binning.level_counts)
        remedy = "Use fewer chains, trees, cuts or covariates, or shallower trees."
        if draws * draw > _STATE_COPIES * state:
            remedy = (
                f"It would keep {chains * draws:,} draws. Raise thinning, or lower num_samples."
            )
        check_memory(shared + chains * (_STATE_COPIES * state + draws * draw), "This run", remedy)

    def start(self, seed: int, chains: int, warmup: int, progress: Progress) -> list[State]:
        generators = (np.random.default_rng([seed, chain, 1]) for chain in range(chains))
        cold = [start_state(self.problem, rng) for rng in generators]
        return warm_states(
            self.problem, self.latent_update, self.runner, seed, cold, warmup, progress
        )

    def rounds(
        self, keys: Sequence[Key[Array, ""]], states: Sequence[State], schedule: Schedule
    ) -> Iterator[Round[State, Draw]]:
        return self.runner(self.problem).rounds(keys, states, schedule)

    def runner(self, problem: Problem) -> Runner[State, Draw]:
        """What runs the sweeps of a problem: this sampler's own, or that of some of its rows."""
        trees = sum(size_of(forest)[0] for forest in forests(problem.model).values())
        trees += _SOFT_COST * size_of(problem.model.location)[0] * problem.model.location.soft
        rows = problem.rows._replace(shards=Shards(ROW if problem.shards > 1 else None))
        return Runner(
            program=Program(_step, map_rows, problem.plan(self.latent_update)),
            shared=(problem.prior, rows),
            keep=keep,
            block=min(max(_BLOCK_WORK // (trees * len(rows.live)), 1), 1000),
            method=self.method or ("parallel" if on_cpu() else "vectorized"),
        )

    def check_finite(self, chains: Chains[State, Draw]) -> None:
        live = self.problem.rows.live
        fitted = (values for state in chains.states for values in state.fitted)
        if not all(np.isfinite(values[live]).all() for values in fitted):
            raise InputError(
                f"The bandwidth collapsed while sampling {self.training.response_name!r}. This "
                "happens when many responses are tied or are an exact function of the covariates. "
                "Give the scale a min_bandwidth, such as half the step that the response is "
                "rounded to."
            )

    def finish(self, chains: Chains[State, Draw], progress: Progress) -> Self:
        learned = self.adjustments
        if learned is None and self.adjustable:
            learned = Adjustments.learn(self.problem, chains.draws)
        if learned is not None:
            learned = learned.covering(chains.shape, chains.thinning, chains.seed, progress)
        return replace(self, adjustments=learned)

    def unfinished(self) -> Self:
        return replace(self, adjustments=None)

    def at(
        self, chains: Chains[State, Draw], positions: NDArray[np.intp], covariates: Covariates
    ) -> Conditionals:
        sample = ForestConditionals(self.problem, chains.at(positions), covariates)
        return sample if self.adjustments is None else self.adjustments.of(sample, positions)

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
        return to_groups(draws)

    def read_draws(self, groups: Mapping[str, xr.Dataset]) -> list[list[Draw]]:
        return from_groups(groups)

    def read_state(self, saved: NamedArrays) -> State:
        return refilled(start_state(self.problem, np.random.default_rng(0)), saved)

    def groups(self, chains: Chains[State, Draw]) -> dict[str, xr.Dataset]:
        groups = to_groups(chains.draws)
        return {
            **groups,
            "posterior": self._hyperparameters(groups["trees"]),
            "schema": xr.Dataset(self.problem.schema.to_variables()),
            "chain_state": self._chain_state(chains),
            **(self.adjustments.groups() if self.adjustments else {}),
        }

    def _hyperparameters(self, trees: xr.Dataset) -> xr.Dataset:
        """The hyperparameters that are learned, in the modelled response's units."""
        plan, learned = self.problem.plan(self.latent_update), xr.Dataset()
        spread = self.problem.schema.spread
        if plan.learn_base_variance:
            learned["bandwidth"] = spread * trees["base_variance"].astype(float) ** 0.5
        if plan.learn_leaf_scale:
            learned["leaf_scale"] = spread * trees["location_leaf_precision"].astype(float) ** -0.5
        if plan.learn_tilt_scale:
            count, _ = size_of(forests(self.problem.model)["tilt"])
            learned["tilt_scale"] = (count / trees["tilt_leaf_precision"].astype(float)) ** 0.5
        for role in plan.sparse:
            learned[f"{role}_concentration"] = trees[f"{role}_concentration"].astype(float)
        return learned

    def _chain_state(self, chains: Chains[State, Draw]) -> xr.Dataset:
        """The part of each chain's last state that its last draw does not hold."""
        count = len(self.training)
        rows = [by_row(state) for state in chains.states]
        variables: dict[str, Any] = {
            name: (("chain", "row"), np.stack([chain[name][:count] for chain in rows]))
            for name in rows[0]
        }
        variables |= {
            "seed": np.uint64(chains.seed),
            "sweeps": chains.sweeps,
            "thinning": chains.thinning,
            "adjustable": np.uint8(self.adjustable),
        }
        return xr.Dataset(variables, attrs={"latent_update": self.latent_update})


def restore(
    model: DRBARTSpec, training: Training, groups: Mapping[str, xr.Dataset]
) -> Run[State, Draw]:
    """Undo `ForestSampler.groups`."""
    arrays = {str(name): array.values for name, array in groups["schema"].items()}
    saved = groups["chain_state"]
    adjustable = bool(saved.get("adjustable", False))
    if not adjustable:
        training = format1.repeated_rows(training)
        arrays["residual_spread"] = np.array(format1.residual_spread(model, training))
    problem = Problem(model, training, Schema.from_arrays(training.codebook, arrays))
    draws = from_groups(groups)
    states = [
        last_state(problem, chain[-1], saved.isel(chain=index)) for index, chain in enumerate(draws)
    ]
    seed, sweeps, thinning = (int(saved[name]) for name in ("seed", "sweeps", "thinning"))
    adjustments = Adjustments.restore(problem, draws, groups)
    sampler = ForestSampler(problem, saved.attrs["latent_update"], None, adjustments, adjustable)
    return Run(sampler, Chains(seed, thinning, sweeps, states, draws))


def _step(
    key: Key[Array, ""],
    state: State,
    shared: tuple[Prior, Rows],
    start: Int32[Array, ""],
    stop: Int32[Array, ""],
    *,
    plan: Plan,
) -> tuple[State, SweepInfo]:
    return run_sweeps(key, state, *shared, start, stop, plan=plan)
