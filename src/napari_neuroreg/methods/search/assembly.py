"""The frame in which separately mounted sections lie, and the one warp of the moving cells into it.

The frame's z runs across the sections. The warp has the prior of `evidence/process.py`, so the
bends of the tissue are shared by all sections, and each has only a pose and a small bend of its
own. A moving cell falls in a section with a probability that follows from the warp's z, and may
then be any of that section's cells nearby, or none. The warp and the poses are fitted in turn to
this likelihood: across by expectation-maximisation, and in depth by Fisher's scoring, since a flat
section tells of depth only by which cells find partners in it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...model import Array, Matches, Part, Pose
from ...model.parts import nearest_parts
from ..evidence.acceptance import CLICK_UM
from ..evidence.process import LEAST_AMPLITUDE_UM, Process, Regression, gram_of
from ..evidence.scatter import miss_density, miss_weight
from .clouds import Cloud, Partners

_CANDIDATES, _MAX_KNOTS = 4, 300
#: A logistic step with this scale is as wide as a Gaussian one with a deviation of 1.
_LOGISTIC = 0.55
#: What is expected of the scatter and of the share of partners weighs as much as so many pairs.
_PRIOR_PAIRS = 10.0
#: A section's slab holds the cells that fall in it at least this share as probably as any does.
_IN_SLAB = 0.35
#: A section's own bend is given this many knots.
_OWN_KNOTS = 40
#: A section swells little on its slide, and may dry to well under half of its thickness.
_DEPTH_SCALES = (0.7, 3.0)
#: The variance of a recorded cell's depth changes by one of these factors in each round.
#: A plane shows the somata that it cuts, so it is at least this share of its usual thickness.
_FOCUS_STEPS, _THINNEST = (1.0, 0.6, 1.5), 0.45


@dataclass(frozen=True, eq=False)
class Section:
    """A section's cells in its own µm, and where it lies."""

    cloud: Cloud
    part: Part

    @property
    def in_frame(self) -> Array:
        """The (m, 3) centres of its cells in the frame."""
        return self.part.to_frame(self.cloud.centres)

    def at(self, depth_um: float, depth_scale: float = 1.0) -> "Section":
        return replace(self, part=replace(self.part, depth_um=depth_um, depth_scale=depth_scale))


@dataclass(frozen=True, eq=False)
class _Seen:
    """What a section says of the moving cells in `rows`, which may fall in it."""

    rows: Array
    #: (r,) the probability that each does, and the slope of that along z.
    inside: Array
    slope: Array
    #: (r, k) the rows of the section's cells nearby, their odds, and the slopes of the log odds.
    partners: Array
    odds: Array
    pulls: Array
    #: (r, k, 3) from where the warp puts each moving cell to those, and (r, k) the weights of that.
    misses: Array
    weights: Array


