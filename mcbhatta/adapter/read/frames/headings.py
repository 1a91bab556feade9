"""Which columns make up which variable."""

import ast
import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from mcbhatta.core.roots import SUM_TOLERANCE

Index = tuple[str, ...]
Entries = dict[Index, np.ndarray]
"""The columns of one variable."""

VECTOR = "p"
_INDEXED = re.compile(
    r"(?P<name>[^\[]+?)\s*\[(?P<bracket>.*)\]|(?P<stem>.+?)(?P<dots>(?:\.\d+)+)", re.DOTALL
)
# These could as well be the names of categories, so they count only where several share a stem.
_MAYBE_INDEXED = tuple(
    map(
        re.compile,
        (
            r"(?P<name>.+?)\.(?P<index>\d+(\.+\d+)*)\.",  # p[1, 2] after R's make.names
            r"(?P<name>.+?)__(?P<index>\d+(_\d+)*)",  # PyMC3
            r"(?P<name>[^(]+)\((?P<label>[^()]+)\)(?P<part>\{.*\})?",  # MrBayes: pi(A){1}
        ),
    )
)
_NUMBERED = re.compile(r"(?P<name>.*?\D)[_ ]?(?P<index>\d+)")  # BEAST 1: frequencies1
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_MOST_SOLVED = 200
_MOST_TINY = 8


def parse_heading(heading: str) -> tuple[str, Index]:
    match = _INDEXED.fullmatch(heading)
    if match is None:
        return heading, ()
    parts = (
        re.split(r",|\]\s*\[", match["bracket"]) if match["name"] else match["dots"].split(".")[1:]
    )
    return match["name"] or match["stem"], tuple(part.strip() for part in parts)


def from_arviz(heading: object) -> str:
    """A heading of ``InferenceData.to_dataframe``, such as ``('posterior', 'p[0]', 'fish')``.

    Those of other groups get the ending of Stan's statistics. Any other heading stays as it is.
    """
    parts = heading
    if isinstance(heading, str) and heading.startswith("('") and heading.endswith(")"):
        try:
            parts = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", heading))
        except (ValueError, SyntaxError):
            parts = tuple(part.strip("' ") for part in heading[1:-1].split(", "))
    if not isinstance(parts, tuple) or len(parts) < 2:
        return str(heading).strip()
    group, words = "posterior", list(map(str, parts))
    if (
        re.match(
            r"(warmup_|unconstrained_)?(posterior|prior|sample_stats|log_|predictions)", words[0]
        )
        and "[" not in words[0]
    ):
        group, *words = words
    if group != "posterior":
        return (
            "divergent__"
            if (group, words) == ("sample_stats", ["diverging"])
            else f"{group}.{'.'.join(words)}__"
        )
    return words[0] if len(words) == 1 else f"{words[0].split('[')[0]}[{','.join(words[1:])}]"


