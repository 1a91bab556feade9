"""Bytes of a file, unpacked if it is compressed. Every limit on size is for what is unpacked."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcbhatta._errors import InputError

MAX_TEXT_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 4_000_000_000
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
PACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_PIECE = 2**22


def check_size(path: Path, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {remedy}"
        )


def _opener(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(10)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)


@contextmanager
def _stream(path: Path) -> Iterator[Any]:
    try:
        with (_opener(path) or open)(path, "rb") as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if getattr(error, "strerror", None):
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Pass a file that you can read."  # type: ignore[union-attr]
            ) from None
        raise InputError(
            f"{path} is compressed, but cannot be unpacked ({error}). It may be cut off; fetch or "
            "save it again."
        ) from None


def is_packed(path: Path) -> bool:
    with _stream(path):
        return _opener(path) is not None


def inner_suffix(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in PACKERS else path).suffix.lower()


def checked_size(path: Path, limit: int, remedy: str) -> int:
    """A compressed file is counted as it streams by, since it may lie about its size."""
    if not is_packed(path):
        check_size(path, size := path.stat().st_size, limit, remedy)
        return size
    size = 0
    with _stream(path) as file:
        while piece := file.read(_PIECE):
            if (size := size + len(piece)) > limit:
                raise InputError(
                    f"{path} unpacks to more than the limit of {limit / 1e6:,.0f} MB. {remedy}"
                )
    return size


def read_bytes(path: Path, limit: int = -1) -> bytes:
    if limit < 0 and is_packed(path):
        checked_size(path, MAX_TEXT_BYTES, "Split it, or save it in a binary format.")
    with _stream(path) as file:
        return bytes(file.read(limit))


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """The file itself, or an unpacked copy, for a library that takes only a path."""
    if not is_packed(path):
        yield path
        return
    checked_size(path, MAX_UNPACKED_BYTES, "Unpack it first.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"unpacked{inner_suffix(path)}")
        with _stream(path) as file, copy.open("wb") as target:
            shutil.copyfileobj(file, target, _PIECE)
        yield copy
