"""The affine fit of two brains by their intensities, and whether they are alike at all.

The fit is by local correlation. It starts from the headers' orientation, and from the best 4 of 600
turns. Another fit ignores the outlines, in case one volume has a skull or holds part of a brain.
The answer is "no match" unless the insides then correlate at 0.3, and at 5 standard deviations
above chance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ...geometry.transforms import Affine, Transform
from ...methods.deform.diffeomorphic import minimise
from ...methods.deform.flow import as_tensor, read
from ...methods.deform.losses import LocalCorrelation
from ...model import Array, Grid, InputError, NoMatchError, Progress
from ..brain import Cortex
from ..tissue import Seen, Tissue
from .subjects import sampled

#: The voxels of the finest grid that the fit uses; for a human brain they are 4 mm wide.
_VOXELS = 2**16
#: Turns that are tried besides the headers' own, and how many of them are followed up.
_TURNS, _FOLLOWED = 600, 4
_STEPS, _WINDOW_PX = 20, 2.5
#: Another turn must agree this much better than the headers' orientation to replace it.
_MARGIN = 0.02
#: A fit of the insides alone is judged by what it was fitted to, so it must win by more.
_INSIDE_MARGIN = 0.1
#: No two brains differ more in their proportions.
_MAX_ANISOTROPY = 1.8
#: The detail that two brains must share lies between these Gaussians, in voxels.
_DETAIL_PX = (0.7, 2.5)
#: It must correlate so well, and so many deviations above chance. Strong warps of one brain reach
#: 0.5 and more, and other things in a brain's outline 0.2.
_MIN_CORRELATION, _MIN_SIGNIFICANCE = 0.3, 5.0
#: Volumes whose detail is fainter than this share of their brightness have only their outlines,
#: which must then correlate so well.
_FAINT, _SAME_OUTLINE = 0.01, 0.9
#: Aligned surfaces lie within this share of their size of each other, and the places of nearest
#: vertices on the two spheres have at least this mean cosine.
_MAX_APART, _MIN_AGREEMENT = 0.2, 0.7


@dataclass(frozen=True)
class _Likeness:
    """How well the detail inside both outlines agrees; any two lumps agree at their rims."""

    correlation: float = -1.0
    significance: float = 0.0
    #: Neither has any detail, and `correlation` is that of the outlines.
    bare: bool = False

    @property
    def enough(self) -> bool:
        if self.bare:
            return self.correlation >= _SAME_OUTLINE
        return self.correlation >= _MIN_CORRELATION and self.significance >= _MIN_SIGNIFICANCE


def place(
    moving: Tissue, fixed: Tissue, progress: Progress, device: torch.device
) -> tuple[Affine, float]:
    """The map from moving to fixed mm, and its significance. Raises `NoMatchError`."""
    pair = _Pair(moving, fixed, device)
    centre, target = moving.points.mean(axis=0), fixed.points.mean(axis=0)
    scale = fixed.radius_mm / moving.radius_mm

    def about_centres(turn: Array) -> Affine:
        return Affine(scale * turn, target - scale * turn @ centre)

    def likeness(affine: Affine) -> _Likeness:
        return (
            _likeness(pair.moving, fixed.on(pair.grid, affine))
            if _plausible(affine)
            else _Likeness()
        )

    turns = Rotation.random(_TURNS, np.random.default_rng(0)).as_matrix()
    turned = sorted(map(about_centres, turns), key=pair.judge(4))[:_FOLLOWED]
    upright = [about_centres(np.eye(3)), Affine.identity(3)]
    judge = pair.judge(2)
    fits = [pair.fit(start, 2) for start in progress.each(upright + turned)]
    losses = [judge(fit) + (not _plausible(fit)) for fit in fits]
    best = np.argmin(np.add(losses, [0] * len(upright) + [_MARGIN] * len(turned)))
    affine = pair.fit(fits[best], 1)
    found = likeness(affine)
    # Outlines mislead where one volume has a skull, or holds only a part of the brain.
    if 1 / 3 < scale < 3:
        by_detail = pair.fit(pair.fit(_shift(pair.moving, pair.grid, fixed), 2, True), 1, True)
        if (detailed := likeness(by_detail)).correlation > found.correlation + _INSIDE_MARGIN:
            affine, found = by_detail, detailed
    if not found.enough:
        raise NoMatchError(
            f"No match: inside their outlines, {moving.name} and {fixed.name} are not alike "
            f"(correlation {max(found.correlation, 0):.2f}, significance {found.significance:.1f})."
            " Check that both show a brain, in the same contrast.",
            found.significance,
        )
    if found.bare:
        progress.warn(
            f"{moving.name} and {fixed.name} show nothing inside their outlines, so there the "
            "warp is a guess."
        )
    return affine, found.significance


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
    """Two volumes, each on its own grid."""

    def __init__(self, moving: Tissue, fixed: Tissue, device: torch.device) -> None:
        # A small part of a brain must not be searched in finer detail than the whole can show.
        sizes = np.array([tissue.voxel_for(_VOXELS) for tissue in (moving, fixed)])
        sizes = np.full(2, sizes.max()) if sizes.max() < 3 * sizes.min() else sizes
        self.grid, self._fixed_grid = moving.grid(sizes[0]), fixed.grid(sizes[1])
        self.moving = moving.on(self.grid, Affine.identity(3))
        self._fixed, self._device = fixed.on(self._fixed_grid, Affine.identity(3)), device
        self._centre = self.grid.bounds.mean(axis=0)
        self._radius = float(self.grid.size_um.mean() / 4)

    def judge(self, stride: int) -> Callable[[Affine], float]:
        """The loss of a placement, on every `stride`-th voxel."""
        loss = self._loss(stride, self._tensor(self.moving.known))
        return lambda affine: float(loss(self._matrix(affine)))

    def fit(self, start: Affine, stride: int, inside: bool = False) -> Affine:
        """With `inside`, only by what lies within both outlines at the `start`."""
        moving, fixed, matrix = self.moving, self._fixed, self._matrix(start)
        # Where the fixed volume was cut off, it says nothing.
        silent = ~fixed.inner if inside else ~fixed.known & (fixed.values > 0.1)
        at = torch.tensordot(matrix, self._positions(1), 1)
        heard = read(self._tensor(silent)[None], at)[0] < 0.5
        loss = self._loss(stride, self._tensor(moving.inner if inside else moving.known) * heard)
        (change,) = minimise(lambda change: loss(matrix + change), [matrix], _STEPS)
        found = (matrix + change).cpu().numpy().astype(float)
        linear = found[:, :3] * self._fixed_grid.spacing[0] / self._radius
        return Affine(linear, self._fixed_grid.to_um(found[:, 3]) - linear @ self._centre)

    def _matrix(self, affine: Affine) -> Tensor:
        """(3, 4): from `_positions` to the fixed grid's voxels."""
        linear = affine.linear * self._radius / self._fixed_grid.spacing[0]
        shift = self._fixed_grid.to_pixels(affine(self._centre))
        return self._tensor(np.column_stack([linear, shift]))

    def _positions(self, stride: int) -> Tensor:
        """(4, ...): voxels about the centre, in units that give all parameters a like effect."""
        points = (self.grid.points()[::stride, ::stride, ::stride] - self._centre) / self._radius
        return self._tensor(np.moveaxis(np.insert(points, 3, 1, axis=-1), -1, 0))

    def _loss(self, stride: int, weight: Tensor) -> Callable[[Tensor], Tensor]:
        coarse, at = (slice(None, None, stride),) * 3, self._positions(stride)
        moving, fixed = (
            self._tensor(scipy.ndimage.gaussian_filter(seen.scaled, 0.5 * stride))
            for seen in (self.moving, self._fixed)
        )
        correlation = LocalCorrelation(moving[coarse], weight[coarse], _WINDOW_PX)
        return lambda matrix: correlation(read(fixed[None], torch.tensordot(matrix, at, 1))[0])

    def _tensor(self, values: Array) -> Tensor:
        return as_tensor(values, self._device)


