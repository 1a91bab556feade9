"""Which columns of a table of draws make up which variable.

A heading such as ``p[1,2]`` or ``p.1.2`` says so itself, and is *indexed*. Any other is *plain*.
Plain headings that share a stem, such as ``pi(A)`` and ``pi(C)``, are a *family*, and may be one
variable too. Where the headings say nothing, a set of plain columns that sum to one is a vector.

A column here has one value for each sample.
"""

import ast
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mcbhatta.core.roots import SUM_TOLERANCE

Index = tuple[str, ...]
"""The labels of one entry of a variable. A scalar's is empty."""

Headings = dict[Index, str]
"""The heading of each entry of one variable."""

VECTOR_NAME = "p"
"""The name of a vector whose columns have no common name."""

_INDEXED = re.compile(
    r"(?P<name>[^\[]+?)\s*\[(?P<bracket>.*)\]"  # p[1,2], p[1][2] or p[fish]
    r"|(?P<stem>.+?)(?P<dots>(?:\.\d+)+)",  # CmdStan: p.1.2
    re.DOTALL,
)

# These could as well be the names of categories, so they count only where several share a stem.
_MAYBE_INDEXED = (
    re.compile(r"(?P<name>.+?)\.(?P<index>\d+(\.+\d+)*)\."),  # p[1, 2] after R's make.names
    re.compile(r"(?P<name>.+?)__(?P<index>\d+(_\d+)*)"),  # PyMC3: p__0_1
    re.compile(r"(?P<name>[^(]+)\((?P<label>[^()]+)\)(?P<part>\{.*\})?"),  # MrBayes: pi(A){1}
)

# Any parameters may be named so, and such a family counts only if it also sums to one.
_NUMBERED = re.compile(r"(?P<name>.*?\D)[_ ]?(?P<index>\d+)")  # BEAST 1: frequencies1

# How NumPy 2 prints a scalar inside a tuple, as in np.int64(3). The group is the value.
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")

# The start of the name of one of ArviZ's groups.
_ARVIZ_GROUP = re.compile(
    r"(warmup_|unconstrained_)?(posterior|prior|sample_stats|log_|predictions)"
)

# Columns are a vector if more than this share of their draws is one. The rest are then reported as
# bad draws, which says more than that no vector was found.
_LEAST_VALID_SHARE = 0.5

# The search for a vector among plain columns is made for at most this many, which bounds its time.
_MOST_SEARCHED_COLUMNS = 200

# With few more draws than columns, least squares could make any columns sum to one.
_LEAST_DRAWS_PER_COLUMN = 3

# When the constant one is regressed on the columns, an entry of the vector gets the coefficient
# one, and any other column zero. The bound is above a half, so that an entry and a copy of it,
# which share the one, are both left out.
_LEAST_COEFFICIENT = 0.75

# Strays (see `_without_strays`) are sought among all subsets of up to this many tiny columns. With
# more, the subsets are too many, and only single columns are tried.
_MOST_TINY_COLUMNS = 8

# A sum that misses one by less than this is exact but for the rounding of floats.
_ROUNDING_ERROR = 1e-12

# Columns are strays if the sum is this many times more exact without them. A smaller factor would
# find more strays, and would more often drop a rare category.
_LEAST_IMPROVEMENT = 10


# What a heading says


def parse_heading(heading: str) -> tuple[str, Index]:
    """Return the variable and the index that a heading names. A plain one has an empty index."""
    match = _INDEXED.fullmatch(heading)
    if match is None:
        return heading, ()
    if match["name"]:
        name = match["name"]
        labels = re.split(r",|\]\s*\[", match["bracket"])
    else:
        name = match["stem"]
        labels = match["dots"].split(".")[1:]
    return name, tuple(label.strip() for label in labels)


def is_indexed(heading: str) -> bool:
    """Return whether a heading names one entry of a variable, as ``p[1]`` does."""
    _, index = parse_heading(heading)
    return bool(index)


def _as_tuple_if_printed(heading: object) -> object:
    """Return the tuple that a heading spells out, as in a CSV file; or else the heading."""
    if not (isinstance(heading, str) and heading.startswith("('") and heading.endswith(")")):
        return heading
    try:
        return ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", heading))
    except (ValueError, SyntaxError):
        return tuple(part.strip("' ") for part in heading[1:-1].split(", "))


