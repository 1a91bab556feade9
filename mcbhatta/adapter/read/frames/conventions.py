"""What other tools call the columns of their draws.

To support another tool, add a record to `CONVENTIONS`. A pattern is a regular expression that must
match a whole heading, in any letter case.
"""

import enum
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple


class Role(enum.Enum):
    """What a column of draws holds. Each value is how ``read_as`` describes the role."""

    PARAMETER = "parameters"
    CHAIN = "chains"
    DRAW = "draw numbers"
    ROW = "row names"
    STATISTIC = "sampler statistics"
    DIVERGING = "divergences"
    WARM_UP = "warm-up marks"
    WEIGHT = "weights"
    LOG_WEIGHT = "log weights"
    VARIABLE = "variable names"
    INDEX = "indices"
    REMARK = "not used"


COUNTER_ROLES = (Role.CHAIN, Role.DRAW, Role.ROW)
"""The roles of a *counter*, which is a column that numbers the chains, the draws or the rows."""

SAMPLER_ROLES = (Role.STATISTIC, Role.WEIGHT, Role.LOG_WEIGHT)
"""The roles of the numbers that a sampler reports of each draw, beside its parameters."""


class Convention(NamedTuple):
    """The headings that one tool writes."""

    tool: str
    """How ``read_as`` names the tool."""
    signature: tuple[str, ...]
    """A table follows the convention if each of these patterns matches one of its headings."""
    roles: Mapping[Role, str]
    """A pattern for the headings of each role. Of several draw numbers, the first named counts."""
    method: str | None = None
    """The inference method that such a table implies, if any."""


_LIKELIHOOD = r"-?(log|ln)_?(l|like|likelihood|post|posterior)|minuslogpost|chi2|like|post"
_PRIOR = r"(minuslog|log_?)?prior(__.+)?"
_PHYLOGENETIC = r"posterior|joint|likelihood|prior"

# A table may follow several. The first of them names the tool, and has the first say on a column.
CONVENTIONS = (
    Convention(
        tool="R's posterior or tidybayes",
        signature=(r"\.(chain|iteration|draw|log_weight)",),
        roles={
            Role.CHAIN: r"\.chain",
            # .draw runs over all chains, and .iteration within each.
            Role.DRAW: r"\.iteration|\.draw",
            Role.LOG_WEIGHT: r"\.log_weight",
            Role.VARIABLE: r"\.variable",
        },
    ),
    Convention(
        tool="Stan's approximations",
        signature=(r"lp_approx__|log_q__|log_g__",),
        roles={},
        method="variational",
    ),
    Convention(
        tool="Stan",
        signature=(r"(lp|accept_stat|chain|iter|draw)__",),
        roles={Role.CHAIN: r"chain__", Role.DRAW: r"iter__|draw__"},
    ),
    Convention(
        tool="ggmcmc",
        signature=(r"parameter", r"value"),
        roles={Role.VARIABLE: r"parameter"},
    ),
    Convention(
        tool="MrBayes",
        signature=(r"gen", r"lnl"),
        roles={Role.ROW: r"gen", Role.STATISTIC: r"lnl|lnpr"},
    ),
    Convention(
        tool="RevBayes",
        signature=(r"iteration", r"replicate_id|posterior"),
        roles={Role.CHAIN: r"replicate_id", Role.STATISTIC: _PHYLOGENETIC},
    ),
    Convention(
        tool="BEAST",
        signature=(r"state|sample", _PHYLOGENETIC),
        roles={Role.ROW: r"state|sample", Role.STATISTIC: _PHYLOGENETIC},
    ),
    Convention(
        tool="Turing",
        signature=(r"iteration", r"lp|logjoint"),
        roles={
            Role.DIVERGING: r"numerical_error",
            Role.STATISTIC: (
                r"lp|logjoint|logprior|loglikelihood|n_steps|is_accept|log_density|"
                r"acceptance_rate|(max_)?hamiltonian_energy(_error)?|tree_depth|(nom_)?step_size"
            ),
        },
    ),
    Convention(
        tool="BUGS, JAGS or NIMBLE",
        signature=(r"deviance|logprob_.+",),
        roles={Role.STATISTIC: r"deviance|logprob_.+"},
    ),
    Convention(
        tool="GetDist, Cobaya or a nested sampler",
        signature=(r"(log_?)?(weights?|wt|w)", _LIKELIHOOD),
        roles={
            Role.WEIGHT: r"weights?",
            Role.LOG_WEIGHT: r"log_?(weights?|wt|w)",
            Role.STATISTIC: rf"{_LIKELIHOOD}|{_PRIOR}|chi2__.+|logl_birth|nlive",
        },
    ),
)

ANY_TOOL = Convention(
    tool="",
    signature=(),
    roles={
        Role.CHAIN: r"chain|chain[_ .]?id|walker",
        Role.DRAW: r"iteration|iter|draw",
        Role.ROW: r"|unnamed: \d+|\.\.\.\d+|index|sample|rownames",
        Role.DIVERGING: r"diverging|divergent(__)?",
        Role.WARM_UP: r"(is_|in_)?(warm[_-]?up|burn[_-]?in|tune|tuning)",
        Role.VARIABLE: r"variable|parameter|param",
        Role.STATISTIC: r".+__|lp|acceptance_rate|accept_stat",
    },
)
"""The headings that are understood in every table, after those of its own conventions."""

WEIGHT_LIKE = re.compile(r"(log_?|importance_|sample_?)?(weights?|wt)|log_?w|lw", re.IGNORECASE)
"""Without a convention, such a column may be the draws' weights, or a parameter."""


def matches(pattern: str, heading: str) -> bool:
    """Return whether a pattern matches a whole heading, in any letter case."""
    return re.fullmatch(pattern, heading, re.IGNORECASE | re.DOTALL) is not None


def _follows(convention: Convention, headings: list[str]) -> bool:
    """Return whether the headings have the whole signature of a convention."""
    for pattern in convention.signature:
        if not any(matches(pattern, heading) for heading in headings):
            return False
    return True


def conventions_of(headings: Iterable[str]) -> list[Convention]:
    """Return the conventions that a table with these headings follows."""
    all_headings = list(headings)
    return [convention for convention in CONVENTIONS if _follows(convention, all_headings)]


def is_counter(heading: str) -> bool:
    """Return whether some tool numbers its chains, draws or rows under this heading."""
    for convention in (*CONVENTIONS, ANY_TOOL):
        for role, pattern in convention.roles.items():
            if role in COUNTER_ROLES and matches(pattern, heading):
                return True
    return False
