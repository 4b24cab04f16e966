"""The one table of a result or a study, read back with pandas, anndata and pynwb."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime

import anndata
import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
from matplotlib.figure import Figure
from pynwb import ophys
from typer.testing import CliRunner

import napari_neuroreg
from napari_neuroreg import InputError, Progress, Registration, link, register
from napari_neuroreg.cli import app
from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.model.decisions import ADD_CELL, MOVE_CELL, Anchor, Decision
from napari_neuroreg.result.core.cell_edits import with_edits
from napari_neuroreg.result.files.exports import export
from tests.simulated.slides import BACKGROUND, BOX_UM, GENES, Slide, cut_field, scattered

RNG = np.random.default_rng(0)
SLIDE = Slide(scattered(RNG, 330))
ROWS, FIELD = cut_field(RNG, SLIDE.centres, (165, 165), 210, kept=0.8, jitter_um=0.6)
#: The partners of the field's first three cells have the odd ids.
FIXED_IDS = ["=1+1", "007", "<b>", *(f"f{row}" for row in range(3, len(SLIDE.centres)))]
FIXED_IDS = [
    FIXED_IDS[at] for at in np.argsort(np.r_[ROWS, np.setdiff1d(range(len(FIXED_IDS)), ROWS)])
]
TRACES = RNG.normal(size=(len(ROWS), 20)).astype("f4")


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


def exported(folder, kind, out, *more):
    done = run("export", folder, "--format", kind, "--out", out, *more)
    assert done.exit_code == 0, done.output
    return out


def slide_table():
    table = pd.DataFrame(
        {"id": FIXED_IDS, "y_um": SLIDE.centres[:, 0], "x_um": SLIDE.centres[:, 1]}
    )
    table = table.assign(cluster=SLIDE.counts[:, 1], barcode=[f"0{n}" for n in range(len(table))])
    return pd.concat([table, pd.DataFrame(SLIDE.counts, columns=GENES)], axis=1)


def field_table():
    names = [f"m{row}" for row in range(len(ROWS))]
    return pd.DataFrame({"id": names, "y_um": FIELD[:, 0], "x_um": FIELD[:, 1], "tuning": ROWS / 4})


def with_an_unsure_cell(result, row):
    """Give one cell's partner a twin at the same place, so that neither is sure."""
    partner = result.cells.partner[row]
    pixel = result.fixed.grid.to_pixels(
        result.cells.placed[row] * 2 - result.fixed.cells.centres[partner]
    )
    away = (pixel - result.fixed.grid.to_pixels(result.cells.placed[row])) * 0.3
    return edited(result, Decision(ADD_CELL, (Anchor.at("fixed", pixel + away, "added-1"),)))


def edited(result, *edits):
    cells = with_edits(result.fixed.cells, result.fixed.grid, frozenset(edits))
    others = result.other_decisions | frozenset(edits)
    return replace(result, fixed=replace(result.fixed, cells=cells), other_decisions=others)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    slide_table().to_csv(folder / "genes.csv", index=False)
    field_table().to_csv(folder / "day.csv", index=False)
    register(folder / "day.csv", folder / "genes.csv").save(folder / "result")
    return folder


