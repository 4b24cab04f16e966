"""The check that cells lie on their image, and the search for a reading under which they do.

The contrast at each cell, bright or dark and at the scale of a soma, is ranked among 40 shifted
copies of that cell. The same is done for other readings of the positions, and for other channels if
one shows nothing. Of a volume, only a block around the cells is checked. An image that came in one
file with its cells is checked like any other.

Some files leave their reading open. Fiji's table may be in pixels or in the image's calibration,
and the masks of an NWB file from an unknown writer may be transposed. Each reading is then tried.
One is taken if it alone keeps the cells inside the image, or if the image makes it 100 times as
likely as the others. Otherwise the file is refused. Only where the image states no calibration does
Fiji's table stay in pixels, with a warning.

Any other file states its reading. Right cells may be invisible, as active cells are in a mean
image, so that reading is changed or refused only where another has plenty of evidence:

- Cells that clearly fit with axes swapped or flipped, in µm for pixels or the reverse, or at
  another pixel size are moved there. A warning names the file and the cause, and `cells.csv` has
  the corrected positions.
- Cells that clearly fit after a shift or a slight turn, as another day's ROIs do, are refused. The
  tissue also bends between days, so no shift would put every cell right.
- If no reading fits, the cells are refused where over a tenth lie outside the image, or they were
  drawn on another shape. Otherwise they are kept, with a warning, however few they are.

"Clearly" means five standard deviations above the shifted copies, or six for a size or shift that
was searched for, and 1.5 times the evidence for the given reading. For swapped or flipped axes and
a wrong unit, odds of 10,000 to 1 also suffice, which about five distinct cells can reach.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise, product, tee
from pathlib import Path

import numpy as np
import scipy

from ..geometry.filters import block_means, blur
from ..geometry.transforms import Affine
from ..io.cells.columns import unit_note
from ..io.cells.points import PointTable, read_points
from ..io.exchange.bigwarp import fiji_calibration
from ..model import Array, Cells, Grid, InputError, Segmentation, Side
from ..model.cells import USUAL_RADIUS_UM

#: The bands between these blurs, in a soma's radii, suit a nucleus, a soma and one twice as large.
_BLURS = (0.25, 0.5, 1.0, 2.0)
#: The image is binned until a soma's radius is about this many pixels.
_RADIUS_PX = 3.0
#: Only a block around the cells is read: this many radii to either side, and so many pixels.
_REACH_RADII = {2: (100, 100), 3: (8, 35, 35)}
_MAX_PIXELS = 2**24
#: More cells than this add time and no certainty.
_MAX_CELLS, _MAX_SCORED = 600, 250
#: A quarter of the field is judged only if it has this many cells.
_MIN_IN_QUARTER = 8
#: (copies, 2): shifts of 2 to 6 radii, spread evenly by the golden angle.
_COPIES = np.arange(40)
_SHIFTS = np.linspace(2, 6, 40)[:, None] * np.c_[np.sin(2.4 * _COPIES), np.cos(2.4 * _COPIES)]
#: The odds average over images in which this share of the cells shows, each as the brightest or
#: darkest of this many random places would.
_SHOWN_SHARES, _OUTDONE = (0.5, 0.9), (3, 10, 40)

#: Evidence is in standard deviations. From the first, cells are taken to lie on the image. The
#: second is needed of one of the usual mistakes, and the third of the best among thousands.
_SEEN, _CONVINCING, _CONVINCING_SEARCHED = 3.0, 5.0, 6.0
#: The log odds that decide between readings which a file leaves open, and those that overturn the
#: reading which it states.
_DECISIVE_ODDS, _CONVINCING_ODDS = np.log(100), np.log(10_000)
#: The prior log odds that right cells do not show in their image, which then decides nothing.
_HIDDEN_ODDS = np.log(1 / 5)
#: Points say nothing of their size, and the pixel size may be wrong, so these multiples are tried.
_SIZES = (1.0, 3.0, 1 / 3)
#: Another reading must also stand out this many times as strongly as the given one.
_TIMES_BETTER = 1.5
#: A searched reading replaces a usual mistake only if it is this much better.
_SEARCH_COST = 1.2
#: A wrong size or a turn fits a part of the field at best. Cells fit all of it if the weakest
#: quarter has this share of the strongest.
_EVEN = 0.5
#: Fewer cells than this may be right and not reach `_SEEN`, so these log odds suffice for them.
_FEW, _SEEN_ODDS = 15, np.log(3)
#: A few cells may be cut off by the image's edge; with more outside it, they are another image's.
_MAX_OUTSIDE = 0.1
#: Under a searched pixel size, the cells span at least this share of the image.
_MIN_SPAN = 0.25
#: How far a field may be turned from one day to the next.
_MAX_TURN_DEG = 6.0
#: Cells count as displaced from this many of their radii.
_MIN_DISPLACED_RADII = 1.5
_SWAPPED = "y and x were swapped"


@dataclass(frozen=True)
class Evidence:
    #: In standard deviations of what shifted copies give, whether the cells are bright or dark.
    sigmas: float = 0.0
    #: From 0 where cells are like their surroundings to 1 where each outdoes all its copies.
    strength: float = 0.0
    #: How many cells it rests on.
    cells: int = 0
    #: The strength in the weakest quarter of the field, as a share of that in the strongest.
    evenness: float = 0.0
    #: Of the cells lying on the image, against chance. It weighs few cells better than `sigmas`.
    log_odds: float = 0.0


@dataclass(frozen=True, eq=False)
class Contrast:
    """An image's detail at the scale of somata. Positions are in the pixels of the whole input."""

    #: (bands, ...) from -1 to 1, and NaN where there is no image.
    bands: Array
    #: The position of the first binned pixel, its size, and a soma's radius, along each axis.
    start: Array
    step: Array
    radius: Array

    @classmethod
    def of(cls, side: Side, radius_um: float, middle: Array) -> "Contrast":
        """Filter the part of a side's image that lies around the pixel position `middle`."""
        image, grid = side.searched, side.grid
        radius, shape = radius_um / np.array(grid.spacing), np.array(image.grid.shape)
        size = np.minimum(np.ceil(2 * radius * _REACH_RADII[grid.ndim]) + 2, shape)
        size[-2:] *= min(np.sqrt(_MAX_PIXELS / size.prod()), 1)
        step = np.clip(np.rint(radius / _RADIUS_PX), 1, size // 1).astype(int)
        counts, corner = size.astype(int) // step, grid.to_pixels(image.origin)
        low = np.clip(middle - corner - size / 2, 0, shape - counts * step).astype(int)
        data = np.asarray(
            image.data[tuple(map(slice, low.tolist(), (low + counts * step).tolist()))]
        )
        data = block_means(data, step)
        blurs = [blur(data, share * radius / step) for share in _BLURS]
        bands = np.stack([fine - coarse for fine, coarse in pairwise(blurs)])
        for band in bands:
            band[...] = np.tanh(band / (2 * np.abs(np.nan_to_num(band)).mean() + 1e-30))
        return cls(bands, corner + low + (step - 1) / 2, step, radius)

    def at(self, points: Array) -> Array:
        """Sample the (bands, ...) values at (..., ndim) positions; they are NaN outside."""
        flat, inside = np.zeros(points.shape[:-1], int), np.ones(points.shape[:-1], bool)
        for axis, size in enumerate(self.bands.shape[1:]):
            index = np.rint((points[..., axis] - self.start[axis]) / self.step[axis]).astype(int)
            flat, inside = flat * size + index, inside & (index >= 0) & (index < size)
        values = self.bands.reshape(len(self.bands), -1).take(flat, axis=1, mode="clip")
        return np.where(inside, values, np.nan)

    def evidence(self, points: Array) -> Evidence:
        """Each cell is ranked among its own shifted copies, so no bright spot counts for much."""
        points = self._apart(points)
        shifts = np.pad(_SHIFTS, ((1, 0), (points.shape[1] - 2, 0))) * self.radius
        values = self.at(points[:, None] + shifts)
        known = np.isfinite(values)
        usable = known[0, :, 0] & (known[0].mean(axis=1) > 0.25)
        values, known, count = values[:, usable], known[:, usable], int(usable.sum())
        if not count:
            return Evidence()
        # Ties, as in a flat background, are broken at random; NaN sorts last.
        order = (values + 1e-6 * np.random.default_rng(0).random(values.shape)).argsort(axis=-1)
        order = order.argsort(axis=-1)
        ranks = known * ((2 * order + 1) / known.sum(axis=-1, keepdims=True) - 1)
        means = ranks.mean(axis=1)
        # Ranks spread evenly over -1 to 1; cells in rows or clusters make the copies vary more.
        spread = np.maximum(means[:, 1:].std(axis=1), 1 / np.sqrt(3 * count))
        best = int(np.abs(means[:, 0] / spread).argmax())
        strength, own = abs(means[best, 0]), ranks[best, :, 0] * np.sign(means[best, 0])
        flat = points[usable, -2:]
        quarters = (flat > np.median(flat, axis=0)) @ (1, 2)
        parts = [
            own[quarters == q].mean() for q in range(4) if sum(quarters == q) >= _MIN_IN_QUARTER
        ]
        evenness = min(parts) / max(*parts, 1e-9) if parts else 1.0
        odds = _log_odds(order[..., 0], known.sum(axis=-1)) / (3 * count * spread[best] ** 2)
        sigmas = float(strength / spread[best])
        return Evidence(sigmas, float(strength), count, float(evenness), float(odds))

    def scores(self, layouts: Array) -> Array:
        """Score (k, n, ndim) sets of positions, more quickly and roughly than `evidence`."""
        values = self.at(layouts)
        counts = np.isfinite(values[0]).sum(axis=1)
        return np.asarray(np.abs(np.nansum(values, axis=2)).max(axis=0) / np.sqrt(counts + 1))

    def sample(self, points: Array) -> Array:
        """Pick as many of the positions as `scores` needs, allowing for those beyond the block."""
        share = np.prod(
            np.minimum(self.bands.shape[1:] * self.step / (np.ptp(points, axis=0) + 1), 1)
        )
        return points[:: 1 + int(len(points) * max(share, 0.05) / _MAX_SCORED)]

    def best_shifts(self, layouts: list[Array]) -> list[Array]:
        """Find the best shift of each set of positions, by up to a quarter of the image."""
        shape = np.array(self.bands.shape[1:])
        padded = [scipy.fft.next_fast_len(int(size * 1.25) + 1, real=True) for size in shape]
        spectrum = scipy.fft.rfftn(np.nan_to_num(self.bands[1]), padded)
        lags = [np.arange(-(size // 4), size // 4 + 1) for size in shape]
        shifts = []
        for points in layouts:
            index = np.rint((points - self.start) / self.step).astype(int)
            marks = np.zeros(padded, np.float32)
            marks[*index[((index >= 0) & (index < shape)).all(axis=1)].T] = 1
            sums = scipy.fft.irfftn(spectrum * scipy.fft.rfftn(marks).conj(), padded)[np.ix_(*lags)]
            peak = np.unravel_index(np.abs(sums).argmax(), sums.shape)
            shifts.append(self.step * [lag[at] for lag, at in zip(lags, peak, strict=True)])
        return shifts

    def _apart(self, points: Array) -> Array:
        """Keep the positions on the image, and one for each soma, as more are no evidence."""
        points = points[np.isfinite(self.at(points)[0])]
        rows = np.sort(np.unique(points // (2 * self.radius), axis=0, return_index=True)[1])
        return np.asarray(points[rows[:: 1 + len(rows) // (_MAX_CELLS + 1)]])


def _log_odds(order: Array, known: Array) -> float:
    """Return the log odds that cells lie on the image, against their lying anywhere.

    `order` is (bands, cells): each cell's rank, from 0, among its `known` copies and itself.
    """
    ranks = np.stack([order, known - 1 - order])
    logs = []
    for share, outdone in product(_SHOWN_SHARES, _OUTDONE):
        ratio = known * (((ranks + 1) / known) ** outdone - (ranks / known) ** outdone)
        logs.append(np.log(1 - share + share * ratio).sum(axis=-1))
    return float(scipy.special.logsumexp(logs) - np.log(np.size(logs)))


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
    """Return the cells in the pixels of their image, mended if need be, with a note on any doubt.

    `channels` are read only until one decides. `own` says that the cells came in one file with the
    image. Raises `InputError` for cells of another image, or whose reading stays open.
    """
    # Masks that are images themselves are stored as the other images of their file are.
    if found.ambiguity and not (own and found.shape):
        channels, again = tee(channels)
        found = _settled(found, again)
    doubted, grid = False, None
    sizes = _SIZES[:1] if (found.cells.radii > 0).any() else _SIZES
    for side, size in ((side, size) for side in channels for size in sizes):
        name, grid = side.name, side.grid
        found = found.in_pixels(grid.spacing)
        cells, possible, contrast = (
            found.cells,
            _possible(found, grid),
            _contrast(found, side, size),
        )
        given = contrast.evidence(cells.centres) if possible else Evidence()
        if given.sigmas >= _CONVINCING and given.evenness > _EVEN:
            return found
        rivals = list(_mistakes(found, grid))
        if found.shape in (None, grid.shape):
            rivals += _resized(cells, grid, contrast)
            rivals += _displaced(cells, contrast) if possible else []
        if best := _best(rivals, cells, grid, contrast, given):
            return _mended(found, best, side)
        # Each further size is another chance to seem right.
        if given.sigmas >= _SEEN + (size != 1):
            return found
        if size == 1 and given.cells:
            if given.cells < _FEW and given.log_odds > _SEEN_ODDS:
                return found
            doubted = True
    assert grid is not None
    _require_possible(found, grid, name)
    note = (
        f"The cells in {found.name} do not stand out in {name} any more than shifted copies of "
        "them do. That is expected if they are faint or were marked in another channel. Otherwise "
        "they belong to another image or plane, and the pairs of cells are wrong: view the two "
        "together in napari."
    )
    return replace(found, notes=(*found.notes, note)) if doubted else found


def read_points_on(side: Side, path: Path) -> PointTable:
    """Read a table of points in a side's pixels. Fiji's unit is settled as for a table of cells."""
    points = read_points(path, side.grid.ndim, side.grid.spacing)
    if not points.layout.unit_in_doubt or side.cells_only or not len(points):
        return points
    given = Segmentation(
        Cells.at(points.pixels),
        path.name,
        notes=points.table.notes,
        from_corner=points.axes[-1].first > 0,
        ambiguity="unit",
    )
    found = _settled(given, iter([side]))
    header = list(points.table.header)
    for axis in points.axes[-2:] if found.cells is not given.cells else ():
        header[axis.column] += " (px)"
    table = replace(points.table, header=tuple(header), notes=found.notes)
    return replace(points, pixels=found.cells.centres, table=table)


def _contrast(found: Segmentation, side: Side, size: float = 1.0) -> Contrast:
    """Filter the image around the cells, for somata of `size` times their radius."""
    cells, grid = found.cells, side.grid
    radii = cells.radii[cells.radii > 0] * grid.spacing[-1]
    radius_um = size * (float(np.median(radii)) if len(radii) else USUAL_RADIUS_UM)
    middle = (
        np.median(cells.centres, axis=0) if _possible(found, grid) else np.divide(grid.shape, 2)
    )
    return Contrast.of(side, max(radius_um, 1.5 * grid.spacing[-1]), middle)


def _settled(found: Segmentation, channels: Iterator[Side]) -> Segmentation:
    """Let the image choose among the readings that a file leaves open. Raises `InputError`."""
    side = next(channels)
    found = found.in_pixels(side.grid.spacing)
    others, must_decide = _open_readings(found, side)
    notes = tuple(note for note in found.notes if note != unit_note(found.name))
    readings = [replace(found, notes=notes)] + [
        replace(_moved(found, move), notes=(*notes, note)) for note, move in others
    ]
    if found.shape:
        readings[1:] = [replace(one, shape=_swapped(found.shape)) for one in readings[1:]]
    readings = [one for one in readings if _possible(one, side.grid)]
    if len(readings) < 2:
        # Without a calibration, the other unit needs the evidence that any mistake needs.
        settled = must_decide or (others and _possible(found, side.grid))
        return readings[0] if readings and settled else found
    # A saved result may lack its pixels, which then decide nothing.
    for channel in (
        chain([side], channels) if side.volume or (side.image and side.grid.ndim == 2) else ()
    ):
        odds = [_contrast(one, channel).evidence(one.cells.centres).log_odds for one in readings]
        second, first = np.sort(np.logaddexp(odds, _HIDDEN_ODDS))[-2:]
        if first - second >= _DECISIVE_ODDS:
            return readings[np.argmax(odds)]
    if not must_decide:
        return found
    if found.ambiguity == "unit":
        raise InputError(
            f"{found.name} does not say whether its positions are in pixels or in the unit that "
            f"{side.name} is calibrated in, and the image does not show which. Fiji measures in "
            "the calibrated unit. Name the columns X (µm) and Y (µm), or X (px) and Y (px)."
        )
    raise InputError(
        f"{found.name} does not say which axis of its masks is x, on which the writers of NWB "
        f"files disagree, and {side.name} does not show it. Use an image in which the cells stand "
        "out, as with --projection max or correlation, or give the cells as a table of y and x."
    )


def _open_readings(found: Segmentation, side: Side) -> tuple[list[tuple[str, Affine]], bool]:
    """List the other readings that a file allows, each with a note and its map to pixels.

    Also returns whether the file is to be refused if the image cannot choose.
    """
    grid, points = side.grid, found.cells.centres
    if found.ambiguity == "axes":
        note = f"The masks in {found.name} fit {side.name} with y and x swapped, and were read so."
        swap = np.eye(grid.ndim)[list(_swapped(tuple(range(grid.ndim))))]
        return [(note, Affine(swap, np.zeros(grid.ndim)))], True
    units = [(np.array(grid.spacing), np.zeros(grid.ndim))]
    calibrated = False
    if side.path is not None:
        with suppress(InputError):
            sizes, origin = fiji_calibration(side.path)
            calibrated = bool((sizes[1:] != 1).any() or origin[1:].any())
            units.insert(0, (sizes, origin))
    moves = [Affine(np.eye(grid.ndim), np.zeros(grid.ndim))]
    for sizes, origin in units:
        factors, shift = np.ones(grid.ndim), np.zeros(grid.ndim)
        factors[-2:] = 1 / sizes[-2:]
        shift[-2:] = origin[-2:] + 0.5 * found.from_corner * (factors[-2:] - 1)
        move = Affine(np.diag(factors), shift)
        # Readings that put every cell on the same soma need not be told apart.
        apart_um = [np.abs((move(points) - one(points)) * grid.spacing).max() for one in moves]
        if min(apart_um) > USUAL_RADIUS_UM / 2:
            moves.append(move)
    note = f"{found.name} fits {side.name} in that image's calibrated unit, and was read so."
    return [(note, move) for move in moves[1:]], calibrated


def _swapped(axes: tuple[int, ...]) -> tuple[int, ...]:
    return (*axes[:-2], axes[-1], axes[-2])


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
    """Yield each order and direction of the axes, the given one first, with its description."""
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
    """Yield the usual mistakes: axes in another order or direction, and another unit."""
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
    """Find the best pixel size for each order of y and x, as the image's own may be unknown."""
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
    """Find the best shift, with a slight turn in a plane, as from one session to the next."""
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
    """Return the rival that is convincing and clearly better than the given reading, if any."""
    sample = contrast.sample(cells.centres)
    rivals = [
        rival
        for rival in rivals
        if _outside(rival.move(sample), grid)
        <= _MAX_OUTSIDE * (1 + 2 * rival.displaced) * len(sample)
    ]
    rivals.sort(key=lambda rival: -contrast.scores(rival.move(sample)[None])[0])
    best, most = None, _TIMES_BETTER * given.sigmas
    odds: dict[_Rival, float] = {}
    # The best of thousands of searched readings can outscore the right one for a few cells.
    usual = [rival for rival in rivals if rival.bar == _CONVINCING]
    for rival in dict.fromkeys(rivals[:3] + usual[:2]):
        found = contrast.evidence(rival.move(cells.centres))
        worth = found.sigmas / (_SEARCH_COST if rival.bar == _CONVINCING_SEARCHED else 1)
        stronger = found.strength > _TIMES_BETTER * given.strength
        if found.sigmas >= rival.bar and stronger and worth > most:
            best, most = rival, worth
        if rival.bar == _CONVINCING and given.log_odds < _DECISIVE_ODDS:
            odds[rival] = found.log_odds - max(given.log_odds, 0)
    if best is None and odds and max(odds.values()) >= _CONVINCING_ODDS:
        return max(odds, key=odds.__getitem__)
    return best


def _mended(found: Segmentation, rival: _Rival, side: Side) -> Segmentation:
    if rival.displaced:
        # The tissue also bends between sessions, so no shift would put every cell right.
        raise InputError(
            f"The cells in {found.name} do not lie on {side.name}, but would if they were "
            f"{rival.cause}. They seem to be from another session, or from before a crop or motion "
            "correction. Give the image that was segmented."
        )
    note = (
        f"The cells in {found.name} did not lie on {side.name}, because {rival.cause}. They were "
        "moved to where they clearly fit, and are reported there."
    )
    return replace(_moved(found, rival.move), notes=(*found.notes, note))


def _moved(found: Segmentation, move: Affine) -> Segmentation:
    cells, flat = found.cells, Affine(move.linear[-2:, -2:], move.shift[-2:])
    cells = replace(
        cells,
        centres=move(cells.centres),
        radii=cells.radii * np.sqrt(abs(np.linalg.det(flat.linear))),
        outlines=flat(cells.outlines).astype(np.float32),
        depths=(cells.depths * move.linear[0, 0] + move.shift[0]) * (cells.ndim == 3),
        labels=None,
    )
    return replace(found, cells=cells, shape=None)
