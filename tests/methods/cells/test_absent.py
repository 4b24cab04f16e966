"""A cell is `absent` only if the fixed image would have shown its partner, and does not."""

from dataclasses import replace

import numpy as np
import pytest

from napari_neuroreg import Registration, register
from napari_neuroreg.model import Cells
from napari_neuroreg.simulation import simulate_pair


@pytest.fixture(scope="module", params=[4, 6])
def scene(request):
    return simulate_pair(request.param, size_um=280, missing=0.3, overlap=1)


@pytest.fixture(scope="module")
def result(scene):
    return register(scene.moving, scene.fixed, method="correlation")


def with_cells(result, moving, fixed):
    sides = {"moving": moving, "fixed": fixed}
    return replace(result, **{r: replace(getattr(result, r), cells=c) for r, c in sides.items()})


def test_a_cell_that_is_visible_but_not_drawn_is_unsure(scene, result):
    undrawn = scene.pairs[::3]
    drawn = Cells.at(np.delete(scene.fixed_cells, undrawn[:, 1], axis=0))
    cells = with_cells(result, Cells.at(scene.moving_cells), drawn).cells
    assert np.mean(cells.verdict[undrawn[:, 0]] == "absent") < 0.1
    assert np.median(cells.unlisted_probability[undrawn[:, 0]]) > 0.8
    unlabelled = np.delete(cells.verdict, scene.pairs[:, 0])
    assert np.mean(unlabelled[unlabelled != "unknown"] == "absent") > 0.5


def test_a_cell_that_the_detector_missed_is_found_by_its_partner(scene, result, tmp_path):
    moving = Cells.at(scene.moving_cells)
    missed = np.delete(scene.fixed_cells, scene.pairs[::3, 1], axis=0)
    before = with_cells(result, moving, replace(Cells.at(missed, 5.5), detected=True))
    after = replace(before, fixed=before.fit.pairing.with_guided_cells()[1])
    rows, partners = scene.pairs[::3].T
    miss_um = np.linalg.norm(after.cells.fixed_centres[rows] - scene.fixed_cells[partners], axis=1)
    assert np.mean(miss_um < 4) > 0.55
    assert np.mean(np.delete(after.cells.verdict, scene.pairs[:, 0]) == "paired") < 0.05
    after.save(tmp_path)
    assert (Registration.load(tmp_path).fixed.cells.guided == after.fixed.cells.guided).all()


def test_each_side_guides_the_detection_in_the_other(scene, result):
    missed = np.delete(scene.moving_cells, scene.pairs[::3, 0], axis=0)
    detected = replace(Cells.at(missed, 5.5), detected=True)
    pairing = with_cells(result, detected, Cells.at(scene.fixed_cells)).fit.pairing
    cells = pairing.with_guided_cells()[0].cells
    gaps = np.linalg.norm(cells.centres[cells.guided][:, None] - scene.moving_cells, axis=2)
    assert len(gaps) > 0.3 * len(scene.pairs[::3]) and np.mean(gaps.min(axis=1) < 4) > 0.75


def test_cells_that_do_not_lie_on_their_image_are_unknown(scene, result):
    swapped = Cells.at(scene.moving_cells[:, ::-1])
    assert set(with_cells(result, swapped, Cells.at(scene.fixed_cells)).cells.verdict) == {
        "unknown"
    }


def test_in_a_faint_image_few_sure_answers_are_wrong():
    scene = simulate_pair(5, size_um=280, missing=0.3, overlap=1)
    moving_cells = scene.moving.grid.to_pixels(scene.moving_cells)
    cells = register(
        scene.moving, scene.fixed, moving_cells=moving_cells, method="correlation"
    ).cells
    stained = np.isin(np.arange(len(cells)), scene.pairs[:, 0])
    assert np.mean(cells.verdict[stained] == "absent") < 0.12
    assert np.mean(cells.verdict[~stained] == "paired") < 0.1
