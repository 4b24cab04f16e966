"""From a registration's warp and the cells of its two sides to `Identities`."""

from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.special import expit

from ...geometry.points import rows_at
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, sample
from ...methods.cells.odds import MAX_DEPTH_UM, Layout, pair_odds, typical_radius_um
from ...methods.cells.zernike import Likeness
from ...model import Array, Image, Matches, Side, State
from ...model.cells import Cells
from ...model.identities import Identities
from .assessment import Quality
from .kinds import JobKind

#: Fixed cells this far beyond the moving ones still tell the density.
_MARGIN_UM = 80.0
#: Likeness is judged on the cell and its rim, which is what tells it from one above or below.
_DISC_RADII = 1.4
#: Trust fades over this share of the limit.
_SOFTNESS = 0.08
_CLEAR_ODDS = 10.0
#: The shape of the scatter in a stack is judged from so many cells with another this near, and
#: is never taken to be thinner than this.
_MIN_SCATTER_PAIRS, _NEAR_RADII, _LEAST_SCATTER_UM = 30, 1.5, 0.5


def identify(
    moving_side: Side,
    fixed_side: Side,
    matches: Matches,
    kind: JobKind,
    quality: Quality,
    by_others: Array,
) -> Identities:
    """Which of the fixed cells each moving one is, under the warp that `quality` judges.

    `by_others` is where each lands in the fixed side's matched image, without its own match.
    """
    moving, fixed = moving_side.cells, fixed_side.cells
    assert moving is not None and fixed is not None
    placed = kind.full_transform(quality.transform)(moving.centres)
    rows, depths = _within_reach(kind, placed, fixed)
    if not len(rows):
        nothing = np.zeros((len(moving), 1))
        return Identities(moving, fixed, placed, nothing.astype(int), nothing, trust=0.0)
    near, flat = fixed[rows], kind.flatten(fixed.centres[rows])
    limit_um = quality.trust_limit_um
    # Under a wider error, any cell nearby would pass for a partner.
    warp_um = np.fmin(quality.trust.error_um(moving.centres), limit_um)
    radius_um = typical_radius_um(near)
    if not np.isfinite(near.radii).any():
        radius_um = max(radius_um, typical_radius_um(moving) * quality.trust.scale)
    layout = Layout(by_others, warp_um, flat, depths, radius_um)
    if moving.ndim == 3:
        layout = _with_round_scatter(layout)
    candidates = layout.candidates()
    images = moving_side.image, fixed_side.image
    odds = pair_odds(layout, candidates, _traits(quality, images, moving, near, flat, candidates))
    for moving_row, fixed_row in _rejected(matches, moving, near):
        odds[moving_row, candidates[moving_row] == fixed_row] = 0
    error_um = np.nan_to_num(quality.expected_error_um(moving.centres), nan=np.inf)
    trust = expit((1 - error_um / limit_um) / _SOFTNESS)
    # A partner that lies just within the rim is as sure as any; only its absence is in doubt.
    trust *= _imaged(fixed_side, by_others, flat, radius_um) | (odds.max(axis=1) > _CLEAR_ODDS)
    return Identities(moving, fixed, placed, rows[candidates], odds, trust=trust)


def _imaged(fixed: Side, points: Array, cells: Array, radius_um: float) -> Array:
    """Whether a cell at each of the points of the matched image would have been seen whole."""
    steps = radius_um * np.vstack([np.eye(points.shape[1]), -np.eye(points.shape[1])])
    around = points[:, None] + steps
    if fixed.image is not None and not fixed.cells_only:
        return np.asarray(np.isfinite(sample(fixed.image, around)).all(axis=1))
    try:
        faces = ConvexHull(cells).equations
    except QhullError:
        return np.zeros(len(points), bool)
    return np.asarray((points @ faces[:, :-1].T + faces[:, -1] < 0).all(axis=1))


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
    linear = Affine.fit(source, quality.smoother.target).linear
    traits = []
    if np.isfinite(moving.radii).any() and np.isfinite(fixed.radii).any():
        moving_size, fixed_size = (
            np.log(cells.radii / np.nanmedian(cells.radii)) for cells in (moving, fixed)
        )
        difference = np.abs(fixed_size[candidates] - moving_size[:, None])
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
    rows = np.column_stack(
        [rows_at(rejected.moving, moving.centres), rows_at(rejected.fixed, fixed.centres)]
    )
    return np.asarray(rows[(rows >= 0).all(axis=1)])
