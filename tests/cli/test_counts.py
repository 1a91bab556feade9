"""``fit`` by the direct method, and ``evaluate``."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import mcbhatta as mb
from mcbhatta.cli import main, reporting


@pytest.fixture
def table(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    counts = rng.multinomial(3000, rng.dirichlet(np.full(400, 0.05), 6))
    frame = pd.DataFrame(counts, pd.Index(list("uvwxyz"), name="sample"))
    frame = frame.add_prefix("otu")
    frame.assign(kind=[7, 7, 7, 2, 2, 5]).to_csv("counts.csv")
    return frame


def run(command, status=0):
    done = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


def test_closed_form_warns_of_the_model_and_writes_a_matrix(table):
    done = run("fit counts.csv --ignore kind --matrix shares.tsv --strict")
    assert "Warning: The model does not fit" in done.stderr
    assert done.stdout.startswith("p: loss 1-B^2, in closed form")
    assert done.stdout.count("otu") == table.size
    matrix = pd.read_csv("shares.tsv", sep="\t", index_col=0)
    assert matrix.index.equals(table.index)
    assert matrix.columns.equals(table.columns)
    assert_allclose(matrix, mb.exact.dirichlet(table.values + 0.5).estimate)


def test_a_terminal_gets_the_largest_entries(table, monkeypatch):
    monkeypatch.setattr(reporting, "_is_on_terminal", lambda: True)
    text = run("fit counts.csv --ignore kind --save-trace trace.nc").stdout
    shown = [line.split()[:2] for line in text.splitlines() if "otu" in line]
    assert [otu for sample, otu in shown if sample == "w"] == list(table.loc["w"].nlargest(6).index)
    assert "Showing 36 of 2,400 rows" in text
    run("estimate trace.nc -o all.txt")
    with open("all.txt") as file:
        assert file.read().count("otu") == table.size


def test_parent_and_the_saved_trace(table):
    fit = "fit counts.csv --model hierarchical --parent kind --draws 50 --format json"
    first = json.loads(run(f"{fit} --save-trace trace.nc --plot fit.png").stdout)
    assert first["method"] == "direct"
    assert len(first["rows"]) == table.size
    assert list(mb.load("trace.nc").posterior["observed_class"].values[0]) == list("777225")
    again = run("estimate trace.nc --format json").stdout
    assert json.loads(again)["rows"] == first["rows"]
    assert again == json.dumps(json.loads(again), indent=2) + "\n"
    assert "posterior mean" in run("compare trace.nc --plot regret.png").stdout


def test_classes_alone_label_the_rows(table):
    table.assign(Kind=list("aaabbc")).to_csv("bare.csv", index=False)
    run("fit bare.csv --model hierarchical --parent kind --draws 10 --save-trace trace.nc")
    assert list(mb.load("trace.nc").posterior["observed_class"].values[0]) == list("aaabbc")
    assert "with --transpose" in run("fit bare.csv --parent kind --transpose", 1).stderr


@pytest.mark.filterwarnings("ignore::mcbhatta.ReliabilityWarning")
def test_evaluate(table):
    table.T.to_csv("turned.csv")
    command = "evaluate turned.csv --transpose --depth 20 --repeats 1 --draws 50 --seed 4"
    expected = mb.evaluate(table, 20, repeats=1, draws=50, random_seed=4)
    rows = json.loads(run(f"{command} --format json --plot scores.png").stdout)["rows"]
    assert_allclose([row["loss"] for row in rows], expected.loss)
    assert expected.verdict in run(command).stdout
    run(f"{command} -o scores.nc")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["hierarchical", "factor"])
def test_ctrl_c_leaves_no_file(table, tmp_path, model):
    command = f"fit counts.csv --ignore kind --model {model} --tune 1000000000000 --save-trace t.nc"
    announce = (
        "import sys, signal; from mcbhatta.samplers import chains; wait = chains.wait\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "say = lambda: print('sampling', file=sys.stderr, flush=True)\n"
        "chains.wait = lambda *a, **k: say() or wait(*a, **k)\n"
        "from mcbhatta.cli import main; main()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", announce, *command.split()], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            next(line for line in process.stderr if "sampling" in line)
            process.send_signal(signal.SIGINT)
            assert "Aborted" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["counts.csv"]


def test_the_factor_model_and_its_saved_trace(table):
    fit = "fit counts.csv --ignore kind --model factor --factors 4 --tune 40 --draws 12"
    first = json.loads(run(f"{fit} --format json --save-trace trace.nc --plot p.png").stdout)
    assert (first["chains"], first["method"]) == (16, "direct")
    assert json.loads(run("estimate trace.nc --format json").stdout)["rows"] == first["rows"]
    assert "spread of independent chains" in run("estimate trace.nc").stdout


def test_evaluate_compares_models_and_a_function_of_the_user(table, tmp_path):
    (tmp_path / "my.py").write_text("def shares(n):\n    return n / n.sum(1, keepdims=True)\n")
    start = "evaluate counts.csv --ignore kind --depth 20 --repeats 1 --tune 20 --draws 12"
    text = run(f"{start} --model factor,dirichlet --estimator my.py:shares --plot s.png").stdout
    assert "factor, dirichlet models" in text
    run(f"{start} --model factor --model dirichlet --estimator my.py:shares -o scores.csv")
    scores = pd.read_csv("scores.csv", index_col=["estimator", "model"])
    assert_allclose(scores.loc["shares", "loss"], scores.loc["raw", "loss"])
    assert scores["model_difference"].min() == 0
    assert "no function 'other'" in run(f"{start} --estimator my.py:other", 1).stderr
    assert "file that exists" in run(f"{start} --estimator none.py:shares", 1).stderr
    run(f"{start} --model factor,noisy-coin", 2)
