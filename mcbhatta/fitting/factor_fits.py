"""The direct fit of the factor model: how long it runs, and how it goes on from a trace.

The model gives each group the concentration α = θφ, from its *loadings* θ ``(group, factor)`` and
the factors' *profiles* φ ``(factor, category)``. A group's κ is the sum of its loadings. The prior
of θ has the shapes ρ ``(factor,)``, and that of φ the concentration β ``(category,)``. The two
*scales* are ``theta_scale`` and ``beta_scale``. docs/samplers.md states the model.

A *sweep* updates every parameter once. A *run* warms up for `tune` sweeps, and then keeps a draw
after every `thin` sweeps. Sweeps are counted from the start of a chain, also when it is resumed.

On a large table the chains are short, and may all still creep the same way, which their
disagreement cannot show. This *drift* is nearly steady in *log-time*, the logarithm of the number
of sweeps. So the draws are compared with an earlier stretch: the second quarter of the warm-up, or
the draws of the run that they go on from. If the scales or the mean log κ still move, a default
warm-up is extended once. What drift remains gives the *widening*, a pair of multipliers for the
error bars: one for the estimate's entries, and one for all else, such as the risks. The trace
carries it in its attrs. "Bars between chains" in docs/method.md gives the rule in full.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta.adapter.direct.compact import COUNTS, FACTOR_DIM, FORMS, NEVER_SEEN
from mcbhatta.adapter.labels.labels import SAMPLE_DIMS
from mcbhatta.adapter.read.provenance import as_attrs, read_attrs
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.core.execution.parallel import expanding_threads
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.core.records import stacked
from mcbhatta.fitting.direct_fits import (
    BYTES_PER_CELL,
    TRACE_COPIES,
    DirectSampler,
    direct_trace,
    integer_option,
    threads_for,
)
from mcbhatta.models._inputs import FACTORS, LOADING_PRIOR, PROFILE_PRIOR, factor_inputs, table_rows

if TYPE_CHECKING:
    from mcbhatta.samplers.factor_sampler import Earlier, FactorDraws, Factors

# The error bars come from the differences between chains, so there are many short ones.
_DEFAULT_CHAINS = 16

# The default warm-up of a chain gets this much work, in the units of `factor_sampler.work_of`,
# which is a few seconds. The draws then take half as many sweeps as the warm-up did.
_TUNING_WORK = 35_000_000

# The largest tables get this many sweeps of warm-up, however long they take.
_FEWEST_SWEEPS = 72

# Small tables get no more than this, so that their fits stay quick.
_MOST_SWEEPS = 1000

# The default draws keep the trace within this many values, which bounds its memory.
_MOST_TRACE_VALUES = 75_000_000

# They also keep the values of α, one for each cell of the table in each sample, within this. That
# bounds the time that the estimate takes.
_MOST_ALPHA_VALUES = 300_000_000

# Whatever that costs, a chain has this many draws, so that its two halves can be compared.
_FEWEST_DRAWS = 12

# More draws from the same sweeps would be ever more alike, and cost as much to estimate from.
_MOST_DRAWS = 100

# If the draws of φ have more values than this, φ and β are kept in single precision to save memory.
_MOST_VALUES_IN_DOUBLE = 5_000_000

# While a thread estimates one vector, it holds this much for each category of each sample.
_WORKING_BYTES_PER_VALUE = 32.0

# While a thread runs a chain, it holds this much for each value of θ and φ.
_CHAIN_BYTES_PER_VALUE = 24.0

# An extended warm-up is this many times as long. Later sweeps cost more, so it takes up to twice
# the time.
_EXTENSION = 1.75

# The draws and the earlier stretch count as at least this far apart in log-time. The drift between
# them is divided by that distance, so a shorter one would blow up its noise.
_LEAST_LOG_TIME = 0.4

# Beyond these widenings, the fit is flagged. Higher limits would flag fewer fits, and rest their
# bars on a longer extrapolation of the drift.
_MOST_WIDENING_OF_ENTRIES = 8
_MOST_WIDENING_OF_OTHERS = 30

# If the chains still move, and the warm-up was under this share of the run, the fit is flagged. Its
# draws may then depend on where the chains started, and the widening covers only a slow creep.
_LEAST_WARM_UP_SHARE = 0.25

# A flagged fit is advised to warm up this many times as long. The drift is steady in log-time, so
# a slightly longer warm-up would change little.
_ADVISED_TIMES_WARM_UP = 8

# In case it had hardly any warm-up, the advice is also at least this many times the whole run.
_ADVISED_TIMES_RUN = 2

# The variables that make a chain's state. A trace needs them all to be resumed.
_STATE_VARIABLES = ("theta", "phi", "rho", "beta", "theta_scale", "beta_scale")


class _Run(NamedTuple):
    """The draws of one run, and the schedule on which they were taken."""

    drawn: "FactorDraws"
    tune: int
    """The sweeps of warm-up, which include all those of any run that this one went on from."""
    thin: int
    """The sweeps for each draw."""
    drift_attrs: dict[str, Any]
    """The trace's attrs for the widening and, if the run is flagged, the flag and advised tune."""

    @property
    def chains(self) -> int:
        return self.drawn.rho.shape[0]

    @property
    def draws(self) -> int:
        return self.drawn.rho.shape[1]

    @property
    def factors(self) -> int:
        return self.drawn.rho.shape[-1]

    @property
    def draw_sweeps(self) -> np.ndarray:
        """The number of the sweep after which each draw was taken."""
        return self.tune + self.thin * np.arange(1, self.draws + 1)

    @property
    def last_sweep(self) -> int:
        return int(self.draw_sweeps[-1])


