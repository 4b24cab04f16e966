"""A person's decisions, taken from one result into another of the same inputs.

A rerun and a save both go through `merged`. It restates the decisions of each result on the pixels
and cells of the one that is kept, merges them as records, and applies the outcome. Cells are found
by position, since Suite2p and the detector both number them afresh on each run.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy

from ...model import ROLES, Array, Cells, InputError, Matches, Role, Side, State
from ...model.decisions import (
    ADD_CELL,
    CELL_EDITS,
    DELETE_CELL,
    MATCH,
    MOVE_CELL,
    PAIRING,
    Anchor,
    Decision,
    DecisionSet,
    anchors_of,
    contradict,
    merge,
    withdrawn,
)
from .cell_edits import (
    SAME_UM,
    cell_anchors,
    edited_cells,
    edits_among,
    join_added,
    nearest_rows,
    positions_um,
    unchanged_rows,
    with_edits,
    without_edits,
)
from .frames import in_frame_of
from .provenance import same_cell_file, shows_other_data
from .result import Result
from .vouching import checks_among

#: Ends of two matches that differ by less than this differ by rounding.
_EXACT_UM = 1e-3
#: Two fits of one place agree far better than this, and two places lie much farther apart.
_SAME_PLACE_UM = 25.0
#: Formats 1 and 2 held every cell of a volume that lies this close to the slab.
_HELD_NEAR_SLAB_UM = 45.0

R = TypeVar("R", bound=Result)


@dataclass(frozen=True, eq=False)
class Seen:
    """What a result folder held when it was opened or saved, which a later save may replace."""

    result: Result
    saved_here: bool = False


#: By the path of each registration.json. All edits of one result share it.
History: TypeAlias = dict[Path, Seen]


def decisions_of(result: Result) -> DecisionSet:
    """All that a person has decided in `result`, as records."""
    pairings = result.cell_decisions
    ends = {}
    for role, ids in zip(ROLES, (pairings, filter(None, pairings.values())), strict=True):
        edits = edits_among(result.other_decisions, role)
        ends[role] = {at.cell: at for at in cell_anchors(getattr(result, role), role, edits, ids)}
    paired = (
        pairing(result, ends["moving"][cell], *([ends["fixed"][partner]] if partner else []))
        for cell, partner in pairings.items()
    )
    return result.other_decisions.union(paired, _match_decisions(result.matches, result).values())


def pairing(result: Result, *cells: Anchor) -> Decision:
    """The record that a moving cell of `result` has a fixed cell as its partner, or has none."""
    plane = result.plane_of(cells[0].cell)
    return Decision(PAIRING, cells, "" if plane is None else str(plane))


def decision_count(result: Result) -> int:
    """How many records `decisions_of` gives, without the time that making them takes."""
    ruled = int(result.matches.decided.sum()) + len(result.cell_decisions)
    return ruled + len(result.other_decisions)


def may_be_reviewed(result: Result) -> bool:
    """Whether `result` holds decisions, or cells that were perhaps edited without a record."""
    return bool(decision_count(result) or result.unrecorded_sides)


def with_decision(result: R, decision: Decision) -> R:
    """`result` with one more decision that is not about a match, in place of any it contradicts."""
    kept = (one for one in decisions_of(result) if not contradict(one, decision))
    return _with_records(result, frozenset({*kept, decision}))


def only_cell_edits(result: R) -> R:
    """`result` without the decisions that hold only for the place where it has put the field."""
    edits = frozenset(one for one in result.other_decisions if one.kind in CELL_EDITS)
    return replace(
        result.with_matches(result.matches[:0]), cell_decisions={}, other_decisions=edits
    )


def merged(ours: R, theirs: Result, base: Result | None = None) -> tuple[R, bool]:
    """`ours` with what has been decided in `theirs` since it was `base`.

    Also returns whether nothing of `theirs` is lost by that. Where the two disagree, `ours` stands.
    If they put the field at different places, only the edits of cells are taken over.
    """
    theirs, base = in_frame_of(theirs, ours.fixed), base and in_frame_of(base, ours.fixed)
    whole = not decision_count(theirs) or placed_alike(ours, theirs)
    if not whole:
        edits = only_cell_edits(theirs)
        whole, theirs, base = decision_count(edits) == decision_count(theirs), edits, None
    ours, theirs, recovered = _with_all_edits_recorded(ours, theirs)
    result, complete = _merged(ours, theirs, base)
    return result, whole and recovered and complete


def carried_over(previous: Result, found: R) -> tuple[R, bool]:
    """A new run with the decisions of `previous`, and whether each of them has found its cells.

    The earlier decisions about matches outrank any that the run was given.
    """
    previous = in_frame_of(previous, found.fixed)
    earlier = on_same_pixels(previous, found.moving, found.fixed)
    found = found.with_matches(with_decisions(found.matches, earlier))
    found, previous, _ = _with_all_edits_recorded(found, previous)
    return _merged(found, previous, None)


def withdraws(ours: Result, base: Result) -> bool:
    """Whether `ours` lacks a decision of `base`, and has no other in its place."""
    base = in_frame_of(base, ours.fixed)
    # A placed pair that has kept its id was moved, however far.
    moved = np.isin(base.matches.ids, ours.matches.ids[ours.matches.manual])
    frame = _Frame(ours, base)
    now, before = frame.place(ours)[0], frame.place(replace(base, matches=base.matches[~moved]))[0]
    return bool(withdrawn(before, now))


def placed_alike(ours: Result, theirs: Result) -> bool:
    """Whether two results put the field at the same place, as far as either has one."""
    matches = on_same_pixels(theirs, ours.moving, ours.fixed)
    matches = matches[matches.kept]
    if not len(matches) or not ours.fitted:
        return True
    apart = np.linalg.norm(ours.transform(matches.moving) - matches.fixed, axis=1)
    return bool(np.median(apart) < _SAME_PLACE_UM)


def on_same_pixels(previous: Result, moving: Side, fixed: Side) -> Matches:
    """The earlier matches in the µm of these sides, whose pixel sizes may have been corrected.

    Raises `InputError` if `previous` was made from other data.
    """
    ends, previous = {}, in_frame_of(previous, fixed)
    for role, side in (("moving", moving), ("fixed", fixed)):
        old: Side = getattr(previous, role)
        # The extent of a bare list of cells changes with every cell that is added at its rim.
        drawn = old.cells_only or side.cells_only
        if old.grid.ndim != side.grid.ndim or (old.grid.shape != side.grid.shape and not drawn):
            raise InputError(
                f"The earlier matches belong to {old.name}, of shape {old.grid.shape}, and "
                f"{side.name} has the shape {side.grid.shape}. Start a new registration."
            )
        if may_be_reviewed(previous) and shows_other_data(old, side):
            raise InputError(
                f"The earlier result was made from {old.name}, and {side.name} holds other "
                "data. Register without the earlier result."
            )
        ends[role] = side.grid.to_um(old.grid.to_pixels(getattr(previous.matches, role)))
    return replace(previous.matches, moving=ends["moving"], fixed=ends["fixed"])


def with_decisions(found: Matches, earlier: Matches) -> Matches:
    """The decided ones of `earlier`, and under unused ids those of `found` that repeat none."""
    decided = earlier[earlier.decided]
    first_id = int(earlier.ids.max(initial=-1)) + 1
    return decided.extended(found[~_repeats(found, decided)], first_id)


def _with_all_edits_recorded(ours: R, theirs: Result) -> tuple[R, Result, bool]:
    """Both results with a record of each edit that their cells show, and whether that succeeded."""
    certain = True
    for role in ROLES:
        ours = _with_inherited_edits(ours, theirs, role)
        recovered = _unrecorded_edits(theirs, ours, role)
        certain &= recovered is not None
        theirs = replace(theirs, other_decisions=theirs.other_decisions.union(recovered or ()))
    return ours, theirs, certain


def _merged(ours: R, theirs: Result, base: Result | None) -> tuple[R, bool]:
    """The merged result, and whether no decision was disputed or has lost its cell."""
    frame = _Frame(ours, theirs)
    (saved, unplaced), (unsaved, _) = frame.place(theirs), frame.place(ours)
    known = frame.place(base)[0] if base else frozenset()
    decisions, disputed = merge(unsaved, saved, known, _aliases(saved, unsaved, ours))
    if decisions != decisions_of(ours):
        pool = on_same_pixels(theirs, ours.moving, ours.fixed)
        if {one for one in decisions ^ unsaved if one.kind == MATCH}:
            ours = ours.with_matches(_decided_as(ours, pool, decisions))
        ours = _with_records(ours, decisions)
    return ours, not (unplaced or disputed)


class _Frame:
    """The cells of one result before any edit, on which the decisions of several are placed."""

    def __init__(self, result: Result, saved: Result) -> None:
        """A cell that both have added keeps its id in `saved`, and its position in `result`."""
        self._result = result
        self._added: dict[Role, list[Anchor]] = {role: [] for role in ROLES}
        self._cells = {role: _unedited(result, role) for role in ROLES}
        for role, known in self._added.items():
            if (cells := self._cells[role]) is not None:
                frame = role, getattr(result, role).grid, cells.rows
                join_added(known, _added(saved, role), *frame)
                for anchor, joined in join_added(known, _added(result, role), *frame).items():
                    known[known.index(joined)] = joined._replace(pixel=anchor.pixel)

    def place(self, source: Result) -> tuple[DecisionSet, bool]:
        """The decisions of `source` in this frame, and whether any are left out for lack of a cell.

        An added cell that the frame's own list holds by now becomes that cell.
        """
        decisions = decisions_of(source)
        cells = {anchor for anchor in anchors_of(decisions) if anchor.cell}
        found: dict[Anchor, Anchor] = {}
        for role in ROLES:
            found |= self._find(source, role, sorted(at for at in cells if at.dataset == role))
        added = {*self._added["moving"], *self._added["fixed"]}
        missing = cells - found.keys()
        complete = [one for one in decisions if missing.isdisjoint(one.anchors)]
        placed = (one.mapped(lambda anchor: found.get(anchor, anchor)) for one in complete)
        return (
            frozenset(one for one in placed if one.kind != ADD_CELL or one.anchors[0] in added),
            len(complete) < len(decisions),
        )

    def _find(self, source: Result, role: Role, anchors: list[Anchor]) -> dict[Anchor, Anchor]:
        """The frame's anchor for each of these cells of `source` that it has."""
        if not anchors:
            return {}
        grid, old_grid = getattr(self._result, role).grid, getattr(source, role).grid
        cells, old = self._cells[role], _unedited(source, role)
        if cells is None or old is None:
            return {}
        added = _added(source, role)
        rows = unchanged_rows(old, old_grid, cells, grid)
        rows = np.append(rows, np.full(len(added), -1))
        centres = grid.to_um(old_grid.to_pixels(old.centres))
        centres = np.vstack([centres, positions_um(added, grid)])
        free = np.setdiff1d(np.arange(len(cells)), rows)
        nearest = nearest_rows(centres[rows < 0], cells.centres[free])
        rows[rows < 0] = np.append(free, -1)[nearest]
        row_of = dict(zip((*old.ids, *(at.cell for at in added)), rows.tolist(), strict=True))
        found = {
            anchor: Anchor.at(role, grid.to_pixels(cells.centres[row]), cells.ids[row])
            for anchor in anchors
            if (row := row_of.get(anchor.cell, -1)) >= 0
        }
        new = [anchor for anchor in added if anchor not in found]
        return found | join_added(self._added[role], new, role, grid, cells.rows)


