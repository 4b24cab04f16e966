"""Tables of cells, as each program writes them."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.io.cells.points import read_points, write_points
from napari_neuroreg.model import InputError, Progress, Reading


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ("Area,Mean", [5, 1, 1]),
        ("intensity_min,volume", [5, 1, 1]),
        ("Intensity_MeanIntensity_GFP,AreaShape_Area", [1, 2, 3]),
        ("Intensity_MeanIntensityEdge_GFP,Intensity_MeanIntensity_GFP", [5, 1, 1]),
        ("area,note", [1, 2, 3]),
        ("score,note", None),
    ],
)
def test_prominence_is_brightness_or_else_size(tmp_path, columns, expected):
    (tmp_path / "a.csv").write_text(f"y,x,{columns}\n1,1,1,5\n2,2,2,\n3,3,3,1\n")
    cells = read_cells(tmp_path / "a.csv").cells
    if expected is None:
        assert cells.prominence is None and cells[np.array([0])].prominence is None
    else:
        assert cells.scaled(2)[np.array([2, 1, 0])].prominence.tolist() == expected[::-1]


POSITIONS = [[12.5, 30.25], [7.5, 41.0], [60.0, 3.5]]
DEPTHS = [4.0, 0.0, 9.0]
ROWS = ("0", "1", "2")
IDS = ("11", "12", "15")
#: For each program: what stands above the rows, a row from (z, y, x) in pixels, and the ids.
#: Pixels are 0.5 µm wide and 2 µm deep.
FLAT = {
    "napari": ("index,axis-0,axis-1", "{n}.0,{y},{x}", ROWS),
    "napari with features": ("index,axis-0,axis-1,label", "{n},{y},{x},pv", ROWS),
    "scikit-image": (",label,centroid-0,centroid-1,bbox-0,bbox-1", "{n},{id},{y},{x},0,0", IDS),
    "MATLAB": ("Area,Centroid_1,Centroid_2", "50,{x1},{y1}", ROWS),
    "Fiji": (" ,Area,Mean,X,Y,BX,BY,Slice", "{n1},50,9,{xc},{yc},0,0,1", ("1", "2", "3")),
    "Fiji's points": (" ,Area,X,Y", "{n1},0,{x},{y}", ("1", "2", "3")),
    "QuPath": (
        "Image\tObject ID\tName\tParent\tROI\tCentroid X µm\tCentroid Y µm\tNucleus: Area",
        "a.tif\t{id}\t\tRoot\tPolygon\t{xq}\t{yq}\t50",
        IDS,
    ),
    "QuPath in pixels": (
        "Image\tROI\tCentroid X px\tCentroid Y px",
        "a\tEllipse\t{xc}\t{yc}",
        ROWS,
    ),
    "CellProfiler": (
        "ImageNumber,ObjectNumber,AreaShape_BoundingBoxMaximum_X,AreaShape_BoundingBoxMaximum_Y,"
        "Location_Center_X,Location_Center_Y,Location_Center_Z,Number_Object_Number",
        "1,{id},0,0,{x},{y},0,{id}",
        IDS,
    ),
    "TrackMate": (
        "LABEL,ID,POSITION_X,POSITION_Y\nLabel,Spot ID,X,Y\n,,(micron),(micron)",
        "ID{id},{id},{xu},{yu}",
        IDS,
    ),
    "µm": ("cell_id,x_um,y_um", "{id},{xu},{yu}", IDS),
    "both units": ("ROI,x_um,y_um,x_px,y_px", "{id},0,0,{x},{y}", IDS),
    "NumPy": ("# y x", "{y:.18e} {x:.18e}", ROWS),
    "NumPy with commas": ("# id y x", "{id:.18e},{y},{x}", IDS),
    "a comment that names axes": ("# x and y of cells\ny x", "{y} {x}", ROWS),
    "joined names": ("name,ypos,xpos", "{id},{y},{x}", IDS),
    "rows and columns": ("row,col", "{y},{x}", ROWS),
}
DEEP = {
    "napari in time": ("index,axis-0,axis-1,axis-2,axis-3", "{n},0,{z},{y},{x}", ROWS),
    "scikit-image in 3D": ("label,centroid-0,centroid-1,centroid-2", "{id},{z},{y},{x}", IDS),
    "MATLAB in 3D": ("Volume,Centroid_1,Centroid_2,Centroid_3", "9,{x1},{y1},{z1}", ROWS),
    "Fiji's slices": ("X,Y,Slice", "{x},{y},{z1}", ROWS),
    "Z-pos": ("X,Y,Z-pos", "{x},{y},{z}", ROWS),
    "plane": ("X,Y,plane", "{x},{y},{z}", ROWS),
    "only z in µm": ("X,Y,z (µm)", "{x},{y},{zu}", ROWS),
    "Imaris": (
        " \nPosition\n ==================== \n"
        "Position X,Position Y,Position Z,Unit,Category,Collection,Time,ID,",
        "{xq},{yq},{zq},µm,Spot,Position,1,{id},",
        IDS,
    ),
}


def written(form):
    head, row, _ = (FLAT | DEEP)[form]
    lines = [head]
    for n, (z, (y, x)) in enumerate(zip(DEPTHS, POSITIONS, strict=True)):
        values = {"n": n, "n1": n + 1, "id": int(IDS[n])}
        for axis, at, size in (("z", z, 2), ("y", y, 0.5), ("x", x, 0.5)):
            ways = {"": at, "1": at + 1, "c": at + 0.5, "u": at * size, "q": (at + 0.5) * size}
            values |= {axis + way: value for way, value in ways.items()}
        lines.append(row.format(**values))
    return "\n".join(lines)


def save_workbook(path, text):
    book = openpyxl.Workbook()
    book.active.append(["Notes on x and y"])
    sheet = book.create_sheet("Position")
    for line in text.splitlines():
        cells = re.split("[,\t]", line)
        sheet.append([float(c) if re.fullmatch(r"[\d.]+", c) else c.strip() or None for c in cells])
    book.save(path)


@pytest.mark.parametrize("saved", ["as it is", "in capitals", "as a workbook"])
@pytest.mark.parametrize("form", FLAT | DEEP)
def test_each_programs_order_origin_unit_and_ids(tmp_path, form, saved):
    text, path = written(form), tmp_path / "cells.csv"
    if saved == "as a workbook" and not text.startswith("#"):
        save_workbook(path := tmp_path / "cells.xlsx", text)
    else:
        path.write_text(text.upper() if saved == "in capitals" else text, "utf-8")
    expected = POSITIONS if form in FLAT else np.c_[DEPTHS, POSITIONS]
    spacing = (2, 0.5, 0.5)[-len(expected[0]) :]
    cells = read_cells(path).in_pixels(spacing).cells
    np.testing.assert_allclose(cells.centres, expected)
    assert cells.ids == (FLAT | DEEP)[form][2]

    points = read_points(path, spacing=spacing)
    write_points(tmp_path / "moved.csv", points, points.pixels + 3, spacing)
    moved = read_points(tmp_path / "moved.csv", len(spacing), spacing)
    np.testing.assert_allclose(moved.pixels, np.add(expected, 3))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (written("MATLAB"), "x first, counted from 1"),
        (written("Fiji's slices"), "'Slice' of a.csv is the depth, in planes counted from 1"),
        (written("Fiji"), "taken to be in pixels"),
        ("id,label,y,x\n1,7,1,1\n2,8,2,2", "from 'id', and not from 'label'"),
        ("label,y,x\npv,1,1\npv,2,2", "numbered by row"),
        ("axis-0,axis-1,axis-2,axis-3\n0,1,1,1\n1,2,2,2", "'axis-0' was ignored"),
        ("tip_y,tip_x\n1,1", "'tip_y' and 'tip_x'"),
        (written("CellProfiler") + "\n2,11,0,0,1,1,0,11", "2 sets of cells"),
        (written("scikit-image"), None),
        (written("Imaris"), None),
        ("y,x,Frame\n1,1,1\n2,2,2", "'Frame' of a.csv was ignored"),
        ("y,x,plane\n1,1,top\n2,2,low", "'plane' of a.csv was ignored"),
        ("y,x,z score\n1,1,1\n2,2,2", None),
        (written("Imaris").replace("µm", ""), "µm was assumed"),
    ],
)
def test_what_was_guessed_or_ignored_is_a_warning(tmp_path, text, note):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    notes = read_cells(tmp_path / "a.csv").notes
    assert note in " ".join(notes) if note else notes == ()


@pytest.mark.parametrize("spacing", [None, 0.7])
def test_a_table_in_micrometres_is_not_scaled_again(tmp_path, spacing):
    points = np.random.default_rng(0).uniform(0, 200, (9, 3))
    np.savetxt(tmp_path / "a.csv", points, header="z_um y_um x_um")
    side = Source.open(tmp_path / "a.csv", Reading("fixed", spacing)).sides(run := Progress())[0]
    np.testing.assert_allclose(side.cells.centres, points)
    assert run.warnings == []


def test_slices_beside_a_plane_are_its_frames(tmp_path):
    (tmp_path / "a.csv").write_text(written("Fiji's slices"))
    image = np.random.default_rng(0).random((64, 64))
    side = Source.open(image, Reading(spacing=1), tmp_path / "a.csv").sides(run := Progress())[0]
    assert side.cells.centres.tolist() == POSITIONS and "one plane" in str(run.warnings)


def test_qupath_counts_slices_from_zero_and_keeps_time_points_apart(tmp_path):
    (path := tmp_path / "a.tsv").write_text(
        "Image\tObject ID\tObject type\tCentroid X px\tCentroid Y px\tZ-slice\tTimepoint\n"
        "a\tp\tAnnotation\t9.5\t9.5\t1\t0\n"
        "a\tq\tCell\t1.5\t2.5\t1\t0\na\tr\tCell\t3.5\t4.5\t3\t0\n"
        "a\ts\tCell\t5.5\t6.5\t2\t1\na\tt\tCell\t7.5\t8.5\t4\t1\n"
    )
    found = read_cells(path)
    assert found.cells.centres.tolist() == [[1, 2, 1], [3, 4, 3]] and not found.slices
    assert found.scenes == ("Timepoint 0", "Timepoint 1")
    assert read_cells(path, scene=1).cells.ids == ("s", "t")


def test_cellprofilers_objects_side_by_side(tmp_path):
    centre = "AreaShape_Center_X,AreaShape_Center_Y"
    (path := tmp_path / "a.csv").write_text(
        "Image,Nuclei,Nuclei,Nuclei,Nuclei,Nuclei,Cells,Cells\n"
        f"ImageNumber,ObjectNumber,{centre},Mean_Spots_Location_Center_X,"
        f"Mean_Spots_Location_Center_Y,{centre}\n"
        "1,1,1,2,0,0,5,6\n1,2,3,4,0,0,nan,nan\n"
    )
    found = read_cells(path, scene=0)
    assert found.scenes == ("Nuclei", "Cells") and found.notes == ()
    assert found.cells.centres.tolist() == [[2, 1], [4, 3]] and found.cells.ids == ("1", "2")
    found = read_cells(path, scene=1)
    assert found.cells.centres.tolist() == [[6, 5]] and "have no centre" in found.notes[0]


def test_napari_shapes(tmp_path):
    shapes = {
        "polygon": [(0, 0), (0, 9), (6, 0)],
        "ellipse": [(10, 20), (10, 30), (20, 30), (20, 20)],
        "path": [(1, 1), (5, 5)],
    }
    rows = [
        f"{index},{kind},{vertex},{y},{x}"
        for index, (kind, corners) in enumerate(shapes.items())
        for vertex, (y, x) in enumerate(corners)
    ]
    header = "index,shape-type,vertex-index,axis-0,axis-1"
    (tmp_path / "a.csv").write_text("\n".join([header, *rows]))
    found = read_cells(tmp_path / "a.csv")
    assert found.cells.ids == ("0", "1") and found.cells.radii[1] == pytest.approx(5, abs=0.05)
    np.testing.assert_allclose(found.cells.centres, [[2, 3], [15, 25]])
    assert found.notes == ("a.csv has 1 lines among its shapes; they were left out.",)


def test_tables_in_memory_are_read_by_their_column_names():
    y, x = np.transpose(POSITIONS)
    frame = pd.DataFrame({"x": x, "y": y}, index=list(map(int, IDS)))
    columns = {"label": np.array(IDS, int), "centroid-0": y, "centroid-1": x}
    for given in (frame, columns, frame.rename_axis("cell").to_records()):
        cells = Source.open(given, Reading()).segmentation.cells
        assert cells.centres.tolist() == POSITIONS and cells.ids == IDS
    unnamed = Source.open(pd.DataFrame(POSITIONS), Reading()).segmentation
    assert unnamed.cells.centres.tolist() == POSITIONS
    with pytest.raises(InputError, match="no column named y or x"):
        Source.open(frame.rename(columns={"x": "a", "y": "b"}), Reading())


def test_a_damaged_workbook_is_refused_by_name(tmp_path, fuzz):
    save_workbook(tmp_path / "a.xlsx", written("Imaris"))
    fuzz(tmp_path / "a.xlsx", read_cells, rounds=20)
