"""Where does the Bayes estimate differ from the mean? Prints the table in docs/gallery.md."""

import alligators
import alligators_softmax
import mixture_weights
import rat_tumours
import santa_clara
import two_photon
import xarray as xr

import mcbhatta as mb


def classical_row(name: str, trace: object) -> str:
    mean = mb.compare(trace, "p", estimators=["1-B^2", "mean"])
    best, mean = mean.sel(estimator="1-B^2"), mean.sel(estimator="mean")
    shift = (best["estimate"] / mean["estimate"] - 1).values.ravel()
    regret, error = (
        100 * mean[key].values.ravel() for key in ("relative_regret", "relative_regret_mcse")
    )
    worst = regret.argmax()
    # Every vector must be within 1%, by its 95% error bar.
    answer = "borderline"
    if (regret - 1.96 * error > 1).any():
        answer = "not good enough"
    elif (regret + 1.96 * error < 1).all():
        answer = "good enough"
    return (
        f"| {name} | {100 * shift[abs(shift).argmax()]:+.0f}% | {regret.min():.2f}% "
        f"| {regret[worst]:.2f}% ± {error[worst]:.2f}% | {answer} |"
    )


def quantum_row(name: str, result: xr.Dataset) -> str:
    regret, error = (
        100 * float(result[key] / result["risk"]) for key in ("mean_regret", "mean_regret_mcse")
    )
    answer = "good enough" if regret < 1 else "not good enough"
    return f"| {name} | | {regret:.2f}% | {regret:.2f}% ± {error:.2f}% | {answer} |"


def table(**options: object) -> str:
    rows = [
        "| Model | Largest shift from the mean | Mean's least regret | Mean's worst regret | The "
        "mean is |",
        "|---|---|---|---|---|",
    ]
    for model in alligators, alligators_softmax, rat_tumours, santa_clara, mixture_weights:
        rows.append(classical_row(f"`{model.__name__}.py`", model.sample(**options)))
    rows.append(quantum_row("`two_photon.py`", two_photon.fit(**options).result))
    return "\n".join(rows)


if __name__ == "__main__":
    print(table(draws=2000, progressbar=False))
