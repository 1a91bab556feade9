"""`compare`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from mcbhatta._checks import choice, number_between
from mcbhatta._errors import InputError, listing
from mcbhatta._public import DrawOptions, public
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.points import as_point
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.analysis.diagnosis import warn
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import label_estimate
from mcbhatta.analysis.gradients import controlled, gradient_attrs, refusal_flags
from mcbhatta.analysis.verdict import MORE_DRAWS, Z_95, verdict_attrs
from mcbhatta.core.losses import SQUARED, check_loss
from mcbhatta.core.mcse.reliability import Flag
from mcbhatta.core.regret import ESTIMATORS, compare_block

Estimators = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] | None

_SCORES = ("risk", "regret", "relative_regret")


def listed_estimators(estimators: Estimators, known: Sequence[str]) -> dict[str, Any]:
    """By name. One that is `known` stands for itself, and the user's own come back as given."""
    listed = estimators if isinstance(estimators, list | tuple) else [estimators]
    if any(isinstance(item, xr.Dataset | xr.DataTree | xr.DataArray) for item in listed):
        raise InputError("A point in estimators needs a name. Pass {'name': point}.")
    if any(map(callable, listed)):
        raise InputError("An estimator of your own needs a name. Pass {'name': estimator}.")
    if estimators is None or isinstance(estimators, Mapping):
        listed = [*known, estimators or {}]
    chosen: dict[str, Any] = {}
    for item in listed:
        if not isinstance(item, Mapping):
            chosen[choice(item, "estimator", known)] = item
            continue
        for name, values in item.items():
            if name in known or str(name) in chosen:
                raise InputError(f"The estimator name {name!r} is taken. Give your own another.")
            chosen[str(name)] = values
    if not chosen:
        raise InputError(f"estimators is empty. Choose from {listing(known)}, or add your own.")
    return chosen


def _resolve(estimators: Estimators, draws: Draws) -> dict[str, str | np.ndarray]:
    return {
        name: name if name in ESTIMATORS else as_point(item, name, draws)
        for name, item in listed_estimators(estimators, ESTIMATORS).items()
    }


@public("compare")
def compare(
    data: Any,
    var_name: Hashable | None = None,
    *,
    estimators: Estimators = None,
    loss: str = SQUARED,
    tolerance: float = 0.01,
    **options: Unpack[DrawOptions],
) -> xr.Dataset:
    """The posterior risk of several point estimates, and what each loses against the optimum.

    Parameters
    ----------
    estimators : str, dict or list, optional
        By default ``"1-B^2"``, ``"1-B"``, ``"mean"``, ``"median"`` and ``"geometric"`` (the last
        two renormalised). A mapping of name to point, or to a result, adds your own to these. A
        list, of names and such mappings, picks exactly what is compared.
    tolerance : float
        The relative regret up to which the verdict calls the mean good enough.

    Returns
    -------
    xarray.Dataset
        Along the dim ``estimator``: ``estimate``, ``risk``, ``regret`` (risk less the optimum's),
        ``relative_regret`` (over the optimum's risk), their ``_mcse``, ``worse`` (the regret is
        above 1.96 errors) and ``reliable``. ``attrs["verdict"]`` answers whether the mean is good
        enough overall, and names the vectors where it is not. ``attrs["pooled_relative_regret"]``
        is the mean's regret over the optimum's risk, each summed over all vectors. The optimum is
        fitted to the same draws, which inflates its lead; ``regret`` has that removed, so it is
        slightly less than the difference of the risks.

    See Also
    --------
    mcbhatta.evaluate : The same question, asked of held-out counts.
    mcbhatta.plots.comparison : The regrets as a picture.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> draws = np.random.default_rng(1).dirichlet([0.5, 10.5], size=(4, 5000))
    >>> result = mb.compare(draws, estimators={"mle": [0, 1]})
    >>> result.attrs["verdict"].split(":")[0]
    'The posterior mean is not good enough here'
    """
    check_loss(loss)
    number_between(tolerance, "tolerance", 0, np.inf)
    draws = read_draws(data, var_name, **options)
    chosen = _resolve(estimators, draws)
    labels = draws.labels
    if "estimator" in labels.dims:
        raise InputError("The input has a dim named 'estimator'. Rename it first, with .rename().")
    draws = controlled(draws)
    # The verdict needs the mean, whether or not it is reported.
    scored = chosen | {"mean": "mean"}
    optimum, scores = run(compare_block, draws, loss, estimators=list(scored.values()))
    best = label_estimate(optimum, draws, loss)
    diagnosis = best.diagnosis

    # The paired series vanishes at the optimum, so the risk's own series speaks for all.
    flags = diagnosis.of_series(scores.paired_stats, ignoring=Flag.FEW_DRAWS_CARRY_VARIANCE)
    flags |= best.risk_flags[..., None]
    flags |= refusal_flags(scores.correction)

    variables = {"estimate": labels.entries(scores.estimate, "estimator")}
    for name in _SCORES:
        for field in name, f"{name}_mcse":
            variables[field] = labels.vectors(getattr(scores, field), "estimator")
    variables["worse"] = variables["regret"] > Z_95 * variables["regret_mcse"]
    variables["reliable"] = labels.vectors((flags == 0) & ~np.isnan(scores.risk), "estimator")
    result = labels.dataset(
        variables, loss=loss, tolerance=tolerance, **draws.attrs, **diagnosis.attrs
    )
    result = result.assign_coords(estimator=list(scored))

    gain = None
    if scores.correction is not None:
        gain = scores.correction.gain[..., list(scored).index("mean"), 1]
    result.attrs |= gradient_attrs([draws], gain)
    constant = diagnosis.constant(optimum.faults)
    result.attrs |= verdict_attrs(result.sel(estimator="mean"), best.result, constant, tolerance)
    if result.attrs["verdict"].startswith(MORE_DRAWS) and draws.could_add_gradients:
        result.attrs["verdict"] += (
            " Or try mb.add_gradients(trace, model), which needs no more draws."
        )

    regret_flags = result["regret"].copy(data=labels.vectors(flags, "estimator").data)
    problems = diagnosis.describe({"regret": regret_flags.sel(estimator=list(chosen))})
    result = result.sel(estimator=list(chosen))
    undefined = [name for name in chosen if result["risk"].sel(estimator=name).isnull().any()]
    if undefined:
        problems.append(
            f"{listing(undefined)}: zero in every category, so it cannot be renormalised and its "
            "row is NaN; leave it out of estimators."
        )
    warn(problems)
    return result
