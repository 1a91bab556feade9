"""From the held-out losses of `evaluate` to its result, its verdict and its warnings.

All estimators are scored on the same thinnings of the same groups. So their differences are paired,
and are known far better than the losses themselves. The words *repeat* and *remainder* are defined
in `evaluate`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.analysis.results import Z_95
from mcbhatta.core.losses import LINEAR, SQUARED
from mcbhatta.core.roots import TINY
from mcbhatta.fitting.catalogue import Model
from mcbhatta.models._inputs import table_groups

# One of the user's estimators. It takes the thinned counts, and returns shares of the same shape.
Estimator = Callable[[np.ndarray], Any]

# A Bayes estimate has the name of its loss.
BUILT_IN_ESTIMATORS = ("raw", "mean", LINEAR, SQUARED)

# The remainder cannot serve as the truth once its own error is this share of the least loss. A
# lower share would trust fewer tables, and a higher one would let their zeros sway the ranking.
_SHALLOW_SHARE = 0.25


# A table may have a dim named "model". It goes by this name while the models have that one.
_SPARE_DIM = "_mcbhatta_model"


class Contest(NamedTuple):
    """What one call of `evaluate` compares, and on what."""

    table: xr.DataArray
    """All the counts, before any thinning, as ``(..., category)``."""
    depth: int
    """How many counts each group keeps when it is thinned."""
    is_scored: np.ndarray
    """Whether each group has a remainder, ``(group,)``."""
    loss: str
    models: list[Model]
    user_estimators: dict[str, Estimator]

    @property
    def estimator_names(self) -> list[str]:
        return [*BUILT_IN_ESTIMATORS, *self.user_estimators]


class Repeat(NamedTuple):
    """The scores from one thinning."""

    losses: np.ndarray
    """The held-out losses, ``(model, estimator, scored group)``."""
    stated_risks: np.ndarray
    """The risk that each model states, on average over the scored groups, ``(model,)``."""
    remainder_errors: np.ndarray
    """The approximate loss of the remainder's shares against the truth, ``(scored group,)``."""
    methods: list[str]
    """The method by which each model was fitted."""
    remedies: list[str]
    """What to do about the fits that did not converge."""


# The result


