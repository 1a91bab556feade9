"""The risk of any estimator: at given probabilities, at its peaks, and at its worst.

`PeakFinder` finds the local maxima quickly, for use inside a search. `global_maximum` gives the
highest with a proof, for the result. Both work in the angles that `_coin` defines.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from mcbhatta._checks import probability_array
from mcbhatta._public import public
from mcbhatta.minimax._coin import QUARTER_TURN, Coin, angle_of, read_estimator

# In θ the likelihood is never narrower than 1/(2√N). A grid with this many points for each unit of
# √N, and this many more, is far finer than that.
_GRID_POINTS_PER_ROOT = 60
_EXTRA_GRID_POINTS = 100

# A peak is refined by two parabolas, the second through points that are this many times closer.
_REFINEMENT = 20

# The range of θ is cut into *panels*, each with a polynomial that interpolates the risk. These are
# its degree, and a panel's width times the risk's own degree. Together they give the bound that
# `global_maximum` derives.
_DEGREE = 24
_SCALED_PANEL_WIDTH = 8

# Each round of branch and bound cuts an interval into this many. More would take fewer rounds, of
# more work each.
_BRANCHES = 8

# The search stops within this of the maximum. It is then added once more, to cover rounding in the
# likelihood, which is about 1e-12 at the largest N.
_RELATIVE_SLACK = 1e-11


class Peaks(NamedTuple):
    """The local maxima of a risk curve."""

    theta: np.ndarray
    risks: np.ndarray


class Maximum(NamedTuple):
    """An upper bound on a risk curve, which is tight to rounding, and an angle that attains it."""

    risk: float
    theta: float


class PeakFinder:
    """Finds the peaks of the risk for any estimator of one coin, reusing a grid of likelihoods."""

    def __init__(self, coin: Coin) -> None:
        self.coin = coin
        points = int(_GRID_POINTS_PER_ROOT * np.sqrt(coin.trials)) + _EXTRA_GRID_POINTS
        self.grid = np.linspace(0, QUARTER_TURN, points)
        self.likelihood = np.exp(coin.log_likelihood(self.grid))

    def peaks(self, phi: np.ndarray) -> Peaks:
        """Return the local maxima of the risk of the estimator `phi`, which may be at the ends."""
        risks = self.coin.expected_loss(self.grid, phi, self.likelihood)
        padded = np.pad(risks, 1, constant_values=-np.inf)
        is_peak = (risks >= padded[:-2]) & (risks > padded[2:])
        theta = self.grid[is_peak]
        spacing = self.grid[1]
        for step in spacing, spacing / _REFINEMENT:
            theta = self._refine(theta, phi, step)
        return Peaks(theta=theta, risks=self.coin.risk(theta, phi))

    def _refine(self, theta: np.ndarray, phi: np.ndarray, step: float) -> np.ndarray:
        """Return each θ moved, by at most `step`, toward the top of a parabola fitted there."""
        centre = np.clip(theta, step, QUARTER_TURN - step)
        left, middle, right = self.coin.risk(centre + step * np.array([[-1], [0], [1]]), phi)
        curvature = 2 * middle - left - right
        has_top = curvature > 0
        top = centre + step * (right - left) / (2 * np.where(has_top, curvature, np.inf))
        moved = np.clip(np.where(has_top, top, theta), theta - step, theta + step)
        return np.clip(moved, 0, QUARTER_TURN)


def _bound_polynomials(coefficients: np.ndarray) -> tuple[float, int, float]:
    """Return an upper bound on some Chebyshev series over [−1, 1], by branch and bound.

    `coefficients` is ``(order, panel)``. The bound is followed by the panel and the point of the
    highest value that was found. On an interval of width w, a function lies at most
    w²·max|f″|/8 above the higher of its two ends, and the coefficients bound f″.
    """
    most_curvature = np.abs(chebyshev.chebder(coefficients, 2)).sum(0)
    # The intervals that may still hold a higher value, each with its panel and its start.
    panels = np.arange(coefficients.shape[1])
    starts = np.full(len(panels), -1.0)
    width = 2.0
    highest = -np.inf
    highest_panel = 0
    highest_point = -1.0
    bound = -np.inf
    while len(panels):
        width /= _BRANCHES
        points = starts + width * np.arange(_BRANCHES + 1)[:, None]
        heights = chebyshev.chebval(points, coefficients[:, panels], tensor=False)
        point, interval = np.unravel_index(heights.argmax(), heights.shape)
        if heights[point, interval] > highest:
            highest = heights[point, interval]
            highest_panel = int(panels[interval])
            highest_point = points[point, interval]
        ceilings = np.maximum(heights[:-1], heights[1:]) + most_curvature[panels] * width**2 / 8
        unsettled = ceilings > highest * (1 + _RELATIVE_SLACK)
        bound = max(bound, highest, ceilings.max(where=~unsettled, initial=-np.inf))
        panels = np.broadcast_to(panels, ceilings.shape)[unsettled]
        starts = points[:-1][unsettled]
    return bound, highest_panel, highest_point


def global_maximum(coin: Coin, phi: np.ndarray) -> Maximum:
    """Return a proven bound on the risk of the estimator `phi` over all p.

    The risk is a trigonometric polynomial in θ of degree D ≤ 2N + 2, at most 2 in size, so by
    Bernstein's inequality its 25th derivative is at most 2·D²⁵. On a panel of width 8/D, the
    Chebyshev interpolant of degree 24 is then within 4·2²⁵/25! < 1e-17 of it. So it is enough to
    bound the interpolants.
    """
    risk_degree = 2 * coin.trials + 2
    panel_count = int(np.ceil(QUARTER_TURN * risk_degree / _SCALED_PANEL_WIDTH))
    half_width = QUARTER_TURN / panel_count / 2
    centres = (2 * np.arange(panel_count) + 1) * half_width
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    risks = coin.risk(centres + half_width * nodes[:, None], phi)
    coefficients = np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), risks)

    bound, panel, point = _bound_polynomials(coefficients)
    theta = np.clip(centres[panel] + half_width * point, 0, QUARTER_TURN)
    return Maximum(risk=float(bound * (1 + _RELATIVE_SLACK)), theta=float(theta))


@public("minimax.pointwise_risk")
def pointwise_risk(
    estimates: ArrayLike | xr.Dataset,
    p: ArrayLike,
    *,
    loss: str | None = None,
    false_positive: float | None = None,
    false_negative: float | None = None,
) -> np.ndarray:
    """The expected loss over the data, when the true probability is `p`.

    Parameters
    ----------
    p : float or array
        The true probability.

    Returns
    -------
    numpy.ndarray
        Shaped like `p`.

    See Also
    --------
    mcbhatta.minimax.max_risk : The worst risk of any estimator.
    mcbhatta.plots.risk_curves : The same as a picture.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> mb.minimax.pointwise_risk([0, 1], [0, 0.5]).round(6)  # the MLE after one trial
    array([0. , 0.5])
    """
    coin, phi = read_estimator(estimates, loss, false_positive, false_negative)
    theta = np.asarray(angle_of(probability_array(p, "p")))
    return coin.risk(theta, phi)


@public("minimax.max_risk")
def max_risk(
    estimates: ArrayLike | xr.Dataset,
    *,
    loss: str | None = None,
    false_positive: float | None = None,
    false_negative: float | None = None,
) -> xr.Dataset:
    """The worst pointwise risk over all probabilities.

    It is a proven upper bound, tight to a relative 2e-11, and not the maximum over a grid.

    Returns
    -------
    xarray.Dataset
        ``max_risk``, and a ``p`` that attains it.

    See Also
    --------
    mcbhatta.minimax.binomial : The estimator whose worst risk is least.
    mcbhatta.minimax.pointwise_risk : The risk at each p.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> round(float(mb.minimax.max_risk([0, 1]).max_risk), 6)
    0.5
    """
    coin, phi = read_estimator(estimates, loss, false_positive, false_negative)
    worst = global_maximum(coin, phi)
    return xr.Dataset({"max_risk": worst.risk, "p": np.sin(worst.theta) ** 2}, attrs=coin.attrs)