def _added(result: Result, role: Role) -> list[Anchor]:
    return list(edited_cells(edits_among(result.other_decisions, role), ADD_CELL).values())


def _unedited(result: Result, role: Role) -> Cells | None:
    side: Side = getattr(result, role)
    edits = edits_among(result.other_decisions, role)
    return None if side.cells is None else without_edits(side.cells, side.grid, edits)


def _with_records(result: R, decisions: DecisionSet) -> R:
    """`result` with the cells, pairings and other decisions that the records give.

    Its matches stay as they are. The records must hold every deletion that `result` has had.
    """
    changes: dict[str, Any] = {}
    for role in ROLES:
        side: Side = getattr(result, role)
        old, new = (edits_among(given, role) for given in (result.other_decisions, decisions))
        if side.cells is not None and old != new:
            # Added cells are made again from the records, in which they may have other ids.
            added = frozenset(edit for edit in old if edit.kind == ADD_CELL)
            cells = without_edits(side.cells, side.grid, added)
            changes[role] = replace(side, cells=with_edits(cells, side.grid, new))
    pairings = {
        one.anchors[0].cell: one.anchors[1].cell if len(one.anchors) > 1 else None
        for one in sorted(decisions)
        if one.kind == PAIRING
    }
    others = frozenset(one for one in decisions if one.kind not in (MATCH, PAIRING))
    changed = replace(result, cell_decisions=pairings, other_decisions=others, **changes)
    if not changes and checks_among(others) == result.fit.checks:
        # The warp does not depend on these decisions, so it is shared rather than fitted again.
        vars(changed)["fit"] = result.fit
    return changed


