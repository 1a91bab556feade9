"""The one place where the flags of a call are put together.

A number is in doubt if its own series fails a check, if its vector does, or if the whole trace
does. An analysis calls `diagnose` for its draws, asks the diagnosis for the flags of its numbers,
and has it `describe` them for the warning.

Two findings come from the block functions, with a value for each vector. `faults` are the flags of
`checks.draw_faults`. `starts_far` says that a chain begins much further from the estimate than the
second halves of the chains ever go, as when its burn-in was left in.

The tests on arrays are in `core.mcse.checks`, and the wording is in `advice`. A new check of the
whole trace is a line of the table in `Diagnosis._find_trace_flags`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta.adapter.read.draws import Averaged, Draws
from mcbhatta.analysis.advice import Circumstances, describe_flags
from mcbhatta.analysis.switching import has_unordered_factors
from mcbhatta.core.mcse import checks
from mcbhatta.core.mcse.flags import Flag, flag_where, flags_anywhere, has_flag
from mcbhatta.core.mcse.series import SeriesStats

# Interleaving is looked for in the most varied of this many categories, which bounds what is read.
CANDIDATE_CATEGORIES = 16

# This many draws are enough to pick a category that varies.
DRAWS_TO_PICK_CATEGORY = 20

# If the series of a vector's losses has one of these flags, so has every number of that vector.
FLAGS_SHARED_BY_VECTOR = Flag.CHAINS_DISAGREE | Flag.SHARED_DRIFT


def count_walkers(draws: Draws) -> int:
    """Return how many chains or walkers take turns within a chain, or 0 if none seem to.

    The whole trace is interleaved or not, so one series of its first chain can tell.
    """
    values = draws.posterior.array
    if values is None:
        return 0
    length = values.shape[1]
    if draws.posterior.chunked and draws.shape[0] > 1:
        # Of a trace on disk with several chains, no more than its first chunk is read.
        length = values.chunks[1][0]
    if length < checks.FEWEST_DRAWS_FOR_INTERLEAVING:
        return 0

    length = min(length, checks.MOST_DRAWS_FOR_INTERLEAVING)
    first_vector = [0] * (values.ndim - 3)
    chain = np.asarray(values[0, :length, *first_vector, :CANDIDATE_CATEGORIES]).real
    category = np.ptp(chain[:DRAWS_TO_PICK_CATEGORY], axis=0).argmax()
    return checks.interleaved_chains(chain[:, category])


def _ambiguity_flags(draws: Draws) -> np.ndarray:
    """Return a flag for each vector that `relabel` marked as ambiguous, or one for all at once."""
    labels = draws.labels
    is_ambiguous = xr.Variable((), bool(draws.provenance.ambiguous))
    for mark in draws.provenance.marks:
        if labels.category in mark.dims:
            # A vector over the components needs every one of them.
            is_ambiguous = is_ambiguous | mark.any()
        else:
            is_ambiguous = is_ambiguous | mark
    if is_ambiguous.ndim:
        is_ambiguous = is_ambiguous.set_dims({dim: draws.source.sizes[dim] for dim in labels.batch})
    return flag_where(is_ambiguous.values, Flag.AMBIGUOUS_LABELS)


def _burn_in_flags(starts_far: np.ndarray, symptoms: np.ndarray) -> np.ndarray:
    """Return `BURN_IN` where a chain starts far out, and other flags, the `symptoms`, were raised.

    A far start without symptoms was too short to harm.
    """
    return flag_where(starts_far & (symptoms > 0), Flag.BURN_IN)


class Diagnosis:
    """The flags of the numbers that are computed from one trace.

    Attributes
    ----------
    errors
        The error model of the draws.
    walkers
        The number of interleaved chains, or 0.
    weight_stats
        Those of the importance weights, if the draws have any.
    trace_flags
        The faults of the whole trace, which every number has.
    attrs
        What the result should record about the weights.
    """

    def __init__(
        self,
        draws: Draws,
        quantum_losses: tuple[str, str] | None = None,
        *,
        starts_with_entries: bool = False,
    ) -> None:
        """Check the whole trace. The other arguments are as in `Circumstances`."""
        self.draws = draws
        self.quantum_losses = quantum_losses
        self.starts_with_entries = starts_with_entries
        self.errors = draws.posterior.errors
        self.walkers = count_walkers(draws)
        self.weight_stats = None
        self.attrs: dict[str, Any] = {}
        if draws.weights is not None:
            self.weight_stats = checks.weight_stats(draws.weights)
            self.attrs = self.weight_stats._asdict()
        self.trace_flags = self._find_trace_flags()

    def _has_degenerate_weights(self) -> bool:
        if self.draws.weights is None or self.weight_stats is None:
            return False
        return checks.are_weights_degenerate(self.draws.weights, self.weight_stats)

    def _find_trace_flags(self) -> Flag:
        """Return the faults that the trace states of itself, and those that its checks find."""
        findings = {
            Flag.INTERLEAVED: self.walkers > 0,
            Flag.DIVERGENCES: self.draws.divergences > 0,
            Flag.UNORDERED_FACTORS: has_unordered_factors(self.draws),
            Flag.DEGENERATE_WEIGHTS: self._has_degenerate_weights(),
        }
        flags = self.draws.provenance.flags | self.errors.faults
        for flag, has_fault in findings.items():
            if has_fault:
                flags |= flag
        return flags

    def series_flags(self, stats: SeriesStats, ignoring: int = 0) -> np.ndarray:
        """Return the flags of each series by its own statistics, but for those in `ignoring`."""
        return self.errors.flags(stats) & ~int(ignoring)

    def fault_flags(self, faults: np.ndarray) -> np.ndarray:
        """Return each vector's flags that need no statistic: its `draw_faults`, and the trace's."""
        return faults | self.trace_flags.value | _ambiguity_flags(self.draws)

    def pair_flags(self, stats: SeriesStats, starts_far: np.ndarray) -> np.ndarray:
        """Return the flags of each series of a distance or a contrast."""
        flags = self.series_flags(stats)
        return flags | _burn_in_flags(starts_far, flags)

    def is_constant(self, faults: np.ndarray) -> np.ndarray:
        """Return which vectors are the same in every draw, given their `draw_faults`."""
        return has_flag(faults, Flag.CONSTANT_DRAWS)

    def vector_flags(
        self,
        faults: np.ndarray,
        entries: SeriesStats,
        risk: SeriesStats,
        starts_far: np.ndarray,
        tie: Any = np.inf,
    ) -> np.ndarray:
        """Return, for each vector, the flags that spoil every number derived from it.

        `entries` are the statistics of the entries' series, ``(*batch, category)``, and `risk`
        those of the losses. These and the other arguments have the shape of the batch. `tie` is the
        gap between the top two eigenvalues, over the Monte Carlo error of that gap.

        The series of one entry can miss these flags: chains that differ in spread, or sit at
        different vertices, disagree only in their losses.
        """
        risk_flags = self.series_flags(risk)
        symptoms = np.bitwise_or.reduce(self.series_flags(entries), axis=-1) | risk_flags
        return (
            self.fault_flags(faults)
            | self.errors.vector_flags(entries)
            | checks.tie_flags(tie)
            | (risk_flags & int(FLAGS_SHARED_BY_VECTOR))
            | _burn_in_flags(starts_far, symptoms)
        )

    def describe(self, flags: Mapping[str, xr.DataArray]) -> list[str]:
        """Return a line for each cause among `flags`, which are keyed by what to call them."""
        circumstances = Circumstances(
            draws=self.draws,
            trace_flags=self.trace_flags,
            walkers=self.walkers,
            weight_stats=self.weight_stats,
            quantum_losses=self.quantum_losses,
            starts_with_entries=self.starts_with_entries,
        )
        return describe_flags(flags, circumstances)


def _describe_only(model: Diagnosis, flags: Mapping[str, xr.DataArray], bits: int) -> list[str]:
    """Return what one model's diagnosis says about those of the `flags` that are among `bits`."""
    if not any((array.values & bits).any() for array in flags.values()):
        return []
    selected = {name: array.copy(data=array.values & bits) for name, array in flags.items()}
    return model.describe(selected)


