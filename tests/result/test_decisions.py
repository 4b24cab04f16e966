"""Every kind of decision outlives a rerun, a second saver and a crash.

`data/edited-v2` was saved in version 2 of the result folder. In its `r23`, the moving cell 7 was
moved by 5 pixels along x, the moving cell 5 and the fixed cell 9 were deleted, and a cell was added
and given to the fixed cell 5. `data/registration-v3` holds the same review in version 3.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_neuroreg import InputError, Progress, Registration, register
from napari_neuroreg.io.writing import folders
from napari_neuroreg.model import Cells
from napari_neuroreg.model.decisions import Anchor, Decision
from napari_neuroreg.result.core.decisions import (
    decision_count,
    decisions_of,
    merged,
    with_decision,
)
from napari_neuroreg.widgets.sources.inputs import stored_cells
from napari_neuroreg.workflows.batch.fingerprints import Fingerprints
from napari_neuroreg.workflows.batch.plan import planned
from napari_neuroreg.workflows.batch.sites import Site, read_sites
from napari_neuroreg.workflows.batch.state import Batch
from napari_neuroreg.workflows.register.carryover import carried_over
from napari_neuroreg.workflows.register.into_folder import register_for
from napari_neuroreg.workflows.review import autosave
from napari_neuroreg.workflows.review.autosave import Autosave, find_recoverable, recover
from napari_neuroreg.workflows.review.review import Review

from .test_lost_work import SPACING, neuroreg

pytestmark = pytest.mark.usefixtures("shared_overlays")

DATA = Path(__file__).parent / "data"
LISTS = DATA / "edited-v2"
SIZES = {"moving_spacing": 1, "fixed_spacing": 1}
CHECKED = Decision("checked by eye", (Anchor.at("moving", (0, 0)), Anchor.at("moving", (50, 50))))


@pytest.fixture(scope="module")
def fresh():
    return register(LISTS / "d2.csv", LISTS / "d3.csv", **SIZES)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(LISTS, tmp_path / "copy"))


def unsaved(result):
    return replace(result, history={})


def reviewed(result):
    """With the review that the samples hold."""
    review, centres = Review(unsaved(result)), result.moving.cells.centres
    added = review.add_cell("moving", centres[0] + 6)
    review.move_cell("moving", "7", centres[7] + (0, 5))
    review.delete_cell("moving", "5")
    review.delete_cell("fixed", "9")
    review.pair_cell(added, "5")
    review.pair_cell("7", "7")
    return review.registration


def pixels(side):
    positions = side.grid.to_pixels(side.cells.centres).round(3).tolist()
    return dict(zip(side.cells.ids, positions, strict=True))


def state(result):
    return pixels(result.moving), pixels(result.fixed), dict(result.cell_decisions)


def rerun(folder, *options):
    outcome = neuroreg(
        "register", folder / "d2.csv", folder / "d3.csv", "--out", folder / "r23", *options
    )
    assert outcome.exit_code == 0
    return Registration.load(folder / "r23")


def with_line_feeds(folder):
    for path in folder.glob("d?.csv"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n"))


@pytest.mark.parametrize("sample", ["edited-v2/r23", "registration-v3"])
def test_saved_edits_open_and_carry_over_to_a_rerun(fresh, folder, sample):
    shutil.rmtree(folder / "r23")
    shutil.copytree(DATA / sample, folder / "r23")
    expected = state(reviewed(fresh))
    assert state(Registration.load(folder / "r23")) == expected
    with_line_feeds(folder)
    for sizes in (SPACING, ("--moving-spacing", 1.1, "--fixed-spacing", 1.1)):
        result = rerun(folder, *sizes)
        assert (state(result), decision_count(result)) == (expected, 6)
    assert not list(folder.glob("r23/earlier-*"))


def test_edits_of_version_2_outlive_a_save_and_a_rerun_from_the_edited_cells(fresh, folder):
    Registration.load(folder / "r23").save(folder / "r23")
    old = Registration.load(folder / "r23")
    register(stored_cells(old.moving), stored_cells(old.fixed), previous=old).save(folder / "r23")
    assert state(unsaved(fresh).save(folder / "r23")) == state(reviewed(fresh))


def test_a_rerun_from_the_edited_cells_applies_no_edit_twice(fresh):
    old = reviewed(fresh)
    again = register(stored_cells(old.moving), stored_cells(old.fixed), previous=old)
    assert state(again) == state(old) and decisions_of(again) == decisions_of(old)


def test_a_batch_keeps_edited_cells_when_a_sites_options_change(fresh, folder):
    def run(transform, batch):
        header = "site,moving,fixed,moving_spacing,fixed_spacing,transform\n"
        (folder / "sites.csv").write_text(f"{header}a,d2.csv,d3.csv,1,1,{transform}\n")
        sites = read_sites(folder / "sites.csv", Progress())
        return planned(sites, batch, Fingerprints(), False, Progress())

    batch = run("tps", Batch(folder / "batch"))
    reviewed(fresh).save(batch.site_folder("a"))
    batch = run("affine", batch)
    (site,) = batch.sites
    inputs = site.moving, site.fixed, batch.site_folder(site), site.settings, Progress()
    result = register_for(*inputs, review=batch.review_folder(site))
    assert (result.settings.transform, state(result)) == ("affine", state(reviewed(fresh)))


def test_a_batch_of_version_2_knows_a_list_that_has_other_line_ends(folder):
    # This is what version 2 saved for the two lists while they had carriage returns.
    saved = {"2:5c560f8c78fb3402343f319f408341bf": ["a"]}
    with_line_feeds(folder)
    assert Fingerprints().known_as(Site("a", folder / "d2.csv", folder / "d3.csv"), saved) == ["a"]


def detected(result, rows):
    """As if the detector had found these of the moving cells, and numbered them in this order."""
    cells = replace(Cells.at(result.moving.cells.centres[rows] + 0.3), detected=True)
    return unsaved(replace(result, moving=replace(result.moving, cells=cells)))


def test_edits_follow_detected_cells_that_are_numbered_afresh(fresh):
    order, progress = np.arange(len(fresh.moving.cells)), Progress()
    old = reviewed(detected(fresh, order))
    new = carried_over(old, detected(fresh, order[::-1]), progress)
    assert sorted(pixels(new.moving).values()) == sorted(pixels(old.moving).values())
    assert new.cell_decisions == {"added-1": "5", str(order[-1] - 7): "7"}
    assert not progress.warnings
    carried_over(old, detected(fresh, np.delete(order, 7)), progress)
    assert "not carried over" in progress.warnings[0]


def test_detected_cells_that_version_2_holds_edited_are_kept(fresh):
    old = Registration.load(LISTS / "r23")
    old = replace(old, moving=replace(old.moving, cells=replace(old.moving.cells, path=None)))
    new = carried_over(old, detected(fresh, np.arange(30)), Progress())
    assert state(new) == state(reviewed(fresh))


def test_cells_that_version_2_read_under_other_ids_are_not_taken_for_deleted(fresh, tmp_path):
    cells = replace(fresh.moving.cells, ids=tuple(f"row {name}" for name in fresh.moving.cells.ids))
    old = replace(fresh, moving=replace(fresh.moving, cells=cells))
    unsaved(replace(old, unrecorded_sides=frozenset({"moving"}))).save(tmp_path)
    assert state(unsaved(fresh).save(tmp_path)) == state(fresh)
    assert (tmp_path / "earlier-1").is_dir()


def test_an_added_cell_that_the_file_has_gained_is_that_cell(fresh):
    old, cells = reviewed(fresh), fresh.moving.cells
    longer = Cells.at(np.vstack([cells.centres, cells.centres[0] + 6.5]))
    new = replace(fresh, moving=replace(fresh.moving, cells=longer))
    new = carried_over(old, new, Progress())
    assert new.cell_decisions == {str(len(cells)): "5", "7": "7"}
    assert len(new.moving.cells) == len(old.moving.cells)


def test_edited_cells_outlive_a_new_start(fresh, folder):
    ends = fresh.matches.moving[:6, ::-1], fresh.matches.fixed[:6, ::-1]
    rows = (f'"Pt-{n}","true",' + ",".join(map(str, row)) for n, row in enumerate(np.hstack(ends)))
    (folder / "pairs.csv").write_text("\n".join(rows))
    result = rerun(folder, *SPACING, "--landmarks", folder / "pairs.csv")
    assert state(result) == state(reviewed(fresh))


def test_decisions_are_not_applied_to_other_data(fresh, tmp_path):
    lines = (LISTS / "d2.csv").read_text().splitlines()
    (tmp_path / "turned.csv").write_text("\n".join(["id,x,y", *lines[1:]]))
    with pytest.raises(InputError, match=r"turned\.csv holds other data"):
        register(tmp_path / "turned.csv", LISTS / "d3.csv", previous=reviewed(fresh), **SIZES)


def test_two_savers_who_both_add_a_cell_keep_both(fresh, tmp_path):
    unsaved(fresh).save(tmp_path)
    reviews = [Review(Registration.load(tmp_path)) for _ in range(2)]
    for review, place, partner in zip(reviews, ((1, 1), (1, 90)), "23", strict=True):
        review.pair_cell(review.add_cell("moving", place), partner)
        review.add_cell("fixed", (2, 50 + int(partner)))
    for review in (*reviews, *reviews):
        review.registration.save(tmp_path)
    moving, fixed, pairings = state(Registration.load(tmp_path))
    assert (moving["added-1"], moving["added-2"]) == ([1, 1], [1, 90])
    assert pairings == {"added-1": "2", "added-2": "3"}
    assert len(fixed) == len(fresh.fixed.cells) + 1 and not list(tmp_path.glob("earlier-*"))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("other", ["pair", "move"])
def test_a_deletion_that_contradicts_the_other_saver_is_kept_aside(fresh, tmp_path, other, order):
    unsaved(fresh).save(tmp_path)
    deleting, keeping = (Review(Registration.load(tmp_path)) for _ in range(2))
    deleting.delete_cell("fixed", "4")
    keeping.pair_cell("4", "4") if other == "pair" else keeping.move_cell("fixed", "4", (9, 9))
    first, last = [deleting.registration, keeping.registration][::order]
    first.save(tmp_path)
    last.save(tmp_path)
    assert state(Registration.load(tmp_path)) == state(last)
    assert state(Registration.load(tmp_path / "earlier-1")) == state(first)


def test_an_undone_edit_does_not_come_back(fresh, tmp_path):
    review = Review(unsaved(fresh))
    review.add_cell("moving", (1, 1))
    review.delete_cell("moving", "3")
    review.registration.save(tmp_path)
    review.undo(), review.undo()
    review.add_cell("moving", (1, 2))
    assert state(review.registration.save(tmp_path)) == state(review.registration)


ROLE, CELL = st.sampled_from(["moving", "fixed"]), st.sampled_from(["0", "1", "2", "added-1"])
PLACE = st.tuples(st.sampled_from([20.0, 40.0, 60.0]), st.just(0.0))
STEPS = st.lists(
    st.tuples(st.just("add_cell"), ROLE, PLACE)
    | st.tuples(st.just("move_cell"), ROLE, CELL, PLACE)
    | st.tuples(st.just("delete_cell"), ROLE, CELL)
    | st.tuples(st.just("pair_cell"), CELL, CELL),
    max_size=5,
)


def after(result, steps, shift=0.0):
    """The result after those steps whose cells exist. Each place is moved by `shift` along x."""
    review = Review(result)
    for number, (name, *arguments) in enumerate(steps):
        if name in ("add_cell", "move_cell"):
            arguments[-1] = np.add(arguments[-1], (0, shift + 0.1 * number))
        try:
            getattr(review, name)(*arguments)
        except (KeyError, InputError):
            continue
    return review.registration


def by_position(result):
    """Each decision without the ids of its cells, which a merge may change."""
    return {one.mapped(lambda at: at._replace(cell="")) for one in decisions_of(result)}


@settings(max_examples=60)
@given(STEPS, STEPS, STEPS)
def test_a_merge_keeps_our_edits_and_loses_none_of_theirs_in_silence(fresh, shared, first, second):
    base = after(fresh, shared)
    theirs, ours = after(base, first, 10), after(base, second, 20)
    result, whole = merged(ours, theirs, base)
    assert by_position(ours) - by_position(base) <= by_position(result)
    assert not whole or by_position(theirs) - by_position(base) <= by_position(result)
    assert state(carried_over(result, fresh, Progress())) == state(result)
    assert decision_count(result) == len(decisions_of(result))


def test_a_new_kind_of_decision_is_saved_merged_carried_counted_and_recovered(
    fresh, tmp_path, monkeypatch
):
    monkeypatch.setattr(autosave, "user_state_path", lambda *_, **__: tmp_path / "state")
    checked = with_decision(unsaved(fresh), CHECKED)
    writer = Autosave(pytest.fail)
    writer.record(fresh, False)
    writer.record(checked, Review(checked, saved=False).unsaved)
    writer.close()
    (found,) = find_recoverable()
    assert (found.decisions, decisions_of(recover(found.folder))) == (1, {CHECKED})
    checked.save(tmp_path / "result")
    reviewed(fresh).save(tmp_path / "result")
    carried = carried_over(Registration.load(tmp_path / "result"), fresh, Progress())
    assert decisions_of(carried) == decisions_of(reviewed(fresh)) | {CHECKED}


@pytest.mark.parametrize("sample", ["edited-v2/autosave", "autosave-v2"])
def test_recovered_edits_carry_over(fresh, sample):
    carried = carried_over(recover(DATA / sample), fresh, Progress())
    assert decisions_of(carried) == decisions_of(reviewed(fresh))
    assert state(carried) == state(reviewed(fresh))


@pytest.mark.parametrize("anchors", [[], [{"dataset": "moving", "pixel": [1, 2, 3], "cell": "1"}]])
def test_a_damaged_decision_is_named(tmp_path, anchors):
    saved = json.loads((DATA / "registration-v3" / "registration.json").read_text())
    saved["other_decisions"][0]["anchors"] = anchors
    (tmp_path / "registration.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match=r"registration\.json .*damaged"):
        Registration.load(tmp_path)


def test_a_save_that_an_open_file_has_interrupted_can_be_opened(fresh, tmp_path, monkeypatch):
    def refuse(source, target):
        if source.parent != target.parent:
            raise PermissionError(13, "Access is denied")

    unsaved(fresh).save(tmp_path)
    monkeypatch.setattr(folders, "move_over", refuse)
    with pytest.raises(InputError, match="Cannot write"):
        reviewed(fresh).save(tmp_path)
    assert state(Registration.load(tmp_path)) == state(reviewed(fresh))


def test_a_result_is_not_saved_into_a_study(fresh, folder):
    study = folder / "study"
    outcome = neuroreg("register", folder / "d2.csv", folder / "d3.csv", "--out", study, *SPACING)
    assert (outcome.exit_code, "holds a study" in outcome.stderr) == (2, True)
    with pytest.raises(InputError, match="holds a study"):
        unsaved(fresh).save(study)
    assert not (study / "registration.json").exists()
