"""Opening an input as the user gives it, and reading each of its channels as a `Side`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import IntEnum
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.filters import without_padding
from ..io.cells.cell_arrays import (
    cells_from_array,
    cells_from_recording,
    holds_labels,
    holds_mask,
    holds_points,
)
from ..io.cells.cell_files import is_cell_file, read_cells
from ..io.images.recordings import read_recording, recording_from_array
from ..model import Grid, Image, InputError, Progress, Reading, Recording, Segmentation, Side
from .axis_roles import is_volume, require_clear_layout, resolve_spacing, with_given_depths
from .cell_fit import placed_on_image
from .cell_sides import (
    arranged,
    beside_image,
    drawn_side,
    usual_pixel_um,
    with_cells,
    with_mosaic_spacing,
)
from .marks.cleaning import clean_volume
from .prepare import channel_choices, prepare

#: No microscope that shows somata has pixels outside this range; printers' dpi do.
_PLAUSIBLE_PIXEL_UM = (0.02, 20.0)


class SpacingSource(IntEnum):
    """Where a pixel size comes from, in the order of how reliable that is."""

    MISSING = 0
    HEADER = 1
    GIVEN = 2


@dataclass(frozen=True, eq=False)
class Source:
    """An opened image, its cells, or both. It reads each channel once, however often it is used."""

    pixels: Recording | None
    reading: Reading
    spacing_source: SpacingSource
    #: The position of the first pixel's centre, in µm along (z,) y, x.
    origin: tuple[float, ...] = ()
    segmentation: Segmentation | None = None
    #: By a channel's volume, the search's index of it. A batch fills it from disk.
    indexes: dict[Image, Any] = field(default_factory=dict)
    _sides: dict[int | None, tuple[Side, list[str]]] = field(default_factory=dict)
    #: The segmentation once it has been checked against the image, for all channels alike.
    _placed: list[Segmentation] = field(default_factory=list, init=False)

    @classmethod
    def open(cls, given: Any, reading: Reading, cells: Any = None) -> "Source":
        """Open a path, an array, an `Image`, a `Recording`, a `Segmentation` or a `Source`.

        `cells` go with an image, and are a path, an array or a `Segmentation`.
        """
        source = given if isinstance(given, Source) else cls._opened(given, reading)._with_region()
        if cells is None:
            return source
        if source.pixels is None:
            raise InputError(
                f"{source.name} holds cells and no image, so {reading.option('cells')} has nothing "
                f"to go with. Give the image as {reading.role.upper()}, or drop the option."
            )
        volume = is_volume(source.pixels, source.reading)
        found = as_segmentation(cells, reading, volume)
        found = beside_image(
            found, source.pixels, reading, source.spacing_source != SpacingSource.MISSING
        )
        return replace(source, segmentation=arranged(found, reading, volume))

    def _with_region(self) -> "Source":
        """Turn an image's region in µm into pixels. That of a list of cells stays exact."""
        if self.reading.region_um is None:
            return self
        known = self.spacing_source != SpacingSource.MISSING
        if self.pixels is None:
            assert self.segmentation is not None
            note = (
                f"{self.name} states no unit, so its positions were taken as µm, like those of "
                f"--region-um. If they are pixels, give {self.reading.option('spacing')}."
            )
            found = self.segmentation
            found = replace(found, spacing=(1.0, 1.0, 1.0), notes=(*found.notes, note))
            return (
                self
                if known
                else replace(self, segmentation=found, spacing_source=SpacingSource.HEADER)
            )
        axes = len(self.reading.region_um)
        spacing: Any = self.reading.spacing_over(self.pixels.spacing)[-axes:]
        if axes == 3 and not self.is_volume:
            raise InputError(f"{self.name} is a plane, so --region-um needs only y and x.")
        if not known or not all(spacing):
            raise InputError(
                f"--region-um needs the pixel size of {self.name}, which it does not state. Give "
                f"{self.reading.option('spacing')}, or --region in pixels."
            )
        origin = self.origin[-axes:] or (0.0,) * axes
        reading = self.reading.in_pixels(spacing, origin)
        sizes = self.pixels.data.shape[-axes:]
        if any(a >= min(b, n) for (a, b), n in zip(reading.region or (), sizes, strict=True)):
            spans = zip(origin, np.multiply(sizes, spacing) + origin, strict=True)
            raise InputError(
                f"--region-um lies outside {self.name}, which spans "
                f"{','.join(f'{a:g}:{b:g}' for a, b in spans)} µm along {','.join('zyx'[-axes:])}."
            )
        return replace(self, reading=reading)

    @property
    def recording(self) -> Recording:
        if self.pixels is None:
            raise InputError(f"{self.name} holds only cells, and an image is needed here.")
        return self.pixels

    @property
    def name(self) -> str:
        held = self.pixels or self.segmentation
        assert held is not None
        return held.name

    @property
    def is_volume(self) -> bool:
        if self.pixels is not None:
            return is_volume(self.pixels, self.reading)
        return self.segmentation is not None and self.segmentation.cells.ndim == 3

    @property
    def paths(self) -> list[Path]:
        """The files or folders that it is read from."""
        parts = self.pixels, None if self.segmentation is None else self.segmentation.cells
        return [part.path for part in parts if part is not None and part.path is not None]

    @classmethod
    def _opened(cls, given: Any, reading: Reading) -> "Source":
        if isinstance(given, Image):
            levels = [given.data, *(level.data for level in given.pyramid)]
            recording = recording_from_array(levels, given.name, given.spacing, rgb=False)
            reading = replace(reading, stack="depth") if reading.frames is None else reading
            return cls(recording, reading, SpacingSource.GIVEN, given.origin)
        is_path = isinstance(given, str | PathLike)
        if (
            isinstance(given, Segmentation)
            or holds_points(given)
            or (is_path and is_cell_file(Path(given)))
        ):
            # A plane's ROIs often carry the frame they were drawn on, which is no depth.
            in_depth = reading.stack == "depth" or np.size(reading.spacing or ()) == 3
            flat = reading.role == "moving" and reading.plane is None and not in_depth
            stack = False if flat else None
            return cls._of_cells(as_segmentation(given, reading, stack), reading)
        name = "the volume" if reading.single else f"the {reading.role} image"
        recording = as_recording(given, name, reading.scene)
        recording = with_given_depths(with_mosaic_spacing(recording), reading)
        if holds_labels(recording):
            return cls._of_cells(cells_from_recording(recording), reading)
        source = cls.of_image(recording, reading)
        if holds_mask(recording) and source.is_volume == (recording.data.shape[2] > 1):
            # A mask is both a picture and its cells.
            found = replace(cells_from_recording(recording), recording=source.pixels)
            return replace(source, segmentation=found)
        return source

    @classmethod
    def _of_cells(cls, found: Segmentation, reading: Reading) -> "Source":
        found = arranged(found, reading, None)
        if found.recording is not None:
            # The reader has taken the plane and the scene out of the file.
            source = cls.of_image(found.recording, replace(reading, plane=None, scene=None))
            return replace(source, segmentation=replace(found, recording=source.pixels))
        if reading.spacing is not None:
            return cls(None, reading, SpacingSource.GIVEN, segmentation=found)
        if _PLAUSIBLE_PIXEL_UM[0] <= (found.spacing[-1] or 0) <= _PLAUSIBLE_PIXEL_UM[1]:
            return cls(None, reading, SpacingSource.HEADER, segmentation=found)
        return cls(
            None, reading, SpacingSource.MISSING, segmentation=replace(found, spacing=(None,) * 3)
        )

    @classmethod
    def of_image(cls, recording: Recording, reading: Reading) -> "Source":
        """Make a source of a recording that is known to be an image, and not labels."""
        spacing = resolve_spacing(recording, reading)
        if reading.spacing is not None:
            return cls(recording, reading, SpacingSource.GIVEN)
        if spacing and _PLAUSIBLE_PIXEL_UM[0] <= spacing[-1] <= _PLAUSIBLE_PIXEL_UM[1]:
            return cls(recording, reading, SpacingSource.HEADER)
        if spacing:
            note = f"{recording.name} states {spacing[-1]:.3g} µm per pixel, which cannot be right."
            recording = replace(recording, spacing=(None,) * 3, notes=(*recording.notes, note))
        return cls(recording, reading, SpacingSource.MISSING)

    def sides(self, progress: Progress) -> list[Side]:
        """Read each channel that is worth trying. Blank ones are left out, unless all are."""
        if self.pixels is None:
            return [self.side(None, progress)]
        require_clear_layout(self.pixels, self.reading)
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
        """Read one channel and its cells, in µm: a (y, x) plane, or a lazy (z, y, x) volume."""
        side, warnings = self._cached(channel, progress)
        found = self.segmentation
        if found is not None and not side.cells_only:
            if not self._placed:
                with progress.step("read"):
                    channels = self._channels(side, progress)
                    self._placed.append(
                        placed_on_image(found, channels, found.recording is self.pixels)
                    )
            found = self._placed[0]
        for warning in (*warnings, *(found.notes if found else ())):
            progress.warn(warning)
        if found is None or side.cells_only:
            return side
        side = with_cells(side, found, self.reading)
        if (
            self.spacing_source == SpacingSource.MISSING
            and side.volume is None
            and len(found.cells.outlines)
        ):
            return side.scaled(usual_pixel_um(found.cells))
        return side

    def _channels(self, first: Side, progress: Progress) -> Iterator[Side]:
        """Yield `first`, and then the other channels that are not blank, each read on demand."""
        yield first
        for channel in range(0 if first.channel is None else self.recording.channels):
            with suppress(InputError):
                yield from [self._cached(channel, progress)[0]] if channel != first.channel else []

    def _cached(self, channel: int | None, progress: Progress) -> tuple[Side, list[str]]:
        if channel not in self._sides:
            own = progress.fresh()
            with own.step("read"):
                self._sides[channel] = self._read(channel, own), own.warnings
        return self._sides[channel]

    def _read(self, channel: int | None, progress: Progress) -> Side:
        if self.pixels is None and self.segmentation is not None:
            stated = self.reading.spacing_over(self.segmentation.spacing)
            return drawn_side(self.segmentation, self.reading, stated, progress)
        recording = self.recording
        image = prepare(recording, replace(self.reading, channel=channel), progress)
        origin = self.origin[-image.ndim :] or (0.0,) * image.ndim
        image = image.moved(shift=origin)
        grid = Grid(tuple(map(int, recording.data.shape[-image.ndim :])), image.spacing, origin)
        side = Side(recording.name, grid, path=recording.path, channel=channel)
        if image.ndim == 3:
            return replace(side, volume=clean_volume(image, progress))
        return replace(side, image=replace(image, data=without_padding(np.asarray(image.data))))


def as_segmentation(
    given: Any, reading: Reading, stack: bool | None, parts: str = ""
) -> Segmentation:
    """Read the cells of a path or an array, in pixels. `stack` says if they lie in a volume.

    `parts` is "plane" or "section", to have a table's cells told apart by that column.
    """
    if isinstance(given, Segmentation):
        if not given.scenes or given.cells.path is None or reading.plane is reading.scene is None:
            return given
        given = given.cells.path
    if isinstance(given, str | PathLike):
        return read_cells(
            Path(given), stack, reading.projection, reading.plane, reading.scene, parts
        )
    return cells_from_array(given, f"the {reading.role} cell array", stack, parts)


def as_recording(given: Any, name: str, scene: int | None = None) -> Recording:
    """Open a path or an array as (t, c, z, y, x). `name` is for an array, which has none."""
    if isinstance(given, Recording):
        return given
    if isinstance(given, str | PathLike):
        return read_recording(Path(given), scene)
    return recording_from_array(given, name)
