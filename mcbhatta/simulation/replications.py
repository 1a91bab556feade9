"""One replication of a study, from its seed to its row of the result.

A replication has two halves. `simulate_data` runs in the main process, since the user's estimators
may not be picklable. `refit_data` runs on a worker. A failure in either is recorded, and does not
stop the study. `tabulate` then scores the replications of a design, and labels them.

The components of a mixture can swap their labels without changing the likelihood. A refit in which
they did has *switched*. Its large loss is no fault of the estimator, so a study says when that
happened.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.analysis.study_scores import NOT_RUN, REPLICATION
from mcbhatta.analysis.switching import reconciling_axes
from mcbhatta.core.losses import Score, find_score, unit
from mcbhatta.core.mcse.checks import GROSS_R_HAT
from mcbhatta.core.replication import Refit, mean_losses, summarise_refit
from mcbhatta.core.roots import BadDraw, as_coins
from mcbhatta.simulation.design import Design, UserEstimator
from mcbhatta.simulation.refit import Recipe, Sampling
from mcbhatta.simulation.simulator import describe_error
from mcbhatta.simulation.truths import Values

MAP = "map"
"""The name of the estimator that takes the posterior's mode."""

# A posterior that is merely unlucky does not miss the truth by this many standard deviations.
FAR_FROM_TRUTH = 4

# Chains that have each settled drift between their halves by no more than this share of what they
# differ from each other. Sticky chains drift more, and their means can mirror each other by chance.
SETTLED_DRIFT = 1 / 3


