"""HDF5 that is not Imaris's: NWB, CaImAn's results, or plain arrays.

An NWB file gives its summary images and movies. Each group of summary images is a scene, then
each movie, and then each further plane of a group. The pixel size is `grid_spacing`, except for the
2 µm that Suite2p writes into every file, which counts as unknown.

CaImAn's file states no pixel size, and has an image only if `estimates.Cn` was set before saving.
In any other file, each array that is large enough is an image, and `element_size_um` is its pixel
size.
"""

from pathlib import Path
from typing import Any

from ....model import InputError, Recording
from ..axes import MIN_PLANE_PX, arrange
from ..hdf5_arrays import is_numeric, lazy_dataset, open_hdf5, text_of
from ..plain_arrays import PlainArray, read_plain_arrays
from ..scenes import read_scene
from ..summaries import (
    caiman_image,
    from_neuroconv,
    number_after,
    nwb_file_spacing,
    nwb_objects,
    nwb_spacing,
    nwb_summary,
)

_NWB_MOVIES = ("TwoPhotonSeries", "OnePhotonSeries")


def read_hdf5(path: Path, scene: int | None) -> Recording:
    """One image or movie of the file, lazily."""
    with open_hdf5(path) as file:
        if text_of(file, "nwb_version") or "nwb_version" in file:
            return _read_nwb(file, path, scene)
        if "estimates/A" not in file:
            return _read_arrays(file, path, scene)
    recording = caiman_image(path, "mean")
    if recording is None:
        raise InputError(
            f"{path} holds CaImAn's cells, but no image. Set estimates.Cn before you save it, or "
            "give the movie."
        )
    return recording


def _read_nwb(file: Any, path: Path, scene: int | None) -> Recording:
    """The scenes are the groups of summary images, the movies, and the groups' further planes."""
    spacing = nwb_file_spacing(file)
    found: dict[str, Recording | None] = {}
    further: dict[str, Recording | None] = {}
    for group in nwb_objects(file, ("Images",)):
        numbers = sorted({n for name in group if (n := number_after("plane", name)) is not None})
        planes = [f"plane {n}" for n in numbers] if len(numbers) > 1 else [""]
        for index, near in enumerate(planes):
            summary = nwb_summary(path, group, "mean", spacing, near=near)
            (further if index else found)[f"{group.name} {near}".strip()] = summary
    for series in nwb_objects(file, _NWB_MOVIES):
        data, plane = series.get("data"), series.get("imaging_plane")
        # A movie may be kept in other files, and then has no data here.
        if is_numeric(data) and data.ndim in (3, 4) and data.size:
            sizes = spacing if plane is None else nwb_spacing(plane)
            axes = ("TXYZ" if from_neuroconv(file) else "TYXZ")[: data.ndim]
            found[series.name] = arrange([lazy_dataset(path, data)], axes, sizes, path)
    scenes = {name.lstrip("/"): one for name, one in (found | further).items() if one is not None}
    return read_scene(path, list(scenes), scene, list(scenes.values()).__getitem__)


def _read_arrays(file: Any, path: Path, scene: int | None) -> Recording:
    """Each array that is large enough to be an image is a scene; by default the largest."""
    arrays = []

    def note(name: str, node: Any) -> None:
        if is_numeric(node) and sum(n >= MIN_PLANE_PX for n in node.shape) >= 2:
            arrays.append(PlainArray(name, lazy_dataset(path, node), node.attrs))

    file.visititems(note)
    return read_plain_arrays(path, arrays, scene)
