"""Reads a result of `mb.sensitivity` as a list of sources of error, the largest first.

The table, the verdict and the figure all start from this list. It needs only the result's own
variables, so a result that was saved, or cut down to some vectors, serves as well as a fresh one.

A source's *overall* share is its losses over the risks, each summed over the vectors. A share is
*clear* if it is more than 1.96 errors above zero.
"""

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from mcbhatta.adapter.labels.labels import entry_names
from mcbhatta.adapter.read.log_terms import STAN_PRIOR
from mcbhatta.analysis.results import LEAST_DIVISOR, Z_95, is_result

# So many observations are listed, and as many of those that cannot be measured. More would bury
# the priors, and the result has them all.
MOST_OBSERVATIONS = 3

# An overall share is reliable if flagged vectors hold no more than this part of the risk. Among
# many vectors a few are flagged by chance.
_MOST_FLAGGED_RISK = 0.1

# The attrs that name what was not judged, and that say what the terms cannot show. They are stored.
_NOT_JUDGED = "not_judged"
CAVEAT = "caveat"

SCATTER = "scatter beyond the model"
TOO_INFLUENTIAL = "too influential to measure"
_ON_FEW = "on few observations, or on a prior"


class Kind(Enum):
    """The kinds of source."""

    MONTE_CARLO = "Monte Carlo error"
    MEAN = "mean"
    PRIOR = "prior"
    OBSERVATION = "observation"
    SCATTER = "scatter"


class Amount(NamedTuple):
    """A share of the risk with its Monte Carlo error. Either is NaN if it is not known."""

    share: float = np.nan
    mcse: float = np.nan

    @property
    def is_clear(self) -> bool:
        """Whether the share is more than noise would give."""
        return bool(self.share > Z_95 * np.nan_to_num(self.mcse))


class Source(NamedTuple):
    """One source of error. One that could not be measured has only a kind, a name and a note."""

    kind: Kind
    name: str
    """That of a prior's variable or of an observation, and otherwise empty."""
    overall: Amount = Amount()
    worst: Amount = Amount()
    """That of the vector on which it bears most."""
    worst_vector: int | None = None
    """The flat position of that vector."""
    is_reliable: bool = False
    note: str = ""
    position: int | None = None
    """Its place along the result's dim ``prior`` or ``observation``."""

    @property
    def title(self) -> str:
        """What the table calls it."""
        # Stan's lprior is no parameter, but holds the priors of them all.
        preposition = "in" if self.name == STAN_PRIOR else "of"
        titles = {
            Kind.MONTE_CARLO: "Monte Carlo error",
            Kind.MEAN: "the mean instead",
            Kind.PRIOR: f"prior {preposition} {self.name}",
            Kind.OBSERVATION: f"without {self.name}",
            Kind.SCATTER: SCATTER,
        }
        return titles[self.kind]


def is_sensitivity(data: Any) -> bool:
    """Return whether `data` is a result of `mb.sensitivity`."""
    return is_result(data, "prior_share", "observation_share", "robust_risk")


def with_own_dims(result: xr.Dataset) -> xr.Dataset:
    """Return the result with the dims ``prior`` and ``observation``, even after a selection."""
    for dim in "prior", "observation":
        if dim not in result.dims:
            names = [name for name in result if str(name).startswith(dim)]
            if dim == "observation":
                names.append("pareto_k")
            restored = {name: result[name].expand_dims(dim) for name in names}
            result = result.drop_vars([dim, *names]).assign(restored)
    return result


def vector_name(result: xr.Dataset, position: int) -> str:
    """Return a name such as "p[George]" for the vector at a flat position."""
    (name,) = entry_names(result.attrs["var_name"], result["risk"], [position])
    return name


# What was not judged


def not_judged_attrs(not_judged: Mapping[str, str], caveat: str) -> dict[str, str]:
    """Return the attrs that record what was not judged, with the reasons, and any caveat."""
    lines = [f"{subject} ({reason})" for subject, reason in not_judged.items()]
    attrs = {_NOT_JUDGED: "\n".join(lines), CAVEAT: caveat}
    return {name: text for name, text in attrs.items() if text}


