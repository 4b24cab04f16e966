"""Lists of cells whose true pairs are known: scattered as in cortex, or packed like a honeycomb."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg.geometry.filters import blur
from napari_neuroreg.geometry.outlines import CIRCLE
from napari_neuroreg.model import Array, Cells, Grid, Image
from napari_neuroreg.simulation.deformation import Deformation, placement

#: How far from its plane the in-vivo side sees cells, and the ex-vivo side from its own.
_MOVING_DEPTH_UM, _FIXED_DEPTH_UM = 5.0, 7.0
_RADIUS_UM = 6.0


@dataclass(frozen=True, eq=False)
class SimulatedLists:
    """The cells of two sides in µm, each list in random order."""

    moving: Cells
    fixed: Cells
    #: (n,) the row in `fixed` of each moving cell; -1 where it is not there.
    partner: Array
    truth: Deformation


def simulate_cell_lists(
    seed: int,
    *,
    size_um: float = 450.0,
    per_mm3: float = 1.8e5,
    missing: float = 0.2,
    jitter_um: float = 0.8,
    bend_um: float = 4.0,
    stack_um: float = 0.0,
    outlined: bool = False,
) -> SimulatedLists:
    """One tissue segmented twice, at a random pose. Each side overlooks a share `missing`.

    With `stack_um`, the fixed side is a volume of that depth. Cells above and below one another
    are seen at nearly one place, as they are in real projections.
    """
    rng = np.random.default_rng(seed)
    half = np.array([max(stack_um / 2, 2 * _FIXED_DEPTH_UM), 0.55 * size_um, 0.55 * size_um])
    living = rng.uniform(-half, half, (round(per_mm3 * np.prod(2 * half) * 1e-9), 3))
    living = np.delete(living, KDTree(living).query_pairs(10, output_type="ndarray")[:, 1], axis=0)
    radii = _RADIUS_UM * np.exp(rng.normal(0, 0.12, len(living)))
    scale, tilt_deg = rng.uniform(0.8, 0.9), rng.uniform(0, 5) * bool(stack_um)
    linear = placement(rng, rng.uniform(0, 360), rng.random() < 0.5, scale, tilt_deg)
    middle = np.array([0, size_um, size_um]) / 2
    target = np.array([stack_um, 0.8 * size_um, 0.8 * size_um])
    truth = Deformation.random(rng, linear, middle, target, bend_um, 3.0, 3 if stack_um else 2)
    living += middle
    fixed = truth.carry(living)

    in_field = (np.abs(living - middle) < (_MOVING_DEPTH_UM, size_um / 2, size_um / 2)).all(axis=1)
    in_slab = np.abs(fixed[:, 0] - target[0]) < (half[0] if stack_um else _FIXED_DEPTH_UM)
    sides, rows = [], []
    for shown, centres, shrink in (
        (in_field, living[:, 1:], 1),
        (in_slab, fixed[:, -truth.ndim :], scale),
    ):
        seen = rng.permutation(np.flatnonzero(shown & (rng.random(len(living)) > missing)))
        cells = Cells.at(rng.normal(centres[seen], jitter_um))
        sizes = shrink * radii[seen] * np.exp(rng.normal(0, 0.1, len(seen)))
        sides.append(_outlined(cells, sizes) if outlined else cells)
        rows.append(seen)
    return SimulatedLists(sides[0], sides[1], _partners(rows, len(living)), truth)


def simulate_packing(
    seed: int, side: int = 14, apart_um: float = 11.0
) -> tuple[SimulatedLists, Image, Image]:
    """Touching cells on a jittered hexagonal lattice, and an image of each side.

    The sides are nearly at the same pose. A cell's brightness is only partly the same on both.
    """
    rng = np.random.default_rng(seed)
    row, column = np.indices((side + 4, side + 4)).reshape(2, -1) - 2
    lattice = apart_um * np.column_stack([row * np.sqrt(0.75), column + row % 2 / 2])
    living = rng.normal(lattice + 4 * apart_um, 0.07 * apart_um)
    middle = np.insert(living.mean(axis=0), 0, 0)
    linear = placement(rng, rng.uniform(-3, 3), False, 1.0, 0.0)
    truth = Deformation.random(rng, linear, middle, middle, 0.2 * apart_um, 0.0, 2)
    inner = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < side)
    grid = Grid.spanning((0, 0), living.max(axis=0) + 2 * apart_um, apart_um / 8)
    expression = rng.normal(size=len(living))
    sides, rows, images = [], [], []
    for centres, shown in ((living, inner), (truth(living), np.ones_like(inner))):
        distance, nearest = KDTree(centres).query(grid.points())
        level = np.exp(0.35 * (0.75 * expression + 0.66 * rng.normal(size=len(living))))
        data = blur(level[nearest] * (distance < 0.45 * apart_um), 1.0)
        images.append(Image(rng.normal(data, 0.1).astype(np.float32), grid.spacing))
        rows.append(rng.permutation(np.flatnonzero(shown & (rng.random(len(living)) > 0.1))))
        sides.append(Cells.at(rng.normal(centres[rows[-1]], 0.05 * apart_um)))
    lists = SimulatedLists(sides[0], sides[1], _partners(rows, len(living)), truth)
    return lists, images[0], images[1]


def _partners(rows: list[Array], count: int) -> Array:
    """The fixed row of each moving cell, from the `rows` of all `count` that each side lists."""
    place = np.full(count, -1)
    place[rows[1]] = np.arange(len(rows[1]))
    return np.asarray(place[rows[0]])


def _outlined(cells: Cells, radii: Array) -> Cells:
    outlines = cells.centres[:, None, -2:] + radii[:, None, None] * CIRCLE
    return replace(
        cells,
        radii=radii,
        outlines=outlines.astype(np.float32),
        owners=np.arange(len(cells)),
        depths=cells.centres[:, 0] * (cells.ndim == 3),
    )
