"""Paths and bytes to text."""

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

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has accents here and there, on letters; other code pages read as runs of symbols.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[\x80-\x9f]|[a-z][ŠŽŸ‡ˆ‰‹ƒ„†][a-z]|Ã[\xa0-\xbf]")


def existing(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {type(path).__name__}.")
    found = Path(path).expanduser()
    if not found.exists():
        raise InputError(f"There is no file {found}. Check the path.")
    return found


def _detect(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:2000]
    if start.count(0) > len(start) / 5:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The text with plain newlines, and notes on anything that had to be assumed."""
    refuse_foreign(path, but=JSON)
    raw = read_bytes(path)
    name = encoding or _detect(raw)
    refuse_binary(path, raw[:100_000].decode(_detect(raw[:100_000]), "replace"))
    unknown = InputError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is a table, "
        "save it as UTF-8, or name its encoding with encoding= (--encoding)."
    )
    try:
        text = raw.decode(name)
    except LookupError:
        raise InputError(
            f"Unknown encoding {name!r}. Use a Python codec name, such as 'cp1251'."
        ) from None
    except UnicodeError:
        raise unknown from None
    assumed = encoding is None and name == "cp1252"
    if "\0" in text[:100_000] or (assumed and _NOT_WESTERN.search(text)):
        raise unknown
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
    return text, ["the text is not UTF-8 and was read as Windows-1252"] if assumed else []


def parse_json(path: Path, text: str) -> Any:
    """The parser alone would keep only the last value of a repeated key."""

    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [
            key for key, times in Counter(key for key, _ in pairs).items() if times > 1
        ]:
            raise InputError(f"In {path}, {listing(repeated)} is given twice. Add up its counts.")
        return dict(pairs)

    try:
        return json.loads(text, object_pairs_hook=once)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not usable JSON: {error}. Correct the file.") from None
