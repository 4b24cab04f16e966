"""How promptly the dock answers. It needs a display."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

_MATCHES = 1500
_DECISIONS, _PAN_STEPS = 5, 10
_WRONG = 150
_STEPS = "Review", "Judge", "Export", "Cells"


def clocks():
    """The time on the wall, and the CPU time of all threads and of the window's own.

    A busy machine alters the last two far less than the first.
    """
    return np.array([time.perf_counter(), time.process_time(), time.thread_time()])


class StallWatch:
    """The longest gap between the ticks of a fast timer in the main thread, by all `clocks`.

    Its second row leaves out the painting of the canvas, which depends on the graphics driver.
    """

    def __init__(self, person):
        from qtpy.QtCore import QTimer

        self.longest, self._last, self._painting = np.zeros((2, 3)), clocks(), np.zeros(3)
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
        self._last, self._painting = now, np.zeros(3)

    def stop(self):
        self._timer.stop()
        self._draw.disconnect(self._before_painting)
        self._draw.disconnect(self._after_painting)
        return self.longest


def crowded(registration):
    """The registration with `_MATCHES` matches strewn along its warp, `_WRONG` by a cell."""
    from napari_neuroreg.model import Matches

    rng = np.random.default_rng(0)
    moving = rng.uniform(*registration.moving.grid.bounds, (_MATCHES, 2))
    fixed = registration.transform(moving) + rng.normal(0, 0.6, moving.shape)
    fixed[:_WRONG] += rng.choice((-9, 9), (_WRONG, 2))
    return registration.with_matches(Matches.proposed(moving, fixed, rng.uniform(0.3, 1, _MATCHES)))


def decision_seconds(person, key):
    """For some decisions: until the next is shown, and until the warp is fitted and redrawn."""
    close_up, warps, times = person.dock.view.close_up, [], []
    signals = person.state.warped, person.dock.scene.arranged
    links = [signal.connect(lambda: warps.append(clocks())) for signal in signals]
    person.canvas.setUpdatesEnabled(False)
    watch = StallWatch(person)
    for _ in range(_DECISIONS):
        warps.clear()
        before, start = close_up.cuts.focus.name, clocks()
        person.key(key, settle=False)
        close_up.repaint()
        shown = clocks()
        assert close_up.cuts.focus.name != before
        person.settle()
        times.append(np.array([shown, *warps[:2]]) - start)
    person.canvas.setUpdatesEnabled(True)
    for signal, link in zip(signals, links, strict=True):
        signal.disconnect(link)
    return *np.median(times, axis=0), watch.stop()[1]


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
    return np.array([np.nan, np.nan, ours / _PAN_STEPS]), (clocks() - start) / len(path)


def measure():
    import napari

    viewer = napari.Viewer()
    start = clocks()
    viewer.window.add_plugin_dock_widget("napari-neuroreg", "Register")
    opening = clocks() - start

    from tests.widgets.person import Person

    person, stalls = Person(viewer), {}
    dock = person.dock
    viewer.open_sample("napari-neuroreg", "planes")
    for case, act in {
        "on loading": person.settle,
        "in the first run, until its result is drawn": lambda: person.press(dock.load.register),
        **{f"on going to {title}": partial(person.go_to, title) for title in _STEPS},
    }.items():
        watch = StallWatch(person)
        act()
        stalls[case] = watch.stop()
    cell, cell_stall = decision_seconds(person, "J")
    person.go_to("Review")
    dock.state.open(crowded(dock.state.registration))
    person.settle()
    changed, fitted, shown, stall = decision_seconds(person, "J")
    ours, painted = pan_seconds(person)
    torch = "was" if "torch" in sys.modules else "was never"
    viewer.close()

    from .page import publish, table

    cases = [
        ("Opening the dock, with its imports", opening, "1 s"),
        *(
            (title, seconds, "300 ms")
            for case, both in stalls.items()
            for title, seconds in zip(
                (f"Longest stall {case}", "The same, less painting"), both, strict=True
            )
        ),
        ("A step of a pan: our own work", ours, "50 ms"),
        ("Baseline: both views painted by software OpenGL", painted, ""),
        ("Decide on a cell, until the next one is shown", cell, "100 ms"),
        ("Longest stall meanwhile", cell_stall, "300 ms"),
        (f"Reject among {_MATCHES:,} matches, until the next one is shown", changed, "100 ms"),
        ("The same, until the new warp is fitted", fitted, ""),
        ("The same, until the ex-vivo view is warped by it", shown, ""),
        ("Longest stall meanwhile", stall, "300 ms"),
    ]
    rows = [
        [case, *("" if np.isnan(s) else f"{1000 * s:.0f} ms" for s in seconds), target]
        for case, seconds, target in cases
    ]
    publish(
        "review_speed",
        "# Response of the dock\n\n`python -m benchmarks.review_speed`, on the simulated 2D sample "
        "with default settings, in a 1366 x 740 window. Decisions are key events, timed with "
        "the painting of the close-up and without that of the canvas; each figure for "
        f"them is the median of {_DECISIONS}. A stall is the gap between ticks of a 5 ms timer. "
        f"torch {torch} imported in the window's process.\n\n"
        + table(["Case", "Wall", "CPU, all threads", "CPU, main thread", "Target"], rows),
    )


def main():
    # A process of its own, since another benchmark may have imported torch or the plugin.
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | {"XDG_STATE_HOME": home, "XDG_CONFIG_HOME": home}
        code = "from benchmarks.review_speed import measure; measure()"
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)


if __name__ == "__main__":
    main()
