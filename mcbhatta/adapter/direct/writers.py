"""Keeps xarray's own writers from forming a p that is too large to hold.

xarray empties a file first and reads the values afterwards, so an error from the values would come
too late. It has no hook before that, and a subclass would be lost in ``concat``, ``to_dataset`` or
``map_over_datasets``. So once a process holds such a p, and not before, its writers are wrapped.
Whatever holds no direct fit goes through untouched.

A store keeps the form of its first write, with p or without, whatever is added to it later.
"""

import functools
import inspect
import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from mcbhatta._errors import InputError, listing, warn_user
from mcbhatta._memory import check_memory, fits
from mcbhatta.adapter.direct.selection import unread

# NUTS needs several times this much memory to give such a p, and hours.
MOST_BYTES_OF_P = 2_000_000_000

Shrink = Callable[[xr.Dataset], xr.Dataset]
"""Drops the variables that can be computed again."""

# The modes in which xarray keeps what a file or a store already holds.
_KEEPING_MODES = ("a", "a-", "r+")
# xarray's own warnings point at the first frame whose file is outside its folder. With this for the
# name of its file, the wrapper is passed over, and they still point at the user's line.
_WRAPPER_FILE = os.path.join(os.path.dirname(xr.__file__), "<wrapped by mcbhatta>")


class Layout(NamedTuple):
    """What the writers need to know of a direct fit's posterior."""

    recognises: Callable[[Any], bool]
    shrink: Shrink


class _Destination(NamedTuple):
    """Where a call of ``to_netcdf`` or ``to_zarr`` writes, and how."""

    store: Any
    group: str
    engine: str | None
    storage_options: Any
    append_dim: Hashable | None
    keeps_contents: bool

    def stored_dims(self, node: str) -> dict[Hashable, tuple[Hashable, ...]]:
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


def _destination(method: str, call: inspect.BoundArguments) -> _Destination:
    """Return where a call writes. The writers of a tree take some options as ``**kwargs``."""
    options = call.arguments | call.arguments.get("kwargs", {})
    # Each writer has its own name for the store, which follows `self`.
    store_parameter = list(call.signature.parameters)[1]
    append_dim = options.get("append_dim")
    in_place = append_dim is not None or options.get("region") is not None
    return _Destination(
        store=options.get(store_parameter),
        group=options.get("group") or "",
        engine="zarr" if method == "to_zarr" else options.get("engine"),
        storage_options=options.get("storage_options"),
        append_dim=append_dim,
        keeps_contents=in_place or options.get("mode") in _KEEPING_MODES,
    )


def _check_all_grow(
    group: xr.Dataset, stored_dims: Mapping[Hashable, tuple[Hashable, ...]], append_dim: Hashable
) -> None:
    """Refuse to lengthen only some variables of a store, after which it could not be opened."""
    given = {name for name, variable in group.variables.items() if append_dim in variable.dims}
    stored = {name for name, dims in stored_dims.items() if append_dim in dims}
    if unmatched := sorted(map(str, given ^ stored)):
        raise InputError(
            f"Only one of the store and these draws has {listing(unmatched)}, so appending along "
            f"{append_dim!r} would leave a store that cannot be opened. Nothing was written. Join "
            "the parts with xr.concat, and write them to a new store."
        )


def _in_form_of_store(
    group: xr.Dataset, layout: Layout, destination: _Destination, node: str
) -> xr.Dataset:
    """Return the group with p if the store has one, and else without it if that is called for."""
    if not layout.recognises(group):
        return group
    stored_dims = destination.stored_dims(node)
    compact = layout.shrink(group)
    computed = set(group.variables) - set(compact.variables)
    # A stored p that was not written again would be too short, or that of another fit.
    store_has_p = bool(computed & set(stored_dims))
    if stored_dims and destination.append_dim is not None:
        written = group if store_has_p else compact
        _check_all_grow(written, stored_dims, destination.append_dim)
        return written
    if store_has_p:
        return group
    return within_limit(group, layout.shrink, warn_of_small_file)


