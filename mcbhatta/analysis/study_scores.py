"""From the replications of a simulation study to its scores, and to its verdict in sentences.

A replication has two kinds of loss. The *realised* loss is that of the estimate against the truth,
and the *stated* loss is the one that the refit's posterior expects. A *score* is a mean over the
replications, such as a risk, a regret, a bias or a coverage. An *overall* score is first averaged
over the vectors.

The verdict has a paragraph for each design: first its scores under each loss, and then its
*troubles*, which are the reasons to doubt them. An argument `design` is the study at one design,
and a `case` is the study at one design and one loss. A `kind` of loss is `REALISED` or `STATED`.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcbhatta.analysis.results import LEAST_DIVISOR, Z_95, format_to_error
from mcbhatta.core.losses import LOSSES, find_score
from mcbhatta.core.mcse.checks import GROSS_R_HAT

REPLICATION = "replication"
STUDY_DIMS = ("design", "loss", REPLICATION, "estimator")
"""The dims that a study adds to those of its variable."""

NOT_RUN = -1
"""The seed of a replication that only other designs have."""

# The two kinds of loss, as prefixes in the names of a study's variables: ``risk``, ``stated_risk``.
REALISED = ""
STATED = "stated_"

# How a study's `truth_source` starts. These texts are stored.
TRUTHS_FROM_TRACE = "truths from a trace"
FIXED_TRUTH = "a fixed truth"

# With fewer replications, the spread of skewed losses is itself too uncertain.
FEWEST_REPLICATIONS = 30

# With fewer data sets that differ from the commonest, rare and costly ones have gone unseen.
FEWEST_UNUSUAL = 10

# If a larger share failed, the rest may not be typical.
MOST_FAILED = 0.05

# If a larger share of the refits is faulty, the risk is the sampler's as much as the estimator's.
MOST_BAD_REFITS = 0.1

# A study shows label switching only if this many refits look switched, since one can by chance.
_FEWEST_SWITCHED = 2

# They must also be this share of the refits that did not converge. Among many that failed for
# another reason, a few look switched by chance.
_SWITCHED_OF_UNCONVERGED = 1 / 3

# Losses are skewed, and a study that has met too few large ones has a low mean and a short bar.
# So the variance counts the most extreme replication this many more times.
_UNSEEN_EXTREMES = 2

# The stated and the realised risk disagree if they are this many standard errors apart. The limit
# is high because losses are skewed, so that chance exceeds it more often than for normal ones.
_DISAGREE_Z = 3.5

# What a sentence calls each estimator.
_TITLES = {
    "mean": "the posterior mean",
    "median": "the median",
    "geometric": "the geometric mean",
    "map": "the MAP",
} | {loss: f"the {loss} estimate" for loss in LOSSES}


# The scores


class StudyScore(NamedTuple):
    """A mean over the replications, or a ratio of two, with its standard error."""

    value: xr.DataArray
    error: xr.DataArray


def is_study(data: object) -> bool:
    """Return whether `data` is a result of `simulate`."""
    return isinstance(data, xr.Dataset) and "overall_risk" in data


def with_scores(study: xr.Dataset) -> xr.Dataset:
    """Return the scores of a study, followed by the variables of each replication."""
    variables = {}
    for name, score in _all_scores(study).items():
        variables[name] = score.value
        variables[f"{name}_mcse"] = score.error
    variables["reliable"] = variables["overall_risk_mcse"].notnull() & _is_sound(study)
    variables["failures"] = study["failed"].sum(REPLICATION)
    variables["diverged"] = (study["divergences"] > 0).sum(REPLICATION)
    variables["unconverged"] = _count_unconverged(study)
    scores = study.drop_vars(list(study.data_vars)).assign(variables)
    return scores.assign({name: study[name] for name in study.data_vars if name not in variables})


def _all_scores(study: xr.Dataset) -> dict[str, StudyScore]:
    """Return each score of a study by the name of its variable."""
    scores = {}
    for kind in REALISED, STATED:
        losses = study[f"replication_{kind}loss"]
        regrets = study[f"replication_{kind}regret"]
        for name, score in _scores_of_losses(losses, regrets).items():
            scores[f"{kind}{name}"] = score
        overall_scores = _scores_of_losses(_mean_over_vectors(losses), _mean_over_vectors(regrets))
        for name, score in overall_scores.items():
            scores[f"overall_{kind}{name}"] = score
    truth = study["truth"]
    is_covered = (study["ci_lower"] <= truth) & (truth <= study["ci_upper"])
    is_covered = is_covered.where(study["ci_lower"].notnull())
    scores["bias"] = mean_and_error(study["estimate"] - truth)
    scores["coverage"] = mean_and_error(is_covered)
    scores["overall_coverage"] = mean_and_error(_mean_over_vectors(is_covered))
    return scores


def _scores_of_losses(losses: xr.DataArray, regrets: xr.DataArray) -> dict[str, StudyScore]:
    """Return the risk, the regret and the relative regret, from those of each replication."""
    # The Bayes estimate's loss is any loss less its regret. Where both are infinite that is
    # unknown, but the ratio is then infinite whatever finite number stands in.
    bayes_losses = (losses - regrets).where(np.isfinite(losses), 1)
    return {
        "risk": mean_and_error(losses),
        "regret": mean_and_error(regrets),
        "relative_regret": ratio_and_error(regrets, bayes_losses),
    }


# Means and their errors


def _mean_of_present(values: xr.DataArray, dims: list[Hashable] | str) -> xr.DataArray:
    """Return the mean of what is not NaN. If nothing is, that is NaN, and gives no warning."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


