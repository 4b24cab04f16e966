"""Putting the list of a study together from files, and showing its datasets in one frame."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from napari_neuroreg import Progress
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import InputError
from napari_neuroreg.workflows.study.frame import Frame
from napari_neuroreg.workflows.study.listing import (
    preview_dataset,
    read_list,
    with_files,
    with_size,
    write_list,
)

from .laboratory import DAY1, DAY2, ROUND


def test_a_folder_of_files_becomes_a_list_that_reads_back(lab, tmp_path):
    (data := tmp_path / "data").mkdir()
    copies = {DAY1: "day10-rois.csv", DAY2: "day9-rois.csv", ROUND: "hcr.ome.tif"}
    for name, copy in (copies | {"round1.csv": "hcr-cells.csv"}).items():
        shutil.copy(lab.folder / name, data / copy)
    tifffile.imwrite(
        data / "#mean.tif", np.random.default_rng(0).poisson(50, (40, 40)).astype("f4")
    )
    (data / "notes.docx").write_text("no dataset")
    listed = with_files([], [data], progress := Progress())
    assert [(row.name, row.kind, row.cells) for row in listed] == [
        ("mean", "day", None),
        ("day9", "day", None),
        ("day10", "day", None),
        ("hcr", "stack", data / "hcr-cells.csv"),
    ]
    assert len(progress.warnings) == 1 and "notes.docx" in progress.warnings[0]
    assert with_files(listed, [data / "day9-rois.csv"], progress) == listed

    listed = with_size(listed, 1, "pixel_um", (1.2,))
    assert [row.pixel_um for row in listed] == [None, (1.2,), (1.2,), None]
    listed = with_size(listed, 3, "step_um", 4.0)
    listed[0], listed[3] = (
        replace(listed[0], name="#1"),
        replace(listed[3], kind="round", channel=1),
    )
    again = read_list(write_list(listed, tmp_path / "study", progress), progress)
    assert again[:3] == listed[:3] and again[3].spacing == (4.0, *listed[3].stated[1:])
    image, outlines, text = preview_dataset(again[3], progress)
    assert image.ndim == 2 and len(outlines) > 10 and "cells" in text
    with pytest.raises(InputError, match="#1 has a step, but no pixel size"):
        write_list(with_size(listed, 0, "step_um", 2.0), tmp_path / "study", progress)


def test_a_folder_of_days_is_not_read_as_one_stack(tmp_path):
    for name in ("days/day_1.tif", "days/day_2.tif", "stack/day1_z1.tif", "stack/day1_z2.tif"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / name, np.random.default_rng(0).random((40, 40), np.float32))
    listed = with_files([], [tmp_path / "days", tmp_path / "stack"], Progress())
    assert [row.name for row in listed] == ["day_1", "day_2", "stack"]


def test_a_folder_of_sections_is_one_round_that_needs_its_step(lab, tmp_path):
    (tmp_path / "cut").mkdir()
    for number, day in enumerate((DAY1, DAY2)):
        shutil.copy(lab.folder / day, tmp_path / "cut" / f"section{number}.csv")
    listed = with_files([], [tmp_path / "cut"], progress := Progress())
    assert [(row.name, row.kind) for row in listed] == [("cut", "sections")]
    with pytest.raises(InputError, match="Give cut a step"):
        write_list(listed, tmp_path / "study", progress)
    listed = with_size(listed, 0, "step_um", 12.5)
    path = write_list(listed, tmp_path / "study", progress)
    assert read_list(path, progress) == listed and "section_um" in path.read_text()
    assert len(preview_dataset(listed[0], progress)[1]) == len(lab.datasets[DAY2].cells)


def test_the_page_outlines_each_cell_of_a_crop_by_itself(study, lab):
    page = (lab.folder / "study" / "study.html").read_text("utf-8")
    crops = re.findall(r'<svg viewBox="0 0 400.*?</svg>[^<]*<br>cell', page)
    assert len(crops) > 20 and all("<polygon" in crop.rsplit("<g ")[-1] for crop in crops)
    assert page.count("<polygon") > 2 * len(crops)


def test_a_neurons_cells_and_its_stain_coincide_in_the_frame(study):
    linked = study._linked
    frame, cells = Frame(linked.network, keep=True), linked.found.cells
    whole = cells[(cells >= 0).all(axis=1)]
    centres = frame.outlines(whole.ravel()).mean(axis=1).reshape(*whole.shape, 2)
    assert len(whole) > 4 and np.median(np.linalg.norm(centres - centres[:, :1], axis=2)) < 2.5
    shown = frame.cells_in(0.0)
    assert np.isin(whole, shown).mean() > 0.9 and len(shown) < len(frame.centres)
    assert frame.picture(0, 0.0, Progress()) is None
    stain = frame.picture(linked.network.index(ROUND), 0.0, Progress())
    assert np.median(sample(stain, centres[:, 0])) > 800 > np.nanmedian(stain.data)
