"""Writing images: OME-TIFF, and PNG for a single plane."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from ...model import Array, Image, InputError, Progress, Recording
from ..arrays.lazy import LazyArray
from ..writing.atomic import atomic_write

#: Classic TIFF ends at 4 GB, and the directories need some room too.
_CLASSIC_TIFF_BYTES = 2**32 - 2**28
#: The resolution tags hold pixels per cm as a fraction of 32-bit numbers.
_FINEST_TAGGED_UM = 1e4 / 2**31
#: OME has no 64-bit integers or half floats; doubles hold any label below 2^53 exactly.
_NEAREST_OME_TYPE = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}


def write_image(path: str | Path, image: Image, progress: Progress | None = None) -> None:
    """Write a plane or a volume with its spacing and origin; see `write_recording`."""
    data = LazyArray.over(image.data)[(None,) * (5 - image.ndim)]
    z, y, x = (None, *image.spacing)[-3:]
    write_recording(path, Recording(data, (z, y, x), image.name), progress, image.origin)


def write_recording(
    path: str | Path,
    recording: Recording,
    progress: Progress | None = None,
    origin: tuple[float, ...] = (),
) -> None:
    """Write OME-TIFF, atomically and one plane at a time, or PNG if `path` ends so.

    `origin`, (z,) y, x in µm, is stored as the position of the planes.
    """
    path = Path(path)
    data = LazyArray.over(recording.data)
    if path.suffix.lower() == ".png":
        write_png(path, _picture(path, data, recording.colour))
        return
    if path.suffix.lower() not in (".tif", ".tiff", ".btf"):
        raise InputError(f"Cannot write {path}: images are saved as .ome.tif, .tif or .png.")
    dtype = _stored_type(data)
    # (t, z, y, x, rgb) or (t, c, z, y, x): either way, one page for each leading index.
    data = data.transpose([0, 2, 3, 4, 1]) if recording.colour else data
    axes = "TZYXS" if recording.colour else "TCZYX"
    leading = data.shape[: axes.index("Y")]
    with atomic_write(path) as temporary:
        tifffile.imwrite(
            temporary,
            _planes(data, leading, dtype, progress or Progress()),
            shape=data.shape,
            dtype=dtype,
            ome=True,
            bigtiff=data.size * dtype.itemsize > _CLASSIC_TIFF_BYTES,
            photometric="rgb" if recording.colour else "minisblack",
            metadata={"axes": axes, **_geometry(recording, origin, leading)},
            **_resolution(recording),
        )


def write_png(path: str | Path, pixels: Array) -> None:
    """Write (y, x, 3) colour or (y, x) grey, atomically.

    8- and 16-bit values are kept. Floats from 0 to 1 are brightness; wider ones are stretched.
    """
    pixels = np.asarray(pixels)
    if pixels.dtype.kind in "biu" and pixels.min() >= 0 and pixels.max() < 2**16:
        pixels = pixels.astype(np.uint8 if pixels.itemsize == 1 else np.uint16)
    else:
        values = pixels.astype(float)
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        if low < 0 or high > 1:
            values = (values - low) / (high - low or 1)
        depth = np.uint8 if pixels.ndim == 3 else np.uint16
        pixels = np.rint(np.nan_to_num(values).clip(0, 1) * np.iinfo(depth).max).astype(depth)
    with atomic_write(path) as temporary:
        temporary.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=1))


def _picture(path: Path, data: Any, colour: bool) -> Array:
    if data.shape[:3] != (1, 3 if colour else 1, 1):
        raise InputError(f"Cannot write {path}: a PNG holds only one plane. Use .ome.tif instead.")
    return np.asarray(data[0, :, 0].transpose([1, 2, 0]) if colour else data[0, 0, 0])


def _stored_type(data: Any) -> np.dtype:
    # Label images are often 64-bit for no reason, and should stay whole numbers.
    if data.dtype.kind in "iu" and data.dtype.itemsize == 8 and isinstance(data, np.ndarray):
        for narrow in (np.iinfo(np.uint32), np.iinfo(np.int32)):
            if narrow.min <= data.min() and data.max() <= narrow.max:
                return np.dtype(narrow.dtype)
    return np.dtype(_NEAREST_OME_TYPE.get(data.dtype.name, data.dtype.name))


def _planes(
    data: Any, leading: tuple[int, ...], dtype: np.dtype, progress: Progress
) -> Iterator[Array]:
    for done, index in enumerate(np.ndindex(leading)):
        progress.update(done / math.prod(leading))
        yield np.ascontiguousarray(np.asarray(data[index]), dtype)


def _resolution(recording: Recording) -> dict[str, Any]:
    """The pixel size as plain TIFF tags, which is all that Fiji reads without Bio-Formats."""
    y, x = recording.spacing[1:]
    if not (y and x and min(y, x) > _FINEST_TAGGED_UM):
        return {}
    return {"resolution": (1e4 / x, 1e4 / y), "resolutionunit": "CENTIMETER"}


def _geometry(
    recording: Recording, origin: tuple[float, ...], leading: tuple[int, ...]
) -> dict[str, Any]:
    """OME attributes for the pixel size and each plane's position."""
    sizes = zip("ZYX", recording.spacing, strict=True)
    stated: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in sizes if size}
    stated |= {f"{name}Unit": "µm" for name in stated}
    if recording.channel_names and not recording.colour:
        stated["Channel"] = {"Name": list(recording.channel_names)}
    if any(origin):
        depths = np.indices(leading)[-1].ravel() * (recording.spacing[0] or 0.0)
        stated["Plane"] = {}
        for axis, start in zip("XYZ", reversed(origin), strict=False):
            stated["Plane"][f"Position{axis}"] = (start + depths * (axis == "Z")).tolist()
            stated["Plane"][f"Position{axis}Unit"] = ["µm"] * len(depths)
    return stated
