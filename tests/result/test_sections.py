"""What a result can do when its fixed side is a series of sections."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

from napari_neuroreg import InputError, Progress, Registration, link
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import State
from napari_neuroreg.result.apply.warping import map_point_file, warp_file
from napari_neuroreg.result.core.decisions import carried_over
from napari_neuroreg.result.files.exports import export
from napari_neuroreg.result.files.storage import reopen_volume
from napari_neuroreg.result.registration import save_without_outputs
from napari_neuroreg.simulation import simulate_experiment
from tests.simulated.series import in_another_frame, placed_result

MISSED = 5


@pytest.fixture(scope="module")
def scene():
    options = {"sections": 6, "lost": [3], "face_down": [2]}
    return simulate_experiment(5, planes=6, plane_step_um=20, field_um=130, **options)


@pytest.fixture(scope="module")
def saved(scene, tmp_path_factory):
    """A folder with `cut`, which holds each section's image and cells, and with their `result`."""
    folder = tmp_path_factory.mktemp("series")
    table = pd.DataFrame(scene.fixed_table())
    for number, own in table.groupby("section"):
        write_image(folder / "cut" / f"s{number}.ome.tif", scene.sections[number])
        own = own.assign(id=range(len(own)), Gad1=own.id).drop(columns="section")
        own.to_csv(folder / "cut" / f"s{number}.csv", index=False)
    placed_result(scene, folder / "cut", folder / "cut", [MISSED]).save(folder / "result")
    return folder


@pytest.fixture(scope="module")
def result(saved):
    return Registration.load(saved / "result")


def imaged(scene):
    return scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] != MISSED].T


def test_a_moved_result_reopens_its_sections_unless_one_has_changed(scene, saved, tmp_path):
    shutil.copytree(saved, moved := tmp_path / "moved")
    (moved / "cut" / "notes.txt").write_text("Section 3 tore.")
    opened = reopen_volume(Registration.load(moved / "result")).fixed
    expected = placed_result(scene, scene.sections, scene.fixed_table(), [MISSED]).fixed.volume
    assert opened.path == moved / "cut"
    np.testing.assert_allclose(opened.volume.data[::3], expected.data[::3], atol=0.5)
    loaded = Registration.load(moved / "result")
    write_image(moved / "cut" / "s2.ome.tif", scene.sections[1])
    with pytest.raises(InputError, match=r"s2\.ome\.tif has changed"):
        reopen_volume(loaded)


def test_points_map_both_ways_with_their_section(scene, result, tmp_path):
    moving, fixed = imaged(scene)
    table = pd.DataFrame(scene.fixed_table()).iloc[fixed]
    table.to_csv(tmp_path / "cut.csv", index=False)
    map_point_file(result, tmp_path / "cut.csv", tmp_path / "living.csv", inverse=True)
    living = pd.read_csv(tmp_path / "living.csv")
    assert np.median(np.hypot(*(living[["y", "x"]] - scene.moving_cells[moving]).to_numpy().T)) < 3
    map_point_file(result, tmp_path / "living.csv", tmp_path / "back.csv", inverse=False)
    back = pd.read_csv(tmp_path / "back.csv")
    assert back.section.tolist() == table.section.tolist()
    np.testing.assert_allclose(back[["y", "x"]] * 0.9, table[["y_um", "x_um"]], atol=0.05)


def test_points_in_a_section_without_a_place_are_named(result, tmp_path):
    z, y, x = result.moving.to_pixels(result.transform.inverse([-10, 0, 0]))
    (tmp_path / "lost.csv").write_text(f"z,y,x\n{z},{y},{x}\n")
    (tmp_path / "missed.csv").write_text(f"section,y,x\n{MISSED},100,100\n2,100,100\n")
    progress = Progress()
    for name, inverse in (("lost.csv", False), ("missed.csv", True)):
        map_point_file(result, tmp_path / name, tmp_path / f"from-{name}", inverse, progress)
    assert pd.read_csv(tmp_path / "from-lost.csv").off_section_um[0] == pytest.approx(10, abs=0.2)
    assert pd.read_csv(tmp_path / "from-missed.csv").y.isna().tolist() == [True, False]
    assert "in no section" in progress.warnings[0] and "no place" in progress.warnings[1]


def test_labels_and_channels_of_the_sections_warp_onto_their_cells(scene, result, tmp_path):
    for number, image in scene.sections.items():
        rows, labels = np.flatnonzero(scene.fixed_sections == number), np.zeros_like(image.data)
        labels[*np.rint(scene.fixed_cells[rows] / 0.9).astype(int).T] = rows + 1
        labels = ndimage.maximum_filter(labels, 7)
        write_image(tmp_path / "masks" / f"{number}.tif", replace(image, data=labels))
    moving, fixed = imaged(scene)
    at = tuple(np.rint(result.moving.to_pixels(result.moving.cells.centres[moving])).astype(int).T)
    warp_file(result, tmp_path / "masks", tmp_path / "out.tif", False, True, None, Progress())
    assert np.mean(tifffile.imread(tmp_path / "out.tif")[at] == fixed + 1) > 0.6
    two = {
        n: np.stack([one.data, one.data * 0 + n], -1)[..., [0, 1, 1]]
        for n, one in scene.sections.items()
    }
    warped = result.warp(two)
    assert warped.dtype == np.uint16
    assert np.mean(warped[..., 1][at] == scene.fixed_sections[fixed]) > 0.6
    with pytest.raises(InputError, match="section 1 had"):
        result.warp({1: scene.sections[1].data[5:]})


