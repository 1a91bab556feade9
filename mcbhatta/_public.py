"""The decorator `public`, which every public function wears.

Many functions take the same options and pass them on as ``**options``. The decorator shows those
to the user as if each function had written them out: it lists them in the signature, adds their
entries to the docstring, and refuses a misspelt keyword in the name of the function that the user
called. Where ArviZ spells one of our parameters differently, it accepts that spelling too.
"""

import functools
import inspect
import re
import typing
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple, TypedDict, TypeVar

import xarray as xr
from pandas.api.types import is_list_like

from mcbhatta._errors import InputError, listing, suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


class VectorOptions(TypedDict, total=False):
    """The keywords that say how to find the draws in the input."""

    dim: Hashable | None
    group: str
    coords: Mapping[Any, Any] | None
    sample_dims: Any
    weights: Any
    log_weights: Any
    labels: Any


class DrawOptions(VectorOptions, total=False):
    """Those keywords, and the two that say how to make probability vectors of the draws."""

    binary: bool
    normalize: bool


class _Spelling(NamedTuple):
    """ArviZ's spelling of one of our parameters."""

    keyword: str
    help_line: str
    """What is added to the parameter's entry in the docstring."""


# Every public function that has one of these parameters takes ArviZ's keyword for it too.
_ARVIZ_SPELLINGS = {
    "prob": _Spelling("ci_prob", "It may be spelled ``ci_prob=``, as in ArviZ."),
    "var_name": _Spelling(
        "var_names", "It may be spelled ``var_names=``, as in ArviZ, and then be a list of one."
    ),
}

# These functions read one variable from two names, for its real and its imaginary part.
_READERS_OF_COMPLEX_DRAWS = ("quantum.estimate",)

# The defaults that a signature shows for the keys of `DrawOptions`. The others show None.
_OPTION_DEFAULTS = {"binary": False, "normalize": False, "group": "posterior"}

# The docs of parameters that several functions take. A function's own entry overrides these.
_SHARED_PARAMETERS = """
data : InferenceData, DataTree, Dataset, DataArray, DataFrame, dict or array
    Posterior draws. An array is ``(chain, draw, ..., category)``, ``(draw, category)`` or
    ``(draw,)``.
var_name : str, optional
    The variable. Needed if several could be meant.
loss : {"1-B^2", "1-B"}
    The loss, where B(p, q) = Σ√(p q).
dim : str, optional
    The category dim. By default, the one along which the draws sum to one. Where nothing decides,
    the last is taken, and the result is flagged.
binary : bool
    Read each entry as a probability of its own, the coin (p, 1−p). Implied for a scalar.
normalize : bool
    Divide each draw by its sum.
group : str
    The group of a trace.
coords : dict, optional
    Labels to select, by dim or by any coord along one.
labels : DataFrame, str or list of str, optional
    Covariates that name the rows: a DataFrame with a row for each vector, such as the new data of
    a prediction, or coords of the variable. They become coords of the result.
sample_dims : str, int or sequence, optional
    The dims, or an array's axes, that run over draws; the chain first.
weights : array or str, optional
    An importance weight for each draw, on any scale, or the name of a variable that holds them.
log_weights : array or str, optional
    The same, as logarithms.
ci_prob : float
    The posterior mass of the equal-tailed credible interval.
counts : array, DataFrame, Series, dict, DataArray, sparse matrix, AnnData or BIOM table
    Counts, with the categories on the last axis.
parent : sequence, Series, dict or str, optional
    For the hierarchical model, each group's class: in order, by group label, or as the name of a
    column or coord of `counts`. Groups are pooled within classes.
transpose : bool
    The categories are in the rows.
prior : float or array, optional
    The concentration of the Dirichlet or Beta prior.
kappa_prior : (float, float), optional
    For the hierarchical model, the median of κ and the standard deviation of its logarithm.
factors : int, optional
    For the factor model, the most profiles that it may use: 20. A warning says if that is too few.
false_positive : float
    The known rate at which a failure is reported as a success.
false_negative : float
    The known rate at which a success is reported as a failure.
draws : int, optional
    The draws in each chain.
tune : int, optional
    The tuning steps in each chain.
chains : int, optional
    The number of chains.
cores : int, optional
    How many chains run at once.
target_accept : float, optional
    For NUTS; raise it if there are divergences.
random_seed : int or Generator, optional
    Makes the run repeatable. If none is given, one is drawn and recorded in the result's attrs.
progressbar : bool, optional
    Show progress, as by default.
n : int
    The number of trials, at most 2000.
estimates : array, DataArray or Dataset
    An estimator's values at 0, ..., N successes, or a result of `mb.minimax`. The loss and the
    error rates are by default those that it records, or else 1−B² and none.
sheet : str, optional
    The sheet of a workbook, or the object of an R file, such as ``"fit"`` or ``"fit/p"``.
encoding : str, optional
    The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.
decimal : {".", ","}, optional
    The decimal mark, where it is ambiguous.
color : sequence, Series, dict or str, optional
    A label for each group, to colour by: in order, by group label, or as the name of a coord.
ax : Axes, optional
    Where to draw. By default, in a new figure.
"""

# Matches just before each underlined heading of a docstring.
_SECTION_START = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)

# Matches one parameter's entry: a line at the margin, and the indented lines below it.
_PARAMETER_ENTRY = re.compile(r"^\S.*(?:\n .*)*", re.MULTILINE)

