"""Does the prior outweigh the data, and could the fitted model have produced them?

The second question is a posterior predictive check. A *replicate* is a table that is drawn from the
model, given one posterior draw and the groups' real totals. It is kept sparse, as the positions and
the counts of its *filled* cells, those that are not zero.

For each of some posterior draws, the real table and a replicate are measured in two ways: by their
number of filled cells, and by each group's *misfit*, its distance from the counts that the draw
expects. The model fails if the real table stands out from the replicates in either.

Each model has a ``_predictive`` function, which takes a trace and the arguments of the model's
builder. It returns a `Predictive`, from which `criticise` makes the check.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import positive_pair
from mcbhatta.adapter.direct.compact import FACTOR_DIM
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.trace import open_group
from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.models._inputs import (
    JEFFREYS,
    SMALLEST_CONCENTRATION,
    category_prior,
    coin_inputs,
    confusion_matrix,
    count_table,
    factor_inputs,
    hierarchical_inputs,
    reported_chance,
    table_categories,
    table_groups,
    table_rows,
)

# `sparse_rows` breaks this many sticks at once for each row. More would take fewer rounds, and
# waste more on rows that are done early.
_STICKS_PER_ROUND = 64

# One stick costs about as much as this many cells of a dense row.
_STICK_COST = 2

# A factor is in use if it has more than this share of some group's loadings. A lower share would
# also count factors that are only ever part of a blend.
_LEADING_SHARE = 0.7

# Chains differ in the factors that they use. The model is too small if this share of them use all.
_CROWDED_CHAINS_SHARE = 0.5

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

_SHARPER_PRIOR = "Lower prior= (--prior)"
_FACTOR_MODEL = "model='factor' (--model factor)"


class Replicate(NamedTuple):
    """A replicate of the table, and the shares that its posterior draw expects."""

    expected: np.ndarray
    """The shares that counts are held against, ``(class, category)``. Groups that share nothing
    are each a class of their own."""
    member: np.ndarray
    """The class of each group."""
    cells: np.ndarray
    """The positions of the filled cells in the flattened ``(group, category)``."""
    counts: np.ndarray
    """What those cells hold."""


class Predictive(NamedTuple):
    """All that the check of a fitted model needs."""

    table: xr.DataArray
    """The counts, ``(..., category)``."""
    replicate: Callable[[np.ndarray, np.random.Generator], Replicate]
    """Returns a replicate from a random posterior draw, given the total of each group."""
    prior: np.ndarray
    """The prior's worth in counts, for each category."""
    evidence: float
    """The number of counts that this prior stands against."""
    prior_remedy: str
    """What to do if the prior outweighs the data."""
    fit_remedy: str
    """What to do if the model does not fit."""
    crowding: str | None = None
    """A sign that the model is too small, and the remedy."""


# Drawing replicates


