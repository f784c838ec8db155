"""The groups `prior` and `log_prior`, for ArviZ's comparisons and its checks of sensitivity.

They hold the parameters whose priors do not depend on other unknowns. Those are the ones whose
power a check of sensitivity should scale (Kallioinen, Paananen, Bürkner and Vehtari 2024).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr


def prior_groups(
    posterior: xr.Dataset, priors: Mapping[str, Sequence[Any]]
) -> dict[str, xr.Dataset]:
    """As many independent draws as the posterior has, and the log prior of each of its own."""
    rng, drawn, densities = np.random.default_rng(0), {}, {}
    for name, each in priors.items():
        own = posterior[name]
        values = own.values.reshape(*own.shape[:2], len(each))
        draws = [prior.rvs(size=own.shape[:2], random_state=rng) for prior in each]
        logs = [prior.logpdf(values[..., k]) for k, prior in enumerate(each)]
        drawn[name] = own.copy(data=np.stack(draws, -1).reshape(own.shape))
        densities[name] = own.copy(data=np.stack(logs, -1).reshape(own.shape))
    return {"prior": xr.Dataset(drawn), "log_prior": xr.Dataset(densities)} if priors else {}