def as_stan_heading(heading: object) -> str:
    """Return a heading of ``InferenceData.to_dataframe`` as Stan would write it.

    ``('posterior', 'p[0]', 'fish')`` becomes ``p[fish]``. The headings of other groups get the
    ending of Stan's statistics. Any heading that is not ArviZ's is only stripped.
    """
    parts = _as_tuple_if_printed(heading)
    if not isinstance(parts, tuple) or len(parts) < 2:
        return str(heading).strip()
    words = [str(part) for part in parts]
    group = "posterior"
    if _ARVIZ_GROUP.match(words[0]) and "[" not in words[0]:
        group, *words = words

    if group == "sample_stats" and words == ["diverging"]:
        return "divergent__"
    if group != "posterior":
        return f"{group}.{'.'.join(words)}__"
    variable, *labels = words
    if not labels:
        return variable
    return f"{variable.split('[')[0]}[{','.join(labels)}]"


# Which columns sum to one


def _distance_of_sum_from_one(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return how far the columns' sum is from one, in each sample."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(np.sum(columns, axis=0) - 1)


def sums_to_one(columns: Sequence[np.ndarray]) -> bool:
    """Return whether these columns are a probability vector in most samples."""
    if len(columns) < 2:
        return False
    has_unit_sum = _distance_of_sum_from_one(columns) <= SUM_TOLERANCE
    is_not_negative = np.min(columns, axis=0) >= -SUM_TOLERANCE
    return bool((has_unit_sum & is_not_negative).mean() > _LEAST_VALID_SHARE)


def holds_vectors(columns: Sequence[np.ndarray]) -> bool:
    """Return whether these columns could be one or several whole probability vectors."""
    if len(columns) < 2 or columns[0].dtype.kind != "f":
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        vector_count = np.round(np.median(np.sum(columns, axis=0)))
    # A vector has at least two entries.
    if not 1 <= vector_count <= len(columns) / 2:
        return False
    return sums_to_one([column / vector_count for column in columns])


def _without_strays(plain: Mapping[str, np.ndarray]) -> list[str]:
    """Return the headings of columns that sum to one, less any strays among them.

    A *stray* is another parameter, so tiny that it hides within the tolerance. The sum is far more
    exact without it.
    """

    def mean_error(headings: Sequence[str]) -> float:
        distances = _distance_of_sum_from_one([plain[heading] for heading in headings])
        return float(np.nanmean(np.minimum(distances, SUM_TOLERANCE)))

    best_headings = list(plain)
    least_error = mean_error(best_headings)
    if least_error < _ROUNDING_ERROR or len(plain) > _MOST_SEARCHED_COLUMNS:
        return best_headings

    tiny = [name for name, values in plain.items() if np.median(np.abs(values)) <= SUM_TOLERANCE]
    most_strays = len(tiny) if len(tiny) <= _MOST_TINY_COLUMNS else 1
    for stray_count in range(1, most_strays + 1):
        for strays in itertools.combinations(tiny, stray_count):
            rest = [heading for heading in plain if heading not in strays]
            if len(rest) < 2:
                continue
            error = mean_error(rest)
            if least_error > _ROUNDING_ERROR and error < least_error / _LEAST_IMPROVEMENT:
                best_headings = rest
                least_error = error
    return best_headings


def _could_be_probability(values: np.ndarray) -> bool:
    """Return whether a column lies in [0, 1], and is not constant."""
    return bool(values.min() >= 0 and values.max() <= 1 and np.ptp(values))


def _vector_headings(plain: Mapping[str, np.ndarray]) -> list[str]:
    """Return the headings of the columns that sum to one, if there is just one such set."""
    if sums_to_one(list(plain.values())):
        return _without_strays(plain)

    candidates = [heading for heading, values in plain.items() if _could_be_probability(values)]
    if not 1 < len(candidates) <= _MOST_SEARCHED_COLUMNS:
        return []
    sample_count = len(plain[candidates[0]])
    if sample_count < _LEAST_DRAWS_PER_COLUMN * len(candidates):
        return []

    # Regressing the constant one on the columns finds those that add up to it.
    matrix = np.stack([plain[heading] for heading in candidates], axis=1)
    coefficients, *_ = np.linalg.lstsq(matrix, np.ones(sample_count))
    entries = {
        heading: plain[heading]
        for heading, coefficient in zip(candidates, coefficients, strict=True)
        if coefficient > _LEAST_COEFFICIENT
    }
    if sums_to_one(list(entries.values())):
        return _without_strays(entries)
    return []


# Variables among plain columns


def labelled_by_heading(headings: Sequence[str]) -> Headings:
    """Return the entries of a vector whose categories are named by its columns' headings."""
    return {(heading,): heading for heading in headings}


def _columns_of(family: Headings, plain: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [plain[heading] for heading in family.values()]


def _families(headings: Collection[str], pattern: re.Pattern[str]) -> dict[str, Headings]:
    """Return each set of two or more headings in which a pattern finds one name, by that name."""
    families: dict[str, Headings] = defaultdict(dict)
    for heading in headings:
        match = pattern.fullmatch(heading)
        if match is None:
            continue
        fields = match.groupdict()
        if "label" in fields:
            index: Index = (fields["label"],)
        else:
            index = tuple(re.findall(r"\d+", fields["index"]))
        name = fields["name"] + (fields.get("part") or "")
        families[name][index] = heading
    return {name: family for name, family in families.items() if len(family) > 1}


def _fills_array(family: Headings) -> bool:
    """Return whether a family's indices are all those of one rectangular array."""
    if len({len(index) for index in family}) != 1:
        return False
    shape = [len(set(labels)) for labels in zip(*family, strict=True)]
    return bool(np.prod(shape) == len(family))


def _array_families(headings: Collection[str]) -> dict[str, Headings]:
    """Return the families whose headings look indexed, and fill an array."""
    arrays = {}
    for pattern in _MAYBE_INDEXED:
        for name, family in _families(headings, pattern).items():
            if _fills_array(family):
                arrays[name] = family
    return arrays


def _numbered_vectors(
    plain: Mapping[str, np.ndarray], used_headings: set[str], used_names: Collection[str]
) -> dict[str, Headings]:
    """Return the families such as ``x1``, ``x2`` that sum to one, among what is not yet used."""
    free_headings = [heading for heading in plain if heading not in used_headings]
    return {
        name: family
        for name, family in _families(free_headings, _NUMBERED).items()
        if name not in used_names and sums_to_one(_columns_of(family, plain))
    }


def _unnamed_vector(
    plain: Mapping[str, np.ndarray], used_names: Collection[str]
) -> dict[str, Headings]:
    """Return the plain columns that sum to one, if any do, as a variable with a free name."""
    headings = _vector_headings(plain)
    if not headings:
        return {}
    names_another_column = VECTOR_NAME in plain and VECTOR_NAME not in headings
    name = "shares" if VECTOR_NAME in used_names or names_another_column else VECTOR_NAME
    return {name: labelled_by_heading(headings)}


def variables_among(
    plain: Mapping[str, np.ndarray], indexed_names: Sequence[str], *, has_indexed_vector: bool
) -> tuple[dict[str, Headings], set[str]]:
    """Return the variables that plain columns make up, and the names of those to set aside.

    A variable that is set aside is estimated only if the user names it. `indexed_names` are the
    table's other variables, and `has_indexed_vector` says whether any of those holds vectors.
    """
    arrays = _array_families(plain)
    headings_in_vectors: set[str] = set()
    for family in arrays.values():
        if holds_vectors(_columns_of(family, plain)):
            headings_in_vectors.update(family.values())
    numbered = _numbered_vectors(plain, headings_in_vectors, arrays)

    unnamed: dict[str, Headings] = {}
    set_aside: set[str] = set()
    if not indexed_names and sums_to_one(list(plain.values())):
        # The whole table is one vector, and a family is only a second name for its columns.
        unnamed = {VECTOR_NAME: labelled_by_heading(_vector_headings(plain))}
        set_aside = {*arrays, *numbered} - {VECTOR_NAME}
    elif has_indexed_vector or headings_in_vectors:
        # A vector that is written with indices is likelier meant than one such as x1, x2.
        set_aside = set(numbered)
    elif not numbered:
        # No heading points to a vector, so only the values are left to find one.
        unnamed = _unnamed_vector(plain, [*indexed_names, *arrays])

    # A new variable must not take the name of one that the table already has.
    variables = {}
    for name, headings in (arrays | numbered | unnamed).items():
        names_another_column = name in plain and name not in headings.values()
        if name not in indexed_names and not names_another_column:
            variables[name] = headings
    return variables, set_aside & set(variables)
