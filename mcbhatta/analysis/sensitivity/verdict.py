"""The verdict of `mb.sensitivity`: what matters most, what else may, and what was not judged.

A source *matters* if its share is clear, and reaches `NOTABLE_SHARE` overall or in some vector.
"""

import math

import numpy as np
import xarray as xr

from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.analysis.results import LEAST_DIVISOR, Z_95, percent
from mcbhatta.analysis.sensitivity.sources import (
    CAVEAT,
    TOO_INFLUENTIAL,
    Amount,
    Kind,
    Source,
    measured_sources,
    not_judged,
    observations_over,
    unmeasured_observations,
    variable_of,
    vector_name,
)

# A share of a tenth is a shift of about a third of the posterior's spread. A much lower limit would
# be passed by some observation in most sound data sets of a few hundred.
NOTABLE_SHARE = 0.1

# A sentence with more names than this is hard to read, and the table lists them all.
_MOST_NAMED = 3

# A moved estimate is given to this many digits of its shift.
_DIGITS_OF_SHIFT = 2


def _is_notable(amount: Amount) -> bool:
    """Return whether a share is large, and is more than noise."""
    return amount.share >= NOTABLE_SHARE and amount.is_clear


def _is_surely_small(source: Source) -> bool:
    """Return whether a source's share stays under the limit in every vector, within its error."""
    return bool(source.worst.share + Z_95 * np.nan_to_num(source.worst.mcse) < NOTABLE_SHARE)


def _joined(names: list[str], total: int) -> str:
    """Return "a, b and c", or "a, b, c and 4 more" if there are `total` in all."""
    if total > len(names):
        names = [*names, f"{total - len(names):,} more"]
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _subject(source: Source) -> str:
    """Return the words that name a source in a sentence."""
    subjects = {
        Kind.MONTE_CARLO: "the Monte Carlo error",
        Kind.MEAN: "reporting the mean instead",
        Kind.PRIOR: f"the {source.title}",
        Kind.OBSERVATION: f"the observation {source.name}",
        Kind.SCATTER: "scatter beyond what the model allows",
    }
    return subjects[source.kind]


def _error_text(source: Source, *, is_bound: bool) -> str:
    """Return what is known of the error of a source's overall share, in brackets, or nothing."""
    if not source.is_reliable:
        return " (MC error unreliable)"
    if np.isnan(source.overall.mcse):
        return ""
    qualifier = "at most " if is_bound else ""
    return f" (MC error {qualifier}{percent(source.overall.mcse, digits=1)})"


def _entry_of_largest(result: xr.Dataset, sizes: xr.DataArray, vector: int) -> int:
    """Return the flat position of the entry of one vector that has the largest of these sizes."""
    estimate = result["estimate"]
    positions = estimate.copy(data=np.arange(estimate.size).reshape(estimate.shape))
    by_vector = positions.transpose(*result["risk"].dims, ...).values
    candidates = by_vector.reshape(result["risk"].size, -1)[vector]
    flat_sizes = sizes.transpose(*estimate.dims).values.ravel()
    return int(candidates[flat_sizes[candidates].argmax()])


def _named_entry(result: xr.Dataset, entry: int) -> str:
    """Return a name such as "p[George, fish]" for the entry at a flat position."""
    (name,) = entry_names(result.attrs["var_name"], result["estimate"], [entry])
    return name


def _move_text(result: xr.Dataset, shifts: xr.DataArray, vector: int) -> str:
    """Return "p[fish] from 0.31 to 0.35", for the entry of a vector that adds most to the loss."""
    estimate = result["estimate"]
    # The loss of a small shift goes as its square over the probability.
    losses = shifts**2 / np.maximum(estimate, LEAST_DIVISOR)
    entry = _entry_of_largest(result, losses, vector)
    before = estimate.values.ravel()[entry]
    shift = shifts.transpose(*estimate.dims).values.ravel()[entry]
    # A first-order shift can overshoot.
    after = np.clip(before + shift, 0, 1)
    magnitude = math.floor(math.log10(abs(shift))) if shift else -1
    places = _DIGITS_OF_SHIFT - 1 - magnitude
    return f"{_named_entry(result, entry)} from {before:.{places}f} to {after:.{places}f}"


def _consequence(result: xr.Dataset, source: Source) -> str:
    """Return a clause on what a source does to its worst vector, in the user's own units."""
    vector = source.worst_vector or 0
    if source.kind is Kind.SCATTER:
        factor = math.sqrt(1 + source.worst.share)
        name = vector_name(result, vector)
        return f"the data imply an interval for {name} that is {factor:.2g} times as wide"
    if source.kind is Kind.MONTE_CARLO:
        entry = _entry_of_largest(result, result["mcse"], vector)
        error = result["mcse"].values.ravel()[entry]
        return f"another run would move {_named_entry(result, entry)} by about {error:.1g}"
    if source.kind is Kind.MEAN:
        return f"that would move {_move_text(result, result['mean'] - result['estimate'], vector)}"
    move = _move_text(result, variable_of(result, "shift", source), vector)
    if source.kind is Kind.PRIOR:
        return f"to first order, doubling its strength would move {move}"
    return f"leaving it out would move {move}"


