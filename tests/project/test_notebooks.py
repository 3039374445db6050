"""The notebooks run from top to bottom at small sizes, and are stored with the outputs of a whole run."""

import re

import nbformat
import numpy as np
import pytest
import scipy.io
from helpers import complete
from nbclient import NotebookClient
from places import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SMALL = {
    "tour": "PARAMS = dict(n_landmarks=128, n_anchors=64)",
    "paper": """PARTS = [[f"flickr.mat:{name}" for name in ("image", "text", "labels")]]
TABLE, SEEDS, BITS, SHARES = "mirflickr", [0], [16], [0.5, 1.0]
PARAMS = dict(n_landmarks=32, n_anchors=16, kernel_width=0.5, warp="none")""",
    "cluster": "ROWS, PARAMS = 12_000, dict(n_landmarks=128, n_anchors=64)",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook(path, tmp_path):
    (image, text), y = complete(400, classes=6)
    labels = (y[:, None] == np.arange(6)) | (y[:, None] // 2 == np.arange(6) - 3)  # several per item, as in MIRFlickr
    scipy.io.savemat(tmp_path / "flickr.mat", {"image": image, "text": text, "labels": labels})
    notebook = nbformat.read(path, as_version=4)
    (position,) = (i for i, cell in enumerate(notebook.cells) if "parameters" in cell.metadata.get("tags", []))
    notebook.cells.insert(position + 1, nbformat.v4.new_code_cell(SMALL[path.stem]))
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_stored_outputs_are_of_one_clean_run_and_name_no_path(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"]
    texts = [output.get("text") or output.data.get("text/plain", "") for output in outputs]
    assert not re.findall(r"(?<![\w/])/\w+/\w+", " ".join(texts))
