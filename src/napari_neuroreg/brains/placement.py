"""The affine fit of two brains by their intensities, and whether they are alike at all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ..model import Array, Grid, InputError, NoMatchError, Progress
from ..model.brain import Cortex
from ..refine.diffeomorphic import minimise
from ..refine.flow import as_tensor, read
from ..refine.losses import LocalCorrelation
from ..transforms import Affine, Transform
from .subjects import sampled
from .tissue import Tissue

#: The voxels of the finest grid that the fit uses; for a human brain they are 4 mm wide.
_VOXELS = 2**16
#: Turns that are tried besides the headers' own, and how many of them are followed up.
_TURNS, _FOLLOWED = 600, 5
_STEPS, _WINDOW_PX = 25, 2.5
#: Another turn must agree this much better than the headers' orientation to replace it.
_MARGIN = 0.02
#: No two brains differ more in their proportions.
_MAX_ANISOTROPY = 1.8
#: The detail that two brains must share lies between these Gaussians, in voxels.
_DETAIL_PX = (0.7, 2.5)
#: Wrong placements are shifts of about this many voxels. A match stands so far above them.
_CHANCE_SHIFTS, _CHANCE_PX, MIN_SIGNIFICANCE = 64, 6.0, 8.0
#: Volumes with nothing inside their outlines match if, with those, they correlate so well.
_SAME_OUTLINE = 0.9
#: Aligned surfaces lie within this share of their size of each other, and the places of nearest
#: vertices on the two spheres have at least this mean cosine.
_MAX_APART, _MIN_AGREEMENT = 0.2, 0.7


def place(
    moving: Tissue, fixed: Tissue, progress: Progress, device: torch.device
) -> tuple[Affine, float]:
    """The map from moving to fixed mm, and its significance. Raises `NoMatchError`."""
    own, other = (tissue.grid(tissue.voxel_for(_VOXELS)) for tissue in (moving, fixed))
    seen = moving.on(own, Affine.identity(3))
    pair = _Pair(own, seen[:2], other, fixed.on(other, Affine.identity(3))[:2], device)
    centre, target = moving.points.mean(axis=0), fixed.points.mean(axis=0)
    scale = fixed.radius_mm / moving.radius_mm

    def about_centres(linear: Array) -> Affine:
        return Affine(linear, target - linear @ centre)

    # Centres and sizes mislead where one volume has a skull, or holds only part of the brain.
    upright = [about_centres(scale * np.eye(3)), about_centres(np.eye(3)), Affine.identity(3)]
    turns = Rotation.random(_TURNS, np.random.default_rng(0)).as_matrix()
    turned = sorted((about_centres(scale * turn) for turn in turns), key=pair.judge(4))
    starts = [(0.0, start) for start in upright] + [(_MARGIN, s) for s in turned[:_FOLLOWED]]
    fits = [(handicap, pair.fit(start, 2)) for handicap, start in progress.each(starts)]
    judge = pair.judge(2)
    best = min(fits, key=lambda fit: fit[0] + judge(fit[1]) + (not _plausible(fit[1], scale)))[1]
    affine = pair.fit(best, 1)
    significance = outline = 0.0
    if _plausible(affine, scale):
        significance, outline = _likeness(seen, fixed.on(own, affine))
    if significance < MIN_SIGNIFICANCE:
        if outline < _SAME_OUTLINE:
            raise NoMatchError(
                f"No match: inside their outlines, {moving.name} and {fixed.name} agree no better "
                f"than chance (significance {significance:.1f}; {MIN_SIGNIFICANCE:g} is needed). "
                "Check that both show a brain, in the same contrast.",
                significance,
            )
        progress.warn(
            f"{moving.name} and {fixed.name} agree only in their outlines, so inside those the "
            "warp is a guess."
        )
    return affine, significance


def turned_onto(moving: Cortex, fixed: Cortex, world: Transform) -> Cortex:
    """`moving` with its sphere turned, or mirrored, to lie as the fixed one does.

    `world` brings the surfaces near each other, and the nearest vertices then give the turn,
    whatever its angle. Raises `InputError` if they do not come near.
    """
    rows = sampled(moving, 2**12)
    landed = world(moving.mesh.vertices[rows])
    distances, nearest = scipy.spatial.KDTree(fixed.mesh.vertices).query(landed)
    left, agreement, right = np.linalg.svd(fixed.sphere[nearest].T @ moving.sphere[rows])
    size = np.sqrt(fixed.mesh.vertices.var(axis=0).sum())
    if np.median(distances) > _MAX_APART * size or agreement.sum() < _MIN_AGREEMENT * len(rows):
        raise InputError(
            f"Once the volumes are aligned, {moving.mesh.name} and {fixed.mesh.name} do not lie on "
            f"each other: they are {np.median(distances):.2g} mm apart. Give the same hemisphere "
            "of each brain, and check that neither header swaps left and right."
        )
    return replace(moving, sphere=moving.sphere @ (left @ right).T)


class _Pair:
    """Two volumes, each as values and whether they are known, on its own grid."""

    def __init__(
        self,
        grid: Grid,
        own: tuple[Array, Array],
        other_grid: Grid,
        other: tuple[Array, Array],
        device: torch.device,
    ) -> None:
        self._grid, self._own, self._other_grid, self._other = grid, own, other_grid, other
        self._device = device
        self._centre, self._radius = grid.bounds.mean(axis=0), float(grid.size_um.mean() / 4)

    def judge(self, stride: int) -> Callable[[Affine], float]:
        """The loss of a placement, on every `stride`-th voxel."""
        loss = self._loss(stride, None)
        return lambda affine: float(loss(self._matrix(affine)))

    def fit(self, start: Affine, stride: int) -> Affine:
        loss, matrix = self._loss(stride, start), self._matrix(start)
        (change,) = minimise(lambda change: loss(matrix + change), [matrix], _STEPS)
        found = (matrix + change).cpu().numpy().astype(float)
        linear = found[:, :3] * self._other_grid.spacing[0] / self._radius
        return Affine(linear, self._other_grid.to_um(found[:, 3]) - linear @ self._centre)

    def _matrix(self, affine: Affine) -> Tensor:
        """(3, 4): from positions about the centre, in radii, to the other grid's voxels."""
        linear = affine.linear * self._radius / self._other_grid.spacing[0]
        shift = self._other_grid.to_pixels(affine(self._centre))
        return as_tensor(np.column_stack([linear, shift]), self._device)

    def _loss(self, stride: int, start: Affine | None) -> Callable[[Tensor], Tensor]:
        coarse = (slice(None, None, stride),) * 3
        own, other = (
            as_tensor(
                scipy.ndimage.gaussian_filter(values, 0.5 * stride) / values.std(), self._device
            )
            for values in (self._own[0], self._other[0])
        )
        points = (self._grid.points()[coarse] - self._centre) / self._radius
        at = as_tensor(np.moveaxis(np.insert(points, 3, 1, axis=-1), -1, 0), self._device)
        weight = as_tensor(self._own[1][coarse], self._device)
        if start is not None:
            # Where the other volume was cut off, it says nothing.
            unknown = as_tensor(~self._other[1] & (self._other[0] > 0.1), self._device)[None]
            weight = weight * (read(unknown, torch.tensordot(self._matrix(start), at, 1))[0] < 0.5)
        correlation = LocalCorrelation(own[coarse], weight, _WINDOW_PX)
        return lambda matrix: correlation(read(other[None], torch.tensordot(matrix, at, 1))[0])


