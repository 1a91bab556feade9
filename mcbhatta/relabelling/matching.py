"""Finding each draw's permutation, by alternating between assignments and a reference.

Here the *risk* is the geometric mean, over features, of their mean squared distance from the
reference. For one variable of probability vectors that is the risk under 1−B, up to a constant
factor. Given the reference and the variances, a linear assignment lowers it; given the assignments,
so does the best reference.

The squared distance of features f from a centre c is Σ (f² − 2fc + c²) / variance. Every
permutation has the same sum of the squares, so the assignment only has to maximise the *scores*
Σ fc / variance. The factor c / variance is the reference's *pull*.

The parameters of a nearly empty component are draws from the prior, which say nothing of its place.
So where there are such components, each counts by its *presence*, between zero and one.

The draws are read in *chunks*, each a run of draws from one chain.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mcbhatta.analysis.results import LEAST_DIVISOR
from mcbhatta.core.execution.parallel import in_order
from mcbhatta.relabelling.variables import Reference, SharesView, View

# The values that are read at once. Larger chunks take more memory and fewer calls, and a call to
# Dask costs much more than one to NumPy.
VALUES_PER_CHUNK = 800_000
VALUES_PER_LAZY_CHUNK = 8_000_000

# Starts are tried on about this many values, within these numbers of draws. More draws would judge
# the starts better, and every start has to go through them.
TRIAL_VALUES = 2_000_000
FEWEST_TRIAL_DRAWS = 16
MOST_TRIAL_DRAWS = 200

# This many single draws serve as starts. More would escape more local optima, and take longer.
SINGLE_DRAW_STARTS = 3

# In a start that one view leads, the others' variances are multiplied by this, to nearly mute them.
MUTING_FACTOR = 1e3

# Keeps the scores finite when a start's features are constant.
LEAST_START_VARIANCE = 1e-12

# Log risks are compared to this many decimals, so that rounding does not choose between starts.
LOG_RISK_DECIMALS = 9

# The search stops by itself once the risk no longer falls. This only bounds its time.
MOST_ITERATIONS = 200

# Even an empty component's weight counts as this share of a full one's, so that no place is ever
# without presence.
LEAST_FULLNESS = 1e-3

# A swap nearly ties if it costs under this share of its usual cost. docs/calibration.md measures
# how often overlapping components are then flagged.
NEAR_TIE_SHARE = 0.15

# Each draw is part of the reference, which therefore favours the places that the draw has now. That
# *self-support* is about the draw's weight, for each feature. A swap that costs under this multiple
# of it also nearly ties.
SELF_SUPPORT_FACTOR = 8

# A place is ambiguous if more than this share of the draws nearly tie in it.
MOST_NEAR_TIES = 0.01


class Matching(NamedTuple):
    """The permutations that were found, with the places in their final order."""

    permutations: np.ndarray
    """``(sample, place)``."""
    near_ties: np.ndarray
    """Whether a draw could fill a place with another component as well, ``(sample, place)``."""
    is_ambiguous: np.ndarray
    """Whether each place has many near ties."""
    order_wording: str
    """What the places are ordered by, in words, such as "falling weight"."""
    risks: list[float]
    """The risk after each step."""


class _Chunk(NamedTuple):
    """Some draws, few enough to work on at once."""

    read_features: Callable[[], list[np.ndarray]]
    """Gives each view's features. They are made anew in each step, so that no copy is kept."""
    weights: np.ndarray
    """Of the draws. They sum to one over all chunks."""
    presence: np.ndarray | None
    """``(draw, component)``, or None if all components count in full."""


class _MatchedChunk(NamedTuple):
    """A chunk's permutations, and what it adds to the next reference."""

    permutations: np.ndarray
    scores: np.ndarray
    feature_sums: list[np.ndarray]
    """For each view, ``(place, feature)``."""
    square_sums: list[Any]
    """For each view, ``(feature,)``."""
    place_presence: np.ndarray | None
    """The weighted sum of the presence of what is put in each place, ``(place,)``."""


class _Step(NamedTuple):
    """The outcome of matching all the draws once."""

    permutations: np.ndarray
    """``(draw, place)``."""
    scores: np.ndarray
    """What the assignments maximised, ``(draw, component, place)``."""
    references: list[Reference]
    """For each view, the best for these permutations."""
    risk: float


