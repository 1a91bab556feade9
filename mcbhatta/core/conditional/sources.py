"""Posteriors in which p, given each draw, is Dirichlet(α), held without forming α or p.

*Samples* and *groups* are flat positions in the fit. They say what a draw of p is, wherever a
selection has left it.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcbhatta._pickles import pickled_by_kind


class Conditional(Protocol):
    """All that a model must say for every analysis, plot and file to work on its trace."""

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Prior plus counts, as a new float64 array ``(sample, group, category)``."""


@pickled_by_kind
class KnownPrior(NamedTuple):
    """α = prior + counts, whatever the draw."""

    prior: np.ndarray
    counts: np.ndarray

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return np.tile(self.prior + self.counts[groups], (len(samples), 1, 1))


@pickled_by_kind
class SharedMean(NamedTuple):
    """α = κμ + counts, where the groups of a class share κ and μ."""

    kappa: np.ndarray
    """``(sample, class)``."""
    mu: np.ndarray
    """``(sample, class, category)``."""
    counts: np.ndarray
    member: np.ndarray
    """The class of each group."""

    def shared(self, samples: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """κμ, as ``(sample, class, category)``."""
        at = np.ix_(samples, classes)
        return np.multiply(self.mu[at], self.kappa[at][..., None], dtype=float)

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        alpha = self.shared(samples, self.member[groups])
        alpha += self.counts[groups]
        return alpha


@pickled_by_kind
class Blend(NamedTuple):
    """α = θφ + counts: each group blends a few shared profiles."""

    theta: np.ndarray
    """``(sample, group, factor)``."""
    phi: np.ndarray
    """``(sample, factor, category)``."""
    counts: np.ndarray
    never_seen: np.ndarray
    """The categories that the posterior cannot tell apart."""

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        from mcbhatta.core.execution.kernels import add_blends, compiled

        alpha = np.tile(self.counts[groups].astype(float), (len(samples), 1, 1))
        theta = np.ascontiguousarray(self.theta[np.ix_(samples, groups)], float)
        compiled(add_blends)(alpha, theta, self.phi, samples.astype(np.int64))
        return alpha


@pickled_by_kind
class Seeds(NamedTuple):
    """A number for each sample, group and category. A cell's three decide its draw."""

    samples: np.ndarray
    groups: np.ndarray
    categories: np.ndarray


@dataclass(frozen=True, eq=False)
class Source:
    """Where the draws of p come from."""

    model: Conditional
    seeds: Seeds

    def draw(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """One p for each α."""
        from mcbhatta.core.conditional.variates import seeded_dirichlet

        seeds = self.seeds._replace(
            samples=self.seeds.samples[samples], groups=self.seeds.groups[groups]
        )
        return seeded_dirichlet(self.model.alpha(samples, groups), *seeds)


@dataclass(frozen=True)
class DirichletDraws:
    """Stands for an array ``(chain, draw, *batch, category)``, as far as cutting it up goes."""

    source: Source
    samples: np.ndarray
    """``(chain, draw)``."""
    groups: np.ndarray
    """Shaped as the batch."""
    order: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """Of the categories, which are all there."""
    chunked: bool = False
    """The trace is in Dask, whose scheduler should do the work."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.samples.shape, *self.groups.shape, len(self.source.seeds.categories))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __getitem__(self, cuts: tuple[slice, ...]) -> "DirichletDraws":
        batch: Any = (*cuts[2:], ...)
        return replace(self, samples=self.samples[cuts[:2]], groups=self.groups[batch])

    def alpha(self) -> np.ndarray:
        flat = self.source.model.alpha(self.samples.ravel(), self.groups.ravel())
        return flat[..., self.order].reshape(self.shape)

    def draw(self) -> np.ndarray:
        flat = self.source.draw(self.samples.ravel(), self.groups.ravel())
        return flat[..., self.order].reshape(self.shape)
