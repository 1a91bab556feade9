"""From held-out losses to the result of `evaluate`, and its verdict."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.core.losses import LINEAR, SQUARED

ESTIMATORS = ("raw", "mean", LINEAR, SQUARED)
# The remainder cannot serve as the truth once its own error is this share of the least loss.
_SHALLOW = 0.25
_Z = 1.96


def _standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean of ``(repeat, ..., group)``: over groups, or for one group over repeats."""
    units = values.mean(0) if values.shape[-1] > 1 else np.moveaxis(values[..., 0], 0, -1)
    if units.shape[-1] < 2:
        return np.full(units.shape[:-1], np.nan)
    return units.std(-1, ddof=1) / np.sqrt(units.shape[-1])


def score_variables(
    losses: np.ndarray, loss: str, scored: np.ndarray, labels: Labels
) -> dict[str, xr.Variable]:
    """`losses` is ``(repeat, model, estimator, scored group)``; `scored` is a mask of groups."""
    bayes, both = losses[:, :, ESTIMATORS.index(loss)], ("model", "estimator")
    best = bayes.mean((0, 2)).argmin()
    by_group = np.full((*scored.shape, *losses.shape[1:3]), np.nan)
    by_group[scored] = np.moveaxis(losses.mean(0), -1, 0)
    variables = {}
    for name, dims, values in (
        ("loss", both, losses),
        ("difference", both, losses - bayes[:, :, None]),
        ("model_difference", both[:1], bayes - bayes[:, [best]]),
    ):
        variables[name] = xr.Variable(dims, values.mean((0, -1)))
        variables[f"{name}_se"] = xr.Variable(dims, _standard_error(values))
    return variables | {"group_loss": labels.vectors(by_group, *both)}


def _against(
    title: str, difference: xr.DataArray, error: xr.DataArray, theirs: xr.DataArray
) -> str:
    gain, noise = (float(value / max(float(theirs), 1e-300)) for value in (difference, error))
    size = f"{100 * abs(gain):.1f}%" + ("" if np.isnan(noise) else f" ± {100 * noise:.1f}%")
    unclear = "" if abs(gain) > _Z * noise else " (within the noise)"
    return f"{size} {'below' if gain >= 0 else 'above'} that of {title}{unclear}"


def _joined(parts: Sequence[str]) -> str:
    return ", and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def best_model(result: xr.Dataset) -> str:
    return str(result["model"].values[result["model_difference"].values.argmin()])


def verdict(result: xr.Dataset, loss: str) -> str:
    best, bayes = best_model(result), result.sel(estimator=loss)
    of_best = result.sel(model=best)
    titles = {"mean": "the posterior mean", "raw": "the raw shares"}
    titles |= {name: repr(name) for name in of_best["estimator"].values[len(ESTIMATORS) :].tolist()}
    rows = {title: of_best.sel(estimator=name) for name, title in titles.items()}
    gains = [
        _against(t, row["difference"], row["difference_se"], row["loss"]) for t, row in rows.items()
    ]
    others = {name: bayes.sel(model=name) for name in result["model"].values if name != best}
    leads = [
        _against(
            f"the {name} model", row["model_difference"], row["model_difference_se"], row["loss"]
        )
        for name, row in others.items()
    ]
    opening = f"At {result.attrs['depth']:,} counts a group, "
    if leads:
        opening += f"the {best} model does best: its loss is {_joined(leads)}. Under it, "
    return (
        f"{opening}the held-out loss of the {loss} estimate is {_joined(gains)}. The model states "
        f"a risk of {float(of_best['stated_risk']):.3g}; the loss was "
        f"{float(of_best['loss'].sel(estimator=loss)):.3g}."
    )


def doubts_about(result: xr.Dataset, unconverged: Sequence[str]) -> list[str]:
    """`unconverged` are the remedies for fits that did not converge."""
    doubts = []
    error, least = float(result["remainder_error"]), float(result["loss"].min())
    if error > _SHALLOW * least:
        doubts.append(
            f"The remainder is too shallow to serve as the truth: its own loss is about "
            f"{error:.2g}, against {least:.2g} for the best estimate, and its zeros flatter sparse "
            "estimates. Choose a smaller depth, or keep only the deeper groups."
        )
    if unconverged:
        doubts.append(
            "A fit did not converge, so the model's estimates may be scored too harshly. "
            + " ".join(dict.fromkeys(unconverged))
        )
    return doubts
