"""Predicting for other groups than those of the fit: some of them, in any order, and new ones.

Groups are matched by label. A known group keeps its draws. A new one gets a *fresh effect* in each
draw, from its prior given that draw's other parameters.

A fresh effect is written as a smooth function of standard normal *noise*. The noise is then one
more parameter of the posterior, whose gradient is known. So the control variates can remove most of
the Monte Carlo error that it adds.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from mcbhatta._checks import check_memory
from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import find_each_label
from mcbhatta.ppl import pymc_internals, pytensor_internals
from mcbhatta.ppl.prediction.graphs import (
    EVALUATION_ERRORS,
    Copier,
    Draw,
    length_values,
    sources_of,
)
from mcbhatta.ppl.prediction.targets import dims_of
from mcbhatta.ppl.pytensor_internals import distribution_parameters, inputs_of, is_shared, upstream

# The noise is held as itself, and twice more in the group of gradients.
_NOISE_COPIES = 3

# Sums that are taken in another order differ by about this much, even in single precision.
SAME_VALUE = 1e-5


class Groups(NamedTuple):
    """The groups that a prediction is for, along one dim."""

    dim: str
    labels: pd.Index
    places: np.ndarray
    """The position of each among the fitted groups, or −1 for a new one."""
    parameters: list[Any]
    """The model's free variables that lie along the dim."""

    @property
    def is_new(self) -> np.ndarray:
        """Whether each group is one that the fit did not have."""
        return self.places < 0

    @property
    def parameters_with_new_entries(self) -> list[Any]:
        """The free variables that need fresh effects along this dim."""
        return self.parameters if self.is_new.any() else []


# Which groups are meant


def fitted_labels(model: pm.Model, dim: str) -> pd.Index:
    """Return the labels of one of the model's dims, which are numbers if it was given none."""
    labels = model.coords[dim]
    if labels is None:
        return pd.RangeIndex(pymc_internals.dim_length(model, dim))
    return pd.Index(labels, tupleize_cols=False)


def groups_along(model: pm.Model, dim: str, labels: pd.Index) -> Groups:
    """Return the groups that have these labels along one of the model's dims."""
    fitted = fitted_labels(model, dim)
    for index, holder in (fitted, "the model"), (labels, "coords"):
        if not index.is_unique:
            raise InputError(
                f"In {holder}, {dim!r} has the label {listing(index[index.duplicated()], 1)} more "
                "than once, so groups cannot be matched by label. Give each group one label, and "
                "let the rows point at it by an index."
            )
    parameters = [rv for rv in model.free_RVs if dim in dims_of(model, rv)]
    return Groups(dim, labels, find_each_label(fitted, labels), parameters)


def sources_with_priors(
    model: pm.Model, variable: Any, groups: Sequence[Groups], stop: Any = None
) -> list[Any]:
    """Return the `sources_of` a variable, and those of the priors that give it fresh effects."""
    redrawn = {rv for choice in groups for rv in choice.parameters_with_new_entries}
    sources = sources_of(model, [variable], stop)
    # The list grows while it is walked, so the priors of those priors are followed too.
    for source in sources:
        if source in redrawn:
            parents = sources_of(model, distribution_parameters(source), stop)
            sources += [parent for parent in parents if parent not in sources]
    return sources


def choose_groups(model: pm.Model, variable: Any, labels: Mapping[str, pd.Index]) -> list[Groups]:
    """Return the choices that `labels` makes among the groups that a variable depends on."""
    group_dims = {dim for rv in model.free_RVs for dim in dims_of(model, rv)}
    choices = []
    for dim, wanted in labels.items():
        if dim in group_dims and not wanted.equals(fitted_labels(model, dim)):
            choices.append(groups_along(model, dim, wanted))
    sources = sources_with_priors(model, variable, choices)
    used_choices = []
    for choice in choices:
        parameters = [rv for rv in choice.parameters if rv in sources]
        if parameters:
            used_choices.append(choice._replace(parameters=parameters))
    return used_choices


# Fresh effects. Each function takes a free variable and noise of its shape, and returns a draw.


def _fresh_normal(rv: Any, noise: Any) -> Any:
    mean, deviation = distribution_parameters(rv)
    return mean + deviation * noise


def _fresh_multivariate_normal(rv: Any, noise: Any) -> Any:
    mean, covariance = distribution_parameters(rv)
    return mean + (pt.linalg.cholesky(covariance) * noise[..., None, :]).sum(-1)


