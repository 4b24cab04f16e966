"""How promptly the dock answers. It needs a display."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

_MATCHES = 1500
_DECISIONS, _PAN_STEPS = 5, 10
_STALLS = "on loading", "in the first run, until its result is drawn", "on splitting the canvas"


def clocks():
    """The time on the wall and the CPU time of this process, which a busy machine alters less."""
    return np.array([time.perf_counter(), time.process_time()])


class StallWatch:
    """The longest gap between the ticks of a fast timer in the main thread, by both `clocks`.

    Its second row leaves out the painting of the canvas, which depends on the graphics driver.
    """

    def __init__(self, person):
        from qtpy.QtCore import QTimer

        self.longest, self._last, self._painting = np.zeros((2, 2)), clocks(), np.zeros(2)
        self._draw = person.viewer.window._qt_viewer.canvas.events.draw
        self._draw.connect(self._before_painting, position="first")
        self._draw.connect(self._after_painting, position="last")
        self._timer = QTimer(interval=5, timeout=self._tick)
        self._timer.start()

    def _before_painting(self, _):
        self._painting -= clocks()

    def _after_painting(self, _):
        self._painting += clocks()

    def _tick(self):
        gap = (now := clocks()) - self._last
        self.longest = np.maximum(self.longest, [gap, gap - self._painting])
        self._last, self._painting = now, np.zeros(2)

    def stop(self):
        self._timer.stop()
        self._draw.disconnect(self._before_painting)
        self._draw.disconnect(self._after_painting)
        return self.longest


def crowded(registration):
    """The registration with `_MATCHES` matches strewn along its warp."""
    from napari_neuroreg.model import Matches

    rng = np.random.default_rng(0)
    moving = rng.uniform(*registration.moving.grid.bounds, (_MATCHES, 2))
    fixed = registration.transform(moving) + rng.normal(0, 0.6, moving.shape)
    return registration.with_matches(Matches.proposed(moving, fixed, rng.uniform(0.3, 1, _MATCHES)))


def decision_seconds(person):
    """For some rejections: until the dock is updated, the warp is fitted, and it is shown."""
    from tests.widgets.person import pause

    events, times = [], []
    person.state.warped.connect(lambda: events.append(clocks()))
    person.dock.scene.arranged.connect(lambda: events.append(clocks()))
    person.canvas.setUpdatesEnabled(False)
    for _ in range(_DECISIONS):
        person.key("N")
        pause(50)
        events.clear()
        start = clocks()
        person.key("J", settle=False)
        changed = clocks()
        person.settle()
        times.append(np.array([changed, *events[:2]]) - start)
    person.canvas.setUpdatesEnabled(True)
    return np.median(times, axis=0)


def pan_seconds(person):
    """For the steps of a drag in one view: our own work, and all until both views are painted."""
    import cProfile
    import pstats

    from qtpy.QtWidgets import QApplication

    # A drag that began on the selected match would move that.
    person.state.select(())
    person.settle()
    middle = person.viewer.scene.camera.center[-2:]
    # The view follows the pointer, so these small steps add up.
    path = np.add(middle, np.linspace(0, 3, _PAN_STEPS + 1)[:, None])
    profile = cProfile.Profile(time.thread_time)
    profile.runcall(person.drag, path)
    calls = pstats.Stats(profile).stats.items()
    # Each of our functions counts with all that it calls, so nested ones count twice.
    ours = sum(row[3] for (file, *_), row in calls if "napari_neuroreg" in file)
    start = clocks()
    for point in path[::-1]:
        person.viewer.scene.camera.center = tuple(point)
        person.canvas.repaint()
        QApplication.processEvents()
    return np.array([np.nan, ours / _PAN_STEPS]), (clocks() - start) / len(path)


def measure():
    import napari

    viewer = napari.Viewer()
    start = clocks()
    viewer.window.add_plugin_dock_widget("napari-neuroreg", "Register")
    opening = clocks() - start

    from tests.widgets.person import Person

    person, stalls = Person(viewer), []
    dock = person.dock
    viewer.open_sample("napari-neuroreg", "planes")
    for act in (
        person.settle,
        lambda: person.press(dock.load.register),
        lambda: person.go_to("Review"),
    ):
        watch = StallWatch(person)
        act()
        stalls.append(watch.stop())
    dock.state.open(crowded(dock.state.registration))
    person.settle()
    changed, fitted, shown = decision_seconds(person)
    ours, painted = pan_seconds(person)
    torch = "was" if "torch" in sys.modules else "was never"
    viewer.close()

    from .page import publish, table

    cases = [
        ("Opening the dock, with its imports", opening, "1 s"),
        *(
            (title, seconds, "200 ms")
            for case, both in zip(_STALLS, stalls, strict=True)
            for title, seconds in zip(
                (f"Longest stall {case}", "The same, less painting"), both, strict=True
            )
        ),
        ("A step of a pan: our own work", ours, "50 ms"),
        ("Baseline: both views painted by software OpenGL", painted, ""),
        (f"Reject among {_MATCHES:,} matches: rings, table and crops updated", changed, ""),
        ("The same, until the new warp is fitted", fitted, "100 ms"),
        ("The same, until the ex-vivo view is warped by it", shown, ""),
    ]
    rows = [
        [case, *("" if np.isnan(s) else f"{1000 * s:.0f} ms" for s in seconds), target]
        for case, seconds, target in cases
    ]
    publish(
        "review_speed",
        "# Response of the dock\n\n`python -m benchmarks.review_speed`, on the simulated 2D sample "
        "with default settings, in a 1366 x 740 window. Rejections are key events, timed without "
        "painting; each figure for "
        f"them is the median of {_DECISIONS}. A stall is the gap between ticks of a 5 ms timer. "
        f"CPU time is that of all the window's threads. torch {torch} imported in its process.\n\n"
        + table(["Case", "Wall", "CPU", "Target"], rows),
    )


def main():
    # A process of its own, since another benchmark may have imported torch or the plugin.
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | {"XDG_STATE_HOME": home, "XDG_CONFIG_HOME": home}
        code = "from benchmarks.review_speed import measure; measure()"
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)


if __name__ == "__main__":
    main()
