"""A posterior in which p, given each draw, is Dirichlet(κμ + counts), held without forming that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.reliability import Flag, draw_faults
from mcbhatta.core.roots import checked_totals

_DRAWN_TOGETHER = 250


@dataclass(frozen=True)
class Pooled:
    """Stands for an array ``(chain, draw, *batch, category)``, as far as cutting it up goes."""

    kappa: np.ndarray
    """``(chain, draw, class)``."""
    mu: Any
    """``(chain, draw, class, category)``, in NumPy or Dask."""
    counts: np.ndarray
    """``(*batch, category)``."""
    member: np.ndarray
    """The class of each vector, ``batch``."""
    seed: int
    exact: bool = False
    """κ and μ are known, and the same in every draw."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.kappa.shape[:2], *self.counts.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __getitem__(self, cuts: tuple[slice, ...]) -> "Pooled":
        draws = cuts[:2]
        batch: Any = (*cuts[2:], ...)
        return replace(
            self,
            kappa=self.kappa[draws],
            mu=self.mu[draws],
            counts=self.counts[batch],
            member=self.member[batch],
        )

    def reshape(self, chains: int, draws: int, vectors: int, categories: int) -> "Pooled":
        """Flatten the batch, which makes this a block."""
        counts = self.counts.reshape(vectors, categories)
        return replace(self, counts=counts, member=self.member.reshape(vectors))

    def alpha(self) -> np.ndarray:
        """Of a block, ``(chain, draw, vector, category)``; raises `BadDraw`."""
        alpha = np.asarray(self.mu)[:, :, self.member] * self.kappa[:, :, self.member, None]
        checked_totals(alpha, normalize=True)
        alpha += self.counts
        return np.maximum(alpha, 0, out=alpha)

    def draw(self, positions: np.ndarray) -> np.ndarray:
        """One p for each α. A vector's draws depend on its position, and not on its block."""
        values = self.alpha()
        for vector, position in enumerate(positions):
            rng = np.random.default_rng([self.seed, int(position)])
            for chain in values[:, :, vector]:
                for start in range(0, len(chain), _DRAWN_TOGETHER):
                    some = chain[start : start + _DRAWN_TOGETHER]
                    some[:] = dirichlet_draws(some, rng)
        return values

    def faults(self) -> np.ndarray:
        """As `draw_faults`. μ and κ are sampled together, so κ speaks for both."""
        if self.exact:
            return np.zeros(len(self.member), np.int16)
        return draw_faults(self.kappa[..., None])[self.member] & ~int(Flag.UNIFORM_DRAWS)
