"""Draws and counts, laid out as other tools write them. Each returns a list of rows."""

import numpy as np

BASES = "ACGT"


def _wide(header, draws, before=lambda chain, draw: [], after=lambda chain, draw: []):
    rows = [
        [*before(chain, draw), *draws[chain, draw].tolist(), *after(chain, draw)]
        for chain, draw in np.ndindex(draws.shape[:2])
    ]
    return [header, *rows]


def _names(pattern, draws, first=1):
    return [pattern.format(k + first) for k in range(draws.shape[-1])]


def _noise(chain, draw):
    """In (0, 1), and unrelated to the draws."""
    return round(0.5 + 0.4 * float(np.sin(7 * draw + chain + 1)), 5)


def _long(header, draws, row):
    chains, length, size = draws.shape
    cells = ((c, d, k) for k in range(size) for c in range(chains) for d in range(length))
    return [header, *(row(c, d, k, float(draws[c, d, k])) for c, d, k in cells)]


def _revbayes(draws):
    chains = len(draws)
    header, *rows = _wide(
        ["Iteration", "Replicate_ID", "Posterior", *_names("pi[{}]", draws)],
        draws,
        lambda c, d: [chains * d + c, c, -_noise(c, d)],
    )
    return [header, *sorted(rows)]


def _warm_up(draws):
    junk = np.full((len(draws), 3, draws.shape[-1]), round(1 / draws.shape[-1], 6))
    return _wide(
        ["chain", "draw", "warmup", *_names("p[{}]", draws)],
        np.concatenate([junk, draws], axis=1),
        lambda c, d: [c, d, "True" if d < 3 else "False"],
    )


# These keep the chains apart.
CHAINED = {
    "posterior": lambda x: _wide(
        [*_names("p[{}]", x), ".chain", ".iteration", ".draw"],
        x,
        after=lambda c, d: [c + 1, d + 1, c * x.shape[1] + d + 1],
    ),
    "RevBayes": _revbayes,
    "Turing": lambda x: _wide(
        ["iteration", "chain", *_names("p[{}]", x), "lp", "acceptance_rate", "step_size"],
        x,
        lambda c, d: [d + 501, c + 1],
        lambda c, d: [-_noise(c, d), _noise(c, d), 0.25],
    ),
    "ArviZ": lambda x: _wide(
        [
            "chain",
            "draw",
            *(str(("posterior", f"p[{k}]", BASES[k])) for k in range(x.shape[-1])),
            "('sample_stats', 'acceptance_rate')",
        ],
        x,
        lambda c, d: [c, d],
        lambda c, d: [_noise(c, d)],
    ),
    "ggmcmc": lambda x: _long(
        ["Iteration", "Chain", "Parameter", "value"],
        x,
        lambda c, d, k, value: [d + 1, c + 1, f"p[{k + 1}]", value],
    ),
    "gather_draws": lambda x: _long(
        ["k", ".chain", ".iteration", ".draw", ".variable", ".value"],
        x,
        lambda c, d, k, value: [k + 1, c + 1, d + 1, c * x.shape[1] + d + 1, "p", value],
    ),
    "spread_draws": lambda x: _long(
        ["base", "p", ".chain", ".iteration"],
        x,
        lambda c, d, k, value: [BASES[k], value, c + 1, d + 1],
    ),
    "warm-up marks": _warm_up,
}
# These hold one chain.
SINGLE = {
    "MrBayes": lambda x: _wide(
        ["Gen", "LnL", "alpha", *(f"pi({base}){{1}}" for base in BASES[: x.shape[-1]])],
        x,
        lambda c, d: [100 * d, -_noise(c, d), _noise(c, d)],
    ),
    "BEAST 1": lambda x: _wide(
        ["state", "joint", "prior", "pInv", *_names("frequencies{}", x)],
        x,
        lambda c, d: [1000 * d, -2.5, _noise(c, 2 * d), _noise(c, d)],
    ),
    "BEAST 2": lambda x: _wide(
        ["Sample", "posterior", *_names("freqParameter.{}", x)],
        x,
        lambda c, d: [1000 * d, -_noise(c, d)],
    ),
    "NIMBLE, mangled": lambda x: _wide(
        ["X", "logProb_y.1.", *_names("p.1..{}.", x)], x, lambda c, d: [d + 1, -_noise(c, d)]
    ),
    "PyMC3": lambda x: _wide(
        ["", *_names("p__{}", x, 0), "sigma"], x, lambda c, d: [d], lambda c, d: [_noise(c, d)]
    ),
    "no draw numbers": lambda x: _long(["source", "value"], x, lambda c, d, k, v: [BASES[k], v]),
    "a tiny parameter": lambda x: _wide(
        [*BASES[: x.shape[-1]], "rate"], x, after=lambda c, d: [round(_noise(c, d) / 2000, 9)]
    ),
    "a larger parameter": lambda x: _wide(
        ["rho", *BASES[: x.shape[-1]]], x, lambda c, d: [_noise(c, d)]
    ),
    "categories named like keys": lambda x: _wide(
        ["draw", "lp", "index", "chain"][: x.shape[-1]], x
    ),
}


def _groups(counts):
    return [f"S{i + 1}" for i in range(len(counts))]


def _by_group(header, counts, before, after=lambda i: []):
    return [header, *([*before(i), *row, *after(i)] for i, row in enumerate(counts.tolist()))]


def _by_feature(first, name, counts, last=()):
    rows = ([name(k), *column, *last[1:]] for k, column in enumerate(counts.T.tolist()))
    return [[first, *_groups(counts), *last[:1]], *rows]


def _taxa(counts, pattern="taxon {}"):
    return [pattern.format("abcdefgh"[k]) for k in range(counts.shape[1])]


def _cells(counts):
    return [(_groups(counts)[i], _taxa(counts)[k], int(n)) for (i, k), n in np.ndenumerate(counts)]


def _margins(counts):
    whole = np.vstack([counts, counts.sum(0)])
    return _by_group(
        ["site", *_taxa(counts), "All"],
        whole,
        lambda i: [[*_groups(counts), "All"][i]],
        lambda i: [int(whole[i].sum())],
    )


COUNTS = {
    "BIOM": lambda n: _by_feature(
        "#OTU ID", lambda k: str(4400 - k), n, ["taxonomy", "k__Bacteria"]
    ),
    "DADA2, transposed": lambda n: _by_feature("", lambda k: "ACGT" * 6 + "A" * k, n),
    "DADA2": lambda n: _by_group(
        ["", *("ACGT" * 6 + "A" * k for k in range(n.shape[1]))], n, lambda i: [_groups(n)[i]]
    ),
    "mothur": lambda n: _by_group(
        ["label", "Group", "numOtus", *(f"Otu0{k}" for k in range(n.shape[1]))],
        n,
        lambda i: [0.03, _groups(n)[i], n.shape[1]],
    ),
    "QIIME bar plot": lambda n: _by_group(
        ["index", *_taxa(n, "k__{}"), "days"], n, lambda i: [_groups(n)[i]], lambda i: [7 * i]
    ),
    "R, long": lambda n: [
        ["", "site", "prey", "Freq"],
        *([row, *cell] for row, cell in enumerate(_cells(n), 1)),
    ],
    "R, read and written again": lambda n: _by_group(
        ["X", "age", *_taxa(n)], n, lambda i: [i + 1, f"{10 * i}-{10 * i + 9}"]
    ),
    "margins": _margins,
}


def observations(counts):
    rows = [[site, prey] for site, prey, count in _cells(counts) for _ in range(count)]
    return [["id", "site", "prey"], *([f"bird {i}", *row] for i, row in enumerate(rows))]
