"""Finding one section of a series anywhere in the moving cells."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...geometry.transforms import Affine, Transform
from ...methods.evidence.acceptance import BY_HAND, evidence_needed
from ...methods.search.assembly import Section
from ...methods.search.clouds import Cloud
from ...methods.search.poses import PoseClass, directions, pose_classes
from ...methods.search.stacks import MIN_CELLS, CloudSearch
from ...methods.search.volume import search_normals
from ...model import Array, FitError, Matches, Part, Progress, Settings, Side
from .hypotheses import Hypothesis, Outcome, Proposal, search
from .search_stacks import ranked
from .section_tests import by_hand, guesses, observed, swapped
from .views import View

#: The work that the search may do, in the units of `ranked`, for a series of up to so many
#: sections, each with up to so many times the field's area. A larger series gets more.
_BUDGET, _USUAL_SECTIONS, _USUAL_AREA = 14.0, 12, 4.0
_MAX_EFFORT = 20
#: Most of a section's cells have no partner, so a draw at the right pose misses this often.
_MISSED = 0.8
#: With `--search-axis any`, the cuts are neither along nor across the planes this probably.
_OBLIQUE = 0.2


@dataclass(frozen=True, eq=False)
class Experiment:
    """The moving side with its cells, and the `sections` by their numbers."""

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

    def section(self, number: int) -> Section:
        """A section with no pose yet, at the depth that its number says."""
        side = self.sections[number]
        assert side.cells is not None
        thickness_um = self.section_um * (side.cells.ndim == 2)
        part = Part(number, side.grid, number * self.section_um, self.section_um)
        return Section(Cloud.of(side.cells.centres, thickness_um), part)


@dataclass(frozen=True, eq=False)
class FirstSection:
    number: int
    evidence: float
    #: From its own µm to the moving ones, and the (k, d) points of its own around which that holds.
    back: Transform
    paired: Array


def first_section(experiment: Experiment) -> FirstSection | Outcome:
    """One that a person placed and the cells bear out, or else the search's, or else a person's.

    If there is none, the outcome of the search is returned.
    """
    placed = []
    for number, seeds in experiment.seeds.items():
        with suppress(FitError):
            own = experiment.section(number).cloud
            found = by_hand(own, experiment.cloud, swapped(seeds), experiment.progress)
            paired = found.inliers.moving if found.inliers else seeds.fixed
            placed.append(FirstSection(number, found.evidence, found.guess, paired))
    best = max(placed, key=lambda first: first.evidence, default=None)
    if best and best.evidence >= evidence_needed(BY_HAND * len(placed)):
        return best
    searched = _Search(experiment).run()
    return best if best and isinstance(searched, Outcome) else searched


@dataclass(frozen=True, eq=False)
class _Search:
    """A section is sought in a volume, but a single plane in the section, which is the denser."""

    experiment: Experiment

    def run(self) -> FirstSection | Outcome:
        experiment, sections = self.experiment, self.experiment.sections
        if not self._numbers or len(experiment.cloud) < MIN_CELLS:
            return Outcome()
        budget = _BUDGET * len(search_normals(experiment.settings)) ** 0.5
        outcome = search(self._hypotheses(), budget, experiment.progress, tries=len(sections))
        if (trial := outcome.accepted) is None:
            return outcome
        view, found = trial.proposal.view, trial.evaluation
        number = next(n for n, side in sections.items() if side in (view.moving, view.fixed))
        back, pairs = found.guess, found.inliers
        if experiment.cloud.flat:
            pairs = swapped(pairs)
            back = Affine.fit(pairs.moving, pairs.fixed)
        return FirstSection(number, found.evidence, back, pairs.moving)

    @cached_property
    def _numbers(self) -> list[int]:
        """The sections from the middle outwards, and in a long series at first only every few."""
        sides = self.experiment.sections
        numbers = [n for n, side in sides.items() if len(side.cells or ()) >= MIN_CELLS]
        middle, step = len(numbers) // 2, -(-len(numbers) // _USUAL_SECTIONS)
        rows = sorted(range(len(numbers)), key=lambda r: ((r - middle) % step, abs(r - middle)))
        return [numbers[row] for row in rows]

    @cached_property
    def _effort(self) -> int:
        """How many draws make a pass. In a larger series, fewer of them meet the field."""
        own, field = self.experiment.section(self._numbers[0]).cloud, self.experiment.cloud
        areas = [np.sort(np.ptp(cloud.points, axis=0))[1:].prod() for cloud in (own, field)]
        wider = 1 if field.flat else max(areas[0] / areas[1] / _USUAL_AREA, 1)
        return int(np.clip(round(wider * len(self._numbers) / _USUAL_SECTIONS), 1, _MAX_EFFORT))

    def _hypotheses(self) -> Iterator[Hypothesis]:
        experiment, cloud, settings = (
            self.experiment,
            self.experiment.cloud,
            self.experiment.settings,
        )
        searches = {}
        for number in self._numbers:
            own = experiment.section(number).cloud
            source, target = (cloud, own) if cloud.flat else (own, cloud)
            searches[number] = CloudSearch(source, target, settings, experiment.progress)
        normals, others = [np.eye(3)[0]] if cloud.flat else search_normals(settings), 0.0
        if len(normals) > 1:
            # The recorded field may be turned by any angle against a coronal or sagittal cut.
            normals, others = [*normals, *np.array([[0, 1, 1], [0, 1, -1]]) / np.sqrt(2)], _OBLIQUE
        usual = experiment.section(self._numbers[0]).cloud
        ways, by_density = (
            directions(normals, settings.max_tilt_deg, others),
            usual.spacing_um / cloud.spacing_um,
        )
        classes = pose_classes(ways, by_density, experiment.stated, not usual.flat)
        sought = classes if cloud.flat else [poses.inverse() for poses in classes]
        first = searches[self._numbers[0]]
        ranks = ranked(first, sought, first.work(sought[0]))
        for named, (poses, penalty, costs) in zip(classes, ranks, strict=True):
            yield Hypothesis(penalty, self._passes(searches, poses), costs, named.label, _MISSED)

    def _passes(
        self, searches: Mapping[int, CloudSearch], poses: PoseClass
    ) -> Iterator[Iterator[Proposal]]:
        draws = {number: one.draws(poses) for number, one in searches.items()}
        moving, turns = self.experiment.moving, itertools.cycle(searches.items())

        def proposals() -> Iterator[Proposal]:
            for number, one in itertools.islice(turns, self._effort):
                own = self.experiment.sections[number]
                view = View(moving, own) if self.experiment.cloud.flat else View(own, moving)
                for guess, pairs in guesses(next(draws[number], []), one.target):
                    yield Proposal(
                        view, guess, observed(one.source, one.target), pairs, insist=True
                    )

        while True:
            yield proposals()
