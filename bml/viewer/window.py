"""The viewer's window. A second thread computes each picture, so the controls stay responsive."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import key_press_handler
from matplotlib.backends.registry import BackendFilter, backend_registry
from matplotlib.figure import Figure
from matplotlib.widgets import Button, CheckButtons, Slider

from bml._util.signals import deferred_interrupts
from bml.figures.lattice import add_legend, frame_lattice
from bml.figures.style import BLUE, FONT_SIZE, model_label
from bml.model import Model
from bml.viewer.layout import layout
from bml.viewer.live_run import LiveRun, Picture, Starts

_POLL_MS = 15
_FASTEST = 14
"""The base-2 logarithm of the most steps per picture that the speed slider allows."""
_PICTURES_PER_CYCLE = 4
"""The pictures per cycle when the window opens. Traffic takes about ten cycles to organise."""
_MOST_POINTS = 2000


def open_window() -> Figure:
    """Open a window, or raise `RuntimeError` where none can be shown."""
    hidden = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)  # type: ignore[no-untyped-call]
    try:
        if plt.get_backend().lower() not in hidden:
            with plt.rc_context({"toolbar": "None"}):
                return plt.figure("bml view", figsize=(10.8, 6.4), dpi=100)
        cause = ""
    except Exception as error:  # Each toolkit has errors of its own.
        cause = f" ({error})"
    raise RuntimeError(
        f"no window can be opened here{cause}: there is no display, or Python has neither Tk nor "
        "Qt (pip install PySide6). Instead, `bml run` with the same options and --movie run.gif "
        "films the run, and --save run.png draws its end"
    )


class Viewer:
    def __init__(self, figure: Figure, starts: Starts) -> None:
        self.figure, self._run = figure, LiveRun(starts)
        self.is_playing = True
        self.shown: Picture | None = None
        self._requests: deque[int | None] = deque([None])
        """The queue of the user's requests: a number of steps to take, or None for a new start."""
        self._worker = ThreadPoolExecutor(1, "bml-view")
        self._pending: Future[Picture] | None = None
        self._is_new_start = True
        self._history: list[tuple[float, float, float]] = []
        self._is_co_moving = False
        self._axes: dict[str, Axes] = {}
        self._keys: dict[str, Callable[[], object]] = {}
        with plt.rc_context({"font.size": FONT_SIZE, "legend.frameon": False}):
            self._add_plots(model := starts(0).start.model)
            self._add_controls(model)
        self._take_over_keys()
        figure.canvas.mpl_connect("resize_event", self._fit_window)

    def show(self) -> None:
        """Show the window until it is closed. An error in the run closes it, and is raised here."""
        failures: list[BaseException] = []

        def poll() -> None:
            try:
                if must_stop():
                    raise KeyboardInterrupt
                self.poll()
            except BaseException as error:  # A toolkit would print it, and carry on.
                failures.append(error)
                plt.close(self.figure)

        timer = self.figure.canvas.new_timer(_POLL_MS)
        timer.add_callback(poll)
        self.figure.canvas.mpl_connect("close_event", lambda _: timer.stop())
        timer.start()
        try:
            with deferred_interrupts() as must_stop:
                plt.show()
        finally:
            self._worker.shutdown(wait=False, cancel_futures=True)
        if failures:
            raise failures[0]

    def poll(self) -> None:
        """Show the picture that is ready, if any, and ask for the next."""
        if self._pending and not self._pending.done():
            return
        ready, was_new_start = self._pending and self._pending.result(), self._is_new_start
        self._pending = None
        if self._requests or self.is_playing:
            steps = self._requests.popleft() if self._requests else 2 ** int(self._speed.val)
            co_moving, self._is_new_start = self._is_co_moving, steps is None
            if steps is None:
                self._pending = self._worker.submit(self._run.start, co_moving)
            else:
                self._pending = self._worker.submit(self._run.advance, steps, co_moving)
        if ready:
            self._draw(ready, was_new_start)

    @property
    def is_idle(self) -> bool:
        return not (self._pending or self._requests)

    def _add_axes(self, part: str, **options: Any) -> Axes:
        self._axes[part] = self.figure.add_axes(
            layout(*self.figure.get_size_inches())[part], **options
        )
        return self._axes[part]

    def _fit_window(self, _: object) -> None:
        places = layout(*self.figure.get_size_inches())
        for part, axes in self._axes.items():
            axes.set_position(places[part])

    def _add_plots(self, model: Model) -> None:
        lattice = self._add_axes("lattice")
        self._image = lattice.imshow(np.full((1, 1, 3), 255, np.uint8), interpolation="none")
        add_legend(lattice, np.zeros((1, 1), np.uint8), model.rule)
        above = self._add_axes("distance", ylabel="distance $D$")
        above.tick_params(labelbottom=False)
        below = self._add_axes("velocity", sharex=above, ylim=(-0.03, 1.03))
        below.set(xlabel="time (cycles)", ylabel="velocity")
        below.locator_params(axis="x", nbins=4)
        self._curves = [axes.plot([], [], color="black", linewidth=1)[0] for axes in (above, below)]
        heading = self._add_axes("heading")
        heading.set_axis_off()
        self._title = heading.text(0, 1, "", va="top")
        starting = "Starting. The first run compiles its code."
        self._status = heading.text(1, 0, starting, ha="right", va="bottom")

    def _add_controls(self, model: Model) -> None:
        def button(part: str, label: str, key: str, action: Callable[[], object]) -> Button:
            made = Button(self._add_axes(part), label, useblit=False)
            made.on_clicked(lambda _: action())
            self._keys[key] = action
            return made

        self._buttons = [
            button("pause", "Pause (space)", " ", self._toggle_pause),
            button("step", "Step (→)", "right", self._step),
            button("new start", "New start (n)", "n", lambda: self._requests.append(None)),
        ]
        if not model.is_open:  # Only a torus can be shifted to follow its cars.
            axes = self._add_axes("co-moving", frameon=False)
            self._check_box = CheckButtons(axes, ["co-moving (c)"], useblit=False)
            self._check_box.on_clicked(self._toggle_co_moving)
            self._keys["c"] = lambda: self._check_box.set_active(0)

        axes = self._add_axes("speed")
        self._speed = Slider(axes, "", 0, _FASTEST, valstep=1, color=BLUE, initcolor="none")
        self._speed.valtext.set(position=(0, 1), va="bottom")
        self._speed.on_changed(self._show_speed)
        self._speed.set_val(np.clip(round(np.log2(model.cycle / _PICTURES_PER_CYCLE)), 1, _FASTEST))
        self._keys["up"] = lambda: self._speed.set_val(min(self._speed.val + 1, _FASTEST))
        self._keys["down"] = lambda: self._speed.set_val(max(self._speed.val - 1, 0))

    def _take_over_keys(self) -> None:
        """Replace Matplotlib's shortcut keys with the viewer's, except quit and full screen."""

        def on_key(event: Any) -> None:
            if event.key in self._keys:
                self._keys[event.key]()
            elif event.key in (*plt.rcParams["keymap.quit"], *plt.rcParams["keymap.fullscreen"]):
                key_press_handler(event)

        canvas = self.figure.canvas
        if canvas.manager and canvas.manager.key_press_handler_id is not None:
            canvas.mpl_disconnect(canvas.manager.key_press_handler_id)
        canvas.mpl_connect("key_press_event", on_key)

    def _show_speed(self, power: float) -> None:
        self._speed.valtext.set_text(f"steps per picture (↑ ↓): {2 ** int(power):,}")

    def _toggle_co_moving(self, _: object) -> None:
        self._is_co_moving = not self._is_co_moving
        self._requests.append(0)

    def _toggle_pause(self) -> None:
        self.is_playing = not self.is_playing
        self._buttons[0].label.set_text("Pause (space)" if self.is_playing else "Play (space)")
        self.figure.canvas.draw_idle()

    def _step(self) -> None:
        if self.is_playing:
            self._toggle_pause()
        self._requests.append(1)

    def _draw(self, picture: Picture, is_new_start: bool) -> None:
        model, (rows, columns) = picture.model, picture.model.shape
        if is_new_start:
            self._history.clear()
            self._image.set_extent((-0.5, columns - 0.5, rows - 0.5, -0.5))
            frame_lattice(self._axes["lattice"], model.shape)
            title = (
                f"{model_label(model)}, $p$ = {picture.density:.3g}, instance {picture.instance}"
            )
            self._title.set_text(title)
        if is_new_start or not np.isnan(picture.velocity):
            self._history.append((picture.time / model.cycle, picture.D, picture.velocity))
        if len(self._history) > _MOST_POINTS:
            del self._history[1 : _MOST_POINTS // 2 : 2]
        cycles, D, velocity = np.transpose(self._history)
        for curve, values in zip(self._curves, (D, velocity), strict=True):
            curve.set_data(cycles, values)
        # Limits that change seldom are easier to read.
        span = 2.0 ** np.ceil(np.log2(max(cycles[-1] - cycles[0], 1 / 16)))
        top = max(np.ceil(2.1 * D.max()) / 2, 0.5)
        self._axes["distance"].set(xlim=(cycles[0], cycles[0] + span), ylim=(-0.03 * top, top))
        fastest = np.ceil(np.nanmax([1, *velocity]))  # Turning and some rules pass 1.
        self._axes["velocity"].set_ylim(-0.03 * fastest, 1.03 * fastest)
        moving = "" if np.isnan(velocity[-1]) else f",  velocity = {velocity[-1]:.3f}"
        self._status.set_text(f"t = {picture.time:,},  D = {picture.D:.3g}{moving}")
        self._image.set_data(picture.pixels)
        self.shown = picture
        self.figure.canvas.draw_idle()
