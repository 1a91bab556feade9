"""A progress bar on standard error, which appears only once the work has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 2.0
_shown = ContextVar("shown", default=True)


@contextmanager
def bars_shown(shown: bool) -> Iterator[None]:
    """With False, nothing inside shows a bar."""
    token = _shown.set(bool(shown) and _shown.get())
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def progress(description: str, enabled: bool = True) -> Iterator[Callable[[float, float], None]]:
    """Yields ``report(done, total)``."""
    started, enabled = time.monotonic(), enabled and _shown.get()
    bar: Any = None
    with ExitStack() as stack:

        def report(done: float, total: float) -> None:
            nonlocal bar
            if not enabled or time.monotonic() - started < QUIET_SECONDS:
                return
            if bar is None:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(
                    Progress(console=Console(stderr=True), redirect_stdout=False)
                )
                bar.add_task(description)
            bar.update(bar.task_ids[0], completed=done, total=total)

        yield report
