"""Testing a section against chance, from a growth or from a person's pairs."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...methods.evidence.acceptance import Evaluation, evaluate
from ...methods.evidence.observations import ObservationFactory
from ...methods.evidence.somata import Somata
from ...methods.search.clouds import Cloud
from ...methods.search.growth import Growth, grow
from ...methods.search.stacks import Attempt
from ...model import FitError, Matches, Pose, Progress


def guesses(
    attempts: list[Attempt], target: Cloud, always: bool = False
) -> Iterator[tuple[Transform, Matches]]:
    """The warp and the pairs of the best attempt: `always`, or if it is worth a test."""
    if attempts and (always or attempts[0].hopeful):
        with suppress(FitError):
            yield _guess(attempts[0].growth, target)


def tested(
    source: Cloud, target: Cloud, guess: Transform, pairs: Matches, progress: Progress
) -> Evaluation:
    return evaluate(observed(source, target), guess, progress, insist=True, seeds=pairs)


def by_hand(source: Cloud, target: Cloud, seeds: Matches, progress: Progress) -> Evaluation:
    """What grows from a person's pairs, or their own map if that is no better than chance.

    Raises `FitError` if they define no map.
    """
    lifted = replace(seeds, fixed=np.pad(seeds.fixed, ((0, 0), (int(target.flat), 0))))
    growth = grow(source, target, Affine.fit(lifted.moving, lifted.fixed), lifted, progress)
    evaluation = tested(source, target, *_guess(growth, target), progress)
    return evaluation.unless_chance(Affine.fit(seeds.moving, seeds.fixed))


def observed(source: Cloud, target: Cloud) -> ObservationFactory:
    """In a target that is not flat, the depths in both the section and the planes are unknown."""

    def observe(guess: Transform) -> Somata:
        placed, spread = guess(source.centres), None
        if not target.flat and (source.flat or target.thickness_um):
            affine = Affine.fit(source.centres, placed)
            pose = Pose(affine.linear[:, -2:], affine.shift, 0.0)
            spread = np.outer(pose.normal, pose.normal) * pose.scale**2 * source.depth_variance
            spread[0, 0] += target.depth_variance
        return Somata(source.centres, placed, target.centres, spread)

    return observe


def swapped(pairs: Matches) -> Matches:
    return replace(pairs, moving=pairs.fixed, fixed=pairs.moving)


def _guess(growth: Growth, target: Cloud) -> tuple[Transform, Matches]:
    """A growth's warp and its pairs, without z in a flat target. Raises `FitError`."""
    axes, pairs = slice(int(target.flat), 3), growth.pairs
    guess = ThinPlateSpline.through(growth.points, growth.placed[:, axes])
    return guess, replace(pairs, fixed=pairs.fixed[:, axes])
