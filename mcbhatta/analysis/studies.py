"""Putting a simulation study together: `join_studies`, and the last step of every study.

All scores and sentences follow from the variables of the single replications. So studies are joined
by joining those variables, and the outcome is then finished as a new study is.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._public import as_dataset, public
from mcbhatta.analysis.study_scores import (
    NOT_RUN,
    REPLICATION,
    is_study,
    study_verdict,
    with_scores,
)

# The variables that describe a design as a whole, and cannot be computed from its replications.
_DESIGN_VARIABLES = ("truth_source", "from_own_prior", "fingerprint")

# The attrs in which studies must agree, to be set side by side and to be pooled.
_SETTINGS_TO_COMPARE = ("category_dim", "ci_prob")
_SETTINGS_TO_POOL = ("var_name", *_SETTINGS_TO_COMPARE, "draws", "tune", "chains", "target_accept")

# What stands for a replication that a design lacks, in the variables that cannot hold NaN.
_FILL_VALUES = {
    "seed": NOT_RUN,
    "data_checksum": NOT_RUN,
    "failed": False,
    "divergences": 0,
    "switched": False,
    "error": "",
}


@public("join_studies")
def join_studies(studies: Sequence[Any] | Mapping[Any, Any]) -> xr.Dataset:
    """Pool the replications of simulation studies, or set the studies side by side as designs.

    Parameters
    ----------
    studies : list or dict
        Results of `simulate`. Those in a list are pooled, and must differ only in their
        ``random_seed`` and their number of replications. The keys of a dict become the dim
        ``design``. A list of one study scores it afresh, as after selecting some replications.

    Returns
    -------
    xarray.Dataset
        As from `simulate`, with new scores and a new verdict.

    See Also
    --------
    mcbhatta.simulate : Runs a study.

    Examples
    --------
    >>> import mcbhatta as mb
    >>> model = mb.models.noisy_coin(3, 10)
    >>> parts = [mb.simulate(model, random_seed=seed) for seed in (1, 2)]  # doctest: +SKIP
    >>> mb.join_studies(parts).sizes["replication"]  # doctest: +SKIP
    400
    """
    if not isinstance(studies, list | tuple | dict) or not studies:
        raise InputError("Pass a list of results of mb.simulate, or a dict with a name for each.")
    if isinstance(studies, dict):
        by_label = {label: _replications_of(study) for label, study in studies.items()}
        parts = list(by_label.values())
        joined = _join_as_designs(by_label)
    else:
        parts = [_replications_of(study) for study in studies]
        joined = _pool_replications(parts)
    joined.attrs = _shared_attrs(parts)
    return finish_study(joined)


def finish_study(replications: xr.Dataset, notes: Sequence[str] = ()) -> xr.Dataset:
    """Return the replications with their scores and their verdict, which starts with `notes`.

    This warns of the notes, and of the serious troubles that the verdict names.
    """
    # A loss can be infinite.
    with np.errstate(invalid="ignore", over="ignore"):
        study = with_scores(replications)
        verdict, problems = study_verdict(study)
    if notes or problems:
        warn_unreliable(" ".join([*notes, *problems]))
    return study.assign_attrs(verdict=" ".join([*notes, verdict]))


def join_designs(designs: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Return the replications of several designs along the new dim ``design``.

    What one design lacks, be it a replication or a group, is NaN there.
    """
    design_labels = pd.Index(list(designs), name="design", tupleize_cols=False)
    if design_labels.dtype == object:
        design_labels = design_labels.map(str)
    all_labels = _unions_of_labels(list(designs.values()))
    padded = [design.reindex(all_labels, fill_value=_FILL_VALUES) for design in designs.values()]
    joined = xr.concat(
        padded, "design", data_vars="all", coords="minimal", compat="override", join="exact"
    )
    return joined.assign_coords(design=design_labels.to_numpy())


def _unions_of_labels(designs: list[xr.Dataset]) -> dict[Hashable, pd.Index]:
    """Return all the labels of each dim in which the designs differ, in the order of appearance.

    An outer join would sort them.
    """
    unions = {}
    for dim in {dim for design in designs for dim in design.indexes}:
        first, *others = (design.indexes[dim] for design in designs)
        if not all(first.equals(other) for other in others):
            unions[dim] = first.append(others).unique()
    return unions


def _replications_of(study: Any) -> xr.Dataset:
    """Return the variables of a study from which all its scores can be computed again."""
    study = as_dataset(study)
    if not is_study(study) or not {REPLICATION, "estimator"} <= set(study.dims):
        raise InputError("Pass results of mb.simulate, with their replications and estimators.")
    if "switched" not in study:
        # The release that saved this study did not look for label switching.
        study = study.assign(switched=xr.zeros_like(study["seed"], dtype=bool))
    names = [name for name in study.data_vars if REPLICATION in study[name].dims]
    return study[[*names, *_DESIGN_VARIABLES]]


def _join_as_designs(studies: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Return the replications of studies side by side, if their scores can be compared."""
    if any("design" in study.dims for study in studies.values()):
        raise InputError("A study has designs already. Pass each with .sel(design=...).")
    _check_alike(list(studies.values()), _SETTINGS_TO_COMPARE, coords={"estimator", "loss"})
    designs = {
        label: study.drop_vars("design", errors="ignore") for label, study in studies.items()
    }
    return join_designs(designs)


def _pool_replications(studies: list[xr.Dataset]) -> xr.Dataset:
    """Return the replications of studies end to end, if they differ only in their seeds."""
    first = studies[0]
    _check_alike(studies, _SETTINGS_TO_POOL, coords=set(first.coords) - {REPLICATION})
    if not all(np.array_equal(study["fingerprint"], first["fingerprint"]) for study in studies):
        raise InputError(
            "The studies come from different models, truths or versions of PyMC, so they cannot be "
            "pooled. To set them side by side, pass a dict with a name for each."
        )
    pooled = xr.concat(
        studies,
        REPLICATION,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
    )
    _check_distinct_seeds(pooled)
    return pooled.assign_coords({REPLICATION: np.arange(pooled.sizes[REPLICATION])})


def _check_alike(studies: list[xr.Dataset], settings: Sequence[str], coords: set[Hashable]) -> None:
    """Refuse studies that differ in their dims, in these attrs, or in these coords."""
    first, *others = studies
    for study in others:
        differences = {key for key in settings if study.attrs.get(key) != first.attrs.get(key)}
        differences.update(str(dim) for dim in set(study.dims) ^ set(first.dims))
        for name in coords:
            if name not in study.coords or not np.array_equal(study[name], first[name]):
                differences.add(str(name))
        if differences:
            raise InputError(
                f"The studies differ in {listing(sorted(differences))}. Run them with the same "
                "arguments, or select what they share with .sel()."
            )


def _check_distinct_seeds(study: xr.Dataset) -> None:
    """Refuse a study in which a design has the same replication twice."""
    for seeds in study["seed"].values.reshape(-1, study.sizes[REPLICATION]):
        used_seeds = seeds[seeds != NOT_RUN]
        repeats = len(used_seeds) - len(np.unique(used_seeds))
        if repeats:
            raise InputError(
                f"{repeats} replications occur twice, and would make the error bars too narrow. "
                "Give each study a random_seed of its own."
            )


def _shared_attrs(studies: list[xr.Dataset]) -> dict[Hashable, Any]:
    """Return the attrs in which all studies agree, and the version that made the first."""
    attrs = {}
    for key, value in studies[0].attrs.items():
        if key == "mcbhatta_version" or all(study.attrs.get(key) == value for study in studies):
            attrs[key] = value
    return attrs
