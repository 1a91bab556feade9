"""Whole chains: cutting them, parting one run into its walkers, and joining several files.

The functions for one file take whatever `load` has read: a trace, an array, or a dict of arrays.
Each adds what it did to a trace's ``read_as``. Throughout, `path` names the file in messages.
"""

from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.direct.compact import without_computed
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.categories import Reading, as_data_array
from mcbhatta.adapter.read.frames.rows import trimming_note
from mcbhatta.adapter.read.gradients import PARAMETER
from mcbhatta.adapter.read.provenance import GRADIENTS, Provenance, as_attrs, read_attrs
from mcbhatta.adapter.read.sample_dims import name_axes
from mcbhatta.adapter.read.trace import as_tree, open_group
from mcbhatta.adapter.read.weights import stored_weights

FINISHED = "mcbhatta_finished"
"""The attr of a trace from a file that states its length, so that another length is another run."""


def _posterior_node(trace: xr.DataTree) -> xr.DataTree:
    """Return a trace's posterior. A file without that group is taken to be one itself."""
    return trace.children.get("posterior", trace)


def _has_sample_dims(data: Any) -> bool:
    return set(SAMPLE_DIMS) <= set(data.dims)


def _with_draws_changed(
    trace: xr.DataTree, change: Callable[[xr.Dataset], xr.Dataset], note: str
) -> xr.DataTree:
    """Return the trace with a change made to every group that has the posterior's draws."""
    draw_count = _posterior_node(trace).sizes["draw"]
    groups = {}
    for node in trace.subtree:
        group = node.to_dataset()
        # These may have as many draws as the posterior by chance.
        has_own_draws = str(node.name).startswith(("warmup", "prior"))
        if not has_own_draws and node.sizes.get("draw") == draw_count:
            group = change(group)
        groups[node.path] = group
    changed = as_tree(groups)
    changed.attrs["read_as"] = trace.attrs["read_as"] + note
    return changed


# Dropping the burn-in


def check_burn_in(burn_in: Any) -> None:
    """Refuse a burn-in that is neither a number of rows nor a share of them."""
    is_count = isinstance(burn_in, Integral) and int(burn_in) >= 0
    is_share = isinstance(burn_in, Real) and 0 <= float(burn_in) < 1
    if isinstance(burn_in, bool) or not (is_count or is_share):
        raise InputError(
            f"burn_in must be a whole number of rows, or a fraction below one, not {burn_in!r}."
        )


def _burn_in_count(path: Path, burn_in: float, draw_count: int) -> int:
    """Return how many draws to drop from each chain, which must leave some."""
    count = int(burn_in) if burn_in >= 1 else round(burn_in * draw_count)
    if count >= draw_count:
        raise InputError(
            f"burn_in={burn_in:g} would drop all {draw_count} draws of each chain of {path}. It "
            "counts saved rows, not the sampler's steps; or pass a fraction."
        )
    return count


def _with_named_axes(path: Path, values: np.ndarray) -> xr.DataArray:
    """Return a bare array with the dims that `estimate` would give it, unless they are in doubt."""
    array = as_data_array(values, "p", Reading(), alone=False)
    _, _, doubts = name_axes(array, None)
    if doubts:
        raise InputError(
            f"{path} has shape {values.shape}, so it is unclear which axis runs over draws. "
            "Leave out burn_in, and slice the array."
        )
    return array


def without_burn_in(path: Path, trace: Any, burn_in: float) -> Any:
    """Return the draws less the first of each chain, which `burn_in` counts or gives as a share."""
    if isinstance(trace, dict):
        return {name: without_burn_in(path, values, burn_in) for name, values in trace.items()}
    if isinstance(trace, np.ndarray):
        return without_burn_in(path, _with_named_axes(path, trace), burn_in).data
    if isinstance(trace, xr.DataArray):
        count = _burn_in_count(path, burn_in, trace.sizes["draw"])
        return trace.isel(draw=slice(count, None))

    posterior = _posterior_node(trace)
    if "draw" not in posterior.dims:
        raise InputError(f"{path} has no dim 'draw'. Leave out burn_in, and select with coords=.")
    count = _burn_in_count(path, burn_in, posterior.sizes["draw"])
    note = f"; the first {count} of each chain dropped"
    return _with_draws_changed(trace, lambda group: group.isel(draw=slice(count, None)), note)


# Dropping what an interrupted sampler never drew


def _lengths_before_padding(posterior: xr.DataTree) -> np.ndarray | None:
    """Return how many draws each chain really has, or None if there is no padding.

    Only the first entry of a variable is read. The smallest variable comes first, and nearly
    always settles the matter.
    """
    arrays = [
        array
        for array in posterior.values()
        if _has_sample_dims(array) and array.size and array.dtype.kind == "f"
    ]
    lengths = None
    for array in sorted(arrays, key=np.size):
        first_entry = {dim: 0 for dim in array.dims if dim not in SAMPLE_DIMS}
        series = array.variable[first_entry]
        if not np.isnan(series[{"draw": -1}].values).any():
            return None
        is_drawn = ~np.isnan(series.transpose(*SAMPLE_DIMS).values)
        draws_so_far = np.arange(1, is_drawn.shape[1] + 1)
        last_drawn = np.where(is_drawn, draws_so_far, 0).max(1)
        lengths = last_drawn if lengths is None else np.maximum(lengths, last_drawn)
    return lengths


