"""Linking across days and rounds: `python -m benchmarks.studies [FOLDER]`.

The registrations are kept in FOLDER, if one is given, and are not made again.
"""

import itertools
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from napari_neuroreg import Progress, Registration, Study, link, register
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.simulation.studies import simulate_study
from napari_neuroreg.workflows.study.plan import link_list

from .common import DATA
from .page import publish, table

SPACING_UM, SURE = 2.35, 0.95
#: The settings were chosen on seed 0.
SEEDS = (1,)
#: How far a planted registration is moved; the least is just over a cell's width.
SHIFTS_UM = (12.0, 25.0, 100.0)


def five_days(folder: Path) -> dict[tuple[int, int], Registration]:
    results = {}
    for pair in itertools.combinations(range(1, 6), 2):
        place = folder / "day{}-day{}".format(*pair)
        if not place.exists():
            files = [DATA / "five-days" / f"day{day}-RoiSet.zip" for day in pair]
            register(*files, moving_spacing=SPACING_UM, fixed_spacing=SPACING_UM).save(place)
        results[pair] = Registration.load(place)
    return results


def linked(study: Study) -> dict:
    """The neuron of each (dataset, id)."""
    links = study.links
    cells = zip(links["dataset"], links["cell_id"], strict=True)
    return dict(zip(cells, links["neuron"], strict=True))


def joined(results, name=lambda side: side.name) -> dict:
    """The baseline: what a script does that joins the cells.csv files on their ids."""
    sets = DisjointSet()
    for result in results:
        cells, own, other = result.cells, name(result.moving), name(result.fixed)
        for cell in (*((own, i) for i in cells.moving_ids), *((other, i) for i in cells.fixed.ids)):
            sets.add(cell)
        for first, second in zip(cells.moving_ids, cells.fixed_ids, strict=True):
            if second is not None:
                sets.merge((own, first), (other, second))
    return {cell: sets[cell] for cell in sets}


def recovered(neuron_of: dict, hidden: Registration) -> np.ndarray:
    """The confident pairs of `hidden`, those recovered, and those of which a cell has another."""
    cells, own, other = hidden.cells, hidden.moving.name, hidden.fixed.name
    sizes = Counter((neuron, dataset) for (dataset, _), neuron in neuron_of.items())
    counts = np.zeros(3, int)
    for row in np.flatnonzero(cells.paired & (cells.probability > SURE)):
        first, second = (
            neuron_of[own, cells.moving_ids[row]],
            neuron_of[other, cells.fixed_ids[row]],
        )
        same = first == second
        counts += (1, same, sizes[first, other] > same or sizes[second, own] > same)
    return counts


def left_out_rows(results: dict) -> list[list[str]]:
    chain = [result for (a, b), result in results.items() if b == a + 1]
    others = [result for result in results.values() if result not in chain]
    cases = {
        "One pair left out, each of the 10 in turn": [
            ([r for r in results.values() if r is not hidden], [hidden])
            for hidden in results.values()
        ],
        "Only consecutive days given; the other 6 pairs": [(chain, others)],
    }
    rows = []
    for label, trials in cases.items():
        for method, neurons in (("link", lambda r: linked(link(r))), ("baseline", joined)):
            made = [(neurons(given), hidden) for given, hidden in trials]
            counts = np.array([recovered(found, r) for found, hidden in made for r in hidden])
            shares, total = counts[:, 1:] / counts[:, :1], counts.sum(axis=0)
            rows.append(
                [
                    label,
                    method,
                    f"{total[1] / total[0]:.1%} (worst {shares[:, 0].min():.1%})",
                    f"{total[2] / total[0]:.2%} (worst {shares[:, 1].max():.2%})",
                ]
            )
    return rows


def planted(results: dict) -> str:
    """One registration of a triangle is moved; each triangle in turn, and each of its sides."""
    rng, named, trials = np.random.default_rng(0), Counter(), Counter()
    for number, days in enumerate(itertools.combinations(range(1, 6), 3)):
        loop = [results[pair] for pair in itertools.combinations(days, 2)]
        for side, result in enumerate(loop):
            shift_um, angle = SHIFTS_UM[(number + side) % 3], rng.uniform(0, 2 * np.pi)
            moved = result.matches.fixed + shift_um * np.array([np.sin(angle), np.cos(angle)])
            wrong = result.with_matches(replace(result.matches, fixed=moved))
            blamed = _blamed(link([wrong if other is result else other for other in loop]))
            named[shift_um] += blamed == [(result.moving.name, result.fixed.name)]
            trials[shift_um] += 1
    counts = ", ".join(f"{named[s]} of {trials[s]} at {s:g} µm" for s in SHIFTS_UM)
    return (
        f"A registration that was moved was named, and it alone, in {counts}. With none moved, "
        f"{len(_blamed(link(results.values())))} of the 10 were named. The baseline names none."
    )


