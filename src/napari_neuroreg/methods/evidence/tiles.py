"""Observations from images: tiles of about two cells, and how each correlates at every shift."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...geometry.bands import DETAIL, SOMATA, Band
from ...geometry.filters import blur, compress, highest_around, squares_of
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Transform, resample
from ...model import Array, Grid, Image
from ..matching.windows import sliding_sums
from .lines import without_dark_rim, without_lines
from .observations import DEPTH_WEIGHT, Likelihood, Observations, frame_of

#: The least and the greatest side of a tile, and how far it is shifted each way, in pixels.
_TILE_PX, _REACH_PX = (12, 18), 10
#: In a volume: the shifts across, the layers to either side of the guess, and their distance.
_VOLUME_REACH_PX, _LAYERS, _LAYER_UM = 6, 4, 5.0
#: Layers are blended by this much, since the two-photon image is no thin section either.
_DEPTH_BLUR_UM = 5.0
#: Tiles grow to keep to the first number. Beyond the second, they lie apart.
_USUAL_TILES, _MAX_TILES = 400, 900
#: Filters ring for so many pixels along the edge of the data, alike in any two images.
_RIM_PX = 3
#: A tile needs data on this share of its pixels, on both sides.
_FILLED = 0.3
#: The log odds that one deviation of correlation is worth: the usual figure, then the others.
_GAINS = (2.0, 1.0, 3.5)
#: A peak is compared with the correlation so many pixels from it, along the tile's main direction.
_RIDGE_STEPS_PX = (-7, -3.5, 3.5, 7)
#: Reading between pixels lowers the crest of a ridge by about this factor.
_RIDGE_WEIGHT = 1.1
#: Shifts of the whole field beyond this many pixels are wrong placements of the same pair.
_RIVAL_PX = 4

#: Each image is heard under many guesses, and prepared only once.
_prepared: WeakKeyDictionary[Image, dict[Band | float, Image]] = WeakKeyDictionary()


class Tiles(Observations):
    """`seen` is (layers, y, x) on the pixels of `own`, with a margin of `reach` pixels.

    Both are contrasts, with 0 for no data. Raises `FitError` where they hardly overlap.
    """

    strays = True

    def __init__(self, own: Image, seen: Array, reach: int, guess: Transform) -> None:
        corners, side = _tiling(own.data, seen[len(seen) // 2, reach:-reach, reach:-reach])
        self.points = own.grid.to_um(corners + (side - 1) / 2)
        self._frame, self.bends = frame_of(self.points, guess(self.points))
        self._guess = guess
        pixel_um = own.spacing[0]
        self.scatter_um, self.blur_um = 0.55 * pixel_um, 5.0
        across = pixel_um * np.arange(-reach, reach + 1)
        depths = DEPTH_WEIGHT * _LAYER_UM * (np.arange(len(seen)) - len(seen) // 2)
        self._axes = [depths, across, across] if len(seen) > 1 else [across, across]
        scores = _without_ridges(_correlations(own.data, seen, corners, side, reach))
        scores = (scores - scores.mean()) / (scores.std() + 1e-9)
        # The tiles come last from here on, since NumPy is slow along a short axis.
        self._scores = np.moveaxis(scores if len(seen) > 1 else scores[:, 0], 0, -1).copy()
        self._gain = _GAINS[0]

    def variants(self) -> list["Tiles"]:
        others = [copy(self) for _ in _GAINS[1:]]
        for other, gain in zip(others, _GAINS[1:], strict=True):
            other._gain = gain
            vars(other).pop("_excess", None)
        return [self, *others]

    def likelihood(self, offsets: Array, variance: Array) -> Likelihood:
        # Beyond the shifts that were tried the odds are 1, so only their excess over 1 is summed.
        moments = self._sums(self._excess, offsets, variance, powers=3)
        ndim = len(self._axes)
        odds = np.maximum(1 + moments.reshape(len(moments), -1)[:, 0], 1e-6)
        first, second = (
            np.column_stack([moments[:, *power * step] for step in np.eye(ndim, dtype=int)])
            for power in (1, 2)
        )
        mean = first / odds[:, None]
        spread = (variance + second.mean(axis=1)) / odds - (mean**2).mean(axis=1)
        return Likelihood(odds, offsets + mean, spread.clip(0, 4 * variance))

    def expected_log_odds(self, offsets: Array, variance: Array, share: float) -> float:
        gains = np.log1p(np.float32(share) * self._excess)
        total = self._sums(gains, offsets, variance + self.scatter_um**2 / 2, powers=1).sum()
        # A pattern that repeats, such as a regular packing, agrees at other shifts as well.
        return float(total - 2 * max(self._best_rival(np.moveaxis(gains, -1, 0), offsets), 0))

    def placed(self, offsets: Array) -> Array:
        depth = offsets[:, :-2] @ self._frame.linear[:, :-2].T
        return np.asarray(self._guess(self.points + offsets[:, -2:]) + depth)

    @cached_property
    def _excess(self) -> Array:
        """The odds at each shift, less 1. The null is the same tile at all its other shifts."""
        shifts = tuple(range(self._scores.ndim - 1))
        odds = np.exp(self._gain * (self._scores - self._scores.max(shifts, keepdims=True)))
        return np.asarray(odds / odds.mean(shifts, keepdims=True) - 1)

    def _sums(self, maps: Array, offsets: Array, variance: Array, powers: int) -> Array:
        """(n, powers, ...): each map's moments under its Gaussian, about that Gaussian's middle."""
        width = variance.astype(np.float32)
        for shifts, middle in zip(self._axes, offsets.T, strict=True):
            apart = (shifts[:, None] - middle).astype(np.float32)
            terms = np.empty((powers, *apart.shape), np.float32)
            weights = np.exp(np.maximum(apart * apart / (-2 * width), -40), out=terms[0])
            scale = np.float32(shifts[1] - shifts[0]) / np.sqrt(2 * np.pi * width)
            weights *= scale / np.maximum(weights.sum(axis=0) * scale, 1)
            for power in range(1, powers):
                np.multiply(terms[power - 1], apart, out=terms[power])
            maps = np.einsum("s...n,psn->...pn", maps, terms)
        return np.moveaxis(maps, -1, 0).astype(float)

    def _best_rival(self, gains: Array, offsets: Array) -> float:
        """The most that all tiles gain together at one shift away from `offsets`."""
        steps = np.array([shifts[1] - shifts[0] for shifts in self._axes])
        size = np.array(gains.shape[1:])
        starts = np.rint(offsets / steps).astype(int).clip(-size, size)[:, -2:] + size[-2:]
        if gains.ndim == 4:
            layer = (np.rint(offsets[:, 0] / steps[0]).astype(int) + _LAYERS).clip(0, 2 * _LAYERS)
            gains = gains[np.arange(len(gains)), layer]
        side = size[-1]
        # Few tiles have an offset of their own, so those that share one are summed first.
        places, owners = np.unique(starts @ (2 * side + 1, 1), return_inverse=True)
        members = (owners == np.arange(len(places))[:, None]).astype(np.float32)
        summed = (members @ gains.reshape(len(gains), -1)).reshape(-1, side, side)
        shifted = np.zeros((3 * side, 3 * side), np.float32)
        for y, x, part in zip(*np.divmod(places, 2 * side + 1), summed, strict=True):
            shifted[2 * side - y : 3 * side - y, 2 * side - x : 3 * side - x] += part
        totals = shifted[side : 2 * side, side : 2 * side]
        apart = np.hypot(*(np.indices(totals.shape) - side // 2))
        return float(totals[apart > _RIVAL_PX].max())


def plane_tiles(moving: Image, fixed: Image, guess: Transform, sign: int | None = 1) -> Tiles:
    """The observations of two planes. With no `sign`, either may show its cells dark on bright."""
    own = _own(moving, DETAIL)
    grid = _widened(own.grid, _REACH_PX)
    slopes = guess.jacobian(own.grid.lattice(3))
    scale = np.sqrt(np.median(np.abs(np.linalg.det(slopes))) + 1e-6)
    pixel_um = DETAIL.pixel_um * 2 ** (round(2 * np.log2(scale)) / 2)
    seen = _contrast(resample(_smoothed(fixed, pixel_um), guess, grid), DETAIL)
    if sign is None:
        inner = seen[_REACH_PX:-_REACH_PX, _REACH_PX:-_REACH_PX]
        sign = -1 if np.vdot(own.data, inner) < 0 else 1
    return Tiles(own, sign * seen[None], _REACH_PX, guess)


def volume_tiles(moving: Image, other: Image, guess: Transform) -> Tiles:
    """The observations of a plane in a volume's contrast."""
    own = _own(moving, SOMATA)
    points = own.grid.lattice()
    layer = frame_of(points, guess(points))[0].linear[:, 0] * DEPTH_WEIGHT
    grid = _widened(own.grid, _VOLUME_REACH_PX).stacked(_LAYERS * _LAYER_UM, _LAYER_UM)
    # Every layer of nodes is the same but for its depth.
    seen = resample(other, lambda at: guess(at[0, ..., 1:]) + at[..., :1] * layer, grid, fill=0)
    return Tiles(own, blur(seen, (_DEPTH_BLUR_UM / _LAYER_UM, 0, 0)), _VOLUME_REACH_PX, guess)


