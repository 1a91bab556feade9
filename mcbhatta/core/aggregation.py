"""Sums of categories and weighted means of vectors, draw by draw.

Here a *cell* is one of the vectors that are averaged, and a *class* is the set of cells that go
into one new cell. To speak of the population behind a class, the cells' weights are drawn afresh
in each draw, as in the Bayesian bootstrap. The last two functions say how widely they must vary.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtrit

from mcbhatta._pickles import pickled_by_kind
from mcbhatta.core.roots import as_coins, checked_totals

# Under four cells no weights are wide enough. These give nearly all of a draw to one cell.
LEAST_CONCENTRATION = 0.02

# The kurtosis is judged from this many of the commonest categories. More would steady the median,
# but would bring in rare categories, whose tails matter less to the whole vector.
COMMON_CATEGORIES = 20

# A category with a smaller variance than this differs between cells only by rounding.
SMALLEST_VARIANCE = 1e-30

# Tails are never taken to be lighter than the normal distribution's.
NORMAL_KURTOSIS = 3.0

# The upper end of a 95% interval, at which the bootstrap is matched to Student's distribution.
MATCHED_LEVEL = 0.975


def _sum_by_class(values: np.ndarray, classes: np.ndarray, axis: int) -> np.ndarray:
    """Return the sum of `values` within each class. `classes` numbers the places along `axis`."""
    size = len(classes)
    rows = np.moveaxis(values, axis, 0)
    membership = csr_array((np.ones(size), (classes, np.arange(size))))
    sums = membership @ rows.reshape(size, -1)
    return np.moveaxis(sums.reshape(-1, *rows.shape[1:]), 0, axis)


@pickled_by_kind
class Aggregation(NamedTuple):
    """A plan for adding up categories and averaging cells, which is applied by calling it."""

    new_category: np.ndarray | None
    """The new category of each old one, or None if the categories stay as they are."""
    new_cell: np.ndarray | None
    """The new cell of each old one, or None if the cells stay as they are."""
    shares: np.ndarray
    """Each cell's part of its new one, as ``(..., cell)``."""
    normalize: bool
    """Whether each draw is first divided by its sum."""

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Return the aggregated draws, after checking them.

        `block` and the result are ``(..., cell, category)``, where coins have a category axis of
        length one.
        """
        is_coin = block.shape[-1] == 1
        totals = checked_totals(as_coins(block) if is_coin else block, self.normalize)
        values = block / totals if self.normalize else block.astype(float, copy=False)
        if self.new_category is not None:
            values = _sum_by_class(values, self.new_category, axis=-1)
        if self.new_cell is not None:
            values = _sum_by_class(values * self.shares[..., None], self.new_cell, axis=-2)
        return values

    def weighted(self, weights: np.ndarray) -> "Aggregation":
        """Return this plan with its shares times `weights`, and again summing to one in each class.

        `weights` is ``(*draws, ..., cell)``.
        """
        classes = np.asarray(self.new_cell)
        shares = self.shares * weights
        class_totals = _sum_by_class(shares, classes, axis=-1)
        return self._replace(shares=shares / class_totals[..., classes])

    def class_sizes(self) -> np.ndarray:
        """Return how many equal cells each class is worth, which is Kish's 1/Σ share².

        Where the shares have further axes, it is the least size along them.
        """
        squares = _sum_by_class(np.square(self.shares), np.asarray(self.new_cell), axis=-1)
        return 1 / squares.reshape(-1, squares.shape[-1]).max(0)


def typical_kurtosis(values: np.ndarray, classes: np.ndarray) -> float:
    """Return the median kurtosis within classes of the commonest categories, and at least 3.

    `values` is ``(..., cell, category)``, and `classes` gives each cell's class.
    """
    columns = np.moveaxis(values, -2, 0).reshape(len(classes), -1)
    commonest = columns[:, np.argsort(-columns.mean(0))[:COMMON_CATEGORIES]]
    class_means = _sum_by_class(commonest, classes, axis=0) / np.bincount(classes)[:, None]
    squares = np.square(commonest - class_means[classes])
    squares = squares[:, squares.mean(0) > SMALLEST_VARIANCE]
    if not squares.size:
        return NORMAL_KURTOSIS
    kurtoses = np.square(squares / squares.mean(0)).mean(0)
    return float(max(np.median(kurtoses), NORMAL_KURTOSIS))


def bootstrap_concentration(size: np.ndarray, kurtosis: float) -> np.ndarray:
    """Return the concentration of Dirichlet weights that give a mean Student's 95% interval.

    Rubin's Bayesian bootstrap has the concentration c = 1, which is too narrow for a small class.
    For n cells, the weighted mean has (n − 1)/(nc + 1) times the usual variance s²/n. This is set
    equal to (t/z)², where t is Student's quantile and z the normal one.
    """
    # With heavy tails a sample's variance is less sure, and has fewer degrees of freedom.
    degrees_of_freedom = np.maximum((size - 1) * 2 / (kurtosis - 1), 1)
    inflation = np.square(stdtrit(degrees_of_freedom, MATCHED_LEVEL) / ndtri(MATCHED_LEVEL))
    concentration = ((size - 1) / inflation - 1) / size
    return np.maximum(concentration, LEAST_CONCENTRATION)
