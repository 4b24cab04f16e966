"""Finding one cloud of cells in another: patches, their Maximum Rotation Set, and growth.

The search of patches is imported where it runs, so that two flat images never load Numba.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from ...geometry.points import halved
from ...geometry.transforms import Affine
from ...model import Array, FitError, Matches, Pose, Progress, RotationSet, Settings
from ...model.cores import spread
from .clouds import Cloud, Partners
from .growth import HOPELESS, Growth, grow
from .lookup import Lookup
from .poses import Deformation, PoseClass
from .rotation_set import agreement, maximum_rotation_set

if TYPE_CHECKING:
    from .patches import Patch

#: With fewer cells on a side, even a perfect match could not stand clear of chance.
MIN_CELLS = 16
#: Distances agree to within this many times the scatter of a centre.
_TOLERANCE = 4.0
_MIN_SET = 6
#: A draw has so many bases whose two cells both have partners: from a volume, and from layers.
_GOOD_BASES, _MAX_BASES = (1.1, 2.2), 48
#: A base of up to so many of the target's spacings fits few enough of its pairs for all to start.
#: It leads to one of so many neighbours, as a rule.
_SHORT_BASE, _BASE_NEIGHBOURS = 2.3, 6
#: In a small cloud bases cost little, and a draw takes as many as judge this many placements.
_LEAST_DRAW = 3e6
#: The best two patches of a draw are grown, and one more for so many bases.
_BASES_PER_GROWTH = 32
#: Where a growth was lost, the cells are sought within this distance of where it put them, at most
#: so many times, and in blocks of up to so many.
_LOST_UM, _MENDINGS, _LOST_BLOCK = 80.0, 3, 500


@dataclass(frozen=True, eq=False)
class Attempt:
    """A patch, its rotation set, and what grew from that."""

    patch: "Patch"
    summary: RotationSet
    seeds: Matches
    growth: Growth

    @property
    def hopeful(self) -> bool:
        """Whether it is worth the test against chance. A small cloud is all one patch."""
        return self.growth.peak + max(self.patch.score + HOPELESS, 0) > HOPELESS


class CloudSearch:
    """Seeks the `source` cloud in the `target`."""

    def __init__(
        self, source: Cloud, target: Cloud, settings: Settings, progress: Progress
    ) -> None:
        self.source, self.target, self._settings, self._progress = (
            source,
            target,
            settings,
            progress,
        )
        self._rng = np.random.default_rng(settings.seed)

    def work(self, poses: PoseClass) -> float:
        """How many placements a draw judges. Its time is in proportion."""
        return self._bases(poses) * self._work_for_base(poses)

    def draws(self, poses: PoseClass) -> Iterator[list[Attempt]]:
        """The attempts of each draw of bases, the best first, until every cell has been a base."""
        # Cells near the middle are the likeliest to lie within the other side, and come sooner.
        # So do those with a short base, whose true placement has fewer rivals for the beam's start.
        points, count = self.source.points, self._bases(poses)
        rank = np.linalg.norm(points - np.median(points, axis=0), axis=1).argsort().argsort()
        rivals = np.maximum((self._base_lengths(poses) / _SHORT_BASE) ** 3, 1)
        rows = np.argsort((rank + len(rank) / 8) ** 2 * rivals * self._rng.random(len(rank)))
        for start in range(0, len(rows), count):
            patches = self._patches(poses, rows[start : start + count])
            best = patches[: 2 + count // _BASES_PER_GROWTH]
            attempts = chain(*spread(lambda patch: list(self._attempts(patch, poses)), best))
            yield sorted(attempts, key=lambda one: -one.growth.log_odds - one.patch.score)

    def _patches(self, poses: PoseClass, rows: Array) -> list["Patch"]:
        """The best placement of the patch around each of these cells, the best first."""
        from .patches import PatchSearch

        weight = 0.3 if self.source.thickness_um or self.target.thickness_um else 0.7
        search = PatchSearch(self.source, Lookup.of(self.target, poses.normal, weight), poses.prior)

        def placed(row: int) -> "Patch":
            self._progress.check()
            return search.best(row)

        return sorted(spread(placed, list(rows)), key=lambda patch: -patch.score)

    def _base_lengths(self, poses: PoseClass) -> Array:
        """(n,) about how long each cell's base is in the target, in spacings of that."""
        points, prior = self.source.points, poses.prior
        steps = points[self.source.all_neighbours(_BASE_NEIGHBOURS)] - points[:, None]
        first = self._partners(poses).fit_for_base(steps * prior.scale).argmax(axis=1)
        bases = steps[np.arange(len(steps)), first] * (prior.depth_scale, prior.scale, prior.scale)
        return np.asarray(np.linalg.norm(bases, axis=1) / self.target.spacing_um)

    def _partners(self, poses: PoseClass) -> Partners:
        return Partners.between(
            self.source, self.target, poses.prior.scale, poses.prior.depth_scale
        )

    def _work_for_base(self, poses: PoseClass) -> float:
        from .patches import work

        return work(len(self.target), self._partners(poses).share)

    def _bases(self, poses: PoseClass) -> int:
        good = _GOOD_BASES[bool(self.source.thickness_um or self.target.thickness_um)]
        share = self._partners(poses).share
        count = max(good / share**2, _LEAST_DRAW / self._work_for_base(poses))
        return int(min(round(count), _MAX_BASES, len(self.source)))

    def _attempts(self, patch: "Patch", poses: PoseClass) -> Iterator[Attempt]:
        source, target = self.source, self.target
        expected, pairs = self._partners(poses), patch.pairs
        tolerance_um = _TOLERANCE * np.sqrt((expected.variance + expected.depth_variance) / 2)
        agree = agreement(source.points @ patch.linear.T, target.points, pairs, tolerance_um)
        rows, proved = maximum_rotation_set(
            agree, self._settings.rotation_set_seconds, self._progress
        )
        if len(rows) < _MIN_SET:
            return
        summary = RotationSet(len(pairs), len(rows), proved)
        seeds = Matches.proposed(source.centres[pairs[rows, 0]], target.points[pairs[rows, 1]])
        # Pairs that all lie in one of several planes cannot tell which way up those are.
        in_one = not source.flat and not np.ptp(seeds.moving[:, 0])
        for sign in (1, -1)[: 1 + in_one]:
            linear = (patch.linear * (sign, 1, 1))[:, int(source.flat) :]
            guess = Affine(linear, (seeds.fixed - seeds.moving @ linear.T).mean(axis=0))
            with suppress(FitError):
                yield Attempt(
                    patch, summary, seeds, grow(source, target, guess, seeds, self._progress)
                )


