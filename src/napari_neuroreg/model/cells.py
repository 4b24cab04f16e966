"""Cell bodies: where they lie, what the user calls them, and their outlines."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .image import Array, Recording

#: Every outline has this many corners, which follow a soma's rim to a few per cent.
CORNERS = 24
#: A typical neuron's; it stands in where a file gives positions only.
USUAL_RADIUS_UM = 5.5
#: With fewer pairs of cells than this, any two lists can be made to fit.
MIN_PAIRS = 5


def part_id(number: int, own_id: str) -> str:
    """Return the id of a cell of a plane or section, which no cell of another part has."""
    return f"{number}:{own_id}"


@dataclass(frozen=True, eq=False)
class Cells:
    """A table with a row for each cell of one side, in µm (in a `Segmentation`, in pixels)."""

    #: No two are the same. In a plane or section of several, the id 17 of part 2 becomes "2:17".
    ids: tuple[str, ...]
    centres: Array  #: (n, 2) or (n, 3)
    radii: Array  #: (n,) of a disc as large as the widest section; NaN where unknown
    #: (k, CORNERS, 2) as (y, x): one for a cell in a plane, one for each section of a cell in a
    #: volume, and none for a cell that is only a point.
    outlines: Array = field(default_factory=lambda: np.empty((0, CORNERS, 2), np.float32))
    owners: Array = field(default_factory=lambda: np.empty(0, int))  #: (k,) each outline's row
    depths: Array = field(default_factory=lambda: np.empty(0))  #: (k,) each outline's z, or 0
    #: The file or folder that they were read from.
    path: Path | None = None
    #: The built-in detector found them, so the ids are its own.
    detected: bool = False
    #: The label image that they came from, perhaps lazy; its values are the ids.
    labels: Any = None
    #: (n,) a table's brightness, or else its size, in the table's own unit: the larger, the more
    #: likely the cell is to be seen in another image. None where the source has neither.
    prominence: Array | None = None
    #: For cells from a table in memory, its columns as a data frame by id. They are not saved.
    columns: Any = None
    #: (n,) the number of the plane or section of each, on a side that has such parts.
    parts: Array | None = None

    @classmethod
    def at(cls, centres: ArrayLike, radii: ArrayLike = np.nan) -> "Cells":
        """Cells without outlines, numbered from 0.

        Parameters
        ----------
        centres : (n, 2) or (n, 3) array
            Their positions in µm, ordered (z,) y, x.
        radii : float or (n,) array
            Their radii in µm; NaN where unknown.
        """
        centres = np.array(centres, float)
        ids = tuple(map(str, range(len(centres))))
        return cls(ids, centres, np.broadcast_to(np.asarray(radii, float), len(ids)).copy())

    def __repr__(self) -> str:
        return f"<Cells: {len(self):,} in {'a plane' if self.ndim == 2 else 'a volume'}>"

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Array) -> "Cells":
        """The cells picked by a mask, or by an index array without repeats."""
        rows = np.arange(len(self))[rows]
        new_row = np.full(len(self), -1)
        new_row[rows] = np.arange(len(rows))
        owners = new_row[self.owners]
        return replace(
            self,
            ids=tuple(self.ids[row] for row in rows),
            centres=self.centres[rows],
            radii=self.radii[rows],
            outlines=self.outlines[owners >= 0],
            owners=owners[owners >= 0],
            depths=self.depths[owners >= 0],
            prominence=None if self.prominence is None else self.prominence[rows],
            parts=None if self.parts is None else self.parts[rows],
        )

    @property
    def ndim(self) -> int:
        """2 for cells in a plane, and 3 for cells in a volume."""
        return int(self.centres.shape[1])

    @property
    def guided(self) -> Array:
        """The (n,) mask of the detected cells that were found by their partners, with no radius."""
        return np.asarray(np.isnan(self.radii) & (self.detected and np.isfinite(self.radii).any()))

    @cached_property
    def rows(self) -> dict[str, int]:
        """The row of each id."""
        return {name: row for row, name in enumerate(self.ids)}

    @cached_property
    def own_ids(self) -> tuple[str, ...]:
        """The ids as the user's files have them, which may repeat from one part to the next."""
        if self.parts is None:
            return self.ids
        pairs = zip(self.ids, self.parts.tolist(), strict=True)
        return tuple(name.removeprefix(part_id(number, "")) for name, number in pairs)

    def of_part(self, number: int) -> "Cells":
        """The cells of one plane or section, under their own ids.

        Parameters
        ----------
        number : int
            The part's number in `parts`.
        """
        own = self[np.asarray(self.parts == number)]
        return replace(own, ids=own.own_ids, parts=None)

    def parts_with(self, centres: Array) -> Array | None:
        """Return `parts` with further cells appended, each in the part of the nearest in depth.

        Parameters
        ----------
        centres : (k, 3) array
            The further cells, in µm.
        """
        if self.parts is None:
            return None
        nearest = [np.abs(self.centres[:, 0] - depth).argmin() for depth in centres[:, 0]]
        return np.append(self.parts, self.parts[np.array(nearest, int)])

    def scaled(self, factors: ArrayLike, shift: ArrayLike = 0.0) -> "Cells":
        """The same cells, with positions and sizes multiplied and then shifted.

        Parameters
        ----------
        factors : float or array
            One factor, or one for each of (z,) y, x.
        shift : float or array
            What is then added, in the new unit, which is µm as a rule.
        """
        factors, shift = (
            np.broadcast_to(np.asarray(v, float), self.ndim) for v in (factors, shift)
        )
        return replace(
            self,
            centres=self.centres * factors + shift,
            radii=self.radii * np.sqrt(factors[-2:].prod()),
            outlines=(self.outlines * factors[-2:] + shift[-2:]).astype(np.float32),
            depths=self.depths * factors[0] + shift[0] * (self.ndim == 3),
        )

    def in_plane(self, z: float | None) -> "Cells":
        """Of cells in a volume, those that a plane cuts, as cells in that plane.

        Parameters
        ----------
        z : float or None
            The plane's depth, in the unit of the centres; it is one such unit thick. None gives
            all the cells, seen along z.
        """
        wanted = self.centres[:, 0] if z is None else np.full(len(self), z)
        apart = np.abs(self.depths - wanted[self.owners])
        sections = self.nearest_outlines(apart)
        cut = np.abs(self.centres[:, 0] - wanted) <= 0.5
        cut[self.owners[apart <= 0.5]] = True
        flat = replace(
            self,
            centres=self.centres[:, 1:],
            outlines=self.outlines[sections],
            owners=self.owners[sections],
            depths=np.zeros(len(sections)),
            labels=None,
        )
        return flat[cut]

    def nearest_outlines(self, distance: Array) -> Array:
        """For each cell that has outlines, the row of its nearest one.

        Parameters
        ----------
        distance : (k,) array
            How far off each outline is, in any unit.
        """
        order = np.lexsort((distance, self.owners))
        return np.asarray(order[np.unique(self.owners[order], return_index=True)[1]])


