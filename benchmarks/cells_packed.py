"""Off-by-one errors among packed cells: `python -m benchmarks.cells_packed`."""

import numpy as np

from napari_neuroreg import FitError, Progress, register
from napari_neuroreg.geometry.points import neighbour_distance
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline, resample
from napari_neuroreg.io.cells.points import read_points
from napari_neuroreg.methods.cells.icp import capture, icp
from napari_neuroreg.methods.cells.matching import cell_likeness
from napari_neuroreg.model import Side
from tests.simulated.cell_lists import simulate_packing

from .common import DATA
from .page import publish, table

RUNS = 40
#: (label, whether cells first choose among their neighbours, what they are compared by)
VARIANTS = (
    ("Plain trimmed ICP", False, None),
    ("Zernike weights on the closest points only, as in sim_reg", False, "images"),
    ("Choosing among neighbours, without likeness", True, None),
    ("**Shipped**, with images", True, "images"),
    ("**Shipped**, with positions alone", True, "positions"),
)


def aligned(sides: list[Side], start: np.ndarray, choosing: bool, by: str | None):
    """ICP's result from the `start` positions of the moving cells; None where it gives up."""
    moving, fixed = (side.cells.centres for side in sides)
    if by == "positions":
        sides = [Side(side.name, side.grid, cells=side.cells, cells_only=True) for side in sides]
    likeness = by and cell_likeness(*sides, Affine.fit(moving, start).linear)
    try:
        start = capture(moving, fixed, start, likeness, Progress()) if choosing else start
        return icp(moving, fixed, start, likeness, Progress())
    except FitError:
        return None


def one_cell_off(apart: float, run: int) -> np.ndarray:
    """A step to one of a hexagonal lattice's six neighbours."""
    return apart * np.array([np.sin(run * np.pi / 3), np.cos(run * np.pi / 3)])


def simulated_rows() -> list[list[object]]:
    recovered = np.zeros(len(VARIANTS), int)
    for run in range(RUNS):
        lists, *images = simulate_packing(100 + run, apart_um=11.0)
        cells = lists.moving, lists.fixed
        sides = [Side("", i.grid, i, cells=c) for i, c in zip(images, cells, strict=True)]
        start = lists.truth.affine(lists.moving.centres) + one_cell_off(11.0, run)
        for row, (_, *variant) in enumerate(VARIANTS):
            if found := aligned(sides, start, *variant):
                recovered[row] += (
                    np.mean(lists.partner[found.moving_rows] == found.fixed_rows) > 0.95
                )
    return [[v[0], f"{count} of {RUNS}"] for v, count in zip(VARIANTS, recovered, strict=True)]


def real_rows() -> tuple[str, list[list[object]]]:
    folder = DATA / "packed-cells"
    points = [read_points(folder / f"{name}_points.csv").pixels - 1 for name in ("model", "scene")]
    images = folder / "model.tif", folder / "scene.tif"
    result = register(*images, moving_cells=points[0], fixed_cells=points[1], method="cells")
    sides, cells = [result.moving, result.fixed], result.cells
    moving, pixel = cells.moving.centres, result.fixed.grid.spacing[0]

    def agreement(placed: np.ndarray) -> float:
        """The images' rank correlation, over the box that holds the cells."""
        warp = ThinPlateSpline.fit(moving, placed, stiffness=1e-2)
        grid = result.moving.image.grid
        box = tuple(
            map(slice, points[0].min(axis=0).astype(int), points[0].max(axis=0).astype(int))
        )
        both = np.array(
            [result.moving.image.data[box], resample(result.fixed.image, warp, grid)[box]]
        )
        both = both[:, np.isfinite(both).all(axis=0)]
        return float(np.corrcoef(both.argsort(axis=1).argsort(axis=1))[0, 1])

    apart = neighbour_distance(cells.placed)
    rows = []
    for label, *variant in VARIANTS:
        starts = [cells.placed + one_cell_off(apart, run) for run in range(6)]
        ends = [aligned(sides, start, *variant) for start in starts]
        same = [
            end and np.mean(cells.partner[end.moving_rows] == end.fixed_rows) > 0.9 for end in ends
        ]
        correlation = np.mean([agreement(end.placed) for end in ends if end])
        rows.append([label, f"{sum(map(bool, same))} of 6", f"{correlation:.2f}"])
    summary = (
        f"With no start at all, `register` pairs {cells.paired.sum()} of {len(cells)} cells, "
        f"a median of {np.nanmedian(cells.distance_um) / pixel:.1f} px from where the warp puts "
        f"them, and expects {cells.expected_false_pairs:.0f} to be false. The images' rank "
        f"correlation rises from {agreement(result.fixed.grid.to_um(points[0])):.2f} to "
        f"{agreement(cells.placed):.2f}."
    )
    return summary, rows


def main() -> None:
    summary, rows = real_rows()
    page = f"""
# Packed cells

Made by `python -m benchmarks.cells_packed`. Each run starts one whole cell off, so that the
closest fixed cell to every moving one is its partner's neighbour.

## Simulated hexagonal packing

Cells lie 11 µm apart, with 7% jitter; a tenth is missing on each side, and brightness correlates
by about 0.56 between the sides. A run has recovered if over 95% of its pairs are right.

{table(["Method", "Recovered"], simulated_rows())}

## `packed-cells` (real; kpmoorse/sim_reg)

This pair has no reference. {summary}

The runs below start one cell off that result, in six directions.

{table(["Method", "Came back to it", "Image correlation"], rows)}
"""
    publish("cells_packed", page)


if __name__ == "__main__":
    main()
