"""The tables of a study, each as its columns by name.

`links.csv` has a row for each cell of each dataset. Of a volume that only planes were registered
to, it has the cells within 50 µm of those planes, and of a large slide those around the fields.

- `neuron` is a number from 0.
- `dataset` is the file's name, with as many of its folders as make it unique.
- `cell_id` is the cell's id in your own file. In one of several planes or sections, that part's
  number and a colon come first, as in `2:17`.
- `probability` is the probability that the cell belongs with the neuron's other cells. If there are
  none, it is the probability that no other dataset has it.

A soma that a result surely finds in two planes of a dataset has a row for each of the two cells,
with the same `neuron`. The other tables have only the first.

`neurons.csv` has a row for each `neuron`. A column for each dataset holds the id of its cell there,
or nothing, and `DATASET:verdict` says what that means. `probability` is the probability that all
these cells belong together.

`conflicts.csv` lists what does not fit, with the result that it comes from. Its `kind` is one of:

- `wrong registration`: it disagrees with a loop, and is to blame. The study does without it.
- `open loop`: it disagrees with a loop, but nothing tells which registration is wrong. All are
  kept.
- `decisions`: you confirmed this pair in a result, but another of your decisions rules it out.
- `cells`: a result pairs these two cells, with the `probability` given, but the study does not.

`positions.csv` gives each cell's centre in the pixels of its dataset, or of its own section.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...model import Array
from ...model.identities import SURE
from ...result.apply.brightness import Brightness
from .linked import Conflict, Linked

Columns: TypeAlias = dict[str, list[Any]]


def links_table(study: Linked) -> Columns:
    """A row for each cell, neuron by neuron."""
    network, neurons = study.network, study.found
    numbers, ids = list(range(network.starts[-1])), _ids(study).tolist()
    for dataset, start in zip(network.datasets, network.starts, strict=False):
        numbers += [start + row for row in dataset.duplicates.values()]
        ids += dataset.duplicates
    order = np.lexsort(np.array([numbers, neurons.neuron_of[numbers]]))
    cells = np.take(numbers, order)
    return {
        "neuron": neurons.neuron_of[cells].tolist(),
        "dataset": _names(study)[network.dataset_of[cells]].tolist(),
        "cell_id": [ids[row] for row in order],
        "probability": neurons.cell_probability[cells].round(4).tolist(),
    }


def neurons_table(
    study: Linked, brightness: Mapping[int, Brightness], shown: Array | None = None
) -> Columns:
    """A row for each neuron. The (neurons, datasets) mask `shown` limits who has a brightness."""
    network, neurons, names = study.network, study.found, _names(study)
    there = neurons.cells >= 0
    ids = np.where(there, _ids(study)[neurons.cells], np.array(None))
    columns: Columns = {"neuron": list(range(len(neurons)))}
    columns |= dict(zip(names, ids.T.tolist(), strict=True))
    columns["probability"] = neurons.probability.round(4).tolist()
    for index, measured in brightness.items():
        rows = neurons.cells[:, index] - network.starts[index]
        wanted = (there if shown is None else shown)[:, index]
        columns |= measured.columns(names[index], np.where(wanted, rows, -1))
    verdicts = zip(names, neurons.verdicts.T.tolist(), strict=True)
    return columns | {f"{name}:verdict": column for name, column in verdicts}


def positions_table(study: Linked) -> Columns:
    """A row for each cell, dataset by dataset, with its centre in that dataset's pixels."""
    network = study.network
    pixels = np.full((network.starts[-1], 3), np.nan)
    for index, dataset in enumerate(network.datasets):
        side, cells = dataset.side, dataset.cells
        own = side.to_pixels(cells.centres, cells.parts)[:, "section" in side.axes :]
        pixels[network.cells_of(index), -own.shape[1] :] = own.round(3)
    return {
        "dataset": _names(study)[network.dataset_of].tolist(),
        "cell_id": _ids(study).tolist(),
        **dict(zip(("z_px", "y_px", "x_px"), pixels.T.tolist(), strict=True)),
    }


def conflicts_table(study: Linked) -> Columns:
    return {name: [getattr(row, name) for row in study.conflict_rows] for name in Conflict._fields}


def review_columns(study: Linked) -> list[Array]:
    """For each neuron: its number, its count of cells, its probability, state and first cell."""
    neurons, first = study.found, study.found.first_cells
    states = np.select(
        [neurons.confirmed, neurons.probability < SURE, neurons.sizes > 1],
        ["confirmed", "unsure", "linked"],
        "alone",
    )
    cells = _names(study)[study.network.dataset_of[first]] + " " + _ids(study)[first]
    return [np.arange(len(neurons)), neurons.sizes, neurons.probability, states, cells.astype(str)]


class ConflictList(NamedTuple):
    """The rows of `Linked.conflict_rows`, as a review needs them."""

    #: (n,) a number for each conflict that stays the same from one decision to the next.
    keys: Array
    #: (n, 2) its moving and its fixed cell, or -1 where it is about a whole registration.
    cells: Array
    #: (n,) bool: a person has ruled on it.
    decided: Array
    #: Its two ends as text, its probability and its state.
    columns: list[Array]


def conflict_list(study: Linked) -> ConflictList:
    network, rows, constraints = study.network, study.conflict_rows, study.constraints
    cells, labels = np.full((len(rows), 2), -1), []
    for own, row in zip(cells, rows, strict=True):
        ends = (row.dataset, row.cell_id), (row.other_dataset, row.other_cell_id)
        labels.append([f"{name} {cell or ''}".strip() for name, cell in ends])
        for side, (name, cell) in enumerate(ends):
            if cell is not None:
                index = network.index(name)
                own[side] = network.starts[index] + network.datasets[index].cells.rows[cell]
    whole = cells[:, 0] < 0
    keys = np.where(whole, -1 - np.arange(len(rows)), cells @ (network.starts[-1], 1))
    apart = np.concatenate([constraints.apart, constraints.apart[:, ::-1]])
    ruled = constraints.confirmed[cells].any(axis=1)
    decided = ~whole & (ruled | np.isin(keys, apart @ (network.starts[-1], 1)))
    states = np.select([whole, decided], ["warp", "decided"], "open")
    chances = np.array([row.probability for row in rows], float)
    first, second = np.array(labels, str).reshape(-1, 2).T
    return ConflictList(keys, cells, decided, [first, second, chances, states])


def _names(study: Linked) -> Array:
    return np.array([dataset.name for dataset in study.network.datasets], object)


def _ids(study: Linked) -> Array:
    return np.array([name for own in study.network.datasets for name in own.cells.ids], object)
