"""Maximising the expected fidelity: by a closed form, or by safeguarded Newton steps.

Every point that is evaluated gives an upper bound on the objective. The *gap* is the least bound
seen, less the best value attained, and the search ends when it is small enough. The closed forms
are certified by the same bound. A Newton step is *safeguarded*: it is shortened if it lowers the
objective, and failing that replaced by a *plain* step, which is slow but never does.
`_objective.py` defines the symbols and the other words.
"""

from typing import NamedTuple

import numpy as np

from mcbhatta._progress import progress
from mcbhatta.core.density_matrices import adjoint
from mcbhatta.core.losses import solve_linear, solve_squared
from mcbhatta.quantum._objective import (
    Curvature,
    DiagonalForm,
    Point,
    Problem,
    curvature_at,
    diagonalise_factor,
    diagonalise_state,
    evaluate,
    mean_state,
)

# A bound is a sum over draws and an eigenvalue, each good to about this.
ROUNDING = 1e-14

# Two draws commute if no entry of their commutator exceeds this, which allows only for rounding.
COMMUTATOR_TOLERANCE = 1e-12

# A draw is diagonal if no other entry exceeds this. It is looser, since the basis is computed too.
DIAGONAL_TOLERANCE = 1e-10

# An amplitude of exactly zero could never grow again. The square of this one is lost in rounding.
SMALLEST_AMPLITUDE = 1e-8

# X has length one, so the second-order model says little about a step longer than this.
LONGEST_STEP = 0.5

# The shares of a Newton step that are tried, in turn. Each try costs a pass over the draws.
STEP_SHARES = (1, 0.25)

# After a step this short, the curvature has changed too little to be worth recomputing.
NEGLIGIBLE_STEP = 1e-4

# An iteration has stalled if it leaves more than this share of the gap.
STALLED_SHARE = 0.999

# The search gives up after this many stalls in a row, as when `tol` is below what rounding allows.
MOST_STALLS = 25


class Optimum(NamedTuple):
    """The best state that was found, and how."""

    point: Point
    gap: float
    """No state's value exceeds that of `point` by more."""
    method: str
    """``"iteration"``, or the name of the closed form."""
    iterations: int
    curvature: Curvature
    """Taken at a point of full rank that is as good as the optimum."""


# The closed forms


def _pure_optimum(problem: Problem) -> DiagonalForm:
    """Return the optimum of E[F] for pure draws.

    F is then linear in σ, so the top eigenvector of the mean is best.
    """
    _, eigenvectors = np.linalg.eigh(mean_state(problem))
    return diagonalise_factor(eigenvectors[:, -1:])


def _qubit_optimum(problem: Problem) -> DiagonalForm:
    """Return the optimum of E[F] for one qubit.

    With the Bloch vectors r of ρ and s of σ, 2F = 1 + r·s + √(1−r²)√(1−s²). So the best s is
    E[r]/√(‖E r‖² + (E√(1−r²))²).
    """
    # √(1−r²) = 2|det A|
    mean_mixedness = 2 * problem.mass @ np.abs(np.linalg.det(problem.factors))
    # 2ρ − 1 is the sum of the Pauli matrices, each times its component of r.
    bloch_matrix = 2 * mean_state(problem) - np.eye(2)
    squared_bloch_length = np.square(np.abs(bloch_matrix)).sum() / 2
    normaliser = np.sqrt(squared_bloch_length + mean_mixedness**2)
    return diagonalise_state((np.eye(2) + bloch_matrix / normaliser) / 2)


def _commuting_optimum(problem: Problem) -> DiagonalForm | None:
    """Return the classical estimate in the draws' common eigenbasis, or None if they have none."""
    factors = problem.factors
    # Two draws are enough to rule out most posteriors, at no cost.
    end_factors = factors[[0, -1]]
    first, last = end_factors @ adjoint(end_factors)
    if np.abs(first @ last - last @ first).max() > COMMUTATOR_TOLERANCE:
        return None

    # A random mixture has no accidental degeneracy, so its eigenbasis is the common one.
    coefficients = np.random.default_rng(0).standard_normal(len(factors))
    mixture = np.tensordot(coefficients, factors @ adjoint(factors), 1)
    _, basis = np.linalg.eigh(mixture)
    rotated = adjoint(basis) @ factors
    if np.abs(np.triu(rotated @ adjoint(rotated), 1)).max() > DIAGONAL_TOLERANCE:
        return None

    # The eigenvalues of the draws make one vector, so its roots are (1, category, draw).
    roots = np.linalg.norm(rotated, axis=2).T[None]
    if problem.squared:
        direction = solve_squared((roots * problem.mass) @ roots.mT).direction
    else:
        direction = solve_linear(roots @ problem.mass).direction
    return diagonalise_factor(basis * direction)


def _closed_form(problem: Problem) -> tuple[str, DiagonalForm] | None:
    """Return the name of the closed form that applies and its optimum, or None if none does."""
    _, size, rank = problem.factors.shape
    if problem.squared and rank == 1:
        return "pure", _pure_optimum(problem)
    if problem.squared and size == 2:
        return "qubit", _qubit_optimum(problem)
    optimum = _commuting_optimum(problem)
    if optimum is None:
        return None
    return "commuting", optimum


