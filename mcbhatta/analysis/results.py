"""Showing a finished result: what tables, verdicts, figures and commands have in common.

They recognise a result where it is passed in place of draws, and give each number only the digits
that its Monte Carlo error supports. The constants that several analyses need are here too.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.covariates import with_labels
from mcbhatta.adapter.labels.labels import select
from mcbhatta.core.losses import SQUARED

Z_95 = 1.96
"""A 95% interval reaches this many standard errors to either side."""

DEFAULT_CI_PROB = 0.95
"""The default of ``ci_prob`` in every public signature."""

LEAST_DIVISOR = 1e-300
"""Stands in for a divisor of zero, such as the risk of constant draws."""

BYTES_PER_VALUE = 8
"""Draws are worked on in double precision, however they are stored."""

# The options that need no draws, and so apply to a result too.
_OPTIONS_OF_RESULTS = ("coords", "labels")

# A setting that has its default may not have been passed at all, so it is never refused.
_DEFAULT_SETTINGS = {"loss": SQUARED, "ci_prob": DEFAULT_CI_PROB}

# Up to this many decimal places, a number is written without an exponent however small it is.
_MOST_PLAIN_DECIMALS = 8

# A number that needs more places gets an exponent if it is below this, as in Python's format "g".
_LEAST_WITHOUT_EXPONENT = 1e-4

# A float holds no more digits than this.
_MOST_DIGITS = 15


# A result in place of draws


def is_result(data: Any, *names: str) -> bool:
    """Return whether `data` is the result of an analysis, and has these variables."""
    return isinstance(data, xr.Dataset) and set(names) <= set(data) and "loss" in data.attrs


def is_estimate(data: Any, *names: str) -> bool:
    """Return whether `data` is a result with estimates of vectors, and has these variables too.

    The estimate of a quantum state has the same variables, but its entries are no probabilities.
    Only it has a ``gap``.
    """
    return is_result(data, "estimate", "risk", *names) and "gap" not in data


def select_from_result(
    result: xr.Dataset, var_name: Any, options: Mapping[str, Any], **settings: Any
) -> xr.Dataset:
    """Return a result with the options `labels` and `coords` applied.

    Whatever would need the draws is refused: a `var_name`, any other option, and `settings` that
    differ from those with which the result was computed.
    """
    refused = []
    for key, value in {"var_name": var_name, **options}.items():
        if key not in _OPTIONS_OF_RESULTS and value is not None:
            refused.append(key)
    for key, value in settings.items():
        if value not in (_DEFAULT_SETTINGS[key], result.attrs.get(key)):
            refused.append(key)
    if refused:
        raise InputError(f"This is a result, so {listing(refused)} cannot apply. Pass the draws.")
    if options.get("labels") is not None:
        result = with_labels(result, options["labels"], result["risk"].dims)
    return select(result, options.get("coords"))


# The digits of a number


# The columns of a row share their error, so a small cache saves most calls.
@lru_cache(maxsize=4)
def _decimal_places(error: float) -> int | None:
    """Return the places that give `error` two significant digits, or None if it has none."""
    if not math.isfinite(error) or error <= 0:
        return None
    # Rounding comes first, since it can carry into the next power of ten.
    rounded_error = float(f"{error:.1e}")
    return 1 - math.floor(math.log10(rounded_error))


def round_to_error(value: float, error: float) -> float:
    """Return `value` rounded at the second significant digit of its error."""
    places = _decimal_places(error)
    if places is None or not math.isfinite(value):
        return value
    # Adding zero turns the −0.0 of a small negative value into 0.0.
    return round(value, places) + 0.0


def format_to_error(value: float, error: float) -> str:
    """Return `value` as text that ends at the second significant digit of its error."""
    places = _decimal_places(error)
    if places is None or not math.isfinite(value):
        return f"{value:.6g}"
    if places <= _MOST_PLAIN_DECIMALS or value == 0:
        places = min(max(places, 0), _MOST_PLAIN_DECIMALS)
        return f"{value:.{places}f}"
    if abs(value) >= _LEAST_WITHOUT_EXPONENT:
        places = min(places, _MOST_DIGITS)
        return f"{value:.{places}f}"
    exponent = math.floor(math.log10(abs(value)))
    mantissa_places = min(max(places + exponent, 1), _MOST_DIGITS - 1)
    return f"{value:.{mantissa_places}e}"


def percent(share: float, digits: int = 2) -> str:
    """Return a share as a percentage with so many significant digits."""
    percentage = float(f"{100 * share:.{digits}g}")
    return f"{percentage:g}%"
