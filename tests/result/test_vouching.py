"""A region that a person has checked by eye gives pairs, and the result says whose word that is."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_neuroreg import Image, InputError, Matches, Progress, Registration
from napari_neuroreg.model import Cells, Side
from napari_neuroreg.result.core.decisions import decision_count, only_cell_edits
from napari_neuroreg.result.files.report_html import write_report
from napari_neuroreg.workflows.register.carryover import carried_over
from napari_neuroreg.workflows.review.autosave import Autosave, recover
from napari_neuroreg.workflows.review.review import Review, same_fit

from ..workflows.review.conftest import own_folders  # noqa: F401
from ..workflows.review.scenes import unconfirmed

#: The left half of the field, in pixels.
LEFT = [(0, 0), (0, 100), (200, 100), (200, 0)]


@pytest.fixture(scope="module")
def vouched():
    return unconfirmed().with_checked_region(LEFT)


def test_only_the_cells_of_a_checked_region_get_answers(vouched):
    before, cells = unconfirmed(), vouched.cells
    assert before.quality.grade == "doubtful" and set(before.cells.verdict) == {"unknown"}
    inside = cells.moving.centres[:, 1] < 120
    assert set(cells.verdict[~inside]) == {"unknown"} and vouched.quality.grade == "partial"
    paired = np.flatnonzero(cells.verdict == "paired")
    assert len(paired) >= 3 and (cells.partner[paired] == paired).all()
    assert vouched.quality.vouched_fraction == pytest.approx(0.5, abs=0.05)
    assert set(vouched.without_checked_regions().cells.verdict) == {"unknown"}


def test_every_output_says_that_a_person_vouched(vouched, tmp_path):
    replace(vouched, history={}).save(tmp_path)
    with (tmp_path / "cells.csv").open(newline="") as file:
        rows = {(row["state"], row["verdict"] == "unknown") for row in csv.DictReader(file)}
    assert rows == {("vouched", False), ("proposed", True)}
    report = json.loads((tmp_path / "report.json").read_text("utf-8"))
    assert report["checked_regions"] == [[list(corner) for corner in LEFT]]
    assert report["vouched_fraction"] > 0.4 and "a person checked it by eye" in report["verdict"]
    write_report(tmp_path / "report.html", vouched, Progress())
    assert "after a person had checked it by eye" in (tmp_path / "report.html").read_text("utf-8")
    assert list(Registration.load(tmp_path).cells.verdict) == list(vouched.cells.verdict)


def test_a_check_is_undone_recovered_and_carried_over_but_not_to_another_place(vouched):
    review = Review(unconfirmed())
    review.apply("check", replace(vouched, saved_fit=None))
    assert decision_count(review.registration) == 1
    assert not same_fit(review.registration, unconfirmed())
    autosave = Autosave(pytest.fail)
    autosave.record(review.registration, review.unsaved)
    autosave.close()
    review.undo()
    assert review.registration.quality.grade == "doubtful"
    for again in (recover(autosave.folder), carried_over(vouched, unconfirmed(), Progress())):
        assert list(again.cells.verdict) == list(vouched.cells.verdict)
    assert not decision_count(only_cell_edits(vouched))


def test_a_check_does_not_hold_for_a_warp_that_has_moved_since(vouched):
    moved = vouched.with_matches(replace(vouched.matches, fixed=vouched.matches.fixed + 6))
    assert set(moved.cells.verdict) == {"unknown"} and moved.quality.grade == "doubtful"
    assert any("mark the region again" in warning for warning in moved.warnings)


def test_a_check_does_not_make_up_for_a_fit_that_scatters():
    result = unconfirmed()
    noise = np.random.default_rng(0).normal(0, 14, result.matches.fixed.shape)
    result = result.with_matches(replace(result.matches, fixed=result.matches.fixed + noise))
    assert set(result.with_checked_region(LEFT).cells.verdict) <= {"unknown", "unsure"}


def test_a_check_in_a_stack_holds_only_for_its_sections():
    rng, spacing = np.random.default_rng(0), (4.0, 4.0, 4.0)
    blank = Image(np.ones((40, 40, 40), np.float32), spacing)
    clouds = (Cells.at(centres, 4) for centres in rng.uniform(10, 150, (2, 60, 3)))
    sides = [Side("stack", blank.grid, blank, cells=cells) for cells in clouds]
    points = rng.uniform(0, 156, (150, 3))
    result = Registration(*sides, Matches.proposed(points, points + rng.normal(0, 0.3, (150, 3))))
    quality = result.with_checked_region([(2, 2), (2, 38), (38, 38), (38, 2)], (10, 20)).quality
    assert quality.vouched([(20, 80, 80), (60, 80, 80), (100, 80, 80)]).tolist() == [0, 1, 0]
    with pytest.raises(InputError, match="sections"):
        result.with_checked_region(LEFT)


def test_a_check_in_a_volume_notices_a_surface_that_has_moved_in_depth():
    result = Registration.load(Path(__file__).parent / "data" / "volume-v3")
    checked = result.with_checked_region(result.moving.grid.to_pixels(result.matches.moving[:3]))
    surface = checked.slab.surface
    lower = replace(surface.frame, shift=surface.frame.shift + 9 * surface.frame.linear[:, 0])
    moved = replace(checked, slab=replace(checked.slab, surface=replace(surface, frame=lower)))
    for one, expected_um in ((checked, 0), (moved, 9)):
        assert one.quality.trust.checked[0].moved_um == pytest.approx(expected_um, abs=0.01)


def test_a_check_changes_nothing_that_the_inputs_bear_out(plane_result):
    checked = plane_result.with_checked_region([(60, 60), (60, 140), (140, 100)])
    assert (checked.quality.grade, checked.quality.vouched_fraction) == ("good", 0)


@pytest.mark.parametrize(
    "outline, sections, cause",
    [
        ([(0, 0), (5, 5), (9, 9)], None, "on one line"),
        ([(0, 0), (5, np.nan), (9, 0)], None, "finite"),
        (np.add(LEFT, 900), None, "outside"),
        (LEFT, (0, 3), "none for a plane"),
    ],
)
def test_a_bad_region_is_refused(outline, sections, cause):
    with pytest.raises(InputError, match=cause):
        unconfirmed().with_checked_region(outline, sections)
