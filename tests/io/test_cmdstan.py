import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from benchmarks.states import cloud


def output(values, names="theta", warmup=0, adapted=True, **settings):
    settings = {"stan_version_major": 2, "model": "m", "method": "sample"} | settings
    rows = [",".join(map(str, [-7, 0, *np.ravel(row, "F")])) for row in values]
    lines = [f"#   {name} = {value}" for name, value in settings.items()]
    lines += [f"lp__,divergent__,{names}", *rows[:warmup], *["# Adaptation terminated"] * adapted]
    return "\n".join([*lines, *rows[warmup:], "#  Elapsed Time: 1 seconds", ""])


@pytest.fixture
def load(tmp_path):
    def load(*texts):
        paths = [tmp_path / f"output.{i}.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return mb.load(paths)

    return load


def test_chains_and_column_major_arrays(load, rng):
    values = rng.dirichlet([1, 2, 3], (2, 5, 2))
    names = "p.1.1,p.2.1,p.1.2,p.2.2,p.1.3,p.2.3"
    trace = load(*(output(chain, names, num_samples=5) for chain in values))
    assert_array_equal(trace["posterior"]["p"], values)
    assert list(trace["posterior"]) == ["p"]
    assert trace["sample_stats"]["diverging"].shape == (2, 5)


@pytest.mark.parametrize("adapted", [True, False])
@pytest.mark.parametrize("flag", ["1", "true"])
def test_thinned_warmup_is_dropped(load, rng, adapted, flag):
    values = rng.random(11)
    text = output(
        values, warmup=4, adapted=adapted, num_warmup=10, num_samples=20, thin=3, save_warmup=flag
    )
    assert_array_equal(load(text)["posterior"]["theta"], [values[4:]])


def test_variational_mean_row_is_dropped(load, rng):
    values = rng.beta(20, 30, 500)
    text = "# method = variational\nlp__,log_p__,log_g__,theta\n# eta = 1\n0,0,0,0.99\n"
    trace = load(text + "".join(f"0,-3,-1,{value}\n" for value in values))
    assert_array_equal(trace["posterior"]["theta"], [values])
    with pytest.warns(mb.ReliabilityWarning, match="variational"):
        mb.estimate(trace)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([output([0.2], method="optimize")], "optimiser output"),
        ([output([0.2, 0.375], num_samples=2).split("75")[0]], "line 8, is cut off"),
        ([output([0.2, 0.3], num_samples=1000)], "2 draws, but its header promises 1000"),
        ([output([0.2, 0.3]), output([0.2])], "unequal lengths"),
        ([output([0.2]), output([0.2], model="other")], "chains of one run"),
        ([output([0.2]), output([0.2], "phi")], "chains of one run"),
    ],
)
def test_faults_are_reported(load, texts, message):
    with pytest.raises(mb.InputError, match=message):
        load(*texts)


@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
def test_every_plain_name_is_a_variable(load, rng):
    theta, order = np.sort(rng.random(30)), rng.permutation(30)
    trace = load(output(np.stack([theta, 1 - theta, order], 1), "theta,theta_c,draw"))
    assert_array_equal(trace["posterior"]["theta"], [theta])
    assert_array_equal(trace["posterior"]["draw_"], [order])
    assert mb.estimate(trace, "theta").estimate == mb.estimate(theta).estimate


def test_complex_matrices(load, rng):
    rho = cloud(rng, 600, 2)
    names = ",".join(
        f"rho.{i}.{j}.{part}" for j in (1, 2) for i in (1, 2) for part in ("real", "imag")
    )
    columns = np.stack([rho.real, rho.imag], 1)
    trace = load(output(columns, names))
    assert_array_equal(trace["posterior"]["rho"], [rho])
    assert_allclose(mb.quantum.estimate(trace)["mean"], rho.mean(0))


def test_rstan_file_cut_at_a_line_end(load, rng):
    text = output(rng.random(8), warmup=3, iter=10, thin=1).replace(
        "#   thin", "# warmup=5\n# thin"
    )
    assert load(text)["posterior"].sizes["draw"] == 5
    with pytest.raises(mb.InputError, match="4 draws, but its header promises 5"):
        load("\n".join(text.split("\n")[:-3]) + "\n")
