"""Tables of draws as samplers really leave them. Every piece of advice is followed."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from benchmarks import interleaving
from benchmarks.chains import dirichlet_chains
from mcbhatta.cli import main
from tests.helpers import allow_unreliable

P = ["p[1]", "p[2]", "p[3]"]


@pytest.fixture
def draws(rng):
    return rng.dirichlet([20, 30, 50], 400)


@pytest.fixture
def load(tmp_path):
    def load(*tables, **options):
        paths = [tmp_path / f"run{i}.csv" for i in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            path.write_text(table if isinstance(table, str) else table.to_csv(index=False))
        return mb.load(paths, **options)

    return load


def test_flattened_walkers(rng, load, tmp_path):
    walkers = dirichlet_chains(rng, np.array([20.0, 30, 50]), (16, 600, 1), 0.8)[:, :, 0]
    flat, right = walkers.swapaxes(0, 1).reshape(-1, 3), mb.estimate(walkers)
    table = pd.DataFrame(flat, columns=P)
    for data in flat, table, load(table):
        with pytest.warns(mb.ReliabilityWarning, match=r"walkers=16.*\(step, 16, ...\)"):
            assert not mb.estimate(data).reliable.any()
    np.save(tmp_path / "flat.npy", flat)
    for parted in load(table, walkers=16), mb.load(tmp_path / "flat.npy", walkers=16):
        assert_allclose(mb.estimate(parted).mcse, right.mcse)
    assert_allclose(mb.estimate(flat.reshape(-1, 16, 3), sample_dims=(1, 0)).mcse, right.mcse)
    done = CliRunner().invoke(
        main, ["estimate", str(tmp_path / "run0.csv"), "--walkers", "16", "--strict"]
    )
    assert done.exit_code == 0


@allow_unreliable
def test_the_check_fires_where_it_must_and_only_there():
    assert interleaving.detected(1)[0] >= 0.9
    assert interleaving.false_alarms(8)[0] < 0.01


def test_indices_of_any_depth(load, draws):
    names = [f"pi[{i}][{k}]" for i in (1, 2) for k in (1, 2, 3)]
    trace = load(pd.DataFrame(draws.reshape(-1, 6), columns=names))
    assert_allclose(trace.posterior.pi[0], draws.reshape(-1, 2, 3))


@pytest.mark.parametrize(
    "odd", [[], ["tmrca(A)", "tmrca(B)"], ["rate[1]", "rate[2]"], ["a.1", "b__2"]]
)
@pytest.mark.parametrize("names", [["freq1", "freq2", "freq3"], ["oak", "elm", "fir"]])
def test_odd_names_do_not_change_how_the_others_are_grouped(load, draws, rng, odd, names):
    trace = load(
        pd.DataFrame(draws, columns=names).assign(**{name: rng.gamma(9, size=400) for name in odd})
    )
    assert_allclose(mb.estimate(trace).estimate, mb.estimate(draws).estimate)
    if names[0] == "freq1":
        assert_allclose(trace.posterior["freq"][0], draws)


def test_normalize_is_advised_only_where_it_can_be_right(load, draws):
    joined, damaged = draws.reshape(-1, 6), draws.copy()
    damaged[-1, -1] = 0.01
    table = pd.DataFrame(joined, columns=[f"p[{k}]" for k in range(1, 7)])
    for data in joined, load(table), load(table.assign(x=5.5)), damaged:
        with pytest.raises(mb.InputError, match=r"these are 2 vectors|damaged") as error:
            mb.estimate(data)
        assert "normalize" not in str(error.value)
    assert_allclose(load(table, columns=P).posterior.p[0], joined[:, :3])
    with pytest.raises(mb.InputError, match="normalize") as error:
        mb.estimate(100 * draws[None])
    assert "binary" not in str(error.value)


@pytest.mark.parametrize("padded", [False, True])
def test_ragged_vectors(load, draws, tmp_path, padded):
    table = pd.DataFrame(draws, columns=["p[1,1]", "p[1,2]", "p[1,3]"])
    table = table.assign(**{"p[2,1]": draws[:, 0], "p[2,2]": 1 - draws[:, 0]})
    table = table.assign(**{"p[2,3]": np.nan} if padded else {})
    with pytest.raises(mb.InputError, match="name the columns of one with columns="):
        mb.estimate(load(table))
    assert_allclose(load(table, columns=list(table)[:3]).posterior.p[0], draws)
    flags = ["estimate", str(tmp_path / "run0.csv"), "--columns", "p[2,1],p[2,2]"]
    assert CliRunner().invoke(main, flags).exit_code == 0


def test_unequal_chains_are_cut_to_the_shortest(load, draws):
    table = pd.DataFrame(draws, columns=P)
    together = table.assign(
        Iteration=[*range(201), *range(199)], Replicate_ID=[0] * 201 + [1] * 199
    )
    for trace in load(table[:201], table[201:]), load(together):
        assert_allclose(trace.posterior.p, [draws[:199], draws[201:]])
        assert "cut to their first 199" in trace.attrs["read_as"]
    with pytest.warns(mb.ReliabilityWarning, match=r"run1.csv.*leaves out 80%"):
        load(table[:360], table[360:])


@pytest.mark.parametrize("lost", [0, 1, 7, 10, 12, 20])
def test_a_partial_last_line_is_left_out_and_a_whole_one_is_not(load, draws, lost):
    text = pd.DataFrame(draws, columns=P).to_csv(index=False, float_format="%.8f").rstrip("\n")
    trace = load(text[: len(text) - lost])
    assert_allclose(trace.posterior.p[0], draws[: 400 - (lost > 0)], atol=1e-8)
    assert ("is not whole" in trace.attrs["read_as"]) == (lost > 0)


def test_a_repeated_column_and_delimiters_inside_cells(load, draws):
    table = pd.DataFrame(draws, columns=P).assign(kappa=draws[:, 0] + 3, again=draws[:, 0] + 3)
    text = table.assign(tree="a;b;c").to_csv(index=False)
    assert_array_equal(load(text.replace("again", "kappa")).posterior.p[0], draws)
    with pytest.raises(mb.InputError, match="several columns with the heading 'kappa'"):
        load(table.assign(again=1.5).to_csv(index=False).replace("again", "kappa"))
