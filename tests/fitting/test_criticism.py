import numpy as np
import pytest

import mcbhatta as mb
from benchmarks.direct_calibration import DESIGNS, false_alarms
from tests.helpers import allow_unreliable

DIRECT = {"method": "direct", "random_seed": 1, "draws": 200}
QUIET = {"progressbar": False, "random_seed": 1, "draws": 300, "tune": 300, "chains": 2}
pytestmark = allow_unreliable


def test_jeffreys_prior_on_a_sparse_table(rng):
    shares = rng.dirichlet(np.full(1000, 0.01), 5)
    with pytest.warns(mb.ModelWarning, match="worth 500 counts, against 100 .*'hierarchical'") as w:
        result, _ = mb.fit(rng.multinomial(100, shares), **DIRECT)
    assert w[0].filename == __file__
    assert result.reliable.all()
    assert result.attrs["model_check"] == str(w[0].message)
    deep = rng.multinomial(5000, shares)
    with pytest.warns(mb.ModelWarning, match=f"not fit the counts: {(deep > 0).sum()} cells"):
        mb.fit(deep, **DIRECT)


def test_a_strong_prior():
    with pytest.warns(mb.ModelWarning, match="worth 300 counts, against 9 observed. "):
        mb.fit([3, 2, 4], prior=100, **DIRECT)
    with pytest.warns(mb.ModelWarning, match="the counts are .* times as far"):
        mb.fit([900, 100], prior=400, **DIRECT)
    for counts in [0, 0, 0], [1, 0, 0], [[0, 0], [40, 2]]:
        assert mb.fit(counts, **DIRECT).result.model_check == "passed"


def test_a_group_unlike_the_others(rng):
    counts = rng.multinomial(2000, rng.dirichlet(300 * np.array([0.5, 0.3, 0.15, 0.05]), 60))
    assert mb.fit(counts, "hierarchical", **DIRECT).result.model_check == "passed"
    counts[17] = counts[17, ::-1]
    with pytest.warns(mb.ModelWarning, match=r"counts\[17\] are .* parent="):
        mb.fit(counts, "hierarchical", **DIRECT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "options", "remedy"),
    [
        ([10, 990], {"model": "noisy_coin", "false_positive": 0.2}, "error rates"),
        (
            [990, 10],
            {"model": "noisy_multinomial", "confusion": [[0.7, 0.3], [0.2, 0.8]]},
            "confusion",
        ),
    ],
)
def test_counts_that_the_noise_cannot_give(counts, options, remedy):
    with pytest.warns(mb.ModelWarning, match=f"does not fit.*{remedy}"):
        mb.fit(counts, **options, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dirichlet", "hierarchical"])
def test_tables_from_the_model_pass(model):
    assert np.mean([false_alarms(DESIGNS[i], 15, model) for i in (0, 1, 2, 6)]) <= 0.05
