"""The error model of draws that have gradients.

Control variates remove the part of a series that they can predict. What they leave is the
*residual*, and the corrected error bar has three parts:

1. the Monte Carlo error of the residual, as the run shows it;
2. an allowance for the tail of the posterior that the run has not met;
3. in a centred hierarchical model, an allowance for the neck of its funnel.

The last two are needed because the first can be a hundredth of the plain error, so that even a
tiny bias would exceed it. The benchmarks ``gradients`` and ``hard_posteriors`` measure the
coverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mcbhatta.core.control_variates.regression import ControlVariates, Gradients, power_terms
from mcbhatta.core.mcse.error_models import Correction, ErrorModel, Weights
from mcbhatta.core.mcse.series import RowStats, SeriesStats, cautious_variance, row_stats

# With fewer draws, the regressions have too little to be fitted on and tested on.
FEWEST_DRAWS = 200

# In plain errors. A correction estimates the plain error, so a larger one shows a false gradient.
LARGEST_SHIFT = 5

# In standard errors from zero. It is this high because a model may have thousands of terms.
LARGEST_TERM = 5.5

# The terms of this many coordinates are tested at a time, which bounds the memory.
COORDINATES_PER_BATCH = 250

# In posterior deviations: the least that the terms are taken to leave in a tail that was not met.
LEAST_TAIL_RESIDUAL = 1.5

# In a light tail they are taken to leave this many times the largest residual in the run, though no
# more than the series itself. NUTS often stops short in such a tail if it is stiff.
LIGHT_TAIL_GROWTH = 3

# A residual with no more carriers than this comes from the outermost draws. Student-t tails and
# tiny modes mostly give 1 to 10, and the smooth benchmark models with many parameters over 100.
TAIL_CARRIERS = 10

# The residual in a heavy tail that was not met is bounded in two ways. It is at most this many
# times the distance by which the series reaches further than a normal one would.
EXCESS_GROWTH = 3

# It is also at most this many times the largest residual in the run. Both factors were chosen on
# Student-t tails of 3 to 8 degrees of freedom, in runs of 1000 and 4000 draws.
HEAVY_TAIL_GROWTH = 15

# In posterior deviations: the residual to allow for where a tiny second mode has not been ruled
# out. It covers a mode that is eight deviations away, and in which no draw happened to fall.
UNSEEN_MODE_RESIDUAL = 10

# The bias from a funnel's neck, in plain errors, is allowed to be this times (narrowing − 1)². In
# funnels of a narrowing of 1.7, 2 and 3.2, the bias was about 0.07, 0.2 and 0.9 plain errors.
NECK_BIAS_RATE = 0.17

# In plain errors. With a larger allowance the correction would be dropped as useless, and the plain
# estimate of a funnel is further off than the corrected one.
LARGEST_NECK_BIAS = 0.8


class Geometry(NamedTuple):
    """What the model shows of the posterior's shape. The defaults are for an unknown model."""

    narrowing: float = 1.0
    """How many times smaller a variance is in the neck of a centred hierarchy's funnel."""
    single_mode: bool = False
    """Another mode was searched for beyond the draws, and none was found."""

    @classmethod
    def worst(cls, geometries: Sequence["Geometry"]) -> "Geometry":
        """Return the geometry of several independent posteriors, taken together."""
        narrowing = max(geometry.narrowing for geometry in geometries)
        return cls(narrowing, all(geometry.single_mode for geometry in geometries))


class Run(NamedTuple):
    """Draws in which a series is the same function of the position."""

    draws: np.ndarray | slice
    controls: ControlVariates


def contradicts(gradients: Gradients, chains: int) -> bool:
    """Return whether some term, whose mean should be zero, is too far from it for chance."""
    errors = ErrorModel(chains)
    for start in range(0, len(gradients.usable), COORDINATES_PER_BATCH):
        columns = gradients.usable[start : start + COORDINATES_PER_BATCH]
        coordinates = gradients.coordinates(columns)
        for terms in coordinates.score, power_terms(coordinates, 1):
            # A true error is never under half that of independent draws, and costs more to find.
            least_error_of_sum = np.linalg.norm(terms, axis=1) / 2
            suspects = terms[np.abs(terms.sum(1)) > LARGEST_TERM * least_error_of_sum]
            stats = errors.stats(suspects, None, row_stats)
            is_far = np.abs(suspects.mean(1)) > LARGEST_TERM * stats.mcse
            if (is_far & (errors.flags(stats) == 0)).any():
                return True
    return False


