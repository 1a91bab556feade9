import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import mcbhatta as mb
from benchmarks.chains import dirichlet_chains
from mcbhatta.core.execution import parallel
from tests.helpers import ROOT, allow_unreliable, python

pytestmark = allow_unreliable


@pytest.mark.parametrize(
    ("alpha", "shape", "rho", "dtype"),
    [
        ([0.5, 2, 7], (4, 300, 5), 0, float),
        ([0.5, 2, 7], (3, 301, 2, 3), 0.6, np.float32),
        ([0.01, 0.2, 0.1, 0.3], (1, 1200, 3), -0.5, float),
        ([1, 2], (4, 1000, 3), 0.99, float),
        (np.linspace(0.2, 4, 40), (2, 200, 2), 0.3, float),
        ([1, 2, 3], (2, 100), 0, np.float16),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_plain_numpy(rng, compiled, loss, alpha, shape, rho, dtype, weighted):
    draws = dirichlet_chains(rng, np.array(alpha, float), shape, rho).astype(dtype)
    options = {"weights": rng.uniform(0.7, 1.3, shape[:2]) if weighted else None}

    def results():
        return mb.estimate(draws, loss=loss, **options), mb.moments(draws, **options)

    plain = results()
    compiled()
    for ours, theirs in zip(results(), plain, strict=True):
        xr.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=0)


@pytest.mark.parametrize("value", [np.nan, np.inf, -0.1, 0.999])
def test_fused_checks_name_the_same_draw(shares, compiled, monkeypatch, value):
    shares[2, 17, 1, 0] = value
    monkeypatch.setattr(parallel, "BLOCK_VALUES", 1)
    compiled()
    with pytest.raises(mb.InputError, match="chain 2, draw 17, lake=Hancock"):
        mb.estimate(shares)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("categories", [3, 6])
def test_every_verb_agrees_with_plain_numpy(rng, compiled, loss, weighted, categories):
    draws = dirichlet_chains(rng, np.linspace(0.1, 3, categories), (2, 301, 3), 0.3)
    draws[0, 5, 0] = np.eye(categories)[0]
    options = {"loss": loss, "weights": rng.uniform(0.7, 1.3, (2, 301)) if weighted else None}

    def results():
        return (
            mb.compare(draws, estimators={"flat": np.ones(categories) / categories}, **options),
            mb.summary(draws, round_to="none", **options).to_xarray(),
            mb.credible_region(draws, **options),
            mb.estimate_collapsed({"alpha": 30 * draws}, "alpha", **options),
        )

    plain = results()
    compiled()
    for ours, theirs in zip(results(), plain, strict=True):
        xr.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-15)


def test_threads_and_strides_change_nothing(rng, compiled, monkeypatch):
    draws = rng.dirichlet([1, 2, 3], size=(2, 200, 7, 5))
    monkeypatch.setattr(parallel, "BLOCK_VALUES", 4000)
    compiled()
    monkeypatch.setenv("MCBHATTA_NUM_THREADS", "1")
    expected = mb.estimate(draws)
    monkeypatch.setenv("MCBHATTA_NUM_THREADS", "5")
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(mb.estimate, [draws, np.asfortranarray(draws), draws.copy()]):
            xr.testing.assert_identical(result, expected)
    monkeypatch.setenv("MCBHATTA_NUM_THREADS", "0")
    with pytest.raises(mb.InputError, match="positive integer"):
        mb.estimate(draws)


LARGE = """
import numpy as np, mcbhatta as mb
draws = np.random.default_rng(0).dirichlet([1, 2, 3], size=(4, 1000, 200))
def total(_=None):
    return float(mb.estimate(draws).estimate.sum())
"""


@pytest.mark.slow
def test_small_input_imports_nothing_heavy():
    heavy = python(
        "-c",
        "import sys, numpy as np, mcbhatta as mb\n"
        "mb.estimate(np.random.default_rng(0).dirichlet([1, 2, 3, 4], size=(4, 1000)))\n"
        "print(sorted({'numba', 'pymc', 'arviz', 'matplotlib'} & set(sys.modules)))",
    )
    assert heavy.strip() == "[]"


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_survives_a_fork():
    forked = (
        "import multiprocessing\nbefore = total()\n"
        "with multiprocessing.get_context('fork').Pool(2) as pool:\n"
        "    print(set(pool.map(total, [0, 1])) == {before} == {total()})"
    )
    assert python("-c", LARGE + forked, timeout=300).strip() == "True"


@pytest.mark.slow
@pytest.mark.parametrize("user_cache", [True, False])
def test_read_only_install(tmp_path, user_cache):
    package = shutil.copytree(
        ROOT / "mcbhatta", tmp_path / "mcbhatta", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the folder's place stops even root from writing there.
    (package / "core" / "execution" / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if user_cache else home.touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    report = "print(mb.__file__); print(*mb.estimate(draws, loss='1-B').estimate.values[7])"
    place, numbers = python("-c", LARGE + report, cwd=tmp_path, env=environment).splitlines()
    assert place == str(package / "__init__.py")
    roots = np.sqrt(np.random.default_rng(0).dirichlet([1, 2, 3], size=(4, 1000, 200)))[:, :, 7]
    expected = roots.mean((0, 1)) ** 2
    np.testing.assert_allclose(np.array(numbers.split(), float), expected / expected.sum(), 1e-12)
    assert any(tmp_path.rglob("*.nbc")) == user_cache


@pytest.mark.parametrize("ci_prob", [0.2, 0.89, 0.95, 0.9999])
@pytest.mark.parametrize("length", [4000, 4001, 9000])
def test_intervals_from_the_tails_alone_are_numpys(rng, compiled, ci_prob, length):
    series = rng.uniform(0.3, 0.7, (length, 24))
    series[:, 0] = np.sort(series[:, 0])
    series[:, 1] = series[:, 1].round(1)
    series[rng.random(length) < 0.5, 2] = 0
    series[:, 3] = 0.5
    # Thinned draws that put the cuts too far out, on one side or both, and too far in.
    series[::16, 4] -= 0.3
    series[::16, 5] += 0.3
    series[::16, 6] = 0.5 + series[::16, 6] / 100
    series[::16, 7] = 2 * series[::16, 7] - 0.5
    draws = np.stack([series, 1 - series], -1)
    compiled()
    table = mb.summary(draws[None], ci_prob=ci_prob, round_to="none")
    expected = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
    np.testing.assert_allclose(table.filter(like="ci_").T, expected.reshape(2, -1), rtol=1e-12)
