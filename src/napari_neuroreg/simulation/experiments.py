"""Several recorded planes, and a series of sections that were cut from the same tissue.

The tissue shrinks to 85% and bends, and the knife is tilted against the planes. Each section is
then turned, shifted, stretched by up to 2% and bent by about 1.5 µm, all in its own way. It is
stained for RNA, which shows mainly the somata. Its image is the maximum over a confocal stack
through its thickness, so a soma that the knife cut shows in two sections. Folds, tears and tissue
that is lost between sections are not modelled.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.transforms import ThinPlateSpline
from ..model import Array, Grid, Image, Part
from .deformation import Deformation, placement
from .microscopes import Microscope, ex_vivo, sectioning, two_photon
from .rendering import Camera
from .scenes import in_focus, scatter_in
from .tissue import Tissue, grow_tissue

PLANE_PIXEL_UM, SECTION_PIXEL_UM = 1.2, 0.9
#: The step of the confocal stack through a section.
CONFOCAL_STEP_UM = 5.0
#: About the density of neurons in the living cortex of a mouse.
_PER_MM3 = 9e4
_SHRINK, _TILT_DEG, _BEND_UM, _OWN_BEND_UM = 0.85, 6.0, 4.0, 1.5
#: The share of cells without a label ex vivo, and the error of a segmenter's centres.
_MISSING, _CENTRE_ERROR_UM = 0.2, 0.7
#: A probe for RNA stains neurites this much as brightly as the indicator itself does.
_NEURITE_SHARE = 0.1
#: The tissue extends this far beyond the recorded planes, and the slide beyond the tissue.
_MARGIN_UM = 25.0


@dataclass(frozen=True, eq=False)
class SimulatedExperiment:
    """Planes and sections, with the cells that a segmenter would find. Positions are in µm."""

    #: The images, by the number of the plane or section. They are empty without `images`.
    planes: dict[int, Image]
    sections: dict[int, Image]
    plane_step_um: float
    section_um: float
    moving_cells: Array  #: (n, 2) in their own planes
    moving_planes: Array  #: (n,)
    moving_radii: Array  #: (n,)
    fixed_cells: Array  #: (m, 2) in their own sections, or (m, 3) in thin stacks
    fixed_sections: Array  #: (m,) the section that holds each one's centre
    #: (k, 2) rows of `moving_cells` and `fixed_cells`. A soma may show in two planes.
    pairs: Array
    #: (n,) bool: the cell's soma lay in a section that was lost, or beyond the series.
    unseen: Array
    #: Where each section that exists truly lies in the frame of the block.
    parts: tuple[Part, ...]
    #: Its `carry` takes living (z, y, x) to that frame. Plane 0 is at z = 0.
    truth: Deformation
    #: (n, 3): the centre of each moving cell's soma in that frame.
    somata: Array

    def moving_table(self) -> dict[str, Array]:
        """Return the columns of a table of the recorded cells, whose ids are their rows."""
        y, x = self.moving_cells.T.round(2)
        return {"id": np.arange(len(y)), "plane": self.moving_planes, "y_um": y, "x_um": x}

    def fixed_table(self) -> dict[str, Array]:
        """Return the columns of a table of the sections' cells, whose ids are their rows."""
        axes = zip(("x_um", "y_um", "z_um"), self.fixed_cells.T[::-1].round(2), strict=False)
        rows = np.arange(len(self.fixed_cells))
        return {"id": rows, "section": self.fixed_sections, **dict([*axes][::-1])}


