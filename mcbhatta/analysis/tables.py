"""The tables of `summary`: their columns, and the digits that the errors support.

There is a function for each kind of result. `table_index` names the rows.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._pickles import pickled_by_kind
from mcbhatta.analysis.pair_rows import distinct_pairs, means_of, with_both_sides
from mcbhatta.analysis.results import round_to_error
from mcbhatta.analysis.sensitivity.table import ERROR_OF_COLUMN, sensitivity_table
from mcbhatta.analysis.table_index import index_of_entries, index_of_pairs

RoundTo = int | str | None

# The variables that a table shows, in order. A result need not have them all.
_DIAGNOSTIC_COLUMNS = ("gain", "ess", "r_hat", "reliable")
_ESTIMATE_COLUMNS = ("estimate", "mcse", "mean", "ci_lower", "ci_upper", *_DIAGNOSTIC_COLUMNS)
_PAIR_COLUMNS = ("mcse", "lower", "upper", "prob_positive", *_DIAGNOSTIC_COLUMNS)

# Under round_to="auto", these get the digits that the row's error supports.
_MEAN_COLUMNS = ("estimate", "difference", "distance", "mean", "mcse")
_LOWER_COLUMNS = ("ci_lower", "lower")
_UPPER_COLUMNS = ("ci_upper", "upper")

# The others get these decimal places.
_FIXED_DECIMALS = {"prob_positive": 3, "gain": 1, "ess": 0, "r_hat": 3}

# The scores in the table of a study. Each is followed by its error.
_STUDY_SCORES = ("risk", "relative_regret", "stated_risk", "stated_relative_regret")

# By default, pandas writes six decimal places, and so cuts the second digit off an error below
# this. For a number that is ten times smaller, it writes the whole column with exponents.
_LEAST_THAT_PANDAS_SHOWS = 1e-5

# A table with such numbers shows up to this many digits. More would keep the last digits of values
# with still smaller errors, and make an unrounded table wider.
_MOST_SHOWN_DIGITS = 10


def table_of_estimates(
    results: list[xr.Dataset], round_to: RoundTo, *, split_labels: bool
) -> pd.DataFrame:
    """Return one table with a row for each entry of each result."""
    parts = [_rounded_columns(result, _ESTIMATE_COLUMNS, round_to) for result in results]
    table = pd.concat(parts).set_axis(index_of_entries(results, split_labels=split_labels))
    return _finished(table, results)


def table_of_pairs(result: xr.Dataset, round_to: RoundTo, *, split_labels: bool) -> pd.DataFrame:
    """Return a table of a contrast or a distance, which has each pair once."""
    result = with_both_sides(result)
    rows = distinct_pairs(result)
    names = (str(means_of(result).name), *_PAIR_COLUMNS)
    table = _rounded_columns(result, names, round_to, rows)
    table = table.set_axis(index_of_pairs(result, rows, split_labels=split_labels))
    table = _finished(table, [result])
    table.attrs["metric"] = result.attrs["metric"]
    return table


def table_of_study(study: xr.Dataset, round_to: RoundTo) -> pd.DataFrame:
    """Return a study's overall scores, with a row for each design, loss and estimator."""
    columns = {}
    for name in _STUDY_SCORES:
        columns[name] = study[f"overall_{name}"]
        columns[f"{name}_mcse"] = study[f"overall_{name}_mcse"]
    columns["failures"] = study["failures"]
    columns["reliable"] = study["reliable"]
    scores = xr.Dataset(columns)
    if not scores.dims:
        scores = scores.expand_dims("estimator")
    table = scores.reset_coords(drop=True).to_dataframe(list(scores["risk"].dims))
    if round_to != "auto":
        return _round_as_asked(table, round_to)
    for name in _STUDY_SCORES:
        errors = table[f"{name}_mcse"].tolist()
        table[name] = _round_column(table[name].tolist(), errors)
        table[f"{name}_mcse"] = _round_column(errors, errors)
    return table


def table_of_sources(result: xr.Dataset, round_to: RoundTo, *, split_labels: bool) -> pd.DataFrame:
    """Return a table of a sensitivity, with a row for each source of error."""
    table = sensitivity_table(result, split_labels=split_labels)
    if round_to != "auto":
        return _finished(_round_as_asked(table, round_to), [result])
    for share, error in ERROR_OF_COLUMN.items():
        if share in table:
            # A share without an error gets the digits that an error would.
            errors = table[error].fillna(table[share]).tolist()
            table[share] = _round_column(table[share].tolist(), errors)
            table[error] = _round_column(table[error].tolist(), errors)
    return _finished(table, [result])


