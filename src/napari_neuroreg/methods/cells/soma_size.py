"""The diameter of the somata in an image, from the zoom at which the detector is surest."""

from functools import cache

import numpy as np

from ...model import Image, Progress
from ...model.cores import spread
from .detection import USUAL_DIAMETER_UM, candidates
from .network import PIXEL_UM

#: Somata are looked for at these multiples of the usual size: from 4.5 to 42 µm. The network
#: itself copes with half a step to either side.
_FACTORS = 2.0 ** np.array([-1.4, -0.7, 0, 0.6, 1.2, 1.8])
#: At each, a central square of so many of the network's pixels is looked at.
_SIDE_PX = 192
#: A soma that spans fewer of the image's pixels cannot be told from noise.
_MIN_DIAMETER_PX = 3.0
#: Only the certainty above this counts as evidence, and less evidence than the second is none.
_SURE, _MIN_EVIDENCE = 0.4, 0.8
#: Boutons and vessels pass for somata at some zoom, so evidence counts this many times less for
#: each doubling away from the usual size.
_DOUBT = 2.0
#: Beads on the dendrites of a few neurons look like small somata, but cover less of the image.
_MIN_COVERED = 0.01
#: Somata of these sizes that cover so much at the usual zoom leave no need to try another.
_PLAIN_UM, _PLAIN_COVERED = (11.0, 14.0), 0.02
#: Sizes this near the usual one need no zoom.
_NEAR_USUAL = 1.25
#: A volume is looked at in its layers at these shares of its depth.
_DEPTHS = (0.3, 0.5, 0.7)


def soma_diameter_um(image: Image, progress: Progress, device: str = "auto") -> float | None:
    """The median diameter of the somata in a plane or a volume, or None if it shows too few.

    Only the middle of the image is read, so a volume may be lazy and of any size.
    """
    planes = [image] if image.ndim == 2 else [_layer(image, share) for share in _DEPTHS]

    @cache
    def look(diameter_um: float) -> tuple[float, float]:
        """The evidence for somata of about this size, and their median diameter."""
        factor = diameter_um / USUAL_DIAMETER_UM
        squares = [_middle(plane, _SIDE_PX * PIXEL_UM * factor) for plane in planes]
        found = [candidates(square, progress, device, diameter_um) for square in squares]
        _, radii, heat = map(np.concatenate, zip(*found, strict=True))
        weights = (heat - _SURE).clip(0)
        covered = np.pi * weights @ radii**2 / sum(np.prod(s.grid.size_um) for s in squares)
        if weights.sum() < _MIN_EVIDENCE or (factor < 1 and covered < _MIN_COVERED):
            return 0.0, diameter_um
        median = np.quantile(radii, 0.5, weights=weights, method="inverted_cdf")
        return covered / _DOUBT ** abs(np.log2(factor)), 2 * float(median)

    sizes = _FACTORS * USUAL_DIAMETER_UM
    sizes = sizes[sizes >= _MIN_DIAMETER_PX * min(image.spacing[-2:])]
    if USUAL_DIAMETER_UM in sizes:
        evidence, diameter_um = look(USUAL_DIAMETER_UM)
        if evidence > _PLAIN_COVERED and _PLAIN_UM[0] < diameter_um < _PLAIN_UM[1]:
            return round(diameter_um, 1)
    evidence, diameter_um = max(spread(look, list(sizes)), default=(0.0, 0.0))
    # The network's radii lean towards the size that it was told, so it is told a better one.
    return round(look(diameter_um)[1], 1) if evidence else None


def working_diameter_um(image: Image, progress: Progress, device: str = "auto") -> float:
    """What to tell the detector: the estimate if that is clearly unusual, else the usual size."""
    found = soma_diameter_um(image, progress, device) or USUAL_DIAMETER_UM
    usual = 1 / _NEAR_USUAL < found / USUAL_DIAMETER_UM < _NEAR_USUAL
    return USUAL_DIAMETER_UM if usual else found


def _layer(volume: Image, share: float) -> Image:
    """One layer, cut to the largest square that is looked at."""
    low, high = volume.grid.bounds
    centre = np.array([low[0] + share * (high[0] - low[0]), *(low + high)[1:] / 2])
    half = np.array([0, 1, 1]) * _SIDE_PX * PIXEL_UM * _FACTORS[-1] / 2
    layer = volume.within([centre - half, centre + half])
    return Image(np.asarray(layer.data[0], np.float32), layer.spacing[1:], layer.origin[1:])


def _middle(plane: Image, side_um: float) -> Image:
    centre = plane.grid.bounds.mean(0)
    return plane.within([centre - side_um / 2, centre + side_um / 2])
