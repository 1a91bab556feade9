import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.cli import main


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch, shares):
    monkeypatch.chdir(tmp_path)
    mb.save(shares, "trace.nc")


def run(flags, status=0):
    done = CliRunner().invoke(main, f"distance trace.nc {flags}".split(), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


def means(flags):
    return pd.read_csv(io.StringIO(run(f"{flags} --metric B --format csv").stdout))["distance"]


def test_all_pairs_and_every_file(shares, tmp_path):
    text = run("--matrix d.tsv --plot m.png --ordination o.svg").stdout
    assert text.count("George") == 1
    expected = np.sqrt(1 - np.sqrt(shares.prod("lake")).sum("food")).mean()
    assert_allclose(pd.read_csv("d.tsv", sep="\t", index_col=0).loc["George", "Hancock"], expected)
    assert {"m.png", "o.svg"} < {path.name for path in tmp_path.iterdir()}
    run("--keep-draws 5 -o result.nc")
    assert mb.load("result.nc")["draws"].shape == (5, 2, 2)


def test_references_and_another_trace(shares, tmp_path):
    roots = np.sqrt(shares).mean(["chain", "draw"]).values
    expected = roots @ np.sqrt([0.2, 0.3, 0.5])
    (tmp_path / "one.csv").write_text("name,other,bird,fish\nusual,0.5,0.2,0.3\n")
    (tmp_path / "two.csv").write_text("lake,bird,fish,other\nHancock,1,0,0\nGeorge,0.2,0.3,0.5\n")
    assert_allclose(means("--reference 0.2,0.3,0.5"), expected)
    assert_allclose(means("--reference one.csv --plot rows.png"), expected)
    assert_allclose(means("--reference two.csv"), [expected[0], roots[1, 0]])
    mb.save(shares.rename("q").isel(draw=slice(100)), "other.nc")
    assert_allclose(means("--to other.nc --to-var q"), np.square(roots).sum(1), atol=0.01)
    assert "input" in run("--reference two.csv -o two.csv", 1).stderr
    assert "A matrix has" in run("--to other.nc --matrix d.csv", 1).stderr
    assert not (tmp_path / "d.csv").exists()


@pytest.mark.parametrize("flags", ["", "--to two.nc"])
def test_two_variables_of_one_file(shares, flags):
    a, b = shares.isel(lake=0, drop=True), shares.isel(lake=1, drop=True)
    mb.save(a.to_dataset(name="a").assign(b=0.9 * a + 0.1 * b), "two.nc")
    command = f"distance two.nc --var a --to-var b --metric B --output found.nc {flags}"
    assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    expected = np.sqrt(a * (0.9 * a + 0.1 * b)).sum("food").mean()
    assert_allclose(mb.load("found.nc")["distance"], expected)
