"""The result of registering two brains."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...geometry.transforms import Affine, Chain, Resampler, Transform
from ...geometry.transforms.resampling import as_type
from ...model import ROLES, InputError, Matches, Progress, Role, Side
from ...model.progress import ProgressLike
from ...model.settings import roles
from ...result.core.kinds import JobKind
from ...result.core.result import Result
from ..brain import Cortex, Mesh, Space, VertexValues, Volume
from ..inputs import require_one_each
from ..meshes import Places
from .quality import NODES, BrainQuality


class BrainToBrain(JobKind):
    """Both sides are whole brains."""

    warp_ndim = 3
    has_cells = False
    trains_matcher = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BrainResult(Result):
    """As for any registration, `transform` is in µm along the arrays' axes; `world` is in mm.

    The warp is not made from `matches`, which only show where the sphere takes some vertices.
    """

    #: From the moving volume's world coordinates to the fixed one's.
    world: Transform
    spaces: Mapping[Role, Space]
    figures: BrainQuality
    #: Empty without surfaces. The moving sphere is the registered one: the two share directions.
    cortices: Mapping[Role, Cortex] = field(default_factory=dict)

    @cached_property
    def kind(self) -> BrainToBrain:
        """The job of two whole brains."""
        return BrainToBrain()

    @property
    def fitted(self) -> bool:
        return True

    @cached_property
    def planar(self) -> Transform:
        """Moving µm to fixed µm, along the arrays' axes; the same as `transform`."""
        moving, fixed = (to_world(self.spaces[role]) for role in ROLES)
        return Chain((moving, self.world, fixed.inverse))

    @property
    def quality(self) -> BrainQuality:  # type: ignore[override]
        return self.figures

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.notes + self.quality.doubts

    def with_matches(self, matches: Matches) -> Self:
        """Refused, since the warp between two brains does not come from matches.

        Parameters
        ----------
        matches : Matches
            Not used.

        Raises
        ------
        InputError
            Always.
        """
        raise InputError(
            "The warp between two brains is fitted to their volumes and surfaces, so it has no "
            "matches to edit. Register again with other surfaces or labels."
        )

    def volume(self, role: Role) -> Volume:
        """A volume that was registered, with its world coordinates in mm.

        Parameters
        ----------
        role : {"moving", "fixed"}
            Whose.

        Raises
        ------
        InputError
            If the result folder's copy of it is gone.
        """
        side: Side = getattr(self, role)
        return Volume(side.matched.data, self.spaces[role], side.name, side.path)

    def mesh(self, role: Role) -> Mesh | None:
        """The surface that was registered, in its own volume's world mm; None without surfaces.

        Parameters
        ----------
        role : {"moving", "fixed"}
            Whose.
        """
        return self.cortices[role].mesh if self.cortices else None

    def carry_mesh(self, mesh: Mesh, inverse: bool = False) -> Mesh:
        """Any mesh of the moving brain, in the fixed one's world coordinates.

        Parameters
        ----------
        mesh : Mesh
            In its volume's world mm.
        inverse : bool
            Go from the fixed brain to the moving one.
        """
        return replace(
            mesh, vertices=(self.world.inverse if inverse else self.world)(mesh.vertices)
        )

    def carry_values(
        self, held: VertexValues, inverse: bool = False, labels: bool = False
    ) -> VertexValues:
        """Values on the moving surface's vertices, on the fixed one's, by way of the sphere.

        Parameters
        ----------
        held : VertexValues
            A value for each vertex of the registered surface.
        inverse : bool
            Go from the fixed brain to the moving one.
        labels : bool
            Keep values exact. Whole numbers are never blended.

        Raises
        ------
        InputError
            If the result has no surfaces, or the values are for another surface.
        """
        if not self.cortices:
            raise InputError(
                f"{held.name} holds values for vertices, but this result has no surfaces to carry "
                "them between. Register with the surfaces and spheres of both sides."
            )
        source, target = (self.cortices[role] for role in roles(inverse))
        hint = "Give values for the surface that was registered."
        if len(held.values) == len(target.sphere):
            hint = f"They would suit {target.mesh.name}; {'drop' if inverse else 'add'} --inverse."
        require_one_each(held, source.mesh, hint)
        places = Places(source.sphere, source.mesh.faces, target.sphere)
        exact = labels or held.table is not None or held.values.dtype.kind != "f"
        return replace(held, values=(places.pick if exact else places.blend)(held.values))

    def warped_volume(
        self,
        inverse: bool = False,
        progress: ProgressLike = None,
        volume: Volume | None = None,
        labels: bool = False,
    ) -> Volume:
        """The moving volume on the fixed voxels, or the other way round.

        Parameters
        ----------
        inverse : bool
            Go from the fixed brain to the moving one.
        progress : Progress or function, optional
            Hears how much is done.
        volume : Volume, optional
            Another volume, on any voxels, with its side's world coordinates in mm.
        labels : bool
            Keep values exact, and do not blend them.

        Raises
        ------
        InputError
            If no volume is given, and the result folder's copy is gone.
        """
        source, target = roles(inverse)
        volume, space, progress = (
            volume or self.volume(source),
            self.spaces[target],
            Progress.of(progress),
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


def to_world(space: Space) -> Affine:
    """From µm along the array's axes to world mm."""
    return Affine(space.affine[:3, :3] / space.grid.spacing, space.affine[:3, 3])
