"""CmdStan's CSV output.

Read here because ArviZ 1 has no reader for the files, and CmdStanPy's is not a dependency of PyMC.
"""

import math
import re
from pathlib import Path

from mcbhatta._errors import InputError
from mcbhatta.adapter.read.frames.roles import Columns
from mcbhatta.io.draws.text_files import table_columns
from mcbhatta.io.table_files import parse_text

_COMMENT = re.compile(r'^[ \t]*"?#.*$', re.MULTILINE)
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*([\w.]+)")
_APPROXIMATE = ("variational", "pathfinder", "laplace")


def is_cmdstan(text: str) -> bool:
    return bool(re.search(r"#\s*(stan_version_major|method)\s*=", text[:2000]))


def _kept_rows(
    path: Path, settings: dict[str, str], lines: list[int], adapted_at: int | None
) -> slice:
    numbers = {name: int(value) for name, value in settings.items() if value.isdecimal()}
    thin = numbers.get("thin") or 1
    warmup = 0
    if adapted_at is not None:
        warmup = sum(line < adapted_at for line in lines)
    elif (
        settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    ):
        warmup = math.ceil(numbers.get("num_warmup", numbers.get("warmup", 0)) / thin)
    if {"iter", "warmup"} <= set(numbers):
        # RStan counts the warm-up among its iterations.
        numbers.setdefault("num_samples", numbers["iter"] - numbers["warmup"])
    if "num_samples" in numbers:
        expected, found = math.ceil(numbers["num_samples"] / thin), max(len(lines) - warmup, 0)
        if found != expected:
            cause = (
                "The file is cut off, or sampling has not finished"
                if found < expected
                else "It may be several files joined"
            )
            raise InputError(
                f"{path} holds {found} draws, but its header promises {expected}. {cause}; pass "
                "one whole file for each chain."
            )
    return slice(warmup, None)


def read_cmdstan(path: Path, text: str, decimal: str | None) -> tuple[Columns, dict[str, str]]:
    """The draws after warm-up, and attrs for the posterior."""
    settings: dict[str, str] = {}
    for comment in _COMMENT.findall(text):
        if setting := _SETTING.search(comment):
            settings.setdefault(setting[1], setting[2].lower())
    method = settings.get("method", "sample")
    if method in ("optimize", "optim", "diagnose", "log_prob"):
        kind = "optimiser output" if method.startswith("optim") else "diagnostic output"
        raise InputError(
            f"{path} is CmdStan {kind} (method = {method}), not posterior draws. Run the model "
            "with method=sample."
        )
    last_line = text[text.rfind("\n") + 1 :]
    if last_line.strip() and not _COMMENT.match(last_line):
        raise InputError(
            f"{path}, line {text.count(chr(10)) + 1}, is cut off. Let the sampler finish, or copy "
            "the file again."
        )
    table = parse_text(path, _COMMENT.sub("", text), [])
    columns = table_columns(table, decimal)
    if method == "sample":
        marker = text.find("# Adaptation terminated")
        kept = _kept_rows(
            path, settings, table.lines, None if marker < 0 else text.count("\n", 0, marker) + 1
        )
        columns = {name: values[kept] for name, values in columns.items()}
    approximate = {"inference_method": "variational"} if method in _APPROXIMATE else {}
    return columns, {"model": settings.get("model", ""), **approximate}
