"""Whether the planes of a stack are time or depth, and what the user is told of that.

| The file holds | As MOVING it is | As FIXED it is |
|---|---|---|
| A stack with no label or no z step | A movie, with a warning | A volume, with a warning |
| A stack with a z step | A stack or planes; with `--frames 0:`, a movie | A volume |
| Time points | A movie | Their mean, with a warning |
| Time points of several planes | Planes, if 10 µm or more apart | Their mean, with a warning |

A moving stack is not taken for a movie if its picture changes steadily from plane to plane, as a
z-stack's does. `register` then stops until you give a z step, `--moving-plane`, or `--frames 0:`.

If you give three pixel sizes (z,y,x), a stack with no label is a volume, with no warning. Time
points, or over 8 unnamed channels, are then taken as depths too, with a warning, since the file
says otherwise. A moving recording that would then be over 2 mm deep stays a movie.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.likeness import plane_correlation
from ..io.arrays.lazy import LazyArray
from ..model import InputError, Reading, Recording
from ..model.settings import TO_THE_END

#: More channels than this, with no names, may be a stack that was saved with no axes given.
_MAX_TRUE_CHANNELS = 8
#: No microscope sees this deep into a living brain, so more frames than fit are a movie.
_MAX_IN_VIVO_UM = 2000.0
#: A stack is told from a movie by this many pairs of neighbouring planes, within a central square.
_SAMPLED_PAIRS, _SAMPLE_PX = 12, 256
#: In a z-stack, neighbouring planes correlate at least this well, and its ends a third as well.
_SIMILAR_PLANES = 0.4


def is_volume(recording: Recording, reading: Reading) -> bool:
    """Whether `prepare` gives a volume rather than a plane."""
    recording = with_given_depths(recording, reading)
    return bool(settled_axes(recording.data, recording, reading).shape[2] > 1)


def resolve_spacing(recording: Recording, reading: Reading) -> tuple[float, ...] | None:
    """µm per pixel along each axis of what `prepare` gives; None if y and x are not known.

    A z step that is not known is taken to be the pixel size.
    """
    z, y, x = reading.spacing_over(recording.spacing)
    if y is None or x is None:
        return None
    return (z or max(y, x), y, x) if is_volume(recording, reading) else (y, x)


def with_given_depths(recording: Recording, reading: Reading) -> Recording:
    """With its only stack along z, whatever the file calls it, if the user gave a z step."""
    times, channels, depths = recording.data.shape[:3]
    if depths > 1 or np.size(reading.spacing or ()) != 3 or reading.frames is not None:
        return recording
    depth_um = times * (reading.spacing_over(recording.spacing)[0] or 0)
    is_movie = reading.stack == "time" or (reading.role == "moving" and depth_um > _MAX_IN_VIVO_UM)
    if times > 1 and not is_movie:
        order, label = [2, 1, 0, 3, 4], f"{times} planes as time points"
    elif channels > _MAX_TRUE_CHANNELS and not recording.channel_names and reading.channel is None:
        order, label = [0, 2, 1, 3, 4], f"{channels} planes as channels"
    else:
        return recording
    data, *pyramid = (
        LazyArray.over(level).transpose(order) for level in (recording.data, *recording.pyramid)
    )
    note = f"{recording.name} labels its {label}; as a z step was given, they are taken as depths."
    return replace(recording, data=data, pyramid=tuple(pyramid), notes=(*recording.notes, note))


def settled_axes(level: Any, recording: Recording, reading: Reading) -> Any:
    """`level` as (t, c, z, y, x), with a stack on the axis it is taken to be."""
    level = LazyArray.over(level)
    if reading.plane is not None:
        depths = level.shape[2]
        if not 0 <= reading.plane < depths:
            has = "only plane 0" if depths == 1 else f"planes 0 to {depths - 1}"
            raise InputError(f"--moving-plane is {reading.plane}, but {recording.name} has {has}.")
        z = (recording.stored_planes or range(depths))[reading.plane]
        return level[:, :, z : z + 1]
    return level.transpose([2, 1, 0, 3, 4]) if _stack_is_time(recording, reading) else level


def file_assumptions(recording: Recording) -> list[str]:
    """The warnings that a file gets as either side, unless the user says what its stack is."""
    depths = recording.data.shape[2]
    unsaid = f"{recording.name} does not say whether its {depths} planes are time or depth."
    return [*recording.notes, *[unsaid] * recording.unlabelled_stack]


def assumptions(recording: Recording, reading: Reading) -> list[str]:
    """All that is guessed or ignored in reading a side, as far as its headers tell."""
    name, depths, role = recording.name, recording.data.shape[2], reading.role
    notes = list(recording.notes)
    if reading.stack == "auto" and reading.frames is None and _stack_is_time(recording, reading):
        notes = file_assumptions(recording)
        planes = f"{name} labels its {depths} planes as depth, but they"
        notes.append(
            f"{f'The planes of {name}' if recording.unlabelled_stack else planes} were taken "
            "as frames of a movie. To use one alone, give --moving-plane; if they are a "
            "z-stack, give --moving-spacing z,y,x."
        )
    spacing = resolve_spacing(recording, reading)
    no_step = is_volume(recording, reading) and reading.spacing_over(recording.spacing)[0] is None
    if no_step and (spacing or (reading.stack == "auto" and recording.unlabelled_stack)):
        notes = file_assumptions(recording) if reading.stack == "auto" else notes
        assumed = f"{spacing[0]:g} µm" if spacing else "the size of a pixel"
        notes.append(
            f"{name} does not state its z step; {assumed} was assumed. "
            f"Give it with {reading.option('spacing')} z,y,x."
        )
    frames = settled_axes(recording.data, recording, reading).shape[0]
    if frames > 1 and role == "fixed":
        note = f"{name} is labelled as {frames} time points; their {reading.projection} is used."
        hint = f" If they are depths, give {reading.option('spacing')} z,y,x."
        notes.append(note + hint * (depths == 1))
    if reading.frames and frames == 1:
        notes.append(f"{name} is not a movie, so --frames was ignored.")
    elif reading.frames and reading.frames[0] < frames < reading.frames[1] < TO_THE_END:
        notes.append(f"{name} has only {frames} frames; {reading.frames[0]}:{frames} were used.")
    return notes


def require_clear_layout(recording: Recording, reading: Reading) -> None:
    """Raise `InputError`, naming the choice, if the file can be read in ways that differ."""
    if recording.scene_in_doubt and reading.scene is None:
        scenes = "; ".join(f"{index}: {label}" for index, label in enumerate(recording.scenes))
        raise InputError(
            f"{recording.name} does not say in which order its pixels are stored. Choose with "
            f"--{reading.role}-scene ({scenes})."
        )
    if may_be_z_stack(recording, reading):
        raise InputError(
            f"{recording.name} states no z step, but its {recording.data.shape[2]} planes change "
            "as those of a z-stack do. If it is one, give --moving-spacing z,y,x, or choose a "
            "plane with --moving-plane. To average them as a movie, give --frames 0:."
        )


def may_be_z_stack(recording: Recording, reading: Reading) -> bool:
    """Whether planes that would be taken for frames on a guess change as a z-stack's do."""
    chosen = reading.frames or reading.motion_correction or reading.projection != "mean"
    guessed = reading.stack == "auto" and not chosen and _stack_is_time(recording, reading)
    channels = range(recording.channels) if reading.channel is None else [reading.channel]
    stacks = (recording.data[0, channel % recording.channels] for channel in channels)
    return guessed and any(map(_changes_with_depth, stacks))


