"""What can be done after "no match"."""

from dataclasses import replace

import numpy as np
import pytest

from napari_neuroreg import Image
from napari_neuroreg.simulation import simulate_block, simulate_pair
from napari_neuroreg.workflows.register import locating
from napari_neuroreg.workflows.review import worker_process
from napari_neuroreg.workflows.review.alignment import CHANCE
from napari_neuroreg.workflows.review.viewpoints import Viewpoint

from ..workflows.review.scenes import error_um, small_pair, spread_pairs, truthful, unconfirmed
from .person import CTRL, RIGHT, SHIFT, wait_until


def test_no_match_then_dragging_and_turning_give_a_result(reviewer, monkeypatch):
    # A shorter search, and so in this process.
    monkeypatch.setattr(locating, "_BUDGET", 2.0)
    monkeypatch.setattr(worker_process, "call_in_process", lambda work, progress: work(progress))
    dock, viewer, scene = reviewer.dock, reviewer.viewer, small_pair()
    moving, fixed = dock.load.sides.values()
    dock.match.expert.method.value = "correlation"
    reviewer.go_to("Load")
    other = simulate_pair(7, size_um=160, fixed_spacing=1.6).fixed
    moving.chooser.choose(viewer.add_image(scene.moving.data, scale=scene.moving.spacing))
    fixed.chooser.choose(viewer.add_image(other.data, scale=other.spacing))
    reviewer.press(dock.load.register)
    assert dock.match.outcome.text() == "No match." and reviewer.state.review is None
    assert "No match" not in dock.match.notes.text() and "--" not in dock.match.notes.text()
    assert "What to try" in dock.match.advice.text() and not dock.review.available

    first = dock.match.candidates.found[0]
    np.testing.assert_array_equal(viewer.layers["candidate"].data, first.picture)
    reviewer.press(dock.match.candidates.adjust)
    own, landed = first.pairs_px
    assert dock.page is dock.align and "candidate" not in viewer.layers
    shown = dock.align.overlay.alignment.transform(1.2 * own.mean(axis=0))
    assert shown == pytest.approx(1.6 * landed.mean(axis=0), abs=0.5)

    fixed.chooser.choose(viewer.add_image(scene.fixed.data, scale=scene.fixed.spacing))
    reviewer.settle()
    reviewer.go_to("Align")
    points = scene.moving.grid.lattice(3)
    page = dock.align.overlay
    assert page.score < CHANCE and "as by chance" in page.meter.format()
    reviewer.align(points, scene.truth(points))
    assert page.score > CHANCE and page.fields["height"].value != page.fields["width"].value
    reviewer.key("Shift+F")
    layers = viewer.layers["in vivo"], viewer.layers["ex vivo"]
    for turn in ([0, 1], [1, 0]):
        wait_until(lambda turn=turn: [layer.opacity for layer in layers] == turn, 20)
    reviewer.key("Shift+F")
    assert [layer.opacity for layer in layers] == [1, 1]
    reviewer.align(points, scene.truth(points), slip_um=4, slip_deg=2, resize=False)
    middle = viewer.layers["in vivo"].data_to_world((100, 100))
    assert 1 < np.linalg.norm(middle - scene.truth((120, 120))) < 12
    reviewer.press(dock.align.overlay.refine)
    assert error_um(reviewer.state.registration, scene) < 1.5
    assert "Grade: good" in dock.match.notes.text() and not reviewer.state.matches.manual.any()


def test_the_untrusted_part_is_hatched_and_the_user_is_led_there(person, tmp_path):
    result = truthful(count=144)
    # The right part shows other tissue, and has no matches.
    data = result.moving.image.data.copy()
    data[:, 110:] = data[::-1, 110:]
    moving = replace(result.moving, image=Image(data, (1.2, 1.2)))
    left = result.matches[result.matches.moving[:, 1] < 100]
    replace(result, moving=moving, matches=left).save(tmp_path / "result")
    person.drop(tmp_path / "result", person.dock)
    page, quality = person.dock.review, person.state.assessment.registration.quality
    assert f"{quality.grade}; {quality.trusted_fraction:.0%} of the field" in page.summary.text()
    strokes = person.viewer.layers["in vivo marks"].data
    assert len(strokes) and not quality.trusted(strokes[:, 0] + strokes[:, 1] / 2).any()
    person.key("Shift+W")
    centre = person.viewer.scene.camera.center[-2:]
    assert centre[1] > 140 and not quality.trusted([centre])[0] and page.add.isChecked()


