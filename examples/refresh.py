"""Run the notebooks and store their outputs: python examples/refresh.py [NOTEBOOK ...]."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def smaller(png):
    """Reduce a plot to 256 colours, which cuts its size to about a third."""
    image, packed = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "png")
    return base64.b64encode(packed.getvalue()).decode()


for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress bars and the notice of a compilation belong to one run.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)
