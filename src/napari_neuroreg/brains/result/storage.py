"""`registration.json` for two brains, and `surfaces.npz`, which holds their meshes and spheres.

It is a format of its own, with its own version. Reading it needs neither nibabel nor torch.

Their result folder has no cells, and these files of its own:

- `warped.nii.gz` and `warped.ome.tif` are the moving volume on the fixed voxels.
- `warped.surf.gii` is the moving surface in the fixed volume's world coordinates.
- `sphere.reg.surf.gii` is the moving sphere, registered to the fixed one.
- `overlay.png` shows three cuts.
- `matches.csv` has about 500 vertices, and where the sphere takes them. They do not shape the warp.

In `report.json`, `error_um` is how far the volume's warp and the sphere's disagree, on an eighth of
the cortex that was left out of one stage of the fit. `surface_distance_um` is the median distance
between the two surfaces after the warp, which cannot show a slip along the surface.
`folded_fraction` is measured on voxels of size `voxel_um`.
"""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.transforms import transform_from_dict
from ...io.failures import reading
from ...io.images.ome_tiff import write_image, write_png
from ...io.writing.atomic import atomic_write
from ...io.writing.folders import latest
from ...model import Progress
from ...model.markers import BRAIN_FILES, BRAIN_FORMAT
from ...model.options import saved_settings
from ...model.settings import roles
from ...result.files.registration_json import (
    PlaneReader,
    read_matches,
    read_numbers,
    read_pose,
    read_side,
    saved_side,
    write_saved,
)
from ...result.files.report_json import registration_report, rounded, write_report
from ...result.files.storage import OVERLAY_FILE, REPORT_FILE, WARPED_FILE, ResultFormat
from ..brain import Cortex, Space
from ..formats.surfaces import checked_mesh, write_mesh
from ..formats.volumes import write_volume
from .quality import BrainQuality, brain_picture
from .result import BrainResult

#: Version 2 added each side's `files`.
BRAIN_VERSION = 2
SURFACES_FILE, _VOLUME_FILE, _SURFACE_FILE, _SPHERE_FILE = BRAIN_FILES
#: The radius that FreeSurfer's spheres have.
_SPHERE_RADIUS = 100.0


def write_brains(path: Path, registration: BrainResult, folder: Path) -> None:
    """Write `path`, and the surfaces beside it. `folder` is where the two will lie."""
    cortices = registration.cortices
    saved = {
        "format": BRAIN_FORMAT,
        "version": BRAIN_VERSION,
        "method": registration.method,
        "settings": asdict(registration.settings),
        "moving": saved_side(registration.moving, folder),
        "fixed": saved_side(registration.fixed, folder),
        "spaces": {role: asdict(space) for role, space in registration.spaces.items()},
        "surfaces": {role: cortex.mesh.name for role, cortex in cortices.items()},
        "pose": registration.pose and asdict(registration.pose),
        "quality": asdict(registration.quality),
        "world": registration.world.to_dict(),
        "matches": asdict(registration.matches),
        "notes": registration.notes,
        "seconds": dict(registration.seconds),
    }
    write_saved(path, saved)
    arrays: dict[str, Any] = {}
    for role, cortex in cortices.items():
        arrays[f"{role}_vertices"] = cortex.mesh.vertices.astype(np.float32)
        arrays[f"{role}_faces"] = cortex.mesh.faces.astype(np.int32)
        arrays[f"{role}_sphere"] = cortex.sphere.astype(np.float32)
    if arrays:
        with atomic_write(path.with_name(SURFACES_FILE)) as temporary:
            np.savez_compressed(temporary, **arrays)


def read_brains(saved: dict[str, Any], path: Path, read_plane: PlaneReader) -> BrainResult:
    """Raises as `transform_from_dict` does for damaged data."""
    moving, fixed = (
        read_side(saved[role], role, path.parent, read_plane, None) for role in roles()
    )
    spaces = {role: _space(saved["spaces"][role]) for role in roles()}
    world = transform_from_dict(saved["world"])
    if world.dims != (3, 3) or [moving.grid, fixed.grid] != [s.grid for s in spaces.values()]:
        raise ValueError("its parts differ in their dimensions")
    figures: dict[str, Any] = {
        name: None if value is None and name.endswith(("error_um", "distance_um")) else float(value)
        for name, value in saved["quality"].items()
    }
    notes, file = tuple(map(str, saved["notes"])), latest(path.with_name(SURFACES_FILE))
    cortices = {}
    if saved["surfaces"] and file.exists():
        cortices = {role: _cortex(file, role, str(saved["surfaces"][role])) for role in roles()}
    elif saved["surfaces"]:
        notes += (f"{SURFACES_FILE} is gone, so values on vertices cannot be carried.",)
    return BrainResult(
        moving,
        fixed,
        read_matches(saved["matches"], (3, 3)),
        saved_settings(saved["settings"]),
        str(saved["method"]),
        read_pose(saved["pose"], (3, 3)),
        notes=notes,
        seconds={str(step): float(value) for step, value in saved["seconds"].items()},
        world=world,
        spaces=spaces,
        figures=BrainQuality(**figures),
        cortices=cortices,
    )


def _space(saved: dict[str, Any]) -> Space:
    affine, unit_mm = read_numbers(saved["affine"], 4, 4), float(read_numbers(saved["unit_mm"]))
    if np.linalg.matrix_rank(affine[:3, :3]) < 3 or unit_mm <= 0:
        raise ValueError("it holds an impossible affine")
    return Space(tuple(map(int, saved["shape"])), affine, unit_mm)


def _cortex(path: Path, role: str, name: str) -> Cortex:
    with reading(path), np.load(path, allow_pickle=False) as saved:
        mesh = checked_mesh(saved[f"{role}_vertices"], saved[f"{role}_faces"], name)
        return Cortex(mesh, read_numbers(saved[f"{role}_sphere"], len(mesh.vertices), 3))


def brain_report(registration: BrainResult) -> dict[str, Any]:
    """Return the content of `report.json`."""
    quality = registration.quality
    return registration_report(registration) | {
        "surface_distance_um": rounded(quality.surface_distance_um),
        "voxel_um": rounded(quality.voxel_um),
        # It is not rounded, since a fold in one voxel of a thousand matters here.
        "folded_fraction": quality.folded_fraction,
    }


def _write_outputs(registration: BrainResult, folder: Path, progress: Progress) -> None:
    write_report(folder / REPORT_FILE, brain_report(registration))
    if cortex := registration.cortices.get("moving"):
        write_mesh(folder / _SURFACE_FILE, registration.carry_mesh(cortex.mesh))
        ball = replace(cortex.mesh, vertices=_SPHERE_RADIUS * cortex.sphere)
        write_mesh(folder / _SPHERE_FILE, ball)
    if registration.moving.image is not None and registration.fixed.image is not None:
        volumes = registration.volume("moving"), registration.volume("fixed")
        write_png(folder / OVERLAY_FILE, brain_picture(*volumes, registration.world))
        warped = registration.warped_volume(progress=progress)
        write_volume(folder / _VOLUME_FILE, warped)
        write_image(folder / WARPED_FILE, warped.image, progress)


BRAINS = ResultFormat(
    BrainResult, BRAIN_FORMAT, BRAIN_VERSION, read_brains, write_brains, _write_outputs, BRAIN_FILES
)