def without_padding(path: Path, trace: xr.DataTree) -> xr.DataTree:
    """Return the trace with its chains cut to the shortest, if they are padded.

    An interrupted sampler leaves NaN in every variable, after the last draw of each chain.
    """
    posterior = trace.children.get("posterior")
    if posterior is None:
        return trace
    lengths = _lengths_before_padding(posterior)
    if lengths is None:
        return trace
    shortest = lengths.min()
    if not 0 < shortest < posterior.sizes["draw"]:
        return trace
    note = trimming_note(path, shortest, lost_share=1 - shortest / lengths.mean())
    return _with_draws_changed(trace, lambda group: group.isel(draw=slice(shortest)), note)


# Parting one run into its walkers


def _array_by_walker(values: np.ndarray, walkers: int) -> xr.DataArray:
    """Return an array ``(row, ...)`` in which the walkers take turns, as ``(chain, draw, ...)``."""
    steps = len(values) // walkers
    by_step = values[: steps * walkers].reshape(steps, walkers, *values.shape[1:])
    entry_dims = [f"p_dim_{i}" for i in range(values.ndim - 1)]
    return xr.DataArray(by_step, dims=["draw", "chain", *entry_dims]).transpose("chain", ...)


def parted_into_walkers(path: Path, trace: Any, walkers: int) -> Any:
    """Return rows in which `walkers` chains take turns as those chains, less a partial turn."""
    if isinstance(trace, dict):
        return {name: parted_into_walkers(path, values, walkers) for name, values in trace.items()}
    if isinstance(trace, np.ndarray):
        return _array_by_walker(trace, walkers)

    posterior = _posterior_node(trace)
    if posterior.sizes.get("chain") != 1 or posterior.sizes["draw"] < walkers:
        raise InputError(f"{path} is not one run of {walkers} rows or more. Leave out walkers.")
    steps = posterior.sizes["draw"] // walkers
    rows = xr.DataArray(np.arange(steps * walkers).reshape(steps, -1).T, dims=["chain", "step"])

    def parted(group: xr.Dataset) -> xr.Dataset:
        run = group.isel(chain=0, drop=True).drop_vars("draw", errors="ignore")
        chains = run.isel(draw=rows).rename(step="draw")
        return chains.assign_coords(chain=range(walkers), draw=range(steps))

    return _with_draws_changed(trace, parted, f"; parted into {walkers} chains of {steps}")


# Joining several files


def _has_multiplicities(trace: xr.DataTree) -> bool:
    """Return whether a chain counts its repeats in its weights. Its length is then chance."""
    group = open_group(trace, "posterior")
    weights_name, _ = stored_weights(group)
    if weights_name is None:
        return False
    return bool((group.variables[weights_name] % 1 == 0).all())


def _posteriors_of_one_length(
    paths: list[Path], traces: list[xr.DataTree]
) -> tuple[list[xr.Dataset], str]:
    """Return each file's posterior, cut to the shortest where that is allowed, and a note of it."""
    posteriors = [_posterior_node(trace).to_dataset() for trace in traces]
    lengths = [posterior.sizes["draw"] for posterior in posteriors]
    shortest = min(lengths)
    if max(lengths) == shortest:
        return posteriors, ""
    if all(_has_multiplicities(trace) for trace in traces):
        ends = [posterior.isel(draw=slice(-shortest, None)) for posterior in posteriors]
        return ends, f"; the last {shortest} rows of each were kept"
    if any(trace.attrs.get(FINISHED) for trace in traces):
        # These are different runs, which `_check_one_run` refuses.
        return posteriors, ""
    starts = [posterior.isel(draw=slice(shortest)) for posterior in posteriors]
    lost_share = 1 - shortest * len(paths) / sum(lengths)
    return starts, trimming_note(paths[lengths.index(shortest)], shortest, lost_share)


def _shapes_of_variables(posterior: xr.Dataset) -> dict[Any, tuple[int, ...]]:
    """Return the shape of one draw of each variable."""
    return {name: array.shape[2:] for name, array in posterior.items()}


def _are_of_one_model(first: xr.Dataset, other: xr.Dataset) -> bool:
    """Return whether two posteriors agree in their model's name, their variables and labels."""
    if other.attrs.get("model") != first.attrs.get("model"):
        return False
    if _shapes_of_variables(first) != _shapes_of_variables(other):
        return False
    first_labels = first.drop_dims(SAMPLE_DIMS).coords
    other_labels = other.drop_dims(SAMPLE_DIMS).coords
    return first_labels.equals(other_labels)