@dataclass(frozen=True, eq=False)
class Segmentation:
    """All that a cell file, layer or array holds, before a pixel size is applied."""

    #: In pixels of the image that they were drawn on, but for the axes that `in_um` marks.
    cells: Cells
    name: str
    #: That image's (z,) y, x, where the source tells.
    shape: tuple[int, ...] | None = None
    #: µm per pixel along (z, y, x); None for an axis whose size is not stated.
    spacing: tuple[float | None, float | None, float | None] = (None, None, None)
    #: The image itself, where the source holds it.
    recording: Recording | None = None
    #: What the reader had to assume, in words for the user.
    notes: tuple[str, ...] = ()
    #: Along which of (z, y, x) a table gives µm and not pixels.
    in_um: tuple[bool, bool, bool] = (False, False, False)
    #: The table counts from the image's corner, not from the centre of its first pixel.
    from_corner: bool = False
    #: The depths are ImageJ's slices, which beside a plane are its frames or channels.
    slices: bool = False
    #: A few words on each set of cells in a file that holds several; empty where it holds one.
    scenes: tuple[str, ...] = ()
    #: What the file leaves open, for the image to decide: whether positions are pixels or in the
    #: image's calibration in Fiji, or which of the last two axes is y.
    ambiguity: Literal["unit", "axes"] | None = None
    #: The program or instrument that wrote a table, where that shows.
    program: str = ""
    #: The numbers of the recorded planes that the file tells apart; empty where it has one.
    planes: tuple[int, ...] = ()
    #: The (z, y, x) label image, perhaps lazy, where the cells are from one.
    layers: Any = None

    def in_pixels(self, spacing: ArrayLike) -> "Segmentation":
        """With every axis in pixels of this size in µm, given for each of (z,) y, x."""
        in_um = np.array(self.in_um[-self.cells.ndim :])
        if not in_um.any():
            return self
        factors = np.where(in_um, 1 / np.asarray(spacing, float), 1)
        cells = self.cells.scaled(factors, -0.5 * self.from_corner * in_um)
        return replace(self, cells=cells, in_um=(False, False, False), from_corner=False)
