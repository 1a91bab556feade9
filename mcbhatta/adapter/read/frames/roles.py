"""A role for every column of a table of draws: from the user, a convention, or its values.

A name proposes a role, and the values must bear it out: a column ``draw`` of fractions is a
category. Where the values admit two readings, the plainer is taken and a doubt is recorded.

A table is *long* if a draw has several rows. The columns that tell those rows apart have the role
`Role.INDEX` or `Role.VARIABLE`.

To support another tool, add a record to `CONVENTIONS`. A pattern there is a regular expression that
must match a whole heading, in any letter case.
"""

import enum
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcbhatta.adapter.read.frames.headings import is_indexed, sums_to_one

# What other tools call their columns


class Role(enum.Enum):
    """What a column of draws holds. Each value is how ``read_as`` describes the role."""

    PARAMETER = "parameters"
    CHAIN = "chains"
    DRAW = "draw numbers"
    ROW = "row names"
    STATISTIC = "sampler statistics"
    DIVERGING = "divergences"
    WARM_UP = "warm-up marks"
    WEIGHT = "weights"
    LOG_WEIGHT = "log weights"
    VARIABLE = "variable names"
    INDEX = "indices"
    REMARK = "not used"


COUNTER_ROLES = (Role.CHAIN, Role.DRAW, Role.ROW)
"""The roles of a *counter*, which is a column that numbers the chains, the draws or the rows."""

SAMPLER_ROLES = (Role.STATISTIC, Role.WEIGHT, Role.LOG_WEIGHT)
"""The roles of the numbers that a sampler reports of each draw, beside its parameters."""


class Convention(NamedTuple):
    """The headings that one tool writes."""

    tool: str
    """How ``read_as`` names the tool."""
    signature: tuple[str, ...]
    """A table follows the convention if each of these patterns matches one of its headings."""
    roles: Mapping[Role, str]
    """A pattern for the headings of each role. Of several draw numbers, the first named counts."""
    method: str | None = None
    """The inference method that such a table implies, if any."""


_LIKELIHOOD = r"-?(log|ln)_?(l|like|likelihood|post|posterior)|minuslogpost|chi2|like|post"
_PRIOR = r"(minuslog|log_?)?prior(__.+)?"
_PHYLOGENETIC = r"posterior|joint|likelihood|prior"

# A table may follow several. The first of them names the tool, and has the first say on a column.
CONVENTIONS = (
    Convention(
        tool="R's posterior or tidybayes",
        signature=(r"\.(chain|iteration|draw|log_weight)",),
        roles={
            Role.CHAIN: r"\.chain",
            # .draw runs over all chains, and .iteration within each.
            Role.DRAW: r"\.iteration|\.draw",
            Role.LOG_WEIGHT: r"\.log_weight",
            Role.VARIABLE: r"\.variable",
        },
    ),
    Convention(
        tool="Stan's approximations",
        signature=(r"lp_approx__|log_q__|log_g__",),
        roles={},
        method="variational",
    ),
    Convention(
        tool="Stan",
        signature=(r"(lp|accept_stat|chain|iter|draw)__",),
        roles={Role.CHAIN: r"chain__", Role.DRAW: r"iter__|draw__"},
    ),
    Convention(
        tool="ggmcmc",
        signature=(r"parameter", r"value"),
        roles={Role.VARIABLE: r"parameter"},
    ),
    Convention(
        tool="MrBayes",
        signature=(r"gen", r"lnl"),
        roles={Role.ROW: r"gen", Role.STATISTIC: r"lnl|lnpr"},
    ),
    Convention(
        tool="RevBayes",
        signature=(r"iteration", r"replicate_id|posterior"),
        roles={Role.CHAIN: r"replicate_id", Role.STATISTIC: _PHYLOGENETIC},
    ),
    Convention(
        tool="BEAST",
        signature=(r"state|sample", _PHYLOGENETIC),
        roles={Role.ROW: r"state|sample", Role.STATISTIC: _PHYLOGENETIC},
    ),
    Convention(
        tool="Turing",
        signature=(r"iteration", r"lp|logjoint"),
        roles={
            Role.DIVERGING: r"numerical_error",
            Role.STATISTIC: (
                r"lp|logjoint|logprior|loglikelihood|n_steps|is_accept|log_density|"
                r"acceptance_rate|(max_)?hamiltonian_energy(_error)?|tree_depth|(nom_)?step_size"
            ),
        },
    ),
    Convention(
        tool="BUGS, JAGS or NIMBLE",
        signature=(r"deviance|logprob_.+",),
        roles={Role.STATISTIC: r"deviance|logprob_.+"},
    ),
    Convention(
        tool="GetDist, Cobaya or a nested sampler",
        signature=(r"(log_?)?(weights?|wt|w)", _LIKELIHOOD),
        roles={
            Role.WEIGHT: r"weights?",
            Role.LOG_WEIGHT: r"log_?(weights?|wt|w)",
            Role.STATISTIC: rf"{_LIKELIHOOD}|{_PRIOR}|chi2__.+|logl_birth|nlive",
        },
    ),
)

