"""From a registration's warp and the cells of its two sides to `Identities`.

A cell is `absent` only if its partner would have been seen. So the fixed image is asked whether a
soma lies where the warp puts the cell, and nothing is said near a face of the volume, or of cells
that do not lie on their own image. Where cells were detected, a soma that the image probably shows
there is added to them. Such a cell has no radius, and its pair is only as probable as it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.special import expit, ndtr, pdtrc

from ...geometry.points import rows_at
from ...geometry.posed import smoothed_for
from ...geometry.slab import Slab
from ...geometry.transforms import sample
from ...model import Array, Matches, Side, State
from ...model.cells import Cells, part_id
from ...model.identities import SURE, Identities, pair_probabilities
from ...model.parts import nearest_parts
from ..evidence.trust import Trust
from .odds import MAX_DEPTH_UM, Layout, pair_odds, typical_radius_um
from .visibility import View, stand_out, visible
from .zernike import Likeness

#: Fixed cells this far beyond the moving ones still tell the density.
_MARGIN_UM = 80.0
#: Likeness is judged on the cell and its rim, which is what tells it from one above or below.
_DISC_RADII = 1.4
#: Trust fades over this share of the limit.
_SOFTNESS = 0.08
_CLEAR_ODDS = 10.0
#: A recorded plane shows cells whose centres lie up to this far from it.
_OFF_PLANE_UM = 10.0
#: Two microscopes put a centre about this far apart across their axes, in living tissue.
_CENTRES_UM = 1.5
#: The shape of the scatter in a stack is judged from so many cells with another this near, and
#: is never taken to be thinner than this.
_MIN_SCATTER_PAIRS, _NEAR_RADII, _LEAST_SCATTER_UM = 30, 1.5, 0.5


@dataclass(frozen=True, eq=False)
class Pairing:
    """The cells of two sides under the warp that `trust` judges. Both sides have cells."""

    moving: Side
    fixed: Side
    matches: Matches
    trust: Trust
    #: For a plane in a volume, what the matched fixed image shows.
    slab: Slab | None
    #: (n, d) where each moving cell lands in that image, without its own match.
    landed: Array
    #: (2, e) the corners in µm of what was searched of the fixed side.
    bounds: Array

    @cached_property
    def identities(self) -> Identities:
        """Which of the fixed cells each moving one is."""
        moving, fixed = _cells(self.moving), _cells(self.fixed)
        if not len(self._near):
            nothing = np.zeros((len(moving), 1))
            return Identities(moving, fixed, self._placed, nothing.astype(int), nothing, trust=0.0)
        (candidates, odds), unlisted = self._listed, self._unlisted
        if (added := np.flatnonzero(fixed.guided)).size:
            gap, nearest = KDTree(self._flat(fixed.centres[added])).query(self._sought)
            chance = np.minimum(unlisted, 0.999) * (gap < self._radius_um / 2)
            candidates, odds = np.c_[candidates, added[nearest]], np.c_[odds, chance / (1 - chance)]
            unlisted = np.where(chance > 0, 0.0, unlisted)
        # A partner that lies just within the rim is as sure as any; only its absence is in doubt.
        known = (self._imaged() | (odds.max(axis=1) > _CLEAR_ODDS)) * self._on_their_images()
        trust = self._trusted * known
        return Identities(
            moving, fixed, self._placed, candidates, odds, trust=trust, unlisted=unlisted
        )

    def with_guided_cells(self) -> tuple[Side, Side]:
        """Both sides, with the somata that the detector missed and that their partners point to."""
        moving, fixed = self.moving, self.fixed
        if not len(self._near):
            return moving, fixed
        chances = pair_probabilities(*self._listed)
        if _cells(fixed).detected:
            wanted = (1 - chances.sum(axis=1)) * self._unlisted * self._trusted > 0.5
            radius_um = self._radius_um
            fixed = _with_somata(fixed, self._placed[wanted & self._imaged()], radius_um)
        exact = self.slab is None and not (moving.parts or fixed.parts)
        if _cells(moving).detected and exact and not self.fixed.cells_only:
            cells, warp = _cells(self.fixed)[self._near], self.trust.transform
            points = warp.inverse(cells.centres)
            inside = np.isfinite(sample(moving.matched, points))
            taken = np.bincount(self._listed[0].ravel(), chances.ravel(), len(_cells(self.fixed)))
            points, taken = points[inside], taken[self._near][inside].clip(0, 1)
            if len(points):
                sought = replace(self._views[0], points=points)
                known = replace(self._views[1], points=cells.centres[inside])
                seen = visible(sought, _cells(moving).centres, known, taken)
                sure = ((1 - taken) * seen > SURE) & (
                    self.trust.error_um(points) < self._radius_um / 2
                )
                moving = _with_somata(moving, points[sure], typical_radius_um(_cells(moving)))
        return moving, fixed

    @cached_property
    def _placed(self) -> Array:
        """(n, e) where the warp puts each moving cell, in fixed µm."""
        flat = self.trust.transform(_cells(self.moving).centres)
        return flat if self.slab is None else self.slab.surface.lift(flat)

    @cached_property
    def _sought(self) -> Array:
        """(n, d) where each partner would be listed in the matched image: mid-way in a section."""
        return self.landed if self.slab else _as_listed(self.fixed, self.landed)

    def _flat(self, points: Array) -> Array:
        return points if self.slab is None else self.slab.surface.flatten(points)

    @cached_property
    def _near(self) -> Array:
        """The rows of the fixed cells that are within reach, and that no partner has pointed to."""
        fixed = _cells(self.fixed)
        if not (len(self._placed) and len(fixed)):
            return np.empty(0, int)
        gap = KDTree(self._placed).query(fixed.centres, distance_upper_bound=_MARGIN_UM)[0]
        rows = np.flatnonzero(np.isfinite(gap) & ~fixed.guided)
        if self.slab is None:
            return rows
        return rows[np.abs(self.slab.surface.depths(fixed.centres[rows])) < MAX_DEPTH_UM]

    @cached_property
    def _radius_um(self) -> float:
        """That of a typical soma, on the fixed side."""
        near = _cells(self.fixed)[self._near]
        if np.isfinite(near.radii).any():
            return typical_radius_um(near)
        grown_um = typical_radius_um(_cells(self.moving)) * self.trust.scale
        return max(typical_radius_um(near), grown_um)

    @cached_property
    def _error_um(self) -> Array:
        """The (n,) error of the warp at each moving cell, within the matched image."""
        return self.trust.error_um(_cells(self.moving).centres)

    @cached_property
    def _trusted(self) -> Array:
        """(n,) from 0 to 1: how surely the warp is within a soma's radius at each moving cell."""
        depth_um = self.slab.depth_error_at(self.landed) if self.slab else 0.0
        error_um = self.trust.with_centring(np.hypot(self._error_um, depth_um))
        # No pair is likelier than that the two inputs show the same tissue at all.
        real = np.where(self.trust.vouched(_cells(self.moving).centres), 1.0, self.trust.real)
        return np.asarray(real * expit((1 - error_um / self.trust.limit_um) / _SOFTNESS))

    @cached_property
    def _listed(self) -> tuple[Array, Array]:
        """The (n, k) rows of the fixed cells that each moving one could be, and their odds."""
        moving, near = _cells(self.moving), _cells(self.fixed)[self._near]
        depths = self.slab.surface.depths(near.centres) if self.slab else None
        # Under a wider error, any cell nearby would pass for a partner.
        warp_um = np.fmin(self._error_um, self.trust.limit_um)
        layout = Layout(self.landed, warp_um, self._flat(near.centres), depths, self._radius_um)
        if moving.ndim == 3:
            if section_um := self.fixed.section_um:
                half = np.array([section_um / 2, 0, 0])
                layout = replace(layout, half_section=half, covered=self._in_sections)
            layout = _with_round_scatter(layout, self._known_scatter())
        candidates = layout.candidates()
        odds = pair_odds(layout, candidates, self._traits(near, candidates))
        if self.fixed.section_um:
            odds = _with_halves_joined(
                near, self.fixed.section_um, self._radius_um, candidates, odds
            )
        for moving_row, fixed_row in _rejected(self.matches, moving, self.fixed, near):
            odds[moving_row, candidates[moving_row] == fixed_row] = 0
        return self._near[candidates], odds

    def _known_scatter(self) -> Array | None:
        """The (3, 3) covariance of misses, where it follows from how planes or sections lie."""
        if not (self.moving.parts or self.fixed.section_um):
            return None
        linear = self.trust.frame.linear
        thickness_um = max((plane.thickness_um for plane in self.moving.parts), default=0.0)
        variance = np.array([2 * _CENTRES_UM**2 + thickness_um**2 / 12, *[_CENTRES_UM**2] * 2])
        return np.asarray(linear * variance @ linear.T)

    @cached_property
    def _in_sections(self) -> Array:
        """The (n,) probability that each moving cell falls in a section that was placed."""
        sections = [part for part in self.fixed.parts if part.found]
        if self.fixed.part_name != "section":
            return np.ones(len(self.landed))
        scatter = self._known_scatter() if self.slab is None else None
        variance = _OFF_PLANE_UM**2 / 3 if scatter is None else scatter[0, 0]
        width_um = np.sqrt(variance + np.fmin(self._error_um, self.trust.limit_um) ** 2)
        cells, inside = _cells(self.fixed), np.zeros(len(self.landed))
        for part in sections:
            faces = part.depth_um + np.c_[[1, -1]] * part.thickness_um / 2 - self._placed[:, 0]
            across = _in_hull(
                cells.centres[cells.parts == part.number, 1:], self._placed[:, None, 1:]
            )
            inside += np.subtract(*ndtr(faces / width_um)) * across
        return inside.clip(0, 1)

    @cached_property
    def _views(self) -> tuple[View, View]:
        """The moving cells' places in both matched images. Either may be only a drawing."""
        linear = self.trust.frame.linear * self._radius_um / self.trust.scale
        own = np.eye(len(linear)) * self._radius_um / self.trust.scale
        if self.fixed.section_um and self.slab is None:
            linear = np.eye(3)[:, 1:] * self._radius_um
            own = self.trust.frame.inverse.linear @ linear
        return (
            View.of(self.moving.matched, _cells(self.moving).centres, own),
            View.of(self.fixed.matched, self._sought, linear),
        )

    @cached_property
    def _shown(self) -> Array:
        """(m, d) the fixed cells that the matched image shows, as positions in it."""
        centres = _cells(self.fixed).centres[self._near]
        if self.slab is not None:
            reach_um = (self.slab.thickness_um + self._radius_um) / 2
            centres = centres[np.abs(self.slab.surface.depths(centres)) < reach_um]
        return self._flat(centres)

    @cached_property
    def _unlisted(self) -> Array:
        """The (n,) probability that the fixed image shows a partner, if no listed cell is one."""
        if not _has_image(self.fixed) or self.moving.image is None:
            return np.zeros(len(self.landed))
        known = self._views[0] if _has_image(self.moving) else None
        paired = pair_probabilities(*self._listed).sum(axis=1).clip(0, 1)
        return visible(self._views[1], self._shown, known, paired)

    def _imaged(self) -> Array:
        """The (n,) mask of the moving cells whose partner would have been seen whole."""
        if self.fixed.part_name == "section":
            return self._in_sections > (1 + SURE) / 2
        ndim = self.landed.shape[1]
        around = self.landed[:, None] + self._radius_um * np.vstack([np.eye(ndim), -np.eye(ndim)])
        reached = around
        if self.slab is not None:
            seen_um = max(_OFF_PLANE_UM * self.trust.scale, self.slab.thickness_um / 2)
            off_um = seen_um + self.slab.depth_error_at(self.landed)
            ends = [self.slab.surface.lift(self.landed, sign * off_um) for sign in (-1, 1)]
            reached = np.concatenate([np.stack(ends, axis=1), self.slab.surface.lift(around)], 1)
        if _has_image(self.fixed):
            inside = ((reached >= self.bounds[0]) & (reached <= self.bounds[1])).all(axis=(1, 2))
            return np.asarray(inside & np.isfinite(sample(self.fixed.matched, around)).all(axis=1))
        # A list ends at its outermost cells, so the radius of one is no margin to be kept.
        reached = reached[:, :2] if self.slab else self.landed[:, None]
        return _in_hull(_cells(self.fixed).centres, reached)

    def _on_their_images(self) -> bool:
        """False if the lists meet no more often than by chance, and one misses its own image."""
        sides = self.moving, self.fixed
        if any(side.image is None for side in sides) or not any(map(_has_image, sides)):
            return True
        tree = KDTree(self._shown)
        steps = 3 * self._radius_um * np.eye(self.landed.shape[1])
        met, *by_chance = (
            np.sum(tree.query(self.landed + step)[0] < self._radius_um / 2)
            for step in (0, *steps, *-steps)
        )
        if met and pdtrc(met - 1, np.mean(by_chance) + 0.5) < 1e-3:
            return True
        moving, fixed = self._views
        return all(
            _cells(side).detected or not _has_image(side) or stand_out(view, listed)
            for side, view, listed in (
                (self.moving, moving, moving.points),
                (self.fixed, fixed, self._shown),
            )
        )

    def _traits(self, near: Cells, candidates: Array) -> list[Array]:
        """(n, k) measures of how alike each cell and its candidates are: in size, and in look."""
        moving, traits = _cells(self.moving), []
        if np.isfinite(moving.radii).any() and np.isfinite(near.radii).any():
            sizes = [np.log(cells.radii / np.nanmedian(cells.radii)) for cells in (moving, near)]
            difference = np.abs(sizes[1][candidates] - sizes[0][:, None])
            traits.append(-np.nan_to_num(difference, nan=0.2).clip(0, 1))
        first, second = self.moving.image, self.fixed.image
        if first is not None and second is not None and moving.ndim == 2:
            radius_um = _DISC_RADII * typical_radius_um(moving)
            likeness = Likeness.between(
                smoothed_for(first, radius_um / 3),
                moving.centres,
                smoothed_for(second, radius_um / 3),
                self._flat(near.centres),
                self.trust.frame.linear,
                radius_um,
            )
            traits.append(likeness(np.arange(len(moving))[:, None], candidates).astype(float))
        return traits


