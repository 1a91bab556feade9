"""Which dim holds the categories, and which variables are probability vectors at all.

These look at a few draws only. Every draw is checked later, in the pass that uses it.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.vector_sets import joined_vectors
from mcbhatta.core.roots import SUM_TOLERANCE

_PROBED = 12
_BOTH_REMEDIES = (
    "If the entries are separate probabilities, pass binary=True; if they are unnormalised "
    "weights, pass normalize=True (on the command line: --binary, --normalize)."
)


class Reading(NamedTuple):
    """How the user asked for a variable to be read."""

    dim: Hashable | None = None
    binary: bool = False
    normalize: bool = False
    concentration: bool = False
    """The draws are those of a Dirichlet's α."""

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Reading":
        return cls(
            options.get("dim"), options.get("binary", False), options.get("normalize", False)
        )


def sum_remedy(draws: np.ndarray, labels: Any) -> str:
    """Return only the advice that can be right for ``(draw, category)`` that do not sum to one.

    `labels` are those of the categories.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        sound = np.abs(draws.sum(-1, dtype=float) - 1) <= SUM_TOLERANCE
    if sound.mean() > 0.5:
        return "Most draws do sum to one, so this one is damaged or cut off. Drop it."
    if remedy := joined_vectors(draws, labels):
        return remedy
    remedies = ["If another dim holds the categories, pass dim= (--dim)."]
    if (draws <= 1).all():
        remedies.append("If the entries are separate probabilities, pass binary=True (--binary).")
    remedies.append("If they are unnormalised weights, pass normalize=True (--normalize).")
    return " ".join(remedies)


def _bare_dims(array: np.ndarray, name: Hashable, reading: Reading, alone: bool) -> list[str]:
    if array.ndim == 0:
        raise InputError(
            f"{name!r} is a single value, not draws. Pass a trace or an array of draws."
        )
    if array.ndim == 1:
        return ["draw"]
    if array.ndim == 2 and array.size and not reading.binary:
        with np.errstate(invalid="ignore"):
            on_simplex = np.abs(array.sum(1, dtype=float) - 1) <= SUM_TOLERANCE
        if reading.normalize or on_simplex.mean() >= 0.5:
            return ["draw", f"{name}_dim_0"]
        if alone or array.shape[0] > array.shape[1]:
            row = int(on_simplex.argmin())
            if remedy := joined_vectors(array):
                raise InputError(f"The rows of the 2-D array {name!r} do not sum to one. {remedy}")
            raise InputError(
                f"The rows of the 2-D array {name!r} do not sum to one (draw {row} sums to "
                f"{array[row].sum():.6g}). If it is (chain, draw) of one probability, pass "
                "binary=True; if it is (draw, category) of unnormalised weights, pass "
                "normalize=True."
            )
    return ["chain", "draw", *(f"{name}_dim_{i}" for i in range(array.ndim - 2))]


def labelled(values: Any, name: Hashable, reading: Reading, alone: bool) -> xr.DataArray:
    """A variable as a real DataArray. Bare arrays get ArviZ's default dim names."""
    not_real = InputError(
        f"{name!r} is not a rectangular array of real numbers (got {type(values).__name__}). Pass "
        "a trace, an xarray object or a numeric array; density matrices go to mb.quantum.estimate."
    )
    try:
        if isinstance(values, np.ma.MaskedArray) and values.dtype.kind != "c":
            values = np.ma.filled(values.astype(float), np.nan)
        elif not hasattr(values, "chunks"):
            values = np.asarray(values)
        if values.dtype.kind == "O" and values.ndim:
            values = values.astype(float)
    except (TypeError, ValueError):
        raise not_real from None
    if values.dtype.kind not in "biuf":
        raise not_real
    if isinstance(values, xr.DataArray):
        return values.rename(name)
    return xr.DataArray(values, dims=_bare_dims(values, name, reading, alone), name=name)


