"""Tissue as it really comes: squeezed, torn, inverted, expanded; and a person's own placement."""

import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from typer.testing import CliRunner

from napari_neuroreg import Image, InputError, Matches, NoMatchError, Registration, register
from napari_neuroreg.cli import app
from napari_neuroreg.model import Grid, Side
from napari_neuroreg.simulation import simulate_pair
from napari_neuroreg.workflows.register import locating
from tests.simulated.artefacts import torn

IN_UM = {"moving_spacing": (1, 1, 1), "fixed_spacing": (1, 1, 1)}


def misses_um(result, points, truth):
    return np.linalg.norm(result.transform(points) - truth(points), axis=1)


def test_cells_that_are_dark_on_bright(plane_scene):
    fixed = replace(plane_scene.fixed, data=plane_scene.fixed.data.max() - plane_scene.fixed.data)
    result = register(plane_scene.moving, fixed, method="correlation")
    assert np.median(misses_um(result, plane_scene.moving_cells, plane_scene.truth)) < 1
    assert result.quality.grade == "good" and "dark on bright" in result.warnings[0]
    assert np.nanmedian(result.fixed.image.data) == pytest.approx(np.median(fixed.data), rel=0.1)


def test_pixels_that_are_not_square_are_named_and_typed_sizes_stand(plane_scene):
    moving = plane_scene.moving
    oblong = ndimage.zoom(moving.data, (1 / 1.7, 1), order=1, grid_mode=True, mode="nearest")
    result = register(Image(oblong, moving.spacing), plane_scene.fixed, method="correlation")
    assert result.moving.grid.spacing == moving.spacing
    assert result.fixed.grid.spacing == plane_scene.fixed.spacing
    assert result.pose.stretches[0] / result.pose.stretches[1] == pytest.approx(1.7, rel=0.1)
    assert any(
        "not to be square" in text and "--moving-spacing y,x" in text for text in result.warnings
    )


def test_a_stack_that_has_expanded_most_in_depth():
    rng = np.random.default_rng(0)
    living = rng.uniform(0, 250, (260, 3))
    expanded = living * (1, 1.7, 1.8) * np.c_[2.6 + living[:, 0] / 600, np.ones((260, 2))]
    result = register(living[:230], expanded[30:] + rng.normal(0, 1.5, (230, 3)), **IN_UM)
    assert np.mean(result.cells.partner[30:] == np.arange(200)) > 0.97
    assert result.quality.trust_limit_um > 9 and result.fixed.grid.spacing == (1, 1, 1)


def test_the_brightest_of_very_many_cells_lead_the_search(tmp_path):
    rng = np.random.default_rng(1)
    living = rng.uniform(0, 250, (120, 3))
    fixed = np.vstack(
        [0.9 * living + rng.normal(0, 0.5, living.shape), rng.uniform(0, 250, (6000, 3))]
    )
    brightness = np.r_[rng.uniform(50, 100, 120), rng.exponential(12, 6000)]
    path = tmp_path / "all.csv"
    np.savetxt(
        path, np.c_[fixed, brightness], delimiter=",", header="z,y,x,mean_intensity", comments=""
    )
    result = register(living, path, **IN_UM)
    assert np.mean(result.cells.partner == np.arange(120)) > 0.9


@pytest.fixture(scope="module")
def case():
    scene = simulate_pair(3, size_um=340, rotation_deg=0, mirror=False, scale=0.9, overlap=1)
    seam_um = np.median(scene.truth(scene.moving_cells)[:, 1])
    fixed, truth = torn(scene.fixed, scene.truth, seam_um, (50, 70))
    return scene, truth, register(scene.moving, fixed, method="correlation")


