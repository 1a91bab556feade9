"""Fits without PyMC: what they share, and those of the Dirichlet and the hierarchical model.

The classes here choose a run's settings, call one of `mcbhatta.samplers`, and make a direct trace
of its draws. They import that sampler only when they need it, because it loads Numba. The factor
model's longer schedule is in `factor_fits`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mcbhatta._checks import check_memory, whole_number
from mcbhatta.adapter.direct.compact import CLASS_DIM, FORMS, MEMBER
from mcbhatta.adapter.direct.computed import direct_posterior
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.reading import read_draws
from mcbhatta.adapter.read.trace import as_tree, sampler_attrs
from mcbhatta.analysis.engine import run
from mcbhatta.analysis.estimate import LabelledEstimate, estimate_draws
from mcbhatta.core.conditional.posteriors import mean_block
from mcbhatta.core.execution.parallel import expanding_threads, thread_count
from mcbhatta.fitting.sampling import DEFAULT_CHAINS, DEFAULT_DRAWS, Sampler
from mcbhatta.models._inputs import (
    CLASS_LOG_SD,
    JEFFREYS,
    category_prior,
    count_table,
    hierarchical_inputs,
    model_coords,
    table_categories,
    table_rows,
)

if TYPE_CHECKING:
    from mcbhatta.samplers.factor_sampler import FactorDraws
    from mcbhatta.samplers.hierarchical_sampler import Samples

# The keywords of ``pm.sample`` that mean the same in a direct fit.
DIRECT_OPTIONS = frozenset({"draws", "tune", "chains", "cores", "progressbar"})

# The memory for each cell of the result, and of the arrays that it is assembled from.
BYTES_PER_CELL = 200

# The draws are held twice, since p keeps a copy of its own.
TRACE_COPIES = 2.0

# The hierarchical sampler's default warm-up. A longer one forgets the start better, and costs time.
_DEFAULT_TUNE = 100

# To save memory, a hierarchical trace of more values than this gets fewer draws by default.
_MOST_TRACE_VALUES = 10_000_000

# It gets no fewer draws than this in each chain, since the error bars would suffer.
_FEWEST_DRAWS = 250

# A hierarchical trace of more values than this is kept in single precision.
_MOST_VALUES_IN_DOUBLE = _MOST_TRACE_VALUES / 2

# While a thread estimates one vector, it holds this much for each category of each sample.
_WORKING_BYTES_PER_VALUE = 24.0


def check_table_fits(counts: Any) -> None:
    """Raise if even the result of a fit, by any method, would not fit in memory.

    Only the shape is read, so this can come before a sparse table is made dense.
    """
    shape = getattr(counts, "shape", ())
    sizes = " × ".join(f"{size:,}" for size in shape)
    check_memory(
        BYTES_PER_CELL * np.prod(shape, dtype=float),
        f"Fitting a table of {sizes} counts",
        "Keep fewer groups, or merge the rarest categories into one.",
    )


def integer_option(options: Mapping[str, Any], name: str, default: int, least: int = 1) -> int:
    """Return the option `name`, checked, or the default if it is missing or None."""
    value = options.get(name)
    if value is None:
        return default
    return whole_number(value, name, least)


def threads_for(options: Mapping[str, Any], chains: int) -> int:
    """Return the number of threads that run the chains."""
    cores = integer_option(options, "cores", thread_count())
    return min(cores, chains)


def direct_trace(
    form: str,
    table: xr.DataArray,
    variables: Mapping[str, Any],
    rng: np.random.Generator,
    *,
    coords: Mapping[str, Any] | None = None,
    attrs: Mapping[str, Any] | None = None,
    drawn: "Samples | FactorDraws | None" = None,
) -> xr.DataTree:
    """Return a direct trace, whose p follows from the `variables` as the `form` says.

    `form` is a key of `FORMS`. Each variable is a tuple ``(dims, values)`` or ``(dims, values,
    attrs)``, and one is ``kappa``. `coords` and `attrs` are added to the posterior's usual ones.
    `drawn` is what the sampler returned, if there was one.
    """
    table_coords = model_coords(table)
    _, kappa = variables["kappa"]
    chains, draws = kappa.shape[:2]
    sample_coords = {"chain": np.arange(chains), "draw": np.arange(draws)}

    seconds = 0.0 if drawn is None else drawn.seconds
    sampled = xr.Dataset(
        variables,
        coords={**sample_coords, **table_coords, **(coords or {})},
        attrs={**sampler_attrs(seconds), **FORMS[form].attrs, **(attrs or {})},
    )
    seed_of_p = int(rng.integers(2**31))

    # Nothing here can diverge, but programs written for NUTS look.
    stats: dict[str, Any] = {"diverging": (SAMPLE_DIMS, np.zeros((chains, draws), bool))}
    if drawn is not None:
        stats["acceptance_rate"] = (SAMPLE_DIMS, drawn.acceptance)
    return as_tree(
        {
            "posterior": direct_posterior(sampled, form, table, seed_of_p),
            "sample_stats": xr.Dataset(stats, sample_coords),
            "observed_data": xr.Dataset({"observed": (table.dims, table.values)}, table_coords),
        }
    )


class DirectSampler(Sampler):
    """A sampler that makes a direct trace.

    A subclass is made from the options of the sampler, and the arguments of the model's builder.
    """

    memory_remedy = (
        "Ask for fewer draws or chains, keep fewer groups, or merge the rarest categories into one."
    )

    def estimate(self, trace: xr.DataTree, loss: str) -> LabelledEstimate:
        return estimate_draws(read_draws(trace, "p"), loss)

    def mean(self, trace: xr.DataTree) -> np.ndarray:
        return run(mean_block, read_draws(trace, "p"))


class DirichletSampler(DirectSampler):
    """The Dirichlet model's closed form.

    Nothing is sampled. The trace holds the prior as a constant κ and μ, and draws p on demand.
    """

    def __init__(self, options: Mapping[str, Any], counts: Any, prior: Any = JEFFREYS) -> None:
        self.table = count_table(counts)
        self.concentration = category_prior(prior, table_categories(self.table))
        self.chains = integer_option(options, "chains", DEFAULT_CHAINS)
        self.draws = integer_option(options, "draws", DEFAULT_DRAWS)

    def bytes_needed(self, draws: int) -> float:
        return BYTES_PER_CELL * self.table.size

    def sample(self, draws: int, rng: np.random.Generator) -> xr.DataTree:
        kappa = self.concentration.sum()
        variables = {"kappa": (SAMPLE_DIMS, np.full((self.chains, draws), kappa))}
        coords = {"mu": (self.table.dims[-1], self.concentration / kappa)}
        return direct_trace("dirichlet", self.table, variables, rng, coords=coords)


class HierarchicalSampler(DirectSampler):
    """The hierarchical model's own sampler, with or without classes of groups."""

    def __init__(self, options: Mapping[str, Any], **arguments: Any) -> None:
        from mcbhatta.samplers import hierarchical_sampler

        inputs = hierarchical_inputs(**arguments)
        self.table = inputs.table
        self.classes = inputs.classes
        member = None if self.classes is None else self.classes.member.ravel()
        self.model = hierarchical_sampler.Hierarchy(
            table_rows(self.table), inputs.prior, inputs.kappa_prior, member, CLASS_LOG_SD
        )

        self.chains = integer_option(options, "chains", DEFAULT_CHAINS)
        self.tune = integer_option(options, "tune", _DEFAULT_TUNE, least=0)
        self.threads = threads_for(options, self.chains)
        affordable_draws = _MOST_TRACE_VALUES // self._trace_values(draws=1)
        default_draws = int(np.clip(affordable_draws, _FEWEST_DRAWS, DEFAULT_DRAWS))
        self.draws = integer_option(options, "draws", default_draws)

    def _trace_values(self, draws: int) -> int:
        """Return the size of the bulk of the trace: the population's mean, and each class's."""
        means = self.model.classes + 1
        return self.chains * draws * means * self.table.shape[-1]

    def _dtype(self, draws: int) -> type:
        """Return the type in which those means are kept."""
        if self._trace_values(draws) > _MOST_VALUES_IN_DOUBLE:
            return np.float32
        return np.float64

    def bytes_needed(self, draws: int) -> float:
        trace_bytes = self._trace_values(draws) * np.dtype(self._dtype(draws)).itemsize
        vector_values = self.chains * draws * self.table.shape[-1]
        working_bytes = _WORKING_BYTES_PER_VALUE * vector_values * expanding_threads(vector_values)
        return TRACE_COPIES * trace_bytes + working_bytes + BYTES_PER_CELL * self.table.size

    def sample(self, draws: int, rng: np.random.Generator) -> xr.DataTree:
        from mcbhatta.samplers import hierarchical_sampler

        drawn = hierarchical_sampler.sample(
            self.model,
            rng,
            chains=self.chains,
            draws=draws,
            tune=self.tune,
            threads=self.threads,
            dtype=self._dtype(draws),
        )
        return self._as_trace(drawn, rng)

    def _as_trace(self, drawn: "Samples", rng: np.random.Generator) -> xr.DataTree:
        """Return the direct trace of the draws, with the variables that the PyMC model has."""
        group_dims = self.table.dims[:-1]
        category_dim = self.table.dims[-1]
        mu = ((*SAMPLE_DIMS, category_dim), drawn.mu)
        kappa = (SAMPLE_DIMS, drawn.kappa)
        if self.classes is None:
            variables: dict[str, Any] = {"mu": mu, "kappa": kappa}
            return direct_trace("hierarchical", self.table, variables, rng, drawn=drawn)

        variables = {
            "mu": mu,
            "kappa_between": (SAMPLE_DIMS, drawn.kappa_between),
            "mu_parent": ((*SAMPLE_DIMS, CLASS_DIM, category_dim), drawn.mu_parent),
            "kappa": kappa,
            "kappa_within": ((*SAMPLE_DIMS, CLASS_DIM), drawn.kappa_within),
        }
        coords = {
            CLASS_DIM: self.classes.labels,
            MEMBER: (group_dims, self.classes.labels[self.classes.member]),
        }
        return direct_trace("nested", self.table, variables, rng, coords=coords, drawn=drawn)
