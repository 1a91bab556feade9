"""Faults of new data that show only in the model's graph, and the errors that explain them."""

from typing import Any

import pymc as pm

from mcbhatta._errors import InputError, listing
from mcbhatta.ppl import pytensor_internals
from mcbhatta.ppl.density import LONGEST_QUOTE
from mcbhatta.ppl.prediction.graphs import Copier, Draw, sources_of
from mcbhatta.ppl.prediction.new_data import NewData, resized_lengths
from mcbhatta.ppl.prediction.targets import Target
from mcbhatta.ppl.pytensor_internals import is_constant, is_shape, is_shared, upstream


def check_no_new_covariance(model: pm.Model, target: Target, new: NewData) -> None:
    """Raise if the new data enter a covariance, as the inputs of a latent Gaussian process do.

    The parameters that it scales belong to the fitted inputs, so the result would mean nothing.
    """
    free = set(model.free_RVs)
    steps = upstream([target.variable], stop=lambda variable: variable in free)
    factors = list(filter(pytensor_internals.is_cholesky, steps))
    names = [source.name for source in sources_of(model, factors, is_shape) if source in new.given]
    if names:
        raise InputError(
            f"{listing(names)} enters a covariance, as in pm.gp.Latent, whose parameters belong to "
            "the fitted inputs. Use pm.gp.HSGP, and sample again. Or put the probabilities of "
            "gp.conditional in a pm.Deterministic, draw that by pm.sample_posterior_predictive, "
            "and estimate it with group='posterior_predictive'."
        )


def _indexes_from(model: pm.Model, target: Target, new: NewData) -> list[Any]:
    """Return the graph's indexes that are computed from the new data, and from no parameter."""
    priors = [rv for choice in new.choices for rv in choice.redrawn_parameters]
    indexes = []
    for variable in upstream([target.variable, *priors]):
        for index in pytensor_internals.indexes_of(variable):
            sources = sources_of(model, [index], stop=is_shape)
            if all(map(is_shared, sources)) and any(source in new.given for source in sources):
                indexes.append(index)
    return indexes


def _names_behind(model: pm.Model, indexes: list[Any], new: NewData) -> str:
    """Return the names of the new data that some indexes are computed from."""
    sources = sources_of(model, indexes, stop=is_shape)
    return listing(source.name for source in sources if source in new.given)


def _index_remedy(new: NewData) -> str:
    """Return the advice for an index that points at no group."""
    counts = "".join(
        f" coords gives {choice.dim!r} {len(choice.labels)} labels." for choice in new.choices
    )
    return (
        f"An index counts from 0 among the labels of its dim.{counts} For a new group, add its "
        "label to those of the dim in coords=; the effects must have been given that dim."
    )


def check_indexes(model: pm.Model, target: Target, new: NewData) -> None:
    """Raise if the new data give an index that is a fraction, or negative.

    NumPy would count a negative one from the end, and pandas gives −1 to a level that it lacks.
    """
    for index in _indexes_from(model, target, new):
        (values,) = Copier(model, new.replacements).graph([index]).at({})
        (fitted,) = Copier(model).graph([index]).at({})
        names = _names_behind(model, [index], new)
        if values.dtype.kind == "f":
            raise InputError(f"{names} is used as an index, so it must hold whole numbers.")
        # A model whose own index was negative somewhere means it to count from the end.
        if values.min() < 0 and fitted.min() >= 0:
            raise InputError(
                f"{names} gives the index {values.min()}, which is no group's; pandas gives −1 to "
                f"a level that it does not know. {_index_remedy(new)}"
            )


def _stale_arrays(model: pm.Model, target: Target, new: NewData, draw: Draw) -> str:
    """Return sentences on what still has an old length, or "" if nothing has."""
    old_lengths = set(resized_lengths(new.given))
    stale_data = []
    stale_parameters = []
    for source in sources_of(model, [target.variable], stop=is_shape):
        if not is_shared(source):
            if old_lengths.intersection(draw[source.name].shape):
                stale_parameters.append(source.name)
        elif source not in new.given and old_lengths.intersection(source.get_value().shape):
            stale_data.append(source.name)
    if stale_data:
        return f"They are incomplete: give {listing(stale_data)} in data too."
    if stale_parameters:
        return (
            f"The parameters {listing(stale_parameters)} were fitted for the old length, so keep "
            "that axis as it was."
        )
    free = set(model.free_RVs)
    for variable in upstream([target.variable], stop=lambda variable: variable in free):
        if is_constant(variable) and pytensor_internals.has_any_length(variable, old_lengths):
            return (
                "The model has the old number of rows built in, in an array that is no pm.Data or "
                "in a fixed shape. Build it again with every covariate in a pm.Data, and take "
                "shapes from those, as in X.shape[0]. There is no need to sample again."
            )
    return ""


def failure_error(
    error: Exception, model: pm.Model, target: Target, new: NewData, draw: Draw
) -> InputError:
    """Return the error that explains why the graph could not be run on the new data."""
    cause = str(error).strip().partition("\n")[0][:LONGEST_QUOTE]
    indexes = _indexes_from(model, target, new)
    if isinstance(error, IndexError) and "out of bounds" in cause and indexes:
        names = _names_behind(model, indexes, new)
        return InputError(
            f"An index in {names} lies beyond the groups ({cause}). {_index_remedy(new)}"
        )
    shapes = [
        f"{variable.name!r} has the shape {values.shape}, and had "
        f"{variable.get_value(borrow=True).shape}"
        for variable, values in new.given.items()
    ]
    remedy = _stale_arrays(model, target, new, draw)
    if not remedy:
        remedy = "Give the arrays the same number of rows, and the columns that they had."
    return InputError(
        f"The new data do not fit the model: {'; '.join(shapes) or 'coords changes a length'}. "
        f"{remedy} (PyTensor says: {cause})"
    )
