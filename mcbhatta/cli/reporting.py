"""How every command ends: its report is written out, its warnings shown, and its status set.

A command only computes, and returns a `Report` of what could be shown. The decorator `reporting`
adds the flags that choose among those things, and checks them before the work starts. Data go to
standard output or to files, and everything else goes to standard error.
"""

import codecs
import contextlib
import functools
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, ModelWarning, ReliabilityWarning, listing
from mcbhatta._log import LOGGER
from mcbhatta.cli.flags import PATH, Decorator, with_options
from mcbhatta.cli.render import Text, as_csv, as_json, pieces
from mcbhatta.io.packed import inner_suffix
from mcbhatta.io.save import netcdf_writer
from mcbhatta.io.write import Writer, check_outputs, printable, write_together

# click exits with 1 for bad input and 2 for bad usage, so --strict takes the next status.
_UNRELIABLE_STATUS = 3

# On a terminal, a longer table is shortened, so that its heading does not scroll out of reach.
_MOST_TERMINAL_ROWS = 400

# This trades a figure's sharpness against the size of its file.
_FIGURE_DPI = 150

_FORMAT_OF_SUFFIX = {".nc": "netcdf", ".csv": "csv", ".json": "json", ".txt": "table"}
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Report(NamedTuple):
    """A command's result, and the ways to show it. Only those that are asked for are computed."""

    result: xr.Dataset
    make_table: Callable[[int | None], Text]
    """Returns the text for people, given the most rows that a table may have, or None for all."""
    row_variables: Sequence[str]
    """The columns of CSV and JSON. Any that the result lacks are left out."""
    draw_figure: Callable[[], Any]
    """Draws the figure for --plot, and returns its Axes."""
    json_fields: Mapping[str, Any] = {}
    """What JSON holds besides the result's attrs and rows."""
    other_files: Mapping[Path, Writer] = {}
    """The files that the command's own flags ask for, such as --matrix."""
    rows: xr.Dataset | None = None
    """What CSV and JSON are made from, if that is not the result itself."""


_output_options = with_options(
    click.option(
        "--format",
        "asked_format",
        type=click.Choice(["table", "csv", "json"]),
        help="[default: table, or as --output ends]",
    ),
    click.option("--output", "-o", type=PATH, help="Write to a .nc, .csv, .json or .txt file."),
    click.option("--plot", type=PATH, help="Draw a figure into a .png, .pdf, .svg or .jpg file."),
    click.option("--strict", is_flag=True, help="Exit with status 3 if a result is unreliable."),
)


def reporting(inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> Decorator:
    """Return a decorator that makes the body of a command from a function that gives a `Report`.

    `inputs` and `outputs` name the function's parameters that hold files to read and to write, so
    that no output can overwrite an input or another output.
    """

    def decorate(command: Callable[..., Report]) -> Callable[..., None]:
        @_output_options
        @functools.wraps(command)
        def run(
            asked_format: str | None,
            output: Path | None,
            plot: Path | None,
            strict: bool,
            **flags: Any,
        ) -> None:
            input_paths = _paths_among(flags[name] for name in inputs)
            output_paths = [output, plot, *(flags[name] for name in outputs)]
            with _problems_shown() as caught:
                check_outputs(output_paths, input_paths)
                output_format = _choose_format(output, asked_format)
                if plot:
                    check_figure_path(plot)
                # Samplers draw their progress bars on standard output.
                with contextlib.redirect_stdout(sys.stderr), _readings_shown():
                    report = command(**flags)
                _write_files(report, output_format, output, plot)
                if not output:
                    _print_report(report, output_format)
            if strict and any(issubclass(item.category, ReliabilityWarning) for item in caught):
                raise SystemExit(_UNRELIABLE_STATUS)

        return run

    return decorate


# Before the work


def _paths_among(flag_values: Iterable[Any]) -> list[Path]:
    """Return the files that some flags name.

    A repeated flag holds a tuple. One such as --reference holds text, which may name a file.
    """
    paths = []
    for flag_value in flag_values:
        values = flag_value if isinstance(flag_value, tuple) else [flag_value]
        for value in values:
            if isinstance(value, Path):
                paths.append(value)
            elif isinstance(value, str) and os.path.exists(value):
                paths.append(Path(value))
    return paths


def _choose_format(output: Path | None, asked: str | None) -> str:
    """Return the format that --format asks for, or else the one that --output implies."""
    if output is None:
        return asked or "table"
    implied = _FORMAT_OF_SUFFIX.get(inner_suffix(output))
    if asked:
        # A .txt file may hold any kind of text.
        if implied not in (None, "table", asked):
            raise InputError(
                f"--format {asked} does not match the name {output}. Leave out --format."
            )
        return asked
    if implied is None:
        raise InputError(
            f"Cannot tell a format from {output}. End it in one of {listing(_FORMAT_OF_SUFFIX)}, "
            "or pass --format."
        )
    return implied


def check_figure_path(path: Path) -> None:
    """Raise unless the name ends like that of a file in which a figure can be saved."""
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(
            f"Cannot draw into {path}. End its name in one of {listing(_FIGURE_SUFFIXES)}."
        )


# Notes, warnings and errors


def note(message: str) -> None:
    """Print a message on standard error, with any control characters in it made harmless."""
    lines = [printable(line) for line in message.split("\n")]
    click.echo("\n".join(lines), err=True)


class _NoteHandler(logging.Handler):
    """Prints each record of the log as a note."""

    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextlib.contextmanager
def _readings_shown() -> Iterator[None]:
    """Within the context, say how each file was read, even where nothing was guessed."""
    handler = _NoteHandler()
    previous_level = LOGGER.level
    previous_propagate = LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.DEBUG)
    LOGGER.propagate = False
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(previous_level)
        LOGGER.propagate = previous_propagate


