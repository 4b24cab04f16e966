"""From a placement in a volume to the curved slab that shows what the two-photon microscope saw."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...geometry.bands import DETAIL, SOMATA
from ...geometry.slab import Slab
from ...geometry.transforms import Affine, Surface, ThinPlateSpline, Transform, resample
from ...model import Array, Grid, Image, Progress
from ..evidence.observations import ObservationFactory
from ..evidence.tiles import detail_tiles
from .placement import Placement
from .volume import axes_across, binned

#: From one optical section of sparse-labelled cortex to the 70 µm that layer 5 needs.
_THICKNESSES_UM = (6.0, 12.0, 18.0, 24.0, 30.0, 42.0, 54.0, 72.0)
_LAYER_UM = 3.0
#: Tissue that is shown around the field, so that matchers and people see its rim.
_MARGIN_UM = 30.0
#: A guess may be corrected by this much before the volume has to be read again.
_SLACK_UM = 10.0
_MAX_SLAB_PIXELS = 2048**2
#: The surface and its error in depth are worked out at so many points along each side.
_NODES = 24


def best_thickness(moving: Image, contrast: Image, guess: Transform) -> float:
    """The µm of a volume's `contrast` whose projection correlates best with the moving plane."""
    plane, normal = SOMATA.of_plane(moving), Placement.over(moving.grid, guess, 0.0).pose.normal
    grid = plane.grid.stacked(_THICKNESSES_UM[-1] / 2, _LAYER_UM)
    # Every layer of nodes is the same but for its depth.
    stack = resample(
        contrast, lambda at: guess(at[0, ..., 1:]) + at[..., :1] * normal, grid, fill=0
    )
    distance = np.abs(np.arange(len(stack)) - len(stack) // 2) * _LAYER_UM
    scores = []
    for thickness_um in _THICKNESSES_UM:
        projected = stack[distance <= thickness_um / 2].sum(axis=0)
        scores.append((projected * plane.data).sum() / max(np.linalg.norm(projected), 1e-9))
    return _THICKNESSES_UM[int(np.argmax(scores))]


def in_detail(
    moving: Image, volume: Image, thickness_um: float | None, progress: Progress
) -> ObservationFactory:
    """The tiles of a plane in a volume's own voxels, of which only those near a guess are read.

    `thickness_um` is that of the focus in µm of the plane, if it is known.
    """
    #: The (2, 3) µm bounds that were last read, and their voxels.
    held: list[tuple[Array, Image]] = []

    def voxels_near(guess: Transform) -> Image:
        reached = guess(moving.grid.lattice())
        scale = Placement.over(moving.grid, guess, 0.0).pose.scale
        bounds, outwards = np.array([reached.min(axis=0), reached.max(axis=0)]), [[-1], [1]]
        bounds += np.multiply(outwards, scale * max(_MARGIN_UM, 1.7 * (thickness_um or 0)))
        if not held or ((bounds - held[0][0]) * outwards > 0).any():
            bounds += np.multiply(outwards, _SLACK_UM)
            near = binned(volume.within(bounds), DETAIL.pixel_um * scale, progress.quiet())
            held[:] = [(bounds, near)]
        return held[0][1]

    return detail_tiles(moving, voxels_near, thickness_um)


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


def with_depth_errors(slab: Slab, planar: Transform, errors_at: Callable[[Array], Array]) -> Slab:
    """The slab with its errors in depth, from a function of (n, 2) moving points."""
    errors_um = errors_at(planar.inverse(slab.grid.lattice(_NODES)))
    return replace(slab, depth_errors_um=errors_um.reshape(_NODES, _NODES).round(2))
