"""From "no match" to paired cells by mouse and keys alone. It needs a display.

To measure only one part, add its name: hippocampus, which needs real data, or tilted.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import ROLES
from napari_neuroreg.simulation import simulate_block

from .common import DATA
from .page import publish, table

_PIXEL_UM = 1.8
#: How far the hand misses the best placement, in µm and in degrees, and whether it stretches.
_HANDS = ((5, 2, True), (20, -6, False))
#: A click misses a cell's centre by this much across, and a person stops scrolling this far off.
_CLICK_UM, _SCROLL_UM = 1.5, 4.0
#: A pair agrees with the reference if its partner lies within a soma's width of that.
_AGREES_UM = 10.0


def newcomer(paths):
    import napari

    from tests.widgets.person import Person

    person = Person(napari.Viewer(), hurried=True)
    for path, side in zip(paths, person.dock.load.sides.values(), strict=True):
        person.drop(path, side)
    return person


def hippocampus(_):
    folder = DATA / "hippocampus"
    if not folder.is_dir():
        return "No real data: set NEUROREG_DATA to its folder."
    reference = np.genfromtxt(folder / "reference.csv", delimiter=",", names=True)
    moving, fixed = (_PIXEL_UM * np.c_[reference[f"{r}_y"], reference[f"{r}_x"]] for r in ROLES)
    truth = ThinPlateSpline.fit(moving, fixed)
    person = newcomer(folder / f"{role}.tif" for role in ROLES)
    dock, page = person.dock, person.dock.align.overlay
    for side in dock.load.sides.values():
        person.type(side.fields.pixel, _PIXEL_UM)

    def outcome():
        if (assessment := person.state.assessment) is None:
            return [dock.match.outcome.text(), "", "", ""]
        result, cells = assessment.registration, assessment.identities
        error_um = np.median(np.linalg.norm(result.transform(moving) - fixed, axis=1))
        apart_um = np.linalg.norm(truth(cells.moving.centres) - cells.fixed_centres, axis=1)
        counts = (
            (cells.verdict == word).sum() for word in ("paired", "unsure", "absent", "unknown")
        )
        agreeing = (apart_um[cells.verdict == "paired"] < _AGREES_UM).sum()
        return [result.quality.grade, f"{error_um:.1f}", " / ".join(map(str, counts)), agreeing]

    person.press(dock.load.register)
    rows = [["The search alone", "", *outcome()]]
    for slip_um, slip_deg, stretch in _HANDS:
        person.go_to("Align")
        person.press(page.reset)
        person.align(moving, fixed, resize=stretch)
        scores = [page.score]
        person.align(moving, fixed, slip_um, slip_deg, resize=False)
        scores.append(page.score)
        person.press(page.refine)
        start = (
            f"{'Stretched' if stretch else 'Unstretched'}, {slip_um} µm and {abs(slip_deg)}° off"
        )
        rows.append([start, "{:.1f}; {:.1f}".format(*scores), *outcome()])
        person.go_to("Judge")
        person.key("Shift+E")
        person.drag(moving[ConvexHull(moving).vertices])
        rows.append(["The same, checked by eye", "", *outcome()])
    person.viewer.close()
    cells = "Paired / unsure / absent / unknown"
    return (
        "The real `hippocampus` pair. Mouse events lay the field near where the reference puts it, "
        "and Refine is pressed. The outline of the reference pairs is then marked as checked by "
        "eye. Errors are medians at those pairs, which are themselves good to about 5 µm. The "
        "agreement is that of the best placement, and that of the one that was refined. A pair "
        f"agrees if it lies within {_AGREES_UM:.0f} µm of a spline through the reference.\n\n"
        + table(["Start", "Agreement", "Outcome", "Error, µm", cells, "Pairs that agree"], rows)
    )


def tilted(folder):
    from tests.workflows.review.scenes import error_um, spread_pairs

    rows, paths = [], [folder / f"{role}.ome.tif" for role in ROLES]
    for seed in (11, 12, 13):
        block = {"field_um": 260, "shape": (100, 280, 280), "spacing": (2.0, 1.3, 1.3)}
        scene = simulate_block(seed, tilt_deg=25, rotation_deg=160, **block)
        for path, role in zip(paths, ROLES, strict=True):
            write_image(path, getattr(scene, role))
        person, rng = newcomer(paths), np.random.default_rng(seed)
        person.go_to("Align")
        person.press(person.dock.align.by_pairs)
        page = person.dock.align.pairs
        for count, (own, other) in enumerate(zip(*spread_pairs(scene), strict=True), 1):
            slip = rng.normal(0, (_SCROLL_UM, _CLICK_UM, _CLICK_UM))
            person.place_pair(own + rng.normal(0, _CLICK_UM, 2), other + slip)
            if count == 3:
                person.key("Q")
        alone = Affine.fit(page.pairs.moving, page.pairs.fixed)(scene.moving_cells)
        alone_um = np.median(np.linalg.norm(alone - scene.truth(scene.moving_cells), axis=1))
        person.press(page.find_rest)
        result = person.state.assessment.registration
        rows.append(
            [seed, f"{alone_um:.1f}", f"{error_um(result, scene):.1f}", result.quality.grade]
        )
        person.viewer.close()
    return (
        "A simulated plane, turned by 160° and tilted by 25° in a volume. Six true pairs are "
        f"clicked, about {_CLICK_UM} µm off along y and x, after scrolling to about "
        f"{_SCROLL_UM:.0f} µm from their depth. Errors are medians in all three axes, at the "
        "plane's cells. The target is 5 µm.\n\n"
        + table(["Seed", "Affine map of the pairs, µm", "After Find the rest, µm", "Grade"], rows)
    )


def main():
    parts = [
        one for one in (hippocampus, tilted) if one.__name__ in (sys.argv[1:] or [one.__name__])
    ]
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(dict.fromkeys(("XDG_CONFIG_HOME", "XDG_STATE_HOME"), home))
        pages = [part(Path(home)) for part in parts]
    title = "# Aligning by hand\n\n`python -m benchmarks.review_by_hand`"
    publish("review_by_hand", "\n\n".join([title, *pages]))


if __name__ == "__main__":
    main()
