"""From an array in any axis order to a `Recording`, saying what had to be assumed."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ...model import InputError, Recording
from ..base.limits import MAX_AXIS_PIXELS, MAX_PLANES, check_limit

Sizes: TypeAlias = tuple[float | None, float | None, float | None]
UNCALIBRATED: Sizes = (None, None, None)

#: An unlabelled axis of up to this length, beside a stack or after y and x, holds channels.
_MAX_UNLABELLED_CHANNELS = 4
_MEANINGS = {"T": "time", "C": "channel", "Z": "depth"}


def guess_axes(shape: Sequence[int], rgb: bool | None = None) -> str:
    """The axes of an array that has no labels, in the letters of `arrange`."""
    if len(shape) > 2:
        if rgb or (rgb is None and shape[-1] in (3, 4)):
            return "YXS".rjust(len(shape), "?")
        if shape[-1] <= _MAX_UNLABELLED_CHANNELS < min(shape[-3:-1]):
            return "YXC".rjust(len(shape), "?")
    return "YX"[: len(shape)].rjust(len(shape), "?")


def arrange(
    levels: Sequence[Any],
    axes: str,
    spacing: Sizes,
    source: Path | str,
    notes: Sequence[str] = (),
) -> Recording:
    """The recording of an array and its lower resolutions, which are NumPy or `LazyArray`.

    `axes` has a letter for each axis: T, C, Z, Y, X, S for red, green, blue and perhaps alpha,
    and anything else for unknown. `source` is the file, or a name where there is none.
    """
    path, name = (source, source.absolute().name) if isinstance(source, Path) else (None, source)
    shape = tuple(levels[0].shape)
    _check(levels[0], axes, source)
    labels = [a if n > 1 or a in "YX" else "" for a, n in zip(axes, shape, strict=True)]
    colour = "S" in labels and "C" not in labels
    if colour:
        labels[labels.index("S")] = "C"
    unknown = [i for i, label in enumerate(labels) if label not in "TCZYX" or label in labels[:i]]
    unknown = [i for i in unknown if labels[i]]
    guesses = _guess_meanings({i: shape[i] for i in unknown}, labels)
    unlabelled = "Z" in guesses.values() and "T" not in (*labels, *guesses.values())
    notes = list(notes)
    for i in unknown:
        labels[i] = guesses.get(i, "")
        if not labels[i]:
            notes.append(f"{name} has a further axis of length {shape[i]}; its first part is used.")
        elif not (unlabelled and labels[i] == "Z"):
            notes.append(
                f"{name} does not say what its axis of length {shape[i]} is; "
                f"it was taken as {_MEANINGS[labels[i]]}."
            )
    data, *pyramid = (_as_tczyx(level, labels)[:, : 3 if colour else None] for level in levels)
    return Recording(data, spacing, name, path, colour, unlabelled, tuple(pyramid), tuple(notes))


def _check(data: Any, axes: str, source: Path | str) -> None:
    shape = tuple(data.shape)
    if "Y" not in axes or "X" not in axes or 0 in shape:
        raise InputError(
            f"{source} has the shape {shape}, which is no image. Give a plane (y, x) or a stack."
        )
    if data.dtype.kind not in "buif":
        raise InputError(
            f"{source} holds values of type {data.dtype}. Convert it to integers or floats."
        )
    planes = math.prod(n for n, axis in zip(shape, axes, strict=True) if axis not in "YX")
    check_limit(source, planes, MAX_PLANES, "planes", "Split it, or export it again.")
    check_limit(source, max(shape), MAX_AXIS_PIXELS, "pixels along one axis", "Export it again.")


def _guess_meanings(lengths: dict[int, int], labels: Sequence[str]) -> dict[int, str]:
    """Give the unknown axes, whose `lengths` are given, the meanings that `labels` leave free."""
    free = [meaning for meaning in "TZ" if meaning not in labels]
    guesses = {}
    if lengths and "C" not in labels:
        shortest = min(lengths, key=lengths.__getitem__)
        beside_stack = len(lengths) > 1 or len(free) < 2
        if beside_stack and lengths[shortest] <= _MAX_UNLABELLED_CHANNELS:
            guesses[shortest] = "C"
    others = [axis for axis in lengths if axis not in guesses]
    return guesses | dict(zip(reversed(others), reversed(free), strict=False))


def _as_tczyx(data: Any, labels: Sequence[str]) -> Any:
    missing = [axis for axis in "TCZYX" if axis not in labels]
    order = missing + [label for label in labels if label]
    data = data[(None,) * len(missing) + tuple(slice(None) if label else 0 for label in labels)]
    return data.transpose([order.index(axis) for axis in "TCZYX"])