def not_judged(result: xr.Dataset) -> dict[str, str]:
    """Return what was not judged, each with the reason."""
    reasons = {}
    for line in result.attrs.get(_NOT_JUDGED, "").splitlines():
        subject, _, reason = line.removesuffix(")").rpartition(" (")
        reasons[subject] = reason

    is_unjudged = result["robust_risk"].isnull()
    if is_unjudged.all() and "the observations" in reasons:
        reasons[SCATTER] = reasons["the observations"]
    elif is_unjudged.all():
        vectors = "each vector" if is_unjudged.size > 1 else result.attrs["var_name"]
        reasons[SCATTER] = f"{vectors} rests {_ON_FEW}"
    elif is_unjudged.any():
        subject = f"{SCATTER} in {int(is_unjudged.sum())} of {is_unjudged.size} vectors"
        reasons[subject] = f"they rest {_ON_FEW}"
    return reasons


# From the vectors' shares to a source


class _Shares(NamedTuple):
    """A source's share in each vector. Every field is ``(vector,)``."""

    value: np.ndarray
    mcse: np.ndarray
    is_reliable: np.ndarray


def _flat(result: xr.Dataset, name: str, *leading: str) -> np.ndarray:
    """Return a variable as ``(*leading, vector)``."""
    array = result[name].transpose(*leading, *result["risk"].dims)
    return array.values.reshape(*array.shape[: len(leading)], result["risk"].size)


def _parts_of_risk(risks: np.ndarray) -> np.ndarray:
    """Return each vector's part of the summed risk, by which its shares are weighted."""
    return risks / max(risks.sum(), LEAST_DIVISOR)


def _bonferroni_z(count: int) -> float:
    """Return how many errors hold all of so many numbers, as surely as 1.96 hold one."""
    return float(-ndtri(ndtr(-Z_95) / count))


def _widening(values: np.ndarray, errors: np.ndarray) -> float:
    """Return the factor by which an error must grow, to hold for the largest of these values.

    The largest of several noisy numbers is too high. Only those count that could be the largest.
    """
    margins = Z_95 * np.nan_to_num(errors)
    contenders = np.count_nonzero(values + margins >= (values - margins).max())
    return _bonferroni_z(int(contenders)) / Z_95


def _source(kind: Kind, name: str, shares: _Shares, risks: np.ndarray) -> Source:
    """Return the source that has these shares in the vectors.

    The vectors share their draws, so their errors are added as if they all pulled one way.
    """
    parts = _parts_of_risk(risks)
    overall = Amount(float(parts @ shares.value), float(parts @ shares.mcse))
    worst = int(shares.value.argmax())
    worst_mcse = shares.mcse[worst] * _widening(shares.value, shares.mcse)
    is_mostly_reliable = parts[~shares.is_reliable].sum() <= _MOST_FLAGGED_RISK
    return Source(
        kind=kind,
        name=name,
        overall=overall,
        worst=Amount(float(shares.value[worst]), float(worst_mcse)),
        worst_vector=worst,
        is_reliable=bool(is_mostly_reliable and shares.is_reliable[worst]),
    )


def _stored_shares(result: xr.Dataset, prefix: str, *leading: str) -> _Shares:
    """Return the three variables of one kind of source, each as ``(*leading, vector)``."""
    suffixes = ("share", "share_mcse", "reliable")
    return _Shares(*(_flat(result, f"{prefix}_{suffix}", *leading) for suffix in suffixes))


# Each kind of source


def _monte_carlo(result: xr.Dataset, risks: np.ndarray) -> Source:
    """Return the Monte Carlo error as a source. It is an error itself, and has only a flag."""
    shares = _flat(result, "mc_share")
    reliable = result["reliable"].transpose(*result["risk"].dims, ...).values
    is_reliable = reliable.reshape(len(shares), -1).all(1)
    no_errors = np.full_like(shares, np.nan)
    return _source(Kind.MONTE_CARLO, "", _Shares(shares, no_errors, is_reliable), risks)


def _priors(result: xr.Dataset, risks: np.ndarray) -> list[Source]:
    """Return a source for each prior."""
    shares = _stored_shares(result, "prior", "prior")
    sources = []
    for position, name in enumerate(result["prior"].values):
        of_prior = _Shares(*(field[position] for field in shares))
        sources.append(_source(Kind.PRIOR, str(name), of_prior, risks)._replace(position=position))
    return sources


