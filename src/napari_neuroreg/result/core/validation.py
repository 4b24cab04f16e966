"""Observing the images and the cells of a result again, under its finished warp."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...geometry.transforms import Pieces, Transform
from ...methods.evidence.acceptance import BY_HAND, as_sites, evidence_needed
from ...methods.evidence.observations import Observations, frame_of
from ...methods.evidence.posterior import WarpPosterior, fit_warp
from ...methods.evidence.somata import Somata
from ...methods.evidence.tiles import plane_tiles
from ...model import FitError, Matches, Side
from ...model.parts import in_sections
from .kinds import JobKind, PlaneToPlane

#: With this much evidence from the images, cells that were detected in them add nothing.
_AMPLE = 40.0


def validated(
    moving: Side,
    fixed: Side,
    kind: JobKind,
    warp: Transform,
    manual: Matches,
) -> tuple[WarpPosterior, ...]:
    """The posteriors by the images and by the cells: the better, and the other if it beats chance.

    `warp` leads into the fixed side's matched image.
    """
    posteriors: list[WarpPosterior] = []
    drawn = moving.cells_only or fixed.cells_only
    if moving.image and fixed.image and moving.image.ndim == 2 and not drawn:
        with suppress(FitError):
            tiles = plane_tiles(moving.image, fixed.image, sign=None)(warp)
            flat = replace(manual, fixed=kind.flatten(manual.fixed))
            posteriors.append(_near(warp, tiles, PlaneToPlane(), flat))
    ample = posteriors and posteriors[0].evidence > _AMPLE
    if (
        moving.cells
        and fixed.cells
        and not (ample and (moving.cells.detected or fixed.cells.detected))
    ):
        with suppress(FitError):
            # A cell that was found by the warp is no evidence for it.
            centres, others = (c.centres[~c.guided] for c in (moving.cells, fixed.cells))
            placed, spread = kind.full_transform(warp)(centres), None
            if fixed.part_name == "section":
                # A cell that falls in no placed section says nothing either way.
                seen = in_sections([part for part in fixed.parts if part.found], placed)
                centres, placed = centres[seen], placed[seen]
                spread = np.diag([fixed.section_um**2 / 12, 0, 0]) if fixed.section_um else None
            somata = Somata(centres, placed, others, spread)
            posteriors.append(_near(warp, somata, kind, manual))
    posteriors.sort(key=lambda posterior: -posterior.evidence)
    return (*posteriors[:1], *(p for p in posteriors[1:] if p.evidence > evidence_needed(BY_HAND)))


def _near(
    warp: Transform, observations: Observations, kind: JobKind, manual: Matches
) -> WarpPosterior:
    points, whole = observations.points, kind.full_transform(warp)
    if isinstance(warp, Pieces):
        # A tear is no bend, and costs nothing.
        torn, whole = whole, kind.full_transform(warp.maps[0])
        observations.bends = frame_of(points, whole(points))[1]
        manual = replace(manual, fixed=manual.fixed + whole(manual.moving) - torn(manual.moving))
    # The warp may have been fitted to these very cells, so with them every bend is paid for.
    finished = not isinstance(observations, Somata)
    return fit_warp(observations, as_sites(manual, points, whole(points)), finished=finished)
