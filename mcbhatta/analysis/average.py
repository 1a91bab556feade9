"""`average`, which puts the traces of several models into one tree, with a weight for each.

Nothing is computed here. The adapter reads such a tree as a mixture of the models' posteriors.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from mcbhatta._errors import InputError
from mcbhatta._public import public
from mcbhatta.adapter.read.average import Model, average_tree, model_weights


@public("average")
def average(traces: Mapping[Any, Any], weights: Any = None) -> xr.DataTree:
    """A mixture of several models' posteriors, which the analyses take in place of a trace.

    The estimate of the mixture is not the average of the models' estimates. Its Monte Carlo error
    adds up those of the models, whose chains are never compared with each other. The error bar
    treats the weights as exact, so it leaves out their own uncertainty and any rounding.

    Parameters
    ----------
    traces : dict
        Each model's name, and its draws in any form that `estimate` takes. The models may differ in
        their chains, draws, sampler and order of labels, but must give a quantity one name.
    weights : dict, Series or DataFrame, optional
        A weight for each name, on any scale, or the table from ``az.compare``. By default all are
        equal. ArviZ 1 rounds that table, unless you pass it ``round_to="none"``.

    Returns
    -------
    xarray.DataTree
        With a node for each model, which holds its trace, and has the attr ``weight``.

    Raises
    ------
    InputError
        If a weight is negative or missing, or the names or the categories do not match.

    See Also
    --------
    mcbhatta.estimate : The optimal point, with its MC error.
    mcbhatta.plots.forest : Shows the models side by side.

    Examples
    --------
    >>> import numpy as np, mcbhatta as mb
    >>> rng = np.random.default_rng(1)
    >>> traces = {"a": rng.dirichlet([30, 70], (4, 1000)), "b": rng.dirichlet([50, 50], (2, 500))}
    >>> both = mb.average(traces, weights={"a": 0.75, "b": 0.25})
    >>> mb.estimate(both).estimate.values.round(2)
    array([0.35, 0.65])
    """
    # A trace is a mapping too, but has attrs.
    is_dict_of_traces = isinstance(traces, Mapping) and not hasattr(traces, "attrs")
    if not is_dict_of_traces or not traces:
        raise InputError(
            "mb.average takes a dict of models by name, as in {'a': trace, 'b': other}."
        )
    names = [str(name) for name in traces]
    if len(set(names)) < len(names):
        raise InputError("Two models have names that spell the same. Give each its own.")
    shares = model_weights(weights, names)
    models = {}
    for name, trace, share in zip(names, traces.values(), shares, strict=True):
        models[name] = Model(trace=trace, weight=share)
    return average_tree(models)
