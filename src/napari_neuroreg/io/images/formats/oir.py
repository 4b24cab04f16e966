"""Olympus and Evident OIR, through oirfile: each plane is a few blocks of whole rows.

The pixel size comes from the pixel length and the planes' positions. The numbered files that
continue a recording are read too, and any of them opens it. Tiles are not joined, and a POIR must
be unzipped first.
"""

import itertools
import re
import sys
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ....model import Array, InputError, Recording
from ...arrays.lazy import Box, LazyArray, box_shape, indices
from ...extras import library
from ...failures import damaged, reading
from ...units import to_um
from ..axes import WAVELENGTHS, arrange, in_depth_order, z_step

#: The file, offset and length of each block of a plane.
_Blocks: TypeAlias = list[tuple[Path, int, int]]
#: Where the header states the length of the file.
_SIZE_FIELD = slice(32, 40)
#: `name.oir` goes on in `name_00001`, `name_00002` and so on, which have no suffix.
_CONTINUATION = re.compile(r"(.+)_\d{5}")


def oir_files(path: Path) -> list[Path]:
    """The first file of a recording, and those that continue it."""
    first = _first_file(path)
    names = ((file, _CONTINUATION.fullmatch(file.name)) for file in sorted(path.parent.iterdir()))
    return [first, *(file for file, named in names if named and named[1] == first.stem)]


def read_oir(path: Path) -> Recording:
    """The image, lazily, with the numbered files that continue a large one."""
    path, kind = _first_file(path), "an Olympus OIR file"
    if sys.version_info < (3, 12):
        kind += ", which needs Python 3.12 or later"
    module = library("oirfile", path, kind)
    with path.open("rb") as handle:
        stated = int.from_bytes(handle.read(_SIZE_FIELD.stop)[_SIZE_FIELD], "little")
    if stated > path.stat().st_size:
        raise damaged(path, f"its header describes {stated:,} bytes")
    with module.OirFile(path) as oir:
        sizes, dtype, coordinates, scales = oir.sizes, oir.dtype, oir.coords, oir.coord_scales
        if "Y" not in sizes:
            raise InputError(f"{path} holds a line scan or a map, and no image. Give another file.")
        files = [path.absolute(), *(Path(name).absolute() for name in oir.companion_files)]
        # oirfile itself reads only whole images; its index of blocks lets us read a part.
        stored = {
            key: [(files[file], offset, length) for file, offset, length in blocks]
            for key, blocks in oir._pixel_map.items()
        }
        named = {channel.id: channel.name for channel in oir.channels}
    times, bands, depths, channels = (sorted(set(ids)) for ids in zip(*stored, strict=True))
    channels.sort(key=lambda one: [*named, one].index(one))
    plane_bytes = sizes["Y"] * sizes["X"] * dtype.itemsize

    def is_whole(t: int, z: int) -> bool:
        planes = (stored.get((t, band, z, c), []) for band in bands for c in channels)
        return all(sum(length for *_, length in blocks) >= plane_bytes for blocks in planes)

    planned = len(times), len(depths)
    depths = list(itertools.takewhile(partial(is_whole, times[0]), depths))
    times = [t for t in times if all(is_whole(t, z) for z in depths)]
    if not depths or depths[-1] - depths[0] >= len(depths):
        raise damaged(path, "some of its planes are missing")
    notes = []
    if planned != (len(times), len(depths)):
        notes.append(f"{path.name} stops part-way; its unfinished planes are left out.")
    planes = [
        stored[t, band, z, c] for t in times for c in channels for band in bands for z in depths
    ]
    shape = (len(times), len(channels), len(bands), len(depths), sizes["Y"], sizes["X"])
    data = LazyArray(partial(_read_box, planes, shape, dtype), shape, dtype)
    positions = list(coordinates.get("Z", ()))[: len(depths)]
    step = z_step(positions, path.name, notes)
    spacing = step, to_um(scales.get("Y"), "um"), to_um(scales.get("X"), "um")
    axes = ["T", "S" if "S" in sizes else "C", WAVELENGTHS, "Z", "Y", "X"]
    recording = arrange([data], axes, spacing, path, notes, map(named.get, channels))
    return in_depth_order(recording, positions)


def _first_file(path: Path) -> Path:
    named = _CONTINUATION.fullmatch(path.name)
    return first if named and (first := path.with_name(f"{named[1]}.oir")).is_file() else path


def _read_box(planes: list[_Blocks], shape: tuple[int, ...], dtype: np.dtype, box: Box) -> Array:
    rows, row_bytes = indices(box[-2]), shape[-1] * dtype.itemsize
    out = np.empty(box_shape(box), dtype)
    wanted = itertools.product(*map(indices, box[:-2]))
    for part, index in zip(out.reshape(-1, *out.shape[-2:]), wanted, strict=True):
        blocks = planes[int(np.ravel_multi_index(index, shape[:-2]))]
        data = _bytes(blocks, rows[0] * row_bytes, (rows[-1] + 1) * row_bytes)
        part[...] = np.frombuffer(data, dtype).reshape(-1, shape[-1])[:: rows.step, box[-1]]
    return out


def _bytes(blocks: _Blocks, start: int, stop: int) -> bytes:
    """A span of the plane that `blocks` make up."""
    pieces = []
    for path, offset, length in blocks:
        low, high = max(start, 0), min(stop, length)
        if low < high:
            with reading(path), path.open("rb") as handle:
                handle.seek(offset + low)
                pieces.append(handle.read(high - low))
            if len(pieces[-1]) < high - low:
                raise damaged(path, "it ends before its pixels do")
        start, stop = start - length, stop - length
    return b"".join(pieces)
