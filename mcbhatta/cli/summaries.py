"""The headings, columns and closing notes that the commands' reports have in common.

The report of an estimate is here whole, since ``estimate`` and ``fit`` both give it.
"""

import functools
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.analysis.estimate import cost_of_error
from mcbhatta.cli.render import Column, Text, as_matrix, paragraphs, shortened_table
from mcbhatta.cli.reporting import Report, text_writer
from mcbhatta.io.write import delimiter_for, printable

# A shortened table aims at this many rows, which is about a screenful.
SHORT_ROWS = 40

# Notes are wrapped at this width, which is about that of the tables above them.
NOTE_WIDTH = 90

# A shortened table of estimates shows at least this many entries of each vector that it shows.
# More would leave room for fewer vectors.
_FEWEST_ENTRIES_SHOWN = 3

# For the sake of those entries it may grow to this many rows, and then it leaves out vectors.
_MOST_SHORT_ROWS = 2 * SHORT_ROWS

# The posterior's columns are rounded as if their error were this many times smaller than the
# credible interval. So they get the digits that its width supports, and not those of the MC error.
_STEPS_PER_INTERVAL = 10

# The variable that holds that error. It sets digits, and is not itself shown.
_POSTERIOR_ERROR = "posterior_error"

_ESTIMATE_VARIABLES = (
    "estimate",
    "mcse",
    "mean",
    "ci_lower",
    "ci_upper",
    "ess",
    "r_hat",
    "reliable",
    "risk",
    "risk_mcse",
    "risk_reliable",
    "gain",
    "risk_gain",
)

MCSE_COLUMN = Column("mcse", "MC error", digits_from="mcse")
RELIABLE_COLUMN = Column("reliable", "reliable")
DIAGNOSTIC_COLUMNS = (
    Column("ess", "ess", number_format=".0f"),
    Column("r_hat", "r_hat", number_format=".3f"),
    RELIABLE_COLUMN,
)


# Headings and notes


def describe_draws(attrs: Mapping[Any, Any]) -> str:
    """Return a phrase for what a result was computed from: its chains, or its averaged models."""
    if "models" not in attrs:
        return f"{attrs['chains']} chain(s) of {attrs['draws']} draws"
    weighted_models = zip(attrs["models"], attrs["model_weights"], strict=True)
    models = ", ".join(f"{name} ({weight:.3g})" for name, weight in weighted_models)
    return f"the average of {models}"


def estimate_heading(result: xr.Dataset) -> str:
    """Return the line that names an estimate's variable, its loss and its draws."""
    attrs = result.attrs
    has_no_mc_error = "ess" in result and np.isinf(result["ess"]).all()
    is_closed_form = has_no_mc_error and "models" not in attrs
    source = "in closed form" if is_closed_form else describe_draws(attrs)
    return printable(f"{attrs['var_name']}: loss {attrs['loss']}, {source}")


def error_notes(result: xr.Dataset) -> str:
    """Return a paragraph on how the MC errors were found and what they cost. It may be empty."""
    sentences = [result.attrs[key] for key in ("error_bars", "gradients") if key in result.attrs]
    if "mc_share_of_risk" in result.attrs:
        sentences.append(cost_of_error(result))
    return textwrap.fill(" ".join(sentences), NOTE_WIDTH)


# Credible intervals


def interval_headings(ci_prob: float) -> tuple[str, str]:
    """Return the headings of a credible interval's ends, such as "post. 2.5%" and "post. 97.5%"."""
    tail_percent = 50 * (1 - ci_prob)
    return f"post. {tail_percent:.4g}%", f"post. {100 - tail_percent:.4g}%"


