"""The warp that a set of matches defines, and what follows from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...geometry.points import rows_at
from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...geometry.transforms.affine import checked_pairs, require_spread
from ...geometry.transforms.smoothing import Smoother
from ...methods.evidence.acceptance import BY_HAND, placements_in
from ...methods.evidence.tears import Tears, find_tears
from ...methods.evidence.trust import Trust
from ...model import Array, Matches, Progress, Settings, Side
from ...model.decisions import DecisionSet
from ...model.parts import in_sections
from .assessment import Quality, field_points
from .kinds import JobKind, PlaneInVolume
from .validation import validated
from .vouching import checked_region

if TYPE_CHECKING:
    from ...methods.cells.identify import Pairing

#: A pair that a person placed outweighs this many automatic ones around it.
_MANUAL_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Each part is computed on first use, and raises `FitError` while too few matches count."""

    moving: Side
    fixed: Side
    matches: Matches
    kind: JobKind
    settings: Settings
    saved: Transform | None = None
    #: A person said where the field is, so the warp is not the best of many placements.
    by_hand: bool = False
    #: The records of the regions that a person has checked by eye.
    checks: DecisionSet = frozenset()
    #: Warnings from the fitting so far, such as that a GPU failed at it.
    notes: list[str] = field(default_factory=list, init=False)

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The sources, targets and weights of the fit."""
        kept = self.matches[self.matches.kept]
        weights = np.where(kept.manual, _MANUAL_WEIGHT, 1.0)
        pairs = checked_pairs(kept.moving, self.kind.flatten(kept.fixed), weights)
        require_spread(pairs[1])
        return pairs

    @cached_property
    def transform(self) -> Transform:
        """From moving µm to those of the fixed side's matched image."""
        if self.saved is not None:
            return self.saved
        if self.settings.transform == "affine":
            return Affine.fit(*self.pairs)
        spline = ThinPlateSpline.solve(self._smoother, self._stiffness)
        if self.settings.transform == "tps":
            return self._tears.opened(spline) if self._tears else spline
        from ...methods.deform.diffeomorphic import fit_between

        sides, progress = (self.moving, self.fixed), Progress()
        flow = fit_between(*sides, spline, self.pairs, self.settings.device, progress)
        self.notes.extend(progress.warnings)
        return flow

    @cached_property
    def quality(self) -> Quality:
        moving, fixed, kept = self.moving, self.fixed, self.matches[self.matches.kept]
        posteriors = validated(moving, fixed, self.kind, self.transform, kept[kept.manual])
        by_hand = self.by_hand or kept.manual.sum() >= self.kind.seed_pairs
        placements = BY_HAND if by_hand else placements_in(moving.field, fixed.field)
        field = field_points(moving)
        if fixed.part_name == "section":
            # What lies beyond the series, or in a lost section, was never to be registered.
            in_series = in_sections(fixed.parts, self.kind.full_transform(self.transform)(field))
            field = field[in_series] if in_series.any() else field
        matches = replace(self.matches, fixed=self.kind.flatten(self.matches.fixed))
        frame = moving.grid, fixed.grid, self.kind.full_transform(self.transform)
        checked = tuple(checked_region(check, *frame) for check in sorted(self.checks))
        trust = Trust(self.transform, matches, field, posteriors, placements, checked)
        side = replace(moving, grid=moving.field) if moving.cells_only else moving
        placed = tuple(part for part in fixed.parts if part.found and part.pose is not None)
        return Quality(trust, side, self.kind, self._smoother, self._stiffness, placed)

    @cached_property
    def pairing(self) -> "Pairing":
        """Which cell is which by the program's word, for two sides that both have cells."""
        from ...methods.cells.identify import Pairing

        slab = self.kind.slab if isinstance(self.kind, PlaneInVolume) else None
        grid, region = self.fixed.grid, (self.settings.region or ())[-self.fixed.grid.ndim :]
        # A region of y and x alone takes every depth.
        spans = np.transpose(
            [*((0, size) for size in grid.shape[: grid.ndim - len(region)]), *region]
        )
        bounds = grid.to_um(np.minimum(spans, grid.shape) - 0.5)
        trust, sides = self.quality.trust, (self.moving, self.fixed)
        return Pairing(*sides, self.matches, trust, slab, self._cells_placed, bounds)

    def with_sides(self, moving: Side, fixed: Side) -> "Fit":
        """The same warp and quality, for sides that differ only in their guided cells."""
        if moving is self.moving and fixed is self.fixed:
            return self
        other = replace(self, moving=moving, fixed=fixed)
        kept = vars(self).keys() - {"moving", "fixed", "pairing", "_cells_placed"}
        vars(other).update({name: vars(self)[name] for name in kept})
        return other

    @cached_property
    def _cells_placed(self) -> Array:
        """The (n, d) place of each moving cell in the matched image, leaving its own match out."""
        cells = self.moving.cells
        assert cells is not None
        placed, own = self.transform(cells.centres), rows_at(self.pairs[0], cells.centres)
        miss, leverage = self._smoother.left_out(self._stiffness)
        used = (own >= 0) & ~self.matches.manual[self.matches.kept] & (leverage < 0.99)
        placed[own[used]] -= (miss * leverage[:, None])[used]
        return placed

    @cached_property
    def _tears(self) -> Tears | None:
        """In a series, each section has its own pose already."""
        sought = self.settings.transform == "tps" and self.fixed.part_name != "section"
        return find_tears(*self.pairs[:2]) if sought else None

    @cached_property
    def _smoother(self) -> Smoother:
        source, target, weights = self.pairs
        return Smoother(source, self._tears.closed(target) if self._tears else target, weights)

    @property
    def _stiffness(self) -> float:
        return np.inf if self.settings.transform == "affine" else self._smoother.best_stiffness
