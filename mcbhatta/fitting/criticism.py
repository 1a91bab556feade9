"""Does the prior outweigh the data, and could the fitted model have produced them?

The second question is a posterior predictive check. For each of some posterior draws, the real
table and a replicate from `predictive` are measured in two ways: by their number of filled cells,
and by each group's *misfit*, its distance from the counts that the draw expects. The model fails if
the real table stands out from the replicates in either.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.fitting.predictive import Predictive, Replicate
from mcbhatta.models._inputs import table_groups, table_rows

# There are as many replicates as make this many cells in all, which bounds the check's time.
_REPLICATED_CELLS = 10_000_000

# With fewer replicates than this, the data would too often be the most extreme by chance.
_FEWEST_REPLICATES = 30

# More replicates than this would slow a small fit, and seldom change the answer.
_MOST_REPLICATES = 200

# A check fails if no replicate is as extreme as the data, and these lie this many sd away. Fewer
# would find smaller faults, and raise more false alarms.
_DEVIATIONS = 3

# The sd of a group's misfit is taken to be at least this share of its mean, so that a group whose
# replicates are all alike does not stand out over a trifle.
_LEAST_RELATIVE_SD = 1e-3

# This keeps a divisor above zero where there is no misfit at all.
_TINY = 1e-12


class _Statistic(NamedTuple):
    """One measure of the real table and of its replicates. The first axis runs over replicates."""

    observed: np.ndarray
    replicated: np.ndarray


def _misfit(replicate: Replicate, totals: np.ndarray) -> np.ndarray:
    """Return each group's Freeman-Tukey distance, Σ(√count − √expected)².

    An empty cell adds just what is expected of it, so only the filled cells are visited.
    """
    group_count = len(totals)
    groups, categories = np.divmod(replicate.cells, replicate.expected.shape[1])
    shares = replicate.expected[replicate.member[groups], categories]
    squared_gaps = np.square(np.sqrt(replicate.counts) - np.sqrt(totals[groups] * shares))
    from_filled_cells = np.bincount(groups, weights=squared_gaps, minlength=group_count)

    whole_share = replicate.expected.sum(1)[replicate.member]
    filled_share = np.bincount(groups, weights=shares, minlength=group_count)
    from_empty_cells = totals * np.maximum(whole_share - filled_share, 0)
    return from_filled_cells + from_empty_cells


def _measure(predictive: Predictive, rng: np.random.Generator) -> tuple[_Statistic, _Statistic]:
    """Return the number of filled cells, ``(replicate,)``, and misfit, ``(replicate, group)``."""
    rows = table_rows(predictive.table)
    totals = rows.sum(1)
    cells = np.flatnonzero(rows)
    counts = rows.flat[cells]
    replicates = int(np.clip(_REPLICATED_CELLS // rows.size, _FEWEST_REPLICATES, _MOST_REPLICATES))

    filled = _Statistic(
        observed=np.full(replicates, float(len(cells))), replicated=np.empty(replicates)
    )
    shape = (replicates, len(rows))
    misfit = _Statistic(observed=np.empty(shape), replicated=np.empty(shape))
    for i in range(replicates):
        replicate = predictive.replicate(totals, rng)
        # The real counts are held against the same draw's expected shares.
        observed = replicate._replace(cells=cells, counts=counts)
        filled.replicated[i] = len(replicate.cells)
        misfit.observed[i] = _misfit(observed, totals)
        misfit.replicated[i] = _misfit(replicate, totals)
    return filled, misfit


def _is_clearly_above(higher: np.ndarray, lower: np.ndarray) -> bool:
    """Return whether one value is above the other for every replicate, and by far on average."""
    excess = higher - lower
    return bool(excess.min() > 0 and excess.mean() > _DEVIATIONS * excess.std())


def _filled_cells_failure(filled: _Statistic) -> str | None:
    """Return a clause that says so if the table has too many filled cells, or too few."""
    has_too_many = _is_clearly_above(filled.observed, filled.replicated)
    has_too_few = _is_clearly_above(filled.replicated, filled.observed)
    if not (has_too_many or has_too_few):
        return None
    return (
        f"{filled.observed[0]:,.0f} cells are not zero, where it predicts "
        f"{filled.replicated.mean():,.0f} ± {filled.replicated.std():,.0f}"
    )


def _standardised(statistic: _Statistic) -> _Statistic:
    """Return a statistic ``(replicate, group)`` as z-scores among each group's replicates."""
    mean = statistic.replicated.mean(0)
    typical_size = (statistic.observed.mean(0) + mean) / 2
    sd = np.maximum(statistic.replicated.std(0), _LEAST_RELATIVE_SD * typical_size + _TINY)
    return _Statistic(
        observed=(statistic.observed - mean) / sd, replicated=(statistic.replicated - mean) / sd
    )


