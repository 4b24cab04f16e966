"""Placing a series of sections: the easiest first, and then each where its neighbours put it.

The first section is sought anywhere in the moving cells. From then on the frame says which of them
fall in the next section and where, so only its turn, mirroring and shift are left to find. That is
one flat list in another, which needs far less evidence.
"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...methods.evidence.acceptance import (
    BY_HAND,
    Evaluation,
    evaluate,
    evidence_needed,
    placements_in,
)
from ...methods.evidence.observations import ObservationFactory
from ...methods.evidence.somata import Somata
from ...methods.search.assembly import Assembly, Section
from ...methods.search.clouds import Cloud
from ...methods.search.growth import Growth, grow
from ...methods.search.patches import Deformation
from ...methods.search.poses import PoseClass, directions, pose_classes
from ...methods.search.stacks import MIN_CELLS, Attempt, CloudSearch
from ...methods.search.volume import search_normals
from ...model import Array, FitError, Matches, Part, Pose, Progress, Settings, Side
from .hypotheses import Hypothesis, Outcome, Proposal, search
from .search_stacks import ranked
from .views import View

#: The work that the search for the first section may do, in the units of `ranked`.
_BUDGET = 14.0
#: With `--search-axis any`, the cuts are neither along nor across the planes this probably.
_OBLIQUE = 0.2
#: Neighbouring sections differ in size and in shape by about this share.
_OWN_STRAIN = 0.05
#: A section gets so many draws where it should lie, and one at each of so many other places.
_DRAWS, _OTHER_PLACES = 8, 3


@dataclass(eq=False)
class SeriesSearch:
    """Finds the `sections`, which are given by their numbers, among the cells of `moving`."""

    moving: Side
    cloud: Cloud
    sections: Mapping[int, Side]
    section_um: float
    #: Whether the pixel sizes of both sides are known.
    stated: bool
    settings: Settings
    progress: Progress
    #: By a section's number, rough pairs from moving µm to its own, which a person has placed.
    seeds: Mapping[int, Matches] = field(default_factory=dict)
    #: By the number of each placed section, its place in the series and its evidence. The first
    #: has the place 0, and `direction` says whether the numbers rise with the places.
    places: dict[int, int] = field(default_factory=dict, init=False)
    evidence: dict[int, float] = field(default_factory=dict, init=False)
    direction: int = field(default=0, init=False)
    #: The sections in which too few moving cells fall to seek them.
    beyond: set[int] = field(default_factory=set, init=False)
    outcome: Outcome = field(default_factory=Outcome, init=False)

    def assemble(self) -> Assembly | None:
        """The frame with every section that is found, or None if none is."""
        if (assembly := self._begin()) is None:
            return None
        # Only if neither side has depths may the frame's z be taken to rise with the numbers.
        first = next(iter(self.places))
        self.direction = int(self.cloud.flat and assembly.sections[0].part.flat)
        others = sorted(self.sections.keys() - {first}, key=lambda number: abs(number - first))
        for number in self.progress.each(others):
            self._place(assembly, number)
        assembly.refine(3)
        assembly.refine(2, own_bends=True)
        return assembly

    def section(self, number: int) -> Section:
        side = self.sections[number]
        assert side.cells is not None
        thickness_um = self.section_um * (side.cells.ndim == 2)
        part = Part(number, side.grid, number * self.section_um, self.section_um)
        return Section(Cloud.of(side.cells.centres, thickness_um), part)

    def _begin(self) -> Assembly | None:
        """Begin with a section that a person placed and the cells bear out, or else search."""
        by_hand = [found for number in self.seeds for found in self._from_seeds(number)]
        best = max(by_hand, key=lambda found: found[1].evidence, default=None)
        if best is None or best[1].evidence < evidence_needed(BY_HAND * len(self.seeds)):
            self.outcome = search(
                self._hypotheses(), _BUDGET, self.progress, tries=len(self.sections)
            )
            if (trial := self.outcome.accepted) is not None:
                view, evaluation = trial.proposal.view, trial.evaluation
                number = next(
                    n for n, one in self.sections.items() if one in (view.moving, view.fixed)
                )
                best = number, evaluation, evaluation.inliers
                if self.cloud.flat:
                    pairs = _swapped(evaluation.inliers)
                    back = Affine.fit(pairs.moving, pairs.fixed)
                    best = number, replace(evaluation, guess=back), pairs
        if best is None:
            return None
        number, evaluation, pairs = best
        section = self.section(number)
        self.places[number], self.evidence[number] = 0, evaluation.evidence
        return Assembly(self.cloud, section, evaluation.guess, _rows(section.cloud, pairs.moving))

    def _from_seeds(self, number: int) -> Iterator[tuple[int, Evaluation, Matches]]:
        """A section's map back to the moving side, and the pairs around which that is known."""
        source, seeds = self.section(number).cloud, _swapped(self.seeds[number])
        with suppress(FitError):
            evaluation = self._grown(source, self.cloud, seeds)
            yield number, evaluation, evaluation.inliers or seeds

    def _grown(self, source: Cloud, target: Cloud, seeds: Matches) -> Evaluation:
        """What grows from a person's pairs, or their own map if that is no better than chance."""
        own, lifted = Affine.fit(seeds.moving, seeds.fixed), _lifted(seeds)
        growth = grow(
            source, target, Affine.fit(lifted.moving, lifted.fixed), lifted, self.progress
        )
        return _tested(source, target, growth, self.progress).unless_chance(own)

    def _hypotheses(self) -> Iterator[Hypothesis]:
        """Each class of poses tries the sections in turn, from the middle outwards."""
        numbers = [n for n, side in self.sections.items() if len(side.cells or ()) >= MIN_CELLS]
        if not numbers or len(self.cloud) < MIN_CELLS:
            return
        middle, settings = np.median(numbers), self.settings
        numbers.sort(key=lambda number: abs(number - middle))
        # A section is sought in a volume, but a single plane in the section, which is the denser.
        searches = {}
        for number in numbers:
            own = self.section(number).cloud
            source, target = (self.cloud, own) if self.cloud.flat else (own, self.cloud)
            searches[number] = CloudSearch(source, target, settings, self.progress)
        normals, others = search_normals(settings), 0.0
        if self.cloud.flat:
            normals = [np.eye(3)[0]]
        elif len(normals) > 1:
            # The recorded field may be turned by any angle against a coronal or sagittal cut.
            normals, others = [*normals, *np.array([[0, 1, 1], [0, 1, -1]]) / np.sqrt(2)], _OBLIQUE
        usual, ways = (
            self.section(numbers[0]).cloud,
            directions(normals, settings.max_tilt_deg, others),
        )
        classes = pose_classes(
            ways, usual.spacing_um / self.cloud.spacing_um, self.stated, not usual.flat
        )
        sought = classes if self.cloud.flat else [poses.inverse() for poses in classes]
        for named, (poses, penalty, costs) in zip(
            classes, ranked(searches[numbers[0]], sought), strict=True
        ):
            yield Hypothesis(penalty, self._passes(searches, poses), costs, named.label)

    def _passes(
        self, searches: Mapping[int, CloudSearch], poses: PoseClass
    ) -> Iterator[list[Proposal]]:
        draws = {number: one.draws(poses) for number, one in searches.items()}
        for number in itertools.cycle(draws):
            source, target = searches[number].source, searches[number].target
            own = self.sections[number]
            view = View(self.moving, own) if self.cloud.flat else View(own, self.moving)
            proposals = []
            for growth in _hopeful(next(draws[number], [])):
                with suppress(FitError):
                    (guess, pairs), observe = _guess(growth, target), _observe(source, target)
                    proposals.append(Proposal(view, guess, observe, pairs, insist=True))
            yield proposals

    def _place(self, assembly: Assembly, number: int) -> None:
        """Seek a section where its number puts it, and then at the free places near there."""
        nearest = min(self.places, key=lambda placed: abs(placed - number))
        start, steps = self.places[nearest], number - nearest
        expected = [
            start + way * steps for way in ((self.direction,) if self.direction else (1, -1))
        ]
        free = [
            p for p in range(min(expected) - 9, max(expected) + 10) if p not in self.places.values()
        ]
        others = sorted(set(free) - set(expected), key=lambda place: abs(place - expected[0]))
        others = [] if self.cloud.flat else others[: _OTHER_PLACES + 1]
        own, anchor = self.section(number), assembly.sections[list(self.places).index(nearest)].part

        def depth_um(place: int) -> float:
            return anchor.depth_um + (place - start) * self.section_um

        def at(section: Section, place: int, up: float = 1.0) -> Section:
            part = replace(section.part, depth_um=depth_um(place), depth_scale=up)
            return replace(section, part=part)

        expected = [place for place in expected if place in free]
        slabs = {
            place: assembly.slab(depth_um(place), self.section_um) for place in expected + others
        }
        if (
            expected
            and max(len(slabs[place]) for place in expected) < MIN_CELLS
            and number not in self.seeds
        ):
            self.beyond.add(number)
            return
        for place in expected + others:
            draws = _DRAWS if place in expected else 1
            if (
                found := self._in_slab(assembly, own, slabs[place], draws, anchor, len(slabs))
            ) is None:
                continue
            evidence, rows, partners = found
            section = assembly.posed(at(own, place), rows, partners)
            # Neighbouring slabs overlap, so the pairs themselves say which place is the section's.
            if section.part.flat or self.cloud.flat:
                ways = itertools.product(slabs, (1.0,) if section.part.flat else (1.0, -1.0))
                place, up = max(ways, key=lambda way: assembly.log_odds(at(section, *way)))
                section = at(section, place, up)
            else:
                place = min(slabs, key=lambda place: abs(depth_um(place) - section.part.depth_um))
            assembly.add(section, rows, partners)
            self.places[number], self.evidence[number] = place, evidence
            self.direction = self.direction or int(np.sign((place - start) * steps))
            return

    def _in_slab(
        self, assembly: Assembly, section: Section, rows: Array, draws: int, like: Part, tries: int
    ) -> tuple[float, Array, Array] | None:
        """The evidence for a section among the moving `rows`, and the rows of its pairs."""
        flat, number, own = section.part.flat, section.part.number, section.cloud
        points = assembly.placed[rows]
        thickness_um = self.section_um if flat else assembly.moving.thickness_um
        slab = Cloud.of(points[:, 1:] if flat else points, thickness_um)
        if min(len(slab), len(own)) < MIN_CELLS / 2:
            return None
        if (seeds := self.seeds.get(number)) is not None:
            placed = assembly.at(seeds.moving)
            with suppress(FitError):
                evaluation = self._grown(slab, own, replace(seeds, moving=placed[:, int(flat) :]))
                if len(pairs := evaluation.inliers) >= MIN_CELLS / 2:
                    return (
                        evaluation.evidence,
                        rows[_rows(slab, pairs.moving)],
                        _rows(own, pairs.fixed),
                    )
        # The sparser list is sought in the denser, as more of its cells have partners.
        swap = own.spacing_um > slab.spacing_um
        source, target = (own, slab) if swap else (slab, own)
        depth_scale = abs(like.depth_scale) ** (1 if swap else -1)
        poses = PoseClass(1.0, np.eye(3)[0], Deformation(1.0, depth_scale, *(_OWN_STRAIN,) * 3))
        needed = evidence_needed(tries * placements_in(section.part.grid, section.part.grid))
        found = CloudSearch(source, target, self.settings, self.progress).draws(poses)
        for growth in itertools.chain.from_iterable(map(_hopeful, itertools.islice(found, draws))):
            with suppress(FitError):
                evaluation = _tested(source, target, growth, self.progress)
                pairs = _swapped(evaluation.inliers) if swap else evaluation.inliers
                if evaluation.evidence >= needed and len(pairs) >= MIN_CELLS / 2:
                    return (
                        evaluation.evidence,
                        rows[_rows(slab, pairs.moving)],
                        _rows(own, pairs.fixed),
                    )
        return None