def completed(
    source: Cloud, target: Cloud, growth: Growth, settings: Settings, progress: Progress
) -> Growth:
    """The growth, with the parts in which it was lost sought again, as beyond a gap or a tear."""
    if np.sum(~growth.lost) < 2 * MIN_CELLS:
        return growth
    linear = Affine.fit(growth.points, growth.placed).linear
    across = Pose(linear[:, -2:], np.zeros(3), 0.0)
    depth_scale = across.scale if source.flat else abs(float(across.normal @ linear[:, 0]))
    poses = PoseClass(1.0, across.normal, Deformation(across.scale, depth_scale))
    reach_um, changed = _LOST_UM * across.scale, KDTree(growth.points)
    for _ in range(_MENDINGS):
        points, placed = _unexplained(source, target, growth, linear)
        news = []
        for rows in halved(points, _LOST_BLOCK) if len(points) >= 2 * MIN_CELLS else ():
            rest = replace(source, points=source.points[source.rows(points[rows])])
            gap_um = KDTree(placed[rows]).query(target.points, distance_upper_bound=reach_um)[0]
            near = replace(target, points=target.points[np.isfinite(gap_um)])
            tried = changed.query(points[rows])[0].min() > _LOST_UM
            if tried or len(near) < MIN_CELLS or rest.flat != source.flat:
                continue
            attempts = next(CloudSearch(rest, near, settings, progress).draws(poses))
            if not attempts or attempts[0].patch.score + attempts[0].growth.peak < HOPELESS:
                continue
            found = attempts[0].growth
            was = placed[rows][KDTree(points[rows]).query(found.points[:MIN_CELLS])[1]]
            moved_um = np.linalg.norm(found.placed[:MIN_CELLS] - was, axis=1).max()
            if moved_um <= 2 * reach_um and not found.lost.all():
                growth = growth.mended(found)
                news.append(found.points[~found.lost])
        if not news:
            break
        changed = KDTree(np.vstack(news))
    return growth


def _unexplained(
    source: Cloud, target: Cloud, growth: Growth, linear: Array
) -> tuple[Array, Array]:
    """The (n, d) cells where a growth was lost or never came, and their (n, 3) likely places.

    Those that would lie beyond the target's cells are left out.
    """
    gap_um, nearest = KDTree(growth.points).query(source.centres)
    left = (gap_um > 0) | growth.lost[nearest]
    points, nearest = source.centres[left], nearest[left]
    placed = growth.placed[nearest] + (points - growth.points[nearest]) @ linear.T
    inside = target.tree.query(placed, distance_upper_bound=3 * target.spacing_um)[0] < np.inf
    return points[inside], placed[inside]