def _standard_error(values: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean of ``(repeat, ..., group)``, as ``(...)``.

    The independent units are the groups, or the repeats if there is only one group.
    """
    has_several_groups = values.shape[-1] > 1
    units = values.mean(0) if has_several_groups else np.moveaxis(values[..., 0], 0, -1)
    unit_count = units.shape[-1]
    if unit_count < 2:
        return np.full(units.shape[:-1], np.nan)
    return units.std(-1, ddof=1) / np.sqrt(unit_count)


def _mean_and_error(name: str, dims: tuple[str, ...], values: np.ndarray) -> dict[str, xr.Variable]:
    """Return the variables `name` and ``name_se``, from values ``(repeat, *dims, group)``."""
    return {
        name: xr.Variable(dims, values.mean((0, -1))),
        f"{name}_se": xr.Variable(dims, _standard_error(values)),
    }


def _loss_variables(contest: Contest, losses: np.ndarray, labels: Labels) -> dict[str, xr.Variable]:
    """Return the result's variables of losses ``(repeat, model, estimator, scored group)``."""
    dims = ("model", "estimator")
    bayes_losses = losses[:, :, BUILT_IN_ESTIMATORS.index(contest.loss)]
    # `bayes_losses` is (repeat, model, scored group), so this is the index of the best model.
    best = bayes_losses.mean((0, 2)).argmin()
    above_bayes = losses - bayes_losses[:, :, None]
    above_best_model = bayes_losses - bayes_losses[:, [best]]

    group_shape = contest.table.shape[:-1]
    _, models, estimators, _ = losses.shape
    group_losses = np.full((*group_shape, models, estimators), np.nan)
    group_losses[contest.is_scored.reshape(group_shape)] = np.moveaxis(losses.mean(0), -1, 0)
    return {
        **_mean_and_error("loss", dims, losses),
        **_mean_and_error("difference", dims, above_bayes),
        **_mean_and_error("model_difference", ("model",), above_best_model),
        "group_loss": labels.vectors(group_losses, *dims),
    }


def score_dataset(
    contest: Contest, repeats: Sequence[Repeat], seed_attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Return the scores of all repeats, with the dim ``model`` even if there is only one."""
    groups = table_groups(contest.table).reset_coords(drop=True)
    if "model" in groups.dims:
        groups = groups.rename({"model": _SPARE_DIM})
    labels = Labels.of(groups, None)

    losses = np.stack([repeat.losses for repeat in repeats])
    stated_risks = np.mean([repeat.stated_risks for repeat in repeats], axis=0)
    remainder_error = np.mean([repeat.remainder_errors for repeat in repeats])
    variables = _loss_variables(contest, losses, labels)
    variables["stated_risk"] = xr.Variable("model", stated_risks)
    variables["remainder_error"] = xr.Variable((), remainder_error)

    model_names = [model.name for model in contest.models]
    attrs = {
        "loss": contest.loss,
        "groups_scored": int(contest.is_scored.sum()),
        "model": ", ".join(model_names),
        "method": ", ".join(repeats[-1].methods),
        "depth": contest.depth,
        "repeats": len(repeats),
        **seed_attrs,
    }
    result = labels.dataset(variables, **attrs)
    return result.assign_coords(model=model_names, estimator=contest.estimator_names)


def without_model_dim(result: xr.Dataset) -> xr.Dataset:
    """Return the scores of a single model, without what compares models."""
    result = result.drop_vars(["model_difference", "model_difference_se"])
    result = result.isel(model=0, drop=True)
    if _SPARE_DIM in result.dims:
        return result.rename({_SPARE_DIM: "model"})
    return result


def best_model(result: xr.Dataset) -> str:
    """Return the name of the model whose Bayes estimate has the least loss."""
    best = result["model_difference"].values.argmin()
    return str(result["model"].values[best])


# The verdict


def _comparison(title: str, scores: xr.Dataset, difference: str) -> str:
    """Return a phrase such as "12.0% ± 1.5% below that of the raw shares".

    `scores` are those of the one estimator that `title` names. `difference` names the variable that
    holds its loss less that of the Bayes estimate, which is the subject of the phrase. The
    percentages are shares of the named estimator's loss.
    """
    their_loss = max(float(scores["loss"]), TINY)
    gain = float(scores[difference]) / their_loss
    error = float(scores[f"{difference}_se"]) / their_loss

    size = f"{100 * abs(gain):.1f}%"
    if not np.isnan(error):
        size += f" ± {100 * error:.1f}%"
    side = "below" if gain >= 0 else "above"
    phrase = f"{size} {side} that of {title}"
    if abs(gain) > Z_95 * error:
        return phrase
    return f"{phrase} (within the noise)"


def _join_phrases(phrases: Sequence[str]) -> str:
    """Return the phrases as "a, b, and c"."""
    *leading, last = phrases
    if not leading:
        return last
    return f"{', '.join(leading)}, and {last}"


def _against_other_models(result: xr.Dataset, loss: str, best: str) -> list[str]:
    """Return a phrase for each other model, on how the best one's Bayes estimate compares."""
    phrases = []
    for name in result["model"].values:
        if name != best:
            scores = result.sel(estimator=loss, model=name)
            phrases.append(_comparison(f"the {name} model", scores, "model_difference"))
    return phrases


def _against_other_estimators(model_scores: xr.Dataset, contest: Contest) -> list[str]:
    """Return a phrase for each estimator that is not Bayes, on how the Bayes estimate compares."""
    titles = {"mean": "the posterior mean", "raw": "the raw shares"}
    for name in contest.user_estimators:
        titles[name] = repr(name)
    return [
        _comparison(title, model_scores.sel(estimator=name), "difference")
        for name, title in titles.items()
    ]


def verdict(result: xr.Dataset, contest: Contest) -> str:
    """Return the scores in words: which model does best, and what its Bayes estimate gains."""
    loss = contest.loss
    best = best_model(result)
    best_scores = result.sel(model=best)

    text = f"At {contest.depth:,} counts a group, "
    leads = _against_other_models(result, loss, best)
    if leads:
        text += f"the {best} model does best: its loss is {_join_phrases(leads)}. Under it, "
    gains = _against_other_estimators(best_scores, contest)
    text += f"the held-out loss of the {loss} estimate is {_join_phrases(gains)}."

    stated_risk = float(best_scores["stated_risk"])
    real_loss = float(best_scores["loss"].sel(estimator=loss))
    text += f" The model states a risk of {stated_risk:.3g}; the loss was {real_loss:.3g}."

    unscored = np.count_nonzero(~contest.is_scored)
    if unscored:
        text += f" {unscored} group(s) with no more than {contest.depth:,} counts were not scored."
    return text


def score_warnings(result: xr.Dataset, repeats: Sequence[Repeat]) -> list[str]:
    """Return the reasons, if any, not to trust the scores."""
    warnings = []
    remainder_error = float(result["remainder_error"])
    least_loss = float(result["loss"].min())
    if remainder_error > _SHALLOW_SHARE * least_loss:
        warnings.append(
            "The remainder is too shallow to serve as the truth: its own loss is about "
            f"{remainder_error:.2g}, against {least_loss:.2g} for the best estimate, and its zeros "
            "flatter sparse estimates. Choose a smaller depth, or keep only the deeper groups."
        )

    remedies = []
    for repeat in repeats:
        remedies.extend(repeat.remedies)
    if remedies:
        distinct_remedies = dict.fromkeys(remedies)
        warnings.append(
            "A fit did not converge, so the model's estimates may be scored too harshly. "
            + " ".join(distinct_remedies)
        )
    return warnings
