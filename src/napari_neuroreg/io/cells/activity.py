"""The traces of recorded cells, and what their segmenter says of each.

- **Suite2p:** `traces` is `F` less the neuropil's share of `Fneu`. `F`, `Fneu` and `spks` come
  along as they are. The columns are the single numbers of `stat`, such as `npix` and `skew`, and
  `iscell_probability`.
- **CaImAn:** `traces` is `C`. `F_dff` and `S` come along. The columns are `SNR_comp`, `r_values`
  and `cnn_preds`.
- **NWB:** each `RoiResponseSeries` of the ROI table comes along in its unit, under the names of its
  container and itself. `traces` is the first that is no neuropil, with ΔF/F first. The columns are
  those of the ROI table that hold one value for each ROI.
"""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...model import Array, Cells
from ..arrays.mat_files import read_variables
from ..arrays.pickles import read_npy
from ..failures import damaged, reading
from ..images.hdf5_arrays import is_numeric, open_hdf5
from ..images.summaries import nwb_objects
from . import h5ad
from .suite2p import fall_rois, read_traces

#: A recording is read in blocks of about this many values.
_BLOCK_VALUES = 2**24
_NO_SIGNAL = ("neuropil", "background", "fneu", "baseline")


class Traces(NamedTuple):
    #: By name, a data frame with a row for each cell, indexed by id, and a column for each frame.
    series: dict[str, Any]
    rate_hz: float | None = None


def suite2p_columns(path: Path, ids: Sequence[str]) -> Any:
    with reading(path):
        if path.is_dir():
            rois, flags = read_npy(path / "stat.npy"), path / "iscell.npy"
            marks = read_npy(flags) if flags.exists() else ()
        else:
            saved = read_variables(path, ("stat", "iscell"))
            rois, marks = fall_rois(saved["stat"]), saved.get("iscell", ())
        rows = list(map(int, ids))
        numbers = [{k: v for k, v in rois[row].items() if isinstance(v, Real)} for row in rows]
        frame = pd.DataFrame(numbers, ids)
        if np.shape(marks) == (len(rois), 2):
            frame["iscell_probability"] = np.asarray(marks)[rows, 1]
    return frame


def suite2p_traces(cells: Cells) -> Traces:
    found, path = read_traces(cells) if len(cells) else None, cells.path
    if found is None or path is None:
        return Traces({})
    with reading(path):
        stored = {"F": found.fluorescence, "Fneu": found.neuropil}
        if path.is_file():
            stored["spks"] = read_variables(path, ("spks",)).get("spks")
        elif (path / "spks.npy").is_file():
            stored["spks"] = read_npy(path / "spks.npy")
        series = {"traces": [found.of(name) for name in cells.ids]}
        for key, array in stored.items():
            if array is not None:
                series[key] = [np.asarray(array[int(name)], np.float32) for name in cells.ids]
    frames = {key: pd.DataFrame(np.array(rows), cells.ids) for key, rows in series.items()}
    return Traces(frames, found.rate_hz)


def caiman_columns(path: Path, ids: Sequence[str]) -> Any:
    with open_hdf5(path) as file:
        found = _caiman_rows(file, ("SNR_comp", "r_values", "cnn_preds"), 1, ids)
    return pd.DataFrame(found, ids)


def caiman_traces(path: Path, ids: Sequence[str]) -> Traces:
    with open_hdf5(path) as file:
        found, rate = _caiman_rows(file, ("C", "F_dff", "S"), 2, ids), file.get("params/data/fr")
        rate_hz = float(rate[()]) if is_numeric(rate) else None
    series = {"traces" if key == "C" else key: pd.DataFrame(v, ids) for key, v in found.items()}
    return Traces(series, rate_hz)


def _caiman_rows(file: Any, keys: Sequence[str], ndim: int, ids: Sequence[str]) -> dict[str, Array]:
    """Read those estimates that have a row for each component. Others are from an earlier fit."""
    footprints = file["estimates/A"]
    count = (footprints["shape"][()] if hasattr(footprints, "keys") else footprints.shape)[1]
    return {
        key: np.asarray(stored[()][list(map(int, ids))], np.float32)
        for key in keys
        if is_numeric(stored := file["estimates"].get(key))
        and (stored.ndim, stored.shape[:1]) == (ndim, (count,))
    }


def nwb_columns(path: Path, table_name: str, ids: Sequence[str]) -> Any:
    with open_hdf5(path) as file:
        table = file[table_name]
        names = [
            name
            for name in h5ad.frame_columns(table, "colnames")
            if f"{name}_index" not in table and _holds_single_values(table[name])
        ]
        return (
            h5ad.read_frame(table, names, _nwb_rows(table, ids))
            .reindex(range(len(ids)))
            .set_axis(ids)
        )


def nwb_traces(path: Path, table_name: str, ids: Sequence[str]) -> Traces:
    series, rates = {}, {}
    with open_hdf5(path) as file:
        table = file[table_name]
        rows = _nwb_rows(table, ids)
        for group in nwb_objects(file, ("RoiResponseSeries",)):
            if file[group["rois"].attrs["table"]] != table:
                continue
            listed = pd.Index(group["rois"][()])
            if (columns := listed.get_indexer(rows)).max(initial=-1) < 0:
                continue
            name = "_".join(dict.fromkeys(group.name.split("/")[-2:]))
            values = _nwb_values(group["data"], len(listed), columns[columns >= 0], path)
            series[name] = pd.DataFrame(values, np.array(ids, object)[columns >= 0])
            rates[name] = _nwb_rate_hz(group)
    signals = [name for name in series if not any(word in name.lower() for word in _NO_SIGNAL)]
    if not signals:
        return Traces(series)
    main = min(signals, key=lambda name: ("dfoverf" not in name.lower(), "deconv" in name.lower()))
    return Traces({"traces": series[main], **series}, rates[main])


def _holds_single_values(node: Any) -> bool:
    text = node.dtype.kind == "S" or (node.dtype.metadata or {}).get("vlen") in (str, bytes)
    return node.ndim == 1 and (text or is_numeric(node)) and "table" not in node.attrs


def _nwb_rows(table: Any, ids: Sequence[str]) -> Array:
    rows = {str(name): row for row, name in enumerate(table["id"][()].tolist())}
    return np.array([rows[name] for name in ids], int)


def _nwb_values(data: Any, count: int, columns: Array, path: Path) -> Array:
    """Read some of the `count` traces of a series as (traces, frames), in the series' unit."""
    if data.ndim == 2 and data.shape[1] == count:
        step = max(_BLOCK_VALUES // count, 1)
        parts = [data[start : start + step][:, columns] for start in range(0, len(data), step)]
        values = np.concatenate(parts or [np.empty((0, len(columns)))]).T
    elif data.ndim == 2 and data.shape[0] == count:
        # Earlier releases of Suite2p store a row for each ROI.
        values = np.array([data[column] for column in columns.tolist()])
    elif data.ndim == 1 and count == 1:
        values = data[()][None]
    else:
        raise damaged(path, f"{data.name} does not have a trace for each of its {count} ROIs")
    factor, offset = data.attrs.get("conversion", 1.0), data.attrs.get("offset", 0.0)
    return np.asarray(values * np.float32(factor) + np.float32(offset), np.float32)


def _nwb_rate_hz(series: Any) -> float | None:
    if "starting_time" in series:
        return float(series["starting_time"].attrs["rate"])
    steps = np.diff(series["timestamps"][()]) if "timestamps" in series else np.empty(0)
    return float(1 / np.median(steps)) if steps.any() else None
