"""The genes, outlines and images that lie beside the table of Xenium, MERSCOPE or CosMx."""

import json
import re
import struct
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...geometry.outlines import Sections
from ...model import Array, Grid, InputError
from ..arrays.lazy import LazyArray
from ..failures import damaged, reading
from ..images.hdf5_arrays import open_hdf5
from ..images.recordings import read_recording
from ..tables import frames
from ..tables.tables import is_parquet
from . import h5ad
from .makers import COSMX, MERSCOPE, XENIUM, Maker, maker_of, mosaic_grid

#: The names of MERSCOPE's blank codewords, and of CosMx's negative probes and false codes.
_CONTROL = re.compile(r"blank[-_ ]?\d|(negprb|negative|systemcontrol|falsecode)[-_ ]?\d", re.I)
#: CosMx repeats these columns of its table in its matrix.
_COSMX_NAMES = ("cell", "cell_id", "slide_ID")
#: The kinds of Xenium's features that are no controls.
_MEASURED = ("Gene Expression", "Protein Expression")
_MOSAIC = re.compile(r"mosaic_(.+)_z(\d+)\.tiff?")
_WKB_POLYGON, _WKB_MULTIPOLYGON = 3, 6


class SlideImage(NamedTuple):
    """An image of a slide, unread. Its grid is in the µm of the maker's table."""

    path: Path
    channels: tuple[str, ...]
    data: Any  #: (channels, y, x)
    grid: Grid


def read_genes(maker: Maker, matrix: Path, keys: Sequence[tuple[str, ...]]) -> Any:
    """Read a matrix's rows for these keys, as a data frame that is indexed by place in `keys`.

    A key that the matrix lacks has no row.
    """
    if maker is XENIUM:
        return _xenium_genes(matrix, [key[0] for key in keys])
    rows, places, names = _keyed(maker, matrix, keys)
    others = {*names, *(_COSMX_NAMES if maker is COSMX else ())}
    genes = rows.loc[:, [not (name in others or _CONTROL.match(name)) for name in rows.columns]]
    with reading(matrix):
        values = genes.to_numpy(np.float32)
    return pd.DataFrame(values, places, genes.columns)[~pd.Index(places).duplicated()]


def read_outlines(table: Path, ids: Sequence[str]) -> tuple[Array, Sections] | None:
    """Read the outlines of some cells of a maker's table, in the table's unit.

    Returns each outline's place in `ids`, and the outlines; None where no file has any. Of a cell
    that is outlined at several depths, the widest outline is taken.
    """
    maker = maker_of(_header(table), table)
    if maker is None or not (files := maker.beside(table, maker.outlines)):
        return None
    path = next((file for file in files if not is_parquet(file) or find_spec("pyarrow")), files[0])
    rows, places, _ = _keyed(maker, path, list(map(maker.key, ids)))
    with reading(path):
        if maker is MERSCOPE:
            shapes = rows["Geometry" if "Geometry" in rows else "geometry"]
            found = [
                (place, ring[:, ::-1])
                for place, shape in zip(places, shapes, strict=True)
                for ring in (_outer_rings(shape) if isinstance(shape, bytes) else ())
            ]
        else:
            names = ["vertex_y", "vertex_x"] if maker is XENIUM else ["y_global_px", "x_global_px"]
            corners = rows[names].to_numpy(float)
            found = [(place, corners[own]) for place, own in rows.groupby(places).indices.items()]
        found = [(place, ring) for place, ring in found if len(ring) and np.isfinite(ring).all()]
        if not found:
            return None
        owners = np.array([place for place, _ in found])
        sections = Sections.of_polygons([ring for _, ring in found], np.zeros(len(found)))
    by_area = np.lexsort((-sections.areas, owners))
    widest = by_area[np.unique(owners[by_area], return_index=True)[1]]
    return owners[widest], Sections(*(column[widest] for column in vars(sections).values()))


