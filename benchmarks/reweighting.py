"""Do the flags hold under reweighting? Run ``python -m benchmarks.reweighting``."""

import argparse

import numpy as np

from benchmarks import cases
from benchmarks.calibration import study
from benchmarks.report import print_table

COUNTS = np.array([7, 0, 1, 3, 5])
PRIORS = [(1, prior) for prior in (0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.7, 1.5, 2)] + [
    (0.5, 1),
    (0.5, 2),
]
# An entry that is reliable less often than this is not judged.
_RARELY = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    replications = parser.parse_args().replications
    rows = []
    for sampled, wanted in PRIORS:
        case = cases.weighted("", COUNTS + wanted, COUNTS + sampled)
        outcomes = study(case, replications)
        both = [outcomes[f"estimate {loss}"] for loss in ("1-B^2", "1-B")]
        marked = np.concatenate([own.reliable.mean(0) for own in both])
        misleading = np.concatenate([own.misleading for own in both])
        judged = marked >= _RARELY
        worst = f"{100 * (misleading[judged] / marked[judged]).max():.0f}" if judged.any() else ""
        rows.append([f"{sampled:g}", f"{wanted:g}", f"{100 * marked[1]:.0f}", worst])
    print_table(["Sampled under", "Reweighted to", "Reliable", "Misses, if reliable"], rows)


if __name__ == "__main__":
    main()
