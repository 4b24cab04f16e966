"""A registration to a series of sections: from its inputs to one frame and one warp."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline
from ...inputs.cell_sides import project_onto_slab
from ...inputs.series import Series, assembled
from ...inputs.sources import Source, SpacingSource
from ...methods.cells.finding import with_cells_in_volume, with_found_cells
from ...methods.evidence.acceptance import significance
from ...methods.search.assembly import Assembly
from ...methods.search.overlap import overlapping, with_matched_volume
from ...methods.search.surface import slab_along, with_depth_errors
from ...model import Array, InputError, Matches, NoMatchError, Pose, Progress, Settings, Side
from ...model.cells import MIN_PAIRS
from ...model.errors import ADVICE_START
from ...model.parts import named_sections
from ...result.registration import Registration
from .carryover import carried_over
from .first_section import Experiment, first_section
from .hypotheses import Outcome
from .search_stacks import cloud_of
from .sections import PlacedSeries
from .steps import with_guided_cells


def registered_series(
    source: Source,
    series: Series,
    settings: Settings,
    progress: Progress,
    previous: Registration | None,
    start: Any,
) -> Registration:
    """Place the sections and pair their cells with the moving ones. Raises `NoMatchError`.

    Where their cells are to be detected, each of their channels is tried in turn.
    """
    *first, last = series.channels[: 1 if series.cell_listing else None]
    for channel in first:
        with suppress(NoMatchError):
            return _in_one_channel(
                source, series.in_channel(channel), settings, progress, previous, start
            )
    series = series.in_channel(last) if first else series
    return _in_one_channel(source, series, settings, progress, previous, start)


def _in_one_channel(
    source: Source,
    series: Series,
    settings: Settings,
    progress: Progress,
    previous: Registration | None,
    start: Any,
) -> Registration:
    with progress.step("read"):
        moving = _with_cells(source.sides(progress)[0], settings, progress)
        sections = {
            number: _with_cells(series.side(number, progress), settings, progress)
            for number in progress.each(series.numbers)
        }
    stated = SpacingSource.MISSING not in (source.spacing_source, series.spacing_source)
    seeds = {} if start is None else _seeds(moving, sections, start)
    if previous is not None and previous.placed_by == "alignment" and previous.fixed.parts:
        # What a person has placed before stays placed.
        kept = previous.matches[previous.matches.kept]
        ends = previous.moving.to_pixels(kept.moving), previous.fixed.to_pixels(kept.fixed)
        seeds = _seeds(moving, sections, ends) | seeds
    experiment = Experiment(
        moving, cloud_of(moving), sections, series.section_um, stated, settings, progress, seeds
    )
    with progress.step("locate"):
        if isinstance(first := first_section(experiment), Outcome):
            raise _no_match(first, series.name, moving.name)
        found = PlacedSeries(experiment, first)
    if len(found.assembly.matches()) < MIN_PAIRS:
        raise _no_match(Outcome(), series.name, moving.name)
    for warning in _warnings(experiment, found):
        progress.warn(warning)

    fixed, matches, placed = _in_one_frame(series.name, experiment, found)
    guess = ThinPlateSpline.through(experiment.cloud.centres, placed)
    affine, evidence = (
        Affine.fit(experiment.cloud.centres, placed),
        np.clip([*found.evidence.values()], 0, None),
    )
    pose, slab = Pose(affine.linear, affine.shift, significance(evidence.sum())), None
    with progress.step("read volume"):
        if moving.grid.ndim == 3:
            sides, bounds = (moving, fixed), overlapping(moving, fixed, guess)
            moving, fixed = (
                with_matched_volume(s, box, progress) for s, box in zip(sides, bounds, strict=True)
            )
        else:
            voxels = replace(fixed.searched, spacing=fixed.grid.spacing)
            thickness_um = settings.slab_thickness_um or series.section_um
            slab, planar = slab_along(moving.searched, voxels, guess, thickness_um)
            slab = with_depth_errors(slab, planar, lambda at: _depth_errors_um(found.assembly, at))
            fixed = project_onto_slab(fixed, slab, progress)
    registration = Registration(moving, fixed, matches, settings, "cells", pose, slab)
    registration = replace(registration, placed_by="alignment" if seeds else "search")
    if fixed.cells is not None and fixed.cells.detected:
        with progress.step("identify"):
            registration = with_guided_cells(registration, ["fixed"])
    return carried_over(previous, registration, progress) if previous else registration


def _in_one_frame(
    name: str, experiment: Experiment, found: PlacedSeries
) -> tuple[Side, Matches, Array]:
    """The sections as one side, the matches, and the (n, 3) places of the moving cells.

    The frame's z rises with the sections' numbers, and is 0 where number 0 would lie.
    """
    sign, first_um = found.direction or 1, next(iter(found.places)) * experiment.section_um
    upright = Affine(np.diag([sign, 1, 1]), np.array([first_um, 0, 0]))
    parts = {n: replace(experiment.section(n).part, found=False) for n in experiment.sections}
    for part in (section.part for section in found.assembly.sections):
        depth_um, scale = (
            first_um + sign * part.depth_um,
            1.0 if part.flat else sign * part.depth_scale,
        )
        parts[part.number] = replace(part, depth_um=depth_um, depth_scale=scale)
    fixed = assembled(name, list(experiment.sections.values()), list(parts.values()))
    matches = found.assembly.matches()
    return fixed, replace(matches, fixed=upright(matches.fixed)), upright(found.assembly.placed)


def _with_cells(side: Side, settings: Settings, progress: Progress) -> Side:
    if side.grid.ndim == 3:
        return with_cells_in_volume(side, side.field.bounds, settings, progress)
    return with_found_cells(side, settings, progress)


def _depth_errors_um(assembly: Assembly, points: Array) -> Array:
    return np.sqrt(assembly.variance[assembly.moving.rows(points), 0])


def _seeds(moving: Side, sections: dict[int, Side], start: Any) -> dict[int, Matches]:
    """By section, the pairs of `start` in µm. Their fixed ends begin with the section's number."""
    axes = 1 + next(iter(sections.values())).grid.ndim
    try:
        points, ends = (
            moving.to_um(start[0]),
            np.asarray(start[1], float).reshape(len(start[0]), axes),
        )
        numbers = np.rint(ends[:, 0]).astype(int)
        return {
            n: Matches.proposed(
                points[numbers == n], sections[n].grid.to_um(ends[numbers == n, 1:])
            )
            for n in np.unique(numbers).tolist()
        }
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"`start` must be two arrays of pixels, of shapes (n, {len(moving.axes)}) and "
            f"(n, {axes}). Each fixed point begins with the number of its section."
        ) from error


