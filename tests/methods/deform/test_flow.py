import numpy as np
import pytest
import torch
from scipy import ndimage

from napari_neuroreg.methods.deform.flow import read


@pytest.mark.parametrize("count", [5, 70_001])
@pytest.mark.parametrize("shape", [(9, 7), (5, 9, 7)])
def test_few_or_many_positions_are_read_as_scipy_reads_them(shape, count):
    rng = np.random.default_rng(0)
    field, at = rng.random((2, *shape)), rng.uniform(-1, 9, (len(shape), count))
    expected = [ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in field]
    np.testing.assert_allclose(read(torch.tensor(field), torch.tensor(at)), expected, atol=1e-9)
