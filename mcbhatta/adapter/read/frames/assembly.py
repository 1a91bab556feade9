"""Building a trace from named columns, with a row for each draw or for each entry of a draw.

`table_trace` gives every column a role, puts the rows in order, groups the parameters into
variables, and says what it did. Throughout, `source` names the table in messages.

An entry's index can come from two places: from a heading, as in ``p[fish]``, and in a long table
from the cells of its row. The two are joined, with the row's part first. A long table that names
its variables in a column is first *widened*, so that each of its entries has a heading.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.frames.headings import (
    VECTOR_NAME,
    Headings,
    Index,
    as_stan_heading,
    holds_vectors,
    is_indexed,
    labelled_by_heading,
    parse_heading,
    variables_among,
)
from mcbhatta.adapter.read.frames.roles import (
    SAMPLER_ROLES,
    WEIGHT_LIKE,
    Columns,
    Role,
    Roles,
    as_booleans,
    assign_roles,
    is_counter,
    is_text,
    row_count,
)
from mcbhatta.adapter.read.frames.rows import (
    Grid,
    as_labels,
    grid_of,
    trimming_note,
    without_warm_up,
)
from mcbhatta.adapter.read.provenance import as_attrs

ROLE = "mcbhatta_role"
"""The attr of a variable that is no ordinary parameter: a `Role`'s name, or one of the next two."""
PART = "PART"
"""The variable is *set aside*, since another is the table's vector. The user can still name it."""
WEIGHT_OR_PARAMETER = "WEIGHT_OR_PARAMETER"
"""The variable is named like the draws' weights, but no convention says that it is those."""

RAGGED_REMEDY = (
    "If its vectors differ in length, name the columns of one with columns= (--columns), as in "
    "columns=['p[1,1]', 'p[1,2]']."
)

# Up to this many, the plain columns of a vector also stay variables of their own, which the user
# can name. Many more would make the trace slow to build and long to print.
_MOST_SCALARS_KEPT = 100

# `read_as` lists at most this many columns of a role, so that it stays readable.
_MOST_LISTED_OF_ROLE = 6

# An error lists more, since the user must choose among them.
_MOST_LISTED_CHOICES = 30


class TableTrace(NamedTuple):
    """A table as a trace, and how it was read."""

    groups: dict[str, xr.Dataset]
    """The posterior, and ``sample_stats`` if the table marks divergences."""
    read_as: str
    rows: np.ndarray | None
    """The row of each ``(chain, draw)``, unless a draw has several."""
    is_one_array: bool
    """Whether the table can just as well be taken as one array, ``(draw, category)``."""


class _Parameters(NamedTuple):
    """The columns of parameters, with their rows in order."""

    columns: Columns
    """Each is ``(chain, draw, entry)``. The last axis runs over the rows of one draw."""
    entry_dims: list[str]
    """The columns of a long table that tell its entries apart, and become dims."""
    entries: list[Index]
    """The labels of each entry along those dims. Without any, there is one empty index."""


class _Grouping(NamedTuple):
    """Which columns of parameters make up which variable."""

    variables: dict[str, Headings]
    set_aside: set[str]
    """The variables that are estimated only if the user names them."""


# The columns of a DataFrame


def _index_columns(frame: pd.DataFrame) -> list[tuple[Any, Any]]:
    """Return the name and the values of each level of the index that numbers or labels the rows."""
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if frame.index.nlevels == 1:
        names = [name for name in names if is_counter(str(name))]
    return [(name, frame.index.get_level_values(name)) for name in names]


def _as_numbers(column: Any) -> np.ndarray | None:
    """Return a pandas column as floats or complex numbers, or None if it holds something else."""
    if column.dtype.kind == "c":
        return column.to_numpy()
    if column.dtype.kind in "Mm":
        # Times would convert, but are no parameters.
        return None
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return None


