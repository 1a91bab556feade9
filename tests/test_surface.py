"""The public functions, their documentation, and the names of files."""

import inspect
import pickle
import re
import typing

import numpy as np
import pytest
from numpydoc.validate import validate

import mcbhatta as mb
from mcbhatta._public import DrawOptions
from mcbhatta.cli import main
from tests.helpers import ROOT

NAMES = {name: getattr(mb, name) for name in mb.__all__}
PACKAGES = {name: item for name, item in NAMES.items() if inspect.ismodule(item)}
NAMES |= {f"{p}.{n}": getattr(item, n) for p, item in PACKAGES.items() for n in item.__all__}
FUNCTIONS = {name: item for name, item in NAMES.items() if inspect.isfunction(item)}
# Of layout and of wording alone: a summary may be a formula, and a text may start with code.
MATTERS_OF_TASTE = {"GL01", "GL02", "ES01", "SS02", "SS05", "PR08", "RT04", "PR06"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpydoc(name):
    errors = validate(f"mcbhatta.{name}")["errors"]
    assert [error for error in errors if error[0] not in MATTERS_OF_TASTE] == []
    related = re.findall(r"^mcbhatta\.(\S+) :", FUNCTIONS[name].__doc__, re.MULTILINE)
    assert set(related) <= set(FUNCTIONS)
    assert pickle.loads(pickle.dumps(FUNCTIONS[name])) is FUNCTIONS[name]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_unknown_keyword_names_the_function_and_the_nearest(name):
    open_ended = {"fit": [[1, 2]], "evaluate": [[[5, 5]], 2]}
    names = [key for key in inspect.signature(FUNCTIONS[name]).parameters if key != "options"]
    meant = max(names, key=len)
    with pytest.raises(
        mb.InputError if name in open_ended else TypeError,
        match=rf"mb\.{name}\b.*'{meant}x'\. Did you mean '{meant}'",
    ):
        FUNCTIONS[name](*open_ended.get(name, []), **{f"{meant}x": 1})


def test_help_shows_the_options_with_their_true_defaults():
    draws = np.random.default_rng(1).dirichlet([3, 4], (4, 500))
    shown = inspect.signature(mb.estimate).parameters
    defaults = {key: shown[key].default for key in typing.get_type_hints(DrawOptions)}
    assert mb.estimate(draws, **defaults).identical(mb.estimate(draws))


def test_the_reference_is_complete():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"`mb\.([\w.]+)[(`]", page))
    assert listed - set(PACKAGES) == set(NAMES) - set(PACKAGES)


def test_every_flag_is_documented_under_its_own_command():
    sections = (ROOT / "docs" / "command-line.md").read_text("utf-8").split("\n## ")[1:]
    for name, command in main.commands.items():
        own = [text for text in sections if re.match(rf"Every command|.*`{name}\b", text)]
        borrowed = [text for text in sections if name == "evaluate" and text.startswith("`fit")]
        listed = set(re.findall(r"`(--[a-z-]+)[ `]", "".join(own + borrowed)))
        flags = {flag for item in command.params for flag in item.opts if flag.startswith("--")}
        assert flags <= listed, name


def test_a_file_starts_with_an_underscore_just_where_its_package_is_public():
    for path in (ROOT / "mcbhatta").rglob("[!_]*.py"):
        assert path.parent.name not in (*PACKAGES, "mcbhatta"), path
    for path in (ROOT / "mcbhatta").rglob("_[!_]*.py"):
        assert path.parent.name in (*PACKAGES, "mcbhatta"), path
