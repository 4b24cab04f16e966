"""Training the two U-Nets on a user's subjects, with the losses of the fit for one pair.

The table has a row for each brain, with paths from its own folder. Its columns are `volume`,
`surface` and `sphere`, and optionally `curvature`, `depth` and `labels`. Every brain is aligned to
the first, and the networks then learn from random pairs under random warps. Training takes 2,000
steps by default, and ends by printing its error on new warps.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..geometry.transforms import Affine
from ..io.tables.tables import read_table
from ..io.writing.folders import require_writable
from ..methods.deform.flow import along_axes, as_tensor, positions, read
from ..methods.nets.devices import choose_device, on_device
from ..model import InputError, NoMatchError, Progress
from ..workflows.training.cache import cache_folder, digest
from ..workflows.training.loop import Schedule, optimise, require_count, require_untrained
from .brain import PARTS, Brain
from .inputs import open_brain
from .methods import sphere
from .methods.networks import PASSES, VOXELS, BrainNetworks, write_networks
from .methods.objective import (
    SphereLoss,
    VolumeLoss,
    Weights,
    blurs,
    carried,
    consistency,
    displacement,
    partners,
    resized,
    strided_shape,
)
from .methods.placement import place, turned_onto
from .methods.subjects import Shared, Sheet, Subject, sheet_on, subject_on
from .tissue import Tissue

STEPS = 2000
_RATE = 3e-3
#: Each pair gets a random warp of up to so many voxels (root mean square), which is smooth over
#: so many, and one of the sphere of up to so many radians, smooth over so many.
_BEND_PX, _SMOOTH_PX = 1.3, (3.0, 8.0)
_SPHERE_BEND, _SPHERE_SMOOTH = 0.12, 0.4
#: The most noise, in the units of `Subject.image`.
_NOISE = 0.1
_SCORED_WARPS = 16


@dataclass(frozen=True)
class BrainTraining:
    """The median error at the vertices, under random warps that training did not see."""

    subjects: int
    before_mm: float
    after_mm: float
    out: str

    @property
    def summary(self) -> str:
        worth = (
            "" if self.after_mm < self.before_mm else " That is no gain: train for more --steps."
        )
        return (
            f"Saved the networks in {self.out}. On new random warps of the {self.subjects} "
            f"subject(s), they bring the median error at the vertices from {self.before_mm:.2f} mm "
            f"to {self.after_mm:.2f} mm.{worth} Two different people are harder than such a warp."
        )


def train_brains(
    subjects: Path,
    out: Path,
    progress: Progress | None = None,
    *,
    steps: int | None = None,
    device: str = "auto",
    seed: int = 0,
) -> BrainTraining:
    """Train on the table of `subjects`, and save the networks in `out`. Run it again to resume.

    The table has the columns volume, surface and sphere, and may have curvature, depth and labels.
    """
    progress, out = progress or Progress(), Path(out).expanduser()
    schedule = Schedule(STEPS if steps is None else steps, _RATE, seed)
    require_count("steps", schedule.steps, 1)
    require_count("seed", seed, 0)
    require_untrained(out)
    choose_device(device)
    with progress.step("read"):
        brains = _read_subjects(Path(subjects), progress)
    require_writable(out)
    with torch.inference_mode(False), torch.enable_grad():
        return on_device(partial(_train, brains, out, schedule, progress), device, progress)


def _read_subjects(path: Path, progress: Progress) -> list[Brain]:
    needed = ("volume", "surface", "sphere")
    table = read_table(path, *needed)
    if not len(table):
        raise InputError(f"{path} lists no subjects. Add a row for each brain.")
    columns = {name: table.text(name) for name in ("volume", *PARTS) if name in table}
    brains = []
    for row in progress.each(range(len(table))):
        files = {name: table.file(cells[row]) for name, cells in columns.items() if cells[row]}
        try:
            for name in needed:
                if name not in files:
                    raise InputError(f"the {name} column is empty. Fill it in, or delete the row.")
            brains.append(open_brain(files["volume"], files, "subject's", progress)[0])
        except InputError as error:
            raise table.error(row, str(error)) from error
    return brains


def _train(
    brains: list[Brain], out: Path, schedule: Schedule, progress: Progress, device: torch.device
) -> BrainTraining:
    with progress.step("align"):
        voxel_mm, subjects = _in_one_frame(brains, progress, device)
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(schedule.seed)
        networks = BrainNetworks(voxel_mm).to(device)
    held = [(s.image, s.labels, *vars(s.cortex).values()) for s in subjects]
    data = digest(*(part.cpu().numpy() for parts in held for part in parts if part is not None))
    with cache_folder(out, None) as cache:
        with progress.step("train"):
            optimise(networks, partial(_loss, networks, subjects), schedule, cache / data, progress)
        with progress.step("score"):
            before, after = voxel_mm * _errors(networks.eval(), subjects, schedule, progress)
        scores = {"subjects": len(brains), "before_mm": float(before), "after_mm": float(after)}
        write_networks(out, networks, asdict(schedule) | asdict(Weights()) | scores)
    return BrainTraining(len(brains), float(before), float(after), str(out))


def _in_one_frame(
    brains: list[Brain], progress: Progress, device: torch.device
) -> tuple[float, list[Subject]]:
    """The voxel size, and each brain after an affine fit to the first, with its sphere turned."""
    first, shared = brains[0], replace(Shared.by(brains, progress), fine=False)
    reference = Tissue.of(first.volume)
    grid, subjects = reference.grid(reference.voxel_for(VOXELS)), []
    for brain in progress.each(brains):
        assert brain.cortex is not None and first.cortex is not None
        tissue, affine = reference, Affine.identity(3)
        if brain is not first:
            tissue = Tissue.of(brain.volume)
            try:
                affine = place(reference, tissue, progress.quiet(), device)[0]
            except NoMatchError as error:
                raise InputError(f"{error} Or take it out of the table.") from error
        cortex = turned_onto(brain.cortex, first.cortex, affine.inverse)
        subject = subject_on(grid, brain, tissue, affine, shared, device)
        subjects.append(replace(subject, sheet=sheet_on(grid, cortex, affine, shared, device)))
    return grid.spacing[0], subjects


def _loss(networks: BrainNetworks, subjects: list[Subject], rng: np.random.Generator) -> Tensor:
    first, second = (subjects[index] for index in rng.integers(len(subjects), size=2))
    moving, fixed = (_bent(first, rng), second)[:: rng.choice([1, -1])]
    source, target = moving.cortex, fixed.cortex
    # Each pass is trained on what the passes before it really leave.
    passes = int(rng.integers(PASSES)) + 1
    velocity, spin = (
        networks.in_volume(moving, fixed, passes),
        networks.on_sphere(moving, fixed, passes),
    )
    shape, weights = moving.image.shape, Weights()
    moved, turned = displacement(velocity, shape), sphere.integrate(spin)
    ends = carried(source.vertices, moved, shape), partners(source, target, turned)
    return (
        VolumeLoss(moving, fixed, 1, weights, None)(velocity, moved)
        + SphereLoss(source, target, 1, weights)(spin, turned)
        + consistency(*ends, torch.ones_like(ends[0][0]), weights)
    )


@torch.no_grad()
def _errors(
    networks: BrainNetworks, subjects: list[Subject], schedule: Schedule, progress: Progress
) -> np.ndarray:
    """The median miss in voxels, without the 3D U-Net and with it."""
    rng, misses = np.random.default_rng([schedule.seed, schedule.steps]), []
    for index in progress.each(range(_SCORED_WARPS)):
        fixed = subjects[index % len(subjects)]
        moving, shape = _bent(fixed, rng), fixed.image.shape
        moved = displacement(networks.in_volume(moving, fixed), shape)
        ends = moving.cortex.vertices, carried(moving.cortex.vertices, moved, shape)
        misses.append([float((end - fixed.cortex.vertices).norm(dim=0).median()) for end in ends])
    return np.asarray(np.median(misses, axis=0))


@torch.no_grad()
def _bent(subject: Subject, rng: np.random.Generator) -> Subject:
    """The subject under a random smooth warp, with noise, and with its sphere warped otherwise."""
    shape, device, sheet = subject.image.shape, subject.image.device, subject.cortex
    noise = as_tensor(rng.normal(size=(3, *strided_shape(shape, 4))), device)
    velocity = along_axes(noise, blurs(noise[0], rng.uniform(*_SMOOTH_PX) / 4))
    velocity = _scaled(velocity, rng.uniform(0.2, 1) * _BEND_PX)
    at = positions(shape, device) + resized(displacement(velocity, shape), shape)
    image, known = read(torch.stack([subject.image, subject.known]), at)
    image = image + as_tensor(rng.normal(size=shape) * rng.uniform(0, _NOISE), device)
    labels = None if subject.labels is None else read(subject.labels, at)
    back = displacement(-velocity, shape)
    vertices, surface = (
        carried(points, back, shape) for points in (sheet.vertices, sheet.positions)
    )
    sheet = _reinflated(replace(sheet, vertices=vertices, positions=surface), rng)
    return Subject(image, known, labels, sheet)


def _reinflated(sheet: Sheet, rng: np.random.Generator) -> Sheet:
    rows, device = math.ceil(2 * math.pi / _SPHERE_SMOOTH), sheet.features.device
    noise = (
        as_tensor(rng.normal(size=(3, rows, 2 * rows)), device) * sphere.areas(rows, device).rsqrt()
    )
    spin = _scaled(sphere.Blur(rows, _SPHERE_SMOOTH, device)(noise), rng.uniform(0, _SPHERE_BEND))
    turned = sphere.integrate(spin)
    coarse, fine = (
        sphere.moved(turned, sphere.nodes(field.shape[1], device))
        for field in (sheet.features, sheet.positions)
    )
    return Sheet(
        sheet.vertices,
        sphere.moved(sphere.integrate(-spin), sheet.directions),
        sphere.read(sheet.features, coarse),
        sphere.read(sheet.positions, fine),
        None if sheet.labels is None else sphere.read(sheet.labels, coarse),
    )


def _scaled(field: Tensor, size: float) -> Tensor:
    # The median, since a blur leaves the noise at the edges stronger.
    return field * (size / field.norm(dim=0).median())