def frame_columns(source: str, frame: pd.DataFrame) -> Columns:
    """Return a DataFrame's columns, with the levels of its index that number or label something."""
    columns = {}
    for heading, column in (*_index_columns(frame), *frame.items()):
        name = str(heading).strip()
        if name in columns:
            raise InputError(
                f"{source} has several columns named {name!r}. Give each its own name."
            )
        numbers = _as_numbers(column)
        if numbers is not None:
            columns[name] = numbers
        elif is_indexed(name) and not is_counter(name):
            raise InputError(
                f"{source}: the column {name!r} holds {column.dtype}, not numbers. Convert it."
            )
        else:
            columns[name] = np.array([str(cell) for cell in column], object)
    return columns


# The parameters, in order


def _entry_labels(columns: Columns, roles: Roles, grid: Grid) -> dict[str, list[str]]:
    """Return the label of each entry, in each column that tells the entries apart."""
    # In a table of several variables, R writes NA for an index that a variable does not have.
    na_is_empty = bool(roles.headings_of(Role.VARIABLE))

    def label_of(cell: Any) -> str:
        if pd.isna(cell) or (na_is_empty and cell == "NA"):
            return ""
        (label,) = as_labels(np.array([cell]))
        return str(label)

    rows_of_first_draw = grid.rows[0, 0]
    return {
        heading: [label_of(cell) for cell in columns[heading][rows_of_first_draw]]
        for heading in roles.headings_of(Role.VARIABLE, Role.INDEX)
    }


def _naming_column(roles: Roles, labels: dict[str, list[str]]) -> str | None:
    """Return the column in which a long table names its variables, or None."""
    by_role = roles.headings_of(Role.VARIABLE)
    if by_role:
        return by_role[0]
    # Under any heading, labels such as "p[1]" name variables.
    for heading, column_labels in labels.items():
        if all("[" in label for label in column_labels):
            return heading
    return None


def _widened(
    columns: Columns, roles: Roles, grid: Grid, labels: dict[str, list[str]], naming_column: str
) -> Columns:
    """Return a column ``(chain, draw, 1)`` for each entry of a table that names its variables.

    The rows for the variable "p" and the index "fish" become the column ``p[fish]``. If the table
    has further columns of numbers, such as "sd", those become ``sd of p[fish]``.
    """
    value_headings = roles.headings_of(Role.PARAMETER)
    index_columns = [labels[heading] for heading in labels if heading != naming_column]
    wide_columns = {}
    for entry, entry_name in enumerate(labels[naming_column]):
        variable, index_in_name = parse_heading(entry_name)
        index_in_columns = [column[entry] for column in index_columns if column[entry]]
        index = (*index_in_columns, *index_in_name)
        for value_heading in value_headings:
            is_value = len(value_headings) == 1 or value_heading.lower().lstrip(".") == "value"
            heading = variable if is_value else f"{value_heading} of {variable}"
            if index:
                heading += f"[{','.join(index)}]"
            wide_columns[heading] = columns[value_heading][grid.rows[..., entry, None]]
    return wide_columns


def _with_complex_joined(columns: Columns) -> Columns:
    """Return the columns with each complex number in one. Stan writes it as two."""
    joined = {}
    for heading, values in columns.items():
        stem, _, part = heading.rpartition(".")
        has_both_parts = f"{stem}.real" in columns and f"{stem}.imag" in columns
        if part not in ("real", "imag") or not has_both_parts:
            joined[heading] = values
        elif part == "real":
            joined[stem] = values + 1j * columns[f"{stem}.imag"]
    return joined


def _parameters_of(columns: Columns, roles: Roles, grid: Grid) -> _Parameters:
    """Return the parameters of a table, whether it is long or not."""
    labels = _entry_labels(columns, roles, grid)
    naming_column = _naming_column(roles, labels)
    if naming_column is not None:
        wide_columns = _widened(columns, roles, grid, labels, naming_column)
        return _Parameters(columns=_with_complex_joined(wide_columns), entry_dims=[], entries=[()])

    ordered = {
        heading: columns[heading][grid.rows] for heading in roles.headings_of(Role.PARAMETER)
    }
    entries: list[Index] = [()]
    if labels:
        entries = list(zip(*labels.values(), strict=True))
    return _Parameters(
        columns=_with_complex_joined(ordered), entry_dims=list(labels), entries=entries
    )


