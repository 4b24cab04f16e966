"""Pairs of images, and planes in blocks, whose true correspondence is known."""

from dataclasses import dataclass, replace
from typing import TypeVar, get_args

import numpy as np
from scipy.spatial import KDTree

from ..model import Array, Grid, Image, InputError
from .deformation import Deformation, placement
from .microscopes import Appearance, Microscope, ex_vivo, sectioning, two_photon
from .rendering import SECTION_REACH, Camera
from .stains import EX_VIVO, IN_VIVO, restained
from .tissue import Kind, Scatter, Tissue, grow_tissue, irregular

T = TypeVar("T")

#: Half the depth of tissue that any slab of each kind can see.
HALF_DEPTH_UM = {"dense": 22.0, "sparse": 50.0}


@dataclass(frozen=True, eq=False)
class SimulatedPair:
    """A two-photon plane and an ex-vivo slab of the same tissue. All positions are in µm."""

    moving: Image
    fixed: Image
    truth: Deformation  #: takes moving (y, x) to fixed
    moving_cells: Array  #: (n, 2) centres of the somata that show in `moving`
    fixed_cells: Array  #: (m, 2), or (m, 3) in a block
    moving_radii: Array  #: (n,)
    fixed_radii: Array  #: (m,)
    pairs: Array  #: (k, 2) rows of `moving_cells` and `fixed_cells` that are the same cell
    forks: Array  #: (f, 2) branch points in `moving` that show on both sides


class SimulatedBlock(SimulatedPair):
    """As a pair, but `fixed` is a volume, and `truth` takes (y, x) to (z, y, x)."""


def simulate_pair(
    seed: int,
    kind: Kind = "dense",
    *,
    size_um: float = 400.0,
    fixed_size_um: float | None = None,
    rotation_deg: float | None = None,
    mirror: bool | None = None,
    scale: float | None = None,
    bend_um: float | None = None,
    overlap: float | None = None,
    missing: float | None = None,
    appearance: Appearance = "typical",
    moving_spacing: float | None = None,
    fixed_spacing: float | None = None,
    varied: bool = False,
) -> SimulatedPair:
    """Simulate a square two-photon field and a slab through the same place after fixation.

    An option left at None is drawn from `seed`; setting it changes no other draw. `scale` is
    the ex-vivo size over the living size, and `bend_um` the amplitude of the smooth bend.
    `overlap` is the share of the field's width that stays in view as the slab is moved aside.
    `missing` is the share of cells without a label ex vivo. `varied` gives each side a stain and
    optics of its own, drawn from much wider ranges.
    """
    _check(kind, appearance, size_um)
    rng = np.random.default_rng(seed)
    linear = _linear(rng, rotation_deg, mirror, scale, 0.0)
    shrink = abs(linear[0, 0])
    moving_grid = _square(size_um, _given(moving_spacing, rng.uniform(0.85, 1.3)))
    fixed_size_um = _given(fixed_size_um, size_um * shrink * rng.uniform(1.1, 1.3))
    fixed_grid = _square(fixed_size_um, _given(fixed_spacing, rng.uniform(0.6, 0.84)))
    overlap = _given(overlap, rng.uniform(0.9, 1.0))
    aside = (1 - overlap) * size_um * shrink
    if overlap < 0.9:
        aside += (fixed_size_um - size_um * shrink) / 2
    heading = rng.uniform(0, 2 * np.pi)
    target = fixed_grid.bounds.mean(0) + aside * np.array([np.sin(heading), np.cos(heading)])
    truth = Deformation.random(
        rng,
        linear,
        np.insert(moving_grid.bounds.mean(0), 0, 0),
        np.insert(target, 0, 0),
        _given(bend_um, rng.uniform(1.5, 5)),
        rng.uniform(1, 3) * (1 if kind == "dense" else 2) * (2 if appearance == "hard" else 1),
        ndim=2,
    )
    missing = _given(missing, rng.uniform(0.03, 0.3 if appearance == "hard" else 0.2))

    seen = np.vstack([moving_grid.bounds, truth.affine.inverse(_corners(fixed_grid.bounds))])
    reach = np.abs(truth.amplitudes).sum(0)[1:]
    box = np.column_stack(
        [np.array([-1, 1]) * HALF_DEPTH_UM[kind], [seen.min(0) - reach, seen.max(0) + reach]]
    )
    living = grow_tissue(rng, kind, scatter_in(rng, box))
    if varied:
        living = irregular(rng, living)
    fixed = living.deformed(truth.carry, linear)
    scopes = two_photon(rng, living, appearance), ex_vivo(rng, living, appearance, missing)
    if varied:
        scopes = (
            restained(rng, scopes[0], living, IN_VIVO),
            restained(rng, scopes[1], fixed, EX_VIVO),
        )
    slab = Camera(rng, fixed, scopes[1], fixed_grid).section(0.0)
    return SimulatedPair(
        _in_vivo(rng, living, scopes[0], moving_grid),
        Image(slab.astype(np.float32), fixed_grid.spacing, name="ex-vivo"),
        truth,
        *_cells(living, fixed, scopes, moving_grid, fixed_grid),
        _forks(living, scopes, moving_grid),
    )


