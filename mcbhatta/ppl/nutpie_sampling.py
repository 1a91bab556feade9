"""Sampling with nutpie itself, so that a model is compiled once however often it is sampled.

``pm.sample`` compiles its model at every call. Here the compiled model is kept, and only its data
are swapped. `make_sampler` serves `mb.fit`, and returns the trace that ``pm.sample`` would.
`sample_arrays` serves a simulation study, which needs no trace.

Every call of nutpie is in this module. Only `sample_arrays` goes beyond its documented interface,
and ``tests/ppl/test_internals.py`` fails if nutpie changes that. nutpie is optional, so it is
imported where it is used.
"""

import importlib.util
import re
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mcbhatta._progress import waiting
from mcbhatta.adapter.read.trace import groups_of, like_trace
from mcbhatta.models._builders import lean
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.cache import MODEL_CACHE, dim_sizes, fingerprint
from mcbhatta.ppl.pytensor_internals import uncompiled

# Before this version, nutpie has no trace that can be read without ArviZ.
NUTPIE_WITH_ARROW = (0, 16)

# The sampler's statistics that include the log density, and the sign that it has in each.
DENSITY_SIGNS = {"logp": 1, "lp": 1, "energy": -1}


def has_nutpie(least: tuple[int, ...] = ()) -> bool:
    """Return whether nutpie is installed, in a version that PyMC takes and not before `least`."""
    if not importlib.util.find_spec("nutpie"):
        return False
    numbers = re.findall(r"\d+", version("nutpie"))
    installed = tuple(map(int, numbers[:3]))
    return installed >= max(least, pymc_internals.oldest_nutpie())


def _is_plain_option(keyword: str, value: Any) -> bool:
    """Return whether one keyword of ``pm.sample`` is valid, and means the same here."""
    if keyword in ("draws", "tune", "chains", "cores"):
        return isinstance(value, int) and value > 0
    if keyword == "progressbar":
        return isinstance(value, bool)
    if keyword == "target_accept":
        return isinstance(value, float) and 0 < value < 1
    if keyword == "nuts_sampler":
        return value == "nutpie"
    return False


def are_plain_options(options: Mapping[str, Any]) -> bool:
    """Return whether `make_sampler` can stand in for ``pm.sample`` with these keywords."""
    return all(_is_plain_option(keyword, value) for keyword, value in options.items())


def strip_labels(model: pm.Model) -> pm.Model:
    """Replace the model's labels by numbers, in place, and return it.

    nutpie takes no intervals, dates or periods as labels.
    """
    numbers = {dim: tuple(range(size)) for dim, size in dim_sizes(model).items()}
    pymc_internals.replace_labels(model, numbers)
    return model


def labelled_groups(trace: Any, model: pm.Model) -> dict[str, xr.Dataset]:
    """Return the groups of a trace, with the labels of `model`."""
    coords, _ = pymc_internals.trace_coords_and_dims(model)
    groups = {}
    for name, group in (groups_of(trace) or {}).items():
        labels = {dim: coords[dim] for dim in group.dims if dim in coords}
        groups[name] = group.assign_coords(labels)
    return groups


def compile_model(model: pm.Model, **options: Any) -> Any:
    """Return the model as nutpie compiles it, with these options."""
    import nutpie

    # Only the graph of the starting point is left uncompiled. Numba still compiles the density.
    with uncompiled():
        return nutpie.compile_pymc_model(model, **options)


# For mb.fit. A model that is built inside `lean` has swappable counts, and leaves out whatever can
# be added to its draws afterwards.


def _compiled_once(lean_model: pm.Model) -> Any:
    """Return the compiled model, which all tables of one shape share."""

    def build() -> Any:
        with waiting("Compiling the model, once for tables of this shape"):
            return compile_model(lean_model)

    return MODEL_CACHE.for_key(fingerprint(lean_model), build)


def _restore_omissions(group: xr.Dataset, counts: np.ndarray, density_constant: float) -> None:
    """Add to a group of a trace, in place, what a lean model leaves out.

    A collapsed model's ``alpha`` gets the counts, and each statistic that includes the log density
    gets that density's constant.
    """
    if "alpha" in group:
        group["alpha"] = group["alpha"] + counts
    for name, sign in DENSITY_SIGNS.items():
        if name in group.data_vars:
            group[name] = group[name].copy(data=group[name].data + sign * density_constant)