ANY_TOOL = Convention(
    tool="",
    signature=(),
    roles={
        Role.CHAIN: r"chain|chain[_ .]?id|walker",
        Role.DRAW: r"iteration|iter|draw",
        Role.ROW: r"|unnamed: \d+|\.\.\.\d+|index|sample|rownames",
        Role.DIVERGING: r"diverging|divergent(__)?",
        Role.WARM_UP: r"(is_|in_)?(warm[_-]?up|burn[_-]?in|tune|tuning)",
        Role.VARIABLE: r"variable|parameter|param",
        Role.STATISTIC: r".+__|lp|acceptance_rate|accept_stat",
    },
)
"""The headings that are understood in every table, after those of its own conventions."""

WEIGHT_LIKE = re.compile(r"(log_?|importance_|sample_?)?(weights?|wt)|log_?w|lw", re.IGNORECASE)
"""Without a convention, such a column may be the draws' weights, or a parameter."""


def matches(pattern: str, heading: str) -> bool:
    """Return whether a pattern matches a whole heading, in any letter case."""
    return re.fullmatch(pattern, heading, re.IGNORECASE | re.DOTALL) is not None


def _follows(convention: Convention, headings: list[str]) -> bool:
    """Return whether the headings have the whole signature of a convention."""
    for pattern in convention.signature:
        if not any(matches(pattern, heading) for heading in headings):
            return False
    return True


def conventions_of(headings: Iterable[str]) -> list[Convention]:
    """Return the conventions that a table with these headings follows."""
    all_headings = list(headings)
    return [convention for convention in CONVENTIONS if _follows(convention, all_headings)]


def is_counter(heading: str) -> bool:
    """Return whether some tool numbers its chains, draws or rows under this heading."""
    for convention in (*CONVENTIONS, ANY_TOOL):
        for role, pattern in convention.roles.items():
            if role in COUNTER_ROLES and matches(pattern, heading):
                return True
    return False


# The roles of one table

Columns = dict[str, np.ndarray]
"""The columns of a table by heading, as floats, complex numbers or text."""

_TRUE_WORDS = {"true", "t", "yes", "wahr", "vrai"}
_FALSE_WORDS = {"false", "f", "no", "falsch", "faux"}
_BLANK_CELLS = ("", "NA", "<NA>", "nan", "None")

# With fewer rows, a pattern in the values may be chance.
_FEWEST_ROWS_FOR_PATTERN = 20

# A counter that is not whole must rise in more than this share of its steps. It need not rise in
# all, since it starts again with each chain.
_LEAST_RISING_SHARE = 0.9

# In a long table, at least this share of all pairs of a draw and an index must have a row. It is
# below one so that a file that is cut off is still seen as long, and the error can say so.
_LEAST_FILLED_SHARE = 0.9


