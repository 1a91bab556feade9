"""A lower confidence bound for the fidelity with a pure target; docs/tomography.md derives it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaincinv

from mcbhatta.core.density_matrices import adjoint
from mcbhatta.quantum.tomography.criticism import least_squares
from mcbhatta.quantum.tomography.design import Design

# Each test is tuned to an infidelity, before the counts are seen, and has a share of the level.
_TUNINGS = ((0.25, 0.7), (0.02, 0.3))
_READOUT_SHARE = 0.4
_SAME = 1e-9


def separable_fidelity(ket: np.ndarray) -> float:
    """The most that a mixture of states, each a product across some cut, can share with `ket`.

    That is the largest squared Schmidt coefficient. A dimension that is no power of one prime
    splits in several ways, and all count; a prime one has no cut, and gives 1.
    """
    primes, rest = [], len(ket)
    for factor in range(2, len(ket) + 1):
        while rest % factor == 0:
            primes.append(factor)
            rest //= factor
    overlaps = []
    for shape in set(itertools.permutations(primes)):
        for count in range(1, len(shape) // 2 + 1):
            for side in itertools.combinations(range(len(shape)), count):
                cut = np.moveaxis(ket.reshape(shape), side, range(count))
                rows = math.prod(cut.shape[:count])
                overlaps.append(np.linalg.norm(cut.reshape(rows, -1), 2) ** 2)
    return min(float(max(overlaps, default=1)), 1.0)


def unshared(design: Design, sources: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """The share of each cell's counts to use, when Pauli expectations may come from the same shots.

    Operators that say nothing of the target get none. If the rest take shares that sum to at most
    one for every shot, Hölder's inequality bounds them as if they were independent.
    """
    shares = design.shares(np.outer(ket, ket.conj())[None])[0]
    telling = np.abs(shares[::2] - shares[1::2]) > _SAME
    users = (sources * (sources @ (1 * telling))[:, None]).max(0)
    return np.repeat(telling / np.maximum(users, 1), 2)


def _readouts(design: Design, level: float) -> tuple[Design, list[Design]]:
    """At the calibration's own rates, and at the corners of a Clopper-Pearson box round them."""
    wrong, shots = design.calibration[:, [0, 1], [1, 0]], design.calibration.sum(2)
    tail = level / (2 * wrong.size)
    low = np.where(wrong > 0, betaincinv(np.maximum(wrong, 1), shots - wrong + 1, tail), 0)
    high = betaincinv(wrong + 1, shots - wrong, 1 - tail)
    corners = itertools.product(*zip(low.ravel(), high.ravel(), strict=True))
    return design.with_errors(wrong / shots), [
        design.with_errors(np.reshape(rates, wrong.shape)) for rates in corners
    ]


class _Sample(NamedTuple):
    """Groups whose effects add up to multiples of one matrix S: only they make a convex problem."""

    design: Design
    """With no counts in any other group."""
    readouts: list[Design]
    """The designs among which the worst counts."""
    multiples: np.ndarray
    """For each cell."""
    one_group: np.ndarray

    def total(self, design: Design) -> np.ndarray:
        return design.operator(self.one_group / self.multiples)


def _largest_sample(design: Design, readouts: list[Design]) -> _Sample:
    group = np.repeat(np.arange(len(design.starts) - 1), np.diff(design.starts))
    totals = np.array([design.operator(1.0 * (group == g)) for g in range(group[-1] + 1)])
    multiples = np.einsum("gii->g", totals).real / design.size
    totals /= multiples[:, None, None]
    alike = (np.abs(totals - total).max((1, 2))[group] < _SAME for total in totals)
    kept = max(alike, key=lambda cells: design.counts @ cells)
    design = design._replace(counts=design.counts * kept)
    return _Sample(design, readouts, multiples[group], group == group[kept][0])


def _least(witnesses: np.ndarray, normals: np.ndarray) -> float:
    """Of tr(ρG) over states with tr(ρN) ≥ 0, in the worst pair. Any multiplier gives a bound."""

    def negative(log_multiplier: float) -> float:
        shifted = witnesses - math.exp(log_multiplier) * normals
        return -float(np.linalg.eigvalsh(shifted)[:, 0].min())

    best = minimize_scalar(negative, bounds=(-8, 4), method="bounded", options={"xatol": 1e-9})
    return -float(best.fun)


def _lower_bound(
    sample: _Sample, projector: np.ndarray, witness: np.ndarray, level: float
) -> float:
    """Of tr(ρG)/tr(ρS)."""
    design, total = sample.design, sample.total(sample.design)
    values, vectors = np.linalg.eigh([sample.total(each) for each in sample.readouts])
    whiten = vectors / np.sqrt(np.maximum(values, _SAME**2))[:, None]
    witnesses = adjoint(whiten) @ witness @ whiten
    shots, aside = design.group_sums(design.counts), np.eye(design.size) - projector
    perfect = shots * design.shares(projector[None])[0]
    bound = float(np.linalg.eigvalsh(witnesses).min())
    for infidelity, share in _TUNINGS:
        reference = (1 - infidelity) * projector + infidelity * aside / (design.size - 1)
        centred = witness - total * (np.vdot(witness, reference) / np.vdot(total, reference)).real
        worth, variance = least_squares(design, reference, centred)
        if not variance > 0:
            continue
        surprise = -math.log(level * share)
        scale = math.sqrt(variance / (2 * surprise))
        # The chance is bounded whatever each group's offset is, so that may follow the counts.
        mean = design.group_sums(design.counts * np.expm1(worth / scale))
        for offset in 0, np.log1p(mean / np.maximum(shots, 1e-300)):
            scores = worth / scale - offset
            # Counts better than the target's own could rule out every state, and so prove anything.
            evidence = min(design.counts @ scores, perfect @ scores) - surprise
            gains = (shots * np.expm1(scores) - evidence * sample.one_group) / sample.multiples
            normals = np.array([each.operator(scale * gains) for each in sample.readouts])
            bound = max(bound, _least(witnesses, adjoint(whiten) @ normals @ whiten))
    return bound


def fidelity_bound(design: Design, ket: np.ndarray, level: float) -> float:
    """Whatever the state, this exceeds its fidelity with `ket` with a chance of at most `level`.

    The counts need not be whole: dividing them allows for shots that are not independent.
    """
    readouts = [design]
    if len(design.calibration):
        design, readouts = _readouts(design, level * _READOUT_SHARE)
        level *= 1 - _READOUT_SHARE
    sample, projector = _largest_sample(design, readouts), np.outer(ket, ket.conj())
    strengths = np.linalg.eigvalsh(sample.total(design))
    if strengths[0] < _SAME:
        # Any share of the state could lie where no effect sees it.
        return 0.0
    if np.ptp(strengths) < _SAME:
        return max(_lower_bound(sample, projector, projector, level), 0.0)
    along = max(_lower_bound(sample, projector, projector, level / 2), 0.0)
    aside = -_lower_bound(sample, projector, projector - np.eye(design.size), level / 2)
    return along / (along + aside)
