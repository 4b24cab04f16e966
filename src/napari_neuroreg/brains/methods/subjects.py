"""A brain as tensors on a working grid, and on the sphere's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...geometry.transforms import Affine
from ...methods.deform.flow import as_tensor, read
from ...model import Array, Grid, InputError, Progress
from ..brain import Brain, Cortex, VertexValues
from ..meshes import Places, folding
from ..tissue import Tissue, indices_on
from . import sphere

#: Rows of the sphere's grid, which on a human cortex are about 2 mm apart. Meshes with fewer
#: vertices than this have no detail for more than half as many.
_ROWS, _FINE_MESH = 128, 4000
#: Positions are held this many times as finely, or blending them would cut through the folds.
_FINER = 2
#: At most so many vertices tie the two fields together.
_MAX_VERTICES = 2**15
#: Labels take turns among so many maps, which bounds the cost of a large atlas. Only the border
#: between two that share a map is lost.
_LABEL_MAPS = 16
#: What the labels of no structure are called in common atlases.
_UNLABELLED = ("unknown", "???", "0")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A cortex. Positions are in voxels of the working grid."""

    vertices: Tensor  #: (3, n)
    directions: Tensor  #: (3, n): where those vertices lie on the sphere
    features: Tensor  #: (2, rows, 2 rows): curvature and depth, of unit spread
    positions: Tensor  #: (3, more rows, 2 more rows): the surface in each direction
    labels: Tensor | None = None  #: (maps, rows, 2 rows): each map's share of a node


@dataclass(frozen=True, eq=False)
class Subject:
    image: Tensor  #: of about unit spread
    known: Tensor  #: 1 where the volume has voxels
    labels: Tensor | None = None  #: (maps, ...): each map's share of a voxel
    sheet: Sheet | None = None

    @property
    def cortex(self) -> Sheet:
        """`sheet`, where there must be one."""
        assert self.sheet is not None
        return self.sheet


@dataclass(frozen=True)
class Shared:
    """What all the brains of a run have, and so can be compared by."""

    #: The values in the label volumes, and the names of the labels on the surfaces.
    volume_labels: tuple[int, ...] = ()
    surface_labels: tuple[str, ...] = ()
    #: Whether files give the curvature and the depth.
    measured: tuple[bool, ...] = (False, False)
    #: Whether the meshes are fine enough for the sphere's full grid.
    fine: bool = True

    @classmethod
    def by(cls, brains: Sequence[Brain], progress: Progress) -> "Shared":
        cortices = [brain.cortex for brain in brains if brain.cortex is not None]
        measured = []
        for name in ("curvature", "depth"):
            given = [getattr(cortex, name) is not None for cortex in cortices]
            measured.append(any(given) and all(given))
            if any(given) and not all(given):
                progress.warn(f"Not every surface has a {name} file, so it is computed for all.")
        values = [
            set(np.unique(b.labels.data).tolist()) - {0} if b.labels else None for b in brains
        ]
        names = [set(_names(c.labels).values()) if c.labels else None for c in cortices]
        fine = all(len(cortex.sphere) >= _FINE_MESH for cortex in cortices)
        return cls(_common(values, "volume"), _common(names, "surface"), tuple(measured), fine)


def subject_on(
    grid: Grid, brain: Brain, tissue: Tissue, to_world: Affine, shared: Shared, device: torch.device
) -> Subject:
    """The brain's volume on `grid`, from where `to_world` leads to its own mm."""
    seen = tissue.on(grid, to_world)
    subject = Subject(as_tensor(seen.scaled, device), as_tensor(seen.known, device))
    if brain.labels is None or not shared.volume_labels:
        return subject
    at = as_tensor(indices_on(brain.labels.space, grid, to_world), device)
    masks = (np.isin(brain.labels.data, values) for values in _by_map(shared.volume_labels))
    shares = [read(as_tensor(mask, device)[None], at, "zeros") for mask in masks]
    return replace(subject, labels=torch.cat(shares))


def sheet_on(
    grid: Grid, cortex: Cortex, to_world: Affine, shared: Shared, device: torch.device
) -> Sheet:
    """Likewise its cortex."""
    mesh, cpu = cortex.mesh, torch.device("cpu")
    usual = _ROWS if shared.fine else _ROWS // 2
    coarse, fine = (
        Places(cortex.sphere, mesh.faces, sphere.nodes(rows, cpu).permute(1, 2, 0).numpy())
        for rows in (usual, _FINER * usual)
    )
    given = zip((cortex.curvature, cortex.depth), shared.measured, folding(mesh), strict=True)
    maps = np.column_stack([np.asarray(file if use else own) for file, use, own in given])
    maps = ((maps - maps.mean(axis=0)) / (maps.std(axis=0) + 1e-9)).clip(-3, 3)
    vertices = grid.to_pixels(to_world.inverse(mesh.vertices))
    rows = sampled(cortex)
    parts = vertices[rows], cortex.sphere[rows], coarse.blend(maps), fine.blend(vertices)
    own, directions, features, positions = (as_tensor(np.moveaxis(p, -1, 0), device) for p in parts)
    sheet = Sheet(own, directions, features, positions)
    if cortex.labels is None or not shared.surface_labels:
        return sheet
    named = _names(cortex.labels).items()
    keys = [[key for key, name in named if name in one] for one in _by_map(shared.surface_labels)]
    masks = np.column_stack([np.isin(cortex.labels.values, one) for one in keys])
    return replace(sheet, labels=as_tensor(np.moveaxis(coarse.blend(masks), -1, 0), device))


def sampled(cortex: Cortex, count: int = _MAX_VERTICES) -> Array:
    """The rows of at most about `count` vertices, spread evenly and whatever their order."""
    if len(cortex.sphere) <= count:
        return np.arange(len(cortex.sphere))
    # A sphere passes through about 18 cubes for each square of their side.
    cubes = np.floor(cortex.sphere * np.sqrt(count / 18)).astype(int)
    order = np.lexsort(cortex.sphere.T)
    return np.asarray(order[np.unique(cubes[order], axis=0, return_index=True)[1]])


def _by_map(labels: tuple) -> list[tuple]:
    return [labels[first::_LABEL_MAPS] for first in range(min(len(labels), _LABEL_MAPS))]


def _names(labels: VertexValues) -> dict[int, str]:
    present = set(np.unique(labels.values).tolist())
    named = {key: name for key, (name, _) in (labels.table or {}).items() if key in present}
    return {key: name for key, name in named.items() if name.lower() not in _UNLABELLED}


def _common(sets: Sequence[set | None], where: str) -> tuple:
    given = [one for one in sets if one is not None]
    if not given:
        return ()
    if len(given) < len(sets):
        raise InputError(
            f"Not every brain has labels for its {where}. Give labels of one kind for all, or none."
        )
    if not (common := set.intersection(*given)):
        raise InputError(f"The {where} labels have none in common. Give those of one atlas.")
    return tuple(sorted(common))
