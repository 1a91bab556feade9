"""nutpie's MCLMC accepts every step, so its draws are flagged as an approximation."""

import inspect
import json

import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax

import mcbhatta as mb
from tests.helpers import allow_unreliable, native_trace

APPROXIMATE = 512
SAMPLE = ("chain", "draw")


def nutpie_trace(shares, sampler="mclmc", statistics=()):
    """A trace laid out as nutpie's. Without a `sampler`, it has lost its settings."""
    zeros = np.zeros(shares.shape[:2])
    stats = xr.Dataset(dict.fromkeys(("logp", "n_steps", *statistics), (SAMPLE, zeros)))
    if sampler:
        settings = {"sampler": sampler, "adaptation": "diag", "settings": {"num_tune": 400}}
        stats.attrs["inference_library_settings"] = json.dumps(settings)
    return native_trace(posterior=shares.to_dataset(), sample_stats=stats)


def is_flagged(data):
    return bool((mb.estimate(data)["flags"] & APPROXIMATE).all())


@pytest.fixture(params=["settings", "statistics"])
def trace(request, shares):
    if request.param == "settings":
        return nutpie_trace(shares)
    return nutpie_trace(shares, None, ["energy_change", "average_step_size"])


def test_only_mclmc_is_flagged(trace, shares):
    with pytest.warns(mb.ReliabilityWarning, match="approximation.*check against NUTS"):
        assert is_flagged(trace)
    assert mb.estimate(nutpie_trace(shares, "nuts")).reliable.all()


@allow_unreliable
def test_the_flag_stays_with_the_draws(trace, shares, tmp_path):
    paths = [tmp_path / "first.nc", tmp_path / "second.nc"]
    mb.save(trace.isel(chain=[0]), paths[0])
    mb.save(trace.isel(chain=[1]), paths[1])
    joined = mb.load(paths)
    mb.save(joined, tmp_path / "joined.nc")
    descendants = {
        "loaded": mb.load(paths[0]),
        "shortened": mb.load(paths[0], burn_in=10),
        "joined": joined,
        "joined and saved": mb.load(tmp_path / "joined.nc"),
        "aggregated": mb.aggregate(trace, over="lake"),
        "averaged": mb.average({"biased": trace, "other": shares}),
        "relabelled": mb.relabel(trace, "lake"),
    }
    assert [name for name, data in descendants.items() if not is_flagged(data)] == []


def test_gradients_are_refused(trace, shares):
    position = np.zeros(shares.shape[:2])
    with pytest.raises(mb.InputError, match=r"approximation.*Sample with NUTS"):
        mb.add_gradients(trace, position=position, gradient=position)


@pytest.mark.slow
@allow_unreliable
def test_the_real_sampler():
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    if "sampler" not in inspect.signature(nutpie.sample).parameters:
        pytest.skip("This nutpie has no MCLMC.")

    def log_density(position):
        return -0.5 * position @ position, -position

    def expand(position):
        return {"p": softmax(position)}

    # A model written in Python needs no compiling.
    model = from_pyfunc(
        3, lambda: log_density, lambda *seeds: expand, [np.dtype(float)], [(3,)], ["p"]
    )
    options = {"chains": 1, "tune": 100, "draws": 100, "seed": 1, "progress_bar": False}
    assert not is_flagged(nutpie.sample(model, sampler="nuts", **options))
    trace = nutpie.sample(model, sampler="mclmc", **options)
    assert is_flagged(trace)
    trace["sample_stats"].attrs.clear()
    assert is_flagged(trace)
