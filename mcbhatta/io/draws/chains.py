"""Whole chains: joining those of several files, and dropping their burn-in."""

from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.direct.compact import without_computed
from mcbhatta.adapter.read.categories import Reading, as_data_array
from mcbhatta.adapter.read.frames.assembly import trimming_note
from mcbhatta.adapter.read.gradients import PARAMETER
from mcbhatta.adapter.read.provenance import GRADIENTS, as_attrs, read_attrs
from mcbhatta.adapter.read.sample_dims import name_axes
from mcbhatta.adapter.read.trace import as_tree, open_group
from mcbhatta.adapter.read.weights import stored_weights

FINISHED = "mcbhatta_finished"
"""The attr of a trace from a file that states its length, so that another length is another run."""


def _has_multiplicities(trace: xr.DataTree) -> bool:
    """Such a chain counts its repeats in its weights, so its length is a matter of chance."""
    group = open_group(trace, "posterior")
    name = stored_weights(group)[0]
    return name is not None and bool((group.variables[name] % 1 == 0).all())


def _check_one_run(paths: list[Path], posteriors: list[xr.Dataset], methods: list[Any]) -> None:
    first = posteriors[0]
    for path, other, method in zip(paths[1:], posteriors[1:], methods[1:], strict=True):
        if other.sizes["draw"] != first.sizes["draw"]:
            raise InputError(
                f"The chains have unequal lengths: {first.sizes['draw']} draws in {paths[0]}, and "
                f"{other.sizes['draw']} in {path}. Pass chains of one run."
            )
        same_run = other.attrs.get("model") == first.attrs.get("model") and method == methods[0]
        coords = [item.drop_dims(["chain", "draw"]).coords for item in (first, other)]
        shapes = [
            {name: array.shape[2:] for name, array in item.items()} for item in (first, other)
        ]
        if not same_run or shapes[0] != shapes[1] or not coords[0].equals(coords[1]):
            raise InputError(
                f"{paths[0]} ({listing(first)}) and {path} ({listing(other)}) differ in "
                "variables, labels, model or method. Pass chains of one run."
            )


def _stacked(parts: list[xr.Dataset]) -> xr.Dataset:
    whole = xr.concat(
        parts, "chain", data_vars="minimal", coords="minimal", compat="override", join="override"
    )
    return whole.assign_coords(chain=np.arange(whole.sizes["chain"]))


def _divergences(posterior: xr.Dataset, marks: xr.DataArray | None) -> xr.Dataset:
    """For exactly the posterior's draws."""
    draws = xr.DataArray(False, [(dim, posterior[dim].values) for dim in ("chain", "draw")])
    if marks is not None:
        marks = marks.any([dim for dim in marks.dims if dim not in draws.dims])
        draws = marks.reindex_like(draws, fill_value=False).broadcast_like(draws)
    return draws.to_dataset(name="diverging")


