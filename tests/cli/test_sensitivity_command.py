"""The command ``sensitivity``, on a file as CmdStan writes it."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.cli import main

ROWS = np.array([[9, 7, 0], [8, 8, 0], [7, 9, 0], [9, 8, 6]])


@pytest.fixture
def run(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    theta = rng.dirichlet(ROWS.sum(0) + 2, 3000)
    columns = {"lp__": np.log(theta) @ (ROWS.sum(0) + 2), "divergent__": 0}
    columns |= {f"theta.{k + 1}": theta[:, k] for k in range(3)}
    columns["lprior"] = 2 * np.log(theta).sum(1)
    columns |= {f"log_lik.{i + 1}": np.log(theta) @ row for i, row in enumerate(ROWS)}
    header = "# stan_version_major = 2\n# model = diet_model\n# method = sample (Default)\n"
    (tmp_path / "output.csv").write_text(header + pd.DataFrame(columns).to_csv(index=False))

    def run(flags="", status=0):
        command = f"sensitivity output.csv {flags}".split()
        done = CliRunner().invoke(main, command, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done

    return run


def test_the_table_ends_with_the_verdict_and_an_unmeasured_row_is_unreliable(run):
    done = run("--strict", status=3)
    text = " ".join(done.stdout.split())
    assert "without log_lik[4]: too influential to measure." in text
    assert "a flat prior cannot be seen" in text
    assert "nan" not in text
    assert "too influential" in done.stderr


def test_every_format_has_the_same_shares(run, tmp_path):
    run("--loss 1-B -o result.nc --plot figure.png")
    result = xr.load_dataset("result.nc")
    alpha = ROWS.sum(0) + 2
    whole, without = (mb.exact.dirichlet(a, loss="1-B") for a in (alpha, alpha - ROWS[0]))
    shift = result["observation_shift"].sel(observation="log_lik[1]")
    assert_allclose(shift, without["estimate"] - whole["estimate"], atol=0.006)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")

    share = result["prior_share"].item()
    frame = pd.read_csv(io.StringIO(run("--loss 1-B --format csv").stdout), index_col="source")
    assert frame.loc["prior in lprior", "share"] == pytest.approx(share)
    document = json.loads(run("--loss 1-B --format json").stdout)
    assert document["verdict"] == result.attrs["verdict"]
    assert document["rows"][0]["share"] is None
    line = next(line for line in run("--loss 1-B").stdout.splitlines() if "in lprior " in line)
    assert float(line.split()[3]) == pytest.approx(100 * share, rel=0.02)
