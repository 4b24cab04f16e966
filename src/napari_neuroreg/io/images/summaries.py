"""The summary images that Suite2p, CaImAn and NWB files keep beside their cells.

An NWB image is read as it is stored, with its first axis as y. Masks in the same file are stored
the same way, whichever of the two axes the writer calls x.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...model import InputError, Recording
from ..arrays.lazy import stacked
from ..units import to_um
from .axes import UNCALIBRATED, Sizes, arrange
from .hdf5_arrays import is_numeric, lazy_dataset, open_hdf5, text_of

_SUITE2P_IMAGES = {"mean": "meanImg", "max": "max_proj", "correlation": "Vcorr"}
#: How writers name each kind of summary, in the order in which one stands in for another.
_KINDS = {
    "mean": re.compile(r"mean|av(era)?ge?", re.IGNORECASE),
    "max": re.compile(r"max", re.IGNORECASE),
    "correlation": re.compile(r"corr|^cn$", re.IGNORECASE),
}
_NO_PICTURE = re.compile(r"mask|label|segment", re.IGNORECASE)
_SECOND_CHANNEL = "meanImg_chan2"
#: Suite2p writes this grid spacing into every NWB file.
_SUITE2P_PLACEHOLDER_UM = 2.0


def suite2p_image(options: Mapping[str, Any], projection: str, source: Path) -> Recording | None:
    """The image named by `projection` in Suite2p's `ops`, and the second channel's mean."""
    images = {
        key: value.astype(np.float32)
        for key in (*_SUITE2P_IMAGES.values(), _SECOND_CHANNEL)
        if is_numeric(value := np.asarray(options.get(key))) and value.ndim == 2 and value.size
    }
    if "meanImg" not in images:
        return None
    key = _SUITE2P_IMAGES[projection]
    if key not in images:
        raise InputError(f"{source} has no {projection} image. Use --projection mean.")
    channels = {key: images[key]}
    if images[key].shape != images["meanImg"].shape:
        channels[key] = np.full(images["meanImg"].shape, np.nan, np.float32)
        box = (slice(*map(int, np.ravel(options[f"{axis}range"]))) for axis in "yx")
        channels[key][*box] = images[key]
    if _SECOND_CHANNEL in images:
        channels[_SECOND_CHANNEL] = images[_SECOND_CHANNEL]
    return arrange([np.stack(list(channels.values()))], "CYX", UNCALIBRATED, source, (), channels)


def caiman_image(path: Path, projection: str) -> Recording | None:
    """A summary image of CaImAn's results, which is `Cn` as a rule; None if none was saved."""
    with open_hdf5(path) as file:
        sizes = [file.get(name) for name in ("dims", "estimates/dims", "params/data/dims")]
        shape = next((tuple(map(int, one[()])) for one in sizes if is_numeric(one)), None)
        images = {
            name: node
            for group in (file, file["estimates"])
            for name, node in group.items()
            if is_numeric(node) and node.ndim > 1 and _kind(name)
        }
        return _summary(path, images, projection, shape, UNCALIBRATED)


def nwb_image(
    path: Path, projection: str, shape: tuple[int, ...] | None = None, near: str = ""
) -> Recording | None:
    """A summary image of an NWB file; None if it has none that fits.

    `shape` is that of the masks that it must go with, and `near` their place in the file.
    """
    with open_hdf5(path) as file:
        groups = nwb_objects(file, ("Images",))
        groups.sort(key=lambda group: _kinship(group.name, near), reverse=True)
        link = file[near].get("imaging_plane") if near in file and near else None
        spacing = nwb_file_spacing(file) if link is None else nwb_spacing(link)
        found = (nwb_summary(path, group, projection, spacing, shape) for group in groups)
        return next(filter(None, found), None)


def nwb_objects(file: Any, types: tuple[str, ...]) -> list[Any]:
    """The groups of an open NWB file whose type is one of `types`: processed ones first."""
    found = []
    queue = [file[name] for name in ("processing", "analysis", "acquisition") if name in file]
    seen = {group.id for group in queue}
    for group in queue:
        if text_of(group, "neurodata_type") in types:
            found.append(group)
            continue
        children = [one for one in group.values() if hasattr(one, "keys") and one.id not in seen]
        seen |= {one.id for one in children}
        queue += children
    return sorted(found, key=lambda group: not group.name.startswith("/processing"))


def nwb_summary(
    path: Path, group: Any, projection: str, spacing: Sizes, shape: tuple[int, ...] | None = None
) -> Recording | None:
    """The picture in an `Images` group that is most like `projection`."""
    images = {
        name: node
        for name, node in group.items()
        if is_numeric(node) and node.ndim == 2 and not _NO_PICTURE.search(name)
    }
    return _summary(path, images, projection, shape, spacing)


def nwb_spacing(plane: Any) -> Sizes:
    """The (z, y, x) pixel size in µm of an `ImagingPlane`."""
    grid = plane.get("grid_spacing")
    if not is_numeric(grid) or grid.size not in (2, 3):
        return UNCALIBRATED
    unit = text_of(grid, "unit") or "meters"
    y, x, z = (to_um(f"{size:.7g}", unit) for size in (*np.ravel(grid[()]), 0)[:3])
    if y == x == _SUITE2P_PLACEHOLDER_UM and "processing/ophys/Backgrounds_0" in plane.file:
        return UNCALIBRATED
    return z, y, x


def nwb_file_spacing(file: Any) -> Sizes:
    """The pixel size that all the imaging planes of an open NWB file agree on."""
    planes = file.get("general/optophysiology", {}).values()
    sizes = {nwb_spacing(plane) for plane in planes if hasattr(plane, "keys")}
    return sizes.pop() if len(sizes) == 1 else UNCALIBRATED


def _kind(name: str) -> str | None:
    return next((kind for kind, words in _KINDS.items() if words.search(name)), None)


def _kinship(name: str, other: str) -> tuple[int, bool]:
    """How likely two objects belong to one plane: by their module, then by their last number."""
    numbers = (re.findall(r"\d+", text.rpartition("/")[2])[-1:] for text in (name, other))
    own, others = ([int(number) for number in found] for found in numbers)
    return len(set(PurePosixPath(name).parents) & set(PurePosixPath(other).parents)), own == others


def _summary(
    path: Path,
    images: dict[str, Any],
    projection: str,
    shape: tuple[int, ...] | None,
    spacing: Sizes,
) -> Recording | None:
    fitting = {
        name: lazy_dataset(path, node)
        for name, node in images.items()
        if shape is None or shape in (node.shape, node.shape[::-1])
    }
    if not fitting:
        return None
    order = [projection, *_KINDS, None]
    # The shortest name is the plain image: meanImg, and not meanImgE.
    best = min(fitting, key=lambda name: (order.index(_kind(name)), len(name)))
    names = list(dict.fromkeys(name for name in (best, _SECOND_CHANNEL) if name in fitting))
    data = stacked([fitting[name] for name in names])
    if shape not in (None, data.shape[1:]):
        data = data.transpose([0, *range(data.ndim - 1, 0, -1)])
    # CaImAn puts the depth of a volume last.
    recording = arrange([data], "CYXZ"[: data.ndim], spacing, path, (), names)
    note = f"{path.name} has no {projection} image, so its {best} is used."
    return recording if _kind(best) == projection else replace(recording, notes=(note,))