def _check_one_run(
    paths: list[Path], posteriors: list[xr.Dataset], provenances: list[Provenance]
) -> None:
    """Refuse files that cannot be the chains of one run."""
    first = posteriors[0]
    for path, other, provenance in zip(paths[1:], posteriors[1:], provenances[1:], strict=True):
        if other.sizes["draw"] != first.sizes["draw"]:
            raise InputError(
                f"The chains have unequal lengths: {first.sizes['draw']} draws in {paths[0]}, and "
                f"{other.sizes['draw']} in {path}. Pass chains of one run."
            )
        if provenance.method != provenances[0].method or not _are_of_one_model(first, other):
            raise InputError(
                f"{paths[0]} ({listing(first)}) and {path} ({listing(other)}) differ in "
                "variables, labels, model or method. Pass chains of one run."
            )


def _stacked(groups: list[xr.Dataset]) -> xr.Dataset:
    """Return the chains of all the groups, numbered anew, with the first group's other labels."""
    stacked = xr.concat(
        groups, "chain", data_vars="minimal", coords="minimal", compat="override", join="override"
    )
    return stacked.assign_coords(chain=np.arange(stacked.sizes["chain"]))


def _joined_posterior(posteriors: list[xr.Dataset], provenances: list[Provenance]) -> xr.Dataset:
    """Return the chains of all the posteriors, with every doubt that any of them has."""
    # The p of direct fits is not formed to be joined, but computed anew from what is joined.
    without_p = [without_computed(posterior) for posterior in posteriors]
    keep_same_variables = len({tuple(posterior) for posterior in without_p}) == 1
    joined = _stacked(without_p if keep_same_variables else posteriors)

    for name, array in joined.items():
        if any(read_attrs(posterior[name]).ambiguous for posterior in posteriors):
            array.attrs |= as_attrs(ambiguous=True)
    doubts = dict.fromkeys(doubt for provenance in provenances for doubt in provenance.doubts)
    joined.attrs |= as_attrs(method=provenances[0].method, doubts=doubts)
    return joined


def _divergences_at(posterior: xr.Dataset, diverging: xr.DataArray | None) -> xr.Dataset:
    """Return whether each of just the posterior's draws diverged. If nothing says so, none did."""
    marks = xr.DataArray(False, [(dim, posterior[dim].values) for dim in SAMPLE_DIMS])
    if diverging is not None:
        per_draw = diverging.any([dim for dim in diverging.dims if dim not in SAMPLE_DIMS])
        marks = per_draw.reindex_like(marks, fill_value=False).broadcast_like(marks)
    return marks.to_dataset(name="diverging")


def _joined_divergences(posteriors: list[xr.Dataset], provenances: list[Provenance]) -> xr.Dataset:
    """Return the ``sample_stats`` of the joined chains."""
    return _stacked(
        [
            _divergences_at(posterior, provenance.diverging)
            for posterior, provenance in zip(posteriors, provenances, strict=True)
        ]
    )


def _joined_gradients(
    posteriors: list[xr.Dataset], provenances: list[Provenance]
) -> xr.Dataset | None:
    """Return the gradients of the joined chains, or None unless all have the same parameters."""
    groups: list[xr.Dataset] = []
    for provenance in provenances:
        gradients = provenance.gradients
        if gradients is None:
            return None
        groups.append(gradients)
        if not gradients[PARAMETER].equals(groups[0][PARAMETER]):
            return None
    at_kept_draws = [
        gradients.reindex({dim: posterior[dim].values for dim in SAMPLE_DIMS})
        for gradients, posterior in zip(groups, posteriors, strict=True)
    ]
    return _stacked(at_kept_draws)


def joined_as_chains(paths: list[Path], traces: list[Any]) -> xr.DataTree:
    """Return one trace with the chains of several files, and their divergences and gradients."""
    for path, trace in zip(paths, traces, strict=True):
        if not isinstance(trace, xr.DataTree) or not _has_sample_dims(_posterior_node(trace)):
            raise InputError(
                f"{path} has no labelled chains to join with other files. Load it alone."
            )
    provenances = [open_group(trace, "posterior").provenance for trace in traces]
    posteriors, trimming = _posteriors_of_one_length(paths, traces)
    _check_one_run(paths, posteriors, provenances)
    reading = f"{len(paths)} files joined as chains, the first {traces[0].attrs['read_as']}"
    reading += trimming

    groups = {"posterior": _joined_posterior(posteriors, provenances)}
    if any(provenance.diverging is not None for provenance in provenances):
        groups["sample_stats"] = _joined_divergences(posteriors, provenances)
    gradients = _joined_gradients(posteriors, provenances)
    if gradients is not None:
        groups[GRADIENTS] = gradients
    elif any(provenance.gradients is not None for provenance in provenances):
        reading += "; gradients were left out, since not every file has the same ones"

    joined = as_tree(groups)
    joined.attrs["read_as"] = reading
    return joined
