"""A first look at the warp after a decision, while the full fit is still being worked out."""

from dataclasses import replace

from ...geometry.transforms import ThinPlateSpline
from ...result.registration import Registration

#: With fewer matches than this, the full fit is as quick.
_LEAST_MATCHES = 300


def quick_fit(registration: Registration, earlier: Registration) -> Registration | None:
    """`registration` with the spline that has the stiffness of an `earlier` fit.

    The full fit spends most of its time on choosing that and on looking for tears, and one decision
    hardly changes either. None where this would save nothing, or the earlier warp is torn.
    """
    plain = isinstance(earlier.planar, ThinPlateSpline) and registration.saved_fit is None
    if not (plain and registration.matches.kept.sum() >= _LEAST_MATCHES and registration.fitted):
        return None
    spline = ThinPlateSpline.fit(*registration.fit.pairs, earlier.quality.stiffness)
    return replace(registration, saved_fit=spline)