def with_interval_columns(
    result: xr.Dataset, lower: str, upper: str
) -> tuple[xr.Dataset, list[Column]]:
    """Return the result made ready to show a credible interval, and the columns for its two ends.

    `lower` and `upper` name the variables that hold those ends. The result gains the variable
    `_POSTERIOR_ERROR`, from which the columns take their digits.
    """
    width = result[upper] - result[lower]
    shown = result.assign({_POSTERIOR_ERROR: width / _STEPS_PER_INTERVAL})
    lower_heading, upper_heading = interval_headings(result.attrs["ci_prob"])
    columns = [
        Column(lower, lower_heading, digits_from=_POSTERIOR_ERROR),
        Column(upper, upper_heading, digits_from=_POSTERIOR_ERROR),
    ]
    return shown, columns


# The report of an estimate


def estimate_report(result: xr.Dataset, matrix: Path | None) -> Report:
    """Return the report of an estimate that has credible intervals. `matrix` is --matrix."""
    other_files = {}
    if matrix is not None:
        delimiter = delimiter_for(matrix)
        other_files[matrix] = text_writer(lambda: as_matrix(result, delimiter))
    return Report(
        result=result,
        make_table=functools.partial(_estimate_tables, result),
        row_variables=_ESTIMATE_VARIABLES,
        draw_figure=functools.partial(_draw_estimates, result),
        other_files=other_files,
    )


def _draw_estimates(result: xr.Dataset) -> Any:
    """Draw a forest plot, and return its Axes. Matplotlib is not imported before this."""
    from mcbhatta.plots._forest import draw_forest

    return draw_forest(result)


def _estimate_tables(result: xr.Dataset, most_rows: int | None) -> Text:
    """Return a table of the entries and one of the vectors' risks, with a heading and notes."""
    shown, interval_columns = with_interval_columns(result, "ci_lower", "ci_upper")
    entry_columns = [
        Column("estimate", "estimate", digits_from="mcse"),
        MCSE_COLUMN,
        Column("mean", "post. mean", digits_from=_POSTERIOR_ERROR),
        *interval_columns,
        *DIAGNOSTIC_COLUMNS,
    ]
    largest, description = _largest_entries(result)
    entries = shortened_table(
        shown, entry_columns, most_rows=most_rows, short_rows=largest, description=description
    )

    risk_columns = [
        Column("risk", "risk", digits_from="risk_mcse"),
        Column("risk_mcse", "MC error", digits_from="risk_mcse"),
        Column("risk_reliable", "reliable"),
    ]
    risks = shortened_table(
        shown,
        risk_columns,
        most_rows=most_rows,
        short_rows=np.arange(SHORT_ROWS),
        description="the first",
    )

    legend = (
        "MC error is sampling noise, and falls with more draws; the post. columns describe the\n"
        "posterior, and do not. Risk is the posterior expected loss of the estimate, if the model "
        "holds."
    )
    return paragraphs(estimate_heading(result), entries, risks, legend, error_notes(result))


def _largest_entries(result: xr.Dataset) -> tuple[np.ndarray, str]:
    """Return the rows of a shortened table of estimates, and a phrase that describes them.

    They are the largest entries of each vector, for as many vectors as there is room for.
    """
    estimate = result["estimate"]
    rows = _rows_by_vector(result)
    vector_count, category_count = rows.shape

    entries_shown = max(SHORT_ROWS // vector_count, _FEWEST_ENTRIES_SHOWN)
    entries_shown = min(entries_shown, category_count)
    room_for_vectors = max(_MOST_SHORT_ROWS // entries_shown, 1)
    rows = rows[:room_for_vectors]

    largest_first = np.argsort(-estimate.values.ravel()[rows], axis=1, kind="stable")
    largest = np.take_along_axis(rows, largest_first[:, :entries_shown], axis=1)

    description = "each group" if len(rows) == vector_count else f"the first {len(rows)} groups"
    if entries_shown < category_count:
        description = f"the {entries_shown} largest of {description}"
    return largest.ravel(), description


def _rows_by_vector(result: xr.Dataset) -> np.ndarray:
    """Return each entry's row in the table of estimates, as ``(vector, category)``."""
    estimate = result["estimate"]
    risk = result["risk"]
    rows = estimate.copy(data=np.arange(estimate.size).reshape(estimate.shape))
    return rows.transpose(*risk.dims, ...).values.reshape(risk.size, -1)
