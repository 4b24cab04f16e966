"""A study's decisions stay with their cells, and the edits in its results count in it.

The four lists of the sample show the same cells under the same ids, to about 0.1 pixels. Its study
links d2.csv, d3.csv and d4.csv as day1, day2 and day3. Cell 3 of day2 is split off, and cell 11 of
day1 is confirmed to be cell 12 of day3. `data/study-v2` holds the same decisions in version 2.
"""

import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from napari_neuroreg import InputError, Matches, Progress, Registration, Study, link
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.protection.fingerprints import fingerprint
from napari_neuroreg.io.writing import folders
from napari_neuroreg.model import Cells, Image, Reading
from napari_neuroreg.result.files.storage import save_registration
from napari_neuroreg.workflows.register.carryover import carried_over
from napari_neuroreg.workflows.review.review import Review
from napari_neuroreg.workflows.study.datasets import name_key
from napari_neuroreg.workflows.study.folder import link_into
from napari_neuroreg.workflows.study.review import StudyReview

from .laboratory import DAY3, STACK, neuron_of

SAMPLE = Path(__file__).parents[2] / "result" / "data" / "edited-v2"


@pytest.fixture
def root(tmp_path):
    return Path(shutil.copytree(SAMPLE, tmp_path / "copy"))


def fitted(root, first, second):
    """A result for two of the lists, fitted to the cells that are in the same place."""
    moving, fixed = (
        Source.open(root / f"d{day}.csv", Reading(role, 1.0)).side(None, Progress())
        for day, role in ((first, "moving"), (second, "fixed"))
    )
    apart = np.linalg.norm(moving.cells.centres[:, None] - fixed.cells.centres, axis=2)
    rows, partners = np.nonzero(apart < 1)
    matches = Matches.proposed(moving.cells.centres[rows], fixed.cells.centres[partners])
    return Registration(moving, fixed, matches, method="cells")


def saved(result, folder):
    save_registration(result, folder, Progress(), outputs=False)
    return folder


def linked_as_days(root, *days):
    """Link these lists in a chain, and call them day1, day2 and so on."""
    pairs = pairwise(days)
    results = [saved(fitted(root, *pair), root / "new" / str(pair)) for pair in pairs]
    marks = (name_key(fingerprint(root / f"d{day}.csv"), 0) for day in days)
    names = {mark: f"day{number}" for number, mark in enumerate(marks, 1)}
    return Study(link_into(results, root / "study", names, False, Progress()))


def together(study, *cells):
    return len({neuron_of(study)[cell] for cell in cells}) == 1