@pytest.fixture
def project(original, tmp_path):
    return shutil.copytree(original, tmp_path / "project")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """An NWB file whose ROIs are the field's cells, but for a first one that is no cell."""
    file = pynwb.NWBFile("a recording", "one", datetime(2020, 1, 1, tzinfo=UTC))
    plane = file.create_imaging_plane(
        "plane",
        ophys.OpticalChannel(name="green", description="green", emission_lambda=510.0),
        "a plane",
        file.create_device("microscope"),
        920.0,
        "GCaMP",
        "V1",
        grid_spacing=[1e-6, 1e-6],
    )
    module, segmentation = (
        file.create_processing_module("ophys", "cells"),
        ophys.ImageSegmentation(),
    )
    module.add(segmentation)
    table = segmentation.create_plane_segmentation("ROIs", plane, "PlaneSegmentation")
    for name in ("accepted", "probability", "roi_name"):
        table.add_column(name, name)
    for row, (y, x) in enumerate(np.rint([(5, 5), *FIELD + 3]).astype(int)):
        mask = [(y + i, x + j, 1.0) for i in range(-3, 4) for j in range(-3, 4)]
        table.add_roi(pixel_mask=mask, id=10 + row, accepted=row > 0, probability=0.5, roi_name="r")
    module.add(container := ophys.DfOverF())
    rois = table.create_roi_table_region("all", region=list(range(len(ROWS) + 1))[::-1])
    data = np.vstack([TRACES[0], TRACES])[::-1].T
    container.create_roi_response_series("dff", data=data, rois=rois, unit="1", rate=15.0)
    path = tmp_path_factory.mktemp("nwb") / "day.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def assert_right(table, at_least=0.9):
    paired = (table.verdict == "paired").to_numpy()
    assert len(table) == len(ROWS) and paired.mean() > at_least
    np.testing.assert_array_equal(table[GENES][paired], SLIDE.counts[ROWS][paired])
    assert table[["fixed_id", *GENES]][~paired].isna().all(axis=None)
    return paired


def test_the_table_has_each_sides_own_columns(original):
    table = Registration.load(original / "result").to_dataframe()
    paired = assert_right(table)
    assert table.fixed_id[:3].tolist() == ["=1+1", "007", "<b>"]
    assert table.barcode[paired].tolist() == [f"0{row}" for row in ROWS[paired]]
    np.testing.assert_array_equal(table.tuning, ROWS / 4)
    np.testing.assert_allclose(table["moving:x_um"], FIELD[:, 1])
    np.testing.assert_allclose(table["fixed:x_um"][paired], SLIDE.centres[ROWS, 1][paired])


def test_every_format_reads_back_alike(project):
    table = Registration.load(project / "result").to_dataframe()
    parquet = pd.read_parquet(exported(project / "result", "table", project / "t.parquet"))
    pd.testing.assert_frame_equal(parquet, table, check_dtype=False)
    text = exported(project / "result", "table", project / "t.csv")
    assert (
        "'=1+1" in pd.read_csv(text, dtype=str).fixed_id.tolist() and ",=" not in text.read_text()
    )
    assert read_table(text).header == tuple(table.columns)
    assert read_table(text).text("fixed_id") == table.fixed_id.fillna("").tolist()
    data = anndata.read_h5ad(exported(project / "result", "anndata", project / "t.h5ad"))
    assert list(data.var_names) == GENES and list(data.obs_names) == table.moving_id.tolist()
    assert_right(pd.concat([data.obs, data.to_df()], axis=1))
    assert data.obs.fixed_id[:3].tolist() == ["=1+1", "007", "<b>"]
    assert {"cluster", "tuning"} <= set(data.obs)
    np.testing.assert_allclose(data.obsm["spatial"], FIELD[:, ::-1])


def test_an_unsure_cell_has_values_only_if_they_are_asked_for(project):
    result = with_an_unsure_cell(Registration.load(project / "result"), 5)
    assert (result.cells.verdict[5], result.cells.fixed_ids[5]) == ("unsure", FIXED_IDS[ROWS[5]])
    row = result.to_dataframe().iloc[5]
    assert (
        row[["fixed_id", "fixed_x", "cluster", "Gad1"]].isna().all() and row.tuning == ROWS[5] / 4
    )
    result.save(project / "unsure")
    table = pd.read_csv(
        exported(project / "unsure", "table", project / "t.csv", "--include-unsure")
    )
    assert table.Gad1[5] == ROWS[5] + 1


