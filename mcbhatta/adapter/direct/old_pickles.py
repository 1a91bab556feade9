"""Stand-ins for what only older pickles hold. Each turns into today's form as it is read."""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._pickles import pickled_by_kind
from mcbhatta.adapter.direct import compact
from mcbhatta.adapter.direct.selection import Selection, internals
from mcbhatta.core.conditional.sources import Seeds, SharedMean

State = tuple[dict[str, Any] | None, dict[str, Any]]
"""An object's dict, and its slots."""


def _filled(target: Any, slots: dict[str, Any]) -> Any:
    for name, value in slots.items():
        object.__setattr__(target, name, value)
    return target


def _slots(source: Any) -> dict[str, Any]:
    return source.__getstate__()[1]


class CompactDataset(xr.Dataset):
    """A posterior of the first format, which had no variable p, but answered to that name."""

    __slots__ = ()

    def __setstate__(self, state: State) -> None:
        object.__setattr__(self, "__class__", xr.Dataset)
        _filled(self, _slots(compact.restored(_filled(self, state[1]))))


class CompactTree(xr.DataTree):
    """The same, as a node of a tree. Its parent has not been read yet, and is left alone."""

    __slots__ = ()

    def __setstate__(self, state: State) -> None:
        object.__setattr__(self, "__class__", xr.DataTree)
        stored = (state[0] or {}) | state[1]
        alone = _filled(xr.DataTree(), stored | {"_parent": None, "_children": {}})
        whole = _slots(xr.DataTree(compact.restored(alone.to_dataset())))
        links = {name: stored[name] for name in ("_parent", "_children", "_name")}
        _filled(self, stored | whole | links)


@pickled_by_kind
class Pooled:
    """Takes the κ, μ, counts, classes and seed that p was drawn from in the first format."""


@pickled_by_kind
class _OnDemand(xr.backends.BackendArray):
    """The values of a p or α that was taken out of such a posterior, and not yet read."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        old, self.shape = state["source"], state["shape"]
        counts = old.counts.reshape(-1, self.shape[-1])
        model = SharedMean(old.kappa[0], np.asarray(old.mu[0]), counts, old.member.ravel())
        seeds = Seeds(*map(np.arange, (len(model.kappa), *counts.shape)))
        source = compact._Stored(model, seeds, {}, {"mcbhatta_format": 1, "seed": old.seed})
        self.selection = Selection.of(source, state["name"], self.shape, len(state["sample_shape"]))

    def __getitem__(self, key: Any) -> np.ndarray:
        return internals().read_by_key(self.selection, key)


def _own_writer(trace: Any, method: str, *arguments: Any, **options: Any) -> Any:
    """Large traces carried this in place of their ``to_netcdf`` and ``to_zarr``."""
    return getattr(type(trace), method)(trace, *arguments, **options)
