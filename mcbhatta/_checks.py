"""The checks made before any work starts: of plain arguments, and of the memory that it needs.

A check of an argument returns it in the form that the rest of the code expects, or raises an
`InputError`. `name` is what the message calls the argument, and should be what the user typed.
"""

import contextlib
import math
import os
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from mcbhatta._errors import InputError, listing

# Counts pass through float64, which holds every whole number up to this one.
LARGEST_COUNT = 2**53

# Two error rates whose sum is this close to one are taken to sum to one, but for rounding.
_RATE_ROUNDING = 1e-12

# NumPy's codes for booleans, signed and unsigned integers, floats, and Python objects.
_REAL_DTYPE_KINDS = "biufO"

_BYTES_PER_GB = 1e9

# Work of at most this size is assumed to fit, so a small call need not import psutil.
_TRIFLING_BYTES = 200_000_000

# The environment variable by which the user states how much memory there is.
_MEMORY_VARIABLE = "MCBHATTA_MEMORY_GB"

# Where Linux gives a container's limit, under cgroups version 2 and version 1.
_CONTAINER_LIMIT_FILES = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


# Single values


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from {listing(choices)}.")
    return value


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int, which must be at least `least`."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_integer or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def number_between(value: Any, name: str, low: float, high: float) -> float:
    """Return `value` as a float, which must lie strictly between the bounds."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and low < float(value) < high:
        return float(value)
    span = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
    raise InputError(f"{name} must be a number {span}, not {value!r}.")


# Arrays


def real_array(values: Any, name: str) -> np.ndarray:
    """Return the values as float64, with NaN for any that are masked."""
    with contextlib.suppress(TypeError, ValueError):
        array = np.ma.asarray(values)
        if array.dtype.kind in _REAL_DTYPE_KINDS:
            return np.ma.filled(array.astype(float, copy=False), np.nan)
    raise InputError(
        f"{name} must be real numbers in a rectangular array; convert them first."
    ) from None


def refuse_where(bad: np.ndarray, values: Any, name: str, rule: str) -> None:
    """Raise for the first of the values that is marked in `bad`, which has their shape.

    The message gives that value and its place, and ends with "but `rule`."
    """
    if not bad.any():
        return
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    place = _describe_place(values, index)
    value = float(np.asarray(values)[index])
    raise InputError(f"{name}{place} is {value:g}, but {rule}.")


def _describe_place(values: Any, index: tuple[int, ...]) -> str:
    """Return a subscript such as ``[2, 0]``, or ``[lake=George]`` if the values have labels."""
    if hasattr(values, "dims"):
        positions = zip(values.dims, index, strict=True)
        subscripts = [f"{dim}={values[dim].values[i]}" for dim, i in positions]
    else:
        subscripts = [str(i) for i in index]
    if not subscripts:
        return ""
    return f"[{', '.join(subscripts)}]"


def positive_array(values: Any, name: str) -> np.ndarray:
    """Return the values as float64. Each must be finite and above zero."""
    array = real_array(values, name)
    is_positive = np.isfinite(array) & (array > 0)
    refuse_where(~is_positive, values, name, "it must be finite and above zero")
    return array


def positive_pair(values: Any, name: str) -> tuple[float, float]:
    """Return two positive numbers, such as the parameters of a Beta prior."""
    pair = positive_array(values, name)
    if pair.shape != (2,):
        raise InputError(f"{name} must be a pair of numbers, not {values!r}.")
    return float(pair[0]), float(pair[1])


def probability_array(values: Any, name: str) -> np.ndarray:
    """Return the values as float64. Each must lie in [0, 1]."""
    array = real_array(values, name)
    is_probability = (array >= 0) & (array <= 1)
    refuse_where(~is_probability, values, name, "it must lie between 0 and 1")
    return array


def are_counts(values: np.ndarray) -> np.ndarray:
    """Return which values are whole numbers from zero to `LARGEST_COUNT`."""
    return (values >= 0) & (values <= LARGEST_COUNT) & (values == np.floor(values))


def count_array(values: Any, name: str) -> np.ndarray:
    """Return the values as int64. There must be at least one, and each must be a count."""
    array = real_array(values, name)
    if array.size == 0:
        raise InputError(f"{name} is empty. Pass at least one count.")
    is_count = are_counts(array)
    rule = "counts must be whole numbers from 0 to 2^53. Pass raw counts, not shares or rates"
    refuse_where(~is_count, values, name, rule)
    return array.astype(np.int64)


def broadcast(**arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the arrays broadcast to one shape. Their keywords name them in the error."""
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"The shapes do not match: {shapes}. Give one value each, or one for all."
        ) from None


