"""What a finished result's error bars imply: `draws_needed` and `validate`.

Neither reads any draws. The first projects how long a run must be to reach a given error. The
second tests whether a result is as close to an exact answer as its bars say.
"""

import math

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import find_labels
from mcbhatta.analysis.results import LEAST_DIVISOR

# The variables that can be checked, each with the name of its error. The first that fits is taken.
_ERROR_NAMES = {"estimate": "mcse", "sqrt_p": "sqrt_p_mcse", "distance": "mcse"}

# Rounding error is all that separates two exact answers, so an error is at least this share of the
# exact value.
_RELATIVE_ROUNDING = 1e-12


# How many draws are needed


@public("draws_needed")
def draws_needed(result: xr.Dataset, mcse: float) -> int:
    """The total draws, over all chains, at which no entry's Monte Carlo error exceeds `mcse`.

    The error falls as one over the root of the draws, if the sampler goes on mixing as it has.
    If the result used gradients, the answer is for a trace that has them too, and errs on the high
    side.

    Parameters
    ----------
    result : xarray.Dataset
        A sampled result, such as that of `estimate`.
    mcse : float
        The largest Monte Carlo error to allow.

    Returns
    -------
    int
        The draws, over all chains.

    See Also
    --------
    mcbhatta.fit : Its ``target_mcse`` samples until an error is met.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> result = mb.estimate(np.random.default_rng(1).dirichlet([2, 5], size=(4, 1000)))
    >>> mb.draws_needed(result, float(result.mcse.max()) / 2)
    16000
    """
    number_between(mcse, "mcse", 0, math.inf)
    is_sampled = isinstance(result, xr.Dataset) and "mcse" in result and "draws" in result.attrs
    if not is_sampled:
        raise InputError("draws_needed takes a sampled result, such as that of mb.estimate.")
    draw_count = projected_draws(result, mcse)
    if "reliable" in result and not result["reliable"].all():
        warn_unreliable(
            "The projection rests on error bars that are marked unreliable. Sample more, and ask "
            "again."
        )
    return draw_count


def projected_draws(result: xr.Dataset, mcse: float) -> int:
    """Return the total draws at which the largest error would be `mcse`, reliable or not."""
    largest_error = float(np.max(result["mcse"].values))
    if math.isnan(largest_error):
        raise InputError("The result has no error bars to project from. Sample more draws first.")
    growth = (largest_error / mcse) ** 2
    if "gain" in result and growth < 1:
        # Fewer draws would gain less from gradients, and perhaps nothing. So we project from the
        # errors without them, but never to more draws than those that meet the target already.
        largest_plain_variance = float(np.max(result["mcse"] ** 2 * result["gain"]))
        growth = min(largest_plain_variance / mcse**2, 1)
    current_draws = result.attrs["chains"] * result.attrs["draws"]
    return max(1, math.ceil(current_draws * growth))


# Agreement with an exact answer


@public("validate")
def validate(result: xr.Dataset, exact: xr.Dataset, *, level: float = 0.01) -> xr.Dataset:
    """Check a sampled result against an exact one, in units of its Monte Carlo error.

    Parameters
    ----------
    result : xarray.Dataset
        From `estimate`, `distance` or `moments`; for the last, E[√p] is checked.
    exact : xarray.Dataset
        From the matching function of `mb.exact`.
    level : float
        The chance that a correct result fails. The limit on z allows for the number of entries
        (Bonferroni, which holds however they are correlated).

    Returns
    -------
    xarray.Dataset
        ``z`` for each entry, the ``threshold`` on its size, and whether all ``passed``.
        ``attrs["verdict"]`` says so in a sentence.

    See Also
    --------
    mcbhatta.exact.dirichlet : An exact answer to check against.
    mcbhatta.plots.running : The estimate approaching it.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([1, 2, 3], size=(4, 1000))
    >>> bool(mb.validate(mb.estimate(draws), mb.exact.dirichlet([1, 2, 3])).passed)
    True
    """
    number_between(level, "level", 0, 1)
    name = _variable_to_check(result, exact)
    _check_same_settings(result, exact)

    sampled = result[name]
    error_name = _ERROR_NAMES[name]
    exact_values = aligned_exact_values(exact[name], sampled)
    exact_errors = aligned_exact_values(exact[error_name], sampled)
    errors = np.hypot(result[error_name].values, exact_errors)
    rounding_errors = _RELATIVE_ROUNDING * exact_values + LEAST_DIVISOR
    z_scores = (sampled.values - exact_values) / np.maximum(errors, rounding_errors)

    # Bonferroni: the level is shared between both tails of every entry.
    threshold = float(-ndtri(level / (2 * z_scores.size)))
    largest_z = float(np.abs(z_scores).max())
    passed = largest_z <= threshold
    if np.isnan(largest_z):
        verdict = "Cannot be checked: the result has no error bars. Sample more draws."
    else:
        opening = "Agrees" if passed else "Does not agree"
        verdict = (
            f"{opening} with the exact answer: the largest |z| of {z_scores.size} is "
            f"{largest_z:.2f}, against a limit of {threshold:.2f}."
        )
    return xr.Dataset(
        {"z": sampled.copy(data=z_scores), "threshold": threshold, "passed": passed},
        attrs={"verdict": verdict, "level": level},
    )


def _variable_to_check(result: object, exact: object) -> str:
    """Return the name of a variable that both results have, together with its error."""
    if isinstance(result, xr.Dataset) and isinstance(exact, xr.Dataset):
        shared_names = set(result) & set(exact)
        for name, error_name in _ERROR_NAMES.items():
            if {name, error_name} <= shared_names:
                return name
    raise InputError(
        "validate takes the result of mb.estimate, mb.moments or mb.distance, then that of the "
        "matching mb.exact function."
    )


def _check_same_settings(result: xr.Dataset, exact: xr.Dataset) -> None:
    """Refuse two results that are for different losses or metrics."""
    for key in "loss", "metric":
        if result.attrs.get(key) != exact.attrs.get(key):
            raise InputError(
                f"The result is for the {key} {result.attrs.get(key)} and the exact answer for "
                f"{exact.attrs.get(key)}. Pass the same {key} to both."
            )


def aligned_exact_values(exact: xr.DataArray, sampled: xr.DataArray) -> np.ndarray:
    """Return the exact values with the axes of `sampled`, and in the order of its labels.

    Dims are matched by name where the names agree, and otherwise by position. So are labels.
    """
    if set(exact.dims) == set(sampled.dims):
        exact = exact.transpose(*sampled.dims)
    if exact.shape != sampled.shape:
        raise InputError(
            f"The result has shape {sampled.shape} and the exact answer {exact.shape}. "
            "Compute both for the same vectors and categories."
        )
    for exact_dim, sampled_dim in zip(exact.dims, sampled.dims, strict=True):
        if exact_dim not in exact.indexes or sampled_dim not in sampled.indexes:
            continue
        order = find_labels(exact.indexes[exact_dim], sampled.indexes[sampled_dim])
        if order is not None:
            exact = exact.isel({exact_dim: order})
        elif exact_dim == sampled_dim:
            raise InputError(
                f"The result and the exact answer have different {sampled_dim!r} labels. Use the "
                "same ones."
            )
    return exact.values
