"""The result folder, the command line and the exports, for inputs with cells."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from skimage.draw import disk
from typer.testing import CliRunner

from napari_neuroreg import InputError, Progress, Registration, register
from napari_neuroreg.cli import app
from napari_neuroreg.geometry.slab import Slab
from napari_neuroreg.inputs.cell_drawing import paint, shown_outlines
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.model import Cells, Grid, Matches, Side
from napari_neuroreg.result.files.cell_exports import export_brightness, export_labels
from napari_neuroreg.result.files.exports import export
from tests.simulated.cell_lists import simulate_cell_lists

SAMPLE = Path(__file__).parent / "data" / "cells-v1.json"


def neuroreg(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def save_table(path, cells, prefix):
    rows = ([prefix + name, x, y] for name, (y, x) in zip(cells.ids, cells.centres, strict=True))
    write_table(path, ["id", "x", "y"], rows)
    return path


def test_two_tables_on_the_command_line(lists, tmp_path, rows_of):
    moving = save_table(tmp_path / "living.csv", lists.moving, "=é ")
    fixed = save_table(tmp_path / "fixed.csv", lists.fixed.scaled(2), "f")
    out = tmp_path / "out"
    run = neuroreg(
        "register", moving, fixed, "--out", out, "--moving-spacing", 1, "--fixed-spacing", 0.5
    )
    assert run.exit_code == 0, run.output
    rows, report = rows_of(out / "cells.csv"), json.loads((out / "report.json").read_text())
    assert [row["moving_id"] for row in rows] == [f"'=é {name}" for name in lists.moving.ids]
    expected = [f"f{row}" if row >= 0 else "" for row in lists.partner]
    assert (
        np.mean([row["fixed_id"] == name for row, name in zip(rows, expected, strict=True)]) > 0.93
    )
    paired = [row for row in rows if row["fixed_id"]]
    pixels = [[float(row["fixed_y"]), float(row["fixed_x"])] for row in paired]
    partners = [int(row["fixed_id"][1:]) for row in paired]
    np.testing.assert_allclose(pixels, 2 * lists.fixed.centres[partners], atol=1e-3)
    doubt = sum(1 - float(row["probability"]) for row in paired)
    assert report["method"] == "cells" and report["cells"]["paired"] == len(paired)
    assert report["cells"]["expected_false_pairs"] == pytest.approx(doubt, abs=0.02)
    assert (out / "overlay.png").exists() and not (out / "warped.ome.tif").exists()

    fixed.unlink()
    assert neuroreg("map-points", out, moving, "--out", tmp_path / "mapped.csv").exit_code == 0
    mapped = [[float(row["y"]), float(row["x"])] for row in rows_of(tmp_path / "mapped.csv")]
    assert np.median(np.abs(mapped - 2 * lists.truth(lists.moving.centres))) < 2


def test_the_result_does_not_replace_a_table_named_cells(lists, tmp_path):
    moving = save_table(tmp_path / "cells.csv", lists.moving, "")
    before = moving.read_bytes()
    run = neuroreg("register", moving, moving, "--out", tmp_path)
    assert run.exit_code == 2 and moving.read_bytes() == before


def test_any_image_that_holds_the_cells_can_be_warped(registered, lists):
    labels = paint(lists.moving.outlines, np.arange(1, len(lists.moving) + 1), (340, 400))
    warped = registered.warp(labels, labels=True)
    own = np.flatnonzero(lists.partner >= 0)
    at = np.rint(lists.fixed.centres[lists.partner[own]]).astype(int)
    assert (warped[tuple(at.T)] == own + 1).mean() > 0.85
    with pytest.raises(InputError, match="holds only cells"):
        registered.warp()
    with pytest.raises(InputError, match="has the shape"):
        registered.warp(labels[:100, :100])


def test_reopening_keeps_the_table_the_decisions_and_the_outlines(registered, tmp_path, rows_of):
    decided = registered.with_cell_decisions({"0": None, "1": "2"})
    decided.save(tmp_path)
    assert [row["state"] for row in rows_of(tmp_path / "cells.csv")[:3]] == [
        "absent",
        "confirmed",
        "proposed",
    ]
    loaded = Registration.load(tmp_path)
    assert loaded.cells.fixed_ids == decided.cells.fixed_ids and loaded.fixed.cells_only
    np.testing.assert_allclose(loaded.cells.probability, decided.cells.probability)
    np.testing.assert_allclose(loaded.fixed.cells.outlines, decided.fixed.cells.outlines, atol=1e-3)
    (tmp_path / "outlines-fixed.npy").write_bytes(b"\x93NUMPY cut off")
    assert Registration.load(tmp_path).cells.fixed_ids == decided.cells.fixed_ids


def test_the_first_saved_format_still_opens(tmp_path, rows_of):
    loaded = Registration.load(SAMPLE)
    assert loaded.cell_decisions == {"0": None, "1": "2"}
    assert loaded.cells.fixed_ids[:2] == (None, "2") and loaded.cells.paired.sum() > 25
    loaded.save(tmp_path)
    assert len(rows_of(tmp_path / "cells.csv")) == len(loaded.moving.cells)


@pytest.mark.parametrize(
    "damage", [('"1": "2"', '"1": "nobody"'), ('"ids": ["0", "1"', '"ids": ["0", "0"')]
)
def test_damaged_cells_are_named(tmp_path, damage):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    path.write_text(path.read_text().replace(*damage))
    with pytest.raises(InputError, match=r"cells-v1\.json is cut off or damaged"):
        Registration.load(path)


@pytest.fixture(scope="module")
def masked(tmp_path_factory):
    """A saved result whose fixed side is a two-channel image with a label image."""
    folder = tmp_path_factory.mktemp("masked")
    lists = simulate_cell_lists(1, size_um=300, outlined=True)
    labels = paint(lists.fixed.outlines, 3 * np.arange(1, len(lists.fixed) + 1), (480, 480))
    tifffile.imwrite(folder / "labels.tif", labels.astype(np.uint16))
    channels = np.stack([100 * (labels > 0), labels + 7]).astype(np.uint16)
    tifffile.imwrite(folder / "fixed.tif", channels, imagej=True, metadata={"axes": "CYX"})
    fixed = {"fixed_cells": folder / "labels.tif", "fixed_spacing": 1}
    register(lists.moving.centres, folder / "fixed.tif", **fixed).save(folder / "out")
    return Registration.load(folder / "out"), labels


def test_labels_are_renumbered_pixel_for_pixel(masked, tmp_path, rows_of):
    registration, labels = masked
    export_labels(registration, tmp_path / "new.ome.tif", Progress())
    expected = np.zeros_like(labels)
    for row in rows_of(tmp_path / "new.csv"):
        assert int(row["label"]) == int(row["moving_id"]) + 1
        expected[labels == int(row["fixed_id"])] = int(row["label"])
    assert len(np.unique(expected)) - 1 == registration.cells.paired.sum() > 50
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "new.ome.tif").squeeze(), expected)


def test_brightness_is_measured_in_each_channel(masked, tmp_path, rows_of):
    registration, labels = masked
    export_brightness(registration, tmp_path / "bright.csv", Progress())
    rows = rows_of(tmp_path / "bright.csv")
    assert len(rows) == registration.cells.paired.sum()
    for row in rows:
        label = int(row["fixed_id"])
        assert (float(row["channel_0"]), float(row["channel_1"])) == (100, label + 7)
        assert int(row["pixels"]) == (labels == label).sum()


def test_exports_refuse_what_they_cannot_do(masked, registered, tmp_path):
    with pytest.raises(InputError, match="is an input"):
        export(masked[0], "cell-labels", masked[0].fixed.cells.path)
    with pytest.raises(InputError, match="no image file"):
        export_brightness(registered, tmp_path / "bright.csv", Progress())
    with pytest.raises(InputError, match="No cells"):
        bare = replace(registered, moving=replace(registered.moving, cells=None))
        export_labels(bare, tmp_path / "new.tif", Progress())


def test_points_in_a_volume_become_spheres(tmp_path, rows_of):
    points = np.array([[10.0, 10], [10, 50], [50, 12], [48, 48], [30, 30]])
    deep = np.insert(points, 0, 20, axis=1)
    grid = Grid((20, 64, 64), (2.0, 1.0, 1.0), (0.0,) * 3)
    named = replace(Cells.at(points), ids=tuple("abcde"))
    fixed = Cells.at(np.vstack([deep, [[38, 30, 30]]]))
    slab = Slab.flat(grid, 20, 6)
    registration = Registration(
        Side("living", slab.grid, cells=named),
        Side("block", grid, cells=fixed),
        Matches.placed(points, deep),
        slab=slab,
    )
    assert shown_outlines(fixed, slab)[0].tolist() == [0, 1, 2, 3, 4]
    export_labels(registration, tmp_path / "new.tif", Progress())
    labels = tifffile.imread(tmp_path / "new.tif").squeeze()
    assert [row["moving_id"] for row in rows_of(tmp_path / "new.csv")] == list("abcde")
    np.testing.assert_allclose(np.argwhere(labels == 2).mean(axis=0), [10, 10, 50], atol=0.1)
    assert 2 * (labels == 2).sum() == pytest.approx(4 / 3 * np.pi * 5.5**3, rel=0.1)
    assert labels[19, 30, 30] == 0


def test_a_suite2p_folder_brings_its_image_and_its_ids(pair, tmp_path, rows_of):
    folder = tmp_path / "suite2p" / "plane0"
    folder.mkdir(parents=True)
    pixels = pair.moving.grid.to_pixels(pair.moving_cells)
    discs = (disk(centre, 5, shape=pair.moving.data.shape) for centre in pixels)
    np.save(folder / "stat.npy", np.array([{"ypix": y, "xpix": x} for y, x in discs], object))
    np.save(folder / "iscell.npy", np.column_stack([np.arange(len(pixels)) != 1] * 2))
    np.save(folder / "ops.npy", {"meanImg": pair.moving.data})
    tifffile.imwrite(tmp_path / "fixed.tif", pair.fixed.data)
    run = neuroreg("register", folder.parent, tmp_path / "fixed.tif", "--out", tmp_path / "out")
    assert run.exit_code == 0, run.output
    rows = rows_of(tmp_path / "out" / "cells.csv")
    assert [row["moving_id"] for row in rows[:3]] == ["0", "2", "3"]
    paired = [row for row in rows if row["fixed_id"]]
    found = pair.fixed.grid.to_um([[row["fixed_y"], row["fixed_x"]] for row in paired])
    true = pair.truth(pair.moving_cells[[int(row["moving_id"]) for row in paired]])
    assert len(paired) > len(pair.pairs) / 2
    assert np.percentile(np.linalg.norm(found - true, axis=1), 90) < 3
