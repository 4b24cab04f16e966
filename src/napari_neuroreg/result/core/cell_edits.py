"""Cells that a person has added, moved or deleted.

A side holds its cells as they are after the edits, and its result holds the edits as decisions.
From the two follow the cells as they were read or detected, which other results share.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import count

import numpy as np
import scipy

from ...model import Array, Cells, Grid, Role, Side
from ...model.decisions import (
    ADD_CELL,
    CELL_EDITS,
    DELETE_CELL,
    MOVE_CELL,
    Anchor,
    Decision,
    DecisionSet,
)

#: Two points this close are the same cell or the same match. It is about half a soma's radius.
SAME_UM = 3.0
#: Two readings of one cell file agree to this many pixels.
SAME_PX = 0.01
_ADDED_ID = re.compile(r"added-(\d+)")


def edits_among(decisions: Iterable[Decision], dataset: str) -> DecisionSet:
    """The decisions that add, move or delete a cell of `dataset`."""
    return frozenset(
        one for one in decisions if one.kind in CELL_EDITS and one.anchors[0].dataset == dataset
    )


def edited_cells(edits: Iterable[Decision], *kinds: str) -> dict[str, Anchor]:
    """By id, the cells that edits of these kinds are about; by default, those of any kind."""
    anchors = (edit.anchors[0] for edit in sorted(edits) if edit.kind in (kinds or CELL_EDITS))
    return {anchor.cell: anchor for anchor in anchors}


def cell_anchors(side: Side, role: Role, edits: DecisionSet, ids: Iterable[str]) -> list[Anchor]:
    """The anchor of each of these cells of a side that has had `edits`."""
    cells, edited = side.cells, edited_cells(edits)
    return [
        edited.get(name)
        or Anchor.at(role, side.grid.to_pixels(cells.centres[cells.rows[name]]), name)
        for name in ids
        if cells is not None
    ]


def unused_id(*taken: Collection[str]) -> str:
    """The first of "added-1", "added-2" and so on that none of the collections holds."""
    names = (f"added-{number}" for number in count(1))
    return next(name for name in names if not any(name in ids for ids in taken))


def with_edits(cells: Cells, grid: Grid, edits: DecisionSet) -> Cells:
    """The cells after `edits`. An edit that they have had already changes nothing.

    An added cell has the usual size and no outline. A moved cell takes its outlines along.
    """
    if not edits:
        return cells
    added = edited_cells(edits, ADD_CELL)
    new = sorted(added.keys() - cells.rows.keys(), key=lambda name: (len(name), name))
    cells = _with_points(cells, grid, [added[name] for name in new])
    moves = {e.anchors[0].cell: e.anchors[1] for e in edits if e.kind == MOVE_CELL}
    return _without(_moved(cells, grid, moves), edited_cells(edits, DELETE_CELL))


def without_edits(cells: Cells, grid: Grid, edits: DecisionSet) -> Cells:
    """The cells as they were before `edits`. A deleted cell comes back last, with no outline."""
    if not edits:
        return cells
    deleted = edited_cells(edits, DELETE_CELL)
    cells = _with_points(cells, grid, [a for name, a in deleted.items() if name not in cells.rows])
    cells = _moved(cells, grid, edited_cells(edits, MOVE_CELL))
    return _without(cells, edited_cells(edits, ADD_CELL))


def _with_points(cells: Cells, grid: Grid, anchors: list[Anchor]) -> Cells:
    def padded(values: Array) -> Array:
        known = values[np.isfinite(values)]
        return np.append(values, np.full(len(anchors), np.median(known) if len(known) else np.nan))

    centres = positions_um(anchors, grid)
    return replace(
        cells,
        ids=(*cells.ids, *(anchor.cell for anchor in anchors)),
        centres=np.vstack([cells.centres, centres]),
        parts=cells.parts_with(centres),
        radii=padded(cells.radii),
        prominence=None if cells.prominence is None else padded(cells.prominence),
        # A label image would show the cells as they were before the edits.
        labels=None,
    )


def _moved(cells: Cells, grid: Grid, targets: Mapping[str, Anchor]) -> Cells:
    names, centres = [name for name in targets if name in cells.rows], cells.centres.copy()
    centres[[cells.rows[name] for name in names]] = positions_um(
        map(targets.__getitem__, names), grid
    )
    steps = (centres - cells.centres)[cells.owners]
    outlines = cells.outlines + steps[:, None, -2:].astype(cells.outlines.dtype)
    depths = cells.depths + steps[:, 0] * (cells.ndim == 3)
    return replace(cells, centres=centres, outlines=outlines, depths=depths)


def _without(cells: Cells, ids: Collection[str]) -> Cells:
    return cells[np.array([name not in ids for name in cells.ids], bool)] if ids else cells


def positions_um(anchors: Iterable[Anchor], grid: Grid) -> Array:
    """The (n, d) positions of anchors in the µm of `grid`."""
    return grid.to_um(np.reshape([anchor.pixel for anchor in anchors], (-1, grid.ndim)))


def nearest_rows(points: Array, among: Array, within: float = SAME_UM) -> Array:
    """For each of (n, d) points, its row in `among` if each is the other's nearest; else -1."""
    if not len(points) or not len(among):
        return np.full(len(points), -1)
    distance, rows = scipy.spatial.KDTree(among).query(points)
    mutual = scipy.spatial.KDTree(points).query(among[rows])[1] == np.arange(len(points))
    return np.where(mutual & (distance < within), rows, -1)


def unchanged_rows(cells: Cells, grid: Grid, among: Cells, among_grid: Grid) -> Array:
    """For each cell, the row of `among` that has the same id on the same pixel; else -1."""
    rows = np.array([among.rows.get(name, -1) for name in cells.ids], int)
    shared = np.flatnonzero(rows >= 0)
    apart = grid.to_pixels(cells.centres[shared]) - among_grid.to_pixels(
        among.centres[rows[shared]]
    )
    rows[shared[np.abs(apart).max(axis=1) > SAME_PX]] = -1
    return rows


def join_added(
    known: list[Anchor], added: Collection[Anchor], dataset: str, grid: Grid, taken: Collection[str]
) -> dict[Anchor, Anchor]:
    """Give each of one result's `added` cells its anchor among those that other results added.

    A cell that `known` lacks is appended to it, under another id if its own is in use there or is
    `taken`. Two people who add a cell at one place have added the same cell.
    """
    exact = {(at.pixel, at.cell): at for at in known}
    joined = {at: exact[at.pixel, at.cell] for at in added if (at.pixel, at.cell) in exact}
    rest, free = [at for at in added if at not in joined], sorted({*known} - {*joined.values()})
    rows = nearest_rows(positions_um(rest, grid), positions_um(free, grid))
    for anchor, row in zip(rest, rows, strict=True):
        if row < 0:
            name, used = anchor.cell, {at.cell for at in known}
            if name in used or name in taken:
                name = unused_id(used, taken, {at.cell for at in added})
            known.append(Anchor(dataset, anchor.pixel, name))
        joined[anchor] = free[row] if row >= 0 else known[-1]
    return joined


def additions_by_id(side: Side, role: Role) -> DecisionSet:
    """The added cells of a result of format 1 or 2, in which only their ids tell them."""
    ids = filter(_ADDED_ID.fullmatch, side.cells.ids if side.cells else ())
    anchors = cell_anchors(side, role, frozenset(), ids)
    return frozenset(Decision(ADD_CELL, (anchor,)) for anchor in anchors)
