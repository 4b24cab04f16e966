"""Carrying whatever a user has, volumes, meshes and values on vertices, to the other brain."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.transforms import Affine, Chain
from ...io.exchange.itk_field import write_field
from ...io.images.ome_tiff import write_image
from ...io.images.recordings import read_recording
from ...io.protection.named import named_output
from ...model import Array, Grid, Image, InputError, Progress
from ...model.settings import roles
from ...result.core.provenance import allow_writing, require_unchanged_if_input
from ...result.files.exports import FORMATS, export
from ..brain import UM_PER_MM, Mesh, VertexValues, Volume
from ..formats.surfaces import is_mesh, label_table, write_mesh, write_values
from ..formats.volumes import is_brain_volume, write_volume
from ..inputs import as_values, as_volume, is_brain, is_on_mesh, placed, placements
from ..tissue import Tissue
from .result import BrainResult

#: Voxels that lie within this share of their size of each other are the same.
_SAME_VOXELS = 0.01
#: ITK's axes run to the left, the back and the top, and `write_field` takes them last to first.
_FROM_ITK = Affine(np.diag([-1.0, -1.0, 1.0])[:, ::-1], np.zeros(3))


def carry(
    registration: BrainResult,
    given: Any,
    inverse: bool,
    labels: bool,
    reach_um: float | None,
    progress: Progress,
) -> Volume | Mesh | VertexValues:
    """See `BrainRegistration.warp`."""
    if reach_um is not None:
        raise InputError("--reach-um is for a plane in a volume; a brain is warped whole.")
    if isinstance(given, str | PathLike):
        require_unchanged_if_input(registration, Path(given))
    if given is None or not is_on_mesh(given):
        volume = None if given is None else _volume(registration, given, inverse, progress)
        return registration.warped_volume(inverse, progress, volume, labels)
    if isinstance(given, Mesh | tuple) or (isinstance(given, str | PathLike) and is_mesh(given)):
        return registration.carry_mesh(_mesh(registration, given, inverse, progress), inverse)
    held = registration.carry_values(as_values(given, "The array"), inverse, labels)
    if labels and held.table is None and np.array_equal(held.values, np.rint(held.values)):
        return replace(held, table=label_table(held.values))
    return held


def warp_brain_file(
    registration: BrainResult,
    given: Path,
    out: Path,
    inverse: bool,
    labels: bool,
    reach_um: float | None,
    progress: Progress,
    overwrite: bool,
) -> None:
    """Warp a file with a volume, a mesh or values on vertices, and write it as `out`."""
    allow_writing(registration, out, reads=given)
    with progress.step("warp"):
        moved = carry(registration, given, inverse, labels, reach_um, progress)
        with named_output(out, overwrite) as staged:
            _write_carried(staged, moved, progress)


def export_brains(
    registration: BrainResult,
    kind: str,
    out: Path,
    progress: Progress,
    inverse: bool = False,
    **options: Any,
) -> None:
    """Like `export`, for the formats that need neither cells nor landmarks."""
    writers = {
        "itk-field": lambda path: _write_itk_field(registration, path, inverse, progress),
        "matches": None,
        "warped": lambda path: _write_carried(
            path, registration.warped_volume(inverse, progress), progress
        ),
    }
    if kind in FORMATS and kind not in writers:
        raise InputError(
            f"--format {kind} needs landmarks or cells, and the warp between two brains has "
            f"neither. Use one of {', '.join(writers)}; report.json holds the figures."
        )
    export(registration, kind, out, progress, inverse, write=writers.get(kind), **options)


def _write_carried(out: Path, moved: Volume | Mesh | VertexValues, progress: Progress) -> None:
    """In the format that `out` ends in."""
    if isinstance(moved, Mesh):
        write_mesh(out, moved)
    elif isinstance(moved, VertexValues):
        write_values(out, moved)
    elif is_brain_volume(out):
        write_volume(out, moved)
    elif moved.data.ndim == 3 and out.suffix.lower() in (".tif", ".tiff"):
        write_image(out, moved.image, progress)
    else:
        raise InputError(f"Cannot write {out}: save this volume as .nii, .nii.gz or .mgz.")


def _write_itk_field(
    registration: BrainResult, out: Path, inverse: bool, progress: Progress
) -> None:
    """In ITK's own mm, so that it applies to the NIfTI files as ITK and ANTs read them."""
    space = registration.spaces[roles(inverse)[1]]
    back = registration.world if inverse else registration.world.inverse
    corners = _FROM_ITK.inverse(space.corners)
    # The field is smooth on the scale of the voxels that were compared.
    step_mm = registration.quality.voxel_um / UM_PER_MM
    grid = Grid.spanning(corners.min(axis=0), corners.max(axis=0), step_mm)
    write_field(out, Chain((_FROM_ITK, back, _FROM_ITK.inverse)), grid, progress)


def _volume(registration: BrainResult, given: Any, inverse: bool, progress: Progress) -> Volume:
    source, target = (registration.spaces[role] for role in roles(inverse))
    side, opposite = (getattr(registration, role).name for role in roles(inverse))
    flag = f"{'drop' if inverse else 'add'} --inverse"
    if not is_brain(given):
        name, data = _bare_voxels(given)
        if data.shape[:3] != source.shape:
            hint = "Give it as NIfTI, which may lie on any voxels."
            if data.shape[:3] == target.shape:
                hint = f"It has the shape of {opposite}; {flag}."
            raise InputError(
                f"{name} has the shape {data.shape}, but {side} {source.shape}. {hint}"
            )
        return Volume(data, source, name)
    volume = as_volume(given, "The image", progress, frames=True)
    on_source, on_target = (
        space.shape == volume.space.shape
        and np.abs(space.corners - volume.space.corners).max() < _SAME_VOXELS * space.voxel_mm.min()
        for space in (source, target)
    )
    if on_target and not on_source:
        progress.warn(f"{volume.name} lies on the voxels of {opposite}; if it is of that, {flag}.")
    inner = [0.25, 0.5, 0.75]
    shares = np.stack(np.meshgrid(inner, inner, inner), axis=-1)
    if not any(
        one.contains(two.to_world(shares * two.shape)).any()
        for one, two in ((source, volume.space), (volume.space, source))
    ):
        raise InputError(
            f"By its header, {volume.name} lies outside {side}. Give a volume in the same "
            f"coordinates, or {flag}."
        )
    return volume


def _bare_voxels(given: Any) -> tuple[str, Array]:
    if isinstance(given, str | PathLike):
        return Path(given).name, np.asarray(read_recording(Path(given)).data).squeeze()
    return "The array", np.asarray(given.data if isinstance(given, Image) else given)


def _mesh(registration: BrainResult, given: Any, inverse: bool, progress: Progress) -> Mesh:
    role = roles(inverse)[0]
    space, side = registration.spaces[role], getattr(registration, role)
    ways = placements(given, "The mesh", space)
    mesh = next(iter(ways.values()))
    if side.image is not None:
        mesh = placed(ways, Tissue.of(registration.volume(role)), progress)
    outside = 1 - space.contains(mesh.vertices).mean()
    if outside > 0.5:
        raise InputError(
            f"{mesh.name} lies outside {side.name}: {outside:.0%} of its vertices are beyond its "
            f"voxels. Give a mesh of that volume, or {'drop' if inverse else 'add'} --inverse."
        )
    if outside:
        progress.warn(
            f"{outside:.1%} of {mesh.name} lies outside {side.name}, where the warp is "
            "extrapolated."
        )
    return mesh
