"""The warp that a set of matches defines, and what follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...geometry.transforms.affine import checked_pairs, require_spread
from ...geometry.transforms.smoothing import Smoother
from ...model import Array, Matches, Settings, Side
from ...model.identities import Identities
from .assessment import Quality
from .kinds import JobKind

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
            return spline
        from ...methods.deform.diffeomorphic import fit_between

        return fit_between(self.moving, self.fixed, spline, self.pairs, self.settings.device)

    @cached_property
    def quality(self) -> Quality:
        side = (
            replace(self.moving, grid=self.moving.field) if self.moving.cells_only else self.moving
        )
        return Quality(self._smoother, self._stiffness, self.transform, side)

    @cached_property
    def identities(self) -> Identities:
        """The program's word on which cell is which, for two sides that both have cells."""
        from .identify import identify

        return identify(self.moving, self.fixed, self.matches, self.kind, self.quality)

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(*self.pairs)

    @property
    def _stiffness(self) -> float:
        return np.inf if self.settings.transform == "affine" else self._smoother.best_stiffness