def _warnings(experiment: Experiment, found: PlacedSeries) -> list[str]:
    """Name the sections that were left out, and those that do not lie where their numbers say."""
    missed, warnings = experiment.sections.keys() - found.places.keys() - found.beyond, []
    if missed:
        warnings.append(
            f"No place was found for {named_sections(missed)}, so the cells there are unknown. A "
            "section may be damaged, far out of order or from another animal. If it belongs here, "
            "place it by hand."
        )
    if found.beyond:
        warnings.append(
            f"Too few recorded cells fall in {named_sections(found.beyond)} to find a place there."
        )
    step_um = experiment.section_um
    order = sorted(found.places, key=lambda number: found.places[number] * found.direction)
    if order != sorted(order):
        warnings.append(
            "The sections are out of order. They were found in the order "
            f"{', '.join(map(str, order))}, and were used so."
        )
        return warnings
    for before, after in pairwise(order):
        if (apart := abs(found.places[after] - found.places[before])) != after - before:
            warnings.append(
                f"Sections {before} and {after} lie {apart * step_um:g} µm apart, and not "
                f"{(after - before) * step_um:g}. They were used so; check their numbers."
            )
    return warnings


def _no_match(outcome: Outcome, name: str, moving_name: str) -> NoMatchError:
    best = max((trial.evaluation.significance for trial in outcome.refused), default=0.0)
    return NoMatchError(
        f"No match: no section of {name} was found in {moving_name}. {outcome.summary} "
        f"{ADVICE_START} check that both show the same tissue, in the right channels; check both "
        "pixel sizes and --section-um; if the cuts run across the recorded planes, set "
        "--search-axis any; or place three pairs in one section by hand, and match again",
        best,
    )
