"""One table, saved in the ways that people save tables."""

import re

import openpyxl

KEY_COLUMNS = r"\b(chain|draw|count|successes|trials)\b"


def _joined(rows, delimiter=",", cell=str, newline="\n"):
    def quoted(value):
        text = cell(value)
        return f'"{text}"' if "," in text and isinstance(value, str) and '"' not in text else text

    return newline.join(delimiter.join(map(quoted, row)) for row in rows) + newline


def _grouped(separator, decimal="."):
    def cell(value):
        if isinstance(value, int):
            return f"{value:,}".replace(",", separator)
        return str(value).replace(".", decimal) if isinstance(value, float) else value

    return cell


def _workbook(rows, path):
    book = openpyxl.Workbook()
    for row in [["Field data"], [], *rows]:
        book.active.append([None, *row])
    book.create_sheet("Notes").append(["nothing to count"])
    book.save(path)


_TEXTS = {
    "clean": _joined,
    "crlf": lambda rows: _joined(rows, newline="\r\n"),
    "old mac": lambda rows: _joined(rows, newline="\r"),
    "tabs": lambda rows: _joined(rows, "\t"),
    "semicolons, decimal commas": lambda rows: _joined(rows, ";", _grouped("", ",")),
    "thousands points": lambda rows: _joined(rows, ";", _grouped(".", ",")),
    "thousands commas": lambda rows: _joined(rows, ",", lambda v: f'"{_grouped(",")(v)}"'),
    "thousands spaces": lambda rows: _joined(rows, ";", _grouped("\u202f", ",")),
    "blank rows": lambda rows: (
        "\n" + _joined(rows, newline="\n" + "," * (len(rows[0]) - 1) + "\n\n")
    ),
    "title": lambda rows: "Field data, 2020\n\n" + _joined(rows),
    "padded title": lambda rows: "Field data" + "," * (len(rows[0]) - 1) + "\n" + _joined(rows),
    "footnote": lambda rows: _joined(rows) + "\nCounted twice\n",
    "spaces": lambda rows: _joined(rows, " , ", newline=" \n"),
    "trailing delimiter": lambda rows: _joined(rows, newline=",\n"),
    "declared delimiter": lambda rows: "sep=|\n" + _joined(rows, "|"),
    "capitals": lambda rows: re.sub(KEY_COLUMNS, lambda m: m[0].upper(), _joined(rows)),
}
_ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
FORMS = [*_TEXTS, *_ENCODINGS, "xlsx"]


def save(rows, form, folder):
    path = folder / ("table.xlsx" if form == "xlsx" else "table.csv")
    if form == "xlsx":
        _workbook(rows, path)
    elif form in _ENCODINGS:
        path.write_bytes(_joined(rows).encode(form))
    else:
        path.write_bytes(_TEXTS[form](rows).encode())
    return path
