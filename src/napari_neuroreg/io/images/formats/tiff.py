"""TIFF, OME-TIFF, ImageJ TIFF and LSM: what the axes are, and how large a pixel is.

A file may be a BigTIFF, in strips or tiles, and compressed or not. The pixel size comes from:

- Plain TIFF: a resolution in cm, mm or µm. A print resolution is ignored.
- ImageJ TIFF, also as a hyperstack: `unit` (nm, mm or any spelling of µm), the resolution and
  `spacing`. A missing `spacing` is 1 unit, as in ImageJ.
- OME-TIFF, in any axis order and with pyramids: `PhysicalSize`, or else the planes' positions.
- Zeiss LSM: the voxel size.

A movie that Python saved as y, x, frames is recognised as in a plain HDF5 file.

In OME-TIFF and LSM, each image or stage position is a scene, and channels keep their names.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT

from ....model import InputError, Recording
from ...arrays.lazy import LazyArray
from ...arrays.raw import raw_array
from ...failures import damaged
from ...limits import MAX_PLANE_PIXELS, MAX_PLANES, check_limit
from ...units import to_um
from ..axes import UNCALIBRATED, WAVELENGTHS, Sizes, arrange, guess_axes, in_depth_order, z_step
from ..plain_arrays import planes_last
from ..scenes import read_scene, scene_label
from ..tiff_pages import all_pages, is_colour, locate, open_tiff, page_offsets, paged_array
from .ome_sets import is_companion, ome_set, without_header
from .scanimage import read_scanimage, recording_parts, scanimage_header

#: ImageJ composites have at most 8 channels. More are a stack that was saved with no axes given.
_MAX_IMAGEJ_CHANNELS = 8
#: So many of a set's files are asked for a pixel size. Opening thousands would take minutes.
_MAX_ASKED_FILES = 64
_METRIC_RESOLUTIONS = {
    RESUNIT.CENTIMETER: "cm",
    RESUNIT.MILLIMETER: "mm",
    RESUNIT.MICROMETER: "um",
}
#: tifffile's letters for stage positions, tiles and angles, each of which is a scene.
_POSITIONS = "PRMA"
_OTHER_AXES = {"E": WAVELENGTHS, "H": "lifetime bins"}


def tiff_files(path: Path) -> list[Path]:
    """The files of the OME-TIFF set or the ScanImage recording that a file belongs to."""
    if (found := ome_set(path)) is not None:
        # Of several images, the file that is given decides which is read.
        picks = found.images > 1 and path != found.header
        return list(dict.fromkeys([*[path] * picks, *found.files, path]))
    with open_tiff(path) as tiff:
        header = scanimage_header(tiff)
    return recording_parts(path, header) if header else [path]


def read_tiff(path: Path, scene: int | None) -> Recording:
    """One image of a TIFF file or of its set of files, lazily: by default the largest."""
    found = ome_set(path)
    if found is None or (found.header == path and not is_companion(path)):
        return _read_file(path, path, scene)
    if not found.header.is_file():
        with open_tiff(path) as tiff:
            note = without_header(path, found.header, len(page_offsets(tiff)))
        plane = _read_file(path, path, scene)
        return replace(plane, notes=(note, *plane.notes))
    if not is_companion(found.header):
        return _read_file(found.header, path, scene)
    first = next(filter(Path.is_file, found.tiffs), None)
    if first is None:
        raise InputError(f"{path} describes TIFF files that are not beside it. Copy them there.")
    return _read_file(first, path, scene, found.header.read_text("utf-8-sig"))


def _read_file(file: Path, path: Path, scene: int | None, omexml: str | None = None) -> Recording:
    """What the header of `file`, or else `omexml`, describes. `path` is the file that was given."""
    with open_tiff(file, omexml) as tiff:
        if header := scanimage_header(tiff):
            return read_scanimage(path, header, scene)
        _check_imagej_count(tiff, path, len(page_offsets(tiff)))
        _check_declared_planes(tiff, path)
        # Plain pages that are all alike need no closer look, which would take long in a movie.
        if (
            tiff.flags <= {"uniform"} and tiff.pages.is_multipage and tiff.is_uniform
        ) or _is_appended(tiff):
            pages, first = all_pages(tiff), tiff.pages.first
            samples = "S" if is_colour(first) else "C"
            data = paged_array(pages, [len(pages)], first)
            return arrange([data], f"?{samples}?YX{samples}", stated_spacing(tiff), path)
        # A thumbnail is no scene.
        images = [one for one in tiff.series if not one.keyframe.is_reduced] or tiff.series
        scenes = [(one, place) for one in images for place in np.ndindex(_positions(one))]
        labels = [_label(*one) for one in scenes]
        # Of a set, the image that lies in the given file comes first.
        in_set = file != path or omexml is not None
        ranks = [(in_set and _lies_in(one, path), one.size) for one, _ in scenes]
        largest = ranks.index(max(ranks))
        return read_scene(path, labels, scene, lambda i: _read(tiff, path, *scenes[i]), largest)


def _lies_in(series: Any, path: Path) -> bool:
    return any(page is not None and page.parent.filename == path.name for page in series)


def _positions(series: Any) -> tuple[int, ...]:
    lengths = zip(series.axes, series.shape, strict=True)
    return tuple(n for axis, n in lengths if axis in _POSITIONS and n > 1)


def _label(series: Any, place: tuple[int, ...]) -> str:
    where = f"position {', '.join(map(str, place))}" if place else ""
    sizes = dict(zip(series.axes.replace("Q", "Z").replace("I", "Z"), series.shape, strict=True))
    return scene_label(f"{series.name or ''} {where}", sizes)


def _read(tiff: Any, path: Path, series: Any, place: tuple[int, ...]) -> Recording:
    page, axes, chosen = series.keyframe, _axes(tiff, series), iter(place)
    key = tuple(next(chosen) if axis in _POSITIONS else slice(None) for axis in axes)
    levels = [level[key] for level in _levels(series, path)]
    labels = [_OTHER_AXES.get(axis, axis) for axis in axes if axis not in _POSITIONS]
    if page.photometric == PHOTOMETRIC.PALETTE and axes == "YX" and not tiff.is_imagej:
        # ImageJ's palettes are only a way of showing the values; other programs' are the data.
        check_limit(path, levels[0].size, MAX_PLANE_PIXELS, "pixels", "Save it as greyscale.")
        levels, labels = [page.colormap.T[np.asarray(levels[0])]], list("YXS")
    image, notes = tiff.series.index(series), list[str]()
    if series.kind == "shaped" and axes == "?YX" and (last := planes_last(levels[0]))[1]:
        labels = list(last[0] or axes)
        notes.append(f"{path.name} repeats one picture along its last axis, so that is its stack.")
    z, y, x = stated_spacing(tiff, image)
    names = (tiff.imagej_metadata or {}).get("Labels", ())
    if tiff.is_lsm:
        names = (tiff.lsm_metadata.get("ChannelColors") or {}).get("ColorNames", ())
    depths: list[float] = []
    for pixels in _ome_pixels(tiff)[image : image + 1]:
        names = [one.get("Name") or one.get("Fluor") for one in pixels.findall("{*}Channel")]
        z, depths = _ome_depths(pixels, z, path.name, notes)
        listed = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TZ")
        if series.kind != "ome" and listed > len(series):
            notes.append(f"{path.name} holds {len(series)} of the {listed} planes that it lists.")
    names = [names] if isinstance(names, str) else names
    return in_depth_order(arrange(levels, labels, (z, y, x), path, notes, names), depths)


def _ome_depths(
    pixels: Any, stated: float | None, name: str, notes: list[str]
) -> tuple[float | None, list[float]]:
    """The z step, and each plane's depth in µm. The `stated` step is used if there is one.

    Positions that contradict it give no depths, since they may be those of a stage at rest.
    """
    depths = {
        int(plane.get("TheZ", 0)): float(plane.get("PositionZ")) * um
        for plane in pixels.findall("{*}Plane[@PositionZ][@TheT='0'][@TheC='0']")
        if (um := to_um(1, plane.get("PositionZUnit")))
    }
    if len(depths) != int(pixels.get("SizeZ", 1)):
        return stated, []
    positions = [depths[z] for z in sorted(depths)]
    measured = z_step(positions, name, notes)
    if measured and stated and not math.isclose(measured, stated, rel_tol=0.1):
        notes.append(
            f"{name} states a z step of {stated:g} µm, which was used, but its planes' positions "
            f"are {measured:g} µm apart."
        )
        return stated, []
    return stated or measured, positions


def _check_imagej_count(tiff: Any, path: Path, pages: int) -> None:
    """An ImageJ file has a page for each image, or one page with all their pixels behind it."""
    first, header = tiff.pages.first, tiff.imagej_metadata or {}
    counts = [int(header.get(name, 1)) for name in ("images", "frames", "slices", "channels")]
    if min(counts) < 1:
        raise damaged(path, "its header lists no images")
    images = counts[0] // first.shaped[0]
    room = (tiff.filehandle.size - first.dataoffsets[0]) // max(first.nbytes, 1)
    held = room if first.is_final else pages
    if held < images and not tiff.is_ome:
        raise damaged(path, f"it has {held} of the {images} images that its header lists")


def stated_spacing(tiff: Any, image: int = 0) -> Sizes:
    """The (z, y, x) size of a pixel in µm, from whichever header an open file has."""
    if tiff.is_ome:
        found = _ome_pixels(tiff)
        stated = found[image].attrib if image < len(found) else {}
        z, y, x = (
            to_um(stated.get(f"PhysicalSize{axis}"), stated.get(f"PhysicalSize{axis}Unit", "um"))
            for axis in "ZYX"
        )
        if y or x:
            return z, y or x, x or y
    if tiff.is_lsm:
        z, y, x = (to_um(tiff.lsm_metadata.get(f"VoxelSize{axis}"), "m") for axis in "ZYX")
        return z, y, x
    page = tiff.pages.first
    width, height = (_pixel_length(page, tag) for tag in ("XResolution", "YResolution"))
    imagej = tiff.imagej_metadata or {}
    unit = imagej.get("unit", _METRIC_RESOLUTIONS.get(page.tags.valueof("ResolutionUnit")))
    x, y = to_um(width, unit), to_um(height or width, imagej.get("yunit", unit))
    if not (y and x):
        return UNCALIBRATED
    # ImageJ leaves out a z step of exactly 1, and keeps the sign of a stack taken upwards.
    step = str(imagej.get("spacing", 1)).lstrip("-") if imagej.get("slices") else None
    return to_um(step, imagej.get("zunit", unit)), y, x


def completed_spacing(spacing: Sizes, files: Sequence[Path], shape: Sequence[int]) -> Sizes:
    """`spacing`, with what it lacks taken from the first of the TIFF `files` that states a size.

    Only a file whose planes have this (y, x) `shape` counts. Of many files, a few are looked at.
    """
    for file in [] if all(spacing) else files[:: len(files) // _MAX_ASKED_FILES + 1]:
        with suppress(InputError), open_tiff(file) as tiff:
            if tiff.pages.first.shaped[2:4] == tuple(shape) and any(stated := stated_spacing(tiff)):
                z, y, x = (own or other for own, other in zip(spacing, stated, strict=True))
                return z, y, x
        if all(spacing[1:]):
            break
    return spacing


def _pixel_length(page: Any, tag: str) -> float | None:
    value = page.tags.valueof(tag)
    return value[1] / value[0] if isinstance(value, tuple) and value[0] else None


def _ome_pixels(tiff: Any) -> list[ElementTree.Element]:
    if not tiff.is_ome:
        return []
    return ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")


def _check_declared_planes(tiff: Any, path: Path) -> None:
    """tifffile makes a list as long as an OME header claims, so that is checked first."""
    planes = 0
    for pixels in _ome_pixels(tiff):
        sizes = [int(pixels.get(f"Size{axis}", 1)) for axis in "TCZYX"]
        runs = pixels.findall("{*}TiffData")
        first = int(runs[0].get("IFD", 0)) if runs else 0
        page = tiff.pages[min(first, len(tiff.pages) - 1) if first > 0 else 0]
        counted = sum(abs(int(run.get("PlaneCount", run.get("NumPlanes", 1)))) for run in runs)
        planes += max(math.prod(sizes[:3]), math.prod(sizes) // page.size, counted)
    check_limit(path, planes, MAX_PLANES, "planes", "Split it, or export it again.")


def _is_appended(tiff: Any) -> bool:
    """Whether a stack was written a frame or a batch at a time, each with a header of its own."""
    first = tiff.series[0].keyframe
    return len(tiff.series) > 1 and all(
        one.kind in ("shaped", "generic")
        and not one.is_truncated
        and one.keyframe.shaped == (1, 1, *first.shaped[2:])
        and one.dtype == first.dtype
        for one in tiff.series
    )


def _levels(series: Any, path: Path) -> list[LazyArray]:
    """Each resolution, with the axes of length 1 left out."""
    levels = [_pixels(level, path) for level in series.levels]
    levels = [level[tuple(0 if n == 1 else slice(None) for n in level.shape)] for level in levels]
    return [level for level in levels if level.ndim == levels[0].ndim]


def _pixels(series: Any, path: Path) -> LazyArray:
    page = series.keyframe
    leading = list(series.shape)
    while leading and math.prod(leading) * page.size > series.size:
        leading.pop()
    if math.prod(leading) * page.size != series.size:
        raise damaged(path, "its header describes more pixels than it holds")
    if series.kind not in ("shaped", "imagej") and any(part is None for part in series):
        raise InputError(
            f"{path} lacks some of the planes that its header lists. Copy or export it again, "
            "and keep the files of a multi-file OME-TIFF together under their own names."
        )
    if not series.is_multifile and series.dataoffset is not None:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        holder = Path(page.parent.filehandle.path)
        return raw_array(holder, series.dataoffset, (*leading, *page.shaped), dtype)
    return paged_array([locate(part) for part in series], leading or [1], page)


def _axes(tiff: Any, series: Any) -> str:
    """The letters for the axes of `_levels`, less the labels that writers give by default."""
    shape = [n for n in series.shape if n > 1]
    axes = "".join(axis for axis, n in zip(series.axes, series.shape, strict=True) if n > 1)
    if series.kind == "shaped" and "axes" not in tiff.shaped_metadata[0]:
        return guess_axes(shape, None if is_colour(series.keyframe) else False)
    if not is_colour(series.keyframe):
        axes = axes.replace("S", "C")
    if series.kind == "imagej":
        imagej = tiff.imagej_metadata
        # ImageJ calls the planes of any plain stack slices, also those of a movie.
        if axes.startswith("ZYX") and not imagej.keys() & {"spacing", "hyperstack"}:
            return axes.replace("Z", "?")
        if axes == "CYX" and shape[0] > _MAX_IMAGEJ_CHANNELS:
            return "?YX"
    return axes
