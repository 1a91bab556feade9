"""The Bhattacharyya losses and their Bayes estimators. Each loss is one `Loss` record.

The formulas are those of Ferrie and Blume-Kohout, arXiv:1612.07946. Write s = √p for the roots of
a draw and a = √p̂ for the direction of an estimate, so that their overlap is B = s·a. Then:

======  ============  ===========================  ======================
Loss    Moment        Direction a                  Influence of a draw
======  ============  ===========================  ======================
1−B     m = E[s]      m/‖m‖                        (s − Ba) / ‖m‖
1−B²    M = E[s sᵀ]   The top eigenvector of M     (λI − M)⁺ B (s − Ba)
======  ============  ===========================  ======================

Here λ is the top eigenvalue. An influence has two factors. The *residual* is the one that depends
on the draw, and the *response* is the linear map that turns it into a change of the direction.

A draw may also stand for a whole conditional posterior, and then comes with a *spread*. For 1−B
its roots are that posterior's E[√p], and the spread sums to its total variance. For 1−B², that
posterior's E[√p √pᵀ] is s sᵀ + diag(spread).

Throughout, roots and spread are ``(vector, category, sample)``, a direction is
``(vector, category)``, and a number for each draw is ``(vector, sample)``.

To add a loss, subclass `Loss`, write its four abstract methods, and list it in `_LOSS_RECORDS`. It
is then estimated from draws of p. The fast routes, and all that use a spread, know only a
`PaperLoss`. They leave any other to the general route, or refuse it if there are no draws of p.

The last section has the `Score`s, by which any point can be measured against truths.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, final

import numpy as np
from scipy.special import rel_entr

from mcbhatta._checks import choice
from mcbhatta._errors import InputError
from mcbhatta.core.roots import TINY

LINEAR = "1-B"
SQUARED = "1-B^2"

# The least gap between eigenvalues, as a share of λ. It keeps the response finite at an exact tie,
# which `tie_scores` reports.
SMALLEST_GAP = 1e-12


class Solution(NamedTuple):
    """The Bayes estimate of each vector, on the scale of the roots."""

    direction: np.ndarray
    """a, as ``(vector, category)``. The estimate is its square."""
    value: np.ndarray
    """The expected B^power that it attains, which is ‖m‖ or λ, as ``(vector,)``."""
    rivals: np.ndarray
    """The other eigenvectors of M that matter, as ``(vector, category, rival)``, largest last.

    The last axis is empty for a loss that has no eigenproblem, such as 1−B.
    """
    rival_values: np.ndarray
    """Their eigenvalues, as ``(vector, rival)``."""


Response = Callable[[np.ndarray], np.ndarray]
"""Turns residuals, which it may overwrite, into influences. Both are laid out as roots are."""


class JobLike(Protocol):
    """What a loss needs of a `Job`. That class holds a loss, so it cannot be imported here."""

    @property
    def weights(self) -> np.ndarray | None: ...

    @property
    def backend(self) -> Any: ...

    def average(self, series: np.ndarray) -> np.ndarray: ...


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors on the last axis, scaled to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def solve_linear(mean_root: np.ndarray) -> Solution:
    """Return the Bayes estimate for 1−B: √p̂ = E[√p] / ‖E[√p]‖.

    `mean_root` is E[√p], as ``(vector, category)``.
    """
    length = np.linalg.norm(mean_root, axis=-1)
    no_rivals = np.empty((*mean_root.shape, 0))
    return Solution(
        direction=mean_root / length[..., None],
        value=length,
        rivals=no_rivals,
        rival_values=no_rivals[:, 0],
    )


def solve_squared(second_moment: np.ndarray) -> Solution:
    """Return the Bayes estimate for 1−B²: √p̂ is the top eigenvector of E[√p √pᵀ].

    `second_moment` is that matrix, as ``(vector, category, category)``.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(second_moment)
    top_eigenvector = np.abs(eigenvectors[..., -1:])
    # eigh is accurate to 1e-16 of the largest entry. Multiplying by M, a sum of non-negative
    # terms, gives rare categories their relative accuracy back.
    refined = second_moment @ (second_moment @ top_eigenvector)
    return Solution(
        direction=unit(refined[..., 0]),
        value=eigenvalues[:, -1],
        rivals=eigenvectors[..., :-1],
        rival_values=eigenvalues[:, :-1],
    )