def _cells(side: Side) -> Cells:
    assert side.cells is not None
    return side.cells


def _in_hull(cells: Array, points: Array) -> Array:
    """The (n,) mask of the rows of (n, k, d) points that all lie among the (m, d) cells."""
    try:
        faces = ConvexHull(cells).equations
    except (QhullError, ValueError):
        return np.zeros(len(points), bool)
    inside = np.ones(len(points), bool)
    for face in faces:
        inside &= (points @ face[:-1] + face[-1] < 0).all(axis=1)
    return inside


def _has_image(side: Side) -> bool:
    return side.image is not None and not side.cells_only


def _as_listed(side: Side, points: Array) -> Array:
    """The (n, d) points, moved to the middle of their section if the side has flat ones."""
    if not side.section_um:
        return points
    middles = np.array([part.depth_um for part in side.parts])
    return np.c_[middles[nearest_parts(side.parts, points[:, 0])], points[:, 1:]]


def _with_somata(side: Side, centres: Array, radius_um: float) -> Side:
    """The side with cells of no radius at those (k, d) centres that are clear of other cells."""
    cells, centres = _cells(side), _as_listed(side, centres)
    centres = centres[KDTree(cells.centres).query(centres)[0] > radius_um]
    centres = np.delete(
        centres, KDTree(centres).query_pairs(radius_um, output_type="ndarray")[:, 1], 0
    )
    free = (name for name in map(str, count(len(cells))) if name not in cells.rows)
    names, parts = list(islice(free, len(centres))), cells.parts
    if parts is not None:
        numbers = [side.parts[row].number for row in nearest_parts(side.parts, centres[:, 0])]
        names, parts = list(map(part_id, numbers, names)), np.r_[parts, numbers].astype(int)
    cells = replace(
        cells,
        ids=(*cells.ids, *names),
        parts=parts,
        centres=np.vstack([cells.centres, centres.round(2)]),
        radii=np.r_[cells.radii, np.full(len(centres), np.nan)],
    )
    return replace(side, cells=cells)