def test_going_on_from_a_candidate_says_that_a_person_chose_it(person, monkeypatch):
    monkeypatch.setattr(locating, "_BUDGET", 2.0)
    monkeypatch.setattr(worker_process, "call_in_process", lambda work, progress: work(progress))
    dock = person.dock
    for image in (small_pair().moving, simulate_pair(7, size_um=160, fixed_spacing=1.6).fixed):
        person.viewer.add_image(image.data, scale=image.spacing)
    person.settle()
    person.press(dock.load.register)
    candidates = dock.match.candidates
    candidates.list.setCurrentRow(1)
    own, landed = candidates.found[1].pairs_px
    person.press(candidates.use)
    result = person.state.registration
    assert (result.report()["placed_by"], result.quality.grade) == ("candidate", "doubtful")
    assert np.median(np.linalg.norm(result.map_points(own) - landed, axis=1)) < 15
    assert "doubtful" in dock.match.notes.text() and not candidates.isVisible()


def test_a_region_that_is_checked_by_eye_gets_pairs_and_can_be_undone(person, tmp_path):
    replace(unconfirmed(), history={}).save(tmp_path / "result")
    person.drop(tmp_path / "result", person.dock)
    person.go_to("Judge")
    page, state = person.dock.judge, person.state
    assert "doubtful" in page.verdict.text() and "vouch" in person.dock.match.notes.text()
    person.key("Shift+E")
    person.drag([(10, 10), (10, 110), (230, 110), (230, 10), (20, 10)])
    cells = state.assessment.identities
    assert (cells.verdict == "paired").sum() >= 3 and "on your word" in page.vouching.text.text()
    assert set(cells.verdict[cells.moving.centres[:, 1] > 115]) == {"unknown"}
    assert "partial" in page.verdict.text() and not page.vouching.mark.isChecked()
    person.press(page.vouching.withdraw)
    assert set(state.assessment.identities.verdict) == {"unknown"}
    person.key("Ctrl+Z")
    assert list(state.assessment.identities.verdict) == list(cells.verdict)


@pytest.fixture(scope="module")
def tilted():
    pose = {"tilt_deg": 25, "rotation_deg": 160, "mirror": False, "missing": 0.1}
    return simulate_block(1, field_um=210, shape=(56, 200, 200), spacing=(2.5, 1.3, 1.3), **pose)


def add_images(person, scene):
    for image in (scene.moving, scene.fixed):
        person.viewer.add_image(image.data, scale=image.spacing)
    person.settle()
    person.go_to("Align")


def test_a_plane_is_laid_on_a_tilted_slice_of_a_volume(person, tilted):
    add_images(person, tilted)
    page, points = person.dock.align.overlay, tilted.moving.grid.lattice(3)
    landed = tilted.truth(points)
    cut = Viewpoint(tuple(landed.mean(axis=0))).showing(points - points.mean(axis=0), landed)
    page.depths.fixed.value = round(cut.centre[0] / 2.5)
    person.drag([page.alignment.centre, np.add(cut.centre[1:], 30), cut.centre[1:]])
    for field, tilt_deg in zip((page.fields.tilt_y, page.fields.tilt_x), cut.tilt_deg, strict=True):
        person.type(field, round(tilt_deg))
    person.align(points, (landed - cut.centre) @ cut.axes[:, 1:] + cut.centre[1:])
    assert page.score > CHANCE
    person.press(page.refine)
    result = person.state.registration
    assert result.report()["placed_by"] == "alignment" and error_um(result, tilted) < 2.5
    person.go_to("Align")
    assert page.fields.tilt_x.value == pytest.approx(cut.tilt_deg[1], abs=3) and page.score > CHANCE