def _dense_rows(
    shares: np.ndarray, totals: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the filled cells and counts of multinomial rows, from ``(group, category)`` shares."""
    counts = rng.multinomial(totals, shares / shares.sum(1, keepdims=True)).ravel()
    cells = np.flatnonzero(counts)
    return cells, counts[cells]


def _break_sticks(
    kappa: np.ndarray, totals: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the group and the count of every stick that gets counts.

    `kappa` and `totals` have a value for each group.
    """
    unplaced = totals.copy()
    stick_groups = [np.empty(0, int)]
    stick_counts = [np.empty(0, int)]
    while unplaced.any():
        groups = np.flatnonzero(unplaced)
        # A Beta(1, κ) cut leaves the part exp(−E/κ), where E is standard exponential.
        cuts = rng.standard_exponential((len(groups), _STICKS_PER_ROUND))
        remains = np.exp(-cuts.cumsum(1) / kappa[groups, None])
        # The last length is what the round leaves unbroken. Its counts go on to the next round.
        lengths = -np.diff(remains, prepend=1.0, append=0.0)
        counts = rng.multinomial(unplaced[groups], lengths)
        unplaced[groups] = counts[:, -1]
        rows, sticks = np.nonzero(counts[:, :-1])
        stick_groups.append(groups[rows])
        stick_counts.append(counts[rows, sticks])
    return np.concatenate(stick_groups), np.concatenate(stick_counts)


def sparse_rows(
    kappa: np.ndarray,
    mu: np.ndarray,
    member: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the filled cells and counts of Dirichlet-multinomial rows, without making them dense.

    Shares that are Dirichlet(κμ) are sticks, each a Beta(1, κ) part of what is left, and each given
    to a category drawn from μ (Sethuraman 1994). A row of n counts reaches only about κ·log(n) of
    them, so the cost does not grow with the number of categories.

    `kappa` is ``(class,)`` and `mu` is ``(class, category)``. `member` gives each group's class.
    """
    stick_groups, stick_counts = _break_sticks(kappa[member], totals, rng)
    stick_classes = member[stick_groups]
    categories = mu.shape[1]
    stick_cells = stick_groups * categories
    for i, shares in enumerate(mu):
        sticks = np.flatnonzero(stick_classes == i)
        stick_cells[sticks] += rng.choice(categories, len(sticks), p=shares / shares.sum())
    cells, cell_of_stick = np.unique(stick_cells, return_inverse=True)
    return cells, np.bincount(cell_of_stick, weights=stick_counts, minlength=len(cells))


def _are_sticks_cheaper(kappa: np.ndarray, totals: np.ndarray, categories: int) -> bool:
    """Return whether `sparse_rows` is quicker than dense rows, for groups with these κ."""
    sticks = kappa * (1 + np.log1p(totals)) + _STICKS_PER_ROUND
    return bool(_STICK_COST * sticks.mean() < categories)


def _replicate_from_shares(
    shares: np.ndarray, totals: np.ndarray, rng: np.random.Generator
) -> Replicate:
    """Return a replicate whose groups have the given shares, ``(group, category)``."""
    cells, counts = _dense_rows(shares, totals, rng)
    return Replicate(expected=shares, member=np.arange(len(shares)), cells=cells, counts=counts)


def _replicate_with_new_shares(
    kappa: np.ndarray,
    mu: np.ndarray,
    member: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> Replicate:
    """Return a replicate in which each group's shares are drawn from its class's Dirichlet(κμ).

    The arrays are as for `sparse_rows`.
    """
    if _are_sticks_cheaper(kappa[member], totals, mu.shape[1]):
        cells, counts = sparse_rows(kappa, mu, member, totals, rng)
    else:
        shares = dirichlet_draws((kappa[:, None] * mu)[member], rng)
        cells, counts = _dense_rows(shares, totals, rng)
    return Replicate(expected=mu, member=member, cells=cells, counts=counts)


# Reading the fit


def _posterior_arrays(trace: Any, *names: str) -> dict[str, np.ndarray]:
    """Return the draws of these variables by name, each as ``(chain, draw, ...)``."""
    variables = open_group(trace, "posterior").variables
    return {name: variables[name].transpose("chain", "draw", ...).values for name in names}


def _random_draw(arrays: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the value of each of the `_posterior_arrays` in one draw, chosen at random."""
    sample_shape = next(iter(arrays.values())).shape[:2]
    chain, draw = rng.integers(sample_shape)
    return {name: np.asarray(array[chain, draw], dtype=float) for name, array in arrays.items()}


def _typical_total(table: xr.DataArray) -> float:
    """Return the median total of the groups that have counts, or zero if none has."""
    totals = table.values.sum(-1, dtype=float)
    if not totals.any():
        return 0.0
    return float(np.median(totals[totals > 0]))


# The models


def dirichlet_predictive(trace: Any, counts: Any, prior: Any = JEFFREYS) -> Predictive:
    """Return what the Dirichlet model expects. Its posterior is known, so the trace is not read."""
    table = count_table(counts)
    concentration = category_prior(prior, table_categories(table))
    alpha = table_rows(table) + concentration

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        return _replicate_from_shares(dirichlet_draws(alpha, rng), totals, rng)

    remedy = _SHARPER_PRIOR
    if len(alpha) > 1:
        remedy += f", or let the groups share strength with {_FACTOR_MODEL} or 'hierarchical'"
    return Predictive(
        table=table,
        replicate=replicate,
        prior=concentration,
        evidence=_typical_total(table),
        prior_remedy=remedy,
        fit_remedy=remedy,
    )


def hierarchical_predictive(trace: Any, **arguments: Any) -> Predictive:
    """Return what the hierarchical model expects.

    Its replicates have new groups, since a group's own p would follow its counts, whatever the
    model.
    """
    inputs = hierarchical_inputs(**arguments)
    categories = inputs.table.shape[-1]
    if inputs.classes is None:
        kappa_name = "kappa"
        mu_name = "mu"
        member = np.zeros(inputs.table.size // categories, int)
        class_remedy = "or, if they fall into known classes, name those with parent= (--parent)"
    else:
        kappa_name = "kappa_within"
        mu_name = "mu_parent"
        member = inputs.classes.member.ravel()
        class_remedy = "or try other classes as parent= (--parent)"
    arrays = _posterior_arrays(trace, kappa_name, mu_name)

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        draw = _random_draw(arrays, rng)
        kappa = draw[kappa_name].ravel()
        mu = draw[mu_name].reshape(-1, categories)
        return _replicate_with_new_shares(kappa, mu, member, totals, rng)

    return Predictive(
        table=inputs.table,
        replicate=replicate,
        prior=inputs.prior,
        # The prior is on the population mean, on which the counts of all groups bear.
        evidence=float(inputs.table.values.sum(dtype=float)),
        prior_remedy=f"{_SHARPER_PRIOR}, or leave out categories that are never seen",
        fit_remedy=(
            f"Try {_FACTOR_MODEL}, which learns which groups are alike; {class_remedy}; "
            "check kappa_prior=; and measure the real loss with mb.evaluate"
        ),
    )


def _crowding(theta: np.ndarray, totals: np.ndarray) -> str | None:
    """Return the advice to use more factors, if each of them leads some group.

    `theta` is ``(chain, draw, ..., factor)``, and `totals` is ``(group,)``. It is not enough that
    every factor has some loadings: where groups are all alike, every factor is in every blend, and
    more would add nothing.
    """
    chains, *_, factors = theta.shape
    # The last draw of each chain, for the groups that have counts: ``(chain, group, factor)``.
    loadings = theta[:, -1].reshape(chains, -1, factors)[:, totals > 0]
    groups = loadings.shape[1]
    if not 1 < factors < groups:
        return None

    leads_group = loadings > _LEADING_SHARE * loadings.sum(-1, keepdims=True)
    is_in_use = leads_group.any(1)
    is_chain_crowded = is_in_use.all(1)
    if is_chain_crowded.mean() < _CROWDED_CHAINS_SHARE:
        return None
    return (
        f"All {factors} factors are in use, each as the main one of some group, so more may "
        f"help. Try factors={2 * factors} (--factors)."
    )


def factor_predictive(trace: Any, counts: Any, factors: int | None = None) -> Predictive:
    """Return what the factor model expects. Replicates keep each group's blend, with a new p.

    The number of factors is read from the trace, since a resumed fit need not be given it.
    """
    table, factor_count = factor_inputs(counts, trace["posterior"].sizes[FACTOR_DIM])
    arrays = _posterior_arrays(trace, "theta", "phi")

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        draw = _random_draw(arrays, rng)
        theta = np.maximum(draw["theta"].reshape(-1, factor_count), SMALLEST_CONCENTRATION)
        kappa = theta.sum(1)
        mu = (theta / kappa[:, None]) @ draw["phi"]
        return _replicate_with_new_shares(kappa, mu, np.arange(len(kappa)), totals, rng)

    remedy = "Measure the real loss with mb.evaluate"
    if factor_count == 1:
        remedy += ", and try more factors"
    return Predictive(
        table=table,
        replicate=replicate,
        # The model learns its prior, so there is none that could outweigh the data.
        prior=np.zeros(1),
        evidence=0.0,
        prior_remedy=remedy,
        fit_remedy=remedy,
        crowding=_crowding(arrays["theta"], table.values.sum(-1).ravel()),
    )


def noisy_coin_predictive(
    trace: Any,
    successes: Any,
    trials: Any,
    false_positive: Any = 0.0,
    false_negative: Any = 0.0,
    prior: tuple[float, float] = (JEFFREYS, JEFFREYS),
    error_prior: Any = None,
) -> Predictive:
    """Return what the noisy coin expects, of a table of reported successes and failures."""
    successes, trials = coin_inputs(successes, trials)
    failures = successes.copy(data=trials - successes.values)
    table = xr.concat([successes, failures], "_side").transpose(..., "_side")
    rates = {"false_positive": false_positive, "false_negative": false_negative}
    learnt_rates = [name for name, rate in rates.items() if np.ndim(rate) > 0]
    arrays = _posterior_arrays(trace, "p", *learnt_rates)

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        # The draw of a learnt rate takes the place of its calibration counts.
        draw = rates | _random_draw(arrays, rng)
        chance = reported_chance(draw["p"], draw["false_positive"], draw["false_negative"]).ravel()
        return _replicate_from_shares(np.stack([chance, 1 - chance], axis=1), totals, rng)

    return Predictive(
        table=table,
        replicate=replicate,
        prior=np.array(positive_pair(prior, "prior")),
        evidence=_typical_total(table),
        prior_remedy=_SHARPER_PRIOR,
        fit_remedy=(
            "Check the prior and the error rates: the share of successes should lie between "
            "false_positive and 1 − false_negative"
        ),
    )


def noisy_multinomial_predictive(
    trace: Any, counts: Any, confusion: Any, prior: Any = JEFFREYS
) -> Predictive:
    """Return what the noisy multinomial expects of the reported counts."""
    table = count_table(counts)
    matrix, true_categories = confusion_matrix(confusion, table_categories(table))
    arrays = _posterior_arrays(trace, "p")

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        p = _random_draw(arrays, rng)["p"].reshape(-1, len(matrix))
        return _replicate_from_shares(p @ matrix, totals, rng)

    return Predictive(
        table=table,
        replicate=replicate,
        prior=category_prior(prior, true_categories),
        evidence=_typical_total(table),
        prior_remedy=_SHARPER_PRIOR,
        fit_remedy=(
            "Check the prior and the confusion matrix: no mixture of its rows is near the counts"
        ),
    )


# The check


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