def eigenvalue_gaps(value: np.ndarray, rival_values: np.ndarray) -> np.ndarray:
    """Return how far each rival's eigenvalue lies below the top one, as ``(vector, rival)``."""
    return np.maximum(value[:, None] - rival_values, SMALLEST_GAP * value[:, None])


def along_sphere(gradient: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return `gradient` less its part along `direction`. Both are ``(vector, category)``."""
    return gradient - direction * (direction * gradient).sum(1, keepdims=True)


class Loss(ABC):
    """A loss 1 − B^power, with all that is particular to it.

    `moment` and `solve` give its Bayes estimate. `residuals_and_losses` and `response` give the
    series from which the error bars come. The other methods hold for any power.

    Only a `PaperLoss` is ever given a `spread` other than None.
    """

    name: str
    """What users pass as ``loss=``."""
    power: int
    by_eigenvector: bool = False
    """Whether this is 1−B². False does not imply 1−B, unless the loss is a `PaperLoss`."""

    @abstractmethod
    def moment(self, roots: np.ndarray, spread: np.ndarray | None, job: JobLike) -> np.ndarray:
        """Return the posterior mean from which the estimate is solved, with the vectors first.

        It must be a mean over the draws, because a mixture adds up those of its parts.
        """

    @staticmethod
    @abstractmethod
    def solve(moment: np.ndarray, /) -> Solution:
        """Return the Bayes estimate, given the `moment`."""

    @abstractmethod
    def residuals_and_losses(
        self, roots: np.ndarray, spread: np.ndarray | None, direction: np.ndarray, job: JobLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual of each draw, and the loss of the Bayes `direction` against it.

        To save a copy of the draws, the residuals are written over `roots`. `spread` may be
        overwritten too.
        """

    @abstractmethod
    def response(self, moment: np.ndarray, solution: Solution, job: JobLike) -> Response:
        """Return the function that turns residuals into influences."""

    def pull(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return B^(power − 1), which is how strongly each draw pulls the direction toward it."""
        return _plain_overlaps(roots, direction) ** (self.power - 1)

    def of_distance(self, distance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """Return the loss, given `distance` = ‖s − Ba‖² = 1 − B² and `overlap` = B.

        It is formed from the distance, since 1 − B^power would cancel where it is small.
        """
        with np.errstate(divide="ignore"):
            log_overlap = np.log1p(-np.minimum(distance, 1)) / 2
        return -np.expm1(self.power * log_overlap)

    @property
    def scale(self) -> float:
        """The size of this loss against 1 − B², where both are small."""
        return self.power / 2

    def optimism(self, solution: Solution, error: np.ndarray) -> np.ndarray:
        """Return the risk that an `error` in each entry of the direction adds, as ``(vector,)``.

        It is exact to second order for 1−B. For higher powers it is an upper bound, which is tight
        when the risk is small.
        """
        return self.scale * solution.value * np.square(error).sum(-1)

    def curvature(self, solution: Solution, influence: np.ndarray, job: JobLike) -> np.ndarray:
        """Return the regret of a step from the optimum over its squared length, as ``(vector,)``.

        A loss may average it over the directions in which the `influence` points. This default is
        the bound that `optimism` uses.
        """
        return self.scale * solution.value

    def risk_gradient(
        self, roots: np.ndarray, direction: np.ndarray, weighted_pulls: np.ndarray
    ) -> np.ndarray:
        """Return the gradient of a weighted mean loss along the sphere, as ``(vector, category)``.

        The gradient of 1 − B^power is −power·`pull`·s. `weighted_pulls` is each draw's pull times
        weights that sum to one.
        """
        pulled_roots = (roots @ weighted_pulls[..., None])[..., 0]
        return along_sphere(-self.power * pulled_roots, direction)

    def of_draws(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the loss of `direction` against each draw."""
        overlap = _plain_overlaps(roots, direction)
        distance = np.square(roots - direction[..., None] * overlap[..., None, :]).sum(-2)
        return self.of_distance(distance, overlap)

    def of_block(
        self, roots: np.ndarray, direction: np.ndarray, pull: np.ndarray, job: JobLike
    ) -> np.ndarray:
        """Return what `of_draws` does. A loss may use the `pull` and the backend to be faster."""
        return self.of_draws(roots, direction)

    def angle(self, loss: np.ndarray) -> np.ndarray:
        """Return arccos B for values of this loss, in a form that is accurate for small ones."""
        with np.errstate(divide="ignore"):
            log_overlap = np.log1p(-np.minimum(loss, 1)) / self.power
        return np.arcsin(np.sqrt(-np.expm1(2 * log_overlap)))


class PaperLoss(Loss):
    """1−B or 1−B², for which the fast routes and the Dirichlet's exact moments are written.

    Those routes tell the two apart by `by_eigenvector`, so there must be no third subclass. Both
    losses equal `scale`·‖s − `pull`·a‖², which cannot cancel as 1 − B^power would.
    """

    @abstractmethod
    def spread_weights(self, direction: np.ndarray) -> np.ndarray | float:
        """Return what a unit of spread in each category adds to the loss, over `scale`."""

    def of_block(
        self, roots: np.ndarray, direction: np.ndarray, pull: np.ndarray, job: JobLike
    ) -> np.ndarray:
        return self.scale * job.backend.distances(roots, direction, pull)

    def of_draws(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        nearest = direction[..., None] * self.pull(roots, direction)[..., None, :]
        return self.scale * np.square(roots - nearest).sum(-2)

    def of_spread(self, direction: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return what the spread adds to the loss against each draw.

        For 1−B, `spread` may hold just its total, on a category axis of length one.
        """
        weights = np.broadcast_to(self.spread_weights(direction), spread.shape[:2])
        weighted_spread = np.ascontiguousarray(weights)[:, None] @ spread
        return self.scale * weighted_spread[:, 0]

    def spread_gradient(self, direction: np.ndarray, mean_spread: np.ndarray) -> np.ndarray:
        """Return the gradient of the mean `of_spread` along the sphere, ``(vector, category)``."""
        # For 1−B², the spread adds Σ spread·(1 − a²) to the loss. For 1−B, what it adds does not
        # depend on a, and power − 1 is zero.
        return -along_sphere(2 * (self.power - 1) * mean_spread * direction, direction)

    def angle(self, loss: np.ndarray) -> np.ndarray:
        return np.arcsin(np.sqrt(self.scale * loss)) / self.scale


def require_paper_loss(loss: Loss) -> PaperLoss:
    """Return a loss that has exact moments under a Dirichlet, or raise an error if it has none."""
    if not isinstance(loss, PaperLoss):
        raise InputError(
            f"The loss {loss.name!r} has no exact moments under a Dirichlet distribution. Pass an "
            f"array of draws of p, or use {SQUARED!r} or {LINEAR!r}."
        )
    return loss


def _plain_overlaps(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return B = s·a for each draw, with no job, and with any axes in place of the vectors'."""
    return (direction[..., None, :] @ roots)[..., 0, :]


def _overlaps(roots: np.ndarray, direction: np.ndarray, job: JobLike) -> np.ndarray:
    """Return B = s·a for each draw."""
    return job.backend.product(direction[:, None], roots)[:, 0]


@final
class LinearLoss(PaperLoss):
    """The loss 1−B."""

    name = LINEAR
    power = 1

    def moment(self, roots: np.ndarray, spread: np.ndarray | None, job: JobLike) -> np.ndarray:
        """Return m = E[√p]."""
        return job.average(roots)

    solve = staticmethod(solve_linear)

    def residuals_and_losses(
        self, roots: np.ndarray, spread: np.ndarray | None, direction: np.ndarray, job: JobLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return s − Ba and 1 − B."""
        overlap = _overlaps(roots, direction, job)
        distance = job.backend.residuals(roots, direction, overlap, squared=False)
        if spread is not None:
            distance += spread.sum(1)
        return roots, self.of_distance(distance, overlap)

    def response(self, moment: np.ndarray, solution: Solution, job: JobLike) -> Response:
        """Return the division by ‖m‖."""
        factor = 1 / solution.value[:, None, None]
        return lambda residuals: np.multiply(residuals, factor, out=residuals)

    def pull(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return np.ones((*roots.shape[:-2], roots.shape[-1]))

    def of_distance(self, distance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        return distance / (1 + overlap)

    def spread_weights(self, direction: np.ndarray) -> float:
        return 1.0


@final
class SquaredLoss(PaperLoss):
    """The loss 1−B²."""

    name = SQUARED
    power = 2
    by_eigenvector = True

    def moment(self, roots: np.ndarray, spread: np.ndarray | None, job: JobLike) -> np.ndarray:
        """Return M = E[√p √pᵀ]."""
        second_moment = job.backend.gram(roots, job.weights)
        if spread is not None:
            diagonal = np.arange(roots.shape[1])
            second_moment[:, diagonal, diagonal] += job.average(spread)
        return second_moment

    solve = staticmethod(solve_squared)

    def residuals_and_losses(
        self, roots: np.ndarray, spread: np.ndarray | None, direction: np.ndarray, job: JobLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return B(s − Ba) and 1 − B²."""
        overlap = _overlaps(roots, direction, job)
        distance = job.backend.residuals(roots, direction, overlap, squared=True)
        if spread is not None:
            distance += self.of_spread(direction, spread)
            # The residual gains the part of diag(spread)·a that is orthogonal to a.
            spread -= direction[:, None] ** 2 @ spread
            spread *= direction[:, :, None]
            roots += spread
        return roots, self.of_distance(distance, overlap)

    def response(self, moment: np.ndarray, solution: Solution, job: JobLike) -> Response:
        """Return the product with (λI − M)⁺, for vectors that are orthogonal to a.

        The matrix is formed as (I + Σ M v vᵀ/gap)/λ, with a term for each rival v. The factor M
        keeps the rows of rare categories accurate.
        """
        gaps = eigenvalue_gaps(solution.value, solution.rival_values)
        rival_terms = (moment @ solution.rivals / gaps[:, None]) @ solution.rivals.mT
        identity = np.eye(moment.shape[-1])
        pseudo_inverse = (identity + rival_terms) / solution.value[:, None, None]
        return partial(job.backend.transform, pseudo_inverse)

    def curvature(self, solution: Solution, influence: np.ndarray, job: JobLike) -> np.ndarray:
        """Return λ − λ′, averaged over the rivals, of eigenvalues λ′, as the influence varies."""
        rivals = solution.rivals
        _, category_count, rival_count = rivals.shape
        # The two branches agree. With many rivals, one Gram matrix is the cheaper way.
        if 2 * rival_count >= category_count:
            moment = job.backend.gram(influence, job.weights)
            variance_along_rivals = (rivals * (moment @ rivals)).sum(1)
            total_variance = np.einsum("bkk->b", moment)
        else:
            variance_along_rivals = job.average(np.square(rivals.mT @ influence))
            total_variance = job.average(np.einsum("bkn,bkn->bn", influence, influence))
        weighted_values = (solution.rival_values * variance_along_rivals).sum(1)
        return solution.value - weighted_values / np.maximum(total_variance, TINY)

    def pull(self, roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return _plain_overlaps(roots, direction)

    def of_distance(self, distance: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        return distance

    def spread_weights(self, direction: np.ndarray) -> np.ndarray:
        return 1 - direction**2


# In the order in which messages and results list them.
_LOSS_RECORDS = (
    SquaredLoss(),
    LinearLoss(),
)

LOSSES: tuple[Any, ...] = tuple(loss.name for loss in _LOSS_RECORDS)
"""The names of the losses."""


def check_loss(name: str) -> str:
    """Return the name of a loss, or raise an error that lists the known ones."""
    return choice(name, "loss", LOSSES)


def find_loss(name: str) -> Loss:
    """Return the record of the loss with this name."""
    return _LOSS_RECORDS[LOSSES.index(check_loss(name))]


# --- Scores: the Bhattacharyya losses, and two familiar ones ---
# Those two are the squared error and the Kullback-Leibler divergence. The posterior mean is the
# Bayes estimate for both, so they need no `Loss` record.


class Score(NamedTuple):
    """A loss by which a point is scored against truths."""

    bayes: str
    """The name of the estimator whose posterior expected loss is the least."""
    of_draws: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """As `Loss.of_draws`: it takes the roots of the truths, and those of the point."""


def _squared_error(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return Σ(p − q)² for each truth p and the point q."""
    point = np.square(direction)[..., None]
    return np.square(np.square(roots) - point).sum(-2)


def _squared_error_of_coin(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the squared error of a single probability, which is stored with two sides."""
    return _squared_error(roots, direction) / 2


def _kl_divergence(roots: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return Σ p log(p/q) for each truth p and the point q."""
    point = np.square(direction)[..., None]
    divergence = rel_entr(np.square(roots), point).sum(-2)
    # Rounding can take it below zero.
    return np.maximum(divergence, 0)


def find_score(name: str, coins: bool) -> Score:
    """Return the score with this name. `coins` says that the vectors are single probabilities."""
    scores = {loss: Score(bayes=loss, of_draws=find_loss(loss).of_draws) for loss in LOSSES}
    squared_error = _squared_error_of_coin if coins else _squared_error
    scores["squared"] = Score(bayes="mean", of_draws=squared_error)
    scores["KL"] = Score(bayes="mean", of_draws=_kl_divergence)
    return scores[choice(name, "loss", scores)]
