import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from napari_neuroreg.methods.cells import detection
from napari_neuroreg.methods.cells.detection import detect_cells
from napari_neuroreg.model import Grid, Image, Progress
from napari_neuroreg.workflows.training.somata import Recipe, train_detector


def drawn(centres, grid, hollow):
    distance = KDTree(centres).query(grid.points())[0]
    data = ndimage.gaussian_filter(1.0 * ((distance < 6) & (distance >= hollow)), 0.8)
    return Image(np.random.default_rng(0).normal(data, 0.05), grid.spacing, grid.origin)


@pytest.mark.parametrize("hollow", [0, 3.8], ids=["filled", "ring"])
@pytest.mark.parametrize(
    ("grid", "centres"),
    [
        (Grid((64, 96), (1.0, 1.0), (10.0, -5.0)), [[22.3, 9.6], [40, 40], [51.5, 44], [63, 80.4]]),
        (
            Grid((30, 90, 120), (2.0, 0.7, 0.7), (0.0,) * 3),
            [[15, 15, 20], [44, 16, 21], [30, 45, 65]],
        ),
    ],
    ids=["plane", "stack"],
)
def test_each_soma_is_found_once_at_its_centre(grid, centres, hollow):
    cells = detect_cells(drawn(np.array(centres), grid, hollow), Progress())
    distance, rows = KDTree(cells.centres).query(centres)
    assert sorted(rows) == list(range(len(cells)))
    assert distance.max() < (1.2 if grid.ndim == 2 else 2)
    np.testing.assert_allclose(cells.radii, 6, atol=1.3)


@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_most_cells_of_simulated_cortex_are_found(pair, role):
    found, true = (
        detect_cells(getattr(pair, role), Progress()).centres,
        getattr(pair, f"{role}_cells"),
    )
    hits = (KDTree(found).query(true)[0] < 4).sum()
    assert hits / len(true) > 0.65 and hits / len(found) > 0.7


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_blank_image_has_no_cells(value):
    assert not len(detect_cells(Image(np.full((80, 80), value), (1, 1)), Progress()))


def test_strips_leave_no_seams(pair, monkeypatch):
    whole = detect_cells(pair.moving, Progress())
    monkeypatch.setattr(detection, "_STRIP_PIXELS", 9000)
    np.testing.assert_allclose(
        detect_cells(pair.moving, Progress()).centres, whole.centres, atol=0.02
    )


def test_every_tensor_is_made_on_the_chosen_device(pair):
    with torch.device("meta"):
        assert len(detect_cells(pair.moving, Progress(), "cpu")) > 50


def test_the_recipe_trains_a_network(tmp_path):
    train_detector(tmp_path / "net.safetensors", Recipe(pairs=0, sketches=2, steps=2), Progress())
    assert sorted(file.name for file in tmp_path.iterdir()) == ["net.safetensors", "recipe.json"]
