"""The sentences in which `compare` says whether the posterior mean is good enough."""

from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import entry_names

Z_95 = 1.96
MORE_DRAWS = "More draws are needed to tell whether the posterior mean is good enough"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _cost(mean: xr.Dataset, among: np.ndarray, name: str) -> str:
    """Of the worst of some vectors."""
    relative, error = mean["relative_regret"].values, mean["relative_regret_mcse"].values
    worst = int(np.argmax(np.where(among, relative, -1)))
    # An exact posterior leaves only rounding error.
    bar = f" (MC error {100 * error.flat[worst]:.1g}%)" if error.flat[worst] > 1e-12 else ""
    vector = entry_names(name, mean["regret"], [worst])[0]
    bound = "at worst " if relative.size > 1 else ""
    return f"{bound}{_percent(relative.flat[worst])}{bar}, for {vector}"


def _not_judged(flagged: np.ndarray, seem_over: np.ndarray, constant: np.ndarray) -> list[str]:
    sentences = []
    if flagged.any():
        sentences.append(
            f"Not judged, because their error bars are unreliable: {flagged.sum()} of "
            f"{flagged.size} vectors, of which {seem_over.sum() or 'none'} would be over the "
            "tolerance."
        )
    if constant.any():
        sentences.append(
            f"Not judged, because every draw is the same: {constant.sum()} of {constant.size} "
            "vectors."
        )
    return sentences


def verdict_attrs(
    mean: xr.Dataset, best_risk: np.ndarray, constant: np.ndarray, name: str, tolerance: float
) -> dict[str, Any]:
    """`mean` is the posterior mean's row of a comparison. The arrays are for each vector."""
    relative, error = mean["relative_regret"].values, mean["relative_regret_mcse"].values
    pooled = float(mean["regret"].sum() / max(best_risk.sum(), 1e-30))
    attrs = {"pooled_relative_regret": pooled}
    if np.isnan(error).any():
        return attrs | {
            "verdict": "Too few draws to tell whether the posterior mean is good enough."
        }
    judged = mean["reliable"].values
    flagged = ~judged & ~constant
    clearly_over = relative - Z_95 * error > tolerance
    over, seem_over = judged & clearly_over, flagged & (relative > tolerance)
    limit, among = f"the {100 * tolerance:g}% tolerance", judged
    if over.any():
        opening, standing = "The posterior mean is not good enough here", f"which is over {limit}"
        among = over
        if relative.size > 1:
            which = "vectors" if judged.all() else "vectors that could be judged"
            standing = f"and by more than {limit} in {over.sum()} of {judged.sum()} {which}"
    elif seem_over.any() or flagged.sum() >= judged.sum():
        opening = "These draws cannot tell whether the posterior mean is good enough"
        standing, among = "but not every error bar is reliable", judged | flagged
    elif (relative + Z_95 * error < tolerance)[judged].all():
        opening, standing = "The posterior mean is good enough here", f"which is within {limit}"
    else:
        opening = MORE_DRAWS
        standing = f"which is too close to {limit}"
    cost = _cost(mean, among, name)
    sentences = [f"{opening}: its risk exceeds the optimum by {cost}, {standing}."]
    if relative.size > 1:
        sentences += _not_judged(flagged, seem_over, constant)
        sentences.append(f"Pooled over all vectors, the excess is {_percent(pooled)}.")
    return attrs | {"verdict": " ".join(sentences)}
