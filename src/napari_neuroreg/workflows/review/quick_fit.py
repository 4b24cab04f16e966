"""A first look at the warp after a decision, while the full fit is still being worked out."""

from dataclasses import replace

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline
from ...geometry.transforms.smoothing import kernel, squared_distances
from ...result.registration import Registration

#: With fewer matches than this, the full fit is as quick.
_LEAST_MATCHES = 300


def quick_fit(registration: Registration, earlier: Registration) -> Registration | None:
    """`registration` with the spline that has the kernels and the stiffness of an `earlier` fit.

    The full fit spends most of its time on choosing those two, and one decision hardly changes
    them. None where this would save nothing, or the earlier warp is no plain spline.
    """
    old = earlier.planar
    if not isinstance(old, ThinPlateSpline) or registration.saved_fit is not None:
        return None
    if registration.matches.kept.sum() < _LEAST_MATCHES or not registration.fitted:
        return None
    if not np.isfinite(stiffness := earlier.quality.stiffness):
        return None
    source, target, weights = registration.fit.pairs
    middle, count = old.centres.mean(axis=0), len(old.centres)
    points, centres = ((part - middle) / old.unit_um for part in (source, old.centres))
    both = np.vstack([points, centres])
    bends = kernel(np, squared_distances(np, both, centres), source.shape[1])
    design = np.column_stack([bends, both, np.ones(len(both))])
    root = np.sqrt(weights)[:, None]
    seen, at_centres = root * design[:-count], design[-count:]

    # Penalised least squares, under the condition that the kernels hold no affine part.
    size, terms = design.shape[1], design.shape[1] - count
    system = np.zeros((size + terms, size + terms))
    system[:size, :size] = seen.T @ seen
    system[:count, :count] += stiffness * at_centres[:, :count]
    system[:count, size:], system[size:, :count] = at_centres[:, count:], at_centres[:, count:].T
    wanted = np.pad(seen.T @ (root * target), ((0, terms), (0, 0)))
    try:
        solution = np.linalg.solve(system, wanted)
    except np.linalg.LinAlgError:
        return None
    linear = solution[count : size - 1].T / old.unit_um
    affine = Affine(linear, solution[size - 1] - linear @ middle)
    return replace(registration, saved_fit=replace(old, affine=affine, weights=solution[:count]))
