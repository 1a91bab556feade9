"""Every argument that takes labels gives one result, whatever their order and their container."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mcbhatta as mb

LABELS = {
    "years": [2020, 2021, 2022],
    "ratings": [1, 2, 3],
    "falling": [30, 20, 10],
    "uneven": [1, 2, 5],
    "numbered": [0, 1, 2],
    "text": ["a", "b", "c"],
}
SHARES, SIZES, KINDS = np.array([0.7, 0.2, 0.1]), np.array([1000, 10, 1]), np.array(["x", "y", "y"])
COUNTS = np.array([[30, 3, 1], [2, 20, 4], [1, 5, 40]])
DRAWS = np.stack([np.random.default_rng(1).dirichlet(n + 5, (2, 300)) for n in COUNTS], axis=2)


def as_range(labels):
    """As pandas 3 stores evenly spaced integers."""
    steps = set(np.diff(labels)) if isinstance(labels[0], int) else ()
    if len(steps) != 1:
        return pd.Index(labels)
    (step,) = steps
    return pd.RangeIndex(labels[0], labels[-1] + step, step)


CONTAINERS = {
    "dict": lambda values, labels, dim: dict(zip(labels, values, strict=True)),
    "range": lambda values, labels, dim: pd.Series(values, as_range(labels).rename(dim)),
    "unnamed range": lambda values, labels, dim: pd.Series(values, as_range(labels)),
    "array": lambda values, labels, dim: pd.Series(values, pd.Index(np.array(labels), name=dim)),
    "unnamed array": lambda values, labels, dim: pd.Series(values, np.array(labels)),
    "objects": lambda values, labels, dim: pd.Series(values, pd.Index(labels, object, name=dim)),
    "categorical": lambda values, labels, dim: pd.Series(values, pd.CategoricalIndex(labels)),
    "xarray": lambda values, labels, dim: xr.DataArray(values, {dim: labels}),
}


def trace(labels):
    return xr.DataArray(DRAWS, {"row": labels, "kind": labels}, ["chain", "draw", "row", "kind"])


def table(labels):
    return xr.DataArray(COUNTS, {"row": labels, "kind": labels})


def covariate(labels, values):
    values = values.to_series() if isinstance(values, xr.DataArray) else values
    values = pd.Series(values).rename_axis("row") if isinstance(values, dict) else values
    values = pd.Series(values, labels) if isinstance(values, np.ndarray) else values
    return mb.estimate(trace(labels), dim="kind", labels=values.rename("size"))["size"]


def colours(labels, values):
    ax = mb.plots.ordination(trace(labels), dim="kind", color=values)
    points = np.concatenate([np.ravel(each.get_offsets()) for each in ax.collections])
    plt.close("all")
    return points


def nested(labels, values):
    options = {"method": "direct", "draws": 20, "tune": 5, "random_seed": 1}
    return mb.fit(table(labels), "hierarchical", parent=values, **options).result["estimate"]


# For each argument: its values, the dim that they lie along, and the call.
ARGUMENTS = {
    "sizes": (SIZES, "row", lambda at, x: mb.aggregate(trace(at), dim="kind", over="row", sizes=x)),
    "by": (KINDS, "row", lambda at, x: mb.aggregate(trace(at), dim="kind", over="row", by=x)),
    "labels": (SIZES, "row", covariate),
    "to": (SHARES, "kind", lambda at, x: mb.distance(trace(at), dim="kind", to=x)["distance"]),
    "to of coins": (
        SHARES,
        "row",
        lambda at, x: mb.distance(trace(at)[..., 0], binary=True, to=x)["distance"],
    ),
    "point": (
        SHARES,
        "kind",
        lambda at, x: mb.compare(trace(at), dim="kind", estimators=[{"own": x}])["risk"],
    ),
    "prior": (SIZES, "kind", lambda at, x: mb.fit(table(at), prior=x, method="direct").result.risk),
    "weights": (
        SIZES,
        "row",
        lambda at, x: mb.exact.discrete(table(at) / table(at).sum("kind"), x)["estimate"],
    ),
    "trials": (
        SIZES + 50,
        "row",
        lambda at, x: mb.exact.noisy_coin(table(at)[:, 0], x, false_positive=0.1)["estimate"],
    ),
    "parent": (KINDS, "row", nested),
    "color": (KINDS, "row", colours),
}


@pytest.mark.filterwarnings("ignore:Some MC error bars", "ignore::mcbhatta.ModelWarning")
@pytest.mark.parametrize("argument", ARGUMENTS)
@given(
    kind=st.sampled_from(list(LABELS)),
    container=st.sampled_from(list(CONTAINERS)),
    order=st.permutations(range(3)) | st.just([2, 1, 0]),
)
def test_order_and_container_do_not_matter(argument, kind, container, order):
    values, dim, call = ARGUMENTS[argument]
    labels = LABELS[kind]
    shuffled = CONTAINERS[container](values[order], [labels[i] for i in order], dim)
    either = kind == "numbered" and container.startswith("unnamed") and order != [0, 1, 2]
    if either and argument in ("sizes", "by", "labels"):
        with pytest.raises(mb.InputError, match="by position or by label"):
            call(labels, shuffled)
    else:
        assert_allclose(call(labels, shuffled), call(labels, values))


def test_years_against_the_weighted_average():
    sizes = {2022: 1, 2021: 10, 2020: 1000}
    found = mb.aggregate(trace(LABELS["years"]), dim="kind", over="row", sizes=sizes)
    assert_allclose(found, np.average(DRAWS, 2, SIZES))


@pytest.mark.filterwarnings("ignore:Some MC error bars")
@pytest.mark.parametrize("argument", ["sizes", "by", "to", "point", "color"])
def test_the_keys_of_a_dict_number_a_dim_without_labels(argument):
    values, _, call = ARGUMENTS[argument]
    bare = xr.DataArray(DRAWS, dims=["chain", "draw", "row", "kind"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(globals(), "trace", lambda labels: bare)
        assert_allclose(call(None, {i: values[i] for i in (2, 0, 1)}), call(None, values))


@pytest.mark.filterwarnings("ignore:Some MC error bars")
@pytest.mark.parametrize("argument", ["sizes", "to", "point", "color"])
def test_two_readings_are_named(argument):
    values, _, call = ARGUMENTS[argument]
    with pytest.warns(mb.ReliabilityWarning, match="matched by position"):
        sliced = call(LABELS["text"], pd.Series(values, pd.RangeIndex(7, 10)))
    assert_allclose(sliced, call(LABELS["text"], values))
    with pytest.warns(mb.ReliabilityWarning, match="matched by label"):
        counted = call([2, 0, 1], pd.Series(values))
    assert_allclose(counted, call([2, 0, 1], values[[2, 0, 1]]))
    assert_allclose(call(LABELS["ratings"], pd.Series(values)), call(LABELS["ratings"], values))


@pytest.mark.parametrize("argument", ["sizes", "by", "to", "parent"])
def test_other_years_are_refused(argument):
    values, _, call = ARGUMENTS[argument]
    with pytest.raises(mb.InputError, match="has the labels '2021', '2022', '2023'"):
        call(LABELS["years"], pd.Series(values, pd.RangeIndex(2021, 2024)))


def test_a_table_of_years_as_the_reference():
    years = LABELS["years"]
    fixed = COUNTS / COUNTS.sum(1, keepdims=True)
    falling = pd.DataFrame(fixed[::-1, ::-1], as_range(years[::-1]), as_range(years[::-1]))
    found = mb.distance(trace(years), dim="kind", to=falling, metric="B")["distance"]
    assert_allclose(found, np.sqrt(DRAWS * fixed).sum(-1).mean((0, 1)))
