"""Which cells are one neuron."""

import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import InputError, Matches, Progress, Registration, link
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.model import Cells, Reading

from .laboratory import DAY1, DAY2, DAY3, ROUND, STACK, moved, neuron_of, pairs_in


def rows(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def complete(study, count=1):
    """The surest neurons with a cell on every day, each as its ids by dataset."""
    whole = [row for row in rows(study.neurons) if all(row[d] for d in (DAY1, DAY2, DAY3))]
    whole.sort(key=lambda row: -row["probability"])
    return [{day: row[day] for day in (DAY1, DAY2, DAY3)} for row in whole[:count]]


def test_the_links_are_the_true_ones(lab, study):
    assert study.datasets == (DAY1, DAY2, DAY3, STACK, ROUND) and not study.warnings
    found = neuron_of(study)
    assert found.keys() == lab.truth.keys() and len(found) == len(study.links["neuron"])
    assert max(Counter((neuron, name) for (name, _), neuron in found.items()).values()) == 1
    true, made = pairs_in(lab.truth), pairs_in(found)
    assert len(true & made) > 0.95 * len(true) and len(true & made) > 0.97 * len(made)
    for row in rows(study.neurons):
        cells = {lab.truth[name, row[name]] for name in study.datasets if row[name]}
        assert len(cells) == 1 or row["probability"] < 0.99


def test_a_cell_that_is_silent_between_is_still_joined(lab, study):
    between = {neuron for (name, _), neuron in lab.truth.items() if name == DAY2}
    silent = {
        (first, second)
        for first, second in pairs_in(lab.truth)
        if (first[0], second[0]) == (DAY1, DAY3) and lab.truth[first] not in between
    }
    assert len(silent) > 5 and len(silent & pairs_in(neuron_of(study))) >= 0.9 * len(silent)


def test_one_pair_links_as_its_own_table_says(triangle):
    cells, study = triangle[0].cells, link(triangle[0])
    table = {row[DAY1]: row for row in rows(study.neurons) if row[DAY1]}
    for own, other, chance in zip(
        cells.moving_ids, cells.fixed_ids, cells.probability, strict=True
    ):
        if other and chance > 0.5:
            assert table[own][DAY2] == other
            assert table[own]["probability"] == pytest.approx(chance, abs=0.002)


def test_unknown_is_not_absent(lab, study):
    stack, day = lab.datasets[STACK], lab.datasets[DAY1]
    depth = dict(zip(stack.neurons, np.abs(stack.cells.centres[:, 0] - 35), strict=True))
    verdicts = {"deep": Counter(), "silent": Counter()}
    for row in rows(study.neurons):
        if row[STACK] and depth[lab.truth[STACK, row[STACK]]] > 22:
            verdicts["deep"][row[f"{DAY1}:verdict"]] += 1
        elif row[DAY2] and row[DAY3] and lab.truth[DAY2, row[DAY2]] not in day.neurons:
            verdicts["silent"][row[f"{DAY1}:verdict"]] += 1
    assert set(verdicts["deep"]) == {"unknown"}
    assert verdicts["silent"].most_common(1)[0][0] == "absent"


@pytest.mark.parametrize("side", range(3))
def test_a_wrong_registration_in_a_loop_is_named_and_left_out(lab, triangle, side):
    assert not link(triangle).warnings
    wrong = moved(triangle[side], (14.0, -11.0))
    study = link([*triangle[:side], wrong, *triangle[side + 1 :]])
    named = [row for row in rows(study.conflicts) if row["kind"] != "cells"]
    assert [(row["kind"], row["dataset"], row["other_dataset"]) for row in named] == [
        ("wrong registration", wrong.moving.name, wrong.fixed.name)
    ]
    assert f"{wrong.moving.name} to {wrong.fixed.name} is wrong: it is 18 µm" in study.warnings[0]
    made = pairs_in(neuron_of(study))
    assert len(made & pairs_in(lab.truth)) > 0.95 * len(made) > 50


def test_a_decision_wins_and_the_conflict_is_listed(triangle):
    study = link(triangle)
    one, other = complete(study, 2)
    decided = triangle[2].with_cell_decisions({one[DAY1]: other[DAY3]})
    study = link([*triangle[:2], decided])
    found = neuron_of(study)
    assert found[DAY1, one[DAY1]] == found[DAY3, other[DAY3]] != found[DAY3, one[DAY3]]
    chance = {(row["dataset"], row["cell_id"]): row["probability"] for row in rows(study.links)}
    assert chance[DAY1, one[DAY1]] == chance[DAY3, other[DAY3]] == 1
    assert chance[DAY2, one[DAY2]] < 0.8 and chance[DAY2, other[DAY2]] < 0.8
    listed = {(row["dataset"], row["cell_id"]) for row in rows(study.conflicts)}
    assert listed & {(DAY1, one[DAY1]), (DAY2, one[DAY2])}

    absent = triangle[2].with_cell_decisions({one[DAY1]: None})
    table = {row[DAY1]: row for row in rows(link([*triangle[:2], absent]).neurons)}
    assert table[one[DAY1]][DAY3] is None


def test_decisions_that_contradict_each_other_are_listed(triangle):
    one, other = complete(link(triangle), 2)
    said = {one[DAY1]: one[DAY2]}, {one[DAY2]: one[DAY3]}, {one[DAY1]: other[DAY3]}
    study = link([r.with_cell_decisions(d) for r, d in zip(triangle, said, strict=True)])
    row = rows(study.conflicts)[0]
    assert (row["kind"], row["cell_id"], row["other_cell_id"]) == (
        "decisions",
        one[DAY1],
        other[DAY3],
    )


@pytest.fixture(scope="module")
def reviewed(triangle):
    study = link(triangle)
    return study, complete(study, 3)


@given(
    st.lists(
        st.tuples(st.booleans(), st.lists(st.integers(0, 2), min_size=3, max_size=3)), max_size=4
    )
)
def test_the_latest_decision_always_holds(reviewed, steps):
    study, neurons = reviewed
    for confirm, picks in steps:
        cells = {day: neurons[pick][day] for day, pick in zip(study.datasets, picks, strict=True)}
        before, first = neuron_of(study), next(iter(cells.items()))
        mates = [cell for cell in before if before[cell] == before[first] and cell != first]
        if confirm:
            study = study.confirm(cells)
            assert len({neuron_of(study)[cell] for cell in cells.items()}) == 1
        elif mates:
            study = study.split(dict([first]))
            assert neuron_of(study)[first] not in map(neuron_of(study).get, mates)
        assert max(Counter((n, day) for (day, _), n in neuron_of(study).items()).values()) == 1


def test_datasets_that_nothing_connects_are_named(lab):
    with pytest.raises(InputError, match=r"\(1\) day1.csv, day2.csv; \(2\) day3.csv, stack.csv"):
        link(lab.results([(DAY1, DAY2), (DAY3, STACK)]))


def test_a_copy_is_the_same_dataset_and_namesakes_are_told_apart(lab, triangle, tmp_path):
    def reading(result, role, place):
        side = getattr(result, role)
        (tmp_path / place).mkdir()
        path = shutil.copy(side.path, tmp_path / place / "cells.csv")
        side = Source.open(path, Reading(role, side.grid.spacing)).side(None, Progress())
        return replace(result, **{role: side})

    first = reading(reading(triangle[0], "moving", "monday"), "fixed", "tuesday")
    study = link([first, reading(triangle[1], "moving", "copy")])
    assert study.datasets == ("monday/cells.csv", "tuesday/cells.csv", DAY3)


def test_a_corrected_pixel_size_changes_nothing(triangle):
    second = triangle[1]
    matches = replace(second.matches, moving=1.1 * second.matches.moving)
    rescaled = replace(second, moving=second.moving.scaled(1.1), matches=matches, saved_fit=None)
    plain, study = link(triangle[:2]), link([triangle[0], rescaled])
    assert len(pairs_in(neuron_of(study)) ^ pairs_in(neuron_of(plain))) <= 4
    there = [s.map_points([[90, 80]], DAY1, DAY3) for s in (plain, study)]
    assert there[0] == pytest.approx(there[1], abs=0.3)


def test_one_image_with_two_cell_files(lab, tmp_path):
    result = Registration.load(lab.results()[-1])
    lines = (lab.folder / "round1.csv").read_text().splitlines()
    (tmp_path / "fewer.csv").write_text("\n".join(lines[:-20]))
    reading = Reading("fixed", channel=0)
    other = Source.open(lab.folder / ROUND, reading, tmp_path / "fewer.csv").side(0, Progress())
    other = replace(result.fixed, cells=other.cells)
    with pytest.raises(InputError, match=r"two different cell files: .*round1.csv .*fewer.csv"):
        link([result, replace(result, fixed=other)])


def test_cells_that_were_detected_twice_are_told_by_position(lab, triangle):
    """As between two runs of the detector, the ids differ, and each run has cells of its own."""

    def detected(side, rows):
        cells = replace(Cells.at(side.cells.centres[rows] + 0.3), detected=True)
        return replace(side, cells=cells, cells_only=False)

    order = np.arange(len(triangle[0].fixed.cells))
    first = replace(triangle[0], fixed=detected(triangle[0].fixed, order[:-5]))
    second = replace(triangle[1], moving=detected(triangle[1].moving, order[:4:-1]))
    found = neuron_of(link([first, second]))
    assert sorted(int(cell) for name, cell in found if name == DAY2) == order.tolist()
    ends = pairs_in({cell: neuron for cell, neuron in found.items() if cell[0] != DAY2})
    assert len(ends & pairs_in(lab.truth)) > 0.95 * len(ends) > 20


def test_arrays_are_told_by_their_content(lab, triangle):
    def bare(side):
        return replace(side, name="array", path=None, cells=replace(side.cells, path=None))

    arrays = [replace(r, moving=bare(r.moving), fixed=bare(r.fixed)) for r in triangle]
    assert link(arrays).datasets == ("array", "array (2)", "array (3)")


def test_what_cannot_be_linked_says_why(triangle, tmp_path):
    result = triangle[0]
    for given_, cause in (
        ([], "no registration to link"),
        (tmp_path, "holds no result"),
        ([3], "Cannot link a int"),
        (result.with_matches(Matches.proposed(np.ones((1, 2)), np.ones((1, 2)))), "too few"),
        (replace(result, fixed=result.moving), "to itself"),
    ):
        with pytest.raises(InputError, match=cause):
            link(given_)
