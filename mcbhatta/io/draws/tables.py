"""Finding the named columns of draws in a file that is no store: in text, or in nested lists.

Most text files are tables with a header. CmdStan's have comments too, which say how they were
drawn. They are read here because ArviZ 1 has no reader for them, and CmdStanPy is not a dependency
of PyMC. CODA's and GetDist's files hold only numbers, and have their names in a second file, their
*companion*. Throughout, `decimal` is the decimal mark that the user gave, if any.

R, JSON and NumPy give lists, dicts and arrays. `draws_frame` reads such an object that is draws as
a whole. A fitted model of R's holds much else, so `_likeliest_draws_first` lists every table of
draws inside an object. `io/objects.py` is given both, as `DRAWS`.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta.adapter.read.frames.headings import as_stan_heading, holds_vectors, is_indexed
from mcbhatta.adapter.read.frames.roles import Columns, is_counter
from mcbhatta.io.objects import Content, as_frame, joined_path, named_items
from mcbhatta.io.table import Table, column_values, decimal_mark, is_missing, looks_numeric
from mcbhatta.io.table_files import Row, parse_text, rows_as_table, without_partial_line
from mcbhatta.io.text import read_text

# Whether a column holds numbers is told from about this many of its cells, evenly spread. Looking
# at all of them would be slow in a long file.
_SAMPLED_CELLS = 200

# CmdStan's first comments name its version and its method, within this many characters.
_CMDSTAN_OPENING = 2000

_COMMENT = re.compile(r'^[ \t]*"?#.*$', re.MULTILINE)
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*([\w.]+)")
_APPROXIMATE_METHODS = ("variational", "pathfinder", "laplace")
_METHODS_WITHOUT_DRAWS = {
    "optimize": "optimiser output",
    "optim": "optimiser output",
    "diagnose": "diagnostic output",
    "log_prob": "diagnostic output",
}


# Tables with a header


def _is_mostly_numbers(cells: tuple[str, ...]) -> bool:
    """Return whether at least half of a column's filled cells are numbers.

    A few numbers among labels are labels. A few words among numbers are errors, to be reported.
    """
    stride = max(1, len(cells) // _SAMPLED_CELLS)
    filled = [cell for cell in cells[::stride] if not is_missing(cell)]
    if not filled:
        return any(looks_numeric(cell) for cell in cells)
    numbers = [cell for cell in filled if looks_numeric(cell)]
    return 2 * len(numbers) >= len(filled)


def _decimal_marks(table: Table, headings: list[str], decimal: str | None) -> dict[int, str]:
    """Return the decimal mark of each column of numbers, by its position."""
    counters = []
    parameters = []
    for i, (heading, cells) in enumerate(zip(headings, table.columns, strict=True)):
        if is_counter(heading):
            if all(map(looks_numeric, cells)):
                counters.append(i)
        elif is_indexed(as_stan_heading(heading)) or _is_mostly_numbers(cells):
            parameters.append(i)
    # A fraction under a counter's heading is a category's, and helps to tell the decimal mark.
    for i in counters:
        if any(cell.startswith(("0.", "0,")) for cell in table.columns[i]):
            parameters.append(i)

    marks = dict.fromkeys(parameters, decimal_mark(table, parameters, decimal, whole=False))
    for i in counters:
        if i not in marks:
            marks[i] = decimal_mark(table, [i], decimal, whole=True)
    return marks


def table_columns(table: Table, decimal: str | None) -> Columns:
    """Return each column as floats, or as text if it is neither indexed nor mostly numbers."""
    if all(looks_numeric(heading) for heading in table.header if heading):
        raise InputError(
            f"{table.path} has no header row. Add one that names the columns, such as "
            "p[1],p[2],p[3]; or put CODA's index file or GetDist's .paramnames beside it."
        )
    # Some tools write the header as a comment.
    first_heading = re.sub(r"^#\s*(?=\S)", "", table.header[0])
    headings = [first_heading, *table.header[1:]]
    marks = _decimal_marks(table, headings, decimal)
    columns = {}
    for i, heading in enumerate(headings):
        if i in marks:
            columns[heading] = column_values(table, i, marks[i])
        else:
            columns[heading] = np.array(table.columns[i], object)
    return columns


# CmdStan's output


def is_cmdstan(text: str) -> bool:
    """Return whether a file opens with the comments that CmdStan and RStan write."""
    return bool(re.search(r"#\s*(stan_version_major|method)\s*=", text[:_CMDSTAN_OPENING]))


def _cmdstan_settings(text: str) -> dict[str, str]:
    """Return the first value that the comments give to each setting, in lower case."""
    settings: dict[str, str] = {}
    for comment in _COMMENT.findall(text):
        setting = _SETTING.search(comment)
        if setting is not None:
            name, value = setting.groups()
            settings.setdefault(name, value.lower())
    return settings


def _whole_settings(settings: dict[str, str]) -> dict[str, int]:
    """Return the settings that are whole numbers."""
    return {name: int(value) for name, value in settings.items() if value.isdecimal()}


def _saved_rows(iterations: int, numbers: dict[str, int]) -> int:
    """Return how many rows these iterations leave after thinning."""
    thin = numbers.get("thin") or 1
    return math.ceil(iterations / thin)


def _warm_up_rows(text: str, settings: dict[str, str], row_lines: list[int]) -> int:
    """Return how many of the first rows are warm-up. `row_lines` has the line of each row."""
    end_of_adaptation = text.find("# Adaptation terminated")
    if end_of_adaptation >= 0:
        last_line = text.count("\n", 0, end_of_adaptation) + 1
        return len([line for line in row_lines if line < last_line])
    saves_warm_up = settings.get("save_warmup") in ("1", "true")
    if not saves_warm_up or settings.get("algorithm") == "fixed_param":
        return 0
    numbers = _whole_settings(settings)
    return _saved_rows(numbers.get("num_warmup", numbers.get("warmup", 0)), numbers)


def _promised_draws(settings: dict[str, str]) -> int | None:
    """Return how many draws the settings promise, or None if they do not say."""
    numbers = _whole_settings(settings)
    if "num_samples" in numbers:
        return _saved_rows(numbers["num_samples"], numbers)
    if "iter" in numbers and "warmup" in numbers:
        # RStan counts the warm-up among its iterations.
        return _saved_rows(numbers["iter"] - numbers["warmup"], numbers)
    return None


def _check_draw_count(path: Path, settings: dict[str, str], draw_count: int) -> None:
    """Refuse a file that has more or fewer draws than it promises."""
    promised = _promised_draws(settings)
    if promised is None or draw_count == promised:
        return
    if draw_count < promised:
        cause = "The file is cut off, or sampling has not finished"
    else:
        cause = "It may be several files joined"
    raise InputError(
        f"{path} holds {draw_count} draws, but its header promises {promised}. {cause}; pass "
        "one whole file for each chain."
    )


def _check_last_line(path: Path, text: str) -> None:
    """Refuse a file that ends within a row, since CmdStan ends each with a newline."""
    last_line = text[text.rfind("\n") + 1 :]
    if last_line.strip() and not _COMMENT.match(last_line):
        line_number = text.count("\n") + 1
        raise InputError(
            f"{path}, line {line_number}, is cut off. Let the sampler finish, or copy "
            "the file again."
        )


def read_cmdstan(path: Path, text: str, decimal: str | None) -> tuple[Columns, dict[str, str]]:
    """Return the draws after warm-up in a file of CmdStan's, and attrs for the posterior."""
    settings = _cmdstan_settings(text)
    method = settings.get("method", "sample")
    if method in _METHODS_WITHOUT_DRAWS:
        raise InputError(
            f"{path} is CmdStan {_METHODS_WITHOUT_DRAWS[method]} (method = {method}), not "
            "posterior draws. Run the model with method=sample."
        )
    _check_last_line(path, text)

    # The comments become empty lines, so that the rows keep their line numbers.
    table = parse_text(path, _COMMENT.sub("", text), [])
    columns = table_columns(table, decimal)
    if method == "sample":
        warm_up_rows = _warm_up_rows(text, settings, table.lines)
        _check_draw_count(path, settings, max(len(table.lines) - warm_up_rows, 0))
        columns = {heading: values[warm_up_rows:] for heading, values in columns.items()}

    attrs = {"model": settings.get("model", "")}
    if method in _APPROXIMATE_METHODS:
        attrs["inference_method"] = "variational"
    return columns, attrs


