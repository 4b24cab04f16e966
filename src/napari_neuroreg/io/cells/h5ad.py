"""AnnData's `.h5ad` files, as its specification lays them out in HDF5.

They are read and written with h5py, so that a few rows of a large matrix can be read alone.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from ...model import Array
from ..images.hdf5_arrays import text_of
from ..tables.frames import as_text
from ..writing.atomic import atomic_write

#: A matrix that is stored gene by gene is gone through in blocks of this many values.
_BLOCK_VALUES = 2**23


def frame_columns(group: Any, attribute: str = "column-order") -> list[str]:
    """List the columns of a stored data frame, which an attribute names."""
    names = np.ravel(group.attrs.get(attribute, ())).tolist()
    return [name.decode() if isinstance(name, bytes) else str(name) for name in names]


def frame_index(group: Any) -> list[str]:
    """Read the index of a stored data frame, as text."""
    return as_text(pd.Series(read_column(group[text_of(group, "_index")])))


def read_frame(group: Any, names: Iterable[str], rows: Array | slice = slice(None)) -> Any:
    """Read some rows of the named columns of a stored data frame."""
    return pd.DataFrame({name: read_column(group[name])[rows] for name in names})


def read_column(node: Any) -> Any:
    """Read numbers, text or categories, of which some may be missing."""
    if isinstance(node, h5py.Group):
        if "codes" in node:
            return pd.Categorical.from_codes(node["codes"][()], read_column(node["categories"]))
        values = pd.array(read_column(node["values"]))
        values[node["mask"][()]] = None
        return values
    if "categories" in node.attrs:
        # Before version 0.8, a column of codes refers to its categories.
        categories = read_column(node.file[node.attrs["categories"]])
        return pd.Categorical.from_codes(node[()], categories)
    return node.asstr("utf-8", "replace")[()] if h5py.check_string_dtype(node.dtype) else node[()]


def read_matrix_rows(node: Any, rows: Array, width: int) -> Array:
    """Read distinct `rows` of a dense or sparse matrix as a (len(rows), width) array."""
    if isinstance(node, h5py.Dataset):
        return np.array([node[row] for row in rows.tolist()], node.dtype).reshape(-1, width)
    if "csc" not in text_of(node, "encoding-type") + text_of(node, "h5sparse_format"):
        return read_compressed_rows(node, rows, width)
    values = np.zeros((len(rows), width), node["data"].dtype)
    starts, wanted = node["indptr"][()], pd.Index(rows)
    for start in range(0, int(starts[-1]), _BLOCK_VALUES):
        block = slice(start, start + _BLOCK_VALUES)
        found = wanted.get_indexer(node["indices"][block])
        if len(hits := np.flatnonzero(found >= 0)):
            columns = np.searchsorted(starts, start + hits, "right") - 1
            values[found[hits], columns] = node["data"][block][hits]
    return values


def read_compressed_rows(group: Any, rows: Array, width: int) -> Array:
    """Read `rows` of a matrix that `data`, `indices` and `indptr` hold row by row."""
    data, indices, starts = group["data"], group["indices"], group["indptr"][()]
    values = np.zeros((len(rows), width), data.dtype)
    for at in np.argsort(rows).tolist():
        span = slice(starts[rows[at]], starts[rows[at] + 1])
        values[at, indices[span]] = data[span]
    return values


def write_h5ad(
    path: Path, obs: Any, genes: Any, obsm: Mapping[str, Array], uns: Mapping[str, float]
) -> None:
    """Write two data frames with the same rows as `obs` and `X`. No name may hold a slash."""
    with atomic_write(path) as temporary, h5py.File(temporary, "w") as file:
        _encoded(file, "anndata", "0.1.0")
        _write_array(file, "X", genes.to_numpy(np.float32))
        _write_frame(file.create_group("obs"), obs)
        _write_frame(file.create_group("var"), pd.DataFrame(index=genes.columns))
        for name in ("obsm", "obsp", "varm", "varp", "layers", "uns"):
            _encoded(file.create_group(name), "dict", "0.1.0")
        for name, values in obsm.items():
            _write_array(file["obsm"], name, values)
        for name, number in uns.items():
            _encoded(file["uns"].create_dataset(name, data=number), "numeric-scalar")


def _write_frame(group: Any, frame: Any) -> None:
    _encoded(group, "dataframe").attrs["_index"] = "_index"
    group.attrs["column-order"] = np.array(list(frame.columns), h5py.string_dtype())
    _write_array(group, "_index", np.array(list(frame.index), object))
    for name, column in frame.items():
        if column.dtype.kind == "b":
            node = _encoded(group.create_group(name), "nullable-boolean", "0.1.0")
            _write_array(node, "values", column.to_numpy(bool, na_value=False))
            _write_array(node, "mask", column.isna().to_numpy())
        elif column.dtype.kind in "iuf":
            _write_array(group, name, column.to_numpy())
        else:
            # Categories are the one form of text with gaps that every version of anndata reads.
            found = pd.Categorical([text or None for text in as_text(column)])
            node = _encoded(group.create_group(name), "categorical")
            node.attrs["ordered"] = False
            _write_array(node, "codes", found.codes)
            _write_array(node, "categories", np.array(list(found.categories), object))


def _write_array(group: Any, name: str, values: Array) -> None:
    if values.dtype == object:
        _encoded(group.create_dataset(name, data=values, dtype=h5py.string_dtype()), "string-array")
    else:
        packing = {"compression": "gzip", "compression_opts": 1} if values.size else {}
        _encoded(group.create_dataset(name, data=values, **packing), "array")


def _encoded(node: Any, kind: str, version: str = "0.2.0") -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node
