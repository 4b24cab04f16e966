"""A study in which the planes of a day are one dataset."""

import numpy as np
import pandas as pd
import pytest

from napari_neuroreg import Progress, link, register
from napari_neuroreg.workflows.study.listing import with_files
from tests.simulated.planes import Block, save_suite2p

BLOCK = Block.grown(0)
#: The second day's planes lie a little deeper than it says.
DEPTHS, DEEPER = (30.0, 44.0, 85.0), (32.0, 46.0, 87.0)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("planes")
    first, second, block = root / "mon", root / "tue.csv", root / "block.csv"
    save_suite2p(first, BLOCK.recorded(DEPTHS)[1], BLOCK.shape)
    BLOCK.listed(DEEPER).to_csv(second, index=False)
    BLOCK.table().to_csv(block, index=False)
    planes = {"moving_spacing": 1, "moving_depths": DEPTHS}
    results = [
        register(day, block, **planes, fixed_spacing=(2, 2, 2), start=BLOCK.start(depths))
        for day, depths in ((first, DEPTHS), (second, DEEPER))
    ]
    pixels = BLOCK.start(DEPTHS)[0]
    other = {"fixed_spacing": 1, "fixed_depths": DEPTHS, "start": (pixels, pixels)}
    return link([*results, register(first, second, **planes, **other)])


def somata(depths):
    rows = BLOCK.recorded(depths)[0]
    return {f"{plane}:{n}": soma for plane, own in rows.items() for n, soma in enumerate(own)}


def test_a_soma_is_one_neuron_on_every_day_and_in_every_plane(study):
    links = pd.DataFrame(study.links)
    names = list(dict.fromkeys(links.dataset.sort_values()))
    truth = dict(zip(names[1:], (somata(DEPTHS), somata(DEEPER)), strict=True))
    links["soma"] = [
        truth[name][cell] if name in truth else int(cell)
        for name, cell in zip(links.dataset, links.cell_id, strict=True)
    ]
    assert links.dataset.value_counts()[names[1:]].tolist() == list(map(len, truth.values()))
    assert (links.groupby("neuron").soma.nunique() == 1).all()
    recorded = links[links.soma.isin(truth[names[1]].values())]
    assert (recorded.groupby("soma").neuron.nunique() == 1).mean() > 0.95
    twice = links[links.duplicated(["dataset", "neuron"])]
    assert len(twice) >= 10 and twice.probability.median() > 0.95


def test_a_neuron_between_the_planes_is_unknown_there_and_not_absent(study):
    table = study.to_dataframe().dropna(subset="block.csv")
    depths = BLOCK.somata[table["block.csv"].astype(int), 0]
    # A soma that one day shows is taken to lie in that day's plane, so those are left aside.
    between = np.abs(depths[:, None] - (*DEPTHS, *DEEPER)).min(axis=1) > 9
    assert between.sum() > 50 and (table["tue.csv:verdict"][between] == "unknown").all()
    paired = table[table["tue.csv:verdict"] == "paired"]
    assert len(paired) > 100 and (paired.soma == paired["block.csv"].astype(int)).all()


def test_points_and_images_go_onto_the_planes(study):
    pixels, in_block = BLOCK.start(DEEPER)
    np.testing.assert_allclose(study.map_points(pixels, "tue.csv", "block.csv"), in_block, atol=1.5)
    depth = np.broadcast_to(np.arange(64.0)[:, None, None], (64, 120, 120))
    shown = study.warp(depth, "block.csv", "tue.csv")
    np.testing.assert_allclose(shown[:, 100, 100], in_block[::4, 0], atol=1)


def test_suite2ps_planes_are_listed_as_one_day(tmp_path):
    root = save_suite2p(tmp_path / "suite2p", BLOCK.recorded(DEPTHS)[1], BLOCK.shape)
    listed = with_files([], [root], Progress())
    assert [(row.kind, row.image, row.shape) for row in listed] == [("day", root, BLOCK.shape)]
