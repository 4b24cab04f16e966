"""The steps of one registration, from two opened inputs to the matches of the result."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.transforms import Affine
from ...model import ROLES, Matches, NoMatchError, Pose, Role, State
from ...model.identities import SURE
from ...result.core.decisions import with_decisions
from ...result.registration import Registration
from ...result.views.priorities import find_priorities
from .carryover import carried_over, is_seeded
from .locating import Found, find
from .planes import match_plane
from .seeding import Start, from_start
from .stacks import match_stack
from .unaligned import blame_sections
from .views import Inputs, inverted


def registered(
    inputs: Inputs,
    method: str,
    previous: Registration | None,
    landmarks: Any,
    alignment: Any,
    candidate: int | None,
) -> Registration:
    """Locate and match, and add what a person has decided. Raises `NoMatchError`."""
    start = None
    if alignment is not None:
        start = Start.of_alignment(inputs, alignment)
    elif landmarks is not None:
        start = Start.of_landmarks(inputs, Path(landmarks))
    elif previous and candidate is None and is_seeded(previous):
        same_place = previous.settings.place == inputs.settings.place
        start = Start.of_result(inputs, previous) if same_place else None
    try:
        found = from_start(inputs, method, start) if start else find(inputs, method, candidate)
    except NoMatchError as error:
        blame_sections(error, inputs.sizes.fixed, inputs.progress)
        raise

    stack = method == "rotation-set"
    registration = match_stack(inputs, found) if stack else match_plane(inputs, found, method)
    registration = _posed(_upright(registration, inputs, found), inputs, found)
    matches = registration.matches
    if start and landmarks is not None:
        (moving, fixed), pairs = found.factors, start.pairs
        pairs = replace(pairs, moving=pairs.moving * moving, fixed=pairs.fixed * fixed)
        matches = with_decisions(matches, pairs)
    with inputs.progress.step("fit"):
        registration = _pruned(registration.with_matches(matches))
    detected = [role for role in ROLES if getattr(found, role).cells is None]
    with inputs.progress.step("identify"):
        registration = with_guided_cells(registration, detected)
    return carried_over(previous, registration, inputs.progress) if previous else registration


def _pruned(registration: Registration) -> Registration:
    """Without the doubtful matches that no person could judge, and without those that all else
    contradicts, if any of these bends the warp."""
    if not registration.fitted:
        return registration
    matches, trust = registration.matches, registration.quality.trust
    ids = find_priorities(registration, with_cells=False).unanswerable(matches)
    wrong = matches.kept & ~matches.decided & (trust.outlier_probability > SURE)
    bent_um = np.linalg.norm(trust.transform(matches.moving[wrong]) - trust.expected[wrong], axis=1)
    if (bent_um > trust.limit_um / 2).any():
        ids = np.union1d(ids, matches.ids[wrong])
    pruned = registration.with_matches(matches.with_state(ids, State.PRUNED))
    return pruned if len(ids) and pruned.fitted else registration


def with_guided_cells(registration: Registration, detected: list[Role]) -> Registration:
    """With the somata that this run's detector missed, where their partners show them to lie."""
    if not (
        detected and registration.moving.cells and registration.fixed.cells and registration.fitted
    ):
        return registration
    sides = dict(zip(ROLES, registration.fit.pairing.with_guided_cells(), strict=True))
    return registration.keeping_fit(**{role: sides[role] for role in detected})


def _upright(registration: Registration, inputs: Inputs, found: Found) -> Registration:
    """With each side's pixels as they were given, where one was inverted for matching."""
    given = inputs.sides(replace(found.view, factors=found.factors, dark=(False, False)))
    for role, side, dark in zip(ROLES, given, found.view.dark, strict=True):
        if dark:
            matched = inverted(replace(getattr(registration, role), volume=None))
            sides: dict[str, Any] = {role: replace(matched, volume=side.volume)}
            registration = replace(registration, **sides)
    return registration


def _posed(registration: Registration, inputs: Inputs, found: Found) -> Registration:
    """With the pose of its matches, and with the matches that its placement allows."""
    registration, pose = replace(registration, placed_by=found.placed_by), registration.pose
    assert pose is not None
    if found.placed_by == "pairs" and not found.confirmed:
        inputs.progress.warn(
            "The images do not agree better than chance around the hand-placed pairs, so no "
            "automatic matches were added. Check those pairs, and spread them over the field."
        )
        return replace(registration, matches=registration.matches[:0], method="manual")
    if not registration.fitted:
        inputs.progress.warn(
            f"--method {registration.method} found too few matches, so the warp rests on the "
            "placement alone."
        )
        placement = found.placement(found.trials[inputs.settings.place * bool(registration.places)])
        points = registration.moving.field.lattice(3)
        lattice = Matches.proposed(points, placement.guess(points), 0.0)
        # The networks get no credit for what the test against chance has found.
        method = "correlation" if registration.method == "learned" else registration.method
        registration = replace(
            registration.with_matches(placement.inliers or lattice), method=method
        )
        registration = registration if registration.fitted else registration.with_matches(lattice)
    kept = registration.matches[registration.matches.kept]
    affine = Affine.fit(kept.moving, kept.fixed)
    return replace(registration, pose=Pose(affine.linear, affine.shift, pose.significance))