def assign(scores: np.ndarray) -> np.ndarray:
    """Return each draw's permutation with the largest sum of ``scores[draw, component, place]``."""
    # In most draws no two places prefer the same component, and then each can have its choice.
    permutations = scores.argmax(axis=1)
    components = np.arange(permutations.shape[1])
    has_clash = (np.sort(permutations, axis=1) != components).any(axis=1)
    for draw in np.flatnonzero(has_clash):
        _, permutations[draw] = linear_sum_assignment(scores[draw].T, maximize=True)
    return permutations


def _presence(mixture_weights: np.ndarray) -> np.ndarray:
    """Return how much each component's parameters count, ``(*sample, component)``.

    The usual weight, Σw², is the mean weight of the component that a random observation is from. A
    component counts in full from half of that, and below it by the square of its weight.
    """
    usual_weight = np.square(mixture_weights).sum(axis=-1, keepdims=True)
    fullness = mixture_weights / np.maximum(usual_weight / 2, LEAST_DIVISOR)
    return np.clip(fullness, LEAST_FULLNESS, 1) ** 2


def _match_chunk(
    views: Sequence[View],
    references: Sequence[Reference],
    pulls: Sequence[np.ndarray],
    chunk: _Chunk,
) -> _MatchedChunk:
    """Return the best permutations of a chunk. `pulls` are those of the `references`."""
    weights = chunk.weights
    count = views[0].component_count
    scores = np.zeros((len(weights), count, count))
    flat_features = []
    square_sums = []
    for view, features, reference, pull in zip(
        views, chunk.read_features(), references, pulls, strict=True
    ):
        if chunk.presence is None or isinstance(view, SharesView):
            square_sums.append(view.sum_of_squares(features, weights))
        else:
            presence = chunk.presence[..., None]
            square_sums.append(view.sum_of_squares(features * np.sqrt(presence), weights))
            features = features * presence
            # The term c² of the distance now counts by the presence of the component in that place,
            # so it is no longer the same for every permutation.
            scores -= presence * (reference.centre * pull).sum(axis=1) / 2
        # One product for all draws and components, in the features' own precision.
        flat = features.reshape(-1, features.shape[-1])
        with np.errstate(invalid="ignore"):
            scores += (flat @ pull.T.astype(flat.dtype, copy=False)).reshape(scores.shape)
        if not np.isfinite(scores).all():
            raise view.bad_values_error()
        flat_features.append(flat)
    permutations = assign(scores)

    # This matrix, ``(place, draw × component)``, sums by place without a permuted copy.
    is_placed = permutations.T[..., None] == np.arange(count)
    placing = np.where(is_placed, weights[:, None], 0.0).reshape(count, -1)
    return _MatchedChunk(
        permutations=permutations,
        scores=scores,
        feature_sums=[placing.astype(flat.dtype) @ flat for flat in flat_features],
        square_sums=square_sums,
        place_presence=None if chunk.presence is None else placing @ chunk.presence.ravel(),
    )


def _take_step(
    views: Sequence[View], chunks: Sequence[_Chunk], references: Sequence[Reference], threads: int
) -> _Step:
    """Return the best permutations for these references, and the best references for those."""
    pulls = [reference.pull() for reference in references]
    match_chunk = partial(_match_chunk, views, references, pulls)

    # The sums are as large as a draw, so each chunk's are added as they come.
    permutations = []
    scores = []
    feature_sums = [np.zeros(reference.centre.shape) for reference in references]
    square_sums: list[Any] = [0.0] * len(views)
    presence = np.zeros(views[0].component_count)
    for matched in in_order(match_chunk, chunks, threads):
        permutations.append(matched.permutations)
        scores.append(matched.scores)
        for i in range(len(views)):
            feature_sums[i] += matched.feature_sums[i]
            square_sums[i] += matched.square_sums[i]
        if matched.place_presence is not None:
            presence += matched.place_presence
    if chunks[0].presence is None:
        presence = np.ones_like(presence)

    new_references = [
        view.best_reference(sums, squares, presence)
        for view, sums, squares in zip(views, feature_sums, square_sums, strict=True)
    ]
    variances = np.concatenate([reference.variance for reference in new_references])
    return _Step(
        permutations=np.concatenate(permutations),
        scores=np.concatenate(scores),
        references=new_references,
        risk=float(np.exp(np.log(variances).mean())),
    )


