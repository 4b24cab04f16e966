"""Several planes and a series of sections, in the dock."""

import numpy as np
import pandas as pd
import pytest

from napari_neuroreg import NoMatchError
from napari_neuroreg.simulation import simulate_experiment
from napari_neuroreg.widgets.load import match_page
from tests.simulated.planes import save_suite2p

LOST, LATE = 3, 4


@pytest.fixture(scope="module")
def scene():
    options = {"sections": 5, "lost": [LOST], "face_down": [LATE], "images": False}
    return simulate_experiment(2, planes=5, plane_step_um=22, field_um=260, **options)


def load_tables(person, scene, folder):
    person.dock.match.expert.method.value = "auto"
    moving, fixed = person.dock.load.sides.values()
    for side, table in ((moving, scene.moving_table()), (fixed, scene.fixed_table())):
        pd.DataFrame(table).to_csv(folder / f"{side.role}.csv", index=False)
        person.drop(folder / f"{side.role}.csv", side)
    person.type(moving.fields.step, scene.plane_step_um)
    person.type(fixed.fields.sections, scene.section_um)


def place_section(person, scene, number):
    """Under Align, click four true pairs that lie far apart in the section."""
    moving, fixed = scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] == number].T
    views, living = person.dock.align.way.views, scene.moving_cells[moving]
    living = np.c_[scene.moving_planes[moving] * scene.plane_step_um, living]
    for row in ((living[:, 1:] @ way).argmax() for way in ((1, 1), (1, -1), (-1, 1), (-1, -1))):
        person.key("G")
        person.place_pair(living[row], scene.fixed_cells[fixed[row]])
    assert views["moving"].is_volume and not views["fixed"].is_volume


def test_suite2ps_planes_and_a_folder_of_sections_need_no_terminal(person, scene, tmp_path):
    centres = {n: scene.moving_cells[scene.moving_planes == n] / 1.2 for n in range(3)}
    load, (moving, fixed) = person.dock.load, person.dock.load.sides.values()
    person.drop(save_suite2p(tmp_path / "suite2p", centres, (220, 220)), moving)
    assert "There are 3 planes" in moving.about.text() and moving.image is not None
    person.type(moving.fields.step, 30)
    assert "3 planes, from 0 to 60 µm. Plane 1" in moving.about.text()
    assert load.settings()["moving_spacing"] is None
    person.type(moving.fields.pixel, 1.2)
    person.type(moving.fields.depths, "100, 130, x")
    assert "a number for each plane" in moving.about.text()
    person.type(moving.fields.depths, "100, 130, 175")
    moving.fields.depth.value = 2
    person.settle()
    assert "to 175 µm. Plane 2" in moving.about.text() and len(moving.outlines) == len(centres[2])
    assert load.settings()["moving_depths"] == (100, 130, 175)
    person.press(moving.fields.whole)
    assert load.settings()["moving_plane"] == 1 and len(moving.outlines) == len(centres[1])
    assert load.settings()["moving_depths"] is None

    (tmp_path / "cut").mkdir()
    for number, own in pd.DataFrame(scene.fixed_table()).groupby("section"):
        own.drop(columns="section").to_csv(tmp_path / "cut" / f"s{number}.csv", index=False)
    person.drop(tmp_path / "cut", fixed)
    assert "a file for each section" in fixed.about.text()
    person.type(fixed.fields.sections, 20)
    assert f"4 sections; section {LOST} lost" in fixed.about.text()
    fixed.fields.cuts.value = "any"
    settings = person.dock.match.settings()
    assert (settings.section_um, settings.search_axis) == (20, "any")
    assert load.inputs()()["fixed"] == tmp_path / "cut"


def test_unaligned_sections_lead_to_their_field(person, monkeypatch):
    def refuse(*_, **__):
        raise NoMatchError("No match: it jumps. What to try: give it as --section-um.", 0.0)

    monkeypatch.setattr(match_page, "register_apart", refuse)
    rng = np.random.default_rng(0)
    person.viewer.add_image(rng.random((60, 60)), name="two-photon")
    person.viewer.add_image(rng.random((5, 60, 60)), name="volume")
    person.settle()
    person.press(person.dock.load.register)
    assert "Sections are … µm apart" in person.dock.match.advice.text()
    person.press(person.dock.match.sections)
    field = person.dock.load.sides["fixed"].fields.sections.native
    assert field.isVisible() and person.window.focusWidget() is field


