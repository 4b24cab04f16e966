"""A whole brain: its volume, its cortical surface and that surface's sphere.

As in every tool for MRI, positions here are world coordinates: mm to the right, front and top.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..model.image import Array, Grid, Image
from ..model.settings import ROLES

UM_PER_MM = 1000.0
#: What may go with each volume. `register` takes them as `moving_surface`, `fixed_surface` etc.
PARTS = ("surface", "sphere", "curvature", "depth", "labels")
ANATOMY = tuple(f"{role}_{part}" for part in PARTS for role in ROLES)


@dataclass(frozen=True, eq=False)
class Space:
    """Where the voxels of a volume lie."""

    shape: tuple[int, ...]
    #: (4, 4): from array indices to world mm.
    affine: Array
    #: The unit of the file's header, in which volumes on these voxels are written again.
    unit_mm: float = 1.0

    @property
    def voxel_mm(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def grid(self) -> Grid:
        """The voxels as the rest of the package sees them: µm along the array's axes."""
        return Grid(self.shape, tuple((self.voxel_mm * UM_PER_MM).tolist()), (0.0, 0.0, 0.0))

    @property
    def corners(self) -> Array:
        """(8, 3): the centres of the outermost voxels."""
        return self.to_world(np.array(list(np.ndindex(2, 2, 2))) * np.subtract(self.shape, 1))

    def to_world(self, indices: ArrayLike) -> Array:
        return np.asarray(np.asarray(indices, float) @ self.affine[:3, :3].T + self.affine[:3, 3])

    def to_indices(self, points: ArrayLike) -> Array:
        shifted = np.asarray(points, float) - self.affine[:3, 3]
        return np.asarray(shifted @ np.linalg.inv(self.affine[:3, :3]).T)

    def contains(self, points: ArrayLike) -> Array:
        """Which of the (..., 3) world points fall on a voxel."""
        return self.grid.contains(self.grid.to_um(self.to_indices(points)))


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels in memory. Only a volume that is to be warped may have frames, as a fourth axis."""

    data: Array
    space: Space
    name: str = "the volume"
    path: Path | None = None

    @property
    def image(self) -> Image:
        return Image(self.data, self.space.grid.spacing, name=self.name)


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Array  #: (n, 3) in world mm
    faces: Array  #: (m, 3) rows of `vertices`
    name: str = "the mesh"


@dataclass(frozen=True, eq=False)
class VertexValues:
    """A value for each vertex of a mesh, or several. With a `table` they are labels."""

    values: Array  #: (n,) or (n, k)
    name: str = "the values"
    #: Each label's name and colour (red, green, blue and opacity, from 0 to 1).
    table: dict[int, tuple[str, tuple[float, ...]]] | None = None


@dataclass(frozen=True, eq=False)
class Cortex:
    """One hemisphere's surface, with a place on the unit sphere for each vertex."""

    mesh: Mesh
    sphere: Array  #: (n, 3) unit vectors
    #: (n,) each, positive in a sulcus. None where no file gives them.
    curvature: Array | None = None
    depth: Array | None = None
    labels: VertexValues | None = None


@dataclass(frozen=True, eq=False)
class Brain:
    volume: Volume
    cortex: Cortex | None = None
    #: Whole numbers, with 0 for no label; on any voxels.
    labels: Volume | None = None
