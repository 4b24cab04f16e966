"""From "no match" to a result by dragging and turning alone. It needs a display and real data."""

import csv
import os
import tempfile

import numpy as np

from .common import DATA
from .page import publish, table

_PIXEL_UM = 1.8
#: How far the hand misses the best rigid placement: in µm, and in degrees.
_SLIPS = ((5, 2), (20, -6))


def measure():
    import napari

    from tests.widgets.person import Person

    folder = DATA / "hippocampus"
    with (folder / "reference.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    person = Person(napari.Viewer())
    dock, points = person.dock, []
    for role, side in dock.load.sides.items():
        person.drop(folder / f"{role}.tif", side)
        side.fields.pixel.value = _PIXEL_UM
        points.append(np.array([[row[f"{role}_y"], row[f"{role}_x"]] for row in rows], float))
    moving, fixed = points

    def outcome():
        if (assessment := person.state.assessment) is None:
            return [dock.match.outcome.text(), ""]
        misses = np.linalg.norm(assessment.registration.map_points(moving) - fixed, axis=1)
        return [assessment.grade, f"{_PIXEL_UM * np.median(misses):.1f}"]

    person.press(dock.load.register)
    yield ["The search alone", "", *outcome()]
    for slip_um, slip_deg in _SLIPS:
        person.go_to("Align")
        person.press(dock.align.reset)
        person.align(_PIXEL_UM * moving, _PIXEL_UM * fixed, slip_um, slip_deg, resize=False)
        laid = dock.align.alignment.transform(_PIXEL_UM * moving)
        start_um = np.median(np.linalg.norm(laid - _PIXEL_UM * fixed, axis=1))
        person.press(dock.align.refine)
        yield [f"By hand, {slip_um} µm and {abs(slip_deg)}° off", f"{start_um:.0f}", *outcome()]
    person.viewer.close()


def main():
    if not DATA.is_dir():
        raise SystemExit("No real data: set NEUROREG_DATA to its folder.")
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(dict.fromkeys(("XDG_CONFIG_HOME", "XDG_STATE_HOME"), home))
        rows = list(measure())
    publish(
        "review_by_hand",
        "# Aligning by hand\n\n`python -m benchmarks.review_by_hand`, on the real `hippocampus` "
        "pair. Mouse events turn and drag the field to near where the reference puts it, without "
        "resizing it, and Refine is pressed. Errors are medians at the reference pairs, which are "
        "themselves good to about 5 µm. The target is 6 µm.\n\n"
        + table(["Start", "Error before, µm", "Outcome", "Error after, µm"], rows),
    )


if __name__ == "__main__":
    main()
