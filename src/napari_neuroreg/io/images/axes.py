"""From an array in any axis order to a `Recording`, saying what had to be assumed.

An array with no labels is colour if its last axis is 3 or 4 long: `(64, 64, 3)` is colour, `(3, 64,
64)` a stack and `(1, 64, 64)` a plane. A TIFF is colour only if it says so. A fourth value is
dropped as opacity unless it holds a picture, and any other last axis shorter than 16 holds
channels. Colour is read as grey if the colours show the same thing, and otherwise as channels. In a
spectral scan, each wavelength is a channel. Pixels stay as they are stored, as in napari: a tag
that asks a viewer to turn or mirror the picture is not applied.

Where a file lists the depth of each plane (ScanImage, Bruker, OIR), the z step comes from that
list, because the step that was typed into the microscope may be an old one. Planes that were
scanned out of order are put in order of depth, though `--moving-plane` counts them as they were
scanned. Uneven depths are taken as even, with a warning that gives them.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...model import InputError, Recording
from ..arrays.lazy import LazyArray, stacked
from ..limits import MAX_AXIS_PIXELS, MAX_PLANES, check_limit

Sizes: TypeAlias = tuple[float | None, float | None, float | None]
UNCALIBRATED: Sizes = (None, None, None)
#: The name of a spectral axis, whose bands become channels.
WAVELENGTHS = "wavelengths"
#: A smaller plane cannot hold the few cells that a match needs.
MIN_PLANE_PX = 16

#: An unlabelled axis of up to this length, beside a stack or after y and x, holds channels.
MAX_UNLABELLED_CHANNELS = 4
_MEANINGS = {"T": "time", "C": "channel", "Z": "depth"}
#: What programs call the axes that they name.
_AXIS_NAMES = {
    name: letter
    for letter, names in {
        "T": "t time times frame frames",
        "C": "c channel channels",
        "Z": "z depth plane planes slice slices",
        "Y": "y height row rows",
        "X": "x width column columns",
        "S": "s rgb",
    }.items()
    for name in names.split()
}
#: Whether a fourth colour is opacity is judged on a central square of this side.
_ALPHA_SAMPLE_PX = 512
#: Depths are even if none is further than this share of a step from its place.
_EVEN_DEPTHS = 0.25
#: How many things a message names.
NAMED = 5


def named_axes(names: Iterable[object]) -> str | None:
    """The letters of `arrange` for axes with these names; None unless they tell y and x.

    If only the other axes are named, the two that are left are y and x.
    """
    axes = "".join(_AXIS_NAMES.get(str(name).lower(), "?") for name in names)
    if len(axes) > 2 and axes.count("?") == 2 and not {"Y", "X"} & set(axes):
        return axes.replace("?", "Y", 1).replace("?", "X")
    return axes if {"Y", "X"} <= set(axes) else None


def guess_axes(shape: Sequence[int], rgb: bool | None = None) -> str:
    """The axes of an array that has no labels, in the letters of `arrange`."""
    if len(shape) > 2:
        if rgb or (rgb is None and shape[-1] in (3, 4)):
            return "YXS".rjust(len(shape), "?")
        side = min(shape[-3:-1])
        if shape[-1] <= MAX_UNLABELLED_CHANNELS < side or shape[-1] < MIN_PLANE_PX <= side:
            return "YXc".rjust(len(shape), "?")
    return "YX"[: len(shape)].rjust(len(shape), "?")


def arrange(
    levels: Sequence[Any],
    axes: Sequence[str],
    spacing: Sizes,
    source: Path | str,
    notes: Sequence[str] = (),
    channel_names: Iterable[str | None] = (),
) -> Recording:
    """The recording of an array and its lower resolutions, which are NumPy or `LazyArray`.

    `axes` has an entry for each axis: T, C, Z, Y, X, S for red, green, blue and perhaps alpha,
    c for channels by guess, and any other letter for unknown. A plural noun names an axis of which
    only the first part can be used, except for `WAVELENGTHS`. Several axes of channels are joined.
    `source` is the file, or a name where there is none.
    """
    path, name = (source, source.absolute().name) if isinstance(source, Path) else (None, source)
    shape = tuple(levels[0].shape)
    _check(levels[0], axes, source)
    labels = [a if n > 1 or a in ("Y", "X") else "" for a, n in zip(axes, shape, strict=True)]
    notes = list(notes)
    colour = "S" in labels and not {"C", WAVELENGTHS} & set(labels)
    unlabelled = _settle_labels(labels, shape, name, notes)
    levels = [_as_tczyx(level, labels) for level in levels]
    if colour and levels[0].shape[1] != 3:
        colour = _drops_alpha(levels[0], name, notes)
    data, *pyramid = (level[:, : 3 if colour else None] for level in levels)
    names = tuple(" ".join(str(text or "").split()) for text in channel_names)
    names = names if len(names) == data.shape[1] and any(names) and not colour else ()
    return Recording(
        data, spacing, name, path, colour, unlabelled, tuple(pyramid), tuple(notes), names
    )


def z_step(depths: Sequence[float], name: str, notes: list[str]) -> float | None:
    """The µm from plane to plane, given each one's depth. Adds a note if they are not even."""
    if len(depths) < 2 or not 0 < np.ptp(depths) < np.inf:
        return None
    step = float(f"{np.ptp(depths) / (len(depths) - 1):.6g}")
    gaps = np.diff(ordered := np.sort(depths))
    where = f"The planes of {name} lie at {listed([f'{depth:g}' for depth in depths])} µm"
    if np.abs(ordered - np.linspace(ordered[0], ordered[-1], len(depths))).max() > (
        _EVEN_DEPTHS * step
    ):
        notes.append(
            f"{where}: unevenly, in steps of {gaps.min():g} to {gaps.max():g} µm. "
            f"They were taken as {step:g} µm apart."
        )
    return step