def _blamed(study: Study) -> list[tuple[str, str]]:
    rows = zip(*map(study.conflicts.get, ("kind", "dataset", "other_dataset")), strict=True)
    return [(own, other) for kind, own, other in rows if kind != "cells"]


def simulated_rows(seed: int, folder: Path) -> list[list[str]]:
    study, truth, listed = simulate_study(seed), {}, []
    for dataset in study.datasets:
        name, grid = dataset.name, dataset.grid
        pixels = grid.to_pixels(dataset.cells.centres).round(3)
        write_table(folder / f"{name}.csv", "zyx"[-grid.ndim :], pixels)
        listed.append([name, dataset.kind, f"{name}.csv", " x ".join(map(str, grid.spacing))])
        truth |= {(name, str(row)): neuron for row, neuron in enumerate(dataset.neurons)}
    write_table(folder / "datasets.csv", ["name", "kind", "image", "spacing"], listed)
    found, _ = link_list(folder / "datasets.csv", folder / "study", Progress(), workers=1)
    results = [pair.open() for pair in found.gathered.pairs.values()]
    neuron_of, links, neurons = linked(Study(found)), Study(found).links, Study(found).neurons
    members = _members(neuron_of)
    sizes = Counter(truth.values())

    def is_right(cell, group) -> bool:
        """With at least half of its neuron's other cells; if it has none, rightly so."""
        same = sum(truth[other] == truth[cell] for other in group) - 1
        return sizes[truth[cell]] == 1 if len(group) == 1 else 2 * same >= len(group) - 1

    cells = [
        is_right((dataset, name), members[neuron])
        for neuron, dataset, name, chance in zip(*links.values(), strict=True)
        if chance > SURE
    ]
    whole = [
        _is_pure(members[neuron], truth, sizes)
        for neuron, chance in enumerate(neurons["probability"])
        if chance > SURE
    ]
    plain = joined(results, lambda side: side.name.removesuffix(".csv"))
    pure = [_is_pure(group, truth, sizes) for group in _members(plain).values()]
    sure_rows = f"{np.mean(whole):.1%} of {len(whole)}", f"{np.mean(cells):.1%} of {len(cells)}"
    return [
        [seed, len(results), "link", *link_scores(neuron_of, truth), *sure_rows],
        [
            seed,
            len(results),
            "baseline",
            *link_scores(plain, truth),
            f"{np.mean(pure):.1%} of all",
            "",
        ],
    ]


def _members(neuron_of: dict) -> dict:
    members = defaultdict(list)
    for cell, neuron in neuron_of.items():
        members[neuron].append(cell)
    return members


def _is_pure(group: list, truth: dict, sizes: Counter) -> bool:
    alone = sizes[truth[group[0]]] == 1
    return alone if len(group) == 1 else len({truth[cell] for cell in group}) == 1


def link_scores(neuron_of: dict, truth: dict) -> list[str]:
    """Of the true pairs of cells, all and those with a day, the share found; and the precision."""
    true, made = (
        {
            pair
            for group in _members(own).values()
            for pair in itertools.combinations(sorted(group), 2)
        }
        for own in (truth, neuron_of)
    )
    of_days = {pair for pair in true if pair[0][0].startswith("day")}
    return [f"{len(true & made & some) / len(some):.1%}" for some in (true, of_days, made)]


def main(folder: Path) -> None:
    results = five_days(folder / "five")
    rows = [row for seed in SEEDS for row in simulated_rows(seed, folder / f"simulated-{seed}")]
    header = ["Seed", "Pairs", "Method", "Links found", "Of those with a day", "Links right"]
    page = f"""
# Linking a study

Made by `python -m benchmarks.studies`. The baseline joins the cells.csv files of the same
registrations on their ids. A link is two cells of one neuron.

On real `five-days`, a left-out pair's matches over {SURE} are looked for in the study. One is
contradicted if either of its cells is linked to another cell of the other day.

{table(["Case", "Method", "Recovered", "Contradicted"], left_out_rows(results))}

{planted(results)}

Each simulated study has 4 days, a stack and 3 rounds, with a third of the cells missing from each,
and is registered from its lists of cells by `neuroreg link`. The last two columns count the rows of
neurons.csv and links.csv over {SURE}. A cell that is left alone is wrong if any dataset has it.

{table([*header, "Sure neurons right", "Sure cells right"], rows)}
"""
    publish("studies", page)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