# Grouping the parameters into variables


def _variables_by_heading(source: str, parameters: Columns) -> dict[str, Headings]:
    """Return the variables that the headings name. A plain column is a variable by itself."""
    variables: dict[str, Headings] = defaultdict(dict)
    for heading in parameters:
        name, index = parse_heading(heading)
        earlier = variables[name]
        involves_scalar = not index or () in earlier
        if index in earlier or (earlier and involves_scalar):
            raise InputError(
                f"{source}: the column {heading!r} clashes with another for {name!r}. Rename one."
            )
        variables[name][index] = heading
    return dict(variables)


def _grouping_of(source: str, parameters: Columns, chosen: Sequence[str]) -> _Grouping:
    """Return the variables, with the vector that the user chose or any among the plain columns."""
    by_heading = _variables_by_heading(source, parameters)
    if chosen:
        return _Grouping(
            variables=by_heading | {VECTOR_NAME: labelled_by_heading(chosen)},
            set_aside=set(by_heading) - {VECTOR_NAME},
        )

    plain = {}
    indexed = {}
    for name, headings in by_heading.items():
        if () not in headings:
            indexed[name] = headings
        # R reserves the names that start with a dot.
        elif not name.startswith(".") and parameters[name].dtype.kind == "f":
            plain[name] = parameters[name].ravel()
    has_indexed_vector = any(
        holds_vectors([parameters[heading].ravel() for heading in headings.values()])
        for headings in indexed.values()
    )
    gathered, set_aside = variables_among(
        plain, list(indexed), has_indexed_vector=has_indexed_vector
    )

    # The columns that were gathered into an array are still scalars in `by_heading`.
    parts = {heading for headings in gathered.values() for heading in headings.values()}
    if len(parts) > _MOST_SCALARS_KEPT:
        by_heading = {name: headings for name, headings in by_heading.items() if name not in parts}
    return _Grouping(variables=by_heading | gathered, set_aside=(parts - set(gathered)) | set_aside)


def _is_numbered(labels: list[str]) -> bool:
    return all(label.isdecimal() for label in labels)


def _labels_of_axes(indices: Sequence[Index]) -> list[list[str]]:
    """Return the labels along each axis: numbers in rising order, and others as they appear."""
    axes = []
    for labels_of_entries in zip(*indices, strict=True):
        labels = list(dict.fromkeys(labels_of_entries))
        if _is_numbered(labels):
            labels.sort(key=int)
        axes.append(labels)
    return axes


def _array_of(
    source: str, name: str, entries: Mapping[Index, np.ndarray], leading_dims: Sequence[str]
) -> xr.DataArray:
    """Return a variable as ``(chain, draw, ...)``, from the ``(chain, draw)`` of each entry.

    Entries are placed by their indices, so row-major and column-major order both work.
    """
    if len({len(index) for index in entries}) > 1:
        # Indices of unequal length mean that the commas were inside labels, as in p[eel, young].
        entries = {(", ".join(index),): values for index, values in entries.items()}
        leading_dims = ()
    axes = _labels_of_axes(list(entries))
    shape = tuple(len(labels) for labels in axes)
    if np.prod(shape, dtype=float) != len(entries):
        raise InputError(
            f"{source}: the {len(entries)} columns of {name!r} do not fill an array of shape "
            f"{shape}. {RAGGED_REMEDY}"
        )
    values = np.stack([entries[index] for index in itertools.product(*axes)], axis=-1)
    values = values.reshape(*values.shape[:2], *shape)

    unnamed_dims = [f"{name}_dim_{i}" for i in range(len(axes) - len(leading_dims))]
    coords: dict[str, list[Any]] = {}
    for dim, labels in zip([*leading_dims, *unnamed_dims], axes, strict=True):
        coords[dim] = [int(label) for label in labels] if _is_numbered(labels) else labels
    return xr.DataArray(values, coords=coords, dims=(*SAMPLE_DIMS, *coords))