class AverageDiagnosis(Diagnosis):
    """The flags of an average of models, each of which is judged by its own rules.

    Statistics are `StrataStats` here, and faults and far starts have the models on a last axis.

    Attributes
    ----------
    models
        The diagnosis of each model, by its name.
    raised_by_model
        The flags that each model has raised so far, so that the warning can name it.
    """

    def __init__(self, draws: Averaged, *, starts_with_entries: bool) -> None:
        # The base class would check the average as one trace. Each model is checked instead.
        self.draws = draws
        self.errors = draws.posterior.errors
        self.models = {
            name: Diagnosis(model, starts_with_entries=starts_with_entries)
            for name, model in draws.by_name.items()
        }
        self.raised_by_model = dict.fromkeys(self.models, 0)
        shares = [stratum.share for stratum in draws.posterior.strata]
        self.attrs = {"models": list(self.models), "model_weights": shares}

    def _numbered_models(self) -> Iterable[tuple[int, Diagnosis]]:
        return enumerate(self.models.values())

    def _record_and_join(self, flags_by_model: list[np.ndarray]) -> np.ndarray:
        """Note which flags each model raised, and return those of all models together."""
        for name, flags in zip(self.models, flags_by_model, strict=True):
            self.raised_by_model[name] |= flags_anywhere(flags)
        return np.bitwise_or.reduce(flags_by_model)

    def series_flags(self, stats: Any, ignoring: int = 0) -> np.ndarray:
        flags_by_model = [
            model.series_flags(stats.of_stratum(i), ignoring)
            for i, model in self._numbered_models()
        ]
        return self._record_and_join(flags_by_model)

    def fault_flags(self, faults: np.ndarray) -> np.ndarray:
        flags_by_model = [model.fault_flags(faults[..., i]) for i, model in self._numbered_models()]
        return self._record_and_join(flags_by_model)

    def pair_flags(self, stats: Any, starts_far: np.ndarray) -> np.ndarray:
        flags_by_model = [
            model.pair_flags(stats.of_stratum(i), starts_far[..., i])
            for i, model in self._numbered_models()
        ]
        return self._record_and_join(flags_by_model)

    def is_constant(self, faults: np.ndarray) -> np.ndarray:
        return super().is_constant(faults).all(-1)

    def vector_flags(
        self, faults: np.ndarray, entries: Any, risk: Any, starts_far: np.ndarray, tie: Any = np.inf
    ) -> np.ndarray:
        flags_by_model = [
            model.vector_flags(
                faults[..., i], entries.of_stratum(i), risk.of_stratum(i), starts_far[..., i]
            )
            for i, model in self._numbered_models()
        ]
        # A tie is the average's own, and no model's.
        return self._record_and_join(flags_by_model) | checks.tie_flags(tie)

    def describe(self, flags: Mapping[str, xr.DataArray]) -> list[str]:
        """Return each model's lines under its name, and then those that no model accounts for."""
        lines = []
        raised_by_any = 0
        for name, model in self.models.items():
            raised = self.raised_by_model[name]
            raised_by_any |= raised
            for line in _describe_only(model, flags, raised):
                lines.append(f"in the model {name!r}, {line}")

        first_model = next(iter(self.models.values()))
        for line in _describe_only(first_model, flags, ~raised_by_any):
            lines.append(f"in the average, {line}")
        return lines


def diagnose(draws: Draws, *, starts_with_entries: bool = False) -> Diagnosis:
    """Return the diagnosis of any draws. `starts_with_entries` is as in `Circumstances`."""
    if isinstance(draws, Averaged):
        return AverageDiagnosis(draws, starts_with_entries=starts_with_entries)
    return Diagnosis(draws, starts_with_entries=starts_with_entries)