def _mean_over_vectors(values: xr.DataArray) -> xr.DataArray:
    """Return the mean along the variable's own dims. Designs may differ in their vectors."""
    vector_dims = [dim for dim in values.dims if dim not in STUDY_DIMS]
    return _mean_of_present(values, vector_dims)


def mean_and_error(values: xr.DataArray) -> StudyScore:
    """Return the mean of the replications that have a value. An infinite mean has no error."""
    mean = _mean_of_present(values, REPLICATION)
    count = values.count(REPLICATION)
    squares = (values - mean.where(np.isfinite(mean))) ** 2
    largest_square = squares.fillna(0).max(REPLICATION)
    sum_of_squares = squares.sum(REPLICATION, min_count=2) + _UNSEEN_EXTREMES * largest_square
    variance_of_mean = sum_of_squares / (count * (count - 1)).clip(min=1)
    return StudyScore(value=mean, error=variance_of_mean**0.5)


def ratio_and_error(numerators: xr.DataArray, denominators: xr.DataArray) -> StudyScore:
    """Return the ratio of two means, over the replications that have both values.

    The error is the delta method's: that of the mean of the residuals, over the denominator.
    """
    paired_numerators = numerators.where(denominators.notnull())
    paired_denominators = denominators.where(numerators.notnull())
    divisor = _mean_of_present(paired_denominators, REPLICATION).clip(min=LEAST_DIVISOR)
    ratio = _mean_of_present(paired_numerators, REPLICATION) / divisor
    residuals = paired_numerators - ratio.where(np.isfinite(ratio)) * paired_denominators
    return StudyScore(value=ratio, error=mean_and_error(residuals).error / divisor)


# Whether the scores can be trusted


def _is_sound(study: xr.Dataset) -> xr.DataArray:
    """Return, for each design and estimator, whether its replications can bear an error bar."""
    count = _count_replications(study)
    failures = study["failed"].sum(REPLICATION)
    has_enough = count - failures >= FEWEST_REPLICATIONS
    few_failed = failures <= MOST_FAILED * count
    data_vary = _count_unusual_data(study) >= FEWEST_UNUSUAL
    most_converged = _count_unconverged(study) <= MOST_BAD_REFITS * count
    return has_enough & few_failed & data_vary & most_converged & ~_has_label_switching(study)


def _count_replications(study: xr.Dataset) -> xr.DataArray:
    """Return how many replications of each design were run."""
    return (study["seed"] != NOT_RUN).sum(REPLICATION)


def _count_unusual_data(study: xr.Dataset) -> xr.DataArray:
    """Return how many data sets of each design differ from its commonest one."""
    return xr.apply_ufunc(
        _count_unusual, study["data_checksum"], input_core_dims=[[REPLICATION]], vectorize=True
    )


