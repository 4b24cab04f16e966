"""An in-vivo stack and an ex-vivo block of one tissue, at any 3D orientation."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from napari_neuroreg.model import Array, Grid, Image
from napari_neuroreg.simulation.deformation import Deformation
from napari_neuroreg.simulation.microscopes import (
    Appearance,
    Microscope,
    ex_vivo,
    sectioning,
    two_photon,
)
from napari_neuroreg.simulation.rendering import Camera
from napari_neuroreg.simulation.scenes import scatter_in
from napari_neuroreg.simulation.tissue import Kind, Tissue, grow_tissue

#: Fixed size over living size along three directions at right angles, as measured in real cortex.
UNEVEN_SHRINKAGE = (1.04, 0.90, 0.84)


@dataclass(frozen=True, eq=False)
class SimulatedStacks:
    """All positions are (z, y, x) in µm."""

    moving: Image
    fixed: Image
    truth: Deformation  #: its `carry` takes moving points to fixed ones
    moving_cells: Array  #: (n, 3) centres of the somata that show in `moving`
    fixed_cells: Array  #: (m, 3)
    pairs: Array  #: (k, 2) rows of the two that are the same cell


def random_turn(rng: np.random.Generator, mirror: bool | None = None) -> Array:
    """(3, 3): any rotation, as likely as any other; mirrored half the time, or as asked."""
    mirror = bool(rng.random() < 0.5) if mirror is None else mirror
    return np.asarray(Rotation.random(None, rng).as_matrix() * (-1 if mirror else 1, 1, 1))


def simulate_stacks(
    seed: int,
    kind: Kind = "dense",
    *,
    moving: Grid,
    fixed: Grid,
    mirror: bool | None = None,
    bend_um: float = 4.0,
    missing: float = 0.2,
    appearance: Appearance = "typical",
) -> SimulatedStacks:
    """Two uint16 volumes on these grids, whose middles show the same place.

    The tissue has turned at random, shrunk unevenly and bent by about ±`bend_um`. `missing` is the
    share of cells without a label ex vivo.
    """
    rng = np.random.default_rng(seed)
    axes = random_turn(rng)
    linear = random_turn(rng, mirror) @ axes @ np.diag(UNEVEN_SHRINKAGE) @ axes.T
    middles = moving.bounds.mean(axis=0), fixed.bounds.mean(axis=0)
    truth = Deformation.random(rng, linear, *middles, bend_um, bend_um, ndim=3)
    reach = np.maximum(np.abs(np.linalg.inv(linear)) @ fixed.size_um, moving.size_um) / 2
    living = grow_tissue(rng, kind, scatter_in(rng, middles[0] + np.outer((-1, 1), reach)))
    dead = living.deformed(truth.carry, np.cbrt(np.prod(UNEVEN_SHRINKAGE)) * np.eye(3))
    scopes = (
        two_photon(rng, living, appearance),
        sectioning(ex_vivo(rng, living, appearance, missing), fixed.spacing[0]),
    )
    own, own_rows = _imaged(rng, living, scopes[0], moving, "two-photon")
    other, other_rows = _imaged(rng, dead, scopes[1], fixed, "ex-vivo")
    pairs = np.column_stack(np.intersect1d(own_rows, other_rows, return_indices=True)[1:])
    cells = living.somata.centres[own_rows], dead.somata.centres[other_rows]
    return SimulatedStacks(own, other, truth, *cells, pairs)


def _imaged(
    rng: np.random.Generator, tissue: Tissue, scope: Microscope, grid: Grid, name: str
) -> tuple[Image, Array]:
    """The volume, and the rows of the somata that show in it."""
    camera = Camera(rng, tissue, scope, Grid(grid.shape[1:], grid.spacing[1:], grid.origin[1:]))
    depths = grid.origin[0] + grid.spacing[0] * np.arange(grid.shape[0])
    data = np.stack([camera.section(depth) for depth in depths])
    shown = np.flatnonzero(scope.labelled & grid.contains(tissue.somata.centres))
    return Image(data, grid.spacing, grid.origin, name), shown
