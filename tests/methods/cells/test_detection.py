import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from napari_neuroreg.methods.cells import detection
from napari_neuroreg.methods.cells.detection import detect_cells
from napari_neuroreg.methods.cells.finding import with_found_cells
from napari_neuroreg.methods.cells.soma_size import soma_diameter_um
from napari_neuroreg.model import Grid, Image, InputError, Progress, Settings, Side
from napari_neuroreg.workflows.training.soma_examples import read_real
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
    image = drawn(np.array([[30, 30], [60, 70]]), Grid((90, 100), (1.0, 1.0), (0.0, 0.0)), 0).data
    files = [tmp_path / f"{name}.tif" for name in ("cells", "cells_mask", "other")]
    for file, data in zip(files, (image, np.uint8(image > 0.5), image), strict=True):
        tifffile.imwrite(file, data)
    (scene,), (texture,) = read_real(files, Progress())
    np.testing.assert_allclose(scene.centres / scene.image.spacing, [[30, 30], [60, 70]], atol=0.3)
    assert texture.shape == image.shape
    out = tmp_path / "model"
    train_detector(out / "net.safetensors", Recipe(pairs=1, steps=2), Progress(), files)
    assert sorted(file.name for file in out.iterdir()) == ["net.safetensors", "recipe.json"]
    tifffile.imwrite(files[1], np.eye(20, dtype=np.uint8))
    with pytest.raises(InputError, match=r"cells_mask\.tif must be as large"):
        read_real(files, Progress())


@pytest.mark.parametrize("factor", [0.45, 2.6])
def test_somata_of_another_size_are_measured_and_found(pair, factor):
    image = pair.moving.moved(factor)
    diameter_um = 2 * np.median(pair.moving_radii) * factor
    assert soma_diameter_um(image, Progress()) == pytest.approx(diameter_um, rel=0.15)
    found = with_found_cells(Side("cells", image.grid, image), Settings(), Progress()).cells
    assert np.mean(KDTree(found.centres).query(pair.moving_cells * factor)[0] < 4 * factor) > 0.65


def test_a_given_diameter_replaces_the_estimate(pair):
    def radius(**options):
        side, settings = Side("cells", pair.moving.grid, pair.moving), Settings(soma_diameter_um=4)
        return with_found_cells(side, settings, Progress(), **options).cells.radii.max(initial=0)

    assert radius() < 4 < radius(scale=3)
    with pytest.raises(InputError, match="--soma-diameter-um is 0"):
        Settings(soma_diameter_um=0)


def test_noise_has_no_soma_size():
    noise = np.random.default_rng(0).normal(size=(150, 150))
    assert soma_diameter_um(Image(noise, (1, 1)), Progress()) is None
