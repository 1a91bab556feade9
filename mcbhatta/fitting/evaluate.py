"""`evaluate`: score estimates against counts that they did not see."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._fitted import seeded_generator
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.core.losses import LINEAR, SQUARED, check_loss, find_loss
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.fitting.direct_fits import check_table_fits
from mcbhatta.fitting.fit import Plan, given, plan, run_sampler
from mcbhatta.fitting.rivals import (
    Estimator,
    chosen_models,
    options_for,
    own_estimators,
    shares_from,
)
from mcbhatta.fitting.scores import ESTIMATORS, best_model, doubts_about, score_variables, verdict
from mcbhatta.models._inputs import labelled_counts, prepared, refuse_names

_UNCONVERGED = {
    Flag.CHAINS_DISAGREE | Flag.DIVERGENCES: "Ask for more draws.",
    Flag.SHARED_DRIFT: "Warm up for longer, with tune= (--tune).",
}
_MOST_DOUBTFUL = 0.1
_SPARE = "_mcbhatta_model"


def thinned(row: np.ndarray, depth: int, rng: np.random.Generator) -> np.ndarray:
    """`depth` of the row's counts, drawn without replacement; all of them if there are no more."""
    total = int(row.sum())
    if total <= depth:
        return row
    if total < 10**9:
        return rng.multivariate_hypergeometric(row, depth)
    # Beyond what NumPy's own method takes.
    picks = np.searchsorted(np.cumsum(row), rng.choice(total, depth, replace=False), side="right")
    return np.bincount(picks, minlength=len(row))


def _remainder_error(rest: np.ndarray, loss: str) -> np.ndarray:
    """About the loss of each row's shares against the truth behind them.

    Good and Turing's estimate of the mass not yet seen, plus the noise of the cells that were.
    """
    totals = rest.sum(1)
    missed_mass, noise = (rest == 1).sum(1) / totals, (np.count_nonzero(rest, 1) - 1) / (4 * totals)
    return np.minimum(missed_mass + noise, 1) * find_loss(loss).scale


def _estimates(
    chosen: Plan, loss: str, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray, list[str]]:
    """The model's points, its stated risks, and the remedies if its sampler did not converge."""
    sampler = chosen.sampler
    trace = run_sampler(sampler, sampler.draws, rng)
    results = {name: sampler.estimate(trace, name).result for name in (LINEAR, SQUARED)}
    points = {name: result["estimate"].values for name, result in results.items()}
    flags = results[loss]["flags"].values
    remedies = [
        remedy
        for faults, remedy in _UNCONVERGED.items()
        if (flags & int(faults) > 0).mean() >= _MOST_DOUBTFUL
    ]
    return points | {"mean": sampler.mean(trace)}, results[loss]["risk"].values, remedies


