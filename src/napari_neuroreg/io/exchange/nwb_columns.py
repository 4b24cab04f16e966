"""A copy of an NWB file with further columns in its ROI tables.

The columns are added in HDF5 itself, so the rest of the file stays as it is, whichever version of
the schema and whichever extensions it uses. A name loses any `/` or `:`, which NWB forbids, and
gets `neuroreg_` in front if the table has such a column already. An ROI that was not registered has
an empty text or NaN in every new column.

A table cannot list much over 4,000 columns. So more than 1,000 genes go into the one column
`genes`, in the order in which the table `analysis/neuroreg_genes` names them.
"""

import re
import shutil
import uuid
from collections.abc import Container, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from ...model import Array
from ..cells.h5ad import frame_columns
from ..images.hdf5_arrays import text_of
from ..tables.frames import as_text
from ..writing.atomic import atomic_write

_MAX_GENE_COLUMNS = 1000
#: pynwb keeps these names for a table's own attributes.
_RESERVED = (
    *("id", "name", "description", "colnames", "columns", "parent", "children", "fields"),
    *("image_mask", "pixel_mask", "voxel_mask", "imaging_plane", "reference_images", "object_id"),
    *("namespace", "neurodata_type"),
)


def write_nwb_copy(
    path: Path, source: Path, rois: Mapping[tuple[str, str], str], columns: Any, genes: Any
) -> None:
    """Copy `source` to `path`, and add two data frames that are indexed by the cells' ids.

    `rois` gives the cell of each ROI, by the path of the ROI's table and its id there.
    """
    with atomic_write(path) as temporary:
        shutil.copyfile(source, temporary)
        with h5py.File(temporary, "r+") as file:
            for name in dict.fromkeys(table for table, _ in rois):
                ids = [rois.get((name, str(own)), "") for own in file[name]["id"][()].tolist()]
                _add_columns(file[name], columns.reindex(ids), genes.reindex(ids))


def _add_columns(table: Any, columns: Any, genes: Any) -> None:
    namespace = text_of(table["id"], "namespace") or "hdmf-common"
    if genes.shape[1] <= _MAX_GENE_COLUMNS:
        columns = pd.concat([columns, genes], axis=1)
    added = [(name, _values(column), name) for name, column in columns.items()]
    if genes.shape[1] > _MAX_GENE_COLUMNS:
        listed = _list_genes(table.file.require_group("analysis"), genes.columns, namespace)
        added.append(("genes", genes.to_numpy(np.float32), f"the genes in {listed}"))
    names = frame_columns(table, "colnames")
    for name, values, meaning in added:
        names.append(_unused(re.sub(r"[/:]|^\.$", "_", name), table))
        _add_column(table, names[-1], values, f"From napari-neuroreg: {meaning}", namespace)
    table.attrs["colnames"] = np.array(names, h5py.string_dtype())


def _values(column: Any) -> Array:
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    return np.array(as_text(column), h5py.string_dtype())


def _unused(name: str, taken: Container[str]) -> str:
    offers = (name if n < 0 else f"neuroreg{n + 1 if n else ''}_{name}" for n in count(-1))
    return next(offer for offer in offers if offer not in taken and offer not in _RESERVED)


def _list_genes(analysis: Any, names: Any, namespace: str) -> str:
    """Add a table of the genes' names, and return its path in the file."""
    table = analysis.create_group(_unused("neuroreg_genes", analysis))
    _typed(table, "DynamicTable", namespace).attrs["description"] = "The names of the genes."
    table.attrs["colnames"] = np.array(["gene"], h5py.string_dtype())
    _typed(table.create_dataset("id", data=np.arange(len(names))), "ElementIdentifiers", namespace)
    _add_column(table, "gene", np.array(list(names), h5py.string_dtype()), "Its name.", namespace)
    return str(table.name)


def _add_column(table: Any, name: str, values: Array, description: str, namespace: str) -> None:
    node = _typed(table.create_dataset(name, data=values), "VectorData", namespace)
    node.attrs["description"] = description


def _typed(node: Any, kind: str, namespace: str) -> Any:
    # An id that follows from the file makes the same export the same bytes.
    identifier = uuid.uuid5(uuid.NAMESPACE_OID, text_of(node.file, "object_id") + node.name)
    node.attrs.update(neurodata_type=kind, namespace=namespace, object_id=str(identifier))
    return node
