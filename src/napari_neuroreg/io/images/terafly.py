"""TeraFly: a folder `RES(YxXxZ)` for each resolution, holding 3D TIFF blocks as `Y/Y_X/Y_X_Z.tif`.

The numbers in the names are positions in 0.1 µm, rounded. They give the order of the blocks; the
blocks' own sizes give their places.
"""

import itertools
import re
import struct
from functools import partial
from pathlib import Path

import numpy as np

from ...model import Array, InputError, Recording
from ..base.failures import damaged
from ..base.lazy import Box, LazyArray, box_shape, overlap
from ..base.units import to_um
from .axes import UNCALIBRATED, Sizes, arrange
from .tiff_pages import all_pages, open_tiff, paged_array

_LEVEL = re.compile(r"RES\((\d+)x(\d+)x(\d+)\)")
_OFFSET = re.compile(r"(?:-?\d+_){0,2}(-?\d+)(?:\.tiff?)?")
#: mdata.bin starts with its version, three axis codes, and the voxel size twice: as acquired, and
#: as (y, x, z) of the stored volume.
_MDATA = struct.Struct("<f12x12x3f")


def terafly_levels(folder: Path) -> list[Path]:
    """The resolutions in `folder`, or `folder` if it is one, finest first."""
    folder = folder.absolute()
    found = [folder] if _LEVEL.fullmatch(folder.name) else folder.glob("RES(*)")
    return sorted((f for f in found if _LEVEL.fullmatch(f.name)), key=_stated_shape, reverse=True)


def read_terafly(folder: Path) -> Recording:
    levels = terafly_levels(folder)
    return arrange([_level(level) for level in levels], "ZYXC", _spacing(levels[0]), folder)


def _stated_shape(level: Path) -> tuple[int, int, int]:
    y, x, z = map(int, re.findall(r"\d+", level.name))
    return z, y, x


def _offsets(folder: Path) -> list[str]:
    """The last number in the name of each row, column or block in `folder`, in order."""
    found = sorted((m[1] for f in folder.iterdir() if (m := _OFFSET.fullmatch(f.name))), key=int)
    if not found:
        raise InputError(f"{folder} holds no TIFF blocks. Convert it to 'TIFF (tiled, 3D)'.")
    return found


def _block_path(level: Path, *offsets: str) -> Path:
    z, y, x = offsets
    return level / y / f"{y}_{x}" / f"{y}_{x}_{z}.tif"


def _block(path: Path) -> LazyArray:
    """(z, y, x, channel)."""
    with open_tiff(path) as tiff:
        pages = all_pages(tiff)
        return paged_array(pages, [len(pages)], tiff.pages.first)[:, 0, 0]


def _level(level: Path) -> LazyArray:
    """Blocks form a lattice, so those along its three edges give the size of all."""
    ys = _offsets(level)
    xs = _offsets(level / ys[0])
    names = (_offsets(level / ys[0] / f"{ys[0]}_{xs[0]}"), ys, xs)
    corner = [along[0] for along in names]
    edges = []
    for axis, along in enumerate(names):
        paths = (_block_path(level, *corner[:axis], name, *corner[axis + 1 :]) for name in along)
        edges.append(np.cumsum([0, *(_block(path).shape[axis] for path in paths)]))
    shape = tuple(int(edge[-1]) for edge in edges)
    if shape != _stated_shape(level):
        raise damaged(level, f"its blocks add up to {shape[1]}x{shape[2]}x{shape[0]}")
    first = _block(_block_path(level, *corner))
    read = partial(_read_box, level, names, edges, first.dtype)
    return LazyArray(read, (*shape, first.shape[3]), first.dtype)


def _read_box(
    level: Path, names: tuple[list[str], ...], edges: list[Array], dtype: np.dtype, box: Box
) -> Array:
    out = np.empty(box_shape(box), dtype)
    touched = [
        range(np.searchsorted(edge, span.start, "right") - 1, np.searchsorted(edge, span.stop))
        for edge, span in zip(edges, box, strict=False)
    ]
    for position in itertools.product(*touched):
        low, high = np.array([edge[i : i + 2] for edge, i in zip(edges, position, strict=True)]).T
        meeting = overlap(box[:3], low, high - low)
        if meeting is not None:
            path = _block_path(level, *(along[i] for along, i in zip(names, position, strict=True)))
            block = _block(path)
            if block.shape[:3] != tuple(high - low):
                raise damaged(path, "its size differs from that of the blocks beside it")
            out[meeting[0]] = np.asarray(block[*meeting[1], box[3]])
    return out


def _spacing(level: Path) -> Sizes:
    index = level / "mdata.bin"
    if not index.is_file() or index.stat().st_size < _MDATA.size:
        return UNCALIBRATED
    with index.open("rb") as handle:
        version, *sizes = _MDATA.unpack(handle.read(_MDATA.size))
    # float32 holds 6 digits; a negative size marks a reversed axis.
    y, x, z = (to_um(f"{abs(size):.6g}", "um") for size in sizes)
    # Converters write 1 x 1 x 1 when they are not told the size.
    return (z, y, x) if version in (1, 2) and (z, y, x) != (1, 1, 1) else UNCALIBRATED