class Roles(NamedTuple):
    """The roles of a table's columns."""

    by_heading: dict[str, Role]
    """The role of each column. Columns of one role come in the order of preference."""
    conventions: list[Convention]
    """The conventions that the table follows."""
    doubts: list[str]
    """Other ways to read the table, each with its remedy."""

    def headings_of(self, *roles: Role) -> list[str]:
        """Return the headings of the columns that have any of these roles."""
        return [heading for heading, role in self.by_heading.items() if role in roles]

    def preferred_column(self, role: Role, columns: Columns) -> np.ndarray | None:
        """Return the preferred column of a role, or None if there is none."""
        headings = self.headings_of(role)
        if not headings:
            return None
        return columns[headings[0]]

    def chain_of_rows(self, columns: Columns) -> np.ndarray:
        """Return the chain of each row. A table that names no chains has one."""
        chain = self.preferred_column(Role.CHAIN, columns)
        if chain is None:
            return np.zeros(row_count(columns))
        return chain


# What a column holds


def row_count(columns: Columns) -> int:
    """Return the number of a table's rows."""
    first_column = next(iter(columns.values()), ())
    return len(first_column)


def is_text(values: np.ndarray) -> bool:
    """Return whether a column holds anything but real or complex numbers."""
    return values.dtype.kind not in "fc"


def _is_whole(values: np.ndarray) -> bool:
    """Return whether a column holds whole numbers. A cell may be empty, but not +∞."""
    if values.dtype.kind != "f":
        return False
    # NaN becomes zero, which is whole, and +∞ becomes a fraction.
    return bool((np.nan_to_num(values, posinf=0.5) % 1 == 0).all())


def _is_blank(values: np.ndarray) -> bool:
    return all(str(cell) in _BLANK_CELLS for cell in values)


def as_booleans(values: np.ndarray) -> np.ndarray | None:
    """Return a column as booleans, or None unless it has only 0 and 1, or words for those."""
    if is_text(values):
        words = pd.Series(values).str.lower()
        if not words.isin(_TRUE_WORDS | _FALSE_WORDS).all():
            return None
        return words.isin(_TRUE_WORDS).to_numpy()
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return None
    return values > 0


def row_codes_of(*keys: np.ndarray) -> np.ndarray:
    """Return a number for each row, which is the same where all the columns `keys` are.

    The numbers count from zero, in order of appearance.
    """
    row_codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        key_codes, _ = pd.factorize(key, use_na_sentinel=False)
        row_codes, _ = pd.factorize(row_codes * (key_codes.max() + 1) + key_codes)
    return row_codes


def _distinct_count(*keys: np.ndarray) -> int:
    """Return how many different rows these columns have."""
    return int(row_codes_of(*keys).max()) + 1


# Roles from the headings


def _could_be_counter(values: np.ndarray) -> bool:
    """Return whether a column could be a counter, and so is no probability."""
    if is_text(values) or _is_whole(values):
        return True
    # A counter may have fractions, as a time does. It then passes one, and nearly always rises.
    return bool(values.max() > 1 and (np.diff(values) > 0).mean() > _LEAST_RISING_SHARE)


def _bears_out(role: Role, values: np.ndarray) -> bool:
    """Return whether a column's values suit the role that its heading proposes."""
    if role in (Role.DIVERGING, Role.WARM_UP):
        return as_booleans(values) is not None
    if role == Role.VARIABLE:
        return is_text(values)
    if role in COUNTER_ROLES:
        return _could_be_counter(values)
    return not is_text(values)


def _patterns_in_order(conventions: list[Convention]) -> list[tuple[Role, str]]:
    """Return each role with a pattern for its headings, in the order of preference."""
    patterns = []
    for convention in conventions:
        for role, pattern in convention.roles.items():
            # Only the first column of draw numbers is used, so their order matters.
            alternatives = pattern.split("|") if role == Role.DRAW else [pattern]
            patterns += [(role, alternative) for alternative in alternatives]
    return patterns


