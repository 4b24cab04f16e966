"""Nothing that a user has is lost: inputs, decisions, and files that NeuroReg did not write."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from napari_neuroreg import InputError, Matches, NoMatchError, Progress, Registration
from napari_neuroreg.cli import app
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import Recording
from napari_neuroreg.model.pose import Candidate
from napari_neuroreg.result.core.decisions import merged
from napari_neuroreg.result.files.storage import reopen_volume
from napari_neuroreg.workflows import demo
from napari_neuroreg.workflows.register import into_folder
from tests.simulated.cell_lists import simulate_cell_lists

pytestmark = pytest.mark.usefixtures("shared_overlays")

DATA = Path(__file__).parent / "data"
SPACING = "--moving-spacing", 1, "--fixed-spacing", 1


def neuroreg(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def register(study, *options, fixed="fixed.csv", out="result"):
    inputs = study / "data" / "moving.csv", study / "data" / fixed
    return neuroreg("register", *inputs, "--out", study / out, *SPACING, *options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rejecting(result, *rows):
    return result.with_matches(result.matches.with_state(result.matches.ids[[*rows]], "rejected"))


def rejected(folder):
    matches = Registration.load(folder).matches
    return {tuple(point) for point in matches.moving[matches.state == "rejected"]}


def points(result, *rows):
    return {tuple(point) for point in result.matches.moving[[*rows]]}


@pytest.fixture(scope="module")
def registered_once(tmp_path_factory):
    study = tmp_path_factory.mktemp("study")
    lists = simulate_cell_lists(1, size_um=220)
    (study / "data").mkdir()
    tables = {"moving": lists.moving.centres, "fixed": lists.fixed.centres}
    for name, centres in (tables | {"other": lists.fixed.centres + 7}).items():
        np.savetxt(study / "data" / f"{name}.csv", centres, "%.3f", ",", header="y,x", comments="")
    assert register(study).exit_code == 0
    return study


@pytest.fixture(scope="module")
def loaded(registered_once):
    return Registration.load(registered_once / "result")


@pytest.fixture
def study(registered_once, tmp_path):
    return Path(shutil.copytree(registered_once, tmp_path / "study"))


@pytest.fixture
def volume_study(tmp_path):
    """A result of format 2, whose fixed volume is a folder of sections."""
    return Path(shutil.copytree(DATA / "registration-v2", tmp_path / "study"))


def test_a_review_carries_over_to_a_rerun(study):
    result = Registration.load(study / "result")
    rejecting(result, 0, 1).with_cell_decisions({"5": None}).save(study / "result")
    os.utime(study / "data" / "fixed.csv", (0, 0))
    outcome = register(study, "--transform", "affine", "--overwrite")
    assert (outcome.exit_code, "3 decisions" in outcome.stdout) == (0, True)
    assert rejected(study / "result") == points(result, 0, 1)
    assert Registration.load(study / "result").cell_decisions == {"5": None}
    assert not list(study.glob("result/earlier-*"))


def test_a_result_of_other_inputs_is_set_aside(study):
    result = Registration.load(study / "result")
    rejecting(result, 0).save(study / "result")
    outcome = register(study, "--overwrite", fixed="other.csv")
    earlier = study / "result" / "earlier-1"
    assert (outcome.exit_code, str(earlier) in outcome.stderr) == (0, True)
    assert (rejected(earlier), rejected(study / "result")) == (points(result, 0), set())
    assert (earlier / "cells.csv").exists()
    moved = study.rename(study.with_name("moved"))
    assert Registration.load(moved / "result/earlier-1").fixed.path == moved / "data/fixed.csv"


def test_two_copies_saved_in_turn_keep_both_sets(study):
    folder = study / "result"
    first, second = Registration.load(folder), Registration.load(folder)
    placed = Matches.placed([[50.0, 60.0]], first.transform([[50.0, 60.0]]))
    edited = rejecting(first, 0).with_cell_decisions({"1": None})
    edited.with_matches(edited.matches.extended(placed)).save(folder)
    second = rejecting(second, 1).with_cell_decisions({"2": None})
    second.save(folder)
    saved = rejecting(second, 2).save(folder)
    assert rejected(folder) == points(first, 0, 1, 2)
    assert saved.cell_decisions == Registration.load(folder).cell_decisions
    assert (saved.cell_decisions, saved.matches.manual.sum()) == ({"1": None, "2": None}, 1)
    assert not list(folder.glob("earlier-*"))


@pytest.mark.parametrize("about", ["match", "cell"])
def test_decisions_that_contradict_are_both_kept(study, about):
    folder, progress = study / "result", Progress()
    first, second = Registration.load(folder), Registration.load(folder)
    if about == "match":
        first = rejecting(first, 0)
        second = second.with_matches(second.matches.with_state(second.matches.ids[:1], "accepted"))
    else:
        first, second = first.with_cell_decisions({"1": None}), second.with_cell_decisions({"1": 3})
    first.save(folder)
    second.save(folder, progress)
    assert "earlier-1" in progress.warnings[0]
    for place, result in ((folder / "earlier-1", first), (folder, second)):
        loaded = Registration.load(place)
        assert loaded.matches.state.tolist() == result.matches.state.tolist()
        assert loaded.cell_decisions == result.cell_decisions


EDITS = st.dictionaries(st.integers(0, 5), st.sampled_from(["accepted", "rejected"]), max_size=4)


@given(EDITS, EDITS, EDITS)
def test_a_merge_loses_no_decision_in_silence(loaded, before, theirs, ours):
    def edit(result, edits):
        matches = result.matches
        for row, state in edits.items():
            matches = matches.with_state(matches.ids[row], state)
        # The fit is not at issue here, and takes most of the time.
        return replace(result, matches=matches)

    base = edit(loaded, before)
    saved, whole = merged(edit(base, ours), edit(base, theirs), base)
    theirs, ours = (dict(edits.items() - before.items()) for edits in (theirs, ours))
    expected = edit(base, theirs | ours).matches
    assert saved.matches.state.tolist() == expected.state.tolist()
    assert whole == all(ours.get(row, state) == state for row, state in theirs.items())


def test_a_place_that_a_person_chose_is_not_replaced_by_another(study, loaded):
    elsewhere = replace(loaded.matches, fixed=loaded.matches.fixed + 80)
    replace(loaded.with_matches(elsewhere), placed_by="candidate", history={}).save(study / "new")
    replace(loaded, history={}).save(study / "new")
    assert Registration.load(study / "new" / "earlier-1").placed_by == "candidate"


def test_candidates_are_pictured_until_there_is_a_result(study, loaded, monkeypatch):
    def no_match(*arguments, **options):
        error = NoMatchError("No match.")
        pairs, picture = (np.zeros((3, 2)),) * 2, np.zeros((8, 8, 3), np.uint8)
        error.candidates = (Candidate(loaded.pose, pairs, picture),) * 2
        raise error

    monkeypatch.setattr(into_folder, "register", no_match)
    for folder in (study / "new", study / "result"):
        outcome = register(study, out=folder.name)
        assert (outcome.exit_code, "candidate-1.png" in outcome.stderr) == (3, True)
        assert len(list(folder.glob("candidate-*.png"))) == 2
        replace(loaded, history={}).save(folder)
        assert not [*folder.glob("candidate-*"), *folder.glob("earlier-*")]


def test_a_person_may_change_their_own_mind(study):
    folder = study / "result"
    rejecting(Registration.load(folder), 0, 1).save(folder)
    result = Registration.load(folder)
    ids = result.matches.ids
    result = result.with_matches(result.matches.with_state(ids[:1], "proposed"))
    result.save(folder)
    result.with_matches(result.matches.with_state(ids[1:2], "accepted")).save(folder)
    assert (rejected(folder), list(folder.glob("earlier-*"))) == (set(), [])


def test_two_edits_of_one_loaded_result_are_both_kept(study):
    result = Registration.load(study / "result")
    for row in (0, 1):
        rejecting(result, row).save(study / "result")
    assert rejected(study / "result/earlier-1") == points(result, 0)


@pytest.mark.parametrize("name", ["cells.csv", "report.json", "overlay.png", "warped.ome.tif"])
def test_someone_elses_file_is_refused_or_overwritten_on_request(study, name):
    (study / "own").mkdir()
    (study / "own" / name).write_text("mine")
    outcome = register(study, out="own")
    assert (outcome.exit_code, name in outcome.stderr) == (2, True)
    result = Registration.load(study / "result")
    with pytest.raises(InputError, match="--overwrite"):
        result.save(study / "own")
    assert contents(study / "own") == {study / "own" / name: b"mine"}
    result.save(study / "own", overwrite=True)
    assert b"mine" not in contents(study / "own").values()


def test_an_edited_output_is_set_aside(study):
    (study / "result" / "cells.csv").write_text("with my notes")
    Registration.load(study / "result").save(study / "result")
    assert (study / "result" / "earlier-1" / "cells.csv").read_text() == "with my notes"
    assert (study / "result" / "cells.csv").read_text().startswith("moving_id")


def hard_link(path):
    path.with_name("link.csv").hardlink_to(path)
    return path.with_name("link.csv")


def symbolic_link(path):
    path.with_name("link.csv").symlink_to(path)
    return path.with_name("link.csv")


def linked_folder(path):
    (path.parents[1] / "link").symlink_to(path.parent)
    return path.parents[1] / "link" / path.name


def other_case(path):
    return path.with_name(path.name.upper())


@pytest.mark.parametrize("way", [Path, hard_link, symbolic_link, linked_folder, other_case])
@pytest.mark.parametrize("name", ["data/fixed.csv", "result/registration.json"])
def test_no_writer_replaces_an_input(study, way, name):
    out, folder = way(study / name), study / "result"
    before = contents(study)
    for command in (
        ("map-points", folder, study / "data" / "other.csv"),
        ("warp", folder, study / "data" / "other.csv"),
        ("export", folder, "--format", "matches"),
    ):
        outcome = neuroreg(*command, "--out", out)
        assert (outcome.exit_code, f"{out} is an input" in outcome.stderr) == (2, True)
    assert contents(study) == before


def test_overwrite_spares_an_input_that_has_a_results_name(study):
    shutil.copy(study / "data" / "fixed.csv", study / "data" / "cells.csv")
    before = contents(study)
    outcome = register(study, "--overwrite", fixed="cells.csv", out="data")
    assert (outcome.exit_code, "cells.csv is an input" in outcome.stderr) == (2, True)
    assert contents(study) == before


def test_a_file_that_is_named_outright_can_be_replaced_but_not_one_beside_it(study):
    (study / "labels.csv").write_text("my,table\n1,2\n")
    export = "export", study / "result", "--format"
    outcome = neuroreg(*export, "cell-labels", "--out", study / "labels.tif")
    assert (outcome.exit_code, (study / "labels.csv").read_text()) == (2, "my,table\n1,2\n")
    assert neuroreg(*export, "cells", "--out", study / "labels.csv", "--overwrite").exit_code == 0
    for _ in range(2):
        assert neuroreg(*export, "cell-labels", "--out", study / "new.tif").exit_code == 0


def test_what_format_2_saved_opens_and_finds_its_inputs(volume_study):
    expected = json.loads((volume_study / "expected.json").read_text())
    loaded = Registration.load(volume_study / "result")
    np.testing.assert_allclose(loaded.map_points(expected["moving"]), expected["fixed"], atol=1e-6)
    assert loaded.fixed.path == volume_study / "sections"
    assert loaded.fixed.fingerprint == expected["fingerprint"]
    (volume_study / "sections" / "notes.txt").write_text("no part of the volume")
    loaded.save(volume_study / "sections" / "result")
    loaded.save(volume_study / "result")
    assert not list(volume_study.glob("*/earlier-*"))
    assert reopen_volume(loaded).fixed.volume.data.shape == loaded.fixed.grid.shape


@pytest.mark.parametrize("name", ["z3.tif", "new.tif"])
def test_a_folder_of_sections_is_not_written_in(volume_study, name):
    out, before = volume_study / "sections" / name, contents(volume_study)
    outcome = neuroreg("export", volume_study / "result", "--format", "warped", "--out", out)
    assert (outcome.exit_code, "which is an input" in outcome.stderr) == (2, True)
    assert contents(volume_study) == before


def test_whatever_needs_a_changed_inputs_pixels_stops(volume_study):
    folder, sections = volume_study / "result", volume_study / "sections"
    tifffile.imwrite(sections / "z3.tif", tifffile.imread(sections / "z3.tif")[::-1])
    for command in (
        ("warp", folder, sections, "--out", volume_study / "a.tif"),
        ("export", folder, "--format", "cell-brightness", "--out", volume_study / "a.csv"),
    ):
        outcome = neuroreg(*command)
        assert (outcome.exit_code, f"{sections} has changed" in outcome.stderr) == (2, True)
    with pytest.raises(InputError, match="has changed"):
        reopen_volume(Registration.load(folder))
    outcome = neuroreg("export", folder, "--format", "matches", "--out", volume_study / "a.csv")
    assert outcome.exit_code == 0


def test_a_copied_study_uses_its_own_inputs_and_spares_the_originals(study, registered_once):
    assert Registration.load(study / "result").moving.path == study / "data" / "moving.csv"
    original = registered_once / "data" / "fixed.csv"
    assert (
        neuroreg("export", study / "result", "--format", "cells", "--out", original).exit_code == 2
    )


def test_a_result_of_format_1_finds_inputs_that_moved_with_it(tmp_path):
    folder = Path(shutil.copytree(DATA / "registration-v1" / "plane", tmp_path / "result"))
    saved = json.loads((folder / "registration.json").read_text())
    saved["moving"]["path"] = r"D:\study\data\vivo.tif"
    (folder / "registration.json").write_text(json.dumps(saved))
    write_image(tmp_path / "data" / "vivo.tif", Registration.load(folder).moving.image)
    loaded = Registration.load(folder)
    assert (loaded.moving.path, loaded.moving.fingerprint) == (tmp_path / "data/vivo.tif", None)


def test_the_demos_sample_is_written_once(tmp_path, monkeypatch):
    tiny = Recording(np.ones((1, 1, 1, 4, 4), np.uint8), (None, 1.0, 1.0), "tiny")
    monkeypatch.setattr(demo, "sample_volume", lambda: (tiny, tiny))
    demo.write_sample(tmp_path, Progress())
    before = contents(tmp_path)
    demo.write_sample(tmp_path, Progress())
    assert contents(tmp_path) == before


def test_a_result_with_very_many_matches_opens_again(study):
    result = Registration.load(study / "result")
    spots = np.random.default_rng(0).uniform(0, 200, (20_001, 2))
    many = Matches.proposed(spots, spots)
    many = result.matches.extended(many.with_state(many.ids, "pruned"))
    result.with_matches(many).save(study / "many")
    assert len(Registration.load(study / "many").matches) == len(many)
