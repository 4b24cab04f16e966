"""Registering two inputs for a result folder, as the command line and a batch do."""

from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...brains.brain import ANATOMY
from ...brains.inputs import are_brains
from ...inputs.sources import Source
from ...io.images.ome_tiff import write_png
from ...io.protection.gate import Gate
from ...io.writing.folders import replacing
from ...model import InputError, NoMatchError, Progress, Settings
from ...model.markers import BATCH_FILE
from ...result.core.decisions import placed_alike
from ...result.core.provenance import same_images, stamped
from ...result.files.report_json import no_match_report, write_report
from ...result.files.storage import (
    CANDIDATE_FILES,
    NO_MATCH_FILE,
    REPORT_FILE,
    files_in,
    is_ours,
    is_result,
)
from ...result.registration import Registration
from ..review.review import decision_count
from .pipeline import register


def register_for(
    moving: Any,
    fixed: Any,
    folder: Path,
    settings: Settings,
    progress: Progress,
    *,
    moving_cells: Any = None,
    fixed_cells: Any = None,
    overwrite: bool = False,
    review: Path | None = None,
    **others: Any,
) -> Registration:
    """Register, once it is sure that the result can be saved in `folder`. The caller saves it.

    A review of the same images carries over from `review`, by default `folder`. `others` are
    further keywords of `register`, such as `moving_surface`. A `NoMatchError` is passed on, with
    its report written.
    """
    given = moving, fixed, moving_cells, fixed_cells, *others.values()
    paths = [Path(part) for part in given if isinstance(part, str | PathLike)]
    brains = are_brains(moving, fixed, {name: others.get(name) for name in ANATOMY})
    if brains:
        others |= {"moving_cells": moving_cells, "fixed_cells": fixed_cells}
    else:
        with progress.step("read"):
            moving = Source.open(moving, settings.reading("moving"), moving_cells)
            fixed = Source.open(fixed, settings.reading("fixed"), fixed_cells)
        paths += moving.paths + fixed.paths
    if (folder / BATCH_FILE).is_file():
        raise InputError(f"{folder} holds a batch. Choose another --out.")
    gate = Gate(paths, overwrite)
    gate.claim(folder, files_in(folder, brains), is_ours)
    previous = None
    # Given a new start, the old review may be of another place. The save will tell.
    if not brains and all(others.get(name) is None for name in ("landmarks", "candidate")):
        previous = _review_in(review or folder, moving, fixed, settings, progress)
    run = partial(register, moving, fixed, settings, progress=progress, **others)
    try:
        found = run(previous=previous)
        # Matches that were accepted at another place would tear this warp apart.
        return found if previous is None or placed_alike(found, previous) else run()
    except NoMatchError as error:
        error.warnings += _report_no_match(error, folder, gate)
        raise


def _report_no_match(error: NoMatchError, folder: Path, gate: Gate) -> tuple[str, ...]:
    """Write the report and the candidates' pictures, and give what the user should know of them."""
    pictures = dict(zip(CANDIDATE_FILES, error.candidates, strict=False))
    notes: list[str] = []

    def write(staging: Path, report: str) -> None:
        write_report(staging / report, no_match_report(error))
        for name, candidate in pictures.items():
            write_png(staging / name, candidate.picture)

    if is_result(folder):
        # The gate has claimed these names, and no file of the result changes, not even its list.
        with replacing(folder, [NO_MATCH_FILE, *CANDIDATE_FILES]) as staging:
            write(staging, NO_MATCH_FILE)
        notes.append(f"{folder} still holds an earlier result; this run's is {NO_MATCH_FILE}.")
    else:
        with gate.replacing(folder, [REPORT_FILE, *CANDIDATE_FILES], is_ours, notes.append) as new:
            write(new.staging, REPORT_FILE)
    if pictures:
        notes.append(
            f"The best unconfirmed places are shown in {', '.join(pictures)}, in {folder}. If you "
            "can see that one is right, run again with --candidate and its number."
        )
    return tuple(notes)


def _review_in(
    folder: Path, moving: Source, fixed: Source, settings: Settings, progress: Progress
) -> Registration | None:
    """The result in `folder`, if it holds decisions that bear on this run."""
    with suppress(InputError):
        earlier = Registration.load(folder)
        if earlier.is_brain or not decision_count(earlier) or not _same_place(earlier, settings):
            return None
        own, other = (stamped(source.sides(progress.fresh())[0]) for source in (moving, fixed))
        if same_images(earlier, own, other, settings):
            return earlier
    return None


def _same_place(earlier: Registration, settings: Settings) -> bool:
    """Whether this run looks for the field where the earlier one has it."""
    kept = earlier.matches[earlier.matches.kept]
    if settings.region is None or not len(kept):
        return settings.place == earlier.settings.place
    middle = np.median(earlier.fixed.grid.to_pixels(kept.fixed), axis=0)
    spans = zip(middle[::-1], settings.region[::-1], strict=False)
    return settings.place == earlier.settings.place and all(a <= at < b for at, (a, b) in spans)
