"""From statistics to flags, and from flags to one warning that says what to do."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import warn_unreliable
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.analysis.switching import has_unordered_factors, relabelling_call
from mcbhatta.core.losses import LOSSES
from mcbhatta.core.mcse import interleaving, reliability
from mcbhatta.core.mcse.between_chains import MIN_CHAINS
from mcbhatta.core.mcse.reliability import Flag, flag_where
from mcbhatta.core.mcse.series import MIN_DRAWS, SeriesStats

_ADVICE = {
    Flag.TOO_FEW_DRAWS: (
        f"too few draws for an error bar, which is NaN; sample at least {MIN_DRAWS} a chain"
    ),
    Flag.CHAINS_DISAGREE: ("the chains disagree (high R-hat); {reconcile}"),
    Flag.LOW_ESS: (
        f"the effective sample size (ESS) is under {reliability.MIN_ESS}; sample more draws"
        "{reparametrise}{gradients}"
    ),
    Flag.NEAR_TIE: (
        "the top two eigenvalues tie within MC error, so the {squared} estimate is not unique; "
        "report the modes separately, or use loss={linear!r}"
    ),
    Flag.FEW_DRAWS_CARRY_VARIANCE: (
        "a few draws carry the variance; sample more draws{rare}{gradients}"
    ),
    Flag.DEGENERATE_WEIGHTS: (
        "the weights are degenerate{weights}, or have so heavy a tail that the draws miss part of "
        "the target; sample from a distribution closer to it, and of two priors under the sparser"
    ),
    Flag.CONSTANT_DRAWS: (
        "every draw is the same; check that the sampler moved, unless the value is fixed by design"
    ),
    Flag.DIVERGENCES: (
        "the sampler reported {divergences} divergences, so the draws may be biased; raise "
        "target_accept, or reparametrise{non_centred}"
    ),
    Flag.SMC: (
        "the draws come from SMC, whose particles share ancestors, so the bar misses part of the "
        "error; compare independent runs"
    ),
    Flag.VARIATIONAL: (
        "the draws come from an approximation, such as a variational fit or nutpie's MCLMC, whose "
        "own error is not in the bar; check against NUTS"
    ),
    Flag.DOUBTFUL_READING: "{doubts}",
    Flag.BURN_IN: (
        "a chain starts far from where it settles, so its burn-in was left in; drop it with "
        "mb.load(..., burn_in=0.1) (--burn-in), or select the later draws with coords="
    ),
    Flag.UNIFORM_DRAWS: (
        "many draws are exactly uniform, as when a sampler's small concentrations underflow; "
        "sample in logarithms, unless the model has a point mass there"
    ),
    Flag.REPEATED_CHAINS: (
        "two chains, or two stretches of one, are the same, which understates the error; pass each "
        "draw once, and give each chain and each run its own seed"
    ),
    Flag.AMBIGUOUS_LABELS: (
        "relabelling could not tell these components from others, which pushes their estimates "
        "apart; fit fewer components, or report only their sum, by mb.aggregate"
    ),
    Flag.SHARED_DRIFT: (
        "the chains are all still moving the same way, which their spread cannot show; {warm_up}"
    ),
    Flag.FEW_CHAINS: (
        "this model's bars come from the spread of its chains, and there are too few; keep all "
        f"of them apart, and run at least {MIN_CHAINS}"
    ),
    Flag.INTERLEAVED: (
        "draws {walkers} apart are alike, as when {walkers} chains or walkers take turns, which "
        "makes the bar far too small; part them with mb.load(..., walkers={walkers}) (--walkers), "
        "or reshape an array to (step, {walkers}, ...) and pass sample_dims=(1, 0)"
    ),
    Flag.UNORDERED_FACTORS: (
        "each chain has the factors in an order of its own, so this averages over different "
        "factors; first put them in one order, with mb.relabel(trace, 'factor') (--relabel factor)"
    ),
    Flag.GRADIENTS_DISAGREE: (
        "the gradients disagree with the draws by more than MC error allows, so they were left "
        "out; run the chains longer, and check that the gradients are of this model; if the draws "
        "were picked by value or the density has a wall, drop the trace's group 'gradients'"
    ),
    Flag.INFINITE: "{infinite}",
}
_INFINITE_DISTANCE = (
    "in some draws the two share no category, so −log B and its mean are infinite; use "
    "metric='hellinger' (--metric)"
)
_INFINITE_RATIO = (
    "in some draws a share is zero, so the log ratio has no finite mean; use metric='difference' "
    "(--metric), or add rare categories together with mb.aggregate"
)
_WITH_GRADIENTS = (
    "; mb.add_gradients(trace, model) makes the errors smaller from the same draws, though only "
    "more draws clear this flag"
)
_NON_CENTRED = (
    "; if a prior's scale is itself a parameter, write its effects as mean + scale * offset, since "
    "a higher target_accept can then hide the bias without removing it"
)
_NAMED_ENTRIES, _PROBED_CATEGORIES = 4, 16
_CHANCE_DISAGREEMENT = 0.01
_SYMPTOMS_OF_BURN_IN = Flag.FEW_DRAWS_CARRY_VARIANCE | Flag.LOW_ESS


def pareto_k(weights: np.ndarray) -> float:
    """ArviZ's estimate of the tail shape of the weights; NaN where there is no tail to fit."""
    positive = weights[weights > 0]
    # Nearly equal weights do no harm whatever their shape, and tied ones cannot be fitted.
    if positive.max() < 2 * positive.mean() or len(np.unique(positive)) < 50:
        return np.nan
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        import arviz

        if hasattr(arviz, "psislw"):
            return float(arviz.psislw(np.log(positive))[1])
        from arviz_stats.base import array_stats

        # ArviZ 1 takes a log-likelihood here, and negates it.
        return float(array_stats.psislw(-np.log(positive))[1])