def _measured_observations(result: xr.Dataset, risks: np.ndarray) -> list[Source]:
    """Return the observations of the largest overall shares, and that of the largest single one."""
    shares = _stored_shares(result, "observation", "observation")
    measured = np.flatnonzero(~np.isnan(shares.value[:, 0]))
    if not len(measured):
        return []
    parts = _parts_of_risk(risks)
    overall = (shares.value @ parts)[measured]
    widening = _widening(overall, (shares.mcse @ parts)[measured])
    largest = measured[np.argsort(-overall, kind="stable")[:MOST_OBSERVATIONS]]
    largest_in_one_vector = measured[shares.value.max(1)[measured].argmax()]

    sources = []
    for position in dict.fromkeys([*largest, largest_in_one_vector]):
        name = str(result["observation"].values[position])
        widened_errors = widening * shares.mcse[position]
        own = _Shares(shares.value[position], widened_errors, shares.is_reliable[position])
        source = _source(Kind.OBSERVATION, name, own, risks)
        note = "" if own.is_reliable.any() else "may be too low"
        sources.append(source._replace(position=int(position), note=note))
    return sources


def observations_over(result: xr.Dataset, limit: float) -> set[int]:
    """Return the positions of the observations whose share in some vector is clear and so large."""
    shares = _stored_shares(result, "observation", "observation")
    errors_needed = _bonferroni_z(max(shares.value.size, 1))
    is_over = (shares.value >= limit) & (shares.value > errors_needed * shares.mcse)
    return set(np.flatnonzero(is_over.any(1)).tolist())


def unmeasured_observations(result: xr.Dataset) -> list[str]:
    """Return the names of the observations that are too influential to measure, the worst first."""
    is_unmeasured = np.isnan(_flat(result, "observation_share", "observation")[:, 0])
    shapes = np.nan_to_num(result["pareto_k"].values[is_unmeasured], nan=np.inf)
    names = result["observation"].values[is_unmeasured]
    return [str(name) for name in names[np.argsort(-shapes, kind="stable")]]


def _scatter(result: xr.Dataset, risks: np.ndarray) -> list[Source]:
    """Return the excess of the robust risk as a source, or nothing if no vector has a robust risk.

    Even under the right model the robust risk varies between data sets. An excess that chance
    could give is no scatter beyond the model, so its share is zero.
    """
    judged = np.flatnonzero(~np.isnan(_flat(result, "robust_risk")))
    if not len(judged):
        return []
    judged_part = float(_parts_of_risk(risks)[judged].sum())
    risks = np.maximum(risks[judged], LEAST_DIVISOR)
    ratios = _flat(result, "robust_risk")[judged] / risks
    risk_errors = ratios * _flat(result, "risk_mcse")[judged]
    errors = np.hypot(_flat(result, "robust_risk_mcse")[judged], risk_errors) / risks
    chance = np.hypot(_flat(result, "robust_risk_se")[judged] / risks, errors)

    parts = _parts_of_risk(risks)
    is_excess = ratios - 1 > _bonferroni_z(len(judged)) * chance
    is_overall_excess = parts @ ratios - 1 > Z_95 * (parts @ chance)
    excesses = np.where(is_excess | is_overall_excess, np.maximum(ratios - 1, 0), 0)
    shares = _Shares(excesses, errors, _flat(result, "risk_reliable")[judged])
    source = _source(Kind.SCATTER, "", shares, risks)
    # Like any other source's, the overall share is of the risk of all the vectors.
    overall = Amount(judged_part * source.overall.share, judged_part * source.overall.mcse)
    source = source._replace(overall=overall)

    note = f"robust risk {parts @ ratios:.2f} times the risk"
    if not excesses.any():
        overall = Amount(0.0, source.overall.mcse)
        note += ", within chance" if parts @ ratios > 1 else ""
        return [Source(Kind.SCATTER, "", overall, is_reliable=source.is_reliable, note=note)]
    return [source._replace(worst_vector=int(judged[source.worst_vector]), note=note)]


def measured_sources(result: xr.Dataset) -> list[Source]:
    """Return the sources that have a share, by falling overall share."""
    risks = _flat(result, "risk")
    sources = [
        _monte_carlo(result, risks),
        _source(Kind.MEAN, "", _stored_shares(result, "mean"), risks),
        *_priors(result, risks),
        *_measured_observations(result, risks),
        *_scatter(result, risks),
    ]
    return sorted(sources, key=lambda source: -source.overall.share)


def variable_of(result: xr.Dataset, suffix: str, source: Source) -> xr.DataArray:
    """Return a prior's or an observation's part of a variable, such as its ``"shift"``."""
    dim = source.kind.value
    return result[f"{dim}_{suffix}"].isel({dim: source.position}, drop=True)
