"""What other tools call the columns of their draws. To support another, add a record here."""

import enum
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple


class Role(enum.Enum):
    """Each value is how `read_as` describes the role."""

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


class Convention(NamedTuple):
    tool: str
    marks: tuple[str, ...]
    """Patterns that must each match a heading, in any letter case."""
    roles: Mapping[Role, str]
    """A pattern for the headings of each role. Of several draw numbers, the first named counts."""
    method: str | None = None


_LIKELIHOOD = r"-?(log|ln)_?(l|like|likelihood|post|posterior)|minuslogpost|chi2|like|post"
_PRIOR = r"(minuslog|log_?)?prior(__.+)?"
_PHYLOGENETIC = r"posterior|joint|likelihood|prior"

CONVENTIONS = (
    Convention(
        "R's posterior or tidybayes",
        (r"\.(chain|iteration|draw|log_weight)",),
        {
            Role.CHAIN: r"\.chain",
            # .draw runs over all chains, and .iteration within each.
            Role.DRAW: r"\.iteration|\.draw",
            Role.LOG_WEIGHT: r"\.log_weight",
            Role.VARIABLE: r"\.variable",
        },
    ),
    Convention(
        "Stan's approximations", (r"lp_approx__|log_q__|log_g__",), {}, method="variational"
    ),
    Convention(
        "Stan",
        (r"(lp|accept_stat|chain|iter|draw)__",),
        {
            Role.CHAIN: r"chain__",
            Role.DRAW: r"iter__|draw__",
        },
    ),
    Convention("ggmcmc", (r"parameter", r"value"), {Role.VARIABLE: r"parameter"}),
    Convention("MrBayes", (r"gen", r"lnl"), {Role.ROW: r"gen", Role.STATISTIC: r"lnl|lnpr"}),
    Convention(
        "RevBayes",
        (r"iteration", r"replicate_id|posterior"),
        {Role.CHAIN: r"replicate_id", Role.STATISTIC: _PHYLOGENETIC},
    ),
    Convention(
        "BEAST",
        (r"state|sample", _PHYLOGENETIC),
        {Role.ROW: r"state|sample", Role.STATISTIC: _PHYLOGENETIC},
    ),
    Convention(
        "Turing",
        (r"iteration", r"lp|logjoint"),
        {
            Role.DIVERGING: r"numerical_error",
            Role.STATISTIC: r"lp|logjoint|logprior|loglikelihood|n_steps|is_accept|log_density|"
            r"acceptance_rate|(max_)?hamiltonian_energy(_error)?|tree_depth|(nom_)?step_size",
        },
    ),
    Convention(
        "BUGS, JAGS or NIMBLE", (r"deviance|logprob_.+",), {Role.STATISTIC: r"deviance|logprob_.+"}
    ),
    Convention(
        "GetDist, Cobaya or a nested sampler",
        (r"(log_?)?(weights?|wt|w)", _LIKELIHOOD),
        {
            Role.WEIGHT: r"weights?",
            Role.LOG_WEIGHT: r"log_?(weights?|wt|w)",
            Role.STATISTIC: rf"{_LIKELIHOOD}|{_PRIOR}|chi2__.+|logl_birth|nlive",
        },
    ),
)
ANY_TOOL = Convention(
    "",
    (),
    {
        Role.CHAIN: r"chain|chain[_ .]?id|walker",
        Role.DRAW: r"iteration|iter|draw",
        Role.ROW: r"|unnamed: \d+|\.\.\.\d+|index|sample|rownames",
        Role.DIVERGING: r"diverging|divergent(__)?",
        Role.WARM_UP: r"(is_|in_)?(warm[_-]?up|burn[_-]?in|tune|tuning)",
        Role.VARIABLE: r"variable|parameter|param",
        Role.STATISTIC: r".+__|lp|acceptance_rate|accept_stat",
    },
)
WEIGHT_LIKE = re.compile(r"(log_?|importance_|sample_?)?(weights?|wt)|log_?w|lw", re.IGNORECASE)
"""Without a convention, such a column may be the draws' weights, or a parameter."""


def matches(pattern: str, heading: str) -> bool:
    return re.fullmatch(pattern, heading, re.IGNORECASE | re.DOTALL) is not None


def conventions_of(headings: Iterable[str]) -> list[Convention]:
    names = list(headings)
    return [
        convention
        for convention in CONVENTIONS
        if all(any(matches(mark, name) for name in names) for mark in convention.marks)
    ]


def is_counter(heading: str) -> bool:
    """Whether some tool numbers its chains, draws or rows under this heading."""
    return any(
        matches(convention.roles[role], heading)
        for convention in (*CONVENTIONS, ANY_TOOL)
        for role in (Role.CHAIN, Role.DRAW, Role.ROW)
        if role in convention.roles
    )