# The iteration


def interior_point(problem: Problem, basis: np.ndarray, amplitudes: np.ndarray) -> Point:
    """Return the point with this diagonal form, moved just far enough to have full rank."""
    lifted = np.maximum(amplitudes, SMALLEST_AMPLITUDE)
    return evaluate(problem, basis, lifted / np.linalg.norm(lifted))


def _moved_point(problem: Problem, point: Point, factor: np.ndarray) -> Point:
    """Return the point whose X is `factor`, which is given in the eigenbasis of `point`."""
    rotation, amplitudes = diagonalise_factor(factor)
    return interior_point(problem, point.basis @ rotation, amplitudes)


def plain_step(problem: Problem, point: Point) -> Point:
    """Return the point after X ← GX/‖GX‖, which never lowers the objective."""
    return _moved_point(problem, point, point.gradient * point.amplitudes)


def _safeguarded_step(problem: Problem, curvature: Curvature) -> tuple[Point, float]:
    """Return the next point, and the length of the full Newton step.

    If Newton's step lowers the objective, a plain one is taken, and the length is infinite.
    """
    point = curvature.point
    coordinates = curvature.newton_coordinates(problem.mass @ curvature.scores)
    length = float(np.linalg.norm(coordinates))
    step = curvature.factor_step(coordinates)
    for share in STEP_SHARES:
        scale = share * LONGEST_STEP / max(length, LONGEST_STEP)
        trial = _moved_point(problem, point, np.diag(point.amplitudes) + scale * step)
        if trial.value >= point.value - ROUNDING:
            return trial, length
    return plain_step(problem, point), np.inf


def _interior_curvature(problem: Problem, point: Point) -> Curvature:
    """Return the curvature at `point`, or just beside it if it lacks full rank."""
    # Normalising leaves a lifted amplitude a little below the smallest.
    has_full_rank = point.amplitudes.min() > SMALLEST_AMPLITUDE / 2
    if not has_full_rank:
        point = interior_point(problem, point.basis, point.amplitudes)
    return curvature_at(problem, point)


def _is_certified(value: float, bound: float, tol: float) -> bool:
    """Return whether `value` is within `tol` of the upper `bound`, allowing for rounding."""
    return bound - value + ROUNDING <= tol


def _iterate(
    problem: Problem, *, start: Point, candidate: Point, tol: float, max_iterations: int
) -> Optimum:
    """Return the best of the points that steps from `start` reach, and of one `candidate`.

    The candidate is a closed form's answer, or else `start` again. It competes for the best value
    and lends its bound, but no step is taken from it.
    """
    point = start
    best = candidate if candidate.value > start.value else start
    bound = min(start.bound, candidate.bound)
    curvature = None
    step_length = np.inf
    iterations = 0
    stalls = 0

    gap = bound - best.value
    # This is only for the progress bar, whose total must be above zero.
    first_gap = max(gap, 2 * tol)
    with progress("Maximising fidelity") as report:
        while gap + ROUNDING > tol and iterations < max_iterations and stalls < MOST_STALLS:
            curvature = curvature_at(problem, point)
            point, step_length = _safeguarded_step(problem, curvature)
            iterations += 1
            if point.value >= best.value - ROUNDING:
                best = point
            bound = min(bound, point.bound)

            previous_gap = gap
            gap = bound - best.value
            if gap > STALLED_SHARE * previous_gap:
                stalls += 1
            else:
                stalls = 0
            # Progress is counted in the digits of the gap.
            report(np.log(first_gap / max(gap, tol)), np.log(first_gap / tol))

    # The error bars need the curvature at `best`. The last one serves if a tiny step led there.
    if curvature is None or step_length > NEGLIGIBLE_STEP or best is not point:
        curvature = _interior_curvature(problem, best)
    return Optimum(
        point=best,
        gap=max(gap, 0) + ROUNDING,
        method="iteration",
        iterations=iterations,
        curvature=curvature,
    )


def solve(
    problem: Problem, at_mean: Point, *, tol: float, max_iterations: int, fast_paths: bool
) -> Optimum:
    """Return the state with the highest expected fidelity, to within a gap of `tol` if possible.

    `at_mean` is the point at the posterior mean. `fast_paths` allows the closed forms.
    """
    closed_form = _closed_form(problem) if fast_paths else None
    if closed_form is None:
        return _iterate(
            problem, start=at_mean, candidate=at_mean, tol=tol, max_iterations=max_iterations
        )

    method, state = closed_form
    point = evaluate(problem, state.basis, state.amplitudes)
    # The certificate does not rest on the closed form: if it is loose there, iterating tightens it.
    start = point if _is_certified(point.value, point.bound, tol) else at_mean
    optimum = _iterate(
        problem, start=start, candidate=point, tol=tol, max_iterations=max_iterations
    )
    return optimum._replace(method=method)