def _excess(columns: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(np.sum(columns, axis=0) - 1)


def sums_to_one(columns: Sequence[np.ndarray]) -> bool:
    if len(columns) < 2:
        return False
    shares = (_excess(columns) <= SUM_TOLERANCE) & (np.min(columns, axis=0) >= -SUM_TOLERANCE)
    return bool(shares.mean() > 0.5)


def _without_strays(plain: Mapping[str, np.ndarray]) -> list[str]:
    """A tiny parameter hides within the tolerance, but the sum is far more exact without it."""

    def error(names: Sequence[str]) -> float:
        return float(
            np.nanmean(np.minimum(_excess([plain[name] for name in names]), SUM_TOLERANCE))
        )

    best, least = list(plain), error(list(plain))
    tiny = [name for name, values in plain.items() if np.median(np.abs(values)) <= SUM_TOLERANCE]
    if least < 1e-12 or len(plain) > _MOST_SOLVED:
        return best
    for count in range(1, len(tiny) + 1 if len(tiny) <= _MOST_TINY else 2):
        for strays in itertools.combinations(tiny, count):
            rest = [name for name in plain if name not in strays]
            if len(rest) > 1 and error(rest) < least / 10 and least > 1e-12:
                best, least = rest, error(rest)
    return best


def simplex_among(plain: Mapping[str, np.ndarray]) -> list[str]:
    """The columns that sum to one, if there is just one such set."""
    if sums_to_one(list(plain.values())):
        return _without_strays(plain)
    inside = [
        name
        for name, values in plain.items()
        if values.min() >= 0 and values.max() <= 1 and np.ptp(values)
    ]
    if not 1 < len(inside) <= _MOST_SOLVED or len(plain[inside[0]]) < 3 * len(inside):
        return []
    matrix = np.stack([plain[name] for name in inside], axis=1)
    mixture = np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
    found = {name: plain[name] for name, part in zip(inside, mixture, strict=True) if part > 0.75}
    return _without_strays(found) if sums_to_one(list(found.values())) else []


def _families(
    plain: Mapping[str, np.ndarray], pattern: re.Pattern[str]
) -> dict[str, dict[Index, str]]:
    families: dict[str, dict[Index, str]] = defaultdict(dict)
    for heading in plain:
        if match := pattern.fullmatch(heading):
            found = match.groupdict()
            index = (
                (found["label"],) if "label" in found else tuple(re.findall(r"\d+", found["index"]))
            )
            families[found["name"] + (found.get("part") or "")][index] = heading
    return {name: members for name, members in families.items() if len(members) > 1}


def holds_vectors(columns: Sequence[np.ndarray]) -> bool:
    """Whether these could be one or several whole probability vectors."""
    if len(columns) < 2 or columns[0].dtype.kind != "f":
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        vectors = np.round(np.median(np.sum(columns, axis=0)))
    return bool(1 <= vectors <= len(columns) / 2) and sums_to_one(
        [column / vectors for column in columns]
    )


def gather(
    plain: Mapping[str, np.ndarray], taken: Sequence[str], has_vector: bool
) -> tuple[dict[str, dict[Index, str]], set[str]]:
    """Vectors among columns whose headings have no index: the heading of each of their entries.

    `taken` are the variables that do have indices, and `has_vector` says if one is a vector. Each
    kind of name is grouped whatever the others are. The set has those to estimate only if named.
    """
    found: dict[str, dict[Index, str]] = {}
    for pattern in _MAYBE_INDEXED:
        for name, members in _families(plain, pattern).items():
            axes = [len(set(axis)) for axis in zip(*members, strict=False)]
            if len(set(map(len, members))) == 1 and np.prod(axes) == len(members):
                found[name] = members
    vectors = [
        group for group in found.values() if holds_vectors([plain[h] for h in group.values()])
    ]
    used = {heading for members in vectors for heading in members.values()}
    rest = {heading: values for heading, values in plain.items() if heading not in used}
    numbered = {
        name: members
        for name, members in _families(rest, _NUMBERED).items()
        if name not in found and sums_to_one([plain[heading] for heading in members.values()])
    }
    aside = set(numbered) if has_vector or vectors else set()
    whole: dict[str, dict[Index, str]]
    if not taken and sums_to_one(list(plain.values())):
        # Their stem is a second name for these columns.
        aside, whole = (
            {*found, *numbered},
            {VECTOR: {(name,): name for name in simplex_among(plain)}},
        )
        aside.discard(VECTOR)
    elif not (has_vector or vectors or numbered) and (names := simplex_among(plain)):
        free = VECTOR not in (*taken, *found) and (VECTOR not in plain or VECTOR in names)
        whole = {VECTOR if free else "shares": {(name,): name for name in names}}
    else:
        whole = {}
    kept = {
        name: members
        for name, members in (found | numbered | whole).items()
        if name not in taken and (name not in plain or name in members.values())
    }
    return kept, aside & set(kept)
