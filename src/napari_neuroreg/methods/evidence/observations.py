"""What the acceptance test listens to: small parts of the field that each speak for themselves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import Affine
from ...model import Array, Pose

#: A microscope places things about this much more exactly across its axis than along it.
DEPTH_WEIGHT = 0.4


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What observations say of places that are known only to within a Gaussian."""

    #: (n,) how much likelier each one's data are if it has a partner there than by chance.
    odds: Array
    #: (n, e) where that partner then lies, and (n,) the variance of that along an axis.
    offsets: Array
    variance: Array


class Observations(ABC):
    """Independent parts of the moving field, each with its odds of lying here or there.

    An offset is how far one lies from where a guess puts it, in µm of the moving side. For a
    plane in a volume, its weighted depth comes first. The odds average 1 over the offsets around
    the guess, so an observation with no partner gains nothing in the long run, however bright or
    crowded its surroundings are.
    """

    #: (n, d) in moving µm.
    points: Array
    #: (n, e) the offsets of the guess from its own affine part.
    bends: Array
    #: How far a partner lies from where the true warp puts it, along an axis.
    scatter_um: float
    #: A warp that is off by this much along an axis can still be drawn in.
    blur_um: float
    #: Whether a faint one can be drawn onto a neighbouring cell, and then agree a little.
    strays = False

    @abstractmethod
    def variants(self) -> Sequence["Observations"]:
        """The same observations, believed more and less. The data decide which is right."""

    @abstractmethod
    def likelihood(self, offsets: Array, variance: Array) -> Likelihood:
        """Hear the observations, whose partners are expected at (n, e) offsets, give or take."""

    @abstractmethod
    def expected_log_odds(self, offsets: Array, variance: Array, share: float) -> float:
        """At least the mean log odds of all, if that `share` has partners and the warp is so."""

    @abstractmethod
    def placed(self, offsets: Array) -> Array:
        """The fixed µm points at (n, e) offsets."""


def frame_of(points: Array, placed: Array) -> tuple[Affine, Array]:
    """The map from offsets to fixed µm that is nearest to a guess, and the guess's bends.

    The guess puts the (n, d) `points` at the (n, e) `placed`. Raises `FitError`.
    """
    frame = Affine.fit(points, placed)
    if frame.dims == (2, 3):
        pose = Pose(frame.linear, frame.shift, 0.0)
        depth = pose.normal * pose.scale / DEPTH_WEIGHT
        frame = Affine(np.column_stack([depth, frame.linear]), frame.shift)
        points = np.pad(points, ((0, 0), (1, 0)))
    return frame, frame.inverse(placed) - points