def _standardised(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each series with mean zero and deviation one, and the deviation that it had.

    `series` is ``(vector, row, sample)``. A constant series becomes zero.
    """
    # A rare category's series may be too small to square, so it is first divided by its range.
    span = np.ptp(series, axis=-1)
    varies = span > 0
    standard = series - series.mean(-1, keepdims=True)
    standard /= np.where(varies, span, np.inf)[..., None]
    deviation = np.sqrt(np.einsum("vrn,vrn->vr", standard, standard) / series.shape[-1])
    standard /= np.where(varies, deviation, 1)[..., None]
    return standard, span * deviation


def _furthest(series: np.ndarray) -> np.ndarray:
    """Return the largest absolute value of each series, without copying the series."""
    return np.maximum(series.max(-1), -series.min(-1))


def _light_tail_residual(outermost: np.ndarray, largest_residual: np.ndarray) -> np.ndarray:
    """Return how large the residual may be beyond the run's draws, if the tail is light.

    All values are in posterior deviations. `outermost` is how far from its mean the furthest draw
    of each series lies.
    """
    residual = np.minimum(LIGHT_TAIL_GROWTH * largest_residual, outermost)
    return np.maximum(residual, LEAST_TAIL_RESIDUAL)


def _heavy_tail_residual(
    outermost: np.ndarray, largest_residual: np.ndarray, samples: int, *, single_mode: bool
) -> np.ndarray:
    """Return the same as `_light_tail_residual`, if the tail is heavy or holds another mode."""
    normal_outermost = -ndtri(1 / samples)
    excess = np.maximum(outermost - normal_outermost, 0)
    residual = np.minimum(EXCESS_GROWTH * excess, HEAVY_TAIL_GROWTH * largest_residual)
    if single_mode:
        return residual
    return np.maximum(residual, UNSEEN_MODE_RESIDUAL)


def _tail_allowance(
    plain_stats: SeriesStats,
    residual_stats: SeriesStats,
    residuals: np.ndarray,
    outermost: np.ndarray,
    *,
    single_mode: bool,
) -> np.ndarray:
    """Return the error, in posterior deviations, from the tail that the run has not met.

    That tail holds about one effective draw's share of the mass, so its error is the residual out
    there over an ESS. `residuals` is ``(vector, row, sample)``, and `outermost` is as for
    `_light_tail_residual`.
    """
    samples = residuals.shape[-1]
    largest_residual = _furthest(residuals)
    light_residual = _light_tail_residual(outermost, largest_residual)
    light_error = light_residual / plain_stats.ess

    heavy_residual = _heavy_tail_residual(
        outermost, largest_residual, samples, single_mode=single_mode
    )
    heavy_error = heavy_residual / np.minimum(residual_stats.ess, samples)
    # Where a few outer draws hold all of the residual, the terms predict the bulk and fail in the
    # tail. Only then is the allowance for a heavy tail given in full.
    heavy_share = np.minimum(TAIL_CARRIERS / residual_stats.carriers, 1) ** 2
    return np.maximum(light_error, heavy_share * heavy_error)


def _neck_allowance(narrowing: float) -> float:
    """Return the bias, in plain errors, from the part of a funnel that the sampler misses."""
    return min(NECK_BIAS_RATE * (narrowing - 1) ** 2, LARGEST_NECK_BIAS)


@dataclass(frozen=True)
class Controlled(ErrorModel):
    """Within chains, and with control variates for whoever asks for `corrected` means."""

    runs: tuple[Run, ...] = ()
    geometry: Geometry = Geometry()  # noqa: RUF009
    corrects = True

    def corrected(self, series: np.ndarray, weights: Weights, row_stats: RowStats) -> Correction:
        standard, deviation = _standardised(series)
        plain = self.stats(standard, None, row_stats)
        outermost = _furthest(standard)

        # The residuals take the place of the standardised series, which can be large.
        residuals = standard
        for draws, controls in self.runs:
            residuals[..., draws] = controls.residuals(standard[..., draws])
        shift = residuals.mean(-1)
        residual_stats = self.stats(residuals, None, row_stats)

        seen_variance = cautious_variance(residual_stats)
        tail = _tail_allowance(
            plain, residual_stats, residuals, outermost, single_mode=self.geometry.single_mode
        )
        neck = _neck_allowance(self.geometry.narrowing) * plain.mcse
        mcse = np.sqrt(seen_variance + tail**2 + neck**2)

        is_too_large = np.abs(shift) > LARGEST_SHIFT * plain.mcse
        refused = is_too_large & (self.flags(plain) == 0) & (deviation > 0)
        correction = Correction(
            shift=shift * deviation,
            mcse=mcse * deviation,
            plain_mcse=plain.mcse * deviation,
            refused=refused,
        )
        return correction.where(~refused.any(1)).where_it_helps()
