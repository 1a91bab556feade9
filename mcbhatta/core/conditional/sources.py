"""What a direct fit holds in place of its draws of α and p, and how they are formed from it.

Given each draw, p is Dirichlet(α), where α is a prior plus the counts. A `Conditional` model forms
α from the few parameters that were sampled, and `Seeds` then decide one draw of p for each α. So
any part of either can be formed alone, whenever it is needed.

*Samples* and *groups* are flat positions in the fit. They say what a draw of p is, wherever a
selection has left it.

Pickles hold the classes that are `pickled_by_kind`, so their names and fields must stay.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcbhatta._pickles import pickled_by_kind


class Conditional(Protocol):
    """All that a model must say for every analysis, plot and file to work on its trace."""

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return prior plus counts, as a new float64 array ``(sample, group, category)``."""


@pickled_by_kind
class KnownPrior(NamedTuple):
    """The Dirichlet model, in which α = prior + counts, whatever the draw."""

    prior: np.ndarray
    counts: np.ndarray
    """``(group, category)``."""

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return np.tile(self.prior + self.counts[groups], (len(samples), 1, 1))


@pickled_by_kind
class SharedMean(NamedTuple):
    """The hierarchical model, in which α = κμ + counts, and the groups of a class share κ and μ."""

    kappa: np.ndarray
    """The prior's strength κ, as ``(sample, class)``."""
    mu: np.ndarray
    """The prior's mean μ, as ``(sample, class, category)``."""
    counts: np.ndarray
    """``(group, category)``."""
    member: np.ndarray
    """The class of each group."""

    def shared(self, samples: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Return κμ, as a new float64 array ``(sample, class, category)``."""
        selection = np.ix_(samples, classes)
        return np.multiply(self.mu[selection], self.kappa[selection][..., None], dtype=float)

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        alpha = self.shared(samples, self.member[groups])
        alpha += self.counts[groups]
        return alpha


@pickled_by_kind
class Blend(NamedTuple):
    """The factor model, in which α = θφ + counts: each group blends a few shared profiles."""

    theta: np.ndarray
    """The loadings θ, as ``(sample, group, factor)``."""
    phi: np.ndarray
    """The profiles φ, as ``(sample, factor, category)``."""
    counts: np.ndarray
    """``(group, category)``."""
    never_seen: np.ndarray
    """A mask of the categories with no counts, which the posterior cannot tell apart."""

    def alpha(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        # Imported here, because it loads Numba.
        from mcbhatta.core.execution.kernels import add_blends, compiled

        alpha = np.tile(self.counts[groups].astype(float), (len(samples), 1, 1))
        theta = np.ascontiguousarray(self.theta[np.ix_(samples, groups)], float)
        # φ is large, so the kernel picks its samples, and no copy is made.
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
    """Where the draws of p come from: a model for α, and the seeds that decide each draw."""

    model: Conditional
    seeds: Seeds

    def draw(self, samples: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Return one p for each α, as ``(sample, group, category)``, the same in every call."""
        # Imported here, because it loads Numba.
        from mcbhatta.core.conditional.variates import seeded_dirichlet

        return seeded_dirichlet(
            self.model.alpha(samples, groups),
            sample_seeds=self.seeds.samples[samples],
            group_seeds=self.seeds.groups[groups],
            category_seeds=self.seeds.categories,
        )


@dataclass(frozen=True)
class DirichletDraws:
    """A stand-in for an array of draws ``(chain, draw, *batch, category)``.

    It has a shape and can be sliced, but it forms no values until `alpha` or `draw` is called.
    """

    source: Source
    samples: np.ndarray
    """The sample of the fit at each place, as ``(chain, draw)``."""
    groups: np.ndarray
    """The group of the fit at each place, in the shape of the batch."""
    order: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """The order of the categories, which are all there."""
    chunked: bool = False
    """Whether the trace is in Dask, whose scheduler should then do the work."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.samples.shape, *self.groups.shape, len(self.source.seeds.categories))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __getitem__(self, slices: tuple[slice, ...]) -> "DirichletDraws":
        """Return the part that slices of the chains, the draws and the batch select."""
        # The ellipsis keeps the groups an array when the batch has no axes.
        batch_slices: Any = (*slices[2:], ...)
        return replace(self, samples=self.samples[slices[:2]], groups=self.groups[batch_slices])

    def alpha(self) -> np.ndarray:
        """Return α, as a new array of this shape."""
        alpha = self.source.model.alpha(self.samples.ravel(), self.groups.ravel())
        return alpha[..., self.order].reshape(self.shape)

    def draw(self) -> np.ndarray:
        """Return p, as a new array of this shape."""
        draws = self.source.draw(self.samples.ravel(), self.groups.ravel())
        return draws[..., self.order].reshape(self.shape)
