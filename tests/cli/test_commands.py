import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.cli import main
from mcbhatta.io.write import write_together
from tests.helpers import ROOT, minimiser, python


@pytest.fixture
def run(tmp_path, monkeypatch, shares):
    monkeypatch.chdir(tmp_path)
    xr.DataTree.from_dict({"posterior": shares.to_dataset()}).to_netcdf("trace.nc")

    def run(command, status=0):
        done = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done

    return run


def test_formats_carry_the_same_numbers(run, shares):
    expected = mb.estimate(shares, loss="1-B")
    table = run("estimate trace.nc --loss 1-B").stdout
    row = next(line for line in table.splitlines() if line.startswith("Hancock  fish")).split()
    assert row[2:4] == [f"{float(expected[name][1, 1]):.4f}" for name in ("estimate", "mcse")]
    frame = pd.read_csv(io.StringIO(run("estimate trace.nc --loss 1-B --format csv").stdout))
    assert_allclose(frame.estimate, expected.estimate.values.ravel())
    document = json.loads(
        run("estimate trace.nc --loss 1-B --format json --select lake=Hancock").stdout
    )
    assert_allclose([row["mcse"] for row in document["rows"]], expected.mcse[1])
    assert not run("estimate trace.nc --loss 1-B --output result.nc").stdout
    xr.testing.assert_allclose(xr.load_dataset("result.nc")[list(expected)], expected)


@pytest.mark.parametrize("command", ["estimate trace.nc", "compare trace.nc", "minimax 5"])
def test_every_output(run, tmp_path, command):
    run(f"{command} --plot figure.png -o result.json")
    run(f"{command} -o result.nc")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (
        len(json.loads((tmp_path / "result.json").read_text())["rows"])
        == xr.load_dataset("result.nc").estimate.size
    )


def test_compare_and_minimax(run):
    text = run("compare trace.nc --point flat=0.333,0.333,0.334").stdout
    assert "flat" in text
    assert "the posterior mean" in text.lower()
    text = run("minimax 2 --successes 0").stdout
    assert "0          0.100000" in text
    assert "at most 0.1000000" in text


def test_labels_stay_text(run, shares):
    shares.assign_coords(food=["=1+1", "[red]$\\x$", "\x1b[2J魚"]).to_netcdf("odd.nc")
    table = run("estimate odd.nc --plot figure.svg").stdout
    assert "[red]$\\x$" in table
    assert "\\x1b[2J魚" in table
    assert "George,'=1+1," in run("estimate odd.nc --format csv").stdout


def test_dates_as_labels(run, shares):
    shares.assign_coords(lake=pd.date_range("2020", periods=2)).to_netcdf("dates.nc")
    assert "\n2020-01-02,fish," in run("estimate dates.nc --format csv").stdout


