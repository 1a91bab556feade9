"""A Bambi model's parameters at new rows of data, as graphs of the PyMC model inside it.

Bambi builds its design matrices into that model as constants. So for new rows we form each linear
predictor again, from the same coefficients. The formula's own terms give the new design, and the
family's own functions take the linear predictor to the response's parameters.

A component or a term is Bambi's description of a part of the formula. A term's own `term` is that
of formulae, the library that parses formulas, and `built` is the backend's record of a component.

Like `bambi_models`, whose other words it uses, this module relies on Bambi's insides, and
``tests/ppl/test_predict_bambi.py`` fails if they change.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from mcbhatta._errors import InputError, listing
from mcbhatta.adapter.labels.alignment import find_each_label
from mcbhatta.ppl import pymc_internals
from mcbhatta.ppl.bambi_models import ORDINAL_LIKELIHOODS, fitted_backend, pymc_name
from mcbhatta.ppl.pytensor_internals import uncompiled

AsInput = Callable[[np.ndarray], Any]
"""A function that gives the graph's variable for an array."""

# Bambi's name for the dim of the rows.
ROW_DIM = "__obs__"


# A few rows show as well as many whether a term depends on the other rows.
_MOST_TRIED_ROWS = 20


# Names


def _components(model: Any) -> list[Any]:
    """Return the model's components that have a formula."""
    built_components = fitted_backend(model).distributional_components.values()
    return [built.component for built in built_components]


def parameter_names(model: Any) -> list[str]:
    """Return the names of the response's parameters that have a formula."""
    return [pymc_name(component) for component in _components(model)]


def _parent_name(model: Any) -> str:
    """Return the name of the response's main parameter."""
    return pymc_name(fitted_backend(model).components[model.family.likelihood.parent].component)


def is_of_thresholds(model: Any, name: str) -> bool:
    """Return whether this parameter has a value for each threshold of an ordinal response.

    Bambi's own predictions give the categories' probabilities under that name.
    """
    return model.family.likelihood.name in ORDINAL_LIKELIHOODS and name == _parent_name(model)


def category_dim(model: Any) -> str:
    """Return the dim of the response's levels."""
    inner = fitted_backend(model).model
    return str(pymc_internals.dims_by_name(inner)[_parent_name(model)][-1])


# The new rows


def _covariate_names(model: Any) -> list[str]:
    """Return the columns of the fitted data that the formulas use on their right sides."""
    used = set()
    for component in _components(model):
        for term in component.terms.values():
            used |= term.term.var_names
    return [name for name in model.data.columns if name in used]


def _fitted_rows(model: Any) -> pd.DataFrame:
    """Return the covariates of the rows that were fitted, which leaves out any incomplete ones."""
    used = set()
    for component in _components(model):
        used |= component.design.model.var_names
    is_complete = model.data[model.data.columns.intersection(used)].notna().all(axis=1)
    return model.data.loc[is_complete, _covariate_names(model)]


def checked_rows(model: Any, data: Any) -> pd.DataFrame:
    """Return the user's new rows, or by default those of the fit. Raise if they are incomplete."""
    if data is None:
        return _fitted_rows(model)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"data is a {type(data).__name__}. For a Bambi model it is a DataFrame, with a row for "
            "each prediction."
        )
    if len(data) == 0 or not data.columns.is_unique:
        raise InputError("data needs at least one row, and a different name for each column.")
    covariates = _covariate_names(model)
    missing = [name for name in covariates if name not in data]
    if missing:
        raise InputError(
            f"The new data are incomplete: they lack {listing(missing)}. Give every covariate of "
            "the formula; for a new group, give a label that the fit does not have."
        )
    with_gaps = [name for name in covariates if data[name].isna().any()]
    if with_gaps:
        raise InputError(
            f"The new data are incomplete: {listing(with_gaps)} has missing values. Fill them in, "
            "or drop those rows."
        )
    _check_terms_are_of_one_row(model)
    return data


