"""Fitting one PyMC model to many data sets, with one compilation.

A `Recipe` is what a worker is sent. From it, the worker makes its own copy of the model, in which
each observed variable reads its data from a *holder*, a shared variable. It compiles a sampler and
a search for the mode from that copy, once, and each refit only puts other data in the holders.

The *variable* here is always the one that is studied. A *point* gives each parameter's
unconstrained value by name, as in PyMC, and a *position* has those values in one flat vector.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import clone_replace
from scipy.optimize import minimize

from mcbhatta.ppl import nutpie_sampling, pymc_internals
from mcbhatta.ppl.cache import MODEL_CACHE
from mcbhatta.ppl.pytensor_internals import uncompiled
from mcbhatta.simulation.truths import Values

Holders = dict[str, Any]
"""The shared variable that holds each observed variable's data, by the observed variable's name."""

# A chain tries this many jittered starts for one at which the data are possible, as PyMC's do.
STARTS_TRIED = 10

# The seed of each start is below this. Changing it would change every seeded study.
START_SEED_LIMIT = 2**30

# The search for a mode holds each share above about this. A smaller one would be nearer to a mode
# on the edge, and would take longer to reach.
LEAST_SHARE = 1e-10

# The search for a mode is run at most this often, each time from the best position so far.
MOST_SEARCHES = 10

# The mode is taken as found once a further search gains less than this in log density.
SETTLED_GAIN = 1e-8

# The options of SciPy's L-BFGS-B, for each search.
SEARCH_OPTIONS = {
    # This is far below SciPy's default, since a density is very flat as a share nears zero.
    "ftol": 1e-12,
    # This bounds the time that one search can take.
    "maxfun": 1000,
}

# L-BFGS-B cannot step back from an infinite cost, so an impossible position gets this one.
IMPOSSIBLE_COST = 1e100


class Sampling(NamedTuple):
    """The settings of NUTS for each refit, named as in ``pm.sample``."""

    draws: int
    tune: int
    chains: int
    target_accept: float


# This run serves only to make Numba compile, and its draw is thrown away.
SHORTEST_RUN = Sampling(draws=1, tune=1, chains=1, target_accept=0.8)


def _make_data_swappable(model: pm.Model, shapes: dict[str, tuple[int, ...]]) -> Holders:
    """Put the model's observed values in holders of these shapes, and return the holders."""
    holders = {}
    for number, rv in enumerate(model.observed_RVs):
        with uncompiled():
            data = np.array(pymc_internals.value_variable(model, rv).eval(), rv.dtype)
        holder = pytensor.shared(data, f"_simulated_{number}", shape=shapes[rv.name])
        pymc_internals.replace_observations(model, rv, holder)
        holders[rv.name] = holder
    return holders


def compile_variable(model: pm.Model, var_name: str) -> Callable[[pymc_internals.Point], Any]:
    """Return a function from a point of the unconstrained space to the value of one variable."""
    (variable,) = model.replace_rvs_by_values([model[var_name]])
    return model.compile_fn(variable, inputs=model.value_vars, on_unused_input="ignore")


# Sampling


class _NutpieSampler:
    """Refits by nutpie. Many threads can use it at once, since each run has its own data."""

    def __init__(self, model: pm.Model, var_name: str, holders: Holders) -> None:
        self._var_name = var_name
        self._holders = holders
        unlabelled = nutpie_sampling.strip_labels(model)
        self._compiled = nutpie_sampling.compile_model(unlabelled, var_names=[var_name])

    def __call__(self, data: Values, seed: int, sampling: Sampling) -> tuple[np.ndarray, int]:
        """Return the variable's draws, and the number of divergences.

        The draws are ``(chain, draw, entry)``, with the variable's own axes flattened.
        """
        data_by_holder = {holder.name: data[name] for name, holder in self._holders.items()}
        return nutpie_sampling.sample_arrays(
            self._compiled, self._var_name, data_by_holder, seed=seed, **sampling._asdict()
        )


