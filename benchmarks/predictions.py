"""Predictions: their speed and memory against NumPy, and the error bars of new groups.

``python -m benchmarks predict predict-large`` measures the first two, and
``python -m benchmarks.predictions`` the last. Times are CPU times.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import expit, log_softmax, softmax

import mcbhatta as mb
from benchmarks.report import print_table
from benchmarks.timing import Row, cpu_seconds, described, measured, peak_bytes

RUN = (4, 1000)
COVARIATES = 4
CATEGORIES = 5
FITTED_ROWS = 300


def softmax_fit(rng: np.random.Generator) -> tuple[xr.DataTree, pm.Model]:
    """Return a softmax regression, and made-up draws with the log density that is checked."""
    design = rng.normal(size=(FITTED_ROWS, COVARIATES))
    chosen = rng.integers(CATEGORIES, size=FITTED_ROWS)
    with pm.Model() as model:
        covariates = pm.Data("X", design, dims=("row", "covariate"))
        scores = covariates @ pm.Normal("slopes", shape=(COVARIATES, CATEGORIES))
        pm.Categorical("y", logit_p=scores, observed=chosen, dims="row")
    slopes = rng.normal(0, 0.1, (*RUN, COVARIATES, CATEGORIES))
    log_likelihood = log_softmax(design @ slopes, -1)[..., range(FITTED_ROWS), chosen].sum(-1)
    log_density = log_likelihood - (slopes**2).sum((2, 3)) / 2
    groups = {
        "posterior": xr.Dataset({"slopes": (("chain", "draw", "i", "j"), slopes)}),
        "sample_stats": xr.Dataset({"lp": (("chain", "draw"), log_density)}),
    }
    return xr.DataTree.from_dict(groups), model


def speed() -> Iterator[Row]:
    """Yield the times of small predictions, and those of large ones as ratios to NumPy's."""
    rng = np.random.default_rng(1)
    trace, model = softmax_fit(rng)
    slopes = trace.posterior["slopes"].values

    def predict(rows: np.ndarray) -> Callable[[], object]:
        return lambda: mb.predict(trace, model, data={"X": rows})

    for call in "first", "second":
        seconds = cpu_seconds(predict(rng.normal(size=(24, COVARIATES))))
        yield measured(f"predict, 24 rows, {call} call", seconds, " s")

    rows = rng.normal(size=(50_000, COVARIATES))
    fewer_rows = rows[:5000]
    ours = cpu_seconds(predict(fewer_rows), repeats=2)
    by_numpy = cpu_seconds(lambda: softmax(fewer_rows @ slopes, -1), repeats=2)
    yield measured("predict, 5000 rows: of NumPy's time", ours / by_numpy, "")
    result_bytes = np.prod(RUN) * len(fewer_rows) * CATEGORIES * 8
    peak = peak_bytes(predict(fewer_rows))
    yield measured("predict, 5000 rows: peak, of the result", peak / result_bytes, "")
    seconds_for_all_rows = cpu_seconds(predict(rows), repeats=2)
    yield measured("predict, 50,000 rows: of that time", seconds_for_all_rows / ours, "")


def large() -> Iterator[Row]:
    """Yield the time and the memory of averaging a lazy prediction over a million rows."""
    rng = np.random.default_rng(1)
    trace, model = softmax_fit(rng)
    rows = rng.normal(size=(1_000_000, COVARIATES))
    sizes = rng.integers(1, 100, len(rows))
    # The work is the same for every draw, so a twentieth of them is enough.
    trace = trace.isel(draw=slice(50)).chunk({"draw": 100})
    slopes = trace.posterior["slopes"].values.reshape(-1, COVARIATES, CATEGORIES)
    averages = {}

    def lazily() -> None:
        predicted = mb.predict(trace, model, data={"X": rows})
        averages["ours"] = mb.aggregate(predicted, over="row", sizes=sizes).posterior["p"].values

    def by_loop() -> None:
        averages["loop"] = [sizes @ softmax(rows @ draw, -1) / sizes.sum() for draw in slopes]

    seconds = cpu_seconds(lazily)
    ratio = seconds / cpu_seconds(by_loop)
    np.testing.assert_allclose(averages["ours"].reshape(-1, CATEGORIES), averages["loop"])
    yield described(
        "predict and aggregate, a million rows",
        f"{seconds / len(slopes):.2g} s a draw, {ratio:.2g} of a NumPy loop's time, "
        f"peak {peak_bytes(lazily) / 1e9:.2g} GB",
    )


# New groups. The posterior is normal on the unconstrained space, so quadrature gives the truth.

FITTED_GROUPS = 15
CENTRE = (-1.5, 0.3)
LOG_SCALE = (-0.5, 0.3)


def hierarchy() -> pm.Model:
    """Return a random-intercept logit."""
    with pm.Model(coords={"group": range(FITTED_GROUPS)}) as model:
        effects = pm.Normal("centre") + pm.HalfNormal("scale") * pm.Normal("offset", dims="group")
        pm.Binomial("y", 10, logit_p=effects, observed=[2] * FITTED_GROUPS, dims="group")
    return model


def hierarchy_trace(rng: np.random.Generator) -> xr.DataTree:
    """Return independent draws of the hierarchy's parameters, with their gradients."""
    standard = rng.normal(size=(*RUN, FITTED_GROUPS + 2))
    posterior = {
        "centre": CENTRE[0] + CENTRE[1] * standard[..., 0],
        "scale": np.exp(LOG_SCALE[0] + LOG_SCALE[1] * standard[..., 1]),
        "offset": standard[..., 2:],
    }
    return mb.add_gradients(posterior, position=standard, gradient=-standard)


def exact_estimate() -> float:
    """Return the estimate under 1−B of a new group's chance."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    scales = np.exp(LOG_SCALE[0] + LOG_SCALE[1] * nodes)
    chances = expit(CENTRE[0] + np.outer(np.hypot(CENTRE[1], scales), nodes))
    roots = np.sqrt([chances, 1 - chances]) @ weights @ weights
    return float(roots[0] ** 2 / (roots**2).sum())


def new_group_row(count: int, runs: int) -> list[str]:
    """Return the coverage and the gains for this many new groups in one prediction."""
    rng = np.random.default_rng(count)
    model = hierarchy()
    labels = [f"new {i}" for i in range(count)]
    results = []
    gains_without_noise = []
    for _ in range(runs):
        trace = hierarchy_trace(rng)
        predicted = mb.predict(trace, model, coords={"group": labels})
        options = {"loss": "1-B", "coords": {"group": labels[:10]}}
        results.append(mb.estimate(predicted, **options))
        predicted["gradients"] = trace["gradients"]
        gains_without_noise.append(mb.estimate(predicted, **options)["gain"])
    result = xr.concat(results, "run")
    errors = (result["estimate"] - exact_estimate()) / result["mcse"]
    return [
        str(count),
        str(errors.size),
        f"{float((abs(errors) < 1.96).mean()):.1%}",
        f"{float(result['gain'].median()):.0f}",
        f"{np.median(gains_without_noise):.0f}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(
        ["New groups", "Estimates", "Coverage", "Gain", "Gain without their noise's gradients"],
        (new_group_row(count, runs) for count, runs in [(1, 100), (10, 20), (200, 10), (1000, 5)]),
    )
