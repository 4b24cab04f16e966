"""Which matches deserve a person's time: those that may be wrong, where that matters."""

from dataclasses import dataclass

import numpy as np
import scipy

from ...model import Array, Matches
from ...result.registration import Registration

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
    pressing: Array

    def ranked(self, matches: Matches) -> Array:
        """The ids of all the matches that are still undecided, the most urgent first."""
        ranked = self.ids[np.lexsort((-self.priority, ~self.pressing))]
        return np.asarray(ranked[np.isin(ranked, matches.ids[~matches.decided])])

    def queue(self, matches: Matches) -> Array:
        """The head of `ranked` that needs a decision. The review is complete when it is empty."""
        ranked = self.ranked(matches)
        return np.asarray(ranked[np.isin(ranked, self.ids[self.pressing])])


def find_priorities(registration: Registration) -> Priorities:
    """Rank the matches by the posterior over the warp. Raises `FitError` where there is none."""
    quality = registration.quality
    trust, smoother, kept = quality.trust, quality.smoother, registration.matches.kept
    matches, outlier = trust.matches, trust.outlier_probability
    miss_um = np.linalg.norm(matches.fixed - trust.expected, axis=1)
    # A match outside the fit would have about the leverage of the nearest one inside it.
    nearest = scipy.spatial.KDTree(smoother.source).query(matches.moving)[1]
    pull_um = miss_um * smoother.left_out(quality.stiffness)[1][nearest]
    least_um = np.where(_near_unsure_cell(registration), _MATTERS_TO_CELL_UM, _MATTERS_UM)
    # A match that was left out and that the others agree with would only confirm them.
    pressing = kept & (outlier > 0.5) & ((pull_um >= least_um) | (miss_um > trust.limit_um))
    priority = np.where(kept, outlier, (1 - 2 * outlier).clip(0)) * pull_um
    return Priorities(matches.ids, trust.expected, miss_um, priority, pressing)


def _near_unsure_cell(registration: Registration) -> Array:
    points, cells = registration.matches.moving, registration.cells
    if cells is None:
        return np.zeros(len(points), bool)
    unsure = cells.moving.centres[cells.verdict == "unsure"]
    return np.asarray(scipy.spatial.KDTree(unsure).query(points)[0] <= _NEAR_CELL_UM)
