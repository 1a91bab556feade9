"""Estimates for a sparse table whose groups share a mean, at the cost of its non-zero cells.

In a zero cell α is κμ, whatever the group, so E[√p] is the category's series u times a series of
the group. Sums over draws are then matrix products. Only a group's *own* cells, which are mostly
those with counts, get series of their own; for those, the zero cells are one further category.
docs/method.md has the formulas.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.conditional.collapsed import DENSE_UP_TO, total_faults
from mcbhatta.core.conditional.sources import DirichletDraws, SharedMean
from mcbhatta.core.conditional.sums import Summands, stats_of_sums
from mcbhatta.core.dirichlet import half_moment, top_eigenvector
from mcbhatta.core.estimator.error_bars import Estimated, add_error_bars
from mcbhatta.core.estimator.influence import Linearised, linearise
from mcbhatta.core.estimator.posterior import Posterior
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import in_order
from mcbhatta.core.losses import Response, Solution, unit
from mcbhatta.core.mcse.series import MIN_DRAWS, SeriesStats
from mcbhatta.core.records import Record, joined, map_arrays

# A tile's groups share each pass over the categories' series. It holds at most this many values in
# the series of own cells, and in each array over cells.
_OWN_VALUES, _TILE_CELLS, _MOST_GROUPS = 12_000_000, 1_000_000, 64
_SLAB_VALUES = 250_000
# What the bars of zero cells leave out is under this share of them.
_SLIGHT = 0.02
_SETTLED, _MOST_PASSES = 1e-12, 10


class SharedSeries(NamedTuple):
    """Of one class, with a row for each category."""

    kappa: np.ndarray
    prior: Callable[[Any], np.ndarray]
    """κμ for some categories, ``(category, draw)``."""
    categories: int

    def slabs(self) -> list[slice]:
        width = max(1, _SLAB_VALUES // len(self.kappa))
        return [slice(start, start + width) for start in range(0, self.categories, width)]


def _shared_series(model: SharedMean, samples: np.ndarray, member: int) -> SharedSeries:
    kappa, mu = model.kappa[samples, member], np.ascontiguousarray(model.mu[samples, member].T)
    return SharedSeries(kappa, lambda at: np.multiply(mu[at], kappa, dtype=float), len(mu))


def is_wide(values: DirichletDraws) -> bool:
    return isinstance(values.source.model, SharedMean) and values.shape[-1] > DENSE_UP_TO


def _tiles(counts: np.ndarray, groups: np.ndarray, draws: int) -> Iterator[slice]:
    most, start, held = np.clip(_TILE_CELLS // counts.shape[1], 1, _MOST_GROUPS), 0, 0
    for end, group in enumerate(groups, 1):
        held += draws * int(np.count_nonzero(counts[group]))
        if held > _OWN_VALUES or end - start >= most or end == len(groups):
            yield slice(start, end)
            start, held = end, 0


def map_classes(
    prepare: Callable[[SharedSeries, np.ndarray], Callable[[np.ndarray], Record]],
    values: DirichletDraws,
    job: Job,
) -> Record:
    """`prepare` takes a class and its groups, and returns a function of a few of those.

    The categories of the record's 2-D arrays are put in the order of `values`.
    """
    model: Any = values.source.model
    groups, samples, whole, done = values.groups.ravel(), values.samples.ravel(), None, 0

    def store(at: np.ndarray, out: np.ndarray, part: np.ndarray) -> np.ndarray:
        out[at] = part[:, values.order] if part.ndim == 2 else part
        return out

    for member in np.unique(model.member[groups]):
        places = np.flatnonzero(model.member[groups] == member)
        function = prepare(_shared_series(model, samples, member), groups[places])
        tiles = [places[cut] for cut in _tiles(model.counts, groups[places], len(samples))]
        with closing(in_order(function, [groups[tile] for tile in tiles], job.threads)) as parts:
            for tile, part in zip(tiles, parts, strict=True):
                if whole is None:
                    whole = map_arrays(
                        lambda array: np.empty((len(groups), *array.shape[1:]), array.dtype), part
                    )
                map_arrays(partial(store, tile), whole, part)
                done += len(tile)
                if job.report:
                    job.report(done, len(groups))
    found: Any = whole
    return map_arrays(lambda array: array.reshape(values.groups.shape + array.shape[1:]), found)


class _Zeros(NamedTuple):
    """What a zero cell has, for each category of a class. u = `mean`·(1 + `swing`)."""

    mean: np.ndarray
    swing: Summands
    excess: np.ndarray
    """α − u², as ``(category, draw)``."""
    mean_excess: np.ndarray
    squares: np.ndarray
    """Σu², for each draw."""
    excesses: np.ndarray
    """Σ(α − u²), for each draw."""

    def means(self, scales: np.ndarray) -> np.ndarray:
        """Of u times each of some series, ``(series, category)``."""
        swung = scales @ self.swing.series.T / scales.shape[1]
        return self.mean * (scales.mean(1, keepdims=True) + swung)

    def mixed(self, shares: np.ndarray) -> np.ndarray:
        """Σ share·u, ``(mixture, draw)``."""
        scaled = shares * self.mean
        return scaled.sum(1, keepdims=True) + scaled @ self.swing.series


def _zeros(shared: SharedSeries, job: Job) -> _Zeros:
    swing, excess = np.empty((2, shared.categories, len(shared.kappa)))
    mean = np.empty(shared.categories)

    def fill(cut: slice) -> np.ndarray:
        root, excess[cut] = job.backend.half_moment(shared.prior(cut))
        mean[cut] = root.mean(1)
        swing[cut] = (root - mean[cut, None]) / np.where(mean[cut] > 0, mean[cut], 1)[:, None]
        return np.einsum("kn,kn->n", root, root)

    squares: Any = sum(in_order(fill, shared.slabs(), job.threads))
    parts = in_order(lambda cut: Summands.of(swing[cut], job), shared.slabs(), job.threads)
    summands = joined([part._replace(series=mean[:0]) for part in parts], 0)._replace(series=swing)
    return _Zeros(mean, summands, excess, excess.mean(1), squares, excess.sum(0))


class _Own(NamedTuple):
    """One group's own cells."""

    cells: np.ndarray
    root: np.ndarray
    excess: np.ndarray
    """u and α − u², as ``(cell, draw)``, with a last row to spare for the zero cells."""