def _is_settled(views: Sequence[View], start: Sequence[Reference], step: _Step) -> bool:
    """Return whether every place is so clearly won that the step's new reference cannot matter.

    That saves the pass which would confirm it. The new pull is a multiple of the old one, which
    changes no winner, plus a remainder. That moves a score by at most its length times the length
    of the features.
    """
    if len(views) > 1:
        return False
    length_bound = views[0].length_bound()
    if length_bound == np.inf:
        return False
    if not np.array_equal(step.scores.argmax(axis=1), step.permutations):
        return False

    old_pull = start[0].pull()
    new_pull = step.references[0].pull()
    multiple = float(np.vdot(old_pull, new_pull) / np.vdot(old_pull, old_pull))
    remainder = np.linalg.norm(new_pull - multiple * old_pull, axis=1)
    ranked_scores = np.sort(step.scores, axis=1)
    lead = ranked_scores[:, -1] - ranked_scores[:, -2]
    # The winner may lose as much as the runner-up gains.
    return bool((multiple * lead > 2 * length_bound * remainder).all())


def _search(
    views: Sequence[View], chunks: Sequence[_Chunk], start: Sequence[Reference], threads: int = 1
) -> tuple[_Step, list[float]]:
    """Return the last step of the search from these references, and the risk after each step."""
    step = _take_step(views, chunks, start, threads)
    risks = [step.risk]
    if _is_settled(views, start, step):
        return step, risks
    for _ in range(MOST_ITERATIONS):
        old_permutations = step.permutations
        step = _take_step(views, chunks, step.references, threads)
        risks.append(step.risk)
        # Exact ties can trade places for ever, at no gain.
        if np.array_equal(old_permutations, step.permutations) or risks[-1] >= risks[-2]:
            break
    return step, risks


def _candidate_starts(features_by_view: list[np.ndarray]) -> Iterator[list[Reference]]:
    """Yield references to start from: some single draws, and then the last with each view leading.

    A mean of draws would blend the components, and a single draw cannot.
    """
    variances = []
    for features in features_by_view:
        variance = max(float(features.var(axis=(0, 1)).mean()), LEAST_START_VARIANCE)
        variances.append(np.full(features.shape[-1], variance))

    def start_at(draw: int, start_variances: list[np.ndarray]) -> list[Reference]:
        return [
            Reference(centre=features[draw], variance=variance)
            for features, variance in zip(features_by_view, start_variances, strict=True)
        ]

    last_draw = len(features_by_view[0]) - 1
    for draw in np.linspace(last_draw, 0, SINGLE_DRAW_STARTS, endpoint=False).astype(int):
        yield start_at(draw, variances)
    if len(variances) == 1:
        return
    for leader in range(len(variances)):
        muted = [variance * MUTING_FACTOR for variance in variances]
        muted[leader] = variances[leader]
        yield start_at(last_draw, muted)


def _values_per_draw(views: Sequence[View], weights: np.ndarray) -> int:
    """Return how many values one draw has in all the views together."""
    return sum(view.values.size for view in views) // weights.size


def _trial_chunk(views: Sequence[View], weights: np.ndarray, presence: np.ndarray | None) -> _Chunk:
    """Return a few draws, evenly spaced by their weights, and set the views' scales from them."""
    affordable = TRIAL_VALUES // _values_per_draw(views, weights)
    count = min(weights.size, int(np.clip(affordable, FEWEST_TRIAL_DRAWS, MOST_TRIAL_DRAWS)))
    samples = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    indices = list(zip(*np.unravel_index(samples, weights.shape), strict=True))

    features = []
    for view in views:
        draws = np.asarray(np.stack([view.values[index] for index in indices]))
        if not np.isfinite(draws).all():
            raise view.bad_values_error()
        view.learn_scale(draws)
        features.append(view.features(draws))
    if presence is not None:
        presence = presence.reshape(weights.size, -1)[samples]
    return _Chunk(
        read_features=lambda: features, weights=np.full(count, 1 / count), presence=presence
    )


def _best_start(views: Sequence[View], trial: _Chunk) -> list[Reference]:
    """Return the references with the least risk that any start leads to on the trial draws."""
    starts = _candidate_starts(trial.read_features())
    last_steps = (_search(views, [trial], start)[0] for start in starts)
    best = min(last_steps, key=lambda step: round(np.log(step.risk), LOG_RISK_DECIMALS))
    return best.references


