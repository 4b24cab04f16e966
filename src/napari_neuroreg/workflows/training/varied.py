"""Examples of the second stage: many stains, and the texture of real images.

Most pairs have a stain for each side, and some are out of focus. If files are given, 22% of the
examples show those: an image as it is, a movie's mean, or up to 6 slabs of a volume. A stack with a
z step is a volume, and any other a movie. The other side of such an example is bent by a spline,
and is one of these:

- the same field on another day, if one of the next four files shows it at the same size;
- the cells that the detector finds in the image, drawn in a simulated stain;
- a copy with other blur, noise and gamma.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import fft

from ...geometry.filters import blur
from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...methods.cells.detection import detect_cells
from ...methods.matching.contrast import contrast
from ...methods.matching.correlation import match_correlation
from ...model import Cells, Image, Progress
from ...simulation.scenes import simulate_stain
from ...simulation.tissue import Kind
from .examples import Example, simulated_example, warped_copy

#: The share of the examples that show real images, if there are any. Of the simulated ones, the
#: shares of dense and sparse tissue with a stain drawn for each side, and with the usual ones.
REAL = 0.22
_SIMULATED: dict[tuple[Kind, bool], float] = {
    ("dense", True): 0.55,
    ("sparse", True): 0.08,
    ("dense", False): 0.18,
}
_SIMULATED["sparse", False] = 1 - sum(_SIMULATED.values())
#: Two images show one field if their contrasts correlate so well at some shift, and then keep so
#: many matches. An image is tried with at most so many of those that follow it.
_MIN_CORRELATION, _MIN_MATCHES, _NEIGHBOURS = 0.2, 150, 4
_STIFFNESS = 0.1
#: An image with fewer cells is not restained.
_MIN_CELLS = 40


@dataclass(frozen=True, eq=False)
class RealImages:
    """Unpaired planes, and what was found in them."""

    images: Sequence[Image]
    #: Those with enough cells to draw another stain from.
    with_cells: list[tuple[Image, Cells]]
    #: Two images of one field, as on two days, and the map from the first to the second.
    repeats: list[tuple[Image, Image, Transform]]

    @classmethod
    def of(cls, images: Sequence[Image], progress: Progress) -> "RealImages":
        found = [(image, detect_cells(image, progress, "cpu")) for image in images]
        repeats = [
            (images[a], images[b], truth)
            for a, b in combinations(range(len(images)), 2)
            if b - a <= _NEIGHBOURS and (truth := _same_field(images[a], images[b], progress))
        ]
        return cls(images, [pair for pair in found if len(pair[1]) >= _MIN_CELLS], repeats)

    def example(self, rng: np.random.Generator) -> Example:
        """A pair of days, an image and its cells in another stain, or a warped copy."""
        choice = rng.random()
        if choice < 0.3 and self.repeats:
            return warped_copy(rng, *self.repeats[rng.integers(len(self.repeats))])
        if choice < 0.75 and self.with_cells:
            image, cells = self.with_cells[rng.integers(len(self.with_cells))]
            stained = simulate_stain(rng, cells.centres, cells.radii, image.grid)
            return warped_copy(rng, image, stained, cells=cells.centres)
        return warped_copy(rng, self.images[int(rng.integers(len(self.images)))])


def varied_example(seed: int, index: int, real: RealImages) -> Example:
    """Example number `index` of the endless series that `seed` and the `real` images define."""
    rng = np.random.default_rng([seed, index, 2])
    if rng.random() < REAL and real.images:
        return real.example(rng)
    kind, varied = list(_SIMULATED)[rng.choice(len(_SIMULATED), p=list(_SIMULATED.values()))]
    return simulated_example(rng, kind, "hard" if rng.random() < 0.4 else "typical", varied)


def _same_field(first: Image, second: Image, progress: Progress) -> Transform | None:
    if first.grid != second.grid:
        return None
    bands = [np.nan_to_num(contrast(blur(image.data, 1.5))) for image in (first, second)]
    products = fft.irfft2(np.conj(fft.rfft2(bands[0])) * fft.rfft2(bands[1]), first.grid.shape)
    if not products.max() > _MIN_CORRELATION * np.prod([np.linalg.norm(b) for b in bands]):
        return None
    shape = np.array(products.shape)
    shift = (np.unravel_index(products.argmax(), shape) + shape // 2) % shape - shape // 2
    matches = match_correlation(first, second, Affine(np.eye(2), shift * first.spacing), progress)
    kept = matches[matches.kept]
    if len(kept) < _MIN_MATCHES:
        return None
    return ThinPlateSpline.fit(kept.moving, kept.fixed, stiffness=_STIFFNESS)
