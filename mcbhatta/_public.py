"""What every public function gets: keywords that ``help()`` shows, and shared argument docs."""

import difflib
import functools
import inspect
import re
import typing
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, TypedDict, TypeVar

import xarray as xr

from mcbhatta._errors import listing

Function = TypeVar("Function", bound=Callable[..., Any])


class VectorOptions(TypedDict, total=False):
    """How to find the draws in the input."""

    dim: Hashable | None
    group: str
    coords: Mapping[Any, Any] | None
    sample_dims: Any
    weights: Any
    log_weights: Any
    labels: Any


class DrawOptions(VectorOptions, total=False):
    binary: bool
    normalize: bool


_DEFAULTS = {"binary": False, "normalize": False, "group": "posterior"}

# A function's own Parameters section overrides these.
_SHARED = """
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
_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_HEADING = "Parameters\n----------\n"
_RETURNS_AXES = "Returns\n-------\nmatplotlib.axes.Axes\n    What was drawn on.\n\n"


def _entries(section: str) -> dict[str, str]:
    blocks = re.findall(r"^\S.*(?:\n .*)*", section, re.MULTILINE)
    return {block.split()[0].lstrip("*"): block for block in blocks}


_SHARED_ENTRIES = _entries(_SHARED)


def _documented(text: str, names: Collection[str]) -> str:
    """With an entry for each parameter, in their order."""
    summary, *sections = _SECTION.split(inspect.cleandoc(text))
    written = sections.pop(0).removeprefix(_HEADING) if sections[0].startswith(_HEADING) else ""
    if not sections[0].startswith("Returns") and "ax" in names:
        sections.insert(0, _RETURNS_AXES)
    entries = _SHARED_ENTRIES | _entries(written)
    return "".join([summary, _HEADING, *(f"{entries[name]}\n" for name in names), "\n", *sections])


def _spelled_out(signature: inspect.Signature) -> inspect.Signature:
    """With a keyword for each key of ``**options: Unpack[...]``."""
    *others, last = signature.parameters.values()
    if typing.get_origin(last.annotation) is not typing.Unpack:
        return signature
    (options,) = typing.get_args(last.annotation)
    keywords = [
        inspect.Parameter(name, last.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=kind)
        for name, kind in options.__annotations__.items()
    ]
    return signature.replace(parameters=[*others, *keywords])


def suggestion(name: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(name, list(known), 1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def as_dataset(item: Any) -> Any:
    """`mb.load` gives a saved result as a tree of one node."""
    saved = isinstance(item, xr.DataTree) and item.is_leaf
    return item.to_dataset() if saved and {"loss", "mcbhatta_version"} & set(item.attrs) else item


def public(name: str) -> Callable[[Function], Function]:
    """`name` is the one that follows ``mb.``."""

    def decorate(function: Function) -> Function:
        signature = _spelled_out(inspect.signature(function))
        known = signature.parameters
        takes_any = any(item.kind is item.VAR_KEYWORD for item in known.values())

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for keyword in () if takes_any else sorted(keywords.keys() - known.keys()):
                raise TypeError(
                    f"mb.{name} has no keyword {keyword!r}.{suggestion(keyword, known)} It takes "
                    f"{listing(known, len(known))}."
                )
            keywords = {keyword: as_dataset(item) for keyword, item in keywords.items()}
            return function(*map(as_dataset, arguments), **keywords)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        # Under python -OO there is none.
        checked.__doc__ = function.__doc__ and _documented(function.__doc__, known)
        return typing.cast(Function, checked)

    return decorate