def slide_images(table: Path) -> Iterator[SlideImage]:
    """Open Xenium's morphology image, or the middle depth of each of MERSCOPE's mosaics."""
    if (maker := maker_of(_header(table), table)) is None:
        return
    if maker is XENIUM:
        for path in maker.beside(table, maker.images)[:1]:
            for file in sorted(path.glob("[!.]*.ome.tif"))[:1] if path.is_dir() else [path]:
                yield _xenium_image(file, table)
    for transform in maker.beside(table, maker.images) * (maker is MERSCOPE):
        depths: dict[str, list[tuple[int, Path]]] = {}
        for file in sorted(transform.parent.iterdir()):
            if named := _MOSAIC.fullmatch(file.name):
                depths.setdefault(named[1], []).append((int(named[2]), file))
        for stain, files in depths.items():
            file = sorted(files)[len(files) // 2][1]
            data = LazyArray.over(read_recording(file).data)[0, :1, 0]
            yield SlideImage(file, (stain,), data, mosaic_grid(transform, data.shape[1:]))


def _xenium_image(path: Path, table: Path) -> SlideImage:
    recording = read_recording(path)
    pixel_um = recording.spacing[-1]
    for manifest in XENIUM.beside(table, ["experiment.xenium"]):
        with reading(manifest):
            pixel_um = json.loads(manifest.read_bytes()).get("pixel_size", pixel_um)
    if not pixel_um:
        raise InputError(f"{path} states no pixel size. Put experiment.xenium beside {table.name}.")
    data = LazyArray.over(recording.data)[0, :, 0]
    grid = Grid(tuple(data.shape[1:]), (pixel_um,) * 2, (pixel_um / 2,) * 2)
    return SlideImage(path, recording.channel_labels, data, grid)


def _header(path: Path) -> Sequence[str]:
    with reading(path):
        return frames.column_names(path)


def _keyed(
    maker: Maker, path: Path, keys: Sequence[tuple[str, ...]]
) -> tuple[Any, Array, list[str]]:
    """Return a file's rows for these keys, each row's place in `keys`, and the key's columns."""
    with reading(path):
        names = maker.key_columns(_header(path))
        rows, place = frames.keyed_rows(path, names, keys), {k: i for i, k in enumerate(keys)}
        found = zip(*(rows[name] for name in names), strict=True)
        return rows, np.array([place[key] for key in found], int), names


def _xenium_genes(path: Path, ids: list[str]) -> Any:
    with open_hdf5(path) as file:
        matrix = file["matrix"]
        names, kinds = (h5ad.read_column(matrix["features"][k]) for k in ("name", "feature_type"))
        barcodes = pd.Index(frames.as_text(pd.Series(h5ad.read_column(matrix["barcodes"]))))
        if len(barcodes) + 1 != len(matrix["indptr"]):
            raise damaged(path, "its counts and its barcodes differ in number")
        rows = barcodes.get_indexer(ids)
        values = h5ad.read_compressed_rows(matrix, rows[rows >= 0], len(names))
    kept = np.isin(kinds, _MEASURED)
    return pd.DataFrame(values[:, kept].astype(np.float32), np.flatnonzero(rows >= 0), names[kept])


def _outer_rings(shape: bytes) -> Iterator[Array]:
    """Yield the (corners, 2) x and y around each polygon of a shape in well-known binary."""
    at = 0
    while at < len(shape):
        order = "<" if shape[at] else ">"
        kind, count = struct.unpack_from(f"{order}II", shape, at + 1)
        at += 9
        if kind not in (_WKB_POLYGON, _WKB_MULTIPOLYGON):
            return
        # The polygons of a multipolygon follow it, each with a header of its own.
        for ring in range(count if kind == _WKB_POLYGON else 0):
            (corners,) = struct.unpack_from(f"{order}I", shape, at)
            if not ring:
                yield np.frombuffer(shape, f"{order}f8", 2 * corners, at + 4).reshape(-1, 2)
            at += 4 + 16 * corners
