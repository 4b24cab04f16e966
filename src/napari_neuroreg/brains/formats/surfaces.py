"""Triangle meshes and values on their vertices: GIFTI, also gzipped, and FreeSurfer's own files."""

import colorsys
import gzip
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...io.failures import reading, require_file
from ...io.limits import MAX_METADATA_BYTES, check_limit
from ...io.writing.atomic import atomic_write
from ...model import Array, InputError
from ..brain import Mesh, VertexValues
from .volumes import nibabel_for

_GIFTI = (".gii", ".gii.gz")
_TRIANGLES, _CURVATURE = b"\xff\xff\xfe", b"\xff\xff\xff"
#: The directions of a conformed volume's axes, as columns: left, down and to the front.
#: FreeSurfer's surface ("tkr") coordinates take every volume to lie so, about its centre.
TKR_AXES = np.array([[-1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, -1.0, 0.0]])
_SCANNER = 1
#: Names that other programs would open as something else than one of FreeSurfer's files.
_FOREIGN = (
    *(".nii", ".gz", ".mgz", ".mgh", ".tif", ".tiff", ".png", ".csv", ".txt", ".npy", ".swc"),
    *(".obj", ".ply", ".stl", ".vtk", ".vtp", ".off", ".annot"),
)


def is_mesh(path: str | PathLike[str]) -> bool:
    path = Path(path)
    if _is_gifti(path):
        return b"NIFTI_INTENT_POINTSET" in _gifti_text(path)
    return _start(path) == _TRIANGLES


def is_surface_file(path: str | PathLike[str]) -> bool:
    """Whether this is a mesh, or values for the vertices of one."""
    path = Path(path)
    return _is_gifti(path) or _is_annot(path) or _start(path) in (_TRIANGLES, _CURVATURE)


def read_mesh(path: str | PathLike[str]) -> Mesh:
    """The mesh in world coordinates, as far as the file says how to get there."""
    return next(iter(read_placements(Path(path)).values()))


def read_placements(path: Path) -> dict[str, Mesh]:
    """Each way in which the file's coordinates may be meant, by name; the stated one is first."""
    require_file(path)
    if not is_mesh(path):
        raise InputError(
            f"{path} holds no triangle mesh. Give a GIFTI surface (.surf.gii) or one of "
            "FreeSurfer's, such as lh.white or lh.sphere."
        )
    nibabel = nibabel_for(path)
    with reading(path), warnings.catch_warnings(action="ignore"):
        if _is_gifti(path):
            vertices, faces, frames = _gifti_mesh(_gifti(path), path)
        else:
            vertices, faces, footer = nibabel.freesurfer.read_geometry(path, read_metadata=True)
            frames = _tkr_frames(footer) if footer and footer["valid"].startswith("1") else {}
        stored = checked_mesh(vertices, faces, path.name)
        frames["scanner coordinates"] = np.eye(4)
        return {
            name: checked_mesh(stored.vertices @ to[:3, :3].T + to[:3, 3], faces, path.name)
            for name, to in frames.items()
        }


def checked_mesh(vertices: ArrayLike, faces: ArrayLike, name: str) -> Mesh:
    points, rows = np.asarray(vertices, float), np.asarray(faces)
    if not all(part.ndim == 2 and part.shape[1] == 3 and len(part) for part in (points, rows)):
        raise InputError(f"{name} is no triangle mesh; it needs (n, 3) vertices and (m, 3) faces.")
    if not np.isfinite(points).all():
        raise InputError(f"Some vertices of {name} are not finite numbers. Export it again.")
    if not (rows.min() >= 0 and rows.max() < len(points)):
        raise InputError(f"The faces of {name} name vertices that it lacks. Export it again.")
    return Mesh(points, rows.astype(np.int64), name)