def test_strict_and_streams(run, rng):
    np.save("few.npy", rng.dirichlet([1, 2], 5))
    lenient = run("estimate few.npy --format json")
    assert json.loads(lenient.stdout)["rows"][0]["mcse"] is None
    assert "too few draws" in lenient.stderr
    assert run("estimate few.npy --strict", 3).stdout
    run("estimate trace.nc --strict")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate missing.nc", "no file"),
        ("estimate trace.nc --var q", "No variable 'q'"),
        ("estimate trace.nc -o trace.nc", "overwrite the input"),
        ("estimate trace.nc -o link.nc", "overwrite the input"),
        ("estimate trace.nc -o nowhere/result.csv", "folder is missing"),
        ("estimate trace.nc -o result.xyz", "Cannot tell a format"),
        ("estimate trace.nc -o result.csv --format json", "does not match"),
        ("estimate trace.nc --plot figure.doc", "Cannot draw"),
        ("estimate trace.nc --select lake", "NAME=VALUE"),
        ("compare trace.nc --point x=a,b", "takes numbers"),
        ("fit trace.nc --save-trace ./trace.nc", "overwrite the input"),
        ("fit trace.nc", "read by mb.load"),
        ("minimax 0", "at least 1"),
        ("minimax -4", "at least 1"),
        ("minimax 5 --successes 6", "between 0 and N"),
    ],
)
def test_bad_input_is_one_line_and_changes_nothing(run, tmp_path, command, message):
    (tmp_path / "link.nc").symlink_to("trace.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = run(command, 1)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail(partial):
        partial.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "result").write_text("old")
    with pytest.raises(mb.InputError, match="No space"):
        write_together({tmp_path / "first": lambda path: path.touch(), tmp_path / "result": fail})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_fit_keeps_progress_off_standard_output(run, tmp_path):
    (tmp_path / "counts.csv").write_text("positive,tested\n3,20\n")
    arguments = "fit counts.csv --model noisy_coin --false-positive 0.1 --false-negative 0.1"
    text = python(
        "-m", "mcbhatta", *arguments.split(), "--format", "json", "--save-trace", "fit.nc"
    )
    (row,) = json.loads(text)["rows"]
    assert abs(row["estimate"] - 0.0649409574) < 4 * row["mcse"]
    assert json.loads(run("estimate fit.nc --format json").stdout)["rows"] == [row]


def test_version_and_help(run):
    assert mb.__version__ in run("--version").stdout
    for command in main.commands:
        assert f"mcbhatta {command}" in run(f"{command} --help").stdout


def test_flags_for_reading_draws(run, rng, tmp_path):
    draws = rng.dirichlet([2, 3, 5], 700)
    pd.DataFrame(draws, columns=list("abc")).assign(d=0.5).to_csv("draws.csv")
    done = run("estimate draws.csv --burn-in 100 --columns c,a --normalize --format json")
    assert "Read draws.csv as a table of 1 chain(s) of 700 draws" in done.stderr
    pair = draws[100:, [2, 0]] / draws[100:, [2, 0]].sum(1, keepdims=True)
    found = [row["estimate"] for row in json.loads(done.stdout)["rows"]]
    assert_allclose(found, minimiser(pair, "1-B^2")[0], 1e-5)
    np.save("walkers.npy", draws.reshape(175, 4, 3))
    assert "--sample-dims" in run("estimate walkers.npy --strict", 3).stderr
    assert "4 chain(s) of 175" in run("estimate walkers.npy --sample-dims 1,0").stdout
    (tmp_path / "seen.csv").write_text("prey\nfish\nfrog\nfish\n")
    rows = json.loads(run("fit seen.csv --tally prey --method direct --format json").stdout)["rows"]
    assert_allclose([row["mean"] for row in rows], [2.5 / 4, 1.5 / 4])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "status"),
    [
        ("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))", 1),
        (
            "import os, pathlib; write = pathlib.Path.write_bytes\n"
            "pathlib.Path.write_bytes = lambda *a: (write(*a), os.kill(os.getpid(), 15))",
            143,
        ),
    ],
    ids=["a size limit", "SIGTERM"],
)
def test_a_netcdf_write_that_is_cut_short(run, tmp_path, trouble, status):
    program = f"from mcbhatta.cli import main\n{trouble}\nmain()"
    command = [sys.executable, "-B", "-c", program, "estimate", "trace.nc", "-o", "result.nc"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["trace.nc"]


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_rows_are_written_in_runs_that_do_not_show(form, monkeypatch):
    command = ["estimate", str(ROOT / "models/data/alligators.nc"), "--var", "p", "--format", form]
    whole = CliRunner().invoke(main, command).stdout
    monkeypatch.setattr("mcbhatta.cli.render._ROWS_PER_PAGE", 3)
    lines = CliRunner().invoke(main, command).stdout.splitlines()
    assert len(lines) > 10
    rows = [
        [line.split() for line in text if "--" not in line] for text in (lines, whole.splitlines())
    ]
    assert rows[0] == rows[1]
