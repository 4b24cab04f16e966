"""Planes and sections as one side: their ids, their pixels, and who may share a partner."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import Identities, InputError
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.model import Cells, Grid, Part, Side
from napari_neuroreg.model.parts import joined_cells

FLAT = Grid((50, 60), (2.0, 1.5), (0.0, 0.0))
FRAME = Grid((4, 50, 60), (30.0, 2.0, 1.5), (0.0, 0.0, 0.0))
TURN = Affine(np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([7.0, -3.0]))


def planes(depths, numbers):
    parts = tuple(Part(n, FLAT, depth, 20.0) for n, depth in zip(numbers, depths, strict=True))
    return Side("planes", FRAME, parts=parts)


@given(st.lists(st.integers(0, 60), min_size=2, max_size=6, unique=True), st.integers(0, 3))
def test_the_z_of_a_plane_is_its_number_whatever_the_depths(steps, first):
    depths, numbers = 10.0 * np.array(steps), first + np.arange(len(steps))
    side, pixels = planes(depths, numbers), np.c_[numbers, numbers + 3, numbers + 0.5]
    points = side.to_um(pixels)
    np.testing.assert_allclose(points, np.c_[depths, pixels[:, 1:] * FLAT.spacing])
    np.testing.assert_allclose(side.to_pixels(points), pixels)


def test_a_point_between_or_beyond_planes_keeps_its_depth():
    side = planes([100.0, 130.0, 190.0], [0, 1, 2])
    points = np.array([[85.0, 2, 3], [160, 2, 3], [220, 2, 3]])
    np.testing.assert_allclose(side.to_pixels(points)[:, 0], [-0.5, 1.5, 2.5])
    np.testing.assert_allclose(side.to_um(side.to_pixels(points)), points)


@pytest.mark.parametrize("stack", [False, True])
def test_a_position_in_a_series_is_a_section_and_its_own_pixel(stack):
    grid = Grid((5, 50, 60), (4.0, 2.0, 1.5), (0.0, 0.0, 0.0)) if stack else FLAT
    parts = (
        Part(3, grid, 0.0, 20.0),
        Part(4, grid, 20.0, 20.0, TURN, depth_scale=-1.0),
        Part(5, grid, 40.0, 20.0, found=False),
    )
    side = Side("series", FRAME, parts=parts)
    pixels = np.delete([[3, 1, 10, 20], [4, 1, 10, 20], [5, 1, 10, 20]], [] if stack else 1, axis=1)
    points = side.to_um(pixels)
    assert side.axes == ("section", *"zyx"[-grid.ndim :])
    np.testing.assert_allclose(points[:2], [[-4 * stack, 20, 30], [20 + 4 * stack, 37, 17]])
    assert np.isnan(points[2]).all() and np.isnan(side.to_pixels(points)[2]).all()
    np.testing.assert_allclose(side.to_pixels(points)[:2], pixels[:2])


def test_cells_of_two_planes_may_share_a_partner_but_those_of_one_may_not():
    side = planes([0.0, 20.0], [0, 1])
    own = Cells.at([[5.0, 5.0], [6.0, 6.0]])
    moving = joined_cells(side.parts, [own, own])
    assert moving.own_ids == ("0", "1", "0", "1") and len(moving.rows) == 4
    assert replace(side, cells=moving).cell_name(3) == "1 of plane 1"
    odds = np.array([[1e6], [100.0], [100.0], [1e6]])
    table = Identities(
        moving, Cells.at([[10.0, 5, 5]]), moving.centres, np.zeros((4, 1), int), odds
    )
    assert table.partner.tolist() == [0, -1, -1, 0]
    assert table.duplicate.tolist() == [3, -1, -1, 0]
    assert table.with_decisions({"0:1": "0"}).partner.tolist() == [-1, 0, -1, 0]


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("names", [[1, 2, 4], [1.0, 2.0, 4.0], ["s01", "s02", "s04"]])
def test_ids_may_repeat_from_one_part_of_a_table_to_the_next(tmp_path, suffix, names):
    if suffix == ".parquet":
        pytest.importorskip("pyarrow")
    table = pd.DataFrame({"roi": [7, 8] * 3, "section": np.repeat(names, 2), "y": range(6), "x": 1})
    file = tmp_path / f"cells{suffix}"
    table.to_csv(file, index=False) if suffix == ".csv" else table.to_parquet(file)
    found = read_cells(file, parts="section")
    assert found.cells.own_ids == ("7", "8") * 3 and not found.notes
    assert found.cells.of_part(4).ids == ("7", "8")
    assert found.cells.of_part(4).centres.tolist() == [[4, 1], [5, 1]]


@pytest.mark.parametrize("names", [("1", "1.5"), ("1", ""), ("left 1", "right 1")])
def test_parts_without_numbers_of_their_own_are_refused(tmp_path, names):
    (tmp_path / "cells.csv").write_text("plane,y,x\n{},1,2\n{},3,4\n".format(*names))
    with pytest.raises(InputError, match=r"'plane' of .*cells\.csv"):
        read_cells(tmp_path / "cells.csv", parts="plane")
