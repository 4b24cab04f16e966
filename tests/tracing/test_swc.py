"""SWC files as tracers, other programs and spreadsheets save them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg.model import InputError
from napari_neuroreg.tracing.arbor import Arbor
from napari_neuroreg.tracing.swc import is_swc, read_swc, write_swc

SAMPLE = Path(__file__).parent / "samples" / "arbor-v1.swc"
NODES = """1 1 10.5 20 30 6 -1
2 3 13.5 24 30 0.75 1
3 3 13.5 24 42 0.5 2
4 2 14.5 24 30 0.25 2
"""
points = [(30, 20, 10.5), (30, 24, 13.5), (42, 24, 13.5), (30, 24, 14.5)]


@st.composite
def arbors(draw):
    count = draw(st.integers(1, 40))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    parents = [draw(st.integers(-1, row - 1)) for row in range(count)]
    ids = rng.permutation(3 * count)[:count] if draw(st.booleans()) else None
    points = rng.uniform(-50, 50, (count, 3)) + draw(st.sampled_from([0, 50_000]))
    return Arbor(points, rng.uniform(0, 5, count), parents, rng.integers(0, 9, count), ids)


def written(folder, content, name="cell.swc"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def by_id(arbor):
    """For each id: its parent's id, type, radius and position."""
    parents = np.append(arbor.ids, -1)[arbor.parents]
    table = np.column_stack([arbor.ids, parents, arbor.kinds, arbor.radii, arbor.points])
    return table[np.argsort(arbor.ids)]


def assert_is_the_cell(arbor):
    np.testing.assert_allclose(arbor.points, points)
    np.testing.assert_allclose(arbor.radii, [6, 0.75, 0.5, 0.25])
    assert arbor.parents.tolist() == [-1, 0, 1, 1] and arbor.kinds.tolist() == [1, 3, 3, 2]


def test_the_saved_sample_opens_and_is_written_again_as_it_is(tmp_path):
    arbor = read_swc(SAMPLE)
    assert_is_the_cell(arbor)
    assert arbor.length_um == 18 and arbor.branch_points.tolist() == [1]
    assert arbor.segments[1].tolist() == [[30, 24, 13.5], [42, 24, 13.5]]
    write_swc(tmp_path / "again.swc", arbor)
    assert (tmp_path / "again.swc").read_text() == SAMPLE.read_text()