@pytest.mark.parametrize("form", ["folder", "table", "frame"])
def test_the_table_has_the_genes_of_each_partner(scene, result, tmp_path, form):
    if form != "folder":
        table = pd.DataFrame(scene.fixed_table())
        table = table.assign(Gad1=table.id, id=table.groupby("section").cumcount())
        table.to_csv(path := tmp_path / "genes.csv", index=False)
        result = placed_result(scene, table if form == "frame" else path)
        # A column may be added later.
        table.assign(kind="neuron").to_csv(path, index=False)
    rows = result.to_dataframe().query("verdict == 'paired'")
    truth = dict(scene.pairs.tolist())
    right = [
        truth.get(int(name)) == gene for name, gene in zip(rows.moving_id, rows.Gad1, strict=True)
    ]
    assert len(rows) > 15 and np.mean(right) > 0.85
    if form == "folder":
        assert (
            rows["fixed:channel 0:mean_au"] > rows["fixed:channel 0:background_au"]
        ).mean() > 0.9


def test_exports_either_name_the_sections_or_are_refused(result, saved, tmp_path):
    for kind in ("bigwarp", "itk-field", "affine", "itk-affine", "cell-labels"):
        with pytest.raises(InputError, match="its own pose"):
            export(result, kind, tmp_path / "refused.txt")
    export(result, "cell-brightness", tmp_path / "bright.csv")
    assert set(pd.read_csv(tmp_path / "bright.csv").fixed_section) == {1, 2, 4, 6}
    export(result, "report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "lacks section 3" in page and "No place was found for section 5" in page
    assert result.report()["fixed"]["lost_sections"] == [3]
    for name in ("s1.csv", "s5.ome.tif"):
        with pytest.raises(InputError, match="an input"):
            export(result, "cells", saved / "cut" / name, overwrite=True)


def test_decisions_carry_over_into_the_frame_of_another_run(scene, saved, result):
    cell, partner = result.cells.moving_ids[0], result.fixed.cells.ids[7]
    rejected = result.matches.with_state(np.arange(len(result.matches)) == 4, State.REJECTED)
    reviewed = result.with_matches(rejected).with_cell_decisions({cell: partner})
    rerun = placed_result(in_another_frame(scene), saved / "cut", saved / "cut", [6])
    carried, whole = carried_over(reviewed, rerun)
    assert whole and carried.cell_decisions == {cell: partner}
    assert len(carried.matches) == len(rerun.matches)
    (kept,) = carried.matches[carried.matches.decided].fixed
    np.testing.assert_allclose(kept, rerun.matches.fixed[4], atol=0.1)


def test_a_study_has_one_dataset_for_a_series_that_two_runs_placed(tmp_path):
    scene = simulate_experiment(
        6, field_um=160, sections=8, lost=[], images=False, thin_stacks=True
    )
    table = pd.DataFrame(scene.fixed_table()).eval("Gad1 = id")
    day = pd.DataFrame(scene.moving_table()).eval("z_um = 30 * plane").drop(columns="plane")
    for number, (placed, missed) in enumerate([(scene, 4), (in_another_frame(scene), 6)]):
        (cut := tmp_path / f"copy{number}").mkdir()
        for section, own in table.groupby("section"):
            own.drop(columns="section").to_csv(cut / f"{section}.csv", index=False)
        day.assign(id=day.id + 1000 * number).to_csv(
            moving := tmp_path / f"day{number}.csv", index=False
        )
        found = placed_result(placed, cut, None, [missed], moving)
        save_without_outputs(found, tmp_path / f"result{number}")
    study = link([tmp_path / "result0", tmp_path / "result1"], tmp_path / "study")
    first, series, second = study.datasets
    rows = study.to_dataframe().dropna(subset=[first, second, "Gad1"])
    cells, truth = rows[first].astype(int), dict(scene.pairs.tolist())
    assert len(rows) > 20 and (cells + 1000 == rows[second].astype(int)).all()
    assert (cells.map(truth) == rows.Gad1).mean() > 0.95
    moving, fixed = scene.pairs.T
    pixels = np.c_[scene.fixed_sections[fixed], scene.fixed_cells[fixed]]
    miss = study.map_points(pixels, series, second)[:, 1:] - scene.moving_cells[moving]
    assert np.hypot(*miss.T).max() < 5
    positions = pd.read_csv(tmp_path / "study" / "positions.csv").set_index("cell_id")
    row = np.flatnonzero(scene.fixed_sections == 4)[0]
    written = positions.loc[f"4:{row}", ["z_px", "y_px", "x_px"]].astype(float)
    np.testing.assert_allclose(written, scene.fixed_cells[row], atol=0.02)
    numbered = {n: np.full((22, 340, 340), n, np.uint8) for n in range(1, 9)}
    warped = study.warp(numbered, series, first, labels=True)
    living = np.c_[30 * scene.moving_planes, scene.moving_cells][moving]
    cut_in = scene.truth.carry(living)[:, 0] // 20 + 5
    wanted = np.where(np.isin(cut_in, list(numbered)), cut_in, 0)
    shown = warped[*living.clip(0).astype(int).T]
    assert np.mean(shown > 0) > 0.8 and np.mean((shown == wanted)[shown > 0]) > 0.9
