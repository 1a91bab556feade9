"""`join_studies`, and the last step of every study."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcbhatta._errors import InputError, listing, warn_unreliable
from mcbhatta._public import as_dataset, public
from mcbhatta.analysis.study_scores import NOT_RUN, REPLICATION, is_study, with_scores
from mcbhatta.analysis.study_verdict import verdict

_OF_DESIGN = ("truth_source", "from_own_prior", "fingerprint")
_SETTINGS = ("var_name", "category_dim", "ci_prob", "draws", "tune", "chains", "target_accept")
_FILLS = {
    "seed": NOT_RUN,
    "data_checksum": NOT_RUN,
    "failed": False,
    "divergences": 0,
    "switched": False,
    "error": "",
}


def finished(replications: xr.Dataset, notes: Sequence[str] = ()) -> xr.Dataset:
    """With the scores and the verdict. It warns of the `notes`, and of what the verdict doubts."""
    with np.errstate(invalid="ignore", over="ignore"):
        study = with_scores(replications)
        text, problems = verdict(study)
    if notes or problems:
        warn_unreliable(" ".join([*notes, *problems]))
    return study.assign_attrs(verdict=" ".join([*notes, text]))


def side_by_side(designs: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """What one design lacks, be it a replication or a group, is NaN there."""
    labels = pd.Index(list(designs), name="design", tupleize_cols=False)
    if labels.dtype == object:
        labels = labels.map(str)
    # An outer join would sort the labels.
    dims = {dim for design in designs.values() for dim in design.indexes}
    union = {
        dim: first.append([design.indexes[dim] for design in rest]).unique()
        for dim in dims
        for first, rest in [(next(iter(designs.values())).indexes[dim], designs.values())]
        if not all(first.equals(design.indexes[dim]) for design in rest)
    }
    parts = [design.reindex(union, fill_value=_FILLS) for design in designs.values()]
    joined = xr.concat(parts, "design", "all", "minimal", "override", join="exact")
    return joined.assign_coords(design=labels.to_numpy())


def _replications_of(study: Any) -> xr.Dataset:
    """Return the variables of a study from which all its scores can be computed again."""
    study = as_dataset(study)
    if not is_study(study) or not {REPLICATION, "estimator"} <= set(study.dims):
        raise InputError("Pass results of mb.simulate, with their replications and estimators.")
    if "switched" not in study:
        # The release that saved this study did not look for label switching.
        study = study.assign(switched=xr.zeros_like(study["seed"], bool))
    kept = [name for name in study.data_vars if REPLICATION in study[name].dims]
    return study[[*kept, *_OF_DESIGN]]


def _check_alike(parts: list[xr.Dataset], settings: Sequence[str], coords: set[Hashable]) -> None:
    first = parts[0]
    for part in parts[1:]:
        differing = [key for key in settings if part.attrs.get(key) != first.attrs.get(key)]
        differing += map(str, set(part.dims) ^ set(first.dims))
        differing += [
            str(name)
            for name in coords
            if name not in part.coords or not np.array_equal(part[name], first[name])
        ]
        if differing:
            raise InputError(
                f"The studies differ in {listing(sorted(set(differing)))}. Run them with the same "
                "arguments, or select what they share with .sel()."
            )


def _as_designs(studies: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    if any("design" in study.dims for study in studies.values()):
        raise InputError("A study has designs already. Pass each with .sel(design=...).")
    _check_alike(list(studies.values()), ["category_dim", "ci_prob"], {"estimator", "loss"})
    return side_by_side(
        {label: study.drop_vars("design", errors="ignore") for label, study in studies.items()}
    )


def _end_to_end(parts: list[xr.Dataset]) -> xr.Dataset:
    _check_alike(parts, _SETTINGS, set(parts[0].coords) - {REPLICATION})
    if not all(np.array_equal(part["fingerprint"], parts[0]["fingerprint"]) for part in parts):
        raise InputError(
            "The studies come from different models, truths or versions of PyMC, so they cannot be "
            "pooled. To set them side by side, pass a dict with a name for each."
        )
    joined = xr.concat(parts, REPLICATION, "minimal", "minimal", "override", join="override")
    for seeds in joined["seed"].values.reshape(-1, joined.sizes[REPLICATION]):
        run = seeds[seeds != NOT_RUN]
        if repeated := len(run) - len(np.unique(run)):
            raise InputError(
                f"{repeated} replications occur twice, and would make the error bars too narrow. "
                "Give each study a random_seed of its own."
            )
    return joined.assign_coords({REPLICATION: np.arange(joined.sizes[REPLICATION])})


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
        parts = list(map(_replications_of, studies.values()))
        joined = _as_designs(dict(zip(studies, parts, strict=True)))
    else:
        parts = list(map(_replications_of, studies))
        joined = _end_to_end(parts)
    joined.attrs = {
        key: value
        for key, value in parts[0].attrs.items()
        if key == "mcbhatta_version" or all(part.attrs.get(key) == value for part in parts)
    }
    return finished(joined)
