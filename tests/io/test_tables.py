import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg.io.cells.points import read_points, write_points
from napari_neuroreg.io.tables.tables import read_table, write_table
from napari_neuroreg.model import InputError

CLEAN = "id,y,x\nZelle ü,12.5,1300.25\n007,-3.125,4\n"
PIXELS = [[12.5, 1300.25], [-3.125, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Western European": CLEAN.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode(),
    "grouped thousands": GERMAN.replace("1300", "1.300").encode(),
    "thousands set off by spaces": GERMAN.replace("1300", "1\u202f300").encode(),
    "quoted decimal commas": 'id,y,x\nZelle ü,"12,5","1300,25"\n007,"-3,125",4\n'.encode(),
    "declared separator": f"sep=;\n{GERMAN}".encode(),
    "title and empty rows": f"Mouse 7, left\n,,\n\n{CLEAN},,\n\n".encode(),
    "comments": f"# made by a script\n{CLEAN}# the end\n".encode(),
    "case, order and units": " X (px), ID ,Y\n1300.25,Zelle ü,12.5\n4,007,-3.125".encode(),
    "spaces": CLEAN.replace(",", "  ").replace("Zelle ü", '"Zelle ü"').encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
    "scientific": CLEAN.replace("12.5", "1.25E+01").replace("-", "\u2212").encode(),
    "two files joined": "id,y,x\nZelle ü,12.5,1300.25\nid,y,x\n007,-3.125,4\n".encode(),
    "a total": f"{CLEAN}Total,9.375,1304.25\n".encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "points.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(saved, form):
    points = read_points(saved(SAVED_AS[form]))
    assert points.pixels.tolist() == PIXELS
    assert points.ids == ("Zelle ü", "007")
    assert bool(points.table.notes) == (form in ("Western European", "a total"))


def test_napari_points(saved):
    points = read_points(saved("index,axis-0,axis-1,axis-2\n0,1.0,2.0,3.0\n1,4.0,5.0,6.0\n"))
    assert points.pixels.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert points.ids == ("0", "1")


def test_fiji_results_with_their_summary(saved):
    rows = ["1\ta\t30.250\t12.125", "2\tb\t41.000\t7.500"]
    rows += [f"{i}\t{name}\t1.000\t1.000" for i, name in enumerate(["Mean", "SD", "Min", "Max"], 3)]
    points = read_points(saved("\n".join([" \tLabel\tX\tY", *rows])))
    assert points.pixels.tolist() == [[12.125, 30.25], [7.5, 41]]
    assert points.ids == ("1", "2")
    assert "Mean, SD, Min, Max" in points.table.notes[0]


def test_three_decimals_between_semicolons_are_decimals(saved):
    assert read_points(saved("y;x\n12.500;1.300\n")).pixels.tolist() == [[12.5, 1.3]]
    assert read_points(saved("y;x\n12,500;1,300\n")).pixels.tolist() == [[12.5, 1.3]]


def test_a_stray_byte_spoils_no_number_and_is_warned_of(saved):
    points = read_points(saved(CLEAN.encode() + b"\x81,1,2\n"))
    assert points.pixels.tolist() == [*PIXELS, [1, 2]]
    assert "not valid UTF-8" in points.table.notes[0]


@pytest.mark.parametrize("name", ["x²", "cell°3", "😀", "ß→", "细胞", "клетка"])
def test_valid_utf8_is_never_taken_for_another_encoding(saved, name):
    points = read_points(saved(f"id,y,x\n{name},1,2\n".encode()))
    assert (points.ids, points.table.notes) == ((name,), ())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n\n", "has no rows"),
        ("1,2\n3,4\n", "no column named y or x"),
        ("y (µm),x (µm)\n1,2\n", r"gives 'y \(µm\)' as a length"),
        ("y,x,X\n1,2,3\n", "2 columns named x"),
        ("y,x\n1,2\n\n3,\n", "line 4: x is ''"),
        ("y,x\n1,NaN\n", "line 2: x is 'NaN'"),
        ("y,x\n1,1e999\n", "no finite number"),
        ("y,x\n1,#DIV/0!\n", "'#DIV/0!', which is no number"),
        ("y,x\n1,5,2,5\n", "line 2: there are 4 values for 2 columns"),
        ('y,x\n"1,234",2\n', "could be 1234 or 1.234"),
        ("y;x\n120;1.300\n15;4\n", "line 2: x is '1.300', which could be 1.3 or 1300"),
        ('y,x\n1,"2\n' + "3,4\n" * 40_000, "unclosed quotation mark"),
        (b"PK\3\4workbook", "is a workbook"),
        (b"II*\0\x08\0\0\0y,x", "not a text table"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_cannot_be_read_names_the_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"points\.csv.*{message}"):
        read_points(saved(content))


@pytest.mark.parametrize(
    ("content", "new", "expected"),
    [
        ("Area;X;id;Y\n2,5;1;a,1;2\n", [[7, 8.5]], 'Area,X,id,Y\n2.5,8.5,"a,1",7\n'),
        ("id,y,x,note\n007,1,2,ok\n", [[6, 7, 8]], "id,z,y,x,note\n007,6,7,8,ok\n"),
        ("x,y,z\n1,2,3\n", [[7, 8]], "x,y\n8,7\n"),
        ("index,axis-0,axis-1\n0,1,2\n", [[7, 8]], "index,axis-0,axis-1\n0,7,8\n"),
        ("index,axis-0,axis-1\n0,1,2\n", [[6, 7, 8]], "index,z,y,x\n0,6,7,8\n"),
        ("y,x\n", np.empty((0, 2)), "y,x\n"),
    ],
)
def test_moved_points_keep_their_other_columns(saved, tmp_path, content, new, expected):
    write_points(tmp_path / "out.csv", read_points(saved(content.encode("utf-16"))), np.array(new))
    assert (tmp_path / "out.csv").read_bytes() == expected.encode()


def test_ids_never_become_formulas(tmp_path):
    ids = ["=1+1", "+cmd|' /C calc'!A0", "-x", "@SUM(A1)", "'=quoted", "-3", "plain"]
    write_table(tmp_path / "t.csv", ["id", "=x"], [(text, -1.5) for text in ids])
    with (tmp_path / "t.csv").open(newline="") as handle:
        header, *rows = csv.reader(handle)
    assert header == ["id", "'=x"]
    assert rows == [[f"'{text}", "-1.5"] for text in ids[:5]] + [["-3", "-1.5"], ["plain", "-1.5"]]
    assert read_table(tmp_path / "t.csv", "id").text("id") == ids


names = st.text(st.characters(exclude_categories=["Cs", "Cc", "Cf"])).map(str.strip)


@given(st.lists(st.tuples(names, st.floats(-1e9, 1e9), st.floats(-1e9, 1e9)), max_size=5))
def test_what_is_written_reads_back(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    write_table(path, ["id", "y", "x"], rows)
    table = read_table(path, "id", "y", "x")
    assert table.text("id") == [row[0] for row in rows]
    np.testing.assert_allclose(table.numbers("x"), [row[2] for row in rows], 1e-11, 1e-300)


@pytest.mark.parametrize("form", ["clean", "declared separator", "Excel's Unicode text"])
def test_damage_is_read_or_refused(saved, tmp_path, fuzz, form):
    def rewrite(path):
        points = read_points(path)
        assert np.isfinite(points.pixels).all()
        write_points(tmp_path / "out.csv", points, np.zeros((len(points), 3)))

    fuzz(saved(SAVED_AS[form]), rewrite, rounds=100)
