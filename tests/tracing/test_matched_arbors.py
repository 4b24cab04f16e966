"""Tracing every matched cell of a registration into a folder."""

import unicodedata
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from napari_neuroreg import Registration, write_swc
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.model import Cancelled, InputError, Progress, Settings
from napari_neuroreg.tracing.matched import file_names, fixed_volume, trace_matched
from napari_neuroreg.tracing.swc import read_swc

from .traced_scene import IDS, neurons, registered, share_on

pytestmark = pytest.mark.usefixtures("shared_segmentation")


def test_each_cell_gets_its_own_file_and_a_later_run_keeps_what_still_holds(tmp_path):
    registered(tmp_path).save(tmp_path / "result")
    result, out, progress = Registration.load(tmp_path / "result"), tmp_path / "out", Progress()
    traced = trace_matched(result, out, progress)
    table = read_table(out / "arbors.csv")
    assert table.text("id") == list(IDS[:3]) and "Traced 2 of 3" in traced.summary
    first, second, none = table.text("file")
    assert first == "cell 7.swc" and not none and "no neurite" in table.text("notes")[2]
    assert any("Cell dark was not traced" in warning for warning in progress.warnings)
    assert {path.name for path in out.glob("[!.]*")} == {first, second, "arbors.csv"}
    for row, (name, truth) in enumerate(zip((first, second), neurons().arbors, strict=True)):
        arbor = read_swc(out / name)
        assert len(arbor.roots) == 1 and np.linalg.norm(arbor.points[0] - truth.points[0]) < 4
        assert share_on(arbor, truth) > 0.7 and IDS[row] in arbor.comments[0]
        assert float(table.text("length_um")[row]) == pytest.approx(arbor.length_um, abs=0.1)

    # The second neuron turns out to be another in-vivo cell.
    progress = Progress()
    trace_matched(result.with_cell_decisions({"alone": "1"}), out, progress, ids=["alone"])
    assert read_table(out / "arbors.csv").text("id") == ["cell 7", "dark", "alone"]
    assert (out / second).exists() and any(second in warning for warning in progress.warnings)


def test_tracing_again_loses_no_edit_and_no_foreign_file(tmp_path):
    result, file = registered(), tmp_path / "cell 7.swc"
    file.write_text("1 1 0 0 0 1 -1\n")
    with pytest.raises(InputError, match=r"cell 7\.swc, which NeuroReg did not write"):
        trace_matched(result, tmp_path, ids="cell 7")
    trace_matched(result, tmp_path, ids="cell 7", overwrite=True)
    assert not list(tmp_path.glob("earlier-*"))
    write_swc(file, read_swc(file).scaled(1.0, shift=0.5), overwrite=True)
    edited, progress = file.read_bytes(), Progress()
    trace_matched(result, tmp_path, progress, ids="cell 7")
    assert (tmp_path / "earlier-1" / file.name).read_bytes() == edited != file.read_bytes()
    assert any("earlier-1" in warning for warning in progress.warnings)


def test_a_volume_is_neither_written_over_nor_used_once_changed(tmp_path):
    registered(tmp_path).save(tmp_path / "result")
    result = Registration.load(tmp_path / "result")
    path, image = result.fixed.path, neurons().image
    (tmp_path / "cell 7.swc").hardlink_to(path)
    with pytest.raises(InputError, match="is an input"):
        trace_matched(result, tmp_path, overwrite=True)
    for out in (path, tmp_path / "cell 7.swc", tmp_path / "result" / "registration.json"):
        with pytest.raises(InputError, match="is no tracing"):
            write_swc(out, neurons().arbors[0])
    write_image(path, replace(image, data=image.data[::-1]))
    with pytest.raises(InputError, match=f"{path.name} has changed"):
        trace_matched(result, tmp_path / "out")


def test_an_interrupted_run_lists_what_it_finished(tmp_path):
    progress = Progress(lambda *_: (tmp_path / "cell 7.swc").exists() and progress.cancel())
    with pytest.raises(Cancelled):
        trace_matched(registered(), tmp_path, progress)
    listed = set(read_table(tmp_path / "arbors.csv").text("file"))
    assert listed == {path.name for path in tmp_path.glob("*.swc")} and "cell 7.swc" in listed


def test_the_whole_volume_is_traced_wherever_it_now_is(tmp_path):
    result, volume = registered(tmp_path), neurons().image
    part = replace(result.fixed, volume=volume.within([(0, 0, 0), (30, 40, 40)]))
    boxed = replace(result, fixed=part, settings=Settings(region=((0, 50), (0, 50))))
    assert fixed_volume(boxed).grid == volume.grid
    result.save(tmp_path / "result")
    moved = result.fixed.path.rename(tmp_path / "moved.ome.tif")
    result = Registration.load(tmp_path / "result")
    with pytest.raises(InputError, match=r"no longer at.*--volume"):
        fixed_volume(result)
    np.testing.assert_array_equal(fixed_volume(result, moved).data, volume.data)
    with pytest.raises(InputError, match="has the shape"):
        fixed_volume(result, volume.data[:, 1:])


def test_what_cannot_be_traced_is_said_before_anything_is_written(plane_result, tmp_path):
    result = registered()
    for message, registration, ids in (
        ("is one plane", plane_result, None),
        ("No cells", replace(result, moving=replace(result.moving, cells=None)), None),
        ("No in-vivo cell has a partner", result.with_cell_decisions(dict.fromkeys(IDS)), None),
        ("'alone' has no partner", result, ["alone"]),
        ("'8' does not exist", result, [8]),
    ):
        with pytest.raises(InputError, match=message):
            trace_matched(registration, tmp_path / "out", ids=ids)
    assert not (tmp_path / "out").exists()


@given(st.lists(st.text("aA./ é\u0301e") | st.text(), unique=True))
@example(["CON", "nul.1", "com1", "..", "", "x" * 300, "x" * 301, "é", "e\u0301", "a", "A", "a."])
@example(["a/", file_names(["a/"])[0].removesuffix(".swc")])
def test_any_ids_give_names_that_every_system_keeps_apart(ids):
    names = file_names(ids)
    assert len({unicodedata.normalize("NFD", name).casefold() for name in names}) == len(ids)
    for name in names:
        assert not set(name) & set('<>:"/\\|?*\0\n') and name[0] not in ". "
        assert len(name.encode()) < 255 and name.split(".")[0].lower() not in ("con", "nul", "com1")


def test_ordinary_ids_are_the_names():
    ids = ["0", "0001-0245-0310", "cell 1", "-3", "Zelle ä (2)", "1.5", "control"]
    assert file_names(ids) == [f"{name}.swc" for name in ids]