def _fresh_zero_sum_normal(rv: Any, noise: Any) -> Any:
    deviation, _shape = distribution_parameters(rv)
    effect = deviation * noise
    for axis in range(-pymc_internals.joint_axis_count(rv), 0):
        effect = effect - effect.mean(axis, keepdims=True)
    return effect


def _fresh_dirichlet(rv: Any, noise: Any) -> Any:
    (concentration,) = distribution_parameters(rv)
    quantile = pm.math.invprobit(noise)
    gammas = pt.gammaincinv(concentration, quantile)
    # A Gamma variate of small concentration underflows. Its law is a power there, whose logarithm
    # is known.
    small_log_gammas = (pt.log(quantile) + pt.gammaln(concentration + 1)) / concentration
    log_gammas = pt.where(gammas > np.finfo(gammas.dtype).tiny, pt.log(gammas), small_log_gammas)
    return pm.math.softmax(log_gammas, axis=-1)


def _fresh_bernoulli(rv: Any, noise: Any) -> Any:
    (chance,) = distribution_parameters(rv)
    return pm.math.invprobit(noise) < chance


def _fresh_categorical(rv: Any, noise: Any) -> Any:
    (chances,) = distribution_parameters(rv)
    thresholds = chances.cumsum(-1)[..., :-1]
    return (pm.math.invprobit(noise)[..., None] > thresholds).sum(-1)


def _fresh_by_quantile(rv: Any, noise: Any) -> Any:
    return pymc_internals.quantile(rv, pm.math.invprobit(noise))


_FRESH_EFFECTS: dict[str, Callable[[Any, Any], Any]] = {
    "Normal": _fresh_normal,
    "MvNormal": _fresh_multivariate_normal,
    "ZeroSumNormal": _fresh_zero_sum_normal,
    "Dirichlet": _fresh_dirichlet,
    "Bernoulli": _fresh_bernoulli,
    "Categorical": _fresh_categorical,
}


def _no_new_group_error(rv: Any, choice: Groups, reason: str) -> InputError:
    """Return the error for a free variable that cannot be drawn for a new group."""
    return InputError(
        f"The fit has no {listing(choice.labels[choice.is_new])} along {choice.dim!r}, and "
        f"{rv.name!r} cannot be drawn for a new group, because {reason}. Predict for the fitted "
        "groups alone; or give each group an effect of its own from a common law, such as "
        "pm.Normal(mu, sigma) with a prior on sigma, and sample again."
    )


def _check_entries_are_separate(model: pm.Model, rv: Any, choice: Groups) -> None:
    """Raise if something ties a free variable's entries for different groups together."""
    dims = dims_of(model, rv)
    joint_dims = dims[len(dims) - pymc_internals.joint_axis_count(rv) :]
    if choice.dim in joint_dims:
        distribution = pymc_internals.distribution_name(rv)
        reason = f"its distribution, {distribution}, is a joint law of just the fitted groups"
        raise _no_new_group_error(rv, choice, reason)
    if not pymc_internals.has_usual_transform(model, rv):
        raise _no_new_group_error(rv, choice, "its transform constrains it beyond its prior")
    for potential in model.potentials:
        # A likelihood that is written as a potential looks the same as a constraint.
        if rv in sources_of(model, [potential]):
            reason = f"it enters the potential {potential.name!r}, which a draw would ignore"
            raise _no_new_group_error(rv, choice, reason)


def _is_scaled_by_parameter(model: pm.Model, rv: Any, variable: Any) -> bool:
    """Return whether `rv` is multiplied by another parameter on the way to `variable`."""
    for product in upstream([variable]):
        if not pytensor_internals.is_product(product):
            continue
        parameters_by_factor = [
            {source for source in sources_of(model, [factor]) if not is_shared(source)}
            for factor in inputs_of(product)
        ]
        has_rv = any(rv in parameters for parameters in parameters_by_factor)
        has_other = any(parameters and rv not in parameters for parameters in parameters_by_factor)
        if has_rv and has_other:
            return True
    return False


