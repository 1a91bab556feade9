"""Draws of a density matrix, from an array, a list of states or a trace."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import arrange
from mcbhatta.adapter.read.sample_dims import SampleDims, find_sample_dims, name_axes
from mcbhatta.adapter.read.trace import Group, find_variable, open_group
from mcbhatta.core.density_matrices import MAX_DIMENSION, as_matrices

VarName = Hashable | tuple[Hashable, Hashable] | None

_SUFFIXES = (("_real", "_imag"), ("_re", "_im"))


def _pairs(group: Group) -> dict[Hashable, tuple[str, str]]:
    return {
        stem: (stem + real, stem + imaginary)
        for real, imaginary in _SUFFIXES
        for stem in (str(name).removesuffix(real) for name in group.variables)
        if stem + real in group.variables and stem + imaginary in group.variables
    }


def _matrices(group: Group) -> list[Hashable]:
    """The complex variables, which Stan keeps beside its real parameters."""
    dtypes = {name: getattr(values, "dtype", float) for name, values in group.variables.items()}
    return [name for name, dtype in dtypes.items() if np.issubdtype(dtype, np.complexfloating)]


def _labelled(values: Any, name: Hashable) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values.rename(name)
    matrices = as_matrices(values, repr(name))
    if matrices.ndim not in (3, 4):
        raise InputError(
            f"{name!r} has shape {matrices.shape}. Pass (draw, d, d) or (chain, draw, d, d)."
        )
    return xr.DataArray(
        matrices, dims=("chain", "draw", "row", "column")[-matrices.ndim :], name=name
    )


def _variable(group: Group, var_name: VarName) -> xr.DataArray:
    pairs = _pairs(group)
    if var_name is None:
        found = list(pairs) or _matrices(group) or list(group.variables)
        if len(found) > 1:
            raise InputError(
                f"Several variables could be the state: {listing(found)}. Name one, or its real "
                "and "
                "imaginary parts as var_name=('re', 'im')."
            )
        var_name = "rho" if group.bare else found[0]
    parts = var_name if isinstance(var_name, tuple | list) else pairs.get(var_name)
    if parts is None:
        for stem, (real_name, imaginary_name) in pairs.items():
            if var_name == real_name:
                raise InputError(
                    f"{var_name!r} is only the real part, and {imaginary_name!r} the rest. Pass "
                    f"{stem!r}."
                )
        return _labelled(find_variable(group, var_name), var_name)
    if len(parts) != 2:
        raise InputError("Name one variable, or two: the real part and the imaginary part.")
    real, imaginary = (_labelled(find_variable(group, name), name) for name in parts)
    if set(imaginary.dims) == set(real.dims):
        imaginary = imaginary.transpose(*real.dims)
    # PyMC names the unlabelled dims of each variable differently, so these match by position.
    if real.shape != imaginary.shape:
        raise InputError(
            f"{listing(parts)} have the shapes {real.shape} and {imaginary.shape}. They must match."
        )
    name = next((stem for stem, pair in pairs.items() if pair == tuple(parts)), "rho")
    return real.copy(data=real.values + 1j * imaginary.values).rename(name)


def read_states(
    data: Any,
    var_name: VarName,
    *,
    group: str,
    coords: Mapping[Any, Any] | None,
    sample_dims: SampleDims,
    weights: Any,
    log_weights: Any,
) -> Draws:
    source = open_group(data, group)
    array = _variable(source, var_name)
    if not any(isinstance(values, xr.DataArray) for values in source.variables.values()):
        array, sample_dims, doubts = name_axes(array, sample_dims)
        source = source._replace(provenance=source.provenance.doubting(doubts))
        array = array.rename(dict(zip(array.dims[-2:], ("row", "column"), strict=True)))
    dims = find_sample_dims(array, sample_dims, source.sample_dims)
    category = next((dim for dim in reversed(array.dims) if dim not in dims), None)
    draws = arrange(
        array, source, dims, category, coords=coords, weights=weights, log_weights=log_weights
    )
    shape = draws.shape[2:]
    if len(shape) != 2 or shape[0] != shape[1] or not np.issubdtype(array.dtype, np.number):
        raise InputError(
            f"Each draw of {array.name!r} has shape {shape}, which is not one square matrix. "
            "Select a single state with coords=."
        )
    if shape[0] > MAX_DIMENSION:
        raise InputError(
            f"The states are {shape[0]}×{shape[0]}, and the limit is {MAX_DIMENSION}: the error "
            "bars "
            "need a d²×d² matrix. Estimate a subsystem."
        )
    return draws
