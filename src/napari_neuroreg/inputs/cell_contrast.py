"""How much more an image stands out at given positions than at shifted copies of them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from ..geometry.filters import block_means, blur
from ..model import Array, Side

#: The bands between these blurs, in a soma's radii, suit a nucleus, a soma and one twice as large.
_BLURS = (0.25, 0.5, 1.0, 2.0)
#: The image is binned until a soma's radius is about this many pixels.
_RADIUS_PX = 3.0
#: Only a block around the cells is read: this many radii to either side, and so many pixels.
_REACH_RADII = {2: (100, 100), 3: (8, 35, 35)}
_MAX_PIXELS = 2**24
#: More cells than this add time and no certainty.
_MAX_CELLS, _MAX_SCORED = 600, 250
#: A quarter of the field is judged only if it has this many cells.
_MIN_IN_QUARTER = 8
#: (copies, 2): shifts of 2 to 6 radii, spread evenly by the golden angle.
_COPIES = np.arange(40)
_SHIFTS = np.linspace(2, 6, 40)[:, None] * np.c_[np.sin(2.4 * _COPIES), np.cos(2.4 * _COPIES)]


@dataclass(frozen=True)
class Evidence:
    #: In standard deviations of what shifted copies give, whether the cells are bright or dark.
    sigmas: float = 0.0
    #: From 0 where cells are like their surroundings to 1 where each outdoes all its copies.
    strength: float = 0.0
    #: How many cells it rests on.
    cells: int = 0
    #: The strength in the weakest quarter of the field, as a share of that in the strongest.
    evenness: float = 0.0


@dataclass(frozen=True, eq=False)
class Contrast:
    """An image's detail at the scale of somata. Positions are in the pixels of the whole input."""

    #: (bands, ...) from -1 to 1, and NaN where there is no image.
    bands: Array
    #: The position of the first binned pixel, its size, and a soma's radius, along each axis.
    start: Array
    step: Array
    radius: Array

    @classmethod
    def of(cls, side: Side, radius_um: float, middle: Array) -> "Contrast":
        """Of the part of a side's image around the position `middle`."""
        image, grid = side.searched, side.grid
        radius, shape = radius_um / np.array(grid.spacing), np.array(image.grid.shape)
        size = np.minimum(np.ceil(2 * radius * _REACH_RADII[grid.ndim]) + 2, shape)
        size[-2:] *= min(np.sqrt(_MAX_PIXELS / size.prod()), 1)
        step = np.clip(np.rint(radius / _RADIUS_PX), 1, size // 1).astype(int)
        counts, corner = size.astype(int) // step, grid.to_pixels(image.origin)
        low = np.clip(middle - corner - size / 2, 0, shape - counts * step).astype(int)
        data = np.asarray(
            image.data[tuple(map(slice, low.tolist(), (low + counts * step).tolist()))]
        )
        data = block_means(data, step)
        blurs = [blur(data, share * radius / step) for share in _BLURS]
        bands = np.stack([fine - coarse for fine, coarse in pairwise(blurs)])
        for band in bands:
            band[...] = np.tanh(band / (2 * np.abs(np.nan_to_num(band)).mean() + 1e-30))
        return cls(bands, corner + low + (step - 1) / 2, step, radius)

    def at(self, points: Array) -> Array:
        """(bands, ...) at (..., ndim) positions, and NaN outside."""
        flat, inside = np.zeros(points.shape[:-1], int), np.ones(points.shape[:-1], bool)
        for axis, size in enumerate(self.bands.shape[1:]):
            index = np.rint((points[..., axis] - self.start[axis]) / self.step[axis]).astype(int)
            flat, inside = flat * size + index, inside & (index >= 0) & (index < size)
        values = self.bands.reshape(len(self.bands), -1).take(flat, axis=1, mode="clip")
        return np.where(inside, values, np.nan)

    def evidence(self, points: Array) -> Evidence:
        """Each cell is ranked among its own shifted copies, so no bright spot counts for much."""
        points = self._apart(points)
        shifts = np.pad(_SHIFTS, ((1, 0), (points.shape[1] - 2, 0))) * self.radius
        values = self.at(points[:, None] + shifts)
        known = np.isfinite(values)
        usable = known[0, :, 0] & (known[0].mean(axis=1) > 0.25)
        values, known, count = values[:, usable], known[:, usable], int(usable.sum())
        if not count:
            return Evidence()
        # Ties, as in a flat background, are broken at random; NaN sorts last.
        order = (values + 1e-6 * np.random.default_rng(0).random(values.shape)).argsort(axis=-1)
        ranks = known * ((2 * order.argsort(axis=-1) + 1) / known.sum(axis=-1, keepdims=True) - 1)
        means = ranks.mean(axis=1)
        # Ranks spread evenly over -1 to 1; cells in rows or clusters make the copies vary more.
        spread = np.maximum(means[:, 1:].std(axis=1), 1 / np.sqrt(3 * count))
        best = int(np.abs(means[:, 0] / spread).argmax())
        strength, own = abs(means[best, 0]), ranks[best, :, 0] * np.sign(means[best, 0])
        flat = points[usable, -2:]
        quarters = (flat > np.median(flat, axis=0)) @ (1, 2)
        parts = [
            own[quarters == q].mean() for q in range(4) if sum(quarters == q) >= _MIN_IN_QUARTER
        ]
        evenness = min(parts) / max(*parts, 1e-9) if parts else 1.0
        return Evidence(float(strength / spread[best]), float(strength), count, float(evenness))

    def scores(self, layouts: Array) -> Array:
        """A quick stand-in for `evidence`, to choose among many (k, n, ndim) sets of positions."""
        values = self.at(layouts)
        counts = np.isfinite(values[0]).sum(axis=1)
        return np.asarray(np.abs(np.nansum(values, axis=2)).max(axis=0) / np.sqrt(counts + 1))

    def sample(self, points: Array) -> Array:
        """As many of the positions as `scores` needs, allowing for those beyond the block."""
        share = np.prod(
            np.minimum(self.bands.shape[1:] * self.step / (np.ptp(points, axis=0) + 1), 1)
        )
        return points[:: 1 + int(len(points) * max(share, 0.05) / _MAX_SCORED)]

    def best_shifts(self, layouts: list[Array]) -> list[Array]:
        """For each set of positions, the shift by up to a quarter of the image that fits best."""
        shape = np.array(self.bands.shape[1:])
        padded = [scipy.fft.next_fast_len(int(size * 1.25) + 1, real=True) for size in shape]
        spectrum = scipy.fft.rfftn(np.nan_to_num(self.bands[1]), padded)
        lags = [np.arange(-(size // 4), size // 4 + 1) for size in shape]
        shifts = []
        for points in layouts:
            index = np.rint((points - self.start) / self.step).astype(int)
            marks = np.zeros(padded, np.float32)
            marks[*index[((index >= 0) & (index < shape)).all(axis=1)].T] = 1
            sums = scipy.fft.irfftn(spectrum * scipy.fft.rfftn(marks).conj(), padded)[np.ix_(*lags)]
            peak = np.unravel_index(np.abs(sums).argmax(), sums.shape)
            shifts.append(self.step * [lag[at] for lag, at in zip(lags, peak, strict=True)])
        return shifts

    def _apart(self, points: Array) -> Array:
        """Those on the image, and only one for each soma: neighbours on it are no new evidence."""
        points = points[np.isfinite(self.at(points)[0])]
        rows = np.sort(np.unique(points // (2 * self.radius), axis=0, return_index=True)[1])
        return np.asarray(points[rows[:: 1 + len(rows) // (_MAX_CELLS + 1)]])
