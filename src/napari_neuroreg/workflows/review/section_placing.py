"""Placing one section of a series by hand: what is shown, and where the views begin."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...inputs.cell_sides import redrawn
from ...inputs.planes import open_source
from ...inputs.series import Series, open_series
from ...model import Array, FitError, Matches, Progress, Role, Settings, Side
from ...result.registration import Registration
from .viewpoints import Viewpoint


@dataclass(frozen=True, eq=False)
class SectionInputs:
    """The moving side, and the series from which one section at a time is read."""

    moving: Side
    series: Series

    @classmethod
    def open(
        cls, inputs: dict[str, Any], settings: Settings, progress: Progress
    ) -> "SectionInputs":
        """`inputs` holds the two sides and their cells, named as in `register`."""
        moving = open_source(inputs["moving"], settings.reading("moving"), inputs["moving_cells"])
        reading = settings.reading("fixed")
        series = open_series(inputs["fixed"], reading, settings.section_um, inputs["fixed_cells"])
        return cls(moving.sides(progress)[0], series)

    def unpaired(self, number: int, progress: Progress) -> Registration:
        """The moving side and one section in its own µm, with no pairs between them yet."""
        section = self.series.side(number, progress)
        section = redrawn(section) if section.cells_only else section
        ends = (np.empty((0, side.grid.ndim)) for side in (self.moving, section))
        return Registration(self.moving, section, Matches.proposed(*ends))


def start_of(number: int, placing: Registration, pairs: Matches) -> tuple[Array, Array]:
    """Turn pairs between the sides of `placing` into the `start` of `register`."""
    own = placing.fixed.grid.to_pixels(pairs.fixed)
    return placing.moving.to_pixels(pairs.moving), np.insert(own, 0, number, axis=1)


def expected_pairs(result: Registration, number: int, placing: Registration) -> Matches | None:
    """Points all over the field at the depth where its neighbours put a section.

    Their fixed ends are where the section would have them, if it lay on its slide like the nearest
    one that was placed. Both ends are in the µm of `placing`. None while `result` has no warp.
    """
    if not result.fitted:
        return None
    placed = [part for part in result.fixed.parts if part.found]
    near = min(placed, key=lambda part: abs(part.number - number))
    moving = result.moving.field.lattice(3)
    in_frame = result.transform(moving)
    if result.is_stack:
        in_frame[:, 0] = near.depth_um + (number - near.number) * near.thickness_um
        moving = result.transform.inverse(in_frame)
    in_frame[:, 0] = near.depth_um
    # The run may have corrected a pixel size, so both ends go by way of their pixels.
    own = placing.fixed.grid.to_um(near.grid.to_pixels(near.from_frame(in_frame)))
    pairs = Matches.proposed(placing.moving.to_um(result.moving.to_pixels(moving)), own)
    return pairs[np.flatnonzero(np.isfinite(pairs.moving).all(axis=1))]


def first_views(
    placing: Registration, expected: Matches | None, section_um: float
) -> dict[Role, Viewpoint]:
    """Cut the moving side along the `expected` pairs, or else through its middle."""
    own, other = (
        Viewpoint(tuple(side.searched.grid.bounds.mean(axis=0)), thickness_um=section_um)
        for side in (placing.moving, placing.fixed)
    )
    if expected is not None and placing.is_stack:
        with suppress(FitError):
            cut = own.showing(expected.fixed[:, -2:], expected.moving)
            own = replace(own, tilt_deg=cut.tilt_deg).at(expected.moving.mean(axis=0))
    return {"moving": own, "fixed": other}
