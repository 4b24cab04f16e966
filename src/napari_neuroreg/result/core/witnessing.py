"""Hearing the images and the cells of a result under its finished warp."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ...geometry.transforms import Pieces, Transform
from ...methods.evidence.acceptance import clicks_of
from ...methods.evidence.hearing import Hearing, hear
from ...methods.evidence.somata import Somata
from ...methods.evidence.tiles import plane_tiles
from ...methods.evidence.witnesses import Witnesses, frame_of
from ...model import Array, FitError, Matches, Side
from .kinds import JobKind, PlaneToPlane

#: With this much evidence from the images, the cells need not be asked.
_AMPLE = 40.0


def heard(
    moving: Side,
    fixed: Side,
    kind: JobKind,
    warp: Transform,
    manual: Matches,
    cells_placed: Callable[[], Array],
) -> Hearing | None:
    """By the images or by the cells, whichever say more; None where neither can be asked.

    `warp` and the places of the moving cells lie in the fixed side's matched image.
    """
    hearings: list[Hearing] = []
    drawn = moving.cells_only or fixed.cells_only
    if moving.image and fixed.image and moving.image.ndim == 2 and not drawn:
        with suppress(FitError):
            tiles = plane_tiles(moving.image, fixed.image, warp, sign=None)
            flat = replace(manual, fixed=kind.flatten(manual.fixed))
            hearings.append(_heard(tiles, PlaneToPlane(), warp, flat))
    if moving.cells and fixed.cells and not (hearings and hearings[0].evidence > _AMPLE):
        with suppress(FitError):
            somata = Somata(moving.cells.centres, kind.lift(cells_placed()), fixed.cells.centres)
            hearings.append(_heard(somata, kind, warp, manual))
    return max(hearings, key=lambda hearing: hearing.evidence, default=None)


def _heard(witnesses: Witnesses, kind: JobKind, warp: Transform, manual: Matches) -> Hearing:
    clicks = clicks_of(manual, kind.full_transform(warp), witnesses)
    if isinstance(warp, Pieces):
        # A tear is no bend, and costs nothing.
        whole = kind.full_transform(warp.maps[0])
        witnesses.bends = frame_of(witnesses.points, whole(witnesses.points))[1]
        closed = clicks_of(manual, whole, witnesses)
        clicks = clicks and closed and replace(clicks, bends=closed.bends)
    return hear(witnesses, clicks, settled=True)
