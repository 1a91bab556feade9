"""The posterior of a state's fidelity with a target, its purity and its concurrence."""

from typing import NamedTuple

import numpy as np

from mcbhatta.core.density_matrices import adjoint, factor_fidelity
from mcbhatta.core.execution.job import Job
from mcbhatta.core.mcse.series import SeriesStats, average, quantile_influence
from mcbhatta.quantum.tomography.design import PAULIS

SUFFIXES = ("", "_lower", "_upper")
CONCURRENCE_NOTE = (
    "The interval of the concurrence cannot certify entanglement: separable states often get one "
    "above 0."
)
_SPIN_FLIP = np.kron(PAULIS[2], PAULIS[2]).real


class Interval(NamedTuple):
    """The mean and the two ends, in the order of `SUFFIXES`."""

    values: np.ndarray
    stats: SeriesStats


def _concurrence(factors: np.ndarray) -> np.ndarray:
    """Wootters (1998): his four numbers are the singular values of Aᵀ(Y⊗Y)A."""
    values = np.linalg.svd(factors.mT @ _SPIN_FLIP @ factors, compute_uv=False)
    return np.maximum(values[:, 0] - values[:, 1:].sum(1), 0)


def _interval(series: np.ndarray, prob: float, job: Job) -> Interval:
    # Rounding must not pass for sampling noise, as in the purity of pure draws.
    series = np.minimum(series, 1).round(13)
    ends = [quantile_influence(series, (1 + side * prob) / 2, job.weights) for side in (-1, 1)]
    values = [average(series, job.weights), *(end[0] for end in ends)]
    return Interval(np.array(values), job.stats(np.array([series, *(end[1] for end in ends)])))


def properties(
    factors: np.ndarray, target: np.ndarray | None, prob: float, job: Job
) -> dict[str, Interval]:
    series = {} if target is None else {"fidelity": factor_fidelity(target, factors)}
    series["purity"] = np.square(np.abs(adjoint(factors) @ factors)).sum((1, 2))
    if factors.shape[1] == len(_SPIN_FLIP):
        series["concurrence"] = _concurrence(factors)
    return {name: _interval(values, prob, job) for name, values in series.items()}
