"""One input of a registration: the moving side or the fixed side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from pathlib import Path

import numpy as np

from .cells import Cells
from .errors import InputError
from .image import Grid, Image
from .parts import Part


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
    #: The input files by their role: "source" is `path`, and "cells" is the cell file.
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
        return self.files["source"].fingerprint if "source" in self.files else None

    @property
    def cells_fingerprint(self) -> str | None:
        """A digest of the cell file. It is None where the cells came from no file."""
        return self.files["cells"].fingerprint if "cells" in self.files else None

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
        return replace(self, grid=self.grid.scaled(factor), image=image, volume=volume, cells=cells)
