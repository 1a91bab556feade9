"""Do the 95% error bars cover? Run ``python -m benchmarks.calibration``."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import mcbhatta as mb
from benchmarks import cases
from benchmarks.report import print_table

LOSSES = ("1-B^2", "1-B")
QUANTITIES = ("estimate 1-B^2", "estimate 1-B", "risk 1-B^2", "risk 1-B", "sqrt_p", "sqrt_pp")


class Outcome(NamedTuple):
    """Both are ``(replication, entry)``."""

    covered: np.ndarray
    reliable: np.ndarray

    @property
    def misleading(self) -> np.ndarray:
        """For each entry, how often it was marked reliable and yet outside its bar."""
        return (self.reliable & ~self.covered).mean(0)

    @property
    def misses_if_reliable(self) -> float:
        """For the worst entry that is marked reliable in at least one run in fifty."""
        marked = self.reliable.mean(0)
        return float((self.misleading / np.maximum(marked, 1e-9) * (marked >= 0.02)).max())


def _truth(case: cases.Case, loss: str) -> tuple[np.ndarray, float]:
    if loss == "1-B":
        length = np.linalg.norm(case.sqrt_p)
        return (case.sqrt_p / length) ** 2, 1 - length
    values, vectors = np.linalg.eigh(case.sqrt_pp)
    return vectors[:, -1] ** 2, 1 - values[-1]


def _checks(case: cases.Case, draws: np.ndarray, options: dict) -> Iterator[tuple]:
    for loss in LOSSES:
        function = mb.estimate_collapsed if case.collapsed else mb.estimate
        result = function(draws, "p", loss=loss, **options)
        point, risk = _truth(case, loss)
        yield f"estimate {loss}", result.estimate - point, result.mcse, result.reliable
        yield f"risk {loss}", result.risk - risk, result.risk_mcse, result.risk_reliable
    if not case.collapsed:
        result = mb.moments(draws, **options)
        for name in "sqrt_p", "sqrt_pp":
            error = result[name] - getattr(case, name)
            yield name, error, result[f"{name}_mcse"], result[f"{name}_reliable"]


def study(case: cases.Case, replications: int, seed: int = 0) -> dict[str, Outcome]:
    parts = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.ReliabilityWarning)
        for draws, options in case.runs(np.random.default_rng(seed), replications):
            for name, error, mcse, reliable in _checks(case, draws, options):
                both = np.stack([abs(error) <= 1.96 * mcse, reliable])
                parts[name].append(both.reshape(2, draws.shape[2], -1))
    return {name: Outcome(*np.concatenate(part, axis=1)) for name, part in parts.items()}


def _percent(share: float) -> str:
    return f"{100 * share:.1f}"


def _regular_row(case: cases.Case, replications: int, seed: int) -> list[str]:
    outcomes = study(case, replications, seed)
    flagged = {name: 1 - outcome.reliable.mean() for name, outcome in outcomes.items()}
    return [
        case.name,
        *(
            _percent(outcomes[name].covered.mean()) if name in outcomes else ""
            for name in QUANTITIES
        ),
        _percent(max(share for name, share in flagged.items() if name.startswith("estimate"))),
        _percent(max(share for name, share in flagged.items() if not name.startswith("estimate"))),
    ]


def _hard_row(case: cases.Case, replications: int, seed: int) -> list[str]:
    outcomes = study(case, replications, seed)
    estimates = [outcomes[f"estimate {loss}"] for loss in LOSSES]
    return [
        case.name,
        _percent(min(outcome.covered.mean(0).min() for outcome in estimates)),
        _percent(max(1 - outcome.reliable.mean(0).min() for outcome in estimates)),
        _percent(max(outcome.misses_if_reliable for outcome in estimates)),
        *(_percent(outcomes[name].misleading.max()) for name in QUANTITIES),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--only", choices=["regular", "nuts", "hard"])
    arguments = parser.parse_args()
    regular_header = ["Case; chains×draws", *QUANTITIES, "estimates flagged", "others flagged"]
    hard_header = ["Case; chains×draws", "covered", "flagged", "missed if reliable", *QUANTITIES]
    for name, chosen, header, row in (
        ("regular", cases.regular_cases, regular_header, _regular_row),
        ("nuts", cases.nuts_cases, regular_header, _regular_row),
        ("hard", cases.hard_cases, hard_header, _hard_row),
    ):
        if arguments.only in (None, name):
            print_table(
                header,
                (row(case, arguments.replications, seed) for seed, case in enumerate(chosen())),
            )


if __name__ == "__main__":
    main()