# Files whose names are in a companion


class _Companion(NamedTuple):
    """The file that names the columns of a file of numbers."""

    path: Path
    text: str


def _rows_between_spaces(text: str) -> list[Row]:
    """Return each line's number, with its cells."""
    return [(number, line.split()) for number, line in enumerate(text.split("\n"), 1)]


def _columns_of_numbers(path: Path, text: str, headings: list[str], decimal: str | None) -> Columns:
    """Return rows of numbers between spaces as columns, under headings from elsewhere."""
    table = rows_as_table(path, [(0, headings), *_rows_between_spaces(text)], " ", [])
    # The first column has iterations or weights, which may be whole, and tell nothing of the mark.
    mark = decimal_mark(table, range(1, len(headings)), decimal, whole=False)
    return {heading: column_values(table, i, mark) for i, heading in enumerate(headings)}


def _coda_spans(index: _Companion) -> dict[str, slice]:
    """Return the rows of each variable, from an index with its name, first line and last line."""
    lines = [line for line in index.text.splitlines() if line.strip()]
    spans = {}
    for line in lines:
        match = re.fullmatch(r"\s*(.+?)\s+(\d+)\s+(\d+)\s*", line)
        if match is not None:
            name, first_line, last_line = match.groups()
            spans[name] = slice(int(first_line) - 1, int(last_line))
    if not spans or len(spans) < len(lines):
        raise InputError(f"{index.path} is no CODA index. Each line needs a name and two numbers.")
    return spans


