"""Tables of cells, as each program writes them."""

import numpy as np
import pytest

from napari_neuroreg.io.cells.cell_files import read_cells


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ("Area,Mean", [5, 1, 1]),
        ("intensity_min,volume", [5, 1, 1]),
        ("Intensity_MeanIntensity_GFP,AreaShape_Area", [1, 2, 3]),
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
