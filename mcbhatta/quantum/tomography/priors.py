"""The priors of `quantum.fit`: each is a law for the variances in ρ ∝ AA†."""

from typing import NamedTuple

import numpy as np

from mcbhatta._checks import choice, whole_number
from mcbhatta._errors import InputError

PRIORS = ("target", "purity", "flat", "bures", "low-rank")
# The chance of a real gap in variance: off the target, after the first column, and after any other.
_OFF_TARGET, _AFTER_FIRST, _AFTER_ANOTHER = 0.7, 0.7, 1.0


class Prior(NamedTuple):
    name: str
    rank: int
    ket: np.ndarray | None = None
    """The target, for the prior that learns how near to it the state is."""

    @property
    def gap_chances(self) -> np.ndarray:
        """Zero where there is no step at all."""
        chances = np.zeros(self.rank)
        if self.name in ("target", "purity"):
            chances[1:] = _AFTER_ANOTHER / self.rank
            chances[:2] = _OFF_TARGET * (self.name == "target"), _AFTER_FIRST
        return chances


def choose_prior(
    name: str | None, rank: int | None, size: int, ket: np.ndarray | None, measured: bool
) -> Prior:
    """`ket` is the target if that is pure; `measured`, that the settings fix its fidelity."""
    if name is None:
        aimed = "target" if ket is not None and measured else "purity"
        name = aimed if rank is None else "low-rank"
    choice(name, "prior", PRIORS)
    if (name == "low-rank") != (rank is not None):
        raise InputError(
            "prior='low-rank' and rank= (--rank) go together. Give the rank, such as 1 for a pure "
            "state, or use prior='purity', which learns it."
        )
    if rank is not None and whole_number(rank, "rank") > size:
        raise InputError(f"rank is {rank}, but the state is {size}×{size}. Give at most {size}.")
    if name == "target" and (ket is None or not measured):
        raise InputError(
            "prior='target' needs a pure target=, and settings that determine the fidelity with "
            "it; otherwise it would only return what it assumes. Use prior='purity'."
        )
    return Prior(name, rank or size, ket if name == "target" else None)
