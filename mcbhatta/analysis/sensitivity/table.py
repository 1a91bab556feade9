"""The table of a result of `mb.sensitivity`, with a row for each source of error."""

from typing import Any

import pandas as pd
import xarray as xr

from mcbhatta.analysis.sensitivity.sources import (
    MOST_OBSERVATIONS,
    TOO_INFLUENTIAL,
    Kind,
    Source,
    measured_sources,
    not_judged,
    unmeasured_observations,
    vector_name,
    with_own_dims,
)

ERROR_OF_COLUMN = {"share": "mcse", "worst_share": "worst_mcse"}
"""The columns of shares, each with the column of its errors."""

_NOT_JUDGED = "not judged"

_COLUMNS = ["share", "mcse", "worst", "worst_share", "worst_mcse", "reliable", "note"]
_COLUMNS_OF_ONE_VECTOR = [name for name in _COLUMNS if not name.startswith("worst")]


def _row_of(result: xr.Dataset, source: Source) -> dict[str, Any]:
    """Return the cells of one source."""
    row = {
        "share": source.overall.share,
        "mcse": source.overall.mcse,
        "worst": "",
        "reliable": source.is_reliable,
        "note": source.note,
    }
    if source.worst_vector is not None and (source.overall.is_clear or source.worst.is_clear):
        row["worst"] = vector_name(result, source.worst_vector)
        row["worst_share"] = source.worst.share
        row["worst_mcse"] = source.worst.mcse
    elif source.worst_vector is not None:
        row["note"] = ", but ".join(filter(None, ["within MC noise", source.note]))
    return row


def _unmeasured_sources(result: xr.Dataset) -> list[Source]:
    """Return a source without a share for each observation that is too influential to measure."""
    names = unmeasured_observations(result)
    # One more name takes no more room than a row that counts it.
    if len(names) > MOST_OBSERVATIONS + 1:
        names = [*names[:MOST_OBSERVATIONS], f"any of {len(names) - MOST_OBSERVATIONS:,} more"]
    return [Source(Kind.OBSERVATION, name, note=TOO_INFLUENTIAL) for name in names]


def sensitivity_table(result: xr.Dataset, *, split_labels: bool = False) -> pd.DataFrame:
    """Return the table with every digit.

    What is too influential to measure comes first, since it may be the largest, and what was not
    judged comes last. Neither has a share.
    """
    result = with_own_dims(result)
    sources = [*_unmeasured_sources(result), *measured_sources(result)]
    rows = [_row_of(result, source) for source in sources]
    titles = [source.title for source in sources]
    levels = [(source.kind.value, source.name) for source in sources]
    for subject, reason in not_judged(result).items():
        title = subject.removeprefix("the ")
        rows.append({"worst": "", "reliable": False, "note": f"{_NOT_JUDGED}: {reason}"})
        titles.append(title)
        levels.append((_NOT_JUDGED, title))

    index = pd.Index(titles, name="source")
    if split_labels:
        index = pd.MultiIndex.from_tuples(levels, names=["kind", "name"])
    columns = _COLUMNS if result["risk"].size > 1 else _COLUMNS_OF_ONE_VECTOR
    return pd.DataFrame(rows, index=index, columns=columns)
