"""Suite2p's output: its cells, its summary images and its traces, before and since version 1."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.outlines import Sections
from ...model import Array, InputError, Recording
from ...model.cells import Cells, Segmentation
from ..base.failures import damaged, reading
from ..base.pickles import read_npy
from ..images.axes import UNCALIBRATED, arrange
from .cell_arrays import named, no_cells

#: Since version 1, `ops.npy` is an optional merge of the others.
_OPTION_FILES = ("settings.npy", "db.npy", "reg_outputs.npy", "detect_outputs.npy")
_FILES = ("stat.npy", "iscell.npy", "ops.npy", *_OPTION_FILES)
_IMAGES = {"mean": "meanImg", "max": "max_proj", "correlation": "Vcorr"}
#: Suite2p's default share of the neuropil's signal in a cell's.
_NEUROPIL = 0.7


@dataclass(frozen=True, eq=False)
class Traces:
    """The recorded activity of a Suite2p plane. Each trace is read when it is asked for."""

    fluorescence: Any
    neuropil: Any
    neuropil_share: float
    #: Frames a second, where the folder tells.
    rate_hz: float | None

    def of(self, cell_id: str) -> Array:
        """(frames,): the cell's fluorescence less the neuropil's share."""
        trace = np.asarray(self.fluorescence[int(cell_id)], np.float32)
        if self.neuropil is None:
            return trace
        return trace - self.neuropil_share * np.asarray(self.neuropil[int(cell_id)], np.float32)


def suite2p_planes(path: Path) -> list[Path]:
    """The folders of planes at or under `path`, which may also be one of Suite2p's files."""
    if not path.is_dir():
        return [path.parent] if path.name in _FILES and path.is_file() else []
    for pattern in ("", "plane*/", "suite2p/plane*/"):
        found = {file.parent for name in _FILES[:3] for file in path.glob(pattern + name)}
        if found:
            return sorted(found)
    return []


def read_suite2p(path: Path, projection: str = "mean") -> Segmentation:
    """The ROIs that count as cells, with their rows as ids, and the image named by `projection`."""
    folder, *others = suite2p_planes(path)
    if others:
        raise InputError(
            f"{path} holds {len(others) + 1} Suite2p planes. Give one of them, such as {folder}."
        )
    name = "/".join(folder.absolute().parts[-2:])
    if not (folder / "stat.npy").exists():
        raise InputError(f"{folder} has no stat.npy. Run Suite2p's cell detection first.")
    stat = read_npy(folder / "stat.npy")
    with reading(folder / "stat.npy"):
        rows, notes = _cell_rows(folder, len(stat), name)
        pixels = {row: _soma_pixels(stat[row]) for row in rows.tolist()}
        pixels = {row: found for row, found in pixels.items() if len(found)}
        if not pixels:
            raise no_cells(folder)
        sizes = np.array(list(map(len, pixels.values())))
        sections = Sections.of_pixels(np.concatenate(list(pixels.values())), sizes)
    cells = replace(sections.cells(list(map(str, pixels))), path=folder)
    with reading(folder):
        recording = _recording(_options(folder), projection, folder, name)
    shape = None if recording is None else tuple(recording.data.shape[-2:])
    return replace(named(cells, name, notes), shape=shape, recording=recording)


def read_traces(cells: Cells) -> Traces | None:
    """The traces that go with cells from a Suite2p folder; None where there are none."""
    folder = cells.path
    if folder is None or cells.detected or not (folder / "F.npy").is_file():
        return None
    with reading(folder):
        fluorescence, options = read_npy(folder / "F.npy"), _options(folder)
        neuropil = read_npy(folder / "Fneu.npy") if (folder / "Fneu.npy").is_file() else None
        if len(fluorescence.shape) != 2 or max(map(int, cells.ids)) >= fluorescence.shape[0]:
            raise damaged(folder / "F.npy", "it has fewer traces than there are cells")
        extraction = options.get("extraction", {})
        share = options.get("neucoeff", extraction.get("neuropil_coefficient", _NEUROPIL))
        return Traces(fluorescence, neuropil, float(share), float(options.get("fs") or 0) or None)


def _cell_rows(folder: Path, count: int, name: str) -> tuple[Array, list[str]]:
    path = folder / "iscell.npy"
    if not path.exists():
        return np.arange(count), [f"{name} has no iscell.npy, so all {count} ROIs were used."]
    flags = np.asarray(read_npy(path))
    if len(flags) != count:
        raise InputError(
            f"{path} has {len(flags)} rows, but stat.npy has {count} ROIs. Save the plane again "
            "in Suite2p."
        )
    rows = np.flatnonzero(flags[:, 0] if flags.ndim == 2 else flags)
    if not len(rows):
        return np.arange(count), [f"{name} marks no ROI as a cell, so all {count} were used."]
    return rows, []


def _soma_pixels(roi: dict[str, Any]) -> Array:
    """Without the dendrites, where Suite2p has told them apart: they would shift the centre."""
    pixels = np.column_stack([np.ravel(roi["ypix"]), np.ravel(roi["xpix"])]).astype(np.int64)
    soma = np.asarray(roi.get("soma_crop", ()), bool)
    return pixels[soma] if soma.shape == (len(pixels),) and soma.any() else pixels


def _options(folder: Path) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name in ("ops.npy", *_OPTION_FILES):
        if (folder / name).is_file():
            options |= read_npy(folder / name)
    return options


def _recording(
    options: dict[str, Any], projection: str, folder: Path, name: str
) -> Recording | None:
    images = {key: np.asarray(value) for key, value in options.items() if _is_image(value)}
    if "meanImg" not in images:
        return None
    if _IMAGES[projection] not in images:
        raise InputError(f"{folder} has no {projection} image. Use --projection mean.")
    channels = [images[_IMAGES[projection]].astype(np.float32)]
    if channels[0].shape != images["meanImg"].shape:
        whole = np.full(images["meanImg"].shape, np.nan, np.float32)
        whole[slice(*options["yrange"]), slice(*options["xrange"])] = channels[0]
        channels = [whole]
    if "meanImg_chan2" in images:
        channels.append(images["meanImg_chan2"].astype(np.float32))
    return replace(arrange([np.stack(channels)], "CYX", UNCALIBRATED, folder), name=name)


def _is_image(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "uif"
