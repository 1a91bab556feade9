"""Lists of names for a printed reading, short enough to take in."""

from collections.abc import Callable

# Up to this many names fit on about two lines, and are all shown.
FEW = 12
# A column that does not belong is usually among this many at either edge of the table.
AT_EACH_END = 4
# These show whether something large that does not belong was taken in.
LARGEST = 4
# Lineages and sequences run to hundreds of letters.
_LONGEST_NAME = 50
# A lineage ends in its genus, and an accession number is followed by one.
_KEPT_START = 26
_KEPT_END = 21


def quoted(name: object) -> str:
    """Return a name in quotes, without its middle if it is very long."""
    text = str(name)
    if len(text) > _LONGEST_NAME:
        text = f"{text[:_KEPT_START]}...{text[-_KEPT_END:]}"
    return repr(text)


def first_and_last(
    count: int, describe: Callable[[int], str], few: int = FEW, at_each_end: int = AT_EACH_END
) -> str:
    """Return a list of all `count` items if they are `few`, and else of the first and the last.

    `describe` gives the text for the item at a position.
    """
    if count <= few:
        return ", ".join(map(describe, range(count)))
    first = map(describe, range(at_each_end))
    last = map(describe, range(count - at_each_end, count))
    return ", ".join([*first, "...", *last])