class Assembly:
    """Begins with one section at z = 0, whose own µm a smooth map leads `back` to the moving µm."""

    def __init__(
        self, moving: Cloud, first: Section, back: Transform, paired: Array, up: float
    ) -> None:
        """`paired` holds the rows of the section's cells around which that map is known.

        With `up` = -1, a thin stack is laid the other way up than the map has it.
        """
        own = first.cloud.centres[paired]
        points = back(own)
        self.moving, self._guess = moving, _squared_up(Affine.fit(own, points), first.part)
        linear = self._guess.linear
        self.scale = Pose(linear[1:], np.zeros(2), 0.0).scale
        expected = Partners.between(moving, first.cloud, self.scale, self.scale)
        # A recorded cell lies off its plane along the moving z, wherever that points.
        normal = np.eye(3)[0] if moving.flat else linear[:, 0] / self.scale
        self._usual = expected.variance * np.array([2, 1, 1])
        self._usual += moving.depth_variance * (self.scale * normal) ** 2
        self._least_variance = _THINNEST**2 * self._usual[0]
        self._variance, self._share = self._usual, expected.share
        self._process = Process(moving.centres, _MAX_KNOTS if len(moving) > 10_000 else None)
        self._basis, self._affine = self._process.basis(moving.centres), self._guess(moving.centres)
        self._amplitudes = np.full(3, LEAST_AMPLITUDE_UM)

        pose = Affine.fit(own[:, -2:], self._guess(points)[:, 1:])
        part = replace(first.part, depth_um=0.0, pose=pose)
        self.sections = [self._with_depths(replace(first, part=part), paired, self._guess(points))]
        # Pairs that lie in one recorded plane fit either way up.
        self.sections[0] = self.sections[0].at(0.0, up * self.sections[0].part.depth_scale)
        values = self.sections[0].in_frame[paired] - self._guess(points)
        self._solve(
            self._levelled(points, 0.0),
            self._process.basis(points),
            values,
            np.full(values.shape, CLICK_UM**-2),
        )
        self.refine(3)

    def at(self, points: Array) -> Array:
        """The (n, 3) places in the frame of any (n, d) moving points."""
        return np.asarray(self._guess(points) + self._process.basis(points) @ self._weights)

    def slab(self, depth_um: float, thickness_um: float) -> Array:
        """The rows of the moving cells that probably fall in a section at this depth."""
        inside = self._inside(depth_um, thickness_um)[0]
        return np.flatnonzero(inside > _IN_SLAB * max(inside.max(), _IN_SLAB))

    def posed(self, section: Section, rows: Array, partners: Array) -> Section:
        """The section at the pose that its cells `partners` give, which are the moving `rows`."""
        pose = Affine.fit(section.cloud.centres[partners, -2:], self.placed[rows, 1:])
        section = replace(section, part=replace(section.part, pose=pose))
        return self._with_depths(section, partners, self.placed[rows])

    def log_odds(self, section: Section) -> float:
        """How much likelier a posed section's cells are at its depth than by chance."""
        seen = self._seen(section)
        return float(np.log1p(self._share * (seen.odds.sum(axis=1) - seen.inside)).sum())

    def add(self, section: Section, rows: Array, partners: Array) -> None:
        """Take in a posed section, beginning from its pairs with the moving `rows`."""
        self.sections.append(section)
        misses = section.in_frame[partners] - self.placed[rows]
        self._values[rows], self._precision[rows] = self._offsets[rows] + misses, CLICK_UM**-2
        if section.part.flat:
            # Only a single plane has no other way to learn its tilt.
            self._precision[rows, 0] = self.moving.flat / section.cloud.depth_variance
        self._solve(self._depth_basis, self._basis, self._values, self._precision)
        self.refine(2)

    def refine(self, rounds: int, own_bends: bool = False) -> None:
        """Pair the cells of all sections again, and fit the warp and then the poses."""
        for done in range(rounds):
            self._fit_focus()
            seen, chances, total = self._paired()
            pull, weight, score = np.zeros((len(total), 3)), *np.zeros((2, len(total)))
            squared, covered = _PRIOR_PAIRS * self._usual, np.zeros(len(total))
            for one, chance, section in zip(seen, chances, self.sections, strict=True):
                trust = chance * one.weights
                pull[one.rows] += (trust[..., None] * one.misses).sum(axis=1)
                weight[one.rows] += trust.sum(axis=1)
                score[one.rows] += (chance * one.pulls).sum(axis=1)
                score[one.rows] -= self._share * one.slope / total[one.rows]
                covered[one.rows] += one.inside
                own = (trust[..., None] * one.misses**2).sum(axis=(0, 1))
                own[0] = chance.sum() * self._usual[0] if section.part.flat else own[0]
                squared = squared + own
            pairs = sum(chance.sum() for chance in chances)
            self._variance = squared / (pairs + _PRIOR_PAIRS)
            self._share = min((pairs + _PRIOR_PAIRS / 2) / (covered.sum() + _PRIOR_PAIRS), 0.9)
            # A cell whose partner is in doubt says less than its weight.
            self._precision = weight[:, None] ** 2 / self._variance
            self._precision[:, 0] = covered * (score**2).sum() / (covered.sum() + 1e-9)
            if self.moving.flat and self.sections[0].part.flat:
                # A single plane may lie wholly in one section, and meet none of its faces.
                within = self.sections[0].cloud.depth_variance + self._variance[0]
                self._precision[:, 0] += weight / within
                score += pull[:, 0] / within
            steps = pull / (weight[:, None] + 1e-9)
            steps[:, 0] = score / (self._precision[:, 0] + 1e-4)
            self._depth_basis = self._at_middles()
            self._values = self._offsets + steps
            self._values[:, 0] = self._depth_basis @ self._weights[:, 0] + steps[:, 0]
            self._solve(
                self._depth_basis,
                self._basis,
                self._values,
                self._precision,
                choose=done == rounds - 1,
            )
            self.sections = [
                self._refitted(section, one, chance, own_bends)
                for section, one, chance in zip(self.sections, seen, chances, strict=True)
            ]

    def matches(self) -> Matches:
        """The probable pairs. In a flat section, the fixed end is at the warp's depth."""
        seen, chances, _ = self._paired()
        ends = []
        for section, one, chance in zip(self.sections, seen, chances, strict=True):
            own, which = np.nonzero(chance > 0.5)
            rows, part = one.rows[own], section.part
            fixed = section.in_frame[one.partners[own, which]]
            if part.flat:
                half = 0.499 * part.thickness_um
                fixed[:, 0] += (self.placed[rows, 0] - part.depth_um).clip(-half, half)
            ends.append((self.moving.centres[rows], fixed, chance[own, which]))
        return Matches.proposed(*map(np.concatenate, zip(*ends, strict=True)))

    def _fit_focus(self) -> None:
        """Take a step towards the likeliest depth of focus, where planes meet flat sections.

        With one that is too deep, a stretched warp would explain how sharply a section's pairs end.
        """
        if not (self.moving.thickness_um and self.sections[0].part.flat):
            return
        options = np.maximum(self._variance[0] * np.array(_FOCUS_STEPS), self._least_variance)

        def log_likelihood(variance: float) -> float:
            self._variance = np.r_[variance, self._variance[1:]]
            return float(np.log(self._paired()[2]).sum())

        self._usual[0] = max(options, key=log_likelihood)
        self._variance[0] = self._usual[0]

    def _at_middles(self) -> Array:
        """The `_levelled` basis at each moving cell, for the section that is nearest to it."""
        parts, depths = tuple(section.part for section in self.sections), self._affine[:, 0]
        middles = [
            np.average(depths, weights=self._inside(part.depth_um, part.thickness_um)[0] + 1e-12)
            for part in parts
        ]
        nearest = nearest_parts(parts, self.placed[:, 0])
        return self._levelled(self.moving.centres, np.take(middles, nearest))

    def _levelled(self, points: Array, depths_um: Array | float) -> Array:
        """The basis for depth, at (n, d) points that are moved to these depths of the affine guess.

        Within one flat section, a thicker slab with fewer partners fits about as well as the true
        one. So the warp's scale in depth is learnt only from one section to the next.
        """
        steps = (depths_um - self._guess(points)[:, 0]) * self.sections[0].part.flat
        return self._process.basis(points + np.outer(steps, self._guess.inverse.linear[:, 0]))

    def _solve(
        self,
        depth_basis: Array,
        basis: Array,
        values: Array,
        precision: Array,
        choose: bool = False,
    ) -> None:
        """Fit the warp to (n, 3) offsets from the guess, and with `choose` its amplitudes too."""
        self._weights, self.variance = np.zeros((basis.shape[1], 3)), np.zeros(self._affine.shape)
        for axis in range(3):
            used = precision[:, axis] > 1e-4
            rows, weights = (basis if axis else depth_basis)[used], precision[used, axis]
            equations = gram_of(rows, weights), rows.T @ (weights * values[used, axis])[:, None]
            if choose:
                least_um = LEAST_AMPLITUDE_UM / 2
                self._amplitudes[axis] = self._process.likeliest_amplitude(*equations, least_um)
            fit = Regression.solve(*equations, self._process.scales(self._amplitudes[axis]))
            self._weights[:, axis] = fit.weights[:, 0]
            self.variance[:, axis] = fit.variance(self._basis)
        self._offsets = self._basis @ self._weights
        #: (n, 3) where the warp puts each moving cell.
        self.placed = self._affine + self._offsets

    def _inside(self, depth_um: float, thickness_um: float) -> tuple[Array, Array]:
        """The (n,) probability that each cell falls in a section, and the slope of its log."""
        width = _LOGISTIC * np.sqrt(self._variance[0] + self.variance[:, 0])
        above, below = (self.placed[:, 0] - depth_um + np.c_[[1, -1]] * thickness_um / 2) / width
        return expit(above) - expit(below), (expit(-above) - expit(below)) / width

    def _seen(self, section: Section) -> _Seen:
        part, cloud, cells = section.part, section.cloud, section.in_frame
        inside, slope = self._inside(part.depth_um, part.thickness_um)
        rows, axes = np.flatnonzero(inside > 1e-3), slice(int(part.flat), 3)
        spread = np.sqrt(self._variance[axes] / self._variance[-1])
        ranks = np.arange(min(_CANDIDATES, len(cells))) + 1
        gap, partners = KDTree(cells[:, axes] / spread).query(
            self.placed[rows, axes] / spread, ranks
        )
        # Beyond the section's cells, to have no partner says nothing.
        within = gap[:, 0] < 3 * cloud.spacing_um
        rows, partners = rows[within], partners[within]
        inside, slope = inside[rows], slope[rows]
        misses, variance = (
            cells[partners] - self.placed[rows, None],
            self._variance + self.variance[rows],
        )
        squared = (misses**2 / variance[:, None])[..., axes].sum(axis=2)
        volume, ndim = np.sqrt(variance[:, axes].prod(axis=1))[:, None], 3 - part.flat
        odds = miss_density(squared, volume, ndim) / cloud.crowding[partners]
        weights = miss_weight(squared, ndim)
        if part.flat:
            odds, pulls = odds * (inside / cloud.thickness_um)[:, None], slope[:, None]
        else:
            odds, pulls = odds * abs(part.depth_scale), weights * misses[..., 0] / variance[:, :1]
        return _Seen(rows, inside, inside * slope, partners, odds, pulls, misses, weights)

    def _paired(self) -> tuple[list[_Seen], list[Array], Array]:
        """What each section says, the (r, k) chances of its pairs, and each cell's odds."""
        seen, total = [self._seen(section) for section in self.sections], np.ones(len(self.placed))
        for one in seen:
            total[one.rows] += self._share * (one.odds.sum(axis=1) - one.inside)
        total = total.clip(1 - self._share)
        return seen, [self._share * one.odds / total[one.rows, None] for one in seen], total

    def _refitted(self, section: Section, seen: _Seen, chance: Array, own_bend: bool) -> Section:
        """The section at the pose that its probable pairs give, if it has enough of them."""
        own, which = np.nonzero(chance > 0.5)
        rows, partners = seen.rows[own], seen.partners[own, which]
        if len(np.unique(partners)) < _PRIOR_PAIRS:
            return section
        section = self.posed(section, rows, partners)
        if not own_bend:
            return section
        points, pose = section.cloud.centres[:, -2:], section.part.pose
        assert pose is not None
        process, offsets = (
            Process(points[partners], _OWN_KNOTS),
            self.placed[rows, 1:] - pose(points[partners]),
        )
        basis, precision = (
            process.basis(points[partners]),
            chance[own, which] / self._variance[1:].mean(),
        )
        equations = gram_of(basis, precision), basis.T @ (offsets * precision[:, None])
        scales = process.scales(process.likeliest_amplitude(*equations))
        weights = Regression.solve(*equations, scales).weights
        some = points[:: 1 + len(points) // 500]
        bent = ThinPlateSpline.through(some, pose(some) + process.basis(some) @ weights)
        return replace(section, part=replace(section.part, pose=bent))

    def _with_depths(self, section: Section, partners: Array, placed: Array) -> Section:
        """A thin stack at the depth scale that puts its cells at (k, 3) `placed`."""
        # A single plane has no depths of its own to measure those of a section by.
        if section.part.flat or self.moving.flat:
            return section
        own = section.cloud.points[partners, 0] - section.part.grid.bounds[:, 0].mean()
        scale = section.part.depth_scale
        if np.ptp(own) and np.ptp(placed[:, 0]):
            # Both depths scatter, so neither is regressed on the other.
            scale = np.sign(np.corrcoef(own, placed[:, 0])[0, 1]) * np.clip(
                placed[:, 0].std() / own.std(), *_DEPTH_SCALES
            )
        return section.at(section.part.depth_um, float(scale))


def _squared_up(back: Affine, part: Part) -> Affine:
    """The affine map from moving µm into a frame in which a section lies flat, around z = 0.

    `back` leads from the section into the moving side. The moving z has no part along the frame's
    x, so that cells scatter independently along its axes.
    """
    across, middle = np.linalg.pinv(back.linear[:, -2:]), back(part.grid.bounds.mean(axis=0))
    if len(middle) == 2:
        linear = np.vstack([np.zeros(2), across])
    else:
        pose, angle = Pose(back.linear[:, -2:], middle, 0.0), np.arctan2(across[1, 0], across[0, 0])
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        linear = np.vstack([pose.normal / pose.scale, turn @ across])
    return Affine(linear, -linear @ middle)
