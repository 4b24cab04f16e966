"""Points and images from one dataset of a study to another, along the chain of warps.

The warps on the path with the least expected error are composed, so an image is resampled only
once. Points gain the column `expected_error_um`, in which the errors of the warps add in
quadrature. A point that is flattened onto a plane also counts its distance from that plane.

A volume comes onto a plane as the one section along it. A plane goes into a volume as a sheet 5 µm
or one voxel thick. An image cannot go between two volumes that only a plane connects.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.transforms import Affine, Chain, Transform
from ...geometry.transforms.base import NumericalInverse
from ...io.cells.points import pixels_of, write_points
from ...io.limits import MAX_HELD_VOXELS, check_limit
from ...methods.linking.network import Step, along
from ...model import Array, Grid, InputError, Progress, Recording
from ...result.apply.part_points import as_written, read_side_points
from ...result.apply.plane_warps import stored_grid, stored_recording, volume_warp
from ...result.apply.resampling import PlaneWarp, StackWarp, Warp, warped_recording
from ...result.apply.sections import in_frame, in_type, refuse_series
from ...result.core.provenance import require_unchanged_if_source
from .datasets import StudyDataset, StudyNetwork

#: A plane is put into a volume as a sheet about as thick as a two-photon section.
_SECTION_UM = 5.0
_ERROR_COLUMN = "expected_error_um"


@dataclass(frozen=True, eq=False)
class Route:
    """The chain of registrations between two datasets that has the least expected error."""

    source: StudyDataset
    target: StudyDataset
    steps: list[Step]

    @classmethod
    def between(cls, network: StudyNetwork, source: str, target: str) -> "Route":
        """Raises `InputError` for a name that the study does not have."""
        first, last = network.index(source), network.index(target)
        return cls(network.datasets[first], network.datasets[last], network.path(first, last) or [])

    @cached_property
    def transform(self) -> Transform:
        """The composed warp from the source's µm to the target's."""
        steps = tuple(step.transform for step in self.steps)
        return Chain(steps) if steps else Affine.identity(self.source.grid.ndim)

    def map_points(self, pixels: ArrayLike) -> Array:
        return self.target.side.to_pixels(self.transform(self._in_um(pixels)))

    def expected_error_um(self, pixels: ArrayLike) -> Array:
        points = self._in_um(pixels)
        mapped = along(self.steps, points.reshape(-1, points.shape[-1]))
        # A point that was flattened onto a plane is as far off as it lay from it.
        error_um = np.sqrt(mapped.variance + mapped.depth_um**2)
        return np.asarray(
            np.nan_to_num(error_um, nan=np.inf, posinf=np.inf).reshape(points.shape[:-1])
        )

    def map_file(self, points: Path, out: Path, progress: Progress) -> int:
        """Map a table of pixel positions, adding the expected error. Gives the number of rows."""
        found, pixels = read_side_points(self.source.uses[0].with_picture(), points)
        for note in found.table.notes:
            progress.warn(note)
        error_um, table = self.expected_error_um(pixels), found.table
        if lost := int(np.isinf(error_um).sum()):
            progress.warn(
                f"{lost} of the {len(found)} points in {points.name} leave the registered fields "
                "on the way, where the warps are extrapolated. Their expected error is left empty."
            )
        at = (*table.header, _ERROR_COLUMN).index(_ERROR_COLUMN)
        rows = [
            [*row[:at], f"{error:.2f}" if np.isfinite(error) else "", *row[at + 1 :]]
            for row, error in zip(table.rows, error_um, strict=True)
        ]
        header = (*table.header[:at], _ERROR_COLUMN, *table.header[at + 1 :])
        longer = replace(table, header=header, rows=rows)
        vars(longer)["decimal"] = table.decimal
        sides, mapped_um = (self.source.side, self.target.side), self.transform(self._in_um(pixels))
        write_points(out, *as_written(replace(found, table=longer), *sides, mapped_um))
        return len(found)

    def warp(
        self, given: Any, labels: bool, crop: bool, progress: Progress
    ) -> tuple[Recording, Warp]:
        """Each frame and channel on the target's pixels, resampled once, when it is read.

        `given` is a recording or its path; for a series, images of its sections. Raises
        `InputError` if it is the source's own file, and has changed.
        """
        use = self.source.uses[0]
        refuse_series(self.target.side, f"Warping {self.source.name}", "Swap --from and --to.")
        if use.side.part_name == "section":
            reading = use.pair.settings.reading(use.role)
            recording, source, dtype = in_frame(use.side, reading, given, labels, progress)
            warped, warp = self._warp(recording, source, labels, crop, progress)
            return in_type(warped, dtype), warp
        if not isinstance(given, Recording):
            for other in self.source.uses:
                require_unchanged_if_source(other.side, Path(given))
            given = use.read(Path(given))
        given = stored_recording(use.side, given)
        return self._warp(given, self._source_grid(given), labels, crop, progress)

    def _warp(
        self, recording: Recording, source: Grid, labels: bool, crop: bool, progress: Progress
    ) -> tuple[Recording, Warp]:
        grid, parts = self.target.grid, (self.source.side.part_name, self.target.side.part_name)
        warp: Warp
        if "plane" in parts and source.ndim != grid.ndim:
            raise InputError(
                f"Of {self.source.name} and {self.target.name}, one is a single plane and the "
                "other has several, so no image of one covers the other. Warp both to a volume."
            )
        if source.ndim == grid.ndim == 2:
            warp = PlaneWarp.forward(self.transform, source, grid, labels, crop)
        elif grid.ndim == 2:
            warp = PlaneWarp(source, self.transform.inverse, grid, labels)
        elif source.ndim == 2:
            warp = self._into_volume(recording, source, labels, crop)
        elif any(step.table.flattens for step in self.steps):
            raise InputError(
                f"Only a plane joins {self.source.name} and {self.target.name}, so nothing is "
                "known of the rest of them. Register one volume to the other, and link again."
            )
        else:
            sides = self.source.side, self.target.side
            warp = volume_warp(self.transform, source, *sides, labels, crop)
        return warped_recording(recording, source.ndim, warp, progress), warp

    def warp_array(self, image: Any, labels: bool, progress: Progress) -> Array:
        """See `Study.warp`."""
        if isinstance(image, str | PathLike) or self.source.side.part_name == "section":
            warped, _ = self.warp(image, labels, False, progress)
            data = _in_memory(warped)
            return (np.moveaxis(data, 1, -1) if warped.colour else data).squeeze()
        data, ndim = np.asarray(image), self.source.grid.ndim
        if data.ndim < ndim or not data.size:
            raise InputError(f"The image has the shape {data.shape}, unlike {self.source.name}.")
        frames = data.reshape(-1, 1, *(1, *data.shape[-ndim:])[-3:])
        warped, warp = self.warp(
            Recording(frames, (None,) * 3, "The image"), labels, False, progress
        )
        return _in_memory(warped).reshape(*data.shape[:-ndim], *warp.grid.shape)

    def _into_volume(self, recording: Recording, source: Grid, labels: bool, crop: bool) -> Warp:
        if recording.data.shape[2] > 1:
            raise InputError(
                f"{recording.name} has {recording.data.shape[2]} planes, and a volume takes one. "
                "If they are frames, label them as time (in Fiji: Image > Properties)."
            )
        points = source.lattice()
        flat = Affine.fit(points, self.transform(points))
        normal = np.cross(*flat.linear.T)
        normal /= np.linalg.norm(normal)
        # No thinner than a voxel, or the sheet would have holes.
        thickness_um = max(_SECTION_UM, float(np.abs(normal) @ self.target.grid.spacing))
        sheet = Grid((1, *source.shape), (thickness_um, *source.spacing), (0.0, *source.origin))
        start = Affine(np.column_stack([normal, flat.linear]), flat.shift)
        return StackWarp(_Sheet(self.transform, start), sheet, self.target.grid, labels, crop)

    def _source_grid(self, recording: Recording) -> Grid:
        source, own = self.source, stored_grid(self.source.side)
        grid = replace(own, shape=tuple(recording.data.shape[-own.ndim :]))
        # Cells do not say how large their image was, so any that holds them may be it.
        holds = source.side.cells_only and grid.contains(source.cells.centres).mean() > 0.9
        holds = holds and (not source.planes_um or grid.shape[0] == own.shape[0])
        if grid.shape != own.shape and not holds:
            raise InputError(
                f"{recording.name} has the shape {grid.shape}, but {source.name} had "
                f"{own.shape}. Give an image with the same pixels."
            )
        return grid

    def _in_um(self, pixels: ArrayLike) -> Array:
        side, count = self.source.side, len(self.source.side.axes)
        pixels = pixels_of(pixels, side.axes)
        if np.shape(pixels)[-1:] != (count,):
            raise InputError(
                f"Points of {self.source.name} must have shape (n, {count}), not "
                f"{np.shape(pixels)}."
            )
        return side.to_um(pixels)


def _in_memory(warped: Recording) -> Array:
    hint = "Write it to a file with `neuroreg warp`, which works in chunks."
    check_limit("The warped image", math.prod(warped.data.shape), MAX_HELD_VOXELS, "voxels", hint)
    return np.asarray(warped.data)


@dataclass(frozen=True, eq=False)
class _Sheet(Transform):
    """(depth, y, x) around a plane, to the volume in which `surface` lays that plane."""

    surface: Transform
    #: The nearest affine map; its first column is the normal.
    flat: Affine

    @property
    def dims(self) -> tuple[int, int]:
        return 3, 3

    @property
    def inverse(self) -> Transform:
        return NumericalInverse(self, self.flat.inverse)

    def to_dict(self) -> dict[str, Any]:
        raise InputError("The way between two datasets is not saved; link their results again.")

    def _apply(self, points: Array) -> Array:
        return np.asarray(self.surface(points[:, 1:]) + points[:, :1] * self.flat.linear[:, 0])
