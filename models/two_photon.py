"""Two-photon tomography, from counts to a state and its fidelity with a Bell state.

Data: James, Kwiat, Munro and White (2001), Phys. Rev. A 64, 052312.
Pass a file name to save a picture of the state.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import mcbhatta as mb

DATA = Path(__file__).parent / "data" / "two_photon.csv"
TARGET = "HH+VV"


def fit(**options: Any) -> Any:
    # No state explains these counts with shot noise alone, so the likelihood allows for drift.
    return mb.quantum.fit(DATA, target=TARGET, random_seed=1, **{"overdispersed": True} | options)


def describe(result: Any, name: str) -> str:
    lower, upper = float(result[f"{name}_lower"]), float(result[f"{name}_upper"])
    return f"{name} {float(result[name]):.3f}, 95% interval [{lower:.3f}, {upper:.3f}]"


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=mb.ModelWarning):
        naive = fit(overdispersed=False).result
    print(f"With shot noise alone: {describe(naive, 'fidelity')}")
    print(naive.attrs["model_warning"], end="\n\n")

    result, trace = fit()
    print(f"With a drift of {float(trace.posterior['drift'].mean()):.3f}:")
    for name in "fidelity", "purity", "concurrence":
        print(f"  {describe(result, name)}")
    print(result.attrs["concurrence_note"])
    bound, entangled = float(result["fidelity_bound"]), bool(result["entangled"])
    print(f"With no prior the fidelity is at least {bound:.3f}. Entangled: {entangled}")
    print(np.array2string(result["estimate"].values, precision=3, suppress_small=True))
    print(f"Largest MC error of an entry: {float(result['mcse'].max()):.2g}")
    print(f"Risk (1-F): {float(result['risk']):.3g}, MC error {float(result['risk_mcse']):.2g}")
    print(f"No state does better on these draws by more than {float(result['gap']):.1g}")
    regret, error = (
        float(result[key] / result["risk"]) for key in ("mean_regret", "mean_regret_mcse")
    )
    print(f"The mean state would add {regret:.1%} ± {error:.1%} to the risk")
    if len(sys.argv) > 1:
        mb.plots.state(result)[0].figure.savefig(sys.argv[1], dpi=110)
