"""The record of a region that a person has checked by eye.

A person vouches for the warp that they saw, and for no later one. So beside the region's corners,
the record holds a lattice of points over it, and where that warp put them.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.transforms import Transform
from ...methods.evidence.vouching import CheckedRegion
from ...model import Grid, InputError
from ...model.decisions import CHECKED_REGION, Anchor, Decision, DecisionSet, checked_parts
from .cell_edits import positions_um

#: Points of the lattice along each side, of a plane's region and of a stack's.
_PROBES = {2: 12, 3: 7}


def checks_among(decisions: Iterable[Decision]) -> DecisionSet:
    """The decisions that mark a region as checked by eye."""
    return frozenset(one for one in decisions if one.kind == CHECKED_REGION)


def record_check(
    moving: Grid,
    fixed: Grid,
    warp: Transform,
    outline: ArrayLike,
    sections: tuple[float, float] | None,
) -> Decision:
    """The decision that `warp`, from moving µm to fixed µm, is right within an outline.

    `Result.with_checked_region` describes the last two arguments, and the errors.
    """
    try:
        corners = np.asarray_chkfinite(outline, float)
        span = np.sort(np.asarray_chkfinite(() if sections is None else sections, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"A region is given in finite numbers of pixels: {error}.") from error
    if (
        corners.shape[1:] != (2,)
        or len(corners) < 3
        or np.linalg.matrix_rank(corners - corners[0]) < 2
    ):
        raise InputError("A region needs three or more corners as y, x, not all on one line.")
    if span.shape != (2 * (moving.ndim == 3),):
        raise InputError(
            "Give the first and the last of `sections` for a stack, and none for a plane."
        )
    if len(span):
        depths = np.r_[span[0] - 0.5, np.full(len(corners) - 1, span[1] + 0.5)]
        corners = np.column_stack([depths, corners])
    low = np.maximum(corners.min(axis=0), -0.5)
    high = np.minimum(corners.max(axis=0), np.subtract(moving.shape, 0.5))
    if (low >= high).any():
        raise InputError(f"The region lies outside the moving pixels, of shape {moving.shape}.")
    probes = Grid((2,) * moving.ndim, tuple(high - low), tuple(low)).lattice(_PROBES[moving.ndim])
    landed = fixed.to_pixels(warp(moving.to_um(probes)))
    own = [Anchor.at("moving", pixel) for pixel in (*corners, *probes)]
    return Decision(CHECKED_REGION, (*own, *(Anchor.at("fixed", pixel) for pixel in landed)))


def checked_region(check: Decision, moving: Grid, fixed: Grid, warp: Transform) -> CheckedRegion:
    """The region of a record in µm, under the present `warp` from moving µm to fixed µm."""
    corners, probes, landed = map(positions_um, checked_parts(check), (moving, moving, fixed))
    return CheckedRegion(corners, probes, np.linalg.norm(warp(probes) - landed, axis=1))
