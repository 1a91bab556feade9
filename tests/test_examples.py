"""The README, the docs, the notebooks and the worked models all run."""

import importlib.util
import re
import shlex
import shutil
import subprocess
import sys
import warnings

import nbformat
import pytest
from click.testing import CliRunner
from nbclient import NotebookClient

from docs.refresh import EXAMPLE, printed
from mcbhatta.cli import main
from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def without_numbers(text):
    """Return the words of the text, with "#" for each number.

    The sign counts as part of the number, since other draws can move a number across zero.
    """
    return re.sub(r"-?\d+(\.\d*)?(e-\d+)?", "#", text).split()


def leading_source(verdict):
    """The rest of a sensitivity's verdict turns on thresholds, which other draws may cross."""
    return re.search(r"(prior of|observation) \w+|catter beyond", " ".join(verdict.split()))[0]


def lacks_a_peer(code):
    return "import bambi" in code and not importlib.util.find_spec("bambi")


def name(path):
    return path.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(r"^(```python|mcbhatta )", page.read_text("utf-8"), re.M)],
    ids=name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models" / "data", tmp_path / "models" / "data")
    monkeypatch.chdir(tmp_path)
    namespace, text = {}, page.read_text("utf-8")
    # Chance gives this flag of the factor model to 1 entry in 400.
    warnings.filterwarnings("ignore", r"(?s).*the chains are all still moving")
    # Another version of PyMC gives other draws.
    comparable = without_numbers if re.search(r"(pm.sample|mb.simulate)\(", text) else str.split
    for language, code, shown in EXAMPLE.findall(text):
        if language == "python" and not lacks_a_peer(code):
            output = printed(code, namespace)
            compared = leading_source if "mb.sensitivity(" in code else comparable
            assert not shown or compared(output) == compared(shown)
        for command in re.findall(r"^mcbhatta (.*)", code, re.MULTILINE):
            done = CliRunner().invoke(
                main, shlex.split(command, comments=True), catch_exceptions=False
            )
            assert done.exit_code == 0, done.output


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_modules_that_a_page_names_exist(page):
    paths = set(re.findall(r"`(\w+/[\w/]*(?:\.py|/))`", page.read_text("utf-8")))
    missing = {path for path in paths if not (ROOT / "mcbhatta" / path).exists()}
    assert {path for path in missing if not (ROOT / path).exists()} <= {"plots/_name.py"}


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebook(path):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    if lacks_a_peer(path.read_text("utf-8")):
        pytest.skip("needs Bambi: make peers")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()


@pytest.mark.slow
@pytest.mark.study
def test_the_worked_models_sample_without_divergences():
    check = """
import alligators, alligators_softmax, compare_all, mixture_weights, rat_tumours, santa_clara
for model in alligators, alligators_softmax, mixture_weights, rat_tumours, santa_clara:
    trace = model.sample(progressbar=False, nuts_sampler="nutpie")
    print(compare_all.classical_row(int(trace.sample_stats["diverging"].sum()), trace))
"""
    rows = python("-c", check, cwd=ROOT / "models").splitlines()
    assert [row.split("|")[1].strip() for row in rows] == ["0"] * 5


@pytest.mark.slow
def test_the_demo_runs_without_a_warning():
    done = subprocess.run([sys.executable, ROOT / "models/demo.py"], capture_output=True, text=True)
    text = " ".join(done.stdout.split())
    assert "Agrees with the exact answer" in text
    assert int(re.search(r"about ([\d,]+) times as many", text)[1].replace(",", "")) > 100
    assert not done.stderr
