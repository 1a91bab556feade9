"""The public functions, their documentation, and the names of files."""

import inspect
import pickle
import re
import typing

import numpy as np
import pytest
import xarray as xr
from numpydoc.validate import validate

import mcbhatta as mb
from mcbhatta._public import DrawOptions
from mcbhatta.cli import main
from tests.helpers import ROOT, allow_unreliable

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


RESPELLED = [
    (name, ours, arviz)
    for name, function in FUNCTIONS.items()
    for ours, arviz in [("prob", "ci_prob"), ("var_name", "var_names")]
    if ours in inspect.signature(function).parameters
]


@pytest.fixture
def two_variables(rng):
    draws = {name: rng.dirichlet([3, 4, 5], (4, 200)) for name in "pq"}
    return xr.Dataset({name: (("chain", "draw", "food"), draws[name]) for name in draws})


@allow_unreliable
@pytest.mark.parametrize("var_names", ["q", ["q"], ("q",), np.array(["q"])], ids=repr)
def test_var_names_takes_a_name_or_a_list_of_one(two_variables, var_names):
    expected = mb.estimate(two_variables, var_name="q")
    assert mb.estimate(two_variables, var_names=var_names).identical(expected)


@allow_unreliable
def test_a_credible_region_takes_ci_prob(two_variables):
    region = mb.credible_region(two_variables, var_names=["q"], ci_prob=0.5)
    assert region.identical(mb.credible_region(two_variables, "q", prob=0.5))
    assert not region.equals(mb.credible_region(two_variables, "q"))


@allow_unreliable
def test_summary_still_takes_several_var_names(two_variables):
    assert len(mb.summary(two_variables, var_names=["p", "q"])) == 6


@allow_unreliable
def test_var_names_may_name_the_two_parts_of_a_density_matrix(rng):
    kets = rng.normal([3, 1], 0.3, (2, 50, 2)) + 1j * rng.normal(0, 0.3, (2, 50, 2))
    kets /= np.linalg.norm(kets, axis=-1, keepdims=True)
    rho = kets[..., :, None] * kets[..., None, :].conj()
    dims = ("chain", "draw", "row", "column")
    parts = xr.Dataset({"re": (dims, rho.real), "im": (dims, rho.imag)})
    expected = mb.quantum.estimate(parts, ("re", "im"))
    assert mb.quantum.estimate(parts, var_names=["re", "im"]).identical(expected)


@pytest.mark.parametrize(
    ("var_names", "message"),
    [([], "var_names is empty"), (["p", "q"], r"lists 2: 'p', 'q'.*one call for each.*mb.summary")],
)
def test_var_names_must_name_one_variable(two_variables, var_names, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate(two_variables, var_names=var_names)


@pytest.mark.parametrize(("name", "ours", "arviz"), RESPELLED)
def test_both_spellings_at_once_are_refused(name, ours, arviz):
    with pytest.raises(TypeError, match=rf"mb\.{name} got both {ours} and {arviz}"):
        FUNCTIONS[name](**{ours: None, arviz: None})


def test_a_name_given_by_position_counts_as_a_spelling(two_variables):
    with pytest.raises(TypeError, match="got both var_name and var_names"):
        mb.estimate(two_variables, "p", var_names="p")


@pytest.mark.parametrize(("name", "ours", "arviz"), RESPELLED)
def test_help_gives_the_other_spelling_in_the_entry_of_the_parameter(name, ours, arviz):
    entry = re.search(rf"^{ours} :.*(\n .*)*", FUNCTIONS[name].__doc__, re.MULTILINE)
    assert f"``{arviz}=``" in entry[0]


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
