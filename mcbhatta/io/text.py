"""From a user's path to the text of the file, in whatever encoding it was saved."""

import codecs
import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from mcbhatta._errors import InputError, listing
from mcbhatta.io.foreign import JSON, refuse_binary, refuse_foreign
from mcbhatta.io.packed import read_bytes

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# In UTF-16 every digit and delimiter has a zero byte, and other text has none. So a few lines are
# enough to tell them apart, and a fifth of zeros leaves room for labels in other scripts.
_BYTES_PROBED_FOR_UTF16 = 2000
_BYTES_PER_ZERO = 5

# A binary file shows itself early, so a large file is searched only this far.
_LENGTH_PROBED_FOR_BINARY = 100_000

# Western text has accents here and there, on letters. These are signs of another code page.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{3}"  # Three in a row that are neither ASCII nor a no-break space.
    r"|[\x80-\x9f]"  # A control character.
    r"|[a-z][ŠŽŸ‡ˆ‰‹ƒ„†][a-z]"  # A capital or a symbol inside a word.
    r"|Ã[\xa0-\xbf]"  # An accented letter of UTF-8, read as two.
)

# Windows's line ending, perhaps with its return doubled, or the lone return of old Macs.
_OTHER_NEWLINE = re.compile(r"\r+\n|\r")


def existing_path(path: Any) -> Path:
    """Return a user's path with ``~`` expanded, or raise an error if nothing is there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    expanded = Path(path).expanduser()
    if not expanded.exists():
        raise InputError(f"There is no file {expanded}. Check the path.")
    return expanded


def _guess_encoding(content: bytes) -> str:
    """Return the name of the likeliest codec. Windows-1252 is the last resort."""
    for mark, codec in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return codec
    start = content[:_BYTES_PROBED_FOR_UTF16]
    if start.count(0) > len(start) / _BYTES_PER_ZERO:
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _not_text_error(path: Path, encoding: str | None) -> InputError:
    """Return the error for a file that is not in the given encoding, or in any that is guessed."""
    return InputError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is a table, "
        "save it as UTF-8, or name its encoding with encoding= (--encoding)."
    )


def read_text(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """Return a file's text with plain newlines, and notes on anything that had to be assumed."""
    refuse_foreign(path, but=JSON)
    content = read_bytes(path)
    start = content[:_LENGTH_PROBED_FOR_BINARY]
    refuse_binary(path, start.decode(_guess_encoding(start), "replace"))

    codec = encoding or _guess_encoding(content)
    try:
        text = content.decode(codec)
    except LookupError:
        raise InputError(
            f"Unknown encoding {codec!r}. Use a Python codec name, such as 'cp1251'."
        ) from None
    except UnicodeError:
        raise _not_text_error(path, encoding) from None
    if "\0" in text[:_LENGTH_PROBED_FOR_BINARY]:
        raise _not_text_error(path, encoding)

    notes = []
    if encoding is None and codec == "cp1252":
        if _NOT_WESTERN.search(text):
            raise _not_text_error(path, encoding)
        notes.append("the text is not UTF-8 and was read as Windows-1252")

    # These are a byte-order mark, and the mark with which DOS ends a file.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = _OTHER_NEWLINE.sub("\n", text)
    return text, notes


def parse_json(path: Path, text: str) -> Any:
    """Return the object in a JSON text.

    A repeated key is refused, since the parser alone would keep only its last value.
    """

    def checked_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        times_given = Counter(key for key, _ in pairs)
        repeated = [key for key, times in times_given.items() if times > 1]
        if repeated:
            raise InputError(f"In {path}, {listing(repeated)} is given twice. Add up its counts.")
        return dict(pairs)

    try:
        return json.loads(text, object_pairs_hook=checked_dict)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not usable JSON: {error}. Correct the file.") from None