def hierarchy_caveats(model: pm.Model, variable: Any, groups: Sequence[Groups]) -> list[str]:
    """Return a caveat for each effect whose fresh values owe nothing to the fitted groups.

    An effect has a hierarchy if its prior has parameters, or if it is a non-centred offset.
    """
    caveats = []
    for choice in groups:
        for rv in choice.parameters_with_new_entries:
            parents = sources_of(model, distribution_parameters(rv))
            if not all(map(is_shared, parents)) or _is_scaled_by_parameter(model, rv, variable):
                continue
            caveats.append(
                f"The fit has no {listing(choice.labels[choice.is_new])} along {choice.dim!r}, and "
                f"{rv.name!r} has no hierarchy. So it was drawn from its fixed prior there, and "
                "the data have no say in it. If the label is misspelt, correct it; or give the "
                "effect a scale with a prior of its own, and sample again."
            )
    return caveats


class Regrouper:
    """Gives a `Copier` each free variable for the chosen groups, and notes the noise it needs."""

    def __init__(self, groups: Sequence[Groups], draw: Draw) -> None:
        self._groups_by_dim = {choice.dim: choice for choice in groups}
        self._shapes = {name: np.shape(value) for name, value in draw.items()}
        self.noise: dict[str, list[str]] = {}
        """The names of the entries of each noise parameter, such as ``"effect[new herd]"``."""

    def __call__(self, copier: Copier, rv: Any, fitted: Any) -> Any:
        """Return the graph of `rv` for the chosen groups. `fitted` stands for one of its draws."""
        choices = [self._groups_by_dim.get(str(dim)) for dim in dims_of(copier.model, rv)]
        if not any(choices):
            return fitted
        # Each wanted entry gets the position of a fitted one in the flattened variable.
        shape = self._shapes[rv.name]
        places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        is_new = np.zeros(shape, bool)
        for axis, choice in enumerate(choices):
            if choice is not None:
                places = places.take(choice.places, axis)
                is_new = is_new.take(choice.places, axis)
                np.moveaxis(is_new, axis, 0)[choice.is_new] = True
        known = fitted.ravel()[copier.array(places)]
        if not is_new.any():
            return known
        noise = self._noise_for(copier, rv, is_new)
        with_new_groups = [choice for choice in choices if choice and choice.is_new.any()]
        fresh = copier.copy(self._fresh_effects(copier.model, rv, noise, with_new_groups))
        return pt.where(copier.array(is_new), fresh.astype(rv.dtype), known)

    def _noise_for(self, copier: Copier, rv: Any, is_new: np.ndarray) -> Any:
        """Return noise in the shape of `is_new`, with a value of its own for each new entry."""
        labels_by_axis = []
        for dim, length in zip(dims_of(copier.model, rv), is_new.shape, strict=True):
            choice = self._groups_by_dim.get(str(dim))
            labels_by_axis.append(range(length) if choice is None else choice.labels)
        entry_names = []
        for entry in np.argwhere(is_new):
            labels = [str(labels_by_axis[axis][place]) for axis, place in enumerate(entry)]
            entry_names.append(f"{rv.name}[{','.join(labels)}]")
        name = f"new {rv.name}"
        self.noise[name] = entry_names
        flat_noise = copier.parameter(name, pt.TensorType("float64", (None,))(name))
        # A known entry takes the noise of some new one, and its fresh effect is then left unused.
        slots = np.cumsum(is_new).reshape(is_new.shape) - 1
        return flat_noise[copier.array(slots)]

    @staticmethod
    def _fresh_effects(model: pm.Model, rv: Any, noise: Any, choices: list[Groups]) -> Any:
        """Return a draw from the prior of `rv`, as a graph of the model's variables and noise."""
        for choice in choices:
            _check_entries_are_separate(model, rv, choice)
        distribution = pymc_internals.distribution_name(rv)
        try:
            return _FRESH_EFFECTS.get(distribution, _fresh_by_quantile)(rv, noise)
        except NotImplementedError:
            reason = f"PyMC has no quantiles for its distribution, {distribution}"
            raise _no_new_group_error(rv, choices[0], reason) from None


def draw_noise(entry_names: Sequence[str], draw_count: int, seed: int) -> np.ndarray:
    """Return standard normal noise as ``(draw, entry)``.

    An entry's noise depends only on the seed and on its name. So two predictions give a new group
    the same effect, whichever other groups they have.
    """
    needed_bytes = _NOISE_COPIES * np.dtype(float).itemsize * float(draw_count) * len(entry_names)
    check_memory(needed_bytes, "Drawing the new groups", "Predict for fewer of them at a time.")
    noise = np.empty((len(entry_names), draw_count))
    for row, name in zip(noise, entry_names, strict=True):
        stream = int.from_bytes(hashlib.sha256(name.encode()).digest()[:16])
        np.random.default_rng([seed, stream]).standard_normal(out=row)
    return noise.T


