"""Keeps xarray's own writers from forming a p that is too large to hold.

xarray empties a file first and reads the values afterwards, so an error from the values would come
too late. It has no hook before that, and a subclass would be lost in ``concat``, ``to_dataset`` or
``map_over_datasets``. So once a process holds such a p, and not before, its writers are wrapped.
Whatever holds no such p goes through untouched.
"""

import functools
from collections.abc import Callable
from typing import Any

import xarray as xr

from mcbhatta._errors import warn_user
from mcbhatta._memory import check_memory, fits
from mcbhatta.adapter.direct.selection import unread

# NUTS needs several times this much memory to give such a p, and hours.
MOST_BYTES_OF_P = 2_000_000_000

Shrink = Callable[[xr.Dataset], xr.Dataset]
"""Drops the variables that can be computed again."""


def _computed_bytes(group: Any, chunked_too: bool = False) -> list[int]:
    """Of each variable that has still to be computed. xarray can write chunks one at a time."""
    variables = [group.variable] if isinstance(group, xr.DataArray) else group.variables.values()
    return [
        variable.nbytes
        for variable in variables
        if unread(variable) and (chunked_too or not variable.chunks)
    ]


def too_large(size: float) -> bool:
    # p and alpha, and both again in the file's image.
    return size > MOST_BYTES_OF_P or not fits(4 * size)


def warn_of_small_file(message: str) -> None:
    warn_user(message, UserWarning)


def within_limit(group: xr.Dataset, shrink: Shrink, say: Callable[[str], None]) -> xr.Dataset:
    """The group itself, unless its p is too large for a file."""
    size = max(_computed_bytes(group, chunked_too=True), default=0)
    kept = shrink(group) if too_large(size) else group
    if len(kept) < len(group):
        say(
            f"The draws of p would take {size / 1e9:,.1f} GB, so the file holds what they are "
            "computed from. mb.load gives p and alpha back; other programs will not find them. For "
            "those, select some groups or draws, and save again."
        )
    return kept


def _writable(data: Any, shrink: Shrink, encoding: Any) -> tuple[Any, Any]:
    """With the `encoding` of what is left. Raises `InputError` if that does not fit in memory."""
    if isinstance(data, xr.DataTree):
        groups, encodings = {}, dict(encoding or {})
        for node in data.subtree:
            part = node.to_dataset(inherit=node is data)
            groups[node.relative_to(data)], kept = _writable(part, shrink, encodings.get(node.path))
            encodings |= {node.path: kept} if kept is not None else {}
        return xr.DataTree.from_dict(groups, name=data.name), encodings
    if isinstance(data, xr.Dataset):
        whole, data = data, within_limit(data, shrink, warn_of_small_file)
        dropped = set(whole.variables) - set(data.variables)
        encoding = encoding and {
            name: part for name, part in encoding.items() if name not in dropped
        }
    remedy = "Save the whole trace, which can do without them; or select some groups or draws."
    check_memory(sum(_computed_bytes(data)), "Writing these draws", remedy)
    return data, encoding


def _guarded(write: Callable[..., Any], shrink: Shrink) -> Callable[..., Any]:
    @functools.wraps(write)
    def guarded(data: Any, *arguments: Any, **options: Any) -> Any:
        groups = data.subtree if isinstance(data, xr.DataTree) else [data]
        if any(too_large(size) for group in groups for size in _computed_bytes(group)):
            data, encoding = _writable(data, shrink, options.get("encoding"))
            if "encoding" in options:
                options["encoding"] = encoding
        return write(data, *arguments, **options)

    return guarded


@functools.cache
def guard_writers(shrink: Shrink) -> None:
    for kind in xr.DataTree, xr.Dataset, xr.DataArray:
        for method in "to_netcdf", "to_zarr":
            setattr(kind, method, _guarded(getattr(kind, method), shrink))
