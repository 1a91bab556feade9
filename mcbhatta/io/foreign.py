"""Formats that are not read: each is refused by name, with a line that converts it."""

import io
import re
import zipfile
from pathlib import Path

from mcbhatta._errors import InputError
from mcbhatta.io.packed import is_packed, read_bytes

JSON = "a JSON file"
_CSV = ".to_csv('table.csv', index=False)"
_SEQUENCES = "Count the reads first, and pass the table of counts"
# A pattern for the first bytes, what the file is, and the remedy, in which {} is its path.
_FORMATS = (
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it: unzstd {}"),
    (rb"7z\xbc\xaf", "a 7-Zip archive", "Unpack it: 7z x {}"),
    (rb"Rar!\x1a", "a RAR archive", "Unpack it: unrar x {}"),
    (rb".{257}ustar", "a tar archive", "Unpack it: tar -xf {}"),
    (rb"%PDF-", "a PDF", "Copy its table into a spreadsheet, and save that as CSV"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", "Pass the numbers themselves, as CSV"),
    (
        rb"SQLite format 3\x00",
        "an SQLite database",
        "Export a table: sqlite3 -header -csv {} 'select * from TABLE' > table.csv",
    ),
    (
        rb"MATLAB \d\.\d MAT",
        "a MATLAB file",
        "Export a variable in MATLAB: writetable(array2table(NAME), 'table.csv')",
    ),
    (rb"ARROW1|FEA1", "a Feather file", f"Convert it: pd.read_feather({{}}){_CSV}"),
    (rb"PAR1[\x00-\x1f]", "a Parquet file", f"Convert it: pd.read_parquet({{}}){_CSV}"),
    (
        rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00",
        "a Stata file",
        f"Convert it: pd.read_stata({{}}){_CSV}",
    ),
    (rb"\$FL[23]@", "an SPSS file", f"Convert it: pd.read_spss({{}}){_CSV}"),
    (
        rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
        "a SAS file",
        f"Convert it: pd.read_sas({{}}){_CSV}",
    ),
    (
        rb"SIMPLE  = ",
        "a FITS file",
        "Convert it: astropy.table.Table.read({}).write('table.csv')",
    ),
    (rb"\x80[\x02-\x05]", "a pickle, which is never loaded", "Save its content as CSV or netCDF"),
    (
        rb"\x93NUMPY",
        "a NumPy array, which has no labels",
        f"Convert it: pd.DataFrame(np.load({{}})).add_prefix('c'){_CSV}",
    ),
    (
        rb"\x89HDF|CDF[\x01\x02\x05]",
        "an HDF5 or netCDF file, but of no layout known here",
        "A trace is read by mb.load. For a table, convert it: "
        "pd.DataFrame(h5py.File({})['NAME'][:]).add_prefix('c')" + _CSV,
    ),
    (rb"BAM\x01|CRAM[\x01-\x04]|@HD\tVN", "a file of aligned reads", _SEQUENCES),
    (rb"[>@][^\n]*\n[ACGTUNacgtun]{20}", "a file of sequences", _SEQUENCES),
    (
        rb"(?i:\s*<(!doctype html|html|table))",
        "a web page",
        f"Convert its first table: pd.read_html({{}})[0]{_CSV}",
    ),
    (rb"\s*<\?xml", "an XML file", f"Convert it: pd.read_xml({{}}){_CSV}"),
    (rb'\s*(\[\s*[\[{]|\{\s*"[^"\n]*"\s*:)', JSON, f"Convert it: pd.read_json({{}}){_CSV}"),
    (rb"%%MatrixMarket", "a Matrix Market file", "Counts are read by mb.read_counts"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def _refusal(path: Path, title: str, remedy: str) -> InputError:
    return InputError(f"{path} is {title}. {remedy.replace('{}', repr(str(path)))}")


def zip_names(path: Path) -> list[str]:
    """Empty unless it is a sound zip archive."""
    if not read_bytes(path, 4).startswith(b"PK\x03\x04"):
        return []
    try:
        with zipfile.ZipFile(io.BytesIO(read_bytes(path)) if is_packed(path) else path) as archive:
            return archive.namelist()
    except zipfile.BadZipFile:
        return []


def refuse_other_zip(path: Path) -> None:
    """Any but a workbook."""
    names = zip_names(path)
    if "content.xml" in names:
        remedy = f"Save it as xlsx, or convert it: pd.read_excel({{}}){_CSV}"
        raise _refusal(path, "an OpenDocument file", remedy)
    if "word/document.xml" in names:
        raise _refusal(path, "a Word document", "Copy its table into a spreadsheet")
    if names and not any(name.startswith("xl/") for name in names):
        qiime = any(name.endswith("/metadata.yaml") for name in names)
        title = "a QIIME 2 archive without a feature table" if qiime else "a zip archive"
        raise _refusal(path, title, "Unpack it, and pass a file from it: unzip {}")


def refuse_foreign(path: Path, but: str = "") -> None:
    start = read_bytes(path, 600)
    for pattern, title, remedy in _FORMATS:
        if title != but and re.match(pattern, start, re.DOTALL):
            raise _refusal(path, title, remedy)


def refuse_binary(path: Path, text: str) -> None:
    """`text` is its start, decoded as well as can be. No encoding has control characters."""
    if _CONTROL.search(text):
        raise InputError(
            f"{path} is a binary file, of no format known here. Export its table as CSV, with the "
            "program that wrote it."
        )
