"""TIFF, OME-TIFF and ImageJ TIFF: what the axes are, and how large a pixel is."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT

from ...model import InputError, Recording
from ..base.failures import damaged
from ..base.lazy import LazyArray
from ..base.limits import MAX_PLANE_PIXELS, MAX_PLANES, check_limit
from ..base.raw import raw_array
from ..base.units import to_um
from .axes import UNCALIBRATED, Sizes, arrange, guess_axes
from .scanimage import read_scanimage, scanimage_header
from .tiff_pages import is_colour, locate, open_tiff, paged_array

#: ImageJ composites have at most 8 channels. More are a stack that was saved with no axes given.
_MAX_IMAGEJ_CHANNELS = 8
_METRIC_RESOLUTIONS = {
    RESUNIT.CENTIMETER: "cm",
    RESUNIT.MILLIMETER: "mm",
    RESUNIT.MICROMETER: "um",
}


def read_tiff(path: Path) -> Recording:
    """The largest image in a TIFF file, lazily."""
    with open_tiff(path) as tiff:
        if header := scanimage_header(tiff):
            return read_scanimage(path, header)
        _check_declared_planes(tiff, path)
        series = max(tiff.series, key=lambda one: one.size)
        page, notes = series.keyframe, []
        if _is_appended(tiff):
            pages = [locate(part) for one in tiff.series for part in one]
            levels = [paged_array(pages, [len(pages)], page)[:, 0, 0]]
            axes = "?YXS" if is_colour(page) else "?YXC"
        else:
            levels, axes = _levels(series, path), _axes(tiff, series)
            if sum(one.size == series.size for one in tiff.series) > 1:
                notes.append(f"{path.name} holds {len(tiff.series)} images; the first is used.")
        if page.photometric == PHOTOMETRIC.PALETTE and axes == "YX" and not tiff.is_imagej:
            # ImageJ's palettes are only a way of showing the values; other programs' are the data.
            check_limit(path, levels[0].size, MAX_PLANE_PIXELS, "pixels", "Save it as greyscale.")
            levels, axes = [page.colormap.T[np.asarray(levels[0])]], "YXS"
        recording = arrange(levels, axes, stated_spacing(tiff, tiff.series.index(series)), path)
        return replace(recording, notes=(*notes, *recording.notes))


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


def _pixel_length(page: Any, tag: str) -> float | None:
    value = page.tags.valueof(tag)
    return value[1] / value[0] if isinstance(value, tuple) and value[0] else None


def _ome_pixels(tiff: Any) -> list[ElementTree.Element]:
    return ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")


def _check_declared_planes(tiff: Any, path: Path) -> None:
    """tifffile makes a list as long as an OME header claims, so that is checked first."""
    planes = 0
    for pixels in _ome_pixels(tiff) if tiff.is_ome else ():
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
    if any(part is None for part in series):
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
        return guess_axes(shape)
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
