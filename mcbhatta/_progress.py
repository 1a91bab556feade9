"""A progress bar on standard error, for a terminal or a notebook, once work has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec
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


def _console() -> Any:
    """Standard error, or None if nobody is watching it."""
    from rich.console import Console

    console = Console(stderr=True)
    # In a notebook without ipywidgets, rich would print a warning in place of each bar.
    shows = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
    return console if shows else None


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """For work that is known to be long, and cannot tell how far it is."""
    console = _console() if _shown.get() else None
    with console.status(description) if console else nullcontext():
        yield


@contextmanager
def progress(description: str, enabled: bool = True) -> Iterator[Callable[[float, float], None]]:
    """Yields ``report(done, total)``."""
    started, enabled = time.monotonic(), enabled and _shown.get()
    bar: Any = None
    with ExitStack() as stack:

        def report(done: float, total: float) -> None:
            nonlocal bar, enabled
            if not enabled or time.monotonic() - started < QUIET_SECONDS:
                return
            if bar is None:
                from rich.progress import Progress

                if (console := _console()) is None:
                    enabled = False
                    return
                bar = Progress(console=console, redirect_stdout=False, transient=True)
                stack.enter_context(bar).add_task(description)
            bar.update(bar.task_ids[0], completed=done, total=total)

        yield report