def _plausible(affine: Affine) -> bool:
    if not np.linalg.det(affine.linear) > 0:
        return False
    most, _, least = np.linalg.svd(affine.linear, compute_uv=False)
    return bool(most < _MAX_ANISOTROPY * least)


def _shift(moving: Seen, grid: Grid, fixed: Tissue) -> Affine:
    """The shift under which the detail agrees best."""
    fixed_grid = fixed.grid(grid.spacing[0])
    target = fixed.on(fixed_grid, Affine.identity(3))
    details = (_evened(_detail(seen.values, seen.inner)) for seen in (target, moving))
    agreement = scipy.signal.correlate(*details, method="fft")
    voxels = np.unravel_index(agreement.argmax(), agreement.shape) - np.subtract(grid.shape, 1)
    return Affine(np.eye(3), fixed_grid.to_um(voxels) - grid.origin)


def _likeness(moving: Seen, fixed: Seen) -> _Likeness:
    inside = moving.inner & fixed.inner
    details = [_detail(seen.values, inside) for seen in (moving, fixed)]
    bare = all(np.abs(detail).sum() <= _FAINT * inside.sum() for detail in details)
    if bare:
        inside = moving.known & fixed.known
        details = [_detail(seen.values, inside) for seen in (moving, fixed)]
    first, second = details if bare else map(_evened, details)
    if not (first.any() and second.any()):
        return _Likeness()
    correlation = np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
    # By chance, two smooth images correlate as if they had only so many independent voxels.
    powers = [np.abs(np.fft.fftn(detail)) ** 2 for detail in (first, second)]
    free = inside.sum() * powers[0].mean() * powers[1].mean() / (powers[0] * powers[1]).mean()
    return _Likeness(float(correlation), float(correlation * np.sqrt(free)), bare)


def _detail(values: Array, inside: Array) -> Array:
    fine, wide = (
        scipy.ndimage.gaussian_filter(values * inside, sigma, output=float)
        / scipy.ndimage.gaussian_filter(inside.astype(float), sigma).clip(1e-3)
        for sigma in _DETAIL_PX
    )
    return np.asarray((fine - wide) * inside)


def _evened(detail: Array) -> Array:
    """So that one strong feature, such as a hollow in the middle, does not decide alone."""
    usual = np.abs(detail).sum() / max(np.count_nonzero(detail), 1)
    return np.asarray(np.tanh(detail / (2 * usual + 1e-3)))
