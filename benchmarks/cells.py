"""Registering from cells, on the real lists at random poses: `python -m benchmarks.cells`."""

from dataclasses import replace

import numpy as np
import tifffile
from scipy.spatial import KDTree

from napari_neuroreg import Image, NoMatchError, register
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.model import Cells, Segmentation

from .common import DATA, turned
from .page import publish, table

#: µm per pixel of the moving and the fixed side.
SPACINGS = {
    "cortex-rois": (1.31, 0.73),
    "mini2p-confocal": (0.91, 0.568),
    "plane-in-stack": (1.31, (2, 0.74, 0.74)),
}
#: The baseline pairs mutual nearest neighbours that are closer than a soma's radius.
BASELINE_REACH_UM = 5.0


def real_cells(name: str, role: str) -> Cells:
    """In pixels."""
    path = DATA / name / f"{role}-RoiSet.zip"
    return read_cells(path if path.exists() else DATA / name / f"{role}-rois").cells


def reference(name: str, *columns: str) -> np.ndarray:
    rows = read_table(DATA / name / "reference.csv")
    return np.column_stack([rows.numbers(column) for column in columns])


def posed(cells: Cells, rng: np.random.Generator) -> Cells:
    """Turned about z by a random angle, mirrored half the time, and shifted."""
    angle = rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turn = turn * (1, rng.choice([-1, 1]))
    shift = rng.uniform(20, 80, 2) - (cells.centres[:, -2:] @ turn.T).min(axis=0)
    centres = np.hstack([cells.centres[:, :-2], cells.centres[:, -2:] @ turn.T + shift])
    return replace(cells, centres=centres, outlines=cells.outlines @ turn.T + shift)


def from_cells(moving: Cells, fixed: Cells, spacings=(1, 1)):
    """The registration of two lists, or the `NoMatchError`."""
    sides = Segmentation(moving, "moving"), Segmentation(fixed, "fixed")
    try:
        return register(*sides, moving_spacing=spacings[0], fixed_spacing=spacings[1])
    except NoMatchError as error:
        return error


def nearest_under_affine(source, target, moving, fixed) -> np.ndarray:
    """The baseline's partner of each moving point, given reference pairs to fit an affine to."""
    placed = Affine.fit(source, target)(moving)
    distance, partner = KDTree(fixed).query(placed)
    mutual = KDTree(placed).query(fixed[partner])[1] == np.arange(len(moving))
    return np.where(mutual & (distance < BASELINE_REACH_UM), partner, -1)


def found_and_contradicted(partner: np.ndarray, pairs: np.ndarray) -> tuple[float, float]:
    given = partner[pairs[:, 0]]
    return np.mean(given == pairs[:, 1]), np.mean((given != pairs[:, 1]) & (given >= 0))


def list_row(name: str, removed: float, poses: int, stated: bool = True) -> list[object]:
    whole = [real_cells(name, role) for role in ("moving", "fixed")]
    pairs = reference(name, "moving_index", "fixed_index").astype(int)
    ours, baseline = [], []
    for seed in range(poses):
        rng = np.random.default_rng(seed)
        rows = [np.sort(rng.permutation(len(c))[round(removed * len(c)) :]) for c in whole]
        moving, fixed = (posed(cells[kept], rng) for cells, kept in zip(whole, rows, strict=True))
        left = pairs[np.isin(pairs[:, 0], rows[0]) & np.isin(pairs[:, 1], rows[1])]
        left = np.column_stack([np.searchsorted(rows[side], left[:, side]) for side in (0, 1)])
        result = from_cells(moving, fixed, SPACINGS[name] if stated else (None, None))
        if not isinstance(result, NoMatchError):
            ours.append(found_and_contradicted(result.cells.partner, left))
        own, other = moving.centres, fixed.centres * SPACINGS[name][1]
        partner = nearest_under_affine(own[left[:, 0]], other[left[:, 1]], own, other)
        baseline.append(found_and_contradicted(partner, left))
    found, contradicted = np.transpose(ours)
    return [
        f"`{name}`" + ("" if stated else ", no pixel sizes"),
        f"{removed:.0%}",
        f"{len(ours)} of {poses}",
        f"{found.mean():.1%} ({found.min():.1%})",
        f"{contradicted.mean():.1%} ({contradicted.max():.1%})",
        "{:.1%}, {:.1%}".format(*np.mean(baseline, axis=0)),
    ]


