"""Writes and reads the group that holds each draw's position and gradient. Its layout is stored.

| Name | Dims | Meaning |
|---|---|---|
| ``position``, ``gradient`` | The sample dims, and `PARAMETER` | On the unconstrained space |
| ``serial`` | The sample dims | Each draw's place in its chain when the gradients were added |
| ``narrowing``, ``single_mode`` | The sample dims | The fields of the model's `Geometry` |
| ``unchecked`` | An attr | The caveats of which `add_gradients` warned |

The geometry is repeated for each draw, because joining traces can lose an attr. An older group has
only ``position``, ``gradient`` and the attr.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.provenance import attrs_of
from mcbhatta.core.control_variates.error_model import Geometry

PARAMETER = "unconstrained_parameter"
SERIAL = "serial"
CAVEATS = "unchecked"
NARROWING = "narrowing"
SINGLE_MODE = "single_mode"

# A stored array is read whole, and may be copied once to put its draws in order.
_COPIES_WHILE_READING = 2.0

Dims = tuple[Hashable, ...]


class Unusable(Exception):
    """Says why the gradients do not apply to these draws."""


def gradient_group(
    draws: xr.DataArray,
    position: np.ndarray,
    gradient: np.ndarray,
    names: Sequence[str],
    caveats: Sequence[str],
    geometry: Geometry,
) -> xr.Dataset:
    """Return the group for these draws.

    `draws` has just the sample dims. `position` and `gradient` are ``(sample, parameter)``, and
    `names` are those of the parameters.
    """
    chains = pd.Series(_chain_numbers(_draw_labels(draws, draws.dims)))
    serial = chains.groupby(chains).cumcount().to_numpy()
    dims = (*draws.dims, PARAMETER)
    variables = {
        "position": (dims, position.reshape(*draws.shape, -1)),
        "gradient": (dims, gradient.reshape(*draws.shape, -1)),
        SERIAL: (draws.dims, serial.reshape(draws.shape)),
        NARROWING: (draws.dims, np.full(draws.shape, geometry.narrowing)),
        SINGLE_MODE: (draws.dims, np.full(draws.shape, int(geometry.single_mode), dtype=np.int8)),
    }
    attrs = {CAVEATS: " ".join(caveats)} if caveats else {}
    group = xr.Dataset(variables, coords=draws.coords, attrs=attrs)
    return group.assign_coords({PARAMETER: list(names)})


def with_normal_coordinates(
    group: xr.Dataset, draws: xr.DataArray, noise: np.ndarray, names: Sequence[str]
) -> xr.Dataset:
    """Return the group with further coordinates, which are independent standard normals.

    `noise` is ``(*sample dims, coordinate)``, at `draws`. Coordinates that the group has already
    are left out. So are all, if the group has other draws, and it then stays valid without them.
    """
    if PARAMETER not in group.indexes or set(group["position"].dims) != {*draws.dims, PARAMETER}:
        return group
    if not _draw_labels(group["position"], draws.dims).equals(_draw_labels(draws, draws.dims)):
        return group
    is_new = ~pd.Index(names).isin(group.indexes[PARAMETER])
    position = xr.Variable((*draws.dims, PARAMETER), noise[..., is_new])
    # The log density of a standard normal z has the gradient −z.
    added = {"position": position, "gradient": -position}
    extended = {
        name: xr.Variable.concat([group[name].variable, values], PARAMETER)
        for name, values in added.items()
    }
    all_names = [*group.indexes[PARAMETER], *np.array(names)[is_new]]
    return group.drop_dims(PARAMETER).assign(extended).assign_coords({PARAMETER: all_names})


def position_and_gradient(
    group: Any, draws: xr.DataArray, sample_dims: Dims
) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and the gradient at each of `draws`, as ``(sample, parameter)``."""
    for name in ("position", "gradient"):
        if PARAMETER not in getattr(group.get(name), "dims", ()):
            raise Unusable("the group is not as mb.add_gradients made it")
    check_not_picked(draws, sample_dims, group)
    position = at_draws(group["position"], draws, sample_dims)
    gradient = at_draws(group["gradient"], draws, sample_dims)
    # A sum shows any missing value, and needs no mask as large as the arrays.
    if position.ndim != 2 or not np.isfinite(position.sum() + gradient.sum()):
        raise Unusable("some of them are missing")
    return position, gradient


def stored_caveats(group: Any) -> str:
    """Return the caveats of which `add_gradients` warned, or an empty text."""
    # Joining traces can turn an attr into a list.
    caveats_by_run = np.atleast_1d(attrs_of(group).get(CAVEATS) or "")
    distinct_caveats = dict.fromkeys(caveats for caveats in caveats_by_run if caveats)
    return " ".join(distinct_caveats)


