"""A file that the user names is replaced by other content only with --overwrite."""

import numpy as np
import pytest
import tifffile

from napari_neuroreg import Arbor, InputError, read_swc, register, write_swc
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.tables.tables import write_table

from .test_commands import neuroreg

ARBOR = Arbor([(0, 100, 100), (0, 120, 100)], [1, 1], [-1, 0], [1, 0])
COMMANDS = {
    "points.csv": "map-points result vivo.csv",
    "cell.swc": "map-points result cell.swc",
    "warp.ome.tif": "warp result movie.tif",
    "warp.png": "warp result labels.tif --labels",
    "landmarks.csv": "export result --format bigwarp",
    "field.nii.gz": "export result --format itk-field",
    "matches.csv": "export result --format matches",
    "report.html": "export result --format report",
    "warped.tif": "export result --format warped",
    "cells.csv": "export result --format cells",
    "labels.ome.tif": "export result --format cell-labels",
    "brightness.csv": "export result --format cell-brightness",
    "matrix.txt": "export result --format affine",
    "affine.tfm": "export result --format itk-affine",
    "figure.pdf": "export result --format figure --width-mm 30",
    "figure.tif": "export result --format figure --width-mm 30",
}


@pytest.fixture(scope="module")
def folder(plane_scene, tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("named"), plane_scene
    for name, image, centres in (
        ("vivo", scene.moving, scene.moving_cells),
        ("slab", scene.fixed, scene.fixed_cells),
    ):
        write_image(folder / f"{name}.tif", image)
        write_table(folder / f"{name}.csv", ["y", "x"], image.grid.to_pixels(centres))
    cells = {"moving_cells": folder / "vivo.csv", "fixed_cells": folder / "slab.csv"}
    result = register(folder / "vivo.tif", folder / "slab.tif", method="correlation", **cells)
    result.save(folder / "result")
    movie = np.random.default_rng(0).integers(99, size=(5, *scene.moving.grid.shape), dtype="u2")
    tifffile.imwrite(folder / "movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    tifffile.imwrite(folder / "labels.tif", movie[0])
    write_swc(folder / "cell.swc", ARBOR)
    return folder


@pytest.fixture
def run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda name, out, *more: neuroreg(*COMMANDS[name].split(), "--out", out, *more)


@pytest.mark.parametrize("name", COMMANDS)
def test_only_other_content_needs_overwrite(run, tmp_path, name):
    out = tmp_path / name
    out.write_text("mine")
    refused = run(name, out)
    assert refused.exit_code == 2 and f"{out} exists" in refused.stderr
    assert "--overwrite" in refused.stderr
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "mine"
    assert run(name, out, "--overwrite").exit_code == 0
    written = out.read_bytes()
    assert run(name, out).exit_code == 0
    assert out.read_bytes() == written != b"mine"
    assert not list(tmp_path.glob(".*"))


def test_another_movie_is_refused_before_it_is_warped(run, tmp_path, monkeypatch):
    out = tmp_path / "movie.ome.tif"
    run("warp.ome.tif", out)
    pixels = tifffile.memmap(out)
    pixels[-1] += 1
    pixels.flush()
    assert "other content" in run("warp.ome.tif", out).stderr
    pixels[0] += 1
    pixels.flush()
    monkeypatch.delattr("napari_neuroreg.result.apply.warping.write_recording")
    assert "other content" in run("warp.ome.tif", out).stderr


def test_an_edited_key_stops_its_label_image_too(run, tmp_path):
    out, key = tmp_path / "labels.ome.tif", tmp_path / "labels.csv"
    run(out.name, out)
    out.unlink()
    key.write_text(edited := key.read_text() + "my note\n")
    assert f"{key} exists" in run(out.name, out).stderr
    assert not out.exists() and key.read_text() == edited
    assert run(out.name, out, "--overwrite").exit_code == 0 and key.read_text() != edited
    key.write_text("my,table\n")
    assert "another table" in run(out.name, out, "--overwrite").stderr


def test_overwrite_replaces_no_input_and_no_folder(run, tmp_path):
    for name, out in (("points.csv", "slab.csv"), ("labels.ome.tif", "slab.ome.tif")):
        assert "is an input" in run(name, out, "--overwrite").stderr
    decisions = tmp_path / "decisions.json"
    decisions.write_text('{"format": "napari-neuroreg study decisions", "version": 1}')
    assert "is an input" in run("cells.csv", decisions, "--overwrite").stderr
    (tmp_path / "volume.zarr").mkdir()
    assert "is a folder" in run("warp.ome.tif", tmp_path / "volume.zarr", "--overwrite").stderr


def test_write_swc_keeps_another_tracing(tmp_path):
    path = tmp_path / "cell.swc"
    path.touch()
    write_swc(path, ARBOR)
    write_swc(path, ARBOR)
    with pytest.raises(InputError, match="overwrite=True"):
        write_swc(path, ARBOR.scaled(2))
    assert read_swc(path).length_um == 20
    write_swc(path, ARBOR.scaled(2), overwrite=True)
    assert read_swc(path).length_um == 40
