"""TeraFly and TeraStitcher: a folder `RES(YxXxZ)` for each resolution.

It holds blocks as `Y/Y_X/Y_X_Z.tif`, or whole sections, or a folder `CH_n` of either for each
channel. The numbers in the names are positions in 0.1 µm, rounded. They give the order of the
blocks; the blocks' own sizes give their places.

Give one such folder, any block of it, or the folder that holds them all. No block may be missing.
The pixel size comes from `mdata.bin`. TeraFly's converters write 1 µm when they are not told the
size, and so 2, 4 or 8 µm for the lower resolutions; those values count as unknown.
"""

import itertools
import math
import re
import struct
from functools import partial
from pathlib import Path

import numpy as np

from ....model import Array, InputError, Recording
from ...arrays.lazy import Box, LazyArray, box_shape, overlap, stacked
from ...failures import damaged, reading
from ...units import to_um
from ..axes import UNCALIBRATED, Sizes, arrange
from ..folder_files import files_below
from ..tiff_pages import Page, all_pages, open_tiff, paged_array
from .tiff_series import natural_order, tiffs_in
from .v3draw import read_v3draw

_LEVEL = re.compile(r"RES\((\d+)x(\d+)x(\d+)\)")
_OFFSET = re.compile(r"(?:-?\d+_){0,2}(-?\d+)(\.tiff?|\.(?:v3d)?raw)?")
#: mdata.bin starts with its version, three axis codes, and the voxel size twice: as acquired, and
#: as (y, x, z) of the stored volume.
_MDATA = struct.Struct("<f12x12x3f")


def is_terafly(path: Path) -> bool:
    return bool(_levels(_folder_of(path)))


def terafly_files(path: Path) -> list[Path]:
    """The blocks and index files of every resolution, or the shallowest ones of very many."""
    below = (file for level in _levels(_folder_of(path)) for file in files_below(level))
    return [f for f in below if f.suffix.lower() in (".tif", ".tiff", ".raw", ".v3draw", ".bin")]


def read_terafly(path: Path) -> Recording:
    """The volume with its pyramid, lazily; or one resolution, if that or its file is given."""
    levels = _levels(folder := _folder_of(path))
    data = [
        stacked([_volume(channel, _stated_shape(level)) for channel in _channels(level)])
        for level in levels
    ]
    spacing, notes = _spacing(levels[0]), []
    finest = _spacing(_levels(levels[0].parent)[0]) if _levels(levels[0].parent) else spacing
    if _is_halved_default(finest):
        if finest != (1, 1, 1):
            notes.append(
                f"{folder.absolute().name} states voxels of {finest[-1]:g} µm, as a lower "
                "resolution of an uncalibrated volume does, so their size was taken as unknown."
            )
        spacing = UNCALIBRATED
    return arrange(data, "CZYXC", spacing, folder, notes)


def _folder_of(path: Path) -> Path:
    """For a block or an index file, the folder of its resolution; else `path`."""
    if path.is_file() and (path.name == "mdata.bin" or _OFFSET.fullmatch(path.name)):
        above = path.absolute().parents[:4]
        return next((folder for folder in above if _LEVEL.fullmatch(folder.name)), path)
    return path


def _levels(folder: Path) -> list[Path]:
    """The resolutions in `folder`, or `folder` if it is one, finest first."""
    folder = folder.absolute()
    found = [folder] if _LEVEL.fullmatch(folder.name) else folder.glob("RES(*)")
    return sorted((f for f in found if _LEVEL.fullmatch(f.name)), key=_stated_shape, reverse=True)


def _channels(level: Path) -> list[Path]:
    return sorted(level.glob("CH_*/"), key=lambda one: natural_order(one.name)) or [level]


def _is_halved_default(spacing: Sizes) -> bool:
    """Converters write 1 x 1 x 1 when they are not told the size, and double it for each level."""
    z, y, x = spacing
    return bool(z and y and 1 <= z <= y == x and math.log2(z) % 1 == math.log2(y) % 1 == 0)


def _stated_shape(level: Path) -> tuple[int, int, int]:
    y, x, z = map(int, re.findall(r"\d+", level.name))
    return z, y, x


def _offsets(folder: Path) -> list[str]:
    """The end of the name of each row, column or block in `folder`, from its last number on."""
    found = [named for file in folder.iterdir() if (named := _OFFSET.fullmatch(file.name))]
    if not found:
        raise InputError(f"{folder} holds no TIFF blocks. Convert it to 'TIFF (tiled, 3D)'.")
    return [named[1] + (named[2] or "") for named in sorted(found, key=lambda one: int(one[1]))]


def _block_path(level: Path, *offsets: str) -> Path:
    z, y, x = offsets
    return level / y / f"{y}_{x}" / f"{y}_{x}_{z}"


def _block(path: Path) -> LazyArray:
    """(z, y, x, channel)."""
    if path.suffix.endswith("raw"):
        with reading(path):
            return read_v3draw(path).data[0].transpose([1, 2, 3, 0])
    with open_tiff(path) as tiff:
        pages = all_pages(tiff)
        return paged_array(pages, [len(pages)], tiff.pages.first)[:, 0, 0]


def _volume(folder: Path, shape: tuple[int, int, int]) -> LazyArray:
    """(z, y, x, channel), from sections or from blocks."""
    if sections := sorted(tiffs_in(folder), key=lambda file: natural_order(file.name)):
        with open_tiff(sections[0]) as tiff:
            data = paged_array(list(map(Page, sections)), [len(sections)], tiff.pages.first)[
                :, 0, 0
            ]
    else:
        data = _blocks(folder, shape[0])
    if data.shape[:3] != shape:
        z, y, x = data.shape[:3]
        raise damaged(folder, f"its {'sections' if sections else 'blocks'} add up to {y}x{x}x{z}")
    return data


def _blocks(level: Path, depth: int) -> LazyArray:
    """Blocks form a lattice, so those along its three edges give the size of all."""
    ys = _offsets(level)
    xs = _offsets(level / ys[0])
    names = (_offsets(level / ys[0] / f"{ys[0]}_{xs[0]}"), ys, xs)
    corner = [along[0] for along in names]
    edges = []
    for axis, along in enumerate(names):
        paths = (_block_path(level, *corner[:axis], name, *corner[axis + 1 :]) for name in along)
        flat = axis == 0 and len(along) == depth
        edges.append(np.cumsum([0, *(1 if flat else _block(path).shape[axis] for path in paths)]))
    first = _block(_block_path(level, *corner))
    read = partial(_read_box, level, names, edges, first.dtype)
    return LazyArray(read, (*(int(edge[-1]) for edge in edges), first.shape[3]), first.dtype)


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
    index = _channels(level)[0] / "mdata.bin"
    if not index.is_file() or index.stat().st_size < _MDATA.size:
        return UNCALIBRATED
    with index.open("rb") as handle:
        version, *sizes = _MDATA.unpack(handle.read(_MDATA.size))
    # float32 holds 6 digits; a negative size marks a reversed axis.
    y, x, z = (to_um(f"{abs(size):.6g}", "um") for size in sizes)
    return (z, y, x) if version in (1, 2) else UNCALIBRATED
