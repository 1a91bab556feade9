"""`validate`."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from mcbhatta._checks import number_between
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.labels.alignment import positions

_PAIRS = {"estimate": "mcse", "sqrt_p": "sqrt_p_mcse", "distance": "mcse"}


def on_same_entries(exact: xr.DataArray, sampled: xr.DataArray) -> np.ndarray:
    """Match dims by name where the names agree and by position otherwise; labels likewise."""
    if set(exact.dims) == set(sampled.dims):
        exact = exact.transpose(*sampled.dims)
    if exact.shape != sampled.shape:
        raise InputError(
            f"The result has shape {sampled.shape} and the exact answer {exact.shape}. "
            "Compute both for the same vectors and categories."
        )
    for theirs, ours in zip(exact.dims, sampled.dims, strict=True):
        if theirs in exact.indexes and ours in sampled.indexes:
            found = positions(exact.indexes[theirs], sampled.indexes[ours])
            if found is not None:
                exact = exact.isel({theirs: found})
            elif theirs == ours:
                raise InputError(
                    f"The result and the exact answer have different {ours!r} labels. Use the "
                    "same ones."
                )
    return exact.values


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
    both = [item for item in (result, exact) if isinstance(item, xr.Dataset)]
    shared = [
        name
        for name in _PAIRS
        if len(both) == 2 and all({name, _PAIRS[name]} <= set(item) for item in both)
    ]
    if not shared:
        raise InputError(
            "validate takes the result of mb.estimate, mb.moments or mb.distance, then that of the "
            "matching mb.exact function."
        )
    for key in "loss", "metric":
        if result.attrs.get(key) != exact.attrs.get(key):
            raise InputError(
                f"The result is for the {key} {result.attrs.get(key)} and the exact answer for "
                f"{exact.attrs.get(key)}. Pass the same {key} to both."
            )
    name = shared[0]
    sampled = result[name]
    reference = on_same_entries(exact[name], sampled)
    error = np.hypot(result[_PAIRS[name]].values, on_same_entries(exact[_PAIRS[name]], sampled))
    # Rounding error is all that separates two exact answers.
    z = (sampled.values - reference) / np.maximum(error, 1e-12 * reference + 1e-300)
    threshold = float(-ndtri(level / (2 * z.size)))
    largest = float(np.abs(z).max())
    passed = largest <= threshold
    verdict = (
        f"{'Agrees' if passed else 'Does not agree'} with the exact answer: the largest |z| of "
        f"{z.size} is {largest:.2f}, against a limit of {threshold:.2f}."
    )
    if np.isnan(largest):
        verdict = "Cannot be checked: the result has no error bars. Sample more draws."
    return xr.Dataset(
        {"z": sampled.copy(data=z), "threshold": threshold, "passed": passed},
        attrs={"verdict": verdict, "level": level},
    )
