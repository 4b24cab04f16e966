"""One tissue recorded on several days, in a z-stack, and in several rounds of staining."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..model import Array, Cells, Grid, Recording
from .deformation import Deformation, placement
from .microscopes import Microscope, ex_vivo, sectioning, two_photon
from .rendering import Camera
from .scenes import scatter_in
from .tissue import Tissue, grow_tissue

#: Each round stains two of these, and the share of the neurons that express each.
GENES = {"Slc17a7": 0.7, "Gad1": 0.2, "Pvalb": 0.1, "Sst": 0.08, "Vip": 0.05, "Calb1": 0.3}
_INDICATOR = "GCaMP"
_DEPTH_UM = 72.0
#: How far a segmentation misplaces a centre, in (z, y, x).
_JITTER_UM = np.array([1.2, 0.7, 0.7])
#: A plane shows the somata whose centres are within this many radii of it.
_IN_PLANE_RADII = 0.9
#: A stained soma is this many times as bright as the tissue around it.
_STAIN = 6.0


@dataclass(frozen=True, eq=False)
class SimulatedDataset:
    """A day's plane, the stack or a round's volume, with the cells that were outlined in it."""

    name: str
    kind: Literal["day", "stack", "round"]
    grid: Grid
    #: In µm and in random order, numbered from 0.
    cells: Cells
    #: (n,) the soma of the tissue that each cell is.
    neurons: Array
    #: Its `carry` takes (z, y, x) of the living tissue here. A day's plane is at z = 0.
    truth: Deformation
    #: How each channel is imaged, by its name.
    channels: dict[str, Microscope]


@dataclass(frozen=True, eq=False)
class SimulatedStudy:
    tissue: Tissue
    datasets: list[SimulatedDataset]
    #: For each gene, which somata of the tissue express it.
    expresses: dict[str, Array]
    seed: int

    def render(self, dataset: SimulatedDataset) -> Recording:
        """The dataset's image, as uint16."""
        rng = np.random.default_rng([self.seed, self.datasets.index(dataset)])
        tissue, grid = self.tissue.deformed(dataset.truth.carry, dataset.truth.linear), dataset.grid
        plane = Grid(grid.shape[-2:], grid.spacing[-2:], grid.origin[-2:])
        depths = grid.spacing[0] * np.arange(grid.shape[0] if grid.ndim == 3 else 1)
        cameras = (Camera(rng, tissue, scope, plane) for scope in dataset.channels.values())
        data = np.array([[camera.section(depth) for depth in depths] for camera in cameras])
        z, y, x = (None, *grid.spacing)[-3:]
        return Recording(data[None], (z, y, x), dataset.name, channel_names=(*dataset.channels,))


def simulate_study(
    seed: int, days: int = 4, rounds: int = 3, size_um: float = 300.0, missing: float = 1 / 3
) -> SimulatedStudy:
    """A square field on `days` days, a z-stack around it, and `rounds` volumes of the fixed tissue.

    The days differ a little in angle, tilt and depth. The fixed tissue is turned at random, shrunk
    and bent. Each dataset lacks a share `missing` of the cells, drawn anew for each.
    """
    rng = np.random.default_rng(seed)
    half = np.array([0.75 * _DEPTH_UM, 0.85 * size_um, 0.85 * size_um])
    tissue = grow_tissue(rng, "dense", scatter_in(rng, np.array([-half, half])))
    count = len(tissue.expression)
    expresses = {gene: rng.random(count) < share for gene, share in GENES.items()}
    living, mirror = two_photon(rng, tissue, "typical"), bool(rng.random() < 0.5)
    turn_deg, shrink = rng.uniform(0, 360), rng.uniform(0.82, 0.9)
    datasets = []

    def add(
        name: str,
        kind: Literal["day", "stack", "round"],
        grid: Grid,
        linear: Array,
        bend_um: float,
        channels: dict[str, Microscope],
    ) -> None:
        middle = np.r_[0.0, grid.bounds.mean(axis=0)][-3:] + rng.normal(0, (1.0, 5.0, 5.0))
        truth = Deformation.random(rng, linear, np.zeros(3), middle, bend_um, bend_um / 2, 3)
        centres = truth.carry(tissue.somata.centres)
        radii = tissue.somata.radii * np.cbrt(abs(np.linalg.det(linear)))
        shown = rng.random(count) >= missing
        first, scope = next(iter(channels.items()))
        channels[first] = _showing(scope, shown)
        if grid.ndim == 2:
            shown &= np.abs(centres[:, 0]) < _IN_PLANE_RADII * radii
        centres = rng.normal(centres, _JITTER_UM)[:, -grid.ndim :]
        rows = rng.permutation(np.flatnonzero(shown & grid.contains(centres)))
        cells = Cells.at(centres[rows], radii[rows] * np.exp(rng.normal(0, 0.05, len(rows))))
        datasets.append(SimulatedDataset(name, kind, grid, cells, rows, truth, channels))

    for day in range(1, days + 1):
        linear = placement(rng, rng.uniform(-12, 12), False, 1.0, rng.uniform(0, 0.5))
        add(
            f"day{day}", "day", _grid((size_um,) * 2, (1.2, 1.2)), linear, 1.5, {_INDICATOR: living}
        )
    grid = _grid((_DEPTH_UM, 1.15 * size_um, 1.15 * size_um), (3.0, 1.5, 1.5))
    linear = placement(rng, rng.uniform(-12, 12), False, 1.0, rng.uniform(0, 3))
    add("stack", "stack", grid, linear, 1.5, {_INDICATOR: living})
    grid = _grid((_DEPTH_UM, 1.2 * size_um, 1.2 * size_um), (3.0, 1.3, 1.3))
    for number in range(rounds):
        scope = sectioning(ex_vivo(rng, tissue, "typical", 0.0), grid.spacing[0])
        genes = [list(GENES)[index % len(GENES)] for index in (2 * number, 2 * number + 1)]
        channels = {_INDICATOR: scope} | {gene: _stained(scope, expresses[gene]) for gene in genes}
        size = shrink * rng.uniform(0.97, 1.03)
        linear = placement(rng, turn_deg + rng.uniform(-20, 20), mirror, size, rng.uniform(0, 4))
        add(f"round{number + 1}", "round", grid, linear, 3.0, channels)
    return SimulatedStudy(tissue, datasets, expresses, seed)


def _grid(size_um: tuple[float, ...], spacing: tuple[float, ...]) -> Grid:
    shape = np.rint(np.divide(size_um, spacing)).astype(int)
    return Grid(tuple(shape.tolist()), spacing, (0.0,) * len(spacing))


def _showing(scope: Microscope, shown: Array) -> Microscope:
    """With only these somata brighter than the neuropil."""
    level = np.where(scope.labelled, scope.cytoplasm, np.median(scope.cytoplasm[scope.labelled]))
    cytoplasm = np.where(shown, level, scope.neuropil)
    nucleus = np.where(shown, 0.7 * level, scope.neuropil)
    return replace(scope, cytoplasm=cytoplasm, nucleus=nucleus, labelled=shown.copy())


def _stained(scope: Microscope, expresses: Array) -> Microscope:
    level = np.where(expresses, _STAIN, 1.0) * scope.neuropil
    return replace(scope, cytoplasm=level, nucleus=level, neurite=0 * scope.neurite)
