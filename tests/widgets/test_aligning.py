"""What can be done after "no match"."""

from dataclasses import replace

import numpy as np
import pytest

from napari_neuroreg import Image
from napari_neuroreg.simulation import simulate_block, simulate_pair
from napari_neuroreg.workflows.register import locating
from napari_neuroreg.workflows.review import worker_process

from ..workflows.review.scenes import error_um, small_pair, truthful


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
    shown = dock.align.alignment.transform(1.2 * own.mean(axis=0))
    assert shown == pytest.approx(1.6 * landed.mean(axis=0), abs=0.5)

    fixed.chooser.choose(viewer.add_image(scene.fixed.data, scale=scene.fixed.spacing))
    reviewer.settle()
    reviewer.go_to("Align")
    points = scene.moving.grid.lattice(3)
    reviewer.align(points, scene.truth(points), slip_um=4, slip_deg=2)
    middle = viewer.layers["in vivo"].data_to_world((100, 100))
    assert 1 < np.linalg.norm(middle - scene.truth((120, 120))) < 12
    reviewer.press(dock.align.refine)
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


def test_a_plane_is_aligned_at_a_depth_of_a_volume(person):
    scene = simulate_block(
        1, field_um=210, shape=(30, 200, 200), spacing=(2.5, 1.3, 1.3), tilt_deg=3, missing=0.1
    )
    for image in (scene.moving, scene.fixed):
        person.viewer.add_image(image.data, scale=image.spacing)
    person.settle()
    person.go_to("Align")
    page, points = person.dock.align, scene.moving.grid.lattice(3)
    landed = scene.truth(points)
    page.depths.fixed.value = round(landed[:, 0].mean() / 2.5) + 2
    person.settle()
    person.align(points, landed[:, 1:], slip_um=4, slip_deg=2)
    person.press(page.refine)
    result = person.state.registration
    assert result.report()["placed_by"] == "alignment" and error_um(result, scene) < 2.5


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
    fields, page = person.dock.load.sides["moving"].fields, person.dock.align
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
