"""WarpPosterior the images and the cells of a result under its finished warp."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ...geometry.transforms import Pieces, Transform
from ...methods.evidence.acceptance import clicks_of
from ...methods.evidence.observations import Observations, frame_of
from ...methods.evidence.posterior import WarpPosterior, fit_warp
from ...methods.evidence.somata import Somata
from ...methods.evidence.tiles import plane_tiles
from ...model import Array, FitError, Matches, Side
from .kinds import JobKind, PlaneToPlane

#: With this much evidence from the images, the cells need not be asked.
_AMPLE = 40.0


def validated(
    moving: Side,
    fixed: Side,
    kind: JobKind,
    warp: Transform,
    manual: Matches,
    cells_placed: Callable[[], Array],
) -> WarpPosterior | None:
    """By the images or by the cells, whichever say more; None where neither can be asked.

    `warp` and the places of the moving cells lie in the fixed side's matched image.
    """
    posteriors: list[WarpPosterior] = []
    drawn = moving.cells_only or fixed.cells_only
    if moving.image and fixed.image and moving.image.ndim == 2 and not drawn:
        with suppress(FitError):
            tiles = plane_tiles(moving.image, fixed.image, warp, sign=None)
            flat = replace(manual, fixed=kind.flatten(manual.fixed))
            posteriors.append(_heard(tiles, PlaneToPlane(), warp, flat))
    if moving.cells and fixed.cells and not (posteriors and posteriors[0].evidence > _AMPLE):
        with suppress(FitError):
            somata = Somata(moving.cells.centres, kind.lift(cells_placed()), fixed.cells.centres)
            posteriors.append(_heard(somata, kind, warp, manual))
    return max(posteriors, key=lambda posterior: posterior.evidence, default=None)


def _heard(
    observations: Observations, kind: JobKind, warp: Transform, manual: Matches
) -> WarpPosterior:
    clicks = clicks_of(manual, kind.full_transform(warp), observations)
    if isinstance(warp, Pieces):
        # A tear is no bend, and costs nothing.
        whole = kind.full_transform(warp.maps[0])
        observations.bends = frame_of(observations.points, whole(observations.points))[1]
        closed = clicks_of(manual, whole, observations)
        clicks = clicks and closed and replace(clicks, bends=closed.bends)
    return fit_warp(observations, clicks, settled=True)
