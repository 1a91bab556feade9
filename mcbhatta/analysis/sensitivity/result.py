"""The result of `mb.sensitivity`, from the draws and the terms of their log density.

The estimate, its error and the mean's share are those of `compare`, with any gradients. Every shift
is a difference between two plain estimates from the same draws, so gradients do not change it.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError, listing
from mcbhatta._progress import progress
from mcbhatta.adapter.labels.labels import Labels
from mcbhatta.adapter.labels.placement import ORIGINAL_SUFFIX
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.adapter.read.log_terms import LogTerms
from mcbhatta.analysis.advice import (
    MOST_NAMED_ENTRIES,
    WITH_GRADIENTS,
    unreported_flags,
    warn_of_problems,
)
from mcbhatta.analysis.compare import flags_of_scores
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import LabelledEstimate, label_estimate
from mcbhatta.analysis.gradients import with_control_variates
from mcbhatta.analysis.results import BYTES_PER_VALUE, DEFAULT_CI_PROB
from mcbhatta.analysis.sensitivity.sources import not_judged_attrs
from mcbhatta.analysis.sensitivity.verdict import verdict
from mcbhatta.core.estimator.posterior import marginals_block
from mcbhatta.core.losses import Loss, find_loss
from mcbhatta.core.mcse.checks import MAX_PARETO_K, MIN_ESS
from mcbhatta.core.mcse.flags import FLAG_TYPE
from mcbhatta.core.mcse.series import MIN_DRAWS
from mcbhatta.core.records import map_arrays
from mcbhatta.core.regret import SMALLEST_RISK, compare_block
from mcbhatta.core.sensitivity.batches import BATCHES
from mcbhatta.core.sensitivity.observations import LeftOut, leave_out
from mcbhatta.core.sensitivity.priors import prior_block
from mcbhatta.core.sensitivity.scatter import RobustRisk, Scatter
from mcbhatta.core.sensitivity.shares import Risk, Share, influence_block, share_of

# The arrays of a block of observations hold about this many values each, which is 16 MB. Larger
# blocks leave the cache, and smaller ones spend more time in Python.
_BLOCK_VALUES = 2_000_000

# Each block reads all the influence series, so with many vectors it has this many observations even
# so. Its arrays are then as large as the series of 640 draws.
_FEWEST_IN_BLOCK = 32

# The influence series are held twice while their blocks are put together.
_COPIES_OF_INFLUENCE = 2

# A log prior whose range is under this varies only by rounding.
_FLAT_RANGE = 1e-9

_OWN_DIMS = ("prior", "observation")


class _Part(NamedTuple):
    """Some variables of the result, with the lines of the warning about them."""

    variables: dict[str, xr.Variable]
    problems: list[str]


def check_enough_draws(draws: Draws) -> None:
    """Refuse draws that are too few for any share to be told from noise."""
    chains, length = draws.shape[:2]
    if length < MIN_DRAWS or chains * length < MIN_ESS:
        raise InputError(
            f"{chains} chain(s) of {length} draws are too few to tell influence from noise. Sample "
            f"at least {MIN_DRAWS} a chain and {MIN_ESS} in all; some thousands are better."
        )


def _without_own_dims(draws: Draws) -> Draws:
    """Return the draws, with another name for any dim or coord that the result needs for itself."""
    source = draws.source
    taken = [name for name in _OWN_DIMS if name in source.dims or name in source.coords]
    new_names: dict[Hashable, str] = {name: f"{name}{ORIGINAL_SUFFIX}" for name in taken}
    source = source.rename(new_names)
    category = new_names.get(draws.labels.category, draws.labels.category)
    return replace(draws, source=source, labels=Labels.of(source, category, draws.sample_dims))


def _with_what_can_be_judged(terms: LogTerms) -> LogTerms:
    """Return the terms without any flat prior, and without a likelihood that has just one term."""
    not_judged = dict(terms.not_judged)
    priors = {}
    for name, log_prior in terms.priors.items():
        if np.ptp(log_prior) > _FLAT_RANGE:
            priors[name] = log_prior
        else:
            not_judged[f"the prior of {name}"] = "it is flat"
    observations = terms.observations
    if len(observations) == 1:
        not_judged["the observations"] = "the likelihood is one joint term"
        observations = []
    return terms._replace(priors=priors, observations=observations, not_judged=not_judged)


# The estimate and the mean


def _estimate_and_mean(draws: Draws, loss: str) -> tuple[LabelledEstimate, _Part]:
    """Return the estimate, and the variables on its interval, its MC error and the mean."""
    labels = draws.labels
    corrected = with_control_variates(draws)
    estimated, scores = run(compare_block, corrected, loss, estimators=["mean"])
    optimum = label_estimate(estimated, corrected, loss)
    marginals = run(marginals_block, draws, prob=DEFAULT_CI_PROB)
    flags = flags_of_scores(scores, optimum)[..., 0]
    variables = {
        "ci_lower": labels.entries(marginals.lower),
        "ci_upper": labels.entries(marginals.upper),
        "mc_share": labels.vectors(estimated.optimism / np.maximum(estimated.risk, SMALLEST_RISK)),
        "mean": labels.entries(scores.estimate[..., 0, :]),
        "mean_share": labels.vectors(scores.relative_regret[..., 0]),
        "mean_share_mcse": labels.vectors(scores.relative_regret_mcse[..., 0]),
        "mean_reliable": labels.vectors(flags == 0),
    }
    return optimum, _Part(variables, _problems(optimum, {"the mean's share in": flags}))


def _problems(optimum: LabelledEstimate, flags: dict[str, np.ndarray]) -> list[str]:
    """Return the warning's lines on flags of the vectors, apart from those of their risks.

    Each key of `flags` is followed by the name of the variable.
    """
    risk = optimum.result["risk"]
    name = optimum.result.attrs["var_name"]
    labelled = {
        f"{subject} {name}": risk.copy(data=unreported_flags(values, optimum.risk_flags))
        for subject, values in flags.items()
    }
    if not labelled:
        return []
    return optimum.diagnosis.describe(labelled)


def _risk_of(optimum: LabelledEstimate) -> Risk:
    """Return the risk with its error, each with the shape of the batch."""
    return Risk(value=optimum.result["risk"].values, mcse=optimum.result["risk_mcse"].values)


# The priors


def _prior_part(
    draws: Draws, priors: dict[str, np.ndarray], optimum: LabelledEstimate, loss: Loss
) -> _Part:
    """Return the variables that have the dim ``prior``."""
    shape = (*draws.shape[2:-1], len(priors))
    # A coin has two categories here.
    shifts = np.empty((*shape, max(draws.shape[-1], 2)))
    shift_errors = np.empty_like(shifts)
    shares = Share(value=np.empty(shape), mcse=np.empty(shape))
    flags = np.empty(shape, FLAG_TYPE)
    for i, log_prior in enumerate(priors.values()):
        effect = run(prior_block, draws, loss.name, log_prior=log_prior)
        shifts[..., i, :] = effect.shift
        shift_errors[..., i, :] = effect.shift_mcse
        shares.value[..., i], shares.mcse[..., i] = share_of(effect.step, _risk_of(optimum), loss)
        entry_flags = optimum.diagnosis.series_flags(effect.shift_stats)
        flags[..., i] = np.bitwise_or.reduce(entry_flags, axis=-1) | optimum.risk_flags

    labels = draws.labels
    variables = {
        "prior_shift": labels.entries(shifts, "prior"),
        "prior_shift_mcse": labels.entries(shift_errors, "prior"),
        "prior_share": labels.vectors(shares.value, "prior"),
        "prior_share_mcse": labels.vectors(shares.mcse, "prior"),
        "prior_reliable": labels.vectors(flags == 0, "prior"),
    }
    flags_by_subject = {
        f"the effect of the prior of {name} on": flags[..., i] for i, name in enumerate(priors)
    }
    # Gradients do nothing for a shift, so they are no remedy here.
    lines = [line.replace(WITH_GRADIENTS, "") for line in _problems(optimum, flags_by_subject)]
    return _Part(variables, lines)


# The observations


def _room_for_observations(count: int, vectors: int, categories: int) -> LeftOut:
    """Return the arrays that the blocks of observations fill."""
    return LeftOut(
        shift=np.empty((count, vectors, categories)),
        shift_mcse=np.empty((count, vectors, categories)),
        share=Share(value=np.empty((count, vectors)), mcse=np.empty((count, vectors))),
        pareto_k=np.empty(count),
        is_trusted=np.empty(count, bool),
    )


def _check_room(draws: Draws, observation_count: int) -> None:
    """Refuse so many pairs of an observation and a vector that their results cannot be held."""
    samples = draws.shape[0] * draws.shape[1]
    vectors = math.prod(draws.shape[2:-1])
    # Each vector has a number for each category, and one more for its loss or its share.
    numbers = vectors * (max(draws.shape[-1], 2) + 1)
    # Each of an observation's numbers comes with its error.
    copies = 2 * observation_count + _COPIES_OF_INFLUENCE * samples
    check_memory(
        BYTES_PER_VALUE * float(numbers) * copies,
        f"Judging {observation_count:,} observations for {vectors:,} vectors",
        "Select fewer vectors with coords= (--select), or average them with mb.aggregate.",
    )


def _sweep_observations(
    draws: Draws, terms: LogTerms, risk: Risk, loss: Loss
) -> tuple[LeftOut, RobustRisk]:
    """Return the effect of each observation, and the robust risk, with one axis of vectors."""
    count = len(terms.observations)
    vectors = risk.value.size
    categories = max(draws.shape[-1], 2)
    effects = _room_for_observations(count, vectors, categories)
    if not count:
        return effects, RobustRisk(*np.full((len(RobustRisk._fields), vectors), np.nan))

    def flattened(array: np.ndarray) -> np.ndarray:
        return array.reshape(vectors, *array.shape[risk.value.ndim :])

    influence = map_arrays(flattened, run(influence_block, draws, loss.name))
    flat_risk = map_arrays(flattened, risk)
    scatter = Scatter(influence, draws.weights)
    values_per_observation = max(influence.series.shape[-1], BATCHES * vectors * categories)
    block_size = max(_BLOCK_VALUES // values_per_observation, _FEWEST_IN_BLOCK)
    done = 0
    with progress("Leaving out observations") as report:
        for block in terms.likelihood_blocks(block_size):
            rows = slice(done, done + len(block))
            of_block = leave_out(block, influence, draws.weights, flat_risk, loss)
            map_arrays(partial(_store, rows), effects, of_block)
            scatter.add(block)
            done = rows.stop
            report(done, count)
    return effects, scatter.robust_risk(loss)


def _store(rows: slice, whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Write `part` into some rows of `whole`, and return that."""
    whole[rows] = part
    return whole


