"""Independent chains on threads, with a progress bar and a prompt Ctrl-C."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np

from mcbhatta._progress import progress

# One call into compiled code does about this much work, a tenth of a second.
_WORK_A_CALL = 400_000

Chain = Callable[[int, np.random.Generator], Iterator[float]]
"""Runs the chain of this number, and yields the share that is done after each short stretch."""


def stretches(sweeps: int, work_a_sweep: float) -> Iterator[int]:
    """Numbers of sweeps that add up to `sweeps`, each short enough for one call."""
    most = max(1, int(_WORK_A_CALL // work_a_sweep))
    return (min(most, sweeps - done) for done in range(0, sweeps, most))


def run_chains(
    chain: Chain, chains: int, rng: np.random.Generator, threads: int, skipped: int = 0
) -> float:
    """Returns the seconds. Each chain has its own generator, so `threads` changes no draw.

    The first `skipped` generators are passed over, so that chains added under one seed are new.
    """
    done, stop, started = np.zeros(chains), threading.Event(), time.perf_counter()

    def run(index: int, seed: int) -> None:
        if stop.is_set():
            return
        for share in chain(index, np.random.default_rng(seed)):
            done[index] = share
            if stop.is_set():
                return

    seeds = rng.integers(2**63, size=skipped + chains)[skipped:]
    with progress("Sampling") as report, ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(run, *item) for item in enumerate(seeds)}
            while pending:
                finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report(done.sum(), chains)
        finally:
            stop.set()
    return time.perf_counter() - started