# Columns and their digits


def _rounded_columns(
    result: xr.Dataset,
    names: Sequence[str],
    round_to: RoundTo,
    rows: np.ndarray | slice = slice(None),
) -> pd.DataFrame:
    """Return a column for each of these variables that a result has, at its flat positions `rows`.

    The ends of the interval are headed by their percentages.
    """
    names = [name for name in names if name in result.data_vars]
    table = pd.DataFrame({name: result[name].values.ravel()[rows] for name in names})
    table = _round_rows(table, round_to)
    tail_percent = 50 * (1 - result.attrs.get("ci_prob", 0))
    headings = dict.fromkeys(_LOWER_COLUMNS, f"ci_{tail_percent:.4g}%")
    headings |= dict.fromkeys(_UPPER_COLUMNS, f"ci_{100 - tail_percent:.4g}%")
    return table.rename(columns=headings)


def _round_rows(table: pd.DataFrame, round_to: RoundTo) -> pd.DataFrame:
    """Return a table rounded as asked, which by default is to two digits of each row's error."""
    if round_to != "auto":
        return _round_as_asked(table, round_to)
    rounded = table.round(_FIXED_DECIMALS)
    # Gradients do nothing for quantiles, so those keep the digits of the plain error.
    plain_errors = table["mcse"] * table.get("gain", 1) ** 0.5
    for columns, errors in [
        (_MEAN_COLUMNS, table["mcse"]),
        ((*_LOWER_COLUMNS, *_UPPER_COLUMNS), plain_errors),
    ]:
        names = [name for name in columns if name in table]
        rounded_rows = []
        for row, error in zip(table[names].to_numpy().tolist(), errors.tolist(), strict=True):
            rounded_rows.append([round_to_error(value, error) for value in row])
        rounded[names] = np.reshape(rounded_rows, (len(table), len(names)))
    return rounded


def _round_column(values: Iterable[float], errors: Iterable[float]) -> list[float]:
    """Return each value rounded to two digits of its error."""
    return list(map(round_to_error, values, errors))


def _round_as_asked(table: pd.DataFrame, round_to: RoundTo) -> pd.DataFrame:
    """Return a table rounded to a number of decimal places, or not at all."""
    if round_to in (None, "none"):
        return table
    rounded = table.round(whole_number(round_to, "round_to, unless 'auto' or 'none',", 0))
    # Adding zero turns the −0.0 of a small negative value into 0.0.
    rounded[rounded.select_dtypes(float).columns] += 0.0
    return rounded


# How a table is shown


def _finished(table: pd.DataFrame, results: list[xr.Dataset]) -> pd.DataFrame:
    """Return a table that shows its tiny numbers well, and has the notes of its results."""
    magnitudes = np.abs(table.select_dtypes(float).to_numpy())
    is_tiny = (magnitudes > 0) & (magnitudes < _LEAST_THAT_PANDAS_SHOWS)
    # Any other table stays a plain DataFrame.
    if is_tiny.any():
        table = _Table(table)
    table.attrs["category_dim"] = {
        result.attrs.get("var_name", "p"): result.attrs.get("category_dim", "")
        for result in results
    }
    notes = [result.attrs["gradients"] for result in results if "gradients" in result.attrs]
    if notes:
        distinct_notes = dict.fromkeys(notes)
        table.attrs["gradients"] = " ".join(distinct_notes)
    return table


@pickled_by_kind
class _Table(pd.DataFrame):
    """A table that shows each number in its own form, so that a tiny one affects no other."""

    @property
    def _constructor(self) -> type:
        return _Table

    def to_string(self, *arguments: Any, **options: Any) -> Any:
        with _numbers_formatted_singly():
            return super().to_string(*arguments, **options)

    def _repr_html_(self) -> str | None:
        with _numbers_formatted_singly():
            return super()._repr_html_()


def _numbers_formatted_singly() -> AbstractContextManager[Any]:
    """Return a context in which pandas formats floats one by one, in the user's format if set."""
    float_format = pd.get_option("display.float_format")
    if float_format is None:
        float_format = f"{{:.{_MOST_SHOWN_DIGITS}g}}".format
    return pd.option_context("display.float_format", float_format)
