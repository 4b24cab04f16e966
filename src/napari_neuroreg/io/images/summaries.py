"""The summary images that Suite2p, CaImAn and NWB files keep beside their cells.

NeuroConv stores the images and movies of an NWB file with x first, so they are turned back. Those
of any other writer are read as they are stored, with the first axis as y. Where one group holds the
images of several planes, the plane's number in their names says which goes with the cells.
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
#: NeuroConv adds one of these to every table of ROIs, depending on its version.
_NEUROCONV_COLUMNS = ("roi_name", "ROICentroids", "RoiCentroid")


def suite2p_image(options: Mapping[str, Any], projection: str, source: Path) -> Recording | None:
    """Take the image that `projection` names, and the second channel's mean, from `ops`."""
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
    """Read the summary image of CaImAn's results, usually `Cn`; None if none was saved."""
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
    """Read a summary image of an NWB file; None if it has none that fits.

    `shape` is that of the masks that it must go with, and `near` their place in the file.
    """
    with open_hdf5(path) as file:
        groups = nwb_objects(file, ("Images",))
        groups.sort(key=lambda group: _kinship(group.name, near), reverse=True)
        link = file[near].get("imaging_plane") if near in file and near else None
        spacing = nwb_file_spacing(file) if link is None else nwb_spacing(link)
        found = (nwb_summary(path, group, projection, spacing, shape, near) for group in groups)
        return next(filter(None, found), None)


def nwb_objects(file: Any, types: tuple[str, ...]) -> list[Any]:
    """List the groups of an open NWB file that have one of `types`, processed ones first."""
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


def from_neuroconv(file: Any) -> bool:
    """Tell whether NeuroConv wrote an open NWB file, which then stores images with x first."""
    script = file.get("general/source_script")
    if script is not None and re.search("neuroconv|nwb.conversion.tools", str(script[()]).lower()):
        return True
    tables = nwb_objects(file, ("PlaneSegmentation",))
    return any(column in table for table in tables for column in _NEUROCONV_COLUMNS)


def number_after(word: str, name: str) -> int | None:
    """Return the number that follows `word` in a name such as MeanImageChan1Plane0, if any."""
    found = re.search(rf"{word}[ _]?(\d+)", name.rpartition("/")[2], re.IGNORECASE)
    return int(found[1]) if found else None


def nwb_summary(
    path: Path,
    group: Any,
    projection: str,
    spacing: Sizes,
    shape: tuple[int, ...] | None = None,
    near: str = "",
) -> Recording | None:
    """Read the picture of an `Images` group that is most like `projection`.

    `near` names the masks that it must go with, which may state their plane and channel.
    """
    images = {
        name: node
        for name, node in group.items()
        if is_numeric(node) and node.ndim == 2 and not _NO_PICTURE.search(name)
    }
    if (plane := number_after("plane", near)) is not None:
        images = {k: v for k, v in images.items() if number_after("plane", k) in (plane, None)}
    for word in ("plane", "chan"):
        if (number := number_after(word, near)) is not None:
            images = {k: v for k, v in images.items() if number_after(word, k) == number} or images
    return _summary(path, images, projection, shape, spacing, from_neuroconv(group.file))


def nwb_spacing(plane: Any) -> Sizes:
    """Read the (z, y, x) pixel size in µm of an `ImagingPlane`."""
    grid = plane.get("grid_spacing")
    if not is_numeric(grid) or grid.size not in (2, 3):
        return UNCALIBRATED
    unit = text_of(grid, "unit") or "meters"
    y, x, z = (to_um(f"{size:.7g}", unit) for size in (*np.ravel(grid[()]), 0)[:3])
    if y == x == _SUITE2P_PLACEHOLDER_UM and "processing/ophys/Backgrounds_0" in plane.file:
        return UNCALIBRATED
    # The sizes follow the stored axes, but NeuroConv lists a Bruker recording's with y first.
    device = getattr(plane.get("device", getlink=True), "path", "")
    if y != x and from_neuroconv(plane.file) and "bruker" not in device.lower():
        y, x = x, y
    return z, y, x


def nwb_file_spacing(file: Any) -> Sizes:
    """Return the pixel size that all the imaging planes of an open NWB file agree on."""
    planes = file.get("general/optophysiology", {}).values()
    sizes = {nwb_spacing(plane) for plane in planes if hasattr(plane, "keys")}
    return sizes.pop() if len(sizes) == 1 else UNCALIBRATED


def _kind(name: str) -> str | None:
    return next((kind for kind, words in _KINDS.items() if words.search(name)), None)


def _kinship(name: str, other: str) -> tuple[int, bool]:
    """Rank how likely two objects are of one plane: by their module, then by their last number."""
    numbers = (re.findall(r"\d+", text.rpartition("/")[2])[-1:] for text in (name, other))
    own, others = ([int(number) for number in found] for found in numbers)
    return len(set(PurePosixPath(name).parents) & set(PurePosixPath(other).parents)), own == others


def _summary(
    path: Path,
    images: dict[str, Any],
    projection: str,
    shape: tuple[int, ...] | None,
    spacing: Sizes,
    x_first: bool = False,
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
    upright = data.shape[:0:-1] if x_first else data.shape[1:]
    # An image that fits the masks only when it is turned was stored the other way round.
    if x_first == (shape in (None, upright)):
        data = data.transpose([0, *range(data.ndim - 1, 0, -1)])
    # CaImAn puts the depth of a volume last.
    recording = arrange([data], "CYXZ"[: data.ndim], spacing, path, (), names)
    note = f"{path.name} has no {projection} image, so its {best} is used."
    return recording if _kind(best) == projection else replace(recording, notes=(note,))
