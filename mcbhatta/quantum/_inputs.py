"""Reading the states that a user passes: the draws of a density matrix, and the target.

The draws are an array, a list of states or a trace. Many samplers have no complex numbers, so a
trace may hold a *pair* of variables, such as ``rho_real`` and ``rho_imag``, whose *stem* is
``rho``. The *target* is the state that was meant: a ket, a density matrix, or text such as
``"000 + i111"``.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.reading import arrange
from mcbhatta.adapter.read.sample_dims import SampleDims, find_sample_dims, name_axes
from mcbhatta.adapter.read.trace import Group, find_variable, open_group
from mcbhatta.core.density_matrices import MAX_DIMENSION, as_matrices, factorise, ket_projector

VarName = Hashable | tuple[Hashable, Hashable] | None

Pairs = dict[Hashable, tuple[str, str]]
"""The names of the real and the imaginary part, by their stem."""

PAIR_SUFFIXES = (("_real", "_imag"), ("_re", "_im"))

ROOT_HALF = np.sqrt(0.5)

# The ket of one qubit that each letter of a target's label stands for.
LETTER_KETS = {
    "0": [1, 0],
    "1": [0, 1],
    "H": [1, 0],
    "V": [0, 1],
    "D": [ROOT_HALF, ROOT_HALF],
    "A": [ROOT_HALF, -ROOT_HALF],
    "R": [ROOT_HALF, -1j * ROOT_HALF],
    "L": [ROOT_HALF, 1j * ROOT_HALF],
}

# One summand of a target, such as -0.8i*|11>.
SUMMAND = re.compile(
    r"(?P<sign>[-+]|^)"
    # A number needs an i, a star or a bar after it, or its digits could belong to the bitstring.
    r"(?:(?P<modulus>\d+\.?\d*|\.\d+)(?=[ij*|]))?"
    r"(?P<imaginary>[ij])?\*?"
    r"\|?(?P<label>[01HVDARL]+)[>⟩]?"
)

# A label of n letters makes a matrix of 4ⁿ numbers, so a longer one is refused before that is made.
LONGEST_LABEL = 10

# A ket no longer than this is what rounding leaves of summands that cancel.
SHORTEST_KET = 1e-12


# The draws


def _find_pairs(group: Group) -> Pairs:
    """Return the pairs of variables that are named as a real and an imaginary part."""
    pairs: Pairs = {}
    for real_suffix, imaginary_suffix in PAIR_SUFFIXES:
        for name in group.variables:
            stem = str(name).removesuffix(real_suffix)
            real_name = stem + real_suffix
            imaginary_name = stem + imaginary_suffix
            if real_name in group.variables and imaginary_name in group.variables:
                pairs[stem] = (real_name, imaginary_name)
    return pairs


def _complex_names(group: Group) -> list[Hashable]:
    """Return the names of the complex variables, which Stan keeps beside its real parameters."""
    return [
        name
        for name, values in group.variables.items()
        if np.issubdtype(getattr(values, "dtype", float), np.complexfloating)
    ]


def _default_name(group: Group, pairs: Pairs) -> Hashable:
    """Return the name of the only pair, or else of the only complex variable, or the only one."""
    candidates = list(pairs)
    if not candidates:
        candidates = _complex_names(group)
    if not candidates:
        candidates = list(group.variables)
    if len(candidates) > 1:
        raise InputError(
            f"Several variables could be the state: {listing(candidates)}. Name one, or its real "
            "and imaginary parts as var_name=('re', 'im')."
        )
    return "rho" if group.bare else candidates[0]


def _labelled_variable(group: Group, name: Hashable) -> xr.DataArray:
    """Return one variable of the group, with dims for its axes if it came without."""
    values = find_variable(group, name)
    if isinstance(values, xr.DataArray):
        return values.rename(name)
    matrices = as_matrices(values, repr(name))
    if matrices.ndim not in (3, 4):
        raise InputError(
            f"{name!r} has shape {matrices.shape}. Pass (draw, d, d) or (chain, draw, d, d)."
        )
    dims = ("chain", "draw", "row", "column")[-matrices.ndim :]
    return xr.DataArray(matrices, dims=dims, name=name)


def _joined_parts(group: Group, part_names: Sequence[Hashable], pairs: Pairs) -> xr.DataArray:
    """Return the complex variable whose real and imaginary parts have these names."""
    if len(part_names) != 2:
        raise InputError("Name one variable, or two: the real part and the imaginary part.")
    real = _labelled_variable(group, part_names[0])
    imaginary = _labelled_variable(group, part_names[1])
    if set(imaginary.dims) == set(real.dims):
        imaginary = imaginary.transpose(*real.dims)
    # PyMC names the unlabelled dims of each variable differently, so these match by position.
    if real.shape != imaginary.shape:
        raise InputError(
            f"{listing(part_names)} have the shapes {real.shape} and {imaginary.shape}. They must "
            "match."
        )
    stems = (stem for stem, pair in pairs.items() if pair == tuple(part_names))
    return real.copy(data=real.values + 1j * imaginary.values).rename(next(stems, "rho"))


def _state_variable(group: Group, var_name: VarName) -> xr.DataArray:
    """Return the draws of the state that `var_name` names, as one variable."""
    pairs = _find_pairs(group)
    if var_name is None:
        var_name = _default_name(group, pairs)
    if isinstance(var_name, tuple | list):
        return _joined_parts(group, var_name, pairs)
    if var_name in pairs:
        return _joined_parts(group, pairs[var_name], pairs)
    for stem, (real_name, imaginary_name) in pairs.items():
        if var_name == real_name:
            raise InputError(
                f"{var_name!r} is only the real part, and {imaginary_name!r} the rest. Pass "
                f"{stem!r}."
            )
    return _labelled_variable(group, var_name)


def _check_one_matrix(draws: Draws, array: xr.DataArray) -> None:
    """Refuse the `draws` of `array` unless each is one square matrix that is not too large."""
    shape = draws.shape[2:]
    is_square = len(shape) == 2 and shape[0] == shape[1]
    if not is_square or not np.issubdtype(array.dtype, np.number):
        raise InputError(
            f"Each draw of {array.name!r} has shape {shape}, which is not one square matrix. "
            "Select a single state with coords=."
        )
    size = shape[0]
    if size > MAX_DIMENSION:
        raise InputError(
            f"The states are {size}×{size}, and the limit is {MAX_DIMENSION}: the error bars "
            "need a d²×d² matrix. Estimate a subsystem."
        )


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
    """Return the draws of a state, ``(chain, draw, d, d)``, from the arguments of `estimate`."""
    source = open_group(data, group)
    array = _state_variable(source, var_name)
    has_dims = any(isinstance(values, xr.DataArray) for values in source.variables.values())
    if not has_dims:
        array, sample_dims, doubts = name_axes(array, sample_dims)
        source = source._replace(provenance=source.provenance.doubting(doubts))
        array = array.rename({array.dims[-2]: "row", array.dims[-1]: "column"})

    dims = find_sample_dims(array, sample_dims, source.sample_dims)
    # The columns take the place that the categories have in a probability vector.
    column_dim = next((dim for dim in reversed(array.dims) if dim not in dims), None)
    draws = arrange(
        array, source, dims, column_dim, coords=coords, weights=weights, log_weights=log_weights
    )
    _check_one_matrix(draws, array)
    return draws


# The target


def _summand_ket(summand: re.Match[str]) -> np.ndarray:
    """Return the ket of one match of `SUMMAND`, with its coefficient."""
    modulus = summand["modulus"] if summand["modulus"] else "1"
    phase = 1j if summand["imaginary"] else 1
    coefficient = float(summand["sign"] + modulus) * phase
    qubit_kets = [np.array(LETTER_KETS[letter], complex) for letter in summand["label"]]
    return coefficient * reduce(np.kron, qubit_kets)


def _parse_ket(text: str) -> np.ndarray:
    """Return the ket that text such as ``"0.6*00 - 0.8i*11"`` describes, not normalised."""
    # A space between a number and a label means a product. Any other means nothing.
    compact = re.sub(r"(?<=[\d.])\s+(?=[01HVDARL])", "*", text)
    compact = re.sub(r"\s+", "", compact).replace("−", "-")
    summands = list(SUMMAND.finditer(compact))
    is_all_read = "".join(summand.group() for summand in summands) == compact
    label_lengths = {len(summand["label"]) for summand in summands}
    if not is_all_read or len(label_lengths) != 1:
        raise InputError(
            f"Cannot read the target {text!r}. Write a sum of labels of one length, such as "
            "'000+i111', 'HV-VH' or '0.6*00-0.8i*11'; it is normalised for you."
        )
    if max(label_lengths) > LONGEST_LABEL:
        raise InputError(f"The target {text!r} has too many qubits. Give one for each measured.")
    return np.sum([_summand_ket(summand) for summand in summands], axis=0)


def _projector_if_ket(target: list[Any] | tuple[Any, ...] | np.ndarray) -> Any:
    """Return the density matrix of a ket, ``(d,)`` or ``(d, 1)``; and any other array as it is."""
    try:
        array = np.asarray(target, complex)
    except (TypeError, ValueError):
        raise InputError("target must be one ket or one density matrix, of numbers.") from None
    is_ket = array.ndim == 1 or array.shape[1:] == (1,)
    if not is_ket:
        return target
    norm = np.linalg.norm(array)
    if not SHORTEST_KET < norm < np.inf:
        raise InputError("The target ket is zero or not finite. Correct its amplitudes.")
    return ket_projector(array) / norm**2


def read_target(target: Any, size: int) -> np.ndarray:
    """Return a complex factor T, ``(d, rank)``, of the target TT†, where d must be `size`."""
    if isinstance(target, str):
        target = _parse_ket(target)
    if isinstance(target, list | tuple | np.ndarray):
        target = _projector_if_ket(target)
    matrix = as_matrices(target, "target")
    if matrix.shape != (size, size):
        raise InputError(
            f"The target has the shape {matrix.shape} as a density matrix, but the state is "
            f"{size}×{size}. Give a target on the same qubits."
        )
    (factor,) = factorise(matrix[None], lambda _: "The target")
    return factor.astype(complex)
