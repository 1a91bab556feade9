"""Routes to expected values that share no code with the package."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

ROOT = Path(__file__).parent.parent
OLD_ARVIZ = az.__version__.startswith("0.")
allow_unreliable = pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")


def native_trace(**groups):
    """An InferenceData or a DataTree, whichever the installed ArviZ uses."""
    return az.InferenceData(**groups) if OLD_ARVIZ else xr.DataTree.from_dict(groups)


def arviz_stat(function, series, method):
    """For a (chain, draw) array."""
    return float(function(xr.Dataset({"x": (("chain", "draw"), series)}), method=method)["x"])


def expected_loss(draws, point, loss, weights=None):
    overlap = np.sqrt(draws.reshape(-1, draws.shape[-1]) * point).sum(1)
    return 1 - np.average(overlap**2 if loss == "1-B^2" else overlap, weights=weights)


def minimiser(draws, loss, weights=None):
    """Direct numerical minimisation over the simplex."""

    def point(x):
        return x**2 / (x @ x)

    start = np.sqrt(draws.reshape(-1, draws.shape[-1]).mean(0))
    found = minimize(
        lambda x: expected_loss(draws, point(x), loss, weights),
        start,
        method="BFGS",
        jac="3-point",
        tol=1e-12,
    )
    return point(found.x), found.fun


def python(*arguments, **options):
    """Run a new interpreter, which must succeed, and return its output."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def dirichlet_with_gradients(rng, alpha, shape=(4, 1000)):
    """Exact draws, with their log ratios to the last category and the gradient in those."""
    import mcbhatta as mb

    alpha = np.asarray(alpha, float)
    p = rng.gamma(alpha, size=(*shape, *alpha.shape))
    p /= p.sum(-1, keepdims=True)
    position = np.log(p[..., :-1] / p[..., -1:])
    gradient = (alpha - alpha.sum(-1, keepdims=True) * p)[..., :-1]
    return with_one_mode(mb.add_gradients({"p": p}, position=position, gradient=gradient))


def with_one_mode(trace):
    """Mark the gradients of a log-concave density as a search of its model would."""
    trace["gradients"]["single_mode"].values[...] = 1
    return trace


def pooled_groups(rng, rows, prior):
    """The groups of a trace of one vector that all rows of counts share, with its log terms."""
    p = rng.dirichlet(rows.sum(0) + prior, (4, 1000))
    draws = {"chain": range(4), "draw": range(1000)}
    foods = {"food": list("abcd")[: rows.shape[1]]}
    sites = {"site": [f"site {chr(ord('a') + i)}" for i in range(len(rows))]}
    log_likelihood = np.log(p) @ rows.T
    return {
        "posterior": xr.Dataset({"p": ((*draws, "food"), p)}, draws | foods),
        "log_prior": xr.Dataset({"p": (tuple(draws), prior * np.log(p).sum(-1))}, draws),
        "log_likelihood": xr.Dataset({"eaten": ((*draws, "site"), log_likelihood)}, draws | sites),
    }
