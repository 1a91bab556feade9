"""The commands ``distance`` and ``contrast``, which compare two sides.

The first side is a variable of the trace. The second is the same variable's other vectors, another
variable, another trace, or fixed shares. A *group* is one vector of the trace, such as one
patient's, and a *class* is the groups that share a label, such as a diagnosis. Only the keyword
``group`` means a part of the trace, such as the posterior.
"""

import functools
import textwrap
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.pairs.regrouping import constants_of
from mcbhatta.adapter.read.average import models_of
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.pair_rows import (
    distinct_pairs,
    largest_contrasts,
    variable_pair_name,
    with_both_sides,
)
from mcbhatta.cli.flags import PATH, ci_prob_option, split_numbers, with_options
from mcbhatta.cli.render import Column, Text, paragraphs, shortened_table
from mcbhatta.cli.reporting import Report, check_figure_path, figure_writer, note, reporting
from mcbhatta.cli.summaries import (
    DIAGNOSTIC_COLUMNS,
    MCSE_COLUMN,
    NOTE_WIDTH,
    SHORT_ROWS,
    describe_draws,
    error_notes,
    with_interval_columns,
)
from mcbhatta.cli.trace_input import open_draws, trace_options
from mcbhatta.core.distances import CONTRASTS, METRICS
from mcbhatta.io.counts.read import read_matrix
from mcbhatta.io.write import delimiter_for, distance_writer, printable

_DISTANCE_VARIABLES = ("distance", "mcse", "lower", "upper", "ess", "r_hat", "reliable", "gain")
_CONTRAST_VARIABLES = (
    "difference",
    "mcse",
    "lower",
    "upper",
    "prob_positive",
    "ess",
    "r_hat",
    "reliable",
    "gain",
)

# Of the keywords that say how to read the draws, these apply before groups are averaged by class.
_AGGREGATE_KEYWORDS = ("dim", "binary", "normalize", "group", "sample_dims")


# What both commands share

pair_options = with_options(
    click.option(
        "--between",
        metavar="DIM|COORD",
        help="Compare every vector along this dim with every other. For a coord, the other "
        "--labels are held fixed.",
    ),
    click.option(
        "--reference-level", metavar="LABEL", help="Compare each other level with this one only."
    ),
    click.option(
        "--to",
        type=PATH,
        multiple=True,
        help="Compare with this trace; repeat it for several chains.",
    ),
    click.option("--to-var", help="The variable of that trace; without --to, another of this one."),
    click.option(
        "--reference",
        metavar="P1,P2,...|FILE",
        help="Compare with these fixed shares, or with a table of them that has labelled rows.",
    ),
)


def _second_side(
    paths: tuple[Path, ...],
    to: tuple[Path, ...],
    to_var: str | None,
    reference: str | None,
    trace_flags: Mapping[str, Any],
) -> tuple[Any, dict[str, str] | None]:
    """Return the library's ``to`` and ``to_options``, from the flags of `pair_options`.

    ``to`` is another trace, fixed shares, the name of another variable of this trace, or None to
    compare the variable's own vectors. ``to_options`` says how to read the second side.
    """
    if to and reference:
        raise InputError("Got both --to and --reference. Pass one of them.")
    text_keywords = {"encoding": trace_flags["encoding"], "decimal": trace_flags["decimal"]}
    side = None
    if to:
        side = mb.load(list(to), **text_keywords)
    elif reference is not None:
        side = _read_reference(reference, text_keywords)

    is_same_trace = reference is None and (not to or _are_same_files(to, paths))
    is_other_variable = to_var is not None and to_var != trace_flags["var_name"]
    if is_same_trace and is_other_variable:
        # Given a bare name, the library pairs the two variables draw by draw.
        return to_var, None
    if not to and not to_var:
        return side, None
    if to_var is None:
        return side, {}
    return side, {"var_name": to_var}


def _are_same_files(first: tuple[Path, ...], second: tuple[Path, ...]) -> bool:
    return [path.resolve() for path in first] == [path.resolve() for path in second]


def _read_reference(reference: str, text_keywords: Mapping[str, Any]) -> Any:
    """Return the shares typed in --reference, or those in the table that it names."""
    try:
        return split_numbers(reference)
    except ValueError:
        if not Path(reference).expanduser().exists():
            raise InputError(
                f"--reference is {reference!r}, which is neither shares nor a file. To compare "
                "with one level of --between, use --reference-level."
            ) from None
        table = read_matrix(reference, **text_keywords).rename(row="reference").to_pandas()
        return table.iloc[0] if len(table) == 1 else table


def _heading(result: xr.Dataset, metric_title: str) -> str:
    """Return the line that names the variable, what was measured, and the draws."""
    name = variable_pair_name(result) or result.attrs["var_name"]
    return printable(f"{name}: {metric_title}, {describe_draws(result.attrs)}")


# distance


