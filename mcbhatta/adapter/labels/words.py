"""The words in which figures and the tables of pairs show a dim and its labels.

Libraries add their own marks to the user's names, as in Bambi's ``rating_dim``, and make up names
where the user gave none, such as ``__obs__`` and ``p_dim_0``. A reader sees the user's part of a
name, or else a plain word. The dims of results keep their real names.
"""

import re
from collections.abc import Hashable

import xarray as xr

from mcbhatta.adapter.labels.labels import (
    INTERNAL_PREFIX,
    OWN_LABELS,
    ROW_LABEL,
    brief_labels,
    join_columns,
    naming_columns,
)
from mcbhatta.adapter.labels.placement import ORIGINAL_SUFFIX

# What follows the user's name in Bambi's dims, and in a dim whose labels were replaced.
_MARKS = re.compile(rf"(?<=.)(__factor_dim|__expr_dim|_reduced_dim|_dim)?({ORIGINAL_SUFFIX})*$")

# The names that Bambi gives to the rows of the data, and ArviZ and xarray to a numbered axis.
_MADE_UP_NAME = re.compile(r"__obs__|(.*_)?dim_(?P<axis>\d+)")

# The words for the first axes of an array, if they have no names.
_AXIS_WORDS = ("row", "column", "layer")

# A label of this form means nothing without the name of its dim.
_BARE_VALUE = re.compile(r"-?\d+(\.\d+)?|True|False")


def _without_marks(dim: Hashable) -> str:
    """Return the name of a dim without what a library has added to its end."""
    return _MARKS.sub("", str(dim), count=1)


def is_unnamed(dim: Hashable) -> bool:
    """Return whether a dim's name was made up by a library, and holds no word of the user's."""
    return _MADE_UP_NAME.fullmatch(_without_marks(dim)) is not None


def dim_in_words(dim: Hashable, category_dim: Hashable | None = None) -> str:
    """Return what a reader is told a dim is: "rating" for ``rating_dim``, "row" for ``__obs__``."""
    name = _without_marks(dim)
    made_up_name = _MADE_UP_NAME.fullmatch(name)
    if made_up_name is None:
        return name
    if dim == category_dim:
        return "category"
    axis = int(made_up_name["axis"] or 0)
    if axis < len(_AXIS_WORDS):
        return _AXIS_WORDS[axis]
    return f"axis {axis}, entry"


def name_in_words(array: xr.DataArray | xr.Dataset, name: Hashable) -> str:
    """Return the words for a dim or a coord. Any coord but a dim's own has the user's name."""
    if name in array.dims:
        return dim_in_words(name)
    return str(name)


def worded_column(covariate: Hashable, texts: list[str], dim_words: str) -> list[str]:
    """Return one of the `naming_columns` as it is shown, as in "age=3", "site 2" or "George"."""
    if covariate is not OWN_LABELS:
        return [f"{covariate}={text}" for text in texts]
    if all(_BARE_VALUE.fullmatch(text) for text in texts):
        return [f"{dim_words} {text}" for text in texts]
    return texts


def labels_in_words(array: xr.DataArray, dim: Hashable, dim_words: str) -> list[str]:
    """Return a text for each position along a dim. Bare numbers get `dim_words` in front."""
    columns = naming_columns(array, dim)
    return join_columns([worded_column(*column, dim_words) for column in columns.items()])


def dim_title(array: xr.DataArray, dim: Hashable, category_dim: Hashable | None = None) -> str:
    """Return the title for an axis of `labels_in_words`, or "" if those say what they are."""
    dim_words = dim_in_words(dim, category_dim)
    own_labels = naming_columns(array, dim).get(OWN_LABELS)
    if own_labels == labels_in_words(array, dim, dim_words):
        return dim_words
    return ""


def selection_in_words(array: xr.DataArray, category_dim: Hashable | None = None) -> str:
    """Return the single labels that were selected, as in "lake=George", or "" if there are none."""
    scalars = {
        name: coord
        for name, coord in array.coords.variables.items()
        if coord.ndim == 0 and not str(name).startswith(INTERNAL_PREFIX)
    }
    has_covariates = any(ROW_LABEL in coord.attrs for coord in scalars.values())
    parts = []
    for name, coord in scalars.items():
        # A row's number adds nothing to its covariates.
        if has_covariates and is_unnamed(name) and name != category_dim:
            continue
        words = name if ROW_LABEL in coord.attrs else dim_in_words(name, category_dim)
        (text,) = brief_labels(coord.values.ravel())
        parts.append(f"{words}={text}")
    return ", ".join(parts)
