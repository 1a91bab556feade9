"""The posterior of a direct fit, which stores what p is drawn from, and not p.

Given a draw, p is Dirichlet(κμ + counts). The counts are a coord of the posterior, so they stay
with it through selection, joining and saving. This layout is a stored format.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from mcbhatta._errors import InputError
from mcbhatta._memory import check_memory
from mcbhatta.core.pooled import Pooled

COUNTS = "observed_counts"
MEMBER = "observed_class"
CLASS_DIM = "parent_class"
DERIVED = ("p", "alpha")
VECTORS = ("mu", "mu_parent")
_FORMAT = 1


def counts_coord(counts: xr.DataArray, seed: int) -> xr.Variable:
    attrs = {
        "mcbhatta_format": _FORMAT,
        "category_dim": str(counts.dims[-1]),
        "categories": counts.shape[-1],
        "seed": seed,
    }
    return xr.Variable(counts.dims, counts.values, attrs)


def is_compact(posterior: Any) -> bool:
    return (
        isinstance(posterior, xr.Dataset)
        and COUNTS in posterior.coords
        and "mcbhatta_format" in posterior.variables[COUNTS].attrs
    )


def parts(posterior: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """κ ``(*sample, class)``, μ ``(*sample, class, category)``, and counts ``(*batch, category)``.

    The counts have each group's position along the class dim as the coord `MEMBER`.
    """
    counts, nested = posterior[COUNTS], MEMBER in posterior.coords
    category, categories = counts.attrs["category_dim"], counts.attrs["categories"]
    names = ("kappa_within", "mu_parent") if nested else ("kappa", "mu")
    if counts.attrs["mcbhatta_format"] > _FORMAT:
        raise InputError("This trace was saved by a later version of mcbhatta. Upgrade it.")
    if not set(names) <= set(posterior.variables) or counts.sizes.get(category) != categories:
        raise InputError(
            f"p is computed from {names[0]!r}, {names[1]!r} and all {categories} categories along "
            f"{category!r}, and this trace has lost some. Pass the whole trace, and select with "
            "coords=."
        )
    kappa, mu = (posterior[name].reset_coords(drop=True) for name in names)
    member = counts.variable.isel({category: 0}) * 0
    if nested:
        classes = np.atleast_1d(posterior[CLASS_DIM].values).tolist()
        position = {label: i for i, label in enumerate(classes)}
        labels = posterior[MEMBER].variable.transpose(*member.dims).values
        found = [position.get(label, -1) for label in labels.ravel().tolist()]
        if -1 in found:
            raise InputError(
                "This trace has lost the class of some of its groups. Pass the whole trace, and "
                "select groups with coords=."
            )
        member = member.copy(data=np.reshape(found, member.shape))
    if CLASS_DIM not in kappa.dims:
        kappa, mu = kappa.expand_dims(CLASS_DIM), mu.expand_dims(CLASS_DIM)
    kappa = kappa.transpose(..., CLASS_DIM)
    mu = mu.broadcast_like(kappa).transpose(*kappa.dims, category)
    counts = counts.drop_vars([COUNTS, MEMBER], errors="ignore").transpose(..., category)
    return kappa, mu, counts.assign_coords({MEMBER: member})


def pooled(posterior: xr.Dataset, kappa: Any, mu: Any, counts: xr.DataArray) -> Pooled:
    """From `parts`, once κ and μ are arrays that start with ``(chain, draw)``."""
    exact = "mu" in posterior.coords
    seed = int(counts.attrs["seed"])
    return Pooled(
        np.asarray(kappa, dtype=float), mu, counts.values, counts[MEMBER].values, seed, exact
    )


class _OnDemand(xr.backends.BackendArray):
    """``(*sample, *batch, category)``, computed one vector at a time when it is indexed."""

    def __init__(self, source: Pooled, sample_shape: tuple[int, ...], name: str) -> None:
        self.source, self.sample_shape, self.name = source, sample_shape, name
        self.shape, self.dtype = (*sample_shape, *source.counts.shape), np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._compute
        )

    def _compute(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[at] for size, at in zip(self.shape, key, strict=True)]
        axes, first = [np.atleast_1d(pick) for pick in picks], len(self.sample_shape)
        shape = tuple(map(len, axes))
        check_memory(
            8 * np.prod(shape, dtype=float),
            f"Forming these draws of {self.name!r}",
            "Select some groups first. Without weights, binary or normalize, mb.estimate, "
            "mb.summary and mb.compare never form them.",
        )
        values, flat = np.empty(shape), self.source.reshape(1, -1, -1, self.shape[-1])
        wanted = np.ix_(*axes[:first], axes[-1])
        for place in np.ndindex(shape[first:-1]):
            index = tuple(axis[i] for axis, i in zip(axes[first:-1], place, strict=True))
            position = int(np.ravel_multi_index(index, self.shape[first:-1])) if index else 0
            block = flat[:, :, position : position + 1]
            rows = block.draw(np.array([position])) if self.name == "p" else block.alpha()
            values[(slice(None),) * first + place] = rows.reshape(*self.sample_shape, -1)[wanted]
        return values.reshape([len(pick) for pick in picks if np.ndim(pick)])


def derived(posterior: xr.Dataset, name: str) -> xr.DataArray:
    """``p`` or ``alpha``, which takes no memory until its values are read."""
    kappa, mu, counts = parts(posterior)
    source = pooled(
        posterior,
        kappa.values.reshape(1, -1, kappa.shape[-1]),
        mu.data.reshape(1, -1, *mu.shape[-2:]),
        counts,
    )
    values = indexing.LazilyIndexedArray(_OnDemand(source, kappa.shape[:-1], name))
    draws = kappa.isel({CLASS_DIM: 0}, drop=True)
    array = xr.DataArray(xr.Variable((*draws.dims, *counts.dims), values), name=name)
    return array.assign_coords(draws.coords).assign_coords(counts.drop_vars(MEMBER).coords)


def derives(posterior: Any, name: Any) -> bool:
    return (
        isinstance(name, str)
        and name in DERIVED
        and is_compact(posterior)
        and name not in posterior.variables
    )


class CompactDataset(xr.Dataset):
    """Answers ``["p"]`` and ``["alpha"]`` as the posterior of a NUTS fit does."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return derived(self, key) if derives(self, key) else super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        return self[name] if derives(self, name) else super().__getattr__(name)


class CompactTree(xr.DataTree):
    """The same, for ArviZ 1."""

    __slots__ = ()

    def get(self, key: Hashable, default: Any = None) -> Any:
        if key in DERIVED and derives(self.to_dataset(), key):
            return derived(self.to_dataset(), str(key))
        return super().get(str(key), default)

    def __getattr__(self, name: str) -> Any:
        found = self.get(name) if name in DERIVED else None
        return super().__getattr__(name) if found is None else found