def read_values(path: str | PathLike[str]) -> VertexValues:
    """Labels (.annot, .label.gii) or measures (lh.curv, .shape.gii, .func.gii)."""
    path = Path(path)
    require_file(path)
    if not is_surface_file(path) or is_mesh(path):
        raise InputError(
            f"{path} holds no values for vertices. Give a FreeSurfer file such as lh.curv or "
            "lh.aparc.annot, or a .shape.gii or .label.gii file."
        )
    freesurfer = nibabel_for(path).freesurfer
    with reading(path):
        if _is_gifti(path):
            return _gifti_values(_gifti(path), path.name)
        if _is_annot(path):
            labels, colours, names = freesurfer.read_annot(path)
            shades = np.column_stack([colours[:, :3], 255 - colours[:, 3]]) / 255
            table = {
                row: (name.decode(errors="replace"), tuple(shades[row].tolist()))
                for row, name in enumerate(names)
            }
            return VertexValues(labels.astype(np.int32), path.name, table)
        values = freesurfer.read_morph_data(path)
        with path.open("rb") as handle:
            if len(values) != int.from_bytes(handle.read(7)[3:]):
                raise EOFError("it has fewer values than it states")
        return VertexValues(values.astype(np.float32), path.name)


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Write GIFTI if `path` ends so, and else FreeSurfer's format; both in scanner coordinates."""
    nibabel = nibabel_for(path)
    vertices, faces = mesh.vertices.astype(np.float32), mesh.faces.astype(np.int32)
    if _is_gifti(path):
        gifti = nibabel.gifti
        frame = gifti.GiftiCoordSystem(_SCANNER, _SCANNER, np.eye(4))
        arrays = [
            gifti.GiftiDataArray(vertices, "pointset", coordsys=frame),
            gifti.GiftiDataArray(faces, "triangle"),
        ]
        _write_gifti(path, gifti.GiftiImage(darrays=arrays))
        return
    _refuse_foreign(path, "a mesh is saved as .gii, or as FreeSurfer's under a name like lh.white")
    # About a conformed volume whose centre is 0, tkr coordinates are scanner coordinates.
    footer = {"head": [2, 0, 20], "valid": "1", "filename": "", "volume": [256] * 3}
    footer |= {"voxelsize": [1] * 3, "cras": [0] * 3}
    footer |= dict(zip(("xras", "yras", "zras"), TKR_AXES.T.tolist(), strict=True))
    with atomic_write(path) as temporary:
        nibabel.freesurfer.write_geometry(temporary, vertices, faces, "napari-neuroreg", footer)


def write_values(path: Path, held: VertexValues) -> None:
    """Write GIFTI or an annotation if `path` ends so, and else FreeSurfer's curvature format."""
    nibabel = nibabel_for(path)
    columns = held.values.reshape(len(held.values), -1).T
    if _is_gifti(path):
        _write_gifti(path, _values_as_gifti(nibabel.gifti, columns, held.table))
        return
    if len(columns) > 1:
        raise InputError(f"Cannot write {path}: only .gii holds several values for each vertex.")
    if held.table is None or not _is_annot(path):
        _refuse_foreign(path, "labels are saved as .annot or .gii, and measures as .gii or .curv")
        with atomic_write(path) as temporary:
            nibabel.freesurfer.write_morph_data(temporary, columns[0])
        return
    keys = np.array(sorted(held.table))
    rows = np.where(np.isin(columns[0], keys), np.searchsorted(keys, columns[0]), -1)
    names = [held.table[key][0] for key in keys]
    colours = _distinct([held.table[key][1] for key in keys])
    with atomic_write(path) as temporary:
        nibabel.freesurfer.write_annot(temporary, rows, colours, names)


def label_table(labels: Array) -> dict[int, tuple[str, tuple[float, ...]]]:
    """Names and colours for labels that came without any."""
    return {
        key: (str(key), (*colorsys.hsv_to_rgb(0.618 * key % 1, 0.7, 0.9), 1.0))
        for key in np.unique(labels[labels >= 0]).astype(int).tolist()
    }


def _is_gifti(path: Path) -> bool:
    return path.name.lower().endswith(_GIFTI)


def _is_annot(path: Path) -> bool:
    return path.suffix.lower() == ".annot"


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with reading(path), path.open("rb") as handle:
        return handle.read(3)


