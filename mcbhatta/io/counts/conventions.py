"""What other tools, and people, call the columns of a count table. Add a tool as a record."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mcbhatta.io.table import Table


def _names(words: str) -> re.Pattern[str]:
    return re.compile(words, re.IGNORECASE)


TOTAL = _names(
    r"(grand |row |sub)?(totals?|sum|gesamt|summe|totale|totaal)( .*)?|.*[ _.]total|total[_.].*"
)
MARGIN = _names(r"all")
"""What pandas calls a total. It is an ordinary label if it does not add up."""
ROW_INDEX = _names(r"|unnamed: \d+|#|\.\.\.\d+|row[._]?names|index|(?-i:X)")
SURE_ID = _names(
    r"|unnamed: \d+|#|\.\.\.\d+|row[._]?names|(.*[ _.-])?(id|year|index|code|nr|num)\.?|"
    r".*(?-i:[a-z]I[dD])|no\.|yr|jahr|année|año|date|zip|fips"
)
LIKELY_ID = _names(
    r"month|week|day|time|age|level|depth|dose|group|site|plot|station|sample|subject|patient|"
    r"batch|rep|replicate|run|row|study|experiment|wave"
)
"""These usually label rows, but "run" or "day" could also be a category."""
COUNT = _names(r"counts?|n|freq|frequency|value|number|observed")
MEASURE = _names(r"(body[ _.]?)?(weight|mass|length|height|width|diameter|temperature)([ _.(].*)?")
REMAINDER = _names(r"others?|rest|none|unknown|unassigned|unclassified")
CATEGORY = _names(r"category|class|outcome|taxon|species|response|answer|choice|variable")
SUCCESSES = _names(r"success(es)?|positives?|hits|events|cases|heads|k|x")
TRIALS = _names(r"(n[ _])?trials?|tested|tests|attempts|n|size|sample[ _]size|at[ _.-]?bats")
OPPOSITES = _names(
    r"failures?|negatives?|misses|tails|no|absent|dead|against|losses|(not|non|un)[ _-]?\w+"
)

_FEATURE_HEADING = _names(r"#\s*(otu|asv|feature)[ _]?id|representative[ _]sequence")
# A sequence, as DADA2 names its variants; QIIME 2's hash of one; or a numbered unit.
FEATURE = re.compile(r"[ACGTN]{20,}|[0-9a-f]{32}|(?i:z?otu|asv)[_ ]?\d+")
_LINEAGE = re.compile(r"[a-zA-Z]_(\d+_)?_.*|Unassigned.*")


class Convention(NamedTuple):
    tool: str
    applies: Callable[[Table], bool]
    labels: Callable[[Table], list[int]]
    not_counts: Callable[[str], object]
    """Whether a column with this heading is left out."""
    rows_are_categories: bool = False


def _varies(table: Table, column: int) -> bool:
    return len(set(table.columns[column])) > 1


CONVENTIONS = (
    Convention(
        "BIOM, QIIME or mothur",
        lambda table: bool(_FEATURE_HEADING.fullmatch(table.header[0])),
        lambda table: [0],
        _names(r"taxonomy|consensus ?lineage|confidence").fullmatch,
        rows_are_categories=True,
    ),
    Convention(
        "mothur",
        lambda table: bool(_names(r"label group num\w+").fullmatch(" ".join(table.header[:3]))),
        # A file may hold the groups at several cut-offs.
        lambda table: [0, 1] if _varies(table, 0) else [1],
        _names(r"label|num(otu|asv|phylo|rep)s?").fullmatch,
    ),
    Convention(
        "DADA2 or another feature table",
        lambda table: (
            all(map(FEATURE.fullmatch, table.columns[0]))
            and len(set(table.columns[0])) == len(table.lines)
            and not any(FEATURE.fullmatch(name) or COUNT.fullmatch(name) for name in table.header)
        ),
        lambda table: [0],
        _names(
            r"taxonomy|sequence|kingdom|domain|phylum|class|order|family|genus|species"
        ).fullmatch,
        rows_are_categories=True,
    ),
    Convention(
        "QIIME 2's bar plot",
        lambda table: (
            table.header[0] == "index"
            and sum(bool(_LINEAGE.fullmatch(name)) for name in table.header) > 1
        ),
        lambda table: [0],
        # The samples' metadata follow the taxa.
        lambda heading: not _LINEAGE.fullmatch(heading),
    ),
)


def convention_of(table: Table) -> Convention | None:
    return next((convention for convention in CONVENTIONS if convention.applies(table)), None)
