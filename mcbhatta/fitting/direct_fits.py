"""Fits without PyMC: the Dirichlet model's closed form, and the hierarchical one's sampler."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory, whole_number
from mcbhatta.adapter.direct import computed
from mcbhatta.adapter.direct.compact import CLASS_DIM, FORMS, MEMBER
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import as_tree, sampler_attrs
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import LabelledEstimate, estimate_draws
from mcbhatta.core.conditional.posteriors import mean_block
from mcbhatta.core.execution.threads import expanding_threads, thread_count
from mcbhatta.fitting.run import Sampler
from mcbhatta.models._inputs import JEFFREYS, category_prior, labelled_counts, model_coords
from mcbhatta.models._pooling import CLASS_LOG_SD, pooling

OPTIONS = frozenset({"draws", "tune", "chains", "cores", "progressbar"})
"""The keywords of ``pm.sample`` that mean the same here."""

SAMPLE_DIMS = ("chain", "draw")
_DRAWS, _FEWEST_DRAWS, _TUNE = 1000, 250, 100
# A larger trace gets fewer draws by default, and is kept in single precision.
_TRACE_VALUES = 10_000_000
# The result and the arrays that it is assembled from.
BYTES_A_CELL = 200
_REMEDY = (
    "Ask for fewer draws or chains, keep fewer groups, or merge the rarest categories into one."
)


def check_table_fits(counts: Any) -> None:
    """By its shape alone, before a sparse table is made dense. Every fit needs at least this."""
    shape = getattr(counts, "shape", ())
    check_memory(
        BYTES_A_CELL * np.prod(shape, dtype=float),
        f"Fitting a table of {' × '.join(f'{size:,}' for size in shape)} counts",
        "Keep fewer groups, or merge the rarest categories into one.",
    )


def direct_trace(
    form: str,
    table: xr.DataArray,
    variables: Mapping[str, Any],
    coords: Mapping[str, Any],
    rng: np.random.Generator,
    drawn: Any = None,
    notes: Mapping[str, Any] = {},
) -> xr.DataTree:
    """`drawn` is what the sampler returned, if there was one. `notes` are further attrs."""
    labels = model_coords(table)
    shape = variables["kappa"][1].shape[:2]
    samples = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, shape, strict=True)}
    attrs = {**sampler_attrs(drawn.seconds if drawn else 0.0), **FORMS[form].attrs, **notes}
    sampled = xr.Dataset(variables, {**samples, **labels, **coords}, attrs)
    # Nothing here can diverge, but programs written for NUTS look.
    stats = {"diverging": (SAMPLE_DIMS, np.zeros(shape, bool))}
    stats |= {"acceptance_rate": (SAMPLE_DIMS, drawn.acceptance)} if drawn else {}
    return as_tree(
        {
            "posterior": computed.direct_posterior(sampled, form, table, int(rng.integers(2**31))),
            "sample_stats": xr.Dataset(stats, samples),
            "observed_data": xr.Dataset({"observed": (table.dims, table.values)}, labels),
        }
    )


def estimate_of(trace: xr.DataTree, loss: str) -> LabelledEstimate:
    return estimate_draws(read_draws(trace, "p"), loss)


def mean_of(trace: xr.DataTree) -> np.ndarray:
    return run(mean_block, read_draws(trace, "p"))


def setting(options: Mapping[str, Any], name: str, default: int, least: int = 1) -> int:
    value = options.get(name)
    return default if value is None else whole_number(value, name, least)


def closed_form(options: Mapping[str, Any], counts: Any, prior: Any = JEFFREYS) -> Sampler:
    """The draws are only those of p that the trace offers on demand."""
    table = labelled_counts(counts)
    concentration = category_prior(prior, table[table.dims[-1]])
    chains, kappa = setting(options, "chains", 4), concentration.sum()

    def sample(draws: int, rng: np.random.Generator) -> xr.DataTree:
        variables = {"kappa": (SAMPLE_DIMS, np.full((chains, draws), kappa))}
        coords = {"mu": (table.dims[-1], concentration / kappa)}
        return direct_trace("dirichlet", table, variables, coords, rng)

    draws = setting(options, "draws", _DRAWS)
    return Sampler(
        chains, draws, lambda _: BYTES_A_CELL * table.size, _REMEDY, sample, estimate_of, mean_of
    )


def hierarchical_sampler(options: Mapping[str, Any], **arguments: Any) -> Sampler:
    from mcbhatta.samplers import hierarchical_sampler as sampler

    table, prior, kappa_prior, classes = pooling(**arguments)
    category, categories = table.dims[-1], table.shape[-1]
    member = None if classes is None else classes.member.ravel()
    counts = table.values.reshape(-1, categories)
    model = sampler.Hierarchy(counts, prior, kappa_prior, member, CLASS_LOG_SD)
    chains, tune = setting(options, "chains", 4), setting(options, "tune", _TUNE, 0)
    threads = min(setting(options, "cores", thread_count()), chains)
    values_a_draw = chains * (model.classes + 1) * categories
    default_draws = int(np.clip(_TRACE_VALUES // values_a_draw, _FEWEST_DRAWS, _DRAWS))

    def dtype(draws: int) -> type:
        return np.float32 if draws * values_a_draw > _TRACE_VALUES / 2 else np.float64

    def bytes_needed(draws: int) -> float:
        one_vector = chains * draws * categories
        return (
            # p keeps a copy of its own.
            2.0 * (draws * values_a_draw * np.dtype(dtype(draws)).itemsize)
            + 24.0 * one_vector * expanding_threads(one_vector)
            + BYTES_A_CELL * table.size
        )

    def sample(draws: int, rng: np.random.Generator) -> xr.DataTree:
        drawn = sampler.sample(
            model, rng, chains=chains, draws=draws, tune=tune, threads=threads, dtype=dtype(draws)
        )
        variables: dict[str, Any] = {"mu": ((*SAMPLE_DIMS, category), drawn.mu)}
        if classes is None:
            variables["kappa"] = (SAMPLE_DIMS, drawn.kappa)
            return direct_trace("hierarchical", table, variables, {}, rng, drawn)
        by_class = (*SAMPLE_DIMS, CLASS_DIM)
        variables |= {
            "kappa_between": (SAMPLE_DIMS, drawn.kappa_between),
            "mu_parent": ((*by_class, category), drawn.mu_parent),
            "kappa": (SAMPLE_DIMS, drawn.kappa),
            "kappa_within": (by_class, drawn.kappa_within),
        }
        coords = {
            CLASS_DIM: classes.labels,
            MEMBER: (table.dims[:-1], classes.labels[classes.member]),
        }
        return direct_trace("nested", table, variables, coords, rng, drawn)

    draws = setting(options, "draws", default_draws)
    return Sampler(chains, draws, bytes_needed, _REMEDY, sample, estimate_of, mean_of)
