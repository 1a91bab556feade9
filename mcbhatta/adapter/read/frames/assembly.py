"""Named columns, with a row for each draw or for each entry of a draw, as a trace."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta.adapter.read.frames.conventions import WEIGHT_LIKE, Role, is_counter
from mcbhatta.adapter.read.frames.headings import (
    VECTOR,
    Entries,
    Index,
    from_arviz,
    gather,
    holds_vectors,
    parse_heading,
)
from mcbhatta.adapter.read.frames.roles import (
    Columns,
    Roles,
    as_marks,
    assign_roles,
    codes,
    is_text,
)
from mcbhatta.adapter.read.provenance import as_attrs

ROLE = "mcbhatta_role"
"""The attr of a variable that is never estimated unasked: a `Role`'s name, or one of these two."""
PART, WEIGHT_OR_PARAMETER = "PART", "WEIGHT_OR_PARAMETER"

CUT = "the chains are unequal, and were cut to"
ONE_VECTOR = (
    "If its vectors differ in length, name the columns of one with columns= (--columns), as in "
    "columns=['p[1,1]', 'p[1,2]']."
)

# Up to this many, the columns of a vector also stay variables of their own.
_MOST_PARTS = 100
_MUCH_LOST = 0.1
_SAMPLE_DIMS = ("chain", "draw")


class TableTrace(NamedTuple):
    groups: dict[str, xr.Dataset]
    read_as: str
    rows: np.ndarray | None
    """The row of each ``(chain, draw)``, unless a draw has several."""
    plain: bool
    """Every column is a parameter, and all are in one variable or none is."""


def _labels(values: np.ndarray) -> np.ndarray:
    whole = values.dtype.kind == "f" and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values.astype(str) if is_text(values) else values


