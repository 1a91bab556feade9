"""Keeping xarray's own writers from forming a p that is too large to hold.

xarray empties a file first and reads the values afterwards, so an error from the values would come
too late. So once a process holds such a p, and not before, `guard_writers` has every call of
``to_netcdf`` and ``to_zarr`` looked at first. A large p is left out if it can be computed again,
and the call is refused if what is left does not fit in memory. Whatever holds no direct fit goes
through untouched.

A *store* is the file or the Zarr folder. If it was first written with p it keeps p, and draws
that are appended to one without p go without it too.

This module decides what is written. The wrapping itself is in `xarray_internals`.
"""

import functools
import inspect
import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from mcbhatta._checks import check_memory, fits_in_memory
from mcbhatta._errors import InputError, listing, warn_user
from mcbhatta.adapter.direct.compact import is_compact, without_computed
from mcbhatta.adapter.direct.selection import checked_internals, unread_selection

# A larger p is left out of files, as "Saving" in docs/sparse.md promises. A higher limit
# would let other programs read more traces, at the price of larger files and more memory.
MOST_BYTES_OF_P = 2_000_000_000

# Writing holds p and alpha, and both again in the file's image.
_COPIES_WHILE_WRITING = 4

# The modes in which xarray keeps what a file or a store already holds.
_KEEPING_MODES = ("a", "a-", "r+")

DimsOfVariables = Mapping[Hashable, tuple[Hashable, ...]]


def is_too_large(size: float) -> bool:
    """Return whether a p of this many bytes should be left out of a file."""
    return size > MOST_BYTES_OF_P or not fits_in_memory(_COPIES_WHILE_WRITING * size)


def warn_of_small_file(message: str) -> None:
    """Give the message of `within_limit` as a warning. The commands print it instead."""
    warn_user(message, UserWarning)


def _unread_variables(data: xr.Dataset | xr.DataArray) -> list[xr.Variable]:
    """Return the variables that have still to be computed."""
    variables = [data.variable] if isinstance(data, xr.DataArray) else data.variables.values()
    return [variable for variable in variables if unread_selection(variable) is not None]


def _bytes_to_form(data: xr.Dataset | xr.DataArray) -> list[int]:
    """Return the size of each variable that xarray would compute whole, and not chunk by chunk."""
    return [variable.nbytes for variable in _unread_variables(data) if not variable.chunks]


def within_limit(group: xr.Dataset, say: Callable[[str], None]) -> xr.Dataset:
    """Return the group, less its p and α if they are too large for a file. `say` is told if so."""
    size = max((variable.nbytes for variable in _unread_variables(group)), default=0)
    if not is_too_large(size):
        return group
    smaller = without_computed(group)
    if len(smaller) < len(group):
        say(
            f"The draws of p would take {size / 1e9:,.1f} GB, so the file holds what they are "
            "computed from. mb.load gives p and alpha back; other programs will not find them. For "
            "those, select some groups or draws, and save again."
        )
    return smaller


class _Destination(NamedTuple):
    """Where a call of ``to_netcdf`` or ``to_zarr`` writes, and how."""

    store: Any
    """A path, or anything else that xarray writes to."""
    group: str
    """The group of the store under which the data go."""
    engine: str | None
    storage_options: Any
    append_dim: Hashable | None
    keeps_contents: bool
    """Whether the call adds to what the store holds, and does not replace it."""

    def stored_dims(self, node: str) -> DimsOfVariables:
        """Return the dims of each variable that this node of the store holds, and will keep."""
        if not self.keeps_contents:
            return {}
        options: dict[str, Any] = {}
        if self.engine == "zarr":
            options = {"consolidated": False, "storage_options": self.storage_options}
        elif not isinstance(self.store, str | os.PathLike):
            return {}
        parts = [part for part in f"{self.group}/{node}".split("/") if part not in ("", ".")]
        if parts:
            options["group"] = "/".join(parts)
        try:
            stored = xr.open_dataset(self.store, engine=self.engine, decode_cf=False, **options)
        except (OSError, KeyError):
            # There is no such store or group yet.
            return {}
        with stored:
            return {name: variable.dims for name, variable in stored.variables.items()}


def _destination_of(method: str, call: inspect.BoundArguments) -> _Destination:
    """Return where a call writes. The writers of a tree take some options as ``**kwargs``."""
    options = call.arguments | call.arguments.get("kwargs", {})
    # Each writer has its own name for the store, which follows `self`.
    store_parameter = list(call.signature.parameters)[1]
    append_dim = options.get("append_dim")
    writes_in_place = append_dim is not None or options.get("region") is not None
    return _Destination(
        store=options.get(store_parameter),
        group=options.get("group") or "",
        engine="zarr" if method == "to_zarr" else options.get("engine"),
        storage_options=options.get("storage_options"),
        append_dim=append_dim,
        keeps_contents=writes_in_place or options.get("mode") in _KEEPING_MODES,
    )


