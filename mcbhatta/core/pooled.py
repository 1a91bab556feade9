"""A posterior in which p, given each draw, is Dirichlet(κμ + counts), held without forming that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.core.roots import checked_totals, never_moves

# Categories transposed together: their draws then stay in cache.
_TILE = 128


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

    def concentration(self) -> np.ndarray:
        """Of a block, laid out as roots are; raises `BadDraw`."""
        chains, draws, vectors, categories = self.shape
        alpha, mu = np.empty((vectors, categories, chains, draws)), np.asarray(self.mu)
        kappa = self.kappa.transpose(2, 0, 1)[self.member, None]
        for start in range(0, categories, _TILE):
            cut = slice(start, start + _TILE)
            shares = mu[..., cut][:, :, self.member]
            np.multiply(shares.transpose(2, 3, 0, 1), kappa, out=alpha[:, cut])
            sound = alpha[:, cut].min() >= 0 and alpha[:, cut].max() < np.inf
            if not sound:
                whole = mu[:, :, self.member] * self.kappa[:, :, self.member, None]
                checked_totals(whole, normalize=True)
            alpha[:, cut] += self.counts[:, cut, None, None]
        return alpha.reshape(vectors, categories, -1)

    def means(self) -> np.ndarray:
        """E[p] given each draw, laid out as roots are."""
        alpha = self.concentration()
        alpha /= alpha.sum(1, keepdims=True)
        return alpha

    def draw(self, positions: np.ndarray) -> np.ndarray:
        """One p for each draw, laid out as roots are. A vector's depend only on its position."""
        values = self.concentration()
        for vector, position in zip(values, positions, strict=True):
            rng = np.random.default_rng([self.seed, int(position)])
            for start in range(0, vector.shape[1], _TILE):
                some = vector[:, start : start + _TILE].T
                some[:] = dirichlet_draws(np.ascontiguousarray(some), rng)
        return values

    def drawn_block(self, positions: np.ndarray) -> np.ndarray:
        chains, draws, vectors, categories = self.shape
        values = self.draw(positions).reshape(vectors, categories, chains, draws)
        return values.transpose(2, 3, 0, 1)

    def never_moves(self) -> np.ndarray:
        if self.exact:
            return np.zeros(len(self.member), bool)
        return (never_moves(self.mu) & never_moves(self.kappa[..., None]))[self.member]