class _PymcSampler:
    """Refits by PyMC's step methods, for when nutpie is not used.

    We run the chains ourselves, since ``pm.sample`` would compile again for every data set.
    """

    def __init__(self, model: pm.Model, var_name: str, holders: Holders) -> None:
        self._holders = holders
        # The holders and the step methods serve one refit at a time.
        self._lock = threading.Lock()
        with uncompiled():
            self._jittered_start = pymc_internals.compile_jittered_start(model)
            self._log_density = model.compile_logp()
            point = model.initial_point(0)
        self._steps = pymc_internals.StepMethods(model, point)
        self._variable_at = compile_variable(model, var_name)
        # Numba compiles at the first call, and forked processes should not each do that. This run
        # may fail, since the model's own data need only have the right shapes, and may be
        # impossible.
        with suppress(Exception):
            data = {name: holder.get_value() for name, holder in holders.items()}
            self(data, seed=0, sampling=SHORTEST_RUN)

    def _possible_start(self, rng: np.random.Generator) -> pymc_internals.Point:
        """Return a jittered starting point at which the data in the holders are possible."""
        for seed in rng.integers(START_SEED_LIMIT, size=STARTS_TRIED):
            point = self._jittered_start(int(seed))
            if np.isfinite(self._log_density(point)):
                return point
        raise ValueError("the simulated data are impossible at the model's initial values")

    def _run_chain(
        self, rng: np.random.Generator, sampling: Sampling
    ) -> tuple[list[np.ndarray], int]:
        """Return one chain's draws of the variable, each flat, and its number of divergences."""
        point = self._possible_start(rng)
        self._steps.start_chain(
            rng, tune=sampling.tune, draws=sampling.draws, target_accept=sampling.target_accept
        )
        for _ in range(sampling.tune):
            point, _ = self._steps.step(point)
        self._steps.stop_tuning()
        draws = []
        divergences = 0
        for _ in range(sampling.draws):
            point, has_diverged = self._steps.step(point)
            draws.append(np.array(self._variable_at(point)).ravel())
            if has_diverged:
                divergences += 1
        return draws, divergences

    def __call__(self, data: Values, seed: int, sampling: Sampling) -> tuple[np.ndarray, int]:
        """Return the variable's draws and the number of divergences, as `_NutpieSampler` does."""
        chains = []
        divergences = 0
        with self._lock, np.errstate(all="ignore"):
            for name, holder in self._holders.items():
                holder.set_value(data[name].astype(holder.dtype))
            for rng in np.random.default_rng(seed).spawn(sampling.chains):
                chain, chain_divergences = self._run_chain(rng, sampling)
                chains.append(chain)
                divergences += chain_divergences
        return np.array(chains, float), divergences


# The mode


def _share_graphs(model: pm.Model) -> list[Any]:
    """Return the graphs of the parameters that are shares. A coin gives both of its sides."""
    graphs = []
    for rv in model.free_RVs:
        if pymc_internals.is_on_simplex(model, rv):
            graphs += model.replace_rvs_by_values([rv])
        elif pymc_internals.is_coin(model, rv):
            (chance,) = model.replace_rvs_by_values([rv])
            graphs += [chance, 1 - chance]
    return graphs


def _edge_penalty(model: pm.Model) -> Any:
    """Return the graph of a penalty on shares below `LEAST_SHARE`.

    A density may be unbounded where a share is zero. Holding the share just off zero lets the other
    parameters settle.
    """
    penalty = 0.0
    for shares in _share_graphs(model):
        shortfall = pm.math.maximum(np.log(LEAST_SHARE) - pm.math.log(shares), 0)
        penalty += (shortfall**2).sum()
    return penalty