# Drift


def _assess_drift(model: "Factors", run: _Run) -> tuple[bool, dict[str, Any]]:
    """Return whether the scales or the mean log κ still move, and the run's `drift_attrs`.

    The run must be fresh from the sampler, since a trace does not keep the earlier stretch.
    """
    from mcbhatta.samplers import drift, factor_sampler

    # `drift.Marks` are the quantities that are watched. `early` has each chain's means of them over
    # the earlier stretch, (chain, mark), and `late` has those of each draw, (chain, draw, mark).
    early = run.drawn.early
    early_sweeps = run.drawn.early_sweeps
    assert early is not None
    assert early_sweeps is not None
    late = stacked([stacked(marks, 0) for marks in factor_sampler.chain_marks(model, run.drawn)], 0)

    log_time = float(np.log(run.draw_sweeps.mean() / max(early_sweeps.mean(), 1)))
    log_time = max(log_time, _LEAST_LOG_TIME)
    cell_widening = drift.widening(early.cells, late.cells.mean(1), log_time)
    kappa_widening = drift.widening(early.kappas, late.kappas.mean(1), log_time)
    entry_widening = round(cell_widening, 2)
    other_widening = round(max(cell_widening, kappa_widening), 2)
    attrs = as_attrs(widening=(entry_widening, other_widening))

    is_moving = drift.scales_move(early, np.moveaxis(late.levels, -1, 0))
    is_too_wide = (
        entry_widening > _MOST_WIDENING_OF_ENTRIES or other_widening > _MOST_WIDENING_OF_OTHERS
    )
    depends_on_start = is_moving and run.tune < _LEAST_WARM_UP_SHARE * run.last_sweep
    if is_too_wide or depends_on_start:
        advised_tune = max(_ADVISED_TIMES_WARM_UP * run.tune, _ADVISED_TIMES_RUN * run.last_sweep)
        attrs |= as_attrs(faults=Flag.SHARED_DRIFT, advised_tune=advised_tune)
    return is_moving, attrs


def _join_chains(run: _Run, added: _Run) -> _Run:
    """Return one run with the chains of both, which must have the same schedule.

    More chains narrow the bars and leave the drift as it was, so the widening w grows. w² − 1 is
    the drift's square over the variance of the chains' mean, so it is in proportion to their
    number.
    """
    arrays: dict[str, Any] = {}
    for name in (*_STATE_VARIABLES, "acceptance"):
        arrays[name] = np.concatenate([getattr(run.drawn, name), getattr(added.drawn, name)])
    drawn = run.drawn._replace(**arrays, seconds=run.drawn.seconds + added.drawn.seconds)

    growth = (run.chains + added.chains) / run.chains
    old_widening = read_attrs(xr.Dataset(attrs=run.drift_attrs)).widening or (1, 1)
    widening = tuple(round(float(np.sqrt(1 + growth * (w**2 - 1))), 2) for w in old_widening)
    return run._replace(drawn=drawn, drift_attrs=run.drift_attrs | as_attrs(widening=widening))


# From a run to its trace, and back


