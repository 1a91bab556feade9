"""The factor model's checked data and priors, and the schedule of its direct sampler."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta.adapter.direct.forms import FACTOR_DIM, FORMS, NEVER_SEEN
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.core.base.threads import expanding_threads, thread_count
from mcbhatta.core.mcse.between_chains import drift_limit, row_stats
from mcbhatta.core.mcse.reliability import Flag
from mcbhatta.models._direct import (
    BYTES_A_CELL,
    SAMPLE_DIMS,
    direct_trace,
    estimate_of,
    mean_of,
    setting,
)
from mcbhatta.models._inputs import labelled_counts, refuse_names
from mcbhatta.models._run import Sampler

FACTORS = 20
# The median and the log-sd of the scale of θ, and of that of β.
LOADING_PRIOR, PROFILE_PRIOR = (30.0, 2.0), (0.3, 2.0)
_NAMES = {"theta", "phi", "rho", "beta", "theta_scale", "beta_scale", FACTOR_DIM, NEVER_SEEN}

_CHAINS = 16
# The warm-up gets this much of `work_of`, within bounds on its sweeps. The draws take half.
_TUNING_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 35_000_000, 72, 1000
# The draws are as many as keep the trace and the estimate's work within these numbers of values.
_TRACE_VALUES, _ALPHA_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 75_000_000, 300_000_000, 12, 100
# This condemns the whole fit, so only a gross drift may do it.
_SCALE_DRIFT_CHANCE = 1e-5
_SINGLE_FROM = 5_000_000
_REMEDY = (
    "Ask for fewer factors, draws or chains, keep fewer groups, or merge the rarest categories "
    "into one."
)


def factor_table(counts: Any, factors: Any) -> tuple[xr.DataArray, int]:
    table = labelled_counts(counts)
    refuse_names(table, _NAMES)
    return table, whole_number(factors, "factors")


def _drifts(series: np.ndarray) -> bool:
    """From the first half of any ``(chain, draw)`` series to its second."""
    chains, draws = series.shape[1:]
    if chains < 2 or draws < 2:
        return False
    return bool(row_stats(series).r_hat.max() > drift_limit(chains, _SCALE_DRIFT_CHANCE))


def _still_moving(early: np.ndarray, drawn: np.ndarray) -> bool:
    """A slow creep hides within the draws, and shows against the warm-up.

    Some of it is over by then, and more chains would only find ever smaller remains.
    """
    since_early = np.stack([early, drawn.mean(-1)], axis=-1)
    return _drifts(drawn) or _drifts(since_early[:, :_CHAINS])


def factor_sampler(options: Mapping[str, Any], counts: Any, factors: Any = FACTORS) -> Sampler:
    from mcbhatta.direct import factor_sampler as sampler

    table, factors = factor_table(counts, factors)
    *group_dims, category = table.dims
    rows = table.values.reshape(-1, table.shape[-1])
    model = sampler.Factors(rows, factors, LOADING_PRIOR, PROFILE_PRIOR)
    chains = setting(options, "chains", _CHAINS)
    threads = min(setting(options, "cores", thread_count()), chains)
    sweeps = np.clip(_TUNING_WORK // sampler.work_of(rows, factors), _FEWEST_SWEEPS, _MOST_SWEEPS)
    tune = setting(options, "tune", int(sweeps), 0)
    affordable = min(_TRACE_VALUES // (factors * sum(rows.shape)), _ALPHA_VALUES // rows.size)
    usual_draws = int(np.clip(affordable // _CHAINS, _FEWEST_DRAWS, min(_MOST_DRAWS, sweeps // 2)))
    # A drift shows only over a stretch that is long beside the warm-up.
    thin = setting(options, "thin", max(round(max(tune, sweeps) / 2 / usual_draws), 1))

    def dtype(draws: int) -> type:
        large = chains * draws * factors * rows.shape[1] > _SINGLE_FROM
        return np.float32 if large else np.float64

    def bytes_needed(draws: int) -> float:
        profiles = (factors + 1) * rows.shape[1] * np.dtype(dtype(draws)).itemsize
        one_vector = chains * draws * rows.shape[1]
        return (
            # p keeps a copy of its own.
            2.0 * chains * draws * (profiles + 8 * factors * len(rows))
            + 32.0 * one_vector * expanding_threads(one_vector)
            + 24.0 * threads * factors * sum(rows.shape)
            + BYTES_A_CELL * rows.size
        )

    def sample(draws: int, rng: np.random.Generator) -> xr.DataTree:
        schedule = {"chains": chains, "draws": draws, "tune": tune, "thin": thin}
        drawn = sampler.sample(model, rng, **schedule, threads=threads, dtype=dtype(draws))
        theta = drawn.theta.reshape(chains, draws, *table.shape[:-1], factors)
        # So that a variable which is taken out of the trace still gets its bars between chains.
        attrs = FORMS["factor"].attrs
        variables = {
            "theta_scale": (SAMPLE_DIMS, drawn.theta_scale),
            "beta_scale": (SAMPLE_DIMS, drawn.beta_scale),
            "kappa": ((*SAMPLE_DIMS, *group_dims), theta.sum(-1)),
            "theta": ((*SAMPLE_DIMS, *group_dims, FACTOR_DIM), theta, attrs),
            "rho": ((*SAMPLE_DIMS, FACTOR_DIM), drawn.rho, attrs),
            "phi": ((*SAMPLE_DIMS, FACTOR_DIM, category), drawn.phi, attrs),
            "beta": ((*SAMPLE_DIMS, category), drawn.beta, attrs),
        }
        coords = {FACTOR_DIM: np.arange(factors), NEVER_SEEN: (category, ~rows.any(0))}
        trace = direct_trace("factor", table, variables, coords, rng, drawn)
        posterior = trace["posterior"]
        posterior.attrs |= {"tuning_steps": tune, "sweeps_a_draw": thin}
        levels = sampler.levels(drawn.theta, drawn.theta_scale, drawn.beta_scale)
        if _still_moving(drawn.early_levels, levels):
            for marked in posterior, posterior["p"]:
                marked.attrs |= as_attrs(faults=Flag.SHARED_DRIFT)
        return trace

    def with_chains(more: int) -> Sampler:
        return factor_sampler({**options, "chains": more}, table, factors)

    draws = setting(options, "draws", usual_draws)
    return Sampler(
        chains, draws, bytes_needed, _REMEDY, sample, estimate_of, mean_of, with_chains=with_chains
    )
