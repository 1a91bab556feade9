"""Numbers as people write them: either decimal mark, and any thousands separator."""

import re
import unicodedata

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "-", "–", "—", ".", "?"}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    groups = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|{lakhs}"
    return re.compile(
        rf"[-+]?(?:(?:{groups}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    )


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def plain(cell: str) -> str:
    """Folds no-break spaces, full-width digits and the minus sign; drops Excel's text mark."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.removeprefix("'")


def looks_numeric(cell: str) -> bool:
    return cell.isdecimal() or any(pattern.fullmatch(plain(cell)) for pattern in PATTERNS.values())