def _with_inherited_edits(ours: R, theirs: Result, role: Role) -> R:
    """`ours` with the records of edits that its cells have had in `theirs`.

    The dock registers again from the edited cells, which then hold edits that have no record yet.
    """
    side, old = getattr(ours, role), getattr(theirs, role)
    if side.cells is None or old.cells is None or edits_among(ours.other_decisions, role):
        return ours
    cells, edits = side.cells, edits_among(theirs.other_decisions, role)
    unrecorded = theirs.unrecorded_sides & {role}
    if unrecorded and cells.detected and old.cells.path is None:
        # Formats 1 and 2 cannot tell edited cells from those that were detected, so all are kept.
        factors = np.divide(side.grid.spacing, old.grid.spacing)
        cells = old.cells.scaled(factors, side.grid.origin - factors * old.grid.origin)
    elif not (edits or unrecorded - ours.unrecorded_sides) or not _holds_edits(side, old, edits):
        return ours
    changes: dict[str, Any] = {role: replace(side, cells=cells)}
    changes["unrecorded_sides"] = ours.unrecorded_sides | unrecorded
    return replace(ours, other_decisions=ours.other_decisions | edits, **changes)


def _holds_edits(side: Side, edited: Side, edits: DecisionSet) -> bool:
    """Whether the cells of `side` were taken from `edited`, after its `edits`.

    Some may be missing, since a result keeps only those cells of a volume that are near its slab.
    """
    assert side.cells is not None and edited.cells is not None
    added = edited_cells(edits, ADD_CELL).keys() & edited.cells.rows.keys()
    same = unchanged_rows(side.cells, side.grid, edited.cells, edited.grid) >= 0
    return bool(same.all()) and added <= side.cells.rows.keys()