def _count_unusual(checksums: np.ndarray) -> int:
    """Return how many of one design's checksums differ from the commonest."""
    _, counts = np.unique(checksums[checksums != NOT_RUN], return_counts=True)
    return int(counts.sum() - counts.max(initial=0))


def _count_unconverged(study: xr.Dataset) -> xr.DataArray:
    """Return how many refits of each design did not converge."""
    return (study["r_hat"] > GROSS_R_HAT).sum(REPLICATION)


def _has_label_switching(study: xr.Dataset) -> xr.DataArray:
    """Return, for each design, whether more refits look switched than chance explains."""
    switched = study["switched"].sum(REPLICATION)
    explains_r_hat = switched >= _SWITCHED_OF_UNCONVERGED * _count_unconverged(study)
    return (switched >= _FEWEST_SWITCHED) & explains_r_hat


# The verdict


class _Trouble(NamedTuple):
    """A reason to doubt a design's scores."""

    text: str
    deserves_warning: bool = True


def study_verdict(study: xr.Dataset) -> tuple[str, list[str]]:
    """Return a paragraph for each design, as one text, and the sentences to warn of."""
    paragraphs = []
    problems = []
    kind = most_precise_kind(study)
    designs = _split_along(study, "design")
    for design in designs:
        opening = f"In {_design_title(design)}: " if "design" in study.dims else ""
        baseline = None if design is designs[0] else designs[0]
        sentences = _sentences_on_scores(design, baseline, kind)
        for trouble in _troubles(design):
            sentences.append(trouble.text)
            if trouble.deserves_warning:
                problems.append(opening + trouble.text)
        paragraphs.append(opening + " ".join(sentences))
    return "\n\n".join(paragraphs), problems