class TestATear:
    def test_each_piece_is_mapped_and_only_the_seam_is_untrusted(self, case):
        scene, truth, result = case
        points = scene.moving.grid.lattice(30)
        off, trusted = misses_um(result, points, truth) > 10, result.quality.trusted(points)
        assert off.mean() < 0.05 and (off & trusted).mean() < 0.005 and trusted.mean() > 0.7
        assert result.quality.grade == "partial" and "2 pieces" in result.quality.verdict

    def test_it_is_saved_inverted_and_warped(self, case, tmp_path):
        scene, _, result = case
        result.save(tmp_path)
        again, pixels = Registration.load(tmp_path), scene.moving.grid.to_pixels(scene.moving_cells)
        np.testing.assert_allclose(again.map_points(pixels), result.map_points(pixels))
        np.testing.assert_allclose(
            again.map_points(again.map_points(pixels), True), pixels, atol=0.01
        )
        assert again.quality.trusted_fraction == pytest.approx(result.quality.trusted_fraction)
        # Nothing is stretched across the gap, so the field keeps its area.
        covered = again.warp(np.ones(scene.moving.grid.shape, np.uint8), labels=True)
        area_um2 = covered.sum() * np.prod(again.fixed.grid.spacing)
        assert area_um2 == pytest.approx(0.9**2 * 340**2, rel=0.06)
        for form in ("bigwarp", "itk-field"):
            out = tmp_path / ("landmarks.csv" if form == "bigwarp" else "field.nii.gz")
            done = CliRunner().invoke(
                app, ["export", str(tmp_path), "--format", form, "--out", str(out)]
            )
            assert done.exit_code == 0 and out.stat().st_size


def test_points_in_a_fold_are_marked_and_the_affine_part_is_said_to_miss(tmp_path):
    source = np.random.default_rng(0).uniform(0, 400, (400, 2))
    side = Side("field", Grid((400, 400), (1.0, 1.0), (0.0, 0.0)))
    folded = Matches.proposed(source, source - np.outer(source[:, 1] > 200, (0, 40)))
    Registration(side, side, folded).save(tmp_path / "result")
    (tmp_path / "in.csv").write_text("y,x\n200,50\n200,180\n200,220\n200,350\n")

    def said(*arguments):
        return " ".join(CliRunner().invoke(app, list(map(str, arguments))).output.split())

    mapping = "map-points", tmp_path / "result", tmp_path / "in.csv", "--out", tmp_path / "out.csv"
    assert "2 of the 4 points in in.csv lie in a fold" in said(*mapping)
    assert np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[:, 2].tolist() == [
        1,
        2,
        2,
        1,
    ]
    export = "export", tmp_path / "result", "--format", "affine", "--out", tmp_path / "affine.txt"
    assert "The affine part misses the warp" in said(*export)


class TestTrust:
    def test_wrong_matches_that_agree_with_each_other_are_not_trusted(
        self, plane_scene, plane_result
    ):
        matches = plane_result.matches
        slide = 14 * np.clip((matches.moving[:, 1:] - 110) / 70, 0, 1)
        result = plane_result.with_matches(replace(matches, fixed=matches.fixed + slide))
        points = plane_scene.moving.grid.lattice(20)
        off = misses_um(result, points, plane_scene.truth) > 10
        assert result.quality.error_um < 2 and off.mean() > 0.25
        assert result.quality.trusted(points[off]).mean() < 0.05
        assert result.quality.trusted(points[points[:, 1] < 90]).mean() > 0.9
        assert result.quality.grade == "partial" and plane_result.quality.grade == "good"
        cells = result.cells
        lost = misses_um(result, cells.moving.centres, plane_scene.truth) > 10
        assert set(cells.verdict[lost]) == {"unknown"} and cells.probability[lost].max() < 0.6

    def test_cells_beyond_the_fixed_image_are_unknown(self, plane_scene):
        whole = plane_scene.fixed
        part = replace(whole, data=whole.data[: int(0.6 * len(whole.data))])
        cells = register(plane_scene.moving, part, method="correlation").cells
        outside = ~part.grid.contains(plane_scene.truth(cells.moving.centres))
        assert outside.sum() > 10 and "absent" not in cells.verdict[outside]
        assert np.mean(cells.verdict[outside] == "unknown") > 0.9
        assert np.mean(cells.verdict[~outside] == "paired") > 0.4

    def test_a_far_pair_and_a_far_cell_are_kept_and_flagged(self, plane_scene, plane_result):
        def with_pair(off_um):
            pair = Matches.placed([[120, 120]], plane_scene.truth([[120, 120]]) + np.r_[off_um, 0])
            return plane_result.with_matches(plane_result.matches.extended(pair))

        assert with_pair(2).warnings == plane_result.warnings
        assert any("placed by hand, is 24 µm from" in text for text in with_pair(24).warnings)
        cells = plane_result.cells
        row = int(np.flatnonzero(cells.paired)[0])
        far = int(np.linalg.norm(cells.fixed.centres - cells.placed[row], axis=1).argmax())
        own = cells.moving_ids[row]
        assert not plane_result.with_cell_decisions({own: cells.fixed_ids[row]}).warnings
        moved = plane_result.with_cell_decisions({own: cells.fixed.ids[far]})
        assert moved.cells.partner[row] == far and f"Cell {own} was given" in moved.warnings[-1]


