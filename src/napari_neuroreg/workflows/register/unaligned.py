"""Refusing a fixed volume whose planes are sections that were never aligned.

No smooth warp can follow such a volume, and the errors that it leaves do not show in the matches.
"""

import numpy as np

from ...inputs.misalignment import section_starts
from ...io.images.axes import listed
from ...model import Array, NoMatchError, Progress, Side
from ...model.errors import ADVICE_START
from .hypotheses import Trial

#: The planes are compared this far above and below the field, or around a volume's middle.
_BEYOND_FIELD_UM, _AROUND_MIDDLE_UM = 15.0, 150.0


def require_aligned(fixed: Side, placed: Array, trial: Trial, by: str, progress: Progress) -> None:
    """Raise `NoMatchError` if the fixed volume is unaligned around the field's (n, 3) points.

    What a person has placed is never refused, and gets a warning.
    """
    bounds = np.array([placed.min(axis=0), placed.max(axis=0)])
    bounds += [[-_BEYOND_FIELD_UM], [_BEYOND_FIELD_UM]]
    if not (found := _finding(fixed, bounds, progress)):
        return
    if by != "search":
        progress.warn(f"{found[0]} The warp cannot follow that; {found[1]}.")
        return
    significance = trial.evaluation.significance
    raise NoMatchError(f"No match: {found[0]} {ADVICE_START} {found[1]}.", significance)


def blame_sections(error: NoMatchError, fixed: Side, progress: Progress) -> None:
    """Reword `error` to name the cause, if the volume is unaligned in its middle."""
    bounds = fixed.field.bounds.mean(axis=0) + np.array([[-1], [1]]) * _AROUND_MIDDLE_UM
    if found := _finding(fixed, bounds, progress):
        error.args = (f"No match: {found[0]} {ADVICE_START} {found[1]}.",)


def _finding(fixed: Side, bounds: Array, progress: Progress) -> tuple[str, str] | None:
    """Return a sentence on the planes within (2, 3) µm `bounds` that are displaced, and advice."""
    if fixed.volume is None or fixed.cells_only or fixed.parts:
        return None
    with progress.step("read volume"):
        starts = section_starts(fixed.volume, bounds, progress)
    if not starts:
        return None
    first, step_um = round(fixed.grid.to_pixels(fixed.volume.origin)[0]), fixed.grid.spacing[0]
    planes = listed([str(first + start) for start in starts])
    apart = f", which seems to be {np.diff(starts).min() * step_um:g}" if len(starts) > 2 else ""
    return (
        f"{fixed.name} seems to be sections that were mounted separately, since its tissue jumps "
        f"at plane{'s' * (len(starts) > 1)} {planes}.",
        f"give the distance between the sections in µm as --section-um{apart}, so that each gets "
        "its own pose",
    )