def _unrecorded_edits(theirs: Result, ours: Result, role: Role) -> DecisionSet | None:
    """The moves and deletions that a result of format 1 or 2 holds without a record.

    They are its differences from the cells that `ours` has read from the same file. Returns None
    if the cells differ, and there is no telling that a person made them so.
    """
    old_side, side = getattr(theirs, role), getattr(ours, role)
    if role not in theirs.unrecorded_sides:
        return frozenset()
    old, cells = _unedited(theirs, role), _unedited(ours, role)
    if old is None or cells is None:
        return None
    unchanged = unchanged_rows(cells, side.grid, old, old_side.grid) >= 0
    pixels = side.grid.to_pixels(cells.centres)
    held = np.array([name in old.rows for name in cells.ids], bool)
    deleted = ~held & _would_hold(theirs, role, pixels)
    moved = held & ~unchanged
    if not (moved | deleted).any():
        return frozenset()
    as_read = role not in ours.unrecorded_sides and same_cell_file(old_side, side)
    # A reader that has been corrected shifts or renames most cells, and a person only some.
    if not as_read or (moved | deleted).sum() > unchanged.sum():
        return None
    edits, later = set(), edited_cells(edits_among(theirs.other_decisions, role))
    for row in np.flatnonzero(moved | deleted):
        cell = Anchor.at(role, pixels[row], name := cells.ids[row])
        if name in later:
            return None
        if deleted[row]:
            edits.add(Decision(DELETE_CELL, (cell,)))
        else:
            target = Anchor.at(role, old_side.grid.to_pixels(old.centres[old.rows[name]]))
            edits.add(Decision(MOVE_CELL, (cell, target)))
    return frozenset(edits)


