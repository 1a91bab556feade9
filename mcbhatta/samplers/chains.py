"""Running independent chains on threads, with a progress bar and a prompt Ctrl-C.

Compiled code cannot be interrupted. So a chain is a Python generator that enters it only for a
short *stretch* of sweeps, and yields in between.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np

from mcbhatta._progress import progress

# One call into compiled code does about this much work, of the order of a tenth of a second. Each
# sampler makes its own rough count of the work of a sweep.
_WORK_PER_CALL = 400_000

# The main thread wakes this often, to move the progress bar and to notice Ctrl-C.
_SECONDS_BETWEEN_REPORTS = 0.1

Chain = Callable[[int, np.random.Generator], Iterator[float]]
"""Given a chain's index and generator, runs it, and yields the share done after each stretch."""


def stretches(sweeps: int, work_per_sweep: float) -> Iterator[int]:
    """Yield numbers of sweeps that add up to `sweeps`, each short enough for one call."""
    longest = max(1, int(_WORK_PER_CALL // work_per_sweep))
    for start in range(0, sweeps, longest):
        yield min(longest, sweeps - start)


def run_chains(
    chain: Chain, chains: int, rng: np.random.Generator, threads: int, skipped: int = 0
) -> float:
    """Run `chain` for each index below `chains`, and return the seconds that this took.

    Each chain has a random generator of its own, so `threads` changes no draw. The first `skipped`
    generators are passed over, so that chains which are added under the same seed are new.
    """
    shares_done = np.zeros(chains)
    stop = threading.Event()
    start_time = time.perf_counter()

    def run_until_stopped(index: int, seed: int) -> None:
        if stop.is_set():
            return
        for share in chain(index, np.random.default_rng(seed)):
            shares_done[index] = share
            if stop.is_set():
                return

    seeds = rng.integers(2**63, size=skipped + chains)[skipped:]
    with progress("Sampling") as report, ThreadPoolExecutor(threads) as pool:
        try:
            pending = {
                pool.submit(run_until_stopped, index, seed) for index, seed in enumerate(seeds)
            }
            while pending:
                finished, pending = wait(
                    pending, timeout=_SECONDS_BETWEEN_REPORTS, return_when=FIRST_EXCEPTION
                )
                for future in finished:
                    future.result()  # Raises the chain's error, if it had one.
                report(shares_done.sum(), chains)
        finally:
            # Leaving the pool waits for its threads, so after an error they must be told to stop.
            stop.set()
    return time.perf_counter() - start_time
