"""The arguments of `fit` that every family of models has."""

from dataclasses import dataclass

from drbart._errors import InputError, checked_seed, whole_number
from drbart._files import PathLike

_MOST_SWEEPS = 10**9


@dataclass
class Settings:
    """Checked, and as Python's own integers."""

    num_warmup: int | None
    num_samples: int | None
    num_chains: int
    thinning: int | None
    seed: int
    progress: bool
    checkpoint: PathLike | None

    def __post_init__(self) -> None:
        for name, least in ("num_warmup", 0), ("num_samples", 1), ("thinning", 1):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, whole_number(name, value, least, _MOST_SWEEPS))
        self.num_chains = whole_number("num_chains", self.num_chains, 1, 1024)
        self.seed = checked_seed(self.seed)

    def identity(self, warmup: int, thinning: int) -> dict[str, int | None]:
        """Those that decide the draws, with the family's defaults in place."""
        own = {"num_samples": self.num_samples, "num_chains": self.num_chains, "seed": self.seed}
        return {"num_warmup": warmup, "thinning": thinning, **own}


def draws_in(num_samples: int, thinning: int) -> int:
    """Of one chain: at least one."""
    if draws := whole_number("num_samples", num_samples, 1, _MOST_SWEEPS) // thinning:
        return draws
    raise InputError(
        f"num_samples={num_samples} keeps no draw at a thinning of {thinning}. "
        f"Ask for at least {thinning}."
    )
