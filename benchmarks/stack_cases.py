"""The pairs of volumes and of 3D cell lists that the stack benchmarks share."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_neuroreg.geometry.transforms import resample
from napari_neuroreg.methods.deform.patches import banded
from napari_neuroreg.methods.search.blobs import soma_blobs
from napari_neuroreg.model import Grid, Image
from tests.simulated.stacks import random_turn

from .common import DATA, Pair

CORTEX_UM = (5.0, 2.0, 2.0)
#: The part of `cortex-volume` that holds most of its labelled cells, in voxels.
LABELLED = np.s_[:, 190:400, 50:260]
#: A third of that, on which a peer takes seconds.
SMALL = np.s_[:, 210:330, 90:210]
_BEND_WAVELENGTH_UM = 450.0


@dataclass(frozen=True)
class Lists:
    """Two (n, 3) lists in µm, and the (n,) fixed row of each moving cell, or -1."""

    moving: np.ndarray
    fixed: np.ndarray
    partner: np.ndarray

    def scores(self, found: np.ndarray) -> tuple[float, float]:
        """The precision and the recall of (n,) fixed rows."""
        right = ((found == self.partner) & (found >= 0)).sum()
        return right / max((found >= 0).sum(), 1), right / (self.partner >= 0).sum()


def em_lists(seed: int, removed: float = 0.2) -> Lists:
    """`two-photon-em`: each side shuffled, thinned and turned; one mirrored for odd seeds."""
    rng = np.random.default_rng(seed)
    table = np.loadtxt(DATA / "two-photon-em" / "reference.csv", delimiter=",", skiprows=1)
    rows = [rng.permutation(len(table))[: round((1 - removed) * len(table))] for _ in range(2)]
    moving = table[rows[0], :3] @ random_turn(rng, False).T
    fixed = table[rows[1], 3:] @ random_turn(rng, bool(seed % 2)).T
    place = np.full(len(table), -1)
    place[rows[1]] = np.arange(len(fixed))
    return Lists(moving - moving.min(axis=0), fixed - fixed.min(axis=0), place[rows[0]])


@cache
def cortex() -> Image:
    data = tifffile.imread(DATA / "cortex-volume" / "volume.tif")
    return Image(data, CORTEX_UM, name="cortex-volume")


def cortex_block(
    seed: int,
    erased: float = 0.2,
    scale: float = 0.85,
    noise: float = 0.5,
    turn_deg: float | None = None,
    bend_um: float = 6.0,
    voxel_um: float = 2.5,
    part: tuple[slice, ...] = LABELLED,
) -> Pair:
    """A `part` of `cortex-volume` as the moving stack, and a fixed block made from it.

    The share `erased` of its cells is filled in with their surroundings. It is then turned (by
    `turn_deg`, or at random and mirrored for odd seeds), scaled by `scale` ±5% along each axis,
    bent by ±`bend_um`, blurred, given another gamma, and `noise` times its own spread is added.
    """
    rng = np.random.default_rng(seed)
    moving = replace(cortex(), data=cortex().data[part])
    cells = soma_blobs(banded(moving, 2.0))
    gone = rng.random(len(cells)) < erased
    source = replace(moving, data=np.sqrt(_without(moving, cells[gone])))

    turn = random_turn(rng, bool(seed % 2))
    if turn_deg is not None:
        turn = Rotation.from_rotvec(np.radians(turn_deg) * turn[0]).as_matrix()
    linear = turn * scale * rng.permutation([0.95, 1.0, 1.05])
    size = np.abs(linear) @ moving.grid.size_um
    grid = Grid.spanning(np.zeros(3), size, voxel_um)
    waves, phases = 2 * np.pi / _BEND_WAVELENGTH_UM * random_turn(rng), rng.uniform(0, 7, 3)
    middle = moving.grid.bounds.mean(axis=0)

    def bend(points: np.ndarray) -> np.ndarray:
        return bend_um * np.sin(points @ waves.T + phases)

    def back(points: np.ndarray) -> np.ndarray:
        return (points - size / 2 + bend(points)) @ np.linalg.inv(linear).T + middle

    data = resample(source, back, grid)
    inside = np.isfinite(data)
    data = ndimage.gaussian_filter(np.where(inside, data, np.nanmedian(data)), 1.5 / voxel_um)
    data += noise * data[inside].std() * rng.standard_normal(data.shape, np.float32)
    fixed = Image(np.where(inside, 100 * data.clip(1), 0).astype(np.uint16), grid.spacing)

    placed = straight = (cells[~gone] - middle) @ linear.T + size / 2
    for _ in range(40):
        placed = straight - bend(placed)
    return Pair(moving, replace(fixed, name="block"), cells[~gone], placed)


def _without(volume: Image, cells: np.ndarray) -> np.ndarray:
    """The volume with the local background in place of these cells, which are long along z."""
    marks = np.zeros(volume.grid.shape, bool)
    marks[tuple(np.rint(volume.grid.to_pixels(cells)).astype(int).T)] = True
    holes = ndimage.maximum_filter(marks, (7, 9, 9))
    data = volume.data.astype(np.float32)
    background = ndimage.uniform_filter(ndimage.grey_opening(data, (1, 11, 11)), (1, 5, 5))
    return np.where(holes, background + np.median(data - background), data)
