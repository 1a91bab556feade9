"""The site is the Markdown of this folder, the README and the notebooks, plus a reference."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes

import mcbhatta as mb

ROOT = Path(__file__).parent.parent

project, release = "mcbhatta", mb.__version__
copyright = "The mcbhatta developers"
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_click",
]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_typehints = "none"
default_role = "literal"
numpydoc_show_class_members = False
smartquotes = False
html_theme = "pydata_sphinx_theme"
html_title = "mcbhatta"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_sidebars = {"index": []}
html_theme_options = {"navbar_align": "left", "show_toc_level": 2}

# The site's sections: a title, a line about it, and its pages.
SECTIONS = {
    "start": (
        "Start",
        "From your own model to a result, and whether it is worth it.",
        ["getting-started", "guide", "when-it-matters"],
    ),
    "how-to": (
        "How to",
        "One task a page. The first four are for any PyMC or Bambi model.",
        [
            "regression",
            "gradients",
            "sensitivity",
            "simulation",
            "relabelling",
            "contrasts",
            "distances",
            "inputs",
            "sparse",
            "quantum",
            "minimax",
        ],
    ),
    "examples": (
        "Examples",
        "Real data, worked through.",
        ["gallery", "notebooks/?_*", "notebooks/??_*", "data", "scripts"],
    ),
    "explanation": (
        "Explanation",
        "How it works, how well, and how to add to it.",
        [
            "method",
            "samplers",
            "calibration",
            "benchmarks",
            "architecture",
            "glossary",
            "contributing",
        ],
    ),
    "reference": (
        "Reference",
        "Every public name, flag and format.",
        ["api", "command-line", "warnings", "formats", "upgrading"],
    ),
}
# Links that work in the repository, and where they lead on the site.
LINKS = {"../notebooks/": "notebooks/", "../models/data/README.md": "data.md"}


def toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def public_names() -> list[str]:
    names = []
    for name in mb.__all__:
        item = getattr(mb, name)
        if inspect.ismodule(item):
            names += [f"{name}.{part}" for part in item.__all__]
        elif callable(item):
            names.append(name)
    return names


def reference_directive(name: str) -> str:
    """Return the directive that writes the reference page of a public name."""
    if name == "Flag":
        return ".. autoclass:: mcbhatta.Flag()\n"
    if name[0].isupper():
        return f".. autoexception:: mcbhatta.{name}\n"
    return f".. autofunction:: mcbhatta.{name}\n"


def assemble(source: Path) -> None:
    """Write the pages into the build's own folder, so that the repository's stay plain."""
    (source / "notebooks").mkdir()
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        text = notebook.read_text("utf-8").replace("](../docs/", "](../")
        (source / "notebooks" / notebook.name).write_text(text, "utf-8")
    shutil.copy(ROOT / "models" / "data" / "README.md", source / "data.md")
    for picture in (ROOT / "docs").glob("*.png"):
        shutil.copy(picture, source)
    pages = {path.stem: path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md")}
    scripts = sorted((ROOT / "models").glob("*.py"))
    pages["scripts"] = "# The worked models' code\n" + "".join(
        f"\n## {path.stem}\n\n```python\n{path.read_text('utf-8')}```\n" for path in scripts
    )
    pages["gallery"] = re.sub(r"\.\./models/(\w+)\.py", r"scripts.md#\1", pages["gallery"])
    readme = (ROOT / "README.md").read_text("utf-8")
    pages["index"] = readme.replace("](docs/", "](").replace("](models/", "](../models/")
    pages["index"] += toctree(list(SECTIONS), ":hidden:")
    for name, (title, about, members) in SECTIONS.items():
        pages[name] = f"# {title}\n\n{about}\n{toctree(members, ':glob:', ':maxdepth: 1')}"
    pages["api"] = re.sub(r"`mb\.([\w.]+)`", link_to_reference, pages["api"])
    pages["api"] += toctree(["api/*"], ":glob:", ":hidden:")
    pages["command-line"] += (
        "\n## The help of each command\n\n```{eval-rst}\n.. click:: mcbhatta.cli:main\n"
        "   :prog: mcbhatta\n   :nested: full\n```\n"
    )
    for name, text in pages.items():
        for link, target in LINKS.items():
            text = text.replace(f"]({link}", f"]({target}")
        (source / f"{name}.md").write_text(text, "utf-8")
    (source / "api").mkdir()
    for name in public_names():
        page = f"{name}\n{'=' * len(name)}\n\n{reference_directive(name)}"
        (source / "api" / f"{name}.rst").write_text(page, "utf-8")


def link_to_reference(found: re.Match[str]) -> str:
    return f"[{found[0]}](api/{found[1]}.rst)" if found[1] in public_names() else found[0]


def mark_sentences(app, doctree, name):
    """Printed prose may wrap, where a printed table may not."""
    for block in doctree.findall(nodes.literal_block):
        printed = block.get("language") == "text" or "output" in block["classes"]
        if printed and "  " not in block.astext():
            block["classes"].append("sentences")


def setup(app):
    app.connect("doctree-resolved", mark_sentences, priority=900)
    assemble(Path(app.srcdir))
