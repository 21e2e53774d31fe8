"""Run the tutorials, and store each with its outputs: ``python docs/refresh_tutorials.py``."""

import argparse
import base64
import io
import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

TUTORIALS = Path(__file__).parent.parent / "tutorials"
# This runs before the first cell. Python's own form of a warning would show a path.
SET_UP = """
import warnings
warnings.formatwarning = lambda message, kind, *_, **__: f"{kind.__name__}: {message}\\n"
"""
PROGRESS = re.compile(r"^(\s*\d+\.\d%\. Run time|Total run time).*\n", re.MULTILINE)
COLOURS = 64  # of a stored picture


def run(notebook):
    """Run a notebook in an empty folder. A failed assertion in it raises."""
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SET_UP))
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder)
    del notebook.cells[0]


def with_few_colours(picture):
    """Return a PNG picture in base64 at a third of its size."""
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    smaller = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def tidy(notebook):
    """Remove what belongs to one machine or one run, and shrink the pictures."""
    notebook.metadata.language_info = {"name": "python"}
    code_cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(code_cells, 1):
        cell.execution_count = count
        for output in cell.outputs:
            if "text" in output:
                output.text = PROGRESS.sub("", output.text)
            if "execution_count" in output:
                output.execution_count = count
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_few_colours(output.data["image/png"])
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all")
    parser.add_argument("--check", action="store_true", help="run them, and store nothing")
    arguments = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # It would keep the plots out of the notebooks.
    for path in arguments.notebooks or sorted(TUTORIALS.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        run(notebook)
        if not arguments.check:
            tidy(notebook)
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