def _as_trace(table: xr.DataArray, run: _Run, rng: np.random.Generator) -> xr.DataTree:
    """Return the direct trace of a run, with all that `_run_from_trace` needs to read it back."""
    group_dims = table.dims[:-1]
    category_dim = table.dims[-1]
    drawn = run.drawn
    theta = drawn.theta.reshape(run.chains, run.draws, *table.shape[:-1], run.factors)
    # With these, a variable that is taken out of the trace still gets its bars between chains.
    variable_attrs = {**FORMS["factor"].attrs, **run.drift_attrs}
    variables = {
        "theta_scale": (SAMPLE_DIMS, drawn.theta_scale),
        "beta_scale": (SAMPLE_DIMS, drawn.beta_scale),
        "kappa": ((*SAMPLE_DIMS, *group_dims), theta.sum(-1)),
        "theta": ((*SAMPLE_DIMS, *group_dims, FACTOR_DIM), theta, variable_attrs),
        "rho": ((*SAMPLE_DIMS, FACTOR_DIM), drawn.rho, variable_attrs),
        "phi": ((*SAMPLE_DIMS, FACTOR_DIM, category_dim), drawn.phi, variable_attrs),
        "beta": ((*SAMPLE_DIMS, category_dim), drawn.beta, variable_attrs),
    }
    is_never_seen = ~table_rows(table).any(0)
    coords = {FACTOR_DIM: np.arange(run.factors), NEVER_SEEN: (category_dim, is_never_seen)}
    attrs = {"tuning_steps": run.tune, "sweeps_a_draw": run.thin, **run.drift_attrs}
    return direct_trace("factor", table, variables, rng, coords=coords, attrs=attrs, drawn=drawn)


def _is_whole_factor_posterior(posterior: Any) -> bool:
    """Return whether a posterior is from this sampler, and still has its state and its counts."""
    if not isinstance(posterior, xr.Dataset):
        return False
    has_variables = {*_STATE_VARIABLES, COUNTS} <= set(posterior.variables)
    return has_variables and "sweeps_a_draw" in posterior.attrs


def _check_resumable(posterior: xr.Dataset, table: xr.DataArray, factors: int | None) -> None:
    """Raise unless chains can go on from this posterior, to fit the table with so many factors."""
    if not _is_whole_factor_posterior(posterior):
        raise InputError(
            "resume takes the trace of an earlier mb.fit(counts, 'factor'), with all its "
            "variables. Open a saved one with mb.load."
        )
    # The stored counts have one more dim than the table, in front. The table is its first element.
    counts = posterior[COUNTS]
    if counts.dims[1:] != table.dims or not np.array_equal(counts.values[0], table.values):
        raise InputError(
            "The trace in resume was fitted to other counts, or some of its groups were selected. "
            "Pass the same table, in the same order, and the whole trace."
        )
    if factors not in (None, posterior.sizes[FACTOR_DIM]):
        raise InputError(
            f"factors is {factors}, but the trace in resume has {posterior.sizes[FACTOR_DIM]}. "
            "Leave out factors, or resume."
        )
    draw_numbers = posterior["draw"].values
    has_sample_dims = set(SAMPLE_DIMS) <= set(posterior.dims)
    if not has_sample_dims or (np.diff(draw_numbers) != 1).any():
        raise InputError(
            "The draws of the trace in resume were thinned, stacked or joined. Pass it as it was "
            "fitted."
        )


