"""ImageJ's ROIs: a `RoiSet.zip`, a single `.roi`, or a folder with a set for each plane."""

import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
from roifile import ROI_TYPE, ImagejRoi

from ...geometry.outlines import CIRCLE
from ...model import Array, InputError
from ...model.cells import Segmentation
from ..base.failures import reading, require_file
from ..base.limits import MAX_METADATA_BYTES, MAX_TABLE_ROWS, check_limit
from .cell_arrays import cells_from_polygons, no_cells

ROI_STARTS = (b"PK\3\4", b"PK\5\6", b"Iout")
#: ROIs on so few of a stack's slices were drawn on its channels, not at several depths.
_MAX_CHANNELS = 4
_LINES = (ROI_TYPE.LINE, ROI_TYPE.POLYLINE, ROI_TYPE.FREELINE, ROI_TYPE.ANGLE, ROI_TYPE.NOROI)


@dataclass(frozen=True, eq=False)
class _Shape:
    name: str
    corners: Array  #: (n, 2) as (y, x), with pixel centres at whole numbers
    position: int  #: the slice from 1, or 0 for none


def roi_files(folder: Path, suffix: str) -> list[Path]:
    files = (file for file in folder.iterdir() if file.suffix.lower() == suffix)
    return sorted(file for file in files if not file.name.startswith("."))


def read_rois(path: Path, stack: bool | None = None) -> Segmentation:
    """Cells named as their ROIs. `stack` says whether slices are depths; None judges by number."""
    shapes, notes = _shapes(roi_files(path, ".roi") if path.is_dir() else [path], path.name)
    positions = {shape.position for shape in shapes}
    if stack is None:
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


def read_roi_planes(folder: Path, stack: bool | None = None) -> Segmentation:
    """Cells in a volume, from sets that are numbered by plane. An id is `file:ROI name`.

    The first set is plane 0; but beside a `stack`, the numbers are that stack's slices.
    """
    files = roi_files(folder, ".zip")
    if len(files) == 1:
        return read_rois(files[0], stack)
    numbers = _plane_numbers(files)
    if stack:
        planes = numbers - min(numbers.min(), 1)
    else:
        planes = (numbers - numbers.min()) // np.gcd.reduce(numbers - numbers.min())
    shapes, notes = [], []
    if missing := np.ptp(planes) + 1 - len(planes):
        notes.append(f"{folder.name} has no ROIs for {missing} planes between its first and last.")
    for plane, file in sorted(zip(planes.tolist(), files, strict=True)):
        found, skipped = _shapes([file], file.name)
        shapes += [_Shape(f"{file.stem}:{s.name}", s.corners, plane + 1) for s in found]
        notes += skipped
    return _segmentation(shapes, True, folder, notes)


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
    shapes, lines = [], 0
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
                    shapes += _roi_shapes(roi, label)
    return shapes, [f"{name} has {lines} lines among its ROIs; they were left out."] * bool(lines)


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
                f"{file} is an archive or workbook without ImageJ ROIs. Unpack it, or save a "
                "table as CSV (UTF-8)."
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
    if roi.roitype == ROI_TYPE.OVAL and not roi.composite:
        whole = roi.top, roi.left, roi.bottom - roi.top, roi.right - roi.left
        box = (roi.yd, roi.xd, roi.heightd, roi.widthd) if roi.subpixelrect else whole
        corners = (CIRCLE + 1) / 2 * box[2:] + box[:2]
    else:
        corners = np.asarray(roi.coordinates(), float)[:, ::-1]
    return [_Shape(name, corners - 0.5, position)] if len(corners) else []