def _entries_of(parameters: _Parameters, headings: Headings) -> dict[Index, np.ndarray]:
    """Return the ``(chain, draw)`` of each entry of a variable, by its whole index."""
    entries = {}
    for i, index_in_rows in enumerate(parameters.entries):
        for index_in_heading, heading in headings.items():
            entries[*index_in_rows, *index_in_heading] = parameters.columns[heading][..., i]
    return entries


def _parameter_arrays(
    source: str, parameters: _Parameters, grouping: _Grouping, *, written_by_stan: bool
) -> dict[str, xr.DataArray]:
    """Return the variables of parameters, by the names that they get in the posterior."""
    arrays = {}
    for name, headings in grouping.variables.items():
        is_set_aside = name in grouping.set_aside
        try:
            array = _array_of(
                source, name, _entries_of(parameters, headings), parameters.entry_dims
            )
        except InputError:
            # A ragged variable does no harm if another one is wanted.
            if is_set_aside:
                continue
            raise
        is_scalar = array.ndim == len(SAMPLE_DIMS)
        if is_set_aside:
            array.attrs[ROLE] = PART
        elif is_scalar and WEIGHT_LIKE.fullmatch(name) and not written_by_stan:
            array.attrs[ROLE] = WEIGHT_OR_PARAMETER
        # A Stan program may call a variable "draw", and a category may be called so.
        is_name_of_dim = name in (*SAMPLE_DIMS, *parameters.entry_dims)
        arrays[f"{name}_" if is_name_of_dim else name] = array
    return arrays


# The trace


def _with_stan_headings(columns: Columns) -> Columns:
    """Return the columns with ArviZ's headings as Stan's, unless two would become the same."""
    renamed = {as_stan_heading(heading): values for heading, values in columns.items()}
    if len(renamed) < len(columns):
        return columns
    return renamed


def _chosen_headings(source: str, columns: Columns, wanted: Sequence[str]) -> list[str]:
    """Return the headings of the columns that the user named, in any letter case."""
    by_folded_case = {heading.casefold(): heading for heading in columns}
    chosen = []
    for name in wanted:
        heading = as_stan_heading(name)
        if heading not in columns:
            heading = by_folded_case.get(heading.casefold(), heading)
        chosen.append(heading)

    numeric = [heading for heading, values in columns.items() if not is_text(values)]
    if len(set(chosen)) < len(chosen) or not set(chosen) <= set(numeric):
        raise InputError(
            f"columns names {listing(wanted)}, but {source} has numbers in "
            f"{listing(numeric, _MOST_LISTED_CHOICES)}. Name some of those, each once."
        )
    return chosen


def _sampler_arrays(columns: Columns, roles: Roles, grid: Grid) -> dict[str, xr.DataArray]:
    """Return the weights and statistics that go into the posterior. Stan's own do not."""
    return {
        heading: xr.DataArray(
            grid.per_draw(columns[heading]),
            dims=SAMPLE_DIMS,
            attrs={ROLE: roles.by_heading[heading].name},
        )
        for heading in roles.headings_of(*SAMPLER_ROLES)
        if not heading.endswith("__")
    }


def _inference_method(columns: Columns, roles: Roles) -> str | None:
    """Return the method that the table's conventions imply, if they imply any."""
    if "accept_stat__" in columns:
        # Only MCMC has acceptance rates, so the draws are no approximation.
        return None
    for convention in roles.conventions:
        if convention.method:
            return convention.method
    return None


