"""Warping images and mapping points through a registration."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...geometry.slab import depth_step_um
from ...geometry.transforms import Pieces
from ...inputs.axis_roles import with_given_depths
from ...io.arrays.lazy import LazyArray
from ...io.cells.points import write_points
from ...io.failures import reading as reading_file
from ...io.images.ome_tiff import write_recording
from ...io.images.recordings import read_recording
from ...io.limits import MAX_HELD_VOXELS, check_limit
from ...io.protection.named import exists_error, holds_data, named_output
from ...model import Array, Grid, Image, InputError, Progress, Reading, Recording, Role, Side
from ...model.cells import USUAL_RADIUS_UM
from ...model.settings import roles
from ..core.kinds import PlaneInVolume, StackInVolume
from ..core.provenance import allow_writing, require_unchanged, require_unchanged_if_input
from ..core.result import Result
from .part_points import as_written, read_side_points
from .plane_warps import (
    stored_grid,
    stored_image,
    stored_recording,
    volume_warp,
)
from .resampling import PlaneWarp, Warp, warped_recording
from .sections import around_field, refuse_series, warped_sections

#: A result folder holds a warped stack on the other side's own pixels if they are at most so many.
_MAX_RESULT_VOXELS = 2**27


def _warp(
    registration: Result,
    source: Grid,
    inverse: bool,
    labels: bool,
    reach_um: float | None,
    crop: bool = False,
) -> Warp:
    """Return the resampler that takes an image on the `source` grid to the other side."""
    kind, planar, moving = registration.kind, registration.planar, registration.moving.grid
    grid = moving if inverse else kind.output_grid(registration.fixed.grid)
    if isinstance(kind, StackInVolume):
        if reach_um is not None:
            raise InputError("--reach-um is for a plane in a volume; a stack is warped whole.")
        target = registration.moving if inverse else registration.fixed
        return _between_volumes(registration, source, target, inverse, labels, crop)
    if reach_um is not None and (source.ndim == 2 or not 0 <= reach_um <= 1000):
        raise InputError("--reach-um needs a fixed volume, and a reach from 0 to 1000 µm.")
    if not inverse:
        return PlaneWarp.forward(planar, source, grid, labels, crop)
    if source.ndim == 2:
        return PlaneWarp(source, planar, grid, labels)
    assert isinstance(kind, PlaneInVolume)

    def into_volume(at: Array) -> Array:
        across = np.broadcast_to(planar(at[0, ..., 1:]), (*at.shape[:-1], 2))
        return kind.lift(across, at[..., 0])

    averaged = reach_um is None
    if reach_um is None:
        reach_um = 0.0 if labels else kind.slab.thickness_um / 2
    layers = grid.stacked(reach_um, depth_step_um(source, kind.slab.surface))
    return PlaneWarp(source, into_volume, grid if averaged else layers, labels, layers)


def _between_volumes(
    registration: Result,
    source: Grid,
    target: Side,
    inverse: bool,
    labels: bool,
    crop: bool = False,
) -> Warp:
    side = registration.fixed if inverse else registration.moving
    transform = registration.planar.inverse if inverse else registration.planar
    thickness_um = registration.settings.slab_thickness_um
    return volume_warp(transform, source, side, target, labels, crop, thickness_um)


def _in_memory(warp: Warp, data: Any, progress: Progress) -> Array:
    hint = "Write it to a file with `neuroreg warp`, which works in chunks."
    check_limit("The warped stack", math.prod(warp.grid.shape), MAX_HELD_VOXELS, "voxels", hint)
    return np.asarray(warp(data, progress))


def warp_array(
    registration: Result,
    image: Any,
    inverse: bool,
    labels: bool,
    reach_um: float | None,
    progress: Progress,
) -> Array:
    """See `Registration.warp`."""
    series = registration.fixed.part_name == "section"
    if isinstance(image, str | PathLike) or (series and image is not None):
        warped, _ = _warp_recording(registration, image, inverse, labels, reach_um, progress)
        data = np.asarray(warped.data)
        return (np.moveaxis(data, 1, -1) if warped.colour else data).squeeze()
    if image is None:
        back = inverse or series or reach_um is not None
        side = registration.fixed if back else registration.moving
        if side.grid.ndim == 3 and reach_um is not None and side.volume is None:
            raise InputError(f"A stack needs the volume itself; pass {side.name} as the image.")
        matched = stored_image(side, _with_pixels(side).searched)
        warp = _warp(registration, matched.grid, side is registration.fixed, labels, reach_um)
        return _in_memory(warp, matched.data, progress)
    data = image.data if isinstance(image, Image) else image
    data = LazyArray.over(data if hasattr(data, "shape") else np.asarray(data))
    grids = (stored_grid(registration.moving), stored_grid(registration.fixed))
    colour = data.shape[-1] in (3, 4) and all(data.shape[-2:] != g.shape[-2:] for g in grids)
    if colour:
        data = data.transpose([data.ndim - 1, *range(data.ndim - 1)])
    source, inverse = _source_grid(registration, data.shape, inverse, "The image")
    warp = _warp(registration, source, inverse, labels, reach_um)
    leading = data.shape[: -source.ndim]
    result = np.empty((*leading, *warp.grid.shape), data.dtype)
    for index in progress.each(list(np.ndindex(leading))):
        result[index] = _in_memory(warp, data[index], progress)
    return np.moveaxis(result, 0, -1) if colour else result


def warp_file(
    registration: Result,
    image: Path,
    out: Path,
    inverse: bool,
    labels: bool,
    reach_um: float | None,
    progress: Progress,
    crop: bool = False,
    *,
    overwrite: bool = False,
) -> tuple[int, ...]:
    """Warp every channel and frame of a file, one at a time, into an OME-TIFF or PNG.

    With `crop`, only the box around the warped image is written. Returns its first pixel.
    """
    allow_writing(registration, out, reads=image)
    with progress.step("warp"):
        warped = _warp_recording(registration, image, inverse, labels, reach_um, progress, crop)
        return write_warped(out, *warped, progress, overwrite)


def write_warped(
    out: Path, warped: Recording, warp: Warp, progress: Progress, overwrite: bool
) -> tuple[int, ...]:
    """Write a warped image. Returns its offset in pixels, which the file records in µm."""
    if any(warp.offset) and out.suffix.lower() == ".png":
        raise InputError(f"{out} cannot record where a cropped image lies. Write an .ome.tif.")
    origin = np.multiply(warp.offset, warp.grid.spacing)
    if not (overwrite or warped.colour):
        refuse_other_image(out, warped.data)
    with named_output(out, overwrite) as staged:
        write_recording(staged, warped, progress, tuple(origin.tolist()))
    return warp.offset


def refuse_other_image(out: Path, data: Any) -> None:
    """Raise `InputError` if the TIFF `out` exists, and is plainly not the (..., y, x) `data`.

    Only the number of planes and the first plane are compared, so a long movie or a large stack is
    refused before it is warped.
    """
    if out.suffix.lower() not in (".tif", ".tiff", ".btf") or not holds_data(out):
        return
    leading, first = data.shape[:-2], None
    with suppress(InputError), reading_file(out), tifffile.TiffFile(out) as tiff:
        if len(tiff.pages) == math.prod(leading) and tiff.pages.first.shape == data.shape[-2:]:
            first = tiff.pages.first.asarray()
    if first is None or not np.allclose(first, data[(0,) * len(leading)], equal_nan=True):
        raise exists_error(out)


def warps_back(registration: Result) -> bool:
    """Whether the fixed image goes onto the moving pixels, unless a user asks otherwise."""
    moving, fixed = registration.moving, registration.fixed
    flat = registration.kind.warps_back or moving.part_name == "plane"
    return moving.cells_only or fixed.part_name == "section" or (flat and not fixed.cells_only)


def warped_image(
    registration: Result, inverse: bool, progress: Progress, coarse: bool = False
) -> Image:
    """The matched moving image on the fixed pixels (of a volume: on its slab), or the reverse.

    A stack is lazy. With `coarse`, or if its voxels are very many, it is on the matched voxels.
    """
    if not (inverse or coarse):
        refuse_series(registration.fixed, "Warping the in-vivo image", "Add --inverse.")
    if isinstance(registration.kind, StackInVolume):
        return _warped_stack(registration, inverse, progress, coarse)
    side = registration.fixed if inverse else registration.moving
    matched = _with_pixels(replace(side, volume=None)).matched
    warp = _warp(registration, matched.grid, inverse, False, None)
    return Image(warp(matched.data, progress), warp.grid.spacing, warp.grid.origin, matched.name)


def _with_pixels(side: Side) -> Side:
    if side.cells_only:
        raise InputError(f"{side.name} holds only cells; pass the image that is to be warped.")
    if side.volume is not None and not isinstance(side.volume.data, np.ndarray):
        require_unchanged(side)
    return side


def _warped_stack(registration: Result, inverse: bool, progress: Progress, coarse: bool) -> Image:
    side, target = (getattr(registration, role) for role in roles(inverse))
    source = _with_pixels(side).searched
    if coarse or math.prod(target.grid.shape) > _MAX_RESULT_VOXELS:
        source = side.image or source
        target = replace(target, grid=(target.image or target.searched).grid)
    if side.part_name == "section":
        source = source.within(around_field(registration, source.grid)[1].bounds)
    source = stored_image(side, source)
    warp = _between_volumes(registration, source.grid, target, inverse, False)
    data = warp(source.data, progress)
    return Image(data, warp.grid.spacing, warp.grid.origin, side.name)


def map_point_file(
    registration: Result,
    points: Path,
    out: Path,
    inverse: bool,
    progress: Progress | None = None,
    *,
    overwrite: bool = False,
) -> int:
    """Map a table of pixel positions, keeping its rows and other columns. Returns their number."""
    allow_writing(registration, out, reads=points)
    progress = progress or Progress()
    source, target = (getattr(registration, role) for role in roles(inverse))
    table, pixels = read_side_points(source, points)
    for note in table.table.notes:
        progress.warn(note)
    given_um, transform = source.to_um(pixels), registration.transform
    mapped_um = (transform.inverse if inverse else transform)(given_um)
    moving_um, fixed_um = (mapped_um, given_um) if inverse else (given_um, mapped_um)
    if lost := int(np.isnan(given_um).any(axis=1).sum()):
        progress.warn(
            f"{lost} of the {len(table)} points in {points.name} lie in a section that has no "
            "place, and are left empty."
        )
    if outside := int((~registration.moving.grid.contains(moving_um)).sum()) - lost:
        progress.warn(
            f"{outside} of the {len(table)} points in {points.name} lie outside the registered "
            "field, where the warp is extrapolated."
        )
    written, mapped, spacing, added = as_written(table, source, target, mapped_um)
    if count := int(np.sum(dict(added).get("off_section_um", 0) > USUAL_RADIUS_UM)):
        progress.warn(
            f"{count} of the {len(table)} points in {points.name} lie in no section that was "
            "found. They are given in the nearest, and `off_section_um` says how far that is."
        )
    if isinstance(torn := registration.planar, Pieces):
        arrivals = torn.arrivals(registration.flatten(fixed_um))
        added.append(("pieces_at_point", arrivals))
        if count := int(np.sum(arrivals != 1)):
            progress.warn(
                f"{count} of the {len(table)} points in {points.name} lie in a fold or in the gap "
                "of a tear, and cannot be mapped back to one place. For them, the column "
                "`pieces_at_point` is not 1."
            )
    with named_output(out, overwrite) as staged:
        write_points(staged, written, mapped, spacing, added)
    return len(table)


def _warp_recording(
    registration: Result,
    given: Any,
    inverse: bool,
    labels: bool,
    reach_um: float | None,
    progress: Progress,
    crop: bool = False,
) -> tuple[Recording, Warp]:
    """The file warped, as a recording whose planes are computed when they are read."""
    if registration.fixed.part_name == "section":
        back = partial(
            _warp, registration, inverse=True, labels=labels, reach_um=reach_um, crop=crop
        )
        return warped_sections(registration, given, labels, reach_um, back, progress)
    require_unchanged_if_input(registration, path := Path(given))
    role: Role = "fixed" if inverse or _is_file_of(registration.fixed, path) else "moving"
    side = getattr(registration, role)
    recording = stored_recording(side, read_like(side, registration.settings.reading(role), path))
    source, inverse = _source_grid(registration, recording.data.shape, inverse, path)
    warp = _warp(registration, source, inverse, labels, reach_um, crop)
    return warped_recording(recording, source.ndim, warp, progress), warp


def read_like(side: Side, reading: Reading, path: Path) -> Recording:
    """An image file. If it is the side's own, it has the scene and the depths that it had then."""
    if not _is_file_of(side, path):
        return read_recording(path)
    return with_given_depths(read_recording(path, reading.scene), reading)


