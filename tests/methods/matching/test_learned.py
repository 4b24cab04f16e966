from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from napari_neuroreg import Cancelled, Progress, Settings, register
from napari_neuroreg.geometry.transforms import Affine, ThinPlateSpline
from napari_neuroreg.methods.matching import features, learned, lightglue
from napari_neuroreg.methods.matching.learned import match_learned
from napari_neuroreg.simulation import simulate_pair


@pytest.fixture(scope="module")
def scene():
    return simulate_pair(21, size_um=260, bend_um=4)


def matched(scene, guess=None, progress=None, **options):
    guess = guess or scene.truth.affine
    return match_learned(
        scene.moving, scene.fixed, guess, Settings(**options), progress or Progress()
    )


def judged(scene, matches):
    """How many are kept, the share of those within 5 µm, and the fit's median error at cells."""
    kept = matches[matches.kept]
    miss = np.linalg.norm(scene.truth(kept.moving) - kept.fixed, axis=1)
    cells = scene.moving_cells[scene.pairs[:, 0]]
    error = ThinPlateSpline.fit(kept.moving, kept.fixed)(cells) - scene.truth(cells)
    return len(kept), np.mean(miss < 5), np.median(np.linalg.norm(error, axis=1))


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_strongly_bent_tissue_is_matched_from_a_pose_that_is_30_um_off(kind):
    scene = simulate_pair(22, kind, size_um=300, bend_um=22)
    pose = scene.truth.affine
    count, precision, error = judged(scene, matched(scene, Affine(pose.linear, pose.shift + 20)))
    assert count > 120
    assert precision > 0.9
    assert error < 1.5


def test_matches_favour_somata_and_the_result_repeats(scene):
    matches = matched(scene)
    somata = scene.moving_cells[scene.pairs[:, 0]]
    gaps = KDTree(matches.moving[matches.kept]).query(somata)[0]
    elsewhere = KDTree(matches.moving[matches.kept]).query(somata + 15)[0]
    assert np.mean(gaps < 3) > 3 * np.mean(elsewhere < 3) > 0
    assert len(set(matches.ids)) == len(matches)
    np.testing.assert_array_equal(matched(scene).fixed, matches.fixed)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_unrelated_images_at_one_pose_keep_nothing(kind):
    one, other = (simulate_pair(seed, kind, size_um=260) for seed in (23, 24))
    assert not matched(replace(one, fixed=other.fixed)).kept.any()


@pytest.mark.parametrize("value", [0.0, np.nan])
@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_a_blank_image_gives_no_matches(scene, role, value):
    image = getattr(scene, role)
    blank = replace(image, data=np.full_like(image.data, value))
    assert len(matched(replace(scene, **{role: blank}))) == 0


@pytest.mark.parametrize("backbone", [None, "facebook/dinov2-small"])
def test_the_local_and_the_hybrid_matcher_both_find_the_matches(scene, backbone):
    count, precision, error = judged(scene, matched(scene, backbone=backbone))
    assert count > 150
    assert precision > 0.95
    assert error < 1


def test_a_dead_patch_in_an_image_with_a_large_offset_does_not_blind_the_rest(scene):
    data = scene.moving.data + 30000
    data[60:130, 60:130] = 0
    count, precision, _ = judged(
        scene, matched(replace(scene, moving=replace(scene.moving, data=data)))
    )
    assert count > 80
    assert precision > 0.95


def test_tiles_leave_no_gaps_and_no_doubles(scene, monkeypatch):
    whole = matched(scene)
    monkeypatch.setattr(features, "TILE_PX", 100)
    monkeypatch.setattr(lightglue, "_TILE_PX", 100)
    tiled = matched(scene)
    assert judged(scene, tiled)[0] > 0.85 * whole.kept.sum()
    assert not KDTree(tiled.moving).query_pairs(0.5)


def test_every_tensor_is_made_on_the_chosen_device(scene):
    with torch.device("meta"):
        assert matched(scene, device="cpu", backbone="facebook/dinov2-small").kept.sum() > 150


def test_it_can_be_cancelled(scene):
    progress = Progress(lambda step, fraction: step == "verify" and progress.cancel())
    with pytest.raises(Cancelled):
        matched(scene, progress=progress)


@pytest.mark.parametrize(
    ("name", "spacings", "limit_um", "least"),
    [("mini2p-confocal", (0.91, 0.568), 0.9, 500), ("two-photon-fmost", (1, 1), 1.7, 300)],
)
def test_the_real_pairs(real_data, name, spacings, limit_um, least):
    folder = real_data / name
    result = register(
        folder / "moving.tif",
        folder / "fixed.tif",
        method="learned",
        moving_spacing=spacings[0],
        fixed_spacing=spacings[1],
    )
    table = np.genfromtxt(folder / "reference.csv", delimiter=",", names=True)
    moving, fixed = (np.stack([table[f"{r}_y"], table[f"{r}_x"]], 1) for r in ("moving", "fixed"))
    miss = np.linalg.norm(result.map_points(moving) - fixed, axis=1) * spacings[1]
    assert np.median(miss) <= limit_um
    assert result.matches.kept.sum() >= least


@pytest.mark.parametrize(
    ("method", "warning"), [("learned", "too few matches"), ("auto", "correlation was used")]
)
def test_clumps_of_chance_matches_give_way(scene, monkeypatch, method, warning):
    def clump(*arguments):
        matches = match_learned(*arguments)
        near = matches[np.linalg.norm(matches.moving - 60, axis=1) < 45]
        return replace(near, fixed=near.fixed + 5)

    monkeypatch.setattr(learned, "match_learned", clump)
    result = register(scene.moving, scene.fixed, method=method)
    assert result.method == "correlation" and warning in " ".join(result.warnings)
    assert judged(scene, result.matches)[2] < 1.5