def test_edited_cells_keep_their_own_values_or_have_none(project):
    result = Registration.load(project / "result")
    grid, cells = result.fixed.grid, result.fixed.cells
    at = grid.to_pixels(cells.centres[ROWS[4]])
    move = Decision(
        MOVE_CELL, (Anchor.at("fixed", at, cells.ids[ROWS[4]]), Anchor.at("fixed", at + 2))
    )
    result = edited(with_an_unsure_cell(result, 5), move)
    result = result.with_cell_decisions({"m5": "added-1", "m4": cells.ids[ROWS[4]]})
    slide_table().assign(later="yes").to_csv(project / "genes.csv", index=False)
    table = result.to_dataframe()
    assert table.fixed_id[5] == "added-1" and np.isnan(table.Gad1[5])
    assert table.Gad1[4] == ROWS[4] + 1


def test_a_changed_file_is_used_only_while_its_ids_name_the_same_cells(project):
    result, path = Registration.load(project / "result"), project / "genes.csv"
    slide_table().assign(later="yes")[::-1].round(2).to_csv(path, index=False)
    table = result.to_dataframe()
    assert set(table.later[assert_right(table)]) == {"yes"}
    slide_table().assign(id=np.roll(FIXED_IDS, 1)).to_csv(path, index=False)
    with pytest.raises(InputError, match="its ids now name other cells"):
        result.to_dataframe()
    slide_table().drop(ROWS[0]).to_csv(path, index=False)
    with pytest.raises(InputError, match=r"no longer has 1 cells, such as =1\+1"):
        result.to_dataframe()
    path.unlink()
    with pytest.raises(InputError, match=r"genes\.csv, which is gone"):
        result.to_dataframe()


def test_data_frames_bring_their_columns():
    table = register(field_table(), slide_table().assign(code="12")).to_dataframe()
    assert set(table.code[assert_right(table)]) == {"12"} and "index" not in table


@pytest.mark.parametrize("maker", ["xenium", "merscope", "cosmx"])
def test_a_slide_gives_its_genes_outlines_and_brightness(original, tmp_path, maker):
    path, ids = getattr(SLIDE, maker)(tmp_path)
    register(original / "day.csv", tmp_path).save(tmp_path / "result")
    result, progress = Registration.load(tmp_path / "result"), Progress()
    table = result.to_dataframe(progress=progress)
    paired = assert_right(table)
    assert progress.warnings == [] and result.notes == ()
    assert table.fixed_id[paired].tolist() == [ids[row] for row in ROWS[paired]]
    cells = result.fixed.cells
    reach = (cells.outlines - cells.centres[cells.owners, None]).max(axis=1)
    np.testing.assert_allclose(reach, np.tile(BOX_UM[2], (len(ids), 1)), atol=0.01)
    if maker != "cosmx":
        means, backgrounds = (table[f"fixed:DAPI:{k}_au"][paired] for k in ("mean", "background"))
        np.testing.assert_allclose(means, SLIDE.brightness[ROWS][paired], rtol=0.03)
        assert (abs(backgrounds - BACKGROUND) <= 1).all()
    for file in tmp_path.glob("*.csv"):
        with pytest.raises(InputError, match="input"):
            export(result, "table", file, overwrite=True)
    assert result.fixed.cells.path == path


def test_a_large_slide_is_searched_in_a_region_and_saved_small(original, tmp_path):
    far = scattered(np.random.default_rng(1), 2500) + np.array((0, 340))
    centres = np.vstack([SLIDE.centres, far]) - 1000
    table = pd.DataFrame({"y_um": centres[:, 0], "x_um": centres[:, 1]})
    table.assign(Gad1=np.arange(len(table))).to_parquet(tmp_path / "slide.parquet")
    files = original / "day.csv", tmp_path / "slide.parquet"
    done = run("register", *files, "--region-um=-1000:-670.5,:-600", "--out", tmp_path / "result")
    assert done.exit_code == 0, done.output
    result = Registration.load(tmp_path / "result")
    assert len(result.fixed.cells) == (centres < (-670.5, -600)).all(axis=1).sum()
    whole = register(*files, start=(FIELD[:9], centres[ROWS[:9]]))
    assert len(centres) > 10_000 > 5 * len(whole.fixed.cells)
    for found in (result.to_dataframe(), whole.to_dataframe()):
        assert (found.Gad1 == ROWS).mean() > 0.9