def _is_file_of(side: Side, path: Path) -> bool:
    return side.path is not None and side.path.resolve() == path.resolve()


def _source_grid(
    registration: Result, shape: tuple[int, ...], inverse: bool, name: object
) -> tuple[Grid, bool]:
    """The grid that an image of this shape lies on, and whether it goes from fixed to moving."""
    moving, fixed = (
        replace(side, grid=stored_grid(side)) for side in (registration.moving, registration.fixed)
    )
    kind = registration.kind

    def fits(grid: Grid) -> bool:
        return tuple(shape[-grid.ndim :]) == grid.shape

    # A volume can go only one way.
    onto_planes = moving.parts and not fixed.parts and not fits(moving.grid)
    if fits(fixed.grid) and (inverse or kind.warps_back or onto_planes):
        return fixed.grid, True
    if inverse and fits(output := kind.output_grid(fixed.grid)):
        return output, True
    if not inverse and fits(moving.grid):
        return moving.grid, False
    source, target = (fixed, moving) if inverse else (moving, fixed)
    if source.cells_only and source.cells and len(shape) >= source.grid.ndim:
        # Cells do not say how large their image was, so any that holds them may be it.
        grid = replace(source.grid, shape=tuple(shape[-source.grid.ndim :]))
        layered = source.part_name != "plane" or grid.shape[0] == len(source.parts)
        if layered and grid.contains(source.cells.centres).mean() > 0.9:
            return grid, inverse
    hint = "Give an image with the same pixels."
    if fits(target.grid):
        hint = f"It has the shape of {target.name}; {'drop' if inverse else 'add'} --inverse."
    raise InputError(
        f"{name} has the shape {tuple(shape[-source.grid.ndim :])}, but {source.name} had "
        f"{source.grid.shape}. {hint}"
    )
