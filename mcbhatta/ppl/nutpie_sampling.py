"""Sampling with nutpie itself, so that a model is compiled once however often it is sampled."""

import importlib.util
import re
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    dict_to_dataset,
    find_observations,
)
from pytensor.graph.basic import Constant

from mcbhatta._progress import waiting
from mcbhatta.adapter.read.trace import groups_of, like_trace
from mcbhatta.models._likelihoods import lean

_COUNTED = ("draws", "tune", "chains", "cores")
_KEPT_MODELS = 16
# The statistics that hold the log density.
_DENSITY_SIGNS = {"logp": 1, "lp": 1, "energy": -1}
_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()


def takes(options: Mapping[str, Any]) -> bool:
    """Whether these keywords of ``pm.sample`` are valid, and mean the same here."""
    plain: dict[str, Callable[[Any], bool]] = {
        **dict.fromkeys(_COUNTED, lambda value: isinstance(value, int) and value > 0),
        "progressbar": lambda value: isinstance(value, bool),
        "target_accept": lambda value: isinstance(value, float) and 0 < value < 1,
        "nuts_sampler": lambda value: value == "nutpie",
    }
    return all(key in plain and plain[key](value) for key, value in options.items())


def _sizes(model: pm.Model) -> dict[str, int]:
    return {dim: len(labels) for dim, labels in model.coords.items() if labels is not None}


def fingerprint(model: pm.Model) -> Hashable:
    """Equal for models that differ only in their labels and their swappable data."""
    numbers: dict[Any, int] = {}
    parts: list[Hashable] = []

    def visit(variable: Any) -> int:
        if variable not in numbers:
            part: Any = variable.name, str(variable.type)
            if variable.owner:
                part += str(variable.owner.op), variable.index, *map(visit, variable.owner.inputs)
            elif isinstance(variable, Constant):
                data = variable.data
                part += (data.tobytes() if isinstance(data, np.ndarray) else repr(data),)
            numbers[variable] = len(parts)
            parts.append(part)
        return numbers[variable]

    for variable in model.named_vars.values():
        visit(variable)
    return tuple(parts), repr(model.named_vars_to_dims), repr(_sizes(model))


@contextmanager
def quiet_about_blas() -> Iterator[None]:
    """PyTensor's own BLAS plays no part when Numba compiles, and little in a few gradients."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def kept(key: Hashable, build: Callable[[], Any]) -> Any:
    """What `build` compiles, from the last few if it is among them."""
    with _compiling:
        compiled = _compiled.pop(key, None)
        if compiled is None:
            with quiet_about_blas():
                compiled = build()
        _compiled[key] = compiled
        if len(_compiled) > _KEPT_MODELS:
            del _compiled[next(iter(_compiled))]
    return compiled


def uncompiled() -> Any:
    """Inside, graphs run in Python, which suits those that are computed only a few times."""
    return pytensor.config.change_flags(mode="FAST_COMPILE")


def compile_model(model: pm.Model, **options: Any) -> Any:
    import nutpie

    # This applies to the starting point alone.
    with uncompiled():
        return nutpie.compile_pymc_model(model, **options)


def _compile(model: pm.Model) -> Any:
    def build() -> Any:
        with waiting("Compiling the model, once for tables of this shape"):
            return compile_model(model)

    return kept(fingerprint(model), build)


def numbered(model: pm.Model) -> pm.Model:
    """The same model, with its labels taken off: nutpie takes no intervals, dates or periods."""
    model.coords.update({dim: tuple(range(size)) for dim, size in _sizes(model).items()})
    return model


def labelled(trace: Any, model: pm.Model) -> dict[str, xr.Dataset]:
    """The groups of a trace, with the labels of `model`."""
    coords, _ = coords_and_dims_for_inferencedata(model)
    return {
        name: group.assign_coords({dim: coords[dim] for dim in group.dims if dim in coords})
        for name, group in (groups_of(trace) or {}).items()
    }


def _data_attrs() -> dict[str, Any]:
    """As this PyMC gives a group that has no draws."""
    if pm.__version__.startswith("5."):
        return dict_to_dataset({}, library=pm, default_dims=[]).attrs
    return dict_to_dataset({}, inference_library=pm, sample_dims=[]).attrs


def _as_from_pymc(trace: Any, model: pm.Model, constant: float, seconds: float, tune: int) -> Any:
    """With this table's labels, counts and log density, and the attrs that ``pm.sample`` adds."""
    import nutpie

    coords, dims = coords_and_dims_for_inferencedata(model)
    groups = labelled(trace, model)
    groups["posterior"].attrs |= {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": seconds,
        "tuning_steps": tune,
    }
    counts = find_observations(model)["observed"]
    for group in groups.values():
        if "alpha" in group:
            group["alpha"] = group["alpha"] + counts
        for name in set(_DENSITY_SIGNS) & set(group.data_vars):
            group[name] = group[name].copy(data=group[name].data + _DENSITY_SIGNS[name] * constant)
    observed_dims = dims.get("observed", ["observed_dim_0"])
    groups["observed_data"] = xr.Dataset(
        {"observed": (observed_dims, np.atleast_1d(counts))},
        {dim: coords.get(dim, [0]) for dim in observed_dims},
        _data_attrs(),
    )
    groups["constant_data"] = xr.Dataset(attrs=_data_attrs())
    return like_trace(trace, groups)


def sampler(
    build: Callable[[], pm.Model], model: pm.Model, settings: Mapping[str, Any]
) -> Callable[[int, int], Any]:
    """Takes the draws and a seed. `model` is what `build` makes outside `lean`."""
    import nutpie

    # A parent of its own, in case the user's model is open and already holds these names.
    with pm.Model(model=None), lean() as data:
        slim = numbered(build())

    def sample(draws: int, seed: int) -> Any:
        compiled, started = _compile(slim).with_data(**data.shared), time.perf_counter()
        trace = nutpie.sample(
            compiled,
            draws=draws,
            tune=settings["tune"],
            chains=settings["chains"],
            cores=settings.get("cores"),
            target_accept=settings["target_accept"],
            seed=seed,
            save_warmup=pm.__version__.startswith("5."),
            progress_bar=bool(settings.get("progressbar", True)),
        )
        seconds = time.perf_counter() - started
        return _as_from_pymc(trace, model, data.constant, seconds, settings["tune"])

    return sample


def has_nutpie(least: tuple[int, ...] = ()) -> bool:
    """In a version that this PyMC takes."""
    if not importlib.util.find_spec("nutpie"):
        return False
    installed = tuple(map(int, re.findall(r"\d+", version("nutpie"))[:3]))
    return installed >= max(least, getattr(pm.sampling.mcmc, "NUTPIE_MIN_VERSION", ()))