def in_depth_order(recording: Recording, depths: Sequence[float]) -> Recording:
    """Note the planes' `depths` in µm, and sort by them unless they run from one end to the other.

    Nothing changes unless there is a depth for each plane.
    """
    gaps = np.diff(depths)
    if len(depths) != recording.data.shape[2]:
        return recording
    recording = replace(recording, depths_um=tuple(depths) if gaps.any() else ())
    if not ((gaps < 0).any() and (gaps > 0).any()):
        return recording
    order = np.argsort(depths, kind="stable").tolist()
    data, *pyramid = (
        stacked([LazyArray.over(level)[:, :, z] for z in order]).transpose([1, 2, 0, 3, 4])
        for level in (recording.data, *recording.pyramid)
        if level.shape[2] == len(order)
    )
    note = (
        f"The planes of {recording.name} were scanned out of order, and are now sorted by depth. "
        "Only --moving-plane counts them as they were scanned."
    )
    return replace(
        recording,
        data=data,
        pyramid=tuple(pyramid),
        notes=(*recording.notes, note),
        stored_planes=tuple(np.argsort(order).tolist()),
    )


def listed(names: Sequence[str], separator: str = ", ", most: int = NAMED) -> str:
    """The first few of `names` for a message, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + more


def _settle_labels(labels: list[str], shape: Sequence[int], name: str, notes: list[str]) -> bool:
    """Make each label one of TCZYX, or empty to drop it. Says whether a stack is left unnamed."""
    for i, label in enumerate(labels):
        if label == WAVELENGTHS:
            notes.append(f"{name} has {shape[i]} wavelengths, which were taken as channels.")
        elif label == "c":
            notes.append(_guess_note(name, shape[i], "C"))
        elif len(label) > 1:
            notes.append(f"{name} has {shape[i]} {label}; only the first is used.")
            labels[i] = ""
        if label in ("S", "c", WAVELENGTHS):
            labels[i] = "C"
    unknown = [
        i
        for i, label in enumerate(labels)
        if label not in ("", "C") and (label not in "TZYX" or label in labels[:i])
    ]
    guesses = _guess_meanings({i: shape[i] for i in unknown}, labels)
    unlabelled = "Z" in guesses.values() and "T" not in (*labels, *guesses.values())
    for i in unknown:
        labels[i] = guesses.get(i, "")
        if not labels[i]:
            notes.append(f"{name} has a further axis of length {shape[i]}; its first part is used.")
        elif not (unlabelled and labels[i] == "Z"):
            notes.append(_guess_note(name, shape[i], labels[i]))
    return unlabelled


def _guess_note(name: str, length: int, label: str) -> str:
    meaning = _MEANINGS[label]
    return f"{name} does not say what its axis of length {length} is; it was taken as {meaning}."


def _drops_alpha(data: Any, name: str, notes: list[str]) -> bool:
    """Whether the last of four colours is opacity. Programs call any four channels RGBA."""
    if data.shape[1] != 4:
        return False
    half = _ALPHA_SAMPLE_PX // 2
    box = [slice(max(n // 2 - half, 0), n // 2 + half) for n in data.shape[3:]]
    values = np.unique(np.asarray(data[0, 3, data.shape[2] // 2, *box]))
    opaque = np.isin(values, (1, 255, 65_535))
    if not (opaque | (values == 0)).all() or opaque.sum() > 1:
        notes.append(
            f"{name} looks like colour with opacity, but the fourth value holds a picture; "
            "all four were taken as channels."
        )
        return False
    if not opaque.all():
        notes.append(f"The fourth value of each pixel of {name} was taken as opacity, and ignored.")
    return True


def _check(data: Any, axes: Sequence[str], source: Path | str) -> None:
    shape = tuple(data.shape)
    if "Y" not in axes or "X" not in axes or 0 in shape:
        raise InputError(
            f"{source} has the shape {shape}, which is no image. Give a plane (y, x) or a stack."
        )
    if data.dtype.kind not in "buif":
        raise InputError(
            f"{source} holds values of type {data.dtype}. Convert it to integers or floats."
        )
    planes = math.prod(n for n, axis in zip(shape, axes, strict=True) if axis not in ("Y", "X"))
    check_limit(source, planes, MAX_PLANES, "planes", "Split it, or export it again.")
    check_limit(source, max(shape), MAX_AXIS_PIXELS, "pixels along one axis", "Export it again.")


def _guess_meanings(lengths: dict[int, int], labels: Sequence[str]) -> dict[int, str]:
    """Give the unknown axes, whose `lengths` are given, the meanings that `labels` leave free."""
    free = [meaning for meaning in "TZ" if meaning not in labels]
    guesses = {}
    if lengths and "C" not in labels:
        shortest = min(lengths, key=lengths.__getitem__)
        beside_stack = len(lengths) > 1 or len(free) < 2
        if beside_stack and lengths[shortest] <= MAX_UNLABELLED_CHANNELS:
            guesses[shortest] = "C"
    others = [axis for axis in lengths if axis not in guesses]
    return guesses | dict(zip(reversed(others), reversed(free), strict=False))


def _as_tczyx(data: Any, labels: Sequence[str]) -> Any:
    missing = [axis for axis in "TCZYX" if axis not in labels]
    order = missing + [label for label in labels if label]
    data = data[(None,) * len(missing) + tuple(slice(None) if label else 0 for label in labels)]
    data = data.transpose(sorted(range(len(order)), key=lambda i: "TCZYX".index(order[i])))
    if data.ndim == 5:
        return data
    channels = [data[:, *index] for index in np.ndindex(data.shape[1:-3])]
    return stacked(channels).transpose([1, 0, 2, 3, 4])
