"""BigWarp's landmarks in the µm of two sides, and back.

BigWarp stores a pixel's index times whatever calibration Fiji gave the image, plus the origin that
an ImageJ TIFF states, and no unit. That is pixels for an uncalibrated file, µm for a microscope's
TIFF that is tagged in cm, and never a size that was given or corrected here.

Landmarks are read and written in that calibration, so exported ones fit the two files as BigWarp
opens them. A side that has no image file gets µm. If the calibration was changed in Fiji and not
saved, or the ex-vivo image was BigWarp's moving one, the images around the pairs tell that, and a
warning says so. A few wrong pairs do not change how the file is read.

Of several planes, a slice's index is the plane's number. Their µm are those of the planes' depths.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from ..geometry.filters import blur
from ..geometry.transforms import Affine, Transform, sample
from ..io.exchange.bigwarp import fiji_calibration, read_landmarks, write_landmarks
from ..model import Array, FitError, Grid, InputError, Matches, Progress, Settings, Side

#: Readings are compared by the images around at most this many pairs.
_PROBES = 12
#: A patch holds a soma and its neighbours, and a hand-placed pair may be off by the slack.
_PATCH_UM, _SLACK_UM, _STEP_UM = 36.0, 6.0, 2.0
#: Another reading replaces BigWarp's usual one if its agreement, 0 to 1, is higher by this.
_CLEARLY_BETTER = 0.15
#: Landmarks agree with a known warp while they miss it by less than this share of their spread.
_MISS_SHARE = 0.1
#: Under a reading that is worth considering, more than this share of the pairs is on the images.
_MIN_INSIDE = 0.5
#: Up to this share of the pairs may be wrong, and is left out when a reading is judged.
_MAX_WRONG = 0.25


@dataclass(frozen=True)
class _Unit:
    """One way in which a side's coordinates may be meant."""

    name: str
    #: The side's pixels, in that unit.
    grid: Grid


def read_pairs(
    path: Path, moving: Side, fixed: Side, settings: Settings, progress: Progress
) -> Matches:
    """Read the active landmarks as hand-placed matches in each side's µm. Raises `InputError`."""
    matches = read_matches(path, moving, fixed, settings, progress)
    if not matches.kept.any():
        raise InputError(f"{path} has no active landmark. Tick Active for some in BigWarp.")
    return matches[matches.kept]


def read_matches(
    path: Path,
    moving: Side,
    fixed: Side,
    settings: Settings,
    progress: Progress,
    warp: Transform | None = None,
) -> Matches:
    """Read every landmark in each side's µm, and reject the inactive ones. Raises `InputError`.

    They are read as BigWarp opens the two files, unless another unit or the two images in each
    other's place clearly fit better. The images decide that, or without them a known `warp`.
    """
    if fixed.part_name == "section":
        raise InputError(
            f"The landmarks in {path.name} do not say which section of {fixed.name} they lie in. "
            "Place the pairs in napari instead."
        )
    found = read_landmarks(path)
    units = list(
        product(_units(moving, settings.moving_scene), _units(fixed, settings.fixed_scene))
    )
    readings: list[tuple[Matches, str]] = []
    for swapped in (False, True):
        ends = (found.fixed, found.moving) if swapped else (found.moving, found.fixed)
        if not all(map(_suits, ends, (moving, fixed))):
            continue
        for first, second in units:
            points = _to_um(ends[0], first, moving), _to_um(ends[1], second, fixed)
            words = f"in {first.name} of {moving.name} and {second.name} of {fixed.name}"
            words += f", with {fixed.name} as BigWarp's moving image" * swapped
            usual = not swapped and (first, second) == units[0]
            matches = replace(found, moving=points[0], fixed=points[1])
            readings.append((matches, "" if usual else words))
    if not readings:
        raise InputError(
            f"{path} pairs {found.moving.shape[1]}D with {found.fixed.shape[1]}D points, and this "
            f"registration pairs {moving.grid.ndim}D with {fixed.grid.ndim}D. Open the same two "
            "images in BigWarp."
        )
    matches, words = _likeliest(readings, moving, fixed, warp)
    if words:
        progress.warn(f"The landmarks in {path.name} fit best {words}, and were read so.")
    if outside := np.count_nonzero(~_inside(matches, moving, fixed)):
        progress.warn(
            f"{outside} of the {len(matches)} landmarks in {path.name} lie outside the images. "
            "Check that BigWarp had these two files open, uncropped."
        )
    return matches


def write_matches(
    path: Path, matches: Matches, moving: Side, fixed: Side, settings: Settings, progress: Progress
) -> None:
    """Write matches as landmarks that fit the two files as BigWarp opens them."""
    ends = []
    for side, points, scene in (
        (moving, matches.moving, settings.moving_scene),
        (fixed, matches.fixed, settings.fixed_scene),
    ):
        stated = _calibration(side, scene)
        if stated is None:
            if side.path is not None and not side.cells_only:
                progress.warn(
                    f"{side.name} is not at hand as an image file, so its landmarks are in µm. In "
                    f"Fiji, give it {side.grid.spacing[-1]:.4g} µm pixels in Image > Properties."
                )
            ends.append(points)
            continue
        pixels = side.to_pixels(points)
        if side is moving and pixels.shape[1] < matches.fixed.shape[1]:
            pixels = np.insert(pixels, 0, settings.moving_plane or 0, axis=1)
        sizes, origin = (values[-pixels.shape[1] :] for values in stated)
        ends.append(pixels * sizes + origin)
    write_landmarks(path, replace(matches, moving=ends[0], fixed=ends[1]))


