"""Pixel sizes that are missing or wrong: which others to try, and which one fits."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...inputs.sources import SpacingSource
from ...methods.search.discs import SCALE_RANGE
from ...model import Array, Grid, Role, Side
from ...model.cells import USUAL_RADIUS_UM
from ...result.core.result import SIZES_WANTED

#: Factors on the moving and the fixed pixel size.
Factors = tuple[float, float]
AS_STATED: Factors = (1.0, 1.0)

#: Each trial covers the search's own range of scales, so these steps cover 0.1 to 9 without a gap.
_STEP = SCALE_RANGE[1] / SCALE_RANGE[0]
_POWERS = (1, -1, 2, -2)
#: The soma detector copes with sizes that are off by half of such a step.
_DETECTION_STEP, _DETECTION_TRIALS = 1.55, 8
#: What is usual, and so decides which of two stated sizes is the wrong one.
_USUAL_FIELD_UM = 500.0
_USUAL_FIXED_PIXEL_UM = 0.7
#: No size is tried that would make the field too small to hold enough cells, either side larger
#: than is imaged at the resolution of somata, or a soma smaller than two or three pixels.
_FIELD_UM = (100.0, 3000.0)
_MAX_FIXED_UM = 6000.0
_MAX_PIXEL_UM = 5.0
#: A larger volume takes too long to search at a size that is only guessed.
_MAX_GUESSED_MM3 = 8.0
#: The penalty of the likeliest other size, by the less trusted side, and what each next one adds.
_PENALTIES, _NEXT_PENALTY = (
    {SpacingSource.MISSING: 0.6, SpacingSource.HEADER: 1.6, SpacingSource.GIVEN: 2.8},
    0.4,
)
#: Between these scales, stated sizes stand and the tissue has changed. Sizes that were typed also
#: stand up to this expansion.
_SQUEEZED, _SWOLLEN, _MAX_EXPANSION = 0.48, 1.6, 4.6
#: Beyond these scales, or this ratio of the longest stretch to the shortest, the user is told.
_PLAUSIBLE_SCALES, _STRETCHED = (0.58, 1.52), 1.4
#: A ratio of this, along a direction whose cosine with a side's rows or columns is this, is taken
#: for the shape of its pixels.
_OBLONG, _ALIGNED = 1.2, 0.98


@dataclass(frozen=True, eq=False)
class Sizes:
    """The stated grids of the two sides, and how far each is trusted."""

    moving: Side
    fixed: Side
    moving_source: SpacingSource
    fixed_source: SpacingSource

    def others(self) -> list[tuple[float, Factors]]:
        """Other ratios between the sizes that are worth a search, each with its penalty."""
        volume = self.fixed.volume is not None
        others = []
        for power in _POWERS:
            options = [(_STEP**power, 1.0)]
            # Another size for a volume means reading it again. Expanded tissue is worth that.
            if not volume or self.fixed_source == SpacingSource.MISSING or power == 1:
                options.append((1.0, _STEP**-power))
            if self._both_given and (volume or power == 1):
                options = options[1:]
            others += sorted(filter(self._possible, options), key=self._oddness)[:1]
            if self._both_missing and abs(power) == 1 and self._possible((_STEP**power,) * 2):
                others.append((_STEP**power,) * 2)
        penalty = _PENALTIES[min(self.moving_source, self.fixed_source)]
        ranked = enumerate(sorted(others, key=self._oddness))
        return [(penalty + _NEXT_PENALTY * rank, factors) for rank, factors in ranked]

    def for_somata(self, diameter_um: float | None) -> Factors | None:
        """The sizes at which somata of a stated diameter look usual; None if they do already."""
        factor = 2 * USUAL_RADIUS_UM / diameter_um if diameter_um else 1.0
        return (factor, factor) if abs(np.log(factor)) > np.log(_DETECTION_STEP) else None

    def for_detection(self, moving: bool, fixed: bool) -> list[Factors]:
        """Other sizes at which to look for somata, on the sides that are named."""
        steps = (_DETECTION_STEP ** np.arange(-4, 5)).tolist()
        options = itertools.product(*(steps if wanted else [1.0] for wanted in (moving, fixed)))
        others = [(a, b) for a, b in options if (a, b) != AS_STATED and self._possible((a, b))]
        return sorted(others, key=self._oddness)[:_DETECTION_TRIALS]

    def explaining(self, scale: float, seen_at: Factors) -> Factors:
        """A trial that allows a `scale` between the stated sizes, found on cells at `seen_at`."""
        remaining = scale * seen_at[1] / seen_at[0]
        if SCALE_RANGE[0] <= scale <= SCALE_RANGE[1] and not self._both_missing:
            return AS_STATED
        if SCALE_RANGE[0] <= remaining <= SCALE_RANGE[1]:
            return seen_at
        options = (seen_at[0] * remaining, seen_at[1]), (seen_at[0], seen_at[1] / remaining)
        return min(options, key=self._oddness)

    def fitted(self, trial: Factors, scale: float) -> Factors:
        """The factors to go on with, where `trial` found the field at `scale`.

        Shrinkage cannot be told from pixel size, so a size that is fitted assumes none.
        """
        if trial[0] == trial[1] and self.moving_source and self.fixed_source:
            return AS_STATED
        by_moving, by_fixed = (trial[0] * scale, trial[1]), (trial[0], trial[1] / scale)
        if self._both_missing:
            return trial
        stated = scale * trial[0] / trial[1]
        expanded = self._both_given and trial[0] == 1 and 1 < stated < _MAX_EXPANSION
        if self.moving_source and self.fixed_source and (expanded or _SQUEEZED < stated < _SWOLLEN):
            return AS_STATED
        if trial[0] == trial[1]:
            return (1.0, 1 / scale) if self.moving_source else (scale, 1.0)
        return by_moving if trial[0] != 1 else by_fixed

    def of_shape(self, linear: Array) -> list[str]:
        """What the user must know about a pose that is `linear`, at the sizes that fit.

        A stretch along a side's rows or columns is its pixels', and any other the tissue's.
        """
        along_fixed, stretches, along_moving = np.linalg.svd(linear, full_matrices=False)
        ratio, scale = stretches[0] / stretches[-1], stretches.prod() ** (1 / len(stretches))
        sides = (("moving", self.moving, along_moving[0]), ("fixed", self.fixed, along_fixed[:, 0]))
        for role, side, longest in sides if linear.shape[1] == 2 and ratio > _OBLONG else ():
            if len(longest) == 2 and np.abs(longest).max() > _ALIGNED:
                taller = (abs(longest[0]) > abs(longest[1])) == (role == "moving")
                y_um, x_um = np.multiply(side.grid.spacing, (ratio if taller else 1 / ratio, 1))
                return [
                    f"The pixels of {side.name} seem not to be square: {y_um:.3g} by {x_um:.3g} µm "
                    f"(y by x) fits, unless the tissue was squeezed along them. Give the true size "
                    f"with --{role}-spacing y,x."
                ]
        if ratio < _STRETCHED and _PLAUSIBLE_SCALES[0] < scale < _PLAUSIBLE_SCALES[1]:
            return []
        sizes = " by ".join(f"{stretch:.2f}" for stretch in stretches)
        return [
            f"The tissue is {sizes} times as large in {self.fixed.name} as in {self.moving.name}, "
            "along its main directions. Unless it was expanded, cleared or squeezed, check both "
            "pixel sizes."
        ]

    def warnings(self, factors: Factors) -> list[str]:
        """What the user must know about going on with `factors`."""
        moving_um, fixed_um = (
            grid.spacing[-1] * factor for grid, factor in zip(self._grids, factors, strict=True)
        )
        if self._both_missing:
            return [
                f"Neither {self.moving.name} nor {self.fixed.name} states a pixel size, so "
                f"{moving_um:.3g} and {fixed_um:.3g} µm were assumed, and every figure in µm "
                + SIZES_WANTED
            ]
        if factors == AS_STATED:
            return []
        if factors[0] != 1:
            return [self._corrected("moving", self.moving, self.moving_source, moving_um)]
        return [self._corrected("fixed", self.fixed, self.fixed_source, fixed_um)]

    def _corrected(
        self, role: Role, side: Side, spacing_source: SpacingSource, size_um: float
    ) -> str:
        stated_um = side.grid.spacing[-1]
        other = self.fixed if role == "moving" else self.moving
        if spacing_source == SpacingSource.MISSING:
            cause, alternative = f"{side.name} states no pixel size", ""
        else:
            cause = f"Nothing was found at the {stated_um:.3g} µm per pixel stated for {side.name}"
            other_um = other.grid.spacing[-1] * stated_um / size_um
            alternative = f" If the stated size is right, {other.name} has {other_um:.3g} µm."
        return (
            f"{cause}; {size_um:.3g} µm per pixel fits, if the tissue has not shrunk, and was "
            f"used. Give the true size with --{role}-spacing.{alternative}"
        )

    @property
    def _both_missing(self) -> bool:
        return self.moving_source == self.fixed_source == SpacingSource.MISSING

    @property
    def _both_given(self) -> bool:
        return self.moving_source == self.fixed_source == SpacingSource.GIVEN

    @property
    def _grids(self) -> tuple[Grid, Grid]:
        return self.moving.field, self.fixed.field

    def _possible(self, factors: Factors) -> bool:
        moving, fixed = (grid.scaled(f) for grid, f in zip(self._grids, factors, strict=True))
        if fixed.ndim == 3 and factors[1] != 1 and np.prod(fixed.size_um / 1000) > _MAX_GUESSED_MM3:
            return False
        return bool(
            _FIELD_UM[0] <= moving.size_um.max() <= _FIELD_UM[1]
            and _FIELD_UM[0] <= fixed.size_um.max() <= _MAX_FIXED_UM
            and max(moving.spacing[-1], fixed.spacing[-1]) <= _MAX_PIXEL_UM
        )

    def _oddness(self, factors: Factors) -> float:
        moving, fixed = (grid.scaled(f) for grid, f in zip(self._grids, factors, strict=True))
        contradicted = self.moving_source * (factors[0] != 1) + self.fixed_source * (
            factors[1] != 1
        )
        return float(
            np.log(moving.size_um.max() / _USUAL_FIELD_UM) ** 2
            + np.log(fixed.spacing[-1] / _USUAL_FIXED_PIXEL_UM) ** 2 / 2
            + 2 * contradicted
        )
