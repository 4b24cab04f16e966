"""Quick looks at an input that read no more of it than a screen can show."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.posed import smoothed_for
from ...geometry.slab import mean_of_finite, project_stack
from ...geometry.transforms import Affine, resample, sample
from ...inputs.axis_roles import is_volume, resolve_spacing, settled_axes
from ...inputs.prepare import channel_choices, prepare
from ...io.arrays.lazy import LazyArray
from ...model import Array, Grid, Image, InputError, Progress, Reading, Recording
from ...model.cells import MIN_PAIRS, USUAL_RADIUS_UM, Cells, Segmentation
from ...result.core.overlay import magenta_green, stretched
from ...result.registration import Registration
from ...result.views.comparison import lattice, planes
from ...result.views.planes import placement

if TYPE_CHECKING:
    from ...inputs.sources import Source

#: The most pixels of a previewed section, and the most sections that are averaged.
_SECTION_PIXELS = 1500**2
_MAX_SECTIONS = 24
#: The most voxels of the 3D view; software rendering still turns this smoothly.
_OVERVIEW_VOXELS = 2**22
#: Along each side of the imaged plane in the 3D view: a few across a soma.
_MESH_NODES = 128
#: A longer movie is previewed from this many frames, spread over the chosen range.
_MAX_FRAMES = 200
#: Of more cells than this, an even sample is outlined.
_MAX_OUTLINES = 5000
#: How far to each side of a match the raw sections are read: a cell and its neighbours.
_SURROUNDINGS_UM = 80.0
_THUMBNAIL_PX = 160
_REACH_UM, _LAYER_UM = 8.0, 4.0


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
    if is_volume(recording, reading):
        return _slab(first_volume(recording, reading, progress), depth_um, thickness_um, progress)
    reading = replace(reading, channel=channel_choices(recording, reading)[0])
    data = LazyArray.over(recording.data)
    data = data if reading.plane is None else settled_axes(data, recording, reading)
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


def first_volume(recording: Recording, reading: Reading, progress: Progress) -> Image:
    """The first time point of a volume, still on disk, in the channel that is tried first."""
    first = replace(recording, data=LazyArray.over(recording.data)[:1])
    channel = channel_choices(recording, reading)[0]
    return prepare(first, replace(reading, channel=channel, frames=None), progress)


def preview_side(
    content: "Recording | Segmentation | Source | Path",
    cells: Segmentation | None,
    reading: Reading,
    voxel_um: tuple[float, ...],
    slab_um: tuple[float, float],
    progress: Progress,
) -> tuple[Image, Array, str]:
    """An input as one plane, the (n, corners, 2) outlines of its cells there, and what it is.

    `cells` go with an image. `slab_um` is the depth and the thickness that are shown of a volume.
    """
    from ...inputs.cell_drawing import draw_blobs
    from ...inputs.description import describe
    from ...inputs.sources import Source

    source = Source.open(content, reading, cells)
    about = describe(source)
    text = "\n⚠ ".join([f"{about.summary[:1].upper()}{about.summary[1:]}.", *about.warnings])
    found = source.segmentation
    shown = (
        None
        if found is None
        else _in_slab(found.in_pixels(voxel_um).cells.scaled(voxel_um), *slab_um)
    )
    if source.pixels is not None:
        image = preview(source.pixels, source.reading, *slab_um, progress)
    else:
        assert shown is not None
        image = draw_blobs(shown.mean(axis=1), content.name)
    if shown is None:
        return image, np.empty((0, 1, 2)), text
    shown = shown[image.grid.contains(shown.mean(axis=1))]
    return image, shown[:: 1 + len(shown) // _MAX_OUTLINES], text


def _in_slab(cells: Cells, depth_um: float, thickness_um: float) -> Array:
    """The outlines of the cells that reach into a slab, or else of the nearest few."""
    from ...inputs.cell_drawing import shown_outlines

    if cells.ndim == 3:
        away_um = np.abs(cells.centres[:, 0] - depth_um)
        nearest_um = np.sort(away_um)[:MIN_PAIRS].max(initial=0)
        cells = cells[away_um <= max(thickness_um / 2 + USUAL_RADIUS_UM, nearest_um)].in_plane(None)
    return shown_outlines(cells)[1]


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


def place_thumbnail(registration: Registration, index: int) -> Array:
    """(y, x, 3) uint8: the moving image in green, over the volume at a place in magenta."""
    moving, volume = registration.moving.image, registration.fixed.volume
    if moving is None or volume is None:
        raise InputError(f"{registration.fixed.name} is not open, so its places cannot be shown.")
    pose = registration.places[index]
    pixel_um = float(moving.grid.size_um.max()) / _THUMBNAIL_PX
    low, high = moving.grid.bounds
    grid = Grid.spanning(low, high, pixel_um)
    frame = Affine(np.column_stack([pose.normal, pose.linear]), pose.shift)
    layers = resample(volume, frame, grid.stacked(_REACH_UM, _LAYER_UM))
    plane = resample(smoothed_for(moving, pixel_um), Affine.identity(2), grid)
    return magenta_green(plane, mean_of_finite(layers), pixel_um)