_PARAMETERS_HEADING = "Parameters\n----------\n"
_RETURNS_AXES = "Returns\n-------\nmatplotlib.axes.Axes\n    What was drawn on.\n\n"


def public(name: str) -> Callable[[Function], Function]:
    """Return the decorator for the public function that users call as ``mb.<name>``."""

    def decorate(function: Function) -> Function:
        signature = _with_options_spelled_out(inspect.signature(function))
        parameters = signature.parameters
        takes_any_keyword = any(
            parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
        )

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            keywords = _in_our_spelling(name, signature, arguments, keywords)
            if not takes_any_keyword:
                _refuse_unknown_keywords(name, keywords, parameters)
            keywords = {keyword: as_dataset(value) for keyword, value in keywords.items()}
            return function(*map(as_dataset, arguments), **keywords)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        # Under python -OO there are no docstrings.
        if function.__doc__:
            checked.__doc__ = _completed_docstring(function.__doc__, parameters)
        return typing.cast(Function, checked)

    return decorate


def as_dataset(value: Any) -> Any:
    """Return a saved result as a Dataset, and anything else as it is.

    `mb.load` gives a saved result as a tree of one node.
    """
    if not isinstance(value, xr.DataTree) or not value.is_leaf:
        return value
    if "loss" in value.attrs or "mcbhatta_version" in value.attrs:
        return value.to_dataset()
    return value


def _in_our_spelling(
    function_name: str,
    signature: inspect.Signature,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> dict[str, Any]:
    """Return a call's keywords, with each of ArviZ's replaced by the parameter that it means."""
    keywords = dict(keywords)
    for parameter, spelling in _ARVIZ_SPELLINGS.items():
        if spelling.keyword not in keywords or parameter not in signature.parameters:
            continue
        given_by_position = signature.bind_partial(*arguments).arguments
        if parameter in keywords or parameter in given_by_position:
            raise TypeError(
                f"mb.{function_name} got both {parameter} and {spelling.keyword}, which are two "
                "spellings of one argument. Pass only one of them."
            )
        value = keywords.pop(spelling.keyword)
        if parameter == "var_name":
            value = _single_variable(function_name, value)
        keywords[parameter] = value
    return keywords


def _single_variable(function_name: str, var_names: Any) -> Any:
    """Return the ``var_name`` that ``var_names`` stands for, which must name just one variable."""
    if not is_list_like(var_names):
        return var_names
    names = tuple(var_names)
    if not names:
        raise InputError(
            f"var_names is empty. Name the variable that mb.{function_name} is to use."
        )
    if len(names) == 1:
        return names[0]
    if len(names) == 2 and function_name in _READERS_OF_COMPLEX_DRAWS:
        return names
    raise InputError(
        f"mb.{function_name} takes one variable, but var_names lists {len(names)}: "
        f"{listing(names)}. Make one call for each, or use mb.summary for a table of several "
        "variables of probabilities."
    )


def _refuse_unknown_keywords(
    function_name: str, keywords: Collection[str], parameters: Collection[str]
) -> None:
    """Raise for the first keyword, in alphabetical order, that names no parameter."""
    unknown = [keyword for keyword in keywords if keyword not in parameters]
    if unknown:
        keyword = min(unknown)
        raise TypeError(
            f"mb.{function_name} has no keyword {keyword!r}.{suggestion(keyword, parameters)} "
            f"It takes {listing(parameters, most=len(parameters))}."
        )


def _with_options_spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """Return the signature with a keyword for each key of its ``**options: Unpack[...]``."""
    *leading, last = signature.parameters.values()
    if typing.get_origin(last.annotation) is not typing.Unpack:
        return signature
    (options_type,) = typing.get_args(last.annotation)
    keywords = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=_OPTION_DEFAULTS.get(name),
            annotation=annotation,
        )
        for name, annotation in options_type.__annotations__.items()
    ]
    return signature.replace(parameters=[*leading, *keywords])


def _parameter_entries(section: str) -> dict[str, str]:
    """Return the text of each entry of a Parameters section, by the parameter's name."""
    entries = {}
    for entry in _PARAMETER_ENTRY.findall(section):
        name = entry.split()[0].lstrip("*")
        entries[name] = entry
    return entries


_SHARED_ENTRIES = _parameter_entries(_SHARED_PARAMETERS)


def _completed_docstring(docstring: str, parameters: Collection[str]) -> str:
    """Return the docstring with an entry for each parameter, in the order of the signature.

    A plot that does not say what it returns gets a Returns section too.
    """
    summary, *sections = _SECTION_START.split(inspect.cleandoc(docstring))
    entries = dict(_SHARED_ENTRIES)
    if sections[0].startswith(_PARAMETERS_HEADING):
        written = sections.pop(0).removeprefix(_PARAMETERS_HEADING)
        entries.update(_parameter_entries(written))
    if "ax" in parameters and not sections[0].startswith("Returns"):
        sections.insert(0, _RETURNS_AXES)
    listed = []
    for name in parameters:
        listed.append(f"{entries[name]}\n")
        if name in _ARVIZ_SPELLINGS:
            listed.append(f"    {_ARVIZ_SPELLINGS[name].help_line}\n")
    return "".join([summary, _PARAMETERS_HEADING, *listed, "\n", *sections])
