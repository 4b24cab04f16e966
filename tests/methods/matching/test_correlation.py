from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_neuroreg import Matches, Progress
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.methods.evidence.pairs import without_outliers
from napari_neuroreg.methods.matching.correlation import match_correlation, polish


def shifted(image, pixels):
    return replace(image, data=ndimage.shift(image.data, pixels, order=3, mode="reflect"))


def test_a_shift_is_measured_to_a_tenth_of_a_pixel(plane_scene):
    image, pixels = plane_scene.moving, np.array([7.3, -4.6])
    matches = match_correlation(image, shifted(image, pixels), Affine.identity(2), Progress())
    kept = matches[matches.kept]
    assert len(kept) > 100
    miss = (kept.fixed - kept.moving) / image.spacing - pixels
    assert np.median(np.linalg.norm(miss, axis=1)) < 0.1


def test_polish_moves_a_rough_match_onto_its_peak(plane_scene):
    image, pixels = plane_scene.moving, np.array([1.4, 2.2])
    points = np.random.default_rng(0).uniform(40, 200, (30, 2))
    rough = Matches.proposed(points, points)
    polished, found = polish(image, shifted(image, pixels), rough, Affine.identity(2))
    assert found.mean() > 0.9
    assert np.abs((polished.fixed - points)[found] / image.spacing - pixels).max() < 0.3


def test_planted_outliers_are_pruned_and_stay_in_the_table():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 400, (200, 2))
    targets = points + 6 * np.sin(points[:, ::-1] / 70) + rng.normal(0, 0.3, points.shape)
    targets[:20] += rng.choice([-8, 8], (20, 2))
    matches, _ = without_outliers(Matches.proposed(points, targets), window_um=36.0)
    assert (matches.state[:20] == "pruned").all()
    assert matches.kept[20:].mean() > 0.97
