"""What follows from knowing which cell is which: renumbered labels, and ex-vivo brightness.

`cell-labels` draws each paired ex-vivo cell with its partner's in-vivo id. Ids that start at 0 get
1 added, and names, or the cells of several planes, are counted from 1. A key of the same name,
ending in `.csv`, is written beside it, and replaces only an earlier key. `cell-brightness` gives
each pair's mean in every ex-vivo channel as `channel_N`, and the background around the cell as
`background_N`.

Both use your own masks if the cells came from a label image that is still in place. Otherwise they
use outlines of 24 corners, or discs and spheres for points.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...io.arrays.lazy import LazyArray
from ...io.images.ome_tiff import write_image
from ...io.limits import MAX_PLANE_PIXELS, check_limit
from ...io.tables.tables import write_table
from ...model import Array, Image, InputError, Progress, Reading, Recording, Side
from ..apply.brightness import measure_cells, measure_sections
from ..apply.cell_masks import mask_reader
from ..apply.warping import read_like
from ..core.provenance import require_unchanged
from ..core.result import Result
from .cells_csv import pair_columns

_MAX_LABEL = 2**32 - 2


def export_labels(registration: Result, out: Path, progress: Progress) -> None:
    """Write the paired fixed cells as a label image in which each has its partner's number.

    `out` with `.csv` in place of its suffixes says which ids each label stands for. The label is
    the moving id, plus 1 if the ids start at 0; ids that are no numbers are counted from 1.
    """
    cells, side = registration.require_cells(), registration.fixed
    key = out.with_name(out.name.removesuffix(out.suffix).removesuffix(".ome") + ".csv")
    hint = "Give the cells in the pixels of their own image."
    check_limit(side.name, int(np.prod(side.grid.shape[-2:])), MAX_PLANE_PIXELS, "pixels", hint)
    numbers = _numbers(cells.moving_ids)
    values = np.zeros(len(cells.fixed), np.uint16 if numbers.max() < 2**16 else np.uint32)
    values[cells.partner[cells.paired]] = numbers[cells.paired]
    paired, grid = np.flatnonzero(cells.paired), side.grid
    with progress.step("write"):
        labels = LazyArray(mask_reader(side, values), grid.shape, values.dtype)
        write_image(out, Image(labels, grid.spacing, grid.origin, side.name), progress)
        # A soma that shows in two planes has one label for both.
        columns = {"label": values[cells.partner[paired]], **pair_columns(registration, paired)}
        write_table(key, list(columns), zip(*columns.values(), strict=True))


def export_brightness(
    registration: Result, out: Path, progress: Progress, recording: Recording | None = None
) -> None:
    """Write a table of each pair's mean ex-vivo brightness in every channel, in the file's units.

    `recording` is the fixed image; by default it is read from where it was.
    """
    cells, side = registration.require_cells(), registration.fixed
    paired, reading = np.flatnonzero(cells.paired), registration.settings.reading("fixed")
    partners = cells.partner[paired]
    with progress.step("measure"):
        if side.part_name == "section":
            found = measure_sections(side, reading, partners, progress)[0]
        else:
            found = measure_cells(side, _fixed_pixels(side, recording, reading), partners, progress)
    columns = pair_columns(registration, paired) | {"pixels": found.pixels[partners]}
    for kind, values in (("channel", found.means), ("background", found.backgrounds)):
        columns |= {f"{kind}_{n}": column for n, column in enumerate(values[partners].T)}
    write_table(out, list(columns), zip(*columns.values(), strict=True))


def _numbers(ids: tuple[str, ...]) -> Array:
    if all(name.isdecimal() and len(name) < 11 and int(name) <= _MAX_LABEL for name in ids):
        numbers = np.array(list(map(int, ids)))
        if len(np.unique(numbers)) == len(ids):
            return np.asarray(numbers + (numbers.min() == 0))
    return np.arange(len(ids)) + 1


def _fixed_pixels(side: Side, recording: Recording | None, reading: Reading) -> Any:
    """The fixed image as a lazy (c, (z,) y, x) array."""
    if recording is None:
        if side.cells_only or side.path is None:
            raise InputError(
                f"There is no image file for {side.name} to measure. Register with the ex-vivo "
                "image as FIXED, and its cells as --fixed-cells."
            )
        require_unchanged(side)
        recording = read_like(side, reading, side.path)
    data = LazyArray.over(recording.data)[0]
    data = data[:, 0] if side.grid.ndim == 2 and data.shape[1] == 1 else data
    if data.shape[1:] != side.grid.shape:
        raise InputError(
            f"{recording.name} has the shape {data.shape[1:]}, but {side.name} had "
            f"{side.grid.shape}. Give the image that was registered."
        )
    return data
