"""Monte Carlo errors by batch means, for very many means at once.

Each pair of an observation and an entry has a series of its own, and there may be millions. So no
such series is formed. The samples are cut into consecutive *batches*, one matrix product gives all
the means of a batch, and the spread between the batches gives their errors.

So in this package a batch is a stretch of draws, and not the dims of the vectors. In its einsums, g
runs over the batches, o the observations, v the vectors and k the categories.
"""

import itertools

import numpy as np

# With more batches the errors would be steadier, and would miss more of the autocorrelation. In a
# run with the least ESS that passes, each of these still holds five effective draws.
BATCHES = 20


def batch_means(factors: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return each batch's mean of every factor times every series, ``(batch, factor, ...)``.

    `factors` is ``(factor, sample)``, and `series` is ``(..., sample)``. Batches may differ in
    length by one, and are scaled so that their plain average is the mean over all samples.
    """
    samples = factors.shape[1]
    flat_series = series.reshape(-1, samples)
    edges = np.linspace(0, samples, BATCHES + 1).astype(int)
    means = np.empty((BATCHES, len(factors), len(flat_series)))
    for batch, (start, stop) in enumerate(itertools.pairwise(edges)):
        np.matmul(factors[:, start:stop], flat_series[:, start:stop].T, out=means[batch])
    means *= BATCHES / samples
    return means.reshape(BATCHES, len(factors), *series.shape[:-1])


def squared_error(deviations: np.ndarray) -> np.ndarray:
    """Return the variance of a mean, given each batch's deviation from it, ``(batch, ...)``."""
    return np.einsum("g...,g...->...", deviations, deviations) / (BATCHES * (BATCHES - 1))
