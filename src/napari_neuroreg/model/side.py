"""One input of a registration: the moving side or the fixed side."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .cells import Cells
from .errors import InputError
from .image import Array, Grid, Image
from .parts import Part, nearest_parts, plane_depths, plane_numbers


@dataclass(frozen=True)
class InputFile:
    """A file or folder that a side was read from."""

    path: Path
    #: A digest of its content when it was registered, which every copy shares. It is None where
    #: that is unknown, as in a result of format 1.
    fingerprint: str | None = None
    #: Where else it lies after a study was copied. Those files are not written over either.
    copies: tuple[Path, ...] = ()
    #: Raises `InputError` if the file is now read otherwise than by the release that registered it.
    check: Callable[[], None] | None = dataclass_field(default=None, compare=False, repr=False)


def joined_fingerprint(marks: list[str]) -> str | None:
    """Return one fingerprint for the files of a folder of sections, in the order of their names."""
    if len(marks) < 2:
        return marks[0] if marks else None
    return hashlib.sha256(" ".join(marks).encode()).hexdigest()[:32]


@dataclass(frozen=True, eq=False)
class Side:
    """The moving or the fixed input, with its pixels, cells and files. Positions are in µm."""

    name: str
    #: The pixels of the whole input. Every table that a user reads or writes refers to these.
    grid: Grid
    #: The plane that was matched: one channel, a movie's summary, or a volume's slab.
    #: Between two volumes it is itself one: their overlap, in coarser voxels.
    image: Image | None = None
    #: The searched part of a volume, lazy. None for a plane, and after loading until reopened.
    volume: Image | None = None
    path: Path | None = None
    channel: int | None = None
    #: The given or detected cells. In a volume, a registration keeps only those near its slab.
    cells: Cells | None = None
    #: The input is only cells, and `image` and `volume` are pictures of them.
    cells_only: bool = False
    #: The input files by their role: "source" is `path`, and "cells" is the cell file. In a
    #: folder of sections, each file has its own entry too, such as "source/section_01.tif".
    files: Mapping[str, InputFile] = dataclass_field(default_factory=dict)
    #: Its planes or sections, if it has several. `grid`, the images and the cells are then in the
    #: frame in which they all lie.
    parts: tuple[Part, ...] = ()

    def __repr__(self) -> str:
        held = [] if self.cells_only else [f"{' x '.join(map(str, self.grid.shape))} pixels"]
        held += [] if self.cells is None else [f"{len(self.cells):,} cells"]
        return f"<Side {self.name!r}: {', '.join(held)}>"

    @property
    def fingerprint(self) -> str | None:
        """A digest of the content of `path`. It is None for an array or a result of format 1."""
        return self._fingerprint("source")

    @property
    def cells_fingerprint(self) -> str | None:
        """A digest of the cell file. It is None where the cells came from no file."""
        return self._fingerprint("cells") or (self.fingerprint if self.cells_only else None)

    def files_of(self, kind: str) -> list[InputFile]:
        """Return an input file, or a folder of sections and the files in it.

        Parameters
        ----------
        kind : str
            Its role, such as "source" or "cells".
        """
        return [file for own, file in sorted(self.files.items()) if own.split("/")[0] == kind]

    def _fingerprint(self, kind: str) -> str | None:
        return joined_fingerprint([f.fingerprint for f in self.files_of(kind) if f.fingerprint])

    @property
    def section_um(self) -> float:
        """The thickness of its sections if they are flat, so that depths are unknown; else 0."""
        flat = self.part_name == "section" and self.parts[0].flat
        return self.parts[0].thickness_um if flat else 0.0

    @property
    def field(self) -> Grid:
        """The part of `grid` that is searched, or without an image, the part that has cells."""
        shown = self.volume or (self.image if self.grid.ndim == 2 else None)
        if shown is None or not self.cells_only:
            return self.grid if shown is None else shown.grid
        shape = np.ceil(shown.grid.size_um / self.grid.spacing).astype(int)
        return Grid(tuple(shape.tolist()), self.grid.spacing, shown.origin)

    @property
    def searched(self) -> Image:
        """The (z, y, x) volume if there is one, or else the (y, x) plane."""
        image = self.volume or self.image
        if image is None:
            raise InputError(f"The pixels of {self.name} are not at hand; open the file again.")
        return image

    @property
    def matched(self) -> Image:
        """The plane or volume as it was matched. Raises `InputError` where that is gone."""
        if self.image is None:
            raise InputError(
                f"The result lacks its picture of {self.name}. Put back the matched-*.ome.tif "
                "files that were saved beside registration.json, or register again."
            )
        return self.image

    @property
    def part_name(self) -> str:
        """What its parts are: "plane", "section", or empty where it has none."""
        if len(self.parts) > 1 and all(p.pose is None and p.found and p.flat for p in self.parts):
            return "plane"
        return "section" if self.parts else ""

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the coordinates that `to_pixels` gives.

        They are (z,) y, x. In a series they are a section's own, and "section" comes before them.
        """
        if self.part_name != "section":
            return tuple("zyx"[-self.grid.ndim :])
        ndim = max(part.grid.ndim for part in self.parts)
        return (*["section"] * (len(self.parts) > 1), *"zyx"[-ndim:])

    def parts_at(self, points: ArrayLike) -> Array:
        """Return the (...) numbers of the planes or sections that are nearest to points.

        Parameters
        ----------
        points : (..., 3) array
            In µm. Where one is NaN, so is its number.
        """
        depths = np.asarray(points, float)[..., 0]
        numbers = np.array([part.number for part in self.parts], float)
        return np.where(np.isfinite(depths), numbers[nearest_parts(self.parts, depths)], np.nan)

    def to_pixels(self, points: ArrayLike, numbers: ArrayLike | None = None) -> Array:
        """Convert positions in µm to the pixels of the user's files, along `axes`.

        Of several planes, z is the plane's number. In a series, a position is a section's number
        and the pixel in that section.

        Parameters
        ----------
        points : (..., 2) or (..., 3) array
            In µm.
        numbers : (...) array, optional
            In a series, the section of each point. By default it is the nearest that was found.
        """
        points = np.asarray(points, float)
        if self.part_name != "section":
            pixels = self.grid.to_pixels(points)
            if self.parts:
                pixels[..., 0] = plane_numbers(self.parts, points[..., 0])
            return pixels
        numbers = self.parts_at(points) if numbers is None else np.asarray(numbers)
        pixels = np.full((*numbers.shape, 4), np.nan)
        for part in self.parts:
            if (own := numbers == part.number).any():
                pixels[own] = part.number, 0, 0, 0
                pixels[own, -part.grid.ndim :] = part.grid.to_pixels(part.from_frame(points[own]))
        return pixels[..., [("section", "z", "y", "x").index(axis) for axis in self.axes]]

    def to_um(self, pixels: ArrayLike) -> Array:
        """Convert the pixels of the user's files to positions in µm. It reverses `to_pixels`.

        Parameters
        ----------
        pixels : (..., k) array
            Along `axes`. A pixel of a section that has no place gives NaN.
        """
        pixels = np.asarray(pixels, float)
        if self.part_name != "section":
            points = self.grid.to_um(pixels)
            if self.parts:
                points[..., 0] = plane_depths(self.parts, pixels[..., 0])
            return points
        points = np.full((*pixels.shape[:-1], 3), np.nan)
        for part in self.parts:
            own = (pixels[..., 0] == part.number) | (len(self.parts) == 1)
            if part.found and own.any():
                points[own] = part.to_frame(part.grid.to_um(pixels[own][..., -part.grid.ndim :]))
        return points

    def cell_name(self, row: int) -> str:
        """Return what the user calls a cell, such as "17", or "17 of plane 2".

        Parameters
        ----------
        row : int
            Its row in `cells`.
        """
        assert self.cells is not None
        name, numbers = self.cells.own_ids[row], self.cells.parts
        if numbers is None or len(self.parts) < 2:
            return name
        return f"{name} of {self.part_name} {numbers[row]}"

    def scaled(self, factor: float) -> "Side":
        """The same input with pixels `factor` times as large.

        Parameters
        ----------
        factor : float
            Every position in µm is multiplied by it.
        """
        if factor == 1:
            return self
        image, volume = (part and part.moved(factor) for part in (self.image, self.volume))
        cells = None if self.cells is None else self.cells.scaled(factor)
        grid, parts = self.grid.scaled(factor), tuple(part.scaled(factor) for part in self.parts)
        return replace(self, grid=grid, image=image, volume=volume, cells=cells, parts=parts)