@pytest.mark.parametrize("version", [1, 2])
def test_decisions_stay_with_their_files_when_the_names_shift(root, version):
    if version == 2:
        shutil.copytree(Path(__file__).parent / "data/study-v2", root / "study", dirs_exist_ok=True)
    for path in root.glob("d?.csv"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n"))
    study = Study.load(root / "study")
    assert not together(study, ("day2", "3"), ("day3", "3")) and not study.warnings
    assert together(study, ("day1", "11"), ("day3", "12"))

    without = linked_as_days(root, 1, 2, 4)
    assert together(without, ("day1", "3"), ("day2", "3"), ("day3", "3"))
    assert "3 of day2" in without.warnings[0]
    linked_as_days(root, 1, 2, 3, 4)
    study = Study.load(root / "study")
    assert together(study, ("day2", "3"), ("day4", "3"))
    assert not together(study, ("day3", "3"), ("day4", "3"))
    assert together(study, ("day2", "11"), ("day4", "12"))


def test_decisions_follow_a_list_that_was_curated_and_renumbered(root):
    table = pd.read_csv(root / "d3.csv").iloc[2:]
    table.assign(id=table.id - 2).to_csv(root / "d3.csv", index=False)
    assert "d3.csv has changed" in Study.load(root / "study").warnings[0]
    study = linked_as_days(root, 2, 3, 4)
    assert not together(study, ("day2", "1"), ("day3", "3"))
    assert together(study, ("day2", "3"), ("day3", "5"))


def test_days_that_share_their_cells_are_told_by_their_images(root):
    result = fitted(root, 1, 2)

    def day(number):
        data = np.random.default_rng(number).random(result.moving.grid.shape, np.float32)
        side = replace(result.moving, name=f"image{number}", path=None, cells_only=False)
        return replace(side, image=Image(data, (1.0, 1.0)))

    def pair(first, second):
        matches = Matches.proposed(result.matches.moving, result.matches.fixed)
        return Registration(day(first), day(second), matches, method="cells")

    link([pair(1, 2), pair(2, 3)]).split({"image2": "3"}).save(root / "images")
    assert together(link(pair(1, 4), root / "images"), ("image1", "3"), ("image4", "3"))
    assert not together(link(pair(2, 1), root / "images"), ("image1", "3"), ("image2", "3"))


def test_cells_that_were_edited_in_one_result_are_so_in_the_study(root):
    results = [saved(fitted(root, *pair), root / str(pair)) for pair in ((1, 2), (2, 3), (1, 3))]
    link(results, root / "out").split({"d1.csv": "3"}).save(root / "out")
    first, last = (Review(Registration.load(results[index])) for index in (0, 2))
    target = last.registration.moving.cells.centres[3] + 1
    last.move_cell("moving", "3", target)
    for cell in "45":
        last.delete_cell("moving", cell)
    first.pair_cell("5", "5")
    for review, place, partner in ((first, (1, 1), "8"), (last, (1, 90), "9")):
        review.pair_cell(review.add_cell("moving", place), partner)
    saved(first.registration, results[0]), saved(last.registration, results[2])

    study = Study.load(root / "out")
    study.save(root / "out")
    positions = pd.read_csv(root / "out/positions.csv").set_index(["dataset", "cell_id"])
    assert positions.loc["d1.csv", "3"].tolist()[1:] == pytest.approx(target)
    assert ("d1.csv", "4") not in neuron_of(study)
    assert together(study, ("d1.csv", "5"), ("d2.csv", "5"))
    assert not together(study, ("d1.csv", "3"), ("d2.csv", "3"))
    assert together(study, ("d1.csv", "added-1"), ("d2.csv", "8"))
    assert together(study, ("d1.csv", "added-2"), ("d3.csv", "9"))


def test_a_result_of_version_2_with_a_moved_cell_can_be_linked_with_others(root):
    study = link([root / "r23", fitted(root, 1, 2)])
    assert together(study, ("d1.csv", "7"), ("d2.csv", "7"), ("d3.csv", "7"))


def test_unrecorded_edits_in_a_volume_are_told_from_cells_far_from_the_slab(lab):
    result = Registration.load(lab.results([(DAY3, STACK)])[0])
    whole = lab.side(STACK, "fixed").cells
    far = Cells.at(np.add(whole.centres[:20], (300, 0, 0)))
    whole = replace(Cells.at(np.vstack([whole.centres, far.centres])), path=whole.path)
    result = replace(result, fixed=replace(result.fixed, cells=whole))
    review = Review(
        replace(result, fixed=replace(result.fixed, cells=whole[np.arange(len(whole) - 20)]))
    )
    deleted, moved = np.argsort(np.abs(result.kind.depths(whole.centres)))[:2]
    review.delete_cell("fixed", str(deleted))
    review.move_cell("fixed", str(moved), whole.centres[moved] + 4)
    old = replace(review.registration, other_decisions=frozenset(), unrecorded_sides={"fixed"})
    carried = carried_over(old, result, Progress())
    assert carried.other_decisions == review.registration.other_decisions
    assert len(carried.fixed.cells) == len(whole) - 1


def test_a_study_refuses_a_result_that_is_now_of_other_data(root):
    Study.load(root / "study").save(root / "study")
    saved(fitted(root, 4, 3), root / "r34")
    assert Study.load(root / "study").datasets == ("day1", "day2", "day3")
    saved(fitted(root, 3, 1), root / "r34")
    with pytest.raises(InputError, match=r"d4\.csv held other data"):
        Study.load(root / "study")


def test_two_savers_keep_each_others_decisions(root):
    folder, progress = root / "study", Progress()
    first, second = Study.load(folder), Study.load(folder)
    first.split({"day1": "20"}).save(folder)
    second.split({"day1": "21"}).save(folder)
    study = Study.load(folder)
    assert not any(together(study, ("day1", cell), ("day2", cell)) for cell in ("20", "21"))
    assert not list(folder.glob("decisions-earlier-*"))
    second.confirm({"day1": "20", "day2": "20"}).save(folder, progress=progress)
    assert together(Study.load(folder), ("day1", "20"), ("day2", "20"))
    assert "decisions-earlier-1.json" in progress.warnings[0]


def test_undo_in_one_window_leaves_the_decisions_of_another(root):
    first, second = (StudyReview(root / "study", Progress()) for _ in range(2))
    one, another = (first.study.network.search(f"day1 {cell}") for cell in (20, 21))
    first.split([one])
    second.split([another])
    for step, joined in ((first.undo, True), (first.redo, False), (first.undo, True)):
        step()
        study = Study.load(root / "study")
        assert together(study, ("day1", "20"), ("day2", "20")) == joined
        assert not together(study, ("day1", "21"), ("day2", "21"))
    assert not list(root.glob("study/decisions-earlier-*"))


def test_an_interrupted_save_is_read_whole_and_finished_on_opening(root, monkeypatch):
    def refuse(source, target):
        if source.parent != target.parent and target.name in ("neurons.csv", "study.json"):
            raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(folders, "move_over", refuse)
        with pytest.raises(InputError, match="Cannot write"):
            link(root / "r23", root / "study")
        assert Study.load(root / "study").datasets == ("d2.csv", "d3.csv")
    Study.load(root / "study")
    assert list(pd.read_csv(root / "study/neurons.csv"))[1:4] == ["d2.csv", "d3.csv", "probability"]


def test_python_links_a_list_and_says_what_it_skipped(root):
    book, progress = openpyxl.Workbook(), Progress()
    book.create_sheet("mouse2").append(["name", "kind", "image"])
    book["mouse2"].append(["x", "day", "other.csv"])
    book.active.append(["name", "kind", "image", "spacing"])
    for day, name in enumerate(["a", "# b", "#c", "d"], 1):
        book.active.append([name, "day", f"d{day}.csv", 1])
    book.save(root / "list.xlsx")
    assert link(root / "list.xlsx", root / "out", progress=progress).datasets == ("a", "d")
    assert "sheet" in progress.warnings[0] and "line 4" in progress.warnings[1]
    for given, cause in ((root / "list.xlsx", "give `out`"), ([root / "list.xlsx"], "no saved")):
        with pytest.raises(InputError, match=cause):
            link(given)
