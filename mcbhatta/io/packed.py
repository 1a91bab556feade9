"""The bytes of a file, unpacked if it is compressed.

A file's first bytes say whether it is packed, whatever its name. Every limit on size is for what is
unpacked, since a small file may unpack to more than memory holds.
"""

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

# Parsing a text needs several times its size in memory.
MAX_TEXT_BYTES = 500_000_000

# A binary file needs about its own size, in memory or as a temporary copy, so it may be larger.
MAX_UNPACKED_BYTES = 4_000_000_000

# The function that opens a packed file, by its usual suffix.
PACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

# The first bytes of each. bzip2's "BZh" could start a text, so its block size and the mark of its
# first block must follow.
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh[1-9]1AY&SY", ".xz": rb"\xfd7zXZ\x00"}
_LONGEST_SIGNATURE = 10

# Files are streamed in pieces of this size, which trades memory against the number of reads.
_PIECE_BYTES = 2**22

# A library's own message is cut to this many characters, so that the remedy is not lost after it.
_LONGEST_REASON = 120


def check_size(path: Path, size: int, limit: int, remedy: str) -> None:
    """Raise an error if `size` is over `limit`, both in bytes."""
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {remedy}"
        )


@contextmanager
def read_by_library(
    path: Path, kind: str, remedy: str = "It may be cut off; save it again."
) -> Iterator[None]:
    """Turn any error into an `InputError`. Libraries raise many types for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        first_line, _, _ = str(error).partition("\n")
        reason = first_line[:_LONGEST_REASON] or type(error).__name__
        raise InputError(f"{path} is not a readable {kind} ({reason}). {remedy}") from None


def _packing(path: Path) -> str | None:
    """Return the key of `PACKERS` for how a file is packed, or None if it is not."""
    try:
        with path.open("rb") as file:
            start = file.read(_LONGEST_SIGNATURE)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Pass a file that you can read."
        ) from None
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return suffix
    return None


def is_packed(path: Path) -> bool:
    """Return whether a file is compressed with gzip, bzip2 or xz."""
    return _packing(path) is not None


def inner_suffix(path: Path) -> str:
    """Return the suffix of a file's content in lower case, such as ".csv" for "a.CSV.gz"."""
    if path.suffix.lower() in PACKERS:
        path = Path(path.stem)
    return path.suffix.lower()


def _xz_pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Yield the content of an xz file, in pieces of at most `size` bytes.

    `lzma.open` would stop in silence at the zeros that may stand between two streams.
    """
    stream = None
    packed = b""
    while True:
        has_output_waiting = stream is not None and not stream.needs_input
        if not has_output_waiting and not packed:
            packed = file.read(size)
            if not packed:
                break
        if stream is None:
            packed = packed.lstrip(b"\0")
            if not packed:
                continue
            stream = lzma.LZMADecompressor()
        yield stream.decompress(packed, size)
        packed = b""
        if stream.eof:
            packed = stream.unused_data
            stream = None
    if stream is not None:
        raise EOFError("it ends too early")


def _pieces(path: Path, size: int = _PIECE_BYTES) -> Iterator[bytes]:
    """Yield the unpacked content of any file, in pieces of at most `size` bytes."""
    packing = _packing(path)
    try:
        if packing == ".xz":
            with open(path, "rb") as file:
                yield from _xz_pieces(file, size)
        else:
            open_file = open if packing is None else PACKERS[packing]
            with open_file(path, "rb") as file:
                while piece := file.read(size):
                    yield piece
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        fault = "is compressed, but cannot be unpacked" if packing else "cannot be read"
        raise InputError(
            f"{path} {fault} ({error}). It may be cut off; fetch or save it again."
        ) from None


def checked_size(path: Path, limit: int, remedy: str) -> int:
    """Return a file's unpacked size in bytes, or raise an error if it is over `limit`."""
    if not is_packed(path):
        size = path.stat().st_size
        check_size(path, size, limit, remedy)
        return size
    # A compressed file is counted as it streams by, since it may lie about its size.
    size = 0
    for piece in _pieces(path):
        size += len(piece)
        if size > limit:
            raise InputError(
                f"{path} unpacks to more than the limit of {limit / 1e6:,.0f} MB. {remedy}"
            )
    return size


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """Return a file's unpacked content, or only its first `limit` bytes."""
    if limit is None and is_packed(path):
        checked_size(path, MAX_TEXT_BYTES, "Split it, or save it in a binary format.")
    content = bytearray()
    for piece in _pieces(path, limit or _PIECE_BYTES):
        content += piece
        if limit and len(content) >= limit:
            return bytes(content[:limit])
    return bytes(content)


@contextmanager
def on_disk(path: Path) -> Iterator[Path]:
    """Give the file itself, or a temporary unpacked copy, for a library that takes only a path."""
    if not is_packed(path):
        yield path
        return
    checked_size(path, MAX_UNPACKED_BYTES, "Unpack it first.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"unpacked{inner_suffix(path)}")
        with copy.open("wb") as target:
            target.writelines(_pieces(path))
        yield copy
