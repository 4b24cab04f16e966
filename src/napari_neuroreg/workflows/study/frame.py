"""The datasets of a study in one frame: that of its first plane, or else of its first volume."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.outlines import CIRCLE
from ...geometry.transforms import resample, sample
from ...inputs.cell_drawing import radii_or_usual
from ...methods.linking.network import along
from ...model import Array, Grid, Image, InputError, Progress, Side
from ...result.files.storage import reopen_volume
from .datasets import StudyNetwork

#: A section shows the cells whose centres lie within this many radii of it.
_SECTION_RADII = 1.3
#: Outlines along z still look like the cell in a section that is tilted by up to 35°.
_MIN_FACING = 0.82
#: The longer side of a dataset's picture in the frame has at most this many pixels.
_PICTURE_PX = 1024
_MARGIN_RADII = 4.0


@dataclass(frozen=True, eq=False)
class _Pixels:
    """A dataset's image. For a volume whose file is gone, it is the slab that a result kept."""

    image: Image
    to_image: Callable[[Array], Array]


class Frame:
    """Maps cells and images into the frame. With `keep`, it keeps the images that it opens."""

    def __init__(self, network: StudyNetwork, keep: bool) -> None:
        self.network, self._keep = network, keep
        #: The dataset whose µm are those of the frame.
        self.first = int(np.argmin([dataset.grid.ndim for dataset in network.datasets]))
        self._opened: dict[int, _Pixels | None] = {}

    @property
    def radius_um(self) -> float:
        return self.network.datasets[self.first].radius_um

    @cached_property
    def axes(self) -> list[Array]:
        """For each dataset, the (d, 2) directions of the frame's y and x axes."""
        network, first = self.network, self.network.datasets[self.first]
        middle = first.cells.centres.mean(axis=0) if len(first.cells) else first.grid.bounds.mean(0)
        axes = []
        for index in range(len(network.datasets)):
            point, own = middle, np.eye(first.grid.ndim)[:, -2:]
            for step in network.path(self.first, index) or []:
                point, own = step.transform(point), step.transform.jacobian(point) @ own
            axes.append(own)
        return axes

    @cached_property
    def centres(self) -> Array:
        """(cells, 3): each cell's depth, y and x in the frame's µm.

        In the frame of a plane, the depth is the distance from that plane. A cell of a volume that
        lies outside the registered fields has NaN.
        """
        network, parts = self.network, []
        for index, dataset in enumerate(network.datasets):
            steps, centres = network.path(index, self.first) or [], dataset.cells.centres
            mapped = along(steps, centres)
            points = np.array(mapped.points)
            if dataset.grid.ndim == 2 and (outside := np.isnan(points).any(axis=1)).any():
                beyond = centres[outside]
                for step in steps:
                    beyond = step.transform(beyond)
                points[outside] = beyond
            depths = mapped.depth_um if dataset.grid.ndim == 3 else np.zeros(len(points))
            parts.append(np.column_stack([depths, points])[:, -3:])
        return np.concatenate(parts)

    @cached_property
    def bounds(self) -> Array:
        """(2, 2): the y, x corners of the part of the frame that has cells."""
        flat = self.centres[:, 1:]
        margin = _MARGIN_RADII * self.radius_um
        return np.array([np.nanmin(flat, axis=0) - margin, np.nanmax(flat, axis=0) + margin])

    def depth_at(self, cell: int | None) -> float:
        """The depth of the section that shows a cell. The frame of a plane has only depth 0."""
        if self.network.datasets[self.first].grid.ndim == 2:
            return 0.0
        depth = np.nan if cell is None else self.centres[cell, 0]
        return float(np.nanmedian(self.centres[:, 0]) if np.isnan(depth) else depth)

    def cells_in(self, depth_um: float) -> Array:
        """The numbers of the cells that the section at this depth cuts."""
        away_um = np.abs(self.centres[:, 0] - depth_um)
        placed = np.isfinite(self.centres).all(axis=1)
        return np.flatnonzero(placed & (away_um <= _SECTION_RADII * self.radius_um))

    def outlines(self, cells: Array) -> Array:
        """The (n, CORNERS, 2) outlines of these cells, as y, x in the frame's µm."""
        return np.asarray(self.centres[cells, None, 1:] + self._shapes[cells])

    def outlines_near(self, index: int, point: Array, within_um: float) -> dict[int, Array]:
        """The outlines of a dataset's cells in the section through one of its (d,) µm points.

        They are (CORNERS, 2), by the cell's number, in the frame's µm and relative to that point.
        """
        dataset, axes = self.network.datasets[index], self.axes[index]
        if not np.isfinite(point).all():
            return {}
        reach_um = within_um * np.linalg.norm(axes, 2)
        rows = np.array(dataset.tree.query_ball_point(point, reach_um), int)
        offsets = dataset.cells.centres[rows] - point
        flat = offsets @ np.linalg.pinv(axes).T
        cut = np.linalg.norm(offsets - flat @ axes.T, axis=1) <= _SECTION_RADII * dataset.radius_um
        cells = rows[cut] + self.network.starts[index]
        return dict(zip(cells.tolist(), flat[cut, None] + self._shapes[cells], strict=True))

    def sample(self, index: int, points: Array) -> Array | None:
        """A dataset's image at (..., d) points in its own µm, or None if it is only cells."""
        pixels = self._pixels(index)
        return None if pixels is None else sample(pixels.image, pixels.to_image(points))

    def picture(self, index: int, depth_um: float, progress: Progress) -> Image | None:
        """A dataset's image in the frame, at one depth, or None if it is only cells."""
        if (pixels := self._pixels(index)) is None:
            return None
        own, steps = self.network.datasets[self.first].grid, self.network.path(self.first, index)
        pixel_um = max(own.spacing[-1], np.ptp(self.bounds, axis=0).max() / _PICTURE_PX)
        grid = Grid.spanning(self.bounds[0], self.bounds[1], pixel_um)

        def to_image(points: Array) -> Array:
            points = np.insert(points, 0, depth_um, axis=-1)[..., -own.ndim :]
            for step in steps or []:
                points = step.transform(points)
            return pixels.to_image(points)

        data = resample(pixels.image, to_image, grid, progress=progress)
        return Image(data, grid.spacing, grid.origin, self.network.datasets[index].name)

    @cached_property
    def _shapes(self) -> Array:
        """(cells, CORNERS, 2): each outline around its own centre, turned and scaled to the frame.

        A cell that has no outline in that direction is a disc.
        """
        parts = []
        for dataset, axes in zip(self.network.datasets, self.axes, strict=True):
            cells = dataset.cells if dataset.grid.ndim == 2 else dataset.cells.in_plane(None)
            area = np.sqrt(np.linalg.det(axes.T @ axes))
            shapes = radii_or_usual(cells)[:, None, None] * CIRCLE / np.sqrt(area)
            if abs(np.linalg.det(axes[-2:])) > _MIN_FACING * area:
                offsets = cells.outlines - cells.centres[cells.owners, None]
                shapes[cells.owners] = offsets @ np.linalg.pinv(axes)[:, -2:].T
            parts.append(shapes.astype(np.float32))
        return np.concatenate(parts)

    def _pixels(self, index: int) -> _Pixels | None:
        if index not in self._opened:
            if not self._keep:
                self._opened.clear()
            self._opened[index] = self._open(index)
        return self._opened[index]

    def _open(self, index: int) -> _Pixels | None:
        dataset = self.network.datasets[index]
        use = dataset.uses[0]
        if use.side.cells_only:
            return None
        result = use.pair.open()
        if dataset.grid.ndim == 3:
            with suppress(InputError):
                result = reopen_volume(result)
        side: Side = getattr(result, use.role)
        if (image := side.volume or side.image) is None:
            return None
        return _Pixels(image, result.kind.flatten if image.ndim < dataset.grid.ndim else np.asarray)
