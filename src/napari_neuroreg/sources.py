"""An input as it is given, and the sides that can be made of it."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .filters import without_padding
from .formats.images import read_recording, recording_from_array
from .model import Grid, Image, InputError, Progress, Reading, Recording, Side
from .projection.prepare import channel_choices, prepare, resolve_spacing

#: No microscope that shows somata has pixels outside this range; printers' dpi do.
_PLAUSIBLE_PIXEL_UM = (0.02, 20.0)


class Trust(IntEnum):
    """Where a pixel size comes from."""

    MISSING = 0
    HEADER = 1
    GIVEN = 2


@dataclass(frozen=True, eq=False)
class Source:
    """An opened input. It reads each channel once, however often it is registered."""

    recording: Recording
    reading: Reading
    trust: Trust
    #: The µm position of the first pixel.
    origin: tuple[float, ...] = ()
    _sides: dict[int | None, tuple[Side, list[str]]] = field(default_factory=dict)

    @classmethod
    def open(cls, given: Any, reading: Reading) -> "Source":
        """From a path, an array, an `Image` or a `Recording`; a `Source` is passed through."""
        if isinstance(given, Source):
            return given
        if isinstance(given, Image):
            levels = [given.data, *(level.data for level in given.pyramid)]
            recording = recording_from_array(levels, given.name, given.spacing, rgb=False)
            reading = replace(reading, stack="depth") if reading.role == "fixed" else reading
            return cls(recording, reading, Trust.GIVEN, given.origin)
        recording = as_recording(given, f"the {reading.role} image")
        spacing = resolve_spacing(recording, reading)
        if reading.spacing is not None:
            return cls(recording, reading, Trust.GIVEN)
        if spacing and _PLAUSIBLE_PIXEL_UM[0] <= spacing[-1] <= _PLAUSIBLE_PIXEL_UM[1]:
            return cls(recording, reading, Trust.HEADER)
        if spacing:
            note = f"{recording.name} states {spacing[-1]:.3g} µm per pixel, which cannot be right."
            recording = replace(recording, spacing=(None,) * 3, notes=(*recording.notes, note))
        return cls(recording, reading, Trust.MISSING)

    def sides(self, progress: Progress) -> list[Side]:
        """A side for each channel that is worth trying. Blank ones are left out, unless all are."""
        sides, failures = [], []
        for channel in channel_choices(self.recording, self.reading):
            try:
                sides.append(self.side(channel, progress))
            except InputError as error:
                failures.append(error)
        if not sides:
            raise failures[0]
        return sides

    def side(self, channel: int | None, progress: Progress) -> Side:
        if channel not in self._sides:
            own = progress.fresh()
            with own.step("read"):
                self._sides[channel] = self._read(channel, own), own.warnings
        side, warnings = self._sides[channel]
        for warning in warnings:
            progress.warn(warning)
        return side

    def _read(self, channel: int | None, progress: Progress) -> Side:
        recording = self.recording
        image = prepare(recording, replace(self.reading, channel=channel), progress)
        origin = self.origin[-image.ndim :] or (0.0,) * image.ndim
        image = image.moved(shift=origin)
        grid = Grid(tuple(map(int, recording.data.shape[-image.ndim :])), image.spacing, origin)
        side = Side(recording.name, grid, path=recording.path, channel=channel)
        if image.ndim == 3:
            return replace(side, volume=image)
        return replace(side, image=replace(image, data=without_padding(np.asarray(image.data))))


def as_recording(given: Any, name: str) -> Recording:
    """What a path or an array holds. `name` is for an array, which has none."""
    if isinstance(given, Recording):
        return given
    if isinstance(given, str | PathLike):
        return read_recording(Path(given))
    return recording_from_array(given, name)