@pytest.mark.parametrize(("kind", "name"), [("table", "t.parquet"), ("anndata", "t.h5ad")])
def test_a_file_is_replaced_only_when_asked(project, kind, name):
    out = exported(project / "result", kind, exported(project / "result", kind, project / name))
    out.write_text("mine")
    assert "--overwrite" in run("export", project / "result", "--format", kind, "--out", out).output
    assert out.read_text() == "mine"
    assert exported(project / "result", kind, out, "--overwrite").stat().st_size > 1000
    refused = run("export", project / "result", "--format", kind, "--out", project / "t.xlsx")
    assert refused.exit_code == 2 and not (project / "t.xlsx").exists()


@pytest.mark.parametrize("genes", [len(GENES), 1001])
def test_an_nwb_file_is_copied_with_the_answers(recording, tmp_path, genes):
    more = pd.DataFrame(1, range(len(FIXED_IDS)), [f"g{n}" for n in range(genes - len(GENES))])
    pd.concat([slide_table(), more], axis=1).to_csv(tmp_path / "genes.csv", index=False)
    before, result = recording.read_bytes(), register(recording, tmp_path / "genes.csv")
    # The same export a second time is no error.
    for _ in range(1 + (genes == len(GENES))):
        export(result, "nwb", tmp_path / "copy.nwb")
    with pytest.raises(InputError, match="input"):
        export(result, "nwb", recording, overwrite=True)
    assert recording.read_bytes() == before and pynwb.validate(path=tmp_path / "copy.nwb") == []
    with pynwb.NWBHDF5IO(tmp_path / "copy.nwb") as io:
        file = io.read()
        table = file.processing["ophys"]["ImageSegmentation"]["PlaneSegmentation"].to_dataframe()
        if genes > len(GENES):
            names = list(file.analysis["neuroreg_genes"]["gene"][:])
            table[GENES] = np.stack(table.genes)[:, [names.index(gene) for gene in GENES]]
    table = table.rename(columns={"a_b": "a/b"})
    table["fixed_id"] = table.fixed_id.replace("", None)
    assert_right(table[1:])
    assert table.verdict[10] == "" and (table.probability == 0.5).all()
    assert table.neuroreg_probability[1:].tolist() == result.cells.probability.round(4).tolist()
    assert table.fixed_id[1:4].tolist() == ["=1+1", "007", "<b>"]
    export(result, "anndata", tmp_path / "cells.h5ad")
    data = anndata.read_h5ad(tmp_path / "cells.h5ad")
    np.testing.assert_array_equal(data.obsm["traces"], TRACES)
    assert data.uns["rate_hz"] == 15 and data.obs["moving:probability"].eq(0.5).all()


def test_nwb_needs_cells_from_an_nwb_file(original, tmp_path):
    with pytest.raises(InputError, match=r"day\.csv are not from one"):
        export(Registration.load(original / "result"), "nwb", tmp_path / "copy.nwb")


def test_caimans_traces_follow_its_accepted_components(original, tmp_path):
    footprints = np.zeros((220, 220, len(ROWS) + 1), "f4")
    for column, (y, x) in enumerate(np.rint([(5, 5), *FIELD + 3]).astype(int)):
        footprints[y - 3 : y + 4, x - 3 : x + 4, column] = 1
    with h5py.File(tmp_path / "caiman.hdf5", "w") as file:
        file["estimates/A"] = footprints.reshape(-1, len(ROWS) + 1, order="F")
        file["estimates/C"], file["estimates/SNR_comp"] = np.vstack([TRACES[0], TRACES]), [0, *ROWS]
        file["estimates/idx_components"] = np.arange(len(ROWS)) + 1
        file["dims"], file["params/data/fr"] = (220, 220), 30
    result = register(tmp_path / "caiman.hdf5", original / "genes.csv", moving_spacing=1)
    export(result, "anndata", tmp_path / "cells.h5ad")
    data = anndata.read_h5ad(tmp_path / "cells.h5ad")
    np.testing.assert_array_equal(data.obsm["traces"], TRACES)
    assert data.obs.SNR_comp.tolist() == ROWS.tolist() and data.uns["rate_hz"] == 30


