import shutil
from pathlib import Path

import pytest

from napari_neuroreg.model import InputError, Progress, Settings
from napari_neuroreg.workflows.batch.fingerprints import content_fingerprint
from napari_neuroreg.workflows.batch.sites import Site, read_sites
from napari_neuroreg.workflows.batch.state import Batch

CLEAN = (
    "site,moving,fixed,moving_spacing,fixed_spacing,fixed_channel,motion_correction,method\n"
    'Maus ü,m/a.tif,b.zarr,0.91,"2,0.65,0.65",1,true,correlation\n'
)


@pytest.fixture
def sites(tmp_path):
    def read(text, encoding="utf-8", progress=None):
        (tmp_path / "sites.csv").write_bytes(text.encode(encoding))
        return read_sites(tmp_path / "sites.csv", progress or Progress())

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (f"Study 7\n\n{CLEAN},,,\n".replace("/", "\\"), "utf-16"),
        (
            "Id;Fixed;Moving;Moving spacing;Fixed-Spacing;fixed channel;Motion correction;Method\n"
            "Maus ü;b.zarr;m/a.tif;0,91;2 x 0,65 x 0,65 µm;1,0;WAHR;Correlation\n",
            "cp1252",
        ),
        (CLEAN.replace("2,0.65,0.65", "(2, 0.65, 0.65)").replace("0.91", '"0,91"'), "utf-8-sig"),
    ],
)
def test_every_way_of_saving_gives_the_same_site(sites, tmp_path, text, encoding):
    settings = Settings(
        0.91, (2, 0.65, 0.65), fixed_channel=1, motion_correction=True, method="correlation"
    )
    expected = Site("Maus ü", tmp_path / "m" / "a.tif", tmp_path / "b.zarr", settings=settings)
    assert sites(text, encoding) == [expected]


def test_cell_files_home_and_models(sites, tmp_path):
    (tmp_path / "Tuned").mkdir()
    header = "moving,fixed,moving_cells,fixed_cells,model,backbone,region\n"
    (site,) = sites(f'{header}~/a.tif,b.tif,a.zip,,Tuned,Lab/Dino,"0:9,5:20"\n')
    assert site.inputs == {
        "moving": Path.home() / "a.tif",
        "fixed": tmp_path / "b.tif",
        "moving_cells": tmp_path / "a.zip",
    }
    assert site.options == {
        "model": str(tmp_path / "Tuned"),
        "backbone": "Lab/Dino",
        "region": ((0, 9), (5, 20)),
    }


def test_a_persons_start(sites, tmp_path):
    first, second = sites("moving,fixed,landmarks,candidate\na,v,pairs.csv,\nb,v,,1.0\n")
    assert (first.inputs["landmarks"], first.candidate) == (tmp_path / "pairs.csv", None)
    assert (second.landmarks, second.candidate) == (None, 1)


def test_sites_without_a_name_get_one_of_their_own(sites):
    rows = ["a.ome.tif,v", "m1/mean.tif,v", "m2/mean.tif,v", "b.tif,v", "b.tif,w", "c,v", "c,v"]
    names = [site.name for site in sites("\n".join(["moving,fixed", *rows]))]
    assert names == ["a", "m1-mean", "m2-mean", "b-v", "b-w", "c", "c-2"]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("fixed_channel", "1.5", "whole number"),
        ("fixed_channel", "green", "'green', which is no number"),
        ("max_tilt_deg", "n/a", "between 0 and 45"),
        ("moving_spacing", '"1,31"', "one number or two. Write 1.31, or 1 x 31"),
        ("moving_spacing", "-1", "above zero"),
        ("motion_correction", "perhaps", "true or false"),
        ("candidate", "best", "its number, from 0"),
        ("region", "V1", "write it like 0:400"),
    ],
)
def test_a_bad_cell_stops_only_its_own_row(sites, column, cell, message):
    good, bad = sites(f"moving,fixed,{column}\na,v\nb,v,{cell}\n")
    assert not good.problem
    assert "sites.csv, line 3" in bad.problem and message in bad.problem


def test_an_empty_path_is_a_problem(sites):
    assert "the fixed column is empty" in sites("moving,fixed\na,\n")[0].problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("moving,volume\na,b\n", "no column named fixed"),
        ("moving,fixed\n", "lists no sites"),
        ("site,moving,fixed\nA,a,v\na,b,v\n", "line 3: a second site is called 'a'"),
        ("moving,fixed\n" + "a,b\n" * 10_001, "limit is 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_table_is_refused(sites, text, message):
    with pytest.raises(InputError, match=message):
        sites(text)


def test_a_misspelt_column_is_announced(sites):
    progress = Progress()
    sites("moving,fixed,fixed_spcing\na,b,2\n", progress=progress)
    assert "'fixed_spcing'" in progress.warnings[0] and "fixed_spacing?" in progress.warnings[0]


def test_any_name_gets_its_own_folder_inside_the_batch(tmp_path):
    names = ["m1.a", "../up", "a/b", "a b", "a\\b", "..", "NUL", "end.", "x" * 300, "x" * 301, "脳"]
    folders = [Batch(tmp_path).site_folder(Site(name, Path(), Path())) for name in names]
    for folder in folders:
        folder.mkdir(parents=True)
    assert sorted((tmp_path / "sites").iterdir()) == sorted(folders)
    assert [f.name for f, name in zip(folders, names, strict=True) if f.name == name] == [
        "m1.a",
        "脳",
    ]


def test_a_fingerprint_follows_the_content_alone(tmp_path):
    plane = tmp_path / "plane0"
    plane.mkdir()
    (plane / "stat.npy").write_bytes(bytes(300_000))
    (plane / "iscell.npy").write_bytes(bytes(200_000))
    before = content_fingerprint(plane / "stat.npy")
    shutil.copytree(plane, tmp_path / "copy", copy_function=shutil.copyfile)
    (tmp_path / "copy" / ".DS_Store").write_text("Finder was here")
    assert content_fingerprint(tmp_path / "copy" / "stat.npy") == before
    (plane / "iscell.npy").write_bytes(bytes(131_000) + b"\1" + bytes(68_999))
    assert content_fingerprint(plane / "stat.npy") != before


def test_the_table_in_the_manual(sites):
    page = (Path(__file__).parents[3] / "docs" / "batch.md").read_text("utf-8")
    progress = Progress()
    found = sites(page.split("```csv")[1].split("```")[0], progress=progress)
    assert [site.problem for site in found] == ["", "", ""] and not progress.warnings
    assert found[0].settings.fixed_spacing == (2, 0.65, 0.65)


def test_rows_that_are_commented_out_are_no_sites(tmp_path):
    rows = "".join(f"{name},a.tif,b.tif\n" for name in ("one", "# two", "#three"))
    (tmp_path / "sites.csv").write_text(f"site,moving,fixed\n{rows}")
    progress = Progress()
    assert [site.name for site in read_sites(tmp_path / "sites.csv", progress)] == ["one"]
    assert "line 4" in progress.warnings[0]
