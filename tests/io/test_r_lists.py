"""Lists from R that hold other things beside their table. All advice is followed."""

import re
import shlex

import numpy as np
import pytest
import rdata
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import mcbhatta as mb
from mcbhatta.cli import main


@pytest.fixture
def draws(rng):
    return rng.dirichlet([20, 30, 50], (2, 60, 4))


def as_advised(reader, path, **options):
    with pytest.raises(mb.InputError, match="It holds the array") as error:
        reader(path, **options)
    return eval(re.search(r"mb\.\w+\(.*?\)", str(error.value))[0])


@pytest.mark.parametrize("workspace", [True, False])
def test_an_array_beside_settings_and_data(tmp_path, draws, rng, workspace):
    fit = {"log_lik": rng.normal(size=(60, 50)), "y": draws[1, :9, 0], "p": draws[0], "K": 3.0}
    path = tmp_path / "fit"
    if workspace:
        rdata.write_rda(path, {"fit": fit})
    else:
        rdata.write_rds(path, fit)
    assert_allclose(as_advised(mb.load, path).posterior["p"], draws[:1])
    assert_allclose(as_advised(mb.load, path, sheet="q").posterior["p"], draws[:1])


def test_nested_chains_are_joined_and_keep_their_weights(tmp_path, draws, rng):
    log_weights = rng.normal(size=(2, 60))
    chains = {
        f"chain_{number + 1}": {
            "posterior": {"share": draws[number], ".log_weight": log_weights[number]},
            "n": 60.0,
        }
        for number in range(2)
    }
    rdata.write_rda(tmp_path / "fit.RData", {"fit": chains})
    posterior = as_advised(mb.load, tmp_path / "fit.RData").posterior
    assert_allclose(posterior["p"], draws)
    assert_allclose(posterior[".log_weight"], log_weights)


def test_the_advised_flag_works(tmp_path, draws):
    rdata.write_rda(tmp_path / "fit.RData", {"my fit": {"p": draws[0], "K": 3.0}})
    command = ["estimate", str(tmp_path / "fit.RData")]
    flags = re.search(r"\((--sheet .*?)\)", CliRunner().invoke(main, command).stderr)[1]
    assert CliRunner().invoke(main, [*command, *shlex.split(flags)]).exit_code == 0


def test_counts_inside_a_list(tmp_path, rng):
    counts = np.array([[90, 41, 7], [35, 82, 16], [15, 9, 45]])
    study = {"x": rng.normal(size=(3, 9)), "data": {"y": counts.astype(float), "K": 3.0}}
    rdata.write_rda(tmp_path / "study.RData", {"study": study})
    assert_array_equal(as_advised(mb.read_counts, tmp_path / "study.RData"), counts)


def test_a_list_without_any_matrix(tmp_path):
    rdata.write_rda(tmp_path / "fit.RData", {"fit": {"x": np.arange(5.0), "K": 3.0}})
    with pytest.raises(mb.InputError, match="holds no matrix"):
        mb.load(tmp_path / "fit.RData")
