"""Does the prior outweigh the data, and could the fitted model have produced them?"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.fitting.predictive import Predictive, Replicate

# Replicates of the table: as many as make this many cells, within these bounds.
_CELLS, _FEWEST, _MOST = 10_000_000, 30, 200
# A check fails if no replicate is as extreme as the data, and these lie this many sd away.
_DEVIATIONS = 3


class _Features(NamedTuple):
    """Of the counts and of their replicate, on the first axis; then a posterior draw."""

    filled: np.ndarray
    """The number of cells that are not zero."""
    misfit: np.ndarray
    """For each group, the Freeman-Tukey distance from the expected counts."""


def _misfit(rows: Replicate, totals: np.ndarray) -> np.ndarray:
    """Σ(√count − √expected)², to which the zero cells add just what is expected of them."""
    groups, categories = np.divmod(rows.cells, rows.expected.shape[1])
    shares = rows.expected[rows.member[groups], categories]
    gaps = np.square(np.sqrt(rows.counts) - np.sqrt(totals[groups] * shares))
    in_zero_cells = rows.expected.sum(1)[rows.member] - np.bincount(groups, shares, len(totals))
    return np.bincount(groups, gaps, len(totals)) + totals * np.maximum(in_zero_cells, 0)


def _features(predictive: Predictive, rng: np.random.Generator) -> _Features:
    counts = predictive.table.values.reshape(-1, predictive.table.shape[-1])
    totals, cells = counts.sum(1), np.flatnonzero(counts)
    replicates = int(np.clip(_CELLS // counts.size, _FEWEST, _MOST))
    filled, misfit = np.empty((2, replicates)), np.empty((2, replicates, len(counts)))
    for i in range(replicates):
        replicate = predictive.replicate(totals, rng)
        observed = replicate._replace(cells=cells, counts=counts.flat[cells])
        for side, rows in enumerate((observed, replicate)):
            filled[side, i], misfit[side, i] = len(rows.cells), _misfit(rows, totals)
    return _Features(filled, misfit)


def _exceeds(observed: np.ndarray, replicated: np.ndarray) -> bool:
    excess = observed - replicated
    return bool(excess.min() > 0 and excess.mean() > _DEVIATIONS * excess.std())


def _failed_check(predictive: Predictive, rng: np.random.Generator) -> str | None:
    """How the counts differ from replicates drawn from the posterior, if they do."""
    filled, misfit = _features(predictive, rng)
    if _exceeds(*filled) or _exceeds(*filled[::-1]):
        return (
            f"{filled[0, 0]:,.0f} cells are not zero, where it predicts {filled[1].mean():,.0f} "
            f"± {filled[1].std():,.0f}"
        )
    # On the cube-root scale such distances are nearly normal, so groups can be compared.
    scaled = np.cbrt(misfit)
    centre, spread = scaled.mean((0, 1)), scaled[1].std(0)
    scores = (scaled - scaled[1].mean(0)) / np.maximum(spread, 1e-3 * centre + 1e-12)
    groups = predictive.table.isel({predictive.table.dims[-1]: 0}, drop=True)
    if groups.size > 1 and _exceeds(*scores.max(2)):
        worst = int(scores[0].mean(0).argmax())
        name, ratio = entry_names("counts", groups, [worst])[0], misfit[:, :, worst]
    elif _exceeds(*scaled.sum(2)):
        name, ratio = "the counts", misfit.sum(2)
    else:
        return None
    times = ratio[0].mean() / max(ratio[1].mean(), 1e-12)
    return f"{name} are {times:.3g} times as far from what it expects as its own replicates are"


def criticise(predictive: Predictive, rng: np.random.Generator) -> str | None:
    """What a `ModelWarning` should say, if anything."""
    return " ".join(filter(None, [_objection(predictive, rng), predictive.crowding])) or None


def _objection(predictive: Predictive, rng: np.random.Generator) -> str | None:
    failure, weight = _failed_check(predictive, rng), float(predictive.prior.sum())
    # A vague prior over many categories also outweighs few counts, but harms only if they differ.
    if 0 < predictive.evidence < weight and (failure or predictive.prior.mean() > 1):
        misfit = f", and the model does not fit them: {failure}" if failure else ""
        return (
            f"The prior outweighs the data: it is worth {weight:,.0f} counts, against "
            f"{predictive.evidence:,.0f} observed{misfit}. The estimate and its risk mostly "
            f"reflect the prior. {predictive.prior_remedy}."
        )
    if failure:
        return (
            f"The model does not fit the counts: {failure}. The risk holds only if the model does, "
            f"so the real loss may be higher. {predictive.fit_remedy}."
        )
    return None


def absent_bitstrings(result: xr.Dataset) -> str | None:
    """A quantum device lists only the outcomes that it saw, and a fit knows only those listed."""
    # A single probability has no such dim.
    dim = result.attrs.get("category_dim")
    labels = list(result[dim].values) if dim in result.dims else []
    if len(labels) < 2 or not all(isinstance(x, str) and set(x) <= set("01 ") for x in labels):
        return None
    widths = {len(label.replace(" ", "")) for label in labels}
    if len(widths) > 1 or len(labels) >= 2 ** (width := widths.pop()):
        return None
    return (
        f"The categories are {len(labels):,} of the {2**width:,} bitstrings of length {width}. The "
        "absent ones get no probability at all, and the others too much. If they could have "
        "occurred, give each a count of 0."
    )
