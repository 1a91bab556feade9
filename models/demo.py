"""``make demo``: the alligator model, then a sampled Dirichlet beside its exact answer."""

from pathlib import Path

import pandas as pd

import mcbhatta as mb

DATA = Path(__file__).parent / "data" / "alligators.csv"


def main() -> None:
    counts = mb.read_counts(DATA).rename(category="food")
    print("Loading PyMC and compiling the hierarchical model; up to a minute the first time.")
    result, trace = mb.fit(counts, "hierarchical", random_seed=1)
    mean = trace.posterior["p"].mean(["chain", "draw"]).to_pandas()
    shown = result["estimate"].to_pandas().map("{:.3f}".format) + mean.map(" ({:.3f})".format)
    print("\nWhat alligators eat: the optimal estimate under the loss 1-B^2 (and the mean)\n")
    print(shown.to_string())
    print(f"\nThe largest Monte Carlo error is {float(result['mcse'].max()):.4f}.")
    print(mb.compare(trace, "p").attrs["verdict"], end="\n\n")

    one_group = counts.sel(group="Hancock / large")
    print("Compiling a second model, to check the sampler against an exact answer.")
    sampled, _ = mb.fit(one_group, "dirichlet", random_seed=1)
    exact = mb.exact.dirichlet(one_group + 0.5)
    check = mb.validate(sampled, exact)
    columns = {
        "sampled": sampled["estimate"],
        "MC error": sampled["mcse"],
        "exact": exact["estimate"],
        "z": check["z"],
    }
    table = pd.DataFrame({name: array.to_series() for name, array in columns.items()})
    print("\nLarge alligators of Lake Hancock alone, where the answer is known exactly\n")
    print(table.round(4).round({"z": 1}).to_string())
    print(f"\n{check.attrs['verdict']}")


if __name__ == "__main__":
    main()
