"""What other tools, and people, call the columns of a count table. Add a tool as a record."""

import re
from collections import Counter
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
IDENTIFIER = _names(r"id|code|nr")
"""Of those, the ones that say nothing of what their values look like."""
LIKELY_ID = _names(
    r"month|week|day|time|age|level|depth|dose|group|site|plot|station|sample|subject|patient|"
    r"batch|rep|replicate|run|row|study|experiment|wave"
)
"""These usually label rows, but "run" or "day" could also be a category."""
COUNT = _names(r"counts?|n|freq|frequency|value|number|observed")
SHARE = _names(r"(.*[ _.(])?(percent(age)?|pct|share|fraction|proportion|%)([ _.)].*)?")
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
_PLACE = _names(r"chr|start|end|strand|length")
_FILE = _names(r".+\.(bam|sam|cram|fastq|fq|fasta|fa|bed|counts?|txt|tsv|tab|report)(\.gz)?")
_KRAKEN_LINE = re.compile(r" *\d+\.\d+\t\d+\t\d+\t(\d+\t\d+\t)?[URDKPCOFGS-]\d*\t\d+\t.*")
_LINEAGE = re.compile(r"[a-zA-Z]_(\d+_)?_.*|Unassigned.*")


class Convention(NamedTuple):
    tool: str
    applies: Callable[[Table], bool]
    labels: Callable[[Table], list[int]]
    not_counts: Callable[[str], object]
    """Whether a column with this heading is left out."""
    rows_are_categories: bool = False
    refusal: str = ""
    """Why its numbers cannot be fitted, and the remedy."""


def named_as_id(heading: str) -> bool:
    return bool(SURE_ID.fullmatch(heading) or LIKELY_ID.fullmatch(heading))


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
        lambda table: [0, 1] if table.kinds([0]) > 1 else [1],
        _names(r"label|num(otu|asv|phylo|rep)s?").fullmatch,
    ),
    Convention(
        "DADA2 or another feature table",
        lambda table: (
            all(map(FEATURE.fullmatch, table.columns[0]))
            and table.distinct([0])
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
    Convention(
        "a table of genes and their places, such as featureCounts writes",
        lambda table: len(table.header) > 6 and all(map(_PLACE.fullmatch, table.header[1:6])),
        lambda table: [0],
        _PLACE.fullmatch,
        rows_are_categories=True,
    ),
    Convention(
        "a table whose columns are named by the samples' files",
        lambda table: (
            bool(_FILE.fullmatch(table.header[-1])) and not _FILE.fullmatch(table.header[0])
        ),
        lambda table: [0],
        lambda heading: not _FILE.fullmatch(heading),
        rows_are_categories=True,
    ),
    Convention(
        "MetaPhlAn",
        lambda table: (
            table.header[0].lstrip("#") == "clade_name"
            and not all(map(str.isdecimal, table.columns[-1]))
        ),
        lambda table: [0],
        _names(r"ncbi_tax_id").fullmatch,
        refusal="Its numbers are percentages, at every rank at once, and a model needs counts. "
        "Keep the rows of one rank, multiply each sample by its number of mapped reads over 100, "
        "round, and pass transpose=True (--transpose).",
    ),
)


def convention_of(table: Table) -> Convention | None:
    return next((convention for convention in CONVENTIONS if convention.applies(table)), None)


def with_known_header(text: str) -> tuple[str, list[str]]:
    """A Kraken report has no header, and only its third column counts each read once."""
    lines = text.rstrip("\n").split("\n") if _KRAKEN_LINE.match(text) else []
    if not lines or not all(map(_KRAKEN_LINE.fullmatch, lines)):
        return text, []
    rows = [line.split("\t") for line in lines]
    repeats = Counter(row[-1].strip() for row in rows)
    names = [f"{row[-1].strip()}{f' ({row[-2]})' * (repeats[row[-1].strip()] > 1)}" for row in rows]
    body = "".join(f"{name}\t{row[2]}\n" for name, row in zip(names, rows, strict=True))
    return f"taxon\tcount\n{body}", [
        "a Kraken report: the reads of each taxon itself, not of its clade"
    ]