def _check_fits(data: xr.Dataset | xr.DataArray, destination: _Destination) -> None:
    """Refuse to write variables that would have to be computed, and do not fit in memory."""
    remedy = "Save the whole trace, which can do without them; or select some groups or draws."
    if destination.keeps_contents:
        remedy = (
            "Add fewer draws or groups at a time; or write the whole trace to a new file, which "
            "can do without them."
        )
    check_memory(sum(_computed_bytes(data)), "Writing these draws", remedy)


def _writable_group(
    group: xr.Dataset, encoding: Any, layout: Layout, destination: _Destination, node: str = ""
) -> tuple[xr.Dataset, Any]:
    """Return what to write of a group, and the encoding of the variables that are left."""
    written = _in_form_of_store(group, layout, destination, node)
    _check_fits(written, destination)
    if encoding:
        dropped = set(group.variables) - set(written.variables)
        encoding = {name: settings for name, settings in encoding.items() if name not in dropped}
    return written, encoding


def _writable_tree(
    tree: xr.DataTree, encoding: Any, layout: Layout, destination: _Destination
) -> tuple[xr.DataTree, Any]:
    """Return what to write of a tree, and its encoding by the paths of the new tree."""
    groups = {}
    # What names no node is kept, for xarray to refuse.
    encodings = {path: part for path, part in (encoding or {}).items() if path not in tree.groups}
    for node in tree.subtree:
        path = "/" if node is tree else f"/{node.relative_to(tree)}"
        group = node.to_dataset(inherit=node is tree)
        group_encoding = (encoding or {}).get(node.path)
        groups[path], group_encoding = _writable_group(
            group, group_encoding, layout, destination, path
        )
        if group_encoding is not None:
            encodings[path] = group_encoding
    return xr.DataTree.from_dict(groups, name=tree.name), encodings


def _needs_care(data: Any, layout: Layout, destination: _Destination) -> bool:
    """Return whether the data have too large a p, or add a direct fit to what a store holds."""
    groups = [data]
    if isinstance(data, xr.DataTree):
        groups = [node.to_dataset(inherit=False) for node in data.subtree]
    if destination.keeps_contents and any(map(layout.recognises, groups)):
        return True
    return any(too_large(size) for group in groups for size in _computed_bytes(group))


def _make_safe(method: str, call: inspect.BoundArguments, layout: Layout) -> None:
    """Replace the data and the encoding of a call by what can be written, or refuse the call."""
    data = call.arguments["self"]
    encoding = call.arguments.get("encoding")
    destination = _destination(method, call)
    if not _needs_care(data, layout, destination):
        return
    if isinstance(data, xr.DataTree):
        data, encoding = _writable_tree(data, encoding, layout, destination)
    elif isinstance(data, xr.Dataset):
        data, encoding = _writable_group(data, encoding, layout, destination)
    else:
        _check_fits(data, destination)
    call.arguments["self"] = data
    if encoding:
        call.arguments["encoding"] = encoding
    else:
        call.arguments.pop("encoding", None)


def _guarded(method: str, write: Callable[..., Any], layout: Layout) -> Callable[..., Any]:
    """Return a writer that takes the same arguments as `write`, by position or by name."""
    signature = inspect.signature(write)

    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            call = signature.bind(*arguments, **options)
        except TypeError:
            call = None
        if call is None:
            # xarray says best what is wrong with them.
            return write(*arguments, **options)
        _make_safe(method, call, layout)
        return write(*call.args, **call.kwargs)

    guarded.__code__ = guarded.__code__.replace(co_filename=_WRAPPER_FILE)
    return functools.update_wrapper(guarded, write)


@functools.cache
def guard_writers(layout: Layout) -> None:
    """Wrap the writers of xarray's three containers, once in a process."""
    for kind in xr.DataTree, xr.Dataset, xr.DataArray:
        for method in "to_netcdf", "to_zarr":
            setattr(kind, method, _guarded(method, getattr(kind, method), layout))
