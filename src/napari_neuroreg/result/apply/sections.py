"""A result's sections, read again from their files: each alone, or all in the frame of the series.

A series can be warped only into the in-vivo frame. Give a folder with a file for each section,
numbered as when it was registered, or one of the series' own files for that section alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.transforms.resampling import as_type
from ...inputs.section_sources import Listing, Section, list_sections
from ...inputs.section_volume import covered_bounds, frame_grid, section_volume
from ...inputs.series import open_series
from ...inputs.sources import as_recording
from ...io.arrays.lazy import Box, LazyArray, stacked
from ...model import Array, Grid, Image, InputError, Part, Progress, Reading, Recording, Side
from ...model.parts import named_sections
from ..core.provenance import require_unchanged
from ..core.result import Result
from .resampling import Warp, warped_recording

#: Sections are read this far around the recorded field, which covers any slab and its reach.
_AROUND_UM = 40.0


def refuse_series(side: Side, what: str, instead: str) -> None:
    """Raise `InputError` if `side` is a series, for which `what` has no meaning."""
    if side.part_name == "section":
        raise InputError(
            f"{what} needs the fixed side as one image, but each section of {side.name} has its "
            f"own pixels and its own pose. {instead}"
        )


def reopened_sections(side: Side, reading: Reading) -> Image:
    """Return the lazy volume of a loaded series. Raises `InputError` if a file has changed."""
    require_unchanged(side)
    series = open_series(side.path, replace(reading, channel=side.channel), reading.section_um)
    images = {}
    for part in _placed(side, set(series.numbers)):
        own = series.side(part.number, Progress())
        _require_shape(own.name, own.grid.shape, part)
        # The search may have corrected the pixel size.
        images[part.number] = own.searched.moved(part.grid.spacing[-1] / own.grid.spacing[-1])
    return section_volume(side.name, side.parts, images, side.grid)


def own_sides(side: Side) -> Iterator[tuple[Part, Array, Side]]:
    """Yield each section that has cells, their rows, and the section as a side in its own µm."""
    cells = side.cells
    assert cells is not None and cells.parts is not None
    for part in side.parts:
        if len(rows := np.flatnonzero(cells.parts == part.number)):
            own = cells[rows]
            corners = part.from_frame(np.insert(own.outlines, 0, own.depths[:, None], axis=-1))
            own = replace(
                own,
                ids=own.own_ids,
                centres=part.from_frame(own.centres),
                outlines=corners[..., -2:].astype(np.float32),
                depths=corners[:, 0, 0] * (not part.flat),
                parts=None,
                path=None,
            )
            yield part, rows, Side(f"section {part.number} of {side.name}", part.grid, cells=own)


def sections_in(given: Any, side: Side, reading: Reading, cells: bool = False) -> Listing:
    """List what `given` holds of each section of `side`. With `cells`, labels come before images.

    One of the series' own files stands for its section alone.
    """
    path = Path(given).absolute() if isinstance(given, str | PathLike) else None
    name = path.name if path else "The image"
    if path is not None and not path.exists():
        raise InputError(f"{path} does not exist. Put it there, or move it along with the result.")
    if reading.section_um is None or (len(side.parts) == 1 and not (path and path.is_dir())):
        return Listing(name, {side.parts[0].number: Section(given)})
    for kind in ("source", "cells"):
        files = [file.path.resolve() for file in side.files_of(kind)[1:]]
        if path is not None and path.resolve() in files:
            folder = side.files[kind].path
            every = list_sections(folder, reading, reading.section_um, kind == "cells").sections
            own = {n: one for n, one in every.items() if any(map(path.samefile, one.files))}
            return Listing(name, own)
    return list_sections(given, reading, reading.section_um, cells)


def section_recording(listing: Listing, number: int, reading: Reading) -> Recording:
    """Open all the channels of one section."""
    if number not in listing.sections:
        raise InputError(f"{listing.name} no longer has section {number}. Put its file back.")
    content = listing.sections[number].content(reading)
    content = content.data if isinstance(content, Image) else content
    return as_recording(content, f"section {number} of {listing.name}", reading.scene)


def in_frame(
    side: Side, reading: Reading, given: Any, labels: bool, progress: Progress
) -> tuple[Recording, Grid, np.dtype]:
    """Lay every channel of any images of the sections on the frame of the series `side`.

    Returns them as a lazy recording, its voxels, and the type of the images. The recording is
    float32 with NaN for no data, unless it holds `labels`.
    """
    listing = sections_in(given, side, reading, labels)
    if side.path is not None and listing.path is not None and listing.path.samefile(side.path):
        require_unchanged(side)
    if stray := set(listing.sections) - {part.number for part in side.parts}:
        raise InputError(
            f"{listing.name} holds {named_sections(stray)}, but {side.name} has "
            f"{named_sections({part.number for part in side.parts})}. Give a folder with a file "
            "for each section, numbered alike. In-vivo images cannot be warped onto a series."
        )
    parts = [part for part in side.parts if part.found and part.number in listing.sections]
    if not parts:
        raise InputError(f"{listing.name} holds none of the sections that were found.")
    if bare := {part.number for part in side.parts if part.found} - set(listing.sections):
        progress.warn(f"{listing.name} lacks {named_sections(bare)}, where the result is 0.")
    if labels and len(parts) > 1:
        progress.warn("Labels keep their values, so cells of different sections may share one.")
    opened = {part.number: section_recording(listing, part.number, reading) for part in parts}
    first = opened[parts[0].number]
    planes = {part.number: section_planes(opened[part.number], part, side, first) for part in parts}

    def channel(index: int) -> dict[int, Image]:
        return {
            part.number: Image(planes[part.number][index], part.grid.spacing, part.grid.origin)
            for part in parts
        }

    pixel_um = min(min(part.grid.spacing[-2:]) for part in parts)
    grid = frame_grid(side.parts, covered_bounds(parts, channel(0)), pixel_um)
    volumes = [
        section_volume(listing.name, parts, channel(index), grid, labels).data
        for index in range(first.channels)
    ]
    joined = replace(first, data=stacked(volumes)[None], name=listing.name, pyramid=())
    return joined, grid, np.result_type(*{own.dtype for own in planes.values()})


def warped_sections(
    result: Result,
    given: Any,
    labels: bool,
    reach_um: float | None,
    warp_from: Callable[[Grid], Warp],
    progress: Progress,
) -> tuple[Recording, Warp]:
    """Warp images of the sections lazily. `warp_from` gives the warp from voxels of their frame."""
    reading = result.settings.reading("fixed")
    recording, grid, dtype = in_frame(result.fixed, reading, given, labels, progress)
    box, grid = around_field(result, grid, reach_um or 0.0)
    warp, recording = warp_from(grid), replace(recording, data=recording.data[:, :, *box])
    return in_type(warped_recording(recording, 3, warp, progress), dtype), warp


def in_type(warped: Recording, dtype: np.dtype) -> Recording:
    """Give warped sections the type of their files back, with 0 where there is no data."""
    data = warped.data
    read = LazyArray(lambda box: as_type(np.asarray(data[box]), dtype), data.shape, dtype)
    return replace(warped, data=read) if data.dtype.kind == "f" else warped


def around_field(result: Result, grid: Grid, reach_um: float = 0.0) -> tuple[Box, Grid]:
    """Return the voxels of the fixed side's frame around the recorded field: slices, and a grid."""
    placed, margin_um = result.transform(result.moving.grid.lattice()), _AROUND_UM + reach_um
    ends = grid.to_pixels([placed.min(axis=0) - margin_um, placed.max(axis=0) + margin_um])
    low, high = np.rint(ends).clip(0, np.subtract(grid.shape, 1)).astype(int).tolist()
    shape = tuple(b - a + 1 for a, b in zip(low, high, strict=True))
    box = tuple(slice(a, a + length) for a, length in zip(low, shape, strict=True))
    return box, Grid(shape, grid.spacing, tuple(grid.to_um(low).tolist()))


