"""Bytes of a file, unpacked if it is compressed. Every limit on size is for what is unpacked."""

import bz2
import gzip
import lzma
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from mcbhatta._errors import InputError

MAX_TEXT_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 4_000_000_000
PACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh[1-9]1AY&SY", ".xz": rb"\xfd7zXZ\x00"}
_PIECE = 2**22


def check_size(path: Path, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {remedy}"
        )


@contextmanager
def read_by_library(
    path: Path, kind: str, remedy: str = "It may be cut off; save it again."
) -> Iterator[None]:
    """Libraries raise many unrelated types for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"{path} is not a readable {kind} ({reason}). {remedy}") from None


def _packing(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            start = file.read(10)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Pass a file that you can read."
        ) from None
    return next((suffix for suffix, mark in _MARKS.items() if re.match(mark, start)), None)


def _xz_pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    """`lzma.open` stops in silence at the zeros that may stand between two streams."""
    stream, data = None, b""
    while (stream and not stream.needs_input) or data or (data := file.read(size)):
        if stream is None and not (data := data.lstrip(b"\0")):
            continue
        stream = stream or lzma.LZMADecompressor()
        yield stream.decompress(data, size)
        stream, data = (None, stream.unused_data) if stream.eof else (stream, b"")
    if stream:
        raise EOFError("it ends too early")


def _pieces(path: Path, size: int = _PIECE) -> Iterator[bytes]:
    packing = _packing(path)
    try:
        with (PACKERS[packing] if packing in (".gz", ".bz2") else open)(path, "rb") as file:
            plain = iter(lambda: file.read(size), b"")
            yield from _xz_pieces(file, size) if packing == ".xz" else plain
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        raise InputError(
            f"{path} {'is compressed, but cannot be unpacked' if packing else 'cannot be read'} "
            f"({error}). It may be cut off; fetch or save it again."
        ) from None


def is_packed(path: Path) -> bool:
    return _packing(path) is not None


def inner_suffix(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in PACKERS else path).suffix.lower()


def checked_size(path: Path, limit: int, remedy: str) -> int:
    """A compressed file is counted as it streams by, since it may lie about its size."""
    if not is_packed(path):
        check_size(path, size := path.stat().st_size, limit, remedy)
        return size
    size = 0
    for piece in _pieces(path):
        if (size := size + len(piece)) > limit:
            raise InputError(
                f"{path} unpacks to more than the limit of {limit / 1e6:,.0f} MB. {remedy}"
            )
    return size


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    if limit is None and is_packed(path):
        checked_size(path, MAX_TEXT_BYTES, "Split it, or save it in a binary format.")
    content = bytearray()
    for piece in _pieces(path, limit or _PIECE):
        content += piece
        if limit and len(content) >= limit:
            return bytes(content[:limit])
    return bytes(content)


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """The file itself, or an unpacked copy, for a library that takes only a path."""
    if not is_packed(path):
        yield path
        return
    checked_size(path, MAX_UNPACKED_BYTES, "Unpack it first.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"unpacked{inner_suffix(path)}")
        with copy.open("wb") as target:
            target.writelines(_pieces(path))
        yield copy
