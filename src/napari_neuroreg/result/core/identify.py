"""From a registration's warp and the cells of its two sides to `Identities`."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine
from ...methods.cells.odds import MAX_DEPTH_UM, Layout, pair_odds, typical_radius_um
from ...methods.cells.zernike import Likeness
from ...model import Array, Image, Matches, Side, State
from ...model.cells import Cells
from ...model.identities import Identities
from .assessment import SOMA_RADIUS_UM, Quality
from .kinds import JobKind

#: Fixed cells this far beyond the moving ones still tell the density.
_MARGIN_UM = 80.0
#: Likeness is judged on the cell and its rim, which is what tells it from one above or below.
_DISC_RADII = 1.4
#: A match this close to a cell's centre was made from that cell.
_SAME_POINT_UM = 0.01
#: The shape of the scatter in a stack is judged from so many cells with another this near, and
#: is never taken to be thinner than this.
_MIN_SCATTER_PAIRS, _NEAR_RADII, _LEAST_SCATTER_UM = 30, 1.5, 0.5


def identify(
    moving_side: Side, fixed_side: Side, matches: Matches, kind: JobKind, quality: Quality
) -> Identities:
    """Which of the fixed cells each moving one is, under the warp that `quality` judges."""
    moving, fixed = moving_side.cells, fixed_side.cells
    assert moving is not None and fixed is not None
    placed = kind.full_transform(quality.transform)(moving.centres)
    rows, depths = _within_reach(kind, placed, fixed)
    if not len(rows):
        nothing = np.zeros((len(moving), 1))
        return Identities(moving, fixed, placed, nothing.astype(int), nothing)
    near, flat = fixed[rows], kind.flatten(fixed.centres[rows])
    error_um = quality.expected_error_um(moving.centres)
    layout = Layout(
        _placed_by_others(quality, matches, moving),
        np.nan_to_num(error_um, nan=SOMA_RADIUS_UM),
        flat,
        depths,
        typical_radius_um(near),
    )
    if moving.ndim == 3:
        layout = _with_round_scatter(layout)
    candidates = layout.candidates()
    images = moving_side.image, fixed_side.image
    odds = pair_odds(layout, candidates, _traits(quality, images, moving, near, flat, candidates))
    for own, other in _rejected(matches, moving, near):
        odds[own, candidates[own] == other] = 0
    return Identities(moving, fixed, placed, rows[candidates], odds)


def _within_reach(kind: JobKind, placed: Array, fixed: Cells) -> tuple[Array, Array | None]:
    """The rows of the fixed cells that matter, and in a volume their depths from the surface."""
    if not (len(placed) and len(fixed)):
        return np.empty(0, int), None
    gap = KDTree(placed).query(fixed.centres, distance_upper_bound=_MARGIN_UM)[0]
    rows = np.flatnonzero(np.isfinite(gap))
    depths = kind.depths(fixed.centres[rows])
    if depths is None:
        return rows, None
    return rows[np.abs(depths) < MAX_DEPTH_UM], depths[np.abs(depths) < MAX_DEPTH_UM]


def _with_round_scatter(layout: Layout) -> Layout:
    """Squeezed, at the same volume, so that partners scatter alike in every direction.

    A microscope places a cell several times worse along its axis, which may point anywhere.
    """
    distance, rows = KDTree(layout.fixed).query(layout.placed)
    misses = (layout.fixed[rows] - layout.placed)[distance < _NEAR_RADII * layout.radius_um]
    if len(misses) < _MIN_SCATTER_PAIRS:
        return layout
    variance, axes = np.linalg.eigh(misses.T @ misses / len(misses))
    spread = np.sqrt(variance + _LEAST_SCATTER_UM**2)
    squeeze = axes / spread * np.cbrt(spread.prod())
    return replace(layout, placed=layout.placed @ squeeze, fixed=layout.fixed @ squeeze)


def _placed_by_others(quality: Quality, matches: Matches, moving: Cells) -> Array:
    """Where each cell lands in the fixed plane. A match made from a cell may not vouch for it."""
    smoother = quality.smoother
    placed = quality.transform(moving.centres)
    own = _rows_at(smoother.source, moving)
    miss, leverage = smoother.left_out(quality.stiffness)
    automatic = ~matches.manual[matches.kept]
    used = (own >= 0) & automatic & (leverage < 0.99)
    placed[own[used]] -= (miss * leverage[:, None])[used]
    return placed


def _traits(
    quality: Quality,
    images: tuple[Image | None, Image | None],
    moving: Cells,
    fixed: Cells,
    flat: Array,
    candidates: Array,
) -> list[Array]:
    """(n, k) measures of how alike each cell and its candidates are: in size, and in look."""
    source = quality.smoother.source
    linear = Affine.fit(source, quality.transform(source)).linear
    traits = []
    if np.isfinite(moving.radii).any() and np.isfinite(fixed.radii).any():
        own, other = (np.log(cells.radii / np.nanmedian(cells.radii)) for cells in (moving, fixed))
        difference = np.abs(other[candidates] - own[:, None])
        traits.append(-np.nan_to_num(difference, nan=0.2).clip(0, 1))
    first, second = images
    if first is not None and second is not None and moving.ndim == 2:
        radius_um = _DISC_RADII * typical_radius_um(moving)
        likeness = Likeness.between(
            smoothed_for(first, radius_um / 3),
            moving.centres,
            smoothed_for(second, radius_um / 3),
            flat,
            linear,
            radius_um,
        )
        traits.append(likeness(np.arange(len(moving))[:, None], candidates).astype(float))
    return traits


def _rejected(matches: Matches, moving: Cells, fixed: Cells) -> Array:
    """(r, 2): the rows of the pairs of cells whose match a person has rejected."""
    rejected = matches[matches.state == State.REJECTED.value]
    rows = np.column_stack([_rows_at(rejected.moving, moving), _rows_at(rejected.fixed, fixed)])
    return np.asarray(rows[(rows >= 0).all(axis=1)])


def _rows_at(points: Array, cells: Cells) -> Array:
    """The row of the cell that is centred on each point, or -1."""
    distance, rows = KDTree(cells.centres).query(points)
    return np.where(distance < _SAME_POINT_UM, rows, -1)
