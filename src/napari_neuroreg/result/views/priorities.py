"""Which matches deserve a person's time.

A match is queued if it is probably wrong, if it bends the warp, and if both images show a landmark
there, such as a soma or a branch point. Nobody can judge one that lies in noise or at the border,
so a registration leaves those out unasked.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...model import Array, Matches, State
from ..core.result import Result
from .landmarks import VISIBLE, landmark_contrast

#: A decision matters if it moves the warp by half a pixel; or by less, near an unsure cell.
_MATTERS_UM, _MATTERS_TO_CELL_UM = 0.5, 0.1
_NEAR_CELL_UM = 15.0


@dataclass(frozen=True, eq=False)
class Priorities:
    """A row for each of the matches that it was computed from."""

    ids: Array
    #: (n, d) where all else puts each one's partner, in µm of the fixed plane or volume.
    expected: Array
    #: How far its partner is from there.
    miss_um: Array
    #: The probability that a match is wrongly in the fit, or wrongly out of it, times the µm by
    #: which the warp moves there if the decision goes the other way.
    priority: Array
    #: Mask of those that are more likely wrong than right, and that bend the warp or miss a soma.
    doubtful: Array
    #: Mask of those that lie on a landmark in both images.
    visible: Array

    def ranked(self, matches: Matches) -> Array:
        """The ids of all the matches that are still undecided, the most urgent first."""
        worthwhile = self.visible & (self.priority > 0)
        order = np.lexsort((-self.priority, ~worthwhile, ~(self.doubtful & self.visible)))
        return np.asarray(self.ids[order][np.isin(self.ids[order], matches.ids[~matches.decided])])

    def queue(self, matches: Matches) -> Array:
        """The head of `ranked` that needs a decision."""
        ranked = self.ranked(matches)
        return np.asarray(ranked[np.isin(ranked, self.ids[self.doubtful & self.visible])])

    def unanswerable(self, matches: Matches) -> Array:
        """The ids of the proposed matches that are doubtful, where a person can see nothing."""
        proposed = matches.ids[matches.state == State.PROPOSED.value]
        return np.intersect1d(self.ids[self.doubtful & ~self.visible], proposed)


def find_priorities(registration: Result, with_cells: bool = True) -> Priorities:
    """Rank the matches by the posterior over the warp. Raises `FitError` where there is none.

    With `with_cells`, a slight bend counts too if an unsure cell is near and the match is visible.
    """
    quality = registration.quality
    trust, smoother, kept = quality.trust, quality.smoother, registration.matches.kept
    matches, outlier = trust.matches, trust.outlier_probability
    miss_um = np.linalg.norm(matches.fixed - trust.expected, axis=1)
    # A match outside the fit would have about the leverage of the nearest one inside it.
    nearest = scipy.spatial.KDTree(smoother.source).query(matches.moving)[1]
    pull_um = miss_um * smoother.left_out(quality.stiffness)[1][nearest]
    # A match that was left out and that the others agree with would only confirm them.
    wrong = kept & (outlier > 0.5)
    priority = np.where(kept, outlier, (1 - 2 * outlier).clip(0)) * pull_um
    visible = (
        np.minimum(
            landmark_contrast(registration.moving, matches.moving),
            landmark_contrast(registration.fixed, matches.fixed, trust.scale),
        )
        >= VISIBLE
    )
    near_cell = with_cells and visible & _near_unsure_cell(registration)
    least_um = np.where(near_cell, _MATTERS_TO_CELL_UM, _MATTERS_UM)
    doubtful = wrong & ((pull_um >= least_um) | (miss_um > trust.limit_um))
    return Priorities(matches.ids, trust.expected, miss_um, priority, doubtful, visible)


def _near_unsure_cell(registration: Result) -> Array:
    points, cells = registration.matches.moving, registration.cells
    if cells is None:
        return np.zeros(len(points), bool)
    unsure = cells.moving.centres[cells.verdict == "unsure"]
    return np.asarray(scipy.spatial.KDTree(unsure).query(points)[0] <= _NEAR_CELL_UM)
