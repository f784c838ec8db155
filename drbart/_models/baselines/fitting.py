"""From a baseline, a table and the settings of a run to a `Fit`."""

from drbart._baselines.chains import Chains
from drbart._models.baselines.posterior import BaselinePosterior
from drbart._models.baselines.problem import Problem
from drbart._results.fit import Fit
from drbart._run.checkpoint import Checkpoint, identify
from drbart._run.run import Settings
from drbart._spec.baselines import BaselineSpec
from drbart._tables.sheet import Table


def fit_baseline(model: BaselineSpec, data: Table, settings: Settings) -> Fit:
    problem = Problem.pose(model, data)
    usual = problem.method.lengths
    warmup = usual.warmup if settings.num_warmup is None else settings.num_warmup
    thinning = settings.thinning or (usual.thinning if settings.num_samples is None else 1)
    chains = Chains.unstarted(settings.num_chains)
    seed = problem.training.seed_for(settings.seed)
    start = BaselinePosterior(problem, seed, warmup, thinning, chains)
    checkpoint = None
    if settings.checkpoint is not None:
        given = {name: getattr(settings, name) for name in ("num_samples", "num_chains", "seed")}
        given |= {"num_warmup": warmup, "thinning": thinning}
        identity = identify(problem.model, problem.training, given)
        checkpoint = Checkpoint(settings.checkpoint, identity)
    posterior = start.extend(settings.num_samples, settings.progress, checkpoint)
    return Fit(problem.model, problem.training, posterior)
