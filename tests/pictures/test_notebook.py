"""Notebooks in a real kernel, and scripts in a real process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

TOUR = Path(__file__).parents[2] / "examples/tour.ipynb"
WITH_PYPLOT = [
    "import sys\nassert 'matplotlib.pyplot' not in sys.modules\n"
    "import matplotlib.pyplot as plt\nplt.plot([0, 1]);",
    "bml.show(lattice)",
    "run.plot('velocity')",
    "result.plot('settling')",
    "bml.show(lattice).show()",
    "figure, ax = plt.subplots()\nbml.show(lattice, ax=ax);",
]


def pictures_in(cell):
    shown = [output.get("data", {}) for output in cell.outputs]
    return sum("image/png" in data or "<img" in data.get("text/html", "") for data in shown)


@pytest.mark.slow
def test_each_cell_shows_one_picture_before_and_after_pyplot(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # A kernel that the user has installed might belong to another environment.
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))
    notebook = nbformat.read(TOUR, as_version=4)
    notebook.cells += map(nbformat.v4.new_code_cell, WITH_PYPLOT)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [(pictures_in(cell), len(cell.outputs)) for cell in cells] == [(1, 1)] * 12


IN_A_SCRIPT = """
import tkinter
import bml

def mainloop(window, n=0):
    window.update()
    print(window.winfo_viewable(), figure.canvas.manager.window is window)

tkinter.Tk.mainloop = mainloop
figure = bml.show([[1, 0], [0, 2]])
figure.show()
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
def test_a_script_can_show_a_figure_in_a_window():
    pytest.importorskip("tkinter")
    command = ["xvfb-run", "-a", sys.executable, "-c", IN_A_SCRIPT]
    environment = os.environ | {"MPLBACKEND": "TkAgg"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert (done.stdout, done.stderr) == ("1 True\n", "")
