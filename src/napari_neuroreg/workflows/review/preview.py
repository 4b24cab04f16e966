"""Quick looks at an input that read no more of it than a screen can show."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.slab import project_stack
from ...geometry.transforms import sample
from ...inputs.prepare import channel_choices, is_volume, prepare, resolve_spacing
from ...io.base.lazy import LazyArray
from ...model import Array, Image, Progress, Reading, Recording
from ...model.cells import Segmentation
from ...result.core.overlay import stretched
from ...result.registration import Registration
from ...result.views.comparison import lattice, planes
from .placing import placement

#: The most pixels of a previewed section, and the most sections that are averaged.
_SECTION_PIXELS = 1500**2
_MAX_SECTIONS = 24
#: The most voxels of the 3D view; software rendering still turns this smoothly.
_OVERVIEW_VOXELS = 2**22
#: Along each side of the imaged plane in the 3D view: a few across a soma.
_MESH_NODES = 128
#: A longer movie is previewed from this many frames, spread over the chosen range.
_MAX_FRAMES = 200
#: How far to each side of a match the raw sections are read: a cell and its neighbours.
_SURROUNDINGS_UM = 80.0


def frame_count(recording: Recording, reading: Reading) -> int:
    """How many time points `prepare` would reduce."""
    frames, _, planes = recording.data.shape[:3]
    return int(frames if frames > 1 or reading.plane is not None else planes)


def as_movie(recording: Recording) -> Recording:
    """A recording of one time point, with its planes taken as frames."""
    data = LazyArray.over(recording.data).transpose([2, 1, 0, 3, 4])
    spacing = None, *recording.spacing[1:]
    return replace(recording, data=data, spacing=spacing, unlabelled_stack=False, pyramid=())


def preview(
    recording: Recording, reading: Reading, depth_um: float, thickness_um: float, progress: Progress
) -> Image:
    """One plane that stands for an input: itself, a movie's summary, or a slab of a volume."""
    reading = replace(reading, channel=channel_choices(recording, reading)[0])
    if is_volume(recording, reading):
        first = replace(recording, data=LazyArray.over(recording.data)[:1])
        volume = prepare(first, replace(reading, frames=None), progress)
        return _slab(volume, depth_um, thickness_um, progress)
    data = LazyArray.over(recording.data)
    data = data if reading.plane is None else data[:, :, reading.plane : reading.plane + 1]
    data = data[slice(*reading.frames or (None,))]
    (top, bottom), (left, right) = reading.region or ((0, n) for n in data.shape[3:])
    stride = _stride((bottom - top, right - left))
    every = max(1, -(-len(data) // _MAX_FRAMES))
    data = data[::every, :, :, top:bottom:stride, left:right:stride]
    plane = prepare(
        replace(recording, data=data, unlabelled_stack=False, pyramid=()),
        replace(reading, frames=None, region=None, plane=None),
        progress,
    )
    spacing = np.array(resolve_spacing(recording, reading) or (1.0, 1.0))
    return replace(plane, spacing=tuple(spacing * stride), origin=tuple(spacing * (top, left)))


def preview_cells(found: Segmentation, voxel_um: tuple[float, ...], _: Progress) -> Image:
    """Cells that come without an image, as spots; those of a volume all in one plane."""
    from ...inputs.cell_drawing import draw_blobs

    return draw_blobs(found.cells.centres[:, -2:] * voxel_um[-2:], found.name)


def surroundings(volume: Image, point: ArrayLike, progress: Progress) -> Image:
    """The raw sections around a µm point, in memory and at full resolution."""
    grid = volume.grid
    centre = np.clip(np.rint(grid.to_pixels(point)), 0, np.subtract(grid.shape, 1)).astype(int)
    reach = np.ceil(_SURROUNDINGS_UM / np.array(grid.spacing)).astype(int)
    low = np.maximum(centre - reach, 0)
    progress.check()
    data = np.asarray(volume.data[tuple(map(slice, low.tolist(), (centre + reach + 1).tolist()))])
    return Image(data, grid.spacing, tuple(grid.to_um(low)), volume.name)


def field_mesh(registration: Registration) -> tuple[Array, Array, Array]:
    """The moving image where it lies in a volume: (n, 3) µm vertices, triangles and brightness."""
    moving = planes(registration)[0]
    points = lattice(moving.grid, _MESH_NODES).points().reshape(-1, 2)
    warp = registration.planar if registration.fitted else placement(registration)
    vertices = registration.lift(points if warp is None else warp(points))
    corners = np.arange(len(points)).reshape(_MESH_NODES, -1)[:-1, :-1].reshape(-1, 1)
    halves = (0, 1, _MESH_NODES), (1, _MESH_NODES + 1, _MESH_NODES)
    return (
        vertices,
        np.concatenate([corners + h for h in halves]),
        stretched(sample(moving, points)),
    )


def _stride(shape: tuple[int, ...]) -> int:
    return int(np.ceil(np.sqrt(np.prod(shape, dtype=float) / _SECTION_PIXELS)))


def _slab(volume: Image, depth_um: float, thickness_um: float, progress: Progress) -> Image:
    """The mean of the sections within half of `thickness_um` of z = `depth_um`."""
    level = _finest_within(volume, _SECTION_PIXELS, slice(1, None))
    stride = _stride(level.grid.shape[1:])
    distance = np.abs(
        level.origin[0] + level.spacing[0] * np.arange(level.grid.shape[0]) - depth_um
    )
    near = np.flatnonzero(distance <= max(thickness_um / 2, distance.min()))
    near = near[:: int(np.ceil(len(near) / _MAX_SECTIONS))]
    stack = _read(level, near.tolist(), (stride, stride), progress)
    return project_stack(stack, depth_um, np.inf)


def overview(volume: Image, progress: Progress) -> Image:
    """The whole volume in memory, with about cubic voxels that are few enough to render."""
    level = _finest_within(volume, 8 * _OVERVIEW_VOXELS, slice(None))
    voxel_um = (level.grid.size_um.prod() / _OVERVIEW_VOXELS) ** (1 / 3)
    z, y, x = np.ceil(voxel_um / np.array(level.spacing)).astype(int).tolist()
    return _read(level, list(range(0, level.grid.shape[0], z)), (y, x), progress)


def _finest_within(volume: Image, count: int, axes: slice) -> Image:
    levels = (volume, *volume.pyramid)
    return next(
        (v for v in levels if np.prod(v.grid.shape[axes], dtype=float) <= count), levels[-1]
    )


def _read(level: Image, sections: list[int], strides: tuple[int, int], progress: Progress) -> Image:
    """Evenly spaced sections, each thinned by `strides`, as float32."""
    y, x = strides
    data = [np.asarray(level.data[z, ::y, ::x], np.float32) for z in progress.each(sections)]
    step = sections[1] - sections[0] if len(sections) > 1 else 1
    spacing = np.multiply(level.spacing, (step, y, x))
    origin = level.grid.to_um((sections[0], 0, 0))
    return Image(np.stack(data), tuple(spacing), tuple(origin), level.name)