def _own(image: Image, band: Band) -> Image:
    """The moving plane's contrast. What is taken out of one side cannot agree with the other."""
    made = _prepared.setdefault(image, {})
    if band not in made:
        low, high = image.grid.bounds
        grid = Grid.spanning(low, high, band.pixel_um)
        data = without_dark_rim(resample(smoothed_for(image, band.pixel_um), lambda at: at, grid))
        made[band] = Image(without_lines(_contrast(data, band)), grid.spacing, grid.origin)
    return made[band]


def _smoothed(image: Image, pixel_um: float) -> Image:
    made = _prepared.setdefault(image, {})
    if pixel_um not in made:
        made[pixel_um] = replace(smoothed_for(image, pixel_um))
    return made[pixel_um]


def _contrast(data: Array, band: Band) -> Array:
    outside = highest_around(np.pad(~np.isfinite(data), 1, constant_values=True), 2 * _RIM_PX + 1)
    inside = ~outside[1:-1, 1:-1]
    return np.asarray(band.of(compress(data), (band.pixel_um,) * 2) * inside)


def _widened(grid: Grid, margin_px: int) -> Grid:
    shape = np.add(grid.shape, 2 * margin_px)
    origin = np.subtract(grid.origin, margin_px * np.array(grid.spacing))
    return Grid(tuple(shape.tolist()), grid.spacing, tuple(origin.tolist()))