def stored_geometry(group: Any) -> Geometry:
    """Return what `add_gradients` learned from the model about the posterior's shape."""
    if group is None or NARROWING not in group or SINGLE_MODE not in group:
        return Geometry()
    # Both are NaN in the draws of an older run that was joined to this one.
    narrowing = group[NARROWING].fillna(1).max()
    single_mode = (group[SINGLE_MODE] == 1).all()
    return Geometry(narrowing=float(narrowing), single_mode=bool(single_mode))


def at_draws(stored: xr.DataArray, draws: xr.DataArray, sample_dims: Dims) -> np.ndarray:
    """Return the stored values as ``(sample, ...)``, matched by label with `draws`.

    `sample_dims` are those of `draws`. The stored values may be stacked differently.
    """
    possible_dims = (*sample_dims, "chain", "draw", "sample")
    stored_dims = tuple(dim for dim in stored.dims if dim in possible_dims)
    stored = stored.transpose(*stored_dims, ...)
    stored_labels = _draw_labels(stored, stored_dims)
    rows = _rows_of(_draw_labels(draws, sample_dims), stored_labels)

    needed_bytes = _COPIES_WHILE_READING * stored.nbytes
    check_memory(needed_bytes, "Reading the gradients", "Drop that group of the trace.")
    shape_of_draw = stored.shape[len(stored_dims) :]
    return stored.values.reshape(len(stored_labels), *shape_of_draw)[rows]


def _rows_of(wanted_labels: pd.MultiIndex, stored_labels: pd.MultiIndex) -> slice | np.ndarray:
    """Return the stored row of each wanted sample; a slice, which avoids a copy, if all agree."""
    if stored_labels.equals(wanted_labels):
        return slice(None)
    if not stored_labels.is_unique or stored_labels.nlevels != wanted_labels.nlevels:
        raise Unusable("their draws cannot be matched with the posterior's")
    rows = stored_labels.get_indexer(wanted_labels)
    if (rows < 0).any():
        raise Unusable("the posterior has draws that they lack")
    return rows


def check_not_picked(draws: xr.DataArray, sample_dims: Dims, group: Any) -> None:
    """Raise `Unusable` if the draws were picked by their values, and so follow another density.

    Picking leaves uneven gaps in the labels of the draws. If those were renumbered since, it still
    leaves them in the serial numbers of the trace's `group` of gradients, which may be None.
    """
    labels = _draw_labels(draws, sample_dims)
    numberings = []
    draw_labels = labels.get_level_values(-1)
    if draw_labels.dtype.kind in "iu":
        numberings.append(draw_labels.to_numpy(np.int64))
    if group is not None and SERIAL in group:
        # A group that is not of these draws says nothing about them.
        with suppress(Unusable):
            numberings.append(at_draws(group[SERIAL], draws, sample_dims))

    chains = _chain_numbers(labels)
    if any(_has_gaps(numbers, chains) for numbers in numberings):
        raise Unusable(
            "the draws are unevenly spaced, as when they are picked by their values, and then "
            "no longer follow the model's density"
        )


def _has_gaps(numbers: np.ndarray, chains: np.ndarray) -> bool:
    """Return whether the draws' numbers are unevenly spaced in a chain. Both are ``(sample,)``."""
    is_within_chain = np.diff(chains) == 0
    steps = np.diff(numbers)[is_within_chain]
    runs_backwards = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    if runs_backwards:
        steps = -steps
    # The numbers start again where one run was joined to another. They are NaN, and so count for
    # nothing, in a run that was stored without serial numbers.
    forward_steps = steps[steps >= 0]
    return len(np.unique(forward_steps)) > 1


def _draw_labels(array: xr.DataArray, sample_dims: Dims) -> pd.MultiIndex:
    """Return the chain and the draw of each sample, however those are stacked."""
    names = sample_dims
    if set(SAMPLE_DIMS) <= {*array.coords, *array.dims}:
        names = SAMPLE_DIMS
    sizes = {dim: array.sizes[dim] for dim in sample_dims}
    levels = []
    for name in names:
        level = array[name].variable.to_base_variable().set_dims(sizes)
        levels.append(level.transpose(*sample_dims).values.ravel())
    return pd.MultiIndex.from_arrays(levels)


def _chain_numbers(labels: pd.MultiIndex) -> np.ndarray:
    """Return a number for the chain of each sample."""
    if labels.nlevels == 1:
        return np.zeros(len(labels), dtype=int)
    return np.asarray(labels.codes[0])
