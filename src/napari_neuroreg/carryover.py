"""What a new run takes over from an earlier one of the same inputs: a person's decisions."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .model import InputError, Matches, Side, State
from .registration import Registration

#: A new match this close to a decided one is the same match again; about half a soma's radius.
_SAME_UM = 3.0
#: So many hand-placed pairs define an affine map.
SEED_PAIRS = 3


def is_seeded(previous: Registration) -> bool:
    """Whether a person has placed enough pairs to say where the field is."""
    matches = previous.matches
    return int((matches.manual & matches.kept).sum()) >= SEED_PAIRS and previous.fitted


def on_same_pixels(previous: Registration, moving: Side, fixed: Side) -> Matches:
    """The earlier matches in the µm of these sides, whose pixel sizes may have been corrected."""
    ends = {}
    for role, side in (("moving", moving), ("fixed", fixed)):
        old: Side = getattr(previous, role)
        if old.grid.shape != side.grid.shape:
            raise InputError(
                f"The earlier matches belong to {old.name}, of shape {old.grid.shape}, and "
                f"{side.name} has the shape {side.grid.shape}. Start a new registration."
            )
        ends[role] = side.grid.to_um(old.grid.to_pixels(getattr(previous.matches, role)))
    return replace(previous.matches, moving=ends["moving"], fixed=ends["fixed"])


def with_decisions(found: Matches, earlier: Matches) -> Matches:
    """The decided ones of `earlier`, and under unused ids those of `found` that repeat none."""
    decided = earlier[earlier.decided]
    repeats = np.zeros(len(found), bool)
    if len(decided) and len(found):
        near = KDTree(decided.moving).query_ball_point(found.moving, _SAME_UM)
        for row, others in enumerate(near):
            apart = np.linalg.norm((decided.fixed[others] - found.fixed[row])[:, -2:], axis=1)
            # An accepted pair settles its point; a rejected one only rules out its own partner.
            repeats[row] = ((decided.state[others] == State.ACCEPTED) | (apart < _SAME_UM)).any()
    return decided.extended(found[~repeats], int(earlier.ids.max(initial=-1)) + 1)
