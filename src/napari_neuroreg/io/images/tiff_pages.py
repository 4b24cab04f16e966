"""The pixels of TIFF pages, read by strip or tile, with no file left open in between."""

import bisect
import itertools
import logging
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ...model import Array, InputError
from ..arrays.lazy import Box, LazyArray, box_shape, indices, overlap
from ..arrays.raw import fill_raw, packed_strides
from ..failures import damaged, reading
from ..limits import MAX_CHUNK_BYTES, MAX_PLANES, check_limit

#: The tag that holds the axes and the pixel size.
_DESCRIPTION = 270
#: After this many pages at equal distances in a file, those that follow are expected to be so too.
_STEADY_PAGES = 200
_ours: ContextVar[bool] = ContextVar("reading_tiff", default=False)


def _is_foreign(_: logging.LogRecord) -> bool:
    """Whether tifffile logs about another caller's file. Our own faults are raised as errors."""
    return not _ours.get()


class Page(NamedTuple):
    """Where a page's directory is. A first page needs no offset, which saves opening its file."""

    path: Path
    offset: int | None = None


@contextmanager
def open_tiff(path: Path, omexml: str | None = None) -> Iterator[Any]:
    """An open `TiffFile` whose first page is whole. Any failure is an `InputError`.

    `omexml` is a header from another file, which stands in for its own.
    """
    tifffile.logger().addFilter(_is_foreign)
    token = _ours.set(True)
    try:
        # tifffile extrapolates the pages of a ScanImage file, which hides a cut and drops some.
        with reading(path), tifffile.TiffFile(path, omexml=omexml, is_scanimage=False) as tiff:
            if not tiff.pages:
                raise damaged(path, "it has no pages")
            # tifffile leaves out a tag whose value lies beyond the file, and carries on.
            if _DESCRIPTION not in tiff.pages.first.tags and _DESCRIPTION in _listed_tags(tiff):
                raise damaged(path, "its header points to parts that are not there")
            yield tiff
    finally:
        _ours.reset(token)


def _listed_tags(tiff: Any) -> list[int]:
    """The codes of the tags that the first page's directory lists."""
    handle, layout = tiff.filehandle, tiff.tiff
    handle.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    entries = handle.read(count * layout.tagsize)
    return np.frombuffer(entries, f"{tiff.byteorder}u2")[:: layout.tagsize // 2].tolist()


def is_colour(page: Any) -> bool:
    return page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)


def locate(page: Any) -> Page:
    """The address of a tifffile page or frame, whose pixels must lie within its file."""
    handle = page.parent.filehandle
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > handle.size:
        raise damaged(handle.path, "it ends before its pixels do")
    return Page(Path(handle.path), page.offset)


def all_pages(tiff: Any, unfinished: bool = False) -> list[Page]:
    """Every page of an open file, whatever its headers say about axes. Refuses a cut-off file.

    An `unfinished` file's last page may point to a next one at the very end, never written.
    """
    offsets, path = page_offsets(tiff, unfinished), Path(tiff.filehandle.path)
    tiff.filehandle.seek(offsets[-1])
    locate(tifffile.TiffPage(tiff, index=0))
    return [Page(path, offset) for offset in offsets]


def page_offsets(tiff: Any, unfinished: bool = False) -> list[int]:
    """Where each page's directory is. Each points to the next, and the last to nothing.

    Following them all through a long movie takes a seek for each frame, so a steady run of them
    is crossed by bisection.
    """
    size, offsets, steady = tiff.filehandle.size, [tiff.pages.first.offset], 0
    turns = set()
    while (following := _next_page(tiff, offsets[-1])) != 0:
        if unfinished and following == size:
            break
        if following is None or following in turns:
            raise damaged(tiff.filehandle.path, "its header points to pages that are not there")
        stride = following - offsets[-1]
        if stride <= 0:
            turns.add(following)
        steady = steady + 1 if len(offsets) > 1 and stride == offsets[-1] - offsets[-2] > 0 else 0
        offsets.append(following)
        if steady == _STEADY_PAGES:
            ahead = range(following, size - stride, stride)
            run = bisect.bisect(ahead, False, key=partial(_breaks_run, tiff, stride))
            offsets += range(following + stride, following + (run + 1) * stride, stride)
        check_limit(tiff.filehandle.path, len(offsets), MAX_PLANES, "planes", "Split it.")
    return offsets


