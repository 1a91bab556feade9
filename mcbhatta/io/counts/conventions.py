"""What people, and other tools, call the columns of a count table.

The patterns are matched against a whole heading or label, in any letter case unless they say
otherwise. To read another tool's tables, add a record to `CONVENTIONS`.
"""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mcbhatta.io.table import Table


def _any_of(*alternatives: str) -> re.Pattern[str]:
    """Return a pattern that matches any of these, in any letter case."""
    return re.compile("|".join(alternatives), re.IGNORECASE)


# What people call a column

TOTAL = _any_of(
    # "Total", "Grand total", "Subtotal" or "Sum of reads", also in German, Italian and Dutch.
    r"(grand |row |sub)?(totals?|sum|gesamt|summe|totale|totaal)( .*)?",
    r".*[ _.]total",  # "reads_total"
    r"total[_.].*",  # "total_reads"
)

# What pandas calls a total. It is an ordinary label if it does not add up.
MARGIN = _any_of(r"all")

# What a column is called that was saved without a name.
_UNNAMED = (
    r"",
    r"unnamed: \d+",  # pandas' "Unnamed: 0"
    r"#",
    r"\.\.\.\d+",  # readr's "...1"
    r"row[._]?names",  # R's "row.names"
)

# Those, pandas' "index", and the "X" of R's read.csv, which must be a capital.
ROW_INDEX = _any_of(*_UNNAMED, r"index", r"(?-i:X)")

# Names of ids that hardly ever belong to a category.
SURE_ID = _any_of(
    *_UNNAMED,
    r"(.*[ _.-])?(id|year|index|code|nr|num)\.?",  # As the last word: "id", "site_code", "Nr."
    r".*(?-i:[a-z]I[dD])",  # "sampleID" or "sampleId", in just that case, so not "squid"
    r"no\.|yr|jahr|année|año|date|zip|fips",
)

# Of those, the ones whose values may be any numbers. A year's, by contrast, can be recognised.
IDENTIFIER = _any_of(r"id|code|nr")

# These usually label rows, but "run" or "day" could also be a category.
LIKELY_ID = _any_of(
    r"month|week|day|time|age|level|depth|dose|group|site|plot|station|sample|subject|patient",
    r"batch|rep|replicate|run|row|study|experiment|wave",
)

# The two columns of a long table.
COUNT = _any_of(r"counts?|n|freq|frequency|value|number|observed")
CATEGORY = _any_of(r"category|class|outcome|taxon|species|response|answer|choice|variable")

# One of these words anywhere in the heading: "pct", "share_of_reads", "Votes (%)".
SHARE = _any_of(r"(.*[ _.(])?(percent(age)?|pct|share|fraction|proportion|%)([ _.)].*)?")

# One of these words, perhaps after "body" and before a unit: "length", "body_mass_g", "Width (cm)".
MEASURE = _any_of(r"(body[ _.]?)?(weight|mass|length|height|width|diameter|temperature)([ _.(].*)?")

# The category for all that fits no other.
REMAINDER = _any_of(r"others?|rest|none|unknown|unassigned|unclassified")

# The two columns of a coin. Two words may be joined, as in "n_trials", "sample size" or "at-bats".
SUCCESSES = _any_of(r"success(es)?|positives?|hits|events|cases|heads|k|x")
TRIALS = _any_of(r"(n[ _])?trials?|tested|tests|attempts|n|size|sample[ _]size|at[ _.-]?bats")

# The second of two outcomes, which is therefore not the number of trials.
OPPOSITES = _any_of(
    r"failures?|negatives?|misses|tails|no|absent|dead|against|losses",
    r"(not|non|un)[ _-]?\w+",  # "not seen", "non-smokers", "uninfected"
)


def is_named_like_id(heading: str) -> bool:
    """Return whether a heading suggests that its column labels the rows, even with numbers."""
    return bool(SURE_ID.fullmatch(heading) or LIKELY_ID.fullmatch(heading))