@click.command(short_help="Distances between vectors, with their uncertainty.")
@trace_options
@click.option("--metric", type=click.Choice(list(METRICS)), default="hellinger", show_default=True)
@pair_options
@ci_prob_option
@click.option(
    "--keep-draws",
    type=click.IntRange(0),
    default=0,
    help="Keep the values of this many single draws in a netCDF --output.",
)
@click.option(
    "--matrix", type=PATH, help="Also write the square matrix, in CSV, or TSV if it ends in .tsv."
)
@click.option("--ordination", type=PATH, help="Also draw the vectors on their principal axes.")
@reporting(inputs=["paths", "to", "reference"], outputs=["matrix", "ordination"])
def distance(
    paths: tuple[Path, ...],
    metric: str,
    between: str | None,
    to: tuple[Path, ...],
    to_var: str | None,
    reference: str | None,
    reference_level: str | None,
    ci_prob: float,
    keep_draws: int,
    matrix: Path | None,
    ordination: Path | None,
    **trace_flags: Any,
) -> Report:
    """The posterior distance between all pairs of vectors, to a reference, or to another trace.

    \b
    Examples:
      mcbhatta distance trace.nc --matrix distances.tsv --plot matrix.png --ordination axes.png
      mcbhatta distance trace.nc --reference 0.2,0.3,0.5
      mcbhatta distance trace.nc --var before --to-var after
      mcbhatta distance one.nc --to another.nc --metric B
    """
    if ordination:
        check_figure_path(ordination)
    second_side, to_options = _second_side(paths, to, to_var, reference, trace_flags)
    other_files = {}
    with open_draws(paths, trace_flags) as (data, keywords):
        result = mb.distance(
            data,
            to=second_side,
            to_options=to_options,
            metric=metric,
            between=between,
            reference=reference_level,
            ci_prob=ci_prob,
            keep_draws=keep_draws,
            **keywords,
        )
        # Every row then names its reference level.
        result = with_both_sides(result)
        if matrix:
            other_files[matrix] = distance_writer(result, delimiter_for(matrix), note)
        if ordination:
            other_files[ordination] = figure_writer(
                lambda: mb.plots.ordination(data, ci_prob=ci_prob, **keywords)
            )
    return Report(
        result=result,
        make_table=functools.partial(_distance_table, result),
        row_variables=_DISTANCE_VARIABLES,
        draw_figure=lambda: mb.plots.distances(result),
        other_files=other_files,
    )


def _distance_table(result: xr.Dataset, most_rows: int | None) -> Text:
    """Return a table with a row for each pair of vectors, with a heading and notes."""
    shown, interval_columns = with_interval_columns(result, "lower", "upper")
    columns = [
        Column("distance", "post. mean", digits_from="mcse"),
        MCSE_COLUMN,
        *interval_columns,
        *DIAGNOSTIC_COLUMNS,
    ]
    rows = distinct_pairs(result)
    table = shortened_table(
        shown,
        columns,
        most_rows=most_rows,
        short_rows=_closest_and_furthest(result, rows),
        description="the closest pairs and the furthest",
        all_rows=rows,
    )
    heading = _heading(result, METRICS[result.attrs["metric"]].title)
    caution = "A posterior distance is never 0, so no interval can show that two are equal."
    return paragraphs(heading, table, caution, error_notes(result))