# Whether a known group's prediction stays its own


def taken_along(
    model: pm.Model, sources: Sequence[Any], draw: Draw, dim: str, places: np.ndarray
) -> tuple[dict[Any, np.ndarray], dict[str, np.ndarray]]:
    """Return the fitted data and a draw, with the entries at `places` along a dim."""
    data = length_values(model, {dim: len(places)})
    taken_draw = dict(draw)
    for source in sources:
        if dim not in dims_of(model, source):
            continue
        values = source.get_value() if is_shared(source) else draw[source.name]
        for axis, source_dim in enumerate(dims_of(model, source)):
            if source_dim == dim:
                values = values.take(places, axis)
        if is_shared(source):
            data[source] = values
        else:
            taken_draw[source.name] = values
    return data, taken_draw


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two arrays have the same shape, and values that differ only by rounding."""
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=SAME_VALUE, atol=SAME_VALUE**2, equal_nan=True)


def following_axes(
    before: np.ndarray, after: np.ndarray, places: np.ndarray, count: int
) -> list[int]:
    """Return the axes, of length `count`, along which `after` is `before` taken at `places`."""
    axes = [axis for axis, length in enumerate(before.shape) if length == count]
    return [axis for axis in axes if are_same(before.take(places, axis), after)]


def _looked_up_arrays(model: pm.Model, variable: Any, choice: Groups, given: Any) -> list[Any]:
    """Return the last variables that have an entry for each group, before the rows pick theirs.

    The rows pick by an index in the new data, or by a product with a design matrix in them. Where
    effects reach `variable` in another way, it is among those returned.
    """

    def is_picker(candidate: Any) -> bool:
        sources = sources_of(model, [candidate], stop=pytensor_internals.is_shape)
        return all(map(is_shared, sources)) and any(source in given for source in sources)

    def is_design(candidate: Any) -> bool:
        dims = [dims_of(model, source) for source in sources_of(model, [candidate])]
        return is_picker(candidate) and any(choice.dim in each and len(each) > 1 for each in dims)

    def picked_from(candidate: Any) -> list[Any]:
        if any(map(is_picker, pytensor_internals.indexes_of(candidate))):
            return inputs_of(candidate)[:1]
        factors = inputs_of(candidate) if pytensor_internals.is_matrix_product(candidate) else []
        return factors if any(map(is_design, factors)) else []

    def has_effects(candidate: Any, stop: Any = None) -> bool:
        return any(rv in choice.parameters for rv in sources_of(model, [candidate], stop))

    free = set(model.free_RVs)
    arrays = []
    for candidate in upstream(
        [variable], stop=lambda each: each in free or bool(picked_from(each))
    ):
        if candidate in free:
            continue
        for array in filter(has_effects, picked_from(candidate)):
            arrays += _looked_up_arrays(model, array, choice, given)
    if has_effects(variable, stop=picked_from):
        arrays.append(variable)
    return arrays


def check_groups_stay_apart(
    model: pm.Model, variable: Any, choice: Groups, given: Mapping[Any, Any], draw: Draw
) -> None:
    """Raise if a known group would get another value than it has among the fitted groups.

    That happens if the model mixes the groups, as by a mean or a cumulative sum over them. It also
    happens if something else stays in the old order: an index, or an array without the dim. To find
    out, the fitted data and one draw are taken at the chosen groups, with some known one for each
    new one. Every array with an entry for each group must then follow.
    """
    arrays = _looked_up_arrays(model, variable, choice, given)
    fitted_count = len(fitted_labels(model, choice.dim))
    data, taken_draw = taken_along(
        model, sources_of(model, arrays), draw, choice.dim, choice.places
    )
    try:
        before = Copier(model).graph(arrays).at(draw)
        after = Copier(model, data).graph(arrays).at(taken_draw)
        all_follow = all(
            are_same(old, new) or following_axes(old, new, choice.places, fitted_count)
            for old, new in zip(before, after, strict=True)
        )
    except EVALUATION_ERRORS:
        all_follow = False
    if not all_follow:
        raise InputError(
            f"coords changes the groups along {choice.dim!r}, but not all of the model would "
            "follow. If the rows point at their groups by an index, give that in data too, counted "
            "among the new labels. Otherwise the model mixes the groups, as a mean or a cumulative "
            "sum over them does, or it has an array for them that lacks this dim. Then leave "
            f"{choice.dim!r} out of coords, and point the rows at the fitted groups."
        )
