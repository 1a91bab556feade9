"""Each thing that `adapter/direct/xarray_internals.py` assumes of xarray's insides.

If one of these fails after an upgrade of xarray, its message names the piece to adapt.
"""

import importlib
import inspect
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from mcbhatta.adapter.direct.selection import Selection, checked_internals
from mcbhatta.core.conditional.sources import KnownPrior, Seeds, Source

DIMS = ("draw", "group", "category")
COUNTS = np.arange(12.0).reshape(3, 4)
ALPHA = np.tile(COUNTS + 1, (2, 1, 1))
POINTS = xr.Variable("point", [2, 0, -1])
KEYS = {
    "basic": {"draw": 1, "group": slice(1, None)},
    "outer": {"group": [2, 0], "category": [3, 1]},
    "vectorised": {"group": POINTS, "category": POINTS},
}
CONTAINERS = [xr.DataTree, xr.Dataset, xr.DataArray]
WRITERS = ["to_netcdf", "to_zarr"]


def changed(what, piece):
    return f"In xarray {xr.__version__}, {what}. Adapt {piece} in xarray_internals.py."


@pytest.fixture
def internals():
    return checked_internals()


@pytest.fixture
def selection():
    source = Source(KnownPrior(np.ones(4), COUNTS), Seeds(*map(np.arange, ALPHA.shape)))
    return Selection.of(source, "alpha", ALPHA.shape, sample_axes=1)


@pytest.fixture
def variable(internals, selection):
    return xr.Variable(DIMS, internals.ComputedArray(selection))


@pytest.mark.parametrize(
    ("name", "piece"),
    [
        ("ExplicitlyIndexedNDArrayMixin", "ComputedArray"),
        ("NumpyIndexingAdapter", "ComputedArray"),
        ("VectorizedIndexer", "ComputedArray"),
        ("explicit_indexing_adapter", "read_by_key"),
        ("IndexingSupport", "read_by_key"),
    ],
)
def test_the_private_names_exist(name, piece):
    indexing = importlib.import_module("xarray.core.indexing")
    assert hasattr(indexing, name), changed(f"xarray.core.indexing has no {name}", piece)


@pytest.mark.parametrize(
    "method",
    [
        "get_duck_array",
        "async_get_duck_array",
        "_oindex_get",
        "_oindex_set",
        "_vindex_get",
        "_vindex_set",
    ],
)
def test_the_overridden_methods_are_still_xarrays(internals, method):
    (base,) = internals.ComputedArray.__bases__
    assert hasattr(base, method), changed(f"lazy arrays have no {method}", "ComputedArray")


@pytest.mark.parametrize(
    "operation",
    [
        pytest.param(lambda variable: variable.isel(KEYS["basic"]), id="basic"),
        pytest.param(lambda variable: variable.isel(KEYS["outer"]), id="outer"),
        pytest.param(lambda variable: variable.T, id="transpose"),
        pytest.param(lambda variable: variable.copy(deep=True), id="copy"),
        pytest.param(lambda variable: xr.Dataset({"a": variable})["a"].variable, id="Dataset"),
        pytest.param(lambda variable: pickle.loads(pickle.dumps(variable)), id="pickle"),
    ],
)
def test_selecting_computes_nothing(internals, variable, operation):
    result = operation(variable)
    message = changed("this operation reads or wraps a lazy array", "ComputedArray")
    for array in internals.computed_array(variable), internals.computed_array(result):
        assert array is not None, message
        assert array.kept is None, message
    assert_array_equal(result.values, operation(xr.Variable(DIMS, ALPHA)).values, message)


@pytest.mark.parametrize("kind", KEYS)
def test_each_kind_of_key_reads_and_assigns_as_in_memory(variable, kind):
    plain = xr.Variable(DIMS, ALPHA.copy())
    key = KEYS[kind]
    message = changed(f"{kind} keys reach a lazy array in another way", "ComputedArray")
    assert_array_equal(variable[key].values, plain[key].values, message)
    variable[key] = 0
    plain[key] = 0
    assert_array_equal(variable.values, plain.values, message)
    assert_array_equal(variable[key].values, plain[key].values, message)


