"""Whether cells lie on their image, and if not, which other reading of their positions does.

Right cells may be invisible: active cells in a mean image, or those of another stain. So nothing
is changed or refused for a lack of evidence, only where another reading has plenty.

The contrast at each cell, bright or dark and at the scale of a soma, is ranked among 40 shifted
copies of that cell. The same is done for other readings, and for other channels if one shows
nothing. Of a volume, only a block around the cells is checked.

- Cells that clearly fit with axes swapped or flipped, in µm for pixels or the reverse, or at
  another pixel size are moved there. A warning names the file and the cause, and `cells.csv` has
  the corrected positions.
- Cells that clearly fit after a shift or a slight turn, as another day's ROIs do, are refused. The
  tissue also bends between days, so no shift would put every cell right.
- If no reading fits, the cells are refused where over a tenth lie outside the image, or they were
  drawn on another shape. Otherwise they are kept, with a warning if there are at least 15.

"Clearly" means five standard deviations above the shifted copies, or six for a size or shift that
was searched for, and 1.5 times the evidence for the given reading. Fewer than about ten cells
cannot reach that.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..geometry.transforms import Affine
from ..model import Array, Cells, Grid, InputError, Segmentation, Side
from ..model.cells import USUAL_RADIUS_UM
from .cell_contrast import Contrast, Evidence

#: Evidence is in standard deviations. From the first, cells are taken to lie on the image. The
#: second is needed of one of the usual mistakes, and the third of the best among thousands.
_SEEN, _CONVINCING, _CONVINCING_SEARCHED = 3.0, 5.0, 6.0
#: Points say nothing of their size, and the pixel size may be wrong, so these multiples are tried.
_SIZES = (1.0, 3.0, 1 / 3)
#: Another reading must also stand out this many times as strongly as the given one.
_TIMES_BETTER = 1.5
#: A searched reading replaces a usual mistake only if it is this much better.
_SEARCH_COST = 1.2
#: A wrong size or a turn fits a part of the field at best. Cells fit all of it if the weakest
#: quarter has this share of the strongest.
_EVEN = 0.5
#: With fewer cells than this, it means nothing that they do not show.
_MIN_TO_DOUBT = 15
#: A few cells may be cut off by the image's edge; with more outside it, they are another image's.
_MAX_OUTSIDE = 0.1
#: Under a searched pixel size, the cells span at least this share of the image.
_MIN_SPAN = 0.25
#: How far a field may be turned from one day to the next.
_MAX_TURN_DEG = 6.0
#: Cells count as displaced from this many of their radii.
_MIN_DISPLACED_RADII = 1.5
_SWAPPED = "y and x were swapped"


@dataclass(frozen=True, eq=False)
class _Rival:
    """Another reading of the positions."""

    #: What was wrong with the given one, or for displaced cells how far they must move.
    cause: str
    move: Affine
    bar: float = _CONVINCING
    #: It takes the cells to be drawn on a picture of the same field from another session.
    displaced: bool = False


def placed_on_image(found: Segmentation, channels: Iterable[Side], own: bool) -> Segmentation:
    """The cells in the pixels of their image, mended if need be, and with a note on any doubt.

    `channels` are read only until one decides. Cells that came in one file with their `own` image
    are only checked for swapped axes. Raises `InputError` for cells of another image.
    """
    doubted, grid, outlined = False, None, found.cells.radii > 0
    radius_px = float(np.median(found.cells.radii[outlined])) if outlined.any() else 0.0
    sizes = _SIZES[:1] if radius_px or own else _SIZES
    for side, size in ((side, size) for side in channels for size in sizes):
        name, grid = side.name, side.grid
        found = found.in_pixels(grid.spacing)
        cells, possible = found.cells, _possible(found, grid)
        radius_um = size * (radius_px * grid.spacing[-1] or USUAL_RADIUS_UM)
        middle = np.median(cells.centres, axis=0) if possible else np.divide(grid.shape, 2)
        contrast = Contrast.of(side, max(radius_um, 1.5 * grid.spacing[-1]), middle)
        given = contrast.evidence(cells.centres) if possible else Evidence()
        if given.sigmas >= _CONVINCING and given.evenness > _EVEN:
            return found
        rivals = list(_mistakes(found, grid))
        if own:
            rivals = [rival for rival in rivals if rival.cause == _SWAPPED]
        elif found.shape in (None, grid.shape):
            rivals += _resized(cells, grid, contrast)
            rivals += _displaced(cells, contrast) if possible else []
        if best := _best(rivals, cells, grid, contrast, given):
            return _mended(found, best, side)
        # Each further size is another chance to seem right.
        if given.sigmas >= _SEEN + (size != 1):
            return found
        doubted |= given.cells >= _MIN_TO_DOUBT and size == 1 and not own
    assert grid is not None
    _require_possible(found, grid, name)
    note = (
        f"The cells in {found.name} do not stand out in {name} any more than shifted copies of "
        "them do. That is expected if they are faint or were marked in another channel. Otherwise "
        "they belong to another image or plane, and the pairs of cells are wrong: view the two "
        "together in napari."
    )
    return replace(found, notes=(*found.notes, note)) if doubted else found


def _outside(points: Array, grid: Grid) -> int:
    return int(np.count_nonzero(~grid.contains(grid.to_um(points))))


def _possible(found: Segmentation, grid: Grid) -> bool:
    outside = _outside(found.cells.centres, grid)
    return found.shape in (None, grid.shape) and outside <= _MAX_OUTSIDE * len(found.cells)


def _require_possible(found: Segmentation, grid: Grid, image: str) -> None:
    if found.shape not in (None, grid.shape):
        raise InputError(
            f"{found.name} was drawn on an image of shape {found.shape}, but {image} has "
            f"{grid.shape}. Give the image that was segmented."
        )
    if not _possible(found, grid):
        raise InputError(
            f"{_outside(found.cells.centres, grid)} of the {len(found.cells)} cells in "
            f"{found.name} lie outside {image}, which has the shape {grid.shape}. Give their "
            "positions in the pixels of that image, or in µm from its corner."
        )


def _turns(grid: Grid) -> Iterator[tuple[list[str], Affine]]:
    """Each order and direction of the axes, the given one first, and what it says was wrong."""
    ndim, last = grid.ndim, np.subtract(grid.shape, 1)
    orders = {"": [0, 1], _SWAPPED: [1, 0]}
    if ndim == 3:
        orders = {"": [0, 1, 2], _SWAPPED: [0, 2, 1], "the order was x, y, z": [2, 1, 0]}
        orders["the order was y, x, z"] = [2, 0, 1]
    for flips in sorted(product((False, True), repeat=ndim), key=sum):
        for cause, order in orders.items():
            axes = " and ".join(np.array(list("zyx"[-ndim:]))[list(flips)])
            causes = [cause] * bool(cause) + [f"{axes} ran the other way"] * any(flips)
            yield (
                causes,
                Affine(np.where(flips, -1, 1)[:, None] * np.eye(ndim)[order], last * flips),
            )


def _mistakes(found: Segmentation, grid: Grid) -> Iterator[_Rival]:
    """The usual mistakes: axes in another order or direction, and another unit."""
    spacing, ones = np.array(grid.spacing), np.ones(grid.ndim)
    units = {"": ones, "they were in µm, and not in pixels": 1 / spacing}
    if any(found.spacing):
        units["they were in pixels, and not in µm"] = spacing
    if grid.ndim == 3:
        units["z was in µm"] = np.r_[1 / spacing[0], 1, 1]
        units["y and x were in µm"] = np.r_[1, 1 / spacing[1:]]
    for causes, turn in _turns(grid):
        # Outlines lie in the planes of a stack, so they cannot trade z for another axis.
        if len(found.cells.outlines) and grid.ndim == 3 and not turn.linear[0, 0]:
            continue
        own = units
        if found.shape is not None:
            factors = grid.shape / np.abs(turn.linear @ found.shape)
            if not np.isclose(factors[-1], factors[-2], rtol=0.02):
                continue
            own = {"" if (factors == 1).all() else "they were drawn on a resized copy": factors}
        for unit, factors in own.items():
            signs = turn.linear.sum(axis=1)
            # A resized picture keeps its corners in place, and not its first pixel's centre.
            shift = turn.shift + signs * (factors - 1) / 2 * (found.shape is not None)
            if cause := ", and ".join(causes + [unit] * bool(unit)):
                yield _Rival(cause, Affine(factors[:, None] * turn.linear, shift))


def _resized(cells: Cells, grid: Grid, contrast: Contrast) -> list[_Rival]:
    """The best pixel size for each order of y and x, where the image's own may be unknown."""
    rivals = []
    step = min(contrast.radius[-1] / max(grid.shape[-2:]) / 3, 0.01)
    for causes, turn in list(_turns(grid))[:2]:
        points = turn(contrast.sample(cells.centres))
        high, width = np.quantile(points[:, -2:], 0.95, axis=0), np.ptp(points[:, -2:], axis=0)
        if not (high > 0).all() or not width.all():
            continue
        least, most = _MIN_SPAN * (grid.shape[-2:] / width).min(), (grid.shape[-2:] / high).min()
        sizes = np.exp(np.arange(np.log(least), np.log(most), max(step, 1e-3)))
        factors = np.where(np.arange(grid.ndim) < grid.ndim - 2, 1, sizes[:, None])
        if len(sizes):
            best = factors[contrast.scores(points * factors[:, None]).argmax()]
            cause = ", and ".join([*causes, f"one of their units was {best[-1]:.3g} pixels"])
            move = Affine(best[:, None] * turn.linear, turn.shift)
            rivals.append(_Rival(cause, move, _CONVINCING_SEARCHED))
    return rivals