def _at_same_draws(group: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    return group.reindex({dim: posterior[dim].values for dim in ("chain", "draw")})


def as_chains(paths: list[Path], traces: list[Any]) -> xr.DataTree:
    for path, trace in zip(paths, traces, strict=True):
        if not isinstance(trace, xr.DataTree) or not {"chain", "draw"} <= set(
            trace.children.get("posterior", trace).dims
        ):
            raise InputError(
                f"{path} has no labelled chains to join with other files. Load it alone."
            )
    posteriors = [trace.children.get("posterior", trace).to_dataset() for trace in traces]
    provenances = [open_group(trace, "posterior").provenance for trace in traces]
    reading = f"{len(paths)} files joined as chains, the first {traces[0].attrs['read_as']}"
    lengths = {posterior.sizes["draw"] for posterior in posteriors}
    if len(lengths) > 1 and all(map(_has_multiplicities, traces)):
        posteriors = [item.isel(draw=slice(-min(lengths), None)) for item in posteriors]
        reading += f"; the last {min(lengths)} rows of each were kept"
    elif len(lengths) > 1 and not any(trace.attrs.get(FINISHED) for trace in traces):
        total = sum(posterior.sizes["draw"] for posterior in posteriors)
        shortest = paths[np.argmin([item.sizes["draw"] for item in posteriors])]
        posteriors = [item.isel(draw=slice(min(lengths))) for item in posteriors]
        reading += trimming_note(shortest, min(lengths), 1 - min(lengths) * len(paths) / total)
    _check_one_run(paths, posteriors, [provenance.method for provenance in provenances])

    # The p of direct fits is not formed to be joined, but computed anew from what is joined.
    small = list(map(without_computed, posteriors))
    groups = {"posterior": _stacked(small if len({*map(tuple, small)}) == 1 else posteriors)}
    for name, array in groups["posterior"].items():
        if any(read_attrs(item[name]).ambiguous for item in posteriors):
            array.attrs |= as_attrs(ambiguous=True)
    doubts = dict.fromkeys(doubt for provenance in provenances for doubt in provenance.doubts)
    groups["posterior"].attrs |= as_attrs(method=provenances[0].method, doubts=doubts)
    if any(provenance.diverging is not None for provenance in provenances):
        marks = (provenance.diverging for provenance in provenances)
        groups["sample_stats"] = _stacked(list(map(_divergences, posteriors, marks)))
    gradients = [provenance.gradients for provenance in provenances]
    if all(it is not None and it[PARAMETER].equals(gradients[0][PARAMETER]) for it in gradients):
        groups[GRADIENTS] = _stacked(list(map(_at_same_draws, gradients, posteriors)))
    elif any(it is not None for it in gradients):
        reading += "; gradients were left out, since not every file has the same ones"
    joined = as_tree(groups)
    joined.attrs["read_as"] = reading
    return joined


def check_burn_in(burn_in: Any) -> None:
    count = isinstance(burn_in, Integral) and int(burn_in) >= 0
    fraction = isinstance(burn_in, Real) and 0 <= float(burn_in) < 1
    if isinstance(burn_in, bool) or not (count or fraction):
        raise InputError(
            f"burn_in must be a whole number of rows, or a fraction below one, not {burn_in!r}."
        )


def _dropped(path: Path, burn_in: float, draws: int) -> int:
    count = int(burn_in) if burn_in >= 1 else round(burn_in * draws)
    if count >= draws:
        raise InputError(
            f"burn_in={burn_in:g} would drop all {draws} draws of each chain of {path}. It counts "
            "saved rows, not the sampler's steps; or pass a fraction."
        )
    return count


def without_burn_in(path: Path, trace: Any, burn_in: float) -> Any:
    if isinstance(trace, dict):
        return {name: without_burn_in(path, values, burn_in) for name, values in trace.items()}
    if isinstance(trace, xr.DataArray):
        return trace.isel(draw=slice(_dropped(path, burn_in, trace.sizes["draw"]), None))
    if isinstance(trace, np.ndarray):
        array = as_data_array(trace, "p", Reading(), alone=False)
        if name_axes(array, None)[2]:
            raise InputError(
                f"{path} has shape {trace.shape}, so it is unclear which axis runs over draws. "
                "Leave out burn_in, and slice the array."
            )
        return array.isel(draw=slice(_dropped(path, burn_in, array.sizes["draw"]), None)).data
    posterior = trace.children.get("posterior", trace)
    if "draw" not in posterior.dims:
        raise InputError(f"{path} has no dim 'draw'. Leave out burn_in, and select with coords=.")
    count = _dropped(path, burn_in, posterior.sizes["draw"])
    note = f"; the first {count} of each chain dropped"
    return _changed(trace, lambda group: group.isel(draw=slice(count, None)), note)


def _changed(trace: xr.DataTree, change: Callable[[xr.Dataset], Any], note: str) -> xr.DataTree:
    """With the change made to every group that has the posterior's draws."""
    draws, groups = trace.children.get("posterior", trace).sizes["draw"], {}
    for node in trace.subtree:
        other = str(node.name).startswith(("warmup", "prior")) or node.sizes.get("draw") != draws
        groups[node.path] = node.to_dataset() if other else change(node.to_dataset())
    changed = as_tree(groups)
    changed.attrs["read_as"] = trace.attrs["read_as"] + note
    return changed


def without_padding(path: Path, trace: xr.DataTree) -> xr.DataTree:
    """An interrupted sampler leaves NaN in every variable, after the last draw of each chain."""
    posterior = trace.children.get("posterior", xr.DataTree())
    arrays = [it for it in posterior.values() if {"chain", "draw"} <= set(it.dims) and it.size]
    lengths = np.zeros(1, int)
    for array in sorted((it for it in arrays if it.dtype.kind == "f"), key=np.size):
        series = array.variable[{dim: 0 for dim in array.dims if dim not in ("chain", "draw")}]
        if not np.isnan(series[{"draw": -1}].values).any():
            return trace
        drawn = ~np.isnan(series.transpose("chain", "draw").values)
        lengths = np.maximum(lengths, (drawn * np.arange(1, drawn.shape[1] + 1)).max(1))
    if not 0 < lengths.min() < posterior.sizes.get("draw", 0):
        return trace
    note = trimming_note(path, lengths.min(), 1 - lengths.min() / lengths.mean())
    return _changed(trace, lambda group: group.isel(draw=slice(lengths.min())), note)


def untangled(path: Path, trace: Any, walkers: int) -> Any:
    """Rows in which `walkers` chains take turns, as those chains, less a last partial turn."""
    if isinstance(trace, dict):
        return {name: untangled(path, values, walkers) for name, values in trace.items()}
    if isinstance(trace, np.ndarray):
        steps = len(trace) // walkers
        array = trace[: steps * walkers].reshape(steps, walkers, *trace.shape[1:])
        dims = ["draw", "chain", *(f"p_dim_{i}" for i in range(trace.ndim - 1))]
        return xr.DataArray(array, dims=dims).transpose("chain", ...)
    posterior = trace.children.get("posterior", trace)
    if posterior.sizes.get("chain") != 1 or posterior.sizes["draw"] < walkers:
        raise InputError(f"{path} is not one run of {walkers} rows or more. Leave out walkers.")
    steps = posterior.sizes["draw"] // walkers
    turns = xr.DataArray(np.arange(steps * walkers).reshape(steps, -1).T, dims=["chain", "step"])

    def parted(group: xr.Dataset) -> xr.Dataset:
        group = group.isel(chain=0, drop=True).drop_vars("draw", errors="ignore").isel(draw=turns)
        return group.rename(step="draw").assign_coords(chain=range(walkers), draw=range(steps))

    return _changed(trace, parted, f"; parted into {walkers} chains of {steps}")
