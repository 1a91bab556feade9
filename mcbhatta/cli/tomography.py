"""The command ``tomography``, which estimates a quantum state from the counts of measurements."""

import functools
import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import mcbhatta as mb
from mcbhatta._progress import bars_shown
from mcbhatta.analysis.results import format_to_error
from mcbhatta.cli.flags import (
    PATH,
    TABLE_KEYWORDS,
    ci_prob_option,
    run_options,
    save_trace_option,
    table_options,
)
from mcbhatta.cli.render import Column, Text, as_table, paragraphs, shortened_table
from mcbhatta.cli.reporting import Report, note, reporting
from mcbhatta.cli.summaries import MCSE_COLUMN, RELIABLE_COLUMN, estimate_heading, interval_headings
from mcbhatta.io.save import netcdf_writer
from mcbhatta.quantum._estimate import LOSSES
from mcbhatta.quantum._fit import Settings, fit_measurements
from mcbhatta.quantum.tomography.files import read_tomography
from mcbhatta.quantum.tomography.measurements import read_measurements
from mcbhatta.quantum.tomography.priors import PRIORS

_ENTRY_VARIABLES = ("estimate_real", "estimate_imag", "mcse_real", "mcse_imag", "reliable")
_QUANTITIES = ("fidelity", "purity", "concurrence")

# A result names each statistic of a quantity by a suffix, as in ``purity_lower_mcse``.
_SUFFIX_OF_STATISTIC = {
    "mean": "",
    "lower": "_lower",
    "upper": "_upper",
    "mean_mcse": "_mcse",
    "lower_mcse": "_lower_mcse",
    "upper_mcse": "_upper_mcse",
    "reliable": "_reliable",
}

# A terminal shows this many entries of the density matrix. More would push the fidelity, which
# comes first, off the screen.
_ENTRIES_SHOWN = 6

# This many eigenvalues are all those of two qubits, and they fit on one line.
_EIGENVALUES_SHOWN = 4

# The bound on the fidelity is printed to this many decimals.
_BOUND_DECIMALS = 4

# A fidelity this close to one is taken to be one, but for rounding.
_FIDELITY_ROUNDING = 1e-9

# Entanglement needs two parts, and the smallest such system is two qubits.
_SMALLEST_COMPOSITE_DIMENSION = 4

# The note on the concurrence is wrapped at the width of the help.
_NOTE_WIDTH = 100


def _path_or_text(
    context: click.Context, option: click.Parameter, value: str | None
) -> Path | str | None:
    """Return --target as a path if it names a file, and otherwise as it was typed."""
    if value and value.lower().endswith((".npy", ".json")):
        return Path(value)
    return value


@click.command(short_help="Estimate a quantum state, and its fidelity, from counts.")
@click.argument("path", metavar="COUNTS", type=PATH)
@click.option(
    "--target",
    metavar="STATE",
    callback=_path_or_text,
    help="Such as 000+i111 or HV-VH, or a .npy or .json file of a ket or a density matrix.",
)
@click.option(
    "--prior",
    type=click.Choice(PRIORS),
    help="[default: target, with a pure --target; otherwise purity]",
)
@click.option("--rank", type=click.IntRange(1), help="For the low-rank prior.")
@click.option(
    "--readout", type=PATH, help="Assignment matrices, or calibration counts to learn them from."
)
@click.option("--effects", type=PATH, help="A .npy file of matrices or kets, in the counts' order.")
@click.option("--overdispersed", is_flag=True, help="Allow for drift between the settings.")
@click.option(
    "--loss",
    type=click.Choice(LOSSES),
    default=LOSSES[0],
    show_default=True,
    help="The loss to minimise.",
)
@ci_prob_option
@click.option(
    "--draws", type=click.IntRange(1), default=1000, show_default=True, help="Draws in each chain."
)
@click.option(
    "--tune",
    type=click.IntRange(100),
    default=400,
    show_default=True,
    help="Tuning steps in each chain.",
)
@click.option("--chains", type=click.IntRange(1), default=4, show_default=True)
@run_options
@save_trace_option
@table_options
@reporting(inputs=["path", "readout", "effects", "target"], outputs=["save_trace"])
def tomography(
    path: Path,
    target: Any,
    readout: Path | None,
    effects: Path | None,
    save_trace: Path | None,
    quiet: bool,
    **flags: Any,
) -> Report:
    """Estimate a quantum state from counts (JSON, CSV, TSV or xlsx), with intervals for its
    fidelity, purity and concurrence. A pure target adds a bound on the fidelity that needs no
    prior, and whether that proves entanglement; the concurrence cannot.

    Pauli settings are in Qiskit's order, with qubit 0 last. In polarisation labels, R is (H-iV)/√2.

    \b
    Examples:
      mcbhatta tomography ghz.json --target 000+i111
      mcbhatta tomography counts.csv --target 00+11 --readout calibration.json --plot state.png
      mcbhatta tomography photons.csv --target HH+VV --overdispersed
    """
    table_keywords = {name: flags.pop(name) for name in TABLE_KEYWORDS}
    measurements = read_measurements(path, effects, readout, **table_keywords)
    note(f"Read {path} as {measurements.read_as}.")
    if isinstance(target, Path):
        target = read_tomography(target)
    with bars_shown(not quiet):
        result, trace = fit_measurements(measurements, target, Settings(cores=None, **flags))

    # Tables, CSV and JSON have no complex numbers.
    estimate = result["estimate"]
    result = result.assign(estimate_real=estimate.real, estimate_imag=estimate.imag)
    scalars = [str(name) for name, values in result.items() if values.ndim == 0]
    other_files = {}
    if save_trace:
        other_files[save_trace] = netcdf_writer(trace, note)
    return Report(
        result=result,
        make_table=functools.partial(_state_text, result),
        row_variables=[*_ENTRY_VARIABLES, *scalars],
        draw_figure=lambda: mb.plots.state(result),
        other_files=other_files,
    )