class Layout(NamedTuple):
    """How the values of the studied variable form probability vectors."""

    shape: tuple[int, ...]
    """The shape of the model's variable."""
    category_axis: int | None
    """None if each value is a coin."""
    normalize: bool

    @property
    def has_coins(self) -> bool:
        return self.category_axis is None

    def as_vectors(self, values: np.ndarray) -> np.ndarray:
        """Return ``(..., entry)`` as ``(..., vector, category)``. Coins get their other side."""
        if self.category_axis is None:
            return as_coins(values[..., None])
        leading_shape = values.shape[:-1]
        shaped = values.reshape(*leading_shape, *self.shape)
        shares = np.moveaxis(shaped, len(leading_shape) + self.category_axis, -1)
        if self.normalize:
            shares = shares / shares.sum(-1, keepdims=True)
        return shares.reshape(*leading_shape, -1, shares.shape[-1])

    def with_batch_axes(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``(..., vector, category)`` as ``(..., *batch, category)``."""
        batch_shape = [size for axis, size in enumerate(self.shape) if axis != self.category_axis]
        return vectors.reshape(*vectors.shape[:-2], *batch_shape, vectors.shape[-1])

    def direction_of(self, value: np.ndarray) -> np.ndarray:
        """Return the roots of one value of the variable, as ``(vector, category)``."""
        shares = self.as_vectors(np.ravel(value).astype(float))
        return unit(np.sqrt(np.maximum(shares, 0)))


def layout_of(design: Design) -> Layout:
    """Return the layout of a design's studied variable."""
    labels = design.trials.labels
    category_axis = None
    if labels.category is not None:
        category_axis = labels.dims.index(labels.category)
    return Layout(
        shape=design.trials.source.shape[2:],
        category_axis=category_axis,
        normalize=design.trials.normalize,
    )


class Protocol(NamedTuple):
    """What is done with every data set."""

    sampling: Sampling
    from_draws: tuple[str, ...]
    """The estimators that come from the draws. The MAP and then the user's follow them."""
    with_map: bool
    losses: tuple[str, ...]
    ci_prob: float

    def scores_for(self, layout: Layout) -> list[Score]:
        """Return the score of each loss, for a variable with this layout."""
        return [find_score(name, layout.has_coins) for name in self.losses]


class Simulated(NamedTuple):
    """What a study keeps of the first half of a replication."""

    seed: int
    truth: np.ndarray | None
    """The roots of the truth, ``(vector, category)``; None if the simulation failed."""
    checksum: int
    """A checksum of the data, which are not kept."""
    errors: list[str]


class Fitted(NamedTuple):
    """What a study keeps of the second half of a replication."""

    refit: Refit | None
    """None if there were no data, or the sampling failed."""
    divergences: int
    errors: list[str]
    switched: bool = False
    """Whether the refit has the components of a mixture in another order."""


class Replication(NamedTuple):
    """Both halves of a replication that has finished."""

    simulated: Simulated
    fitted: Fitted


# Switched labels


def _have_chains_switched(roots: np.ndarray, r_hat: float) -> bool:
    """Return whether the chains of a refit disagree, and a permutation reconciles them.

    `roots` are those of the draws, ``(chain, draw, *batch, category)``.
    """
    chains_disagree = len(roots) >= 2 and r_hat > GROSS_R_HAT
    if not chains_disagree:
        return False
    chain_means = roots.mean(1)
    half = roots.shape[1] // 2
    drifts = (roots[:, :half].mean(1) - roots[:, half:].mean(1)) / 2
    variance_within = np.square(drifts).mean(0).sum()
    variance_between = chain_means.var(0).sum()
    if variance_within > SETTLED_DRIFT**2 * variance_between:
        return False
    return reconciling_axes(chain_means, range(chain_means.ndim - 1)) is not None


def _has_switched_from_truth(roots: np.ndarray, truth: np.ndarray) -> bool:
    """Return whether a chain rules the truth out, and yet finds it in another order.

    `roots` are ``(chain, draw, *batch, category)``, and the roots of the truth lack the first two
    axes. A wrong prior can do the same by chance, so this says something only of a mixture.
    """
    for chain in roots:
        mean = chain.mean(0)
        is_far = np.abs(mean - truth) > FAR_FROM_TRUTH * chain.std(0)
        if not is_far.any():
            continue
        if reconciling_axes(np.stack([truth, mean]), range(truth.ndim)) is not None:
            return True
    return False


def _is_switched(
    draws: np.ndarray, refit: Refit, layout: Layout, mixture_truth: np.ndarray | None
) -> bool:
    """Return whether some chain has its labels in another order than the rest, or the truth.

    `draws` is ``(chain, draw, vector, category)``.
    """
    roots = layout.with_batch_axes(np.sqrt(np.maximum(draws, 0)))
    if _have_chains_switched(roots, refit.r_hat):
        return True
    if mixture_truth is None:
        return False
    return _has_switched_from_truth(roots, layout.with_batch_axes(mixture_truth))


# Running a replication


def simulate_data(
    design: Design, seed: int, user_estimators: Mapping[str, UserEstimator]
) -> tuple[Simulated, Values | None, list[np.ndarray]]:
    """Return what is kept of one simulation, its data, and the directions of the user's estimates.

    The data are None if the simulation failed. Each direction is ``(vector, category)``, and is NaN
    if its estimator failed.
    """
    try:
        true_values, data = design.simulator(seed)
        if not all(np.isfinite(values).all() for values in (true_values | data).values()):
            raise ValueError("the truth or the data are not finite")
    except Exception as error:
        errors = [f"in simulating, {describe_error(error)}"]
        return Simulated(seed=seed, truth=None, checksum=NOT_RUN, errors=errors), None, []
    truth = layout_of(design).direction_of(true_values[design.recipe.var_name])
    user_directions = []
    errors = []
    for name, estimator in user_estimators.items():
        try:
            user_directions.append(design.user_direction(name, estimator, data))
        except Exception as error:
            user_directions.append(np.full_like(truth, np.nan))
            errors.append(f"in {name!r}, {describe_error(error)}")
    checksum = zlib.crc32(b"".join(values.tobytes() for values in data.values()))
    simulated = Simulated(seed=seed, truth=truth, checksum=checksum, errors=errors)
    return simulated, data, user_directions


def refit_data(
    recipe: Recipe,
    layout: Layout,
    protocol: Protocol,
    seed: int,
    data: Values | None,
    user_directions: list[np.ndarray],
    mixture_truth: np.ndarray | None,
) -> Fitted:
    """Return what a study keeps of the refit of one data set. This is what a worker does.

    `mixture_truth` has the roots of the truth, if the model has components. A failure to compile is
    raised, and any other is reported.
    """
    if data is None:
        return Fitted(refit=None, divergences=0, errors=[])
    sampler = recipe.sampler()
    find_mode = recipe.mode_finder() if protocol.with_map else None
    try:
        flat_draws, divergences = sampler(data, seed, protocol.sampling)
    except Exception as error:
        return Fitted(refit=None, divergences=0, errors=[f"in sampling, {describe_error(error)}"])
    draws = layout.as_vectors(flat_draws)
    direction_shape = draws.shape[2:]

    errors = []
    given_directions = user_directions
    if find_mode is not None:
        try:
            map_direction = layout.direction_of(find_mode(data))
        except Exception as error:
            map_direction = np.full(direction_shape, np.nan)
            errors.append(f"in finding the MAP, {describe_error(error)}")
        given_directions = [map_direction, *user_directions]

    scores = protocol.scores_for(layout)
    points = np.reshape(given_directions, (-1, *direction_shape))
    try:
        refit = summarise_refit(draws, protocol.from_draws, points, scores, protocol.ci_prob)
    except BadDraw:
        errors = ["in sampling, a draw was no probability vector"]
        return Fitted(refit=None, divergences=divergences, errors=errors)
    switched = _is_switched(draws, refit, layout, mixture_truth)
    return Fitted(refit=refit, divergences=divergences, errors=errors, switched=switched)


# From replications to a dataset


def _missing_direction(design: Design) -> np.ndarray:
    """Return NaN in the shape of a direction, ``(vector, category)``."""
    shape = design.trials.posterior.shape
    vector_count = int(np.prod(shape[2:-1]))
    # A coin is stored with only one of its two sides.
    category_count = max(shape[-1], 2)
    return np.full((vector_count, category_count), np.nan)


def _missing_refit(missing_direction: np.ndarray, loss_count: int, estimator_count: int) -> Refit:
    """Return a refit that is NaN throughout, to stand for one that failed."""
    return Refit(
        directions=np.array([missing_direction] * estimator_count),
        stated=np.full((loss_count, estimator_count, len(missing_direction)), np.nan),
        lower=missing_direction,
        upper=missing_direction,
        r_hat=np.nan,
        ess=np.nan,
    )


def _regrets(losses: np.ndarray, scores: Sequence[Score], names: Sequence[str]) -> np.ndarray:
    """Return the excess of each loss over its Bayes estimate's, ``(loss, estimator, vector)``."""
    bayes_positions = [names.index(score.bayes) for score in scores]
    bayes_losses = losses[range(len(scores)), bayes_positions]
    # Both losses may be infinite.
    with np.errstate(invalid="ignore"):
        return losses - bayes_losses[:, None]


def _row(
    replication: Replication,
    names: Sequence[str],
    scores: Sequence[Score],
    missing_direction: np.ndarray,
) -> dict[str, Any]:
    """Return one replication's value of each variable of the result.

    `names` are those of all the estimators that were computed.
    """
    simulated, fitted = replication
    truth = simulated.truth
    if truth is None:
        truth = missing_direction
    refit = fitted.refit
    if refit is None:
        refit = _missing_refit(missing_direction, len(scores), len(names))

    has_failed = np.isnan(refit.directions).any((1, 2))
    errors = simulated.errors + fitted.errors
    if has_failed.any() and not errors:
        first_failure = names[int(has_failed.argmax())]
        errors = [f"{first_failure!r} was undefined"]

    # The truth is scored as a posterior with a single draw.
    losses = mean_losses(truth[..., None], refit.directions, scores)
    losses = np.where(has_failed[:, None], np.nan, losses)
    stated_losses = np.where(has_failed[:, None], np.nan, refit.stated)
    return {
        "replication_loss": losses,
        "replication_regret": _regrets(losses, scores, names),
        "replication_stated_loss": stated_losses,
        "replication_stated_regret": _regrets(stated_losses, scores, names),
        "truth": truth**2,
        "estimate": refit.directions**2,
        "ci_lower": refit.lower,
        "ci_upper": refit.upper,
        "failed": has_failed,
        "divergences": fitted.divergences,
        "switched": fitted.switched,
        "r_hat": refit.r_hat,
        "ess": refit.ess,
        "error": "; ".join(errors),
        "seed": simulated.seed,
        "data_checksum": simulated.checksum,
    }


def _labelled_column(name: str, values: np.ndarray, design: Design) -> xr.Variable:
    """Return one variable of all the rows, ``(replication, ...)``, with the result's dims."""
    labels = design.trials.labels
    batch_shape = design.trials.shape[2:-1]
    if name.startswith("replication_"):
        # From (replication, loss, estimator, vector) to (vector, loss, replication, estimator).
        by_vector = values.transpose(3, 1, 0, 2)
        by_batch = by_vector.reshape(*batch_shape, *by_vector.shape[1:])
        return labels.vectors(by_batch, "loss", REPLICATION, "estimator")
    # Any other has the first of these dims or both, and may then have (vector, category).
    study_dims = (REPLICATION, "estimator")
    if values.ndim <= len(study_dims):
        return xr.Variable(study_dims[: values.ndim], values)
    by_vector = np.moveaxis(values, -2, 0)
    by_batch = by_vector.reshape(*batch_shape, *by_vector.shape[1:])
    return labels.entries(by_batch, *study_dims[: values.ndim - 2])


def tabulate(
    design: Design,
    protocol: Protocol,
    user_estimators: Mapping[str, UserEstimator],
    replications: Mapping[int, Replication],
) -> xr.Dataset:
    """Return the variables of a design's replications, which are given by their numbers.

    The result has a dim ``loss``, and all the estimators that were computed.
    """
    names = list(protocol.from_draws)
    if protocol.with_map:
        names.append(MAP)
    names.extend(user_estimators)
    scores = protocol.scores_for(layout_of(design))
    missing_direction = _missing_direction(design)
    numbers = sorted(replications)
    rows = [_row(replications[number], names, scores, missing_direction) for number in numbers]

    variables = {name: xr.Variable((), fact) for name, fact in design.facts.items()}
    for name in rows[0]:
        column = np.array([row[name] for row in rows])
        variables[name] = _labelled_column(name, column, design)
    coords = {"loss": list(protocol.losses), REPLICATION: numbers, "estimator": names}
    return design.trials.labels.dataset(variables).assign_coords(coords)