def _rows_by_chain(
    source: str, chain: np.ndarray, draw: np.ndarray | None, trim: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The position of each ``(chain, draw)``, and the coords."""
    chains, which, lengths = np.unique(chain, return_inverse=True, return_counts=True)
    if np.ptp(lengths) and not trim:
        raise InputError(
            f"{source}: the chains {listing(_labels(chains))} have unequal lengths "
            f"({', '.join(map(str, lengths[:12]))} draws). "
            "The file may be cut off; otherwise trim them to one length."
        )
    order = np.arange(len(chain)) if draw is None else draw
    starts = np.cumsum(lengths) - lengths
    rows = np.lexsort((order, which))[starts[:, None] + np.arange(lengths.min())]
    if (np.diff(order[rows]) == 0).any():
        raise InputError(
            f"{source}: a draw number occurs twice in one chain. If there are several chains, "
            "number them in a column 'chain'. If a draw has several rows, each draw needs the "
            "same ones, with a column that tells them apart."
        )
    shared = draw is not None and (draw[rows] == draw[rows[0]]).all()
    draws = _labels(order[rows[0]]) if shared else np.arange(rows.shape[1])
    return rows, {"chain": _labels(chains), "draw": draws}


def _grid(
    source: str, columns: Columns, roles: Roles, trim: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The row of each ``(chain, draw, entry)``, and the coords of the first two."""
    size = len(next(iter(columns.values())))
    chain, draw = roles.first(Role.CHAIN, columns), roles.first(Role.DRAW, columns)
    chain = np.zeros(size) if chain is None else chain
    for name in roles.named(Role.CHAIN)[:1] + roles.named(Role.DRAW)[:1]:
        if pd.isna(columns[name]).any() or (roles.of[name] == Role.DRAW and is_text(columns[name])):
            raise InputError(
                f"{source}: the column {name!r} has cells that are empty or no numbers. Number "
                "every draw, or remove the column."
            )
    keys = [columns[name] for name in roles.named(Role.VARIABLE, Role.INDEX)]
    entry = codes(np.zeros(size), *keys)
    sizes = np.bincount(entry)
    if np.ptp(sizes):
        few, many = (np.argmax(entry == at) for at in (sizes.argmin(), sizes.argmax()))
        raise InputError(
            f"{source} has {sizes.max()} rows for {listing(key[many] for key in keys)}, but "
            f"{sizes.min()} for {listing(key[few] for key in keys)}. It may be cut off; every "
            "draw needs the same entries."
        )
    grid, coords = [], []
    for places in np.argsort(entry, kind="stable").reshape(len(sizes), -1):
        rows, found = _rows_by_chain(
            source, chain[places], None if draw is None else draw[places], trim
        )
        grid.append(places[rows])
        coords.append(found)
    rows = np.stack(grid, axis=-1)
    if any((key[rows] != key[rows[..., :1]]).any() for key in (chain, draw) if key is not None):
        raise InputError(
            f"{source}: not every entry has the same chains and draw numbers. Keep the draws that "
            "all of them have."
        )
    return rows, coords[0]


def _array(source: str, name: str, entries: Entries, dims: Sequence[str] = ()) -> xr.DataArray:
    """Columns are placed by their indices, so row-major and column-major order both work."""
    if len(set(map(len, entries))) > 1:
        # Commas inside the labels of a vector.
        entries, dims = {(", ".join(index),): values for index, values in entries.items()}, ()
    axes = [list(dict.fromkeys(labels)) for labels in zip(*entries, strict=True)]
    numbered = [all(map(str.isdecimal, axis)) for axis in axes]
    axes = [
        sorted(axis, key=int) if number else axis
        for axis, number in zip(axes, numbered, strict=True)
    ]
    shape = tuple(map(len, axes))
    if np.prod(shape, dtype=float) != len(entries):
        raise InputError(
            f"{source}: the {len(entries)} columns of {name!r} do not fill an array of shape "
            f"{shape}. {ONE_VECTOR}"
        )
    ordered = [
        entries[tuple(axis[i] for axis, i in zip(axes, index, strict=True))]
        for index in np.ndindex(shape)
    ]
    values = np.stack(ordered, axis=-1)
    names = [*dims, *(f"{name}_dim_{i}" for i in range(len(axes) - len(dims)))]
    coords = {
        dim: list(map(int, axis)) if number else axis
        for dim, axis, number in zip(names, axes, numbered, strict=True)
    }
    return xr.DataArray(values.reshape(*values.shape[:2], *shape), coords, (*_SAMPLE_DIMS, *coords))


def _with_complex(columns: Columns) -> Columns:
    """Stan writes a complex number as two columns."""
    joined = {}
    for heading, values in columns.items():
        stem, _, part = heading.rpartition(".")
        if part not in ("real", "imag") or not {f"{stem}.real", f"{stem}.imag"} <= set(columns):
            joined[heading] = values
        elif part == "real":
            joined[stem] = values + 1j * columns[f"{stem}.imag"]
    return joined


def _variables(
    source: str, parameters: Columns, chosen: Sequence[str]
) -> tuple[dict[str, dict[Index, str]], set[str]]:
    """The heading of each entry of each variable, and the variables that are set aside."""
    variables: dict[str, dict[Index, str]] = defaultdict(dict)
    for heading in parameters:
        name, index = parse_heading(heading)
        if index in variables[name] or (variables[name] and (not index or () in variables[name])):
            raise InputError(
                f"{source}: the column {heading!r} clashes with another for {name!r}. Rename one."
            )
        variables[name][index] = heading
    if chosen:
        return variables | {VECTOR: {(name,): name for name in chosen}}, set(variables) - {VECTOR}
    plain = {
        name: parameters[name].ravel()
        for name, entries in variables.items()
        if () in entries and not name.startswith(".") and parameters[name].dtype.kind == "f"
    }
    indexed = {name: entries for name, entries in variables.items() if () not in entries}
    columns = (
        [parameters[heading].ravel() for heading in group.values()] for group in indexed.values()
    )
    vectors, aside = gather(plain, list(indexed), any(map(holds_vectors, columns)))
    parts = {heading for entries in vectors.values() for heading in entries.values()}
    kept = {n: e for n, e in variables.items() if n not in parts or len(parts) <= _MOST_PARTS}
    return kept | vectors, (parts - set(vectors)) | aside


def _by_entry(
    columns: Columns, roles: Roles, rows: np.ndarray
) -> tuple[Columns, list[str], list[Index]]:
    """The parameters as ``(chain, draw, entry)``; the entries' dims, and their labels."""
    parameters, keys = roles.named(Role.PARAMETER), roles.named(Role.VARIABLE, Role.INDEX)
    labels = {
        key: [
            ""
            if pd.isna(label) or (label == "NA" and roles.named(Role.VARIABLE))
            else str(_labels(np.array([label]))[0])
            for label in columns[key][rows[0, 0]]
        ]
        for key in keys
    }
    naming = roles.named(Role.VARIABLE) or [
        key for key in keys if all("[" in label for label in labels[key])
    ]
    if not naming:
        entries = list(zip(*labels.values(), strict=True)) or [()]
        return {name: columns[name][rows] for name in parameters}, keys, entries
    # A long table names its variables in a column. Each of its entries becomes a column.
    wide = {}
    for entry, name in enumerate(labels.pop(naming[0])):
        stem, index = parse_heading(name)
        index = (*(column[entry] for column in labels.values() if column[entry]), *index)
        for parameter in parameters:
            is_value = len(parameters) == 1 or parameter.lower().lstrip(".") == "value"
            heading = stem if is_value else f"{parameter} of {stem}"
            heading += f"[{','.join(index)}]" if index else ""
            wide[heading] = columns[parameter][rows[..., entry, None]]
    return wide, [], [()]


def _kept_draws(source: str, columns: Columns, roles: Roles, rows: np.ndarray) -> np.ndarray:
    """Which positions along a chain are neither warm-up nor ADVI's mean."""
    kept = np.ones(rows.shape[:2], bool)
    for name in roles.named(Role.WARM_UP):
        kept &= ~np.asarray(as_marks(columns[name]))[rows[..., 0]]
    if "log_g__" in columns and "accept_stat__" not in columns:
        # ADVI writes the mean of its approximation first, with zeros for the densities.
        densities = [
            columns[name][rows[:, 0, 0]] for name in ("log_p__", "log_g__") if name in columns
        ]
        kept[:, 0] &= np.any(densities)
    if not kept.all(0).any():
        raise InputError(f"{source} holds no draws after warm-up. Check that the sampler finished.")
    return kept.all(0)


def _described(roles: Roles, posterior: xr.Dataset, dropped: int) -> str:
    tools = "".join(item.tool for item in roles.conventions[:1])
    shown = [name for name, array in posterior.items() if ROLE not in array.attrs]
    parts = [
        f"{posterior.sizes['chain']} chain(s) of {posterior.sizes['draw']} draws"
        + (f", as from {tools}" if tools else ""),
        f"variables {listing(shown)}",
        *(
            f"{role.value}: {listing(names, 6)}"
            for role in Role
            if role != Role.PARAMETER and (names := roles.named(role))
        ),
        f"{dropped} row(s) of each chain are no draws, and were left out" if dropped else "",
    ]
    return "; ".join(filter(None, parts))


def trimming_note(source: object, length: int, lost: float) -> str:
    """For ``read_as``, after chains were cut to the shortest. Warns if that lost much."""
    if lost > _MUCH_LOST:
        warn_unreliable(
            f"{source}: cutting the chains to the shortest, of {length:,} draws, leaves out "
            f"{lost:.0%} of the draws. If that chain failed or has only begun, leave it out."
        )
    return f"; {CUT} their first {length:,} draws"


def _found(source: str, columns: Columns, wanted: Sequence[str]) -> list[str]:
    by_case = {name.casefold(): name for name in columns}
    chosen = [
        name if name in columns else by_case.get(name.casefold(), name)
        for name in map(from_arviz, wanted)
    ]
    numeric = [name for name, values in columns.items() if not is_text(values)]
    if len(set(chosen)) < len(chosen) or not set(chosen) <= set(numeric):
        raise InputError(
            f"columns names {listing(wanted)}, but {source} has numbers in {listing(numeric, 30)}. "
            "Name some of those, each once."
        )
    return chosen


def table_trace(
    source: str, columns: Columns, chosen: Sequence[str] = (), only_stan: bool = False
) -> TableTrace:
    """`source` names the table in errors; `chosen` are the user's columns of one vector."""
    renamed = {from_arviz(heading): values for heading, values in columns.items()}
    columns = renamed if len(renamed) == len(columns) else columns
    if not len(next(iter(columns.values()), ())):
        raise InputError(f"{source} holds no draws. Check that the sampler finished.")
    chosen = _found(source, columns, chosen)
    roles = assign_roles(columns, chosen, only_stan)
    if not roles.named(Role.PARAMETER):
        raise InputError(
            f"{source} has no numeric columns of draws. Name them like p[1], p.1 or p[fish]."
        )
    rows, coords = _grid(source, columns, roles, trim=not only_stan)
    size = len(next(iter(columns.values())))
    trimmed = trimming_note(source, rows.shape[1], 1 - rows.size / size) if rows.size < size else ""
    kept = _kept_draws(source, columns, roles, rows)
    rows, coords["draw"] = rows[:, kept], coords["draw"][kept]

    parameters, dims, entries = _by_entry(columns, roles, rows)
    parameters = _with_complex(parameters)
    headings, aside = _variables(source, parameters, chosen)
    variables = {}
    for name, members in headings.items():
        values = {
            (*entry, *index): parameters[heading][..., i]
            for i, entry in enumerate(entries)
            for index, heading in members.items()
        }
        try:
            array = _array(source, name, values, dims)
        except InputError:
            if name in aside:
                continue
            raise
        if name in aside:
            array.attrs[ROLE] = PART
        elif WEIGHT_LIKE.fullmatch(name) and array.ndim == 2 and not only_stan:
            array.attrs[ROLE] = WEIGHT_OR_PARAMETER
        # A Stan program may call a variable "draw", and a category may be called so.
        variables[f"{name}_" if name in (*_SAMPLE_DIMS, *dims) else name] = array
    for name in roles.named(Role.STATISTIC, Role.WEIGHT, Role.LOG_WEIGHT):
        if not name.endswith("__") and name not in variables:
            column = columns[name][rows[..., 0]]
            variables[name] = xr.DataArray(
                column, dims=_SAMPLE_DIMS, attrs={ROLE: roles.of[name].name}
            )

    method = next((item.method for item in roles.conventions if item.method), None)
    doubts = () if chosen else tuple(roles.doubts)
    attrs = as_attrs(method=None if "accept_stat__" in columns else method, doubts=doubts)
    groups = {"posterior": xr.Dataset(variables, coords, attrs)}
    if (diverging := roles.first(Role.DIVERGING, columns)) is not None:
        marks = np.asarray(as_marks(diverging))[rows[..., 0]]
        groups["sample_stats"] = xr.Dataset({"diverging": (_SAMPLE_DIMS, marks)}, coords)
    sizes = [len(members) for name, members in headings.items() if name not in aside]
    return TableTrace(
        groups,
        _described(roles, groups["posterior"], int((~kept).sum())) + trimmed,
        rows[..., 0] if rows.shape[-1] == 1 else None,
        len(roles.named(Role.PARAMETER)) == len(columns)
        and max(sizes) in (1, len(columns))
        and not doubts,
    )


def frame_columns(source: str, frame: pd.DataFrame) -> Columns:
    """A DataFrame's columns, with those levels of its index that number or label something."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if frame.index.nlevels == 1:
        levels = [name for name in levels if is_counter(str(name))]
    named: list[tuple[Any, Any]] = [(name, frame.index.get_level_values(name)) for name in levels]
    columns = {}
    for heading, column in (*named, *frame.items()):
        name = str(heading).strip()
        if name in columns:
            raise InputError(
                f"{source} has several columns named {name!r}. Give each its own name."
            )
        try:
            if column.dtype.kind in "Mmc":
                raise TypeError
            columns[name] = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            if column.dtype.kind == "c":
                columns[name] = column.to_numpy()
            elif parse_heading(name)[1] and not is_counter(name):
                raise InputError(
                    f"{source}: the column {name!r} holds {column.dtype}, not numbers. Convert it."
                ) from None
            else:
                columns[name] = np.array([str(cell) for cell in column], object)
    return columns