def _would_hold(result: Result, role: Role, pixels: Array) -> Array:
    """Mask of the (n, d) positions at which `result` has kept the cells of a side's file."""
    held = np.ones(len(pixels), bool)
    if role == "fixed" and (region := result.settings.region) is not None:
        low, high = np.transpose(region) - 0.5
        held &= ((pixels[:, -len(low) :] >= low) & (pixels[:, -len(low) :] < high)).all(axis=1)
    if role == "fixed" and result.slab is not None:
        points = result.fixed.grid.to_um(pixels)
        flat = result.flatten(points)
        near = np.linalg.norm(result.lift(flat) - points, axis=1) < _HELD_NEAR_SLAB_UM
        held &= near & result.slab.grid.contains(flat)
    return held


def _aliases(theirs: DecisionSet, ours: DecisionSet, result: Result) -> dict[Anchor, Anchor]:
    """For ends of matches that only `theirs` has decided, the nearby end of one of `ours`."""
    aliases: dict[Anchor, Anchor] = {}
    for role in ROLES:
        ends, among = (_match_ends(decisions, role) for decisions in (theirs - ours, ours - theirs))
        grid = getattr(result, role).grid
        rows = nearest_rows(positions_um(ends, grid), positions_um(among, grid))
        aliases |= {end: among[row] for end, row in zip(ends, rows, strict=True) if row >= 0}
    return aliases


def _match_ends(decisions: Iterable[Decision], role: Role) -> list[Anchor]:
    return sorted({one.anchors[ROLES.index(role)] for one in decisions if one.kind == MATCH})


def _match_decisions(matches: Matches, result: Result) -> dict[int, Decision]:
    """By row, the record of each decided one of `matches`, which are in the µm of `result`."""
    moving = result.moving.grid.to_pixels(matches.moving)
    fixed = result.fixed.grid.to_pixels(matches.fixed)
    values = np.where(matches.manual & matches.kept, "placed", matches.state)
    return {
        row: Decision(
            MATCH,
            (Anchor.at("moving", moving[row]), Anchor.at("fixed", fixed[row])),
            str(values[row]),
        )
        for row in np.flatnonzero(matches.decided).tolist()
    }


def _decided_as(result: Result, pool: Matches, decisions: DecisionSet) -> Matches:
    """The matches of `result` as the records decide them, with the rows it lacks from `pool`."""
    matches = result.matches
    held = _match_decisions(matches, result)
    wanted = decisions - set(held.values())
    rows = [row for row, one in _match_decisions(pool, result).items() if one in wanted]
    new = pool[np.array(rows, int)]
    # An undecided match that `pool` also has was seen beside the new ones, and left alone.
    repeated = _repeats(matches, new) & ~_shared(matches, pool[~pool.decided])
    gone = ~matches.decided & repeated
    gone[[row for row, one in held.items() if one not in decisions]] = True
    kept, ids = matches[~gone], new.ids.copy()
    taken = np.isin(ids, kept.ids)
    ids[taken] = max(matches.ids.max(initial=0), ids.max(initial=0)) + 1 + np.arange(taken.sum())
    joined = replace(kept.extended(new), ids=np.concatenate([kept.ids, ids]))
    return joined[np.argsort(joined.ids)]


def _repeats(found: Matches, decided: Matches) -> Array:
    """Mask of the matches in `found` that one of `decided` has ruled on."""
    repeats = np.zeros(len(found), bool)
    if len(decided) and len(found):
        near = scipy.spatial.KDTree(decided.moving).query_ball_point(found.moving, SAME_UM)
        for row, others in enumerate(near):
            offsets = decided.fixed[others] - found.fixed[row]
            apart = np.linalg.norm(offsets[:, -found.moving.shape[1] :], axis=1)
            # An accepted pair settles its point; a rejected one only rules out its own partner.
            repeats[row] = ((decided.state[others] == State.ACCEPTED) | (apart < SAME_UM)).any()
    return repeats


def _shared(matches: Matches, among: Matches) -> Array:
    """Mask of the matches for which `among` has one with the same two ends."""
    ends, others = (np.hstack([table.moving, table.fixed]) for table in (matches, among))
    return np.asarray(nearest_rows(ends, others, _EXACT_UM) >= 0)
