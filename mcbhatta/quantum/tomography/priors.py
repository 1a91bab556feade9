"""The priors of `quantum.fit`: each is a law for the variances of A's entries, in ρ ∝ AA†.

Under ``"purity"`` the log variance steps down from each column of A to the next, so that a few
columns may dominate and make the state nearly pure. Under ``"target"`` it also steps down within
the first column, from its component along the target to those *off the target*, which are
orthogonal to it. A step is either slight or large, and a large one is a *gap*; that has nothing to
do with the solver's gap. docs/quantum.md describes the priors, docs/samplers.md states them in
full, and docs/calibration.md compares them.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta._checks import choice, whole_number
from mcbhatta._errors import InputError

PRIORS = ("target", "purity", "flat", "bures", "low-rank")

# The chance of a gap off the target. A higher one favours states near the target, and flatters
# those that are not.
GAP_CHANCE_OFF_TARGET = 0.7

# The chance of a gap after the first column. A higher one favours nearly pure states over mixed.
GAP_CHANCE_AFTER_FIRST = 0.7

# The chance of a gap after any other column is this over d, so that about this many are expected.
LATER_GAPS = 1.0


class Prior(NamedTuple):
    """One of `PRIORS`, for a given state."""

    name: str
    rank: int
    """The number of columns of A."""
    ket: np.ndarray | None = None
    """The target, for the prior that learns how near to it the state is."""

    @property
    def gap_chances(self) -> np.ndarray:
        """The chance of a gap off the target, and then before each later column, ``(rank,)``.

        It is zero where there is no step at all.
        """
        chances = np.zeros(self.rank)
        if self.name == "target":
            chances[0] = GAP_CHANCE_OFF_TARGET
        if self.name in ("target", "purity"):
            chances[1] = GAP_CHANCE_AFTER_FIRST
            chances[2:] = LATER_GAPS / self.rank
        return chances


def _default_name(rank: int | None, measured_ket: np.ndarray | None) -> str:
    """Return the prior that is used when none is named."""
    if rank is not None:
        return "low-rank"
    if measured_ket is not None:
        return "target"
    return "purity"


def choose_prior(
    name: str | None, rank: int | None, size: int, measured_ket: np.ndarray | None
) -> Prior:
    """Return the prior that the user's `name` and `rank` ask for, in the dimension `size`.

    `measured_ket` is the target, if that is pure and the settings determine the fidelity with it.
    """
    if name is None:
        name = _default_name(rank, measured_ket)
    choice(name, "prior", PRIORS)
    needs_rank = name == "low-rank"
    has_rank = rank is not None
    if needs_rank != has_rank:
        raise InputError(
            "prior='low-rank' and rank= (--rank) go together. Give the rank, such as 1 for a pure "
            "state, or use prior='purity', which learns it."
        )
    if rank is not None:
        if whole_number(rank, "rank") > size:
            raise InputError(
                f"rank is {rank}, but the state is {size}×{size}. Give at most {size}."
            )
        return Prior(name=name, rank=rank)
    if name != "target":
        return Prior(name=name, rank=size)
    if measured_ket is None:
        raise InputError(
            "prior='target' needs a pure target=, and settings that determine the fidelity with "
            "it; otherwise it would only return what it assumes. Use prior='purity'."
        )
    return Prior(name=name, rank=size, ket=measured_ket)
