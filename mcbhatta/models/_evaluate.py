"""`evaluate`: score estimates against counts that they did not see."""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError, warn_unreliable
from mcbhatta._fitted import seeded
from mcbhatta._progress import bars_shown
from mcbhatta._public import public
from mcbhatta.adapter.labels import Labels
from mcbhatta.core.losses import LINEAR, SQUARED, check_loss, find_loss
from mcbhatta.core.reliability import Flag
from mcbhatta.models._catalogue import find_model
from mcbhatta.models._fit import Plan, given, plan, run_sampler
from mcbhatta.models._inputs import labelled_counts, prepared

ESTIMATORS = ("raw", "mean", LINEAR, SQUARED)
# The remainder cannot serve as the truth once its own error is this share of the least loss.
_SHALLOW = 0.25
_Z = 1.96
_UNCONVERGED = Flag.CHAINS_DISAGREE | Flag.DIVERGENCES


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
    unseen, noise = (rest == 1).sum(1) / totals, (np.count_nonzero(rest, 1) - 1) / (4 * totals)
    return np.minimum(unseen + noise, 1) * find_loss(loss).scale


def _estimates(
    chosen: Plan, loss: str, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray, bool]:
    """The model's points, its stated risks, and whether its sampler converged."""
    sampler = chosen.sampler
    trace = run_sampler(sampler, sampler.draws, rng)
    results = {name: sampler.estimate(trace, name).result for name in (LINEAR, SQUARED)}
    points = {name: result["estimate"].values for name, result in results.items()}
    doubtful = (results[loss]["flags"].values & int(_UNCONVERGED)) > 0
    return (
        points | {"mean": sampler.mean(trace)},
        results[loss]["risk"].values,
        doubtful.mean() < 0.1,
    )


