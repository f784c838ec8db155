"""The simulated table of wages that the manual's examples use."""

import numpy as np
import pandas as pd
from scipy import special

from drbart._errors import checked_seed, whole_number

_REGIONS = {"east": 0.1, "north": 0.0, "south": -0.15, "west": 0.0}
"""What each region adds to the log wage."""


def workers(rows: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Simulated workers, to try drbart on. Nothing is downloaded.

    The columns are the hourly `wage`, years of `education` and of `experience`, the `region`, and
    `trained`, which is 1 for those who took a course. Wages are skewed, and spread out as
    education rises. The course raises every wage by 10%, but the better educated take it more
    often, so the raw difference is larger than that.

    Args:
        rows: How many workers.
        seed: The same seed gives the same table.
    """
    rows = whole_number("rows", rows, 0)
    rng = np.random.default_rng(checked_seed(seed))
    education, experience = 8 + rng.binomial(12, 0.45, rows), rng.integers(0, 41, rows)
    region = rng.integers(len(_REGIONS), size=rows)
    trained = rng.binomial(1, special.expit((education - 14) / 2))
    typical = 1.7 + 0.07 * education + 0.5 * (1 - np.exp(-experience / 10))
    typical += np.array(list(_REGIONS.values()))[region] + np.log(1.1) * trained
    luck = (rng.gamma(6, 1, rows) - 6) / np.sqrt(6)
    wage = np.exp(typical + 0.25 * np.exp(0.12 * (education - 13)) * luck)
    return pd.DataFrame(
        {
            "wage": wage.round(2),
            "education": education,
            "experience": experience,
            "region": np.array(list(_REGIONS))[region],
            "trained": trained,
        }
    )