def _calibration(side: Side, scene: int | None) -> tuple[Array, Array] | None:
    if side.path is not None and not side.cells_only and len(side.axes) == side.grid.ndim:
        with suppress(InputError):
            return fiji_calibration(side.path, scene)
    return None


def _units(side: Side, scene: int | None) -> list[_Unit]:
    """List the distinct units that a side's landmarks may have, the usual one first."""
    grid = side.grid
    pixels = Grid(grid.shape, (1.0,) * grid.ndim, (0.0,) * grid.ndim)
    units = [_Unit("µm", grid), *[_Unit("pixels", pixels)] * (len(side.axes) == grid.ndim)]
    if calibration := _calibration(side, scene):
        sizes, origin = (tuple(values[-grid.ndim :].tolist()) for values in calibration)
        stated = Grid(grid.shape, sizes, origin)
        # Early versions of BigWarp ignore the origin.
        units[:0] = [
            _Unit("pixels" if stated == pixels else "the stated unit", stated),
            _Unit("the stated unit without the origin", replace(pixels, spacing=sizes)),
        ]
    return [
        unit
        for at, unit in enumerate(units)
        if not any(np.allclose(unit.grid.bounds, u.grid.bounds, 1e-3, 0) for u in units[:at])
    ]


def _suits(points: Array, side: Side) -> bool:
    """Tell whether points can be this side's. In a 3D session, a plane's share one depth."""
    if points.shape[1] == 3 and side.grid.ndim == 2:
        return bool(np.ptp(points[:, 0]) <= 1)
    return bool(points.shape[1] == side.grid.ndim)


def _to_um(points: Array, unit: _Unit, side: Side) -> Array:
    points = points[:, -side.grid.ndim :]
    return points if unit.grid is side.grid else side.to_um(unit.grid.to_pixels(points))


def _inside(matches: Matches, moving: Side, fixed: Side) -> Array:
    return np.asarray(moving.grid.contains(matches.moving) & fixed.grid.contains(matches.fixed))


def _likeliest(
    readings: list[tuple[Matches, str]], moving: Side, fixed: Side, warp: Transform | None
) -> tuple[Matches, str]:
    """Choose BigWarp's usual reading, which is the first, unless another is clearly better."""
    inside = np.array([_inside(matches, moving, fixed).mean() for matches, _ in readings])
    possible = np.flatnonzero(inside > _MIN_INSIDE).tolist()
    if len(possible) < 2:
        return readings[possible[0] if possible else 0]
    # A pair outside the images counts against a reading only beyond those that may be wrong.
    scores = np.minimum(inside[possible] + _MAX_WRONG, 1)
    scores += [
        _agreement(m[m.kept], moving, fixed, warp) for m, _ in (readings[n] for n in possible)
    ]
    scores[0] += _CLEARLY_BETTER
    return readings[possible[scores.argmax()]]


def _agreement(pairs: Matches, moving: Side, fixed: Side, warp: Transform | None) -> float:
    """Score from 0 to 1 how well the pairs suit the images, or the warp if a volume is closed."""
    try:
        if fixed.grid.ndim == 2 or fixed.volume is not None:
            return _correlation(pairs, moving, fixed)
    except (FitError, InputError):
        pass
    if warp is None or len(pairs) < 2:
        return 0.0
    miss = np.median(np.linalg.norm(warp(pairs.moving) - pairs.fixed, axis=1))
    spread = np.linalg.norm(np.ptp(pairs.fixed, axis=0)) + 1e-9
    return float(max(1 - miss / (_MISS_SHARE * spread), 0))


def _consistent(pairs: Matches) -> Matches:
    """Pick a few pairs, and drop one by one those that most spoil an affine fit of the others."""
    rows = np.unique(np.linspace(0, len(pairs) - 1, _PROBES).astype(int))[: len(pairs)]

    def misfit(rows: Array) -> float:
        design = np.c_[pairs.moving[rows], np.ones(len(rows))]
        fitted = design @ np.linalg.lstsq(design, pairs.fixed[rows])[0]
        return float(np.square(fitted - pairs.fixed[rows]).sum())

    # An affine map fits ndim + 1 pairs exactly, so a wrong one shows only among two more.
    for _ in range(
        min(round(_MAX_WRONG * len(rows) - 0.01), len(rows) - pairs.moving.shape[1] - 2)
    ):
        rows = min((np.delete(rows, at) for at in range(len(rows))), key=misfit)
    return pairs[rows]


def _correlation(pairs: Matches, moving: Side, fixed: Side) -> float:
    """Return the mean correlation of the two images' detail around the pairs."""
    # This brings in scipy.signal and scipy.stats, a second that few registrations need.
    from skimage.feature import match_template

    pairs = _consistent(pairs)
    linear = Affine.fit(pairs.moving, pairs.fixed).linear
    steps = np.arange(-_PATCH_UM - _SLACK_UM, _PATCH_UM + _SLACK_UM + 1e-6, _STEP_UM)
    offsets = np.zeros((len(steps), len(steps), moving.grid.ndim))
    offsets[..., -2:] = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    inner = slice(round(_SLACK_UM / _STEP_UM), -round(_SLACK_UM / _STEP_UM))
    scores = []
    for row in range(len(pairs)):
        here = _detail(sample(moving.searched, pairs.moving[row] + offsets))
        there = _detail(sample(fixed.searched, pairs.fixed[row] + offsets @ linear.T))
        scores.append(match_template(there, here[inner, inner]).max())
    # A few patches can agree by chance, so they count for less.
    return float(np.sum(scores) / (len(scores) + 1))


def _detail(patch: Array) -> Array:
    return np.asarray(np.nan_to_num(blur(patch, 1.0) - blur(patch, 4.0)))
