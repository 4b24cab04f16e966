"""Displacement fields for ITK, SimpleITK, ANTs and 3D Slicer: MetaImage, NRRD and NIfTI.

ITK orders spacing, origin and vector components x, y, z: the reverse of ours. It keeps no unit, so
the numbers are µm. Values are doubles, which `DisplacementFieldTransform` requires.
"""

import gzip
import math
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ...model import Array, Grid, InputError, Progress
from ..limits import check_limit
from ..writing.atomic import atomic_write

#: Points mapped at a time: few enough for a spline's points x landmarks matrix, and for cancelling.
_STRIP_POINTS = 2**14
_DOUBLE = np.dtype("<f8")
#: NIfTI-1 stores each length as a signed 16-bit number.
_MAX_NIFTI_LENGTH = 2**15 - 1
_COPY_BYTES = 2**20


def write_field(
    path: str | Path,
    mapping: Callable[[Array], Array],
    grid: Grid,
    progress: Progress | None = None,
) -> None:
    """Write d(p) = mapping(p) - p for each pixel of `grid`, atomically and in bounded memory.

    `mapping` takes and gives (n, ndim) points in µm, ordered (z,) y, x. To resample an image with
    the field, `grid` is the output's and `mapping` leads from there to the input.
    """
    path, progress = Path(path), progress or Progress()
    name = path.name.lower()
    if not name.endswith((".mha", ".nrrd", ".nii", ".nii.gz")):
        raise InputError(f"Cannot write {path}: a field is saved as .mha, .nrrd, .nii or .nii.gz.")
    strips = _strips(mapping, grid, progress)
    with atomic_write(path) as temporary, temporary.open("wb") as handle:
        size = math.prod(grid.shape) * grid.ndim * _DOUBLE.itemsize
        if size > shutil.disk_usage(temporary.parent).free:
            raise InputError(
                f"Cannot write {path}: the field takes {size / 1e9:,.1f} GB, more than is free "
                "on that disk. Write elsewhere, or register a smaller --region."
            )
        if name.endswith((".mha", ".nrrd")):
            handle.write((_meta_header if name.endswith(".mha") else _nrrd_header)(grid).encode())
            handle.writelines(strip.tobytes() for strip in strips)
            return
        check_limit(path, max(grid.shape), _MAX_NIFTI_LENGTH, "pixels along one axis", "Use .mha.")
        if name.endswith(".nii"):
            _write_nifti(handle, grid, strips)
            return
        # NIfTI is written out of order, which a gzip stream does not allow.
        with (
            tempfile.TemporaryFile(dir=temporary.parent) as plain,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=handle, mtime=0) as packed,
        ):
            _write_nifti(plain, grid, strips)
            plain.seek(0)
            while block := plain.read(_COPY_BYTES):
                progress.check()
                packed.write(block)


def _strips(mapping: Callable[[Array], Array], grid: Grid, progress: Progress) -> Iterator[Array]:
    """(n, ndim) displacements in x, y, z order, for consecutive pixels."""
    count = math.prod(grid.shape)
    for start in range(0, count, _STRIP_POINTS):
        progress.update(start / count)
        flat = np.arange(start, min(start + _STRIP_POINTS, count))
        points = grid.to_um(np.column_stack(np.unravel_index(flat, grid.shape)))
        yield (mapping(points) - points)[:, ::-1].astype(_DOUBLE)


def _xyz(values: Iterable[float], separator: str = " ") -> str:
    return separator.join(f"{value:.17g}" for value in reversed(list(values)))


def _meta_header(grid: Grid) -> str:
    return (
        f"ObjectType = Image\nNDims = {grid.ndim}\nBinaryData = True\n"
        "BinaryDataByteOrderMSB = False\nCompressedData = False\n"
        f"TransformMatrix = {_xyz(np.eye(grid.ndim).ravel())}\n"
        f"Offset = {_xyz(grid.origin)}\nElementSpacing = {_xyz(grid.spacing)}\n"
        f"DimSize = {_xyz(grid.shape)}\nElementNumberOfChannels = {grid.ndim}\n"
        "ElementType = MET_DOUBLE\nElementDataFile = LOCAL\n"
    )


def _nrrd_header(grid: Grid) -> str:
    space = "space: left-posterior-superior" if grid.ndim == 3 else "space dimension: 2"
    directions = " ".join(f"({_xyz(row, ',')})" for row in np.diag(grid.spacing)[::-1])
    return (
        f"NRRD0004\ntype: double\ndimension: {grid.ndim + 1}\n{space}\n"
        f"sizes: {grid.ndim} {_xyz(grid.shape)}\nspace directions: none {directions}\n"
        f"kinds: vector{' domain' * grid.ndim}\nendian: little\nencoding: raw\n"
        f"space origin: ({_xyz(grid.origin, ',')})\n\n"
    )


def _write_nifti(handle: IO[bytes], grid: Grid, strips: Iterable[Array]) -> None:
    """NIfTI stores each component as a whole volume, one after the other."""
    header = _nifti_header(grid)
    handle.write(header)
    count, done = math.prod(grid.shape), 0
    for strip in strips:
        for component, values in enumerate(strip.T):
            handle.seek(len(header) + (component * count + done) * _DOUBLE.itemsize)
            handle.write(values.tobytes())
        done += len(strip)


def _nifti_header(grid: Grid) -> bytes:
    """A NIfTI-1 vector image as ITK writes it: the grid in RAS, the vectors left in LPS."""
    shape, spacing, origin = (
        [*reversed(values), filler][:3]
        for values, filler in ((grid.shape, 1), (grid.spacing, 1.0), (grid.origin, 0.0))
    )
    affine = np.column_stack([np.diag(spacing), origin]) * [[-1], [-1], [1]]
    header = bytearray(352)
    struct.pack_into("<i", header, 0, 348)  # sizeof_hdr
    struct.pack_into("<8h", header, 40, 5, *shape, 1, grid.ndim, 1, 1)  # dim
    struct.pack_into("<3h", header, 68, 1007, 64, 64)  # intent: vector; type: double; bits
    struct.pack_into("<8f", header, 76, 1, *spacing, 1, 1, 1, 1)  # pixdim
    struct.pack_into("<2f", header, 108, len(header), 1)  # vox_offset, scl_slope
    struct.pack_into("<2h", header, 252, 1, 1)  # qform_code, sform_code
    struct.pack_into("<6f", header, 256, 0, 0, 1, *affine[:, 3])  # a half turn about z; qoffset
    struct.pack_into("<12f", header, 280, *affine.ravel())  # srow
    struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header)
