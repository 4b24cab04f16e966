"""Where an input comes from: a layer, a file, or the plane stored in a saved result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes

from ...inputs.shear import Shear
from ...model import Array, Image, InputError, Recording, Role, Side
from ...model.cells import CORNERS, Segmentation
from ...result.core.provenance import has_changed

#: The key in a layer's metadata that lists the number of the section in each of its planes.
SECTION_NUMBERS = "section_numbers"


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    #: What it stands for, whatever it is called or scaled to later: a path, or a layer's array.
    content: Any
    _read: Callable[[], Any]
    #: Homogeneous matrix from its pixels to napari's world; None where it is no layer.
    to_world: Array | None = None
    #: The unit of that world.
    unit: Any = None
    #: How a sheared layer's pixels are resampled. `data` and `to_world` are of the new pixels.
    shear: Shear | None = None

    @cached_property
    def data(self) -> Any:
        """Reads a file, so ask for it in a worker. Raises `InputError`."""
        return self._read()

    def same_content(self, other: "Input | None") -> bool:
        if other is None:
            return False
        on_disk = isinstance(self.content, Path) and isinstance(other.content, Path)
        return bool(self.content == other.content) if on_disk else self.content is other.content


#: For each side of a result, its image and its cells.
SavedInputs: TypeAlias = dict[Role, tuple[Input | None, Input | None]]


def file_input(path: Path, scene: int | None = None) -> Input:
    return Input(path.name, path.absolute(), partial(_read_file, path, scene))


def layer_input(role: Role, layer: Layer) -> Input:
    """The layer as it is now. Nothing that happens to it later reaches a running worker."""
    path, spacing = layer.source.path, layer_spacing(layer)
    # napari gives every axis a scale, so that of a movie's frames must not pass for a z step.
    spacing = spacing[-2:] if role == "moving" else spacing
    to_world, shear = _rectangular(layer)
    stored = layer.data, layer.name, layer.rgb, spacing, path and Path(path)
    read = partial(_read_layer, *stored, shear)
    return Input(layer.name, layer.data, read, to_world, layer.units[-1], shear)


def cell_file_input(path: Path) -> Input:
    return Input(path.name, path.absolute(), partial(_read_cell_file, path))


def cell_layer_input(layer: Layer, image: Input | None = None, ndim: int = 3) -> Input:
    """Points, Shapes or Labels as cells of at most `ndim` axes, in the pixels of `image`.

    Points and shapes are taken where they show over the image's layer. Labels have its pixels.
    """
    ndim, spatial, (to_world, shear) = (
        min(ndim, layer.ndim),
        min(3, layer.ndim),
        _rectangular(layer),
    )
    onto = to_world if image is None or image.to_world is None else image.to_world
    to_pixels = np.linalg.inv(last_axes(onto, spatial)) @ last_axes(data_to_world(layer), spatial)
    ids = None
    if isinstance(layer, Labels):
        kind, data = "labels", layer.data[0] if layer.multiscale else layer.data
    else:
        kind = "points" if isinstance(layer, Points) else "polygons"
        places = layer.data if isinstance(layer, Points) else _polygons(layer)
        data = [applied(to_pixels, place[..., -spatial:])[..., -ndim:] for place in places]
        ids = next(
            (list(layer.features[c]) for c in layer.features if str(c).lower() == "id"), None
        )
    spacing = (None, *layer_spacing(layer))[-3:] if image is None else (None,) * 3
    read = partial(_read_cell_layer, kind, data, layer.name, ids, spacing)
    cells = Input(layer.name, layer, read, to_world, layer.units[-1])
    return sheared_cells(cells, image.shear if image else shear) if kind == "labels" else cells


def sheared_cells(cells: Input, shear: Shear | None) -> Input:
    """Cells that lie on the stored pixels of a layer with this shear, on its resampled pixels."""
    if shear is None:
        return cells
    return replace(cells, _read=partial(_read_sheared_cells, cells, shear), shear=shear)


def saved_inputs(side: Side, scene: int | None) -> tuple[Input | None, Input | None]:
    """A result's image and cells again: from their files, or else as they are stored with it.

    It checks that the file is unchanged, so call it in a worker.
    """
    image = cells = None
    if side.parts:
        return _files_of_parts(side, scene)
    if side.cells is not None and not side.cells.detected:
        cells = Input(f"cells of {side.name}", side.cells, partial(stored_cells, side))
    if side.cells_only:
        return None, cells
    if side.path and side.path.exists() and not (holds_cells(side.path) or has_changed(side)):
        image = file_input(side.path, scene)
    elif side.image is not None and side.image.grid == side.grid:
        image = Input(side.name, side.image.data, partial(_read_plane, side.image, side.name))
    return image, cells


def _files_of_parts(side: Side, scene: int | None) -> tuple[Input | None, Input | None]:
    """A result holds planes and sections only in their common frame, so their files are needed."""
    paths = [side.files[kind].path if kind in side.files else None for kind in ("source", "cells")]
    source, cells = paths
    gone = not all(path.exists() for path in paths if path)
    if source is None or gone or has_changed(side) or has_changed(side, "cells"):
        return None, None
    if holds_cells(source):
        return None, cell_file_input(source)
    return file_input(source, scene), cell_file_input(
        cells
    ) if cells and not side.cells_only else None


def holds_cells(path: Path) -> bool:
    from ...io.cells.cell_files import is_cell_file

    return is_cell_file(path)


def applied(matrix: Array, points: Array) -> Array:
    """(..., d) points through a homogeneous matrix."""
    return np.asarray(points @ matrix[:-1, :-1].T + matrix[:-1, -1])


def data_to_world(layer: Layer) -> Array:
    """The homogeneous matrix of a layer's scale, translate, rotate, shear and affine together."""
    origin, *ends = map(layer.data_to_world, np.eye(layer.ndim + 1, layer.ndim, -1))
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = np.subtract(ends, origin).T, origin
    return matrix