def _observation_problems(names: np.ndarray, effects: LeftOut) -> list[str]:
    """Return the warning's lines on the observations whose weights cannot be trusted."""
    is_unmeasured = np.isnan(effects.share.value[:, 0])
    is_doubtful = ~effects.is_trusted & ~is_unmeasured
    lines = []
    if is_unmeasured.any():
        lines.append(
            f"{listing(names[is_unmeasured], MOST_NAMED_ENTRIES)}: too influential to measure from "
            f"these draws (Pareto k over {MAX_PARETO_K}, or weights that are worth few draws), so "
            "the share is NaN; fit the model again without that observation."
        )
    if is_doubtful.any():
        lines.append(
            f"{listing(names[is_doubtful], MOST_NAMED_ENTRIES)}: the weights that leave it out "
            "are very uneven, so its share may be too low by more than its bar; for the exact "
            "value, fit the model again without it."
        )
    return lines


def _observation_part(
    draws: Draws, terms: LogTerms, optimum: LabelledEstimate, loss: Loss
) -> _Part:
    """Return the variables that have the dim ``observation``, and the robust risk."""
    labels = draws.labels
    batch = draws.shape[2:-1]
    effects, robust_risk = _sweep_observations(draws, terms, _risk_of(optimum), loss)

    def by_vector(array: np.ndarray) -> np.ndarray:
        """Return a view of ``(observation, vector, ...)`` as ``(*batch, observation, ...)``."""
        unflattened = array.reshape(len(array), *batch, *array.shape[2:])
        return np.moveaxis(unflattened, 0, len(batch))

    is_reliable = effects.is_trusted & (optimum.risk_flags == 0)[..., None]
    variables = {
        "observation_shift": labels.entries(by_vector(effects.shift), "observation"),
        "observation_shift_mcse": labels.entries(by_vector(effects.shift_mcse), "observation"),
        "observation_share": labels.vectors(by_vector(effects.share.value), "observation"),
        "observation_share_mcse": labels.vectors(by_vector(effects.share.mcse), "observation"),
        "observation_reliable": labels.vectors(is_reliable, "observation"),
        "pareto_k": xr.Variable("observation", effects.pareto_k),
        "robust_risk": labels.vectors(robust_risk.value.reshape(batch)),
        "robust_risk_mcse": labels.vectors(robust_risk.mcse.reshape(batch)),
        "robust_risk_se": labels.vectors(robust_risk.sampling_error.reshape(batch)),
    }
    return _Part(variables, _observation_problems(np.array(terms.observations), effects))


def sensitivity_result(draws: Draws, terms: LogTerms, loss_name: str) -> xr.Dataset:
    """Return the result with its verdict, and warn of whatever in it cannot be trusted."""
    loss = find_loss(loss_name)
    draws = _without_own_dims(draws)
    terms = _with_what_can_be_judged(terms)
    if terms.observations:
        _check_room(draws, len(terms.observations))

    optimum, mean_part = _estimate_and_mean(draws, loss_name)
    parts = [
        mean_part,
        _prior_part(draws, terms.priors, optimum, loss),
        _observation_part(draws, terms, optimum, loss),
    ]
    variables = {str(name): array.variable for name, array in optimum.result.items()}
    problems = optimum.problems()
    for part in parts:
        variables |= part.variables
        problems += part.problems

    attrs = optimum.result.attrs | not_judged_attrs(terms.not_judged, terms.caveat)
    result = draws.labels.dataset(variables, ci_prob=DEFAULT_CI_PROB, **attrs)
    result = result.assign_coords(
        prior=np.array(list(terms.priors), str), observation=np.array(terms.observations, str)
    )
    result.attrs["verdict"] = verdict(result)
    warn_of_problems(problems)
    return result
