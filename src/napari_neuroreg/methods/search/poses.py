"""The prior over how one cloud of cells lies in another: its scale, its depth and its direction."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ...model import Array

#: Scales are tried in steps that the search bridges, from a squeezed section to fourfold expansion.
_SCALES = 0.92 * 1.45 ** np.arange(-2, 5)
#: Fixation shrinks tissue a little. Otherwise the two sides' cells may lie equally dense, or the
#: scale is anything. These are the shares of the three cases, and the deviations of the log scale.
_CASES, _DEVIATIONS = (0.6, 0.2, 0.2), (0.16, 0.25)
#: Clearing and expansion can swell tissue this much more in depth. That has these probabilities,
#: for tissue that has not grown across and for tissue that has.
_DEEPER, _DEEPER_SHARES = 1.7, (0.05, 0.5)
#: The directions to a cube's faces, edges and corners leave none farther than 28° from one.
_DIRECTIONS = [
    np.array(v) / np.linalg.norm(v)
    for v in itertools.product((1, 0, -1), repeat=3)
    if v > (0, 0, 0)
]
_TILT_BETWEEN = 0.24


@dataclass(frozen=True)
class Deformation:
    """The prior over affine maps: the target's size over the source's, and deviations from it."""

    scale: float
    depth_scale: float
    #: As shares of the scale: of a tilt, of the scale itself, and of a squeeze.
    tilt: float = 0.17
    swelling: float = 0.11
    squeeze: float = 0.06


@dataclass(frozen=True, eq=False)
class PoseClass:
    """The poses that one search covers."""

    probability: float
    #: The direction of the source's z in the target.
    normal: Array
    prior: Deformation

    def inverse(self) -> "PoseClass":
        """For a search of the fixed side in the moving one. A section may have shrunk in depth."""
        scale, depth_scale = self.prior.scale, self.prior.depth_scale
        prior = replace(self.prior, scale=1 / scale, depth_scale=1 / scale * (depth_scale / scale))
        return replace(self, prior=prior)

    @property
    def label(self) -> str:
        prior, steep = self.prior, np.abs(self.normal).max() < 1
        label = f"a scale of {prior.scale:.2g}"
        label += f" ({prior.depth_scale:.2g} in depth)" * (prior.depth_scale != prior.scale)
        return label + (
            " at every tilt" if steep else f" along {'zyx'[np.abs(self.normal).argmax()]}"
        )


def directions(
    normals: list[Array], tilt_deg: float, others: float
) -> list[tuple[float, Array, float]]:
    """The probability, the unit normal and the deviation of the tilt, for each direction to try.

    The source's z is within `tilt_deg` of one of `normals`, or with the probability `others` it is
    anywhere.
    """
    tilt = float(np.clip(np.radians(tilt_deg) / 2, 0.05, _TILT_BETWEEN))
    found = [((1 - others) / len(normals), normal, tilt) for normal in normals]
    for direction in _DIRECTIONS:
        off_deg = np.degrees(np.arccos(np.abs(np.dot(normals, direction)).max().clip(0, 1)))
        share = 0.5 * (tilt_deg > 28 and off_deg < tilt_deg + 15) + others
        if off_deg > 15 and share:
            found.append((share / len(_DIRECTIONS), direction, _TILT_BETWEEN))
    return found


def pose_classes(
    ways: list[tuple[float, Array, float]], by_density: float, stated: bool, solid: bool
) -> list[PoseClass]:
    """Every class of poses along these `directions`, the likeliest first.

    The cells lie equally dense at the scale `by_density`. That is all that is known of the scale
    unless the sizes are `stated`. Only a `solid` source can be stretched in depth.
    """
    scales = _SCALES if stated else _SCALES / _SCALES[3] * by_density
    shares = np.full(len(scales), _CASES[2] / len(scales))
    # A fixed side often shows more cells, so only sparser ones speak for another scale.
    middles = (_SCALES[2], max(by_density, _SCALES[2])) if stated else (by_density, by_density)
    for middle, case, deviation in zip(middles, _CASES, _DEVIATIONS, strict=False):
        near = np.exp(-((np.log(scales / middle) / (deviation if stated else 0.45)) ** 2) / 2)
        shares += case * near / max(near.sum(), 1e-9)
    found = []
    for (share, scale), (way, normal, tilt) in itertools.product(
        zip(shares, scales, strict=True), ways
    ):
        deeper = _DEEPER_SHARES[bool(scale > 1.2 or not stated)] * solid
        for chance, stretch in ((1 - deeper, 1.0), (deeper, _DEEPER)):
            if chance:
                prior = Deformation(float(scale), float(scale * stretch), tilt)
                found.append(PoseClass(float(share * way * chance), normal, prior))
    return sorted(found, key=lambda poses: -poses.probability)
