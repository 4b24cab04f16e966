"""A small simulated study on disk. Its results are fitted to true pairs, without a search."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg import Matches, Progress, Registration
from napari_neuroreg.geometry.transforms import ThinPlateSpline
from napari_neuroreg.inputs.cell_sides import project_onto_slab
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.images.ome_tiff import write_recording
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.methods.search.overlap import with_matched_volume
from napari_neuroreg.methods.search.surface import slab_along
from napari_neuroreg.model import Reading, Recording
from napari_neuroreg.result.files.storage import save_registration
from napari_neuroreg.simulation.studies import simulate_study

DAY1, DAY2, DAY3, STACK, ROUND = "day1.csv", "day2.csv", "day3.csv", "stack.csv", "round1.ome.tif"
CHAIN = [(DAY1, DAY2), (DAY2, DAY3), (DAY3, STACK), (STACK, ROUND)]
#: The round's two channels, and the level of each between the cells.
BACKGROUNDS = {"GCaMP": 100, "Gad1 <b>": 30}


class Laboratory:
    """Cell files, and a round in which a cell's second channel is 1000 plus its id."""

    def __init__(self, folder):
        self.folder, self._results = folder, {}
        simulated = simulate_study(4, days=3, rounds=1, size_um=210).datasets
        self.datasets = dict(zip((DAY1, DAY2, DAY3, STACK, ROUND), simulated, strict=True))
        self.truth = {}
        for name, dataset in self.datasets.items():
            grid, ids = dataset.grid, [str(row + 500) for row in range(len(dataset.cells))]
            pixels = grid.to_pixels(dataset.cells.centres).round(2)
            rows = ([cell, *at] for cell, at in zip(ids, pixels, strict=True))
            write_table(self._cells(name), ["id", *"zyx"[-grid.ndim :]], rows)
            self.truth |= {(name, i): n for i, n in zip(ids, dataset.neurons, strict=True)}
        distance, rows = KDTree(dataset.cells.centres).query(grid.points(), distance_upper_bound=7)
        levels = zip((900, 1500 + rows), BACKGROUNDS.values(), strict=True)
        self.stained = np.array([np.where(distance < 7, *level) for level in levels], np.uint16)
        stained = Recording(self.stained[None], grid.spacing, ROUND, channel_names=(*BACKGROUNDS,))
        write_recording(folder / ROUND, stained)

    def results(self, pairs=CHAIN):
        """The folders of these pairs."""
        for pair in set(pairs) - set(self._results):
            self._results[pair] = self.folder / "results" / "-".join(pair)
            save_registration(self.fit(*pair), self._results[pair], Progress(), outputs=False)
        return [self._results[pair] for pair in pairs]

    def fit(self, moving, fixed):
        own, other, slab = self.side(moving, "moving"), self.side(fixed, "fixed"), None
        neurons = self.datasets[moving].neurons, self.datasets[fixed].neurons
        _, first, second = np.intersect1d(*neurons, return_indices=True)
        matches = Matches.proposed(own.cells.centres[first[:90]], other.cells.centres[second[:90]])
        if own.grid.ndim == 3:
            own, other = (with_matched_volume(s, s.field.bounds, Progress()) for s in (own, other))
        elif other.grid.ndim == 3:
            guess = ThinPlateSpline.fit(matches.moving, matches.fixed, stiffness=10.0)
            slab, _ = slab_along(own.searched, other.searched, guess, 6.0)
            other = project_onto_slab(other, slab, Progress())
        return Registration(own, other, matches, method="cells", slab=slab)

    def side(self, name, role):
        reading = Reading(role, self.datasets[name].grid.spacing, 0 if name == ROUND else None)
        cells = self._cells(name) if name == ROUND else None
        return Source.open(self.folder / name, reading, cells).side(reading.channel, Progress())

    def true_pixels(self, pixels, source, target):
        """Where pixels of a day lie in another dataset."""
        own, other = self.datasets[source], self.datasets[target]
        wanted = np.insert(own.grid.to_um(pixels), 0, 0.0, axis=1)
        living = own.truth.unplace(wanted)
        for _ in range(20):
            living += own.truth.unplace(wanted) - own.truth.unplace(own.truth.carry(living))
        return other.grid.to_pixels(other.truth.carry(living)[:, -other.grid.ndim :])

    def _cells(self, name):
        return self.folder / (name.replace(".ome.tif", ".csv"))


def moved(result, shift_um):
    """The registration with its field put in the wrong place."""
    return result.with_matches(replace(result.matches, fixed=result.matches.fixed + shift_um))


def neuron_of(study):
    links = study.links
    return dict(
        zip(zip(links["dataset"], links["cell_id"], strict=True), links["neuron"], strict=True)
    )


def pairs_in(groups):
    """Every two cells that have the same value in `groups`."""
    members = defaultdict(list)
    for cell, group in groups.items():
        members[group].append(cell)
    return {pair for cells in members.values() for pair in combinations(sorted(cells), 2)}