# Beside other columns of counts, this heading is as likely a base of DNA, or north, as a number.
_AMBIGUOUS_HEADING = "N"


def clearly_names_count(heading: str) -> bool:
    """Return whether a heading suggests a long table's counts, even beside other numbers."""
    return heading != _AMBIGUOUS_HEADING and bool(COUNT.fullmatch(heading))


def clearly_names_trials(heading: str) -> bool:
    """Return whether a heading suggests a number of trials, even beside several other numbers."""
    return heading != _AMBIGUOUS_HEADING and bool(TRIALS.fullmatch(heading))


def is_named_like_total(label: str) -> bool:
    """Return whether a heading or a row's label is a word for a total, or pandas' "All"."""
    return bool(TOTAL.fullmatch(label) or MARGIN.fullmatch(label))


# What tools write

# The name of a feature, which is what sequencing tools call a category.
FEATURE = re.compile(
    r"[ACGTN]{20,}"  # A sequence, as DADA2 names its variants.
    r"|[0-9a-f]{32}"  # QIIME 2's hash of one.
    r"|(?i:z?otu|asv)[_ ]?\d+"  # A numbered unit, in any case: "OTU1", "Zotu7", "ASV_12".
)

# BIOM's and QIIME's "#OTU ID" and its like, or mothur's "Representative_Sequence".
_FEATURE_HEADING = _any_of(r"#\s*(otu|asv|feature)[ _]?id", r"representative[ _]sequence")

# The first three headings of mothur's shared file, joined by spaces: "label Group numOtus".
_MOTHUR_START = _any_of(r"label group num\w+")

# The five columns after a gene's name in featureCounts' table.
_PLACE = _any_of(r"chr|start|end|strand|length")

# The name of a file of reads or of counts, perhaps packed: "a.bam", "b.fastq.gz".
_FILE = _any_of(r".+\.(bam|sam|cram|fastq|fq|fasta|fa|bed|counts?|txt|tsv|tab|report)(\.gz)?")

# A taxon that starts with its rank, as "k__Bacteria" or "D_0__Bacteria" do, or "Unassigned".
_LINEAGE = re.compile(r"[a-zA-Z]_(\d+_)?_.*|Unassigned.*")

# The columns that describe a feature, or a row of mothur's shared file, and hold no counts.
_BIOM_METADATA = _any_of(r"taxonomy|consensus ?lineage|confidence")
_MOTHUR_METADATA = _any_of(r"label|num(otu|asv|phylo|rep)s?")
_TAXONOMY = _any_of(r"taxonomy|sequence|kingdom|domain|phylum|class|order|family|genus|species")
_METAPHLAN_METADATA = _any_of(r"ncbi_tax_id")

_KRAKEN_LINE = re.compile(
    r" *\d+\.\d+\t"  # The clade's percentage.
    r"\d+\t\d+\t"  # The reads of the clade, and of the taxon itself.
    r"(\d+\t\d+\t)?"  # Two optional counts of minimizers.
    r"[URDKPCOFGS-]\d*\t"  # The rank, such as "G" or "S1".
    r"\d+\t.*"  # The taxon's number and its name.
)


def _first_column(table: Table) -> list[int]:
    return [0]


class Convention(NamedTuple):
    """How to recognise one tool's table, and what its columns are."""

    tool: str
    """The name in the reading, after "as from"."""
    applies: Callable[[Table], bool]
    is_left_out: Callable[[str], object]
    """Says whether a column with this heading is left out, unless it is a label."""
    labels: Callable[[Table], list[int]] = _first_column
    rows_are_categories: bool = False
    refusal: str = ""
    """Why its numbers cannot be fitted, and the remedy."""


def _has_feature_heading(table: Table) -> bool:
    return bool(_FEATURE_HEADING.fullmatch(table.header[0]))


def _is_mothur_shared_file(table: Table) -> bool:
    return bool(_MOTHUR_START.fullmatch(" ".join(table.header[:3])))


def _mothur_labels(table: Table) -> list[int]:
    """Return the column of groups, after that of cut-offs if the file holds several."""
    return [0, 1] if table.count_distinct([0]) > 1 else [1]


