"""Registering two inputs for a result folder, as the command line and a batch do."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...inputs.planes import open_source
from ...inputs.series import Series, open_fixed
from ...inputs.sources import Source
from ...io.images.ome_tiff import write_png
from ...io.protection.gate import Gate
from ...io.writing.folders import replacing
from ...model import InputError, NoMatchError, Progress, Settings
from ...result.core.decisions import decision_count, may_be_reviewed, placed_alike
from ...result.core.provenance import same_images, stamped
from ...result.files.report_json import no_match_report, write_report
from ...result.files.storage import (
    CANDIDATE_FILES,
    NO_MATCH_FILE,
    REPORT_FILE,
    files_in,
    is_ours,
    is_result,
    require_no_other_job,
)
from ...result.registration import Registration
from .carryover import for_another_place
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
    further keywords of `register`, such as `landmarks`. A `NoMatchError` is passed on, with
    its report written.
    """
    given = [moving, fixed, moving_cells, fixed_cells, *others.values()]
    with progress.step("read"):
        moving = open_source(moving, settings.reading("moving"), moving_cells)
        fixed = open_fixed(fixed, settings.reading("fixed"), fixed_cells)
    with claimed(folder, given + moving.paths + fixed.paths, overwrite):
        previous = _review_in(review or folder, moving, fixed, settings, progress)
        # Given a new start, the old review may be of another place. The save will tell.
        new_start = any(others.get(name) is not None for name in ("landmarks", "candidate"))
        if previous and (new_start or not _same_place(previous, settings)):
            previous = for_another_place(previous)
        run = partial(register, moving, fixed, settings, progress, **others)
        found = run(previous=previous)
        if previous is None or not decision_count(previous) or placed_alike(found, previous):
            return found
        # Matches that were accepted at another place would tear this warp apart.
        return run(previous=for_another_place(previous))


@contextmanager
def claimed(
    folder: Path, inputs: Iterable[Any], overwrite: bool, extra_files: Sequence[str] = ()
) -> Iterator[None]:
    """Refuse a folder in which a result would replace an input, and report a no-match there."""
    require_no_other_job(folder)
    gate = Gate([Path(part) for part in inputs if isinstance(part, str | PathLike)], overwrite)
    gate.claim(folder, files_in(folder, extra_files), is_ours)
    try:
        yield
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
    folder: Path, moving: Source, fixed: Source | Series, settings: Settings, progress: Progress
) -> Registration | None:
    """The result in `folder`, if it is of these images and may hold decisions."""
    with suppress(InputError):
        earlier = Registration.load(folder)
        if not may_be_reviewed(earlier):
            return None
        sides = [stamped(source.sides(progress.fresh())[0]) for source in (moving, fixed)]
        if same_images(earlier, sides[0], sides[1], settings):
            return earlier
    return None


def _same_place(earlier: Registration, settings: Settings) -> bool:
    """Whether this run looks for the field where the earlier one has it."""
    kept = earlier.matches[earlier.matches.kept]
    region = settings.region or settings.region_um
    if region is None or not len(kept) or earlier.fixed.part_name == "section":
        return settings.place == earlier.settings.place
    middle = np.median(kept.fixed, axis=0)
    middle = earlier.fixed.grid.to_pixels(middle) if settings.region else middle
    spans = zip(middle[::-1], region[::-1], strict=False)
    return settings.place == earlier.settings.place and all(a <= at < b for at, (a, b) in spans)
