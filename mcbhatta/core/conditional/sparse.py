"""The walk over a sparse table whose groups share a mean, class by class and tile by tile.

In the hierarchical model α = κμ + counts, where the groups of a class share κ and μ. A *cell* is
one category of one group. In a cell with no counts α is κμ, whatever the group, so much of the work
can be done once for the whole class. Its groups are then taken a *tile* at a time: a few groups
that share each pass over the categories' series.

`sparse_estimates` and `sparse_marginals` say what is computed on the way.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcbhatta.core.conditional.collapsed import DENSE_UP_TO
from mcbhatta.core.conditional.sources import DirichletDraws, SharedMean
from mcbhatta.core.execution.job import Job
from mcbhatta.core.execution.threads import in_order
from mcbhatta.core.records import Record, map_arrays

# A larger tile needs fewer passes over the categories' series, and more memory. It ends as soon as
# the series of its cells with counts hold more than this many values.
TILE_SERIES_VALUES = 12_000_000

# A tile has at most this many cells, which bounds each of its arrays ``(group, category)``.
MOST_CELLS_PER_TILE = 1_000_000

# A tile has at most this many groups, so that a table of small groups still has tiles to share out
# among threads.
MOST_GROUPS_PER_TILE = 64

# A thread works on about this many values of the categories' series at a time. Larger slabs need
# fewer calls of NumPy, and larger temporary arrays.
CATEGORY_SLAB_VALUES = 250_000


class ClassPrior(NamedTuple):
    """The draws of the prior κμ that the groups of one class share."""

    kappa: np.ndarray
    """``(draw,)``."""
    mu: np.ndarray
    """``(category, draw)``, in the precision in which the trace holds it."""

    def concentration(self, categories: np.ndarray | slice) -> np.ndarray:
        """Return κμ for some categories, as a new float64 array ``(category, draw)``."""
        return np.multiply(self.mu[categories], self.kappa, dtype=float)

    def alpha_totals(self, counts: np.ndarray) -> np.ndarray:
        """Return Σα = κ + Σ counts as ``(group, draw)``, for counts ``(group, category)``."""
        return self.kappa + counts.sum(1, dtype=float)[:, None]

    def category_slabs(self) -> list[slice]:
        """Return slices that cover the categories, each small enough to work on at once."""
        category_count, sample_count = self.mu.shape
        height = max(1, CATEGORY_SLAB_VALUES // sample_count)
        return [slice(start, start + height) for start in range(0, category_count, height)]


def has_sparse_route(values: DirichletDraws) -> bool:
    """Return whether the groups share a mean, and have too many categories for M to be formed."""
    return isinstance(values.source.model, SharedMean) and values.shape[-1] > DENSE_UP_TO


def _class_prior(model: SharedMean, samples: np.ndarray, class_number: int) -> ClassPrior:
    """Return the prior of one class in some samples, with each category's series contiguous."""
    return ClassPrior(
        kappa=model.kappa[samples, class_number],
        mu=np.ascontiguousarray(model.mu[samples, class_number].T),
    )


def _tiles(counts: np.ndarray, groups: np.ndarray, sample_count: int) -> Iterator[slice]:
    """Yield the slices of `groups` that form tiles. `counts` is the whole table."""
    most_groups = np.clip(MOST_CELLS_PER_TILE // counts.shape[1], 1, MOST_GROUPS_PER_TILE)
    start = 0
    series_values = 0
    for end, group in enumerate(groups, 1):
        series_values += sample_count * int(np.count_nonzero(counts[group]))
        is_full = series_values > TILE_SERIES_VALUES or end - start >= most_groups
        if is_full or end == len(groups):
            yield slice(start, end)
            start = end
            series_values = 0


def map_classes(
    prepare_class: Callable[[ClassPrior], Callable[[np.ndarray], Record]],
    values: DirichletDraws,
    job: Job,
) -> Record:
    """Return a record for all the groups of `values`, whose arrays start with the batch's axes.

    `prepare_class` does the work that a class's groups share, and returns a function of one tile.
    That takes the tile's groups, and returns a record of arrays with the groups first. Those with
    two axes are ``(group, category)``, and their categories are put in the order of `values` here.
    """
    model: Any = values.source.model
    groups = values.groups.ravel()
    samples = values.samples.ravel()
    classes = model.member[groups]

    def allocate(tile_array: np.ndarray) -> np.ndarray:
        return np.empty((len(groups), *tile_array.shape[1:]), tile_array.dtype)

    def store(places: np.ndarray, table_array: np.ndarray, tile_array: np.ndarray) -> np.ndarray:
        has_categories = tile_array.ndim == 2
        table_array[places] = tile_array[:, values.order] if has_categories else tile_array
        return table_array

    table_record: Any = None
    finished_count = 0
    for class_number in np.unique(classes):
        class_places = np.flatnonzero(classes == class_number)
        compute_tile = prepare_class(_class_prior(model, samples, class_number))
        tiles = _tiles(model.counts, groups[class_places], len(samples))
        tile_places = [class_places[tile] for tile in tiles]
        tile_groups = [groups[places] for places in tile_places]
        # Closing the generator stops its threads if the work is interrupted.
        with closing(in_order(compute_tile, tile_groups, job.threads)) as tile_records:
            for places, tile_record in zip(tile_places, tile_records, strict=True):
                if table_record is None:
                    table_record = map_arrays(allocate, tile_record)
                map_arrays(partial(store, places), table_record, tile_record)
                finished_count += len(places)
                if job.report:
                    job.report(finished_count, len(groups))

    batch_shape = values.groups.shape
    return map_arrays(lambda array: array.reshape(batch_shape + array.shape[1:]), table_record)
