"""A lower confidence bound for the fidelity with a pure target, which uses no prior.

docs/method.md derives it. Each cell gets a *score* x, fixed before the counts n are seen. With the
shots N of each group, Markov's inequality says that, except with the chance α,

    Σ n·x − log(1/α) ≤ Σ N·log E[eˣ] ≤ Σ N·E[eˣ − 1].

The left side is the *evidence*, and the right side is linear in the state. So the inequality leaves
a half-space of states, tr(ρH) ≥ 0, whose *normal* is H. In it, the value of an observable G is at
least the lowest eigenvalue of G − λH, for any λ ≥ 0. The chance α is the *level*, and one choice
of scores is a *test*. `design.py` and `criticism.py` define the other words.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaincinv

from mcbhatta.core.density_matrices import adjoint, ket_projector
from mcbhatta.core.roots import TINY
from mcbhatta.quantum.tomography.criticism import least_squares
from mcbhatta.quantum.tomography.design import Design, misreadings


class _Tuning(NamedTuple):
    """One test, whose scores suit states of a certain infidelity."""

    infidelity: float
    level_share: float
    """The part of the level α that this test spends."""


# The tests are tuned before the counts are seen: one to mediocre states, and one to good ones. More
# would suit more states, but leave less of the level for each.
TUNINGS = (
    _Tuning(infidelity=0.25, level_share=0.7),
    _Tuning(infidelity=0.02, level_share=0.3),
)

# The share of the level that is spent on learnt readout errors. More would narrow their box, and
# leave less for the counts.
READOUT_SHARE = 0.4

# Numbers of order one that differ by less than this differ only by rounding.
ROUNDING = 1e-9

# Where log λ is searched for, and how closely. Any λ gives a true bound, so these affect only how
# tight it is.
LOG_MULTIPLIER_RANGE = (-8, 4)
LOG_MULTIPLIER_TOLERANCE = 1e-9


# What a separable state can reach


def _prime_factors(number: int) -> list[int]:
    """Return the prime factors of a number, each as often as it divides it."""
    primes = []
    remainder = number
    for divisor in range(2, number + 1):
        while remainder % divisor == 0:
            primes.append(divisor)
            remainder //= divisor
    return primes


def _cuts(ket: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the ket as a matrix ``(one side, other side)``, for each way to cut its system in two.

    A dimension that is no power of one prime splits into parts in several orders, and all count.
    """
    for shape in set(itertools.permutations(_prime_factors(len(ket)))):
        for n_parts in range(1, len(shape) // 2 + 1):
            for side in itertools.combinations(range(len(shape)), n_parts):
                tensor = np.moveaxis(ket.reshape(shape), side, range(n_parts))
                yield tensor.reshape(math.prod(tensor.shape[:n_parts]), -1)


def separable_fidelity(ket: np.ndarray) -> float:
    """Return the highest fidelity with `ket` of a mixture of products, each across some cut.

    That is the largest squared Schmidt coefficient. A prime dimension has no cut, and gives 1.
    """
    squared_coefficients = [np.linalg.norm(matrix, 2) ** 2 for matrix in _cuts(ket)]
    return min(float(max(squared_coefficients, default=1)), 1.0)


# Which counts and readouts are used


def usable_fractions(design: Design, sources: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Return the fraction of each cell's count to use, if Pauli expectations may share their shots.

    `sources` is ``(setting, operator)``, and each operator has two cells. Operators that say
    nothing of the target get none. If the rest take fractions that sum to at most one for every
    shot, Hölder's inequality bounds them as if they were independent.
    """
    shares = design.shares(ket_projector(ket)[None])[0]
    target_expectations = shares[::2] - shares[1::2]
    is_informative = np.abs(target_expectations) > ROUNDING
    operators_per_setting = np.count_nonzero(sources & is_informative, axis=1)
    # Each operator is taken to come from the most crowded setting that could have given it.
    n_sharing = np.where(sources, operators_per_setting[:, None], 0).max(0)
    fractions = np.where(is_informative, 1 / np.maximum(n_sharing, 1), 0.0)
    return np.repeat(fractions, 2)


def _calibrated_designs(design: Design, level: float) -> tuple[Design, list[Design]]:
    """Return the design at the calibration's own error rates, and at the corners of a box of rates.

    The box is made of Clopper-Pearson intervals, and misses the truth with at most this `level`.
    Its corners stand for all of it: for whole measurements G − λH is linear in each rate, and a
    lowest eigenvalue is concave, so it is least at a corner.
    """
    misread = misreadings(design.calibration)
    shots = design.calibration.sum(2)
    tail = level / (2 * misread.size)
    lowest = betaincinv(np.maximum(misread, 1), shots - misread + 1, tail)
    lowest = np.where(misread > 0, lowest, 0)
    highest = betaincinv(misread + 1, shots - misread, 1 - tail)

    intervals = zip(lowest.ravel(), highest.ravel(), strict=True)
    corners = [
        design.with_errors(np.reshape(rates, misread.shape))
        for rates in itertools.product(*intervals)
    ]
    return design.with_errors(misread / shots), corners


class _Pool(NamedTuple):
    """The groups that the bound uses. The effects of each add up to a multiple of one matrix S.

    A cell's share is then tr(ρE)/(multiple · tr ρS). All have the same denominator tr ρS, so it can
    be multiplied out, which leaves an inequality that is linear in ρ. For whole measurements, such
    as Pauli settings, S is the identity.
    """

    design: Design
    """With no counts in any other group."""
    readouts: list[Design]
    """The designs that may be the true one. The bound is that of the worst."""
    multiples: np.ndarray
    """The multiple of each cell's group, ``(cell,)``."""
    in_first_group: np.ndarray
    """A mask of the cells of the pool's first group, from which S is summed."""

    def effect_sum(self, design: Design) -> np.ndarray:
        """Return S, ``(d, d)``, under the readout of `design`."""
        return design.operator(self.in_first_group / self.multiples)


def _largest_pool(design: Design, readouts: list[Design]) -> _Pool:
    """Return the pool of groups that has the most shots."""
    n_groups = len(design.starts) - 1
    group_of_cell = np.repeat(np.arange(n_groups), np.diff(design.starts))
    effect_sums = np.array(
        [design.operator((group_of_cell == group).astype(float)) for group in range(n_groups)]
    )
    multiples = np.einsum("gii->g", effect_sums).real / design.size
    effect_sums /= multiples[:, None, None]

    def cells_summing_to(effect_sum: np.ndarray) -> np.ndarray:
        distances = np.abs(effect_sums - effect_sum).max((1, 2))
        return distances[group_of_cell] < ROUNDING

    in_pool = max(map(cells_summing_to, effect_sums), key=lambda cells: design.counts @ cells)
    first_group = group_of_cell[in_pool][0]
    return _Pool(
        design=design._replace(counts=np.where(in_pool, design.counts, 0.0)),
        readouts=readouts,
        multiples=multiples[group_of_cell],
        in_first_group=group_of_cell == first_group,
    )


# The bound


def _tuned_coefficients(
    pool: _Pool, projector: np.ndarray, observable: np.ndarray, infidelity: float
) -> tuple[np.ndarray, float]:
    """Return the least-squares coefficients of tr(ρG)/tr(ρS), ``(cell,)``, and their variance.

    They are the best for a reference state: the target, whose `projector` is given, with the share
    `infidelity` spread evenly over the states that are orthogonal to it.
    """
    design = pool.design
    complement = np.eye(design.size) - projector
    reference = (1 - infidelity) * projector + infidelity * complement / (design.size - 1)
    effect_sum = pool.effect_sum(design)
    ratio = (np.vdot(observable, reference) / np.vdot(effect_sum, reference)).real
    return least_squares(design, reference, observable - effect_sum * ratio)


def _half_spaces(
    pool: _Pool, projector: np.ndarray, observable: np.ndarray, level: float
) -> Iterator[np.ndarray]:
    """Yield normals H, ``(readout, d, d)``, of half-spaces that all hold the true state.

    They do so except with the chance `level`, each under the readout that is the true one.
    """
    design = pool.design
    shots = design.group_shots
    perfect_counts = shots * design.shares(projector[None])[0]
    for tuning in TUNINGS:
        coefficients, variance = _tuned_coefficients(pool, projector, observable, tuning.infidelity)
        if not variance > 0:
            continue
        log_inverse_level = -math.log(level * tuning.level_share)
        # This is the scale that makes Chernoff's bound tightest for a normal sum.
        scale = math.sqrt(variance / (2 * log_inverse_level))
        raw_scores = coefficients / scale

        # An offset to all the scores of a group cancels in Markov's inequality, so it may depend on
        # the counts. It does matter to the next step, log E[eˣ] ≤ E[eˣ − 1], which is tight where
        # E[eˣ] = 1. So the scores are also tried with the offset that makes the observed mean one.
        excess = design.group_sums(design.counts * np.expm1(raw_scores))
        observed_offsets = np.log1p(excess / np.maximum(shots, TINY))
        for scores in raw_scores, raw_scores - observed_offsets:
            # Counts better than the target's own could rule out every state, and so prove anything.
            evidence = min(design.counts @ scores, perfect_counts @ scores) - log_inverse_level
            # H = Σ N(eˣ − 1) E/multiple − evidence · S, where S is the first group's Σ E/multiple.
            # Multiplying H by the scale changes the best λ, but not the half-space.
            evidence_by_cell = np.where(pool.in_first_group, evidence, 0.0)
            cell_values = (shots * np.expm1(scores) - evidence_by_cell) / pool.multiples
            yield np.array([readout.operator(scale * cell_values) for readout in pool.readouts])


def _least_in_half_space(observables: np.ndarray, normals: np.ndarray) -> float:
    """Return a lower bound of tr(ρG) over the states with tr(ρH) ≥ 0, for the worst readout.

    `observables` and `normals` are G and H, ``(readout, d, d)``.
    """

    def minus_bound(log_multiplier: float) -> float:
        lagrangians = observables - math.exp(log_multiplier) * normals
        return -float(np.linalg.eigvalsh(lagrangians)[:, 0].min())

    search = minimize_scalar(
        minus_bound,
        bounds=LOG_MULTIPLIER_RANGE,
        method="bounded",
        options={"xatol": LOG_MULTIPLIER_TOLERANCE},
    )
    return -float(search.fun)


def _lower_bound(pool: _Pool, projector: np.ndarray, observable: np.ndarray, level: float) -> float:
    """Return a lower confidence bound of tr(ρG)/tr(ρS), tuned to states near the `projector`."""
    # In a basis in which S is the identity, the ratio is the plain value of an observable.
    effect_sums = [pool.effect_sum(readout) for readout in pool.readouts]
    eigenvalues, eigenvectors = np.linalg.eigh(effect_sums)
    whitening = eigenvectors / np.sqrt(np.maximum(eigenvalues, ROUNDING**2))[:, None]
    observables = adjoint(whitening) @ observable @ whitening

    # This much holds for every state, without any counts.
    bound = float(np.linalg.eigvalsh(observables).min())
    for normals in _half_spaces(pool, projector, observable, level):
        whitened_normals = adjoint(whitening) @ normals @ whitening
        bound = max(bound, _least_in_half_space(observables, whitened_normals))
    return bound


def fidelity_bound(design: Design, ket: np.ndarray, level: float) -> float:
    """Return a bound that exceeds the true fidelity with `ket` with a chance of at most `level`.

    That holds whatever the state is. The counts need not be whole: dividing them allows for shots
    that are not independent.
    """
    readouts = [design]
    if design.learns_readout:
        design, readouts = _calibrated_designs(design, level * READOUT_SHARE)
        level *= 1 - READOUT_SHARE
    pool = _largest_pool(design, readouts)
    projector = ket_projector(ket)

    # The eigenvalues of S say how readily the pool detects each direction of the state.
    sensitivities = np.linalg.eigvalsh(pool.effect_sum(design))
    if sensitivities[0] < ROUNDING:
        # Any share of the state could lie where no effect sees it.
        return 0.0
    if np.ptp(sensitivities) < ROUNDING:
        # S is the identity, so the ratio is the fidelity itself.
        return max(_lower_bound(pool, projector, projector, level), 0.0)

    # tr(ρS) is unknown. So F/tr(ρS), along the target, and (1 − F)/tr(ρS), across it, are bounded
    # separately, each with half of the level. The unknown cancels in along/(along + across).
    least_along = max(_lower_bound(pool, projector, projector, level / 2), 0.0)
    most_across = -_lower_bound(pool, projector, projector - np.eye(design.size), level / 2)
    return least_along / (least_along + most_across)
