"""A result of several planes: its table, its files, and what is warped and exported by it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image as Picture
from typer.testing import CliRunner

from napari_neuroreg import InputError, Progress, Registration, register
from napari_neuroreg.cli import app
from napari_neuroreg.result.files.exports import import_landmarks
from napari_neuroreg.result.files.storage import reopen_volume
from tests.simulated.planes import Block, picture, save_nwb, save_suite2p

#: Unevenly spaced, out of order, and the first and the last so close that they share some somata.
DEPTHS = (30.0, 85.0, 44.0)
BLOCK = Block.grown(0)
ROWS, CENTRES = BLOCK.recorded(DEPTHS)
PARTNERS = np.concatenate(list(ROWS.values()))
OPTIONS = {"moving_spacing": 1.0, "moving_depths": DEPTHS, "start": BLOCK.start(DEPTHS)}


def run(*words):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == 0, done.output
    return words[-1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("planes")
    moving = save_suite2p(root / "suite2p", CENTRES, BLOCK.shape)
    tifffile.imwrite(root / "block.tif", BLOCK.volume())
    BLOCK.table().to_csv(root / "block.csv", index=False)
    cells = {"fixed_cells": root / "block.csv", "fixed_spacing": (2, 2, 2)}
    register(moving, root / "block.tif", **cells, **OPTIONS).save(root / "result")
    return root / "result"


@pytest.fixture(scope="module")
def result(folder):
    return Registration.load(folder)


def test_the_table_names_each_cell_by_its_plane_and_its_own_id(folder):
    table = pd.read_csv(folder / "cells.csv")
    assert table.moving_id.tolist() == [n for own in ROWS.values() for n in range(len(own))]
    assert table.moving_plane.tolist() == [plane for plane, own in ROWS.items() for _ in own]
    assert (table.moving_z == table.moving_plane).all()
    assert (table.fixed_id == PARTNERS).mean() > 0.95
    twice = table[table.fixed_id.notna() & table.fixed_id.duplicated(keep=False)]
    assert len(twice) >= 10 and twice.index.equals(table.dropna(subset="duplicate_id").index)
    named = table.set_index(["moving_plane", "moving_id"])
    others = named.loc[list(zip(twice.duplicate_plane, twice.duplicate_id, strict=True))]
    assert others.fixed_id.tolist() == twice.fixed_id.tolist()
    assert (twice.duplicate_plane == 2 - twice.moving_plane).all()
    assert set(pd.read_csv(folder / "matches.csv").moving_z) == {0, 1, 2}


def test_each_plane_has_a_grade_in_both_reports(folder, result, tmp_path):
    planes = json.loads((folder / "report.json").read_text())["moving"]["planes"]
    assert [(p["number"], p["depth_um"]) for p in planes] == list(enumerate(DEPTHS))
    assert [plane["cells"] for plane in planes] == list(map(len, ROWS.values()))
    assert all(plane["grade"] != "doubtful" and plane["paired"] > 20 for plane in planes)
    page = run("export", folder, "--format", "report", "--out", tmp_path / "a.html").read_text()
    assert "<td>1</td><td>85</td>" in page and "Plane 2." in page and " of plane " in page
    elsewhere = result.moving.cells.parts != 1
    cells = result.moving.cells
    shuffled = cells.centres.copy()
    shuffled[~elsewhere, 1:] = shuffled[~elsewhere, :0:-1]
    moved = replace(result, moving=replace(result.moving, cells=replace(cells, centres=shuffled)))
    paired = [graded.paired / graded.cells for graded in moved.part_grades("moving")]
    assert paired[1] < 0.3 < 0.6 < min(paired[0], paired[2])


def test_a_person_may_give_one_partner_to_a_cell_of_each_plane(result, folder, tmp_path):
    decided = result.with_cell_decisions({"0:1": "5", "2:1": "5"})
    assert decided.with_cell_decisions({"0:2": "5"}).cell_decisions == {"0:2": "5", "2:1": "5"}
    with pytest.raises(InputError, match="give it to one"):
        result.with_cell_decisions({"0:1": "5", "0:2": "5"})
    copy = shutil.copytree(folder, tmp_path / "result")
    first, second = Registration.load(copy), Registration.load(copy)
    first.with_cell_decisions({"0:1": "5"}).save(copy)
    merged = second.with_cell_decisions({"2:1": "5"}).save(copy)
    assert merged.cell_decisions == decided.cell_decisions and not list(copy.glob("earlier-*"))


def test_points_go_both_ways_with_the_plane_as_z(folder, tmp_path):
    points = pd.DataFrame({"plane": [0, 1, 2], "y": 100.0, "x": [60.0, 120.0, 180.0]})
    points.to_csv(given := tmp_path / "points.csv", index=False)
    there = pd.read_csv(run("map-points", folder, given, "--out", tmp_path / "there.csv"))
    truth = BLOCK.carry(np.c_[DEPTHS, points[["y", "x"]]]) / 2
    np.testing.assert_allclose(there[["z", "y", "x"]], truth, atol=1.5)
    assert there.plane.tolist() == [0, 1, 2]
    there.drop(columns="plane").to_csv(given, index=False)
    back = pd.read_csv(run("map-points", folder, given, "--inverse", "--out", tmp_path / "b.csv"))
    np.testing.assert_allclose(back[["z", "y", "x"]], points, atol=1e-3)
    assert back.plane.tolist() == [0, 1, 2]


def test_the_volume_is_shown_at_each_plane_and_the_planes_go_into_it(folder, result, tmp_path):
    images = np.array([picture(own, BLOCK.shape) for own in CENTRES.values()])
    out = run("warp", folder, folder.parent / "block.tif", "--out", tmp_path / "at.ome.tif")
    for shown in (tifffile.imread(out), tifffile.imread(folder / "warped.ome.tif")):
        alike = np.corrcoef(images.reshape(3, -1), shown.reshape(3, -1))[:3, 3:]
        assert alike.argmax(axis=1).tolist() == [0, 1, 2] and alike.diagonal().min() > 0.5
    overlay = np.array(Picture.open(folder / "overlay.png"))[:240, :240].reshape(-1, 3)
    assert np.corrcoef(overlay.T)[0, 1] > 0.3
    numbered = np.broadcast_to(np.uint8([1, 2, 3])[:, None, None], images.shape)
    inside = result.warp(numbered, labels=True)
    at = np.rint(BLOCK.carry(np.array([[z, 120, 120] for z in (*DEPTHS, 64)])) / 2).astype(int)
    assert inside[*at.T].tolist() == [1, 2, 3, 0]


def test_the_planes_are_read_again_at_their_depths(result):
    volume = reopen_volume(result).moving.volume
    assert volume.grid == result.moving.image.grid
    np.testing.assert_array_equal(volume.data, result.moving.image.data)


def test_the_exports_join_each_planes_own_traces_and_the_genes(folder, tmp_path):
    table = pd.read_csv(run("export", folder, "--format", "table", "--out", tmp_path / "t.csv"))
    paired = table[table.verdict == "paired"]
    assert len(paired) > 0.6 * len(table) and (paired.Gad1 == 10 * paired.fixed_id).all()
    assert table.npix.notna().all() and "runner_up_id" not in table
    with h5py.File(run("export", folder, "--format", "anndata", "--out", tmp_path / "t.h5ad")) as f:
        traces, names = f["obsm/traces"][()], f["obs"][f["obs"].attrs["_index"]].asstr()[()]
    np.testing.assert_array_equal(traces[:, 0], 1000 * table.moving_plane + table.moving_id)
    assert len(set(names)) == len(table)
    run("export", folder, "--format", "cell-labels", "--out", tmp_path / "labels.tif")
    key, labels = pd.read_csv(tmp_path / "labels.csv"), tifffile.imread(tmp_path / "labels.tif")
    at = np.rint(BLOCK.carry(BLOCK.somata[key.fixed_id]) / 2).astype(int)
    assert (labels[*at.T] == key.label).all() and set(key.moving_plane) == {0, 1, 2}


def test_landmarks_come_back_from_bigwarp(folder, result, tmp_path):
    path = run("export", folder, "--format", "bigwarp", "--out", tmp_path / "landmarks.csv")
    back = import_landmarks(result, path, Progress())
    np.testing.assert_allclose(back.moving, result.matches.moving, atol=1e-3)


def test_an_nwb_file_gets_the_answers_in_the_table_of_each_plane(tmp_path):
    path = save_nwb(tmp_path / "day.nwb", CENTRES, BLOCK.shape)
    found = register(path, BLOCK.table(), fixed_spacing=(2, 2, 2), **OPTIONS)
    found.save(tmp_path / "result")
    table = found.to_dataframe()
    assert (table.roi_name == 1000 * table.moving_plane + table.moving_id.astype(int)).all()
    out = run("export", tmp_path / "result", "--format", "nwb", "--out", tmp_path / "out.nwb")
    with h5py.File(out) as file:
        for plane, rows in ROWS.items():
            given = file[f"processing/ophys/Cells/PlaneSegmentationPlane{plane}/fixed_id"]
            pairs = [(int(a), b) for a, b in zip(given.asstr()[()], rows, strict=True) if a]
            assert len(pairs) > 20 and all(a == b for a, b in pairs)


@pytest.mark.parametrize("depth", ["plane", "z"])
def test_a_tables_own_columns_follow_its_cells_while_it_is_unchanged(tmp_path, depth):
    listed = BLOCK.listed(DEPTHS).rename(columns={"plane": depth})
    listed = listed.assign(id=listed.index) if depth == "z" else listed
    listed.to_csv(path := tmp_path / "cells.csv", index=False)
    found = register(path, BLOCK.table(), fixed_spacing=(2, 2, 2), **OPTIONS)
    listed.assign(more=1).to_csv(path, index=False)
    assert found.to_dataframe().soma.tolist() == PARTNERS.tolist()
    listed.assign(y=listed.y[::-1].values).to_csv(path, index=False)
    with pytest.raises(InputError, match="now name other cells"):
        found.to_dataframe()


def test_what_format_4_saved_still_opens():
    sample = Path(__file__).parent / "data" / "planes-v4"
    loaded, expected = Registration.load(sample), json.loads((sample / "expected.json").read_text())
    np.testing.assert_allclose(loaded.map_points(expected["moving"]), expected["fixed"], atol=1e-6)
    assert [part.depth_um for part in loaded.moving.parts] == list(DEPTHS)
    assert [part.found for part in loaded.fixed.parts] == [True, True, False]
    assert loaded.cell_decisions == expected["decisions"]
    assert loaded.fixed.cell_name(len(loaded.fixed.cells) - 1) == expected["last"]
