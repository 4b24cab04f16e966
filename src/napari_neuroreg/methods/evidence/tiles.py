"""Observations from images: tiles of about two cells, and how each correlates at every shift.

The tiles lie on a grid, but their edges follow the dark gaps between bright structures. A cell that
lay across four tiles would make them all agree with the same stranger, and count four times.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from ...geometry.bands import DETAIL, SOMATA, Band
from ...geometry.filters import blur, compress, highest_around, squares_of
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Transform, resample
from ...geometry.windows import sliding_products
from ...model import Array, Grid, Image
from .lines import without_dark_rim, without_lines
from .observations import DEPTH_WEIGHT, Likelihood, ObservationFactory, Observations, frame_of

#: The least and the greatest side of a tile, and how far it is shifted each way, in pixels.
_TILE_PX, _REACH_PX = (12, 18), 10
#: In a volume: the shifts across at the size of somata, and the layers to either side of the guess.
_COARSE_REACH_PX, _LAYERS = 6, 4
#: Layers lie one deviation of the focus apart, and are blended by as much: the usual figure, and
#: the limits of one that is taken from the slab's thickness.
_FOCUS_UM, _FOCI_UM = 5.0, (4.0, 12.0)
#: A peak is placed to these shares of a pixel, and of a layer.
_SCATTER_PX, _SCATTER_LAYERS = 0.55, 0.8
#: Tiles grow to keep to the first number. Beyond the second, they lie apart.
_USUAL_TILES, _MAX_TILES = 400, 900
#: Filters ring for so many pixels along the edge of the data, alike in any two images.
_RIM_PX = 3
#: A tile needs data on this share of its pixels, on both sides.
_FILLED = 0.3
#: The log odds that one deviation of correlation is worth: the usual figure, then the others.
_GAINS = (2.0, 1.0, 3.5)
#: A soma shows in a focus that passes well beside its centre, so depth may scatter this much more.
_IN_DEPTH = (1.0, 2.0)
#: Light that lies within about so many pixels belongs to one structure, which may reach the second
#: number of pixels beyond the square that holds its peak.
_STRUCTURE_PX, _OVERHANG_PX = 2.0, 4
#: A peak is compared with the correlation so many pixels from it, along the tile's main direction.
_RIDGE_STEPS_PX = (-7, -3.5, 3.5, 7)
#: Shifts of the whole field beyond this many pixels are wrong placements of the same pair.
_RIVAL_PX = 4


@dataclass(frozen=True, eq=False)
class _Template:
    """The moving plane's contrast, with 0 for no data."""

    image: Image

    @cached_property
    def peaks(self) -> Array:
        """(2, y, x): the peak of the structure that each pixel belongs to, by steepest ascent."""
        data = self.image.data
        light = np.pad(blur(data.clip(0) ** 2, _STRUCTURE_PX), 1, constant_values=-1)
        down, across = np.divmod(squares_of(light, 3).reshape(*data.shape, 9).argmax(axis=2), 3)
        steps = ((down - 1) * data.shape[1] + across - 1) * (data != 0)
        reached = np.arange(data.size) + steps.ravel()
        while not np.array_equal(further := reached[reached], reached):
            reached = further
        return np.array(np.unravel_index(reached, data.shape), np.int32).reshape(2, *data.shape)

    def tiles(self, corners: Array, side: int) -> tuple[Array, Array]:
        """The (n, y, x) contrast and mask of the structures whose peaks lie in each square."""
        span = side + 2 * _OVERHANG_PX
        peaks = squares_of(_padded(self.peaks), span)[:, *corners.T] - corners.T[..., None, None]
        masks = np.asarray(((peaks >= 0) & (peaks < side)).all(axis=0), np.float32)
        return squares_of(_padded(self.image.data), span)[*corners.T] * masks, masks


