"""NIfTI and MGZ volumes, through nibabel, which only the `brains` extra installs."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...io.extras import library
from ...io.failures import reading, require_file
from ...io.limits import MAX_BRAIN_VOXELS, check_limit
from ...io.writing.atomic import atomic_write
from ...model import Array, InputError, Progress
from ...model.markers import BRAIN_SUFFIXES
from ..brain import Space, Volume

_MGH = (".mgz", ".mgh")
_UNITS_MM = {"mm": 1.0, "meter": 1000.0, "micron": 0.001}
_MGH_TYPES = ("uint8", "int16", "int32", "float32")


def nibabel_for(name: object) -> Any:
    """The nibabel module, or an `InputError` that says how to get it for the file `name`."""
    return library("nibabel", name, "a brain's file, which needs nibabel", "brains")


def is_brain_volume(path: str | PathLike[str]) -> bool:
    return Path(path).name.lower().endswith(BRAIN_SUFFIXES)


def read_volume(
    path: str | PathLike[str], progress: Progress | None = None, frames: bool = False
) -> Volume:
    """Read a whole file, scaled as its header says. `frames` allows a fourth axis."""
    path = Path(path)
    require_file(path)
    if not is_brain_volume(path):
        raise InputError(
            f"{path} is no NIfTI or MGZ file (.nii, .nii.gz, .mgz, .mgh), so it does not say where "
            "its voxels lie in a brain's coordinates. Convert it to one."
        )
    nibabel = nibabel_for(path)
    with reading(path):
        return volume_from_image(nibabel.load(path, mmap=False), path.name, progress, frames, path)


def volume_from_image(
    image: Any,
    name: str,
    progress: Progress | None = None,
    frames: bool = False,
    path: Path | None = None,
) -> Volume:
    """As `read_volume`, for an image that nibabel has opened."""
    shape = tuple(map(int, image.shape))
    count = math.prod(shape[3:])
    if len(shape) < 3 or min(shape[:3]) < 2:
        raise InputError(
            f"{path or name} has the shape {shape}, which is no volume. Give a 3D one."
        )
    if count > 1 and not frames:
        raise InputError(
            f"{path or name} holds {count} volumes. Register one of them, or their mean; "
            "`neuroreg warp` then carries them all."
        )
    check_limit(path or name, math.prod(shape), MAX_BRAIN_VOXELS, "voxels", "Downsample it.")
    space = _space(image, shape[:3], str(path or name), progress or Progress())
    data = np.asanyarray(image.dataobj)
    if data.dtype.kind not in "biuf":
        raise InputError(
            f"{path or name} holds colours or complex numbers. Save it as grey values."
        )
    scaled = data.dtype.kind == "f" and image.get_data_dtype().itemsize <= 2
    data = data.reshape(*shape[:3], *[count] * (count > 1), order="F")
    data = np.ascontiguousarray(data, np.float32 if scaled else data.dtype.newbyteorder("="))
    return Volume(data, space, name, path)


def write_volume(path: Path, volume: Volume) -> None:
    """Write NIfTI or MGZ, as `path` ends, atomically."""
    nibabel, space, data = nibabel_for(path), volume.space, volume.data
    if path.name.lower().endswith(_MGH):
        image = nibabel.MGHImage(_for_mgh(data, path), space.affine)
    else:
        affine = np.diag([1 / space.unit_mm] * 3 + [1]) @ space.affine
        data = data.astype({"bool": "uint8", "float16": "float32"}.get(data.dtype.name, data.dtype))
        image = nibabel.Nifti1Image(data, affine, dtype=data.dtype)
        image.set_qform(affine, "aligned")
        unit = next((name for name, size in _UNITS_MM.items() if size == space.unit_mm), "unknown")
        image.header.set_xyzt_units(unit)
    with atomic_write(path) as temporary:
        image.to_filename(temporary)


def _space(image: Any, shape: tuple[int, ...], name: str, progress: Progress) -> Space:
    header, unit_mm = image.header, 1.0
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, float)
    if "xyzt_units" in getattr(header, "keys", tuple)():
        # nibabel refuses the whole field where only its unit of time is garbled.
        unit_mm = _UNITS_MM[{1: "meter", 3: "micron"}.get(int(header["xyzt_units"]) % 8, "mm")]
        if not (header["sform_code"] or header["qform_code"]):
            progress.warn(
                f"{Path(name).name} does not say how it is oriented (no qform or sform), so left "
                "and right may be swapped."
            )
    affine[:3] *= unit_mm
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(
            f"The affine in the header of {name} is broken: its voxels have no size. Repair the "
            "header, or export the volume again."
        )
    return Space(shape, affine, unit_mm)


def _for_mgh(data: Array, path: Path) -> Array:
    if data.dtype.name in _MGH_TYPES:
        return data
    narrow = data.astype(np.float32 if data.dtype.kind == "f" else np.int32)
    if data.dtype.kind != "f" and not np.array_equal(narrow, data):
        raise InputError(f"Cannot write {path}: MGZ cannot hold such large labels. Use .nii.gz.")
    return narrow
