"""The error of a warp, judged by matches that the fit did not see, and its folds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import Transform, sample
from ...geometry.transforms.smoothing import NEIGHBOURHOOD_UM, Smoother
from ...model import Array, Side

#: A soma's radius. With a larger error, a position no longer says which cell is meant.
SOMA_RADIUS_UM = 5.0
#: Parts of the field farther than this from every match count as unsupported.
SUPPORT_UM = 50.0
#: With less of the field supported than this, the user is warned.
FULL_COVERAGE = 0.75
_FIELD_SAMPLES = {2: 48, 3: 16}
_NEARBY_PROBES = 8


@dataclass(frozen=True, eq=False)
class Quality:
    """Figures for `transform`, the fit of `smoother` at `stiffness`, over the `moving` field."""

    smoother: Smoother
    stiffness: float
    transform: Transform
    moving: Side

    @cached_property
    def held_out_um(self) -> Array:
        """How far matches are missed when their neighbourhood is hidden; may be empty."""
        return self._misses[np.isfinite(self._misses)]

    @property
    def error_um(self) -> float | None:
        """The median of `held_out_um`; None where there are too few matches to hide any."""
        return float(np.median(self.held_out_um)) if len(self.held_out_um) else None

    @cached_property
    def residuals_um(self) -> Array:
        """How far the warp passes from each match that counts."""
        miss = self.transform(self.smoother.source) - self.smoother.target
        return np.asarray(np.linalg.norm(miss, axis=1))

    @cached_property
    def folded_fraction(self) -> float:
        return float(self.folded(self._field_points).mean())

    @cached_property
    def coverage(self) -> float:
        """The share of the moving field that has a match within `SUPPORT_UM`."""
        return float((self._gap_um(self._field_points) <= SUPPORT_UM).mean())

    def folded(self, points: ArrayLike) -> Array:
        """Whether the warp turns the tissue over at each of the (..., d) moving points."""
        usual = np.median(np.linalg.det(self.transform.jacobian(self.smoother.source[::4])))
        return np.asarray(np.linalg.det(self.transform.jacobian(points)) * np.sign(usual) <= 0)

    def expected_error_um(self, points: ArrayLike) -> Array:
        """The median error to expect at (..., d) moving points; NaN where none can be told.

        It is the held-out error of the nearest matches, raised with the distance to the nearest
        one by as much as hiding a hole of that radius raised the error.
        """
        points = np.asarray(points, float)
        if self.error_um is None:
            return np.full(points.shape[:-1], np.nan)
        tested = self.smoother.source[self.smoother.probes[np.isfinite(self._misses)]]
        ranks = list(range(1, min(_NEARBY_PROBES, len(tested)) + 1))
        distance, rows = scipy.spatial.KDTree(tested).query(points, ranks)
        weights = 1 / (distance + NEIGHBOURHOOD_UM) ** 2
        local = np.average(self.held_out_um[rows], axis=-1, weights=weights)
        beyond = np.maximum(self._gap_um(points) - NEIGHBOURHOOD_UM, 0)
        return np.asarray((local + self.error_um) / 2 + self._growth * beyond)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """What a user must know before relying on this warp, a sentence each."""
        found = []
        if self.error_um is None:
            found.append("There are too few matches to estimate the error; add more.")
        elif self.error_um > SOMA_RADIUS_UM:
            found.append(
                f"The error of {self.error_um:.1f} µm is too large to tell neighbouring cells "
                "apart; review the matches."
            )
        if self.folded_fraction > 0:
            found.append(
                f"The warp folds over in {self.folded_fraction:.1%} of the field; reject the "
                "matches there."
            )
        if self.coverage < FULL_COVERAGE:
            found.append(
                f"Only {self.coverage:.0%} of the field is within {SUPPORT_UM:.0f} µm of a match; "
                "elsewhere the warp is extrapolated."
            )
        return tuple(found)

    @property
    def verdict(self) -> str:
        """One plain sentence: the worst doubt, or else the good news."""
        if self.doubts:
            return self.doubts[0]
        return (
            f"Good to about {self.error_um:.1f} µm, well within a cell body, with matches across "
            f"{self.coverage:.0%} of the field and no folds."
        )

    @cached_property
    def _misses(self) -> Array:
        return self.smoother.held_out(self.stiffness)

    @cached_property
    def _growth(self) -> float:
        """µm of error for each µm of distance from the matches."""
        # Wide holes are costly and overlap, so some thirty of them say as much as all.
        every = 1 + len(self.smoother.probes) // 40
        wide = self.smoother.held_out(self.stiffness, 3 * NEIGHBOURHOOD_UM, every)
        wide = wide[np.isfinite(wide)]
        rise = np.median(wide) - np.median(self.held_out_um) if len(wide) else 0.0
        # Holes are surrounded by matches and the field's rim is not, so allow at least 2% strain.
        return max(float(rise) / (2 * NEIGHBOURHOOD_UM), 0.02)

    @cached_property
    def _field_points(self) -> Array:
        """An even sample of the part of the moving field that holds data."""
        grid, cells = self.moving.grid, self.moving.cells
        if grid.ndim == 3 and self.moving.cells_only and cells is not None:
            return cells.centres[:: 1 + len(cells) // _FIELD_SAMPLES[3] ** 3]
        points = grid.lattice(_FIELD_SAMPLES[grid.ndim])
        if self.moving.image is None:
            return points
        seen = np.isfinite(sample(self.moving.image, points))
        return np.asarray(points[seen]) if seen.any() else self.smoother.source

    def _gap_um(self, points: Array) -> Array:
        return np.asarray(scipy.spatial.KDTree(self.smoother.source).query(points)[0])