def _roles_by_heading(columns: Columns, conventions: list[Convention]) -> dict[str, Role]:
    """Return the roles that the conventions propose, and that the values bear out."""
    roles = {}
    for heading, values in columns.items():
        if is_counter(heading) and _is_blank(values):
            roles[heading] = Role.REMARK
    for role, pattern in _patterns_in_order(conventions):
        for heading, values in columns.items():
            if heading not in roles and matches(pattern, heading) and _bears_out(role, values):
                roles[heading] = role
    return roles


def _mistaken_categories(columns: Columns, roles: dict[str, Role]) -> list[str]:
    """Return the columns whose headings propose a sampler's role, but which are categories.

    A category may be called "lp" or "weight". It is one if the sum is one only with it.
    """
    plain = [
        heading
        for heading, values in columns.items()
        if not (heading.endswith("__") or is_text(values) or is_indexed(heading))
    ]
    without_role = [heading for heading in plain if heading not in roles]
    candidates = [
        heading for heading in plain if heading not in roles or roles[heading] in SAMPLER_ROLES
    ]
    if not sums_to_one([columns[heading] for heading in candidates]):
        return []
    if sums_to_one([columns[heading] for heading in without_role]):
        return []
    return [heading for heading in candidates if heading in roles]


# Roles from the values


def _is_regular(values: np.ndarray) -> bool:
    """Return whether the labels take turns or come in equal runs, as no sampled value would.

    Regular columns are a, b, a, b and a, a, b, b, and also a, a, b, b, a, a, b, b.
    """
    label_codes = row_codes_of(values)
    rows_per_label = np.bincount(label_codes)
    label_count = len(rows_per_label)
    if label_count < 2 or rows_per_label[0] < 2 or np.ptp(rows_per_label):
        return False
    run_length = int(np.argmax(label_codes != label_codes[0]))
    regular_codes = np.arange(len(label_codes)) // run_length % label_count
    return bool((label_codes == regular_codes).all())


def _varies_within_chains(values: np.ndarray, chain: np.ndarray) -> bool:
    return _distinct_count(chain, values) > _distinct_count(chain)


def _rises_evenly(values: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(values)) == 0 and values[1] > values[0])


def _pooling_doubt(name: str) -> str:
    """Return the doubt about a column that may part the rows into chains or groups."""
    return (
        f"rows with different values of {name!r} were pooled; if it names chains, call it 'chain'; "
        "if groups, keep the rows of one; if neither, name the columns of the vector with "
        "columns= (--columns)"
    )


def _index_headings(columns: Columns, candidates: list[str], sample: np.ndarray) -> list[str]:
    """Return the candidates that tell apart the rows of one draw, in the same way in each draw.

    `sample` has the code of each row's chain and draw. The candidates are added one at a time. One
    is kept if it tells more rows apart, and nearly every draw still has every entry. A sampled
    whole number fails the second test, since its values differ from draw to draw.
    """
    sample_count = sample.max() + 1
    rows_told_apart = sample_count
    headings: list[str] = []
    # Text is tried first, since whole numbers may also be the values of a parameter.
    for candidate in sorted(candidates, key=lambda heading: not is_text(columns[heading])):
        entry = row_codes_of(*(columns[heading] for heading in (*headings, candidate)))
        entry_count = entry.max() + 1
        pair_count = _distinct_count(sample, entry)
        fills_grid = pair_count >= _LEAST_FILLED_SHARE * sample_count * entry_count
        if pair_count > rows_told_apart and fills_grid:
            headings.append(candidate)
            rows_told_apart = pair_count
    return headings


