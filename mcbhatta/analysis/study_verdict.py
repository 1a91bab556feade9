"""What a simulation study found, in sentences; and its table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.analysis.rounding import formatted, rounded
from mcbhatta.analysis.study_scores import (
    FEWEST_REPLICATIONS,
    FEWEST_UNUSUAL,
    FIXED_TRUTH,
    MOST_BAD_REFITS,
    MOST_FAILED,
    NOT_RUN,
    TRUTHS_FROM_TRACE,
    labels_switch,
    mean_and_error,
    overall,
    ratio_and_error,
    unusual_data,
)
from mcbhatta.analysis.verdict import Z_95
from mcbhatta.core.losses import LOSSES
from mcbhatta.core.mcse.reliability import GROSS_R_HAT
from mcbhatta.core.scores import find_score

# Losses are skewed, so this is exceeded by chance in about one study of 300.
_DISAGREE_Z = 3.5
_TITLES = {
    "mean": "the posterior mean",
    "median": "the median",
    "geometric": "the geometric mean",
    "map": "the MAP",
} | {loss: f"the {loss} estimate" for loss in LOSSES}


def title(estimator: object) -> str:
    return _TITLES.get(str(estimator), repr(str(estimator)))


def _along(study: xr.Dataset, dim: str) -> Iterator[xr.Dataset]:
    if dim not in study.dims:
        yield study
    yield from (study.isel({dim: i}) for i in range(study.sizes.get(dim, 0)))


def _with_error(value: xr.DataArray, error: xr.DataArray, unit: str = "") -> str:
    number, bar = (float(it) * (100 if unit else 1) for it in (value, error))
    if not np.isfinite(bar) or not bar:
        return f"{number:.3g}{unit}"
    return f"{formatted(number, bar)}{unit} ± {formatted(bar, bar)}{unit}"


def _bayes_losses(study: xr.Dataset, kind: str) -> xr.DataArray:
    """For each replication, from the estimator that has it most often."""
    losses, regrets = (overall(study[f"replication_{kind}{it}"]) for it in ("loss", "regret"))
    best = (losses - regrets).where(np.isfinite(losses))
    return best.isel(estimator=int(best.count("replication").values.argmax()), drop=True)


def _disagrees(study: xr.Dataset) -> bool:
    """The stated and the realised risk, where they have the same expectation."""
    gap, error = mean_and_error(_bayes_losses(study, "") - _bayes_losses(study, "stated_"))
    enough = study["reliable"].any()
    return bool(study["from_own_prior"] & enough & (abs(gap) > _DISAGREE_Z * error))


def best_kind(study: xr.Dataset) -> str:
    """``"stated_"`` if the more precise stated losses can stand for the realised ones."""
    parts = [part for design in _along(study, "design") for part in _along(design, "loss")]
    return "stated_" if all(it["from_own_prior"] and not _disagrees(it) for it in parts) else ""


def _cost(row: xr.Dataset, kind: str) -> str:
    share, error = (row[f"overall_{kind}relative_regret{end}"] for end in ("", "_mcse"))
    name = title(row["estimator"].item())
    if np.isinf(share):
        return f"infinitely higher for {name}, which gave a category of the truth no share"
    unclear = "" if abs(share) > Z_95 * error else " (within the noise)"
    side = "higher" if share >= 0 else "lower"
    return f"{_with_error(abs(share), error, '%')} {side} for {name}{unclear}"


def _of_loss(study: xr.Dataset, first: xr.Dataset | None, kind: str) -> str:
    """For one design and one loss. `first` is the design to compare it with."""
    loss = study["loss"].item()
    bayes = find_score(loss, False).bayes
    realised, stated = (mean_and_error(_bayes_losses(study, it)) for it in ("", "stated_"))
    text = (
        f"Under the loss {loss}, the risk of {title(bayes)} was {_with_error(*realised)}, and "
        f"the posteriors stated {_with_error(*stated)}."
    )
    if first is not None:
        ratio = ratio_and_error(_bayes_losses(study, kind), _bayes_losses(first, kind))
        text += f" That is {_with_error(*ratio, '%')} of its risk in {_design(first)}."
    regrets = study[f"overall_{kind}relative_regret"]
    ranked = regrets.dropna("estimator").to_series().sort_values().index
    # The other Bhattacharyya estimate is nearly the same point, and the table has it.
    rivals = [name for name in ranked if name != bayes and not {name, bayes} <= set(LOSSES)]
    if rivals:
        costs = [_cost(study.sel(estimator=name), kind) for name in rivals]
        text += f" The {'stated ' if kind else ''}risk was {'; '.join(costs)}."
    return text


def _design(study: xr.Dataset) -> str:
    return f"the design {study['design'].item()!r}"


def _count(study: xr.Dataset) -> int:
    return int((study["seed"] != NOT_RUN).sum())


def _why_bayes_lost(study: xr.Dataset) -> str | None:
    """Return a sentence on why a rival beat the Bayes estimate in this design, if one did."""
    regrets = study["overall_regret"]
    # The two Bhattacharyya estimates are nearly the same point, so neither is the other's rival.
    is_twin = regrets["estimator"].isin(list(LOSSES)) & regrets["loss"].isin(list(LOSSES))
    if not ((regrets < 0) & ~is_twin).any():
        return None
    source = study["truth_source"].item()
    if source.startswith(TRUTHS_FROM_TRACE):
        return (
            "Another estimator can win here though mb.compare favours the Bayes estimate, and both "
            "are right: compare scores estimates from your data against your posterior, whereas "
            "each refit sees only new data and the prior, and so does not know that the truths "
            "come from that posterior."
        )
    if source.startswith(FIXED_TRUTH):
        return (
            "Another estimator can win at a fixed truth, because the Bayes estimate is the best "
            "only on average over the prior."
        )
    return None


def _failures(study: xr.Dataset) -> str | None:
    """Return the sentences on the replications of a design that failed, if any did."""
    errors = [text for text in study["error"].values.tolist() if text]
    if not errors:
        return None
    count = _count(study)
    failures = study["failures"].to_series()
    common = failures.min()
    losses = []
    if common:
        losses.append(f"{common} of {count} replications failed for every estimator")
    for name, failed in failures[failures > common].items():
        losses.append(f"{title(name)} failed in {failed} of {count}")
    text = (
        f"Left out of the averages: {'; '.join(losses)}. The first error was: "
        f"{errors[0].rstrip('.')}. The variable 'error' has the others."
    )
    if failures.max() > MOST_FAILED * count:
        text += " The rest may not be typical."
    return text


def _bad_refits(study: xr.Dataset) -> Iterator[tuple[str, bool]]:
    """Yield a sentence for each fault of a design's refits, and whether it deserves a warning."""
    count = _count(study)
    faults = [("diverged", "had divergences", "to see whether that matters, raise target_accept")]
    if labels_switch(study):
        # This explains the R-hats, and longer chains would not lower them.
        yield (
            f"{int(study['switched'].sum())} of {count} refits show label switching: their "
            "components came out in another order, so the scores are not reliable, and longer "
            "chains will not help. Identify the components in the model, as by giving their means "
            "transform=pm.distributions.transforms.ordered and an increasing initval, and give any "
            "truth in that order.",
            True,
        )
    else:
        remedy = (
            "so many make the scores unreliable. Raise tune and draws; or, if the model is a "
            "mixture, order its components against label switching"
        )
        faults.append(("unconverged", f"had an R-hat above {GROSS_R_HAT}", remedy))
    for name, fault, remedy in faults:
        faulty = int(study[name])
        text = f"{faulty} of {count} refits {fault}. Such refits stay in the averages"
        if faulty > MOST_BAD_REFITS * count:
            yield f"{text}; {remedy}.", True
        elif faulty:
            yield f"{text}.", False


