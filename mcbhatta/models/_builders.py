"""The multinomial and binomial models."""

from typing import Any

import numpy as np
import pymc as pm

from mcbhatta._checks import coin_counts, error_rates, positive_pair, refuse_where
from mcbhatta._errors import InputError
from mcbhatta.adapter.compact import CLASS_DIM
from mcbhatta.models._inputs import (
    JEFFREYS,
    category_prior,
    coin_table,
    confusion_matrix,
    labelled_counts,
    model_coords,
)
from mcbhatta.models._likelihoods import binomial, dirichlet_multinomial, multinomial
from mcbhatta.models._pooling import CLASS_LOG_SD, KAPPA_PRIOR, MEAN_PRIOR, pooling

Rate = float | tuple[int, int]


def dirichlet(counts: Any, *, prior: Any = JEFFREYS) -> pm.Model:
    """p ~ Dirichlet(`prior`), counts ~ Multinomial(p), separately for each group.

    `counts` has categories on its last axis, and may be a DataArray, DataFrame, Series or dict.
    The default prior is Jeffreys'. `mb.exact.dirichlet` solves this model without sampling.
    """
    table = labelled_counts(counts)
    concentration = category_prior(prior, table[table.dims[-1]])
    with pm.Model(coords=model_coords(table)) as model:
        multinomial(pm.Dirichlet("p", concentration, dims=table.dims), table.values, table.dims)
    return model


def noisy_multinomial(counts: Any, confusion: Any, *, prior: Any = JEFFREYS) -> pm.Model:
    """p ~ Dirichlet(`prior`), counts ~ Multinomial(p @ `confusion`), separately for each group.

    ``confusion[i, j]`` is the known probability that category i is reported as j, so its rows sum
    to one. It need not be square.
    """
    table = labelled_counts(counts)
    *groups, category = table.dims
    matrix, truth = confusion_matrix(confusion, table[category])
    impossible = (table.values > 0) & (matrix.sum(0) == 0)
    refuse_where(
        impossible,
        table,
        "counts",
        "the confusion matrix never reports that category. Correct one of them",
    )
    reported = f"reported_{category}"
    coords = model_coords(table) | {str(category): truth.values, reported: table[category].values}
    with pm.Model(coords=coords) as model:
        p = pm.Dirichlet("p", category_prior(prior, truth), dims=table.dims)
        multinomial((p[..., None] * matrix).sum(-2), table.values, (*groups, reported))
    return model


def hierarchical(
    counts: Any,
    *,
    prior: Any = MEAN_PRIOR,
    kappa_prior: tuple[float, float] = KAPPA_PRIOR,
    parent: Any = None,
    collapsed: bool = False,
) -> pm.Model:
    """Groups that share a population mean: p ~ Dirichlet(κμ), counts ~ Multinomial(p).

    μ ~ Dirichlet(`prior`), and κ is log-normal, with `kappa_prior` its median and the standard
    deviation of its logarithm. Every axis of `counts` but the last runs over groups.

    `parent` gives each group's class, as for `mb.fit`. A class then has a mean of its own,
    ``mu_parent`` ~ Dirichlet(``kappa_between``·μ), and a ``kappa_within`` that is log-normal about
    κ with log-sd ½; these take the place of μ and κ for its groups. ``kappa_between`` has the
    same prior as κ.

    With `collapsed`, p is integrated out. The model then has ``alpha`` = κμ + counts in its place,
    which is what `mb.estimate_collapsed` takes.
    """
    table, concentration, (median, log_sd), classes = pooling(counts, prior, kappa_prior, parent)
    category = table.dims[-1]
    with pm.Model(coords=model_coords(table)) as model:
        mu = pm.Dirichlet("mu", concentration, dims=category)
        kappa = pm.LogNormal("kappa", np.log(median), log_sd)
        shared = kappa * mu
        if classes is not None:
            model.add_coord(CLASS_DIM, classes.labels)
            between = pm.LogNormal("kappa_between", np.log(median), log_sd)
            means = pm.Dirichlet("mu_parent", between * mu, dims=(CLASS_DIM, category))
            within = pm.LogNormal("kappa_within", pm.math.log(kappa), CLASS_LOG_SD, dims=CLASS_DIM)
            shared = (within[:, None] * means)[classes.member]
        if collapsed:
            alpha = dirichlet_multinomial(shared, table.values, table.dims)
            pm.Deterministic("alpha", alpha, dims=table.dims)
        else:
            multinomial(pm.Dirichlet("p", shared, dims=table.dims), table.values, table.dims)
    return model


def _calibration(rate: Rate, name: str, prior: tuple[float, float]) -> tuple[float, float] | None:
    """The Beta posterior of an error rate given its calibration counts; None if it is known."""
    if np.ndim(rate) == 0:
        return None
    try:
        if np.shape(rate) != (2,):
            raise InputError("It is neither.")
        errors, tested = coin_counts(*np.asarray(rate))
    except InputError as error:
        raise InputError(
            f"{name} must be a rate, or calibration counts (errors, tested). {error}"
        ) from None
    return prior[0] + float(errors), prior[1] + float(tested - errors)


def noisy_coin(
    successes: Any,
    trials: Any,
    *,
    false_positive: Rate = 0.0,
    false_negative: Rate = 0.0,
    prior: tuple[float, float] = (JEFFREYS, JEFFREYS),
    error_prior: tuple[float, float] = (1.0, 1.0),
) -> pm.Model:
    """p ~ Beta(`prior`), seen through a test that errs.

    A trial is reported as a success with probability p·(1 − `false_negative`) +
    (1 − p)·`false_positive`. Each error rate is either a known number, or calibration counts
    ``(errors, tested)``; it is then learnt, from the prior Beta(`error_prior`). Several coins
    share the error rates, and are otherwise separate.
    """
    successes, total = coin_table(successes, trials)
    given: dict[str, Any] = {"false_positive": false_positive, "false_negative": false_negative}
    start = positive_pair(error_prior, "error_prior")
    learnt = {name: _calibration(rate, name, start) for name, rate in given.items()}
    typical = [
        given[name] if beta is None else beta[0] / sum(beta) for name, beta in learnt.items()
    ]
    error_rates(*typical)
    dims = successes.dims or None
    with pm.Model(coords=model_coords(successes)) as model:
        positive, negative = (
            given[name] if beta is None else pm.Beta(name, *beta) for name, beta in learnt.items()
        )
        p = pm.Beta("p", *positive_pair(prior, "prior"), dims=dims)
        reported = p * (1 - negative) + (1 - p) * positive
        binomial(reported, successes.values, total, dims)
    return model
