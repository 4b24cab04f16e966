"""One image from a movie, streamed: only a few frames are in memory at a time."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..geometry.offload import fft_of, offloaded
from ..io.arrays.lazy import Box, LazyArray
from ..model import Array, InputError, Progress
from ..model.cores import spread
from ..model.settings import Projection
from .marks.hot_pixels import as_float
from .marks.lines import vertex
from .spoiled_frames import FrameCheck

#: Frames are read in batches of this size: few reads, yet a prompt cancel on a slow disk.
_BATCH_BYTES = 2**23
#: The template for motion correction is the mean of this many frames, spread over the movie.
_TEMPLATE_FRAMES = 48
#: Each round aligns those frames to the last template, which sharpens the next.
_TEMPLATE_ROUNDS = 3
#: Larger shifts, as a share of the field, are false peaks: brain motion is a few per cent.
_MAX_SHIFT = 0.15
#: The band, as Gaussian widths in pixels, between shot noise and uneven illumination.
_FINE_PX, _COARSE_PX = 1.2, 12.0
#: The share of each side that is faded out, so that the frame's own edge does not align.
_TAPER = 0.08
#: With fewer frames a correlation over time is always 1, -1 or undefined.
_MIN_CORRELATION_FRAMES = 3
#: The four directions that, with their opposites, reach a pixel's eight neighbours.
_NEIGHBOURS = (
    (np.s_[:, :-1], np.s_[:, 1:]),
    (np.s_[:-1, :], np.s_[1:, :]),
    (np.s_[:-1, :-1], np.s_[1:, 1:]),
    (np.s_[:-1, 1:], np.s_[1:, :-1]),
)


def project_movie(
    movie: Any,
    projection: Projection = "mean",
    motion_correction: bool = False,
    progress: Progress | None = None,
    name: str = "the movie",
) -> Array:
    """Reduce (t, y, x), NumPy or lazy, to a float64 (y, x). Slice it first for a frame range.

    "correlation" is each pixel's mean correlation over time with its eight neighbours, which
    shows active cells. Non-finite values are left out; a pixel that has no others is NaN.
    Spoiled frames are left out too, with a warning about `name`. Only a movie that has any is read
    twice.
    """
    progress, check = progress or Progress(), FrameCheck()
    image = _projected(movie, projection, motion_correction, progress, check)
    lit, dark = check.spoiled()
    if not (spoiled := lit | dark).any():
        return image
    causes = {"stimulation light": lit.sum(), "a closed shutter": dark.sum()}
    progress.warn(
        f"{spoiled.sum()} of the {len(spoiled)} frames of {name} were left out, as spoiled by "
        f"{' or '.join(cause for cause, count in causes.items() if count)}."
    )
    kept = np.flatnonzero(~spoiled)
    rest = LazyArray(partial(_read_kept, movie, kept), (len(kept), *movie.shape[1:]), movie.dtype)
    return _projected(rest, projection, motion_correction, progress)


def _read_kept(movie: Any, kept: Array, box: Box) -> Array:
    """A box of the movie that has only the `kept` frames. Each run of them is one read."""
    wanted = kept[box[0]]
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
    return np.concatenate([np.asarray(movie[run[0] : run[-1] + 1, *box[1:]]) for run in runs])


def _projected(
    movie: Any,
    projection: Projection,
    motion_correction: bool,
    progress: Progress,
    check: FrameCheck | None = None,
) -> Array:
    if projection == "correlation" and movie.shape[0] < _MIN_CORRELATION_FRAMES:
        raise InputError(
            f"A correlation image needs at least {_MIN_CORRELATION_FRAMES} frames, not "
            f"{movie.shape[0]}. Widen --frames, or use --projection mean."
        )
    # A frame whose header lies about its size fails here, before sums of that size are made.
    np.asarray(movie[0])
    aligner = _aligner(movie, progress) if motion_correction else None
    reduce = {"mean": _mean, "max": _max, "correlation": _local_correlation}[projection]
    return reduce(_frames(movie, aligner, check, progress), tuple(movie.shape[1:]))


def _frames(
    movie: Any, aligner: "_Aligner | None", check: FrameCheck | None, progress: Progress
) -> Iterator[Array]:
    """Each frame as floats, aligned if there is an `aligner`, and measured by `check`."""
    count, height, width = movie.shape
    step = max(1, _BATCH_BYTES // (height * width * movie.dtype.itemsize))
    for start in range(0, count, step):
        progress.update(start / count)
        frames = list(np.asarray(movie[start : start + step]))
        aligned = spread(aligner.align, frames, lambda _: progress.check()) if aligner else frames
        for stored, frame in zip(frames, aligned, strict=True):
            progress.check()
            values = as_float(stored)
            if check:
                check.add(values)
            yield frame if aligner else values


def _mean(frames: Iterable[Array], shape: tuple[int, ...]) -> Array:
    total, count = np.zeros(shape), np.zeros(shape, np.int32)
    for frame in frames:
        seen = ~np.isnan(frame)
        np.add(total, frame, out=total, where=seen)
        count += seen
    return np.divide(total, count, out=np.full(shape, np.nan), where=count > 0)


def _max(frames: Iterable[Array], shape: tuple[int, ...]) -> Array:
    brightest = np.full(shape, np.nan)
    for frame in frames:
        np.fmax(brightest, frame, out=brightest)
    return brightest


def _local_correlation(frames: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """Welford's running covariances, which stay exact on top of a large offset."""
    mean, count, squares = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    products = [np.zeros_like(mean[here]) for here, _ in _NEIGHBOURS]
    for frame in frames:
        seen = ~np.isnan(frame)
        count += seen
        before = np.where(seen, frame - mean, 0.0)
        change = before / np.maximum(count, 1)
        mean += change
        after = before - change
        squares += before * after
        for product, (here, there) in zip(products, _NEIGHBOURS, strict=True):
            product += before[here] * after[there]
    spread = np.sqrt(np.where(squares > 0, squares, np.inf))
    total, neighbours = np.zeros(shape), np.zeros(shape)
    for product, (here, there) in zip(products, _NEIGHBOURS, strict=True):
        correlation = np.clip(product / (spread[here] * spread[there]), -1, 1)
        for side in (here, there):
            total[side] += correlation
            neighbours[side] += 1
    return np.where(count > 0, total / np.maximum(neighbours, 1), np.nan)