def _own(shared: SharedSeries, cells: np.ndarray, counts: np.ndarray, job: Job) -> _Own:
    alpha = np.zeros((len(cells) + 1, len(shared.kappa)))
    np.add(shared.prior(cells), counts[cells, None], out=alpha[:-1])
    return _Own(cells, *job.backend.half_moment(alpha))


class _Tile:
    """Some groups of one class. For each, E[√p] given a draw is u times its `scale`."""

    def __init__(
        self,
        shared: SharedSeries,
        zeros: _Zeros,
        counts: np.ndarray,
        separate: np.ndarray,
        job: Job,
    ) -> None:
        self.zeros, self.job, self.zero = zeros, job, ~separate
        self.groups = [
            _own(shared, np.flatnonzero(cells), row, job)
            for cells, row in zip(separate, counts, strict=True)
        ]
        self.totals = shared.kappa + counts.sum(1, dtype=float)[:, None]
        self.scale = 1 / _total_root(self.totals, job)

    def _with_own(self, means: np.ndarray, field: str, scales: np.ndarray) -> np.ndarray:
        for row, group, scale in zip(means, self.groups, scales, strict=True):
            row[group.cells] = getattr(group, field)[:-1] @ scale / len(scale)
        return means

    def _pulled(self, overlap: np.ndarray | float) -> np.ndarray:
        """E[s·overlap]."""
        scales = self.scale * overlap
        return self._with_own(self.zeros.means(scales), "root", scales)

    def _overlap(self, direction: np.ndarray) -> np.ndarray:
        overlap = self.zeros.mixed(direction * self.zero)
        for row, group, shares in zip(overlap, self.groups, direction, strict=True):
            row += shares[group.cells] @ group.root[:-1]
        return overlap * self.scale

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The directions, and whether no other eigenvalue of M matters to each."""
        pulled = self._pulled(1.0)
        if not self.job.loss.by_eigenvector:
            return unit(pulled), np.ones(len(pulled), bool)
        scales = 1 / self.totals
        diagonal = self._with_own(scales @ self.zeros.excess.T / scales.shape[1], "excess", scales)
        direction, change = top_eigenvector(pulled, diagonal), np.full(len(pulled), np.inf)
        plain = diagonal.max(1) < np.square(pulled).sum(1) / 2
        # Along its latest direction, E[s sᵀ] is taken as of rank one. What that leaves out sets the
        # pace of convergence.
        for _ in range(_MOST_PASSES):
            overlap, moving = self._overlap(direction), plain & (change > _SETTLED)
            if not moving.any():
                break
            size = np.sqrt(np.square(overlap).mean(1, keepdims=True))
            new = top_eigenvector(self._pulled(overlap) / size, diagonal)
            step = (np.abs(new - direction) / np.maximum(new, 1e-300)).max(1)
            plain &= ~moving | (step < np.maximum(2 * _SLIGHT * change, _SETTLED))
            direction[moving], change[moving] = new[moving], step[moving]
        return direction, plain & (change <= _SETTLED)

    def estimate(self, direction: np.ndarray, faults: np.ndarray) -> Estimated:
        zeros, job = self.zeros, self.job
        length = np.linalg.norm(direction * self.zero, axis=1)
        within = direction * self.zero / np.maximum(length, 1e-300)[:, None]
        merged = zeros.mixed(within)
        merged_excess = np.square(within) @ zeros.excess if job.loss.by_eigenvector else 0 * merged
        found, common = [], np.empty_like(merged)
        for i, group in enumerate(self.groups):
            group.root[-1], group.excess[-1] = merged[i], merged_excess[i]
            fit = self._reduced(i, np.append(direction[i, group.cells], length[i]))
            found.append(add_error_bars(faults, fit, job))
            # A zero cell moves as they all do together, plus its own swing less their common one.
            common[i] = fit.influence[0, -1] / length[i] - merged[i] / merged[i].mean()
        stats = stats_of_sums(Summands.of(common, job), zeros.swing, job.errors.chains)
        np.multiply(stats.mcse, direction, out=stats.mcse)
        for i, (group, one) in enumerate(zip(self.groups, found, strict=True)):
            for cells, values in zip(stats, one.direction_stats, strict=True):
                cells[i, group.cells] = values[0, :-1]
        nothing = SeriesStats(*np.empty((4, 1)))
        whole = joined(
            [one._replace(direction=faults, direction_stats=nothing) for one in found], 0
        )
        optimism = job.loss.scale * (1 - whole.risk) * np.square(stats.mcse).sum(1)
        return whole._replace(direction=direction, direction_stats=stats, optimism=optimism)

    def _reduced(self, i: int, direction: np.ndarray) -> Linearised:
        """For the own cells and the zero cells as one. It uses up the group's series."""
        zeros, job, (cells, root, excess) = self.zeros, self.job, self.groups[i]
        # The zero cells also vary among themselves, which adds to every loss.
        as_zero = zeros.swing.series[cells]
        as_zero += 1
        squares = zeros.squares - np.square(zeros.mean[cells]) @ np.square(as_zero, out=as_zero)
        inside = np.maximum(squares - root[-1] ** 2, 0)
        inside += np.maximum(zeros.excesses - zeros.excess[cells].sum(0) - excess[-1], 0)
        scale = self.scale[i]
        root *= scale
        if not job.loss.by_eigenvector:
            spread = np.maximum(inside + excess.sum(0) - half_moment(self.totals[i])[1], 0)
            return linearise(root[None], job, (spread * scale**2)[None, None])
        excess *= scale**2
        fit = linearise(root[None], job, excess[None], partial(_already_solved, direction))
        return fit._replace(losses=fit.losses + inside * scale**2)


