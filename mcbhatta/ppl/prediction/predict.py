"""`predict`, which puts a model's probabilities into its trace.

Its body has four steps: read the parameters' draws, plan the prediction, run it on the draws, and
put the result into a new trace.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcbhatta._checks import whole_number
from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.labels.placement import with_variable
from mcbhatta.adapter.read.average import as_groups
from mcbhatta.adapter.read.gradients import with_normal_coordinates
from mcbhatta.adapter.read.provenance import GRADIENTS
from mcbhatta.adapter.read.trace import as_whole_trace
from mcbhatta.ppl.context import with_draw_labels
from mcbhatta.ppl.density import as_sampled, parameter_arrays, pymc_model_of
from mcbhatta.ppl.prediction.fresh_effects import draw_noise
from mcbhatta.ppl.prediction.graphs import Draw
from mcbhatta.ppl.prediction.over_draws import predicted_values
from mcbhatta.ppl.prediction.parameters import check_trace_is_of_model, draws_at
from mcbhatta.ppl.prediction.plan import Prediction, plan_prediction

# A seed that we choose is below this, which keeps it short in the names of the gradients.
_SEED_LIMIT = 2**31


def _check_name(
    name: str, prediction: Prediction, parameters: Mapping[str, Any], posterior: xr.Dataset
) -> None:
    """Raise if the prediction cannot have this name without harm to the trace."""
    graph = prediction.graph
    # A likelihood's probabilities may be a parameter as it stands, which then replaces itself.
    is_that_parameter = graph.outputs[0] is graph.parameters.get(name)
    if name in parameters and not is_that_parameter:
        raise InputError(
            f"The model has a parameter {name!r}, whose draws the prediction would replace. Give "
            "the prediction another name, as in name='predicted'."
        )
    if name in posterior.coords or name in posterior.dims or name in prediction.axes.dims:
        raise InputError(f"{name!r} is a dim or a coord of the trace. Pass another name=.")


def _noise_seed(random_seed: Any, first_draw: Draw) -> int:
    """Return the seed of the new groups' effects. By default it is a checksum of the fit."""
    if isinstance(random_seed, np.random.Generator):
        return int(random_seed.integers(_SEED_LIMIT))
    if random_seed is not None:
        return whole_number(random_seed, "random_seed, unless it is a Generator,", 0)
    # Half precision gives the same checksum after the trace was stored in single precision.
    with np.errstate(over="ignore"):
        rounded = [np.asarray(values, np.float16).tobytes() for values in first_draw.values()]
    return int.from_bytes(hashlib.sha256(b"".join(rounded)).digest()) % _SEED_LIMIT


def _with_noise_gradients(
    group: xr.Dataset, draws: xr.DataArray, prediction: Prediction, noise: Draw, seed: int
) -> xr.Dataset:
    """Return the group of gradients, with the new groups' noise among its coordinates."""
    names = [f"{entry} (seed {seed})" for entries in prediction.noise.values() for entry in entries]
    return with_normal_coordinates(group, draws, np.concatenate(list(noise.values()), -1), names)


@public("predict")
def predict(
    trace: Any,
    model: Any,
    observed: str | None = None,
    *,
    data: Any = None,
    coords: Mapping[str, Any] | None = None,
    name: str = "p",
    random_seed: Any = None,
) -> Any:
    """Put a regression's probabilities into its trace, for the fitted data or for new ones.

    They are read from the likelihood, so the model needs no ``Deterministic``. That may be
    Bernoulli, Binomial, Categorical, Multinomial or one of the ordered distributions. For
    BetaBinomial and DirichletMultinomial, the prediction is their mean.

    Parameters
    ----------
    trace : InferenceData, DataTree or other draws
        The posterior of `model`. If it is backed by Dask, the prediction is lazy.
    model : pymc.Model or bambi.Model
        The model that was sampled, with the data that it had then. It is left as it is.
    observed : str, optional
        The observed variable whose probabilities are wanted, if the model has several. It may
        also name a ``Deterministic``, which is then computed for the new data.
    data : dict or DataFrame, optional
        For PyMC, new values for some of the model's ``pm.Data``, as for ``pm.set_data``; the
        response is not needed. For Bambi, a DataFrame, whose columns become the labels of the rows.
    coords : dict, optional
        For PyMC, the labels of some dims. Along a dim of groups, known labels keep their draws, and
        new ones are drawn from the fitted hierarchy. An index in `data` counts among these labels.
    name : str
        The name of the new variable.
    random_seed : int or Generator, optional
        For the effects of new groups. By default, every prediction from one trace gives a new
        label the same effects, so that two predictions for it are paired.

    Returns
    -------
    InferenceData or DataTree
        A new trace that shares the old one's arrays, with the variable `name` in its posterior.
        Later calls find that variable and its categories by themselves. If a dim gets new labels,
        other variables keep the old ones as ``<dim>_original``.

    Raises
    ------
    InputError
        If the trace did not come from this model; if the new data are incomplete or do not fit it;
        if a new group cannot be drawn; or if the result would not fit in memory.

    Warns
    -----
    UserWarning
        If the prediction is the mean of a BetaBinomial or a DirichletMultinomial.
    ModelWarning
        If an effect has no hierarchy, so that a new group gets it from the prior alone.

    See Also
    --------
    mcbhatta.summary : The estimates of the prediction, as a table.
    mcbhatta.contrast : The difference between its rows, or between two predictions.
    mcbhatta.aggregate : Its average over the rows.

    Examples
    --------
    >>> import numpy as np, pymc as pm, mcbhatta as mb
    >>> with pm.Model() as model:
    ...     dose = pm.Data("dose", [-1.0, 0.0, 1.0])
    ...     cured = pm.Binomial("cured", 10, logit_p=pm.Normal("slope") * dose, observed=[3, 5, 7])
    >>> trace = {"slope": np.random.default_rng(1).normal(0.7, 0.4, (4, 1000))}  # from pm.sample
    >>> predicted = mb.predict(trace, model, data={"dose": [0.5, 2]})
    >>> mb.estimate(predicted).estimate.values.round(1)
    array([0.6, 0.8])
    """
    if not isinstance(name, str) or not name:
        raise InputError(f"name is {name!r}. Give the new variable's name as text.")
    groups = dict(as_groups(trace))
    posterior, draws = with_draw_labels(groups["posterior"])
    inner_model = pymc_model_of(model)
    variables = as_sampled(model, posterior, draws.dims)
    parameters = parameter_arrays(inner_model, variables, draws.dims)
    check_trace_is_of_model(inner_model, groups, draws, parameters)

    (first_draw,) = draws_at(parameters, draws, np.array([0]))
    prediction = plan_prediction(model, observed, data, coords, draw=first_draw, name=name)
    _check_name(name, prediction, parameters, posterior)

    seed = _noise_seed(random_seed, first_draw)
    noise = {}
    for noise_name, entries in prediction.noise.items():
        noise[noise_name] = draw_noise(entries, draws.size, seed).reshape(*draws.shape, -1)
    is_lazy = any(array.chunks for array in posterior.values())
    values = predicted_values(
        prediction.graph, parameters | noise, draws.shape, prediction.axes.shape, lazy=is_lazy
    )

    predicted = prediction.axes.label(values, draws.dims, name).assign_coords(draws.coords)
    groups["posterior"] = with_variable(posterior, predicted, keep_order=True)
    if noise and GRADIENTS in groups:
        groups[GRADIENTS] = _with_noise_gradients(groups[GRADIENTS], draws, prediction, noise, seed)
    prediction.warn()
    return as_whole_trace(trace, groups)
