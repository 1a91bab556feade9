"""One run of the factor model's sampler, and how it is read back from its trace."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._fitted import Fit
from mcbhatta.adapter.direct.compact import COUNTS, FACTOR_DIM
from mcbhatta.adapter.read.provenance import as_attrs, read_attrs
from mcbhatta.adapter.read.trace import groups_of
from mcbhatta.core.mcse.flags import Flag
from mcbhatta.fitting.direct_fits import SAMPLE_DIMS

if TYPE_CHECKING:
    from mcbhatta.samplers.factor_sampler import FactorDraws

_SAMPLED = ("theta", "phi", "rho", "beta", "theta_scale", "beta_scale")


class Run(NamedTuple):
    drawn: "FactorDraws"
    tune: int
    thin: int
    notes: dict[str, Any]
    """The attrs that say how far its bars can be trusted."""

    @property
    def sweeps(self) -> np.ndarray:
        """Those at which it drew."""
        return self.tune + self.thin * np.arange(1, self.drawn.rho.shape[1] + 1)

    def with_chains(self, more: "Run") -> "Run":
        """The drift is the same, so the narrower bar of more chains must be widened more."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(self.drawn, name), getattr(more.drawn, name)])
            for name in (*_SAMPLED, "acceptance")
        }
        drawn = self.drawn._replace(**arrays, seconds=self.drawn.seconds + more.drawn.seconds)
        growth = len(drawn.rho) / len(self.drawn.rho)
        before = read_attrs(xr.Dataset(attrs=self.notes)).widening or (1, 1)
        widening = tuple(round(float(np.sqrt(1 + growth * (it**2 - 1))), 2) for it in before)
        return self._replace(drawn=drawn, notes=self.notes | as_attrs(widening=widening))


def run_of(trace: Any, table: xr.DataArray, factors: int | None) -> Run:
    """`factors` is the number that the user asked for, if any."""
    from mcbhatta.samplers.factor_sampler import FactorDraws

    groups = groups_of(trace.trace if isinstance(trace, Fit) else trace) or {}
    posterior, (*group_dims, category) = groups.get("posterior", xr.Dataset()), table.dims
    whole = isinstance(posterior, xr.Dataset) and {*_SAMPLED, COUNTS} <= set(posterior.variables)
    if not whole or "sweeps_a_draw" not in posterior.attrs:
        raise InputError(
            "resume takes the trace of an earlier mb.fit(counts, 'factor'), with all its "
            "variables. Open a saved one with mb.load."
        )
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
    numbers = posterior["draw"].values
    if not set(SAMPLE_DIMS) <= set(posterior.dims) or (np.diff(numbers) != 1).any():
        raise InputError(
            "The draws of the trace in resume were thinned, stacked or joined. Pass it as it was "
            "fitted."
        )
    order = *SAMPLE_DIMS, *group_dims, FACTOR_DIM, category
    theta, *arrays = (
        posterior[name].transpose(*order, missing_dims="ignore").values for name in _SAMPLED
    )
    theta = theta.reshape(*theta.shape[:2], -1, theta.shape[-1])
    rates = groups.get("sample_stats", {}).get("acceptance_rate")
    known = rates is not None and rates.shape == theta.shape[:2]
    acceptance = np.asarray(rates) if known else np.full(theta.shape[:2], np.nan)
    said, thin = read_attrs(posterior), int(posterior.attrs["sweeps_a_draw"])
    faults = said.faults & Flag.SHARED_DRIFT
    return Run(
        FactorDraws._make([theta, *arrays, acceptance, said.sampling_time or 0.0, None, None]),
        int(posterior.attrs["tuning_steps"]) + thin * int(numbers[0]),
        thin,
        as_attrs(faults=faults, widening=said.widening, advised_tune=said.advised_tune),
    )
