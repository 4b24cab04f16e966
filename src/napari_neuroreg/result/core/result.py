"""One registration: its inputs, its matches, and the transform that follows from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.slab import Slab
from ...geometry.transforms import Transform
from ...io.cells.points import pixels_of
from ...model import (
    Array,
    FitError,
    InputError,
    Matches,
    Pose,
    Role,
    RotationSet,
    Settings,
    Side,
)
from ...model.decisions import DecisionSet
from ...model.identities import Decisions, Identities
from .assessment import Quality
from .fit import Fit
from .kinds import JobKind, PlaneInVolume, PlaneToPlane, StackInVolume
from .part_grades import PartGrade, graded_parts
from .vouching import checks_among, record_check

#: A cell that a person chose is flagged from this many soma radii, or expected errors, away.
_FAR_CELL = 3.0
#: The end of the note that neither side has a pixel size. Saved results have no other sign of it.
SIZES_WANTED = "rests on that. Give --moving-spacing and --fixed-spacing."


@dataclass(frozen=True, eq=False)
class Result:
    """The data of a `Registration`. It never changes: `with_matches` gives an edited one.

    `transform`, `quality` and all that needs them raise `FitError` while too few matches count.
    """

    moving: Side
    fixed: Side
    matches: Matches
    settings: Settings = field(default_factory=Settings)
    #: The method that made the matches; "manual" when none ran.
    method: str = "manual"
    pose: Pose | None = None
    #: For a fixed volume, the layer of it that `fixed.image` shows.
    slab: Slab | None = None
    #: For a fixed volume, every plausible place, best first; `settings.place` is the one in use.
    places: tuple[Pose, ...] = ()
    #: What the run had to assume or correct. See `warnings`.
    notes: tuple[str, ...] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    #: The fit as it was saved, so that a later release maps points exactly as the saving one did.
    saved_fit: Transform | None = None
    #: A person's decisions: by moving id, the id of the fixed cell, or None for "absent".
    cell_decisions: Decisions = field(default_factory=dict)
    #: For a stack that the search found, the set of cells that it was found by.
    rotation_set: RotationSet | None = None
    #: Who said where the field is: the "search", or a person, by "pairs", by an "alignment" of the
    #: whole field, or by choosing a "candidate" that the search had not confirmed.
    placed_by: str = "search"
    #: Where the networks ran.
    device: str = "cpu"
    #: Every decision that neither `matches` nor `cell_decisions` holds, such as an edit of a cell.
    other_decisions: DecisionSet = frozenset()
    #: The sides whose cells come from a result of format 1 or 2, and so may have been moved or
    #: deleted without a record in `other_decisions`.
    unrecorded_sides: frozenset[Role] = frozenset()

    def __repr__(self) -> str:
        facts = [self.quality.grade if self.fitted else "no warp yet"]
        if self.fitted and (cells := self.cells) is not None:
            facts.append(f"{(cells.verdict == 'paired').sum():,} of {len(cells):,} cells paired")
        sides = f"{self.moving.name!r} to {self.fixed.name!r}"
        return f"<{type(self).__name__} of {sides}: {', '.join(facts)}>"

    @property
    def is_stack(self) -> bool:
        """Whether the moving side is a volume, as the fixed one then is too."""
        return self.moving.grid.ndim == 3

    @property
    def sized(self) -> bool:
        """Whether a pixel size was known. If not, µm are only assumed, and get no scale bar."""
        return not any(note.endswith(SIZES_WANTED) for note in self.notes)

    @cached_property
    def kind(self) -> JobKind:
        """The kind of job, which decides all that depends on whether the sides are volumes."""
        if self.slab is not None:
            return PlaneInVolume(self.slab)
        return StackInVolume() if self.is_stack else PlaneToPlane()

    @cached_property
    def fit(self) -> Fit:
        """The warp, its quality and the cells' identities, each computed on first use."""
        sides, by_hand = (self.moving, self.fixed), self.placed_by in ("pairs", "alignment")
        checks = checks_among(self.other_decisions)
        return Fit(*sides, self.matches, self.kind, self.settings, self.saved_fit, by_hand, checks)

    def keeping_fit(self, **changes: Any) -> Self:
        """Return the result with other values in fields on which the warp does not depend.

        Parameters
        ----------
        **changes
            Fields of the result. A side may differ only in cells that its partners pointed to.
        """
        changed = replace(self, **changes)
        vars(changed)["fit"] = self.fit.with_sides(changed.moving, changed.fixed)
        return changed

    @property
    def planar(self) -> Transform:
        """The map from moving µm to µm of `fixed.image`, which for a volume is its slab."""
        return self.fit.transform

    @property
    def transform(self) -> Transform:
        """The map from (..., 2) or (..., 3) moving points to fixed points, in µm as (z,) y, x."""
        return self.kind.full_transform(self.planar)

    @property
    def quality(self) -> Quality:
        """The grade of the warp, its held-out error in µm, and where it can be trusted."""
        return self.fit.quality

    @cached_property
    def cells(self) -> Identities | None:
        """Each moving cell's fixed partner and its probability, or None without cells."""
        moving, fixed = self.moving.cells, self.fixed.cells
        if moving is None or fixed is None or not len(moving):
            return None
        return self.fit.pairing.identities.with_decisions(self.cell_decisions)

    def require_cells(self) -> Identities:
        """Return `cells`, for a caller that cannot do without them.

        Raises
        ------
        InputError
            If a side has no cells.
        FitError
            If too few matches count for a warp.
        """
        if self.cells is None:
            raise InputError(
                f"No cells were given or found in {self.moving.name} and {self.fixed.name}. "
                "Register again with --moving-cells and --fixed-cells."
            )
        return self.cells

    @property
    def fitted(self) -> bool:
        """Whether enough matches count to define a transform."""
        try:
            _ = self.fit.pairs
        except FitError:
            return False
        return True

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences for the user on what the run assumed, and on where the warp may be wrong."""
        if not self.fitted:
            return self.notes
        quality = self.quality
        return (
            *self.notes,
            *quality.doubts,
            *quality.warnings,
            *self._far_decisions(),
            *(note for note in self.fit.notes if note not in self.notes),
        )

    def _far_decisions(self) -> tuple[str, ...]:
        """Warn of each cell that a person paired with one far from where the warp puts it."""
        if not self.cell_decisions or (cells := self.cells) is None:
            return ()
        error_um = self.quality.expected_error_um(cells.moving.centres)
        offsets = self.flatten(np.nan_to_num(cells.fixed_centres)) - self.flatten(cells.placed)
        limit_um = _FAR_CELL * np.fmax(error_um, self.quality.trust_limit_um)
        # A plane places a cell less exactly in depth than across.
        far = (np.linalg.norm(offsets, axis=1) > limit_um) | (cells.distance_um > 2 * limit_um)
        return tuple(
            f"Cell {self.moving.cell_name(int(row))} was given to cell "
            f"{self.fixed.cell_name(cells.partner[row])}, which is {cells.distance_um[row]:.0f} µm "
            "from where the warp puts it. That was kept; check it."
            for row in np.flatnonzero(far & cells.decided & cells.paired)
        )

    def with_matches(self, matches: Matches) -> Self:
        """Return the same inputs with other matches, and so with a new fit.

        Parameters
        ----------
        matches : Matches
            In the µm of the two sides.
        """
        return replace(self, matches=matches, saved_fit=None)

    def with_cell_decisions(self, decisions: Decisions, forget: Iterable[str] = ()) -> Self:
        """Return a copy with moving cells paired or marked absent. The warp stays the same.

        Parameters
        ----------
        decisions : dict
            By moving id, the fixed id, which is taken from whichever cell had it in that plane.
            None is "absent". On a side with several parts, cell 17 of part 2 is "2:17".
        forget : str or iterable of str
            Moving ids that are the program's to decide again.

        Raises
        ------
        InputError
            If there is no such cell, or two are given the same partner.
        """
        forget = [str(forget)] if isinstance(forget, str | int | np.integer) else forget
        decisions = {
            str(moving_id): None if fixed_id is None else str(fixed_id)
            for moving_id, fixed_id in decisions.items()
        }
        given = [name for name in decisions.values() if name is not None]
        for side, names in ((self.moving, decisions), (self.fixed, given)):
            for name in names:
                if side.cells is None or name not in side.cells.rows:
                    raise InputError(f"{side.name} has no cell {name!r} in the registered field.")
        taken = {(self.plane_of(cell), to) for cell, to in decisions.items() if to is not None}
        dropped = set(map(str, forget))
        if len(taken) < len(given):
            raise InputError("Two moving cells cannot be the same fixed cell; give it to one.")
        kept = {
            moving_id: fixed_id
            for moving_id, fixed_id in self.cell_decisions.items()
            if moving_id not in dropped and (self.plane_of(moving_id), fixed_id) not in taken
        }
        return self.keeping_fit(cell_decisions=kept | decisions)

    def plane_of(self, moving_id: str) -> int | None:
        """Return the number of a moving cell's plane, or None unless there are several planes.

        Parameters
        ----------
        moving_id : str
            One of `moving.cells.ids`.
        """
        cells = self.moving.cells
        if cells is None or cells.parts is None:
            return None
        return int(cells.parts[cells.rows[moving_id]])

    def part_grades(self, role: Role) -> tuple[PartGrade, ...]:
        """Return the grade of each plane or section of a side, in the order of its `parts`.

        Parameters
        ----------
        role : {"moving", "fixed"}
            The side. One without parts gives an empty tuple.

        Raises
        ------
        FitError
            If too few matches count for a warp.
        """
        return graded_parts(self.quality, getattr(self, role), role, self.cells)

    def with_checked_region(
        self, outline: ArrayLike, sections: tuple[float, float] | None = None
    ) -> Self:
        """Return a copy in which you vouch that the warp is right within an outline.

        Use it where the two sides share too little for the program to confirm the warp, and you
        have seen in the overlay that single cells coincide. The cells there are then paired with
        the error of the fit, and `cells.csv` and the reports say that a person vouched for them.
        Wherever a later warp moves away from this one, your word stops counting.

        Parameters
        ----------
        outline : (k, 2) array
            The corners of a polygon, as y, x in the pixels of the moving input.
        sections : (first, last), optional
            For a moving stack, which needs it: the sections that you have checked, from 0.

        Raises
        ------
        InputError
            If the outline is no polygon, or lies outside the moving input.
        FitError
            If too few matches count for a warp.
        """
        check = record_check(self.moving.grid, self.fixed.grid, self.transform, outline, sections)
        return replace(self, other_decisions=self.other_decisions | {check}, saved_fit=self.planar)

    def without_checked_regions(self) -> Self:
        """Return a copy in which nobody vouches for any region. The warp stays the same."""
        return replace(self, other_decisions=self.other_decisions - self.fit.checks)

    def flatten(self, fixed_points: ArrayLike) -> Array:
        """Project fixed points, such as `matches.fixed`, into `fixed.image`, in µm.

        Parameters
        ----------
        fixed_points : (..., 2) or (..., 3) array
            In µm, as (z,) y, x.
        """
        return self.kind.flatten(fixed_points)

    def lift(self, image_points: ArrayLike) -> Array:
        """Return the fixed points in µm at positions in `fixed.image`. It reverses `flatten`.

        Parameters
        ----------
        image_points : (..., 2) or (..., 3) array
            In µm, as (z,) y, x.
        """
        return self.kind.lift(image_points)

    def map_points(self, pixels: ArrayLike, inverse: bool = False) -> Array:
        """Map points from moving pixels to fixed pixels, or back.

        Parameters
        ----------
        pixels : (..., 2) or (..., 3) array
            In pixels of the whole input, from 0, as (z,) y, x. Of several planes, z is the plane's
            number. In a series of sections, the section's number comes before its own pixels.
        inverse : bool
            Go from the fixed pixels to the moving ones.

        Raises
        ------
        InputError
            If the points have another number of axes than their side.
        FitError
            If too few matches count for a warp.
        """
        source, target, transform = self.moving, self.fixed, self.transform
        if inverse:
            source, target, transform = target, source, transform.inverse
        count = len(source.axes)
        pixels = pixels_of(pixels, source.axes)
        if np.shape(pixels)[-1:] != (count,):
            raise InputError(f"Points must have shape (n, {count}), not {np.shape(pixels)}.")
        return target.to_pixels(transform(source.to_um(pixels)))
