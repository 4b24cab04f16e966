"""Placing the other sections of a series, each where its neighbours put it.

Once one section is found, the frame says which moving cells fall in the next and where. So only its
turn, mirroring and shift are left to find. That is one flat list in another, which needs far less
evidence. A section that holds too few moving cells for that is laid on its neighbour, by the somata
that the knife cut in two.
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...methods.evidence.acceptance import Evaluation, evidence_needed, placements_in
from ...methods.search.assembly import Assembly, Section
from ...methods.search.clouds import Cloud
from ...methods.search.poses import Deformation, PoseClass
from ...methods.search.stacks import MIN_CELLS, CloudSearch
from ...model import Array, FitError, Matches
from .first_section import Experiment, FirstSection
from .section_tests import by_hand, guesses, swapped, tested

#: Neighbouring sections differ in size and in shape by about this share.
_OWN_STRAIN = 0.05
#: A section gets so many draws where it should lie, and one at each of so many other places.
_DRAWS, _OTHER_PLACES = 8, 4
#: It gets so many draws on its neighbour, in which this share of its cells may show too.
_NEIGHBOUR_DRAWS, _CUT = 4, 0.2
_MIN_PAIRS = MIN_CELLS // 2


@dataclass(frozen=True)
class _Effort:
    """How hard a section is sought at one place."""

    draws: int
    #: The test against chance takes the place as the best of so many.
    tries: int = 1
    #: Where a section is expected, even a faint patch is likely enough to be the right one.
    tests_every_draw: bool = False


class PlacedSeries:
    """Places every section that can be found, outwards from the `first`."""

    def __init__(self, experiment: Experiment, first: FirstSection) -> None:
        self._experiment, section = experiment, experiment.section(first.number)
        paired, ups = section.cloud.rows(first.paired), (1.0,) if section.part.flat else (1.0, -1.0)
        assemblies = (Assembly(experiment.cloud, section, first.back, paired, up) for up in ups)
        self.assembly = max(assemblies, key=lambda one: one.log_odds(one.sections[0]))
        #: By the number of each placed section, its place in the series and its evidence.
        self.places, self.evidence = {first.number: 0}, {first.number: first.evidence}
        #: 1 if the numbers rise with the places, -1 if they fall, and 0 while that is unknown. If
        #: neither side has depths, the frame's z may point either way.
        self.direction = int(experiment.cloud.flat and section.part.flat)
        #: The sections in which too few moving cells fall to seek them.
        self.beyond: set[int] = set()
        others = sorted(
            experiment.sections.keys() - {first.number}, key=lambda n: abs(n - first.number)
        )
        for number in experiment.progress.each(others):
            self._place(number)
        self.assembly.refine(3)
        self.assembly.refine(2, own_bends=True)

    def _place(self, number: int) -> None:
        """Seek a section where its number puts it, and then at the free places near there."""
        experiment, assembly = self._experiment, self.assembly
        nearest = min(self.places, key=lambda placed: abs(placed - number))
        neighbour = assembly.sections[list(self.places).index(nearest)]
        anchor = neighbour.part
        start, steps = self.places[nearest], number - nearest
        expected, others = self._free_places(start, steps)
        depths = {
            p: anchor.depth_um + (p - start) * experiment.section_um for p in expected + others
        }
        slabs = {place: assembly.slab(z, experiment.section_um) for place, z in depths.items()}
        few = bool(expected) and all(len(slabs[place]) < MIN_CELLS for place in expected)
        beyond = few and number not in experiment.seeds
        own = experiment.section(number)
        for place, rows in () if beyond else slabs.items():
            effort = _Effort(1, tries=len(slabs))
            if place in expected:
                effort = _Effort(_DRAWS, tries=len(expected), tests_every_draw=True)
            if found := self._in_slab(own, rows, abs(anchor.depth_scale), effort):
                evidence, rows, partners = found
                posed = assembly.posed(own.at(depths[place]), rows, partners)
                place, section = self._likeliest(posed, depths)
                assembly.add(section, rows, partners)
                self.places[number], self.evidence[number] = place, evidence
                self.direction = self.direction or int(np.sign((place - start) * steps))
                return
        if len(expected) == abs(steps) == 1 and self.direction:
            place = expected[0]
            if len(slabs[place]) and (laid := self._on_neighbour(own, neighbour)):
                none = np.empty(0, int)
                assembly.add(self._likeliest(laid, {place: depths[place]})[1], none, none)
                self.places[number], self.evidence[number] = place, 0.0
                return
        if beyond or not slabs:
            self.beyond.add(number)

    def _free_places(self, start: int, steps: int) -> tuple[list[int], list[int]]:
        """Those that lie so many steps from `start`, and the nearest others."""
        ways, taken = (self.direction,) if self.direction else (1, -1), set(self.places.values())
        expected = [start + way * steps for way in ways]
        near = (expected[0] + way * n for n in itertools.count(1) for way in (-1, 1))
        others = (place for place in near if place not in taken and place not in expected)
        # A single plane cannot tell the order of the sections that cut it.
        count = 0 if self._experiment.cloud.flat else _OTHER_PLACES
        return [p for p in expected if p not in taken], list(itertools.islice(others, count))

    def _likeliest(self, posed: Section, depths: dict[int, float]) -> tuple[int, Section]:
        """Its place, and the section there. The slabs of neighbouring places overlap."""
        scale = posed.part.depth_scale
        ups = (scale,) if posed.part.flat else (scale, -scale)
        options = ((place, posed.at(z, up)) for place, z in depths.items() for up in ups)
        return max(options, key=lambda option: self.assembly.log_odds(option[1]))

    def _in_slab(
        self, section: Section, rows: Array, depth_scale: float, effort: _Effort
    ) -> tuple[float, Array, Array] | None:
        """The evidence for a section among the moving `rows`, and the rows of its pairs."""
        experiment, own, axes = self._experiment, section.cloud, slice(int(section.part.flat), 3)
        progress, thickness_um = (
            experiment.progress,
            own.thickness_um or experiment.cloud.thickness_um,
        )
        slab = Cloud.of(self.assembly.placed[rows, axes], thickness_um)
        if min(len(slab), len(own)) < _MIN_PAIRS:
            return None

        def result(found: Evaluation, pairs: Matches) -> tuple[float, Array, Array]:
            return found.evidence, rows[slab.rows(pairs.moving)], own.rows(pairs.fixed)

        if (seeds := experiment.seeds.get(section.part.number)) is not None:
            seeds = replace(seeds, moving=self.assembly.at(seeds.moving)[:, axes])
            with suppress(FitError):
                if len((found := by_hand(slab, own, seeds, progress)).inliers) >= _MIN_PAIRS:
                    return result(found, found.inliers)
        # The sparser list is sought in the denser, as more of its cells have partners.
        swap = own.spacing_um > slab.spacing_um
        source, target = (own, slab) if swap else (slab, own)
        prior = Deformation(1.0, depth_scale if swap else 1 / depth_scale, *(_OWN_STRAIN,) * 3)
        if (best := self._sought(source, target, prior, effort, section)) is None:
            return None
        return result(best, swapped(best.inliers) if swap else best.inliers)

    def _on_neighbour(self, section: Section, neighbour: Section) -> Section | None:
        """The section at the pose that lays its cut somata on their other halves, if any does."""
        own, other = (
            Cloud.of(points[:, -2:], self._experiment.section_um)
            for points in (section.cloud.points, neighbour.in_frame)
        )
        if min(len(own), len(other)) < MIN_CELLS:
            return None
        own, prior = replace(own, shared=_CUT), Deformation(1.0, 1.0, *(_OWN_STRAIN,) * 3)
        if (found := self._sought(own, other, prior, _Effort(_NEIGHBOUR_DRAWS), section)) is None:
            return None
        depth_scale = neighbour.part.depth_scale
        return replace(
            section, part=replace(section.part, pose=found.guess, depth_scale=depth_scale)
        )

    def _sought(
        self, source: Cloud, target: Cloud, prior: Deformation, effort: _Effort, section: Section
    ) -> Evaluation | None:
        """The first placement of a section that beats chance."""
        experiment, grid = self._experiment, section.part.grid
        needed = evidence_needed(effort.tries * placements_in(grid, grid))
        search = CloudSearch(source, target, experiment.settings, experiment.progress)
        draws = search.draws(PoseClass(1.0, np.eye(3)[0], prior))
        for attempts in itertools.islice(draws, effort.draws):
            for guess, pairs in guesses(attempts, target, effort.tests_every_draw):
                found = tested(source, target, guess, pairs, experiment.progress)
                if found.evidence >= needed and len(found.inliers) >= _MIN_PAIRS:
                    return found
        return None