def test_in_a_study_each_dataset_is_judged_by_itself(project, recording):
    second = slide_table()[["id", "y_um", "x_um"]].assign(Sst=SLIDE.counts[:, 0], cluster="B")
    second.assign(x_um=400 - second.x_um).to_csv(project / "round2.csv", index=False)
    results = [register(recording, project / name) for name in ("genes.csv", "round2.csv")]
    results[0] = results[0].with_cell_decisions({"16": FIXED_IDS[ROWS[5]]})
    study = link([results[0], with_an_unsure_cell(results[1], 5)], project / "study")
    table = study.to_dataframe().set_index("day.nwb")
    assert len(table) == len(study.neurons["neuron"])
    row = table.loc["16"]
    assert (row["genes.csv:verdict"], row["round2.csv:verdict"]) == ("paired", "unsure")
    assert row.probability < 0.95 and row.Gad1 == ROWS[5] + 1
    assert row[["Sst", "round2.csv:cluster"]].isna().all()
    assert study.to_dataframe(True).set_index("day.nwb").Sst["16"] == ROWS[5] + 1
    both = table.dropna(subset=["Gad1", "Sst"])
    assert len(both) > 0.8 * len(ROWS) and (both.Gad1 == both.Sst).all()

    folder = project / "study"
    assert len(pd.read_csv(exported(folder, "table", project / "t.csv"))) == len(table)
    data = anndata.read_h5ad(exported(folder, "anndata", project / "t.h5ad"))
    assert list(data.var_names) == [*GENES, "Sst"] and np.isfinite(data.obsm["spatial"]).all()
    np.testing.assert_array_equal(data[data.obs["day.nwb"] == "11"].obsm["traces"], TRACES[:1])
    assert pynwb.validate(path=exported(folder, "nwb", project / "t.nwb")) == []
    with h5py.File(project / "t.nwb") as file:
        rois = file["processing/ophys/ImageSegmentation/PlaneSegmentation"]
        assert rois["Gad1"][6] == ROWS[5] + 1 and np.isnan(rois["Sst"][6])
    assert "Linked study" in exported(folder, "report", project / "t.html").read_text("utf-8")
    assert run("export", folder, "--format", "warped", "--out", project / "w.tif").exit_code == 2
    assert len(repr(study)) < 80 and "<svg" in study._repr_html_()


def test_a_result_is_at_home_in_a_notebook(original):
    result = Registration.load(original / "result")
    result = replace(result, fixed=replace(result.fixed, name="<b>"))
    parts = [result, result.moving, result.moving.image, result.moving.cells, result.cells]
    parts += [result.matches, result.transform, result.transform.inverse, result.settings]
    parts += [result.quality, result.pose, Progress(), napari_neuroreg.Settings(seed=1)]
    for part in parts:
        assert len(repr(part)) < 250 and " at 0x" not in repr(part), type(part)
    html = result._repr_html_()
    assert result.quality.grade in html and "data:image" in html and "to &lt;b&gt;" in html
    assert "no warp" in repr(empty := result.with_matches(result.matches[:0]))
    assert "too few matches" in empty._repr_html_()
    axes = Figure().subplots()
    assert result.plot(axes) is axes and axes.images[0].get_array().shape[2] == 3
    assert 200 < np.ptp(axes.get_xlim()) < 260
