"""Opening a brain's files, and checking that they belong together.

- The volume is NIfTI-1 or 2, MGZ or MGH, with any voxel size and orientation.
- The surface is one closed hemisphere, as GIFTI (also `.gii.gz`) or from FreeSurfer. The two
  brains' meshes may have different vertices.
- The sphere is that surface inflated, with its vertices in the same order. It may be turned,
  mirrored or of any size.
- Curvature and depth, such as `lh.curv`, `lh.sulc` or `.shape.gii`, may have either sign. If they
  are left out, they are computed for both brains.
- Labels are `.annot` or `.label.gii`, matched by name, or a label volume, matched by value.

A mesh is read in the coordinates that its file states, including FreeSurfer's `c_ras`. Files often
state them wrongly. If the mesh fits the volume's edges twice as well in FreeSurfer's or the
scanner's coordinates, those are used, with a warning.
"""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..model import Array, InputError, Progress
from .brain import Brain, Cortex, Mesh, Space, VertexValues, Volume
from .formats.surfaces import (
    TKR_AXES,
    checked_mesh,
    is_surface_file,
    label_table,
    read_placements,
    read_values,
)
from .formats.volumes import is_brain_volume, read_volume, volume_from_image
from .meshes import folding, normals, solid_angles, unit
from .tissue import Tissue, nearest_values

#: A sphere's radius varies by less than this share, and its triangles cover it this often.
_ROUNDNESS, _COVER = 0.03, (0.9, 1.25)
_MIN_VERTICES = 100
#: A mesh is outside its volume with this share of it beyond the voxels, or in the background.
_MAX_BEYOND, _MAX_IN_BACKGROUND = 0.1, 0.15
#: Coordinates other than the stated ones are used if they follow an edge this many times as well.
_CLEARLY_BETTER = 2.0
#: Below this, a mesh follows no edge: 1 is a surface that is darker outside everywhere.
_MIN_EDGE = 0.2
#: A file of curvature or depth that correlates less with the mesh's own is for another mesh.
_MIN_LIKENESS = 0.2


def is_brain(given: Any) -> bool:
    """Whether an input is a volume with world coordinates: NIfTI or MGZ, opened or not."""
    if isinstance(given, str | PathLike):
        return is_brain_volume(given)
    return isinstance(given, Volume) or (hasattr(given, "dataobj") and hasattr(given, "affine"))


def are_brains(moving: Any, fixed: Any, anatomy: Mapping[str, Any]) -> bool:
    """Whether anything that `register` was given is meant for whole brains."""
    return is_brain(moving) or is_brain(fixed) or any(v is not None for v in anatomy.values())


def as_volume(given: Any, name: str, progress: Progress, frames: bool = False) -> Volume:
    """From a path, a nibabel image or a `Volume`. `name` is for one that has none."""
    if isinstance(given, str | PathLike):
        return read_volume(given, progress, frames)
    if isinstance(given, Volume):
        return given
    if not is_brain(given):
        raise InputError(
            f"{name} does not say where its voxels lie in a brain's coordinates. Give a NIfTI or "
            "MGZ file, or a nibabel image."
        )
    return volume_from_image(given, name, progress, frames)


def open_brain(
    given: Any, parts: Mapping[str, Any], role: str, progress: Progress
) -> tuple[Brain, Tissue]:
    """A volume and its `parts`, which are named as in `PARTS`. Raises `InputError`."""
    volume = as_volume(given, f"the {role} volume", progress)
    tissue, labels = Tissue.of(volume), parts.get("labels")
    in_volume = _label_volume(labels, tissue, role, progress) if is_brain(labels) else None
    on_mesh = {name: parts.get(name) for name in ("curvature", "depth", "labels")}
    if in_volume is not None:
        on_mesh["labels"] = None
    if parts.get("surface") is None:
        for name, part in on_mesh.items():
            if part is not None:
                raise InputError(
                    f"The {role} {name} must go with a surface and its sphere; give those too"
                    f"{', or give a NIfTI or MGZ label volume' * (name == 'labels')}."
                )
        return Brain(volume, None, in_volume), tissue
    ways = placements(parts["surface"], f"the {role} surface", volume.space)
    ball = next(iter(placements(parts["sphere"], f"the {role} sphere", volume.space).values()))
    sphere = _directions(ball, next(iter(ways.values())))
    ways = {way: _wound_alike(mesh, sphere) for way, mesh in ways.items()}
    mesh = placed(ways, tissue, progress)
    _require_inside(mesh, tissue, progress)
    cortex = _with_values(Cortex(mesh, sphere), on_mesh, role)
    return Brain(volume, cortex, in_volume), tissue