def _has_row_for_each_feature(table: Table) -> bool:
    """Return whether the rows are named like features, and the columns may be samples."""
    return (
        all(map(FEATURE.fullmatch, table.columns[0]))
        and table.tells_rows_apart([0])
        and not any(map(FEATURE.fullmatch, table.header))
        and not any(map(COUNT.fullmatch, table.header))
    )


def _is_qiime_bar_plot(table: Table) -> bool:
    if table.header[0] != "index":
        return False
    lineages = list(filter(_LINEAGE.fullmatch, table.header))
    return len(lineages) > 1


def _has_places_of_genes(table: Table) -> bool:
    """Return whether a name and five columns of places are followed by at least one more."""
    return len(table.header) > 6 and all(map(_PLACE.fullmatch, table.header[1:6]))


def _has_column_for_each_file(table: Table) -> bool:
    return bool(_FILE.fullmatch(table.header[-1])) and not _FILE.fullmatch(table.header[0])


def _has_metaphlan_percentages(table: Table) -> bool:
    has_clades = table.header[0].lstrip("#") == "clade_name"
    return has_clades and not all(map(str.isdecimal, table.columns[-1]))


# The first that applies is followed.
CONVENTIONS = (
    Convention(
        tool="BIOM, QIIME or mothur",
        applies=_has_feature_heading,
        is_left_out=_BIOM_METADATA.fullmatch,
        rows_are_categories=True,
    ),
    Convention(
        tool="mothur",
        applies=_is_mothur_shared_file,
        is_left_out=_MOTHUR_METADATA.fullmatch,
        labels=_mothur_labels,
    ),
    Convention(
        tool="DADA2 or another feature table",
        applies=_has_row_for_each_feature,
        is_left_out=_TAXONOMY.fullmatch,
        rows_are_categories=True,
    ),
    Convention(
        tool="QIIME 2's bar plot",
        applies=_is_qiime_bar_plot,
        # The samples' metadata follow the taxa.
        is_left_out=lambda heading: not _LINEAGE.fullmatch(heading),
    ),
    Convention(
        tool="a table of genes and their places, such as featureCounts writes",
        applies=_has_places_of_genes,
        is_left_out=_PLACE.fullmatch,
        rows_are_categories=True,
    ),
    Convention(
        tool="a table whose columns are named by the samples' files",
        applies=_has_column_for_each_file,
        is_left_out=lambda heading: not _FILE.fullmatch(heading),
        rows_are_categories=True,
    ),
    Convention(
        tool="MetaPhlAn",
        applies=_has_metaphlan_percentages,
        is_left_out=_METAPHLAN_METADATA.fullmatch,
        refusal="Its numbers are percentages, at every rank at once, and a model needs counts. "
        "Keep the rows of one rank, multiply each sample by its number of mapped reads over 100, "
        "round, and pass transpose=True (--transpose).",
    ),
)


def convention_of(table: Table) -> Convention | None:
    """Return the convention that a table follows, if any."""
    return next((convention for convention in CONVENTIONS if convention.applies(table)), None)


def mend_kraken_report(text: str) -> tuple[str, list[str]]:
    """Return a Kraken report as a long table, with a note. Any other text is returned as it is.

    A report has no header, and only its third column counts each read once.
    """
    if not _KRAKEN_LINE.match(text):
        return text, []
    lines = text.rstrip("\n").split("\n")
    if not all(map(_KRAKEN_LINE.fullmatch, lines)):
        return text, []

    rows = [line.split("\t") for line in lines]
    times_named = Counter(name.strip() for *_, name in rows)
    new_lines = ["taxon\tcount\n"]
    for _, _, reads, *_, taxon_number, indented_name in rows:
        name = indented_name.strip()
        if times_named[name] > 1:
            name = f"{name} ({taxon_number})"
        new_lines.append(f"{name}\t{reads}\n")
    return "".join(new_lines), ["a Kraken report: the reads of each taxon itself, not of its clade"]
