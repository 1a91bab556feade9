"""What a simulation study found, in sentences; and its table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta.analysis.rounding import formatted, rounded
from mcbhatta.analysis.study_scores import (
    FEWEST_REPLICATIONS,
    FEWEST_UNUSUAL,
    MOST_FAILED,
    NOT_RUN,
    mean_and_error,
    overall,
    ratio_and_error,
    unusual_data,
)
from mcbhatta.analysis.verdict import Z_95
from mcbhatta.core.base.losses import LOSSES
from mcbhatta.core.base.scores import find_score
from mcbhatta.core.mcse.reliability import GROSS_R_HAT

# Losses are skewed, so this is exceeded by chance in about one study of 300.
_DISAGREE_Z = 3.5
_MANY_BAD_REFITS = 0.1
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


def _troubles(study: xr.Dataset) -> Iterator[tuple[str, bool]]:
    """Of one design: sentences, and whether each deserves a warning."""
    count, errors = _count(study), [text for text in study["error"].values.tolist() if text]
    if errors:
        lost = study["failures"].to_series()
        everyone = f"{lost.min()} of {count} replications failed for every estimator"
        some = [
            f"{title(name)} failed in {n} of {count}" for name, n in lost.items() if n > lost.min()
        ]
        yield (
            f"Left out of the averages: {'; '.join([everyone, *some] if lost.min() else some)}. "
            f"The first error was: {errors[0].rstrip('.')}. The variable 'error' has the others."
            + (" The rest may not be typical." if lost.max() > MOST_FAILED * count else ""),
            True,
        )
    for name, fault, remedy in (
        ("diverged", "had divergences", "raise target_accept"),
        ("unconverged", f"had an R-hat above {GROSS_R_HAT}", "raise tune and draws"),
    ):
        if bad := int(study[name]):
            many = bad > _MANY_BAD_REFITS * count
            advice = f"; to see whether that matters, {remedy}" if many else ""
            yield (
                f"{bad} of {count} refits {fault}. Such refits stay in the averages{advice}.",
                many,
            )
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


def verdict(study: xr.Dataset) -> tuple[str, list[str]]:
    """A paragraph for each design, and the sentences to warn of."""
    paragraphs, problems, kind = [], [], best_kind(study)
    designs = list(_along(study, "design"))
    for design in designs:
        where = f"In {_design(design)}: " if "design" in study.dims else ""
        sentences = [f"{where}{_count(design)} replications, with {design['truth_source'].item()}."]
        for part, first in zip(_along(design, "loss"), _along(designs[0], "loss"), strict=True):
            sentences.append(_of_loss(part, None if design is designs[0] else first, kind))
        coverage = _with_error(design["overall_coverage"], design["overall_coverage_mcse"], "%")
        sentences.append(
            f"The {100 * study.attrs['ci_prob']:.4g}% credible intervals held the truth in "
            f"{coverage} of cases."
        )
        troubles = list(_troubles(design))
        paragraphs.append(" ".join([*sentences, *(text for text, _ in troubles)]))
        problems += [where + text for text, serious in troubles if serious]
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