def _read_coda(path: Path, text: str, index: _Companion, decimal: str | None) -> Columns:
    """Return the columns of a CODA file, which lists one variable's draws after another's."""
    stacked = _columns_of_numbers(path, text, ["iteration", "value"], decimal)
    spans = _coda_spans(index)
    promised = max(span.stop for span in spans.values())
    line_count = len(stacked["value"])
    if line_count != promised:
        raise InputError(
            f"{path} has {line_count} lines, but {index.path} promises {promised}. It may be cut "
            "off, or belong to another run."
        )
    iterations = [stacked["iteration"][span] for span in spans.values()]
    if not all(np.array_equal(iterations[0], other) for other in iterations):
        raise InputError(
            f"{path}: the variables were monitored over different iterations. Save together only "
            "those with the same ones."
        )
    variables = {name: stacked["value"][span] for name, span in spans.items()}
    return {"iteration": iterations[0]} | variables


def _read_getdist(path: Path, text: str, names: _Companion, decimal: str | None) -> Columns:
    """Return the columns of a GetDist file: weight, minus the log posterior, and the parameters."""
    # A line starts with a parameter's name, and a star marks a derived one.
    parameters = [line.split()[0].rstrip("*") for line in names.text.splitlines() if line.strip()]
    return _columns_of_numbers(path, text, ["weight", "minuslogpost", *parameters], decimal)


class _CompanionRule(NamedTuple):
    """How one tool names a file of draws and its companion, and how to read the two."""

    draws_name: str
    """A pattern for the name of the file of draws."""
    companion_name: str
    """The name of the companion, made from the groups of that pattern."""
    read: Callable[[Path, str, _Companion, str | None], Columns]


