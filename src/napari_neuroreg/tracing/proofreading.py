"""Mending the arbors of one volume by hand, with undo.

A mending function only describes a `Change`, so it may run in any thread. `Proofreading.apply`
makes the change.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ..model import Array, Image, InputError, Progress
from . import editing
from .arbor import CHECK_BRANCHES, SOMA, Arbor
from .matched import Start, Traced, file_names
from .paths import brightest_path

MENDED = "It was mended by hand."
#: A cell that was found again this close to where it was keeps its arbor.
_SAME_START_UM = 1.5


@dataclass(frozen=True, eq=False)
class Change:
    """What one edit does to the arbors."""

    #: A few words for it, such as "cut a branch".
    label: str
    #: What takes the place of each of these arbors. None deletes it.
    replaced: dict[Arbor, Arbor | None]
    #: (3,) µm: where it happens.
    point: Array
    added: tuple[Traced, ...] = ()


class Step(NamedTuple):
    """An entry of the history."""

    label: str
    before: tuple[Traced, ...]
    after: tuple[Traced, ...]
    #: (3,) µm: where an edit happened. It is None for a step that is about whole arbors.
    point: Array | None = None


class Proofreading:
    """All that has been traced in one volume, and the steps that led there."""

    def __init__(self, traced: Sequence[Traced] = ()) -> None:
        self.traced = tuple(traced)
        self.done: list[Step] = []
        self.undone: list[Step] = []

    @property
    def arbors(self) -> set[Arbor]:
        return {one.arbor for one in self.traced if one.arbor is not None}

    def add(self, new: Traced) -> None:
        """Take an arbor in place of any from the same start. A failure replaces no arbor."""
        row = rows_at([new.start], self.traced)[0]
        if new.arbor is not None or row < 0 or self.traced[row].arbor is None:
            others = (old for index, old in enumerate(self.traced) if index != row)
            self.replace_all(f"trace {new.start.id}", (*others, new))

    def apply(self, change: Change) -> None:
        """Raises `InputError` if an arbor has changed since `change` was worked out."""
        if not change.replaced.keys() <= self.arbors:
            raise InputError("The arbor has changed meanwhile. Do that again.")
        traced = []
        for one in self.traced:
            if one.arbor is None or one.arbor not in change.replaced:
                traced.append(one)
            elif (arbor := change.replaced[one.arbor]) is not None:
                traced.append(_mended(one, arbor))
        self.replace_all(change.label, (*traced, *change.added), change.point)

    def replace_all(self, label: str, traced: Sequence[Traced], point: Array | None = None) -> None:
        self.done.append(Step(label, self.traced, tuple(traced), point))
        self.traced = self.done[-1].after
        self.undone.clear()

    def undo(self) -> Step:
        self.undone.append(step := self.done.pop())
        self.traced = step.before
        return step

    def redo(self) -> Step:
        self.done.append(step := self.undone.pop())
        self.traced = step.after
        return step


def rows_at(starts: Sequence[Start], traced: Sequence[Traced]) -> list[int]:
    """For each start, the row of what was traced from there, or -1.

    A matched cell is known by its place, since its id changes with its partner. Any other start is
    known by its name.
    """
    cells = [row for row, one in enumerate(traced) if one.start.fixed_id is not None]
    named = {one.start.id: row for row, one in enumerate(traced) if one.start.fixed_id is None}
    tree = scipy.spatial.KDTree(np.reshape([traced[row].start.point for row in cells], (-1, 3)))
    points = np.reshape([start.point for start in starts], (-1, 3))
    nearest = tree.query(points, distance_upper_bound=_SAME_START_UM)[1]
    found = np.array([*cells, -1])[nearest].tolist()
    pairs = zip(starts, found, strict=True)
    return [named.get(start.id, -1) if start.fixed_id is None else row for start, row in pairs]


def loose(name: str, arbor: Arbor, beside: Sequence[Traced]) -> Traced:
    """An arbor that is no matched cell's, with a number after its name that none `beside` has."""
    taken = {one.start.id for one in beside}
    name = next(new for number in itertools.count(1) if (new := f"{name} {number}") not in taken)
    return Traced(Start(name, file_names([name])[0], arbor.points[0]), arbor)