class Tiles(Observations):
    """`seen` is (layers, y, x) on the pixels of the `template`, with a margin of `reach` pixels.

    Both are contrasts, with 0 for no data. Raises `FitError` where they hardly overlap.
    """

    #: The odds at each shift, less 1, which `variants` works out for each gain.
    _excess: Array

    def __init__(
        self, template: _Template, seen: Array, reach: int, guess: Transform, focus_um: float = 0.0
    ) -> None:
        moving = template.image
        corners, side = _tiling(moving.data, seen[len(seen) // 2, reach:-reach, reach:-reach])
        self.points = moving.grid.to_um(corners + (side - 1) / 2)
        self._frame, self.bends = frame_of(self.points, guess(self.points))
        self._guess = guess
        pixel_um, layer = moving.spacing[0], DEPTH_WEIGHT * focus_um
        self.scatter_um, self.blur_um = (
            np.r_[[_SCATTER_LAYERS * layer][: len(seen) - 1], [_SCATTER_PX * pixel_um] * 2],
            5.0,
        )
        across = pixel_um * np.arange(-reach, reach + 1)
        depths = layer * (np.arange(len(seen)) - len(seen) // 2)
        self._axes = [depths, across, across] if len(seen) > 1 else [across, across]
        self._scores = _scores(_correlations(template, seen, corners, side, reach))

    def variants(self) -> list["Tiles"]:
        found = []
        for gain in _GAINS:
            tiles = copy(self)
            tiles._excess = _excess_odds(self._scores, gain)
            for in_depth in _IN_DEPTH if len(self._axes) == 3 else ():
                found.append(copy(tiles))
                found[-1].scatter_um = self.scatter_um * (in_depth, 1, 1)
            found += [tiles] * (len(self._axes) == 2)
        return found

    def odds(self, offsets: Array, variance: Array) -> Array:
        return np.maximum(1 + self._sums(self._excess, offsets, variance, powers=1).ravel(), 1e-6)

    def likelihood(self, offsets: Array, variance: Array) -> Likelihood:
        # Beyond the shifts that were tried the odds are 1, so only their excess over 1 is summed.
        moments = self._sums(self._excess, offsets, variance, powers=3).reshape(len(offsets), -1)
        along = 3 ** np.arange(len(self._axes))[::-1]
        odds = np.maximum(1 + moments[:, 0], 1e-6)
        first, second = moments[:, along], moments[:, 2 * along]
        mean = first / odds[:, None]
        spread = (variance + second) / odds[:, None] - mean**2
        return Likelihood(odds, offsets + mean, spread.clip(0, 4 * variance))

    def expected_log_odds(self, offsets: Array, variance: Array, share: Array) -> float:
        gains = np.log1p(share.astype(np.float32) * self._excess)
        total = self._sums(gains, offsets, variance + self.scatter_um**2 / 2, powers=1).sum()
        # A pattern that repeats, such as a regular packing, agrees at other shifts as well.
        return float(total - 2 * max(self._best_rival(np.moveaxis(gains, -1, 0), offsets), 0))

    def placed(self, offsets: Array) -> Array:
        depth = offsets[:, :-2] @ self._frame.linear[:, :-2].T
        return np.asarray(self._guess(self.points + offsets[:, -2:]) + depth)

    def _sums(self, maps: Array, offsets: Array, variance: Array, powers: int) -> Array:
        """(n, powers, ...): each map's moments under its Gaussian, about that Gaussian's middle."""
        for shifts, middle, width in zip(
            self._axes, offsets.T, variance.T.astype(np.float32), strict=True
        ):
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


def plane_tiles(plane: Image, fixed: Image, sign: int | None = 1) -> ObservationFactory:
    """The tiles of a moving `plane` in a fixed one. With no `sign`, either may be inverted."""
    moving, smoothed = _moving_contrast(plane, DETAIL), cache(partial(smoothed_for, fixed))
    template, grid = _Template(moving), _widened(moving.grid, _REACH_PX)

    def observe(guess: Transform) -> Tiles:
        slopes = guess.jacobian(moving.grid.lattice(3))
        scale = np.sqrt(np.median(np.abs(np.linalg.det(slopes))) + 1e-6)
        pixel_um = DETAIL.pixel_um * 2 ** (round(2 * np.log2(scale)) / 2)
        seen = _contrast(resample(smoothed(pixel_um), guess, grid), DETAIL)
        agreement = sign or np.vdot(moving.data, seen[_REACH_PX:-_REACH_PX, _REACH_PX:-_REACH_PX])
        return Tiles(template, -seen[None] if agreement < 0 else seen[None], _REACH_PX, guess)

    return observe


def volume_tiles(plane: Image, contrast: Image) -> ObservationFactory:
    """The tiles of a moving `plane` in a volume's contrast, at the size of somata."""
    template = _Template(_moving_contrast(plane, SOMATA))

    def observe(guess: Transform) -> Tiles:
        seen = _layers(template.image, contrast, guess, _FOCUS_UM, _COARSE_REACH_PX, fill=0.0)
        return Tiles(template, seen, _COARSE_REACH_PX, guess, _FOCUS_UM)

    return observe


def detail_tiles(
    plane: Image, voxels_near: Callable[[Transform], Image], thickness_um: float | None = None
) -> ObservationFactory:
    """The same in finer detail, in the volume's own voxels near each guess.

    `thickness_um` is that of the focus at half its height, if it is known.
    """
    template = _Template(_moving_contrast(plane, DETAIL))
    deviation_um = thickness_um / np.sqrt(8 * np.log(2)) if thickness_um else _FOCUS_UM
    focus_um = float(np.clip(deviation_um, *_FOCI_UM))

    def observe(guess: Transform) -> Tiles:
        voxels = voxels_near(guess)
        layers = _layers(template.image, voxels, guess, focus_um, _REACH_PX, fill=np.nan)
        seen = np.array([_contrast(layer, DETAIL) for layer in layers])
        return Tiles(template, seen, _REACH_PX, guess, focus_um)

    return observe


def _layers(
    plane: Image, volume: Image, guess: Transform, focus_um: float, reach: int, fill: float
) -> Array:
    """(layers, y, x): the volume on the plane's pixels, as a focus at each depth would see it."""
    points = plane.grid.lattice()
    normal = frame_of(points, guess(points))[0].linear[:, 0] * DEPTH_WEIGHT
    # A dendrite is thinner than a layer, so no section between two layers may be passed over.
    samples = max(round(focus_um * np.linalg.norm(normal / volume.spacing)), 1)
    grid = _widened(plane.grid, reach).stacked(_LAYERS * focus_um, focus_um / samples)
    # Every layer of nodes is the same but for its depth.
    seen = resample(
        volume, lambda at: guess(at[0, ..., 1:]) + at[..., :1] * normal, grid, fill=fill
    )
    return blur(seen, (samples, 0, 0))[::samples]


def _moving_contrast(image: Image, band: Band) -> Image:
    """The moving plane's contrast. What is taken out of one side cannot agree with the other."""
    low, high = image.grid.bounds
    grid = Grid.spanning(low, high, band.pixel_um)
    data = without_dark_rim(resample(smoothed_for(image, band.pixel_um), lambda at: at, grid))
    return Image(without_lines(_contrast(data, band)), grid.spacing, grid.origin)


def _contrast(data: Array, band: Band) -> Array:
    outside = highest_around(np.pad(~np.isfinite(data), 1, constant_values=True), 2 * _RIM_PX + 1)
    inside = ~outside[1:-1, 1:-1]
    return np.asarray(band.of(compress(data), (band.pixel_um,) * 2) * inside)


def _widened(grid: Grid, margin_px: int) -> Grid:
    shape = np.add(grid.shape, 2 * margin_px)
    origin = np.subtract(grid.origin, margin_px * np.array(grid.spacing))
    return Grid(tuple(shape.tolist()), grid.spacing, tuple(origin.tolist()))


def _tiling(moving: Array, seen: Array) -> tuple[Array, int]:
    """The (n, 2) first pixel of each tile that has data on both sides, and the side of a tile."""
    both = (moving != 0) & (seen != 0)
    side = int(np.clip(np.sqrt(both.sum() / _USUAL_TILES), *_TILE_PX))
    step = max(side, int(np.ceil(np.sqrt(both.sum() / _MAX_TILES))))
    if min(both.shape) < side:
        return np.empty((0, 2), int), side
    start = np.subtract(both.shape, side) % step // 2
    tiles = squares_of(both, side)[start[0] :: step, start[1] :: step]
    return start + step * np.argwhere(tiles.mean(axis=(2, 3)) >= _FILLED), side


def _padded(data: Array) -> Array:
    return np.pad(data, [(0, 0)] * (data.ndim - 2) + [(_OVERHANG_PX, _OVERHANG_PX)] * 2)


def _scores(correlations: Array) -> Array:
    """((layers,) shifts, shifts, n): each tile's correlation at each shift, in deviations.

    The tiles come last, since NumPy is slow along a short axis.
    """
    scores = _without_ridges(correlations)
    scores = (scores - scores.mean()) / (scores.std() + 1e-9)
    return np.moveaxis(scores if scores.shape[1] > 1 else scores[:, 0], 0, -1).copy()


def _excess_odds(scores: Array, gain: float) -> Array:
    """The odds at each shift, less 1. The null is the same tile at all its other shifts."""
    shifts = tuple(range(scores.ndim - 1))
    odds = np.exp(gain * (scores - scores.max(shifts, keepdims=True)))
    return np.asarray(odds / odds.mean(shifts, keepdims=True) - 1)


def _correlations(template: _Template, seen: Array, corners: Array, side: int, reach: int) -> Array:
    """(n, layers, shifts, shifts). Faint tiles are held down, as theirs are mostly noise."""
    tiles, masks = (part[:, None] for part in template.tiles(corners, side))
    span = tiles.shape[-1] + 2 * reach
    areas = squares_of(_padded(seen), span)[:, *corners.T].swapaxes(0, 1)
    products, power = sliding_products(tiles, areas), sliding_products(masks, areas**2).clip(0)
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
    line = low.clip(0, 1) + high.clip(-1, 0)
    return np.where(np.isfinite(low), maps - line, 0)
