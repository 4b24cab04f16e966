"""Real tissue that is expanded, squeezed, torn or inverted, and how honest its errors are."""

import csv
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import tifffile
from scipy import ndimage

from napari_neuroreg import Image, Matches, NoMatchError, Progress, Settings, register
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.workflows.register.pipeline import unmatched
from tests.simulated.artefacts import torn

from .common import DATA, REAL_PAIRS, Pair, real_pair
from .page import publish, table

OFF_UM = 10.0


def rows_of(path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def changed(pair: Pair) -> Iterator[tuple[str, Pair]]:
    fixed, points = pair.fixed, pair.fixed_points
    yield "As it is", pair
    yield "Inverted", replace(pair, fixed=replace(fixed, data=-fixed.data))
    along = np.array([0.6, 0.8])
    squeeze, middle = np.eye(2) - np.outer(along, along) * 0.375, np.divide(fixed.data.shape, 2)
    back = np.linalg.inv(squeeze)
    data = ndimage.affine_transform(fixed.data, back, middle - back @ middle, order=1)
    moved = fixed.grid.to_um((fixed.grid.to_pixels(points) - middle) @ squeeze + middle)
    yield "Squeezed 1.6 times", replace(pair, fixed=replace(fixed, data=data), fixed_points=moved)
    for gap_um in (40, 100):
        image, tear = torn(fixed, Affine.identity(2), np.median(points[:, 1]) + 3, gap_um * along)
        yield f"Torn by {gap_um} µm", replace(pair, fixed=image, fixed_points=tear(points))


def plane_rows(misses: list[np.ndarray], expected: list[np.ndarray]) -> Iterator[list[object]]:
    for name in REAL_PAIRS:
        for change, pair in changed(real_pair(name)):
            ends = pair.moving_points, pair.fixed_points
            baseline = f"{pair.error_um(Affine.fit(*ends)):.1f}"
            try:
                result = register(pair.moving, pair.fixed)
            except NoMatchError:
                yield [f"`{name}`", change, "no match", "", "", "", baseline]
                continue
            misses.append(np.linalg.norm(result.transform(ends[0]) - ends[1], axis=1))
            expected.append(result.quality.expected_error_um(ends[0]))
            off = misses[-1] > OFF_UM
            silent = off & result.quality.trusted(ends[0])
            figures = f"{np.median(misses[-1]):.1f}", f"{off.mean():.0%}", f"{silent.mean():.0%}"
            yield [f"`{name}`", change, result.quality.grade, *figures, baseline]


def expanded_rows() -> Iterator[list[object]]:
    for folder in sorted(path for path in (DATA / "two-photon-hcr").iterdir() if path.is_dir()):
        for fixed in sorted(folder.glob("fixed*.csv")):
            start, sizes = time.process_time(), (1, 1, 1)
            try:
                result = register(
                    folder / "moving.csv", fixed, moving_spacing=sizes, fixed_spacing=sizes
                )
            except NoMatchError:
                yield [folder.name, fixed.stem, "no match", "", "", ""]
                continue
            seconds, cells = time.process_time() - start, result.cells
            pairs = [
                (cells.moving.rows[row["moving_id"]], cells.fixed.rows[row["fixed_id"]])
                for row in rows_of(folder / "reference.csv")
                if row["fixed_id"] in cells.fixed.rows
            ]
            own, other = np.transpose(pairs)
            right, sure = cells.partner[own] == other, cells.probability[own] > 0.95
            placed = Affine.fit(cells.moving.centres[own], cells.fixed.centres[other])
            gaps = placed(cells.moving.centres[own])[:, None] - cells.fixed.centres
            nearest = np.linalg.norm(gaps, axis=2).argmin(axis=1) == other
            shares = right.mean(), np.mean(~right[sure]), nearest.mean()
            yield [folder.name, fixed.stem, *(f"{share:.1%}" for share in shares), f"{seconds:.0f}"]


def seeded_rows() -> Iterator[list[object]]:
    folder, size_um = DATA / "hippocampus", 1.8
    images = [
        Image(tifffile.imread(folder / f"{role}.tif"), size_um) for role in ("moving", "fixed")
    ]
    reference = rows_of(folder / "reference.csv")
    own, other = (
        size_um * np.array([[row[f"{role}_y"], row[f"{role}_x"]] for row in reference], float)
        for role in ("moving", "fixed")
    )
    for seed in range(3):
        given, rest = np.split(np.random.default_rng(10 + seed).permutation(len(own)), [5])
        start = unmatched(*images, Settings(), Progress())
        start = start.with_matches(Matches.placed(own[given], other[given]))
        results = register(*images, previous=start), start
        errors = (
            np.median(np.linalg.norm(r.transform(own) - other, axis=1)[rest]) for r in results
        )
        yield [seed, results[0].matches.kept.sum(), *(f"{error:.1f}" for error in errors)]


def main() -> None:
    misses, expected = [], []
    header = ["Pair", "Fixed image", "Grade", "Error", "Off", "Off and trusted", "Best affine map"]
    planes = table(header, list(plane_rows(misses, expected)))
    miss, stated = np.concatenate(misses), np.concatenate(expected)
    header = ["Mouse", "List", "Found", "Wrong above 0.95", "Baseline", "CPU seconds"]
    publish(
        "real_tissue",
        f"""# Tissue as it comes

`python -m benchmarks.real_tissue`, with no hint. Errors are medians in µm, and a point is off by
more than {OFF_UM:g} µm. The baselines are given the reference pairs.

{planes}

Of all these points, {np.mean(miss < 2 * stated):.0%} lie within twice their expected error. The
median of that is {np.median(stated):.1f} µm, and the median of the real one {np.median(miss):.1f}.

## Expanded tissue

All reference pairs of `two-photon-hcr`, of which a few may be wrong. The baseline takes the nearest
cell under the best affine map.

{table(header, list(expanded_rows()))}

## From five pairs

`hippocampus`, from five of its reference pairs, with the error at the others.

{table(["Draw", "Matches", "Error", "The five pairs alone"], list(seeded_rows()))}
""",
    )


if __name__ == "__main__":
    main()