class _Aligner:
    """Finds a frame's shift from a template by band-passed cross-correlation, and undoes it."""

    def __init__(self, template: Array) -> None:
        height, width = template.shape
        self._padded = (scipy.fft.next_fast_len(height, True), scipy.fft.next_fast_len(width, True))
        self._window = np.outer(_taper(height), _taper(width)).astype(np.float32)
        frequency2 = (
            scipy.fft.fftfreq(self._padded[0])[:, None] ** 2
            + scipy.fft.rfftfreq(self._padded[1]) ** 2
        )
        fine, coarse = (
            np.exp(-2 * (np.pi * px) ** 2 * frequency2) for px in (_FINE_PX, _COARSE_PX)
        )
        spectrum = scipy.fft.rfft2(self._tapered(template), self._padded)
        self._template = (np.conj(spectrum) * (fine - coarse)).astype(np.complex64)
        # One more on each side than is searched, so that every peak has neighbours.
        reach = [int(_MAX_SHIFT * length) + 1 for length in template.shape]
        self._lags = [np.arange(-r, r + 1) for r in reach]

    def offset(self, frame: Array) -> Array:
        """(dy, dx): how far the frame's content has moved from the template's."""
        arguments = self._tapered(frame), self._template, self._padded
        surface = offloaded(_filtered, *arguments, values=frame.size)[np.ix_(*self._lags)]
        inner = surface[1:-1, 1:-1]
        if not inner.max() > inner.min():
            return np.zeros(2)
        y, x = np.add(np.unravel_index(inner.argmax(), inner.shape), 1)
        return np.array(
            [
                self._lags[0][y] + vertex(*surface[y - 1 : y + 2, x]),
                self._lags[1][x] + vertex(*surface[y, x - 1 : x + 2]),
            ]
        )

    def align(self, frame: Array) -> Array:
        frame = as_float(frame)
        return _shifted(frame, self.offset(frame))

    def _tapered(self, frame: Array) -> Array:
        seen = ~np.isnan(frame)
        centred = np.where(seen, frame - (frame[seen].mean() if seen.any() else 0), 0)
        return np.asarray(centred.astype(np.float32) * self._window)


def _filtered(xp: Any, frame: Any, spectrum: Any, shape: tuple[int, int]) -> Any:
    return fft_of(xp).irfft2(fft_of(xp).rfft2(frame, shape) * spectrum, shape)


def _aligner(movie: Any, progress: Progress) -> _Aligner:
    """An aligner to the movie's median position, so that ROIs drawn on the raw movie still fit."""
    count = movie.shape[0]
    picks = np.linspace(0, count - 1, min(count, _TEMPLATE_FRAMES)).astype(int).tolist()

    def sample() -> Iterator[Array]:
        for index in picks:
            progress.update(0.0)
            yield as_float(movie[index])

    shape = tuple(movie.shape[1:])
    aligner = _Aligner(_mean(sample(), shape))
    for _ in range(_TEMPLATE_ROUNDS):
        offsets = np.array([aligner.offset(frame) for frame in sample()])
        offsets -= np.median(offsets, axis=0)
        aligner = _Aligner(_mean(map(_shifted, sample(), offsets), shape))
    return aligner


def _taper(length: int) -> Array:
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / (_TAPER * length), 1)) ** 2


def _shifted(frame: Array, offset: Array) -> Array:
    """`frame` sampled at each pixel plus `offset`, linearly; NaN where that is outside it."""
    for axis, shift in enumerate(offset.tolist()):
        length = frame.shape[axis]
        source = np.arange(length) + shift
        low = np.floor(source).astype(int)
        near, far = (frame.take(index, axis, mode="clip") for index in (low, low + 1))
        frame = near + (shift % 1) * (far - near)
        np.moveaxis(frame, axis, 0)[(source < -0.5) | (source > length - 0.5)] = np.nan
    return frame