def _state_text(result: xr.Dataset, most_rows: int | None) -> Text:
    """Return the report of a state for people, with its conclusions before its entries."""
    return paragraphs(
        f"{estimate_heading(result)}, prior {result.attrs['prior']!r}",
        _quantities_table(result),
        _claims_without_prior(result),
        _checks_of_fit(result),
        _entries_table(result, most_rows),
    )


def _quantities_table(result: xr.Dataset) -> str:
    """Return a table of the mean and the interval of each quantity that the result has."""
    quantities = [name for name in _QUANTITIES if name in result]
    statistics = {}
    for statistic, suffix in _SUFFIX_OF_STATISTIC.items():
        values = [result[quantity + suffix].item() for quantity in quantities]
        statistics[statistic] = ("quantity", values)
    table = xr.Dataset(statistics, coords={"quantity": quantities})

    lower_heading, upper_heading = interval_headings(result.attrs["ci_prob"])
    headings = {"mean": "post. mean", "lower": lower_heading, "upper": upper_heading}
    columns = []
    for statistic, heading in headings.items():
        mcse = f"{statistic}_mcse"
        columns.append(Column(statistic, heading, digits_from=mcse))
        columns.append(Column(mcse, "MC error", digits_from=mcse))
    return as_table(table, [*columns, RELIABLE_COLUMN])


def _claims_without_prior(result: xr.Dataset) -> str:
    """Return lines on what holds without a prior, and on what the intervals cannot show."""
    lines = []
    if "fidelity_bound" in result:
        lines.append(_fidelity_bound_line(result))
        lines.append(_entanglement_line(result))
    if "fidelity_linear" in result:
        fidelity = _value_with_error(result, "fidelity_linear", "fidelity_linear_se")
        lines.append(f"Fidelity by linear inversion, with no prior: {fidelity} (s.e.)")
    lines.extend(textwrap.wrap(result.attrs.get("concurrence_note", ""), _NOTE_WIDTH))
    return "\n".join(line for line in lines if line)


def _fidelity_bound_line(result: xr.Dataset) -> str:
    """Return the line that gives the lower bound, rounded down so that it stays a bound."""
    scale = 10**_BOUND_DECIMALS
    bound = np.floor(float(result["fidelity_bound"]) * scale) / scale
    percent = 100 * result.attrs["bound_confidence"]
    return (
        f"Fidelity with no prior: at least {bound:.{_BOUND_DECIMALS}f}, at {percent:g}% confidence"
    )


def _entanglement_line(result: xr.Dataset) -> str:
    """Return the line on whether that bound proves entanglement, or "" if d is 2 or 3."""
    ceiling = result.attrs["separable_fidelity"]
    is_target_entangled = ceiling < 1 - _FIDELITY_ROUNDING
    if is_target_entangled:
        verdict = "yes" if result["entangled"] else "not shown"
        return f"Entangled: {verdict}; a separable state reaches {ceiling:.4g} at most"
    if result.sizes["row"] >= _SMALLEST_COMPOSITE_DIMENSION:
        return "Entangled: not shown; this target is itself separable across a cut"
    return ""


def _checks_of_fit(result: xr.Dataset) -> str:
    """Return a line each on the deviance, the estimate's eigenvalues and its risk."""
    attrs = result.attrs
    deviance_line = (
        f"Deviance of the likeliest state: {attrs['deviance']:,.1f}, against "
        f"{attrs['expected_deviance']:,.1f} expected without drift"
    )

    # Rounding can leave an eigenvalue just below zero.
    eigenvalues = np.linalg.eigvalsh(result["estimate"].values)[::-1].clip(0)
    largest = ", ".join(f"{value:.4f}" for value in eigenvalues[:_EIGENVALUES_SHOWN])
    eigenvalue_line = f"Largest eigenvalues of the estimate: {largest}"

    risk_line = f"Risk of the estimate: {_value_with_error(result, 'risk', 'risk_mcse')} (MC error)"
    if not result["risk_reliable"]:
        risk_line += ", not reliable"
    return "\n".join([deviance_line, eigenvalue_line, risk_line])


def _value_with_error(result: xr.Dataset, name: str, error_name: str) -> str:
    """Return a scalar of the result as "value ± error", to the digits that the error supports."""
    value = float(result[name])
    error = float(result[error_name])
    return f"{format_to_error(value, error)} ± {format_to_error(error, error)}"


def _entries_table(result: xr.Dataset, most_rows: int | None) -> Text:
    """Return a table of the density matrix: whole if rows are unlimited, and otherwise short."""
    columns = [
        Column("estimate_real", "real part", digits_from="mcse"),
        Column("estimate_imag", "imaginary part", digits_from="mcse"),
        MCSE_COLUMN,
        RELIABLE_COLUMN,
    ]
    # The matrix is Hermitian, so its lower triangle would add nothing.
    magnitudes = np.triu(np.abs(result["estimate"].values)).ravel()
    largest = np.argsort(-magnitudes, kind="stable")[:_ENTRIES_SHOWN]
    return shortened_table(
        result,
        columns,
        most_rows=None if most_rows is None else _ENTRIES_SHOWN,
        short_rows=np.sort(largest),
        description="the largest of the upper triangle",
    )
