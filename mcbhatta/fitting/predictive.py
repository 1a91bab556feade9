"""What each fitted model expects of its counts, for `_criticism` to hold against them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import positive_pair
from mcbhatta.adapter.direct.compact import FACTOR_DIM
from mcbhatta.adapter.read.trace import open_group
from mcbhatta.core.dirichlet import dirichlet_draws
from mcbhatta.fitting import urn
from mcbhatta.models._factor import factor_table
from mcbhatta.models._inputs import (
    JEFFREYS,
    category_prior,
    coin_table,
    confusion_matrix,
    labelled_counts,
)
from mcbhatta.models._pooling import KAPPA_PRIOR, MEAN_PRIOR, pooling

_SHARPER_PRIOR = "Lower prior= (--prior)"
_FACTOR_MODEL = "model='factor' (--model factor)"
# A factor is in use if it has this share of some group's loadings.
_LEADING = 0.7


class Replicate(NamedTuple):
    """Of the table, for one posterior draw."""

    expected: np.ndarray
    """The shares that counts are held against, with a row for each class."""
    member: np.ndarray
    """Each group's row of those."""
    cells: np.ndarray
    counts: np.ndarray
    """The flat positions of the cells that are not zero, and what they hold."""


def _drawn_from(
    shares: np.ndarray, totals: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    counts = rng.multinomial(totals, shares / shares.sum(1, keepdims=True)).ravel()
    cells = np.flatnonzero(counts)
    return cells, counts[cells]


def _multinomial(shares: np.ndarray, totals: np.ndarray, rng: np.random.Generator) -> Replicate:
    return Replicate(shares, np.arange(len(shares)), *_drawn_from(shares, totals, rng))


def _new_groups(
    kappa: np.ndarray,
    mu: np.ndarray,
    member: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> Replicate:
    """With shares that are Dirichlet(κμ) of each group's class."""
    if urn.is_cheaper(kappa[member], totals, mu.shape[1]):
        return Replicate(mu, member, *urn.sparse_rows(kappa, mu, member, totals, rng))
    shares = dirichlet_draws((kappa[:, None] * mu)[member], rng)
    return Replicate(mu, member, *_drawn_from(shares, totals, rng))


class Predictive(NamedTuple):
    table: xr.DataArray
    """The counts, categories last."""
    replicate: Callable[[np.ndarray, np.random.Generator], Replicate]
    """Takes the groups' totals."""
    prior: np.ndarray
    """The prior's worth in counts, for each category."""
    evidence: float
    """The counts that this prior stands against."""
    prior_remedy: str
    fit_remedy: str
    crowding: str | None = None
    """A sign that the model is too small, and the remedy."""


def _draws(trace: Any, *names: str) -> Callable[[np.random.Generator], list[np.ndarray]]:
    variables = open_group(trace, "posterior").variables
    arrays = [variables[name].transpose("chain", "draw", ...).values for name in names]

    def pick(rng: np.random.Generator) -> list[np.ndarray]:
        chain, draw = rng.integers(arrays[0].shape[:2])
        return [np.asarray(array[chain, draw], dtype=float) for array in arrays]

    return pick


def _typical_total(table: xr.DataArray) -> float:
    totals = table.values.sum(-1, dtype=float)
    return float(np.median(totals[totals > 0])) if totals.any() else 0.0


def dirichlet(trace: Any, counts: Any, prior: Any = JEFFREYS) -> Predictive:
    table = labelled_counts(counts)
    concentration = category_prior(prior, table[table.dims[-1]])
    alpha = (table.values + concentration).reshape(-1, table.shape[-1])

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        return _multinomial(dirichlet_draws(alpha, rng), totals, rng)

    pool = f", or let the groups share strength with {_FACTOR_MODEL} or 'hierarchical'"
    remedy = _SHARPER_PRIOR + pool * (len(alpha) > 1)
    return Predictive(table, replicate, concentration, _typical_total(table), remedy, remedy)


def hierarchical(
    trace: Any,
    counts: Any,
    prior: Any = MEAN_PRIOR,
    kappa_prior: tuple[float, float] = KAPPA_PRIOR,
    parent: Any = None,
) -> Predictive:
    """Replicates have new groups: a group's own p would follow its counts, whatever the model."""
    table, concentration, _, classes = pooling(counts, prior, kappa_prior, parent)
    categories = table.shape[-1]
    pick = _draws(trace, *(("kappa", "mu") if classes is None else ("kappa_within", "mu_parent")))
    member = np.zeros(table.size // categories, int) if classes is None else classes.member.ravel()

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        kappa, mu = pick(rng)
        return _new_groups(kappa.ravel(), mu.reshape(-1, categories), member, totals, rng)

    remedy = f"Try {_FACTOR_MODEL}, which learns which groups are alike; " + (
        "or, if they fall into known classes, name those with parent= (--parent)"
        if classes is None
        else "or try other classes as parent= (--parent)"
    )
    return Predictive(
        table,
        replicate,
        concentration,
        float(table.values.sum(dtype=float)),
        f"{_SHARPER_PRIOR}, or leave out categories that are never seen",
        f"{remedy}; check kappa_prior=; and measure the real loss with mb.evaluate",
    )


def _crowding(trace: Any, totals: np.ndarray, factors: int) -> str | None:
    """Where groups are all alike, every factor is in every blend, and more would add nothing."""
    theta = open_group(trace, "posterior").variables["theta"].transpose("chain", "draw", ...).values
    theta = theta[:, -1].reshape(len(theta), -1, factors)[:, totals > 0]
    leads = (theta > _LEADING * theta.sum(-1, keepdims=True)).any(1)
    if not 1 < factors < theta.shape[1] or leads.all(1).mean() < 0.5:
        return None
    return (
        f"All {factors} factors are in use, each as the main one of some group, so more may "
        f"help. Try factors={2 * factors} (--factors)."
    )


def factor(trace: Any, counts: Any, factors: int | None = None) -> Predictive:
    """Replicates keep each group's blend, and draw its p anew."""
    table, factors = factor_table(counts, trace["posterior"].sizes[FACTOR_DIM])
    pick = _draws(trace, "theta", "phi")

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        theta, phi = pick(rng)
        theta = np.maximum(theta.reshape(-1, factors), 1e-100)
        kappa = theta.sum(1)
        return _new_groups(kappa, theta / kappa[:, None] @ phi, np.arange(len(kappa)), totals, rng)

    crowding = _crowding(trace, table.values.sum(-1).ravel(), factors)
    remedy = "Measure the real loss with mb.evaluate"
    remedy += ", and try more factors" if factors == 1 else ""
    return Predictive(table, replicate, np.zeros(1), 0.0, remedy, remedy, crowding)


def noisy_coin(
    trace: Any,
    successes: Any,
    trials: Any,
    prior: tuple[float, float] = (JEFFREYS, JEFFREYS),
    error_prior: Any = None,
    **rates: Any,
) -> Predictive:
    hits, total = coin_table(successes, trials)
    table = xr.concat([hits, hits.copy(data=total - hits.values)], "_side").transpose(..., "_side")
    learnt = [name for name, rate in rates.items() if np.ndim(rate)]
    pick = _draws(trace, "p", *learnt)

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        p, *drawn = pick(rng)
        now = {
            "false_positive": 0,
            "false_negative": 0,
            **rates,
            **dict(zip(learnt, drawn, strict=True)),
        }
        positive = (p * (1 - now["false_negative"]) + (1 - p) * now["false_positive"]).ravel()
        return _multinomial(np.stack([positive, 1 - positive], axis=1), totals, rng)

    return Predictive(
        table,
        replicate,
        np.array(positive_pair(prior, "prior")),
        _typical_total(table),
        _SHARPER_PRIOR,
        "Check the prior and the error rates: the share of successes should lie between "
        "false_positive and 1 − false_negative",
    )


def noisy_multinomial(trace: Any, counts: Any, confusion: Any, prior: Any = JEFFREYS) -> Predictive:
    table = labelled_counts(counts)
    matrix, truth = confusion_matrix(confusion, table[table.dims[-1]])
    pick = _draws(trace, "p")

    def replicate(totals: np.ndarray, rng: np.random.Generator) -> Replicate:
        return _multinomial(pick(rng)[0].reshape(-1, len(matrix)) @ matrix, totals, rng)

    return Predictive(
        table,
        replicate,
        category_prior(prior, truth),
        _typical_total(table),
        _SHARPER_PRIOR,
        "Check the prior and the confusion matrix: no mixture of its rows is near the counts",
    )