# Coins


def coin_counts(successes: Any, trials: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the successes and the trials of some coins, as int64 arrays of one shape."""
    success_counts, trial_counts = broadcast(
        successes=count_array(successes, "successes"), trials=count_array(trials, "trials")
    )
    # The user's array may have labels for the message, but they serve only if it kept its shape.
    kept_its_shape = np.shape(successes) == success_counts.shape
    quoted = successes if kept_its_shape else success_counts
    rule = "that is more than its trials. Check the order: successes first, then trials"
    refuse_where(success_counts > trial_counts, quoted, "successes", rule)
    return success_counts, trial_counts


def error_rates(false_positive: Any, false_negative: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy coin's two error rates, as arrays of one shape whose sum is below one."""
    positive_rate, negative_rate = broadcast(
        false_positive=probability_array(false_positive, "false_positive"),
        false_negative=probability_array(false_negative, "false_negative"),
    )
    total = positive_rate + negative_rate
    rule = (
        "it must be below 1: at 1 the outcomes carry no information, and above it they are "
        "inverted. Pass error rates, not sensitivity and specificity"
    )
    refuse_where(total > 1 - _RATE_ROUNDING, total, "false_positive + false_negative", rule)
    return positive_rate, negative_rate


# Memory


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Raise if `needed` bytes are not free.

    `work` is the subject of the message's first sentence, and `remedy` is a whole sentence.
    """
    if not fits_in_memory(needed):
        raise InputError(
            f"{work} needs about {needed / _BYTES_PER_GB:,.1f} GB of memory, and "
            f"{available_bytes() / _BYTES_PER_GB:,.1f} GB are free. {remedy} If more can be had, "
            f"as from swap, set {_MEMORY_VARIABLE} to that many GB."
        )


def fits_in_memory(needed: float) -> bool:
    """Return whether there is room for `needed` more bytes."""
    return needed <= _TRIFLING_BYTES or needed <= available_bytes()


def available_bytes() -> float:
    """Return the memory that the user has stated, or else what is free."""
    setting = os.environ.get(_MEMORY_VARIABLE)
    if setting:
        return _stated_bytes(setting)
    return _free_bytes()


def _stated_bytes(setting: str) -> float:
    """Return the bytes that the text of the environment variable stands for."""
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if math.isnan(gigabytes) or gigabytes <= 0:
        raise InputError(
            f"{_MEMORY_VARIABLE} is {setting!r}. Set it to a positive number, or to inf."
        )
    return _BYTES_PER_GB * gigabytes


def _free_bytes() -> float:
    """Return the least of what the machine, the container and the process's own limit leave."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    headrooms = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMIT_FILES:
        # The file is missing outside a container, and holds "max" where there is no limit.
        with contextlib.suppress(OSError, ValueError):
            container_limit = int(Path(path).read_text())
            headrooms.append(container_limit - used.rss)
    # psutil has no rlimit on Windows or macOS.
    if hasattr(process, "rlimit"):
        address_space, _hard_limit = process.rlimit(psutil.RLIMIT_AS)
        if address_space > 0:
            headrooms.append(address_space - used.vms)
    return max(min(headrooms), 0)
