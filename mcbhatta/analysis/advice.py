"""From flags to the one warning of a call, which names the entries, the causes and the remedies.

Every flag has a line in `ADVICE`. Where the best remedy depends on the trace, that line has a
placeholder, which `_placeholders` fills.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import warn_unreliable
from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.draws import Draws
from mcbhatta.analysis.switching import relabelling_call
from mcbhatta.core.losses import LINEAR, SQUARED
from mcbhatta.core.mcse.checks import MIN_ESS, WeightStats
from mcbhatta.core.mcse.error_models import MIN_CHAINS
from mcbhatta.core.mcse.flags import Flag, flag_where, flags_anywhere, has_flag
from mcbhatta.core.mcse.series import MIN_DRAWS

# The cause and the remedy of each flag, in the order in which a warning gives them.
ADVICE = {
    Flag.TOO_FEW_DRAWS: (
        f"too few draws for an error bar, which is NaN; sample at least {MIN_DRAWS} a chain"
    ),
    Flag.CHAINS_DISAGREE: "the chains disagree (high R-hat); {reconcile}",
    Flag.LOW_ESS: (
        f"the effective sample size (ESS) is under {MIN_ESS}; sample more draws"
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

# Texts for the placeholders.
INFINITE_DISTANCE = (
    "in some draws the two share no category, so −log B and its mean are infinite; use "
    "metric='hellinger' (--metric)"
)
INFINITE_RATIO = (
    "in some draws a share is zero or one, so the log ratio of the shares or of their odds has no "
    "finite mean; use metric='difference' (--metric), or add rare categories together with "
    "mb.aggregate"
)
WITH_GRADIENTS = (
    "; mb.add_gradients(trace, model) makes the errors smaller from the same draws, though only "
    "more draws clear this flag"
)
NON_CENTRED = (
    "; if a prior's scale is itself a parameter, write its effects as mean + scale * offset, since "
    "a higher target_accept can then hide the bias without removing it"
)

# A line names this many entries and counts the rest, so that it stays readable.
MOST_NAMED_ENTRIES = 4

# If the chains disagree in no more than this share of the entries, that is chance, and not worth
# reading the draws again to look for label switching.
CHANCE_DISAGREEMENT = 0.01

# A burn-in that was left in raises these flags too, and their own advice would then mislead.
SYMPTOMS_OF_BURN_IN = Flag.FEW_DRAWS_CARRY_VARIANCE | Flag.LOW_ESS


class Circumstances(NamedTuple):
    """What the advice depends on, besides the flags."""

    draws: Draws
    trace_flags: Flag
    """The faults of the whole trace, for which no single entries are named."""
    walkers: int
    """The number of interleaved chains, or 0."""
    weight_stats: WeightStats | None
    quantum_losses: tuple[str, str] | None
    """For draws of a quantum state, the names of its losses that answer to 1−B² and to 1−B."""
    starts_with_entries: bool
    """Whether the first array of flags is that of an estimate's entries.

    Only for those is there advice on rare categories.
    """


def _explained_by_burn_in(flags: np.ndarray) -> np.ndarray:
    """Return the symptoms of a burn-in wherever `flags` report one, and zero elsewhere."""
    return flag_where(has_flag(flags, Flag.BURN_IN), SYMPTOMS_OF_BURN_IN)


def unreported_flags(flags: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """Return the `flags` that would add something to a warning.

    `reported` are those that it gives already for the same vectors, such as for their entries.
    """
    return flags & ~reported & ~_explained_by_burn_in(reported)


def _remedy_for_disagreement(
    flags: Mapping[str, xr.DataArray], circumstances: Circumstances
) -> str:
    """Return what to do about chains that disagree. This may read the draws again."""
    draws = circumstances.draws
    remedy = "run them longer; if they sit in different modes, report each apart"
    if circumstances.quantum_losses is not None:
        # A quantum state has no components to relabel.
        return remedy

    share = max(has_flag(array.values, Flag.CHAINS_DISAGREE).mean() for array in flags.values())
    call = relabelling_call(draws) if share > CHANCE_DISAGREEMENT else None
    if call:
        return f"this is label switching, for a permutation reconciles them; undo it with {call}"
    if draws.provenance.own_sampler or draws.provenance.is_relabelled():
        return remedy
    return f"{remedy}; if those are a mixture's components in another order, use mb.relabel"


def _remedy_for_drift(draws: Draws) -> str:
    """Return how much longer to warm up chains that all drift one way."""
    tune = draws.provenance.advised_tune
    if tune:
        return (
            f"fit again with tune={tune} (--tune), and with resume=trace (--resume) to keep "
            "the sweeps so far"
        )
    return (
        "warm up for several times as long, with tune= (--tune), if far more are flagged than "
        "the 1 in 400 that chance gives"
    )


def can_be_collapsed(draws: Draws) -> bool:
    """Return whether these are draws of p by NUTS, beside the α of their Dirichlet distribution."""
    # A regression's intercept may be called alpha too, so the names must all be those of `fit`.
    has_names_of_fit = draws.name == "p" and {"p", "kappa"} <= set(draws.siblings)
    if not has_names_of_fit or draws.provenance.own_sampler:
        return False
    alpha_dims = getattr(draws.siblings.get("alpha"), "dims", ())
    return set(alpha_dims) >= set(draws.source.dims)


def _remedy_for_rare_categories(entry_flags: xr.DataArray, circumstances: Circumstances) -> str:
    """Return a further remedy for estimates that a few draws carry, or "" if there is none."""
    draws = circumstances.draws
    if not circumstances.starts_with_entries or draws.labels.category is None or draws.normalize:
        return ""
    if not has_flag(entry_flags.values, Flag.FEW_DRAWS_CARRY_VARIANCE).any():
        return ""
    if can_be_collapsed(draws):
        return ", or use mb.estimate_collapsed(trace, 'alpha')"
    if draws.shape[-1] > 2:
        return ", or add a rare category to others with mb.aggregate"
    return ""


def _note_on_weights(stats: WeightStats | None) -> str:
    """Return the statistics of the weights in brackets, or "" if there are no weights."""
    if stats is None:
        return ""
    shape = "" if np.isnan(stats.pareto_k) else f"Pareto k = {stats.pareto_k:.2f}, "
    return f" ({shape}worth {stats.weights_ess:.0f} equal ones)"


def _placeholders(
    flags: Mapping[str, xr.DataArray], raised: int, circumstances: Circumstances
) -> dict[str, Any]:
    """Return the values of the placeholders in `ADVICE`, for the flags that were `raised`."""
    draws = circumstances.draws
    squared_loss = SQUARED
    linear_loss = LINEAR
    if circumstances.quantum_losses is not None:
        squared_loss, linear_loss = circumstances.quantum_losses
    # A fit by one of our own samplers has no model that the user could rewrite.
    can_rewrite_model = not draws.provenance.own_sampler
    first_flags = next(iter(flags.values()))
    placeholders = {
        "weights": _note_on_weights(circumstances.weight_stats),
        "walkers": circumstances.walkers,
        "warm_up": _remedy_for_drift(draws),
        "infinite": INFINITE_DISTANCE if "distance" in flags else INFINITE_RATIO,
        "divergences": draws.divergences,
        "doubts": "; ".join(draws.provenance.doubts),
        "squared": squared_loss,
        "linear": linear_loss,
        "reparametrise": ", or reparametrise" if can_rewrite_model else "",
        "non_centred": NON_CENTRED if can_rewrite_model else "",
        "gradients": WITH_GRADIENTS if draws.could_add_gradients else "",
        "rare": _remedy_for_rare_categories(first_flags, circumstances),
    }
    if raised & Flag.CHAINS_DISAGREE:
        placeholders["reconcile"] = _remedy_for_disagreement(flags, circumstances)
    return placeholders


def _entries_with(flag: Flag, flags: Mapping[str, xr.DataArray]) -> str:
    """Return the names of the first few entries that have `flag`, and the number of the rest."""
    names: list[str] = []
    total = 0
    for name, array in flags.items():
        positions = np.flatnonzero(has_flag(array.values, flag))
        total += len(positions)
        if len(positions):
            names += entry_names(name, array, positions[:MOST_NAMED_ENTRIES])
    names = names[:MOST_NAMED_ENTRIES]
    text = ", ".join(names)
    if total > len(names):
        text += f" and {total - len(names)} more"
    return text


def describe_flags(flags: Mapping[str, xr.DataArray], circumstances: Circumstances) -> list[str]:
    """Return a line for each cause among `flags`, with the entries that it affects and the remedy.

    `flags` has a labelled array for each kind of number, under the name that the warning gives it.
    """
    causes = {}
    raised = 0
    for name, array in flags.items():
        causes[name] = array.copy(data=array.values & ~_explained_by_burn_in(array.values))
        raised |= flags_anywhere(causes[name].values)
    placeholders = _placeholders(causes, raised, circumstances)

    lines = []
    for flag, advice in ADVICE.items():
        if not flag & raised:
            continue
        if flag & circumstances.trace_flags:
            entries = f"all of {circumstances.draws.name}"
        else:
            entries = _entries_with(flag, causes)
        lines.append(f"{entries}: {advice.format(**placeholders)}.")
    return lines


def warn_of_problems(lines: list[str], shortfall: str | None = None) -> None:
    """Give the one warning of a call, if any: its doubtful bars, then any target that it missed."""
    paragraphs = []
    if lines:
        paragraphs.append("Some MC error bars cannot be trusted.\n- " + "\n- ".join(lines))
    if shortfall:
        paragraphs.append(shortfall)
    if paragraphs:
        warn_unreliable("\n".join(paragraphs))
