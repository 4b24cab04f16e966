"""Whether the planes of a volume are sections that were mounted separately and never aligned.

In an aligned volume, a plane is most like its neighbour as the two lie. Between two sections it is
much more like it after a shift or a turn, by the vessels and the cut cells that both show. Planes
that are too far apart to share anything fit under no move, so a coarse z step is not mistaken for
this. Nor is a shift that all planes have alike, which only shears the volume,
nor a slanted face of the tissue.
"""

from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ..geometry.bands import SOMATA
from ..geometry.filters import block_means, compress, highest_around, without_padding
from ..model import Array, Image, Progress

#: Planes are compared within a disc of at most this width, and no closer together than the step.
_WIDTH_UM, _STEP_UM = 300.0, 3.0
#: A narrower volume has too few cells to tell a move from chance.
_MIN_WIDTH_PX = 32
#: Somata and most vessels are narrower than this.
_NARROW_PX = 9
#: A move fits if it stands this many deviations above all shifts. The best by chance reaches 6.
_FIT_SIGMAS = 8.0
#: It must also correlate this many times as well as the planes do where they lie.
_TIMES_BETTER = 1.5
#: The fit is judged in this many sectors of the disc.
_SECTORS = 8
#: The cuts of serial two-photon tomography move by up to 9 µm, and mostly by half of that. Sections
#: are unaligned if the largest move exceeds a soma's width, or the second largest most of it.
_MOVES_UM = (12.0, 8.0)
#: Turns are tried in steps that move the disc's rim by about a soma's radius.
_TURN_DEG, _SLIGHT_TURNS = 2.0, 4
#: Every turn and mirroring is slow to try, and is tried on only so many pairs of planes.
_FULL_SEARCHES = 4
#: At most this many voxels are read at once.
_READ_VOXELS = 2**25


class _Move(NamedTuple):
    correlation: float
    #: How far that stands above the other moves throughout the disc, in their deviations.
    sigmas: float
    #: How far it takes a typical point.
    size_um: float


def section_starts(volume: Image, bounds: Array, progress: Progress) -> list[int]:
    """List the planes that are displaced against the plane before, within (2, 3) µm `bounds`.

    They count from the first plane of `volume`. The list is empty if it is aligned well enough.
    """
    middle = bounds.mean(axis=0)
    half = np.array([np.ptp(bounds[:, 0]), _WIDTH_UM, _WIDTH_UM]) / 2
    block = volume.within([middle - half, middle + half])
    # A coarser level of the file will do, if it keeps the planes and shows the cells.
    enough = np.maximum(block.spacing, (_STEP_UM, SOMATA.pixel_um / 2, SOMATA.pixel_um / 2))
    block = [block, *(level for level in block.pyramid if all(level.spacing <= enough))][-1]
    first = round(volume.grid.to_pixels(block.origin)[0])
    stride = max(int(_STEP_UM / block.spacing[0]), 1)
    planes = _contrasts(block, stride, progress)
    if len(planes) < 2 or planes.shape[1] < _MIN_WIDTH_PX:
        return []
    unturned = [_correlations(*pair) for pair in pairwise(planes)]
    shear, usual = _usual_shift(unturned), np.median([scores.max() for scores in unturned])
    slight = [(_TURN_DEG * n, False) for n in range(-_SLIGHT_TURNS, _SLIGHT_TURNS + 1)]
    every = [(turn, flip) for turn in np.arange(0, 360, _TURN_DEG) for flip in (False, True)]
    moves, searches = {}, 0
    for index, scores in enumerate(unturned):
        progress.check()
        as_they_lie = max(scores[0, 0], scores[shear])
        if _TIMES_BETTER * as_they_lie > max(usual, scores.max()):
            continue
        move = _best_move(planes[index], planes[index + 1], slight)
        unrelated = move.sigmas < _FIT_SIGMAS and as_they_lie < 3 * scores.std()
        if unrelated and searches < _FULL_SEARCHES:
            move = _best_move(planes[index], planes[index + 1], every)
            searches += 1
        if move.sigmas >= _FIT_SIGMAS and move.correlation > _TIMES_BETTER * as_they_lie:
            moves[first + round((index + 1) * stride * block.spacing[0] / volume.spacing[0])] = (
                move.size_um
            )
    largest = zip(sorted(moves.values(), reverse=True), _MOVES_UM, strict=False)
    return list(moves) if any(size_um > limit_um for size_um, limit_um in largest) else []