def accept(arbor: Arbor, point: Array) -> Change:
    """Take the doubtful junction at a (3,) µm point to be right."""
    return Change("accept a junction", {arbor: editing.settled(arbor, point)}, point)


def delete(arbor: Arbor, row: int) -> Change:
    """Delete the branch that begins at a row. From the root, that is the whole arbor."""
    rest, branch = _split(arbor, row)
    return Change(f"delete {'a branch' if rest else 'an arbor'}", {arbor: rest}, branch.points[0])


def cut(arbor: Arbor, row: int, beside: Sequence[Traced]) -> Change:
    """Make the branch that begins at a row a piece of its own."""
    rest, branch = _split(arbor, row)
    if rest is None:
        raise InputError("That is the whole arbor. Choose one of its branches.")
    piece = replace(loose("piece", branch, beside), notes=(MENDED,))
    return Change("cut a branch", {arbor: rest}, branch.points[0], (piece,))


def give(arbor: Arbor, row: int, receiver: Arbor, volume: Image, progress: Progress) -> Change:
    """Move the branch that begins at a row to another arbor.

    It is attached by the end that is nearest to that arbor. A gap is closed along the brightest
    path. Raises `InputError` if the branch and the receiver both have a soma.
    """
    rest, branch = _split(arbor, row)
    if receiver is arbor:
        raise InputError("The branch is part of that arbor already. Choose another one.")
    if SOMA in branch.kinds and SOMA in receiver.kinds:
        raise InputError("Both have a soma, so they are two cells. Give a single branch instead.")
    piece, grown = editing.facing(branch, receiver), receiver
    end = piece.points[0]
    if editing.nearest_rows(receiver, end[None])[0][0] > 2 * np.linalg.norm(volume.spacing):
        grown = editing.extended(receiver, brightest_path(volume, receiver.points, end, progress))
    grown = editing.settled(editing.grafted(grown, piece), end)
    return Change("give a branch", {arbor: rest, receiver: grown}, arbor.points[row])


def join(first: Traced, second: Traced, volume: Image, progress: Progress) -> Change:
    """Make two arbors one, which belongs to whichever is a cell, or else to the first."""
    cells = [_is_cell(first), _is_cell(second)]
    if all(cells):
        raise InputError("Those are two cells, which cannot be joined. Give a branch instead.")
    receiver, piece = (second.arbor, first.arbor) if cells[1] else (first.arbor, second.arbor)
    assert receiver is not None and piece is not None
    change = give(piece, 0, receiver, volume, progress)
    return replace(change, label="join two arbors", point=editing.facing(piece, receiver).points[0])


def extend(
    arbor: Arbor, row: int | None, point: Array, volume: Image, progress: Progress
) -> Change:
    """Extend an arbor to a (3,) µm point along the brightest path.

    With a `row`, the path leaves from the branch that begins there.
    """
    nodes = arbor.points if row is None else arbor.points[editing.beyond(arbor, row)]
    path = brightest_path(volume, nodes, point, progress)
    if len(path) < 2:
        raise InputError("The arbor reaches that place already.")
    longer = editing.settled(editing.extended(arbor, path), path[0])
    return Change("extend a branch", {arbor: longer}, point)


def _split(arbor: Arbor, row: int) -> tuple[Arbor | None, Arbor]:
    """What is left of an arbor, if anything, and the branch that begins at a row."""
    arbor = editing.settled(arbor, arbor.points[row]) if arbor.parents[row] >= 0 else arbor
    mask = editing.beyond(arbor, row)
    return None if mask.all() else editing.part(arbor, ~mask), editing.part(arbor, mask)


def _is_cell(traced: Traced) -> bool:
    has_soma = traced.arbor is not None and SOMA in traced.arbor.kinds
    return has_soma or traced.start.fixed_id is not None


def _mended(traced: Traced, arbor: Arbor) -> Traced:
    """The tracer's notes on junctions no longer hold, as the arbor itself says which are left."""
    notes = [note for note in traced.notes if CHECK_BRANCHES not in note and note != MENDED]
    assert traced.arbor is not None
    edited = MENDED in traced.notes or arbor.points is not traced.arbor.points
    left = f"{len(arbor.doubtful)} junction(s) are still in doubt. {CHECK_BRANCHES}."
    return Traced(traced.start, arbor, (*notes, *[MENDED] * edited, *[left] * bool(arbor.doubtful)))
