"""Frames of a movie that stimulation light or a closed shutter has spoiled.

They are left out of every projection, with a warning that counts them. Each frame is compared with
the movie's typical frame, in bands of scan lines and in 4 x 4 tiles, by its brightness and by the
contrast of its tissue:

- Stimulation light makes a band or a tile much brighter, and its contrast does not grow with it.
- A closed shutter makes at least a quarter of the frame darker, and leaves hardly any contrast.

Both begin and end from one frame to the next. Activity and bleaching do not count, since they
change the contrast along with the brightness, and fade gradually. A spot of light much smaller
than a tile, or light on most of the frames, is not found. Leave such frames out with `--frames`.
"""

import numpy as np
import scipy

from ..model import Array

#: Each line is averaged into at most this many bins, which lowers the noise and the cost.
_BINS = 32
#: Brightness is measured in at most this many bands of lines, and contrast in `_PARTS` of them.
_BANDS, _PARTS = 64, 4
#: A difference counts if it is this many times what noise gives.
_SIGNIFICANT = 5.0
#: Light spoils a band if it adds this many standard deviations of a typical frame.
_LIGHT = 2.0
#: The tissue's mean brightness lies in this range of them; the rest of its level is an offset.
_BRIGHTNESS = (4.0, 10.0)
#: Activity multiplies the contrast of a whole field by no more than this.
_MAX_GAIN = 4.0
#: Behind a closed shutter, less than this share of the contrast is left.
_DARK = 0.25
#: The brain moves by up to this share of the field, and takes bright and dark lines with it.
_MOTION = 0.1


class FrameCheck:
    """Measures the frames of one movie as they are read, and then tells which are spoiled."""

    def __init__(self) -> None:
        #: For each frame: the brightness of its bands and tiles, and its variance along the lines.
        self._levels: list[Array] = []
        self._variances: list[float] = []
        #: For each frame: the variance of the tissue's detail in each part, and its error by noise.
        self._details: list[Array] = []
        self._errors: list[Array] = []

    def add(self, frame: Array) -> None:
        """Measure the next (y, x) frame, in which NaN means no data."""
        height, width = frame.shape
        if min(height, width) <= _PARTS:
            return
        bins = min(width, _BINS)
        size = width // bins
        binned = frame[:, : size * bins].reshape(-1, size) @ np.full(size, 1 / size, frame.dtype)
        binned = binned.reshape(height, bins).astype(float)
        tiles = binned[: height - height % _PARTS, : bins - bins % _PARTS]
        tiles = tiles.reshape(_PARTS, -1, _PARTS, bins // _PARTS).swapaxes(1, 2)
        # Medians ignore the cells that are active.
        bands = _means(_medians(binned), min(height, _BANDS))
        self._levels.append(np.append(bands, _medians(tiles.reshape(_PARTS**2, -1))))
        self._variances.append(np.square(_centred(binned)).mean())
        # Neighbouring lines share their tissue but not their noise, so their covariance is the
        # tissue's. Differences along a line also ignore light that changes smoothly across it.
        steps = _centred(np.diff(binned, axis=1))
        detail = steps[1:] * steps[:-1]
        self._details.append(_means(detail.mean(axis=1), _PARTS))
        power = _means(np.square(steps).mean(axis=1), _PARTS)
        self._errors.append(power / np.sqrt(detail.size / _PARTS))

    def spoiled(self) -> tuple[Array, Array]:
        """Which of the n frames are lit, and which are dark, as two (n,) masks."""
        errors = np.reshape(self._errors, (-1, _PARTS))
        tissue = np.reshape(self._details, errors.shape).sum(1) > _SIGNIFICANT * np.hypot.reduce(
            errors, 1
        )
        if tissue.sum() < 2:
            return np.zeros_like(tissue), np.zeros_like(tissue)
        measured, details = np.ma.masked_invalid(self._levels), np.maximum(self._details, 0)
        usual = np.ma.median(measured[tissue], axis=0)
        usual = usual.filled(np.ma.median(usual))
        levels = np.where(np.ma.getmaskarray(measured), usual, measured.data)

        spread = np.sqrt(np.median(np.array(self._variances)[tissue]))
        gain = np.sqrt(details.mean(axis=1) / np.median(details[tissue].mean(axis=1)))
        brightness = np.clip(np.median(usual), *np.multiply(_BRIGHTNESS, spread))
        bands = len(usual) - _PARTS**2
        nearby = scipy.ndimage.maximum_filter1d(usual[:bands], 2 * round(_MOTION * bands) + 1)
        rise = levels - np.append(nearby, usual[bands:])
        unexplained = rise - brightness * (gain.clip(1, _MAX_GAIN) - 1)[:, None]
        bright = unexplained > np.maximum(_LIGHT * spread, _SIGNIFICANT * _noise(levels))
        lit = _abrupt(bright, levels - usual)
        if 2 * (lit & tissue).sum() >= tissue.sum():
            lit[:] = False

        fall = _means((usual - levels)[:, :bands].T, _PARTS).T
        whole = np.median(details[tissue & ~lit], axis=0)
        # `whole` comes from the frames that show the most, so it must clear twice the usual bar.
        flat = (details < _DARK**2 * whole) & (whole > 2 * _SIGNIFICANT * errors)
        return lit, _abrupt(flat & (fall > _SIGNIFICANT * _noise(fall)), fall) & ~lit


def _noise(values: Array) -> Array:
    """The standard deviation of each column of (n, bands), from its steps from frame to frame.

    It is 2.2 times their lower quartile for Gaussian noise, which slow changes and jumps leave so.
    """
    return np.asarray(2.2 * np.quantile(np.abs(np.diff(values, axis=0)), 0.25, axis=0))


def _medians(rows: Array) -> Array:
    """The median of the numbers in each row. It is quicker than `np.nanmedian`, and silent."""
    return np.asarray(np.sort(rows, axis=1)[np.arange(len(rows)), np.isfinite(rows).sum(1) // 2])


def _means(values: Array, count: int) -> Array:
    """The means of `count` nearly equal runs along the first axis."""
    edges = np.arange(count + 1) * len(values) // count
    return np.asarray((np.add.reduceat(values, edges[:-1]).T / np.diff(edges)).T)


def _centred(lines: Array) -> Array:
    """Each line of (y, x) less its own mean, with 0 for no data."""
    seen = np.isfinite(lines)
    lines = np.where(seen, lines, 0)
    means = lines.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    return np.asarray((lines - means) * seen)


def _abrupt(flagged: Array, change: Array) -> Array:
    """(n,): the frames in runs of `flagged` that begin and end at once, in any band.

    Both are (n frames, bands). A run does so if the frame beyond each of its ends has under a
    third of the `change` at that end, or if the movie ends there.
    """
    frames = np.zeros(len(flagged), bool)
    for flags, values in zip(flagged.T, np.pad(change, [(1, 1), (0, 0)]).T, strict=True):
        for start, stop in np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(
            -1, 2
        ):
            if 3 * values[start] < values[start + 1] and 3 * values[stop + 1] < values[stop]:
                frames[start:stop] = True
    return frames
