"""Reducing a (t, c, z, y, x) recording to the one plane or volume that is registered."""

from functools import partial
from typing import Any

import numpy as np

from ..io.arrays.lazy import Box, LazyArray
from ..io.images.axes import MIN_PLANE_PX
from ..io.limits import MAX_PLANE_PIXELS, check_limit
from ..model import Array, Image, InputError, Progress, Reading, Recording
from .axis_roles import assumptions, is_volume, resolve_spacing, settled_axes, with_given_depths
from .marks.cleaning import clean_plane, realigned_movie
from .marks.hot_pixels import as_float
from .movie import project_movie

#: A colour with under this share of the strongest one's contrast is only JPEG bleed.
_UNUSED_COLOUR = 0.15
#: Colours that correlate this well show the same thing.
_ALIKE_COLOURS = 0.95
#: Colours are compared on a central square of at most this side.
_COLOUR_SAMPLE_PX = 2048
#: float32 leaves under 256 grey levels for contrast that is a smaller share of the values.
_FLOAT32_MIN_CONTRAST = 2.0**-16
#: Outside this range, the squares that later steps take overflow or vanish in float32.
_FLOAT32_CONTRASTS = (1e-12, 1e12)


def channel_choices(recording: Recording, reading: Reading) -> list[int | None]:
    """List the channels worth trying. None stands for the only one, or for colour as grey."""
    recording = with_given_depths(recording, reading)
    if reading.channel is not None:
        return [_checked_channel(recording, reading)]
    if recording.channels == 1:
        return [None]
    if not recording.colour:
        return list(range(recording.channels))
    data = settled_axes(recording.data, recording, reading)
    z, y, x = ((span.start + span.stop) // 2 for span in _region(recording, reading))
    half = _COLOUR_SAMPLE_PX // 2
    sample = data[0, :, z, max(y - half, 0) : y + half, max(x - half, 0) : x + half]
    colours = np.nan_to_num(np.asarray(sample, np.float32), posinf=0, neginf=0)
    colours = colours.reshape(recording.channels, -1)
    contrast = colours.std(axis=1)
    used = np.flatnonzero(contrast > _UNUSED_COLOUR * contrast.max())
    if len(used) < 2 or np.corrcoef(colours[used]).min() > _ALIKE_COLOURS:
        return [None]
    return list(used.tolist())


def prepare(recording: Recording, reading: Reading, progress: Progress | None = None) -> Image:
    """Pick a channel, crop to the region and reduce a movie, warning of all that is assumed.

    A plane is float32 in memory, with NaN for non-finite values and without the scanner's marks.
    A volume keeps its type and stays unread. An unknown pixel size is 1 µm. Raises `InputError` for
    a blank or tiny plane, and for a channel, plane, region or frames that the recording lacks.
    """
    progress = progress or Progress()
    recording = with_given_depths(recording, reading)
    for note in assumptions(recording, reading):
        progress.warn(note)
    volume = is_volume(recording, reading)
    times, _, depths = recording.data.shape[:3]
    if volume and reading.role == "moving" and reading.stack == "auto" and times > 1:
        raise InputError(
            f"{recording.name} is a movie of {depths} planes; choose one, from 0, with "
            "--moving-plane. To register them together, give their z step with --moving-spacing "
            "z,y,x, or their depths with --moving-depths. If they are under 10 µm apart, register "
            "them as a z-stack with --method rotation-set."
        )
    z_step = reading.spacing_over(recording.spacing)[0] or 1.0
    spacing = resolve_spacing(recording, reading) or (z_step, 1.0, 1.0)[-2 - volume :]
    region = _region(recording, reading)
    origin = tuple(np.multiply([span.start for span in region[-len(spacing) :]], spacing))
    data = _one_channel(recording.data, recording, reading)[:, *region]
    if min(data.shape[2:]) < MIN_PLANE_PX:
        raise InputError(
            f"{recording.name} is {data.shape[2]} x {data.shape[3]} pixels"
            f"{' within --region' if reading.region else ''}; at least {MIN_PLANE_PX} x "
            f"{MIN_PLANE_PX} are needed. Give a larger image, with y and x as its last axes."
        )
    if volume and data.shape[0] == 1:
        pyramid = _pyramid(recording, reading, np.array(spacing), region)
        return Image(data[0], spacing, origin, recording.name, pyramid)
    hint = "Crop it, or give a --region of the fixed image."
    check_limit(recording.name, data[0].size, MAX_PLANE_PIXELS, "pixels to hold", hint)
    try:
        planes = _reduced(data, recording.name, reading, progress)
        if volume:
            return Image(planes.astype(np.float32), spacing, origin, recording.name)
        plane = clean_plane(_as_float32(planes[0], recording, reading), recording.name, progress)
    except MemoryError as error:
        raise InputError(f"{recording.name} does not fit in memory. {hint}") from error
    return Image(plane, spacing, origin, recording.name)


def _checked_channel(recording: Recording, reading: Reading) -> int:
    count, flag = recording.channels, reading.option("channel")
    if reading.channel is None and count > 1:
        raise InputError(f"{recording.name} has {count} channels; choose one with {flag}.")
    if not 0 <= (reading.channel or 0) < count:
        has = "only channel 0" if count == 1 else f"channels 0 to {count - 1}"
        raise InputError(f"{flag} is {reading.channel}, but {recording.name} has {has}.")
    return reading.channel or 0


def _one_channel(level: Any, recording: Recording, reading: Reading) -> Any:
    """Pick the channel of a (t, c, z, y, x) `level`, as a (t, z, y, x) array that is unread."""
    level = settled_axes(level, recording, reading)
    if recording.colour and reading.channel is None:
        return LazyArray(partial(_brightest_colour, level), level[:, 0].shape, level.dtype)
    return level[:, _checked_channel(recording, reading)]


def _brightest_colour(level: Any, box: Box) -> Array:
    """Take the maximum over colours, which keeps the values of a grey, green or magenta image."""
    return np.asarray(level[box[0], :, *box[1:]]).max(axis=1)


def _region(recording: Recording, reading: Reading) -> Box:
    """Return the (z, y, x) slices to read. A region of (y, x) alone takes every depth."""
    shape = settled_axes(recording.data, recording, reading).shape[2:]
    region = reading.region or ()
    axes = "z,y,x" if shape[0] > 1 else "y,x"
    extent = ",".join(f"0:{length}" for length in shape[-len(axes.split(",")) :])
    spans = [*((0, length) for length in shape[: max(3 - len(region), 0)]), *region]
    if len(region) not in (0, 2, 3):
        raise InputError(f"--region needs start:stop for each of {axes}, such as {extent}.")
    box = tuple(slice(max(a, 0), min(b, n)) for (a, b), n in zip(spans, shape, strict=True))
    if any(span.start >= span.stop for span in box):
        raise InputError(
            f"--region {','.join(f'{a}:{b}' for a, b in region)} lies outside {recording.name}, "
            f"which spans {extent}. Give it in pixels, ordered {axes}."
        )
    return box


def _pyramid(
    recording: Recording, reading: Reading, spacing: Array, region: Box
) -> tuple[Image, ...]:
    full = np.array(recording.data.shape[2:])
    starts, stops = np.array([(span.start, span.stop) for span in region]).T
    levels = []
    for level in recording.pyramid:
        shape = np.array(level.shape[2:])
        # Halving an odd length drops or pads a pixel; the step is still exactly two.
        halvings = 2 ** np.rint(np.log2(full / shape))
        whole = np.where(np.abs(full / halvings - shape) < 1, halvings, np.rint(full / shape))
        factor = np.where(np.abs(full / np.maximum(whole, 1) - shape) < 1, whole, full / shape)
        low = np.minimum(starts // factor, shape - 1).astype(int)
        high = np.ceil(stops / factor).astype(int)
        data = _one_channel(level, recording, reading)[0, *map(slice, low, high)]
        # A coarse pixel's centre is the middle of the fine ones that it covers.
        origin = (low * factor + (factor - 1) / 2) * spacing
        levels.append(Image(data, tuple(factor * spacing), tuple(origin), recording.name))
    return tuple(levels)


def _reduced(data: Any, name: str, reading: Reading, progress: Progress) -> Array:
    """Project a (t, z, y, x) movie over time, into a (z, y, x) array in memory."""
    count = data.shape[0]
    if count == 1:
        return np.asarray(data[0])
    start, stop = reading.frames or (0, count)
    if not 0 <= start < min(stop, count):
        raise InputError(
            f"--frames is {start}:{stop}, but {name} has {count} frames. Choose within 0:{count}."
        )
    movies = [data[start:stop, z] for z in range(data.shape[1])]
    # A mean or a maximum keeps the lines apart, and can be put right afterwards.
    if reading.motion_correction or reading.projection == "correlation":
        movies = [realigned_movie(movie, name, progress) for movie in movies]
    options = reading.projection, reading.motion_correction, progress
    names = [f"plane {z} of {name}" for z in range(len(movies))] if len(movies) > 1 else [name]
    return np.stack([project_movie(m, *options, own) for m, own in zip(movies, names, strict=True)])


def _as_float32(plane: Array, recording: Recording, reading: Reading) -> Array:
    """Copy a (y, x) plane with NaN for what is not finite. It is rescaled only if need be."""
    values = as_float(plane)
    low, high = (float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax))
    if not high > low:
        what = "no pixel is a number" if np.isnan(low) else f"every pixel is {low:g}"
        which = "" if reading.channel is None else f"Channel {reading.channel} of "
        raise InputError(
            f"{which}{recording.name} is blank: {what}. Check the file, and the "
            f"{reading.option('channel')}, --frames or --region that was chosen."
        )
    if high - low < _FLOAT32_MIN_CONTRAST * max(abs(low), abs(high)):
        values -= low
    if not _FLOAT32_CONTRASTS[0] < high - low < _FLOAT32_CONTRASTS[1]:
        values = values.astype(float) / (high / 2 - low / 2)
    return values.astype(np.float32, copy=False)
