"""Chains of the direct sampler, on threads."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcbhatta._progress import progress
from mcbhatta.core.kernels import compiled
from mcbhatta.direct import kernels

# Greedy sweeps understate the spread, and many of them would pull every chain into one mode.
_GREEDY_SWEEPS, _GREEDY_SWEEPS_IF_TRUSTING = 30, 5
# One call into compiled code does about this much work, a tenth of a second, so Ctrl-C is prompt.
_WORK_A_CALL = 400_000
# Small tables are swept several times for each draw, which costs little beside the call itself.
_WORK_A_DRAW, _MOST_SWEEPS = 4000, 4
_ROW, _MATRIX = "float64 1 C", "float64 2 C"


class Hierarchy(NamedTuple):
    counts: np.ndarray
    """``(group, category)``."""
    prior: np.ndarray
    kappa_prior: tuple[float, float]
    member: np.ndarray | None = None
    """Each group's class, from zero."""
    class_log_sd: float = 1.0

    @property
    def classes(self) -> int:
        return 0 if self.member is None else int(self.member.max()) + 1


class Samples(NamedTuple):
    """The arrays start with ``(chain, draw)``. Without classes, the last three mean nothing."""

    mu: np.ndarray
    kappa: np.ndarray
    mu_parent: np.ndarray
    kappa_within: np.ndarray
    kappa_between: np.ndarray
    seconds: float


class _Chain:
    def __init__(
        self, model: Hierarchy, counts: np.ndarray, rng: np.random.Generator, trusting: bool
    ) -> None:
        """Where counts conflict with the prior, there can be two modes: a low κ with μ near its
        prior, and a high κ with μ near the counts. A `trusting` chain starts toward the second, so
        that R-hat can show the conflict.
        """
        classes = model.classes
        sizes = [] if model.member is None else np.bincount(model.member).tolist()
        first_rows = np.cumsum([0, *sizes], dtype=np.int64)
        centre, log_sd = np.log(model.kappa_prior[0]), model.kappa_prior[1]
        self.log_kappas = centre + min(log_sd, 1) * rng.uniform(-1, 1, classes + 2)
        evidence = counts if trusting else np.log1p(counts)
        levels = [evidence[a:b].sum(0) for a, b in pairwise(first_rows)]
        start = model.prior + np.array(
            [*levels, (np.log1p(counts) if classes else evidence).sum(0)]
        )
        if trusting:
            rise = np.log1p(counts.sum() / len(counts)) - centre
            self.log_kappas[: max(classes, 1)] += np.clip(rise, 0, 7 * log_sd)
        self.logs = np.log(start / start.sum(1, keepdims=True)) + self.log_kappas[:-1, None]
        # Room for the table counts of the top level too, which are never above the counts.
        room = np.minimum(counts, kernels.FACTORS + 1).sum() + (kernels.FACTORS + 1) * len(counts)
        starts = np.zeros((classes + 1, len(model.prior) + 2), np.int64)
        self.arguments = (
            rng,
            counts,
            counts.sum(1),
            first_rows,
            model.prior,
            starts,
            np.empty((int(room) * (2 if classes else 1), 3)),
            self.logs,
            np.zeros_like(self.logs),
            self.log_kappas,
            centre,
            log_sd**-2,
            model.class_log_sd**-2,
        )
        self.sweep = _compiled_sweep()
        self.sweep(*self.arguments, 0, False)
        self.work = self.logs.size + int(starts.max()) + len(counts)
        if classes:
            self.work += int(np.count_nonzero(counts))

    def advance(self, sweeps: int, stop: threading.Event, greedy: bool = False) -> None:
        while sweeps and not stop.is_set():
            now = min(sweeps, max(1, _WORK_A_CALL // self.work))
            self.sweep(*self.arguments, now, greedy)
            sweeps -= now


def _compiled_sweep() -> Callable[..., None]:
    table = (_MATRIX, _ROW, "int64 1 C", _ROW, "int64 2 C", _MATRIX)
    state, priors = (_MATRIX, _MATRIX, _ROW), ("float64",) * 3
    return compiled(kernels.sweep, "generator", *table, *state, *priors, "int64", "boolean")


def sample(
    model: Hierarchy,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    tune: int,
    threads: int,
    dtype: type = np.float64,
) -> Samples:
    """Each chain has a generator of its own, so the draws do not depend on `threads`."""
    order = slice(None) if model.member is None else np.argsort(model.member, kind="stable")
    counts = np.ascontiguousarray(model.counts[order], dtype=float)
    shares: np.ndarray = np.empty((chains, draws, model.classes + 1, counts.shape[1]), dtype)
    kappas = np.empty((chains, draws, model.classes + 2))
    done, stop = np.zeros(chains), threading.Event()
    # Here, where Ctrl-C can interrupt the compiler.
    _compiled_sweep()
    started = time.perf_counter()

    def run(index: int, generator: np.random.Generator) -> None:
        trusting = index % 2 == 1
        chain = _Chain(model, counts, generator, trusting)
        chain.advance(_GREEDY_SWEEPS_IF_TRUSTING if trusting else _GREEDY_SWEEPS, stop, greedy=True)
        sweeps = max(1, min(_WORK_A_DRAW // chain.work, _MOST_SWEEPS))
        for first in range(0, tune, 10):
            chain.advance(sweeps * min(10, tune - first), stop)
            if stop.is_set():
                return
            done[index] = first
        for draw in range(draws):
            chain.advance(sweeps, stop)
            if stop.is_set():
                return
            np.exp(chain.logs - chain.log_kappas[:-1, None], out=shares[index, draw])
            kappas[index, draw] = chain.log_kappas
            done[index] = tune + draw + 1

    total = tune + draws
    generators = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=chains)]
    with progress("Sampling") as report, ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(run, *item) for item in enumerate(generators)}
            while pending:
                finished, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report(done.sum(), chains * total)
        finally:
            stop.set()
    # The levels are each class, then the top one; after their κ comes the classes' common κ.
    classes, kappas = model.classes, np.exp(kappas)
    top, common = kappas[..., classes], kappas[..., classes + 1]
    return Samples(
        mu=shares[:, :, classes],
        kappa=common if classes else top,
        mu_parent=shares[:, :, :classes],
        kappa_within=kappas[..., :classes],
        kappa_between=top,
        seconds=time.perf_counter() - started,
    )
