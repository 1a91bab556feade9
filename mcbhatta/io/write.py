"""Writing files so that no input is lost and nothing is left half-written."""

import os
import secrets
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from mcbhatta._errors import InputError


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse a bad destination before any long work starts."""
    sources, checked = [path for path in inputs if path], list[Path]()
    for output in filter(None, outputs):
        if any(
            _same(place, source)
            for source in sources
            for place in (output, *output.resolve().parents)
        ):
            raise InputError(f"Writing {output} would overwrite the input. Choose another path.")
        if any(_same(output, other) for other in checked):
            raise InputError(f"{output} is named for two outputs. Give each its own path.")
        if output.exists() and not output.is_file():
            raise InputError(f"{output} is not a regular file. Give a file name.")
        folder = output.resolve().parent
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(
                f"Cannot write {output}: its folder is missing or read-only. Choose another."
            )
        checked.append(output)


Writer = Callable[[Path], object]


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """By default SIGTERM and SIGHUP end the process at once, with no cleaning up."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda received, frame: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@_tidy_on_termination()
def write_together(files: Mapping[Path, Writer]) -> None:
    """None of the files appears until all of them are written."""
    partials = {
        path: path.resolve().with_name(f".{secrets.token_hex(6)}{path.suffix}") for path in files
    }
    try:
        for path, write in files.items():
            write(partials[path])
        for path, partial in partials.items():
            partial.replace(path.resolve())
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)