def placements(given: Any, name: str, space: Space) -> dict[str, Mesh]:
    """From a path, a `Mesh` or (vertices, faces): each way it may lie, the stated one first."""
    if isinstance(given, Mesh):
        ways = {"scanner coordinates": checked_mesh(given.vertices, given.faces, given.name)}
    elif isinstance(given, str | PathLike):
        ways = read_placements(Path(given))
    elif isinstance(given, tuple | list) and len(given) in (2, 3):
        ways = {"scanner coordinates": checked_mesh(given[0], given[1], name)}
    else:
        raise InputError(f"Give {name} as a file, or as a pair of vertices and faces.")
    stored = ways["scanner coordinates"]
    centre = space.to_world(np.divide(space.shape, 2))
    turn = space.affine[:3, :3] / space.voxel_mm @ TKR_AXES.T
    guesses = {
        "FreeSurfer's coordinates of the volume": stored.vertices @ turn.T + centre,
        "coordinates about the volume's centre": stored.vertices + centre,
        "the unit of the volume's header": stored.vertices * space.unit_mm,
    }
    return ways | {way: replace(stored, vertices=points) for way, points in guesses.items()}


def placed(ways: Mapping[str, Mesh], tissue: Tissue, progress: Progress) -> Mesh:
    """The mesh as its file states, unless it clearly fits the volume in other coordinates.

    Files seldom say whether they hold the scanner's coordinates or FreeSurfer's, and some say so
    wrongly. The two differ by up to a few centimetres.
    """
    fits = {way: _edge_fit(mesh, tissue) for way, mesh in ways.items()}
    stated, best = next(iter(ways)), max(fits, key=fits.__getitem__)
    if fits[best] < max(_MIN_EDGE, _CLEARLY_BETTER * fits[stated]):
        return ways[stated]
    progress.warn(f"{ways[best].name} fits {tissue.name} only in {best}, so it was read so.")
    return ways[best]


def as_values(given: Any, name: str) -> VertexValues:
    """From a path, `VertexValues`, or an array."""
    if isinstance(given, str | PathLike):
        return read_values(given)
    return given if isinstance(given, VertexValues) else VertexValues(np.asarray(given), name)


def is_on_mesh(given: Any) -> bool:
    """Whether this is a mesh or values for its vertices, rather than a volume."""
    if isinstance(given, str | PathLike):
        return is_surface_file(given)
    return isinstance(given, Mesh | VertexValues | tuple) or getattr(given, "ndim", 0) == 1


def require_one_each(held: VertexValues, mesh: Mesh, hint: str) -> None:
    if len(held.values) != len(mesh.vertices):
        raise InputError(
            f"{held.name} has values for {len(held.values):,} vertices, but {mesh.name} has "
            f"{len(mesh.vertices):,}. {hint}"
        )


def _directions(ball: Mesh, mesh: Mesh) -> Array:
    """The sphere's vertices as unit vectors, once it is known to be the mesh's own."""
    hint = "Give the sphere that was inflated from that surface, with its vertices in that order."
    apart = f"{mesh.name} and {ball.name} do not belong together"
    if len(ball.vertices) != len(mesh.vertices):
        counts = f"{len(mesh.vertices):,} and {len(ball.vertices):,}"
        raise InputError(f"{apart}: they have {counts} vertices. {hint}")
    if len(mesh.vertices) < _MIN_VERTICES:
        raise InputError(f"{mesh.name} has too few vertices to show folds. Give a finer mesh.")
    points = ball.vertices - ball.vertices.mean(axis=0)
    design = np.column_stack([2 * points, np.ones(len(points))])
    points = points - np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    radii = np.linalg.norm(points, axis=1)
    if radii.std() >= _ROUNDNESS * radii.mean():
        raise InputError(
            f"{ball.name} is no sphere: its vertices lie {radii.min():.3g} to {radii.max():.3g} "
            f"from its centre. Were the surface and the sphere swapped? {hint}"
        )
    sphere = unit(points)
    cover = np.abs(solid_angles(sphere, mesh.faces)).sum() / (4 * np.pi)
    edges = mesh.vertices[mesh.faces[:, 0]] - mesh.vertices[mesh.faces[:, 1]]
    # With its vertices shuffled and its faces not, a mesh's edges are as long as it is wide.
    tangled = (edges**2).sum(axis=1).mean() > 0.5 * mesh.vertices.var(axis=0).sum()
    if cover > _COVER[1] or tangled:
        raise InputError(f"{apart}: neighbours on one are not neighbours on the other. {hint}")
    if cover < _COVER[0]:
        raise InputError(
            f"The triangles of {mesh.name} cover only {cover:.0%} of the sphere {ball.name}. Give "
            "a closed surface of one hemisphere."
        )
    return sphere