class _Objective:
    """The function that SciPy minimises for one data set. It remembers the best position so far.

    The *cost* of a position is its `_edge_penalty` less its log density. The best one is kept here
    so that it survives a search that ends on an impossible position.
    """

    def __init__(self, cost_and_gradient: Any, data: list[np.ndarray], dtype: np.dtype) -> None:
        self._cost_and_gradient = cost_and_gradient
        self._data = data
        self._dtype = dtype
        self.least_cost = np.inf
        self.best_position: np.ndarray | None = None

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost and its gradient, both finite."""
        # This also copies the position, which the optimiser goes on to change.
        position = position.astype(self._dtype)
        cost, gradient = self._cost_and_gradient(position, *self._data)
        if not np.isfinite(cost + gradient.sum()):
            return IMPOSSIBLE_COST, np.zeros(len(position))
        if cost < self.least_cost:
            self.least_cost = float(cost)
            self.best_position = position
        return float(cost), gradient.astype(float)


class _ModeFinder:
    """Finds the MAP, the posterior's mode, for one data set after another.

    The search moves on the unconstrained space. As in ``pm.find_MAP``, the density has no Jacobian,
    so the mode is that on the parameters' own scales.
    """

    def __init__(self, model: pm.Model, var_name: str, holders: Holders) -> None:
        with uncompiled():
            point = model.initial_point(0)
        self._start = np.concatenate([np.ravel(point[value.name]) for value in model.value_vars])
        self._data_inputs = {name: holder.type() for name, holder in holders.items()}
        # A compiled function serves one call at a time.
        self._lock = threading.Lock()

        # The log density and the variable are made functions of one flat position, and of the data.
        # So here the holders only mark where the data go, and keep their first values.
        log_density = model.logp(jacobian=False) - _edge_penalty(model)
        (variable,) = model.replace_rvs_by_values([model[var_name]])
        replacements = {holders[name]: data for name, data in self._data_inputs.items()}
        graphs = clone_replace([log_density, variable], replacements)
        graphs, position = pm.pytensorf.join_nonshared_inputs(point, graphs, model.value_vars)
        log_density, variable = graphs
        inputs = [position, *self._data_inputs.values()]

        cost = pymc_internals.stabilised(-log_density)
        gradient = pytensor.grad(cost, position)
        self._cost_and_gradient = pm.pytensorf.compile(inputs, [cost, gradient], trust_input=True)
        with uncompiled():
            self._variable_at = pm.pytensorf.compile(inputs, variable, on_unused_input="ignore")
        # Numba compiles at the first call, and forked processes should not each do that.
        self._cost_and_gradient(self._start, *(holder.get_value() for holder in holders.values()))

    def __call__(self, data: Values) -> np.ndarray:
        """Return the variable's value at the posterior's mode, in the variable's shape."""
        arrays = [data[name].astype(tensor.dtype) for name, tensor in self._data_inputs.items()]
        objective = _Objective(self._cost_and_gradient, arrays, self._start.dtype)
        with self._lock, np.errstate(all="ignore"):
            # This makes the start the best position so far, unless it is impossible.
            objective(self._start)
            if objective.best_position is None:
                raise ValueError("the density has no gradient at the model's initial values")
            # A step into underflow ends a search early, so it starts again while that helps.
            for _ in range(MOST_SEARCHES):
                cost_before = objective.least_cost
                start = objective.best_position
                minimize(objective, start, jac=True, method="L-BFGS-B", options=SEARCH_OPTIONS)
                if cost_before - objective.least_cost < SETTLED_GAIN:
                    break
            return np.array(self._variable_at(objective.best_position, *arrays), float)


class Recipe(NamedTuple):
    """All that a process needs to compile a model."""

    key: str
    """Tells a process whether it has compiled this model already."""
    pickled_model: bytes
    var_name: str
    """The variable that is studied."""
    observed_shapes: dict[str, tuple[int, ...]]
    """The shape of each observed variable's data, which is the same in every refit."""
    by_nutpie: bool
    """Whether nutpie samples, and not PyMC's step methods."""

    def _compiled(self, kind: type) -> Any:
        """Return this process's instance of `kind`, which is a sampler's class or `_ModeFinder`.

        Each instance gets a copy of the model, and so holders, of its own.
        """

        def build() -> Any:
            model = cloudpickle.loads(self.pickled_model)
            holders = _make_data_swappable(model, self.observed_shapes)
            return kind(model, self.var_name, holders)

        return MODEL_CACHE.for_key((self.key, self.var_name, kind), build)

    def sampler(self) -> _NutpieSampler | _PymcSampler:
        """Return the model's sampler, which is compiled at the first call in each process."""
        if self.by_nutpie:
            return self._compiled(_NutpieSampler)
        return self._compiled(_PymcSampler)

    def mode_finder(self) -> _ModeFinder:
        """Return the search for the model's MAP, which is likewise compiled once."""
        return self._compiled(_ModeFinder)