def _contrasts(block: Image, stride: int, progress: Progress) -> Array:
    """Return the (planes, side, side) detail within a central disc, each plane of norm 1 or 0."""
    factors = np.maximum(SOMATA.pixel_um // np.array(block.spacing[1:]), 1).astype(int)
    rows, columns = block.grid.shape[1:] // factors * factors
    spacing = factors * block.spacing[1:]
    side = int(min(block.grid.size_um[1:]) / SOMATA.pixel_um)
    if side < _MIN_WIDTH_PX:
        return np.empty((0, side, side))
    offsets = np.indices((side, side)) - (side - 1) / 2
    disc = np.hypot(*offsets) < side / 2
    at = offsets * (SOMATA.pixel_um / spacing)[:, None, None]
    at += ((rows, columns) / factors - 1)[:, None, None] / 2
    data, planes = block.data[::stride, :rows, :columns], []
    batch = max(_READ_VOXELS // (rows * columns), 1)
    batches = (np.asarray(data[start : start + batch]) for start in range(0, len(data), batch))
    for plane in chain.from_iterable(batches):
        progress.check()
        tissue = compress(without_padding(block_means(plane, factors)))
        detail = SOMATA.of(_without_edges(tissue), spacing)
        detail = scipy.ndimage.map_coordinates(detail, at, order=1)
        # A move must fit throughout the disc, which a corner of the tissue cannot show.
        detail *= np.mean(detail[disc] != 0) > 0.5
        # Stripes and the edges of tiles lie along the axes in every plane.
        detail -= detail.mean(axis=0)
        detail -= detail.mean(axis=1, keepdims=True)
        detail *= disc
        planes.append(detail / (np.linalg.norm(detail) or 1))
    return np.array(planes)


def _without_edges(plane: Array) -> Array:
    """Return only what is narrow, whether bright or dark. An opening and a closing keep the rest.

    The tissue's own face moves from plane to plane wherever it is slanted.
    """

    def highest(values: Array) -> Array:
        return highest_around(np.where(np.isnan(plane), -np.inf, values), _NARROW_PX)

    opened, closed = highest(-highest(-plane)), -highest(-highest(plane))
    with np.errstate(invalid="ignore"):
        return np.asarray(plane - (opened + closed) / 2)


def _correlations(one: Array, other: Array) -> Array:
    """Return the correlation of two planes at every shift, which wraps around from (0, 0)."""
    spectrum = scipy.fft.rfft2(one) * scipy.fft.rfft2(other).conj()
    return np.asarray(scipy.fft.irfft2(spectrum, one.shape))


def _usual_shift(correlations: list[Array]) -> tuple[int, ...]:
    """Return the shift at which most neighbouring planes agree, as an index of `_correlations`."""
    usual = np.median([np.zeros_like(correlations[0]), *correlations], axis=0)
    best = np.unravel_index(usual.argmax(), usual.shape) if len(correlations) > 2 else (0, 0)
    return tuple(map(int, best))


def _best_move(one: Array, other: Array, turns: list[tuple[float, bool]]) -> _Move:
    """Try every shift of `other` at each of the `turns`, in degrees and whether mirrored."""
    best, variance = (-1.0, other, 0, 0.0, False), 0.0
    for turn, flip in turns:
        turned = scipy.ndimage.rotate(other[::-1] if flip else other, turn, reshape=False, order=1)
        scores = _correlations(one, turned)
        variance += scores.var() / len(turns)
        if scores.max() > best[0]:
            best = float(scores.max()), turned, int(scores.argmax()), turn, flip
    score, turned, index, turn, flip = best
    side = len(one)
    shift = (np.array(divmod(index, side)) + side // 2) % side - side // 2
    products = one * np.roll(turned, tuple(shift), (0, 1))
    sectors = np.arctan2(*np.indices(one.shape) - side / 2) // (2 * np.pi / _SECTORS) % _SECTORS
    # One dendrite may fit another, so the sector in the middle of the ranking stands for all.
    typical = np.median(np.bincount(sectors.astype(int).ravel(), products.ravel())) * _SECTORS
    # A turn moves the points of a disc as far, on average, as those at 2/3 of its radius.
    turned_px = side if flip else 2 / 3 * side * abs(np.sin(np.radians(turn) / 2))
    size_um = float(np.hypot(np.linalg.norm(shift), turned_px)) * SOMATA.pixel_um
    return _Move(score, min(score, typical) / (np.sqrt(variance) or 1), size_um)