def test_each_side_has_its_own_view_and_six_pairs_place_a_tilted_plane(person, tilted):
    add_images(person, tilted)
    person.press(person.dock.align.by_pairs)
    page, layers = person.dock.align.pairs, person.viewer.layers
    own, other = page.views.values()
    still, before = own.viewpoint, other.viewpoint
    person.scroll((50, 50, 1), 1)
    assert other.viewpoint.zoom > before.zoom
    assert other.viewpoint.to_side((50, 50)) == pytest.approx(before.to_side((50, 50)), abs=1)
    person.drag([(0, 200, 1), (-140, 140, 1), (-200, 0, 1)], modifiers=SHIFT)
    person.drag([(0, 0, 1), (30, 0, 1), (60, 0, 1)], modifiers=CTRL)
    person.press(other.fields["mirrored"])
    view = other.viewpoint
    assert view.turn_deg == pytest.approx(90, abs=1) and view.mirrored and any(view.tilt_deg)
    assert own.viewpoint == still and not len(page.pairs)
    person.key("G")
    person.drag([(0, 0, 0), (10, 0, 0), (20, 0, 0)])
    assert own.viewpoint.to_world(still.centre) == pytest.approx((20, 0), abs=2)

    ends = spread_pairs(tilted)
    for moving, fixed in zip(*ends, strict=True):
        person.place_pair(moving, fixed)
    person.key("Q")
    assert np.hypot(*other.viewpoint.tilt_deg) == pytest.approx(25, abs=5)
    apart = other.viewpoint.to_world(ends[1]) - own.viewpoint.to_world(ends[0])
    assert np.abs(apart).max() < 10 * own.viewpoint.zoom and not other.viewpoint.mirrored
    # The layer shows the brightness that the volume has there.
    spot = person.in_view("fixed", ends[1][-1])[:2]
    shown = layers["ex vivo"].data[*np.rint(layers["ex vivo"].world_to_data(spot)).astype(int)]
    assert shown > np.nanpercentile(layers["ex vivo"].data, 75)

    person.key("N")
    person.key("J")
    assert len(page.pairs) == 5
    person.key("Ctrl+Z")
    first = person.in_view("moving", page.pairs.moving[0])
    person.drag([first, np.add(first, (30, 30, 0)), np.add(first, (40, 40, 0))])
    assert np.linalg.norm(page.pairs.moving[0] - ends[0][0]) > 10
    person.click(person.in_view("moving", page.pairs.moving[0]), RIGHT)
    assert len(page.pairs) == 5
    for _ in range(2):
        person.key("Ctrl+Z")
    person.press(page.find_rest)
    result = person.state.registration
    assert result.matches.manual.sum() == 6 and error_um(result, tilted) < 5


@pytest.mark.parametrize("upside_down", [False, True])
def test_a_stack_is_aligned_by_one_of_its_sections(person, stack_scene, upside_down):
    block = stack_scene.fixed
    part = Image(block.data[10:40, 8:78, 8:80], block.spacing)
    if upside_down:
        part = replace(part, data=part.data[::-1])
    person.dock.match.expert.method.value = "auto"
    for image in (part, block):
        person.viewer.add_image(image.data, scale=image.spacing)
    person.settle()
    fields, page = person.dock.load.sides["moving"].fields, person.dock.align.overlay
    fields.movie.value, fields.whole.value = False, True
    person.settle()
    person.go_to("Align")
    page.depths.moving.value, page.depths.fixed.value = 8, 31 if upside_down else 18
    if upside_down:
        person.press(page.fields.upside_down)
    person.settle()
    points = part.grid.lattice(3)[:9, 1:]
    person.align(points, points + 8 * 1.8, slip_um=4, slip_deg=2)
    person.press(page.refine)
    landed = person.state.registration.map_points([[20, 30, 40]])[0]
    assert landed == pytest.approx((19 if upside_down else 30, 38, 48), abs=0.5)
