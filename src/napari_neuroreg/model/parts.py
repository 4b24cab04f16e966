"""The parts of a side: several recorded planes, or a series of sections.

All parts of a side lie in one frame of tissue, with the axes z, y, x in µm, and one smooth warp
joins the frames of the two sides. A recorded plane lies at its stated depth. A section was mounted
in its own way, so it also has a pose, which the search finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .cells import Cells, part_id
from .image import Array, Grid, Image


class PointMap(Protocol):
    """A `Transform` from (..., 2) points to (..., 2) points."""

    def __call__(self, points: ArrayLike) -> Array: ...

    @property
    def inverse(self) -> "PointMap": ...

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Part:
    """One plane or section, and where it lies in its side's frame."""

    #: What the user's files call it.
    number: int
    #: Its own pixels: (y, x), or (z, y, x) for a section that was imaged as a stack.
    grid: Grid
    #: The frame's z at its middle.
    depth_um: float
    #: The centres of its cells lie within half of this from its middle.
    thickness_um: float
    #: From its own (y, x) µm to the frame's. None where they are the same, as for a plane.
    pose: PointMap | None = None
    #: For a stack, the frame's µm for each of its own along z. It is negative if face down.
    depth_scale: float = 1.0
    #: False for a section that has no place. None of its cells is among those of the side.
    found: bool = True

    @property
    def flat(self) -> bool:
        """Whether the depths of its cells within it are unknown."""
        return self.grid.ndim == 2

    def to_frame(self, points: ArrayLike) -> Array:
        """Return the (..., 3) frame µm of points in its own (..., 2) or (..., 3) µm."""
        points = np.asarray(points, float)
        across = points[..., -2:] if self.pose is None else self.pose(points[..., -2:])
        depth = np.zeros(points.shape[:-1]) if self.flat else points[..., 0] - self._middle_um
        return np.concatenate([(self.depth_um + self.depth_scale * depth)[..., None], across], -1)

    def from_frame(self, points: ArrayLike) -> Array:
        """Return its own µm at (..., 3) frame points. It reverses `to_frame`."""
        points = np.asarray(points, float)
        across = points[..., 1:] if self.pose is None else self.pose.inverse(points[..., 1:])
        depth = (points[..., :1] - self.depth_um) / self.depth_scale + self._middle_um
        return across if self.flat else np.concatenate([depth, across], -1)

    def scaled(self, factor: float) -> "Part":
        """Return the part with every length multiplied. A section is scaled before it is placed."""
        assert self.pose is None
        depth_um = self.depth_um * factor
        return replace(self, grid=self.grid.scaled(factor), depth_um=depth_um)

    @property
    def _middle_um(self) -> float:
        return float(self.grid.bounds[:, 0].mean())


def nearest_parts(parts: tuple[Part, ...], depths_um: ArrayLike) -> Array:
    """Return the (...) rows in `parts` of those whose middles are nearest to frame depths."""
    middles = np.array([part.depth_um if part.found else np.inf for part in parts])
    return np.asarray(np.abs(np.asarray(depths_um)[..., None] - middles).argmin(axis=-1))


def in_sections(sections: Sequence[Part], points: Array) -> Array:
    """Return the (n,) mask of the (n, 3) frame points whose depth is within one of `sections`."""
    middles, thickness_um = np.array([(one.depth_um, one.thickness_um) for one in sections]).T
    return np.asarray((np.abs(points[:, :1] - middles) <= thickness_um / 2).any(axis=1))


def joined_cells(parts: Sequence[Part], cells: Sequence[Cells | None]) -> Cells | None:
    """Join the cells of each part, in its own µm and under its own ids, into those of the frame.

    Parts that were not found are left out. Returns None if no other has cells.
    """
    placed = [_in_frame(own, p) for p, own in zip(parts, cells, strict=True) if p.found and own]
    if not placed:
        return None
    starts = np.cumsum([0, *map(len, placed[:-1])])

    def joined(name: str) -> Any:
        columns = [getattr(own, name) for own in placed]
        return None if any(column is None for column in columns) else np.concatenate(columns)

    paths = {own.path for own in placed}
    return Cells(
        tuple(name for own in placed for name in own.ids),
        owners=np.concatenate([own.owners + n for own, n in zip(placed, starts, strict=True)]),
        path=paths.pop() if len(paths) == 1 else None,
        columns=placed[0].columns,
        detected=all(own.detected for own in placed),
        **{n: joined(n) for n in ("centres", "radii", "outlines", "depths", "prominence", "parts")},
    )


def _in_frame(cells: Cells, part: Part) -> Cells:
    corners = cells.outlines
    if not part.flat:
        corners = np.insert(corners, 0, cells.depths[:, None], axis=-1)
    corners = part.to_frame(corners)
    return replace(
        cells,
        ids=tuple(part_id(part.number, name) for name in cells.ids),
        centres=part.to_frame(cells.centres),
        outlines=corners[..., 1:].astype(np.float32),
        depths=corners[:, 0, 0],
        parts=np.full(len(cells), part.number),
    )


def plane_image(volume: Image, plane: Part) -> Image:
    """Return the (y, x) picture of a recorded plane, out of the volume that holds them all."""
    layer = round((plane.depth_um - volume.origin[0]) / volume.spacing[0])
    data = np.asarray(volume.data[min(max(layer, 0), volume.grid.shape[0] - 1)])
    return Image(data, volume.spacing[1:], volume.origin[1:], volume.name)


def plane_numbers(planes: Sequence[Part], depths_um: Array) -> Array:
    """Return the (...) plane numbers at frame depths, with fractions between and beyond planes.

    Where the planes are not numbered in the order of their depths, it is the nearest one's number.
    """
    depths, numbers = np.array(sorted((plane.depth_um, plane.number) for plane in planes)).T
    if abs(np.sign(np.diff(numbers)).sum()) == len(planes) - 1:
        return _extrapolated(depths_um, depths, numbers)
    nearest = np.abs(depths_um[..., None] - depths).argmin(axis=-1)
    return np.where(np.isfinite(depths_um), numbers[nearest], np.nan)


def plane_depths(planes: Sequence[Part], numbers: Array) -> Array:
    """Return the (...) frame depths in µm at plane numbers, which may have fractions."""
    known, depths = np.array(sorted((plane.number, plane.depth_um) for plane in planes)).T
    return _extrapolated(numbers, known, depths)


def _extrapolated(at: Array, knots: Array, values: Array) -> Array:
    """Interpolate linearly between rising knots, and continue the outer steps beyond them."""
    step = (np.searchsorted(knots, at) - 1).clip(0, len(knots) - 2)
    share = (at - knots[step]) / (knots[step + 1] - knots[step])
    return np.asarray(values[step] * (1 - share) + values[step + 1] * share)


def named_sections(numbers: set[int]) -> str:
    """Name sections for a message, as in "section 4" or "sections 0 to 3, 7"."""
    starts, ends = (sorted(n for n in numbers if n + step not in numbers) for step in (-1, 1))
    runs = [f"{a}" if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
    return f"section{'s' * (len(numbers) > 1)} {', '.join(runs)}"


def lost_sections(parts: Sequence[Part]) -> set[int]:
    """Return the gaps in the numbers of a series."""
    numbers = {part.number for part in parts}
    return set(range(min(numbers), max(numbers))) - numbers