def _finding(result: xr.Dataset, source: Source) -> str:
    """Return a source's overall share, its worst vector's, and what it does to that vector."""
    share = percent(source.overall.share)
    consequence = _consequence(result, source)
    if result["risk"].size == 1:
        return f"{share} of the risk{_error_text(source, is_bound=False)}: {consequence}"
    worst = f"{percent(source.worst.share)} for {vector_name(result, source.worst_vector or 0)}"
    error = _error_text(source, is_bound=True)
    return f"{share} of the risk overall{error} and {worst}: {consequence}"


def _could_hide_much(result: xr.Dataset, sources: list[Source]) -> bool:
    """Return whether a source that matters could be lost in noise, or in unreliable draws."""
    is_mostly_flagged = result["risk_reliable"].values.mean() <= 1 / 2
    # Scatter has been held against chance already.
    return is_mostly_flagged or not all(
        _is_surely_small(source) for source in sources if source.kind is not Kind.SCATTER
    )


def _clause_on_unmeasured(unmeasured: list[str]) -> str:
    """Return the clause that names the observations that are too influential to measure."""
    names = _joined(unmeasured[:_MOST_NAMED], len(unmeasured))
    verb = "is" if len(unmeasured) == 1 else "are"
    return f"{names} {verb} {TOO_INFLUENTIAL}"


def _clause_on_others(others: list[Source], total: int) -> str:
    """Return the clause that names some other sources that matter, of which there are `total`."""
    phrases = []
    for source in others[:_MOST_NAMED]:
        size = percent(source.overall.share)
        if not _is_notable(source.overall):
            size = f"{percent(source.worst.share)} for one vector"
        subject = source.name if source.kind is Kind.OBSERVATION else _subject(source)
        phrases.append(f"{subject} ({size})")
    verb = "matters" if total == 1 else "matter"
    return f"{_joined(phrases, total)} also {verb}"


def _sentences_on_what_matters(
    result: xr.Dataset, sources: list[Source], notable: list[Source], *, is_all_judged: bool
) -> list[str]:
    """Return a sentence on the first of the notable sources, and any on the rest."""
    leader, *others = notable
    unmeasured = unmeasured_observations(result)
    finding = f"{_subject(leader)} matters most, at {_finding(result, leader)}."
    if unmeasured or not is_all_judged:
        finding = f"of what could be measured, {finding}"
    sentences = [finding[0].upper() + finding[1:]]

    clauses = []
    if others:
        listed = {source.position for source in notable if source.kind is Kind.OBSERVATION}
        unlisted = observations_over(result, NOTABLE_SHARE) - listed
        clauses.append(_clause_on_others(others, len(others) + len(unlisted)))
    priors = [source for source in sources if source.kind is Kind.PRIOR]
    if priors and all(prior.is_reliable and _is_surely_small(prior) for prior in priors):
        largest = max(prior.worst.share for prior in priors)
        subject = "no prior" if is_all_judged else "no prior that was judged"
        clauses.append(f"{subject} matters much (at most {percent(largest)})")
    if unmeasured:
        clauses.append(f"{_clause_on_unmeasured(unmeasured)}, and may matter more")
    if clauses:
        sentences.append(f"Of the rest, {'; '.join(clauses)}.")
    return sentences


def _sentences_on_small_sources(
    result: xr.Dataset, sources: list[Source], *, is_all_judged: bool
) -> list[str]:
    """Return the sentences for a result in which no measured source is seen to matter."""
    sentences = []
    unmeasured = unmeasured_observations(result)
    if unmeasured:
        plural = "" if len(unmeasured) == 1 else "s"
        clause = _clause_on_unmeasured(unmeasured)
        sentences.append(f"The observation{plural} {clause}, and may matter most.")

    other = " else" if unmeasured else ""
    if _could_hide_much(result, sources):
        opening = f"These draws cannot tell whether anything{other} matters"
    elif is_all_judged:
        opening = f"Nothing{other} matters much"
    else:
        opening = f"Nothing{other} that was measured matters much"
    largest = next((source for source in sources if source.overall.is_clear), sources[0])
    finding = f"{_subject(largest)}, at {_finding(result, largest)}"
    return [*sentences, f"{opening}; the largest source is {finding}."]


def _sentence_on_not_judged(reasons: dict[str, str]) -> list[str]:
    """Return the sentence that names what was not judged, if anything was not."""
    subjects_by_reason: dict[str, list[str]] = {}
    for subject, reason in reasons.items():
        subjects_by_reason.setdefault(reason, []).append(subject)
    phrases = [
        f"{_joined(subjects[:_MOST_NAMED], len(subjects))} ({reason})"
        for reason, subjects in subjects_by_reason.items()
    ]
    if not phrases:
        return []
    return [f"Not judged: {'; '.join(phrases)}."]


def verdict(result: xr.Dataset) -> str:
    """Return the verdict on a result of `mb.sensitivity`."""
    sources = measured_sources(result)
    reasons = not_judged(result)
    notable = [
        source for source in sources if _is_notable(source.overall) or _is_notable(source.worst)
    ]
    if notable:
        sentences = _sentences_on_what_matters(result, sources, notable, is_all_judged=not reasons)
    else:
        sentences = _sentences_on_small_sources(result, sources, is_all_judged=not reasons)
    sentences += _sentence_on_not_judged(reasons)
    if CAVEAT in result.attrs:
        sentences.append(result.attrs[CAVEAT])
    return " ".join(sentences)
