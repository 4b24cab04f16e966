"""The tables of spatial transcriptomics, each in its maker's unit and with its maker's ids."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from napari_neuroreg import InputError, Progress
from napari_neuroreg.inputs.description import describe_file
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.cells.cell_data import open_cell_file
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.io.cells.choices import Choice
from napari_neuroreg.io.protection.fingerprints import fingerprint
from napari_neuroreg.model import Reading
from tests.simulated.slides import GENES, PIXEL_UM, Slide, scattered

SLIDE = Slide(scattered(np.random.default_rng(0), 200))
WRITERS = {
    "xenium": SLIDE.xenium,
    "xenium as parquet": lambda folder: SLIDE.xenium(folder, ".parquet", "GSM1_"),
    "merscope": SLIDE.merscope,
    "cosmx": SLIDE.cosmx,
    "anndata by gene": SLIDE.anndata,
    "anndata by cell": lambda folder: SLIDE.anndata(folder, sparse.csr_matrix),
    "dense anndata": lambda folder: SLIDE.anndata(folder, np.asarray),
}


def side_of(given, cells=None, **reading):
    return Source.open(given, Reading("fixed", **reading), cells).sides(Progress())[0]


@pytest.mark.parametrize("kind", WRITERS)
def test_positions_ids_and_genes_are_the_makers(tmp_path, kind):
    table, ids = WRITERS[kind](tmp_path)
    stated = {"spacing": 1} if "anndata" in kind else {}
    for given_as in [table, tmp_path][: 2 - len(stated)]:
        cells = side_of(given_as, **stated).cells
        assert cells.ids == tuple(ids) and cells.path == table
        np.testing.assert_allclose(cells.centres, SLIDE.centres, atol=1e-3)
        assert describe_file(given_as).warnings == ()
        assert fingerprint(given_as) == fingerprint(table)
    rows = [17, 3, 40]
    data = open_cell_file(table, Choice()).data([ids[row] for row in rows])
    genes = data.genes.loc[[ids[row] for row in rows]]
    assert list(genes.columns) == GENES and list(data.columns.index) == list(genes.index)
    np.testing.assert_array_equal(genes, SLIDE.counts[rows])


@pytest.mark.parametrize("kind", ["xenium", "merscope"])
def test_the_cells_lie_on_the_makers_image(tmp_path, kind):
    table, _ = WRITERS[kind](tmp_path)
    progress = Progress()
    source = Source.open(next(tmp_path.glob("*/*.tif")), Reading("fixed"), table)
    side = source.sides(progress)[0]
    assert side.grid.spacing == (PIXEL_UM, PIXEL_UM) and progress.warnings == []
    corner_um = (-30, -50) if kind == "merscope" else (0, 0)
    expected = (SLIDE.centres - corner_um) / PIXEL_UM - 0.5
    np.testing.assert_allclose(side.grid.to_pixels(side.cells.centres), expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["merscope", "cosmx"])
def test_a_table_reads_alike_when_packed_or_saved_by_a_spreadsheet(tmp_path, kind):
    table, ids = WRITERS[kind](tmp_path)
    text = table.read_text()
    packed = table.with_suffix(".csv.gz")
    packed.write_bytes(gzip.compress(text.replace("\n", "\r\n\r\n").encode("utf-8-sig")))
    header, body = text.split("\n", 1)
    table.write_text(
        f"Slide 1\n{header.replace(',', ';').lower()}\n" + body.translate({44: ";", 46: ","})
    )
    for path in (table, packed):
        np.testing.assert_allclose(side_of(path).cells.centres, SLIDE.centres, atol=1e-3)
        data = open_cell_file(path, Choice()).data([ids[9]])
        assert data.genes.loc[ids[9], "Gad1"] == 10


def test_early_tables_keep_their_ids(tmp_path):
    y, x = SLIDE.centres.T
    ids = [f"{row + 1}{'0' * 37}" for row in range(len(y))]
    columns = {"fov": 0, "volume": 900.0, "center_x": x, "center_y": y, "min_x": x}
    pd.DataFrame(columns, ids).to_csv(tmp_path / "cell_metadata.csv")
    pd.DataFrame(SLIDE.counts, ids, GENES).to_csv(tmp_path / "cell_by_gene.csv")
    data = open_cell_file(tmp_path / "cell_metadata.csv", Choice()).data([ids[4]])
    assert data.genes.loc[ids[4]].to_dict() == dict(zip(GENES, SLIDE.counts[4], strict=True))
    (tmp_path / "own.csv").write_text("id,y,x\n112824700230101249.0,1,2\n")
    assert read_cells(tmp_path / "own.csv").cells.ids == ("112824700230101249",)
    table = pd.DataFrame({"cell_id": [i.encode() for i in ids], "x_centroid": x, "y_centroid": y})
    table.to_parquet(tmp_path / "cells.parquet")
    assert read_cells(tmp_path / "cells.parquet").cells.ids == tuple(ids)


def test_cosmx_without_areas_in_um_says_what_it_assumes(tmp_path):
    table, _ = SLIDE.cosmx(tmp_path)
    pd.read_csv(table).drop(columns="Area.um2").to_csv(table, index=False)
    found = describe_file(table)
    assert found.spacing_um == (0.12028, 0.12028) and "0.168 or 0.18" in found.warnings[0]


def test_a_users_own_centroids_stay_pixels(tmp_path):
    (tmp_path / "own.csv").write_text("cell_id,x_centroid,y_centroid\na,1,2\nb,3,4\n")
    assert describe_file(tmp_path / "own.csv").spacing_um == (None, None)


@given(
    st.lists(st.sampled_from(["007", "=1+1", "<b>", "NA", "1e3", "a,b"]), min_size=1, unique=True)
)
def test_ids_stay_text_in_every_form_of_table(tmp_path_factory, ids):
    folder = tmp_path_factory.mktemp("forms")
    at = np.arange(len(ids), dtype=float)
    table = pd.DataFrame({"cell_id": ids, "x_centroid": at, "y_centroid": 2 * at})
    table.to_parquet(folder / "own.parquet")
    for name in ("own.csv.gz", "cells.csv.gz"):
        table.to_csv(folder / name, index=False)
    for path in folder.iterdir():
        cells = read_cells(path).cells
        assert cells.ids == tuple(ids)
        np.testing.assert_array_equal(cells.centres, np.column_stack([2 * at, at]))
        assert open_cell_file(path, Choice()).data(ids[::-1]).columns.cell_id.tolist() == ids[::-1]


def test_cells_without_a_position_are_left_out_and_shift_no_other(tmp_path):
    table, ids = SLIDE.anndata(tmp_path)
    with h5py.File(table, "r+") as file:
        file["obsm/spatial"][2] = np.nan
    found = read_cells(table)
    assert len(found.cells) == len(ids) - 1 and "1 rows" in found.notes[0]
    assert open_cell_file(table, Choice()).data([ids[5]]).genes.loc[ids[5], "Gad1"] == 6


def test_what_cannot_be_read_is_named(tmp_path):
    table, _ = SLIDE.anndata(tmp_path)
    with h5py.File(table, "r+") as file:
        del file["obsm/spatial"]
    with pytest.raises(InputError, match=r"cells.h5ad has no positions.*spatial"):
        describe_file(table)
    for ending, prefix in ((".csv.gz", "a_"), (".parquet", "b_")):
        table, _ = SLIDE.xenium(tmp_path, ending, prefix)
        table.write_bytes(table.read_bytes()[:900])
        with pytest.raises(InputError, match=f"{table.name} is cut off"):
            describe_file(table)
    with pytest.raises(InputError, match="holds 2 tables of cells"):
        describe_file(tmp_path)


@pytest.mark.parametrize(
    ("name", "count", "size_um"),
    [
        ("xenium-brain-cells.csv.gz", 36_602, 1.0),
        ("xenium-cells.parquet", 569, 1.0),
        ("merscope-cell_metadata.csv", 1058, 1.0),
        ("starmap.h5ad", 1549, None),
    ],
)
def test_real_files(real_data, name, count, size_um):
    found = describe_file(real_data / "file-samples" / "spatial" / name)
    assert (found.cells, found.spacing_um, found.warnings) == (count, (size_um, size_um), ())
