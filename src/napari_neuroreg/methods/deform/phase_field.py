"""The iterated phase-correlation field between two volumes, and the matches that it leaves.

Cubes around the moving cells, and between them, are compared with the fixed volume as the warp
so far shows it. Their shifts, smoothed by a Gaussian, correct the warp, until it stops changing.
"""

from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from ...geometry.transforms import Transform, sample
from ...geometry.transforms.smoothing import spread_subset
from ...model import Array, Image, Matches, Progress
from ...model.cores import spread
from ..evidence.pairs import without_outliers
from ..nets.devices import on_device
from .flow import positions
from .patches import Cubes, banded

#: A cube's side and how far its peak may lie from the middle, in pixels, and the finest pixel.
_SIDE, _REACH, _PIXEL_UM = 20, 4, 2.2
_MAX_CUBES = 1200
#: Cubes are no closer than this many pixels, at which they share little under their taper.
_APART_PX = 7
_MAX_ROUNDS = 5
#: The field has converged once its median change is under this share of a pixel.
_SETTLED = 0.05
#: Pure phase correlation divides by the whole amplitude, which lets empty frequencies shout.
_WHITENING = 0.4
#: A cube counts when its peak is above this percentile of cubes paired with wrong places.
_CHANCE_PERCENTILE = 98
_BATCH = 32


def match_by_phase(
    moving: Image, fixed: Image, guess: Transform, cells: Array, device: str, progress: Progress
) -> Matches:
    """Verified matches at the (n, 3) moving `cells`, and wherever else the volumes agree.

    `guess` must be good to about 8 µm at the cells. Raises `FitError` where too few agree.
    """
    pixel_um = max(_PIXEL_UM, float(np.prod(moving.spacing) ** (1 / 3)))
    centres = _centres(moving, fixed, guess, cells, _APART_PX * pixel_um)
    work = partial(_iterate, banded(moving, pixel_um), banded(fixed, pixel_um))
    matches = on_device(partial(work, guess, centres, pixel_um, progress), device, progress)
    return without_outliers(matches, 2 * _APART_PX * pixel_um)[0]


def _centres(moving: Image, fixed: Image, guess: Transform, cells: Array, apart_um: float) -> Array:
    """Well-spread cells, and the points of a lattice that are far from all of those."""
    cells = cells[spread_subset(cells, 3 * _MAX_CUBES // 4)]
    close = KDTree(cells).query_pairs(apart_um, output_type="ndarray")
    cells = np.delete(cells, close[:, 1], axis=0)
    step_um = max(1.5 * apart_um, float(moving.grid.size_um.prod() / _MAX_CUBES) ** (1 / 3))
    low, high = moving.grid.bounds
    counts = np.maximum((high - low) // step_um, 1).astype(int)
    points = low + (np.indices(counts).reshape(3, -1).T + 0.5) * (high - low) / counts
    points = np.vstack([cells, points[KDTree(cells).query(points)[0] > 0.8 * step_um]])
    seen = np.isfinite(sample(moving, points) + sample(fixed, guess(points)))
    return np.asarray(points[seen][:_MAX_CUBES])


def _iterate(
    moving: Image,
    fixed: Image,
    guess: Transform,
    centres: Array,
    pixel_um: float,
    progress: Progress,
    device: torch.device,
) -> Matches:
    if len(centres) < 2:
        return Matches.proposed(centres, centres)
    moving_patches, fixed_patches = (
        Cubes(moving, _SIDE, pixel_um, device)(centres),
        Cubes(fixed, _SIDE, pixel_um, device),
    )
    placed, linear = guess(centres), _local_linear(guess, centres, _SIDE * pixel_um / 2)
    sigma_um = np.median(KDTree(centres).query(centres, [min(3, len(centres))])[0])
    nearness = np.exp(-cdist(centres, centres, "sqeuclidean") / (2 * sigma_um**2))
    some = np.arange(0, len(centres), 1 + len(centres) // 250)
    wrong = _correlate(
        moving_patches[some], fixed_patches, np.roll(placed, len(some) // 2, 0)[some], -linear[some]
    )
    chance = np.percentile(wrong[1], _CHANCE_PERCENTILE)
    for _ in progress.each(range(_MAX_ROUNDS)):
        shift, peak, inner = _correlate(moving_patches, fixed_patches, placed, linear)
        found = inner & (peak > chance)
        shift = (linear @ (pixel_um * shift)[..., None])[..., 0]
        measured = placed + shift
        weights = nearness * found * peak**2
        change = weights @ shift / (weights.sum(axis=1, keepdims=True) + 1e-4)
        placed = placed + change
        if (
            not found.any()
            or np.median(np.linalg.norm(change[found], axis=1)) < _SETTLED * pixel_um
        ):
            break
    return Matches.proposed(centres[found], measured[found], peak[found].clip(0, 1))


def _local_linear(guess: Transform, points: Array, reach_um: float) -> Array:
    """(n, 3, 3): the warp's slope across a whole cube, which a spline's kinks do not upset."""
    steps = reach_um * np.eye(3)
    slopes = (guess(points[:, None] + steps) - guess(points[:, None] - steps)) / (2 * reach_um)
    return np.swapaxes(slopes, 1, 2)


def _correlate(
    moving: Tensor, fixed: Cubes, placed: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """Each cube's (n, 3) shift in pixels, its peak from -1 to 1, and whether that is in reach."""
    batches = [slice(start, start + _BATCH) for start in range(0, len(moving), _BATCH)]
    maps = spread(
        lambda rows: _phase_maps(moving[rows], fixed(placed[rows], linear[rows])), batches
    )
    scores = torch.cat(maps).cpu().numpy()
    each = np.arange(len(scores))
    best = np.column_stack(
        np.unravel_index(scores.reshape(len(each), -1).argmax(1), scores.shape[1:])
    )
    inner = ((best > 0) & (best < 2 * _REACH)).all(axis=1)
    best = best.clip(1, 2 * _REACH - 1)
    peak, shift = scores[each, *best.T], best - float(_REACH)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        before, after = scores[each, *(best - step).T], scores[each, *(best + step).T]
        shift[:, axis] += (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-6)
    return shift, peak, np.asarray(inner)


def _phase_maps(moving: Tensor, fixed: Tensor) -> Tensor:
    """(n, 2 reach + 1, ...): how well each pair of cubes agrees at each shift."""
    taper = torch.sin(torch.pi * (positions(moving.shape[1:], moving.device) + 0.5) / _SIDE).prod(0)
    # A face of one volume would correlate with whatever lies along it in the other.
    taper = taper * (moving != 0) * (fixed != 0)
    axes = (1, 2, 3)
    first, second = (torch.fft.rfftn(cube * taper, dim=axes) for cube in (moving, fixed))
    powers = [part.real.square() + part.imag.square() for part in (first, second)]
    weight = (powers[0] * powers[1] + 1e-12) ** (-_WHITENING / 2)
    # Half of the spectrum is held, so all but the first of its last axis stand for two.
    energies = [
        2 * (power * weight).sum(axes) - (power * weight)[..., 0].sum((1, 2)) for power in powers
    ]
    maps = torch.fft.irfftn(first.conj() * second * weight, moving.shape[1:], axes, norm="forward")
    maps = maps.roll((_REACH,) * 3, axes)[:, *(slice(2 * _REACH + 1),) * 3]
    return maps / (energies[0] * energies[1] + 1e-12).sqrt()[:, None, None, None]