def _displaced(cells: Cells, contrast: Contrast) -> list[_Rival]:
    """The best shift, with a slight turn in a plane, as from one session to the next."""
    points, middle = cells.centres, cells.centres.mean(axis=0)
    step = contrast.radius[-1] / (np.linalg.norm(points - middle, axis=1).max() + 1)
    count = min(int(np.deg2rad(_MAX_TURN_DEG) / step), 8) if cells.ndim == 2 else 0
    turns = []
    for angle in np.arange(-count, count + 1) * step:
        linear = np.eye(cells.ndim)
        linear[-2:, -2:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        turns.append(Affine(linear, middle - linear @ middle))
    shifts = contrast.best_shifts([turn(points) for turn in turns])
    moves = [Affine(turn.linear, turn.shift + by) for turn, by in zip(turns, shifts, strict=True)]
    move = moves[
        contrast.scores(np.stack([one(contrast.sample(points)) for one in moves])).argmax()
    ]
    steps = move(points) - points
    # A ring-shaped cell is brightest a little way off its centre.
    if np.median(np.linalg.norm(steps / contrast.radius, axis=1)) < _MIN_DISPLACED_RADII:
        return []
    cause = f"moved by about {np.median(np.linalg.norm(steps, axis=1)):.0f} pixels"
    return [_Rival(cause, move, _CONVINCING_SEARCHED, displaced=True)]


def _best(
    rivals: list[_Rival], cells: Cells, grid: Grid, contrast: Contrast, given: Evidence
) -> _Rival | None:
    """The rival that is convincing and clearly better than the given reading, if there is one."""
    sample = contrast.sample(cells.centres)
    rivals = [
        rival
        for rival in rivals
        if _outside(rival.move(sample), grid)
        <= _MAX_OUTSIDE * (1 + 2 * rival.displaced) * len(sample)
    ]
    rivals.sort(key=lambda rival: -contrast.scores(rival.move(sample)[None])[0])
    best, most = None, _TIMES_BETTER * given.sigmas
    for rival in rivals[:3]:
        found = contrast.evidence(rival.move(cells.centres))
        worth = found.sigmas / (_SEARCH_COST if rival.bar == _CONVINCING_SEARCHED else 1)
        stronger = found.strength > _TIMES_BETTER * given.strength
        if found.sigmas >= rival.bar and stronger and worth > most:
            best, most = rival, worth
    return best


def _mended(found: Segmentation, rival: _Rival, side: Side) -> Segmentation:
    cells, move = found.cells, rival.move
    if rival.displaced:
        # The tissue also bends between sessions, so no shift would put every cell right.
        raise InputError(
            f"The cells in {found.name} do not lie on {side.name}, but would if they were "
            f"{rival.cause}. They seem to be from another session, or from before a crop or motion "
            "correction. Give the image that was segmented."
        )
    flat = Affine(move.linear[-2:, -2:], move.shift[-2:])
    cells = replace(
        cells,
        centres=move(cells.centres),
        radii=cells.radii * np.sqrt(abs(np.linalg.det(flat.linear))),
        outlines=flat(cells.outlines).astype(np.float32),
        depths=(cells.depths * move.linear[0, 0] + move.shift[0]) * (cells.ndim == 3),
        labels=None,
    )
    note = (
        f"The cells in {found.name} did not lie on {side.name}, because {rival.cause}. They were "
        "moved to where they clearly fit, and are reported there."
    )
    return replace(found, cells=cells, shape=None, notes=(*found.notes, note))