def _rectangular(layer: Layer) -> tuple[Array, Shear | None]:
    """The matrix from a layer's rectangular pixels to the world, and the shear that gives them."""
    to_world, ends = data_to_world(layer), np.nan_to_num(layer.extent.data[1])
    shape = tuple(np.ceil(ends).clip(0).astype(int) + 1)
    shear = Shear.of(to_world[:-1, :-1], tuple(map(int, shape)), abs(np.divide(*layer.scale[-2:])))
    if shear is None:
        return to_world, None
    return to_world @ np.linalg.inv(last_axes(shear.matrix, layer.ndim)), shear


def last_axes(matrix: Array, ndim: int) -> Array:
    """A homogeneous matrix for the last `ndim` axes alone; axes that it lacks stay as they are."""
    kept = min(ndim + 1, len(matrix))
    result = np.eye(ndim + 1)
    result[-kept:, -kept:] = matrix[-kept:, -kept:]
    return result


def layer_spacing(layer: Layer) -> tuple[float | None, ...]:
    """µm per pixel along the last three axes at most. None where the layer does not say."""
    steps = np.linalg.norm(_rectangular(layer)[0][:-1, :-1], axis=0)[-3:]
    units = layer.units[-3:]
    lengths = [(1 * unit).to("um").m if unit.is_compatible_with("um") else None for unit in units]
    if np.allclose(steps, 1) and not any(lengths):
        return (None,) * len(steps)
    return tuple(float(step * (um or 1)) for step, um in zip(steps, lengths, strict=True))


def _read_file(path: Path, scene: int | None = None) -> Recording:
    # The readers bring in libraries that the dock can open without.
    from ...io.images.recordings import read_recording

    return read_recording(path, scene)


def _read_cell_file(path: Path) -> Segmentation:
    from ...io.cells.cell_files import read_cells

    return read_cells(path)


def _read_sheared_cells(cells: Input, shear: Shear) -> Segmentation:
    return shear.segmentation(cells.data)


def _read_cell_layer(kind: str, data: Any, name: str, ids: Any, spacing: Any) -> Segmentation:
    from ...io.cells.cell_arrays import cells_from_labels, cells_from_points, cells_from_polygons

    if kind == "labels":
        found = cells_from_labels(data, name)
    else:
        found = (cells_from_points if kind == "points" else cells_from_polygons)(data, name, ids)
    return replace(found, spacing=spacing)


def stored_cells(side: Side) -> Segmentation:
    """A result's cells as an input again."""
    assert side.cells is not None
    z, y, x = (None, *side.grid.spacing)[-3:]
    pixels = side.cells.scaled(1 / np.array(side.grid.spacing))
    return Segmentation(pixels, side.name, side.grid.shape, (z, y, x))


def _polygons(layer: Shapes) -> list[Array]:
    """Each shape's corners. napari keeps an ellipse as the four corners of its box."""
    angles = np.linspace(0, 2 * np.pi, CORNERS, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) / 2
    return [
        box.mean(axis=0) + circle @ (box[[1, 3]] - box[0]) if kind == "ellipse" else box
        for box, kind in zip(layer.data, layer.shape_type, strict=True)
    ]


def _read_plane(image: Image, name: str) -> Recording:
    return _read_layer(image.data, name, False, image.spacing, None)


def _read_layer(
    data: Any,
    name: str,
    rgb: bool,
    spacing: tuple[float | None, ...],
    path: Path | None,
    shear: Shear | None = None,
) -> Recording:
    from ...io.images.recordings import recording_from_array

    recording = recording_from_array(data, name, spacing, rgb)
    if path is not None:
        # napari's own reader drops the pixel size and the meaning of the axes; the file has both.
        with suppress(InputError):
            stored = _read_file(path)
            stated = recording.spacing if any(recording.spacing) else stored.spacing
            if _same_pixels(stored.data, recording.data):
                recording = replace(stored, spacing=stated)
            elif stored.data.shape[3:] == recording.data.shape[3:] and not any(recording.spacing):
                # The layer is one file of a set.
                recording = replace(recording, spacing=(None, *stated[1:]))
    return recording if shear is None else shear.recording(recording)


def _same_pixels(one: Any, other: Any) -> bool:
    """Whether two (t, c, z, y, x) arrays look like the same data, by size and by a first plane."""
    if one.shape[3:] != other.shape[3:] or one.size != other.size:
        return False
    corner = (0, 0, 0, slice(4096), slice(4096))
    return np.array_equal(np.asarray(one[corner]), np.asarray(other[corner]), equal_nan=True)
