"""ImageJ's ROIs: a `RoiSet.zip`, a single `.roi`, or a folder with a set for each plane.

A cell's id is its ROI's name. Areas and points are cells, and lines are left out. A composite
selection gives a cell for each separate part, named `name-1`, `name-2` and so on; its holes and
specks are ignored. Outlines that Cellpose wrote lie where its masks do. Slices are depths beside a
volume, or as FIXED if there are more than four.

The sets in a folder are ordered by the number in their names, and the first is plane 0. Beside a
volume the numbers are its slices, from 1 unless one is 0. Sections that overlap from plane to plane
are linked into one cell, whose id is `file:ROI name` of the widest. One plane may be missing, and a
chain with a narrow waist is split in two. As several recorded planes, nothing is linked, and each
ROI keeps its name.
"""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path, PurePosixPath

import numpy as np
from roifile import ROI_TYPE, ImagejRoi

from ...geometry.outlines import CIRCLE, Sections
from ...model import Array, InputError
from ...model.cells import Segmentation, part_id
from ..failures import reading, require_file
from ..images.folder_files import entries
from ..images.formats import is_zipped_zarr
from ..limits import MAX_METADATA_BYTES, MAX_TABLE_ROWS, check_limit
from .choices import Choice, starts_with
from .shapes import around_pixels, cells_from_polygons, no_cells

_STARTS = (b"PK\3\4", b"PK\5\6", b"Iout")
#: ROIs on so few of a stack's slices were drawn on its channels, not at several depths.
_MAX_CHANNELS = 4
#: How many numbers follow each command of a composite's path: move, line, two curves, and close.
_PATH_VALUES = (2, 2, 4, 6, 0)
_CURVE_STEPS = np.linspace(0, 1, 7)[1:, None]
#: A part of a composite with less than this share of the usual part's area is a speck.
_SPECK = 0.1
_LINES = (ROI_TYPE.LINE, ROI_TYPE.POLYLINE, ROI_TYPE.FREELINE, ROI_TYPE.ANGLE, ROI_TYPE.NOROI)


@dataclass(frozen=True, eq=False)
class _Shape:
    name: str
    corners: Array  #: (n, 2) as (y, x), with pixel centres at whole numbers
    position: int  #: the slice from 1, or 0 for none


def holds_rois(path: Path) -> bool:
    """Whether `path` is a ROI, an archive, or a folder of either."""
    if path.is_dir():
        return bool(_roi_files(path, ".zip") or _roi_files(path, ".roi"))
    return starts_with(path, *_STARTS) and not is_zipped_zarr(path)


def read_rois(path: Path, choice: Choice) -> Segmentation:
    by_plane = path.is_dir() and _roi_files(path, ".zip")
    return (_read_planes if by_plane else _read_set)(path, choice)


def roi_files(path: Path) -> list[Path]:
    """List the ROI files of a folder, and its TIFF files, since it may be given as an image too."""
    if not path.is_dir():
        return [path]
    return [f for f in entries(path) if f.suffix.lower() in (".zip", ".roi", ".tif", ".tiff")]


def _roi_files(folder: Path, suffix: str) -> list[Path]:
    files = (file for file in folder.iterdir() if file.suffix.lower() == suffix)
    return sorted(file for file in files if not file.name.startswith("."))


def _read_set(path: Path, choice: Choice) -> Segmentation:
    """Cells named as their ROIs. Unless `choice` says, their number tells if slices are depths."""
    shapes, notes = _shapes(_roi_files(path, ".roi") if path.is_dir() else [path], path.name)
    positions = {shape.position for shape in shapes}
    if choice.parts == "plane" and len(positions) > 1 and 0 not in positions:
        return _by_plane(shapes, path, notes)
    if (stack := choice.stack) is None:
        stack = len(positions) > _MAX_CHANNELS
    if stack and 0 in positions:
        raise InputError(
            f"{path} has ROIs that belong to no slice, so their depth is unknown. Give a folder "
            "with a RoiSet for each plane, or associate the ROIs with slices in the ROI Manager."
        )
    if not stack and len(positions) > 1:
        notes.append(
            f"{path.name} has ROIs on {len(positions)} slices; all were taken as one plane."
        )
    return _segmentation(shapes, stack, path, notes)