def _tiling(own: Array, seen: Array) -> tuple[Array, int]:
    """The (n, 2) first pixel of each tile that has data on both sides, and the side of a tile."""
    both = (own != 0) & (seen != 0)
    side = int(np.clip(np.sqrt(both.sum() / _USUAL_TILES), *_TILE_PX))
    step = max(side, int(np.ceil(np.sqrt(both.sum() / _MAX_TILES))))
    if min(both.shape) < side:
        return np.empty((0, 2), int), side
    start = np.subtract(both.shape, side) % step // 2
    tiles = squares_of(both, side)[start[0] :: step, start[1] :: step]
    return start + step * np.argwhere(tiles.mean(axis=(2, 3)) >= _FILLED), side


def _correlations(own: Array, seen: Array, corners: Array, side: int, reach: int) -> Array:
    """(n, layers, shifts, shifts). Faint tiles are held down, as theirs are mostly noise."""
    tiles = squares_of(own, side)[*corners.T][:, None]
    areas = squares_of(seen, side + 2 * reach)[:, *corners.T].swapaxes(0, 1)
    products, power = sliding_sums(tiles, areas, np.ones(side, np.float32))
    power *= (tiles**2).sum(axis=(2, 3), keepdims=True)
    return np.asarray(products / np.sqrt(power + 0.5 * power.mean() + 1e-12))


def _without_ridges(maps: Array) -> Array:
    """Less what holds all along a line. Any two margins, windows or seams agree in that way."""
    side = maps.shape[-1]
    down, across = np.gradient(maps, axis=(2, 3))
    twice = ((across**2 - down**2) + 2j * down * across).sum(axis=(1, 2, 3))
    angle = np.angle(twice) / 2
    along = np.column_stack([np.cos(angle), -np.sin(angle)]).astype(np.float32)
    pixels = np.arange(side, dtype=np.float32)
    low, high = (np.full(maps.shape, end, np.float32) for end in (np.inf, -np.inf))
    # Row `side + k` of this is the unit vector k, and empty where k lies outside the map.
    units = np.eye(3 * side + 1, side, -side, dtype=np.float32)
    for step in _RIDGE_STEPS_PX:
        moves = np.clip(step * along.T, -side, side)
        whole = np.floor(moves)
        first, share = whole.astype(int)[..., None] + np.arange(side, 2 * side), moves - whole
        near, far = units[first], units[first + 1]
        far -= near
        far *= share[..., None, None]
        far += near
        # A place beyond the map gives NaN, which the extremes pass over.
        far[np.abs(pixels + moves[..., None] - side // 2) > side // 2] = np.nan
        moved = far[0][:, None] @ maps @ far[1][:, None].swapaxes(2, 3)
        np.fmin(low, moved, out=low)
        np.fmax(high, moved, out=high)
    line = _RIDGE_WEIGHT * (low.clip(0, 1) + high.clip(-1, 0))
    return np.where(np.isfinite(low), maps - line, 0)
