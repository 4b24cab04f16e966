"""Matches between two lists of cells that the search has placed roughly."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...geometry.points import neighbour_distance
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...inputs.cell_drawing import draw_blobs, draw_outlines
from ...model import Array, FitError, Matches, Pose, Progress, Settings, Side
from ...model.identities import pair_probabilities
from ..matching.gccm import verify
from ..search.volume import axes_across
from .icp import Alignment, aligned, capture, icp, require_enough
from .odds import Layout, pair_odds, typical_radius_um
from .zernike import Likeness

#: A plane cuts cells some 4 µm off their centres, while it places them to about 1.3 µm across.
_DEPTH_WEIGHT = 0.33
#: Fixed cells farther than this from every roughly placed moving one are out of reach.
_REACH_UM = 60.0
#: A cell's disc reaches to this many of its neighbours, but is of use only up to this size.
_NEIGHBOURS_SEEN = 4
_MAX_DISC_UM = 45.0
#: The warp's error at a cell grows with its distance from the third nearest pair, at this rate.
_ANCHORING_PAIRS, _ERROR_PER_UM = 3, 0.05
_COMPLETING_ROUNDS = 6


def match_cells(
    moving: Side, fixed: Side, guess: Transform, settings: Settings, progress: Progress
) -> Matches:
    """Verified matches from centre to centre; none where too few cells pair up.

    `guess` leads into the fixed plane or volume, and may be a cell or two off.
    """
    try:
        matches, _ = _paired(moving, fixed, guess, progress)
    except FitError:
        return Matches.proposed(np.empty((0, 2)), np.empty((0, fixed.grid.ndim)))
    return verify(matches, settings, progress)


def followed(moving: Side, fixed: Side, guess: Transform, progress: Progress) -> Transform:
    """The map that the cells' pairs give; `guess` itself where too few pair up."""
    assert moving.cells is not None
    try:
        return _through(moving.cells.centres, _paired(moving, fixed, guess, progress)[1])
    except FitError:
        return guess


def _through(points: Array, placed: Array) -> Transform:
    return ThinPlateSpline.fit(points, placed, stiffness=1e-3)


def _paired(
    moving_side: Side, fixed_side: Side, guess: Transform, progress: Progress
) -> tuple[Matches, Array]:
    """The pairs that ICP settles on, and where it places every moving cell. Raises `FitError`."""
    moving, fixed = moving_side.cells, fixed_side.cells
    assert moving is not None and fixed is not None
    require_enough(min(len(moving), len(fixed)))
    placed = guess(moving.centres)
    linear = Affine.fit(moving.centres, placed).linear
    fixed = fixed[KDTree(placed).query(fixed.centres, distance_upper_bound=_REACH_UM)[0] < np.inf]
    require_enough(len(fixed))
    likeness = cell_likeness(moving_side, replace(fixed_side, cells=fixed), linear)
    frame = _frame(linear)
    targets = frame(fixed.centres)
    closer = capture(moving.centres, targets, frame(placed), likeness, progress)
    found = icp(moving.centres, targets, closer, likeness, progress)
    for _ in range(_COMPLETING_ROUNDS):
        progress.check()
        last, (found, chances) = (
            found,
            _probable(moving.centres, targets, found, typical_radius_um(fixed)),
        )
        if found.resembles(last):
            break
    ends = moving.centres[found.moving_rows], fixed.centres[found.fixed_rows]
    return Matches.proposed(*ends, chances), frame.inverse(found.placed)


def _probable(
    moving: Array, fixed: Array, found: Alignment, radius_um: float
) -> tuple[Alignment, Array]:
    """The pairs that are more likely than not, and their probabilities. Raises `FitError`.

    Trimming drops the pairs where the warp bends most, which are those that it needs. Here a cell
    far from every pair may miss by more, so the fit reaches out to the rim of the field.
    """
    placed = found.placed
    gap = KDTree(placed[found.moving_rows]).query(placed, [_ANCHORING_PAIRS])[0][:, 0]
    depths = None
    if fixed.shape[1] == 3:
        above = KDTree(placed[:, 1:]).query(fixed[:, 1:])[1]
        depths = (fixed[:, 0] - placed[above, 0]) / _DEPTH_WEIGHT
    layout = Layout(placed[:, -2:], _ERROR_PER_UM * gap, fixed[:, -2:], depths, radius_um)
    candidates = layout.candidates()
    chances = pair_probabilities(candidates, pair_odds(layout, candidates, []))
    pairs = np.nonzero(chances > 0.5)
    return aligned(moving, fixed, pairs[0], candidates[pairs], chances[pairs]), chances[pairs]


def cell_likeness(moving: Side, fixed: Side, linear: Array) -> Likeness:
    """How alike cells and their surroundings look, through the (d, 2) `linear` map.

    They are compared by the images; without those by their outlines, and without those by where
    their neighbours lie.
    """
    moving_cells, fixed_cells = moving.cells, fixed.cells
    assert moving_cells is not None and fixed_cells is not None
    radius_um = min(neighbour_distance(moving_cells.centres, _NEIGHBOURS_SEEN), _MAX_DISC_UM)
    drawn = moving.cells_only or fixed.cells_only
    if fixed_cells.ndim == 2 and not drawn:
        pictures = [smoothed_for(side.searched, radius_um / 3) for side in (moving, fixed)]
    elif fixed_cells.ndim == 2 and len(moving_cells.outlines) and len(fixed_cells.outlines):
        pictures = [
            smoothed_for(
                side.searched if side.cells_only else draw_outlines(cells, side.name), radius_um / 5
            )
            for side, cells in ((moving, moving_cells), (fixed, fixed_cells))
        ]
    else:
        pictures = [draw_blobs(cells.centres, "cells") for cells in (moving_cells, fixed_cells)]
    return Likeness.between(
        pictures[0], moving_cells.centres, pictures[1], fixed_cells.centres, linear, radius_um
    )


def _frame(linear: Array) -> Affine:
    """Fixed µm to the coordinates that distances are judged in: (weighted depth,) y, x."""
    if len(linear) == 2:
        return Affine.identity(2)
    normal = Pose(linear, np.zeros(3), 0.0).normal
    return Affine(np.vstack([_DEPTH_WEIGHT * normal, axes_across(normal).T]), np.zeros(3))