def _read_planes(folder: Path, choice: Choice) -> Segmentation:
    """Cells in a volume, from sets that are numbered by plane. An id is `file:ROI name`.

    The first set is plane 0; but beside a `stack`, the numbers are that stack's slices.
    """
    files = _roi_files(folder, ".zip")
    if len(files) == 1:
        return _read_set(files[0], choice)
    numbers, apart = _plane_numbers(files), choice.parts == "plane"
    if choice.stack:
        planes = numbers - min(numbers.min(), 1)
    else:
        planes = (numbers - numbers.min()) // np.gcd.reduce(numbers - numbers.min())
    shapes, notes = [], []
    if missing := np.ptp(planes) + 1 - len(planes):
        notes.append(f"{folder.name} has no ROIs for {missing} planes between its first and last.")
    for plane, file in sorted(zip(planes.tolist(), files, strict=True)):
        found, skipped = _shapes([file], file.name)
        prefix = "" if apart else f"{file.stem}:"
        shapes += [_Shape(prefix + s.name, s.corners, plane + 1) for s in found]
        notes += skipped
    return _by_plane(shapes, folder, notes) if apart else _segmentation(shapes, True, folder, notes)


def _by_plane(shapes: list[_Shape], path: Path, notes: list[str]) -> Segmentation:
    """Make a cell of every ROI, in the recorded plane of its slice."""
    named = [replace(shape, name=part_id(shape.position - 1, shape.name)) for shape in shapes]
    found = _segmentation(named, False, path, notes)
    parts = np.array([shape.position - 1 for shape in shapes])
    return replace(found, cells=replace(found.cells, parts=parts))


def _plane_numbers(files: list[Path]) -> Array:
    """The number in the names that differs from file to file, and spans least."""
    numbers = [list(map(int, re.findall(r"\d{1,9}", file.stem))) for file in files]
    counters = [c for c in zip(*numbers, strict=False) if len(set(c)) == len(files)]
    if not counters:
        raise InputError(
            f"The ROI sets in {files[0].parent} ({files[0].name}, {files[1].name}) are not "
            "numbered by plane. Give one of them, or name them like z001.zip, z002.zip."
        )
    return np.array(min(counters, key=np.ptp))


def _segmentation(shapes: list[_Shape], stack: bool, path: Path, notes: list[str]) -> Segmentation:
    if not shapes:
        raise no_cells(path)
    polygons = [
        np.column_stack([np.full(len(s.corners), s.position - 1), s.corners])
        if stack
        else s.corners
        for s in shapes
    ]
    found = cells_from_polygons(polygons, path.absolute().name, (shape.name for shape in shapes))
    return replace(found, notes=(*notes, *found.notes))


def _shapes(files: list[Path], name: str) -> tuple[list[_Shape], list[str]]:
    shapes, lines, composites = [], 0, 0
    uses: Counter[str] = Counter()
    for file in files:
        require_file(file)
        with reading(file):
            for entry, data in _entries(file):
                roi = ImagejRoi.frombytes(data)
                # ImageJ lists a ROI whose name is taken under its entry's, which it made unique.
                label = roi.name if roi.name and not uses[roi.name] else entry
                uses[label] += 1
                if roi.roitype in _LINES:
                    lines += 1
                else:
                    shapes += (parts := _roi_shapes(roi, label))
                    composites += roi.composite and len(parts) > 1
    notes = [f"{name} has {lines} lines among its ROIs; they were left out."] * bool(lines)
    if composites:
        notes.append(
            f"{name} has {composites} ROIs of several separate parts; each part was taken as a "
            "cell, with a number added to its name."
        )
    return shapes, notes


def _entries(file: Path) -> Iterator[tuple[str, bytes]]:
    hint = "Split the set."
    with file.open("rb") as handle:
        if handle.read(4) == b"Iout":
            check_limit(file, file.stat().st_size, MAX_METADATA_BYTES, "bytes", hint)
            yield file.stem, file.read_bytes()
            return
    with zipfile.ZipFile(file) as archive:
        entries = [(PurePosixPath(e.filename), e) for e in archive.infolist()]
        rois = [(n.stem, e) for n, e in entries if n.suffix.lower() == ".roi" and n.name[0] != "."]
        if entries and not rois:
            raise InputError(
                f"{file} is an archive without ImageJ ROIs. Unpack it, or save a table as CSV "
                "or xlsx."
            )
        check_limit(file, len(rois), MAX_TABLE_ROWS, "ROIs", hint)
        check_limit(file, sum(e.file_size for _, e in rois), MAX_METADATA_BYTES, "bytes", hint)
        for name, entry in rois:
            yield name, archive.read(entry)


