"""A side's cells in µm: beside its image, or in place of one.

Moving cells at several depths are a stack or several planes, unless `--moving-plane` picks one
depth. A flat list may be at most 20 mm across, within its region. Of a flat list of over 10,000
cells, a result keeps those within 200 µm of the field.

Where no pixel size is known, one is assumed from the size or spacing of the cells, with a warning.
The pairs hardly depend on it, but every figure in µm does.
"""

from dataclasses import replace

import numpy as np
import scipy

from ..geometry.points import neighbour_distance
from ..geometry.slab import Slab
from ..geometry.transforms import Affine
from ..io.cells.cell_tables import imaris_corner_um
from ..io.cells.makers import MERSCOPE, MOSAIC_TRANSFORM, has_makers_files, mosaic_grid
from ..model import Array, Cells, Grid, InputError, Progress, Reading, Recording, Segmentation, Side
from ..model.cells import MIN_PAIRS
from .cell_drawing import draw_blobs, draw_outlines

#: The radius of a soma that is cut through its middle.
_USUAL_WHOLE_RADIUS_UM = 5.8
#: From a labelled cell of the cortex to the nearest other, in a plane or in a volume.
_USUAL_NEIGHBOUR_UM = 14.0
#: A flat or a moving list is drawn whole, so one mistyped position could fill the memory.
_MAX_FIELD_UM = 20_000.0
#: Of a volume's cells, a result keeps those this close to its slab.
_KEPT_UM = 50.0
#: Of a flat list with more cells than this, it keeps those within this margin around the field.
MANY_CELLS, _MARGIN_UM = 10_000, 200.0


def arranged(segmentation: Segmentation, reading: Reading, volume: bool | None) -> Segmentation:
    """Give the cells as many axes as their side has. `volume` is None if it has no image."""
    cells, name = segmentation.cells, segmentation.name
    if cells.ndim == 2 and volume:
        raise InputError(
            f"{name} gives no depths, but the {reading.role} image is a volume. Give cells with a "
            "z column, 3D labels, or a folder with a RoiSet for each plane."
        )
    flat = np.ptp(np.r_[cells.centres[:, 0], cells.depths]) == 0
    if cells.ndim == 2 or volume or (volume is None and reading.plane is None and not flat):
        return segmentation
    notes = segmentation.notes
    if reading.plane is not None:
        if segmentation.in_um[0]:
            cells = cells.scaled((1 / _z_step_um(segmentation, reading), 1, 1))
        cells = cells.in_plane(reading.plane)
        if not len(cells):
            raise InputError(f"{name} has no cells in plane {reading.plane}. Choose another plane.")
    elif segmentation.slices and not flat:
        cells = cells.in_plane(None)
        notes += (f"{name} has cells on several slices; all were taken as one plane.",)
    elif reading.role == "moving" and not flat:
        raise InputError(
            f"{name} has cells at several depths, but the moving side is one plane. Pick one with "
            "--moving-plane, or give the positions without z."
        )
    else:
        cells = cells.in_plane(None)
        notes += (f"The fixed image is a plane, so the depths in {name} were ignored.",) * (
            not flat
        )
    shape = segmentation.shape and segmentation.shape[1:]
    return replace(segmentation, cells=cells, shape=shape, notes=notes)


def beside_image(
    segmentation: Segmentation, image: Recording, reading: Reading, calibrated: bool
) -> Segmentation:
    """Count positions in µm from the image's corner, and add a note if it has no pixel size."""
    if not any(segmentation.in_um):
        return segmentation
    cells, notes = segmentation.cells, segmentation.notes
    if segmentation.program == "Imaris" and image.path is not None:
        cells = cells.scaled(1, -imaris_corner_um(image.path)[-cells.ndim :])
    if segmentation.program == MERSCOPE.name and (mosaic := _mosaic(image)):
        cells = cells.scaled(1 / np.array(mosaic.spacing), mosaic.to_pixels((0, 0)))
        return replace(segmentation, cells=cells, in_um=(False,) * 3, from_corner=False)
    if not calibrated:
        notes += (
            f"{segmentation.name} is in µm, but {image.name} states no pixel size. Give it with "
            f"{reading.option('spacing')}.",
        )
    if segmentation.spacing[0] and reading.plane is not None and image.spacing[0]:
        cells = cells.scaled((1 / (reading.spacing_over(image.spacing)[0] or 1), 1, 1))
        cells = cells.scaled(1, (-0.5 * segmentation.from_corner, 0, 0))
        segmentation = replace(segmentation, in_um=(False, *segmentation.in_um[1:]))
    return replace(segmentation, cells=cells, notes=notes)


