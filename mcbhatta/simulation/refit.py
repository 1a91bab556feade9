"""Fitting one PyMC model to many data sets, with one compilation."""

import threading
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import LogOddsTransform, SimplexTransform
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep
from pytensor.graph.replace import clone_replace
from scipy.optimize import minimize

from mcbhatta.ppl import nutpie_sampling

Values = dict[str, np.ndarray]
_STARTS_TRIED = 10
_LEAST_SHARE, _SETTLED = 1e-10, 1e-8
_SEARCH = {"ftol": 1e-12, "maxfun": 1000}
NUTPIE_WITH_ARROW = (0, 16)
"""Before this version, nutpie has no trace that can be read without ArviZ."""


class Sampling(NamedTuple):
    draws: int
    tune: int
    chains: int
    target_accept: float


def has_gradients(model: pm.Model) -> bool:
    return set(assign_step_methods(model)[1]) == {pm.NUTS}


def _with_swappable_data(model: pm.Model, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """Changes the model. Unlike ``pm.observe``, this keeps the initial values that it was given."""
    holders = {}
    for number, rv in enumerate(model.observed_RVs):
        given = model.rvs_to_values[rv]
        with nutpie_sampling.uncompiled():
            values = np.array(given.eval(), rv.dtype)
        holder = pytensor.shared(values, f"_simulated_{number}", shape=shapes[rv.name])
        value = rv.type.filter_variable(holder)
        model.values_to_rvs.pop(given, None)
        model.rvs_to_values[rv], model.values_to_rvs[value] = value, rv
        holders[rv.name] = holder
    return holders


class _ByNutpie:
    def __init__(self, model: pm.Model, name: str, holders: dict[str, Any]) -> None:
        self.name, self.holders = name, holders
        self.compiled = nutpie_sampling.compile_model(
            nutpie_sampling.numbered(model), var_names=[name]
        )

    def __call__(self, data: Values, seed: int, sampling: Sampling) -> tuple[np.ndarray, int]:
        import nutpie
        import pyarrow

        swapped = {holder.name: data[name] for name, holder in self.holders.items()}
        # Building an ArviZ trace would take as long as a small model's sampling.
        chains, stats = nutpie.sample(
            self.compiled.with_data(**swapped),
            **sampling._asdict(),
            cores=1,
            seed=seed,
            progress_bar=False,
            return_raw_trace=True,
        ).get_arrow_trace()

        def kept(batch: Any, name: str) -> np.ndarray:
            column = pyarrow.array(batch.column(name))[sampling.tune :]
            return (column.flatten() if hasattr(column, "flatten") else column).to_numpy(False)

        draws = np.array([kept(chain, self.name) for chain in chains])
        divergences = sum(int(kept(chain, "diverging").sum()) for chain in stats)
        return draws.reshape(sampling.chains, sampling.draws, -1), divergences


class _ByPymc:
    """Its step methods, driven here because ``pm.sample`` compiles at each call."""

    def __init__(self, model: pm.Model, name: str, holders: dict[str, Any]) -> None:
        self.holders, self.lock = holders, threading.Lock()
        continuous = {model.values_to_rvs[it] for it in model.continuous_value_vars}
        with nutpie_sampling.uncompiled():
            self.start = make_initial_point_fn(model=model, jitter_rvs=continuous)
            self.density, point = model.compile_logp(), model.initial_point(0)
        steps = instantiate_steppers(model, *assign_step_methods(model), initial_point=point)
        self.step = CompoundStep(steps if isinstance(steps, list) else [steps])
        self.untuned = self.step.sampling_state
        (target,) = model.replace_rvs_by_values([model[name]])
        self.target = model.compile_fn(target, inputs=model.value_vars, on_unused_input="ignore")
        # Numba compiles at the first call, and forked processes should not each do that.
        with suppress(Exception):
            self({name: it.get_value() for name, it in holders.items()}, 0, Sampling(1, 1, 1, 0.8))

    def _chain(self, rng: np.random.Generator, sampling: Sampling) -> tuple[list[Any], int]:
        starts = (self.start(int(seed)) for seed in rng.integers(2**30, size=_STARTS_TRIED))
        point = next((start for start in starts if np.isfinite(self.density(start))), None)
        if point is None:
            raise ValueError("the simulated data are impossible at the model's initial values")
        self.step.sampling_state = self.untuned
        if hasattr(self.step, "setup_chain"):
            self.step.setup_chain(rng, sampling.tune, sampling.draws)
        else:
            self.step.set_rng(rng)
        for method in self.step.methods:
            method.tune = True
            if isinstance(method, pm.NUTS):
                method.target_accept = method.step_adapt._target = sampling.target_accept
        self.step.reset_tuning()
        for _ in range(sampling.tune):
            point, _ = self.step.step(point)
        self.step.stop_tuning()
        draws, divergences = [], 0
        for _ in range(sampling.draws):
            point, stats = self.step.step(point)
            draws.append(np.array(self.target(point)).ravel())
            divergences += any(it.get("diverging", False) for it in stats)
        return draws, divergences

    def __call__(self, data: Values, seed: int, sampling: Sampling) -> tuple[np.ndarray, int]:
        with self.lock, np.errstate(all="ignore"):
            for name, holder in self.holders.items():
                holder.set_value(data[name].astype(holder.dtype))
            streams = np.random.default_rng(seed).spawn(sampling.chains)
            chains = [self._chain(rng, sampling) for rng in streams]
        return np.array([draws for draws, _ in chains], float), sum(count for _, count in chains)


def _edge_penalty(model: pm.Model) -> Any:
    """Holds shares just off zero, where a density may be unbounded, so that the rest can settle."""
    penalty = 0.0
    for rv, transform in model.rvs_to_transforms.items():
        if isinstance(transform, SimplexTransform | LogOddsTransform):
            (shares,) = model.replace_rvs_by_values([rv])
            for side in (
                [shares] if isinstance(transform, SimplexTransform) else [shares, 1 - shares]
            ):
                penalty += (pm.math.maximum(np.log(_LEAST_SHARE) - pm.math.log(side), 0) ** 2).sum()
    return penalty


class _Mode:
    """As ``pm.find_MAP`` defines it: the density is that of the parameters on their own scales."""

    def __init__(self, model: pm.Model, name: str, holders: dict[str, Any]) -> None:
        with nutpie_sampling.uncompiled():
            point = model.initial_point(0)
        self.start = np.concatenate([np.ravel(point[it.name]) for it in model.value_vars])
        self.inputs, self.lock = {key: it.type() for key, it in holders.items()}, threading.Lock()
        outputs = [
            model.logp(jacobian=False) - _edge_penalty(model),
            *model.replace_rvs_by_values([model[name]]),
        ]
        outputs = clone_replace(outputs, {holders[key]: it for key, it in self.inputs.items()})
        (density, target), flat = join_nonshared_inputs(point, outputs, model.value_vars)
        cost, inputs = rewrite_pregrad(-density), [flat, *self.inputs.values()]
        self.cost = compile_graph(inputs, [cost, pytensor.grad(cost, flat)], trust_input=True)
        with nutpie_sampling.uncompiled():
            self.target = compile_graph(inputs, target, on_unused_input="ignore")
        # Numba compiles at the first call.
        self.cost(self.start, *(holder.get_value() for holder in holders.values()))

    def __call__(self, data: Values) -> np.ndarray:
        values = [data[name].astype(it.dtype) for name, it in self.inputs.items()]
        least, best = np.inf, None

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal least, best
            position = position.astype(self.start.dtype)
            cost, gradient = self.cost(position, *values)
            if not np.isfinite(cost + gradient.sum()):
                return 1e100, np.zeros(len(position))
            if cost < least:
                least, best = float(cost), position
            return float(cost), gradient.astype(float)

        with self.lock, np.errstate(all="ignore"):
            objective(self.start)
            if best is None:
                raise ValueError("the density has no gradient at the model's initial values")
            # A step into underflow ends a search early, so it starts again while that helps.
            for _ in range(_STARTS_TRIED):
                before = least
                minimize(objective, best, jac=True, method="L-BFGS-B", options=_SEARCH)
                if before - least < _SETTLED:
                    break
            return np.array(self.target(best, *values), float)


class Recipe(NamedTuple):
    """All that a process needs to compile a model. The key tells whether it has done so."""

    key: str
    model: bytes
    name: str
    shapes: dict[str, tuple[int, ...]]
    """Of the observed variables."""
    by_nutpie: bool

    def _compiled(self, kind: type) -> Any:
        def build() -> Any:
            model = cloudpickle.loads(self.model)
            return kind(model, self.name, _with_swappable_data(model, self.shapes))

        return nutpie_sampling.kept((self.key, self.name, kind), build)

    def sampler(self) -> _ByNutpie | _ByPymc:
        """It gives the draws, ``(chain, draw, entry)``, and the number of divergences."""
        return self._compiled(_ByNutpie if self.by_nutpie else _ByPymc)

    def mode(self) -> _Mode:
        return self._compiled(_Mode)
