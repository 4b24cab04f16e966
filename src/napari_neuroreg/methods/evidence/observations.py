"""What the test against chance observes: small parts of the field, each with its own likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import Affine, Transform
from ...model import Array, Pose

#: A microscope places things about this much more exactly across its axis than along it.
DEPTH_WEIGHT = 0.4


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of n observations, averaged over a Gaussian prediction of each one's place."""

    #: (n,) how much likelier each one's data are if it has a partner there than by chance.
    odds: Array
    #: (n, e) the offset of that partner, and its variance.
    offsets: Array
    variance: Array


class Observations(ABC):
    """Parts of the moving field, each with its odds of lying at one offset or another.

    An offset is the distance from where a guess puts the part, in µm of the moving side. For a
    plane in a volume, the depth times `DEPTH_WEIGHT` comes first. The odds average 1 over the
    offsets around the guess, so a part with no partner gains nothing in the long run, however
    bright or crowded its surroundings are.
    """

    #: (n, d) in moving µm.
    points: Array
    #: (n, e) the offsets of the guess from its own affine part.
    bends: Array
    #: (e,) how far a partner lies from where the true warp puts it, along each axis.
    scatter_um: Array
    #: A fit can converge from a warp that is off by this much along an axis.
    blur_um: float
    #: (e, e) takes offsets to axes of their own, in which these observations scatter about alike.
    axes: Array | None = None
    #: (n,) how much of the share of partners each can have, where the other side is the sparser.
    presence: Array | float = 1.0

    def blocks(self) -> Sequence["Observations"]:
        """These observations in order, in compact parts that are few enough for one fit each."""
        return [self]

    @abstractmethod
    def variants(self) -> Sequence["Observations"]:
        """The same observations under other amounts of noise. The fit chooses among them."""

    @abstractmethod
    def odds(self, offsets: Array, variance: Array) -> Array:
        """The (n,) odds of the `likelihood` alone, which take less time."""

    @abstractmethod
    def likelihood(self, offsets: Array, variance: Array) -> Likelihood:
        """The likelihood where partners are predicted at (n, e) offsets and variances."""

    @abstractmethod
    def expected_log_odds(self, offsets: Array, variance: Array, share: Array) -> float:
        """A lower bound on the log odds of all, averaged over a warp of this mean and variance.

        `share` is the (n,) probability that each has a partner.
        """

    @abstractmethod
    def placed(self, offsets: Array) -> Array:
        """The (n, e) fixed µm points at (n, e) offsets."""


#: Gives the observations of a pair under a guess. Raises `FitError` where there are too few.
ObservationFactory = Callable[[Transform], Observations]


def frame_of(points: Array, placed: Array) -> tuple[Affine, Array]:
    """The affine map from offsets to fixed µm that is nearest to a guess, and the guess's bends.

    The guess puts the (n, d) `points` at the (n, e) `placed`, and its bends are (n, e) offsets.
    Raises `FitError`.
    """
    frame = Affine.fit(points, placed)
    if frame.dims == (2, 3):
        pose = Pose(frame.linear, frame.shift, 0.0)
        depth = pose.normal * pose.scale / DEPTH_WEIGHT
        frame = Affine(np.column_stack([depth, frame.linear]), frame.shift)
    return frame, offsets_in(frame, points, placed)


def offsets_in(frame: Affine, points: Array, placed: Array) -> Array:
    """The (n, e) offsets of fixed µm points from where `frame` puts the (n, d) moving `points`."""
    return frame.inverse(placed) - np.pad(points, ((0, 0), (placed.shape[1] - points.shape[1], 0)))
