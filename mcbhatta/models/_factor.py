"""The factor model's checked data and priors, and the schedule of its direct sampler."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta.adapter.direct.compact import FACTOR_DIM, FORMS, NEVER_SEEN
from mcbhatta.adapter.read.provenance import as_attrs
from mcbhatta.core.execution.threads import expanding_threads, thread_count
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.records import stacked
from mcbhatta.fitting.direct_fits import (
    BYTES_A_CELL,
    SAMPLE_DIMS,
    direct_trace,
    estimate_of,
    mean_of,
    setting,
)
from mcbhatta.fitting.factor_run import Run, run_of
from mcbhatta.fitting.run import Sampler
from mcbhatta.models._inputs import labelled_counts, refuse_names

if TYPE_CHECKING:
    from mcbhatta.samplers.factor_sampler import Factors

FACTORS = 20
# The median and the log-sd of the scale of θ, and of that of β.
LOADING_PRIOR, PROFILE_PRIOR = (30.0, 2.0), (0.3, 2.0)
_NAMES = {"theta", "phi", "rho", "beta", "theta_scale", "beta_scale", FACTOR_DIM, NEVER_SEEN}

_CHAINS = 16
# The warm-up gets this much of `work_of`, within bounds on its sweeps. The draws take half.
_TUNING_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 35_000_000, 72, 1000
# The draws are as many as keep the trace and the estimate's work within these numbers of values.
_TRACE_VALUES, _ALPHA_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 75_000_000, 300_000_000, 12, 100
# No widening is trusted beyond these, for the entries' bars and for the others.
_MOST_WIDENING, _LONGER = (8, 30), 8
# Later sweeps cost more, so this much more warm-up takes up to twice the time.
_EXTENSION = 1.75
# Over a shorter stretch than this, a drift could not be told from noise.
_LEAST_LOG_TIME = 0.4
_SINGLE_FROM = 5_000_000
_REMEDY = (
    "Ask for fewer factors, draws or chains, keep fewer groups, or merge the rarest categories "
    "into one."
)


def factor_table(counts: Any, factors: Any) -> tuple[xr.DataArray, int]:
    table = labelled_counts(counts)
    refuse_names(table, _NAMES)
    return table, whole_number(factors, "factors")


def _assessed(model: "Factors", run: Run) -> tuple[bool, dict[str, Any]]:
    """Whether the scales still move, and the attrs that say what follows for the bars."""
    from mcbhatta.samplers import drift
    from mcbhatta.samplers.factor_sampler import chain_marks

    early, sweeps = run.drawn.early, run.drawn.early_sweeps
    assert early is not None
    assert sweeps is not None
    marks = stacked([stacked(each, 0) for each in chain_marks(model, run.drawn)], 0)
    log_time = float(np.log(run.sweeps.mean() / max(sweeps.mean(), 1)))
    entries, kappas = (
        drift.widening(then, now.mean(1), max(log_time, _LEAST_LOG_TIME))
        for then, now in ((early.cells, marks.cells), (early.kappas, marks.kappas))
    )
    widening = round(entries, 2), round(max(entries, kappas), 2)
    notes = as_attrs(widening=widening)
    moving = drift.scales_move(early, np.moveaxis(marks.levels, -1, 0))
    # The widening is for a slow creep, and not for draws that still hold the chains' start.
    if np.greater(widening, _MOST_WIDENING).any() or (moving and 4 * run.tune < run.sweeps[-1]):
        longer = max(_LONGER * run.tune, 2 * int(run.sweeps[-1]))
        notes |= as_attrs(faults=Flag.SHARED_DRIFT, advised_tune=longer)
    return moving, notes


def _as_trace(table: xr.DataArray, run: Run, rng: np.random.Generator) -> xr.DataTree:
    (*group_dims, category), drawn = table.dims, run.drawn
    theta = drawn.theta.reshape(*drawn.rho.shape[:2], *table.shape[:-1], -1)
    # So that a variable which is taken out of the trace still gets its bars between chains.
    attrs = {**FORMS["factor"].attrs, **run.notes}
    variables = {
        "theta_scale": (SAMPLE_DIMS, drawn.theta_scale),
        "beta_scale": (SAMPLE_DIMS, drawn.beta_scale),
        "kappa": ((*SAMPLE_DIMS, *group_dims), theta.sum(-1)),
        "theta": ((*SAMPLE_DIMS, *group_dims, FACTOR_DIM), theta, attrs),
        "rho": ((*SAMPLE_DIMS, FACTOR_DIM), drawn.rho, attrs),
        "phi": ((*SAMPLE_DIMS, FACTOR_DIM, category), drawn.phi, attrs),
        "beta": ((*SAMPLE_DIMS, category), drawn.beta, attrs),
    }
    never_seen = ~table.values.reshape(-1, table.shape[-1]).any(0)
    coords = {FACTOR_DIM: np.arange(theta.shape[-1]), NEVER_SEEN: (category, never_seen)}
    schedule = {"tuning_steps": run.tune, "sweeps_a_draw": run.thin}
    return direct_trace("factor", table, variables, coords, rng, drawn, schedule | run.notes)


def factor_sampler(options: Mapping[str, Any], counts: Any, factors: Any = None) -> Sampler:
    from mcbhatta.samplers import factor_sampler as sampler

    table, asked = factor_table(counts, FACTORS if factors is None else factors)
    before = None if options.get("resume") is None else run_of(options["resume"], table, factors)
    factors = asked if before is None else before.drawn.rho.shape[-1]
    rows = table.values.reshape(-1, table.shape[-1])
    model = sampler.Factors(rows, factors, LOADING_PRIOR, PROFILE_PRIOR)
    had = 0 if before is None else len(before.drawn.rho)
    chains = setting(options, "chains", had or _CHAINS)
    threads = min(setting(options, "cores", thread_count()), chains)
    sweeps = np.clip(_TUNING_WORK // sampler.work_of(rows, factors), _FEWEST_SWEEPS, _MOST_SWEEPS)
    age = 0 if before is None else int(before.sweeps[-1])
    tune = max(setting(options, "tune", age or int(sweeps), 0), age)
    affordable = min(_TRACE_VALUES // (factors * sum(rows.shape)), _ALPHA_VALUES // rows.size)
    usual_draws = int(np.clip(affordable // _CHAINS, _FEWEST_DRAWS, min(_MOST_DRAWS, sweeps // 2)))
    chosen = any(options.get(key) is not None for key in ("tune", "draws"))
    adds_chains = before is not None and chains > had and not chosen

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

    def run(draws: int, rng: np.random.Generator, tune: int, thin: int = 0, **start: Any) -> Run:
        # A drift shows only over a stretch that is long beside the warm-up.
        thin = thin or setting(options, "thin", max(round(max(tune, sweeps) / 2 / usual_draws), 1))
        schedule: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "thin": thin,
            "dtype": dtype(draws),
        }
        count = chains - start.get("skipped", 0)
        drawn = sampler.sample(model, rng, chains=count, threads=threads, **schedule, **start)
        return Run(drawn, tune, thin, {})

    def sample(draws: int, rng: np.random.Generator) -> xr.DataTree:
        if before is not None and adds_chains:
            more = run(len(before.sweeps), rng, before.tune, before.thin, skipped=had)
            return _as_trace(table, before.with_chains(more), rng)
        earlier = before and sampler.as_earlier(model, before.drawn, before.sweeps)
        last = run(draws, rng, tune, earlier=earlier)
        moving, notes = _assessed(model, last)
        if moving and before is None and options.get("tune") is None:
            earlier, seconds = (
                sampler.as_earlier(model, last.drawn, last.sweeps),
                last.drawn.seconds,
            )
            longer, thin = (
                max(int(_EXTENSION * tune), int(last.sweeps[-1])),
                int(_EXTENSION * last.thin),
            )
            del last
            last = run(draws, rng, longer, thin, earlier=earlier)
            last = last._replace(drawn=last.drawn._replace(seconds=seconds + last.drawn.seconds))
            _, notes = _assessed(model, last)
        return _as_trace(table, last._replace(notes=notes), rng)

    def with_chains(more: int, trace: xr.DataTree) -> Sampler:
        kept = {key: options[key] for key in ("cores",) if key in options}
        return factor_sampler(kept | {"chains": more, "resume": trace}, table)

    draws = setting(options, "draws", usual_draws if before is None else len(before.sweeps))
    return Sampler(
        chains, draws, bytes_needed, _REMEDY, sample, estimate_of, mean_of, with_chains=with_chains
    )