class TestAPersonsPlacement:
    def test_a_field_laid_on_roughly_is_refined(self, plane_scene):
        moving, fixed = plane_scene.moving, plane_scene.fixed
        corners = moving.grid.lattice(2)
        rough = plane_scene.truth(1.04 * corners + (14, -18))
        start = moving.grid.to_pixels(corners), fixed.grid.to_pixels(rough)
        result = register(moving, fixed, method="correlation", start=start)
        assert np.median(misses_um(result, plane_scene.moving_cells, plane_scene.truth)) < 1
        assert result.placed_by == "alignment" and not result.matches.manual.any()
        with pytest.raises(InputError, match="`start` must be two arrays"):
            register(moving, fixed, start=np.zeros(3))

    def test_landmarks_on_the_command_line(self, plane_scene, tmp_path):
        points = np.array([[40.0, 50], [60, 200], [200, 110], [190, 30]])
        with (tmp_path / "pairs.csv").open("w", newline="") as file:
            ends = np.c_[points[:, ::-1], plane_scene.truth(points)[:, ::-1] + 1.5]
            csv.writer(file).writerows([f"Pt-{n}", "true", *row] for n, row in enumerate(ends))
        paths = written(tmp_path, plane_scene.moving, plane_scene.fixed)
        done = run(*paths, "--landmarks", tmp_path / "pairs.csv", "--out", tmp_path / "out")
        result = Registration.load(tmp_path / "out")
        assert (
            done.exit_code == 0 and result.placed_by == "pairs" and result.matches.manual.sum() == 4
        )
        assert np.median(misses_um(result, plane_scene.moving_cells, plane_scene.truth)) < 1.2
        assert "good; " in done.output

    def test_a_chosen_candidate_is_graded_and_not_refused(self, plane_scene, tmp_path, monkeypatch):
        monkeypatch.setattr(locating, "_BUDGET", 2.0)
        images = plane_scene.moving, simulate_pair(13, size_um=240).fixed
        with pytest.raises(NoMatchError, match="--candidate N") as caught:
            register(*images, method="correlation")
        assert pickle.loads(pickle.dumps(caught.value)).candidates[0].picture.shape[2] == 3
        arguments = *written(tmp_path, *images), "--out", tmp_path / "out"
        assert run(*arguments).exit_code == 3
        report = json.loads((tmp_path / "out" / "report.json").read_text())
        assert [candidate["candidate"] for candidate in report["candidates"]] == [0, 1, 2]
        assert "numbered from 0" in run(*arguments, "--candidate", 7).output
        assert run(*arguments, "--candidate", 1).exit_code == 0
        report = json.loads((tmp_path / "out" / "report.json").read_text())
        assert (report["grade"], report["placed_by"]) == ("doubtful", "candidate")
        assert report["trusted_fraction"] < 0.05
        with (tmp_path / "out" / "cells.csv").open() as file:
            assert {row["verdict"] for row in csv.DictReader(file)} == {"unknown"}


def written(folder, *images):
    paths = folder / "moving.tif", folder / "fixed.tif"
    for path, image in zip(paths, images, strict=True):
        per_um = (1 / image.spacing[0],) * 2
        data = np.float32(image.data)
        tifffile.imwrite(path, data, imagej=True, resolution=per_um, metadata={"unit": "um"})
    return paths


def run(*arguments):
    return CliRunner().invoke(app, ["register", "--method", "correlation", *map(str, arguments)])
