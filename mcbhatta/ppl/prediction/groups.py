"""Predicting for other groups than those of the fit: some of them, in any order, and new ones.

Groups are matched by label. A known group keeps its draws, and a new one gets a fresh effect in
each draw, from `fresh_effects`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import find_each_label
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.prediction import fresh_effects
from mcbhatta.ppl.prediction.graphs import Copier, Draw, sources_of
from mcbhatta.ppl.prediction.targets import dims_of
from mcbhatta.ppl.pytensor_internals import distribution_parameters

# The place of a group that the fit did not have. As an index it picks the last fitted group, which
# serves wherever a new group needs some value that is then not used.
NEW = -1


class GroupChoice(NamedTuple):
    """The groups that a prediction is for, along one dim."""

    dim: str
    labels: pd.Index
    places: np.ndarray
    """The position of each among the fitted groups, or `NEW`."""
    parameters: list[Any]
    """The model's free variables that lie along the dim."""

    @property
    def is_new(self) -> np.ndarray:
        """Whether each group is one that the fit did not have."""
        return self.places == NEW

    @property
    def redrawn_parameters(self) -> list[Any]:
        """The free variables that need fresh effects along this dim."""
        return self.parameters if self.is_new.any() else []

    @property
    def lack_of_new_groups(self) -> str:
        """The start of a sentence that names the new groups."""
        return f"The fit has no {listing(self.labels[self.is_new])} along {self.dim!r}"


# Which groups are meant


def fitted_labels(model: pm.Model, dim: str) -> pd.Index:
    """Return the labels of one of the model's dims, which are numbers if it was given none."""
    labels = model.coords[dim]
    if labels is None:
        return pd.RangeIndex(pymc_internals.dim_length(model, dim))
    return pd.Index(labels, tupleize_cols=False)


def group_dims(model: pm.Model) -> set[str]:
    """Return the dims along which some parameter of the model lies."""
    return {dim for rv in model.free_RVs for dim in dims_of(model, rv) if dim is not None}


def choice_along(model: pm.Model, dim: str, labels: pd.Index) -> GroupChoice:
    """Return the choice of the groups that have these labels along one of the model's dims."""
    fitted = fitted_labels(model, dim)
    for index, holder in (fitted, "the model"), (labels, "coords"):
        if not index.is_unique:
            raise InputError(
                f"In {holder}, {dim!r} has the label {listing(index[index.duplicated()], 1)} more "
                "than once, so groups cannot be matched by label. Give each group one label, and "
                "let the rows point at it by an index."
            )
    parameters = [rv for rv in model.free_RVs if dim in dims_of(model, rv)]
    return GroupChoice(dim, labels, find_each_label(fitted, labels), parameters)


def sources_with_priors(
    model: pm.Model, variable: Any, choices: Sequence[GroupChoice], stop: Any = None
) -> list[Any]:
    """Return the `sources_of` a variable, and those of the priors that give it fresh effects."""
    redrawn = {rv for choice in choices for rv in choice.redrawn_parameters}
    sources = sources_of(model, [variable], stop)
    # The list grows while it is walked, so the priors of those priors are followed too.
    for source in sources:
        if source in redrawn:
            parents = sources_of(model, distribution_parameters(source), stop)
            sources += [parent for parent in parents if parent not in sources]
    return sources


def choose_groups(
    model: pm.Model, variable: Any, labels: Mapping[str, pd.Index]
) -> list[GroupChoice]:
    """Return the choices that `labels` makes among the groups that a variable depends on."""
    choices = []
    for dim, wanted in labels.items():
        if dim in group_dims(model) and not wanted.equals(fitted_labels(model, dim)):
            choices.append(choice_along(model, dim, wanted))
    sources = sources_with_priors(model, variable, choices)
    used_choices = []
    for choice in choices:
        parameters = [rv for rv in choice.parameters if rv in sources]
        if parameters:
            used_choices.append(choice._replace(parameters=parameters))
    return used_choices


def _plainly_spelled(label: Any) -> str:
    """Return a label's text without its case and its spaces."""
    return "".join(str(label).casefold().split())