def _changes_with_depth(stack: Any) -> bool:
    """Whether neighbouring planes of (planes, y, x) are alike, while its two ends are not."""
    count = stack.shape[0]
    if not 3 < count < _MAX_IN_VIVO_UM:
        return False
    box = [slice(max(n - _SAMPLE_PX, 0) // 2, (n + _SAMPLE_PX) // 2) for n in stack.shape[1:]]
    starts = np.linspace(0, count - 2, min(count - 1, _SAMPLED_PAIRS)).astype(int).tolist()
    pairs = np.array([np.asarray(stack[start : start + 2, *box]) for start in starts], np.float32)
    near, third = np.median([plane_correlation(*pair) for pair in pairs]), len(pairs) // 3
    far = plane_correlation(pairs[:third, 0].mean(axis=0), pairs[-third:, 1].mean(axis=0))
    return bool(near > max(_SIMILAR_PLANES, 3 * far))


def _stack_is_time(recording: Recording, reading: Reading) -> bool:
    """Whether the planes along z are frames. Many programs label those of any stack as depth."""
    times, _, depths = recording.data.shape[:3]
    if times > 1 or depths == 1 or reading.plane is not None:
        return False
    if reading.stack != "auto":
        return recording.unlabelled_stack and reading.stack == "time"
    has_z_step = np.size(reading.spacing or ()) == 3 or (
        recording.spacing[0] is not None and not recording.unlabelled_stack
    )
    return reading.role == "moving" and (reading.frames is not None or not has_z_step)