def _describe_misfit(subject: str, observed: np.ndarray, replicated: np.ndarray) -> str:
    """Return a clause that compares the misfit of some counts with that of their replicates."""
    times = observed.mean() / max(replicated.mean(), _TINY)
    return f"{subject} are {times:.3g} times as far from what it expects as its own replicates are"


def _misfit_failure(misfit: _Statistic, table: xr.DataArray) -> str | None:
    """Return a clause that says so if the worst group, or else the whole table, fits too badly."""
    # On the cube-root scale such distances are nearly normal, so groups can be compared.
    scaled = _Statistic(observed=np.cbrt(misfit.observed), replicated=np.cbrt(misfit.replicated))
    scores = _standardised(scaled)
    groups = table_groups(table)
    if groups.size > 1 and _is_clearly_above(scores.observed.max(1), scores.replicated.max(1)):
        worst = int(scores.observed.mean(0).argmax())
        name = entry_names("counts", groups, [worst])[0]
        return _describe_misfit(name, misfit.observed[:, worst], misfit.replicated[:, worst])
    if _is_clearly_above(scaled.observed.sum(1), scaled.replicated.sum(1)):
        return _describe_misfit("the counts", misfit.observed.sum(1), misfit.replicated.sum(1))
    return None


def _predictive_failure(predictive: Predictive, rng: np.random.Generator) -> str | None:
    """Return a clause on how the counts differ from their replicates, or None if they do not."""
    filled, misfit = _measure(predictive, rng)
    failure = _filled_cells_failure(filled)
    if failure is not None:
        return failure
    return _misfit_failure(misfit, predictive.table)


def _objection(predictive: Predictive, failure: str | None) -> str | None:
    """Return the message that the prior outweighs the data or that the model fails, if either."""
    prior_weight = float(predictive.prior.sum())
    outweighs_data = 0 < predictive.evidence < prior_weight
    # A vague prior over many categories also outweighs few counts, but harms only if they differ.
    is_strong = predictive.prior.mean() > 1
    if outweighs_data and (failure or is_strong):
        also = f", and the model does not fit them: {failure}" if failure else ""
        return (
            f"The prior outweighs the data: it is worth {prior_weight:,.0f} counts, against "
            f"{predictive.evidence:,.0f} observed{also}. The estimate and its risk mostly "
            f"reflect the prior. {predictive.prior_remedy}."
        )
    if failure:
        return (
            f"The model does not fit the counts: {failure}. The risk holds only if the model does, "
            f"so the real loss may be higher. {predictive.fit_remedy}."
        )
    return None


def criticise(predictive: Predictive, rng: np.random.Generator) -> str | None:
    """Return what a `ModelWarning` should say of a fitted model, or None if it passes."""
    failure = _predictive_failure(predictive, rng)
    objection = _objection(predictive, failure)
    messages = [message for message in (objection, predictive.crowding) if message]
    return " ".join(messages) if messages else None


def _is_bitstring(label: Any) -> bool:
    """Return whether a label is made of bits. Spaces may part a device's registers."""
    return isinstance(label, str) and set(label) <= set("01 ")


def absent_bitstrings(result: xr.Dataset) -> str | None:
    """Return a warning if the categories are some, but not all, of the bitstrings of one length.

    A quantum device lists only the outcomes that it saw, and a fit knows only those listed.
    """
    category_dim = result.attrs.get("category_dim")
    # A coin has no such dim.
    if category_dim not in result.dims:
        return None
    labels = list(result[category_dim].values)
    if len(labels) < 2 or not all(_is_bitstring(label) for label in labels):
        return None
    widths = {len(label.replace(" ", "")) for label in labels}
    if len(widths) > 1:
        return None
    width = widths.pop()
    if len(labels) >= 2**width:
        return None
    return (
        f"The categories are {len(labels):,} of the {2**width:,} bitstrings of length {width}. The "
        "absent ones get no probability at all, and the others too much. If they could have "
        "occurred, give each a count of 0."
    )
