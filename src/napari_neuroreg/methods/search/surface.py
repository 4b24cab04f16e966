"""From a placement in a volume to the curved slab that shows what the two-photon microscope saw."""

import numpy as np

from ...geometry.bands import SOMATA
from ...geometry.filters import blur
from ...geometry.slab import Slab
from ...geometry.transforms import Affine, Surface, ThinPlateSpline, Transform, resample
from ...geometry.transforms.smoothing import Smoother
from ...model import Array, FitError, Grid, Image, Matches, Progress
from ..matching.correlation import prune_outliers
from ..matching.windows import correlation_maps, peaks, structured_points
from .placement import Placement
from .volume import axes_across, search_volume

#: (window, reach across, reach in depth, distance between windows) in µm, round by round.
_ROUNDS = ((108, 15, 24, 42), (84, 9, 15, 33), (72, 6, 12, 27))
_LAYER_UM = 3.0
#: Layers are blended by this much, since the two-photon image is no thin section either.
_BLEND_UM = 4.0
_MAX_WINDOWS = 600
#: Windows closer than this share of their width overlap enough to share their errors.
_SHARED = 0.7
#: Windows that score under this share of a good one's score lie where there is no signal.
_WEAK = 0.5
#: From one optical section of sparse-labelled cortex to the 70 µm that layer 5 needs.
_THICKNESSES_UM = (6.0, 12.0, 18.0, 24.0, 30.0, 42.0, 54.0, 72.0)
#: Tissue that is shown around the field, so that matchers and people see its rim.
_MARGIN_UM = 30.0
_MAX_SLAB_PIXELS = 2048**2


def follow_surface(
    moving: Image, volume: Image, guess: Transform, progress: Progress
) -> tuple[Transform, float, float | None]:
    """A closer map into the volume, the best thickness of its slab, and its error in depth."""
    moving_contrast, fixed_contrast = SOMATA.of_plane(moving), search_volume(volume, progress)
    normal, depth_error_um = Placement.over(moving.grid, guess, 0.0).pose.normal, None
    for sizes in progress.each(_ROUNDS):
        try:
            guess, depth_error_um = _followed(
                moving_contrast, fixed_contrast, guess, normal, *sizes
            )
        except FitError:
            break
    return guess, _best_thickness(moving_contrast, fixed_contrast, guess, normal), depth_error_um


def slab_along(
    moving: Image, volume: Image, guess: Transform, thickness_um: float
) -> tuple[Slab, Transform]:
    """Split a map from `moving` into the volume into a slab and a map into that."""
    pose = Placement.over(moving.grid, guess, 0.0).pose
    points = moving.grid.lattice(15)
    placed = guess(points)
    frame = Affine(np.column_stack([pose.normal, axes_across(pose.normal)]), np.zeros(3))
    height, across = np.split(frame.inverse(placed), [1], axis=1)
    surface = Surface(frame, ThinPlateSpline.fit(across, height, stiffness=1e-4))
    low, high = across.min(axis=0) - _MARGIN_UM, across.max(axis=0) + _MARGIN_UM
    pixel_um = max(
        min(volume.spacing),
        0.8 * min(moving.spacing) * pose.scale,
        np.sqrt(np.prod(high - low) / _MAX_SLAB_PIXELS),
    )
    slab = Slab(surface, Grid.spanning(low, high, round(pixel_um, 3)), thickness_um)
    return slab, ThinPlateSpline.fit(points, across, stiffness=1e-4)


def _followed(
    moving: Image,
    fixed: Image,
    guess: Transform,
    normal: Array,
    window_um: float,
    reach_um: float,
    depth_um: float,
    step_um: float,
) -> tuple[Transform, float | None]:
    """A closer guess, from where windows correlate best in 3D, and its held-out error in depth."""
    pixel_um = moving.spacing[0]
    stack = _stack(moving, fixed, guess, normal, depth_um + 2 * _LAYER_UM)
    stack = blur(stack, (_BLEND_UM / _LAYER_UM, 0, 0))[2:-2]
    step = max(step_um / pixel_um, np.sqrt(moving.data.size / _MAX_WINDOWS))
    centres = structured_points(blur(moving.data, 1.0) * stack.any(axis=0), round(step))
    if not len(centres):
        raise FitError("The field lies outside the volume.")
    half, reach = round(window_um / pixel_um / 2), round(reach_um / pixel_um)
    offsets, score = peaks(correlation_maps(moving.data, stack, centres, centres, half, reach))
    found = score > max(_WEAK * np.percentile(score, 85), 0)
    targets = (
        guess(moving.grid.to_um(centres + offsets[:, 1:])) + _LAYER_UM * offsets[:, :1] * normal
    )
    matches = Matches.proposed(moving.grid.to_um(centres), targets)[found]
    matches, closer = prune_outliers(matches, pixel_um, _SHARED * window_um)
    kept = matches[matches.kept]
    depths = Smoother(kept.moving, kept.fixed @ normal[:, None], centres=100)
    missed = depths.held_out(depths.stiffness_across(window_um), _SHARED * window_um)
    return closer, float(np.nanmedian(missed)) if np.isfinite(missed).any() else None


def _best_thickness(moving: Image, fixed: Image, guess: Transform, normal: Array) -> float:
    """The thickness whose projection correlates best with the two-photon image."""
    stack = _stack(moving, fixed, guess, normal, _THICKNESSES_UM[-1] / 2)
    distance = np.abs(np.arange(len(stack)) - len(stack) // 2) * _LAYER_UM
    scores = []
    for thickness_um in _THICKNESSES_UM:
        projected = stack[distance <= thickness_um / 2].sum(axis=0)
        scores.append((projected * moving.data).sum() / max(np.linalg.norm(projected), 1e-9))
    return _THICKNESSES_UM[int(np.argmax(scores))]


def _stack(moving: Image, fixed: Image, guess: Transform, normal: Array, depth_um: float) -> Array:
    """(depth, y, x): the volume's contrast on the moving pixels, at depths around the guess."""
    grid = moving.grid.stacked(depth_um, _LAYER_UM)
    # Every layer of nodes is the same but for its depth.
    return resample(fixed, lambda at: guess(at[0, ..., 1:]) + at[..., :1] * normal, grid, fill=0)