@contextlib.contextmanager
def _problems_shown() -> Iterator[list[warnings.WarningMessage]]:
    """Yield the list in which warnings are held back, and show them when the context ends.

    An `InputError` becomes click's error, which is shown after them and without a traceback.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield caught
        except InputError as error:
            raise click.ClickException(printable(error)) from None
        finally:
            _show_warnings(caught)


def _show_warnings(caught: list[warnings.WarningMessage]) -> None:
    """Show each warning that affects the result, once. Other libraries' notices are left out."""
    messages = []
    for warning in caught:
        if "missing from font" in str(warning.message):
            messages.append(
                "The figure's font lacks some characters of the labels. Set font.family in "
                "matplotlibrc."
            )
        elif issubclass(warning.category, ReliabilityWarning | ModelWarning):
            messages.append(str(warning.message))
    for message in dict.fromkeys(messages):
        note(f"Warning: {message}")


# Writing the report


def figure_writer(draw_figure: Callable[[], Any]) -> Writer:
    """Return a writer that saves a figure. `draw_figure` returns its Axes, or an array of them."""

    def write(path: Path) -> None:
        import matplotlib

        # This backend needs no display.
        matplotlib.use("agg")
        import matplotlib.pyplot as plt

        first_axes = np.ravel(draw_figure())[0]
        figure = first_axes.figure
        try:
            figure.savefig(path, dpi=_FIGURE_DPI)
        finally:
            plt.close(figure)

    return write


def text_writer(make_text: Callable[[], Text]) -> Writer:
    """Return a writer that saves a text as UTF-8, piece by piece."""

    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8") as file:
            file.writelines(pieces(make_text()))
            file.write("\n")

    return write


def _report_text(report: Report, output_format: str, most_rows: int | None) -> Text:
    """Return the report as CSV, as JSON, or as tables of at most `most_rows` rows."""
    rows = report.result if report.rows is None else report.rows
    names = [name for name in report.row_variables if name in rows]
    if output_format == "csv":
        return as_csv(rows, names)
    if output_format == "json":
        return as_json(rows, names, report.json_fields)
    return report.make_table(most_rows)


def _write_files(
    report: Report, output_format: str, output: Path | None, plot: Path | None
) -> None:
    """Write all the files that were asked for, or none if one of them fails."""
    writers: dict[Path, Writer] = {}
    # The figure comes first, because it is the likeliest to be refused.
    if plot:
        writers[plot] = figure_writer(report.draw_figure)
    if output and output_format == "netcdf":
        writers[output] = netcdf_writer(report.result, note)
    elif output:
        writers[output] = text_writer(lambda: _report_text(report, output_format, most_rows=None))
    writers.update(report.other_files)
    write_together(writers)


def _is_on_terminal() -> bool:
    """Return whether standard output goes to a terminal, and not to a pipe or a file."""
    return sys.stdout.isatty()


def _print_report(report: Report, output_format: str) -> None:
    """Print the report on standard output, escaping what its encoding cannot hold."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    # Where no locale is set, the encoding may be ASCII. Escapes would change the labels in CSV or
    # JSON, so those are then written as UTF-8.
    must_force_utf8 = output_format != "table" and codecs.lookup(encoding).name == "ascii"
    most_rows = _MOST_TERMINAL_ROWS if _is_on_terminal() else None
    for piece in pieces(_report_text(report, output_format, most_rows)):
        if must_force_utf8:
            click.echo(piece.encode("utf-8", "backslashreplace"), nl=False)
        else:
            click.echo(piece.encode(encoding, "backslashreplace").decode(encoding), nl=False)
    click.echo()
