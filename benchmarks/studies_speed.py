"""The time and memory to link a large study: `python -m benchmarks.studies_speed [FOLDER]`."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from napari_neuroreg import Matches, Progress, Registration
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.tables.tables import read_table, write_table
from napari_neuroreg.model import Reading
from napari_neuroreg.simulation.deformation import Deformation, placement

from .child import command_cost
from .page import publish, table
from .studies import link_scores

CELLS, MATCHES = 2000, 400
#: Datasets, and cells in each.
CASES = ((30, CELLS), (3, CELLS), (3, 10 * CELLS))
PER_UM2, MISSING, JITTER_UM = 2e-3, 1 / 3, 0.7
#: Every so many days, one is also registered to the day before the last, which closes a loop.
LOOP_EVERY = 3


def construct(folder: Path, datasets: int, cells: int) -> dict:
    """Results fitted to true pairs, without a search. Gives the true neuron of each cell."""
    rng = np.random.default_rng(0)
    count = cells / (1 - MISSING)
    size_um = np.sqrt(count / PER_UM2)
    somata = rng.uniform(0, size_um, (round(1.5 * count), 2))
    somata = np.delete(somata, KDTree(somata).query_pairs(9, output_type="ndarray")[:, 1], axis=0)
    days, truth, middle = [], {}, np.array([0, size_um, size_um]) / 2
    for day in range(datasets):
        linear = placement(rng, rng.uniform(-10, 10), False, 1.0, 0.0)
        warp = Deformation.random(rng, linear, middle, 1.3 * middle, 2.0, 0.0, 2)
        neurons = rng.permutation(min(round(count), len(somata)))[:cells]
        path = folder / f"day{day}.csv"
        write_table(path, "yx", rng.normal(warp(somata[neurons]), JITTER_UM).round(2))
        truth |= {(path.name, str(row)): neuron for row, neuron in enumerate(neurons)}
        days.append((path, neurons))
    pairs = [(day - 1, day) for day in range(1, datasets)]
    for first, second in pairs + [(day - 2, day) for day in range(2, datasets, LOOP_EVERY)]:
        place = folder / "results" / f"day{first}-day{second}"
        if not place.exists():
            sides = [
                Source.open(days[day][0], Reading(spacing=1.0)).side(None, Progress())
                for day in (first, second)
            ]
            rows = np.intersect1d(days[first][1], days[second][1], return_indices=True)[1:]
            # As many matches for each area as a real registration keeps.
            kept = slice(MATCHES * cells // CELLS)
            ends = (side.cells.centres[own[kept]] for side, own in zip(sides, rows, strict=True))
            result = Registration(*sides, Matches.proposed(*ends), method="cells")
            result.save(place)
    return truth


def baseline_seconds(results: list[Path]) -> float:
    """The CPU time of a script that joins the cells.csv files on their ids."""
    start, sets = time.process_time(), DisjointSet()
    for result in results:
        cells, (own, other) = read_table(result / "cells.csv"), result.name.split("-")
        for first, second in zip(cells.text("moving_id"), cells.text("fixed_id"), strict=True):
            if second:
                sets.add((own, first))
                sets.add((other, second))
                sets.merge((own, first), (other, second))
    return time.process_time() - start


def main(folder: Path) -> None:
    rows = []
    for datasets, cells in CASES:
        place = folder / f"{datasets}-of-{cells}"
        truth = construct(place, datasets, cells)
        results = sorted((place / "results").iterdir())
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        seconds, gb = command_cost("link", *results, "--out", place / "study")
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        links = read_table(place / "study" / "links.csv")
        named = zip(links.text("dataset"), links.text("cell_id"), strict=True)
        found, _, right = link_scores(dict(zip(named, links.text("neuron"), strict=True)), truth)
        figures = f"{seconds:.1f}", f"{cpu:.1f}", f"{gb:.2f}", f"{baseline_seconds(results):.1f}"
        rows.append([datasets, len(results), f"{cells:,}", *figures, found, right])
        print(*rows[-1], file=sys.stderr)
    header = ["Days", "Results", "Cells", "Seconds", "CPU", "GB", "Baseline", "Found", "Right"]
    page = f"""
# Time to link a study

Made by `python -m benchmarks.studies_speed`. Simulated days, each without a third of the
cells, are joined by results that were fitted to true pairs. The time is
that of the whole command `neuroreg link`, page included.
The baseline is the CPU time of a script that
joins their cells.csv files.

{table(header, rows)}
"""
    publish("studies_speed", page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