def _placed(side: Side, present: set[int]) -> list[Part]:
    parts = [part for part in side.parts if part.found]
    if gone := {part.number for part in parts} - present:
        raise InputError(f"{side.path} no longer has {named_sections(gone)}. Put the files back.")
    return parts


def section_planes(recording: Recording, part: Part, side: Side, like: Recording) -> Any:
    """Return a section's lazy (channels, (z,) y, x) pixels, if they fit its place."""
    data = LazyArray.over(recording.data)
    if data.shape[0] > 1 or recording.channels != like.channels:
        raise InputError(
            f"{recording.name} has several time points, or other channels than {like.name}. Give "
            "one picture of each section, with the same channels."
        )
    data = data[0, :, 0] if part.flat and data.shape[2] == 1 else data[0]
    # Cells do not say how large their image was, so any that holds them may be it.
    holds = side.cells_only and len(data.shape[1:]) == part.grid.ndim
    if not (holds and np.greater_equal(data.shape[1:], np.multiply(part.grid.shape, 0.9)).all()):
        _require_shape(recording.name, data.shape[1:], part)
    return data


def _require_shape(name: str, shape: tuple[int, ...], part: Part) -> None:
    if tuple(shape) != part.grid.shape:
        raise InputError(
            f"{name} has the shape {tuple(shape)}, but section {part.number} had "
            f"{part.grid.shape}. Give an image with the same pixels."
        )