def _check_terms_are_of_one_row(model: Any) -> None:
    """Raise if a term takes something from all the rows, as ``I(x - np.mean(x))`` does.

    It would take that from the new rows. The sign is that half of the fitted rows, by themselves,
    get another design than they had in the fit.
    """
    fitted_rows = _fitted_rows(model)
    some_rows = fitted_rows.iloc[: min(len(fitted_rows) // 2, _MOST_TRIED_ROWS)]
    for component in _components(model):
        terms = [*component.common_terms.values(), *component.offset_terms.values()]
        formula_terms = [term.term for term in terms]
        formula_terms += [term.term.expr for term in component.group_specific_terms.values()]
        for term in formula_terms:
            fitted_design = np.asarray(term.data, float).reshape(len(fitted_rows), -1)
            if not np.allclose(_design_of(term, some_rows), fitted_design[: len(some_rows)]):
                raise InputError(
                    f"The term {term.name!r} depends on all the rows of the data, so it would mean "
                    "something else for new rows. Write it with center() or scale(), which keep "
                    "the fitted mean, or compute it as a column of the data."
                )


def _design_of(term: Any, frame: pd.DataFrame) -> np.ndarray:
    """Return the design of one of formulae's terms at the new rows, as ``(row, column)``."""
    try:
        design = np.array(term.eval_new_data(frame), dtype=float).reshape(len(frame), -1)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"The term {term.name!r} cannot be computed from the new data: {error} Use the levels "
            "and the types of the fitted data. Only a group after | in the formula may be new."
        ) from None
    if not np.isfinite(design).all():
        row = int(np.isfinite(design).all(1).argmin())
        raise InputError(
            f"The term {term.name!r} is not finite in row {row} of the new data. Correct that row."
        )
    return design


# The groups of the new rows


def _group_terms(model: Any) -> Iterator[Any]:
    """Yield each term of the model that has an effect for every group."""
    for component in _components(model):
        yield from component.group_specific_terms.values()


def _group_dim(inner: Any, term: Any) -> str:
    """Return the dim of a term's groups."""
    return str(pymc_internals.dims_by_name(inner)[pymc_name(term)][0])


def _level_names(factor: Any, frame: pd.DataFrame) -> np.ndarray:
    """Return each row's level of one grouping factor, spelled as Bambi's coords spell it."""
    if hasattr(factor, "call"):
        # A call such as C(herd) gives a box around the values.
        result = factor.call.eval(frame, factor.env)
        values = result if isinstance(result, pd.Series | np.ndarray) else result.data
    else:
        values = frame[factor.name]
    level_of_row, levels = pd.factorize(np.asarray(values))
    places = find_each_label(pd.Index(factor.levels), pd.Index(levels))
    known_names = np.array(factor.contrast_matrix.labels, dtype=object)
    new_names = np.array([str(level) for level in levels], dtype=object)
    return np.where(places < 0, new_names, known_names[places])[level_of_row]


def memberships(model: Any, frame: pd.DataFrame) -> dict[str, pd.Index]:
    """Return the label of each new row's group, for each dim of groups."""
    inner = fitted_backend(model).model
    labels_by_dim = {}
    for term in _group_terms(model):
        first, *others = [_level_names(factor, frame) for factor in term.term.factor.components]
        labels = first
        for other in others:
            labels = labels + ":" + other
        labels_by_dim[_group_dim(inner, term)] = pd.Index(labels)
    return labels_by_dim


# The parts of a linear predictor. Each is ``(row,)``, or ``(row, level)`` for a vector response.


def _common_part(inner: Any, built: Any, frame: pd.DataFrame, as_input: AsInput) -> Any:
    """Return what the slopes add, on the covariates as Bambi centred them for the sampler."""
    designs = []
    slopes = []
    for term in built.component.common_terms.values():
        designs.append(_design_of(term.term, frame))
        slope = inner[pymc_name(term)]
        # A term with a single column has no dim for its columns.
        slopes.append(slope if term.coords else slope[None])
    design = np.hstack(designs)
    # The backend keeps this matrix just if it centred the covariates.
    if built.design_matrix_without_intercept is not None:
        design -= built.design_matrix_without_intercept.mean(0)
    return pt.dot(as_input(design), pt.concatenate(slopes))


def _group_part(inner: Any, term: Any, index: Any, frame: pd.DataFrame, as_input: AsInput) -> Any:
    """Return what one term's group effects add. `index` points each row at its group."""
    design = _design_of(term.term.expr, frame)
    effects = inner[pymc_name(term)][index]
    has_columns = len(term.coords) > 1
    covariates = as_input(design if has_columns else design[:, 0])
    products = effects * pt.shape_padright(covariates, effects.ndim - covariates.ndim)
    return products.sum(1) if has_columns else products


def _smooth_part(inner: Any, term: Any, frame: pd.DataFrame, as_input: AsInput) -> Any:
    """Return what a Hilbert-space Gaussian process adds."""
    design = _design_of(term.term, frame)
    weights = inner[f"{pymc_name(term)}_weights"]
    scale = term.maximum_distance if term.scale_predictors else 1

    def basis_at(process: Any, positions: np.ndarray) -> np.ndarray:
        basis, _ = process.prior_linearized(positions / scale)
        with uncompiled():
            return np.asarray(basis.eval())

    if term.by_levels is None:
        return pt.dot(as_input(basis_at(term.hsgp, design - term.mean)), weights)
    # Each level has a process of its own, and the last column says which is a row's.
    level_of_row = design[:, -1].astype(int)
    if (level_of_row < 0).any():
        raise InputError(f"The term {term.name!r} has a new level. Use the levels of the fit.")
    positions = design[:, :-1] - term.mean[level_of_row]
    total = 0
    for number, level in enumerate(term.by_levels):
        basis = basis_at(term.hsgp[level], positions) * (level_of_row == number)[:, None]
        total += pt.dot(as_input(basis), weights[:, number])
    return total


def _linear_predictor(
    inner: Any, built: Any, frame: pd.DataFrame, indexes: Mapping[str, Any], as_input: AsInput
) -> Any:
    """Return one component's linear predictor at the new rows."""
    component = built.component
    offsets = np.zeros(len(frame))
    for term in component.offset_terms.values():
        offsets += _design_of(term.term, frame)[:, 0]
    # The offsets are there even if they are zero, so that an intercept alone fills every row.
    parts = [as_input(offsets)]
    if component.intercept_term is not None:
        parts.append(inner[pymc_name(component.intercept_term)][None])
    if component.common_terms:
        parts.append(_common_part(inner, built, frame, as_input))
    for term in component.hsgp_terms.values():
        parts.append(_smooth_part(inner, term, frame, as_input))
    for term in component.group_specific_terms.values():
        index = as_input(indexes[_group_dim(inner, term)])
        parts.append(_group_part(inner, term, index, frame, as_input))
    ndim = max(part.ndim for part in parts)
    first, *others = [pt.shape_padright(part, ndim - part.ndim) for part in parts]
    return sum(others, start=first)


def parameters_at(
    model: Any, frame: pd.DataFrame, indexes: Mapping[str, np.ndarray], as_input: AsInput
) -> dict[Any, Any]:
    """Return, for each of the response's parameters with a formula, its graph at the new rows.

    `indexes` points each row at its entry of the group effects, for each dim of groups.
    """
    from bambi.backend.utils import get_linkinv

    backend = fitted_backend(model)
    family = model.family
    # A family reads from these its thresholds, and the number of rows.
    response_arguments = {key: built.output for key, built in backend.constant_components.items()}
    response_arguments["observed"] = np.zeros(len(frame))
    graphs = {}
    for key, built in backend.distributional_components.items():
        linear = _linear_predictor(backend.model, built, frame, indexes, as_input)
        if key == family.likelihood.parent and hasattr(family, "transform_backend_eta"):
            linear = family.transform_backend_eta(linear, response_arguments)
        inverse_link = get_linkinv(family.link[key], backend.INVLINKS)
        graphs[backend.model[pymc_name(built.component)]] = inverse_link(linear)
    return graphs
