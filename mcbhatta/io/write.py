"""Writing files so that no input is lost and nothing is left half-written."""

import os
import secrets
import shutil
import signal
import stat
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mcbhatta._errors import InputError
from mcbhatta.io.packed import PACKERS, inner_suffix


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


@contextmanager
def _explained(path: object, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except errors as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from None


def output_path(path: str | os.PathLike[str]) -> Path:
    # A home that does not exist is a RuntimeError.
    with _explained(path, RuntimeError):
        return Path(path).expanduser()


def _check_output(output: Path, sources: list[Path], others: list[Path]) -> None:
    with suppress(FileNotFoundError):
        # Unlike `exists`, this tells of a name that is too long, or of links that form a loop.
        output.stat()
    places = output, *output.resolve().parents
    if any(_same(place, source) for source in sources for place in places):
        raise InputError(f"Writing {output} would overwrite the input. Choose another path.")
    if any(_same(output, other) for other in others):
        raise InputError(f"{output} is named for two outputs. Give each its own path.")
    if output.exists() and not output.is_file():
        raise InputError(f"{output} is not a regular file. Give a file name.")
    folder = output.resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {output}: its folder is missing or read-only. Choose another."
        )


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse a bad destination before any long work starts."""
    sources, checked = [path for path in inputs if path], list[Path]()
    for output in filter(None, outputs):
        with _explained(output, OSError, ValueError, RuntimeError):
            _check_output(output, sources, checked)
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


def _beside(path: Path, suffix: str, made: list[Path]) -> Path:
    """A new, empty file that nobody can read who cannot read `path`."""
    made.append(path.resolve().with_name(f".{secrets.token_hex(6)}{suffix[:10]}"))
    made[-1].touch(stat.S_IMODE(path.stat().st_mode) | 0o600 if path.exists() else 0o666)
    return made[-1]


def _written(path: Path, write: Writer, made: list[Path]) -> Path:
    """The whole file under another name, compressed if `path` says so."""
    partial = _beside(path, inner_suffix(path), made)
    write(partial)
    if packer := PACKERS.get(path.suffix.lower()):
        plain, partial = partial, _beside(path, path.suffix, made)
        with plain.open("rb") as source, packer(partial, "wb") as target:
            shutil.copyfileobj(source, target)
    if path.exists():
        # The mode must not open the file to another group than it was meant for.
        with suppress(OSError, LookupError, AttributeError):
            shutil.chown(partial, group=path.stat().st_gid)
        shutil.copymode(path, partial)
    return partial


@_tidy_on_termination()
def write_together(files: Mapping[Path, Writer]) -> None:
    """None of the files appears until all of them are written."""
    partials, made = {}, list[Path]()
    try:
        for path, write in files.items():
            with _explained(path, OSError):
                partials[path] = _written(path, write, made)
        for path, partial in partials.items():
            with _explained(path, OSError):
                partial.replace(path.resolve())
    finally:
        for partial in made:
            with suppress(OSError):
                partial.unlink()
