"""Two image volumes, from the search to every output."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as itk
import tifffile
from scipy.spatial import KDTree
from typer.testing import CliRunner

from napari_neuroreg import InputError, NoMatchError, Registration, register
from napari_neuroreg.cli import app
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.io.arrays.lazy import LazyArray
from napari_neuroreg.io.cells.points import read_points
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.model import Grid
from napari_neuroreg.result.apply import resampling as stack_warping
from napari_neuroreg.result.files.exports import FORMATS, export
from napari_neuroreg.workflows.batch.jobs import prepare_volume, register_site
from napari_neuroreg.workflows.batch.sites import Site
from tests.simulated.stacks import simulate_stacks


def neuroreg(*arguments):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def error_um(result, scene):
    points = scene.moving_cells[scene.pairs[:, 0]]
    return np.median(np.linalg.norm(result.transform(points) - scene.truth.carry(points), axis=1))


@pytest.fixture(scope="module")
def folder(stack_scene, tmp_path_factory):
    """The two files, and the result of the command with a diffeomorphic warp."""
    folder = tmp_path_factory.mktemp("stacks")
    files = folder / "stack.ome.tif", folder / "block.ome.tif"
    write_image(files[0], stack_scene.moving)
    write_image(files[1], stack_scene.fixed)
    said = neuroreg("register", *files, "--out", folder / "result", "--transform", "diffeomorphic")
    assert "proved the largest" in said and "mirrored" in said
    return folder


def test_the_warp_and_the_cells_are_right(stack_scene, stack_result):
    assert error_um(stack_result, stack_scene) < 1 and stack_result.quality.error_um < 1.5
    assert stack_result.pose.mirrored and not stack_result.notes
    cells = stack_result.cells
    own, other = cells.moving.centres[cells.paired], cells.fixed_centres[cells.paired]
    # The detector also finds clumps that are no somata, so a pair is judged by where it lies.
    assert (np.linalg.norm(stack_scene.truth.carry(own) - other, axis=1) < 5).mean() > 0.95
    somata = (
        KDTree(stack_scene.moving_cells).query(own)[1],
        KDTree(stack_scene.fixed_cells).query(other)[1],
    )
    right = {*zip(*somata, strict=True)} & {*map(tuple, stack_scene.pairs)}
    assert len(right) > 0.5 * len(stack_scene.pairs)


def test_an_unlabelled_array_against_a_list_of_cells(stack_scene):
    result = register(
        stack_scene.moving.data,
        stack_scene.fixed_cells,
        moving_spacing=stack_scene.moving.spacing,
        fixed_spacing=(1, 1, 1),
    )
    assert error_um(result, stack_scene) < 2


def test_another_tissue_and_a_blank_stack(stack_scene):
    grid = Grid((22, 40, 40), (3, 2, 2), (0, 0, 0))
    other = simulate_stacks(5, moving=grid, fixed=grid)
    with pytest.raises(NoMatchError):
        register(
            other.moving, replace(stack_scene.fixed, data=stack_scene.fixed.data[:30, :50, :50])
        )
    with pytest.raises(InputError, match="blank"):
        register(replace(other.moving, data=0 * other.moving.data), other.fixed)


def test_the_result_folder(folder, stack_scene):
    result = Registration.load(folder / "result")
    assert error_um(result, stack_scene) < 1
    report = json.loads((folder / "result" / "report.json").read_text())
    assert report == result.report() and report["rotation_set"]["proved"]
    assert (report["method"], report["folded_fraction"]) == ("rotation-set", 0)
    for name in ("matches.csv", "cells.csv"):
        with (folder / "result" / name).open() as file:
            assert {"moving_z", "fixed_z"} <= set(next(csv.reader(file)))
    warped = tifffile.imread(folder / "result" / "warped.ome.tif")
    # Each voxel of the stack is found again where the true deformation takes it.
    points = stack_scene.moving.grid.points()[2:-2:2, 2:-2:3, 2:-2:3]
    seen = sample(replace(stack_scene.fixed, data=warped), stack_scene.truth.carry(points))
    inside = np.isfinite(seen)
    assert np.corrcoef(seen[inside], sample(stack_scene.moving, points)[inside])[0, 1] > 0.9


def test_points_and_labels_go_there_and_back(folder, stack_scene, tmp_path):
    result, grid = folder / "result", stack_scene.moving.grid
    pixels = np.rint(grid.to_pixels(stack_scene.moving_cells[stack_scene.pairs[::5, 0]]))
    write_table(tmp_path / "a.csv", ["z", "y", "x"], pixels.tolist())
    neuroreg("map-points", result, tmp_path / "a.csv", "--out", tmp_path / "b.csv")
    neuroreg("map-points", result, tmp_path / "b.csv", "--out", tmp_path / "c.csv", "--inverse")
    np.testing.assert_allclose(read_points(tmp_path / "c.csv").pixels, pixels, atol=0.02)

    shape = stack_scene.fixed.grid.shape
    numbered = np.arange(1, np.prod(shape) + 1, dtype=np.uint32).reshape(shape)
    write_image(tmp_path / "in.tif", replace(stack_scene.fixed, data=numbered))
    out = tmp_path / "out.tif"
    neuroreg("warp", result, tmp_path / "in.tif", "--out", out, "--inverse", "--labels")
    values = tifffile.imread(out)[tuple(pixels.astype(int).T)]
    came_from = np.column_stack(np.unravel_index(values[values > 0] - 1, shape))
    assert len(came_from) > 10
    assert np.abs(came_from - read_points(tmp_path / "b.csv").pixels[values > 0]).max() < 0.6


def test_chunks_give_the_same_volume_and_read_only_parts(stack_scene, stack_result, monkeypatch):
    whole, sizes = stack_result.warp(inverse=True), []

    def read(box):
        sizes.append(stack_scene.fixed.data[box].size)
        return stack_scene.fixed.data[box]

    monkeypatch.setattr(stack_warping, "_TILE", (9, 30, 25))
    monkeypatch.setattr(stack_warping, "_HELD_BYTES", 0)
    lazy = LazyArray(read, stack_scene.fixed.data.shape, np.uint16)
    np.testing.assert_allclose(stack_result.warp(lazy, inverse=True), whole, atol=1)
    assert max(sizes) < lazy.size / 3
    exact = sample(stack_scene.fixed, stack_result.transform(stack_scene.moving.grid.points()[14]))
    assert np.nanmedian(np.abs(whole[14] - exact)) < 0.02 * np.nanstd(exact)


def test_every_export(folder, stack_scene, tmp_path):
    import anndata

    result = Registration.load(folder / "result")
    endings = {"itk-field": "mha", "warped": "tif", "cell-labels": "tif", "report": "html"}
    endings |= {"itk-affine": "tfm", "figure": "png", "anndata": "h5ad"}
    for kind in FORMATS:
        if kind != "nwb":
            export(result, kind, tmp_path / f"{kind}.{endings.get(kind, 'csv')}")
    with pytest.raises(InputError, match="ROI table of an NWB file"):
        export(result, "nwb", tmp_path / "cells.nwb")
    assert not (tmp_path / "cells.nwb").exists()
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as table:
        rows = list(csv.DictReader(table))
    assert (
        len(anndata.read_h5ad(tmp_path / "anndata.h5ad")) == len(rows) >= result.cells.paired.sum()
    )
    assert "Maximum Rotation Set" in (tmp_path / "report.html").read_text("utf-8")
    labels = tifffile.imread(tmp_path / "cell-labels.tif")
    assert len(np.unique(labels)) - 1 == result.cells.paired.sum()
    field = itk.DisplacementFieldTransform(itk.ReadImage(tmp_path / "itk-field.mha"))
    for point in stack_scene.fixed.grid.to_um([[28, 40, 45], [20, 30, 50]]):
        moved = field.TransformPoint(point[::-1].tolist())[::-1]
        assert moved == pytest.approx(result.transform.inverse(point), abs=0.1)


def test_a_site_of_a_study(folder, stack_scene, tmp_path):
    site, permit = Site("a", folder / "stack.ome.tif", folder / "block.ome.tif"), folder
    assert prepare_volume(site, tmp_path / "prepared", permit) == "" and not any(tmp_path.iterdir())
    assert register_site(site, tmp_path / "a", tmp_path / "prepared", permit) == ""
    assert error_um(Registration.load(tmp_path / "a"), stack_scene) < 1