_COMPANION_RULES = (
    _CompanionRule(
        draws_name=r"(.*?)(?:chain)?\d*(\.txt)", companion_name=r"\1index\2", read=_read_coda
    ),
    _CompanionRule(draws_name=r"(.*)\.out", companion_name=r"\1.ind", read=_read_coda),
    _CompanionRule(
        draws_name=r"(.*?)(?:[_.]\d+)?\.txt", companion_name=r"\1.paramnames", read=_read_getdist
    ),
)


def _find_companion(path: Path) -> tuple[_CompanionRule, Path] | None:
    """Return the first rule by which a file has a companion beside it, and that companion."""
    neighbours = {file.name.casefold(): file for file in path.parent.iterdir()}
    for rule in _COMPANION_RULES:
        match = re.fullmatch(rule.draws_name, path.name.removesuffix(".gz"), re.IGNORECASE)
        if match is None:
            continue
        companion_name = match.expand(rule.companion_name).casefold()
        if companion_name in neighbours:
            return rule, neighbours[companion_name]
    return None


def _starts_with_numbers(text: str) -> bool:
    """Return whether the first line is a row of numbers, and so no header."""
    first_cells = text.lstrip().split("\n", 1)[0].split()
    return bool(first_cells) and all(looks_numeric(cell) for cell in first_cells)


def text_columns(
    path: Path, text: str, notes: list[str], encoding: str | None, decimal: str | None
) -> tuple[Columns, list[str]]:
    """Return the columns of any text file but CmdStan's, and `notes` with how they were found."""
    rule_and_path = _find_companion(path) if _starts_with_numbers(text) else None
    if rule_and_path is None:
        table = parse_text(path, text, notes, of_draws=True)
        return table_columns(table, decimal), table.notes

    rule, companion_path = rule_and_path
    whole_rows, notes = without_partial_line(_rows_between_spaces(text), text, notes)
    last_whole_line, _ = whole_rows[-1]
    text = "\n".join(text.split("\n")[:last_whole_line])
    companion_text, _ = read_text(companion_path, encoding)
    columns = rule.read(path, text, _Companion(path=companion_path, text=companion_text), decimal)
    return columns, [*notes, f"the names are from {companion_path.name}"]


_CHAIN_NAME = re.compile(r"(chain\W?_?)?\d+", re.IGNORECASE)


# An object that is draws as a whole


def _entry_headings(name: str, array: xr.DataArray) -> list[str]:
    """Return a heading for each entry of an array ``(draw, ...)``. Bare axes count from one."""
    axes = [array.indexes.get(dim, range(1, array.sizes[dim] + 1)) for dim in array.dims[1:]]
    if not axes:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in pd.MultiIndex.from_product(axes)]


def _variable_frame(name: str, values: Any) -> pd.DataFrame | None:
    """Return an array ``(draw, ...)`` with a column for each entry, or None if it is no array."""
    if isinstance(values, pd.DataFrame):
        values = xr.DataArray(values.set_axis(values.columns.map(str), axis=1))
    try:
        array = xr.DataArray(values).astype(float)
    except (TypeError, ValueError):
        return None
    if not array.ndim:
        return None
    return pd.DataFrame(array.values.reshape(len(array), -1), columns=_entry_headings(name, array))


def _holds_chains(container: list[Any] | dict[Any, Any]) -> bool:
    """Return whether a container's items are chains, as they are unless they have other names."""
    if isinstance(container, list):
        return True
    return all(_CHAIN_NAME.fullmatch(name) for name in container)


