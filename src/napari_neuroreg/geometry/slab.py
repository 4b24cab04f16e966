"""A volume seen along a surface in it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..model import Array, Grid, Image, Progress
from .transforms import Affine, Surface, resample

_HELD_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Slab:
    """The layer of a volume within half of `thickness_um` of `surface`, on the 2D `grid`."""

    surface: Surface
    grid: Grid
    thickness_um: float
    #: The error of the surface in depth, in µm: (m, m) values from corner to corner of `grid`.
    #: None if the surface was not fitted.
    depth_errors_um: Array | None = None

    @classmethod
    def flat(cls, volume: Grid, depth_um: float, thickness_um: float) -> "Slab":
        """The slab that runs along the volume's sections, at z = `depth_um`."""
        surface = Surface(Affine.identity(3), Affine(np.zeros((1, 2)), np.array([depth_um])))
        return cls(
            surface, Grid(volume.shape[1:], volume.spacing[1:], volume.origin[1:]), thickness_um
        )

    @property
    def depth_error_um(self) -> float | None:
        """The median of `depth_errors_um`."""
        return None if self.depth_errors_um is None else float(np.median(self.depth_errors_um))

    def depth_error_at(self, points: Array) -> Array:
        """The (n,) error of the surface in depth, at (n, 2) µm points of the slab."""
        errors = np.atleast_2d(0.0 if self.depth_errors_um is None else self.depth_errors_um)
        low, high = self.grid.bounds
        at = (points - low) / (high - low) * np.subtract(errors.shape, 1)
        return np.asarray(scipy.ndimage.map_coordinates(errors, at.T, order=1, mode="nearest"))

    def stack(self, volume: Image, reach_um: float, progress: Progress | None = None) -> Image:
        """The volume flattened: (depth, y, x) within `reach_um` of the surface, NaN outside."""
        grid = self.grid.stacked(reach_um, depth_step_um(volume.grid, self.surface))
        data = resample(volume, self.surface, grid, progress=progress)
        return Image(data, grid.spacing, grid.origin, volume.name)

    def load_region(self, volume: Image, reach_um: float) -> Image:
        """The box of a lazy volume that `stack` needs, read once; if that is large, the volume."""
        low, high = self.grid.bounds
        across = Grid.spanning(low, high, float((high - low).max()) / 24).points()
        points = [self.surface.lift(across, depth_um) for depth_um in (-reach_um, reach_um)]
        pixels = volume.grid.to_pixels(points).reshape(-1, 3)
        start = np.clip(pixels.min(axis=0) - 2, 0, np.subtract(volume.grid.shape, 1)).astype(int)
        stop = np.clip(pixels.max(axis=0) + 3, start + 1, volume.grid.shape).astype(int)
        if np.prod(stop - start) * volume.data.dtype.itemsize > _HELD_BYTES:
            return volume
        data = np.asarray(volume.data[tuple(map(slice, start.tolist(), stop.tolist()))])
        return Image(data, volume.spacing, tuple(volume.grid.to_um(start)), volume.name)

    def project(self, volume: Image, progress: Progress | None = None) -> Image:
        """The slab as a plane."""
        return project_stack(
            self.stack(volume, self.thickness_um / 2, progress), 0.0, self.thickness_um
        )


def project_stack(stack: Image, depth_um: float, thickness_um: float) -> Image:
    """The mean of a flattened stack's layers within half of `thickness_um` of `depth_um`."""
    distance = np.abs(stack.origin[0] + stack.spacing[0] * np.arange(len(stack.data)) - depth_um)
    layers = stack.data[distance <= max(thickness_um / 2 + 1e-6, distance.min())]
    return replace(
        stack, data=mean_of_finite(layers), spacing=stack.spacing[1:], origin=stack.origin[1:]
    )


def depth_step_um(volume: Grid, surface: Surface) -> float:
    """The volume's resolution along the surface's normal, but no finer than a microscope's."""
    return max(2.0, float(np.linalg.norm(surface.frame.linear[:, 0] * volume.spacing)))


def mean_of_finite(layers: Array) -> Array:
    count = np.isfinite(layers).sum(axis=0, dtype=np.float32)
    total = np.nansum(layers, axis=0)
    return np.asarray(np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0))
