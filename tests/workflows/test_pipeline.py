import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import napari_neuroreg
from napari_neuroreg import Cancelled, FitError, InputError, Matches, Progress, Settings, register
from napari_neuroreg.simulation import simulate_movie, simulate_pair
from napari_neuroreg.workflows.register.pipeline import unmatched


def miss_um(scene, result):
    cells = scene.moving_cells
    return np.median(np.linalg.norm(result.transform(cells) - scene.truth(cells), axis=1))


def by_hand(moving, fixed, truth):
    """Three pairs, each clicked a couple of µm off."""
    points = np.array([[40.0, 50], [60, 200], [200, 110]])
    clicks = truth(points) + np.random.default_rng(0).normal(0, 2, points.shape)
    empty = unmatched(moving, fixed, Settings(), Progress())
    return empty.with_matches(Matches.placed(points, clicks))


def test_every_public_name_loads():
    assert all(getattr(napari_neuroreg, name) for name in napari_neuroreg.__all__)


def test_opening_results_needs_neither_torch_nor_qt():
    code = (
        "import sys, napari_neuroreg.result.files.storage, napari_neuroreg.cli;"
        "print({'torch', 'napari', 'qtpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_spline_follows_the_bend_and_inverts(plane_scene, plane_result):
    assert miss_um(plane_scene, plane_result) < 0.7
    pixels = plane_scene.moving.grid.to_pixels(plane_scene.moving_cells)
    back = plane_result.map_points(plane_result.map_points(pixels), inverse=True)
    assert np.abs(back - pixels).max() < 0.01


def test_the_same_inputs_give_the_same_result(plane_scene):
    first, second = (register(plane_scene.moving, plane_scene.fixed) for _ in range(2))
    np.testing.assert_array_equal(first.matches.fixed, second.matches.fixed)
    np.testing.assert_array_equal(first.matches.state, second.matches.state)


def test_the_networks_match_an_activity_image_to_a_stain():
    scene = simulate_pair(2, size_um=400, moving_spacing=1.3)
    movie = simulate_movie(scene, 300)
    result = register(movie, scene.fixed, moving_spacing=1.3, projection="correlation")
    assert result.method == "learned"
    assert miss_um(scene, result) < 1


def test_an_affine_fit_is_affine(plane_result):
    affine = replace(plane_result, settings=Settings(transform="affine"))
    a, b, middle = affine.transform([[0, 0], [200, 160], [100, 80]])
    np.testing.assert_allclose(middle, (a + b) / 2)
    assert affine.quality.error_um > plane_result.quality.error_um


def test_the_origin_of_an_image_is_honoured(plane_scene):
    fixed = replace(plane_scene.fixed, origin=(50_000.0, -300.0))
    result = register(plane_scene.moving, fixed, method="correlation")
    cells = plane_scene.moving_cells
    miss = result.transform(cells) - fixed.origin - plane_scene.truth(cells)
    assert np.median(np.linalg.norm(miss, axis=1)) < 0.7


def test_progress_names_the_steps_and_a_cancel_stops_the_run(plane_scene):
    steps = []

    def listen(step, fraction):
        steps.append(step)
        if step == "match":
            progress.cancel()

    progress = Progress(listen)
    with pytest.raises(Cancelled):
        register(plane_scene.moving, plane_scene.fixed, method="correlation", progress=progress)
    assert steps.index("read") < steps.index("locate") < steps.index("match")
    assert "fit" not in steps


def test_rejecting_every_match_drops_the_warp(plane_result):
    matches = plane_result.matches
    none = plane_result.with_matches(matches.with_state(matches.ids, "rejected"))
    assert not none.fitted
    with pytest.raises(FitError, match="at least 3 matches"):
        none.warp()


def test_a_rerun_keeps_decisions_and_their_ids(plane_scene, plane_result):
    matches = plane_result.matches
    rejected, accepted = matches.ids[matches.kept][[5, 9]]
    decided = matches.with_state([rejected], "rejected").with_state([accepted], "accepted")
    again = register(
        plane_scene.moving,
        plane_scene.fixed,
        method="correlation",
        previous=plane_result.with_matches(decided),
    ).matches
    states = dict(zip(again.ids, again.state, strict=True))
    assert (states[rejected], states[accepted]) == ("rejected", "accepted")
    assert set(again.ids) & set(matches.ids) == {rejected, accepted}
    place = matches.moving[matches.ids == rejected]
    assert np.linalg.norm(again.moving[again.kept] - place, axis=1).min() > 1


@pytest.mark.parametrize("method", ["auto", "correlation"])
def test_three_pairs_by_hand_seed_the_matcher(plane_scene, method):
    seed = by_hand(plane_scene.moving, plane_scene.fixed, plane_scene.truth)
    result = register(plane_scene.moving, plane_scene.fixed, method=method, previous=seed)
    assert result.matches.kept.sum() > 50
    assert result.matches.manual.sum() == 3
    assert miss_um(plane_scene, result) < 1


@pytest.mark.parametrize("method", ["auto", "correlation"])
def test_pairs_by_hand_on_unrelated_images_gain_no_matches(plane_scene, method):
    other = simulate_pair(13, size_um=240).fixed
    seed = by_hand(plane_scene.moving, other, plane_scene.truth)
    result = register(plane_scene.moving, other, method=method, previous=seed)
    assert (len(result.matches), result.method) == (3, "manual")
    assert any("do not agree better than chance" in warning for warning in result.warnings)


def test_decisions_about_other_images_are_refused(plane_scene, plane_result):
    cropped = replace(plane_scene.fixed, data=plane_scene.fixed.data[:-5])
    with pytest.raises(InputError, match="Start a new registration"):
        register(plane_scene.moving, cropped, method="correlation", previous=plane_result)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("moving_spacing", 0),
        ("fixed_spacing", float("nan")),
        ("moving_spacing", (1, 31)),
        ("method", "sift"),
        ("frames", (5, 2)),
        ("moving_channel", -1),
        ("max_tilt_deg", 80),
    ],
)
def test_a_setting_that_cannot_work_is_named(plane_scene, option, value):
    with pytest.raises(InputError, match=f"--{option.replace('_', '-')} is"):
        register(plane_scene.moving, plane_scene.fixed, **{option: value})


@pytest.mark.parametrize(("name", "limit_um"), [("mini2p-confocal", 1.0), ("two-photon-fmost", 2)])
@pytest.mark.parametrize("method", ["auto", "correlation"])
def test_real_pairs_turned_and_mirrored(real_data, name, limit_um, method):
    import tifffile

    folder = real_data / name
    reference = np.genfromtxt(folder / "reference.csv", delimiter=",", names=True)
    moving = tifffile.imread(folder / "moving.tif").T
    result = register(moving, folder / "fixed.tif", method=method)
    mapped = result.map_points(np.column_stack([reference["moving_x"], reference["moving_y"]]))
    miss = np.hypot(mapped[:, 0] - reference["fixed_y"], mapped[:, 1] - reference["fixed_x"])
    assert np.median(miss) * result.fixed.grid.spacing[0] < limit_um
    assert result.pose.mirrored