def stack_rows(poses: int) -> list[list[object]]:
    name = "plane-in-stack"
    moving, fixed = real_cells(name, "moving"), real_cells(name, "fixed")
    own = reference(name, "moving_index")[:, 0].astype(int)
    target = reference(name, "fixed_z", "fixed_y", "fixed_x") * SPACINGS[name][1]

    def row(label, paired, placed, partners):
        misses = (np.linalg.norm(points[own] - target, axis=1) for points in (placed, partners))
        return [label, f"{paired} of {len(moving)}", *(f"{np.nanmedian(m):.1f}" for m in misses)]

    rows = []
    for seed in range(poses):
        cells = from_cells(posed(moving, np.random.default_rng(seed)), fixed, SPACINGS[name]).cells
        rows.append(row(f"Pose {seed}", cells.paired.sum(), cells.placed, cells.fixed_centres))
    centres, source = fixed.centres * SPACINGS[name][1], moving.centres[own]
    partner = nearest_under_affine(source, target, moving.centres, centres)
    partners = np.where(partner[:, None] >= 0, centres[partner], np.nan)
    placed = Affine.fit(source, target)(moving.centres)
    return [*rows, row("Baseline", (partner >= 0).sum(), placed, partners)]


def image_rows(poses: int) -> list[list[object]]:
    name = "cortex-rois"
    own_um, other_um = SPACINGS[name]
    data = tifffile.imread(DATA / name / "moving.tif")[0].astype(np.float32)
    fixed = Segmentation(real_cells(name, "fixed"), "fixed")
    source = reference(name, "moving_y", "moving_x") * own_um
    target = reference(name, "fixed_y", "fixed_x") * other_um

    def row(label, mapped, cells=None):
        paired = "" if cells is None else f"{cells.paired.sum()} of {len(cells)}"
        return [label, f"{np.median(np.linalg.norm(mapped - target, axis=1)):.1f}", paired]

    rows = []
    for seed in range(poses):
        image, move = turned(Image(data, (own_um, own_um)), np.random.default_rng(seed))
        result = register(image, fixed, fixed_spacing=other_um)
        rows.append(row(f"Pose {seed}", result.transform(move(source)), result.cells))
    result = register(DATA / name / "moving.tif", DATA / name / "fixed-RoiSet.zip")
    mapped = result.map_points(source / own_um) * other_um
    rows.append(row("The files as they are, with no option", mapped, result.cells))
    return [*rows, row("Affine fit to the reference itself", Affine.fit(source, target)(source))]


def stranger_rows() -> list[list[object]]:
    rows = []
    rng = np.random.default_rng(0)
    for own, other in (
        ("cortex-rois", "mini2p-confocal"),
        ("mini2p-confocal", "cortex-rois"),
        ("plane-in-stack", "mini2p-confocal"),
        ("mini2p-confocal", "plane-in-stack"),
    ):
        moving, fixed = posed(real_cells(own, "moving"), rng), real_cells(other, "fixed")
        result = from_cells(moving, fixed, (SPACINGS[own][0], SPACINGS[other][1]))
        refused = isinstance(result, NoMatchError)
        significance = (result if refused else result.pose).significance
        rows.append([f"`{own}` in `{other}`", f"{int(refused)} of 1", f"{significance:.1f}"])
    return rows


def main() -> None:
    lists = [
        list_row("cortex-rois", 0, 4),
        list_row("cortex-rois", 0, 2, stated=False),
        list_row("mini2p-confocal", 0, 4),
        list_row("mini2p-confocal", 0, 2, stated=False),
        list_row("cortex-rois", 0.4, 8),
        list_row("mini2p-confocal", 0.4, 20),
    ]
    header = ["Data", "Removed", "Registered", "Found", "Contradicted", "Baseline"]
    page = f"""
# Registering from cells

Made by `python -m benchmarks.cells`. The data are real (Wang et al. 2026, the examples of
Soma-print) unless a row says otherwise. Their references were computed by a script, and no person
checked them. A pose is a random turn, shift and mirroring.

The baseline is given the answer: it fits an affine map to the reference pairs, and takes mutual
nearest neighbours within {BASELINE_REACH_UM:g} µm.

## List to list, from ROIs alone

Each side loses a random share of its cells. Of the reference pairs that remain, one is found if
the table has it, and contradicted if the table gives its moving cell another partner. Figures are
means over the runs that registered, with the worst in brackets. The last row is not a held-out
figure: the last step of matching was chosen on it.

{table(header, lists)}

## A plane of cells in a stack of cells

`plane-in-stack`. Distances are medians in 3D, in µm. The reference lies on a surface, and a
partner's centre may lie above or below that.

{table(["Run", "Paired", "Warp to reference", "Partner to reference"], stack_rows(2))}

## An image to a list

Channel 0 of `cortex-rois/moving.tif`, with no moving ROIs, against the fixed ROIs. The file's own
pixel size is wrong by a factor of 3.8.

{table(["Run", "Median error, µm", "Detected cells paired"], image_rows(3))}

## Lists of different animals

{table(["Lists", "No match", "Highest significance"], stranger_rows())}
"""
    publish("cells", page)


if __name__ == "__main__":
    main()
