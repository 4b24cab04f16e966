"""An arbor through a registration, in either direction.

Beside a moving plane, z is the signed distance from that plane, so a tree keeps its 3D shape.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.transforms import Surface, Transform
from ..geometry.transforms.base import NumericalInverse
from ..model import Array, InputError, Progress
from ..result.apply.sections import refuse_series
from ..result.core.assessment import SUPPORT_UM
from ..result.core.kinds import PlaneInVolume
from ..result.core.provenance import allow_writing
from ..result.core.result import Result
from .arbor import Arbor
from .swc import SUFFIXES, is_swc, read_swc, write_swc


def map_arbor(
    registration: Result,
    arbor: Arbor,
    inverse: bool = False,
    progress: Progress | None = None,
    name: str = "the arbor",
) -> Arbor:
    """From the moving side's µm to the fixed side's, or with `inverse` back.

    Radii follow the tissue's overall change of size. So does the distance from a plane that lies
    in a volume; between two planes nothing is known of depth, and z stays as it is.
    """
    planar, scale = registration.planar, _scale(registration)
    warp, points = planar.inverse if inverse else planar, arbor.points
    match registration.kind:
        case PlaneInVolume(slab) if inverse:
            local = _AlongNormals(slab.surface).inverse(points)
            mapped = np.column_stack([local[:, 0] / scale, warp(local[:, 1:])])
        case PlaneInVolume(slab):
            local = np.column_stack([points[:, 0] * scale, warp(points[:, 1:])])
            mapped = _AlongNormals(slab.surface)(local)
        case kind:
            kept = 3 - kind.warp_ndim
            mapped = np.column_stack([points[:, :kept], warp(points[:, kept:])])
    if progress is not None:
        _warn_of_extrapolation(registration, mapped if inverse else points, name, progress)
    return replace(arbor, points=mapped, radii=arbor.radii * (1 / scale if inverse else scale))


def map_swc_file(
    registration: Result,
    path: Path,
    out: Path,
    inverse: bool = False,
    progress: Progress | None = None,
    *,
    overwrite: bool = False,
) -> int:
    """Map a tracing, keeping its nodes' ids, types and parents. Gives the number of nodes."""
    allow_writing(registration, out, reads=path)
    refuse_series(registration.fixed, "A tracing", "Map its nodes as a table of points.")
    if not is_swc(out):
        raise InputError(f"{path.name} is a tracing, so --out must end in {SUFFIXES[0]}.")
    arbor = map_arbor(registration, read_swc(path), inverse, progress, path.name)
    comments = frame_comments(registration, inverse, f"Mapped from {path.name}.")
    write_swc(out, arbor, comments, overwrite=overwrite)
    return len(arbor)


def frame_comments(registration: Result, in_vivo: bool, *first: str) -> list[str]:
    """Lines for an SWC header that say whose coordinates the file is in."""
    side = registration.moving if in_vivo else registration.fixed
    lines = [*first, f"In the coordinates of {side.name}."]
    if in_vivo and isinstance(registration.kind, PlaneInVolume):
        lines.append("z is the signed distance from the imaged plane.")
    return lines


@dataclass(frozen=True, eq=False)
class _AlongNormals(Transform):
    """(distance from a surface, y, x on it) to the volume.

    Close to the surface it follows the local normal, so the way back gives the nearest point, as
    for any other point. Farther out the normals would cross and tear a tree, so it goes straight.
    """

    surface: Surface

    @property
    def dims(self) -> tuple[int, int]:
        return 3, 3

    @property
    def inverse(self) -> Transform:
        return NumericalInverse(self, self._roughly_back)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "along normals", "surface": self.surface.to_dict()}

    def _apply(self, points: Array) -> Array:
        distance, across = points[:, :1], points[:, 1:]
        slopes = self.surface.height.jacobian(across)[:, 0]
        normal = np.column_stack([np.ones(len(points)), -slopes])
        near = distance.clip(-SUPPORT_UM, SUPPORT_UM)
        step = near * normal / np.linalg.norm(normal, axis=1, keepdims=True)
        straight = self.surface.lift(across, (distance - near)[:, 0])
        return np.asarray(straight + step @ self.surface.frame.linear.T)

    def _roughly_back(self, points: Array) -> Array:
        local = self.surface.frame.inverse(points)
        local[:, :1] -= self.surface.height(local[:, 1:])
        return local


def _scale(registration: Result) -> float:
    """Length on the fixed side over length on the moving one."""
    points = registration.moving.field.lattice(5)
    sizes = np.abs(np.linalg.det(registration.planar.jacobian(points)))
    return float(np.median(sizes) ** (1 / points.shape[1]))


def _warn_of_extrapolation(
    registration: Result, moving: Array, name: str, progress: Progress
) -> None:
    field = registration.moving.field
    outside = ~field.contains(moving[:, -field.ndim :])
    where = "outside the registered field"
    if isinstance(registration.kind, PlaneInVolume):
        outside |= np.abs(moving[:, 0]) > SUPPORT_UM
        where += f" or more than {SUPPORT_UM:.0f} µm from the imaged plane"
    if outside.any():
        advice = " Check that it is in µm, and the direction of the mapping." * bool(outside.all())
        progress.warn(
            f"{outside.sum()} of the {len(outside)} nodes of {name} lie {where}, where the warp "
            f"is extrapolated.{advice}"
        )