def simulate_experiment(
    seed: int,
    *,
    planes: int = 5,
    plane_step_um: float = 30.0,
    field_um: float = 400.0,
    sections: int = 12,
    section_um: float = 20.0,
    coronal: bool = False,
    lost: Collection[int] | None = None,
    face_down: Collection[int] | None = None,
    images: bool = True,
    thin_stacks: bool = False,
    background: float = 1.0,
) -> SimulatedExperiment:
    """Simulate square recorded planes, numbered from 0, and sections, numbered from 1.

    The series is centred on the planes, and is cut along them or, if `coronal`, across them. By
    default one section near the middle is `lost`, and two others are mounted `face_down`. Without
    `images` there are only cells, which is quick. With `thin_stacks`, a section keeps its depth.
    A usual soma has a brightness of 2 in the sections, and the neuropil has that of `background`.
    """
    rng = np.random.default_rng(seed)
    central = rng.permutation(np.arange(sections // 4, sections - sections // 4) + 1).tolist()
    lost = central[: sections > 3] if lost is None else lost
    face_down = central[1:3] if face_down is None else face_down

    plane_grid = Grid((round(field_um / PLANE_PIXEL_UM),) * 2, (PLANE_PIXEL_UM,) * 2, (0.0, 0.0))
    field = np.column_stack([[0, (planes - 1) * plane_step_um], plane_grid.bounds])
    linear = placement(rng, 0, False, _SHRINK, _TILT_DEG)
    linear = linear @ np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]) if coronal else linear
    truth = Deformation.random(rng, linear, field.mean(0), np.zeros(3), _BEND_UM, _BEND_UM, 3)
    half = np.abs(linear) @ np.ptp(field, axis=0) / 2 + _MARGIN_UM
    # The block is an elliptic cylinder that holds the planes.
    outline = np.sqrt(2) * half[1:]
    corner = np.array([max(half[0], sections * section_um / 2 + _MARGIN_UM), *outline])
    in_block = scatter_in(rng, np.array([-corner, corner]))

    def scatter(per_mm3: float, margin_um: float) -> Array:
        return truth.unplace(in_block(per_mm3 / _SHRINK**3, margin_um))

    centres = scatter(_PER_MM3, _MARGIN_UM)
    living = grow_tissue(rng, "dense", scatter if images else lambda *_: centres[:0], centres)
    # A soma's outline is drawn in the plane of the knife, however that lies.
    block = living.deformed(truth.carry, _SHRINK * np.eye(3))
    in_vivo = two_photon(rng, living, "typical")
    confocal = sectioning(ex_vivo(rng, living, "typical", _MISSING), CONFOCAL_STEP_UM)
    confocal = replace(confocal, neurite=_NEURITE_SHARE * confocal.neurite, neuropil=background)
    for light in (confocal.cytoplasm, confocal.nucleus):
        light[~confocal.labelled] *= background

    depths = np.arange(planes) * plane_step_um
    recorded = in_vivo.labelled & plane_grid.contains(living.somata.centres[:, 1:])
    moving_planes, moving = np.nonzero([recorded & in_focus(living, in_vivo, z) for z in depths])

    somata = block.somata.centres
    numbers = np.floor(somata[:, 0] / section_um + sections / 2).astype(int) + 1
    kept = [number for number in range(1, sections + 1) if number not in lost]
    stained = confocal.labelled & (np.linalg.norm(somata[:, 1:] / outline, axis=1) < 1)
    fixed = np.flatnonzero(stained & np.isin(numbers, kept))
    fixed = fixed[np.argsort(numbers[fixed], kind="stable")]
    parts, pictures, fixed_cells = [], {}, []
    for number in kept:
        depth_um = (number - (sections + 1) / 2) * section_um
        part, mount = _mounted(rng, number, depth_um, section_um, outline, number in face_down)
        if images:
            stack = _confocal_stack(rng, block, confocal, part, mount, outline)
            pictures[number] = stack if thin_stacks else _projected(stack)
        flat = Grid(part.grid.shape[1:], part.grid.spacing[1:], part.grid.origin[1:])
        parts.append(part if thin_stacks else replace(part, grid=flat, depth_scale=1.0))
        fixed_cells.append(mount.carry(somata[fixed[numbers[fixed] == number]]))

    row_of = np.full(len(somata), -1)
    row_of[fixed] = np.arange(len(fixed))
    camera = Camera(rng, living, in_vivo, plane_grid)
    return SimulatedExperiment(
        {
            n: Image(camera.section(z), plane_grid.spacing, name=f"plane {n}")
            for n, z in enumerate(depths if images else ())
        },
        pictures,
        plane_step_um,
        section_um,
        rng.normal(living.somata.centres[moving, 1:], _CENTRE_ERROR_UM),
        moving_planes,
        living.somata.radii[moving],
        rng.normal(np.vstack(fixed_cells), _CENTRE_ERROR_UM)[:, 1 - thin_stacks :],
        numbers[fixed],
        np.column_stack([np.arange(len(moving)), row_of[moving]])[row_of[moving] >= 0],
        ~np.isin(numbers[moving], kept),
        tuple(parts),
        truth,
        somata[moving],
    )


def _mounted(
    rng: np.random.Generator,
    number: int,
    depth_um: float,
    section_um: float,
    outline: Array,
    face_down: bool,
) -> tuple[Part, Deformation]:
    """Return a section as a thin stack, and the map whose `carry` leads from the frame into it."""
    layers = max(round(section_um / CONFOCAL_STEP_UM), 1)
    side = round(2 * (outline.max() + _MARGIN_UM) / SECTION_PIXEL_UM)
    spacing = (section_um / layers, SECTION_PIXEL_UM, SECTION_PIXEL_UM)
    grid = Grid((layers, side, side), spacing, (0.0, 0.0, 0.0))
    linear = placement(rng, rng.uniform(0, 360), face_down, 1.0, 0.0)
    linear[0, 0] = -1 if face_down else 1
    target = grid.bounds.mean(0) + np.append(0, rng.uniform(-_MARGIN_UM, _MARGIN_UM, 2) / 2)
    mount = Deformation.random(rng, linear, np.array([depth_um, 0, 0]), target, _OWN_BEND_UM, 0, 2)
    lattice = Grid.spanning(-1.2 * outline, 1.2 * outline, 1.0).lattice(10)
    pose = ThinPlateSpline.through(mount(lattice), lattice)
    return Part(number, grid, depth_um, section_um, pose, linear[0, 0]), mount


def _confocal_stack(
    rng: np.random.Generator,
    block: Tissue,
    scope: Microscope,
    part: Part,
    mount: Deformation,
    outline: Array,
) -> Image:
    near = np.abs(block.neurites[:, 0] - part.depth_um) < part.thickness_um / 2
    own = {name: getattr(block, name)[near] for name in ("neurites", "calibres", "owners")}
    tissue = replace(block, **own).deformed(mount.carry, mount.linear)
    grid = Grid(part.grid.shape[1:], part.grid.spacing[1:], (0.0, 0.0))
    camera = Camera(rng, tissue, scope, grid)
    stack = np.array([camera.section(z * part.grid.spacing[0]) for z in range(part.grid.shape[0])])
    on_glass = np.linalg.norm(mount.affine.inverse(grid.points()) / outline, axis=-1) > 1
    stack[:, on_glass] = rng.poisson(scope.offset, (len(stack), on_glass.sum()))
    return Image(stack, part.grid.spacing, name=f"section {part.number}")


def _projected(stack: Image) -> Image:
    return Image(stack.data.max(axis=0), stack.spacing[1:], name=stack.name)