def _breaks_run(tiff: Any, stride: int, offset: int) -> bool:
    return _next_page(tiff, offset) != offset + stride


def _next_page(tiff: Any, offset: int) -> int | None:
    """What the directory at `offset` points to; None if it does not lie within the file."""
    handle, layout = tiff.filehandle, tiff.tiff
    if offset + layout.tagnosize > handle.size:
        return None
    handle.seek(offset)
    (tags,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    end = offset + layout.tagnosize + tags * layout.tagsize
    if end + layout.offsetsize > handle.size:
        return None
    handle.seek(end)
    return int(struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))[0])


def paged_array(pages: Sequence[Page], leading: Sequence[int], like: Any) -> LazyArray:
    """`pages` as (*leading, separate samples, depth, y, x, samples); each must be as `like` is."""
    if math.prod(leading) != len(pages):
        raise damaged(pages[0].path, f"it has {len(pages)} of {math.prod(leading)} pages")
    if like.dtype is None:
        raise damaged(pages[0].path, "its pixel type is unknown")
    read = partial(_read_pages, pages, tuple(leading), like.shaped, like.dtype)
    return LazyArray(read, (*leading, *like.shaped), like.dtype)


def _read_pages(
    pages: Sequence[Page],
    leading: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: np.dtype,
    box: Box,
) -> Array:
    outer, inner = box[: len(leading)], box[len(leading) :]
    wanted = [
        pages[int(np.ravel_multi_index(index, leading))]
        for index in itertools.product(*map(indices, outer))
    ]
    with reading(wanted[0].path):
        out = np.zeros((len(wanted), *box_shape(inner)), dtype)
    parts = iter(out)
    for path, group in itertools.groupby(wanted, lambda page: page.path):
        with open_tiff(path) as tiff:
            for address in group:
                tiff.filehandle.seek(address.offset or tiff.pages.first.offset)
                page = tifffile.TiffPage(tiff, index=0)
                if (page.shaped, page.dtype) != (shape, dtype):
                    raise InputError(
                        f"{path} has a plane of {page.shape} {page.dtype} among planes of "
                        f"{shape[2:4]} {dtype}. Export them all at one size and type."
                    )
                fill_from_page(next(parts), page, inner)
    return out.reshape(box_shape(box))


def fill_from_page(out: Array, page: Any, box: Box) -> None:
    """Fill `out` with `box` of an open page's (separate samples, depth, y, x, samples)."""
    handle = page.parent.filehandle
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        fill_raw(out, handle, page.dataoffsets[0], packed_strides(page.shaped, dtype), dtype, box)
        return
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"{handle.path} is compressed in a way that cannot be read here (TIFF compression "
            f"{int(page.compression)}). Export it as OME-TIFF, for instance with Fiji."
        )
    if page.is_tiled:
        tile = (1, page.tiledepth, page.tilelength, page.tilewidth, page.shaped[4])
    else:
        tile = (1, 1, min(page.rowsperstrip, page.shaped[2]), page.shaped[3], page.shaped[4])
    size = math.prod(tile) * page.dtype.itemsize
    check_limit(handle.path, size, MAX_CHUNK_BYTES, "bytes in one strip", "Save it with tiles.")
    counts = [math.ceil(length / step) for length, step in zip(page.shaped, tile, strict=True)]
    if math.prod(counts) > len(page.dataoffsets):
        raise damaged(handle.path, "its header describes more pixels than it holds")
    touched = [
        range(span.start // step, (span.stop - 1) // step + 1)
        for span, step in zip(box, tile, strict=True)
    ]
    for position in itertools.product(*touched):
        index = int(np.ravel_multi_index(position, counts))
        meeting = overlap(box, [i * step for i, step in zip(position, tile, strict=True)], tile)
        offset, length = page.dataoffsets[index], page.databytecounts[index]
        # Sparse files leave out their empty tiles.
        if meeting is None or length == 0:
            continue
        if offset + length > handle.size:
            raise damaged(handle.path, "it ends before its pixels do")
        handle.seek(offset)
        pixels = page.decode(handle.read(length), index, jpegtables=page.jpegtables)[0]
        out[meeting[0]] = pixels[None][meeting[1]]
