"""One registration: its inputs, its matches, and the transform that follows from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .cells.identities import Decisions, Identities
from .model import Array, FitError, InputError, Matches, Pose, Progress, RotationSet, Settings, Side
from .projection.slab import Slab
from .quality.assessment import FULL_COVERAGE, Quality
from .transforms import Affine, Lifted, ThinPlateSpline, Transform
from .transforms.affine import checked_pairs, require_spread
from .transforms.smoothing import Smoother

#: A pair that a person placed outweighs this many automatic ones around it.
_MANUAL_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of `register`. It never changes: `with_matches` gives an edited one.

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
    #: A person's word on moving cells, by id: the fixed cell's id, or None for "absent".
    cell_decisions: Decisions = field(default_factory=dict)
    #: For a stack that the search found, the set of cells that it was found by.
    rotation_set: RotationSet | None = None

    @property
    def is_stack(self) -> bool:
        """Whether the moving side is a volume, as the fixed one then is too."""
        return self.moving.grid.ndim == 3

    @property
    def is_brain(self) -> bool:
        """Whether this is a `BrainRegistration`, which has surfaces and no matches to review."""
        return False

    @cached_property
    def planar(self) -> Transform:
        """Moving µm to µm of `fixed.image`: for a plane in a volume, that is into the slab."""
        if self.saved_fit is not None:
            return self.saved_fit
        if self.settings.transform == "affine":
            return Affine.fit(*self._pairs)
        spline = ThinPlateSpline.solve(self._smoother, self._stiffness)
        if self.settings.transform == "tps":
            return spline
        from .refine.diffeomorphic import fit_between

        return fit_between(self.moving, self.fixed, spline, self._pairs, self.settings.device)

    @property
    def transform(self) -> Transform:
        """Moving µm to fixed µm: (z,) y, x to (z,) y, x, each as its side has them."""
        return self.planar if self.slab is None else Lifted(self.planar, self.slab.surface)

    @cached_property
    def quality(self) -> Quality:
        side = replace(self.moving, grid=self.moving.field) if self.moving.drawn else self.moving
        return Quality(self._smoother, self._stiffness, self.planar, side)

    @cached_property
    def cells(self) -> Identities | None:
        """Which fixed cell each moving cell is, and how surely; None where there are no cells."""
        from .cells.identify import identify

        moving, fixed = self.moving.cells, self.fixed.cells
        if moving is None or fixed is None or not len(moving):
            return None
        return identify(self, moving, fixed).with_decisions(self.cell_decisions)

    def require_cells(self) -> Identities:
        """`cells`, or an `InputError` that says how to get some."""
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
            _ = self._pairs
        except FitError:
            return False
        return True

    @property
    def warnings(self) -> tuple[str, ...]:
        doubts = self.quality.doubts if self.fitted else ()
        if self.slab is not None and doubts and self.quality.coverage < FULL_COVERAGE:
            doubts += (
                "Where there are no matches, the plane's depth is a guess too, and can be tens of "
                "µm off. Do not rely on the cells there.",
            )
        return self.notes + doubts

    def with_matches(self, matches: Matches) -> "Registration":
        """The same inputs with other matches, and so with a new fit."""
        return replace(self, matches=matches, saved_fit=None)

    def with_cell_decisions(
        self, decisions: Decisions, forget: Iterable[str] = ()
    ) -> "Registration":
        """With moving cells given to fixed ones, or to None for "absent". The warp stays.

        A fixed cell is taken from whichever cell had it. The ids to `forget` are the program's to
        decide again.
        """
        decisions = {
            str(own): None if other is None else str(other) for own, other in decisions.items()
        }
        given = [name for name in decisions.values() if name is not None]
        for side, names in ((self.moving, decisions), (self.fixed, given)):
            for name in names:
                if side.cells is None or name not in side.cells.rows:
                    raise InputError(f"{side.name} has no cell {name!r} in the registered field.")
        taken, dropped = set(given), set(map(str, forget))
        if len(taken) < len(given):
            raise InputError("Two moving cells cannot be the same fixed cell; give it to one.")
        kept = {
            own: other
            for own, other in self.cell_decisions.items()
            if own not in dropped and other not in taken
        }
        return replace(self, cell_decisions=kept | decisions)

    def flatten(self, fixed_points: ArrayLike) -> Array:
        """Where fixed µm points, such as `matches.fixed`, appear in `fixed.image`."""
        points = np.asarray(fixed_points, float)
        return points if self.slab is None else self.slab.surface.flatten(points)

    def lift(self, image_points: ArrayLike) -> Array:
        """The fixed µm points at µm positions in `fixed.image`; the reverse of `flatten`."""
        points = np.asarray(image_points, float)
        return points if self.slab is None else self.slab.surface.lift(points)

    def map_points(self, pixels: ArrayLike, inverse: bool = False) -> Array:
        """Moving pixels to fixed pixels, or back; the last axis is (z,) y, x."""
        source, target, transform = self.moving.grid, self.fixed.grid, self.transform
        if inverse:
            source, target, transform = target, source, transform.inverse
        if np.shape(pixels)[-1:] != (source.ndim,):
            raise InputError(f"Points must have shape (n, {source.ndim}), not {np.shape(pixels)}.")
        return target.to_pixels(transform(source.to_um(pixels)))

    def warp(
        self,
        image: Any = None,
        inverse: bool = False,
        labels: bool = False,
        reach_um: float | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """An image of the moving field on the fixed pixels, or with `inverse` the other way round.

        `image` is a path or an array that ends in its side's shape, and defaults to the one that
        was matched. `labels` keeps values exact. Outside the image the result is 0.

        A fixed volume comes back as the two-photon microscope saw it: the plane itself, or with
        `reach_um` a stack that reaches so far to either side. The moving image goes onto the slab.
        Between two volumes, either goes whole onto the other's pixels.
        """
        from .warping import warp_array

        return warp_array(self, image, inverse, labels, reach_um, progress or Progress())

    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        from .formats.report_json import registration_report

        return registration_report(self)

    def save(self, folder: str | PathLike[str], progress: Progress | None = None) -> None:
        """Write the result folder. An earlier result there is replaced whole, or not at all."""
        from .storage import save_registration

        save_registration(self, Path(folder), progress or Progress())

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Registration":
        """Open a result folder, or its `registration.json`. The inputs need not exist any more."""
        from .storage import load_registration

        return load_registration(Path(folder))

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """The sources, targets and weights of the fit."""
        kept = self.matches[self.matches.kept]
        weights = np.where(kept.manual, _MANUAL_WEIGHT, 1.0)
        pairs = checked_pairs(kept.moving, self.flatten(kept.fixed), weights)
        require_spread(pairs[1])
        return pairs

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(*self._pairs)

    @property
    def _stiffness(self) -> float:
        return np.inf if self.settings.transform == "affine" else self._smoother.best_stiffness
