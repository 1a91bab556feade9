"""Run the docs' examples, and write what they print and draw into the pages.

Run ``python -m docs.refresh``. The tests check the same output.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import mcbhatta as mb

ROOT = Path(__file__).parent.parent
# A block of code, and the block of its output if one follows.
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.MULTILINE,
)


def printed(code: str, namespace: dict) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, namespace)
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


def refresh(page: Path) -> dict:
    namespace: dict = {}

    def rerun(example: re.Match[str]) -> str:
        if example["language"] != "python":
            return example[0]
        output = printed(example["code"], namespace)
        if example["output"] is None:
            return example[0]
        return f"```python\n{example['code']}```\n\n```text\n{output}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "models" / "data", Path("models", "data"))
        text = EXAMPLE.sub(rerun, page.read_text("utf-8"))
    page.write_text(text, "utf-8")
    return namespace


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    import xarray as xr

    first_page = ROOT / "docs" / "getting-started.md"
    trace = refresh(first_page)["trace"]
    plt.savefig(ROOT / "docs" / "ternary.png", dpi=100)
    mb.plots.forest(trace, "p")[0].figure.savefig(ROOT / "docs" / "forest.png", dpi=90)
    kept = {
        "posterior": trace.posterior["p"].astype("float32").to_dataset(),
        "sample_stats": trace.sample_stats["diverging"].to_dataset(),
    }
    xr.DataTree.from_dict(kept).to_netcdf(ROOT / "models/data/alligators.nc", engine="h5netcdf")
    refresh(ROOT / "README.md")
    plt.savefig(ROOT / "docs" / "readme.png", dpi=90)
    for page in sorted((ROOT / "docs").glob("*.md")):
        shows_output = "```text" in page.read_text("utf-8")
        if shows_output and page != first_page:
            refresh(page)
