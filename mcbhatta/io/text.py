"""From a user's path to the text of the file, in whatever encoding it was saved.

A file that is no text is refused. If its format is a known one, the error names it, and gives a
line that converts it. To add such a format, add a record to `_FOREIGN_FORMATS`.
"""

import codecs
import io
import json
import os
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from mcbhatta._errors import InputError, listing
from mcbhatta.io.packed import is_packed, read_bytes

# Formats that are not read

_JSON_TITLE = "a JSON file"
ZIP_START = b"PK\x03\x04"

# A heading could be "PAR1" too, but no control character would follow it.
PARQUET_SIGNATURE = rb"PAR1[\x00-\x1f]"

# This reaches past tar's signature at byte 257, and past the title line of most sequences.
_PROBED_BYTES = 600

# Control characters that no text has. Tabs, line ends, DOS's end mark and escapes are not here.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")

_TO_CSV = ".to_csv('table.csv', index=False)"
_COUNT_THE_READS = "Count the reads first, and pass the table of counts"


class _ForeignFormat(NamedTuple):
    """A format that is known only to be refused."""

    title: str
    signature: bytes
    """A pattern for the first bytes. Unless a comment says more, it is the format's own mark."""
    remedy: str
    """What to do instead. Any ``{}`` stands for the path."""


def _convert_with(reader: str) -> str:
    """Return the remedy for a format that this function of pandas reads."""
    return f"Convert it: pd.{reader}({{}}){_TO_CSV}"


_FOREIGN_FORMATS = (
    _ForeignFormat(
        title="compressed with Zstandard",
        signature=rb"\x28\xb5\x2f\xfd",
        remedy="Unpack it: unzstd {}",
    ),
    _ForeignFormat(title="a 7-Zip archive", signature=rb"7z\xbc\xaf", remedy="Unpack it: 7z x {}"),
    _ForeignFormat(title="a RAR archive", signature=rb"Rar!\x1a", remedy="Unpack it: unrar x {}"),
    _ForeignFormat(
        title="a tar archive",
        # The mark follows the first member's name and details.
        signature=rb".{257}ustar",
        remedy="Unpack it: tar -xf {}",
    ),
    _ForeignFormat(
        title="a PDF",
        signature=rb"%PDF-",
        remedy="Copy its table into a spreadsheet, and save that as CSV",
    ),
    _ForeignFormat(
        title="a picture",
        # PNG, JPEG or GIF.
        signature=rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
        remedy="Pass the numbers themselves, as CSV",
    ),
    _ForeignFormat(
        title="an SQLite database",
        signature=rb"SQLite format 3\x00",
        remedy="Export a table: sqlite3 -header -csv {} 'select * from TABLE' > table.csv",
    ),
    _ForeignFormat(
        title="a MATLAB file",
        # The digits are the version, as in "MATLAB 5.0 MAT-file".
        signature=rb"MATLAB \d\.\d MAT",
        remedy="Export a variable in MATLAB: writetable(array2table(NAME), 'table.csv')",
    ),
    _ForeignFormat(
        title="a Feather file",
        # Version 2 or version 1.
        signature=rb"ARROW1|FEA1",
        remedy=_convert_with("read_feather"),
    ),
    _ForeignFormat(
        title="a Parquet file", signature=PARQUET_SIGNATURE, remedy=_convert_with("read_parquet")
    ),
    _ForeignFormat(
        title="a Stata file",
        # The tag of newer files, or an older file's version (113 to 115), byte order and type.
        signature=rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00",
        remedy=_convert_with("read_stata"),
    ),
    _ForeignFormat(
        title="an SPSS file",
        # Plain or compressed.
        signature=rb"\$FL[23]@",
        remedy=_convert_with("read_spss"),
    ),
    _ForeignFormat(
        title="a SAS file",
        # A data set or a transport file.
        signature=rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
        remedy=_convert_with("read_sas"),
    ),
    _ForeignFormat(
        title="a FITS file",
        signature=rb"SIMPLE  = ",
        remedy="Convert it: astropy.table.Table.read({}).write('table.csv')",
    ),
    _ForeignFormat(
        title="a pickle, which is never loaded",
        # Protocols 2 to 5.
        signature=rb"\x80[\x02-\x05]",
        remedy="Save its content as CSV or netCDF",
    ),
    _ForeignFormat(
        title="a NumPy array, which has no labels",
        signature=rb"\x93NUMPY",
        remedy="Convert it: pd.DataFrame(np.load({})).add_prefix('c')" + _TO_CSV,
    ),
    _ForeignFormat(
        title="an HDF5 or netCDF file, but of no layout known here",
        # HDF5, or one of the three versions of classic netCDF.
        signature=rb"\x89HDF|CDF[\x01\x02\x05]",
        remedy="A trace is read by mb.load. For a table, convert it: "
        "pd.DataFrame(h5py.File({})['NAME'][:]).add_prefix('c')" + _TO_CSV,
    ),
    _ForeignFormat(
        title="a file of aligned reads",
        # BAM, CRAM or SAM.
        signature=rb"BAM\x01|CRAM[\x01-\x04]|@HD\tVN",
        remedy=_COUNT_THE_READS,
    ),
    _ForeignFormat(
        title="a file of sequences",
        # The title line of FASTA (>) or FASTQ (@), and then twenty bases.
        signature=rb"[>@][^\n]*\n[ACGTUNacgtun]{20}",
        remedy=_COUNT_THE_READS,
    ),
    _ForeignFormat(
        title="a web page",
        # A first tag of HTML, in any letter case.
        signature=rb"(?i:\s*<(!doctype html|html|table))",
        remedy="Convert its first table: pd.read_html({})[0]" + _TO_CSV,
    ),
    _ForeignFormat(title="an XML file", signature=rb"\s*<\?xml", remedy=_convert_with("read_xml")),
    _ForeignFormat(
        title=_JSON_TITLE,
        # A list that starts with a list or a dictionary, or a dictionary with its first key.
        signature=rb'\s*(\[\s*[\[{]|\{\s*"[^"\n]*"\s*:)',
        remedy=_convert_with("read_json"),
    ),
    _ForeignFormat(
        title="a Matrix Market file",
        signature=rb"%%MatrixMarket",
        remedy="Counts are read by mb.read_counts",
    ),
)


