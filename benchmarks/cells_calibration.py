"""Whether cell probabilities can be trusted: `python -m benchmarks.cells_calibration`."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg import Identities, NoMatchError, register
from napari_neuroreg.simulation import simulate_pair
from tests.simulated.cell_lists import simulate_cell_lists

from .cells import from_cells
from .page import publish, table

#: A registration's table, and the true fixed row of each moving cell: -1 for none.
Case = tuple[Identities, np.ndarray]
BINS = np.linspace(0, 1, 11)[1:-1]
#: A detection this close to a simulated soma is that soma.
SAME_UM = 4.0
#: For a detection that is no listed soma, whose right answer is not known.
UNKNOWN = -2


def lists(seeds: range, **options) -> Iterator[Case | None]:
    for seed in seeds:
        rng = np.random.default_rng([seed, 1])
        simulated = simulate_cell_lists(
            seed,
            per_mm3=rng.uniform(1e5, 3.5e5),
            missing=rng.uniform(0.05, 0.4),
            jitter_um=rng.uniform(0.5, 1.5),
            bend_um=rng.uniform(1, 6),
            outlined=bool(seed % 2),
            **options,
        )
        result = from_cells(simulated.moving, simulated.fixed, (1, (1,) * simulated.fixed.ndim))
        if isinstance(result, NoMatchError):
            yield None
        else:
            rows = result.fixed.cells.rows
            truth = [rows.get(str(row), -1) for row in simulated.partner]
            yield result.cells, np.array(truth)


def images(seeds: range, detected: bool) -> Iterator[Case | None]:
    for seed in seeds:
        pair = simulate_pair(seed, size_um=320, appearance="hard" if seed % 2 else "typical")
        rng = np.random.default_rng(seed)
        given = {
            f"{role}_cells": image.grid.to_pixels(rng.normal(cells, 0.8))
            for role, image, cells in (
                ("moving", pair.moving, pair.moving_cells),
                ("fixed", pair.fixed, pair.fixed_cells),
            )
            if not detected
        }
        try:
            cells = register(pair.moving, pair.fixed, method="correlation", **given).cells
        except NoMatchError:
            yield None
            continue
        truth = np.full(len(pair.moving_cells), -1)
        truth[pair.pairs[:, 0]] = pair.pairs[:, 1]
        if detected:
            # Each soma's detection on the fixed side; the extra last entry is for "none".
            miss, found = KDTree(cells.fixed.centres).query(pair.fixed_cells)
            found = np.append(np.where(miss < SAME_UM, found, -1), -1)
            miss, soma = KDTree(pair.moving_cells).query(cells.moving.centres)
            truth = np.where(miss < SAME_UM, found[truth[soma]], UNKNOWN)
            listed = KDTree(pair.fixed_cells).query(cells.fixed.centres)[0] < SAME_UM
            truth[cells.paired & ~listed[cells.partner]] = UNKNOWN
        yield cells, truth


def calibration_error(probability: np.ndarray, right: np.ndarray) -> float:
    """The mean gap between stated and observed, over ten bins weighted by their size."""
    gaps = np.bincount(np.digitize(probability, BINS), probability - right)
    return float(np.abs(gaps).sum() / len(probability))


def row(label: str, runs: Iterator[Case | None]) -> list[object]:
    runs = list(runs)
    cases = [case for case in runs if case]
    columns = [
        np.array([cells.probability, cells.partner == truth, cells.paired, cells.distance_um])[
            :, truth != UNKNOWN
        ]
        for cells, truth in cases
    ]
    probability, right, paired, distance = np.hstack(columns)
    pairs = paired == 1
    sure = pairs & (probability > 0.95)
    by_distance = np.exp(-((distance[pairs] / 5) ** 2) / 2)
    return [
        label,
        f"{len(cases)} of {len(runs)}",
        pairs.sum(),
        f"{calibration_error(probability[pairs], right[pairs]):.3f}",
        f"{calibration_error(probability, right):.3f}",
        f"{right[sure].mean():.1%} of {sure.sum()}",
        f"{(1 - probability[pairs]).sum():.0f}, {(1 - right[pairs]).sum():.0f}",
        f"{calibration_error(by_distance, right[pairs]):.3f}",
    ]


def main() -> None:
    rows = [
        row("Two lists", lists(range(100, 130))),
        row("A list in a stack", lists(range(200, 208), size_um=300, stack_um=60)),
        row("Images with given cells", images(range(300, 306), detected=False)),
        row("Images with detected cells", images(range(300, 306), detected=True)),
    ]
    header = [
        *("Input", "Registered", "Pairs", "Error, pairs", "Error, all rows", "Right above 0.95"),
        *("False pairs: expected, actual", "Error, baseline"),
    ]
    page = f"""
# Calibration of cell probabilities

Made by `python -m benchmarks.cells_calibration`, on simulated data at random poses. The lists vary
in density, in bend, in the jitter of their centres (0.5 to 1.5 µm) and in the share that each side
overlooks (5 to 40%). Half of the image pairs are of the simulator's hard kind.

The error is the mean gap between the stated probability and the share that is right, over ten
bins. "All rows" includes the answer "no partner". The baseline gives the same pairs a Gaussian of
their distance, 5 µm wide.

{table(header, rows)}

The last row leaves out detections that are not within {SAME_UM:g} µm of a listed soma: a
probability says whether two finds are one thing, not whether that thing is a cell.
"""
    publish("cells_calibration", page)


if __name__ == "__main__":
    main()