@public("evaluate")
def evaluate(
    counts: Any,
    depth: int,
    *,
    model: str | Sequence[str] = "hierarchical",
    estimators: Mapping[str, Estimator] | None = None,
    method: str = "auto",
    parent: Any = None,
    transpose: bool = False,
    loss: str = SQUARED,
    repeats: int = 3,
    random_seed: Any = None,
    prior: Any = None,
    kappa_prior: tuple[float, float] | None = None,
    factors: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    progressbar: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Which estimate is closest to the truth? Thin each group, fit, and score against the rest.

    Parameters
    ----------
    depth : int
        The counts that each group keeps. The rest stand in for the truth, so they should be many
        more. A group with no more than `depth` is fitted whole, and is not scored.
    model : {"hierarchical", "factor", "dirichlet"}, or a list of them
        As for `fit`. All are scored on the same thinning, and each takes the options that it has.
    estimators : dict, optional
        Your own, by name: functions that take the thinned counts, as a NumPy array with the
        categories last, and return shares of the same shape.
    method : {"auto", "nuts", "direct"}
        As for `fit`, but ``"auto"`` is direct at any size, unless an option asks for PyMC.
    repeats : int
        How many times to thin and fit.
    **options
        Any other keyword of `fit`'s model or of ``pm.sample``.

    Returns
    -------
    xarray.Dataset
        Along ``estimator`` (``"raw"``, ``"mean"``, ``"1-B"``, ``"1-B^2"`` and your own): the mean
        ``loss``, its paired ``difference`` from that of the Bayes estimate for `loss`, each with
        its standard error ``_se`` over groups, and ``group_loss``. Also ``stated_risk``, the loss
        that the model expects of the Bayes estimate; ``remainder_error``, about the loss of the
        held-out shares themselves; and ``attrs["verdict"]``.

        With a list of models these have the dim ``model`` too. ``model_difference`` and its ``_se``
        are then the paired loss of each model's Bayes estimate less that of
        ``attrs["best_model"]``.

    Warns
    -----
    ReliabilityWarning
        If the remainder is too shallow to serve as the truth, or a fit did not converge.

    See Also
    --------
    mcbhatta.fit : The fit that is scored.
    mcbhatta.plots.evaluation : The scores as a picture.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> counts = rng.multinomial(5000, rng.dirichlet(np.full(40, 0.1), 30))
    >>> scores = mb.evaluate(counts, 10, repeats=1, random_seed=1)
    >>> bool(scores.loss.sel(estimator="1-B^2") < scores.loss.sel(estimator="mean"))
    True
    """
    check_loss(loss)
    records, rivals = chosen_models(model), own_estimators(estimators)
    depth, repeats = whole_number(depth, "depth"), whole_number(repeats, "repeats")
    options |= given(
        parent=parent,
        prior=prior,
        kappa_prior=kappa_prior,
        factors=factors,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
        progressbar=progressbar,
    )
    check_table_fits(counts)
    table = labelled_counts(prepared(counts, parent, transpose))
    rows = table.values.reshape(-1, table.shape[-1])
    scored = rows.sum(1) > depth
    if not scored.any():
        raise InputError(
            f"depth is {depth:,}, but the deepest group has {rows.sum(1).max():,} counts, so none "
            "are left to score against. Choose a depth well under the groups' totals."
        )
    listed, batch = isinstance(model, list | tuple), table.shape[:-1]
    refuse_names(
        table.isel({table.dims[-1]: 0}), {"estimator", "model"} if listed else {"estimator"}
    )
    rng, attrs = seeded_generator(random_seed)
    # The first model is then scored just as it is alone.
    streams, names = [rng, *(rng.spawn(1)[0] for _ in records[1:])], [*ESTIMATORS, *rivals]
    losses = np.empty((repeats, len(records), len(names), scored.sum()))
    risks, errors, unconverged = np.empty((repeats, len(records))), [], []
    with bars_shown(options.get("progressbar", True)):
        for repeat in range(repeats):
            kept = np.array([thinned(row, depth, rng) for row in rows])
            thin, rest = table.copy(data=kept.reshape(table.shape)), (rows - kept)[scored]
            truth = np.sqrt(rest / rest.sum(1, keepdims=True))[..., None]
            errors.append(_remainder_error(rest, loss))
            # Whatever can be refused comes before the first fit.
            plans = [
                plan(thin, record, method, options_for(record, records, options), 0, evaluate)
                for record in records
            ]
            shared = {"raw": kept / depth} | {
                name: shares_from(name, function, thin, scored.reshape(batch))
                for name, function in rivals.items()
            }
            for i, (chosen, stream) in enumerate(zip(plans, streams, strict=True)):
                points, risk, remedies = _estimates(chosen, loss, stream)
                for j, name in enumerate(names):
                    point = np.sqrt((points | shared)[name].reshape(rows.shape)[scored])
                    losses[repeat, i, j] = find_loss(loss).of_draws(truth, point)[:, 0]
                risks[repeat, i] = risk.ravel()[scored].mean()
                unconverged += remedies

    groups = table.isel({table.dims[-1]: 0}, drop=True).reset_coords(drop=True)
    # A table may have a dim of this name, so the models' own gets it last.
    labels = Labels.of(groups.rename({"model": _SPARE} if "model" in groups.dims else {}), None)
    variables = score_variables(losses, loss, scored.reshape(batch), labels) | {
        "stated_risk": xr.Variable("model", risks.mean(0)),
        "remainder_error": xr.Variable((), np.mean(errors)),
    }
    models, methods = [each.name for each in records], [each.method for each in plans]
    described = {"model": ", ".join(models), "method": ", ".join(methods), "depth": depth}
    result = labels.dataset(
        variables, loss=loss, groups_scored=int(scored.sum()), **described, repeats=repeats, **attrs
    )
    result = result.assign_coords(model=models, estimator=names)
    doubts = doubts_about(result, unconverged)
    left_out = f"{(~scored).sum()} group(s) with no more than {depth:,} counts were not scored."
    remarks = doubts if scored.all() else [left_out, *doubts]
    result.attrs["verdict"] = " ".join([verdict(result, loss), *remarks])
    if doubts:
        warn_unreliable(" ".join(doubts))
    if listed:
        return result.assign_attrs(best_model=best_model(result))
    result = result.drop_vars(["model_difference", "model_difference_se"]).isel(model=0, drop=True)
    return result.rename({_SPARE: "model"} if _SPARE in result.dims else {})
