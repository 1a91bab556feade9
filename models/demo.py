"""``make demo``: from a plain PyMC model to the estimate, and smaller errors from its gradients.

Data: Agresti (2002), Categorical Data Analysis, 2nd ed., Table 7.1.
"""

import textwrap
import warnings

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import mcbhatta as mb

FOODS = ["fish", "invert", "reptile", "bird", "other"]
COUNTS = np.array([[7, 0, 1, 3, 5], [17, 1, 0, 1, 3]])


def say(text: str) -> None:
    print(f"\n{textwrap.fill(text, 88)}\n")


def main() -> None:
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
    say("What do large alligators eat in two lakes? Compiling a PyMC model, for up to a minute.")
    with pm.Model(coords={"lake": ["Hancock", "George"], "food": FOODS}) as model:
        p = pm.Dirichlet("p", np.full(5, 0.5), dims=("lake", "food"))
        pm.Multinomial("eaten", COUNTS.sum(1), p, observed=COUNTS)
    # pm.sample would do too. nutpie compiles faster on PyMC 5.
    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(compiled, chains=4, target_accept=0.95, seed=1, progress_bar=False)
    plain = mb.summary(trace, "p")
    print(plain.assign(count=COUNTS.ravel())[["count", *plain.columns[:5]]].to_string())
    say(mb.compare(trace, "p").attrs["verdict"])

    print("The model's gradients now make the Monte Carlo errors (mcse) smaller.")
    print("They are compiled first, which can take another minute.\n")
    result = mb.estimate(mb.add_gradients(trace, model), "p")
    exact = mb.exact.dirichlet(COUNTS + 0.5)
    columns = {
        "exact": exact["estimate"].values.ravel(),
        "estimate": result["estimate"].values.ravel(),
        "mcse": result["mcse"].values.ravel(),
        "mcse before": plain["mcse"],
        "gain": result["gain"].values.ravel().round().astype(int),
    }
    print(pd.DataFrame(columns).to_string(float_format="{:.6f}".format))
    say(
        f"Without gradients, such errors would take about {result['gain'].median():,.0f} times as "
        f"many draws. {mb.validate(result, exact).attrs['verdict']}"
    )


if __name__ == "__main__":
    main()
