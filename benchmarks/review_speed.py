"""How promptly the dock answers. It needs a display, and must be the first to import torch."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

_MATCHES = 1500
_DECISIONS = 20


class StallWatch:
    """The longest gap between the ticks of a fast timer in the main thread."""

    def __init__(self):
        from qtpy.QtCore import QTimer

        self.longest, self._last = 0.0, time.perf_counter()
        self._timer = QTimer(interval=2, timeout=self._tick)
        self._timer.start()

    def _tick(self):
        now = time.perf_counter()
        self.longest, self._last = max(self.longest, now - self._last), now

    def stop(self):
        self._timer.stop()
        return self.longest


def crowded(registration):
    """The registration with `_MATCHES` matches strewn along its warp."""
    from napari_neuroreg.model import Matches

    rng = np.random.default_rng(0)
    moving = rng.uniform(*registration.moving.grid.bounds, (_MATCHES, 2))
    fixed = registration.transform(moving) + rng.normal(0, 0.6, moving.shape)
    return registration.with_matches(Matches.proposed(moving, fixed, rng.uniform(0.3, 1, _MATCHES)))


def decision_seconds(person):
    """For each of some rejections: until the layers are changed, painted, and the warp is new."""
    from qtpy.QtWidgets import QApplication

    from tests.widgets.person import wait_until

    warped, times = [], []
    person.state.warped.connect(lambda: warped.append(time.perf_counter()))
    for _ in range(_DECISIONS):
        warped.clear()
        start = time.perf_counter()
        person.key("J", settle=False)
        changed = time.perf_counter()
        QApplication.processEvents()
        painted = time.perf_counter()
        wait_until(lambda: warped and not person.state.assessor.busy)
        times.append((changed - start, painted - start, warped[0] - start))
    return np.median(times, axis=0)


def rebuild_seconds(person):
    """The baseline: replacing the data of a Shapes layer with a line for every match."""
    scene = person.dock.scene
    lines = list(np.stack([scene.ends("moving"), scene.ends("fixed")], axis=1))
    layer = person.viewer.add_shapes(lines[:1], shape_type="line")
    start = time.perf_counter()
    layer.data = [(line, "line") for line in lines]
    return time.perf_counter() - start


def measure():
    import napari

    viewer = napari.Viewer()
    start = time.perf_counter()
    viewer.window.add_plugin_dock_widget("napari-neuroreg", "Register")
    opening, had_torch = time.perf_counter() - start, "torch" in sys.modules

    from tests.widgets.person import Person, pause

    person, stalls = Person(viewer), []
    dock = person.dock
    viewer.open_sample("napari-neuroreg", "planes")
    watch = StallWatch()
    person.settle()
    loading = watch.stop()
    for button in (dock.load.register, dock.match.register):
        watch = StallWatch()
        person.press(button)
        stalls.append(watch.stop())
    person.press(dock.match.register, settle=False)
    pause(400)
    start = time.perf_counter()
    person.press(dock.progress.cancel, settle=False)
    dock.state.task.run(lambda _: None, lambda _: None)
    person.settle()
    cancelling = time.perf_counter() - start

    dock.state.open(crowded(dock.state.registration))
    person.go_to("Review")
    changed, painted, warped = decision_seconds(person)
    rebuilding = rebuild_seconds(person)
    viewer.close()

    from .page import publish, table

    def ms(seconds):
        return f"{1000 * seconds:.0f} ms"

    torch = "torch was imported" if had_torch else "torch not imported"
    rows = [
        ["Opening the dock, with its imports", f"{ms(opening)}; {torch}", "1 s, without torch"],
        ["Longest stall before a run, while napari makes the dock's layers", ms(loading), ""],
        [
            "Longest stall, first run (loads torch), until its result is drawn",
            ms(stalls[0]),
            "200 ms",
        ],
        ["Longest stall, second run", ms(stalls[1]), "200 ms"],
        ["Cancel, until the worker is free", ms(cancelling), "1 s"],
        [
            f"Reject among {_MATCHES:,} matches: layers, table and crops updated",
            ms(changed),
            "50 ms",
        ],
        ["The same, and painted by software OpenGL", ms(painted), ""],
        ["The same, until the new warp is shown", ms(warped), "300 ms"],
        ["Baseline: refilling a Shapes layer with every line", ms(rebuilding), ""],
    ]
    publish(
        "review_speed",
        "# Response of the dock\n\n`python -m benchmarks.review_speed`, on the simulated 2D sample "
        "with default settings, in a 1366 x 740 window. Rejections are key events; each figure for "
        f"them is the median of {_DECISIONS}. A stall is the gap between ticks of a 2 ms timer.\n\n"
        + table(["Case", "Measured", "Target"], rows),
    )


def main():
    # A process of its own, since another benchmark may have imported torch or the plugin.
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | {"XDG_STATE_HOME": home, "XDG_CONFIG_HOME": home}
        code = "from benchmarks.review_speed import measure; measure()"
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)


if __name__ == "__main__":
    main()