def _acceptance_rates(groups: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Return a trace's acceptance rates, ``(chain, draw)``, or NaN if it has none of that shape."""
    rates = groups.get("sample_stats", {}).get("acceptance_rate")
    if rates is None or rates.shape != shape:
        return np.full(shape, np.nan)
    return np.asarray(rates)


def _run_from_trace(trace: Any, table: xr.DataArray, factors: int | None) -> _Run:
    """Return the run that a trace or a `Fit` holds. `factors` is what the user gave, if any."""
    from mcbhatta.samplers import factor_sampler

    if isinstance(trace, Fit):
        trace = trace.trace
    groups = groups_of(trace) or {}
    posterior = groups.get("posterior", xr.Dataset())
    _check_resumable(posterior, table, factors)

    dim_order = (*SAMPLE_DIMS, *table.dims[:-1], FACTOR_DIM, table.dims[-1])
    arrays: dict[str, Any] = {}
    for name in _STATE_VARIABLES:
        arrays[name] = posterior[name].transpose(*dim_order, missing_dims="ignore").values
    # The sampler has all the groups on one axis.
    chains, draws, *_, factor_count = arrays["theta"].shape
    arrays["theta"] = arrays["theta"].reshape(chains, draws, -1, factor_count)

    provenance = read_attrs(posterior)
    drawn = factor_sampler.FactorDraws(
        **arrays,
        acceptance=_acceptance_rates(groups, (chains, draws)),
        seconds=provenance.sampling_time or 0.0,
    )
    drift_attrs = as_attrs(
        faults=provenance.faults & Flag.SHARED_DRIFT,
        widening=provenance.widening,
        advised_tune=provenance.advised_tune,
    )
    thin = int(posterior.attrs["sweeps_a_draw"])
    # Draws that were cut from the front of the trace count as warm-up.
    dropped_draws = int(posterior["draw"].values[0])
    tune = int(posterior.attrs["tuning_steps"]) + thin * dropped_draws
    return _Run(drawn=drawn, tune=tune, thin=thin, drift_attrs=drift_attrs)


# The schedule


def _usual_tune(rows: np.ndarray, factors: int) -> int:
    """Return the default sweeps of warm-up, for counts ``(group, category)``."""
    from mcbhatta.samplers import factor_sampler

    affordable = _TUNING_WORK // factor_sampler.work_of(rows, factors)
    return int(np.clip(affordable, _FEWEST_SWEEPS, _MOST_SWEEPS))


def _usual_draws(rows: np.ndarray, factors: int, usual_tune: int) -> int:
    """Return the default draws of each chain, for counts ``(group, category)``."""
    groups, categories = rows.shape
    values_per_sample = factors * (groups + categories)
    samples = min(_MOST_TRACE_VALUES // values_per_sample, _MOST_ALPHA_VALUES // rows.size)
    # The draws get half as many sweeps as the warm-up, and each takes at least one.
    most_draws = min(_MOST_DRAWS, usual_tune // 2)
    return int(np.clip(samples // _DEFAULT_CHAINS, _FEWEST_DRAWS, most_draws))


class FactorSampler(DirectSampler):
    """The factor model's own sampler.

    Beside the options of any direct fit it takes ``resume``, an earlier trace to go on from, and
    ``thin``, which `fit` does not offer.
    """

    memory_remedy = (
        "Ask for fewer factors, draws or chains, keep fewer groups, or merge the rarest categories "
        "into one."
    )
    grows_by_chains = True

    def __init__(self, options: Mapping[str, Any], counts: Any, factors: Any = None) -> None:
        from mcbhatta.samplers import factor_sampler

        self.options = options
        self.table, self.factors = factor_inputs(counts, FACTORS if factors is None else factors)
        self.resumed: _Run | None = None
        if options.get("resume") is not None:
            self.resumed = _run_from_trace(options["resume"], self.table, factors)
            self.factors = self.resumed.factors

        rows = table_rows(self.table)
        self.model = factor_sampler.Factors(rows, self.factors, LOADING_PRIOR, PROFILE_PRIOR)
        # The usual schedule is that of a new fit of this table with no options.
        self.usual_tune = _usual_tune(rows, self.factors)
        self.usual_draws = _usual_draws(rows, self.factors, self.usual_tune)

        if self.resumed is None:
            default_chains = _DEFAULT_CHAINS
            default_tune = self.usual_tune
            default_draws = self.usual_draws
            past_sweeps = 0
        else:
            default_chains = self.resumed.chains
            default_tune = self.resumed.last_sweep
            default_draws = self.resumed.draws
            past_sweeps = self.resumed.last_sweep
        self.chains = integer_option(options, "chains", default_chains)
        self.threads = threads_for(options, self.chains)
        # `tune` counts from the start of a chain, so it cannot be less than the sweeps already run.
        self.tune = max(integer_option(options, "tune", default_tune, least=0), past_sweeps)
        self.draws = integer_option(options, "draws", default_draws)

    def _is_given(self, option: str) -> bool:
        """Return whether the user set an option."""
        return self.options.get(option) is not None

    def _thin(self) -> int:
        """Return the sweeps for each draw.

        By default the usual number of draws spans half as many sweeps as the warm-up, since a
        drift shows only over a stretch that is long beside it.
        """
        drawing_sweeps = max(self.tune, self.usual_tune) / 2
        default_thin = max(round(drawing_sweeps / self.usual_draws), 1)
        return integer_option(self.options, "thin", default_thin)

    def _dtype(self, draws: int) -> type:
        """Return the type in which φ and β are kept."""
        profile_values = self.chains * draws * self.factors * self.table.shape[-1]
        if profile_values > _MOST_VALUES_IN_DOUBLE:
            return np.float32
        return np.float64

    def bytes_needed(self, draws: int) -> float:
        categories = self.table.shape[-1]
        groups = self.table.size // categories
        samples = self.chains * draws
        # β is as large as one more profile.
        profile_bytes = (self.factors + 1) * categories * np.dtype(self._dtype(draws)).itemsize
        loading_bytes = self.factors * groups * np.dtype(np.float64).itemsize
        trace_bytes = TRACE_COPIES * samples * (profile_bytes + loading_bytes)

        vector_values = samples * categories
        working_bytes = _WORKING_BYTES_PER_VALUE * vector_values * expanding_threads(vector_values)
        chain_bytes = _CHAIN_BYTES_PER_VALUE * self.threads * self.factors * (groups + categories)
        return trace_bytes + working_bytes + chain_bytes + BYTES_PER_CELL * self.table.size

    def sample(self, draws: int, rng: np.random.Generator) -> xr.DataTree:
        if self.resumed is not None and self._only_adds_chains(self.resumed):
            run = self._add_chains(self.resumed, rng)
        else:
            run = self._run_and_assess(draws, rng)
        return _as_trace(self.table, run, rng)

    def with_chains(self, chains: int, trace: xr.DataTree) -> "FactorSampler":
        options = {"chains": chains, "resume": trace, "cores": self.options.get("cores")}
        return FactorSampler(options, self.table)

    def _only_adds_chains(self, resumed: _Run) -> bool:
        """Return whether the user asks for more chains, on the schedule of the resumed run."""
        has_new_schedule = self._is_given("tune") or self._is_given("draws")
        return self.chains > resumed.chains and not has_new_schedule

    def _add_chains(self, resumed: _Run, rng: np.random.Generator) -> _Run:
        """Return the resumed run with its draws as they are, and new chains beside them."""
        added = self._run_chains(
            rng, draws=resumed.draws, tune=resumed.tune, thin=resumed.thin, skipped=resumed.chains
        )
        return _join_chains(resumed, added)

    def _run_and_assess(self, draws: int, rng: np.random.Generator) -> _Run:
        """Return new draws of all chains, with their drift assessed.

        If the chains still move after a default warm-up, they go on, and draw again.
        """
        earlier = None if self.resumed is None else self._as_earlier(self.resumed)
        run = self._run_chains(rng, draws=draws, tune=self.tune, thin=self._thin(), earlier=earlier)
        is_moving, drift_attrs = _assess_drift(self.model, run)

        has_default_warm_up = self.resumed is None and not self._is_given("tune")
        if is_moving and has_default_warm_up:
            earlier = self._as_earlier(run)
            earlier_seconds = run.drawn.seconds
            tune = max(int(_EXTENSION * run.tune), run.last_sweep)
            thin = int(_EXTENSION * run.thin)
            # The memory check allows for the draws of one run only.
            del run
            run = self._run_chains(rng, draws=draws, tune=tune, thin=thin, earlier=earlier)
            drawn = run.drawn._replace(seconds=earlier_seconds + run.drawn.seconds)
            run = run._replace(drawn=drawn)
            _, drift_attrs = _assess_drift(self.model, run)
        return run._replace(drift_attrs=drift_attrs)

    def _as_earlier(self, run: _Run) -> "Earlier":
        """Return what the next run needs of this one, to go on from it."""
        from mcbhatta.samplers import factor_sampler

        return factor_sampler.as_earlier(self.model, run.drawn, run.draw_sweeps)

    def _run_chains(
        self,
        rng: np.random.Generator,
        *,
        draws: int,
        tune: int,
        thin: int,
        earlier: "Earlier | None" = None,
        skipped: int = 0,
    ) -> _Run:
        """Return one run, whose drift is not yet assessed.

        The chains go on from `earlier`, if that is given. The first `skipped` chains are not run,
        since the caller has them already; the others keep their numbers.
        """
        from mcbhatta.samplers import factor_sampler

        drawn = factor_sampler.sample(
            self.model,
            rng,
            chains=self.chains - skipped,
            draws=draws,
            tune=tune,
            thin=thin,
            threads=self.threads,
            dtype=self._dtype(draws),
            earlier=earlier,
            skipped=skipped,
        )
        return _Run(drawn=drawn, tune=tune, thin=thin, drift_attrs={})
