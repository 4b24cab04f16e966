"""Bending the surface of a plane in a volume through the depths that a person has set.

The surface comes from the search, and the matches only say where things lie along it. A pair that
a person has dragged in depth is marked by a `DEPTH` decision, and the surface passes through its
fixed end. The correction fades with the distance from such pairs.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy

from ...geometry.points import rows_at
from ...geometry.transforms import Surface, ThinPlateSpline
from ...inputs.cell_drawing import draw_outlines
from ...model import Array, Image, Progress
from ...model.decisions import DEPTH
from ..core.result import Result

#: A correction has fallen to a half at this distance, which is a few cells. Farther away, the
#: images have placed the surface better than one pair can.
_REACH_UM = 60.0
#: The bent surface is held by so many points along each side, and by the pairs.
_NODES = 17
#: A point that is this close to the surface lies on it.
_ON_SURFACE_UM = 0.05

R = TypeVar("R", bound=Result)


def falloff(distance_um: Array) -> Array:
    """The share of a correction in depth that is left at a distance along the surface."""
    return np.asarray(0.5 ** ((distance_um / _REACH_UM) ** 2))


def through_set_depths(result: R, volume: Image | None, progress: Progress) -> R:
    """`result` with its surface bent, and its slab projected again from the fixed `volume`.

    It is `result` itself if there is nothing to bend. A list of cells needs no volume.
    """
    slab, matches, fixed = result.slab, result.matches, result.fixed
    pixels = [one.anchors[0].pixel for one in result.other_decisions if one.kind == DEPTH]
    if slab is None or not pixels:
        return result
    marked = rows_at(matches.moving, result.moving.grid.to_um(pixels)) >= 0
    ends, old = matches.fixed[marked & matches.manual & matches.kept], slab.surface
    depths, flat = old.depths(ends), old.flatten(ends)
    if not (np.abs(depths) > _ON_SURFACE_UM).any():
        return result
    nodes, distances = np.vstack([flat, slab.grid.lattice(_NODES)]), scipy.spatial.distance.cdist
    # The ridge keeps two near pairs of different depths from bending the surface far beyond both.
    weights = np.linalg.solve(falloff(distances(flat, flat)) + 1e-2 * np.eye(len(flat)), depths)
    heights = old.height(nodes) + (falloff(distances(nodes, flat)) @ weights)[:, None]
    heights[: len(flat)] = old.height(flat) + depths[:, None]
    slab = replace(slab, surface=Surface(old.frame, ThinPlateSpline.fit(nodes, heights, 1.0, 0.0)))
    if fixed.cells_only and fixed.cells is not None:
        image = draw_outlines(fixed.cells, fixed.name, slab)
    else:
        assert volume is not None
        image = slab.project(volume, progress)
    # The matches that were found in the slab's picture have no depth but that of the surface.
    carried = ~matches.decided & (np.abs(old.depths(matches.fixed)) < _ON_SURFACE_UM)
    lifted = slab.surface.lift(old.flatten(matches.fixed))
    matches = replace(matches, fixed=np.where(carried[:, None], lifted, matches.fixed))
    return replace(result.with_matches(matches), slab=slab, fixed=replace(fixed, image=image))
