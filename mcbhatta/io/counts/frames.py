"""A DataFrame that is passed as the counts of a model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.adapter.labels.count_containers import as_labelled, transposed
from mcbhatta.io.counts import conventions as names
from mcbhatta.io.counts import doubts, signs
from mcbhatta.io.counts.read import read_with_parent, warn_of


def _is_total(label: object) -> bool:
    text = str(label[0] if isinstance(label, tuple) else label)
    return bool(names.TOTAL.fullmatch(text) or names.MARGIN.fullmatch(text))


def _without_margin(frame: pd.DataFrame) -> pd.DataFrame:
    """Less a last row that is labelled as the total, and is."""
    if len(frame) < 3 or not _is_total(frame.index[-1]):
        return frame
    values = frame.to_numpy()
    return frame[:-1] if np.array_equal(values[:-1].sum(0), values[-1]) else frame


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype != object:
        return pd.api.types.is_numeric_dtype(column.dtype)
    return not any(isinstance(cell, str) and not cell.isdecimal() for cell in column)


def _doubts(frame: pd.DataFrame, turned: bool) -> Iterator[str]:
    """A file's checks, as when its labels are known."""
    headings = list(map(str, frame.columns))
    # What is no count is refused later, with its place.
    counts = frame.to_numpy(float, na_value=0).clip(0, 2**53)
    checks = doubts.of_totals, doubts.of_steady_columns
    found = [doubt for check in checks for doubt in check(headings, counts)]
    for i, heading in enumerate(headings):
        if len(headings) < 2 or not (
            names.named_as_id(heading) or names.MEASURE.fullmatch(heading)
        ):
            continue
        if i == 0 or not signs.like_counts(counts[:, i], np.delete(counts, i, 1)):
            found.append(doubts.of_id(heading, "was read as a category, despite its name"))
    if found:
        yield (
            f"{'; '.join(doubt.text for doubt in found)}. Move a label to the index, and drop a "
            "total. Or pass mb.read_counts(frame, categories=...), which also takes successes= and "
            "trials=."
        )
    if all(isinstance(name, str) and names.FEATURE.fullmatch(name) for name in frame.index):
        yield "its rows are named like taxa, but were read as groups. Pass transpose=True."
    elif not turned and (reason := signs.turned_round(xr.DataArray(counts))):
        yield f"{reason}; {doubts.TURN}, and if not, mb.read_counts(frame, transpose=False)."


def read_frame(
    frame: pd.DataFrame, parent: str | None = None, transpose: bool = False
) -> xr.DataArray:
    """One with text in it is read as a file would be. One of numbers is groups by categories.

    Its labels then keep their types, and what a file's reader would ask about only warns.
    """
    numbers = frame if parent is None else frame.drop(columns=parent)
    mixed = any(dtype.kind not in "biuf" for dtype in set(numbers.dtypes))
    if mixed and not all(_is_numeric(column) for _, column in numbers.items()):
        return read_with_parent(frame, parent, transpose or None)
    if frame.empty:
        return as_labelled(frame)
    kept = _without_margin(numbers)
    if _is_total(kept.columns[-1]):
        kept = _without_margin(kept.T).T
    warn_of("The DataFrame", list(_doubts(kept.T if transpose else kept, transpose)))
    table = as_labelled(kept)
    if parent is not None:
        classes = np.asarray(frame[parent])[: len(kept)]
        table = table.assign_coords({parent: (table.dims[0], classes)})
    return transposed(table) if transpose else table
