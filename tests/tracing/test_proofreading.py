"""Mending arbors by hand, with undo, and keeping them in a result's folder."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_neuroreg import Progress
from napari_neuroreg.model import Image, InputError
from napari_neuroreg.tracing import editing, proofreading
from napari_neuroreg.tracing.arbor import SOMA, Arbor
from napari_neuroreg.tracing.autosave import UNSAVED_ARBORS, StoredArbors, read_arbors
from napari_neuroreg.tracing.matched import Start, Traced
from napari_neuroreg.tracing.paths import brightest_path, brightest_under
from napari_neuroreg.tracing.proofreading import MENDED, Proofreading
from napari_neuroreg.tracing.traced_work import TracedWork
from napari_neuroreg.workflows.review.autosave import find_recoverable

from ..workflows.review.conftest import own_folders  # noqa: F401
from .traced_scene import neurons, share_on


def cells():
    """The two simulated neurons as the tracer would give them, with a doubtful fork each."""
    dense = [arbor.resampled(1) for arbor in neurons().arbors]
    return [
        Traced(Start(name, f"{name}.swc", a.points[0], name), replace(a, doubtful=a.branch_points))
        for name, a in zip("ab", dense, strict=True)
    ]


def row_at(arbor, point):
    return int(editing.nearest_rows(arbor, np.array([point]))[1][0])


def content(work):
    return [
        (
            one.start.id,
            one.notes,
            one.arbor.doubtful,
            one.arbor.points.tobytes(),
            *one.arbor.parents,
        )
        for one in work.traced
    ]


def random_change(rng, work, volume):
    first, second = (work.traced[row] for row in rng.integers(len(work.traced), size=2))
    arbor, row = first.arbor, int(rng.integers(len(first.arbor)))
    point = rng.choice(np.concatenate([cell.arbor.points for cell in cells()]))
    return rng.choice(
        [
            lambda: proofreading.accept(arbor, arbor.points[row]),
            lambda: proofreading.delete(arbor, row),
            lambda: proofreading.cut(arbor, editing.branch_start(arbor, row), work.traced),
            lambda: proofreading.give(arbor, row, second.arbor, volume, Progress()),
            lambda: proofreading.join(first, second, volume, Progress()),
            lambda: proofreading.extend(arbor, None, point, volume, Progress()),
        ]
    )()


@pytest.mark.parametrize("seed", range(6))
def test_undo_and_redo_bring_back_every_state_of_any_sequence_of_edits(seed):
    rng, work, fine = np.random.default_rng(seed), Proofreading(cells()), neurons().image
    volume = Image(fine.data[:, ::2, ::2], np.multiply(fine.spacing, (1, 2, 2)))
    states, at = [content(work)], 0
    for action in rng.choice(["edit", "edit", "edit", "undo", "redo"], 40):
        if action == "undo" and at:
            work.undo()
            at -= 1
        elif action == "redo" and at + 1 < len(states):
            work.redo()
            at += 1
        elif action == "edit" and work.traced:
            nodes = sum(map(len, work.arbors))
            try:
                work.apply(change := random_change(rng, work, volume))
            except InputError:
                continue
            states, at = [*states[: at + 1], content(work)], at + 1
            assert "cut" not in change.label or sum(map(len, work.arbors)) == nodes
        assert content(work) == states[at] and len(work.undone) == len(states) - 1 - at
        assert len({one.start.id for one in work.traced}) == len(work.traced)
        assert all(len(a.roots) == 1 and (a.kinds == SOMA).sum() <= 1 for a in work.arbors)
    assert at > 3
    for state in states[:at][::-1]:
        work.undo()
        assert content(work) == state


def test_a_branch_begins_at_its_fork_or_at_a_doubtful_junction_on_the_way():
    arbor, truth = cells()[0].arbor, neurons().arbors[0]
    tip, fork = (row_at(arbor, truth.points[row]) for row in (2, 1))
    assert arbor.parents[editing.branch_start(arbor, tip)] == fork
    assert editing.branch_start(replace(arbor, doubtful=(tip - 6,)), tip) == tip - 5
    assert arbor.parents[editing.branch_start(arbor, fork)] == 0


def test_a_branch_that_the_receiver_has_already_is_not_added_twice():
    own, other = (cell.arbor for cell in cells())
    twig = editing.part(other, editing.beyond(other, editing.branch_start(other, len(other) - 1)))
    both = editing.grafted(own, twig)
    change = proofreading.give(both, len(own), other, neurons().image, Progress())
    assert [len(change.replaced[arbor]) for arbor in (both, other)] == [len(own), len(other)]


def test_two_cells_are_not_joined_and_a_stale_change_is_refused():
    work = Proofreading(traced := cells())
    with pytest.raises(InputError, match="two cells"):
        proofreading.join(*traced, neurons().image, Progress())
    work.apply(change := proofreading.delete(traced[0].arbor, 5))
    with pytest.raises(InputError, match="changed meanwhile"):
        work.apply(change)
    work.add(Traced(traced[0].start, None, ("It failed.",)))
    assert work.traced[0].notes == (MENDED,)


def test_the_path_follows_a_dim_bend_and_not_the_straight_line():
    turn = np.linspace(0, np.pi, 200)
    arc = np.column_stack([8 + 4 * np.sin(turn), 6 + 18 * np.sin(turn), 24 - 18 * np.cos(turn)])
    light = np.full((12, 60, 100), 30.0)
    volume = Image(light, (1.5, 0.5, 0.5))
    truth = Arbor(arc, np.ones(200), np.arange(200) - 1, np.full(200, 3))
    light[editing.nearest_rows(truth, volume.grid.points())[0] < 1.3] = 60
    volume = replace(volume, data=np.random.default_rng(0).poisson(light))
    end = brightest_under(volume, arc[-1, 1:], np.array([0, 18]))
    path = brightest_path(volume, arc[:3], end, progress := Progress())
    longer = editing.extended(editing.part(truth, np.arange(200) < 3), path)
    assert share_on(longer, truth, 1.5) > 0.95 and share_on(truth, longer, 2) > 0.95
    assert not progress.warnings
    volume.data[:, 36:] = np.random.default_rng(1).poisson(30, (12, 24, 100))
    brightest_path(volume, arc[:3], end, progress)
    assert "show no neurite" in progress.warnings[0]


def opened(folder, fingerprint="one", warn=pytest.fail):
    return TracedWork(StoredArbors("block", "key", folder, (), fingerprint), warn)


def test_a_folder_keeps_its_arbors_and_sets_aside_those_of_others(tmp_path):
    warnings = []
    first, second = opened(tmp_path), opened(tmp_path, warn=warnings.append)
    for work, cell in zip((first, second), cells(), strict=True):
        work.add(cell)
        work.save(tmp_path)
    assert content(opened(tmp_path)) == content(second) and "earlier-1" in warnings.pop()
    assert content(read_arbors(tmp_path / "earlier-1")) == content(first)
    assert not opened(tmp_path, "another", warnings.append).traced and "other data" in warnings[0]


def test_an_unsaved_deletion_is_recovered(tmp_path):
    work = opened(tmp_path)
    work.replace_all("trace", cells())
    work.save(tmp_path)
    work.apply(proofreading.delete(work.traced[0].arbor, 0))
    work.record()
    work.autosave.close()
    (found,) = find_recoverable([UNSAVED_ARBORS])
    again = opened(tmp_path)
    again.restore(read_arbors(found.folder), found.folder)
    again.autosave.close()
    assert content(again) == content(work) and again.changed and len(again.undo().before) == 2


def test_arbors_of_the_second_format_open(tmp_path):
    shutil.copy(Path(__file__).parent / "arbors-v2.npz", tmp_path / "arbors.npz")
    cell, piece = opened(tmp_path).traced
    assert (cell.start.id, cell.notes, cell.arbor.doubtful) == ("7 µ", (MENDED,), (1,))
    assert cell.start.fixed_id is not None and cell.arbor.points[2].tolist() == [1, 6, 7]
    assert (piece.start.id, piece.start.fixed_id, piece.arbor.length_um) == ("piece 1", None, 5)