def _check_all_are_appended(
    group: xr.Dataset, stored_dims: DimsOfVariables, append_dim: Hashable
) -> None:
    """Refuse to lengthen only some variables of a store, after which it could not be opened."""
    given = {name for name, variable in group.variables.items() if append_dim in variable.dims}
    stored = {name for name, dims in stored_dims.items() if append_dim in dims}
    unmatched = sorted(str(name) for name in given ^ stored)
    if unmatched:
        raise InputError(
            f"Only one of the store and these draws has {listing(unmatched)}, so appending along "
            f"{append_dim!r} would leave a store that cannot be opened. Nothing was written. Join "
            "the parts with xr.concat, and write them to a new store."
        )


def _with_p_as_in_store(group: xr.Dataset, destination: _Destination, node: str) -> xr.Dataset:
    """Return the group with p if the store has one, and else without it if it is too large.

    Draws that are appended to a store without p always go without it.
    """
    if not is_compact(group):
        return group
    stored_dims = destination.stored_dims(node)
    without_p = without_computed(group)
    recomputable = set(group.variables) - set(without_p.variables)
    # A stored p that was not written again would be too short, or that of another fit.
    store_has_p = bool(recomputable & set(stored_dims))
    if stored_dims and destination.append_dim is not None:
        appended = group if store_has_p else without_p
        _check_all_are_appended(appended, stored_dims, destination.append_dim)
        return appended
    if store_has_p:
        return group
    return within_limit(group, warn_of_small_file)


def _check_fits(data: xr.Dataset | xr.DataArray, destination: _Destination) -> None:
    """Refuse to write variables that would have to be computed, and do not fit in memory."""
    if destination.keeps_contents:
        remedy = (
            "Add fewer draws or groups at a time; or write the whole trace to a new file, which "
            "can do without them."
        )
    else:
        remedy = "Save the whole trace, which can do without them; or select some groups or draws."
    check_memory(sum(_bytes_to_form(data)), "Writing these draws", remedy)


def _writable_group(
    group: xr.Dataset, encoding: Any, destination: _Destination, node: str = ""
) -> tuple[xr.Dataset, Any]:
    """Return what to write of a group, and the encoding of the variables that are left."""
    writable = _with_p_as_in_store(group, destination, node)
    _check_fits(writable, destination)
    if encoding:
        dropped = set(group.variables) - set(writable.variables)
        encoding = {name: settings for name, settings in encoding.items() if name not in dropped}
    return writable, encoding


def _writable_tree(
    tree: xr.DataTree, encoding: Any, destination: _Destination
) -> tuple[xr.DataTree, Any]:
    """Return what to write of a tree, and its encoding by the paths of the new tree."""
    encoding = encoding or {}
    # What names no node is kept, for xarray to refuse.
    new_encoding = {path: part for path, part in encoding.items() if path not in tree.groups}
    groups = {}
    for node in tree.subtree:
        is_top = node is tree
        path = "/" if is_top else f"/{node.relative_to(tree)}"
        group, group_encoding = _writable_group(
            node.to_dataset(inherit=is_top), encoding.get(node.path), destination, path
        )
        groups[path] = group
        if group_encoding is not None:
            new_encoding[path] = group_encoding
    return xr.DataTree.from_dict(groups, name=tree.name), new_encoding


def _needs_care(data: Any, destination: _Destination) -> bool:
    """Return whether the data have too large a p, or add a direct fit to what a store holds."""
    if isinstance(data, xr.DataTree):
        groups = [node.to_dataset(inherit=False) for node in data.subtree]
    else:
        groups = [data]
    if destination.keeps_contents and any(is_compact(group) for group in groups):
        return True
    return any(is_too_large(size) for group in groups for size in _bytes_to_form(group))


def _make_safe(method: str, call: inspect.BoundArguments) -> None:
    """Replace the data and the encoding of a call by what can be written, or refuse the call."""
    data = call.arguments["self"]
    encoding = call.arguments.get("encoding")
    destination = _destination_of(method, call)
    if not _needs_care(data, destination):
        return
    if isinstance(data, xr.DataTree):
        data, encoding = _writable_tree(data, encoding, destination)
    elif isinstance(data, xr.Dataset):
        data, encoding = _writable_group(data, encoding, destination)
    else:
        _check_fits(data, destination)
    call.arguments["self"] = data
    if encoding:
        call.arguments["encoding"] = encoding
    else:
        call.arguments.pop("encoding", None)


@functools.cache
def guard_writers() -> None:
    """Guard xarray's writers for the rest of the process. A second call does nothing."""
    checked_internals().wrap_writers(_make_safe)