def simulate_block(
    seed: int,
    kind: Kind = "dense",
    *,
    field_um: float = 350.0,
    shape: tuple[int, int, int] = (100, 400, 400),
    spacing: tuple[float, float, float] = (2.0, 0.65, 0.65),
    tilt_deg: float | None = None,
    rotation_deg: float | None = None,
    mirror: bool | None = None,
    scale: float | None = None,
    bend_um: float | None = None,
    sag_um: float | None = None,
    missing: float = 0.3,
    appearance: Appearance = "typical",
    moving_spacing: float | None = None,
    focus_um: float | None = None,
) -> SimulatedBlock:
    """Simulate a two-photon field and a whole uint16 block in which it lies, tilted and curved.

    `sag_um` is the amplitude of the curve in depth, and `focus_um` the thickness of the two-photon
    focus at half its height. The field is placed at random where it fits, and centrally along an
    axis where it does not. The other options are those of `simulate_pair`.
    """
    _check(kind, appearance, field_um)
    rng = np.random.default_rng(seed)
    linear = _linear(rng, rotation_deg, mirror, scale, _given(tilt_deg, rng.uniform(0, 20)))
    moving_grid = _square(field_um, _given(moving_spacing, rng.uniform(0.85, 1.3)))
    grid = Grid(shape, spacing, (0.0, 0.0, 0.0))
    bend_um, sag_um = _given(bend_um, rng.uniform(1.5, 5)), _given(sag_um, rng.uniform(3, 8))
    extent = np.abs(linear[:, 1:]).sum(1) * field_um / 2 + 2 * max(bend_um, sag_um)
    slack = np.maximum(grid.size_um / 2 - extent, 0)
    target = grid.bounds.mean(0) + slack * rng.uniform(-1, 1, 3)
    centre = np.insert(moving_grid.bounds.mean(0), 0, 0)
    truth = Deformation.random(rng, linear, centre, target, bend_um, sag_um, ndim=3)

    # Tissue is sown in the block's own frame, where the region to fill is a box.
    rim = np.array([[-1], [1]])
    box = np.array(
        [np.minimum(grid.bounds[0], target - extent), np.maximum(grid.bounds[1], target + extent)]
    )
    in_block = scatter_in(rng, box + rim * max(bend_um, sag_um))
    swell = 1 / abs(np.linalg.det(linear))
    living = grow_tissue(
        rng, kind, lambda density, margin: truth.unplace(in_block(density * swell, 0.7 * margin))
    )
    fixed = living.deformed(truth.carry, linear)
    in_vivo = two_photon(rng, living, appearance)
    if focus_um is not None:
        in_vivo = replace(in_vivo, depth_um=focus_um / np.sqrt(8 * np.log(2)))
    scopes = in_vivo, sectioning(ex_vivo(rng, living, appearance, missing), spacing[0])
    camera = Camera(rng, fixed, scopes[1], Grid(shape[1:], spacing[1:], (0.0, 0.0)))
    volume = np.empty(shape, np.uint16)
    for index in range(shape[0]):
        volume[index] = camera.section(index * spacing[0])
    return SimulatedBlock(
        _in_vivo(rng, living, scopes[0], moving_grid),
        Image(volume, spacing, name="ex-vivo"),
        truth,
        *_cells(living, fixed, scopes, moving_grid, grid),
        _forks(living, scopes, moving_grid),
    )