def _troubles(study: xr.Dataset) -> Iterator[tuple[str, bool]]:
    """Yield a sentence for each trouble of a design, and whether it deserves a warning."""
    count = _count(study)
    failures = _failures(study)
    if failures:
        yield failures, True
    yield from _bad_refits(study)
    if count < FEWEST_REPLICATIONS:
        yield f"The error bars need at least {FEWEST_REPLICATIONS} replications.", True
    elif unusual_data(study) < FEWEST_UNUSUAL:
        yield (
            "Nearly every replication drew the same data, so the error bars leave out rare data "
            "sets. Run more replications, unless no other data are possible.",
            True,
        )
    if any(map(_disagrees, _along(study, "loss"))):
        yield (
            "The stated and the realised risk disagree, though with truths from the prior they "
            "should not. Either the sampler misses part of the posterior (raise tune and draws), "
            "or the model's draws do not follow its own density.",
            True,
        )


def _findings(design: xr.Dataset, first: xr.Dataset | None, kind: str) -> list[str]:
    """Return the sentences on a design's scores. `first` is the design to compare it with."""
    sentences = [f"{_count(design)} replications, with {design['truth_source'].item()}."]
    for of_loss in _along(design, "loss"):
        baseline = first
        if first is not None and "loss" in first.dims:
            baseline = first.sel(loss=of_loss["loss"].item())
        sentences.append(_of_loss(of_loss, baseline, kind))
    explanation = _why_bayes_lost(design)
    if explanation and design["reliable"].any():
        sentences.append(explanation)
    coverage = _with_error(design["overall_coverage"], design["overall_coverage_mcse"], "%")
    sentences.append(
        f"The {100 * design.attrs['ci_prob']:.4g}% credible intervals held the truth in "
        f"{coverage} of cases."
    )
    return sentences


def verdict(study: xr.Dataset) -> tuple[str, list[str]]:
    """Return a paragraph for each design, as one text, and the sentences to warn of."""
    paragraphs = []
    problems = []
    kind = best_kind(study)
    designs = list(_along(study, "design"))
    for design in designs:
        where = f"In {_design(design)}: " if "design" in study.dims else ""
        first = None if design is designs[0] else designs[0]
        sentences = _findings(design, first, kind)
        for text, is_serious in _troubles(design):
            sentences.append(text)
            if is_serious:
                problems.append(where + text)
        paragraphs.append(where + " ".join(sentences))
    return "\n\n".join(paragraphs), problems


def study_table(study: xr.Dataset, round_to: int | None, auto: bool) -> pd.DataFrame:
    """The overall scores, a row for each design, loss and estimator."""
    names = ["risk", "relative_regret", "stated_risk", "stated_relative_regret"]
    columns = {name + end: study[f"overall_{name}{end}"] for name in names for end in ("", "_mcse")}
    scores = xr.Dataset(columns | {name: study[name] for name in ("failures", "reliable")})
    scores = scores if scores.dims else scores.expand_dims("estimator")
    table = scores.reset_coords(drop=True).to_dataframe(list(scores["risk"].dims))
    for name in names if auto else ():
        errors = table[f"{name}_mcse"].tolist()
        for column in name, f"{name}_mcse":
            table[column] = list(map(rounded, table[column].tolist(), errors))
    return table if round_to is None else table.round(round_to)