def _hopeful(attempts: list[Attempt]) -> list[Growth]:
    return [a.growth for a in attempts[:1] if a.hopeful]


def _tested(source: Cloud, target: Cloud, growth: Growth, progress: Progress) -> Evaluation:
    guess, pairs = _guess(growth, target)
    return evaluate(_observe(source, target), guess, progress, insist=True, seeds=pairs)


def _guess(growth: Growth, target: Cloud) -> tuple[ThinPlateSpline, Matches]:
    """A growth's warp and its pairs, without z in a flat target. Raises `FitError`."""
    axes, pairs = slice(int(target.flat), 3), growth.pairs
    guess = ThinPlateSpline.through(growth.points, growth.placed[:, axes])
    return guess, replace(pairs, fixed=pairs.fixed[:, axes])


def _observe(source: Cloud, target: Cloud) -> ObservationFactory:
    """Where the target is not flat, the depths in both the section and the planes are unknown."""

    def observe(guess: Transform) -> Somata:
        placed, spread = guess(source.centres), None
        if source.flat and not target.flat:
            affine = Affine.fit(source.centres, placed)
            pose = Pose(affine.linear, affine.shift, 0.0)
            spread = np.outer(pose.normal, pose.normal) * pose.scale**2 * source.depth_variance
            spread[0, 0] += target.depth_variance
        return Somata(source.centres, placed, target.centres, spread)

    return observe


def _lifted(pairs: Matches) -> Matches:
    return replace(pairs, fixed=np.pad(pairs.fixed, ((0, 0), (3 - pairs.fixed.shape[1], 0))))


def _swapped(pairs: Matches) -> Matches:
    return replace(pairs, moving=pairs.fixed, fixed=pairs.moving)


def _rows(cloud: Cloud, centres: Array) -> Array:
    return np.asarray(KDTree(cloud.centres).query(centres)[1])
