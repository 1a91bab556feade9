"""Stand-ins for the classes that only old pickles hold.

Each turns into today's form as it is read. Nothing imports this module but `mcbhatta._pickles`,
which leads pickle here from the old names. The pickles in ``tests/released/pickled`` name every one
of these, so none can be removed or renamed.
"""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._pickles import pickled_by_kind
from mcbhatta.adapter.direct.computed import first_format_source, restored
from mcbhatta.adapter.direct.selection import Selection, checked_internals
from mcbhatta.core.conditional.sources import Seeds, SharedMean


class CompactDataset(xr.Dataset):
    """A posterior of the first format, which had no variable p, but answered to that name.

    It becomes a plain Dataset that has the variable.
    """

    __slots__ = ()

    def __setstate__(self, state: Any) -> None:
        checked_internals().unpickle_dataset(self, state, restored)


class CompactTree(xr.DataTree):
    """A posterior of the first format, as a node of a tree. It becomes a plain node with p."""

    __slots__ = ()

    def __setstate__(self, state: Any) -> None:
        checked_internals().unpickle_tree(self, state, restored)


@pickled_by_kind
class Pooled:
    """What p was drawn from in the first format. Pickle fills it, and `_OnDemand` reads it."""

    kappa: np.ndarray
    """Its first item is ``(sample, class)``."""
    mu: np.ndarray
    """Its first item is ``(sample, class, category)``."""
    counts: np.ndarray
    member: np.ndarray
    """The class of each group."""
    seed: int


@pickled_by_kind
class _OnDemand(xr.backends.BackendArray):
    """The values of a p or α that was taken out of a posterior of the first format, unread.

    The pickle has it inside xarray's lazy wrappers, so it stays, and may be pickled again.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.shape = state["shape"]
        pooled: Pooled = state["source"]
        counts = pooled.counts.reshape(-1, self.shape[-1])
        model = SharedMean(
            kappa=pooled.kappa[0],
            mu=np.asarray(pooled.mu[0]),
            counts=counts,
            member=pooled.member.ravel(),
        )
        group_count, category_count = counts.shape
        # The first format takes only the lengths of these.
        seeds = Seeds(
            samples=np.arange(len(model.kappa)),
            groups=np.arange(group_count),
            categories=np.arange(category_count),
        )
        source = first_format_source(model, seeds, pooled.seed)
        self.selection = Selection.of(
            source, state["name"], self.shape, sample_axes=len(state["sample_shape"])
        )

    def __getitem__(self, key: Any) -> np.ndarray:
        return checked_internals().read_by_key(self.selection, key)


def _own_writer(trace: Any, method: str, *arguments: Any, **options: Any) -> Any:
    """Call the usual ``to_netcdf`` or ``to_zarr``. Large traces carried this in place of those."""
    return getattr(type(trace), method)(trace, *arguments, **options)