def _closest_and_furthest(result: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    """Return those of `rows` whose two vectors are the closest, and then the furthest."""
    # The overlap B falls as vectors part, so we measure from the value for two equal vectors.
    value_if_equal = METRICS[result.attrs["metric"]].same
    separations = np.abs(result["distance"].values.ravel()[rows] - value_if_equal)
    closest_first = rows[np.argsort(separations, kind="stable")]
    half = SHORT_ROWS // 2
    return np.concatenate([closest_first[:half], closest_first[-half:]])


# contrast


@click.command(short_help="Differences in each category, with their uncertainty.")
@trace_options
@click.option(
    "--metric", type=click.Choice(list(CONTRASTS)), default="difference", show_default=True
)
@click.option("--by", metavar="COORD", help="First average the groups within these classes.")
@click.option(
    "--population/--these-groups",
    default=None,
    help="With --by: compare the populations that the groups came from, as by default, or only "
    "these groups.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="For the population's weights.")
@pair_options
@ci_prob_option
@reporting(inputs=["paths", "to", "reference"])
def contrast(
    paths: tuple[Path, ...],
    metric: str,
    by: str | None,
    population: bool | None,
    seed: int,
    between: str | None,
    to: tuple[Path, ...],
    to_var: str | None,
    reference: str | None,
    reference_level: str | None,
    ci_prob: float,
    **trace_flags: Any,
) -> Report:
    """The difference in each category: between classes, vectors, variables or traces.

    \b
    Examples:
      mcbhatta contrast trace.nc --by diagnosis --plot differences.png
      mcbhatta contrast trace.nc --labels age,sex --between sex --reference-level f
      mcbhatta contrast trace.nc --var after --to-var before --metric log_ratio
      mcbhatta contrast trace.nc --reference 0.2,0.3,0.5
    """
    if by is None and population is not None:
        raise InputError("--population and --these-groups go with --by. Name the classes.")
    if by is not None and to:
        raise InputError("--by averages the groups of one trace. Leave out --to.")
    if population is None:
        population = True
    second_side, to_options = _second_side(paths, to, to_var, reference, trace_flags)
    with open_draws(paths, trace_flags) as (data, keywords):
        if by is not None:
            data, var_name = _averaged_by_class(
                data, keywords, by, second_side, population=population, seed=seed
            )
            keywords["var_name"] = var_name
        result = mb.contrast(
            data,
            to=second_side,
            to_options=to_options,
            metric=metric,
            between=between,
            reference=reference_level,
            ci_prob=ci_prob,
            **keywords,
        )
    # Every row then names its reference level.
    result = with_both_sides(result)
    return Report(
        result=result,
        make_table=functools.partial(_contrast_table, result),
        row_variables=_CONTRAST_VARIABLES,
        draw_figure=lambda: mb.plots.contrast(result),
    )


def _averaged_by_class(
    data: Any,
    keywords: Mapping[str, Any],
    by: str,
    second_side: Any,
    *,
    population: bool,
    seed: int,
) -> tuple[Any, Hashable]:
    """Return the draws with their groups averaged within the classes `by`, and the variable's name.

    If the second side is another variable of these draws, it is averaged too.
    """
    aggregate_keywords = {name: keywords[name] for name in _AGGREGATE_KEYWORDS}
    draws = read_draws(data, keywords["var_name"], **aggregate_keywords)
    dim_of_coord = _dims_of_group_labels(data, draws)
    if by not in dim_of_coord:
        raise InputError(
            f"--by is {by!r}, but the groups of {draws.name!r} have the labels "
            f"{listing(dim_of_coord)}. Name one of those. mcbhatta fit keeps a count table's "
            "columns of labels in its trace."
        )
    group_dim = dim_of_coord[by]
    for selected in keywords["coords"]:
        if selected != by and dim_of_coord.get(selected) == group_dim:
            raise InputError(f"With --by, --select takes classes, as in --select {by}=LABEL.")

    if population:
        aggregate_keywords.update(population=True, random_seed=seed)
    var_names = [draws.name]
    if isinstance(second_side, str):
        var_names.append(second_side)
    for var_name in var_names:
        data = mb.aggregate(data, var_name, over=group_dim, by=by, **aggregate_keywords)

    meaning = "the population that its groups came from" if population else "these groups alone"
    note(f"Each class of {by!r} stands for {meaning}.")
    return data, draws.name


def _dims_of_group_labels(data: Any, draws: Any) -> dict[Hashable, Hashable]:
    """Return the batch dim of each coord or constant that gives the groups a label each.

    A constant is a variable of the trace's ``constant_data``, such as a table's column of labels.
    An average of models is taken to have the constants of its first model.
    """
    batch_dims = draws.labels.batch
    first_model = next(iter(models_of(data).values()), None)
    trace = first_model.trace if first_model else data
    candidates = constants_of(trace, batch_dims) | dict(draws.labels.coords)
    dim_of_coord = {}
    for name, labels in candidates.items():
        if labels.ndim == 1 and labels.dims[0] in batch_dims:
            dim_of_coord[name] = labels.dims[0]
    return dim_of_coord


def _contrast_table(result: xr.Dataset, most_rows: int | None) -> Text:
    """Return a table with a row for each pair and category, with a heading and notes."""
    shown, interval_columns = with_interval_columns(result, "lower", "upper")
    columns = [
        Column("difference", "post. mean", digits_from="mcse"),
        MCSE_COLUMN,
        *interval_columns,
        Column("prob_positive", "P(> 0)", number_format=".3f"),
        *DIAGNOSTIC_COLUMNS,
    ]
    rows = distinct_pairs(result)
    table = shortened_table(
        shown,
        columns,
        most_rows=most_rows,
        short_rows=largest_contrasts(result, rows, SHORT_ROWS),
        description="those furthest from zero",
        all_rows=rows,
    )
    heading = _heading(result, CONTRASTS[result.attrs["metric"]])
    return paragraphs(heading, table, _note_on_chance(result, rows), error_notes(result))


def _note_on_chance(result: xr.Dataset, rows: np.ndarray) -> str:
    """Return a paragraph on how many of the rows' intervals exclude zero, and how many might."""
    excludes_zero = (result["lower"] > 0) | (result["upper"] < 0)
    observed = np.count_nonzero(excludes_zero.values.ravel()[rows])
    by_chance = (1 - result.attrs["ci_prob"]) * len(rows)
    return textwrap.fill(
        f"Each row is the first vector against the other. {observed:,} of {len(rows):,} intervals "
        f"exclude zero; if nothing differed, up to {by_chance:.2g} would by chance.",
        NOTE_WIDTH,
    )
