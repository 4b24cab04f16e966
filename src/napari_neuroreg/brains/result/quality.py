"""How far a registration of two brains can be trusted."""

from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import Affine, Resampler, Transform
from ...model import Array, Grid
from ...result.core.overlay import stretched
from ..brain import UM_PER_MM, Space, Volume
from ..tissue import Tissue, indices_on, nearest_values

#: Along each axis, the warp is followed exactly at so many places, and by cubics between them.
NODES = 64
_PICTURE_PX, _GAP_PX = 400, 6


@dataclass(frozen=True)
class BrainQuality:
    #: The size of the voxels that were compared.
    voxel_um: float
    #: The share of the moving brain's voxels at which the warp turns the tissue over.
    folded_fraction: float
    #: The share of the moving brain that lands on the fixed volume's voxels.
    coverage: float
    #: The median distance between where the volume's field and the sphere's take vertices that
    #: had not tied the two together. None where no such vertices were set aside.
    error_um: float | None = None
    #: The median distance of the carried surface from the fixed one. It cannot show a slip.
    surface_distance_um: float | None = None

    @property
    def doubts(self) -> tuple[str, ...]:
        """What a user must know before relying on this warp, a sentence each."""
        found = []
        worst_um = max(self.error_um or 0, self.surface_distance_um or 0)
        if worst_um > self.voxel_um:
            found.append(
                f"The volumes and the surfaces disagree by {worst_um / UM_PER_MM:.2g} mm, which is "
                "more than a voxel. Check that each surface fits its volume, and that both are of "
                "one kind, such as white."
            )
        if self.folded_fraction > 0:
            found.append(f"The warp folds over in {self.folded_fraction:.3%} of the brain.")
        if self.coverage < 0.95:
            found.append(
                f"Only {self.coverage:.0%} of the moving brain lies in the fixed volume; elsewhere "
                "the warp is extrapolated."
            )
        return tuple(found)

    @property
    def trusted_fraction(self) -> float:
        """The share of the moving brain that lands in the fixed volume without folding."""
        return max(self.coverage - self.folded_fraction, 0.0)

    @property
    def grade(self) -> str:
        """One word for the whole result: "good", "partial" or "doubtful"."""
        if max(self.error_um or 0, self.surface_distance_um or 0) > self.voxel_um:
            return "doubtful"
        return "partial" if self.doubts or self.error_um is None else "good"

    @property
    def verdict(self) -> str:
        """One plain sentence: the worst doubt, or else the good news."""
        if self.doubts:
            return self.doubts[0]
        if self.error_um is None:
            return "The warp does not fold. Its error is not known, so look at the overlay."
        return (
            f"At held-out vertices the volume and the sphere agree to "
            f"{self.error_um / UM_PER_MM:.2g} mm, and the warp does not fold."
        )


def folds_and_coverage(world: Transform, moving: Tissue, grid: Grid, fixed: Space) -> Array:
    """See `BrainQuality`. Both are taken at each voxel of the working `grid` that holds tissue."""
    inside = nearest_values(moving.mask, indices_on(moving.space, grid, Affine.identity(3)))
    # In µm, `Resampler` spaces its nodes as it does for every other warp.
    in_um = grid.scaled(UM_PER_MM)
    follow = Resampler(grid, lambda points: world(points / UM_PER_MM), in_um, NODES)
    landed = follow.pixels((slice(None),) * 3)
    slopes = np.stack([np.gradient(landed, axis=axis)[:, inside].T for axis in (1, 2, 3)], axis=1)
    covered = fixed.contains(grid.to_um(landed[:, inside].T))
    return np.array([np.mean(np.linalg.det(slopes) <= 0), covered.mean()])


def brain_picture(moving: Volume, fixed: Volume, world: Transform) -> Array:
    """Sagittal, coronal and axial cuts of the moving brain in green, and the fixed in magenta."""
    low, high = _picture_bounds(moving)
    whole = Grid.spanning(low, high, float((high - low).max() / _PICTURE_PX))
    # The midline would show little but the gap between the hemispheres.
    cut = low + (high - low) * (0.35, 0.5, 0.55)
    views = []
    for axis in range(3):
        shape, origin = list(whole.shape), list(whole.origin)
        shape[axis], origin[axis] = 1, cut[axis]
        grid = Grid(tuple(shape), whole.spacing, tuple(origin))
        green, magenta = (
            stretched(np.rot90(_cut(volume, warp, grid).squeeze(axis)))
            for volume, warp in ((moving, Affine.identity(3)), (fixed, world))
        )
        view = np.stack([magenta, green, magenta], axis=-1)
        views.append(np.pad(view, ((0, max(whole.shape) - len(view)), (0, _GAP_PX), (0, 0))))
    return np.asarray(np.rint(255 * np.hstack(views)[:, :-_GAP_PX]), np.uint8)


def picture_pixel_mm(moving: Volume) -> float:
    """Return the size of a pixel of `brain_picture`."""
    return float(np.ptp(_picture_bounds(moving), axis=0).max() / _PICTURE_PX)


def _picture_bounds(moving: Volume) -> Array:
    tissue = Tissue.of(moving)
    return tissue.grid(tissue.voxel_for(2**18)).bounds


def _cut(volume: Volume, warp: Transform, grid: Grid) -> Array:
    own = volume.space.grid

    def into(points: Array) -> Array:
        return own.to_um(volume.space.to_indices(warp(points / UM_PER_MM)))

    return Resampler(own, into, grid.scaled(UM_PER_MM), NODES)(volume.data)