def _refusal(path: Path, title: str, remedy: str) -> InputError:
    """Return the error that names a file's format, with its path filled into the remedy."""
    return InputError(f"{path} is {title}. {remedy.replace('{}', repr(str(path)))}")


def zip_names(path: Path) -> list[str]:
    """Return the names in a zip archive, or none if the file is no sound archive."""
    if read_bytes(path, len(ZIP_START)) != ZIP_START:
        return []
    source = io.BytesIO(read_bytes(path)) if is_packed(path) else path
    try:
        with zipfile.ZipFile(source) as archive:
            return archive.namelist()
    except zipfile.BadZipFile:
        return []


def refuse_other_zip(path: Path) -> None:
    """Raise an error for a zip archive that is no xlsx workbook."""
    names = zip_names(path)
    if "content.xml" in names:
        remedy = "Save it as xlsx, or convert it: pd.read_excel({})" + _TO_CSV
        raise _refusal(path, "an OpenDocument file", remedy)
    if "word/document.xml" in names:
        raise _refusal(path, "a Word document", "Copy its table into a spreadsheet")
    if names and not any(name.startswith("xl/") for name in names):
        is_qiime = any(name.endswith("/metadata.yaml") for name in names)
        title = "a QIIME 2 archive without a feature table" if is_qiime else "a zip archive"
        raise _refusal(path, title, "Unpack it, and pass a file from it: unzip {}")


def refuse_foreign(path: Path, but: str = "") -> None:
    """Raise an error for a file in any of the foreign formats, `but` the one with this title."""
    start = read_bytes(path, _PROBED_BYTES)
    for file_format in _FOREIGN_FORMATS:
        if file_format.title != but and re.match(file_format.signature, start, re.DOTALL):
            raise _refusal(path, file_format.title, file_format.remedy)


def _refuse_binary(path: Path, text: str) -> None:
    """Raise an error if `text`, a file's start decoded as well as can be, is no text at all."""
    if _CONTROL_CHARACTER.search(text):
        raise InputError(
            f"{path} is a binary file, of no format known here. Export its table as CSV, with the "
            "program that wrote it."
        )


# Reading text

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
    refuse_foreign(path, but=_JSON_TITLE)
    content = read_bytes(path)
    start = content[:_LENGTH_PROBED_FOR_BINARY]
    _refuse_binary(path, start.decode(_guess_encoding(start), "replace"))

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