def _read_features(views: Sequence[View], index: tuple[Any, ...]) -> list[np.ndarray]:
    """Return each view's features for the draws at this index into the sample axes."""
    return [view.features(np.asarray(view.values[index])) for view in views]


def _split_into_chunks(
    views: Sequence[View], weights: np.ndarray, presence: np.ndarray | None, chunk_values: int
) -> list[_Chunk]:
    """Return all the draws in order, as runs within a chain of about `chunk_values` values."""
    length = max(1, chunk_values // _values_per_draw(views, weights))
    chunks = []
    for chain in np.ndindex(weights.shape[:-1]):
        for start in range(0, weights.shape[-1], length):
            index = (*chain, slice(start, start + length))
            chunk = _Chunk(
                read_features=partial(_read_features, views, index),
                weights=weights[index],
                presence=None if presence is None else presence[index],
            )
            chunks.append(chunk)
    return chunks


def _order_of_places(
    views: Sequence[View], step: _Step, weights: np.ndarray, mixture_weights: np.ndarray | None
) -> tuple[np.ndarray, str]:
    """Return the final order of the places, and its wording. `weights` is ``(sample,)``."""
    if mixture_weights is not None:
        by_component = mixture_weights.reshape(len(weights), -1)
        by_place = np.take_along_axis(by_component, step.permutations, axis=1)
        return np.argsort(-weights @ by_place, kind="stable"), "falling weight"
    orderings = [
        view.ordering(reference) for view, reference in zip(views, step.references, strict=True)
    ]
    best = max(orderings, key=lambda ordering: (ordering.priority, ordering.separation))
    return np.argsort(best.sort_key, kind="stable"), best.wording


def _near_ties(step: _Step, weights: np.ndarray) -> np.ndarray:
    """Return whether each place could trade with another at little cost, ``(sample, place)``."""
    # ``moved[n, j, k]`` is the score in place k of the component that draw n has in place j.
    moved = np.take_along_axis(step.scores, step.permutations[..., None], axis=1)
    staying = np.einsum("nkk->nk", moved)
    swap_cost = staying[:, :, None] + staying[:, None] - moved - moved.mT
    usual_cost = np.tensordot(weights, swap_cost, axes=1)

    feature_count = sum(len(reference.variance) for reference in step.references)
    self_support = SELF_SUPPORT_FACTOR * feature_count * np.square(weights).sum()
    is_cheap = swap_cost <= np.maximum(NEAR_TIE_SHARE * usual_cost, self_support)
    is_other_place = ~np.eye(staying.shape[1], dtype=bool)
    return (is_cheap & is_other_place).any(axis=2)


def _ambiguous_places(near_ties: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return whether each place has too many near ties. A single one is never too many."""
    # The bias that ties leave must stay under an error bar, which shrinks with more draws. So does
    # the norm of the weights, which is 1/√n for n equal ones.
    tolerated_share = min(MOST_NEAR_TIES, float(np.linalg.norm(weights)) / 2)
    return (weights @ near_ties > tolerated_share) & (near_ties.sum(axis=0) > 1)


def match(
    views: Sequence[View],
    weights: np.ndarray,
    threads: int,
    mixture_weights: np.ndarray | None = None,
) -> Matching:
    """Return the permutations that bring the components of all the draws into one order.

    `weights` are those of the draws, ``(*sample,)``. `mixture_weights` are those of the components,
    ``(*sample, component)``, and are given only if some components are nearly empty.
    """
    weights = weights / weights.sum()
    presence = None if mixture_weights is None else _presence(mixture_weights)
    chunk_values = VALUES_PER_CHUNK
    if any(hasattr(view.values, "dask") for view in views):
        chunk_values = VALUES_PER_LAZY_CHUNK
        # Dask has its own threads.
        threads = 1

    start = _best_start(views, _trial_chunk(views, weights, presence))
    chunks = _split_into_chunks(views, weights, presence, chunk_values)
    step, risks = _search(views, chunks, start, threads)

    flat_weights = weights.ravel()
    order, wording = _order_of_places(views, step, flat_weights, mixture_weights)
    near_ties = _near_ties(step, flat_weights)[:, order]
    return Matching(
        permutations=step.permutations[:, order],
        near_ties=near_ties,
        is_ambiguous=_ambiguous_places(near_ties, flat_weights),
        order_wording=wording,
        risks=risks,
    )