def with_mosaic_spacing(image: Recording) -> Recording:
    """Give one of MERSCOPE's mosaics the pixel size that the file beside it states."""
    mosaic = _mosaic(image)
    return replace(image, spacing=(None, mosaic.spacing[0], mosaic.spacing[1])) if mosaic else image


def _mosaic(image: Recording) -> Grid | None:
    if image.path is None or not image.path.name.startswith("mosaic_"):
        return None
    transform = image.path.with_name(MOSAIC_TRANSFORM)
    return mosaic_grid(transform, image.data.shape[-2:]) if transform.is_file() else None


def usual_pixel_um(cells: Cells) -> float:
    """Estimate the µm per pixel at which cells are as large or as close as is usual."""
    if np.isfinite(cells.radii).any():
        return float(f"{_USUAL_WHOLE_RADIUS_UM / _whole_radius(cells):.3g}")
    if cells.ndim == 3:
        # The z step is unknown too, so only the cells of a middle layer are compared.
        order = np.argsort(cells.centres[:, 0], kind="stable")
        planes = max(np.ptp(cells.centres[:, 0]) / 5, 1)
        count = max(round(len(cells) / planes), MIN_PAIRS)
        cells = cells[order[max(len(cells) - count, 0) // 2 :][:count]]
    return float(f"{_USUAL_NEIGHBOUR_UM / neighbour_distance(cells.centres[:, -2:]):.3g}")


def drawn_side(
    segmentation: Segmentation,
    reading: Reading,
    stated: tuple[float | None, ...],
    progress: Progress,
) -> Side:
    """Make a side of cells alone, with their picture. The arguments are those of `listed_side`."""
    side = listed_side(segmentation, reading, stated, progress)
    assert side.cells is not None
    if len(side.cells) < MIN_PAIRS:
        raise InputError(
            f"{side.name} has only {len(side.cells)} cells, and at least {MIN_PAIRS} are needed to "
            f"register from cells. Give the image as well, and the cells with "
            f"{reading.option('cells')}."
        )
    return redrawn(side)


def listed_side(
    segmentation: Segmentation,
    reading: Reading,
    stated: tuple[float | None, ...],
    progress: Progress,
) -> Side:
    """Make a side of cells alone. `stated` is its (z, y, x) pixel size in µm, where known."""
    # Without an image there is no pixel whose centre could be half a pixel from the corner.
    sizes = [size or 1.0 for size in stated][-segmentation.cells.ndim :]
    cells, name = replace(segmentation, from_corner=False).in_pixels(sizes).cells, segmentation.name
    z, y, x = stated
    if y is None or x is None:
        y = x = usual_pixel_um(cells)
    if cells.ndim == 3 and z is None:
        z = _usual_step_um(cells, y)
        progress.warn(
            f"{name} does not state its z step; {z:.3g} µm was assumed. Give it with "
            f"{reading.option('spacing')} z,y,x."
        )
    reach = np.nan_to_num(cells.radii)[:, None] * (0, 1, 1)[-cells.ndim :]
    last = np.maximum((cells.centres + reach).max(axis=0), 0)
    last[0] = max(last[0], cells.depths.max(initial=0))
    shape = segmentation.shape or tuple((np.ceil(last).astype(int) + 1).tolist())
    grid = Grid(shape, (z or 1.0, y, x)[-cells.ndim :], (0.0,) * cells.ndim)
    cells = _in_region(cells, reading, name, grid).scaled(grid.spacing)
    width_um = np.ptp(cells.centres, axis=0).max()
    if (cells.ndim == 2 or reading.role == "moving") and width_um > _MAX_FIELD_UM:
        away = np.abs(cells.centres - np.median(cells.centres, axis=0)).max(axis=1)
        farthest = cells.ids[away.argmax()]
        raise InputError(
            f"The cells in {name} spread over {width_um / 1000:.0f} mm, more than a mouse brain. "
            f"Check {reading.option('spacing')}, and the position of cell {farthest}."
            + " For a whole slide, give a --region-um."
            * (reading.role == "fixed")
        )
    return Side(name, grid, path=cells.path, cells=cells, cells_only=True)


def redrawn(side: Side) -> Side:
    """Give a side without an image a picture of its cells, which stands in for one."""
    assert side.cells is not None
    if side.cells.ndim == 3:
        return replace(side, volume=draw_blobs(side.cells.centres, side.name))
    return replace(side, image=draw_outlines(side.cells, side.name))


def with_cells(side: Side, segmentation: Segmentation, reading: Reading) -> Side:
    """Add cells, which are given in its pixels, to the side of an image."""
    cells, grid, name = segmentation.cells, side.grid, segmentation.name
    return replace(
        side, cells=_in_region(cells, reading, name, grid).scaled(grid.spacing, grid.origin)
    )


def project_onto_slab(side: Side, slab: Slab, progress: Progress) -> Side:
    """Make the slab the image of a volume's side, and keep only the cells that are near it."""
    assert side.volume is not None
    cells = side.cells
    if cells is not None:
        low, high = slab.grid.bounds
        surface = slab.surface.lift(Grid.spanning(low, high, _KEPT_UM / 3).points())
        reach_um = max(_KEPT_UM, slab.thickness_um)
        tree = scipy.spatial.KDTree(surface.reshape(-1, 3))
        cells = cells[tree.query(cells.centres, distance_upper_bound=reach_um)[0] < np.inf]
    if cells is not None and side.cells_only:
        return replace(side, cells=cells, image=draw_outlines(cells, side.name, slab))
    return replace(side, cells=cells, image=slab.project(side.volume, progress))


def around_field(side: Side, field: Array, progress: Progress) -> Side:
    """Keep a large plane's cells around the (n, 2) µm points `field`, with a maker's outlines."""
    cells = side.cells
    assert cells is not None
    if len(cells) > MANY_CELLS:
        low, high = field.min(axis=0) - _MARGIN_UM, field.max(axis=0) + _MARGIN_UM
        near = ((cells.centres >= low) & (cells.centres <= high)).all(axis=1)
        cells = cells[near] if near.sum() >= MIN_PAIRS else cells
    if has_makers_files(cells.path) and not len(cells.outlines):
        try:
            with progress.step("read"):
                cells = _with_makers_outlines(cells)
        except InputError as error:
            progress.warn(f"The cells of {side.name} are shown without their outlines. {error}")
    if cells is side.cells:
        return side
    return redrawn(replace(side, cells=cells)) if side.cells_only else replace(side, cells=cells)


def _with_makers_outlines(cells: Cells) -> Cells:
    """Add the outlines that lie beside the cells' table.

    The radii stay unknown, since an outline that was grown from a nucleus is no soma's size.
    """
    # pandas is slow to import.
    from ..io.cells.slide_files import read_outlines

    found = read_outlines(cells.path, cells.ids) if cells.path else None
    if found is None or len(found[0]) < MIN_PAIRS:
        return cells
    rows, shapes = found
    # The cells may have been scaled or flipped since they were read, and their outlines follow.
    linear = Affine.fit(shapes.centres, cells.centres[rows]).linear
    outlines = (shapes.outlines - shapes.centres[:, None]) @ linear.T + cells.centres[rows, None]
    return replace(
        cells, outlines=outlines.astype(np.float32), owners=rows, depths=np.zeros(len(rows))
    )


def _z_step_um(segmentation: Segmentation, reading: Reading) -> float:
    step_um = reading.spacing_over((None, None, None))[0]
    if step_um is None:
        raise InputError(
            f"{segmentation.name} gives depths in µm, so choosing a plane needs the z step. Give "
            f"it with {reading.option('spacing')} z,y,x."
        )
    return step_um


def _whole_radius(cells: Cells) -> float:
    """Return the median radius weighted by size, so that slivers count for little."""
    known = np.isfinite(cells.radii)
    sizes = cells.radii**2 * np.maximum(np.bincount(cells.owners, minlength=len(cells)), 1)
    return float(np.quantile(cells.radii[known], 0.5, weights=sizes[known], method="inverted_cdf"))


def _usual_step_um(cells: Cells, pixel_um: float) -> float:
    """Estimate the z step in µm at which outlined cells are about as deep as they are wide."""
    if not len(cells.owners):
        return pixel_um
    sections = np.bincount(cells.owners)[cells.owners].mean()
    return float(f"{2 * _whole_radius(cells) * pixel_um / sections:.2g}")


def _in_region(cells: Cells, reading: Reading, name: str, grid: Grid) -> Cells:
    """Keep the cells, which are in the pixels of `grid`, that lie in the region, if one is set."""
    region, option, points = reading.region_um, "--region-um", grid.to_um(cells.centres)
    if reading.region is not None:
        region, option, points = reading.region, "--region", cells.centres + 0.5
    if region is None:
        return cells
    axes = "z,y,x"[-2 * cells.ndim + 1 :]
    if not 2 <= len(region) <= cells.ndim:
        raise InputError(f"{option} needs start:stop for each of {axes}, to suit {name}.")
    low, high = np.transpose(region)
    inside = ((points[:, -len(low) :] >= low) & (points[:, -len(low) :] < high)).all(axis=1)
    if not inside.any():
        spans = zip(np.floor(points.min(axis=0)), np.ceil(points.max(axis=0)), strict=True)
        raise InputError(
            f"None of the cells in {name} lies within {option}. They span "
            f"{','.join(f'{a:.0f}:{b:.0f}' for a, b in spans)} "
            f"{'pixels' if reading.region else 'µm'} along {axes}."
        )
    return cells[inside]
