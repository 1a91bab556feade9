"""The flags of an average of models, and the warning that says which model raised each."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.adapter.read.draws import Averaged, Draws
from mcbhatta.analysis.diagnosis import Diagnosis, tie_flags
from mcbhatta.core.losses import LOSSES


class AverageDiagnosis(Diagnosis):
    """Each model is judged by its own rules. It remembers which raised what, in order to say so."""

    def __init__(self, draws: Averaged, of_entries: bool) -> None:
        self.draws, self.errors = draws, draws.posterior.errors
        self.models = {
            name: Diagnosis(it, LOSSES, of_entries) for name, it in draws.by_name.items()
        }
        self.raised = dict.fromkeys(self.models, 0)
        shares = [stratum.share for stratum in draws.posterior.strata]
        self.attrs = {"models": list(self.models), "model_weights": shares}

    def _joined(self, judge: Callable[[Diagnosis, int], np.ndarray]) -> np.ndarray:
        each = [judge(model, i) for i, model in enumerate(self.models.values())]
        for name, flags in zip(self.models, each, strict=True):
            self.raised[name] |= int(np.bitwise_or.reduce(flags, None))
        return np.bitwise_or.reduce(each)

    def of_series(self, stats: Any, ignoring: int = 0) -> np.ndarray:
        return self._joined(lambda model, i: model.of_series(stats.of(i), ignoring))

    def of_draws(self, faults: np.ndarray) -> np.ndarray:
        return self._joined(lambda model, i: model.of_draws(faults[..., i]))

    def of_pairs(self, stats: Any, starts_far: np.ndarray) -> np.ndarray:
        return self._joined(lambda model, i: model.of_pairs(stats.of(i), starts_far[..., i]))

    def constant(self, faults: np.ndarray) -> np.ndarray:
        return super().constant(faults).all(-1)

    def of_vectors(
        self, faults: np.ndarray, entries: Any, risk: Any, starts_far: np.ndarray, tie: Any = np.inf
    ) -> np.ndarray:
        def judge(model: Diagnosis, i: int) -> np.ndarray:
            return model.of_vectors(faults[..., i], entries.of(i), risk.of(i), starts_far[..., i])

        return self._joined(judge) | tie_flags(tie)

    def describe(self, flags: Mapping[str, xr.DataArray]) -> list[str]:
        def lines(model: Diagnosis, bits: int) -> list[str]:
            if not any((it.values & bits).any() for it in flags.values()):
                return []
            return model.describe(
                {name: it.copy(data=it.values & bits) for name, it in flags.items()}
            )

        named = [
            f"in the model {name!r}, {line}"
            for name, model in self.models.items()
            for line in lines(model, self.raised[name])
        ]
        rest = lines(next(iter(self.models.values())), ~reduce(or_, self.raised.values()))
        return named + [f"in the average, {line}" for line in rest]


def diagnose(draws: Draws, of_entries: bool = False) -> Diagnosis:
    if isinstance(draws, Averaged):
        return AverageDiagnosis(draws, of_entries)
    return Diagnosis(draws, of_entries=of_entries)