def _assign_in_long_table(
    columns: Columns, roles: Roles, label_headings: list[str], sample: np.ndarray
) -> None:
    """Give roles to the columns of labels in a table whose draw numbers repeat."""
    indices = _index_headings(columns, [*roles.headings_of(Role.VARIABLE), *label_headings], sample)
    for heading in label_headings:
        if heading in indices:
            roles.by_heading[heading] = Role.INDEX
        elif is_text(columns[heading]):
            roles.by_heading[heading] = Role.REMARK


def _assign_to_text(heading: str, values: np.ndarray, chain: np.ndarray, roles: Roles) -> None:
    """Give a role to a column of text, in a table in which no draw number repeats."""
    rows_per_label = np.bincount(row_codes_of(values))
    if rows_per_label.max() == 1:
        roles.by_heading[heading] = Role.ROW
        return
    roles.by_heading[heading] = Role.REMARK
    if not _varies_within_chains(values, chain):
        return
    # A long table need not number its draws. Its labels then all come equally often.
    could_be_long = not roles.headings_of(Role.DRAW) and not np.ptp(rows_per_label)
    # The labels would be its entries, and the rows of one label its draws.
    has_few_labels = len(rows_per_label) <= rows_per_label[0]
    if could_be_long and (has_few_labels or _is_regular(values)):
        roles.by_heading[heading] = Role.INDEX
    elif np.median(rows_per_label) >= _FEWEST_ROWS_FOR_PATTERN:
        roles.doubts.append(_pooling_doubt(heading))


def _assign_to_whole_numbers(
    heading: str, values: np.ndarray, chain: np.ndarray, roles: Roles
) -> None:
    """Take a column of whole numbers for row names, or doubt it, if it has a telling pattern."""
    if len(values) < _FEWEST_ROWS_FOR_PATTERN or is_indexed(heading):
        return
    if _rises_evenly(values):
        roles.by_heading[heading] = Role.ROW
    elif _varies_within_chains(values, chain) and _is_regular(values):
        roles.doubts.append(_pooling_doubt(heading))


def _assign_by_values(columns: Columns, roles: Roles, free_headings: list[str]) -> None:
    """Give roles to those of the free columns that hold labels: text, or whole numbers."""
    label_headings = [
        heading
        for heading in free_headings
        if is_text(columns[heading]) or _is_whole(columns[heading])
    ]
    chain = roles.chain_of_rows(columns)
    draw = roles.preferred_column(Role.DRAW, columns)
    if draw is not None:
        sample = row_codes_of(chain, draw)
        draw_numbers_repeat = sample.max() + 1 < row_count(columns)
        if draw_numbers_repeat:
            _assign_in_long_table(columns, roles, label_headings, sample)
            return
    for heading in label_headings:
        if is_text(columns[heading]):
            _assign_to_text(heading, columns[heading], chain, roles)
        else:
            _assign_to_whole_numbers(heading, columns[heading], chain, roles)


def assign_roles(columns: Columns, chosen: Collection[str], *, written_by_stan: bool) -> Roles:
    """Return the role of every column.

    The `chosen` columns are parameters, whatever their names. In Stan's own files, which
    `written_by_stan` marks, so is every column whose name does not end in two underscores.
    """
    unchosen = {heading: values for heading, values in columns.items() if heading not in chosen}
    open_to_conventions = {
        heading: values
        for heading, values in unchosen.items()
        if heading.endswith("__") or not written_by_stan
    }
    conventions = conventions_of(open_to_conventions)
    role_of = _roles_by_heading(open_to_conventions, [*conventions, ANY_TOOL])
    for heading in _mistaken_categories(unchosen, role_of):
        del role_of[heading]

    roles = Roles(by_heading=role_of, conventions=conventions, doubts=[])
    if not written_by_stan:
        free_headings = [heading for heading in unchosen if heading not in roles.by_heading]
        _assign_by_values(columns, roles, free_headings)
    for heading, values in columns.items():
        if heading not in roles.by_heading:
            roles.by_heading[heading] = Role.REMARK if is_text(values) else Role.PARAMETER
    return roles
