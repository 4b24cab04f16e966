import csv

import numpy as np
import pytest

from napari_neuroreg import register
from napari_neuroreg.model import Segmentation
from napari_neuroreg.simulation import simulate_pair
from tests.simulated.cell_lists import simulate_cell_lists


@pytest.fixture(scope="session")
def lists():
    return simulate_cell_lists(1, size_um=300, outlined=True)


@pytest.fixture(scope="session")
def from_lists():
    """Registers two `Cells` whose pixels are 1 µm."""

    def run(moving, fixed, **options):
        sides = Segmentation(moving, "living"), Segmentation(fixed, "fixed")
        spacing = {"moving_spacing": 1, "fixed_spacing": (1,) * fixed.ndim}
        return register(*sides, **spacing | options)

    return run


@pytest.fixture(scope="session")
def registered(lists, from_lists):
    return from_lists(lists.moving, lists.fixed)


@pytest.fixture(scope="session")
def pair():
    return simulate_pair(3, size_um=260)


@pytest.fixture(scope="session")
def scores():
    """The share of true pairs that a table has, and the share of its pairs that are wrong."""

    def run(cells, truth, fixed):
        given = np.array([-1 if name is None else fixed.rows[name] for name in cells.fixed_ids])
        return (given == truth)[truth >= 0].mean(), (given != truth)[given >= 0].mean()

    return run


@pytest.fixture(scope="session")
def rows_of():
    def read(path):
        with path.open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read