def _probe(array: xr.DataArray, whole: Hashable | None) -> np.ndarray:
    """A few entries along every dim but `whole`, which comes last."""
    picks: dict[Hashable, slice] = {}
    for axis, (dim, size) in enumerate(array.sizes.items()):
        if dim != whole:
            # On a chunked trace, stay inside the first chunk.
            reach = array.chunks[axis][0] if array.chunks else size
            picks[dim] = slice(0, reach, max(1, reach // (_PROBED if array.ndim < 6 else 2)))
    part = array.variable.isel(picks)
    if whole is None:
        return np.asarray(part.values, dtype=float)
    return np.asarray(part.values, dtype=float).swapaxes(array.dims.index(whole), -1)


def _share_summing_to_one(array: xr.DataArray, dim: Hashable) -> float:
    with np.errstate(invalid="ignore", over="ignore"):
        totals = _probe(array, dim).sum(-1)
    totals = totals[np.isfinite(totals)]
    return float((np.abs(totals - 1) <= SUM_TOLERANCE).mean()) if totals.size else 0.0


def simplex_dim(array: xr.DataArray, own_dims: list[Hashable]) -> Hashable | None:
    """The last dim along which the draws sum to one; failing that, along which most do."""
    best, best_share = None, 0.5
    for dim in reversed(own_dims):
        share = _share_summing_to_one(array, dim) if array.sizes[dim] > 1 else 0
        if share == 1:
            return dim
        if share > best_share:
            best, best_share = dim, share
    return best


def simplex_dims(array: xr.DataArray, own_dims: list[Hashable]) -> list[Hashable]:
    """Every dim along which all the draws sum to one."""
    return [d for d in own_dims if array.sizes[d] > 1 and _share_summing_to_one(array, d) == 1]


def steady_dims(array: xr.DataArray, own_dims: list[Hashable]) -> list[Hashable]:
    """Those along which each vector has the same sum in every draw, as percentages do."""
    samples = tuple(range(array.ndim - len(own_dims)))

    def spread(values: np.ndarray) -> float:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            shares = np.ptp(values, samples) / np.abs(values).max(samples)
        return float(np.nan_to_num(shares).max())

    ordered = [array.transpose(..., *(d for d in own_dims if d != dim), dim) for dim in own_dims]
    probes = {dim: _probe(probe, dim) for dim, probe in zip(own_dims, ordered, strict=True)}
    return [dim for dim, probe in probes.items() if spread(probe.sum(-1)) < 1e-5 * spread(probe)]


def category_dim(
    array: xr.DataArray, own_dims: list[Hashable], reading: Reading
) -> Hashable | None:
    """None means that each entry is a probability of its own."""
    if reading.binary and (reading.normalize or reading.dim is not None):
        raise InputError(
            "binary=True reads every entry as its own probability, so there is no category dim to "
            "name or normalise. Pass binary=True alone, or leave it out."
        )
    if reading.dim is not None and reading.dim not in own_dims:
        raise InputError(
            f"{array.name!r} has no category dim {reading.dim!r}. Choose from {listing(own_dims)}."
        )
    if reading.normalize and not own_dims:
        raise InputError(
            f"{array.name!r} is a scalar, so it has no categories to normalise over. Pass a vector."
        )
    if reading.binary or not own_dims:
        return None
    dim = simplex_dim(array, own_dims) if reading.dim is None else reading.dim
    if dim is None:
        # Without normalize, the full check then reports the first bad draw along this dim.
        dim = own_dims[-1]
    if array.sizes[dim] < 2:
        raise InputError(f"{array.name!r} has only one category along {dim!r}. {_BOTH_REMEDIES}")
    return dim


def rank_as_candidate(array: xr.DataArray, own_dims: list[Hashable], reading: Reading) -> int:
    """2 for a variable of the kind asked for, 1 for a scalar that may be a probability, else 0."""
    if str(array.name).endswith("__") or array.size == 0:
        return 0
    if reading.dim is not None and reading.dim not in own_dims:
        return 0
    values = _probe(array, None)
    if (values < -1e-9).mean() > 0.01:
        return 0
    if reading.normalize:
        return 2 * bool(own_dims)
    if reading.binary or not own_dims:
        if not own_dims:
            values = np.asarray(array.values, dtype=float)
        inside = array.dtype.kind == "f" and not ((values < 0) | (values > 1)).any()
        return inside * (2 if reading.binary else 1)
    return 2 * (simplex_dim(array, own_dims if reading.dim is None else [reading.dim]) is not None)
