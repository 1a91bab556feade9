"""Each draw's permutation, by alternating between assignments and a reference.

The risk is the geometric mean, over features, of their mean squared distance from the reference.
For one variable of probability vectors that is the risk under 1−B, up to a constant factor. Given
the reference and the variances, a linear assignment lowers it; given the assignments, so does the
best reference. A permutation holds, for each place, the component of the draw that goes there.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mcbhatta.core.execution.threads import in_order
from mcbhatta.relabelling.views import Real, Shares

_BLOCK_VALUES, _LAZY_BLOCK_VALUES = 800_000, 8_000_000
_TRIAL_VALUES, _FEWEST_TRIAL_DRAWS, _MOST_TRIAL_DRAWS = 2_000_000, 16, 200
_PIVOTS = 3
_MOST_ITERATIONS = 200
# A swap nearly ties if it costs under this share of its usual cost; see docs/relabelling.md.
_NEAR_TIE = 0.15
_SELF_SUPPORT = 8
_MOST_TIES = 0.01

Reference = list[tuple[np.ndarray, np.ndarray]]
"""For each view, ``(component, feature)`` and the variance of each feature."""
Block = Callable[[], list[np.ndarray]]
"""Reads the features of some draws, for each view."""


class Step(NamedTuple):
    permutations: np.ndarray
    scores: np.ndarray
    """``(draw, component, place)``: what the assignments maximised."""
    reference: Reference
    """The best for these permutations."""
    risk: float


class Matching(NamedTuple):
    permutations: np.ndarray
    near_ties: np.ndarray
    """``(draw, place)``."""
    ambiguous: np.ndarray
    """The places with many near ties."""
    order: str
    risks: list[float]


def assign(scores: np.ndarray) -> np.ndarray:
    """The permutation with the largest sum of ``scores[draw, component, place]``."""
    best = scores.argmax(1)
    clashes = (np.sort(best, 1) != np.arange(best.shape[1])).any(1)
    for draw in np.flatnonzero(clashes):
        best[draw] = linear_sum_assignment(scores[draw].T, maximize=True)[1]
    return best


class _Problem(NamedTuple):
    views: Sequence[Real]
    blocks: Sequence[tuple[Block, np.ndarray, np.ndarray | None]]
    """Each with the weights of its draws, which sum to one over all blocks, and any `_presence`."""
    threads: int = 1

    def step(self, reference: Reference) -> Step:
        pulls = [(centre / variance).T for centre, variance in reference]
        places = np.arange(self.views[0].components)

        def run(block: tuple[Block, np.ndarray, np.ndarray | None]) -> tuple[Any, ...]:
            features, weights, presence = block[0](), block[1], block[2]
            scores = np.zeros((len(weights), len(places), len(places)))
            flat, squares = [], []
            for view, term, pull, (centre, _) in zip(
                self.views, features, pulls, reference, strict=True
            ):
                faded = presence is not None and not isinstance(view, Shares)
                if presence is not None and faded:
                    squares.append(view.squares(term * np.sqrt(presence)[..., None], weights))
                    term = term * presence[..., None]
                    scores -= presence[..., None] * (centre * pull.T).sum(1) / 2
                else:
                    squares.append(view.squares(term, weights))
                flat.append(term.reshape(-1, term.shape[-1]))
                with np.errstate(invalid="ignore"):
                    scores += (flat[-1] @ pull.astype(term.dtype, copy=False)).reshape(scores.shape)
                if not np.isfinite(scores).all():
                    raise view.refuse()
            permutations = assign(scores)
            chosen = (permutations.T[..., None] == places) * weights[:, None]
            chosen = chosen.reshape(len(places), -1)
            sums = [chosen.astype(term.dtype) @ term for term in flat]
            present = weights.sum() if presence is None else chosen @ presence.ravel()
            return permutations, scores, present, sums, squares

        parts, present = [], np.zeros(len(places))
        means, squares = [np.zeros(centre.shape) for centre, _ in reference], [0.0] * len(pulls)
        for *part, here, sums, more in in_order(run, self.blocks, self.threads):
            parts.append(part)
            present += here
            squares = [total + term for total, term in zip(squares, more, strict=True)]
            for total, term in zip(means, sums, strict=True):
                total += term
        present = np.ones(len(places)) if self.blocks[0][2] is None else present
        fitted = [view.fit(means[i], squares[i], present) for i, view in enumerate(self.views)]
        risk = np.exp(np.log(np.concatenate([variance for _, variance in fitted])).mean())
        permutations, scores = map(np.concatenate, zip(*parts, strict=True))
        return Step(permutations, scores, fitted, float(risk))

    def is_settled(self, reference: Reference, step: Step) -> bool:
        """Whether every place is so clearly won that the move to `step.reference` cannot matter.

        That saves the pass which would confirm it.
        """
        if len(self.views) > 1 or self.views[0].longest == np.inf:
            return False
        old, new = (centre / variance for centre, variance in (*reference, *step.reference))
        scale = float(np.vdot(old, new) / np.vdot(old, old))
        runner_up, best = np.moveaxis(np.sort(step.scores, 1)[:, -2:], 1, 0)
        reach = 2 * self.views[0].longest * np.linalg.norm(new - scale * old, axis=1)
        won = np.array_equal(step.scores.argmax(1), step.permutations)
        return won and bool((scale * (best - runner_up) > reach).all())

    def solve(self, reference: Reference) -> tuple[Step, list[float]]:
        step = self.step(reference)
        risks = [step.risk]
        for _ in range(0 if self.is_settled(reference, step) else _MOST_ITERATIONS):
            before, step = step.permutations, self.step(step.reference)
            risks.append(step.risk)
            # Exact ties can trade places for ever, at no gain.
            if np.array_equal(before, step.permutations) or risks[-1] >= risks[-2]:
                break
        return step, risks


def _starts(features: list[np.ndarray]) -> Iterator[Reference]:
    """Single draws, which have no labels but their own; and each view in the lead."""
    spreads = [
        np.full(feature.shape[-1], max(float(feature.var((0, 1)).mean()), 1e-12))
        for feature in features
    ]
    for pivot in np.linspace(len(features[0]) - 1, 0, _PIVOTS, endpoint=False).astype(int):
        yield [(feature[pivot], spread) for feature, spread in zip(features, spreads, strict=True)]
    for lead in range(len(features) if len(features) > 1 else 0):
        yield [
            (feature[-1], spread * (1 if i == lead else 1e3))
            for i, (feature, spread) in enumerate(zip(features, spreads, strict=True))
        ]


def _presence(shares: np.ndarray) -> np.ndarray:
    """How much a component's parameters count. An empty one's are draws from the prior."""
    usual = np.square(shares).sum(-1, keepdims=True)
    return np.clip(shares / np.maximum(usual / 2, 1e-300), 1e-3, 1) ** 2


def _start(
    views: Sequence[Real], weights: np.ndarray, size: int, presence: np.ndarray | None
) -> Reference:
    """The best of several starts, tried on a few draws that the weights pick."""
    count = min(
        weights.size, int(np.clip(_TRIAL_VALUES // size, _FEWEST_TRIAL_DRAWS, _MOST_TRIAL_DRAWS))
    )
    picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    places = list(zip(*np.unravel_index(picks, weights.shape), strict=True))
    features = []
    for view in views:
        some = np.asarray(np.stack([view.values[place] for place in places]))
        if not np.isfinite(some).all():
            raise view.refuse()
        view.prepare(some)
        features.append(view.features(some))
    present = None if presence is None else presence.reshape(weights.size, -1)[picks]
    trial = _Problem(views, [(lambda: features, np.full(count, 1 / count), present)])
    steps = (trial.solve(start)[0] for start in _starts(features))
    # Rounding must not choose between starts that end alike.
    return min(steps, key=lambda step: round(np.log(step.risk), 9)).reference


def _near_ties(step: Step, weights: np.ndarray) -> np.ndarray:
    """Whether each place could trade with another at little cost."""
    placed = np.take_along_axis(step.scores, step.permutations[..., None], 1)
    staying = np.einsum("nkk->nk", placed)
    cost = staying[:, :, None] + staying[:, None] - placed - placed.mT
    features = sum(len(variance) for _, variance in step.reference)
    # A draw is part of the reference, which with many features favours the place that it has.
    support = _SELF_SUPPORT * features * np.square(weights).sum()
    near = cost <= np.maximum(_NEAR_TIE * np.tensordot(weights, cost, 1), support)
    return (near & ~np.eye(staying.shape[1], dtype=bool)).any(2)


def match(
    views: Sequence[Real], weights: np.ndarray, threads: int, shares: np.ndarray | None = None
) -> Matching:
    """`weights` has the shape of the sample dims. The draws come back flat.

    `shares` are the components' own weights, if some of them are nearly empty.
    """
    weights, presence = weights / weights.sum(), None if shares is None else _presence(shares)
    size = sum(view.values.size for view in views) // weights.size
    lazy = any(hasattr(view.values, "dask") for view in views)
    length = max(1, (_LAZY_BLOCK_VALUES if lazy else _BLOCK_VALUES) // size)

    def reader(cut: tuple[Any, ...]) -> Block:
        return lambda: [view.features(np.asarray(view.values[cut])) for view in views]

    cuts = [
        (*chain, slice(start, start + length))
        for chain in np.ndindex(weights.shape[:-1])
        for start in range(0, weights.shape[-1], length)
    ]
    blocks = [
        (reader(cut), weights[cut], None if presence is None else presence[cut]) for cut in cuts
    ]
    problem = _Problem(views, blocks, 1 if lazy else threads)
    step, risks = problem.solve(_start(views, weights, size, presence))

    claims = (view.order(*fitted) for view, fitted in zip(views, step.reference, strict=True))
    _, key, wording = max(claims, key=lambda claim: claim[0])
    if shares is not None:
        placed = np.take_along_axis(shares.reshape(weights.size, -1), step.permutations, 1)
        key, wording = -weights.ravel() @ placed, "falling weight"
    order, flat = np.argsort(key, kind="stable"), weights.ravel()
    near = _near_ties(step, flat)[:, order]
    # The bias that ties leave must stay under an error bar, which shrinks with more draws.
    tolerated = min(_MOST_TIES, np.linalg.norm(flat) / 2)
    ambiguous = (flat @ near > tolerated) & (near.sum(0) > 1)
    return Matching(step.permutations[:, order], near, ambiguous, wording, risks)
