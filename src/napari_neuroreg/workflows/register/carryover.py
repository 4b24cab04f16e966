"""What a new run takes over from an earlier one of the same inputs: a person's decisions."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...model import Array, InputError, Matches, Side, State
from ...result.registration import Registration

#: A new match this close to a decided one is the same match again; about half a soma's radius.
_SAME_UM = 3.0


def is_seeded(previous: Registration) -> bool:
    """Whether a person has placed enough pairs to say where the field is."""
    matches = previous.matches
    needed = previous.kind.seed_pairs
    return int((matches.manual & matches.kept).sum()) >= needed and previous.fitted


def on_same_pixels(previous: Registration, moving: Side, fixed: Side) -> Matches:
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


def cell_decisions(previous: Registration, moving: Side, fixed: Side) -> dict[str, str | None]:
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
    distance, rows = KDTree(new.cells.centres).query(centres)
    back = KDTree(centres).query(new.cells.centres[rows])[1]
    same = np.flatnonzero((distance < _SAME_UM) & (back == np.arange(len(rows))))
    return {old.cells.ids[row]: new.cells.ids[rows[row]] for row in same}


def with_decisions(found: Matches, earlier: Matches) -> Matches:
    """The decided ones of `earlier`, and under unused ids those of `found` that repeat none."""
    decided = earlier[earlier.decided]
    repeats = np.zeros(len(found), bool)
    if len(decided) and len(found):
        near = KDTree(decided.moving).query_ball_point(found.moving, _SAME_UM)
        for row, others in enumerate(near):
            offsets = decided.fixed[others] - found.fixed[row]
            apart = np.linalg.norm(offsets[:, -found.moving.shape[1] :], axis=1)
            # An accepted pair settles its point; a rejected one only rules out its own partner.
            repeats[row] = ((decided.state[others] == State.ACCEPTED) | (apart < _SAME_UM)).any()
    return decided.extended(found[~repeats], int(earlier.ids.max(initial=-1)) + 1)
