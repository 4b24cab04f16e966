"""`report.json`: the figures of a run, for people and scripts. Nothing is restored from it.

- `status` is `registered` or `no_match`.
- `verdict` is one plain sentence, and `warnings` lists all that was assumed or is doubtful.
- `method` made the matches, `transform` was fitted to them, and `matches` is how many count.
- `error_um` is the held-out median error; for a volume, across the plane.
- `grade` is `good`, `partial` or `doubtful`, and `trusted_fraction` the trusted share of the field.
- `vouched_fraction` is the share that is trusted only because a person checked it by eye, and
  `checked_regions` gives the corners of each such region, in moving pixels.
- `significance` is how far the placement stands above chance.
- `placed_by` is `search`, or how a person placed the field: `pairs`, `alignment` or `candidate`.
- `coverage` is the share of the field within 50 µm of a match, and `folded_fraction` the share in
  which the warp folds.
- `pose` has the field's centre in fixed pixels, and its rotation, mirroring, scale and tilt.
- `moving` and `fixed` give the pixel sizes and channels that were used. Under `planes` or
  `sections` they list each part's `number`, `depth_um`, `grade` and `trusted_fraction`, and its
  `matches`, recorded `cells`, and those of them that are `paired`. A section's grade may also be
  `not found`, or `outside` the recorded field. `lost_sections` lists the gaps in their numbers.
- `cells` has the counts `moving`, `fixed`, `paired`, `decided` and `verdicts`, the sides that were
  `detected`, and `expected_false_pairs`, which is the sum of 1 - probability over all pairs. Of a
  volume's cells, a result keeps and counts only those within about 50 µm of the slab.
- `device` is where the networks ran, and `seconds` the time of each step.

After "no match", `candidates` gives the number, picture and pose of each unconfirmed placement.

A plane in a volume adds `slab_thickness_um`, the held-out `depth_error_um`, and every plausible
place under `places`.

A stack adds `stretches`, the three principal scales, and its `rotation_deg` is the one turn about
an axis in space. `rotation_set` gives the number of `candidates`, the `pairs` in the set, and
whether it was `proved` the largest among them.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...io.writing.atomic import atomic_write
from ...model import ROLES, Array, NoMatchError, Pose, Side
from ...model.identities import VERDICTS
from ...model.parts import lost_sections
from ...model.pose import Candidate
from ..apply.plane_warps import stored_grid
from ..core.kinds import PlaneInVolume, StackInVolume
from ..core.part_grades import PartGrade
from ..core.result import Result

VERSION = 1
CANDIDATE_FILE = "candidate-{}.png"


def registration_report(registration: Result) -> dict[str, Any]:
    """Raises `FitError` while too few matches count."""
    quality, pose = registration.quality, registration.pose
    report: dict[str, Any] = {
        "version": VERSION,
        "status": "registered",
        "method": registration.method,
        "matches": int(registration.matches.kept.sum()),
        "error_um": rounded(quality.error_um),
        "significance": rounded(pose.significance if pose else None),
        "seconds": _seconds(registration.seconds),
        "warnings": list(registration.warnings),
        "verdict": quality.verdict,
        "grade": quality.grade,
        "trusted_fraction": rounded(quality.trusted_fraction),
        "placed_by": registration.placed_by,
        "device": registration.device,
        "transform": registration.settings.transform,
        "coverage": rounded(quality.coverage),
        "folded_fraction": rounded(quality.folded_fraction),
        "moving": _side(registration.moving),
        "fixed": _side(registration.fixed),
        "pose": pose and _pose(pose, registration),
    }
    if registration.kind.has_cells:
        report["vouched_fraction"] = rounded(quality.vouched_fraction)
        report["checked_regions"] = [
            registration.moving.grid.to_pixels(region.corners).round(1).tolist()
            for region in quality.trust.checked
        ]
    if (cells := registration.cells) is not None:
        report["cells"] = {
            "moving": len(cells),
            "fixed": len(cells.fixed),
            "paired": int(cells.paired.sum()),
            "expected_false_pairs": rounded(cells.expected_false_pairs),
            "verdicts": {word: int((cells.verdict == word).sum()) for word in VERDICTS},
            "decided": int(cells.decided.sum()),
            "detected": [role for role in ROLES if getattr(cells, role).detected],
        }
    for role in ROLES:
        if (side := getattr(registration, role)).parts:
            report[role][f"{side.part_name}s"] = list(map(_part, registration.part_grades(role)))
    if registration.fixed.part_name == "section":
        report["fixed"]["lost_sections"] = sorted(lost_sections(registration.fixed.parts))
    match registration.kind:
        case PlaneInVolume(slab):
            report["slab_thickness_um"] = slab.thickness_um
            report["depth_error_um"] = rounded(slab.depth_error_um)
            report["places"] = [_pose(place, registration) for place in registration.places]
        case StackInVolume() if pose is not None:
            report["stretches"] = pose.stretches.round(3).tolist()
            report["rotation_set"] = registration.rotation_set and asdict(registration.rotation_set)
    return report


def no_match_report(error: NoMatchError) -> dict[str, Any]:
    return {
        "version": VERSION,
        "status": "no_match",
        "method": error.method,
        "matches": 0,
        "error_um": None,
        "significance": rounded(error.significance),
        "seconds": _seconds(error.seconds),
        "warnings": list(error.warnings),
        "verdict": str(error),
        "device": error.device,
        "candidates": [_candidate(*numbered) for numbered in enumerate(error.candidates)],
    }


def write_report(path: Path, report: dict[str, Any]) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n", "utf-8")


def _side(side: Side) -> dict[str, Any]:
    grid = side.parts[0].grid if side.part_name == "section" else stored_grid(side)
    return {"name": side.name, "spacing_um": list(grid.spacing), "channel": side.channel}


def _part(graded: PartGrade) -> dict[str, Any]:
    part = graded.part
    return {
        "number": part.number,
        "depth_um": rounded(part.depth_um if part.found else None),
        "grade": graded.grade,
        "trusted_fraction": rounded(graded.trusted_fraction),
        "matches": graded.matches,
        "cells": graded.cells,
        "paired": graded.paired,
    }


def _pose(pose: Pose, registration: Result) -> dict[str, Any]:
    centre = pose.linear @ registration.moving.field.bounds.mean(axis=0) + pose.shift
    return _placed(pose, registration.fixed.grid.to_pixels(centre))


def _candidate(number: int, candidate: Candidate) -> dict[str, Any]:
    named = {"candidate": number, "picture": CANDIDATE_FILE.format(number)}
    return named | _placed(candidate.pose, candidate.pairs_px[1].mean(axis=0))


def _placed(pose: Pose, centre_px: Array) -> dict[str, Any]:
    return {
        "centre_px": centre_px.round(1).tolist(),
        "rotation_deg": round(pose.rotation_deg, 1),
        "mirrored": pose.mirrored,
        "scale": rounded(pose.scale),
        "tilt_deg": round(pose.tilt_deg, 1),
        "significance": rounded(pose.significance),
    }


def _seconds(seconds: Mapping[str, float]) -> dict[str, float]:
    return {step: round(value, 3) for step, value in seconds.items()}


def rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 3)
