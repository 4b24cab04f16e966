"""The result of registering two brains."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model import Array, InputError, Matches, Progress, Role, Side
from ..model.brain import Cortex, Mesh, Space, VertexValues, Volume
from ..quality.sections import matched
from ..registration import Registration
from ..transforms import Affine, Chain, Resampler, Transform
from ..transforms.resampling import as_type
from .geometry import Places
from .inputs import require_one_each
from .quality import NODES, BrainQuality


@dataclass(frozen=True, eq=False, kw_only=True)
class BrainRegistration(Registration):
    """As for any registration, `transform` is in µm along the arrays' axes; `world` is in mm.

    The warp is not made from `matches`, which only show where the sphere takes some vertices.
    """

    #: From the moving volume's world coordinates to the fixed one's.
    world: Transform
    spaces: Mapping[Role, Space]
    figures: BrainQuality
    #: Empty without surfaces. The moving sphere is the registered one: the two share directions.
    cortices: Mapping[Role, Cortex] = field(default_factory=dict)

    @property
    def is_brain(self) -> bool:
        return True

    @property
    def fitted(self) -> bool:
        return True

    @cached_property
    def planar(self) -> Transform:
        own, other = (to_world(self.spaces[role]) for role in roles())
        return Chain((own, self.world, other.inverse))

    @cached_property
    def quality(self) -> BrainQuality:  # type: ignore[override]
        return self.figures

    def with_matches(self, matches: Matches) -> Registration:
        raise InputError(
            "The warp between two brains is fitted to their volumes and surfaces, so it has no "
            "matches to edit. Register again with other surfaces or labels."
        )

    def volume(self, role: Role) -> Volume:
        """Raises `InputError` where the result folder's copy of it is gone."""
        side: Side = getattr(self, role)
        return Volume(matched(side).data, self.spaces[role], side.name, side.path)

    def mesh(self, role: Role) -> Mesh | None:
        """The surface that was registered, in its own volume's world coordinates."""
        return self.cortices[role].mesh if self.cortices else None

    def carry_mesh(self, mesh: Mesh, inverse: bool = False) -> Mesh:
        """Any mesh in the moving volume's world coordinates, in the fixed one's; or back."""
        return replace(
            mesh, vertices=(self.world.inverse if inverse else self.world)(mesh.vertices)
        )

    def carry_values(
        self, held: VertexValues, inverse: bool = False, labels: bool = False
    ) -> VertexValues:
        """Values on the moving surface's vertices, on the fixed one's, by way of the sphere."""
        if not self.cortices:
            raise InputError(
                f"{held.name} holds values for vertices, but this result has no surfaces to carry "
                "them between. Register with the surfaces and spheres of both sides."
            )
        own, other = (self.cortices[role] for role in roles(inverse))
        way_out = "Give values for the surface that was registered."
        if len(held.values) == len(other.sphere):
            way_out = (
                f"They would suit {other.mesh.name}; {'drop' if inverse else 'add'} --inverse."
            )
        require_one_each(held, own.mesh, way_out)
        places = Places(own.sphere, own.mesh.faces, other.sphere)
        exact = labels or held.table is not None or held.values.dtype.kind != "f"
        return replace(held, values=(places.pick if exact else places.blend)(held.values))

    def warped_volume(
        self,
        inverse: bool = False,
        progress: Progress | None = None,
        volume: Volume | None = None,
        labels: bool = False,
    ) -> Volume:
        """The moving volume on the fixed voxels, or the other way round.

        Another `volume` may lie on any voxels, so long as it has its side's world coordinates.
        """
        own, other = roles(inverse)
        volume, space, progress = (
            volume or self.volume(own),
            self.spaces[other],
            progress or Progress(),
        )
        back = self.world if inverse else self.world.inverse
        into = Chain((to_world(space), back, to_world(volume.space).inverse))
        resample = Resampler(volume.space.grid, into, space.grid, NODES)
        frames = volume.data.reshape(*volume.space.shape, -1)
        warped = np.empty((*space.shape, frames.shape[3]), frames.dtype)
        for frame in progress.each(range(frames.shape[3])):
            values = resample(frames[..., frame], 0 if labels else 1, 0, progress)
            warped[..., frame] = values if labels else as_type(values, frames.dtype)
        return Volume(warped.reshape(*space.shape, *volume.data.shape[3:]), space, volume.name)

    def warp(
        self,
        image: Any = None,
        inverse: bool = False,
        labels: bool = False,
        reach_um: float | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """A volume on the other side's voxels, a mesh's carried vertices, or carried vertex values.

        `image` is a file of any of those, a nibabel image, an array on its side's voxels, a pair of
        vertices and faces, or an (n,) array. It defaults to the volume that was registered.
        """
        from .carrying import carry

        moved = carry(self, image, inverse, labels, reach_um, progress or Progress())
        if isinstance(moved, Volume):
            return moved.data
        return moved.vertices if isinstance(moved, Mesh) else moved.values


def roles(inverse: bool = False) -> tuple[Role, Role]:
    """The side that something comes from, and the one that it goes to."""
    return ("fixed", "moving") if inverse else ("moving", "fixed")


def to_world(space: Space) -> Affine:
    """From µm along the array's axes to world mm."""
    return Affine(space.affine[:3, :3] / space.grid.spacing, space.affine[:3, 3])
