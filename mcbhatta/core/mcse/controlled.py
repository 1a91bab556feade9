"""The error model of draws that have gradients. Its limits are set by benchmarks/gradients.py."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcbhatta.core.mcse import stein
from mcbhatta.core.mcse.controls import Controls
from mcbhatta.core.mcse.error_models import Correction, ErrorModel, Weights
from mcbhatta.core.mcse.series import RowStats, row_stats
from mcbhatta.core.mcse.stein import Gradients

FEWEST_DRAWS = 200
# In plain errors: the most that a correction may move a mean, and that a term may be from zero.
_LARGEST_SHIFT, _LARGEST_TERM = 5, 5.5
# A run of n draws has not met a tail of mass about 1/n, where the terms may predict nothing. That
# leaves an error of this many posterior deviations over n, so the gain is under ESS/2.25.
_UNSEEN_TAIL = 1.5
# A variance that few draws carry is more often too low than too high.
_FEW_CARRIERS = 2
_TESTED_AT_ONCE = 250


class Run(NamedTuple):
    """Draws in which a series is the same function of the position."""

    draws: np.ndarray | slice
    controls: Controls


def contradicts(gradients: Gradients, chains: int) -> bool:
    """Whether some term, whose mean should be zero, is further from it than chance allows."""
    errors, usable = ErrorModel(chains), gradients.usable
    for start in range(0, len(usable), _TESTED_AT_ONCE):
        at = gradients.at(usable[start : start + _TESTED_AT_ONCE])
        for terms in at.score, stein.powers(at, 1):
            # A true error is never under half that of independent draws, and costs more to find.
            suspects = terms[
                2 * np.abs(terms.sum(1)) > _LARGEST_TERM * np.linalg.norm(terms, axis=1)
            ]
            stats = errors.stats(suspects, None, row_stats)
            far = np.abs(suspects.mean(1)) > _LARGEST_TERM * stats.mcse
            if (far & (errors.flags(stats) == 0)).any():
                return True
    return False


@dataclass(frozen=True)
class Controlled(ErrorModel):
    """Within chains, and with control variates for whoever asks for `corrected` means."""

    runs: tuple[Run, ...] = ()
    corrects = True

    def corrected(self, series: np.ndarray, weights: Weights, rows: RowStats) -> Correction:
        # A rare category's series may be too small to square.
        scale = np.ptp(series, axis=-1)
        left = series - series.mean(-1, keepdims=True)
        left /= np.where(scale > 0, scale, np.inf)[..., None]
        spread = np.sqrt(np.einsum("vrn,vrn->vr", left, left) / series.shape[-1])
        left /= np.where(scale > 0, spread, 1)[..., None]
        plain = self.stats(left, None, rows)
        for draws, controls in self.runs:
            left[..., draws] = controls.residuals(left[..., draws])
        shift, rest = left.mean(-1), self.stats(left, None, rows)
        seen = rest.mcse**2 * (1 + _FEW_CARRIERS / np.sqrt(rest.carriers))
        mcse = np.sqrt(seen + (_UNSEEN_TAIL * plain.mcse) ** 2 / plain.ess)
        refused = (np.abs(shift) > _LARGEST_SHIFT * plain.mcse) & (self.flags(plain) == 0)
        scale *= spread
        found = Correction(shift * scale, mcse * scale, plain.mcse * scale, refused & (scale > 0))
        return found.where(~found.refused.any(1)).where_it_helps()
