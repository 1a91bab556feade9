"""Progress bars on standard error, for a terminal or a notebook.

A bar appears only once the work has proved long, and only if somebody can see it. rich is imported
no sooner than that, so a quick call does not pay for it.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

# Work shows no bar for this long. With less, quick calls would flicker; with more, slow ones would
# seem to hang.
QUIET_SECONDS = 2.0

_bars_allowed = ContextVar("bars_allowed", default=True)


@contextmanager
def bars_shown(shown: bool) -> Iterator[None]:
    """Hide every bar within the context, unless `shown`. An inner context cannot undo that."""
    token = _bars_allowed.set(bool(shown) and _bars_allowed.get())
    try:
        yield
    finally:
        _bars_allowed.reset(token)


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """Show a spinner at once, for work that is known to be long and cannot tell how far it is."""
    console = _watched_console() if _bars_allowed.get() else None
    spinner = nullcontext() if console is None else console.status(description)
    with spinner:
        yield


@contextmanager
def progress(description: str, enabled: bool = True) -> Iterator[Callable[[float, float], None]]:
    """Yield a function ``report(done, total)``, which the work calls to move its bar."""
    with ExitStack() as cleanup:
        bar = _DelayedBar(description, cleanup, enabled=enabled and _bars_allowed.get())
        yield bar.report


class _DelayedBar:
    """A bar that opens at the first report after `QUIET_SECONDS`, and closes with `cleanup`."""

    def __init__(self, description: str, cleanup: ExitStack, *, enabled: bool) -> None:
        self._description = description
        self._cleanup = cleanup
        self._enabled = enabled
        self._start_time = time.monotonic()
        self._display: Progress | None = None

    def report(self, done: float, total: float) -> None:
        """Show that `done` of `total` units of work are done."""
        if not self._enabled or time.monotonic() - self._start_time < QUIET_SECONDS:
            return
        if self._display is None:
            self._open()
        if self._display is not None:
            self._display.update(self._display.task_ids[0], completed=done, total=total)

    def _open(self) -> None:
        """Put the bar on the screen, or disable it for good if nobody is watching."""
        from rich.progress import Progress

        console = _watched_console()
        if console is None:
            self._enabled = False
            return
        self._display = Progress(console=console, redirect_stdout=False, transient=True)
        self._cleanup.enter_context(self._display)
        self._display.add_task(self._description)


def _watched_console() -> "Console | None":
    """Return a console on standard error, or None if nobody is watching it."""
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        # Without ipywidgets, rich would print a warning in place of each bar.
        can_show_bars = find_spec("ipywidgets") is not None
    else:
        can_show_bars = console.is_terminal
    return console if can_show_bars else None