def test_from_a_first_section_placed_by_hand_to_a_review_of_each_part(
    person, scene, tmp_path, monkeypatch
):
    from napari_neuroreg import api
    from napari_neuroreg.workflows.register.sections import PlacedSeries

    # The search misses one section, unless a person has placed it.
    place = PlacedSeries._place
    monkeypatch.setattr(
        PlacedSeries,
        "_place",
        lambda self, n: (n != LATE or n in self._experiment.seeds) and place(self, n),
    )
    monkeypatch.setattr(
        match_page, "register_apart", lambda progress, **given: api._register_here(given, progress)
    )
    dock, state, page = person.dock, person.state, person.dock.align.section
    strip = dock.view.strip
    load_tables(person, scene, tmp_path)
    person.go_to("Align")
    page.choose(2)
    person.settle()
    place_section(person, scene, 2)
    person.key("Ctrl+Z")
    assert len(page.pairs) == 3
    person.key("Ctrl+Shift+Z")
    person.press(page.find_rest)
    assert dock.page is dock.review and dock.scene.part.number == 2, person.message
    texts = {key: pressed.text() for key, pressed in strip.parts.items()}
    assert len(texts) == 10 and texts["fixed", LOST] == f"{LOST}\nlost"
    assert texts["fixed", LATE] == f"{LATE}\nnot found" and texts["fixed", 2] == "2\ngood"

    # The section lies as on its slide, and each match shows at one place on both sides.
    shown, matches = dock.scene.matches.shown["fixed"], state.matches
    own = state.registration.fixed.to_pixels(matches.fixed[shown])
    assert shown.sum() > 5 and (own[:, 0] == 2).all()
    assert np.abs(dock.scene.matches.ends["fixed"][shown] - own[:, 1:]).max() < 6
    apart = np.subtract(*dock.scene.matches.ends.values())[shown]
    assert np.median(np.linalg.norm(apart, axis=1)) < 3
    person.click(person.at_match("moving", np.flatnonzero(shown)[0]))
    assert shown[row := state.current_row]
    person.key("J")
    assert state.matches.state[row] == "rejected"

    person.go_to("Cells")
    person.press(strip.parts["moving", 1])
    planes = dock.cells.identities.moving.parts
    assert set(dock.cells.table.shown_ids) == set(np.flatnonzero(planes == 1))
    person.key("Shift+Right")
    assert strip.parts["moving", 2].isChecked() and not strip.parts["moving", 1].isChecked()
    person.click_row(dock.cells.table, 0)
    name = dock.cells.identities.moving.ids[dock.cells.current]
    person.key("J")

    # The work is recovered unsaved, with the files and fields that it was registered from.
    person.reopen()
    dock, state, page = person.dock, person.state, person.dock.align.section
    person.press(dock.recovery.recover)
    assert state.registration.cell_decisions == {name: None}
    person.press(dock.view.strip.parts["fixed", LATE])
    assert page.active and page.number == LATE, person.message
    inside = scene.fixed_sections[scene.pairs[:, 1]] == LATE
    living = np.c_[scene.moving_planes * scene.plane_step_um, scene.moving_cells]
    below_um = page.views["moving"].viewpoint.below_um(living[scene.pairs[inside, 0]])
    assert abs(below_um.mean()) < 6
    place_section(person, scene, LATE)
    person.press(page.find_rest)
    assert dock.view.strip.parts["fixed", LATE].text() == f"{LATE}\ngood", person.message
    result = state.registration
    assert result.cell_decisions == {name: None} and (result.matches.state == "rejected").any()
    found = dict(zip(result.cells.moving_ids, result.cells.fixed_ids, strict=True))
    right = [
        found[f"{scene.moving_planes[a]}:{a}"] == f"{LATE}:{b}" for a, b in scene.pairs[inside]
    ]
    assert np.mean(right) > 0.8
    person.key("Ctrl+Z")
    assert dock.view.strip.parts["fixed", LATE].text() == f"{LATE}\nnot found"