def _wound_alike(mesh: Mesh, sphere: Array) -> Mesh:
    turned = solid_angles(sphere, mesh.faces) < 0
    odd = turned != (turned.mean() > 0.5)
    # A few are the sphere's own folds, and must stay.
    if odd.mean() < 0.05:
        return mesh
    return replace(mesh, faces=np.where(odd[:, None], mesh.faces[:, ::-1], mesh.faces))


def _edge_fit(mesh: Mesh, tissue: Tissue) -> float:
    """From 0 to 1: how evenly the brightness changes one way across the mesh."""
    reach = unit(normals(mesh)) * max(0.02 * tissue.radius_mm, tissue.space.voxel_mm.min() / 2)
    inner, outer = (
        scipy.ndimage.map_coordinates(tissue.data, tissue.space.to_indices(points).T, order=1)
        for points in (mesh.vertices - reach, mesh.vertices + reach)
    )
    return float(abs(np.sign(inner - outer).mean()))


def _require_inside(mesh: Mesh, tissue: Tissue, progress: Progress) -> None:
    beyond = 1 - tissue.space.contains(mesh.vertices).mean()
    near = scipy.ndimage.maximum_filter(tissue.mask, 3)
    dark = 1 - nearest_values(near, tissue.space.to_indices(mesh.vertices).T).mean()
    hint = "Give the volume that the surface was made from, with its header unchanged."
    if beyond > _MAX_BEYOND or dark > _MAX_IN_BACKGROUND:
        where = "beyond its voxels" if beyond > _MAX_BEYOND else "in its background"
        raise InputError(
            f"{mesh.name} lies outside the brain in {tissue.name}: "
            f"{beyond if beyond > _MAX_BEYOND else dark:.0%} of its vertices are {where}. {hint}"
        )
    if np.ptp(mesh.vertices, axis=0).max() < 0.1 * tissue.radius_mm:
        raise InputError(f"{mesh.name} is tiny beside {tissue.name}. Give its vertices in mm.")
    if _edge_fit(mesh, tissue) < _MIN_EDGE:
        progress.warn(
            f"{mesh.name} follows no edge in {tissue.name}, so it may be misplaced and mislead "
            f"the warp. {hint}"
        )


def _with_values(cortex: Cortex, given: Mapping[str, Any], role: str) -> Cortex:
    mesh, hint = cortex.mesh, "Give the file that goes with that surface."
    found: dict[str, Any] = {}
    for name, part in given.items():
        if part is None:
            continue
        held = as_values(part, f"the {role} {name}")
        require_one_each(held, mesh, hint)
        if held.values.ndim > 1 or not np.isfinite(held.values).all():
            raise InputError(f"{held.name} must hold one finite number for each vertex. {hint}")
        if name == "labels":
            labels = _whole(held.values, held.name)
            found[name] = VertexValues(labels, held.name, held.table or label_table(labels))
            continue
        own = folding(mesh)[name == "depth"]
        likeness = np.corrcoef(own, held.values)[0, 1] if np.ptp(held.values) else 0.0
        if abs(likeness) < _MIN_LIKENESS:
            raise InputError(
                f"{held.name} does not follow the folds of {mesh.name}, so it is not its {name}, "
                f"or not in its order of vertices. {hint} Or leave it out."
            )
        # Programs differ in the sign that they give a sulcus.
        found[name] = held.values * np.sign(likeness)
    return replace(cortex, **found)


def _label_volume(given: Any, tissue: Tissue, role: str, progress: Progress) -> Volume:
    labels = as_volume(given, f"the {role} labels", progress)
    data = _whole(labels.data, labels.name)
    if not nearest_values(data, labels.space.to_indices(tissue.points).T).any():
        raise InputError(
            f"{labels.name} labels nothing of the brain in {tissue.name}. Give the labels that "
            "were made from that volume."
        )
    return replace(labels, data=data)


def _whole(values: Array, name: str) -> Array:
    if values.dtype.kind == "f" and not np.array_equal(values, np.rint(values)):
        raise InputError(f"{name} holds fractions, so it is no set of labels. Give whole numbers.")
    return values.astype(np.int64) if values.dtype.kind in "fb" else values