def simulate_stain(rng: np.random.Generator, centres: Array, radii: Array, grid: Grid) -> Image:
    """A fixed slab on `grid` in a random stain: somata at (n, 2) `centres`, among some others."""
    box = np.column_stack([np.array([-1, 1]) * HALF_DEPTH_UM["dense"], grid.bounds])
    tissue = grow_tissue(rng, "dense", scatter_in(rng, box))
    given = np.column_stack([rng.normal(0, 1.5, len(centres)), centres])
    others = tissue.somata.centres
    kept = KDTree(given).query(others)[0] > 2 * np.median(radii)
    kept &= rng.random(len(others)) < rng.uniform(0, 0.8) ** 2
    somata = replace(
        tissue.somata,
        centres=np.vstack([given, others[kept]]),
        radii=np.append(radii, tissue.somata.radii[kept]),
    )
    expression = rng.normal(size=len(somata.radii))
    tissue = irregular(rng, replace(tissue, somata=somata, expression=expression))
    scope = restained(rng, ex_vivo(rng, tissue, "typical", 0.0), tissue, EX_VIVO)
    # The vessels of the simulated tissue are not those of the image that the cells came from.
    counts = Camera(rng, tissue, replace(scope, vessel_darkness=0.0), grid).section(0.0)
    return Image(counts.astype(np.float32), grid.spacing, grid.origin, "ex-vivo")


def _check(kind: str, appearance: str, size_um: float) -> None:
    for value, choices in ((kind, get_args(Kind)), (appearance, get_args(Appearance))):
        if value not in choices:
            raise InputError(f"Cannot simulate {value!r}; choose one of {', '.join(choices)}.")
    if not size_um >= 20:
        raise InputError(f"A field of {size_um} µm holds no cells; simulate at least 20 µm.")


def _given(value: T | None, drawn: T) -> T:
    return drawn if value is None else value


def _linear(
    rng: np.random.Generator,
    rotation_deg: float | None,
    mirror: bool | None,
    scale: float | None,
    tilt_deg: float,
) -> Array:
    return placement(
        rng,
        _given(rotation_deg, rng.uniform(0, 360)),
        _given(mirror, rng.random() < 0.5),
        _given(scale, rng.uniform(0.8, 0.9)),
        tilt_deg,
    )


def _square(size_um: float, spacing: float) -> Grid:
    spacing = round(spacing, 3)
    return Grid((round(size_um / spacing),) * 2, (spacing, spacing), (0.0, 0.0))


def _corners(bounds: Array) -> Array:
    return np.array([[y, x] for y in bounds[:, 0] for x in bounds[:, 1]])


def scatter_in(rng: np.random.Generator, box: Array) -> Scatter:
    def scatter(per_mm3: float, margin_um: float) -> Array:
        low, high = box[0] - margin_um, box[1] + margin_um
        return rng.uniform(low, high, (round(per_mm3 * np.prod(high - low) * 1e-9), 3))

    return scatter


def _in_vivo(rng: np.random.Generator, tissue: Tissue, scope: Microscope, grid: Grid) -> Image:
    counts = Camera(rng, tissue, scope, grid).section(0.0)
    return Image(counts.astype(np.float32), grid.spacing, name="two-photon")


def _forks(living: Tissue, scopes: tuple[Microscope, Microscope], grid: Grid) -> Array:
    points = living.neurites[living.forks].astype(float)
    labelled = (scopes[0].labelled & scopes[1].labelled)[living.owners[living.forks]]
    in_focus = np.abs(points[:, 0]) < scopes[0].depth_um
    return points[labelled & in_focus & grid.contains(points[:, 1:]), 1:]


def in_focus(tissue: Tissue, scope: Microscope, z_um: float) -> Array:
    """Return the (n,) mask of the somata that reach far enough into a plane to be outlined."""
    # A lone soma on a dark ground shows from much further out of focus.
    reach = scope.depth_um * (SECTION_REACH / 2 if tissue.kind == "sparse" else 0.5)
    return np.asarray(abs(tissue.somata.centres[:, 0] - z_um) < 0.7 * tissue.somata.radii + reach)


def _cells(
    living: Tissue,
    fixed: Tissue,
    scopes: tuple[Microscope, Microscope],
    moving_grid: Grid,
    fixed_grid: Grid,
) -> tuple[Array, Array, Array, Array, Array]:
    """The centres and radii of the somata that show on each side, and the pairs among them."""
    shown, centres, radii = [], [], []
    for tissue, scope, grid in zip((living, fixed), scopes, (moving_grid, fixed_grid), strict=True):
        somata = tissue.somata
        visible = scope.labelled & grid.contains(somata.centres[:, -grid.ndim :])
        if grid.ndim == 2:
            visible &= in_focus(tissue, scope, 0.0)
        shown.append(np.flatnonzero(visible))
        centres.append(somata.centres[visible, -grid.ndim :])
        radii.append(somata.radii[visible])
    _, *rows = np.intersect1d(shown[0], shown[1], return_indices=True)
    return centres[0], centres[1], radii[0], radii[1], np.column_stack(rows)