def _split_along(study: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """Return the study at each label of a dim, or the study itself if it lacks that dim."""
    if dim not in study.dims:
        return [study]
    return [study.isel({dim: i}) for i in range(study.sizes[dim])]


# Stated or realised losses?


def most_precise_kind(study: xr.Dataset) -> str:
    """Return `STATED` if those losses can stand for the realised ones throughout the study.

    With truths from the model's own prior the two have the same mean, and the stated vary less.
    """
    for design in _split_along(study, "design"):
        for case in _split_along(design, "loss"):
            if not case["from_own_prior"] or _risks_disagree(case):
                return REALISED
    return STATED


def _risks_disagree(case: xr.Dataset) -> bool:
    """Return whether the stated and the realised risk differ, though they should be the same."""
    gap = mean_and_error(_bayes_losses(case, REALISED) - _bayes_losses(case, STATED))
    is_clear = abs(gap.value) > _DISAGREE_Z * gap.error
    return bool(case["from_own_prior"] & case["reliable"].any() & is_clear)


def _bayes_losses(case: xr.Dataset, kind: str) -> xr.DataArray:
    """Return the Bayes estimate's overall loss in each replication.

    That estimate need not be among the estimators, but its loss is any one's loss less its regret.
    We take the estimator for which this is known most often.
    """
    losses = _mean_over_vectors(case[f"replication_{kind}loss"])
    regrets = _mean_over_vectors(case[f"replication_{kind}regret"])
    bayes_losses = (losses - regrets).where(np.isfinite(losses))
    most_complete = int(bayes_losses.count(REPLICATION).values.argmax())
    return bayes_losses.isel(estimator=most_complete, drop=True)


# Sentences on the scores


def _sentences_on_scores(design: xr.Dataset, baseline: xr.Dataset | None, kind: str) -> list[str]:
    """Return the sentences on a design's scores. `baseline` is the design to compare it with."""
    count = int(_count_replications(design))
    sentences = [f"{count} replications, with {design['truth_source'].item()}."]
    for case in _split_along(design, "loss"):
        baseline_case = baseline
        if baseline is not None and "loss" in baseline.dims:
            baseline_case = baseline.sel(loss=case["loss"].item())
        sentences += _sentences_on_risks(case, baseline_case, kind)
    explanation = _why_bayes_lost(design)
    if explanation and design["reliable"].any():
        sentences.append(explanation)
    coverage = _stored_score(design, "overall_coverage")
    sentences.append(
        f"The {100 * design.attrs['ci_prob']:.4g}% credible intervals held the truth in "
        f"{_score_text(coverage, as_percent=True)} of cases."
    )
    return sentences


def _sentences_on_risks(case: xr.Dataset, baseline: xr.Dataset | None, kind: str) -> list[str]:
    """Return the sentences on the Bayes estimate's risk, and on what the other estimators lose."""
    loss = case["loss"].item()
    bayes = find_score(loss, coins=False).bayes
    realised_risk = mean_and_error(_bayes_losses(case, REALISED))
    stated_risk = mean_and_error(_bayes_losses(case, STATED))
    sentences = [
        f"Under the loss {loss}, the risk of {_estimator_title(bayes)} was "
        f"{_score_text(realised_risk)}, and the posteriors stated {_score_text(stated_risk)}."
    ]
    if baseline is not None:
        ratio = ratio_and_error(_bayes_losses(case, kind), _bayes_losses(baseline, kind))
        sentences.append(
            f"That is {_score_text(ratio, as_percent=True)} of its risk in "
            f"{_design_title(baseline)}."
        )
    competitors = ranked_competitors(case, bayes, kind)
    if competitors:
        clauses = [_clause_on_regret(case.sel(estimator=name), kind) for name in competitors]
        subject = "The stated risk" if kind == STATED else "The risk"
        sentences.append(f"{subject} was {'; '.join(clauses)}.")
    return sentences


def ranked_competitors(case: xr.Dataset, bayes: str, kind: str) -> list[str]:
    """Return the estimators to hold against the Bayes estimate, from the best to the worst."""
    regrets = case[f"overall_{kind}relative_regret"]
    ranked = regrets.dropna("estimator").to_series().sort_values().index
    if bayes in LOSSES:
        # The other Bhattacharyya estimate is nearly the same point, and the table has it.
        return [name for name in ranked if name not in LOSSES]
    return [name for name in ranked if name != bayes]


def _clause_on_regret(row: xr.Dataset, kind: str) -> str:
    """Return by how much one estimator's risk was higher or lower. `row` is its part of a case."""
    regret = _stored_score(row, f"overall_{kind}relative_regret")
    title = _estimator_title(row["estimator"].item())
    if np.isinf(regret.value):
        return f"infinitely higher for {title}, which gave a category of the truth no share"
    magnitude = regret._replace(value=abs(regret.value))
    comparative = "higher" if regret.value >= 0 else "lower"
    caveat = "" if magnitude.value > Z_95 * regret.error else " (within the noise)"
    return f"{_score_text(magnitude, as_percent=True)} {comparative} for {title}{caveat}"


def _why_bayes_lost(design: xr.Dataset) -> str | None:
    """Return a sentence on why another estimator beat the Bayes estimate, if one did."""
    regrets = design["overall_regret"]
    # The two Bhattacharyya estimates are nearly the same point, so they do not compete.
    is_twin = regrets["estimator"].isin(list(LOSSES)) & regrets["loss"].isin(list(LOSSES))
    if not ((regrets < 0) & ~is_twin).any():
        return None
    truth_source = design["truth_source"].item()
    if truth_source.startswith(TRUTHS_FROM_TRACE):
        return (
            "Another estimator can win here though mb.compare favours the Bayes estimate, and both "
            "are right: compare scores estimates from your data against your posterior, whereas "
            "each refit sees only new data and the prior, and so does not know that the truths "
            "come from that posterior."
        )
    if truth_source.startswith(FIXED_TRUTH):
        return (
            "Another estimator can win at a fixed truth, because the Bayes estimate is the best "
            "only on average over the prior."
        )
    return None


# Sentences on the troubles


def _troubles(design: xr.Dataset) -> Iterator[_Trouble]:
    """Yield each trouble of a design."""
    count = int(_count_replications(design))
    yield from _troubles_of_failures(design, count)
    yield from _troubles_of_refits(design, count)
    if count < FEWEST_REPLICATIONS:
        yield _Trouble(f"The error bars need at least {FEWEST_REPLICATIONS} replications.")
    elif _count_unusual_data(design) < FEWEST_UNUSUAL:
        yield _Trouble(
            "Nearly every replication drew the same data, so the error bars leave out rare data "
            "sets. Run more replications, unless no other data are possible."
        )
    if any(_risks_disagree(case) for case in _split_along(design, "loss")):
        yield _Trouble(
            "The stated and the realised risk disagree, though with truths from the prior they "
            "should not. Either the sampler misses part of the posterior (raise tune and draws), "
            "or the model's draws do not follow its own density."
        )


def _troubles_of_failures(design: xr.Dataset, count: int) -> Iterator[_Trouble]:
    """Yield a trouble if any of a design's `count` replications raised an error."""
    messages = [message for message in design["error"].values.tolist() if message]
    if not messages:
        return
    failures = design["failures"].to_series()
    shared_failures = failures.min()
    clauses = []
    if shared_failures:
        clauses.append(f"{shared_failures} of {count} replications failed for every estimator")
    for name, failed in failures[failures > shared_failures].items():
        clauses.append(f"{_estimator_title(name)} failed in {failed} of {count}")
    text = (
        f"Left out of the averages: {'; '.join(clauses)}. The first error was: "
        f"{messages[0].rstrip('.')}. The variable 'error' has the others."
    )
    if failures.max() > MOST_FAILED * count:
        text += " The rest may not be typical."
    yield _Trouble(text)


def _troubles_of_refits(design: xr.Dataset, count: int) -> Iterator[_Trouble]:
    """Yield a trouble for each way in which the sampler went wrong in a design's refits."""
    labels_switch = bool(_has_label_switching(design))
    if labels_switch:
        yield _Trouble(
            f"{int(design['switched'].sum())} of {count} refits show label switching: their "
            "components came out in another order, so the scores are not reliable, and longer "
            "chains will not help. Identify the components in the model, as by giving their means "
            "transform=pm.distributions.transforms.ordered and an increasing initval, and give any "
            "truth in that order."
        )
    diverged = int(design["diverged"])
    if diverged:
        remedy = "to see whether that matters, raise target_accept"
        yield _trouble_of_bad_refits(diverged, count, "had divergences", remedy)
    unconverged = int(design["unconverged"])
    # Label switching explains the R-hats, and longer chains would not lower them.
    if unconverged and not labels_switch:
        remedy = (
            "so many make the scores unreliable. Raise tune and draws; or, if the model is a "
            "mixture, order its components against label switching"
        )
        symptom = f"had an R-hat above {GROSS_R_HAT}"
        yield _trouble_of_bad_refits(unconverged, count, symptom, remedy)


def _trouble_of_bad_refits(bad_count: int, count: int, symptom: str, remedy: str) -> _Trouble:
    """Return the trouble of refits with a symptom. Only many deserve a remedy and a warning."""
    text = f"{bad_count} of {count} refits {symptom}. Such refits stay in the averages"
    if bad_count > MOST_BAD_REFITS * count:
        return _Trouble(f"{text}; {remedy}.")
    return _Trouble(f"{text}.", deserves_warning=False)


# Names and numbers as text


def _estimator_title(estimator: object) -> str:
    """Return what a sentence calls an estimator. The user's own go by their quoted names."""
    name = str(estimator)
    return _TITLES.get(name, repr(name))


def _design_title(design: xr.Dataset) -> str:
    """Return what a sentence calls a design."""
    return f"the design {design['design'].item()!r}"


def _stored_score(study: xr.Dataset, name: str) -> StudyScore:
    """Return the variable `name` of a study, with its error."""
    return StudyScore(value=study[name], error=study[f"{name}_mcse"])


def _score_text(score: StudyScore, *, as_percent: bool = False) -> str:
    """Return a single score as text, with its error if it has one."""
    value = float(score.value)
    error = float(score.error)
    unit = ""
    if as_percent:
        value *= 100
        error *= 100
        unit = "%"
    if not np.isfinite(error) or error == 0:
        return f"{value:.3g}{unit}"
    return f"{format_to_error(value, error)}{unit} ± {format_to_error(error, error)}{unit}"
