"""Two whole brains: an affine fit, then a field in the volume that is tied to one on the sphere."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..geometry.transforms import Affine, Diffeomorphism, Transform
from ..methods.deform.flow import as_tensor
from ..methods.nets.devices import job_on, on_device
from ..model import Grid, InputError, Matches, NoMatchError, Pose, Progress, Settings, Side
from ..model.settings import roles
from ..result.core.provenance import stamped
from .brain import PARTS, UM_PER_MM, Brain, Cortex
from .inputs import open_brain
from .meshes import Places, offsets_from
from .methods import fitting, sphere
from .methods.networks import BrainNetworks, read_networks
from .methods.objective import Weights
from .methods.placement import place, turned_onto
from .methods.subjects import Shared, sampled, sheet_on, subject_on
from .result.quality import BrainQuality, folds_and_coverage
from .result.result import BrainResult, to_world
from .tissue import MAX_VOXELS, Tissue

#: The settings that mean something for brains.
_USED = ("transform", "model", "device", "seed")
#: So many vertices are listed as matches.
_LISTED = 500
#: Surfaces that lie this many voxels inside or outside each other are of different kinds.
_OTHER_KIND = 0.6


@dataclass(frozen=True, eq=False)
class _Fit:
    world: Transform
    affine: Affine
    significance: float
    grid: Grid
    #: The moving cortex with its sphere registered.
    cortex: Cortex | None = None
    error_um: float | None = None


def register_brains(
    moving: Any,
    fixed: Any,
    anatomy: Mapping[str, Any],
    settings: Settings,
    progress: Progress,
) -> BrainResult:
    """See `register`. `anatomy` holds its other inputs by name, such as those in `ANATOMY`."""
    if any(anatomy.get(name) is not None for name in ("landmarks", "start", "candidate")):
        raise InputError("Whole brains need no --landmarks or --candidate; leave that out.")
    run = progress.fresh()
    with job_on(settings.device, run) as used:
        result = _registered(moving, fixed, anatomy, settings, run)
    return replace(result, device=used())


def _registered(
    moving: Any, fixed: Any, anatomy: Mapping[str, Any], settings: Settings, progress: Progress
) -> BrainResult:
    settings = _checked(settings, anatomy, progress)
    with progress.step("read"):
        networks = None if settings.model is None else read_networks(settings.model)
        opened = [
            open_brain(given, {p: anatomy.get(f"{role}_{p}") for p in PARTS}, role, progress)
            for given, role in zip((moving, fixed), roles(), strict=True)
        ]
    (moving, tissue), (fixed, _) = opened
    method = "networks" if networks else "intensity"
    if moving.cortex and not networks and settings.transform != "affine":
        method = "intensity-and-sphere"
    work = partial(_fit, opened, settings, networks, progress)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            fit = on_device(work, settings.device, progress)
    except NoMatchError as error:
        error.method, error.seconds = method, progress.seconds
        error.warnings = tuple(progress.warnings)
        raise
    with progress.step("assess"):
        result = _result(moving, fixed, tissue, fit, settings, method, progress)
    sides = (stamped(getattr(result, role), _files(anatomy, role)) for role in roles())
    return replace(result, moving=next(sides), fixed=next(sides))


def _files(anatomy: Mapping[str, Any], role: str) -> dict[str, Path]:
    given = {part: anatomy.get(f"{role}_{part}") for part in PARTS}
    return {part: Path(path) for part, path in given.items() if isinstance(path, str | PathLike)}


def _checked(settings: Settings, anatomy: Mapping[str, Any], progress: Progress) -> Settings:
    meshes = [f"{role}_{part}" for role in roles() for part in ("surface", "sphere")]
    missing = [name for name in meshes if anatomy.get(name) is None]
    if 0 < len(missing) < len(meshes):
        raise InputError(
            f"Each brain needs a surface and its sphere: add {_flags(missing)}, or give none of "
            "the four to register the volumes alone."
        )
    usual = vars(Settings())
    foreign = [name for name, value in vars(settings).items() if value != usual[name]]
    foreign = [name for name in foreign if name not in _USED]
    foreign += [name for name in ("moving_cells", "fixed_cells") if anatomy.get(name) is not None]
    if foreign:
        raise InputError(
            f"Leave out {_flags(foreign)}: NIfTI and MGZ volumes are registered as whole brains, "
            "by their intensities and on the voxels that their headers state."
        )
    if settings.transform == "affine" and settings.model is not None:
        raise InputError("--model predicts a diffeomorphic warp; leave out --transform affine.")
    if settings.transform == "tps":
        progress.warn("A brain has no matches for a spline, so --transform diffeomorphic was used.")
        return replace(settings, transform="diffeomorphic")
    return settings


def _flags(names: list[str]) -> str:
    return " and ".join(f"--{name.replace('_', '-')}" for name in names)


def _fit(
    opened: list[tuple[Brain, Tissue]],
    settings: Settings,
    networks: BrainNetworks | None,
    progress: Progress,
    device: torch.device,
) -> _Fit:
    (moving, tissue), (fixed, fixed_tissue) = opened
    shared, unmoved, weights = Shared.by([moving, fixed], progress), Affine.identity(3), Weights()
    with progress.step("locate"):
        affine, significance = place(tissue, fixed_tissue, progress, device)
    grid = networks.grid_for(tissue) if networks else tissue.grid(tissue.voxel_for(MAX_VOXELS))
    fit, bends = _Fit(affine, affine, significance, grid), settings.transform != "affine"
    if moving.cortex and fixed.cortex:
        # Surfaces that do not correspond are refused before the long part.
        turned_onto(moving.cortex, fixed.cortex, affine)

    with progress.step("fit volume"):
        moving_subject = subject_on(grid, moving, tissue, unmoved, shared, device)
        fixed_subject = subject_on(grid, fixed, fixed_tissue, affine, shared, device)
        if networks:
            velocity = networks.to(device).in_volume(moving_subject, fixed_subject)
        else:
            levels = (fitting.COARSE if moving.cortex else fitting.COARSE + fitting.FINE) * bends
            velocity = fitting.fit_volume(moving_subject, fixed_subject, levels, weights, progress)
        fit = replace(fit, world=_flow(affine, grid, velocity) if bends else affine)
    if moving.cortex is None or fixed.cortex is None:
        return fit

    with progress.step("fit sphere"):
        cortex = turned_onto(moving.cortex, fixed.cortex, fit.world)
        offsets = offsets_from(fixed.cortex.mesh, fit.world(cortex.mesh.vertices))[1]
        if bends and abs(np.median(offsets)) > _OTHER_KIND * grid.spacing[0]:
            progress.warn(
                f"By the volumes, {cortex.mesh.name} lies {abs(np.median(offsets)):.2g} mm "
                f"{'outside' if np.median(offsets) > 0 else 'inside'} {fixed.cortex.mesh.name}. If "
                "one is white and one pial, the warp is wrong by that much; give two of one kind."
            )
        moving_subject = replace(
            moving_subject, sheet=sheet_on(grid, cortex, unmoved, shared, device)
        )
        fixed_subject = replace(
            fixed_subject, sheet=sheet_on(grid, fixed.cortex, affine, shared, device)
        )
        if networks:
            spin = networks.on_sphere(moving_subject, fixed_subject)
        else:
            spin = fitting.fit_sphere(moving_subject, fixed_subject, velocity, weights, progress)
    if bends and not networks:
        with progress.step("fit both"):
            velocity, spin, miss = fitting.fit_both(
                moving_subject, fixed_subject, velocity, spin, weights, progress
            )
        error_um = miss * grid.spacing[0] * UM_PER_MM * np.cbrt(np.linalg.det(affine.linear))
        fit = replace(fit, world=_flow(affine, grid, velocity), error_um=float(error_um))
    registered = sphere.moved(sphere.integrate(spin), as_tensor(cortex.sphere.T, device))
    return replace(fit, cortex=Cortex(cortex.mesh, registered.T.cpu().numpy().astype(float)))


def _flow(affine: Affine, grid: Grid, velocity: torch.Tensor) -> Diffeomorphism:
    """The velocity, which is in voxels of the working `grid`, as a map of world mm."""
    shape = tuple(velocity.shape[1:])
    spacing = np.ptp(grid.bounds, axis=0) / np.subtract(shape, 1)
    in_mm = velocity.cpu().numpy().astype(float) * grid.spacing[0]
    # A thousandth of a voxel is all that is worth saving.
    in_mm = in_mm.round(3 - int(np.floor(np.log10(grid.spacing[0]))))
    return Diffeomorphism(affine, Grid(shape, tuple(spacing.tolist()), grid.origin), in_mm)


def _result(
    moving: Brain,
    fixed: Brain,
    tissue: Tissue,
    fit: _Fit,
    settings: Settings,
    method: str,
    progress: Progress,
) -> BrainResult:
    volumes = moving.volume, fixed.volume
    sides = (Side(v.name, v.space.grid, v.image, path=v.path) for v in volumes)
    outward, inward = to_world(moving.volume.space), to_world(fixed.volume.space).inverse
    folded, coverage = folds_and_coverage(fit.world, tissue, fit.grid, fixed.volume.space).tolist()
    figures = BrainQuality(fit.grid.spacing[0] * UM_PER_MM, folded, coverage, fit.error_um)
    matches, cortices = Matches.proposed(np.empty((0, 3)), np.empty((0, 3))), {}
    if fit.cortex and fixed.cortex:
        target = Cortex(fixed.cortex.mesh, fixed.cortex.sphere)
        cortices = dict(zip(roles(), (fit.cortex, target), strict=True))
        landed = fit.world(fit.cortex.mesh.vertices)
        distance_mm = float(np.median(np.abs(offsets_from(target.mesh, landed)[1])))
        figures = replace(figures, surface_distance_um=distance_mm * UM_PER_MM)
        rows = np.sort(sampled(fit.cortex, _LISTED))
        ends = Places(target.sphere, target.mesh.faces, fit.cortex.sphere[rows])
        partners = ends.blend(target.mesh.vertices)
        matches = Matches.proposed(
            outward.inverse(fit.cortex.mesh.vertices[rows]), inward(partners)
        )
        apart = np.linalg.norm(landed[rows] - partners, axis=1) / fit.grid.spacing[0]
        matches = replace(matches, ids=rows, consistency=np.exp(-(apart**2) / 2))
    linear = inward.linear @ fit.affine.linear @ outward.linear
    return BrainResult(
        next(sides),
        next(sides),
        matches,
        settings,
        method,
        Pose(linear, inward(fit.affine(outward.shift)), fit.significance),
        notes=tuple(progress.warnings),
        seconds=progress.seconds,
        world=fit.world,
        spaces={role: volume.space for role, volume in zip(roles(), volumes, strict=True)},
        figures=figures,
        cortices=cortices,
    )
