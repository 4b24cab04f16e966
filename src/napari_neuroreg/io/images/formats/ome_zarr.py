"""OME-Zarr up to 0.6, and bare Zarr arrays, in a local folder or a zip file (.ozx).

The pixel size is the `scale`, and pyramids are used. Rotations and shears are ignored, with a
warning. Each image of a converted file, or each field of a plate, is a scene. The folder of one
level has the axes and the pixel size that its image states. A store with a pickle codec is refused,
since it could run code.
"""

import itertools
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ....model import Array, InputError, Recording
from ...arrays.chunks import check_chunks
from ...arrays.lazy import Box, LazyArray
from ...failures import reading, unknown_compression
from ...units import to_um
from ..axes import arrange
from ..folder_files import ZARR_FILES, files_below
from ..plain_arrays import PlainArray, read_plain_arrays
from ..scenes import read_scene
from .marks import first_bytes
from .tiff_series import natural_order

_AXIS_TYPES = {"time": "T", "channel": "C"}
#: The fields of a plate lie this many groups down: row, well, field.
_MAX_NESTING = 3
#: Transformations that leave the size and the shape of a pixel as they are.
_RIGID = ("identity", "translation")


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).is_file() for name in ZARR_FILES)
    return path.name in ZARR_FILES or is_zipped_zarr(path)


def is_zipped_zarr(path: Path) -> bool:
    """Whether a file is a zip with a Zarr store in it, or is named so and damaged."""
    if not first_bytes(path).startswith(b"PK"):
        return False
    return path.suffix.lower() == ".ozx" or (zipfile.is_zipfile(path) and bool(_zip_roots(path)))


def zarr_files(path: Path) -> list[Path]:
    """The files of a store, or the shallowest ones of a very large store."""
    folder = path.parent if path.name in ZARR_FILES else path
    return files_below(folder) if folder.is_dir() else [path]


def read_zarr(path: Path, scene: int | None) -> Recording:
    """One multiscale image of a store, with its pyramid. Only metadata is read."""
    path = path.parent if path.name in ZARR_FILES else path
    root = "" if path.is_dir() else min(_zip_roots(path), key=len, default="")
    with _opened(path, root) as node:
        if hasattr(node, "shape"):
            return _read_level(path) or _read_bare(path, node, scene)
        images = list(_images(node, _MAX_NESTING))
        if not images:
            raise InputError(
                f"{path} is a Zarr group with no OME image in it. Give the folder of the image or "
                "array itself."
            )
        labels = [
            ", ".join(filter(None, (group.path.removeprefix(root).strip("/"), image.get("name"))))
            for group, image in images
        ]
        return read_scene(path, labels, scene, lambda index: _read(path, *images[index]))


def _read_bare(path: Path, array: Any, scene: int | None) -> Recording:
    names = {"dims": getattr(array.metadata, "dimension_names", None) or ()}
    bare = PlainArray("", _lazy(array, path), names | dict(array.attrs))
    return read_plain_arrays(path, [bare], scene)


def _read_level(path: Path) -> Recording | None:
    """An array that an OME image in a folder above it lists as a level, with the coarser levels."""
    folder = path.absolute()
    for above in itertools.takewhile(is_zarr, folder.parents):
        with _opened(above, "") as group:
            for image in _ome(group).get("multiscales", ()):
                levels = [above / dataset["path"] for dataset in image["datasets"]]
                if folder in levels:
                    own = image | {"datasets": image["datasets"][levels.index(folder) :]}
                    return replace(_read(above, group, own), path=path)
    return None


def _zip_roots(path: Path) -> list[str]:
    """The folders in a zip file that hold Zarr metadata."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(ZARR_FILES)]
    return ["/".join(PurePosixPath(name).parts[:-1]) for name in names if "__MACOSX" not in name]


@contextmanager
def _opened(path: Path, node: str) -> Iterator[Any]:
    # zarr is slow to import.
    import zarr

    with reading(path), _naming_codecs(path):
        if path.is_dir():
            store: Any = zarr.storage.LocalStore(path.absolute(), read_only=True)
            yield zarr.open(store, path=node, mode="r")
        else:
            # Opened here first, as a ZipStore that failed to open cannot be closed.
            opened: Any = zarr.open(zarr.storage.ZipStore(path, mode="r"), path=node, mode="r")
            with closing(opened.store):
                yield opened


@contextmanager
def _naming_codecs(path: Path) -> Iterator[None]:
    """Raise `InputError` for a codec that is not installed, since that is no damage."""
    try:
        yield
    except ValueError as error:
        # zarr and numcodecs each have an error of this name, but not in all their versions.
        if type(error).__name__ != "UnknownCodecError":
            raise
        codec = next(iter(re.findall(r"'([\w.+-]+)'", str(error))), "that it names")
        raise unknown_compression(path, f"the Zarr codec {codec}") from error


def _ome(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _images(group: Any, depth: int) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each multiscale image at or under a group: of a converted file, a plate or a collection."""
    if found := _ome(group).get("multiscales"):
        yield from ((group, image) for image in found)
    elif depth:
        for _, child in sorted(group.groups(), key=lambda one: natural_order(one[0])):
            yield from _images(child, depth - 1)


