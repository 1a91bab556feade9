"""What every figure calls a variable, a loss and an estimator, for a reader who sees no code."""

from collections.abc import Hashable

import xarray as xr

from mcbhatta.adapter.labels.words import selection_in_words
from mcbhatta.core.losses import LOSSES
from mcbhatta.plots._texts import shortened, wrapped

# A variable has this name unless the user chose another, so it tells a reader nothing.
DEFAULT_VARIABLE = "p"

# The variable's name has to fit along the narrowest panel.
LONGEST_VARIABLE_NAME = 12

# The characters that fit in a line above a figure's only panel.
HEADING_WIDTH = 50

_ESTIMATOR_TITLES = {
    "raw": "raw shares",
    "mean": "posterior mean",
    "median": "posterior median",
    "geometric": "geometric mean",
    "map": "MAP",
}


def chosen_name(variable: Hashable) -> str:
    """Return the name of a variable if the user chose it, and otherwise ""."""
    if variable == DEFAULT_VARIABLE:
        return ""
    return str(variable)


def probability_title(variable: Hashable) -> str:
    """Return the title of an axis along which a variable's probabilities lie."""
    if not chosen_name(variable):
        return "probability"
    return f"{shortened(variable, LONGEST_VARIABLE_NAME)} (probability)"


def subject_title(
    variable: Hashable, array: xr.DataArray, category_dim: Hashable | None = None
) -> str:
    """Return what a figure is of: the variable's `chosen_name`, and the labels selected from it."""
    return listed(chosen_name(variable), selection_in_words(array, category_dim))


def heading(*lines: str) -> str:
    """Return those of the lines that are not empty, wrapped to fit above a figure's only panel."""
    return "\n".join(wrapped(line, HEADING_WIDTH) for line in lines if line)


def listed(*texts: str) -> str:
    """Return those of the texts that are not empty, joined by commas."""
    return ", ".join(text for text in texts if text)


def loss_title(loss: str) -> str:
    """Return the name of a loss as it is printed, as in "1−B²" for "1-B^2"."""
    return loss.replace("-", "−").replace("^2", "²")


def estimate_title(loss: str) -> str:
    """Return the name of the Bayes estimate under a loss."""
    return f"{loss_title(loss)} estimate"


def estimator_title(estimator: str) -> str:
    """Return the name of an estimator in words. The user's own keep the names that they have."""
    if estimator in LOSSES:
        return estimate_title(estimator)
    return _ESTIMATOR_TITLES.get(estimator, estimator)
