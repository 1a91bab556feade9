"""Run the notebooks and save their output, less logs and timings, which vary between machines.

Each one's first figure becomes its picture in the gallery.
"""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def save_picture(notebook: nbformat.NotebookNode, path: Path) -> None:
    shown = (out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ()))
    first = next(data["image/png"] for data in shown if "image/png" in data)
    figure = Image.open(io.BytesIO(base64.b64decode(first))).convert("RGB")
    figure.thumbnail((480, 320))
    picture = Image.new("RGB", (480, 320), "white")
    picture.paste(figure, ((480 - figure.width) // 2, (320 - figure.height) // 2))
    picture.quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    folder = Path(__file__).parent
    for path in [Path(name) for name in sys.argv[1:]] or sorted(folder.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        NotebookClient(
            notebook, record_timing=False, resources={"metadata": {"path": folder}}
        ).execute()
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
        save_picture(notebook, folder.parent / "docs" / f"notebook-{path.name.split('_')[0]}.png")
