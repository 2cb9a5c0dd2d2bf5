import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent
from matplotlib.figure import Figure

import bml
from bml.figures.lattice import block_densities, shade
from bml.model.lattice import in_moving_frame
from bml.runs.preparation import checked_schedule, checked_start, prepare
from bml.viewer.window import Viewer


def start(number):
    start = checked_start(bml.random_lattice((12, 20), 0.3, instance=number), 1, instance=number)
    return prepare(start, checked_schedule(start, 2, None), "auto", None)


def press(viewer, *keys):
    for key in keys:
        canvas = viewer.figure.canvas
        canvas.callbacks.process("key_press_event", KeyEvent("key_press_event", canvas, key))
    while not (viewer.is_playing or viewer.is_idle):
        viewer.poll()
        time.sleep(0.001)
    return viewer.shown


def picture(lattice):
    return shade(*block_densities(lattice, 1))


def test_the_controls_step_the_true_run():
    viewer = Viewer(Figure(), start)
    assert press(viewer, " ").time == 1
    run, shown = (
        bml.simulate(start(0).start.lattices()[0], 3, start_time=1, every=1),
        press(viewer, *["right"] * 3),
    )
    assert (shown.time, shown.D, shown.velocity) == (4, run.D[-1], run.velocity[-1])
    assert np.array_equal(shown.pixels, picture(run.lattice))
    assert np.array_equal(press(viewer, "c").pixels, picture(in_moving_frame(run.lattice, 1, 4)))

    fresh = press(viewer, "n")
    assert (fresh.time, fresh.instance) == (1, 1)
    assert np.array_equal(fresh.pixels, picture(start(1).start.lattices()[0]))
    press(viewer, "up", "up", "down", " ")
    viewer.poll()
    assert press(viewer, " ").time == 1 + 4


def test_without_a_display_it_says_what_to_use():
    environment = {k: v for k, v in os.environ.items() if "DISPLAY" not in k} | {
        "MPLBACKEND": "agg"
    }
    command = [sys.executable, "-m", "bml", "view", "--size=8", "--density=0.3", "--backend=numpy"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert (done.returncode, "--movie" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    )


IN_A_WINDOW = """
import bml.cli
from bml.viewer.window import Viewer

draw, keys = Viewer._draw, ["q", "n", "Right", "space"]

def draw_and_type(viewer, snapshot, is_new_start):
    draw(viewer, snapshot, is_new_start)
    print(snapshot.instance, snapshot.time)
    widget = viewer.figure.canvas.get_tk_widget()
    if snapshot.time >= 6 and len(keys) == 4 or viewer.is_idle:
        widget.focus_force()
        widget.after(200, widget.event_generate, f"<{keys.pop()}>")

Viewer._draw = draw_and_type
bml.cli.launch()
"""


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb")
def test_in_a_real_window():
    pytest.importorskip("tkinter")
    arguments = "view", "--size=32", "--density=0.3", "--backend=numpy"
    command = ["xvfb-run", "-a", sys.executable, "-c", IN_A_WINDOW, *arguments]
    environment = os.environ | {"MPLBACKEND": "TkAgg"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, "")
    *_, paused, stepped, fresh = (
        tuple(map(int, line.split())) for line in done.stdout.splitlines()
    )
    assert (stepped, fresh) == ((0, paused[1] + 1), (1, 0))