def _with_round_scatter(layout: Layout, scatter: Array | None) -> Layout:
    """Squeezed, at the same volume, so that partners scatter alike in every direction.

    A microscope places a cell several times worse along its axis, which may point anywhere.
    Unless the (3, 3) `scatter` is known, it is taken from the cells that lie close.
    """
    if scatter is None:
        distance, rows = KDTree(layout.fixed).query(layout.placed)
        misses = (layout.fixed[rows] - layout.placed)[distance < _NEAR_RADII * layout.radius_um]
        if len(misses) < _MIN_SCATTER_PAIRS:
            return layout
        scatter = misses.T @ misses / len(misses)
    variance, axes = np.linalg.eigh(scatter)
    spread = np.sqrt(variance + _LEAST_SCATTER_UM**2)
    squeeze = axes / spread * np.cbrt(spread.prod())
    half = None if layout.half_section is None else layout.half_section @ squeeze
    placed, fixed = layout.placed @ squeeze, layout.fixed @ squeeze
    return replace(layout, placed=placed, fixed=fixed, half_section=half)


def _with_halves_joined(
    cells: Cells, section_um: float, radius_um: float, candidates: Array, odds: Array
) -> Array:
    """The (n, k) odds, where those of both halves of a soma that was cut go to the likelier half.

    Two cells of adjoining sections that lie over each other are such halves, as far as there are
    more of them than after a shift.
    """
    tree, step = KDTree(cells.centres), np.array([section_um, 0, 0])
    reach = {"distance_upper_bound": radius_um / 2}
    below, *shifted = (
        tree.query(cells.centres + step + np.r_[0, shift], **reach)[1]
        for shift in 3 * radius_um * np.array([[0, 0], [0, 1], [0, -1], [1, 0], [-1, 0]])
    )
    by_chance = np.mean([np.sum(rows < len(cells)) for rows in shifted])
    one_soma = max(1 - (by_chance + 1) / (np.sum(below < len(cells)) + 1), 0)
    halves = below[candidates][:, :, None] == candidates[:, None]
    lesser = (halves | halves.swapaxes(1, 2)) & (odds[:, :, None] < odds[:, None])
    given = one_soma * odds[:, :, None] * lesser / np.maximum(lesser.sum(axis=2, keepdims=True), 1)
    return np.asarray(odds - given.sum(axis=2) + given.sum(axis=1))


def _rejected(matches: Matches, moving: Cells, side: Side, fixed: Cells) -> Array:
    """(r, 2): the rows of the pairs of cells whose match a person has rejected."""
    rejected = matches[matches.state == State.REJECTED.value]
    ends = _as_listed(side, rejected.fixed)
    rows = np.c_[rows_at(rejected.moving, moving.centres), rows_at(ends, fixed.centres)]
    return np.asarray(rows[(rows >= 0).all(axis=1)])