def spelling_caveats(model: pm.Model, choices: Sequence[GroupChoice]) -> list[str]:
    """Return a caveat for each dim where a new label is a fitted one but for case or spaces."""
    caveats = []
    for choice in choices:
        known = {_plainly_spelled(label): label for label in fitted_labels(model, choice.dim)}
        near = [label for label in choice.labels[choice.is_new] if _plainly_spelled(label) in known]
        if near:
            caveats.append(
                f"{near[0]!r} was taken for a new group along {choice.dim!r}, although the fit has "
                f"{known[_plainly_spelled(near[0])]!r}. If that one is meant, spell it so."
            )
    return caveats


def hierarchy_caveats(model: pm.Model, variable: Any, choices: Sequence[GroupChoice]) -> list[str]:
    """Return a caveat for each effect whose fresh values owe nothing to the fitted groups."""
    caveats = []
    for choice in choices:
        for rv in choice.redrawn_parameters:
            if not fresh_effects.has_hierarchy(model, rv, variable):
                caveats.append(
                    f"{choice.lack_of_new_groups}, and {rv.name!r} has no hierarchy. So it was "
                    "drawn from its fixed prior there, and the data have no say in it. If the "
                    "label is misspelt, correct it; or give the effect a scale with a prior of its "
                    "own, and sample again."
                )
    return caveats


# The parameters of the chosen groups


class Regrouper:
    """Gives a `Copier` each free variable for the chosen groups, and notes the noise it needs."""

    def __init__(self, choices: Sequence[GroupChoice], draw: Draw) -> None:
        self._choice_by_dim: dict[Any, GroupChoice] = {choice.dim: choice for choice in choices}
        self._shapes = {name: np.shape(value) for name, value in draw.items()}
        self.noise: dict[str, list[str]] = {}
        """The names of the entries of each noise parameter, such as ``"effect[new herd]"``."""

    def __call__(self, copier: Copier, rv: Any, fitted: Any) -> Any:
        """Return the graph of `rv` for the chosen groups. `fitted` stands for one of its draws."""
        choice_by_axis = {
            axis: self._choice_by_dim[dim]
            for axis, dim in enumerate(dims_of(copier.model, rv))
            if dim in self._choice_by_dim
        }
        if not choice_by_axis:
            return fitted

        # Each wanted entry gets the position of a fitted one in the flattened variable.
        fitted_shape = self._shapes[rv.name]
        places = np.arange(np.prod(fitted_shape, dtype=int)).reshape(fitted_shape)
        for axis, choice in choice_by_axis.items():
            places = places.take(choice.places, axis)
        known = fitted.ravel()[copier.add_array(places)]

        is_new = np.zeros(places.shape, bool)
        for axis, choice in choice_by_axis.items():
            later_axes = tuple(range(1, places.ndim - axis))
            is_new |= np.expand_dims(choice.is_new, later_axes)
        if not is_new.any():
            return known

        noise = self._add_noise(copier, rv.name, is_new, choice_by_axis)
        for choice in choice_by_axis.values():
            if choice.is_new.any():
                fresh_effects.check_can_be_drawn(
                    copier.model, rv, choice.dim, choice.lack_of_new_groups
                )
        # Copying the prior brings us back here for its own parameters, as in a nested hierarchy.
        fresh = copier.copy(fresh_effects.draw_from_prior(rv, noise))
        return pt.where(copier.add_array(is_new), fresh.astype(rv.dtype), known)

    def _add_noise(
        self, copier: Copier, rv_name: str, is_new: np.ndarray, choices: Mapping[int, GroupChoice]
    ) -> Any:
        """Return noise in the shape of `is_new`, with a value of its own for each new entry."""
        entry_names = []
        for entry in np.argwhere(is_new):
            labels = [
                choices[axis].labels[place] if axis in choices else place
                for axis, place in enumerate(entry)
            ]
            entry_names.append(f"{rv_name}[{','.join(map(str, labels))}]")
        name = f"new {rv_name}"
        self.noise[name] = entry_names
        flat_noise = copier.add_parameter(name, pt.TensorType("float64", (None,))(name))
        # A known entry takes the noise of some new one, and its fresh effect is then left unused.
        slots = np.cumsum(is_new).reshape(is_new.shape) - 1
        return flat_noise[copier.add_array(slots)]