def _plausible(affine: Affine, scale: float) -> bool:
    if not np.linalg.det(affine.linear) > 0:
        return False
    most, middle, least = np.linalg.svd(affine.linear, compute_uv=False)
    return bool(most < _MAX_ANISOTROPY * least and 0.4 < middle / scale < 2.5)


def _likeness(own: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[float, float]:
    """How far the detail inside both outlines agrees above chance, and the correlation of all.

    Any two lumps of one size agree at their rims, so the first leaves those out.
    """
    inner = [
        scipy.ndimage.binary_erosion(known & mask, iterations=2) for _, known, mask in (own, other)
    ]
    first, second = _detail(own[0], inner[0]), _detail(other[0], inner[1])
    directions = Rotation.random(_CHANCE_SHIFTS, np.random.default_rng(0)).apply([1.0, 0.0, 0.0])
    shifts = np.rint(directions * _CHANCE_PX * np.linspace(1, 2, _CHANCE_SHIFTS)[:, None])
    chance = [_cosine(first, np.roll(second, shift, (0, 1, 2))) for shift in shifts.astype(int)]
    spread = max(float(np.sqrt(np.mean(np.square(chance)))), 0.01)
    known = own[1] & other[1]
    outline = _cosine(_detail(own[0], known), _detail(other[0], known))
    return _cosine(first, second) / spread, outline


def _detail(values: Array, inside: Array) -> Array:
    fine, wide = (
        scipy.ndimage.gaussian_filter(values * inside, sigma)
        / scipy.ndimage.gaussian_filter(inside.astype(np.float32), sigma).clip(1e-3)
        for sigma in _DETAIL_PX
    )
    detail = (fine - wide) * inside
    # One strong feature, such as a hollow in the middle, must not decide alone.
    return np.asarray(np.tanh(detail / (2 * np.abs(detail).sum() / max(inside.sum(), 1) + 1e-3)))


def _cosine(first: Array, second: Array) -> float:
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second) / size) if size else 0.0