def _roi_shapes(roi: ImagejRoi, name: str) -> list[_Shape]:
    position = roi.z_position if roi.z_position or roi.c_position else roi.position
    if roi.roitype == ROI_TYPE.POINT:
        # Points count from pixel centres, and areas from pixel corners.
        points = np.asarray(roi.coordinates(), float)[:, None, ::-1]
        slices = [0] * len(points) if roi.counter_positions is None else roi.counter_positions
        return [
            _Shape(name if len(points) == 1 else f"{name}-{n + 1}", point, int(at) or position)
            for n, (point, at) in enumerate(zip(points, slices, strict=True))
        ]
    if roi.multi_coordinates is not None:
        parts = _separate_parts(_paths(roi.multi_coordinates.tolist()))
        names = [name] if len(parts) == 1 else [f"{name}-{n + 1}" for n in range(len(parts))]
        return [_Shape(n, part - 0.5, position) for n, part in zip(names, parts, strict=True)]
    if roi.roitype == ROI_TYPE.OVAL:
        whole = roi.top, roi.left, roi.bottom - roi.top, roi.right - roi.left
        box = (roi.yd, roi.xd, roi.heightd, roi.widthd) if roi.subpixelrect else whole
        corners = (CIRCLE + 1) / 2 * box[2:] + box[:2]
    else:
        corners = np.asarray(roi.coordinates(), float)[:, ::-1]
    if not len(corners):
        return []
    if _joins_pixels(roi, corners):
        return [_Shape(name, around_pixels(corners), position)]
    return [_Shape(name, corners - 0.5, position)]


def _joins_pixels(roi: ImagejRoi, corners: Array) -> bool:
    """Whether an outline steps from pixel to pixel, as Cellpose's do, and not along their edges.

    Its box then ends a pixel beyond its last corner, which that of ImageJ's own does not.
    """
    return bool(
        roi.roitype == ROI_TYPE.FREEHAND
        and roi.subpixel_coordinates is None
        and (corners.max(axis=0) + 1 == (roi.bottom, roi.right)).all()
        and (np.abs(np.diff(corners, axis=0)) <= 1).all()
    )


def _paths(values: list[float]) -> list[Array]:
    """The (n, 2) outlines, as (y, x), of a composite's commands and their points."""
    paths: list[list[Array]] = []
    at = 0
    while at < len(values):
        count = _PATH_VALUES[command := int(values[at])]
        points = np.reshape(values[at + 1 : at + 1 + count], (-1, 2))[:, ::-1]
        at += 1 + count
        if command == 0:
            paths.append([points])
        elif len(points):
            # A Bézier curve, by repeated interpolation; a line is one with two points.
            steps = _CURVE_STEPS if len(points) > 1 else _CURVE_STEPS[-1:]
            controls = [paths[-1][-1][-1], *points]
            while len(controls) > 1:
                controls = [a + steps * (b - a) for a, b in pairwise(controls)]
            paths[-1].append(controls[0])
    return [np.concatenate(path) for path in paths]


def _separate_parts(paths: list[Array]) -> list[Array]:
    """Without holes, such as a nucleus that was cut out, and without specks."""
    from skimage.measure import points_in_poly

    if not paths:
        return []
    shapes = Sections.of_polygons(paths, np.zeros(len(paths)))
    low, high = (np.array([end(path, axis=0) for path in paths]) for end in (np.min, np.max))
    usual = np.average(shapes.areas, weights=shapes.areas + 1e-9)
    parts = []
    for row in np.flatnonzero(shapes.areas >= _SPECK * min(usual, 3 * np.median(shapes.areas))):
        around = ((low <= low[row]) & (high >= high[row])).all(axis=1)
        larger = np.flatnonzero(around & (shapes.areas > shapes.areas[row]))
        if not any(points_in_poly(shapes.centres[[row]], paths[other])[0] for other in larger):
            parts.append(paths[row])
    return parts