def _walkers(draws: Draws) -> int:
    """The whole trace is interleaved or not, so one series of one chain can tell."""
    values = draws.posterior.array
    if values is None or values.shape[1] < interleaving.FEWEST_DRAWS:
        return 0
    # Of a trace on disk with several chains, no more than its first chunk is read.
    lazy = draws.posterior.chunked and draws.shape[0] > 1
    length = min(values.chunks[1][0] if lazy else values.shape[1], interleaving.MOST_DRAWS)
    some = np.asarray(values[0, :length, *[0] * (values.ndim - 3), :_PROBED_CATEGORIES]).real
    if len(some) < interleaving.FEWEST_DRAWS:
        return 0
    return interleaving.interleaved_chains(some[:, np.ptp(some[:20], axis=0).argmax()])


def _causes(flags: xr.DataArray) -> xr.DataArray:
    """Without the flags that a burn-in explains, whose own advice would mislead."""
    explained = flag_where(flags.values & int(Flag.BURN_IN), _SYMPTOMS_OF_BURN_IN)
    return flags.copy(data=flags.values & ~explained)


def tie_flags(scores: Any) -> np.ndarray:
    return flag_where(np.asarray(scores) < reliability.MIN_TIE_SCORE, Flag.NEAR_TIE)


class Diagnosis:
    """The one place where the flags of a call are put together, and worded."""

    def __init__(
        self, draws: Draws, losses: tuple[str, str] = LOSSES, of_entries: bool = False
    ) -> None:
        """`losses` are the squared loss and the linear one, as the caller names them.

        With `of_entries`, the numbers are estimates of each category, which have more remedies.
        """
        self.draws, self.losses, self.of_entries = draws, losses, of_entries
        self.attrs: dict[str, Any] = {}
        """What the result should record about the weights."""
        self.errors = draws.posterior.errors
        self.common = draws.provenance.flags | self.errors.faults
        """Faults of the whole trace."""
        self.walkers = _walkers(draws)
        if self.walkers:
            self.common |= Flag.INTERLEAVED
        if draws.divergences:
            self.common |= Flag.DIVERGENCES
        if has_unordered_factors(draws):
            self.common |= Flag.UNORDERED_FACTORS
        if draws.weights is not None:
            size, shape = len(draws.weights), pareto_k(draws.weights)
            effective = float(size / np.mean(draws.weights**2))
            self.attrs = {"pareto_k": shape, "weights_ess": effective}
            few = effective < min(reliability.MIN_ESS, size / 2)
            if few or shape > reliability.MAX_PARETO_K or reliability.has_power_tail(draws.weights):
                self.common |= Flag.DEGENERATE_WEIGHTS

    def _ambiguous(self) -> np.ndarray:
        """For each vector, or for all at once. A vector over components needs every one of them."""
        labels, marks = self.draws.labels, xr.Variable((), bool(self.draws.provenance.ambiguous))
        for mark in self.draws.provenance.marks:
            marks = marks | (mark.any() if labels.category in mark.dims else mark)
        if marks.ndim:
            marks = marks.set_dims({dim: self.draws.source.sizes[dim] for dim in labels.batch})
        return flag_where(marks.values, Flag.AMBIGUOUS_LABELS)

    def _reconcile(self, flags: Mapping[str, xr.DataArray]) -> str:
        # A few flags among very many entries are chance, and not worth reading the draws again.
        share = max(
            (array.values & int(Flag.CHAINS_DISAGREE) > 0).mean() for array in flags.values()
        )
        call = relabelling_call(self.draws) if share > _CHANCE_DISAGREEMENT else None
        if call:
            return (
                f"this is label switching, for a permutation reconciles them; undo it with {call}"
            )
        advice = "run them longer; if they sit in different modes, report each apart"
        provenance = self.draws.provenance
        if provenance.own_sampler or self.losses != LOSSES or provenance.is_relabelled():
            return advice
        return f"{advice}; if those are a mixture's components in another order, use mb.relabel"

    def _warm_up(self) -> str:
        if tune := self.draws.provenance.advised_tune:
            return (
                f"fit again with tune={tune} (--tune), and with resume=trace (--resume) to keep "
                "the sweeps so far"
            )
        return (
            "warm up for several times as long, with tune= (--tune), if far more are flagged than "
            "the 1 in 400 that chance gives"
        )

    def _for_rare_categories(self, entries: xr.DataArray) -> str:
        draws, category = self.draws, self.draws.labels.category
        rare = self.of_entries and (entries.values & int(Flag.FEW_DRAWS_CARRY_VARIANCE)).any()
        if not rare or category is None or draws.normalize:
            return ""
        alpha = draws.siblings.get("alpha")
        # As `fit` leaves it: a regression's intercept may have this name too.
        ours = {"p", "kappa"} <= set(draws.siblings) and draws.name == "p"
        if (
            ours
            and not draws.provenance.own_sampler
            and set(getattr(alpha, "dims", ())) >= set(draws.source.dims)
        ):
            return ", or use mb.estimate_collapsed(trace, 'alpha')"
        return ", or add a rare category to others with mb.aggregate" if draws.shape[-1] > 2 else ""

    def of_series(self, stats: SeriesStats, ignoring: int = 0) -> np.ndarray:
        return self.errors.flags(stats) & ~int(ignoring)

    def of_draws(self, faults: np.ndarray) -> np.ndarray:
        """For each vector, the faults that need no statistic. `faults` are from `draw_faults`."""
        return faults | self.common.value | self._ambiguous()

    def of_pairs(self, stats: SeriesStats, starts_far: np.ndarray) -> np.ndarray:
        flags = self.of_series(stats)
        return flags | flag_where(starts_far & (flags > 0), Flag.BURN_IN)

    def constant(self, faults: np.ndarray) -> np.ndarray:
        """The vectors that are the same in every draw."""
        return faults & int(Flag.CONSTANT_DRAWS) > 0

    def of_vectors(
        self,
        faults: np.ndarray,
        entries: SeriesStats,
        risk: SeriesStats,
        starts_far: np.ndarray,
        tie: Any = np.inf,
    ) -> np.ndarray:
        """The faults that spoil every number derived from a vector, whose `entries` come last.

        The series of one entry can miss them: chains that differ in spread, or sit at different
        vertices, disagree only in their losses.
        """
        of_risk = self.of_series(risk)
        flags = self.of_draws(faults) | self.errors.vector_flags(entries) | tie_flags(tie)
        flags |= of_risk & int(Flag.CHAINS_DISAGREE | Flag.SHARED_DRIFT)
        symptoms = np.bitwise_or.reduce(self.of_series(entries), axis=-1) | of_risk
        # A far start that harms no statistic is too short to matter.
        return flags | flag_where(starts_far & (symptoms > 0), Flag.BURN_IN)

    def describe(self, flags: Mapping[str, xr.DataArray]) -> list[str]:
        """A line for each cause, naming the entries that it affects."""
        weights = ""
        if self.attrs:
            shape = self.attrs["pareto_k"]
            tail = "" if np.isnan(shape) else f"Pareto k = {shape:.2f}, "
            weights = f" ({tail}worth {self.attrs['weights_ess']:.0f} equal ones)"
        flags = {name: _causes(array) for name, array in flags.items()}
        wording = {
            "weights": weights,
            "walkers": self.walkers,
            "warm_up": self._warm_up(),
            "infinite": _INFINITE_DISTANCE if "distance" in flags else _INFINITE_RATIO,
            "divergences": self.draws.divergences,
            "doubts": "; ".join(self.draws.provenance.doubts),
            "squared": self.losses[0],
            "linear": self.losses[1],
            "reparametrise": "" if self.draws.provenance.own_sampler else ", or reparametrise",
            "non_centred": "" if self.draws.provenance.own_sampler else _NON_CENTRED,
            "gradients": _WITH_GRADIENTS if self.draws.could_add_gradients else "",
            "rare": self._for_rare_categories(next(iter(flags.values()))),
        }
        raised = int(
            np.bitwise_or.reduce(
                [np.bitwise_or.reduce(array.values, axis=None) for array in flags.values()]
            )
        )
        if raised & Flag.CHAINS_DISAGREE:
            wording["reconcile"] = self._reconcile(flags)
        lines = []
        for flag, advice in _ADVICE.items():
            if not flag & raised:
                continue
            hits = {
                name: np.flatnonzero(array.values & flag.value) for name, array in flags.items()
            }
            total = sum(map(len, hits.values()))
            if flag & self.common:
                entries = f"all of {self.draws.name}"
            else:
                names = [
                    entry
                    for name, found in hits.items()
                    if len(found)
                    for entry in entry_names(name, flags[name], found[:_NAMED_ENTRIES])
                ][:_NAMED_ENTRIES]
                entries = ", ".join(names) + (
                    f" and {total - len(names)} more" if total > len(names) else ""
                )
            lines.append(f"{entries}: {advice.format(**wording)}.")
        return lines


def warn(lines: list[str], shortfall: str | None = None) -> None:
    """The one warning of a call: its doubtful error bars, then any target that it missed."""
    parts = ["Some MC error bars cannot be trusted.\n- " + "\n- ".join(lines)] if lines else []
    if shortfall:
        parts.append(shortfall)
    if parts:
        warn_unreliable("\n".join(parts))


def flag_attrs() -> dict[str, object]:
    """The CF convention's description of a bit field."""
    return {
        "flag_masks": np.array([flag.value for flag in Flag], dtype=reliability.FLAG_TYPE),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
    }


def unexplained(flags: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """The flags that have not been reported for another number of the same vector."""
    return flags & ~reported & ~flag_where(reported & int(Flag.BURN_IN), _SYMPTOMS_OF_BURN_IN)