def _joined_chains(chains: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    """Return one table with a column ``chain``, or None unless all have the same columns."""
    frames = [chain for chain in chains if chain is not None]
    if len(frames) < len(chains) or len({tuple(frame.columns) for frame in frames}) != 1:
        return None
    joined = pd.concat(dict(enumerate(frames, 1)), names=["chain", None])
    numbers_its_chains = "chain" in joined
    return joined.reset_index("chain", drop=numbers_its_chains).reset_index(drop=True)


def _joined_variables(variables: dict[Any, Any]) -> pd.DataFrame | None:
    """Return the variables side by side, or None unless all are arrays of one length."""
    parts = [_variable_frame(str(name), values) for name, values in variables.items()]
    frames = [part for part in parts if part is not None]
    if len(frames) < len(parts) or len({len(frame) for frame in frames}) != 1:
        return None
    return pd.concat(frames, axis=1)


def _is_row(item: Any) -> bool:
    """Return whether an item is one draw, as a dict of single values."""
    return isinstance(item, dict) and all(np.isscalar(value) for value in item.values())


def _has_chains_second(array: Any) -> bool:
    """Return whether an array is labelled as ``(draw, chain, parameter)``, as Stan's are in R."""
    return np.ndim(array) == 3 and hasattr(array, "dims") and str(array.dims[1]).startswith("chain")


def draws_frame(item: Any) -> pd.DataFrame | None:
    """Return the table of draws that an object is as a whole, or None.

    A list holds chains or rows. Named items are variables, unless they are named like chains.
    """
    if isinstance(item, dict) and not _holds_chains(item):
        return _joined_variables(item)
    if isinstance(item, list | dict):
        parts = list(named_items(item).values())
        if not parts:
            return None
        if all(_is_row(part) for part in parts):
            return pd.DataFrame(parts)
        return _joined_chains([draws_frame(part) for part in parts])
    if _has_chains_second(item):
        return draws_frame([item[:, chain] for chain in range(item.shape[1])])

    frame = as_frame(item) if np.ndim(item) < 3 else _variable_frame("p", item)
    if frame is None:
        return None
    return frame.reset_index(drop=True)


# The draws inside a larger object


def _with_series(frame: pd.DataFrame, neighbours: dict[str, Any]) -> pd.DataFrame:
    """Return the table with each neighbour that has one value for each draw, as weights have."""
    series = {
        name: np.asarray(values)
        for name, values in neighbours.items()
        if getattr(values, "shape", None) == (len(frame),) and name not in frame
    }
    return pd.concat([frame, pd.DataFrame(series, frame.index)], axis=1)


def _table_of_array(item: Any) -> dict[str, pd.DataFrame]:
    """Return an array of two or more axes as a table with an empty path, and else nothing."""
    if getattr(item, "ndim", 0) < 2:
        return {}
    frame = draws_frame(item)
    if frame is None or frame.empty:
        return {}
    return {"": frame}


def _draws_tables(item: Any) -> dict[str, pd.DataFrame]:
    """Return the arrays inside an object by their paths, which pass over lists of chains."""
    if not isinstance(item, list | dict):
        return _table_of_array(item)
    parts = named_items(item)
    tables_of_parts = {name: _draws_tables(part) for name, part in parts.items()}

    tables = {}
    for name, inner_tables in tables_of_parts.items():
        for path, frame in inner_tables.items():
            joined = None
            if _holds_chains(item):
                if path in tables:
                    # It was joined when the first chain was seen.
                    continue
                joined = _joined_chains([chain.get(path) for chain in tables_of_parts.values()])
            if joined is None:
                tables[joined_path(name, path)] = _with_series(frame, parts)
            else:
                tables[path] = joined
    return tables


def _holds_probabilities(frame: pd.DataFrame) -> bool:
    """Return whether a table's columns with values in [0, 1] could be whole vectors."""
    numbers = frame.drop(columns="chain", errors="ignore").select_dtypes("number")
    columns = numbers.to_numpy(float, na_value=np.nan).T
    return holds_vectors([column for column in columns if 0 <= column.min() <= column.max() <= 1])


def _likeliest_draws_first(item: Any) -> dict[str, pd.DataFrame]:
    """Return the arrays inside an object, starting with the longest that holds probabilities."""
    tables = _draws_tables(item)

    def rank(path: str) -> tuple[bool, int]:
        return _holds_probabilities(tables[path]), len(tables[path])

    return {path: tables[path] for path in sorted(tables, key=rank, reverse=True)}


DRAWS = Content("load", draws_frame, _likeliest_draws_first)
"""How `load` finds its table in an object."""