def _observed_group(model: pm.Model, counts: np.ndarray) -> xr.Dataset:
    """Return the group ``observed_data`` that ``pm.sample`` would give."""
    coords, dims_by_name = pymc_internals.trace_coords_and_dims(model)
    dims = dims_by_name.get("observed", ["observed_dim_0"])
    return xr.Dataset(
        {"observed": (dims, np.atleast_1d(counts))},
        coords={dim: coords.get(dim, [0]) for dim in dims},
        attrs=pymc_internals.data_group_attrs(),
    )


def _as_from_pymc(
    trace: Any, model: pm.Model, *, density_constant: float, seconds: float, tune: int
) -> Any:
    """Return a lean model's trace as ``pm.sample`` would give it for the whole `model`."""
    import nutpie

    groups = labelled_groups(trace, model)
    groups["posterior"].attrs |= {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": seconds,
        "tuning_steps": tune,
    }
    counts = pymc_internals.observed_data(model)["observed"]
    for group in groups.values():
        _restore_omissions(group, counts, density_constant)
    groups["observed_data"] = _observed_group(model, counts)
    groups["constant_data"] = xr.Dataset(attrs=pymc_internals.data_group_attrs())
    return like_trace(trace, groups)


def make_sampler(
    build: Callable[[], pm.Model], model: pm.Model, settings: Mapping[str, Any]
) -> Callable[[int, int], Any]:
    """Return a function from a number of draws and a seed to a trace of one of our own models.

    `model` is what `build` makes outside `lean`, and `settings` are keywords of ``pm.sample``.
    """
    import nutpie

    # A new model would nest in one that the user has open, which might hold the same names.
    # `model=None` prevents that.
    with pm.Model(model=None), lean() as lean_data:
        lean_model = strip_labels(build())

    def sample(draws: int, seed: int) -> Any:
        compiled = _compiled_once(lean_model).with_data(**lean_data.shared)
        started = time.perf_counter()
        trace = nutpie.sample(
            compiled,
            draws=draws,
            tune=settings["tune"],
            chains=settings["chains"],
            cores=settings.get("cores"),
            target_accept=settings["target_accept"],
            seed=seed,
            save_warmup=pymc_internals.IS_PYMC_5,
            progress_bar=bool(settings.get("progressbar", True)),
        )
        seconds = time.perf_counter() - started
        return _as_from_pymc(
            trace,
            model,
            density_constant=lean_data.constant,
            seconds=seconds,
            tune=settings["tune"],
        )

    return sample


# For a simulation study


def _after_tuning(chain: Any, name: str, tune: int) -> np.ndarray:
    """Return one column of a chain's Arrow table, without the tuning steps, as a flat array."""
    import pyarrow

    column = pyarrow.array(chain.column(name))[tune:]
    if hasattr(column, "flatten"):
        # Each row holds a list of entries.
        column = column.flatten()
    return column.to_numpy(zero_copy_only=False)


def sample_arrays(
    compiled: Any,
    var_name: str,
    data: Mapping[str, np.ndarray],
    *,
    seed: int,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
) -> tuple[np.ndarray, int]:
    """Return one variable's draws, ``(chain, draw, entry)``, and the number of divergences.

    `data` has new values for shared variables of the `compiled` model, by name. The chains run one
    after another. This needs the version `NUTPIE_WITH_ARROW`.
    """
    import nutpie

    # Building an ArviZ trace would take as long as a small model's sampling.
    raw_trace = nutpie.sample(
        compiled.with_data(**data),
        draws=draws,
        tune=tune,
        chains=chains,
        target_accept=target_accept,
        cores=1,
        seed=seed,
        progress_bar=False,
        return_raw_trace=True,
    )
    draw_tables, stat_tables = raw_trace.get_arrow_trace()
    values = np.array([_after_tuning(table, var_name, tune) for table in draw_tables])
    divergences = sum(int(_after_tuning(table, "diverging", tune).sum()) for table in stat_tables)
    return values.reshape(chains, draws, -1), divergences
