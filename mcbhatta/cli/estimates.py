"""The report of an estimate, for `estimate` and `fit`."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from mcbhatta.analysis.estimate import cost_of_error
from mcbhatta.cli.output import PATH, Report, text_writer
from mcbhatta.cli.render import Column, Text, as_matrix, separated, shortened_table
from mcbhatta.io.write import delimiter_for, printable

SHORT_ROWS = 40
matrix_option = click.option(
    "--matrix",
    type=PATH,
    help="Also write the estimates as groups × categories, in CSV, or TSV if it ends in .tsv. "
    "Pooled estimates are not independent data for a test: compare classes with `contrast`.",
)

_VARIABLES = (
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


def source_of(attrs: Mapping[Any, Any]) -> str:
    if "models" not in attrs:
        return f"{attrs['chains']} chain(s) of {attrs['draws']} draws"
    models = zip(attrs["models"], attrs["model_weights"], strict=True)
    return f"the average of {', '.join(f'{name} ({weight:.3g})' for name, weight in models)}"


def heading(result: xr.Dataset) -> str:
    attrs, exact = result.attrs, "ess" in result and np.isinf(result["ess"]).all()
    source = "in closed form" if exact and "models" not in attrs else source_of(attrs)
    return printable(f"{attrs['var_name']}: loss {attrs['loss']}, {source}")


def about_errors(result: xr.Dataset) -> str:
    notes = [result.attrs[key] for key in ("error_bars", "gradients") if key in result.attrs]
    if "mc_share_of_risk" in result.attrs:
        notes.append(cost_of_error(result))
    return textwrap.fill(" ".join(notes), 90)


def _largest(result: xr.Dataset) -> tuple[np.ndarray, str]:
    """The flat positions of the entries that a short table shows, and what they are."""
    estimate, vectors = result["estimate"], result["risk"].size
    by_vector = estimate.copy(data=np.arange(estimate.size).reshape(estimate.shape))
    positions = by_vector.transpose(*result["risk"].dims, ...).values.reshape(vectors, -1)
    each = min(max(SHORT_ROWS // vectors, 3), positions.shape[1])
    positions = positions[: max(2 * SHORT_ROWS // each, 1)]
    order = np.argsort(-estimate.values.ravel()[positions], axis=1, kind="stable")[:, :each]
    groups = "each group" if len(positions) == vectors else f"the first {len(positions)} groups"
    which = groups if each == positions.shape[1] else f"the {each} largest of {groups}"
    return np.take_along_axis(positions, order, 1).ravel(), which


def summary_columns(
    ci_prob: float, lower: str, upper: str, value: Column, *more: Column
) -> list[Column]:
    tail = 50 * (1 - ci_prob)
    return [
        value,
        Column("mcse", "MC error", "mcse"),
        *more,
        Column(lower, f"post. {tail:.4g}%", "posterior_error"),
        Column(upper, f"post. {100 - tail:.4g}%", "posterior_error"),
        Column("ess", "ess", spec=".0f"),
        Column("r_hat", "r_hat", spec=".3f"),
        Column("reliable", "reliable"),
    ]


def estimate_report(result: xr.Dataset, matrix: Path | None) -> Report:
    points = Column("estimate", "estimate", "mcse"), Column("mean", "post. mean", "posterior_error")
    entries = summary_columns(result.attrs["ci_prob"], "ci_lower", "ci_upper", *points)
    risks = [
        Column("risk", "risk", "risk_mcse"),
        Column("risk_mcse", "MC error", "risk_mcse"),
        Column("risk_reliable", "reliable"),
    ]

    def table(most: int | None) -> Text:
        # The posterior's columns get the digits that its width supports, not those of the MC error.
        shown = result.assign(posterior_error=(result["ci_upper"] - result["ci_lower"]) / 10)
        parts = [
            heading(result),
            shortened_table(shown, entries, *_largest(result), most),
            shortened_table(shown, risks, np.arange(SHORT_ROWS), "the first", most),
            "MC error is sampling noise, and falls with more draws; the post. columns describe "
            "the\nposterior, and do not. Risk is the posterior expected loss of the estimate, if "
            "the model holds.",
            about_errors(result),
        ]
        return separated(filter(None, parts))

    def draw() -> Any:
        from mcbhatta.plots._forest import draw_forest

        return draw_forest(result)

    report = Report(result, table, _VARIABLES, draw)
    if matrix is None:
        return report
    delimiter = delimiter_for(matrix)
    return report._replace(files={matrix: text_writer(lambda: as_matrix(result, delimiter))})
