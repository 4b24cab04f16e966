import shutil
from pathlib import Path

import numpy as np
import pytest

from napari_neuroreg import InputError
from napari_neuroreg.model import State
from napari_neuroreg.tracing.autosave import UNSAVED_ARBORS, read_arbors, record_arbors
from napari_neuroreg.workflows.review import autosave
from napari_neuroreg.workflows.review.autosave import Autosave, find_recoverable, recover
from napari_neuroreg.workflows.review.review import Review

from .scenes import truthful


def left_unsaved(review, errors=None):
    writer = Autosave(pytest.fail if errors is None else errors.append)
    writer.record(review.registration, review.unsaved)
    writer.close()
    return writer.folder


@pytest.fixture
def review():
    review = Review(truthful())
    review.decide([4, 5], State.REJECTED)
    review.add_pair((10, 20), (30, 40))
    return review


def test_an_unsaved_review_comes_back_whole(review):
    left_unsaved(review)
    (found,) = find_recoverable()
    assert (found.title, found.decisions) == ("two-photon and ex-vivo", 3)
    back = recover(found.folder)
    for name, column in vars(review.matches).items():
        np.testing.assert_array_equal(getattr(back.matches, name), column)
    np.testing.assert_array_equal(back.moving.image.data, review.registration.moving.image.data)


def test_a_saved_review_leaves_nothing_behind(review):
    review.mark_saved(review.registration)
    assert not left_unsaved(review).exists() and not find_recoverable()


def test_a_recovered_folder_goes_only_once_its_successor_is_on_disk(review):
    old = left_unsaved(review)
    writer = Autosave(pytest.fail, supersedes=old)
    assert old.exists()
    writer.record(review.registration, True)
    writer.close()
    assert [found.folder for found in find_recoverable()] == [writer.folder]


def test_a_damaged_autosave_is_named_and_not_offered(review):
    file = left_unsaved(review) / "decisions.npz"
    file.write_bytes(file.read_bytes()[:300])
    assert not find_recoverable()
    with pytest.raises(InputError, match=r"decisions\.npz is damaged"):
        recover(file.parent)


def test_a_failure_to_write_is_reported(review):
    autosave.autosave_root().parent.mkdir()
    autosave.autosave_root().write_text("a file in the folder's place")
    left_unsaved(review, errors := [])
    assert len(errors) == 1 and errors[0].startswith("Autosave failed")


def test_decisions_of_the_first_format_still_open(review):
    folder = left_unsaved(Review(review.registration, saved=False))
    shutil.copy(Path(__file__).parent / "decisions-v1.npz", folder / "decisions.npz")
    matches = recover(folder).matches
    assert matches.state.tolist() == ["proposed", "rejected", "proposed", "proposed", "accepted"]
    assert matches.fixed[-1].tolist() == [30, 40] and matches.manual[-1]


def test_arbors_of_the_first_format_open_and_are_written_back_whole(tmp_path):
    shutil.copy(Path(__file__).parent / "arbors-v1.npz", tmp_path / "arbors.npz")
    writer = Autosave(pytest.fail)
    record_arbors(writer, read_arbors(tmp_path))
    writer.close()
    (found,) = find_recoverable([UNSAVED_ARBORS])
    assert (found.job, found.title, found.decisions) == ("arbors", "block µ", 2)
    cell, point = read_arbors(found.folder).traced
    assert (cell.start.id, cell.notes, cell.arbor.length_um) == ("7", ("dim",), 5)
    assert cell.start.fixed_id is not None and point.start.fixed_id is None
    assert point.start.point.tolist() == [1, 2, 3] and point.arbor.parents.tolist() == [-1, 0, 0]
