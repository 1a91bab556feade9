"""Topics of 395 news stories: latent Dirichlet allocation by Gibbs sampling, then relabelled.

Data: the Reuters stories that the package lda ships. It needs `pip install lda`.
"""

import numpy as np
import xarray as xr
from lda import datasets
from scipy import sparse

import mcbhatta as mb

WORDS = 400
TOPIC_PRIOR, SHARE_PRIOR = 0.1, 0.3


def _dirichlet(rng: np.random.Generator, alpha: np.ndarray) -> np.ndarray:
    gammas = rng.gamma(alpha) + 1e-300
    return gammas / gammas.sum(-1, keepdims=True)


def sample(topics: int = 3, draws: int = 250, tune: int = 250, chains: int = 4) -> xr.Dataset:
    counts, vocabulary = datasets.load_reuters(), np.array(datasets.load_reuters_vocab())
    common = np.argsort(-counts.sum(0), kind="stable")[:WORDS]
    stories, words = np.nonzero(counts[:, common])
    seen, cells = counts[stories, common[words]], np.arange(len(words))
    by_story, by_word = (
        sparse.csr_array((np.ones(len(cells)), (key, cells))) for key in (stories, words)
    )
    rng, kept = np.random.default_rng(1), []
    for _ in range(chains):
        chances = np.full((len(cells), topics), 1 / topics)
        for sweep in range(tune + draws):
            assigned = rng.multinomial(seen, chances)
            topic = _dirichlet(rng, (by_word @ assigned).T + TOPIC_PRIOR)
            share = _dirichlet(rng, by_story @ assigned + SHARE_PRIOR)
            chances = share[stories] * topic.T[words]
            chances /= chances.sum(1, keepdims=True)
            kept += [(topic, share)] * (sweep >= tune)
    topic, share = (
        np.reshape(part, (chains, draws, *part[0].shape)) for part in zip(*kept, strict=True)
    )
    return xr.Dataset(
        {
            "words": (("chain", "draw", "topic", "word"), topic),
            "shares": (("chain", "draw", "story", "topic"), share),
        },
        {"word": vocabulary[common]},
    )


def top_words(estimate: xr.DataArray) -> list[str]:
    return [" ".join(row.to_series().nlargest(7).index) for row in estimate]


if __name__ == "__main__":
    result = mb.estimate(mb.relabel(sample(), "topic"), "words")
    print(*top_words(result["estimate"]), sep="\n")
