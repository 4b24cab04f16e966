"""A person's decisions, taken from one result into another of the same inputs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np
import scipy

from ...model import Array, InputError, Matches, Side, State
from .result import Result

#: A new match this close to a decided one is the same match again; about half a soma's radius.
_SAME_UM = 3.0
#: Ends that differ by less than this differ by rounding.
_EXACT_UM = 1e-3
#: Two fits of one place agree far better than this, and two places lie much farther apart.
_SAME_PLACE_UM = 25.0

R = TypeVar("R", bound=Result)


@dataclass(frozen=True, eq=False)
class Seen:
    """What a result folder held when it was opened or saved, which a later save may replace."""

    result: Result
    saved_here: bool = False


#: By the path of each registration.json. All edits of one result share it.
History: TypeAlias = dict[Path, Seen]


def on_same_pixels(previous: Result, moving: Side, fixed: Side) -> Matches:
    """The earlier matches in the µm of these sides, whose pixel sizes may have been corrected."""
    ends = {}
    for role, side in (("moving", moving), ("fixed", fixed)):
        old: Side = getattr(previous, role)
        # The extent of a bare list of cells changes with every cell that is added at its rim.
        drawn = old.cells_only or side.cells_only
        if old.grid.ndim != side.grid.ndim or (old.grid.shape != side.grid.shape and not drawn):
            raise InputError(
                f"The earlier matches belong to {old.name}, of shape {old.grid.shape}, and "
                f"{side.name} has the shape {side.grid.shape}. Start a new registration."
            )
        ends[role] = side.grid.to_um(old.grid.to_pixels(getattr(previous.matches, role)))
    return replace(previous.matches, moving=ends["moving"], fixed=ends["fixed"])


def cell_decisions(previous: Result, moving: Side, fixed: Side) -> dict[str, str | None]:
    """The earlier decisions about cells that are still there, under the ids these have now.

    Cells are told by position: Suite2p and the detector both number them afresh on each run.
    """
    own, other = _same_cells(previous.moving, moving), _same_cells(previous.fixed, fixed)
    return {
        own[name]: None if partner is None else other[partner]
        for name, partner in previous.cell_decisions.items()
        if name in own and (partner is None or partner in other)
    }


def _same_cells(old: Side, new: Side) -> dict[str, str]:
    if not old.cells or not new.cells:
        return {}
    centres: Array = new.grid.to_um(old.grid.to_pixels(old.cells.centres))
    distance, rows = scipy.spatial.KDTree(new.cells.centres).query(centres)
    back = scipy.spatial.KDTree(centres).query(new.cells.centres[rows])[1]
    same = np.flatnonzero((distance < _SAME_UM) & (back == np.arange(len(rows))))
    return {old.cells.ids[row]: new.cells.ids[rows[row]] for row in same}


def with_decisions(found: Matches, earlier: Matches) -> Matches:
    """The decided ones of `earlier`, and under unused ids those of `found` that repeat none."""
    decided = earlier[earlier.decided]
    first_id = int(earlier.ids.max(initial=-1)) + 1
    return decided.extended(found[~_repeats(found, decided)], first_id)


def _repeats(found: Matches, decided: Matches) -> Array:
    """Mask of the matches in `found` that one of `decided` has ruled on."""
    repeats = np.zeros(len(found), bool)
    if len(decided) and len(found):
        near = scipy.spatial.KDTree(decided.moving).query_ball_point(found.moving, _SAME_UM)
        for row, others in enumerate(near):
            offsets = decided.fixed[others] - found.fixed[row]
            apart = np.linalg.norm(offsets[:, -found.moving.shape[1] :], axis=1)
            # An accepted pair settles its point; a rejected one only rules out its own partner.
            repeats[row] = ((decided.state[others] == State.ACCEPTED) | (apart < _SAME_UM)).any()
    return repeats


def merged(own: R, saved: Result, known: Result | None) -> tuple[R, bool]:
    """`own` with the decisions that `saved` has gained since it was `known`.

    Also gives whether all of them found a place. Where the two disagree, `own` stands.
    """
    theirs = on_same_pixels(saved, own.moving, own.fixed)
    before = on_same_pixels(known, own.moving, own.fixed) if known else theirs[:0]
    before = before[before.decided]
    theirs = theirs[theirs.decided & ~_held(theirs, before) & ~_held(theirs, own.matches)]
    whole = True
    if len(theirs) and not placed_alike(own, saved):
        return own, False
    if len(theirs):
        mine = own.matches[own.matches.decided & ~_held(own.matches, before)]
        disputed = _repeats(theirs, mine) | (_rows(theirs, mine) >= 0)
        whole, theirs = not disputed.any(), theirs[~disputed]
    if len(theirs):
        own = own.with_matches(_with_matches_of(own.matches, theirs, mine))

    earlier = cell_decisions(known, own.moving, own.fixed) if known else {}
    latest = cell_decisions(saved, own.moving, own.fixed)
    whole &= len(latest) == len(saved.cell_decisions)
    fresh = dict(own.cell_decisions.items() - earlier.items())
    news = dict(latest.items() - earlier.items() - own.cell_decisions.items())
    taken = set(fresh.values()) - {None}
    free = {cell: other for cell, other in news.items() if cell not in fresh and other not in taken}
    return own.with_cell_decisions(free) if free else own, whole and len(free) == len(news)


def withdraws(own: Result, known: Result) -> bool:
    """Whether `own` is silent on a match or a cell that `known` had decided."""
    before = on_same_pixels(known, own.moving, own.fixed)
    before, mine = before[before.decided], own.matches[own.matches.decided]
    gone = (_rows(before, mine) < 0) & ~np.isin(before.ids, mine.ids[mine.manual])
    cells = cell_decisions(known, own.moving, own.fixed)
    return bool(gone.any() or cells.keys() - own.cell_decisions.keys())


def _with_matches_of(matches: Matches, theirs: Matches, mine: Matches) -> Matches:
    """`matches` with the states of `theirs`, and with those of them that it lacks."""
    rows = _rows(theirs, matches)
    for state in (State.ACCEPTED, State.REJECTED):
        matches = matches.with_state(
            matches.ids[rows[(rows >= 0) & (theirs.state == state)]], state
        )
    added, settled = theirs[rows < 0], np.isin(np.arange(len(matches)), rows)
    settled |= np.isin(matches.ids, mine.ids)
    first_id = int(matches.ids.max(initial=-1)) + 1
    return matches[settled | ~_repeats(matches, added)].extended(added, first_id)


def _rows(matches: Matches, among: Matches) -> Array:
    """For each match, the row of `among` that has the same two ends; -1 where none has."""
    if not len(matches) or not len(among):
        return np.full(len(matches), -1)
    ends, others = (np.hstack([table.moving, table.fixed]) for table in (matches, among))
    distance, rows = scipy.spatial.KDTree(others).query(ends)
    return np.where(distance < _EXACT_UM, rows, -1)


def _held(matches: Matches, among: Matches) -> Array:
    """Mask of the matches that `among` has too, in the same state."""
    held = np.zeros(len(matches), bool)
    for state in (State.ACCEPTED, State.REJECTED):
        held |= (matches.state == state) & (_rows(matches, among[among.state == state]) >= 0)
    return held


def placed_alike(own: Result, other: Result) -> bool:
    """Whether two results put the field at the same place, as far as either has one."""
    theirs = on_same_pixels(other, own.moving, own.fixed)
    theirs = theirs[theirs.kept]
    if not len(theirs) or not own.fitted:
        return True
    apart = np.linalg.norm(own.transform(theirs.moving) - theirs.fixed, axis=1)
    return bool(np.median(apart) < _SAME_PLACE_UM)