def _read(path: Path, group: Any, image: dict[str, Any]) -> Recording:
    levels, notes = [], list[str]()
    for dataset in image["datasets"]:
        if dataset["path"] not in group:
            raise InputError(f"{path} lacks its level {dataset['path']!r}. Copy all of it again.")
        levels.append(_lazy(group[dataset["path"]], path))
    axes, scale = _geometry(image, path.name, notes)
    letters = _letters(axes)
    stated = {
        a: (size, axis.get("unit")) for a, size, axis in zip(letters, scale, axes, strict=True)
    }
    sizes = [stated.get(letter, (1.0, None)) for letter in "ZYX"]
    if not any(unit for _, unit in sizes) and any(size != 1 for size, _ in sizes):
        notes.append(f"{path.name} gives its pixel size with no unit; it was taken as µm.")
        sizes = [(size, "um") for size, _ in sizes]
    z, y, x = (to_um(abs(size), unit) for size, unit in sizes)
    channels = (_ome(group).get("omero") or {}).get("channels", [])
    return arrange(levels, letters, (z, y, x), path, notes, [one.get("label") for one in channels])


def _geometry(image: dict[str, Any], name: str, notes: list[str]) -> tuple[list[Any], Array]:
    """The axes, and the size of the finest level's pixels along each."""
    own, further = (
        owner.get("coordinateTransformations") or [] for owner in (image["datasets"][0], image)
    )
    systems = {system["name"]: system["axes"] for system in image.get("coordinateSystems", [])}
    if not systems:
        # Versions before 0.4 give only names, or nothing.
        axes = [a if isinstance(a, dict) else {"name": a} for a in image.get("axes", "tczyx")]
        steps, ignored = _flattened([*own, *further]), []
    else:
        # Since 0.6, each level leads to the image's own system, and further steps to other ones.
        axes = systems.get(_output(own), next(iter(systems.values())))
        steps, ignored = _flattened(own), _flattened(further)
        if not any(axis.get("unit") for axis in axes) and _output(further[:1]) in systems:
            axes = systems[_output(further[:1])]
            steps, ignored = steps + _flattened(further[:1]), _flattened(further[1:])
    ignored += [step for step in steps if "scale" not in step]
    if kinds := sorted({str(step.get("type")) for step in ignored}.difference(_RIGID)):
        notes.append(
            f"{name} has a further transformation ({', '.join(kinds)}), which was ignored."
        )
    factors = [step["scale"] for step in steps if "scale" in step]
    return axes, np.prod([np.ones(len(axes)), *factors], axis=0)


def _output(steps: list[Any]) -> Any:
    """The name of the coordinate system that `steps` end in. Drafts of 0.6 give just the name."""
    output = steps[-1].get("output") if steps else None
    return output.get("name") if isinstance(output, dict) else output


def _flattened(steps: list[Any]) -> list[Any]:
    return [
        part
        for step in steps
        for part in (
            _flattened(step["transformations"]) if step.get("type") == "sequence" else [step]
        )
    ]


def _letters(axes: list[dict[str, Any]]) -> str:
    """Axes may have any name; spatial ones that are not called z, y and x are in that order."""
    names = [_AXIS_TYPES.get(axis.get("type", ""), axis["name"].upper()) for axis in axes]
    if not {"Y", "X"} <= set(names):
        spatial = [i for i, axis in enumerate(axes) if axis.get("type") in ("space", "array")]
        for i, letter in zip(reversed(spatial), "XYZ", strict=False):
            names[i] = letter
    return "".join(name if name in tuple("TCZYX") else "?" for name in names)


def _lazy(array: Any, path: Path) -> LazyArray:
    _refuse_pickles(array, path)
    return LazyArray(partial(_read_box, path.absolute(), array.path), array.shape, array.dtype)


def _refuse_pickles(array: Any, path: Path) -> None:
    # Zarr 2 allows a codec that unpickles each chunk, which would run code from the file.
    if any("pickle" in repr(codec).lower() for codec in (*array.filters, *array.compressors)):
        raise InputError(f"{path} is stored as pickles, which can run code. Export it as OME-Zarr.")


def _read_box(path: Path, node: str, box: Box) -> Array:
    with _opened(path, node) as array:
        _refuse_pickles(array, path)
        check_chunks(path, array.chunks, array.dtype.itemsize, box)
        return np.asarray(array[box])