SPELLINGS = {
    "crlf and bom": ("\ufeff# header\n" + NODES).replace("\n", "\r\n"),
    "old mac": NODES.replace("\n", "\r"),
    "utf-16": NODES.encode("utf-16"),
    "code page": ("# in µm, by Müller\n" + NODES).encode("cp1252"),
    "tabs": NODES.replace(" ", "\t"),
    "padded": "\n\n" + NODES.replace(" ", " \t  ").replace("\n", "  \n\n   "),
    "commas": NODES.replace(" ", ","),
    "commas and spaces": NODES.replace(" ", ", "),
    "column names": "n,type,x,y,z,radius,parent\n" + NODES.replace(" ", ","),
    "decimal commas": NODES.replace(".", ","),
    "spreadsheet": "#n;;;;;;\n" + NODES.replace(".", ",").replace(" ", ";") + ";;;;;;\n",
    "quoted": "".join(
        '"' + line.replace(".", ",").replace(" ", '","') + '"\n' for line in NODES.splitlines()
    ),
    "vaa3d": "##n,type,x,y,z,radius,parent\n" + NODES.replace("\n", " 0 1 0 8 0\n"),
    "remarks": NODES.replace("\n", " # checked\n# a line between\n"),
    "float ids": "\n".join(
        " ".join(f"{float(cell):.6e}" for cell in line.split()) for line in NODES.splitlines()
    ),
    "root's parent 0": NODES.replace("-1", "0"),
    "root is its own parent": NODES.replace("-1", "1"),
    "from 0": "0 1 10.5 20 30 6 -1\n1 3 13.5 24 30 .75 0\n7 3 13.5 24 42 .5 1\n"
    "5 2 14.5 24 30 .25 1",
    "horta": "# OFFSET 10 20 30.0\n1 1 .5 0 0 6 -1\n2 3 3.5 4 0 .75 1\n3 3 3.5 4 12 .5 2\n"
    "4 2 4.5 4 0 .25 2",
    "navis in voxels": '# Meta: {"id": "7", "units": "500 nanometer"}\n1 1 21 40 60 12 -1\n'
    "2 3 27 48 60 1.5 1\n3 3 27 48 84 1 2\n4 2 29 48 60 .5 2",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_any_spelling_gives_the_same_arbor_and_so_does_its_copy(content, tmp_path):
    path = written(tmp_path, content, "Cell 1.ESWC")
    assert is_swc(path)
    assert_is_the_cell(read_swc(path))
    write_swc(tmp_path / "copy.swc", read_swc(path))
    assert_is_the_cell(read_swc(tmp_path / "copy.swc"))


@pytest.mark.parametrize(
    "units",
    [
        '"[0.35 0.35 1.0] micrometer"',
        '"[3.5e+02 3.5e+02 1.0e+03] nanometer"',
        '["0.35 \\u00b5m", "350 nm", "1 micron"]',
    ],
)
def test_a_size_for_each_axis(tmp_path, units):
    arbor = read_swc(written(tmp_path, f'# Meta: {{"units": {units}}}\n1 1 100 200 30 1 -1\n'))
    np.testing.assert_allclose([*arbor.points[0], arbor.radii[0]], [30, 70, 35, 0.35])


def test_doubtful_junctions_are_read_from_the_header(tmp_path):
    arbor = read_swc(written(tmp_path, "# Doubtful junctions at nodes: 2 99\n" + NODES))
    assert arbor.doubtful == (1,) and arbor.comments == ()


def test_an_unknown_radius_is_zero(tmp_path):
    content = NODES.replace("0.75", "NA").replace(" 0.5", " -1").replace("0.25", "nan")
    assert read_swc(written(tmp_path, content)).radii.tolist() == [6, 0, 0, 0]


FAULTS = {
    "is empty": "",
    "units as '2 furlong'": '# Meta: {"units": "2 furlong"}\n' + NODES,
    "holds no nodes": "# only a header\n",
    "line 4.*seven values": NODES[:-8],
    "line 1.*seven values": "1 1 10 20 30\n",
    "line 3.*parent of node 3 is 9": NODES.replace("0.5 2", "0.5 9"),
    "line 5.*id 2 is already used on line 2": NODES + "2 3 0 0 0 1 1\n",
    "node [23] is its own ancestor": NODES.replace("0.75 1", "0.75 3"),
    "its own ancestor": NODES.replace("-1", "4"),
    "line 3: z is 'NaN'": NODES.replace("42", "NaN"),
    "line 1: y is 'inf'": NODES.replace("20", "inf"),
    "line 1: x is 'ten'": NODES.replace("10.5", "ten"),
    "line 2: id is '2.5'": NODES.replace("2 3 13", "2.5 3 13"),
    "too large": NODES.replace("4 2", "1e30 2"),
    "Put them in that order": "id type z y x r parent\n" + NODES,
    "newer napari-neuroreg": SAMPLE.read_text().replace("version 1", "version 2"),
    "not an SWC file": b"II*\0" + bytes(100) + b"x",
}


@pytest.mark.parametrize(("message", "content"), FAULTS.items(), ids=FAULTS)
def test_a_faulty_file_is_named_with_the_cause(message, content, tmp_path):
    with pytest.raises(InputError, match=f"cell.swc.*{message}"):
        read_swc(written(tmp_path, content))


@given(arbors(), st.text(), st.randoms())
def test_an_arbor_comes_back_whatever_its_comments_and_the_order_of_lines(
    tmp_path_factory, arbor, comment, random
):
    path = tmp_path_factory.mktemp("swc") / "cell.swc"
    write_swc(path, arbor, [comment, "OFFSET 1 2 3", f"{comment}\n9 9 9 9 9 9 9"])
    expected = arbor if arbor.ids is not None else replace(arbor, ids=np.arange(len(arbor)) + 1)
    assert read_swc(path).parents.tolist() == arbor.parents.tolist()
    lines = path.read_text().splitlines()
    random.shuffle(lines)
    path.write_text("\n".join(lines))
    np.testing.assert_allclose(by_id(read_swc(path)), by_id(expected), rtol=0, atol=1e-4)


@given(st.integers(0, len(NODES)), st.text('0123456789 \t\n,;.-e#x"|', max_size=4))
def test_a_damaged_file_gives_an_arbor_or_a_message(tmp_path_factory, at, noise):
    path = written(tmp_path_factory.mktemp("swc"), NODES[:at] + noise + NODES[at + 1 :])
    try:
        assert np.isfinite(read_swc(path).length_um)
    except InputError as error:
        assert "cell.swc" in str(error)


@given(arbors(), st.floats(2, 200))
def test_resampling_keeps_the_shape(arbor, step_um):
    fine = arbor.resampled(step_um)
    assert np.linalg.norm(np.diff(fine.segments, axis=1), axis=-1).max(initial=0) <= step_um + 1e-6
    assert fine.length_um == pytest.approx(arbor.length_um)
    for pick in (lambda a: a.roots, lambda a: a.branch_points, lambda a: a.children == 0):
        np.testing.assert_allclose(fine.points[pick(fine)], arbor.points[pick(arbor)])


def test_a_bad_arbor_is_refused_and_the_old_file_stays(tmp_path):
    path = written(tmp_path, NODES)
    with pytest.raises(InputError, match="earlier row"):
        Arbor(points, [1] * 4, [1, -1, 1, 1], [3] * 4)
    with pytest.raises(InputError, match="no position"):
        write_swc(path, read_swc(path).scaled(np.nan))
    assert path.read_text() == NODES


def test_navis_opens_our_files_and_we_open_its(tmp_path):
    navis = pytest.importorskip("navis")
    neuron = navis.read_swc(SAMPLE)
    assert neuron.cable_length == 18 and neuron.n_trees == 1 and str(neuron.units.u) == "micrometer"
    navis.write_swc(neuron.convert_units("nm"), tmp_path / "navis.swc")
    np.testing.assert_allclose(read_swc(tmp_path / "navis.swc").points, points, rtol=1e-5)


def test_the_diadem_tracings_open(real_data):
    arbor = read_swc(real_data / "axons" / "OP_1.swc")
    assert len(arbor) == 1496 and arbor.points[arbor.roots].tolist() == [[0, 429.04, 30.979]]