def _total_root(totals: np.ndarray, job: Job) -> np.ndarray:
    return np.sqrt(totals) if job.loss.by_eigenvector else half_moment(totals)[0]


def _already_solved(
    direction: np.ndarray, roots: np.ndarray, spread: np.ndarray, job: Job
) -> tuple[Solution, Response]:
    diagonal = spread[0].mean(1)
    value = np.square(direction @ roots[0]).mean() + direction**2 @ diagonal

    def respond(residuals: np.ndarray) -> np.ndarray:
        residuals *= 1 / (value - diagonal)[:, None]
        residuals -= direction[:, None] * (direction @ residuals)[:, None]
        return residuals

    no_rival = np.zeros((1, len(direction), 1))
    return Solution(direction[None], value[None], no_rival, no_rival[:, 0]), respond


def _estimator(
    posterior: Posterior, job: Job, shared: SharedSeries, _: np.ndarray
) -> Callable[[np.ndarray], Estimated]:
    values, model = posterior.values, posterior.values.source.model
    zeros, inner = _zeros(shared, job), job._replace(threads=1)
    faults = total_faults(shared.kappa[None], job.errors.chains)

    def estimate(groups: np.ndarray) -> Estimated:
        counts = model.counts[groups]
        totals, separate = counts.sum(1, dtype=float), counts > 0
        # With very few counts, a zero cell's conditional variance is no longer slight beside λ.
        strength = np.square(zeros.mean).sum() + totals - separate.sum(1) / 4
        separate |= zeros.mean_excess > _SLIGHT * strength[:, None]
        steady = shared.kappa.std() < np.sqrt(_SLIGHT) * (shared.kappa.mean() + totals)
        quick = (
            steady & (2 * separate.sum(1) <= separate.shape[1]) & (~separate @ zeros.mean > 1e-100)
        )
        parts: list[Estimated] = []
        while quick.any() and not parts:
            tile = _Tile(shared, zeros, counts[quick], separate[quick], inner)
            direction, plain = tile.solve()
            quick[quick] = plain
            if plain.all():
                parts.append(tile.estimate(direction, faults))
        for group in groups[~quick]:
            block = replace(values, groups=group[None], order=slice(None))
            parts.append(replace(posterior, values=block).estimate(inner))
        order = np.argsort(np.argsort(~quick, kind="stable"))
        return map_arrays(lambda array: array[order], joined(parts, 0))

    return estimate


def sparse_estimates(posterior: Posterior, job: Job) -> Estimated | None:
    """A group's result depends on that group alone. One that is not sparse goes the long way."""
    if posterior.shape[1] < MIN_DRAWS:
        return None
    return map_classes(partial(_estimator, posterior, job), posterior.values, job)
