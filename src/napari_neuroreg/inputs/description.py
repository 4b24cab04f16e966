"""How a file is understood, from its headers: what `neuroreg info` and the dock show.

`neuroreg info --json` prints these fields:

- `kind` is `plane`, `movie`, `volume`, `movie of volumes` or `cells`. It is `stack` if the file
  does not say whether its planes are time or depth.
- `shape` and `axes` give the length along each of the axes `TCZYX` that the file has. A table's
  shape is `null`.
- `spacing_um` is the pixel size along (z,) y, x, with `null` where it is not known.
- `channels`, `scenes` and `cells` are counts. `cells` is `null` for a label image of over 16
  million pixels, which would have to be read whole.
- `warnings` says what was guessed or ignored. `register` gives the same warnings, and adds those
  that depend on the side, the options or the pixels.

Of a large image, only the headers and a small sample are read. The sample tells labels from a
picture.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..io.cells.cell_arrays import holds_labels, holds_mask
from ..io.cells.cell_files import is_cell_file
from ..io.images.recordings import read_recording
from ..model import Reading, Recording, Segmentation
from .axis_roles import assumptions, file_assumptions, settled_axes
from .sources import Source

#: Counting the cells of a label image reads all of it, which past this takes over a second.
_MAX_COUNTED_PIXELS = 2**24


@dataclass(frozen=True)
class Description:
    """What an input holds, and what had to be assumed about it."""

    name: str
    #: "plane", "movie", "volume", "movie of volumes", "cells", or "stack" for time or depth.
    kind: str
    #: Along `axes`; None for cells whose image is not known.
    shape: tuple[int, ...] | None
    #: Those of T, C, Z, Y, X that it has.
    axes: str
    #: For each of Z, Y, X in `axes`; None where it is not known.
    spacing_um: tuple[float | None, ...]
    channels: tuple[str, ...] = ()
    #: Empty where the file holds only one.
    scenes: tuple[str, ...] = ()
    #: None for a label image that is too large to count at once.
    cells: int | None = 0
    warnings: tuple[str, ...] = ()

    def as_json(self) -> dict[str, Any]:
        """The fields of `neuroreg info --json`."""
        return {
            "kind": self.kind,
            "shape": None if self.shape is None else list(self.shape),
            "axes": self.axes,
            "spacing_um": list(self.spacing_um),
            "channels": len(self.channels),
            "scenes": max(len(self.scenes), 1),
            "cells": self.cells,
            "warnings": list(self.warnings),
        }

    @property
    def summary(self) -> str:
        """One line, without the name."""
        parts = [self.kind if not self.cells else f"{self.cells:,} cells"]
        parts += [self._extent] * bool(self.shape)
        parts += [self._pixel_size if any(self.spacing_um) else "pixel size unknown"]
        parts += [f"{len(self.channels)} channels"] * (len(self.channels) > 1)
        parts += [f"one of {len(self.scenes)} scenes"] * bool(self.scenes)
        return ", ".join(parts)

    @property
    def text(self) -> str:
        """A line for each fact, without the warnings."""
        rows = {
            "Kind": [self.kind],
            "Shape": [self._extent] * bool(self.shape),
            "Pixel size": [self._pixel_size],
            "Channels": [f"{index}: {name}" for index, name in enumerate(self.channels)],
            "Scenes": [f"{index}: {label}" for index, label in enumerate(self.scenes)],
            "Cells": [f"{self.cells:,}"] if self.cells else [],
        }
        lines = [
            f"  {'' if row else title:<12}{value}"
            for title, values in rows.items()
            for row, value in enumerate(values)
        ]
        return "\n".join([self.name, *lines])

    @property
    def _extent(self) -> str:
        return f"{' x '.join(map(str, self.shape or ()))} ({', '.join(self.axes.lower())})"

    @property
    def _pixel_size(self) -> str:
        if not any(self.spacing_um):
            return "unknown"
        sizes = " x ".join("?" if size is None else f"{size:.4g}" for size in self.spacing_um)
        return f"{sizes} µm"


def describe(source: Source) -> Description:
    """An opened input as its side will use it, with the warnings that `register` gives for it."""
    found, reading = source.segmentation, source.reading
    if source.pixels is None:
        assert found is not None
        axes = "ZYX"[-found.cells.ndim :]
        spacing = reading.spacing_over(found.spacing)[-len(axes) :]
        return _with_cells(Description(found.name, "cells", found.shape, axes, spacing), found)
    image = _of_image(source.pixels, reading)
    return image if found is None else _with_cells(image, found)


def describe_file(path: Path, scene: int | None = None) -> Description:
    """A file or folder, with the warnings that hold whichever side it is given as.

    Raises `InputError` where `register` would.
    """
    reading = Reading("fixed", scene=scene)
    given = path if is_cell_file(path) else read_recording(path, scene)
    if not isinstance(given, Recording) or given.data.size <= _MAX_COUNTED_PIXELS:
        source = Source.open(given, reading)
    elif holds_labels(given) or holds_mask(given):
        image = _of_image(given, reading)
        return replace(image, kind="cells", channels=(), cells=None, warnings=given.notes)
    else:
        source = Source.of_image(given, reading)
    pixels, found = source.pixels, source.segmentation
    warnings = (*(file_assumptions(pixels) if pixels else ()), *(found.notes if found else ()))
    description = replace(describe(source), warnings=tuple(dict.fromkeys(warnings)))
    if found is None and pixels is not None and pixels.unlabelled_stack:
        return replace(description, kind="stack")
    return description if found is None else replace(description, kind="cells")


def _of_image(recording: Recording, reading: Reading) -> Description:
    lengths = zip("TCZYX", settled_axes(recording.data, recording, reading).shape, strict=True)
    sizes = {axis: int(n) for axis, n in lengths if n > 1 or axis in "YX"}
    kinds = ("volume", "movie of volumes") if "Z" in sizes else ("plane", "movie")
    return Description(
        recording.name,
        kinds["T" in sizes],
        tuple(sizes.values()),
        "".join(sizes),
        reading.spacing_over(recording.spacing)["Z" not in sizes :],
        recording.channel_labels,
        recording.scenes,
        warnings=tuple(assumptions(recording, reading)),
    )


def _with_cells(description: Description, found: Segmentation) -> Description:
    warnings = tuple(dict.fromkeys((*description.warnings, *found.notes)))
    scenes = found.scenes or description.scenes
    return replace(description, cells=len(found.cells), scenes=scenes, warnings=warnings)