def test_the_array_is_found_in_chunks_until_they_are_changed(internals, variable):
    pytest.importorskip("dask")
    chunked = variable.chunk({"group": 1})
    message = changed("or in Dask, chunking makes another graph", "computed_array")
    assert internals.computed_array(chunked) is not None, message
    assert internals.computed_array(chunked + 1) is None, message


def test_a_variable_tells_whether_it_is_loaded(internals, tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"a": (DIMS, ALPHA)}).to_netcdf(path, engine="h5netcdf")
    message = changed("Variable._in_memory is gone or means something else", "is_in_memory")
    with xr.open_dataset(path, engine="h5netcdf") as stored:
        variable = stored.variables["a"]
        assert hasattr(variable, "_in_memory"), message
        assert not internals.is_in_memory(variable), message
        assert internals.is_in_memory(variable.load()), message


@pytest.mark.parametrize("method", WRITERS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_the_writers_have_the_parameters_that_the_guard_reads(container, method):
    names = list(inspect.signature(getattr(container, method)).parameters)
    message = changed(f"{container.__name__}.{method} takes {names}", "the user of wrap_writers")
    assert names[0] == "self", message
    assert names[1] in ("path", "filepath", "store"), message
    assert {"mode", "encoding", "group"} <= set(names), message
    options = {"append_dim", "region", "storage_options"} if method == "to_zarr" else {"engine"}
    assert options <= set(names) or "kwargs" in names, message


def test_wrapped_writers_are_called_and_leave_warnings_at_the_users_line(
    internals, tmp_path, monkeypatch
):
    for container in CONTAINERS:
        for method in WRITERS:
            # An earlier test may have wrapped the writer already. It is put back after this one.
            write = getattr(container, method)
            if write.__code__.co_filename == internals._WRAPPER_FILE:
                write = write.__wrapped__
            monkeypatch.setattr(container, method, write)
    calls = []
    internals.wrap_writers(lambda method, call: calls.append(method))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "saving variable")
        floats = xr.Dataset({"x": ("n", [0.5, 1.5])})
        floats.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"x": {"dtype": "int32"}})
    assert calls == ["to_netcdf"], changed("the writers cannot be wrapped", "wrap_writers")
    files = [warning.filename for warning in caught]
    assert files == [__file__], changed("warnings find their line otherwise", "_WRAPPER_FILE")


@pytest.mark.parametrize("kind", KEYS)
def test_a_backend_array_can_answer_any_key(internals, selection, kind):
    class Backend(xr.backends.BackendArray):
        shape = ALPHA.shape
        dtype = ALPHA.dtype

        def __getitem__(self, key):
            return internals.read_by_key(selection, key)

    lazy = xr.Variable(DIMS, internals.indexing.LazilyIndexedArray(Backend()))
    expected = xr.Variable(DIMS, ALPHA)[KEYS[kind]]
    message = changed(f"{kind} keys reach a backend in another way", "read_by_key")
    assert_array_equal(lazy[KEYS[kind]].values, expected.values, message)


def with_b(dataset):
    return dataset.assign(b=dataset["a"] + 1)


def test_a_dataset_can_be_made_from_its_slots(internals):
    class Old(xr.Dataset):
        __slots__ = ()

    dataset = xr.Dataset({"a": ("n", [1, 2])}, {"n": ["x", "y"]})
    message = changed("a Dataset is pickled in another way", "unpickle_dataset")
    state = dataset.__getstate__()
    assert isinstance(state, tuple), message
    target = Old.__new__(Old)
    internals.unpickle_dataset(target, state, with_b)
    assert type(target) is xr.Dataset, message
    assert target.identical(with_b(dataset)), message


def test_a_node_can_be_made_from_its_slots_and_keeps_its_place(internals):
    class Old(xr.DataTree):
        __slots__ = ()

    dataset = xr.Dataset({"a": ("n", [1, 2])}, {"n": ["x", "y"]})
    tree = xr.DataTree.from_dict({"posterior": dataset})
    message = changed("a DataTree is pickled in another way", "unpickle_tree")
    state = tree["posterior"].__getstate__()
    assert isinstance(state, tuple), message
    target = Old.__new__(Old)
    internals.unpickle_tree(target, state, with_b)
    assert type(target) is xr.DataTree, message
    assert target.parent is tree, message
    assert target.name == "posterior", message
    assert target.to_dataset().identical(with_b(dataset)), message
