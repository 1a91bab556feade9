"""Studying a prediction: a likelihood's probabilities, or a variable at other data.

The prediction becomes a deterministic of our copy of the model, and the noise of any new group one
more parameter. So the truths and the refits treat it as they do any other variable.
"""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from mcbhatta.ppl import bambi_models, pymc_internals
from mcbhatta.ppl.prediction.plan import Prediction, plan_prediction

# The result calls the prediction by this name, as `predict` does.
SHOWN_NAME = "p"

# In the model, the prediction has a name that no variable of the user's is likely to have.
_MODEL_NAME = "mcbhatta prediction"


def _data_and_coords(model: Any, at: Any) -> tuple[Any, Any]:
    """Return the argument `at` as `predict` takes it.

    A key that is a dim gives labels. PyMC lets no dim have the name of a variable.
    """
    if bambi_models.is_bambi(model) or not isinstance(at, Mapping):
        return at, None
    data = {key: values for key, values in at.items() if key not in model.coords}
    coords = {key: labels for key, labels in at.items() if key in model.coords}
    return data, coords


def add_prediction(
    own_model: pm.Model, bambi: Any, var_name: Any, at: Any
) -> tuple[str, Prediction]:
    """Add the prediction to our own copy of a model, and return its name there, and its plan.

    `bambi` is the Bambi model whose PyMC model was copied, if there is one.
    """
    model = own_model if bambi is None else bambi
    data, coords = _data_and_coords(model, at)
    typical_draw = pymc_internals.compile_jittered_start(own_model, unconstrained=False)(0)
    prediction = plan_prediction(model, var_name, data, coords, draw=typical_draw, name=SHOWN_NAME)

    graph = prediction.graph
    inputs = {placeholder: pt.constant(values) for placeholder, values in graph.arrays.items()}
    with own_model:
        for name, placeholder in graph.parameters.items():
            if name in prediction.noise:
                inputs[placeholder] = pm.Normal(name, shape=len(prediction.noise[name]))
            else:
                inputs[placeholder] = own_model[name]
        # Unlike a clone, this leaves the model's own variables in the graph as they are.
        (output,) = graph_replace(graph.outputs, inputs)
        variable = pm.Deterministic(_MODEL_NAME, output)
    return str(variable.name), prediction