def _groups_of(
    arrays: dict[str, xr.DataArray],
    columns: Columns,
    roles: Roles,
    grid: Grid,
    doubts: tuple[str, ...],
) -> dict[str, xr.Dataset]:
    """Return the groups of the trace whose parameters are `arrays`."""
    variables = dict(arrays)
    for name, array in _sampler_arrays(columns, roles, grid).items():
        variables.setdefault(name, array)
    attrs = as_attrs(method=_inference_method(columns, roles), doubts=doubts)
    groups = {"posterior": xr.Dataset(variables, grid.coords, attrs)}

    diverging = roles.preferred_column(Role.DIVERGING, columns)
    if diverging is not None:
        diverged = grid.per_draw(np.asarray(as_booleans(diverging)))
        groups["sample_stats"] = xr.Dataset({"diverging": (SAMPLE_DIMS, diverged)}, grid.coords)
    return groups


def _description(roles: Roles, posterior: xr.Dataset, dropped_count: int) -> str:
    """Return the words for ``read_as``: the size, the variables, and the other columns' roles."""
    size = f"{posterior.sizes['chain']} chain(s) of {posterior.sizes['draw']} draws"
    if roles.conventions:
        size += f", as from {roles.conventions[0].tool}"
    estimable = [name for name, array in posterior.items() if ROLE not in array.attrs]
    clauses = [size, f"variables {listing(estimable)}"]
    for role in Role:
        headings = roles.headings_of(role)
        if headings and role != Role.PARAMETER:
            clauses.append(f"{role.value}: {listing(headings, _MOST_LISTED_OF_ROLE)}")
    if dropped_count:
        clauses.append(f"{dropped_count} row(s) of each chain are no draws, and were left out")
    return "; ".join(clauses)


def _is_one_array(columns: Columns, roles: Roles, grouping: _Grouping) -> bool:
    """Return whether all columns are parameters, and are either one variable or all scalars."""
    if len(roles.headings_of(Role.PARAMETER)) != len(columns):
        return False
    largest_size = max(
        len(headings)
        for name, headings in grouping.variables.items()
        if name not in grouping.set_aside
    )
    return largest_size in (1, len(columns))


def table_trace(
    source: str, columns: Columns, chosen: Sequence[str] = (), *, written_by_stan: bool = False
) -> TableTrace:
    """Return a table of draws as a trace.

    `chosen` are the user's columns of one vector. `written_by_stan` says that Stan itself wrote the
    table, so that no other tool's headings apply, and unequal chains mean that it is damaged.
    """
    columns = _with_stan_headings(columns)
    if not row_count(columns):
        raise InputError(f"{source} holds no draws. Check that the sampler finished.")
    chosen = _chosen_headings(source, columns, chosen)
    roles = assign_roles(columns, chosen, written_by_stan=written_by_stan)
    if not roles.headings_of(Role.PARAMETER):
        raise InputError(
            f"{source} has no numeric columns of draws. Name them like p[1], p.1 or p[fish]."
        )

    whole_grid = grid_of(source, columns, roles, may_trim=not written_by_stan)
    trimming = ""
    if whole_grid.rows.size < row_count(columns):
        lost_share = 1 - whole_grid.rows.size / row_count(columns)
        trimming = trimming_note(source, len(whole_grid.draws), lost_share)
    grid = without_warm_up(source, columns, roles, whole_grid)
    dropped_count = len(whole_grid.draws) - len(grid.draws)

    parameters = _parameters_of(columns, roles, grid)
    grouping = _grouping_of(source, parameters.columns, chosen)
    arrays = _parameter_arrays(source, parameters, grouping, written_by_stan=written_by_stan)
    # Naming the columns is the remedy of every doubt.
    doubts = () if chosen else tuple(roles.doubts)
    groups = _groups_of(arrays, columns, roles, grid, doubts)

    has_one_row_per_draw = grid.rows.shape[-1] == 1
    return TableTrace(
        groups=groups,
        read_as=_description(roles, groups["posterior"], dropped_count) + trimming,
        rows=grid.rows[..., 0] if has_one_row_per_draw else None,
        is_one_array=_is_one_array(columns, roles, grouping) and not doubts,
    )
