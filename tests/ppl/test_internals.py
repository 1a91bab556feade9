"""What we use of PyMC, PyTensor, nutpie and Bambi beyond their documented interfaces.

A failure here means that the library in the test's name has changed. The repair belongs in that
library's module in `mcbhatta.ppl`: `pymc_internals`, `pytensor_internals`, `nutpie_sampling` or
`bambi_models`.
"""

import ast
import inspect
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mcbhatta
from mcbhatta.ppl import bambi_models, nutpie_sampling, pymc_internals, pytensor_internals


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def model():
    with pm.Model(coords={"side": ["a", "b"]}) as model:
        p = pm.Beta("p", 1, 1, initval=0.25)
        pm.Deterministic("both", pt.stack([p, 1 - p]), dims="side")
        pm.Binomial("heads", pm.Data("tosses", np.int64(10)), p, observed=3)
    return model


def test_no_other_module_imports_from_inside_these_libraries():
    documented = {"pytensor.graph.replace", "pytensor.tensor"}
    package = Path(mcbhatta.__file__).parent
    for path in [*package.glob("ppl/*.py"), *package.glob("simulation/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.ImportFrom) or node.module in documented:
                continue
            library = node.module.partition(".")[0]
            if library in ("pymc", "pytensor"):
                assert path.stem == f"{library}_internals", f"{path.name} imports {node.module}"


def test_pymc_describes_its_variables(model):
    assert pymc_internals.value_variable(model, model["p"]).name == "p_logodds__"
    assert len(pymc_internals.all_value_variables(model)) == 2
    assert [value.eval() for value in pymc_internals.observed_values(model)] == [3]
    assert pymc_internals.data_variables(model) == [model["tosses"]]
    assert pymc_internals.initial_values(model) == {"p": 0.25}
    assert tuple(pymc_internals.dims_by_name(model)["both"]) == ("side",)
    assert pymc_internals.parent_names(model, "heads") == {"p", "tosses"}
    assert isinstance(pymc_internals.oldest_nutpie(), tuple)


def test_pymc_shows_which_distributions_are_improper_or_standardised():
    standard = [pm.Normal.dist(), pm.StudentT.dist(3), pm.ZeroSumNormal.dist(shape=3)]
    others = [pm.Normal.dist(1), pm.StudentT.dist(1, sigma=2), pm.ZeroSumNormal.dist(2, shape=3)]
    assert all(map(pymc_internals.is_standardised, standard))
    assert not any(map(pymc_internals.is_standardised, others))
    assert all(map(pymc_internals.is_improper, [pm.Flat.dist(), pm.HalfFlat.dist()]))
    assert not pymc_internals.is_improper(pm.Uniform.dist())


def test_pytensor_shows_what_an_array_was_rearranged_from():
    x = pt.matrix("x")
    rearranged = pt.specify_shape(x.T[[0, 1]][1:].cumsum(0).reshape((-1,)), 3).copy()
    assert pytensor_internals.rearranged_from(rearranged) is x
    assert pytensor_internals.rearranged_from(pt.exp(x)[0]) is not x


def test_pymc_gives_what_a_trace_holds(model):
    coords, dims = pymc_internals.trace_coords_and_dims(model)
    assert list(coords["side"]) == ["a", "b"]
    assert list(dims["both"]) == ["side"]
    assert pymc_internals.observed_data(model) == {"heads": 3}
    assert pymc_internals.constant_data(model) == {"tosses": 10}
    assert pymc_internals.data_group_attrs()["inference_library"] == "pymc"


def test_pymc_transforms(model):
    with model:
        shares = pm.Dirichlet("shares", np.ones(3))
        angle = pm.VonMises("angle", 0, 1.0)
        plain = pm.Normal("plain")
    assert pymc_internals.is_coin(model, model["p"])
    assert pymc_internals.is_on_simplex(model, shares)
    assert pymc_internals.is_angle(model, angle)
    assert not pymc_internals.has_transform(model, plain)
    log_odds = pymc_internals.to_unconstrained(model, model["p"], pt.constant(0.2))
    assert_allclose(log_odds.eval(), np.log(0.25))
    assert_allclose(pymc_internals.from_unconstrained(model, model["p"], log_odds).eval(), 0.2)


def test_pymc_mixtures_and_total_sizes():
    with pm.Model():
        mixture = pm.Mixture("mixture", [0.5, 0.5], [pm.Normal.dist(), pm.Laplace.dist(0, 1)])
        scaled = pm.Normal("scaled", observed=np.zeros((2, 3)), total_size=[50, None])
    assert len(pymc_internals.mixture_components(mixture)) == 2
    assert pymc_internals.mixture_components(scaled) is None
    assert pymc_internals.total_sizes(mixture) is None
    unscaled, (rows, columns) = pymc_internals.total_sizes(scaled)
    assert pytensor_internals.shape_of(unscaled) == (2, 3)
    assert rows.eval() == 50
    assert columns is None


def test_pymc_models_can_be_changed(model):
    pymc_internals.replace_labels(model, {"side": (0, 1)})
    assert model.coords["side"] == (0, 1)
    halves = model["both"] / 2
    pymc_internals.replace_deterministic(model, "both", halves)
    assert model["both"] is halves
    assert model.deterministics == [halves]
    holder = pytensor.shared(np.array(3))
    pymc_internals.replace_observations(model, model["heads"], holder)
    density = pymc_internals.compile_density_and_gradient(model, model.initial_point())
    for heads in 3, 9:
        holder.set_value(np.array(heads))
        _, gradient = density([np.zeros(1)])
        assert_allclose(gradient, heads - 5)


def test_pymc_step_methods_start_afresh_and_heed_target_accept():
    with pm.Model() as model:
        pm.Normal("x")
    assert pymc_internals.has_gradients(model)
    start = pymc_internals.compile_jittered_start(model)
    assert start(1)["x"] != start(2)["x"]
    steps = pymc_internals.StepMethods(model, start(1))

    def last_draw(target_accept):
        steps.start_chain(np.random.default_rng(1), tune=5, draws=1, target_accept=target_accept)
        point = start(1)
        for _ in range(5):
            point, _ = steps.step(point)
        steps.stop_tuning()
        return steps.step(point)[0]["x"]

    assert last_draw(0.6) == last_draw(0.6) != last_draw(0.9)
    with model:
        pm.Bernoulli("switch", 0.5)
    assert not pymc_internals.has_gradients(model)


def test_pymc_stabilises_a_graph():
    x = pt.dscalar()
    assert_allclose(pymc_internals.stabilised(pt.log(1 + pt.exp(x))).eval({x: 1000}), 1000)


def test_pytensor_kinds_of_variable():
    data = pytensor.shared(np.ones(3))
    rv = pm.Normal.dist(data.sum(), 2.0)
    variables = list(pytensor_internals.upstream([rv]))
    assert sum(map(pytensor_internals.is_generator, variables)) == 1
    assert sum(map(pytensor_internals.is_shared, variables)) == 2
    assert pytensor_internals.is_shape(data.shape)
    mean, deviation = pytensor_internals.distribution_parameters(rv)
    assert pytensor_internals.is_reduction(mean)
    assert pytensor_internals.is_constant(deviation)
    assert data not in set(pytensor_internals.upstream([rv], pytensor_internals.is_reduction))
    assert pytensor_internals.shape_of(pm.Flat.dist(shape=data.shape)) == (3,)


def test_pytensor_counts_can_be_cast():
    total = pytensor.shared(10.0)
    outputs = [pm.Binomial.dist(total, 1.0), pm.DirichletMultinomial.dist(total, np.ones(2))]
    pytensor_internals.cast_counts(outputs)
    heads, counts = pm.draw(pytensor_internals.with_inner_counts_cast(outputs))
    assert heads == counts.sum() == 10


def test_nutpie_has_a_raw_trace():
    if not nutpie_sampling.has_nutpie(nutpie_sampling.NUTPIE_WITH_ARROW):
        pytest.skip("A study does not use this nutpie.")
    import nutpie

    assert "return_raw_trace" in inspect.signature(nutpie.sample).parameters
    assert hasattr(nutpie._lib.PyTrace, "get_arrow_trace")


def test_bambi_shows_its_pymc_model_and_its_centring():
    bambi = pytest.importorskip("bambi")
    table = pd.DataFrame({"y": [0, 1, 1, 0], "x": [1.0, 2, 3, 6], "g": list("aabb")})
    model = bambi.Model("y ~ x + (1 | g)", table, family="bernoulli")
    assert bambi_models.is_bambi(model)
    assert not bambi_models.has_weights(model)
    assert bambi_models.possible_probabilities(model) == ["p"]
    inner = bambi_models.pymc_model(model)
    bambi_models.match_predictions(model, cloudpickle.loads(cloudpickle.dumps(inner)))
    reported = xr.Dataset(
        {
            "Intercept": ("draw", [1.0]),
            "x": ("draw", [2.0]),
            "1|g_sigma": ("draw", [4.0]),
            "1|g": (("draw", "g__factor_dim"), [[2.0, -4.0]]),
        },
        attrs={"modeling_interface": "bambi"},
    )
    assert bambi_models.needs_bambi(inner, reported)
    sampled = bambi_models.as_sampled(model, reported, ("draw",))
    assert_allclose(sampled["Intercept"], 1 + 2 * table["x"].mean())
    assert_allclose(sampled["1|g_offset"], [[0.5, -1]])