def _gifti_text(path: Path) -> bytes:
    require_file(path)
    opener = gzip.open if _start(path).startswith(b"\x1f\x8b") else open
    with reading(path), opener(path, "rb") as handle:
        text = bytes(handle.read(MAX_METADATA_BYTES + 1))
        check_limit(path, len(text), MAX_METADATA_BYTES, "bytes or more", "Split it.")
        if b"</GIFTI>" not in text:
            raise EOFError("it does not end as a GIFTI file does")
    return text


def _gifti(path: Path) -> Any:
    return nibabel_for(path).gifti.GiftiImage.from_bytes(_gifti_text(path))


def _gifti_mesh(image: Any, path: Path) -> tuple[Array, Array, dict[str, Array]]:
    points, triangles = map(image.get_arrays_from_intent, ("pointset", "triangle"))
    if not triangles:
        raise InputError(f"{path} has vertices but no triangles. Export it with its faces.")
    array, frames = points[0], {}
    stated, notes = array.coordsys, {**image.meta, **array.meta}
    if stated is None or stated.dataspace != _SCANNER:
        if stated is not None and stated.xformspace == _SCANNER:
            frames["the coordinates that its matrix states"] = np.reshape(stated.xform, (4, 4))
        if "VolGeomC_R" in notes:
            footer = {
                f"{axis.lower()}ras": [float(notes[f"VolGeom{axis}_{way}"]) for way in "RAS"]
                for axis in "XYZC"
                if f"VolGeom{axis}_R" in notes
            }
            frames |= _tkr_frames(footer)
    return array.data, triangles[0].data, frames


def _tkr_frames(footer: Mapping[str, Any]) -> dict[str, Array]:
    """From FreeSurfer's coordinates to the scanner's, by the volume that the mesh was made from."""
    shifted = np.eye(4)
    shifted[:3, 3] = footer["cras"]
    turned = shifted.copy()
    if "xras" in footer:
        turned[:3, :3] = np.column_stack([footer[f"{axis}ras"] for axis in "xyz"]) @ TKR_AXES.T
    return {"FreeSurfer's coordinates": turned, "coordinates about its c_ras": shifted}


def _gifti_values(image: Any, name: str) -> VertexValues:
    values = np.column_stack([array.data for array in image.darrays])
    values = values[:, 0] if values.shape[1] == 1 else values
    if not image.get_arrays_from_intent("label"):
        return VertexValues(values, name)
    table = label_table(values)
    for label in image.labeltable.labels:
        colour = (0.5, 0.5, 0.5, 1.0) if None in label.rgba else tuple(label.rgba)
        table[int(label.key)] = (getattr(label, "label", None) or str(label.key), colour)
    return VertexValues(values.astype(np.int32), name, table)


def _values_as_gifti(gifti: Any, columns: Array, table: Mapping[int, Any] | None) -> Any:
    whole = table is not None or columns.dtype.kind in "biu"
    intent, dtype = "shape" if table is None else "label", np.int32 if whole else np.float32
    image = gifti.GiftiImage(
        darrays=[gifti.GiftiDataArray(c.astype(dtype), intent) for c in columns]
    )
    for key, (name, colour) in (table or {}).items():
        label = gifti.GiftiLabel(key, *colour)
        label.label = name
        image.labeltable.labels.append(label)
    return image


def _write_gifti(path: Path, image: Any) -> None:
    text = image.to_bytes()
    with atomic_write(path) as temporary:
        temporary.write_bytes(gzip.compress(text, mtime=0) if path.suffix == ".gz" else text)


def _distinct(colours: list[tuple[float, ...]]) -> Array:
    """(k, 4) for an annotation, which tells its labels apart by colour, with black for none."""
    taken, rows = {0}, []
    for red, green, blue, opacity in np.rint(np.clip(colours, 0, 1) * 255).astype(int).tolist():
        code = red + (green << 8) + (blue << 16)
        while code in taken:
            code = (code + 1) % 2**24
        taken.add(code)
        rows.append([*code.to_bytes(3, "little"), 255 - opacity])
    return np.array(rows, np.int32)


def _refuse_foreign(path: Path, how: str) -> None:
    if path.suffix.lower() in _FOREIGN:
        raise InputError(f"Cannot write {path}: {how}.")
