"""Finding out which variables of a graph lie along a dim, by trying it.

Only a model's named variables have dims. For any other, we *move* the fitted data and one draw,
which here means to take their entries along the dim in another order. An array *follows* if it
comes out with its entries in that order too.

This names the axes of a prediction, and shows whether a model treats each of its groups by itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from mcbhatta._errors import InputError
from mcbhatta.ppl import pytensor_internals
from mcbhatta.ppl.prediction.graphs import (
    EVALUATION_ERRORS,
    Copier,
    Draw,
    are_same,
    length_values,
    sources_of,
)
from mcbhatta.ppl.prediction.groups import GroupChoice, fitted_labels
from mcbhatta.ppl.prediction.targets import dims_of
from mcbhatta.ppl.pytensor_internals import (
    distribution_parameters,
    inputs_of,
    is_shape,
    is_shared,
    upstream,
)


class MoveEffect(NamedTuple):
    """What a move does to one array."""

    is_unchanged: bool
    following_axes: list[int]


class Mover(NamedTuple):
    """Moves a model's fitted data and one draw of its parameters."""

    model: pm.Model
    draw: Draw
    summaries: Mapping[Any, np.ndarray]
    """The summaries of the data that are kept at their fitted values, and so never move."""

    def shift_by_one(self, dim: str) -> np.ndarray:
        """Return the places that move every entry along a dim."""
        return np.roll(np.arange(len(fitted_labels(self.model, dim))), 1)

    def effects(self, arrays: list[Any], dim: str, places: np.ndarray) -> list[MoveEffect] | None:
        """Return what a move does to each array, or None if the graph then fails.

        `places` are the positions to take along the dim. They may repeat, and −1 takes the last.
        """
        data, draw = self._moved(sources_of(self.model, arrays), dim, places)
        try:
            before = Copier(self.model, self.summaries).graph(arrays).at(self.draw)
            after = Copier(self.model, {**data, **self.summaries}).graph(arrays).at(draw)
        except EVALUATION_ERRORS:
            return None
        count = len(fitted_labels(self.model, dim))
        effects = []
        for old, new in zip(before, after, strict=True):
            axes = [axis for axis, length in enumerate(old.shape) if length == count]
            following_axes = [axis for axis in axes if are_same(old.take(places, axis), new)]
            effects.append(MoveEffect(are_same(old, new), following_axes))
        return effects

    def _moved(self, sources: list[Any], dim: str, places: np.ndarray) -> tuple[Any, Draw]:
        """Return the data and the draw, with the entries at `places` along a dim."""
        data = length_values(self.model, {dim: len(places)})
        draw = dict(self.draw)
        for source in sources:
            axes = [axis for axis, each in enumerate(dims_of(self.model, source)) if each == dim]
            for axis in axes:
                if is_shared(source):
                    data[source] = data.get(source, source.get_value()).take(places, axis)
                else:
                    draw[source.name] = draw[source.name].take(places, axis)
        return data, draw


# Whether each group's prediction stays its own


class _Picking(NamedTuple):
    """Finds where the new rows pick their groups' entries from the arrays that have all of them."""

    model: pm.Model
    choice: GroupChoice
    given: Mapping[Any, np.ndarray]
    """The user's new data."""

    def _is_of_new_data(self, variable: Any) -> bool:
        """Return whether a variable is computed from data alone, of which some are new."""
        sources = sources_of(self.model, [variable], stop=is_shape)
        return all(map(is_shared, sources)) and any(source in self.given for source in sources)

    def _is_new_design(self, variable: Any) -> bool:
        """Return whether a variable is a new matrix with a column for each group."""
        all_dims = [dims_of(self.model, source) for source in sources_of(self.model, [variable])]
        is_matrix = any(self.choice.dim in dims and len(dims) > 1 for dims in all_dims)
        return is_matrix and self._is_of_new_data(variable)

    def _is_picked(self, variable: Any) -> bool:
        """Return whether new rows picked this variable, by an index or by a design matrix."""
        if pytensor_internals.is_matrix_product(variable):
            return any(map(self._is_new_design, inputs_of(variable)))
        return any(map(self._is_of_new_data, pytensor_internals.indexes_of(variable)))

    def _has_effects(self, variable: Any, stop: Any = None) -> bool:
        """Return whether a variable depends on the parameters of these groups."""
        return any(rv in self.choice.parameters for rv in sources_of(self.model, [variable], stop))

    def arrays_of_groups(self, variable: Any) -> list[Any]:
        """Return the arrays behind `variable` that the rows pick their groups' effects from.

        The variable itself is among them if effects also reach it without being picked.
        """
        free = set(self.model.free_RVs)
        arrays = []
        for step in upstream([variable], stop=lambda each: each in free or self._is_picked(each)):
            if self._is_picked(step):
                for array in filter(self._has_effects, inputs_of(step)):
                    arrays += self.arrays_of_groups(array)
        if self._has_effects(variable, stop=self._is_picked):
            arrays.append(variable)
        return arrays


def _prior_parameters(rvs: Sequence[Any]) -> list[Any]:
    """Return the parameters of some free variables' priors."""
    return [parameter for rv in rvs for parameter in distribution_parameters(rv)]


def _arrays_follow(mover: Mover, arrays: list[Any], choice: GroupChoice) -> bool:
    """Return whether the arrays follow the groups, or do not depend on their order."""
    orders = [choice.places]
    if choice.is_new.any():
        # A new group may sit at the very place of the fitted one that stands in for it.
        orders.append(mover.shift_by_one(choice.dim))
    for places in orders:
        effects = mover.effects(arrays, choice.dim, places)
        if effects is None:
            return False
        if not all(each.is_unchanged or each.following_axes for each in effects):
            return False
    return True


def _priors_follow(mover: Mover, choice: GroupChoice) -> bool:
    """Return whether a new group's prior comes with its label, and not with its position."""
    parameters = []
    for rv in choice.redrawn_parameters:
        axis = dims_of(mover.model, rv).index(choice.dim)
        # PyMC has given each parameter an axis for the groups. It has length one if they share it.
        parameters += [each for each in distribution_parameters(rv) if each.type.shape[axis] != 1]
    if not parameters:
        return True
    effects = mover.effects(parameters, choice.dim, mover.shift_by_one(choice.dim))
    return effects is not None and all(each.following_axes for each in effects)


def check_groups_stay_apart(
    mover: Mover, variable: Any, choices: Sequence[GroupChoice], given: Mapping[Any, np.ndarray]
) -> None:
    """Raise if a group's prediction would depend on which other groups were chosen, or where.

    That happens if the model mixes the groups, as by a mean or a cumulative sum over them. It also
    happens if something else stays in the old order: an index, or an array without the dim.
    """
    redrawn = [rv for choice in choices for rv in choice.redrawn_parameters]
    outputs = [variable, *_prior_parameters(redrawn)]
    for choice in choices:
        picking = _Picking(mover.model, choice, given)
        arrays = [array for output in outputs for array in picking.arrays_of_groups(output)]
        if not (_arrays_follow(mover, arrays, choice) and _priors_follow(mover, choice)):
            raise InputError(
                f"coords changes the groups along {choice.dim!r}, but not all of the model would "
                "follow. If the rows point at their groups by an index, give that in data too, "
                "counted among the new labels. If the model has a plain array with an entry for "
                f"each group, build it again with that in a pm.Data with dims={choice.dim!r}. If "
                "it mixes the groups, as a mean or a cumulative sum over them does, leave "
                f"{choice.dim!r} out of coords, and point the rows at the fitted groups."
            )
