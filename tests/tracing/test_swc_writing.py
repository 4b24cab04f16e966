from dataclasses import replace

import numpy as np

from napari_neuroreg import Arbor, read_swc, write_swc


def test_doubtful_junctions_are_listed_by_their_nodes_numbers(tmp_path):
    path = tmp_path / "cell.swc"
    arbor = Arbor(np.eye(3), np.ones(3), [-1, 0, 1], [1, 3, 3], ids=[5, 12, 40], doubtful=(1, 2))
    write_swc(path, arbor)
    write_swc(path, read_swc(path), overwrite=True)
    assert path.read_text().count("# Doubtful junctions at nodes: 12 40\n") == 1
    write_swc(path, replace(read_swc(path), ids=None), overwrite=True)
    assert "12 40" not in path.read_text()
