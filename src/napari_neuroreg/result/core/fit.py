"""The warp that a set of matches defines, and what follows from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...geometry.points import rows_at
from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...geometry.transforms.affine import checked_pairs, require_spread
from ...geometry.transforms.smoothing import Smoother
from ...geometry.transforms.tears import Tears, find_tears
from ...methods.evidence.acceptance import BY_HAND, placements_in
from ...methods.evidence.trust import Trust
from ...model import Array, Matches, Progress, Settings, Side
from ...model.identities import Identities
from .assessment import Quality
from .kinds import JobKind
from .validation import validated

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
    #: What the user must hear of the fitting so far, such as that a GPU failed at it.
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
        posterior = validated(
            moving, fixed, self.kind, self.transform, kept[kept.manual], lambda: self._cells_placed
        )
        by_hand = self.by_hand or kept.manual.sum() >= self.kind.seed_pairs
        placements = BY_HAND if by_hand else placements_in(moving.field, fixed.field)
        trust = Trust(
            self._smoother, self._stiffness, self.transform, kept.manual, posterior, placements
        )
        side = replace(moving, grid=moving.field) if moving.cells_only else moving
        return Quality(trust, side, replace(kept, fixed=self.pairs[1]))

    @cached_property
    def identities(self) -> Identities:
        """The program's word on which cell is which, for two sides that both have cells."""
        from .identify import identify

        sides = self.moving, self.fixed
        return identify(*sides, self.matches, self.kind, self.quality, self._cells_placed)

    @cached_property
    def _cells_placed(self) -> Array:
        """Where each moving cell lands. A match that was made from a cell may not vouch for it."""
        cells = self.moving.cells
        assert cells is not None
        placed, own = self.transform(cells.centres), rows_at(self.pairs[0], cells.centres)
        miss, leverage = self._smoother.left_out(self._stiffness)
        used = (own >= 0) & ~self.matches.manual[self.matches.kept] & (leverage < 0.99)
        placed[own[used]] -= (miss * leverage[:, None])[used]
        return placed

    @cached_property
    def _tears(self) -> Tears | None:
        return find_tears(*self.pairs) if self.settings.transform == "tps" else None

    @cached_property
    def _smoother(self) -> Smoother:
        source, target, weights = self.pairs
        return Smoother(source, self._tears.closed(target) if self._tears else target, weights)

    @property
    def _stiffness(self) -> float:
        return np.inf if self.settings.transform == "affine" else self._smoother.best_stiffness