def _standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean of ``(repeat, estimator, group)``: over groups, or for one group over repeats."""
    units = values.mean(0) if values.shape[2] > 1 else values[..., 0].T
    if units.shape[1] < 2:
        return np.full(len(units), np.nan)
    return units.std(1, ddof=1) / np.sqrt(units.shape[1])


def _verdict(result: xr.Dataset, loss: str) -> str:
    def against(name: str, title: str) -> str:
        row = result.sel(estimator=name)
        gain, error = (
            float(row[key] / max(float(row["loss"]), 1e-300))
            for key in ("difference", "difference_se")
        )
        size = f"{100 * abs(gain):.1f}%" + ("" if np.isnan(error) else f" ± {100 * error:.1f}%")
        unclear = " (within the noise)" * (not abs(gain) > _Z * error)
        return f"{size} {'below' if gain >= 0 else 'above'} that of {title}{unclear}"

    realised, stated = float(result["loss"].sel(estimator=loss)), float(result["stated_risk"])
    return (
        f"At {result.attrs['depth']:,} counts a group, the held-out loss of the {loss} estimate is "
        f"{against('mean', 'the posterior mean')}, and {against('raw', 'the raw shares')}. The "
        f"model states a risk of {stated:.3g}; the loss was {realised:.3g}."
    )


@public("evaluate")
def evaluate(
    counts: Any,
    depth: int,
    *,
    model: str = "hierarchical",
    method: str = "auto",
    parent: Any = None,
    transpose: bool = False,
    loss: str = SQUARED,
    repeats: int = 3,
    random_seed: Any = None,
    prior: Any = None,
    kappa_prior: tuple[float, float] | None = None,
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
    model : {"hierarchical", "dirichlet"}
        As for `fit`.
    method : {"auto", "nuts", "direct"}
        As for `fit`, but ``"auto"`` is direct at any size, unless an option asks for PyMC.
    repeats : int
        How many times to thin and fit.
    **options
        Any other keyword of `fit`'s model or of ``pm.sample``.

    Returns
    -------
    xarray.Dataset
        Along ``estimator`` (``"raw"``, ``"mean"``, ``"1-B"``, ``"1-B^2"``): the mean ``loss``, its
        paired ``difference`` from that of the Bayes estimate for `loss`, each with its standard
        error ``_se`` over groups, and ``group_loss``. Also ``stated_risk``, the loss that the model
        expects of the Bayes estimate; ``remainder_error``, about the loss of the held-out shares
        themselves; and ``attrs["verdict"]``.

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
    record, depth, repeats = (
        find_model(model),
        whole_number(depth, "depth"),
        whole_number(repeats, "repeats"),
    )
    if record.misreported:
        raise InputError(
            f"Under the {record.name} model the counts are misreported, so held-out counts are not "
            "the truth. Use the hierarchical or the Dirichlet model."
        )
    options |= given(
        parent=parent,
        prior=prior,
        kappa_prior=kappa_prior,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
        progressbar=progressbar,
    )
    table = labelled_counts(prepared(counts, parent, transpose))
    rows = table.values.reshape(-1, table.shape[-1])
    scored = rows.sum(1) > depth
    if not scored.any():
        raise InputError(
            f"depth is {depth:,}, but the deepest group has {rows.sum(1).max():,} counts, so none "
            "are left to score against. Choose a depth well under the groups' totals."
        )
    rng, attrs = seeded(random_seed)
    losses, risks, errors, converged = [], [], [], True
    with bars_shown(options.get("progressbar", True)):
        for _ in range(repeats):
            kept = np.array([thinned(row, depth, rng) for row in rows])
            thin = table.copy(data=kept.reshape(table.shape))
            chosen = plan(thin, record, method, options, nuts_up_to=0, caller=evaluate)
            points, risk, sound = _estimates(chosen, loss, rng)
            points["raw"], rest = kept / depth, (rows - kept)[scored]
            truth = np.sqrt(rest / rest.sum(1, keepdims=True))[..., None]
            directions = (np.sqrt(points[name].reshape(rows.shape)[scored]) for name in ESTIMATORS)
            losses.append([find_loss(loss).of_draws(truth, point)[:, 0] for point in directions])
            risks.append(risk.ravel()[scored])
            errors.append(_remainder_error(rest, loss))
            converged &= sound

    each = np.array(losses)
    paired = each - each[:, [ESTIMATORS.index(loss)]]
    by_group = np.full((len(rows), len(ESTIMATORS)), np.nan)
    by_group[scored] = each.mean(0).T
    labels = Labels.of(table.isel({table.dims[-1]: 0}, drop=True).reset_coords(drop=True), None)
    variables = {
        "loss": xr.Variable("estimator", each.mean((0, 2))),
        "loss_se": xr.Variable("estimator", _standard_error(each)),
        "difference": xr.Variable("estimator", paired.mean((0, 2))),
        "difference_se": xr.Variable("estimator", _standard_error(paired)),
        "group_loss": labels.vectors(by_group.reshape(*table.shape[:-1], -1), "estimator"),
        "stated_risk": xr.Variable((), np.mean(risks)),
        "remainder_error": xr.Variable((), np.mean(errors)),
    }
    described = {"model": record.name, "method": chosen.method, "depth": depth, "repeats": repeats}
    result = labels.dataset(
        variables, loss=loss, groups_scored=int(scored.sum()), **described, **attrs
    )
    result = result.assign_coords(estimator=list(ESTIMATORS))
    doubts = _doubts(result, converged)
    left_out = f"{(~scored).sum()} group(s) with no more than {depth:,} counts were not scored."
    result.attrs["verdict"] = " ".join(
        [_verdict(result, loss), *[left_out] * (not scored.all()), *doubts]
    )
    if doubts:
        warn_unreliable(" ".join(doubts))
    return result


def _doubts(result: xr.Dataset, converged: bool) -> list[str]:
    doubts = []
    error, least = float(result["remainder_error"]), float(result["loss"].min())
    if error > _SHALLOW * least:
        doubts.append(
            f"The remainder is too shallow to serve as the truth: its own loss is about "
            f"{error:.2g}, against {least:.2g} for the best estimate, and its zeros flatter sparse "
            "estimates. Choose a smaller depth, or keep only the deeper groups."
        )
    if not converged:
        doubts.append(
            "A fit did not converge, so the model's estimates may be scored too harshly. Ask for "
            "more draws."
        )
    return doubts
