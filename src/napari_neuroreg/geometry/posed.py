"""Two images brought onto one pixel grid, which is what every matcher works on."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..model import Array, Grid, Image, Matches
from .filters import blur
from .transforms import Affine, Transform, resample


@dataclass(frozen=True, eq=False)
class PosedPair:
    """`moving` and `fixed` are float32 arrays on `grid`, with NaN where there is no data.

    The grid lies in the moving image's frame. Were `guess` exact, they would overlay exactly.
    """

    moving: Array
    fixed: Array
    grid: Grid
    guess: Transform

    def matches(self, moving_px: ArrayLike, fixed_px: ArrayLike, score: ArrayLike) -> Matches:
        """Pairs of (n, 2) positions (y, x) on the grid, as matches in the images' own µm."""
        fixed = self.guess(self.grid.to_um(fixed_px))
        return Matches.proposed(self.grid.to_um(moving_px), fixed, score)


def pose_pair(
    moving: Image, fixed: Image, guess: Transform, spacing_um: float, margin_um: float = 0.0
) -> PosedPair:
    """Resample two planes onto square pixels over the moving image and a margin around it."""
    low, high = moving.grid.bounds
    margin_um = np.ceil(margin_um / spacing_um) * spacing_um
    grid = Grid.spanning(low - margin_um, high + margin_um, spacing_um)
    scale = np.sqrt(abs(np.linalg.det(guess.jacobian((low + high) / 2))))
    return PosedPair(
        resample(smoothed_for(moving, spacing_um), Affine.identity(2), grid),
        resample(smoothed_for(fixed, spacing_um * scale), guess, grid),
        grid,
        guess,
    )


def smoothed_for(image: Image, spacing_um: float) -> Image:
    """The plane, blurred just enough that sampling it every `spacing_um` does not alias."""
    sigma = 0.4 * np.sqrt(np.maximum((spacing_um / np.array(image.spacing)) ** 2 - 1, 0))
    return image if sigma.max() < 0.3 else replace(image, data=blur(image.data, sigma))
